"""The move on coefficients given the path."""

from collections.abc import Iterable

import numpy as np

from ..._graph.nodes import Value
from ..._kernels.moves.coefficients import (
    NormalPrior,
    Regressors,
    SliceAxes,
    align_with_regression,
    differences,
    draw_normal,
    recompute_residuals,
    seed_coefficients,
)
from ..._kernels.moves.residuals import Gather, gather, start_factor
from ..._kernels.moves.sums import begin_sums, gaussian_factor
from ..._kernels.moves.updates import slice_update
from ..._kernels.runtime.tasks import Task, pack, table
from ..._model.series import Series
from ..running.machine import Machine, indices_of
from ..structure.coefficients import Coefficients
from ..structure.groups import entered_by
from .protocol import Move, State


class CoefficientMove(Move):
    """Draws one group exactly under normal priors, and else by slice steps on its regression."""

    needs = State.PATH

    def __init__(self, group: Coefficients) -> None:
        self.group = group

    def values(self) -> Iterable[Value]:
        gradient, hessian = self.group.quadratic or ([], [])
        slopes = [row[-1] for rows in self.group.entries.values() for row in rows]
        return [*self.group.values, *slopes, *gradient, *(x for row in hessian for x in row)]

    def general_series(self) -> Iterable[Series]:
        return entered_by(self.group.coordinates)

    def tasks(self, machine: Machine) -> list[Task]:
        group, tape = self.group, machine.tape
        coordinates, J = group.coordinates, len(group.values)
        nodes = [c.node for c in coordinates]
        sums = machine.sums(tape.registers_of(group.values)[None], np.full((1, 1), machine.one))
        packed = pack(sums)
        tasks = [machine.bind(begin_sums, packed)]
        for (series, side), rows in group.entries.items():
            places = [(*row[:-1], tape.register(row[-1])) for row in rows]
            entries = np.array(places, np.int64).reshape(-1, 5)
            system, _, _, path = machine.general(series).packed().fields
            cov, residuals = (system.V, path.v) if side == "V" else (system.W, path.w[1:])
            shape = (J, *residuals.shape)
            basis = machine.shared(shape, lambda shape=shape: np.zeros(shape))  # type: ignore[misc]
            seed = Regressors(machine.registers, entries, path.theta, int(side == "V"), basis)
            bucket = np.zeros((1, shape[-1]), np.int64)
            fields = Gather(cov, residuals, basis, 0, bucket, sums.counts[0], sums.gram[0])
            tasks += [
                machine.bind(seed_coefficients, seed),
                machine.bind(gather, fields),
            ]
        touched = dict.fromkeys(series for series, _ in group.entries)
        commits = [machine.bind(recompute_residuals, machine.general(s).packed()) for s in touched]
        if group.quadratic:
            refresh = table([machine.refresh(nodes)])
            gradient, hessian = map(tape.registers_of, group.quadratic)
            prior = NormalPrior(packed, indices_of(coordinates), gradient, hessian, refresh)
            return [*tasks, machine.bind(draw_normal, prior), *commits]

        starts = [machine.bind(start_factor, machine.general(s).packed()) for s in group.starts]
        factors = [machine.bind(f, packed) for f in (differences, gaussian_factor)]
        density = machine.density(nodes, factors + starts, None if starts else group.values)
        linear = np.array([c.is_linear for c in coordinates], np.int64)
        axes = SliceAxes(packed, linear, np.eye(J))
        update = machine.update(coordinates, density, axes.directions)
        return [
            *tasks,
            machine.bind(align_with_regression, axes),
            machine.bind(slice_update, update),
            *commits,
        ]
