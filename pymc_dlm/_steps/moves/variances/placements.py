"""What each series contributes to a move on variances, with the scalar or the general kernels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...._graph.nodes import Value
from ...._kernels.kalman.system import System
from ...._kernels.moves.absorbed import Absorption, absorb_disturbances
from ...._kernels.moves.covariances import (
    FullCovariance,
    Root,
    Scatter,
    gather_scatter,
    root_change,
    scatter_factor,
    seed_root,
)
from ...._kernels.moves.level_variances import (
    LevelSums,
    gather_disturbances,
    gather_errors,
    gather_states,
    rescale_disturbances,
    rescale_errors,
)
from ...._kernels.moves.residuals import Gather, gather, start_factor
from ...._kernels.moves.variances import (
    Basis,
    Rule,
    Seed,
    carry_disturbances,
    carry_errors,
    seed_scalars,
    shift_path,
)
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.tasks import Packed, Task, pack
from ...._model.workspaces import GeneralWorkspace, LevelWorkspace
from ...running.machine import NO_INDICES, Machine
from ...structure.variances import SIDES, Placement, blocks_of
from .scalings import (
    Scaling,
    basis_size,
    needs_fixed_rule,
    pinned_states,
    rescaled_rows,
    rule_system,
    scaling_at,
)

_FIRST_ROW = {"V": 0, "W": 1}


@dataclass
class Stages:
    """A move's tasks: before the update, within its density, and after it."""

    gathers: list[Task] = field(default_factory=list)
    deltas: list[Task] = field(default_factory=list)
    factors: list[Task] = field(default_factory=list)
    commits: list[Task] = field(default_factory=list)
    scatters: dict[Any, Scatter] = field(default_factory=dict)
    reads_delta: bool = False  # whether the commits do


class PlacementTasks:
    """One series in a move. `buckets` has the scales of each side whose density counts."""

    def __init__(self, machine: Machine, placement: Placement, scaling: Scaling | None) -> None:
        self.machine, self.placement = machine, placement
        self.size = basis_size(placement, scaling)
        self.scaling = scaling_at(placement, scaling)
        if self.scaling is None:
            self.buckets = {
                name: side.scales for name, side in placement.sides.items() if side.scales
            }
        elif self.scaling is Scaling.ABSORBED:
            self.buckets = {"V": [1.0]}  # one for all the other noises
        else:
            counted = [x for x in SIDES if not x == self.scaling.residuals == self.scaling.by]
            self.buckets = {name: self._with_rest(placement.sides[name].scales) for name in counted}

    def _with_rest(self, scales: list[Value]) -> list[Value]:
        """With a last bucket for the rows that keep their scale, if there may be any."""
        return [*scales, 1.0]

    def add(self, stages: Stages, sums: Packed, row: int) -> None:
        raise NotImplementedError


class _Level(PlacementTasks):
    def _with_rest(self, scales: list[Value]) -> list[Value]:
        return scales or [1.0]

    def add(self, stages: Stages, sums: Packed, row: int) -> None:
        bind, buckets = self.machine.bind, list(self.buckets)
        V_bucket, W_bucket = (buckets.index(k) if k in buckets else -1 for k in SIDES)
        level = self.machine.spaces[self.placement.series].packed()
        packed = pack(LevelSums(level, sums, row, V_bucket, W_bucket))
        if self.scaling is None:
            stages.gathers.append(bind(gather_states, packed))
        elif self.scaling.residuals == "W":
            stages.gathers.append(bind(gather_disturbances, packed))
            stages.commits.append(bind(rescale_disturbances, packed))
        else:
            stages.gathers.append(bind(gather_errors, packed))
            stages.commits.append(bind(rescale_errors, packed))


