"""The move on coefficients given the path.

Given the states, the errors v_t = y_t − A − F θ_t and the disturbances w_t = θ_t − c − G θ_{t−1}
are linear in the coefficients. A change δ in those adds Σ δ_j B_j to the residuals. With Q the Gram
matrix of the whitened residuals and the B_j, that is a regression with the log-likelihood

    −(1, δ)' Q (1, δ) / 2
"""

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
from ..._kernels.moves.sums import Sums, begin_sums, gaussian_factor
from ..._kernels.moves.updates import slice_update
from ..._kernels.runtime.tasks import Packed, Task, pack, table
from ..._model.series import Series
from ..running.machine import Machine, indices_of
from ..structure.coefficients import Coefficients, Quadratic
from ..structure.groups import entered_by
from .protocol import Move, State


class CoefficientMove(Move):
    """Draws one group exactly under normal priors, and else by slice updates on its regression."""

    needs = State.PATH

    def __init__(self, group: Coefficients) -> None:
        self.group = group
        self.nodes = [c.node for c in group.coordinates]

    def values(self) -> Iterable[Value]:
        values: list[Value] = [*self.group.values]
        for derivatives in self.group.derivatives.values():
            values += [derivative.value for derivative in derivatives]
        if quadratic := self.group.quadratic:
            values += quadratic.gradient
            values += [entry for row in quadratic.hessian for entry in row]
        return values

    def general_series(self) -> Iterable[Series]:
        return entered_by(self.group.coordinates)

    def tasks(self, machine: Machine) -> list[Task]:
        group = self.group
        # All residuals keep their variance, so they share one bucket with the scale 1.
        behind_delta = machine.tape.registers_of(group.values)[None]
        sums = pack(machine.sums(behind_delta, np.full((1, 1), machine.one)))

        tasks = [machine.bind(begin_sums, sums)]
        for series, side in group.derivatives:
            tasks += self._gather(machine, sums.fields, series, side)
        if group.quadratic:
            tasks.append(self._exact_draw(machine, sums, group.quadratic))
        else:
            tasks += self._slice_updates(machine, sums)
        for series in dict.fromkeys(series for series, _ in group.derivatives):
            tasks.append(machine.bind(recompute_residuals, machine.general(series).packed()))
        return tasks

    def _gather(self, machine: Machine, sums: Sums, series: Series, side: str) -> list[Task]:
        """Tasks that write the B_j for one side of a series, and add its share of Q."""
        fields = machine.general(series).packed().fields
        if side == "V":
            cov = fields.system.V
            residuals = fields.path.v
            lead = 1  # F multiplies θ_t, where G multiplies θ_{t−1}.
        else:
            cov = fields.system.W
            residuals = fields.path.w[1:]
            lead = 0
        shape = (len(self.group.values), *residuals.shape)
        basis = machine.shared(shape, lambda: np.zeros(shape))
        entries = [
            (x.coefficient, x.time, x.row, x.column, machine.tape.register(x.value))
            for x in self.group.derivatives[series, side]
        ]
        regressors = Regressors(
            registers=machine.registers,
            entries=np.array(entries, np.int64).reshape(-1, 5),
            theta=fields.path.theta,
            lead=lead,
            basis=basis,
        )
        products = Gather(
            cov=cov,
            residuals=residuals,
            basis=basis,
            first=0,
            bucket=np.zeros((1, residuals.shape[1]), np.int64),
            counts=sums.counts[0],
            gram=sums.gram[0],
        )
        return [machine.bind(seed_coefficients, regressors), machine.bind(gather, products)]

    def _exact_draw(self, machine: Machine, sums: Packed, quadratic: Quadratic) -> Task:
        prior = NormalPrior(
            sums=sums,
            coordinates=indices_of(self.group.coordinates),
            gradient=machine.tape.registers_of(quadratic.gradient),
            hessian=machine.tape.registers_of(quadratic.hessian),
            refresh=table([machine.refresh(self.nodes)]),
        )
        return machine.bind(draw_normal, prior)

    def _slice_updates(self, machine: Machine, sums: Packed) -> list[Task]:
        """Tasks that find directions in which the regression factorises, and slice along them."""
        group = self.group
        starts = [machine.bind(start_factor, machine.general(x).packed()) for x in group.starts]
        factors = [machine.bind(differences, sums), machine.bind(gaussian_factor, sums), *starts]
        # The regression needs only the coefficients. A start is read from the series' arrays, so
        # everything must then be up to date.
        density = machine.density(self.nodes, factors, None if starts else group.values)
        axes = SliceAxes(
            sums=sums,
            linear=np.array([c.is_linear for c in group.coordinates], np.int64),
            directions=np.eye(len(group.values)),
        )
        update = machine.update(group.coordinates, density, axes.directions)
        return [machine.bind(align_with_regression, axes), machine.bind(slice_update, update)]
