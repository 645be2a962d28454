"""The move on a group of variances, given the states, the scaled disturbances or the scaled errors.

A move shifts the path by Σ δ_j B_j for some basis paths B_j, and multiplies the variance of each
bucket of residuals by some ρ. With Q the Gram matrix of the whitened residuals and basis, a bucket
of n residuals has the log density

    −(n/2) log ρ − (1, δ)' Q (1, δ) / 2ρ

For a scalar variance x, δ is √(x / x_before) − 1 and ρ is x / x_before or 1. Given the states there
is no basis. So one pass over the path gathers n and Q, and the update itself costs nothing in T.
"""

from collections.abc import Iterable

import numpy as np

from ...._graph.nodes import Value
from ...._kernels.moves.covariances import InverseWishartPrior, draw_inverse_wishart
from ...._kernels.moves.sums import (
    InverseGammaPrior,
    Sums,
    begin_sums,
    draw_inverse_gamma,
    gaussian_factor,
    marginal_factor,
    root_ratios,
)
from ...._kernels.moves.updates import Relaxation, metropolis_update, overrelax, slice_update
from ...._kernels.runtime.tasks import Packed, Task, pack, table
from ...._model.series import Series
from ...running.machine import Machine, indices_of
from ...structure.conjugacy import ConjugateVariance, inverse_gamma, inverse_wishart
from ...structure.variances import Placement, Variances
from ...tracing.problem import Problem
from ..protocol import Move, State
from .general import GeneralTasks
from .level import LevelTasks
from .placements import MoveTasks, PlacementTasks
from .scalings import Scaling

# The share of an over-relaxed move's draws that are fresh, which keeps the tails mixing.
_FRESH_SHARE = 0.1


