"""Moves on variances given the states, the scaled disturbances or the scaled errors."""

from collections.abc import Iterable
from typing import Any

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
from ...structure.conjugacy import inverse_gamma, inverse_wishart
from ...structure.variances import Variances
from ...tracing.problem import Problem
from ..protocol import Move, State
from .placements import PlacementTasks, Stages, placement_tasks
from .scalings import Scaling

# The share of an over-relaxed move's draws that are fresh, which keeps the tails mixing.
_FRESH = 0.1


class VarianceMove(Move):
    """Updates one group, holding the path fixed or else the residuals as `scaling` scales them.

    The draw is exact where the prior is conjugate, and otherwise a slice step, or a random-walk
    step if `walks`. If it `relaxes`, most draws are over-relaxed instead.
    `integrated` is the (x, α, β) of a V to integrate out.
    """

    needs = State.PATH

    def __init__(
        self,
        problem: Problem,
        group: Variances,
        scaling: Scaling | None = None,
        walks: bool = False,
        integrated: tuple[Value, Value, Value] | None = None,
        relaxes: bool = False,
    ) -> None:
        self.group, self.scaling, self.walks, self.integrated = group, scaling, walks, integrated
        self.relaxes = relaxes
        self.updates = State.PARAMETERS | (State.PATH if scaling else State.NOTHING)
        self.nodes = [c.node for c in group.coordinates]
        self.scales = [
            x for s in group.placements for side in s.sides.values() for x in side.scales
        ]
        is_mixed = scaling is not None and any(all(s.sides.values()) for s in group.placements)
        self.gamma = None if walks or is_mixed else inverse_gamma(problem, group)
        self.wishart = None if walks or scaling else inverse_wishart(problem, group)

    def values(self) -> Iterable[Value]:
        wishart = [self.wishart[0], *self.wishart[1].flat] if self.wishart else []
        return [*self.scales, *(self.integrated or self.gamma or ()), *wishart]

    def general_series(self) -> Iterable[Series]:
        return [placement.series for placement in self.group.placements if placement.moves_start]

    def _sums(self, machine: Machine, placements: list[PlacementTasks]) -> Sums:
        scales = [
            [x for side in placement.buckets.values() for x in side] for placement in placements
        ]
        own = np.full(
            (len(placements), max([placement.size for placement in placements], default=0)),
            machine.one,
        )
        scale = np.full((len(placements), max(map(len, scales), default=0)), machine.one)
        for row, placement in enumerate(self.group.placements):
            scale[row, : len(scales[row])] = machine.tape.registers_of(scales[row])
            if self.scaling:
                sources = placement.sides[self.scaling.by].scales
                own[row, : len(sources)] = machine.tape.registers_of(sources)
        return machine.sums(own, scale)

    def _gamma_prior(self, machine: Machine, sums: Packed, values: Any) -> InverseGammaPrior:
        x, alpha, beta = machine.tape.registers_of(values).tolist()
        coordinate, logged = self.nodes[0].index, not self.group.coordinates[0].is_linear
        refresh = table([machine.refresh(self.nodes)])
        return InverseGammaPrior(sums, x, alpha, beta, coordinate, logged, refresh, machine.status)

    def _exact_draw(self, machine: Machine, sums: Packed, stages: Stages) -> Task | None:
        if self.gamma:
            return machine.bind(draw_inverse_gamma, self._gamma_prior(machine, sums, self.gamma))
        if not self.wishart:
            return None
        (scatter,), tape = stages.scatters.values(), machine.tape
        prior = tape.register(self.wishart[0]), tape.registers_of(self.wishart[1])
        places, refresh = indices_of(self.group.coordinates), table([machine.refresh(self.nodes)])
        fields = InverseWishartPrior(scatter, machine.registers, *prior, places, refresh)
        return machine.bind(draw_inverse_wishart, fields)

    def _update(self, machine: Machine, sums: Packed, stages: Stages, deltas: list[Task]) -> Task:
        exact = self._exact_draw(machine, sums, stages)
        if exact and not self.relaxes:
            return exact
        if self.integrated:
            factor = machine.bind(
                marginal_factor, self._gamma_prior(machine, sums, self.integrated)
            )
        else:
            factor = machine.bind(gaussian_factor, sums)
        # Full blocks and the start are read from the series' own arrays.
        needs = None if stages.deltas or stages.factors else self.scales
        density = machine.density(self.nodes, [*deltas, factor, *stages.factors], needs)
        update = machine.update(self.group.coordinates, density)
        fresh = exact or machine.bind(metropolis_update if self.walks else slice_update, update)
        if not self.relaxes:
            return fresh
        return machine.bind(overrelax, Relaxation(update, table([fresh]), _FRESH))

    def tasks(self, machine: Machine) -> list[Task]:
        placements = [
            placement_tasks(machine, placement, self.scaling) for placement in self.group.placements
        ]
        sums, stages = pack(self._sums(machine, placements)), Stages()
        for row, placement in enumerate(placements):
            placement.add(stages, sums, row)
        deltas = [machine.bind(root_ratios, sums)] if sums.fields.own.size else []
        deltas += stages.deltas
        update = self._update(machine, sums, stages, deltas)
        commits = [*(deltas if stages.reads_delta else []), *stages.commits]
        return [machine.bind(begin_sums, sums), *stages.gathers, update, *commits]