class _General(PlacementTasks):
    @property
    def _space(self) -> GeneralWorkspace:
        return self.machine.general(self.placement.series)

    def _side(self, name: str) -> tuple[Array, Array]:
        """A side's covariances and residuals."""
        system, _, _, path = self._space.packed().fields
        return (system.V, path.v) if name == "V" else (system.W, path.w[1:])

    def add(self, stages: Stages, sums: Packed, row: int) -> None:
        machine, placement, scaling, fields = (
            self.machine,
            self.placement,
            self.scaling,
            sums.fields,
        )
        (T, m, p), series = placement.series.shape, self._space.packed()
        shapes = [(self.size, *shape) for shape in ((T + 1, p), (T + 1, p), (T, m))]
        stacks = machine.shared((placement.series, self.size), lambda: [*map(np.zeros, shapes)])
        basis = Basis._make([series.fields, *stacks, fields.delta[row]])
        stack = {"V": basis.v, "W": basis.w}

        def add_side(cov: Array, residuals: Array, name: str, first: int, bucket: Indices) -> None:
            totals = fields.counts[row], fields.gram[row]
            side = Gather(cov, residuals, stack[name], first, bucket, *totals)
            stages.gathers.append(machine.bind(gather, side))

        if scaling:
            self._add_basis(stages, scaling, basis, stack[scaling.by], fields.gram[row, 0])
        offset = 0
        for name, scales in () if scaling is Scaling.ABSORBED else self.buckets.items():
            labels, rest = placement.sides[name].labels, offset + len(scales) - 1 if scaling else -1
            bucket = np.where(labels < 0, rest, labels + offset)
            add_side(*self._side(name), name, _FIRST_ROW[name], bucket)
            if scaling is Scaling.ERROR and not needs_fixed_rule(placement):
                system, _, _, path = basis.series
                add_side(system.C0[None], path.w[:1], "W", 0, np.full((1, p), rest))
            offset += len(scales)
        for name in () if scaling else SIDES:
            for members in placement.sides[name].full:
                self._add_scatter(stages, name, members)
        if placement.moves_start:
            stages.factors.append(machine.bind(start_factor, series))
            stages.commits.append(stages.factors[-1])
        stages.reads_delta = True

    def _add_basis(
        self, stages: Stages, scaling: Scaling, basis: Basis, stack: Array, gram: Array
    ) -> None:
        bind, placement, side = self.machine.bind, self.placement, self.placement.sides[scaling.by]
        (cov, residuals), first = self._side(scaling.by), _FIRST_ROW[scaling.by]
        if side.full:
            full = FullCovariance(cov, residuals, side.full[0])
            root = pack(Root(full, np.zeros((len(full.members),) * 2), stack, first, basis.delta))
            stages.gathers.append(bind(seed_root, root))
            stages.deltas.append(bind(root_change, root))
        else:
            stages.gathers.append(bind(seed_scalars, Seed(residuals, stack, first, side.labels)))
        if scaling is Scaling.DIST:
            stages.gathers.append(bind(carry_disturbances, basis))
        elif scaling is Scaling.ABSORBED:
            stages.gathers.append(bind(absorb_disturbances, self._absorption(basis, gram)))
        else:
            is_fixed = needs_fixed_rule(placement)
            blocks = blocks_of(placement.series.arrays["W"]) if is_fixed else NO_INDICES
            system = rule_system(basis.series.system, is_fixed)
            rule = Rule(basis, system, self._space.filtered(self._space.mean_stride), blocks)
            stages.gathers.append(bind(carry_errors, rule))
        stages.commits.append(bind(shift_path, basis))

    def _absorption(self, basis: Basis, gram: Array) -> Absorption:
        placement, (T, m, p), (model, y, _, _) = (
            self.placement,
            self.placement.series.shape,
            basis.series,
        )

        def make() -> tuple[System, Array, Array]:
            reduced = rule_system(model, True)._replace(V=model.V, c=np.zeros((T, p)))
            return reduced, np.zeros((T + 1, p)), np.zeros((T, m))

        reduced, r, u = self.machine.shared((placement.series, "reduced"), make)
        rows, filtered = (
            (rescaled_rows(placement), pinned_states(placement)),
            self._space.filtered(self._space.mean_stride),
        )
        zeros = self.machine.shared((placement.series, "zeros"), lambda: 0 * y)
        return Absorption(basis, reduced, filtered, *rows, zeros, r, u, gram)

    def _add_scatter(self, stages: Stages, name: str, members: Indices) -> None:
        """Blocks that are the same matrix add to one sum."""
        key = tuple(self.placement.series.arrays[name][0][np.ix_(members, members)].flat)
        full = FullCovariance(*self._side(name), members)
        if key in stages.scatters:
            scatter = stages.scatters[key]._replace(full=full, is_first=False)
        else:
            total = np.zeros((len(members),) * 2)
            scatter = stages.scatters[key] = Scatter(full, total, np.zeros(1), True)
            stages.factors.append(self.machine.bind(scatter_factor, scatter))
        stages.gathers.append(self.machine.bind(gather_scatter, scatter))


def placement_tasks(
    machine: Machine, placement: Placement, scaling: Scaling | None
) -> PlacementTasks:
    is_scalar = isinstance(machine.spaces[placement.series], LevelWorkspace)
    return (_Level if is_scalar else _General)(machine, placement, scaling)