class VarianceMove(Move):
    """Updates one group, holding the path fixed or else the residuals as `scaling` scales them.

    The draw is exact where the prior is conjugate, and is otherwise a slice update. A move that
    `walks` makes a random-walk update instead of either. If it `relaxes`, most of its draws are
    over-relaxed. `integrated` is a V to integrate out.
    """

    needs = State.PATH

    def __init__(
        self,
        problem: Problem,
        group: Variances,
        scaling: Scaling | None = None,
        *,
        walks: bool = False,
        relaxes: bool = False,
        integrated: ConjugateVariance | None = None,
    ) -> None:
        self.group = group
        self.scaling = scaling
        self.walks = walks
        self.relaxes = relaxes
        self.integrated = integrated
        self.updates = State.PARAMETERS | State.PATH if scaling else State.PARAMETERS
        self.nodes = [c.node for c in group.coordinates]

        # The exact scaled draw is for a variance that enters only one side of each series.
        enters_both_sides = any(all(placement.sides.values()) for placement in group.placements)
        may_draw_scalar = not walks and not (scaling and enters_both_sides)
        may_draw_matrix = not walks and not scaling
        self.inverse_gamma = inverse_gamma(problem, group) if may_draw_scalar else None
        self.inverse_wishart = inverse_wishart(problem, group) if may_draw_matrix else None

    def values(self) -> Iterable[Value]:
        values = self.group.scales
        if scalar := self.integrated or self.inverse_gamma:
            values += [scalar.x, scalar.alpha, scalar.beta]
        if matrix := self.inverse_wishart:
            values += [matrix.nu, *matrix.scale.flat]
        return values

    def general_series(self) -> Iterable[Series]:
        return [placement.series for placement in self.group.placements if placement.moves_start]

    def tasks(self, machine: Machine) -> list[Task]:
        placements = [self._placement_tasks(machine, x) for x in self.group.placements]
        sums = pack(self._empty_sums(machine, placements))
        tasks = MoveTasks()
        for row, placement in enumerate(placements):
            placement.add_to(tasks, sums, row)

        deltas = tasks.deltas
        if any(placement.basis_size for placement in placements):
            deltas = [machine.bind(root_ratios, sums), *deltas]
        update = self._update(machine, sums, tasks, deltas)
        # The update may leave δ at a point that it rejected, or may never have worked it out.
        commits = [*deltas, *tasks.commits] if tasks.commits_read_delta else tasks.commits
        return [machine.bind(begin_sums, sums), *tasks.gathers, update, *commits]

    def _placement_tasks(self, machine: Machine, placement: Placement) -> PlacementTasks:
        if machine.spaces[placement.series].has_scalar_kernels:
            return LevelTasks(machine, placement, self.scaling)
        return GeneralTasks(machine, placement, self.scaling)

    def _empty_sums(self, machine: Machine, placements: list[PlacementTasks]) -> Sums:
        """Sums with a row for each series. Shorter rows are padded with the constant 1."""
        n_deltas = max((placement.basis_size for placement in placements), default=0)
        n_buckets = max((len(placement.bucket_scales) for placement in placements), default=0)
        # The registers of the variances that give each δ and each ρ.
        behind_delta = np.full((len(placements), n_deltas), machine.one)
        behind_rho = np.full((len(placements), n_buckets), machine.one)
        for row, placement in enumerate(placements):
            scales = placement.bucket_scales
            behind_rho[row, : len(scales)] = machine.tape.registers_of(scales)
            if self.scaling:
                scales = placement.placement.sides[self.scaling.by].scales
                behind_delta[row, : len(scales)] = machine.tape.registers_of(scales)
        return machine.sums(behind_delta, behind_rho)

    def _update(self, machine: Machine, sums: Packed, tasks: MoveTasks, deltas: list[Task]) -> Task:
        """The task that draws the variances, once the sums are gathered."""
        draw = self._exact_draw(machine, sums, tasks)
        if draw is not None and not self.relaxes:
            return draw
        update = machine.update(self.group.coordinates, self._density(machine, sums, tasks, deltas))
        if draw is None:
            draw = machine.bind(metropolis_update if self.walks else slice_update, update)
        if not self.relaxes:
            return draw
        relaxation = Relaxation(update=update, fresh=table([draw]), share=_FRESH_SHARE)
        return machine.bind(overrelax, relaxation)

    def _density(
        self, machine: Machine, sums: Packed, tasks: MoveTasks, deltas: list[Task]
    ) -> Task:
        """The task that gives the log density of the variances, with their priors."""
        if self.integrated:
            prior = self._inverse_gamma_fields(machine, sums, self.integrated)
            buckets = machine.bind(marginal_factor, prior)
        else:
            buckets = machine.bind(gaussian_factor, sums)
        # The buckets need only their scales. Full blocks and the start are read from the series'
        # arrays, so everything must then be up to date.
        needs = None if tasks.deltas or tasks.factors else self.group.scales
        return machine.density(self.nodes, [*deltas, buckets, *tasks.factors], needs)

    def _exact_draw(self, machine: Machine, sums: Packed, tasks: MoveTasks) -> Task | None:
        """The task that draws from the conditional itself, if the prior is conjugate."""
        if self.inverse_gamma:
            prior = self._inverse_gamma_fields(machine, sums, self.inverse_gamma)
            return machine.bind(draw_inverse_gamma, prior)
        if self.inverse_wishart:
            (scatter,) = tasks.scatters.values()
            fields = InverseWishartPrior(
                scatter=scatter,
                registers=machine.registers,
                nu=machine.tape.register(self.inverse_wishart.nu),
                scale=machine.tape.registers_of(self.inverse_wishart.scale),
                coordinates=indices_of(self.group.coordinates),
                refresh=table([machine.refresh(self.nodes)]),
            )
            return machine.bind(draw_inverse_wishart, fields)
        return None

    def _inverse_gamma_fields(
        self, machine: Machine, sums: Packed, prior: ConjugateVariance
    ) -> InverseGammaPrior:
        coordinate = self.group.coordinates[0]
        x, alpha, beta = machine.tape.registers_of(prior).tolist()
        return InverseGammaPrior(
            sums=sums,
            x=x,
            alpha=alpha,
            beta=beta,
            coordinate=coordinate.node.index,
            logged=not coordinate.is_linear,
            refresh=table([machine.refresh(self.nodes)]),
            status=machine.status,
        )
