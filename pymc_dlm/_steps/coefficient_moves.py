"""The move on coefficients given the path."""

import numpy as np

from .._kernels import conditionals, general_moves
from .._kernels.tasks import Task, pack, table
from .._kernels.updates import slice_update
from .machine import Machine, indices_of
from .path_moves import Move
from .problem import Problem
from .structure import Coefficients


class CoefficientMove(Move):
    """Draws one group exactly under normal priors, and else by slice steps on its regression."""

    def __init__(self, problem: Problem, group: Coefficients) -> None:
        self.group, tape = group, problem.tape
        self.values = tape.registers_of(group.values)
        self.entries = {
            key: np.array([(*row[:-1], tape.register(row[-1])) for row in rows], np.int64).reshape(
                -1, 5
            )
            for key, rows in group.entries.items()
        }
        self.quadratic = group.quadratic and [tape.registers_of(x) for x in group.quadratic]

    def tasks(self, machine: Machine) -> list[Task]:
        coordinates, J = self.group.coordinates, len(self.values)
        nodes = [c.node for c in coordinates]
        sums = machine.sums(self.values[None], np.full((1, 1), machine.one))
        record = pack(sums)
        tasks = [machine.bind(conditionals.begin, record)]
        for (series, side), entries in self.entries.items():
            fields = machine.general(series)
            system, _, _, path = fields.fields
            cov, residuals = (system.V, path.v) if side == "V" else (system.W, path.w[1:])
            shape = (J, *residuals.shape)
            basis = machine.shared(shape, lambda shape=shape: np.zeros(shape))  # type: ignore[misc]
            seed = general_moves.Regressors(
                machine.registers, entries, path.theta, int(side == "V"), basis
            )
            bucket = np.zeros((1, shape[-1]), np.int64)
            gather = general_moves.Gather(
                cov, residuals, basis, 0, bucket, sums.counts[0], sums.gram[0]
            )
            tasks += [
                machine.bind(general_moves.seed_coefficients, seed),
                machine.bind(general_moves.gather, gather),
            ]
        touched = dict.fromkeys(series for series, _ in self.entries)
        commits = [
            machine.bind(general_moves.recompute_residuals, machine.general(s)) for s in touched
        ]
        if self.quadratic:
            refresh = table([machine.refresh(nodes)])
            gradient, hessian = self.quadratic
            prior = conditionals.Normal(record, indices_of(coordinates), gradient, hessian, refresh)
            return [*tasks, machine.bind(conditionals.draw_normal, prior), *commits]

        starts = [
            machine.bind(general_moves.start_factor, machine.general(s)) for s in self.group.starts
        ]
        factors = [
            machine.bind(f, record)
            for f in (conditionals.differences, conditionals.gaussian_factor)
        ]
        density = machine.density(nodes, factors + starts, None if starts else self.group.values)
        linear = np.array([c.is_linear for c in coordinates], np.int64)
        axes = conditionals.Axes(record, linear, np.eye(J))
        update = machine.update(coordinates, density, axes.directions)
        return [
            *tasks,
            machine.bind(conditionals.align_with_regression, axes),
            machine.bind(slice_update, update),
            *commits,
        ]
