"""Which changes of the common series' basis the parameters can follow, and how.

See `_kernels/columns/interweaving.py`. An entry of A, F, c, G or W follows through its *handle*, a
coordinate that sets it. A zero or a tied entry has none. A column that cannot follow entirely stays
in the move's density, so any choice made here leaves the posterior invariant.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from ...._graph.nodes import Node, Value
from ...._kernels.columns.interweaving import REFLECTION, ROTATION, SCALE, SHEAR, SWAP
from ...structure.groups import grouped
from ...tracing.problem import Coordinate
from .covariances import ShockRoot
from .regressions import Regressions
from .uses import Role, Uses, power_in

# An equation, a source and a lag. The source k is the intercept, and W's diagonal has the lag -1.
Key = tuple[int, int, int]
Pair = tuple[Key, Key]
# Two entries that are no part of the model: a constant 1, and a 0 that may be overwritten.
ONE: Key = (-1, 0, 0)
SPARE: Key = (-1, 1, 0)


class Handle(NamedTuple):
    """The entry has this slope in the coordinate u, or else is a multiple of exp(power · u)."""

    coordinate: Coordinate
    entry: Node
    slope: Value = 1.0
    power: float = 0.0
    is_clean: bool = True  # whether the coordinate enters no other entry


@dataclass(kw_only=True)
class OrbitPlan:
    """One group of matrices M that act on the common series a and b, and all that follows it."""

    group: int
    a: int
    b: int
    left: list[Pair] = field(default_factory=list)
    right: list[Pair] = field(default_factory=list)
    handles: dict[Key, Handle] = field(default_factory=dict)
    others: dict[Key, Value] = field(default_factory=dict)  # the pairs' entries that stay
    columns: list[int] = field(default_factory=list)  # those whose fit changes
    root: ShockRoot | None = None
    exchanged: list[tuple[Coordinate, Coordinate]] = field(default_factory=list)
    exponent: float = 0.0

    @property
    def coordinates(self) -> list[Coordinate]:
        of_root = self.root.coordinates if self.root else []
        exchanged = [c for pair in self.exchanged for c in pair]
        return [*(handle.coordinate for handle in self.handles.values()), *of_root, *exchanged]


def _mean_handles(uses: Uses, groups: list[Regressions]) -> dict[Key, Handle]:
    """Of the coordinates that could set an entry, a clean and linear one is the best."""
    candidates: dict[Key, list[Handle]] = defaultdict(list)
    for group in groups:
        for slopes in grouped(group.slopes, lambda slope: slope.coefficient):
            first = slopes[0]
            coordinate = group.coordinates[first.coefficient]
            # It may enter one equation at several lags of one series, as in a coarse column.
            if len({(slope.equation, slope.regressor[0]) for slope in slopes}) > 1:
                continue
            # The slopes hold the group's other values fixed, but a transform may tie those to it.
            if not group.is_linear and len(uses.of(coordinate)) > len(slopes):
                continue
            power = 0.0 if group.is_linear else power_in(coordinate, first.entry)
            if group.is_linear or power:
                handle = Handle(coordinate, first.entry, first.value, power, len(slopes) == 1)
                candidates[first.equation, *first.regressor].append(handle)
    return {
        key: min(handles, key=lambda x: (not x.is_clean, x.power != 0))
        for key, handles in candidates.items()
    }


def _variance_handles(uses: Uses, coordinates: list[Coordinate]) -> dict[Key, Handle]:
    """Those of W's diagonal."""
    handles = {}
    for coordinate in coordinates:
        if uses.roles(coordinate) != {Role.SHOCKS}:
            continue
        diagonal = [use for use in uses.of(coordinate) if use.equation == uses.m + use.source]
        if len(diagonal) == 1 and (power := power_in(coordinate, diagonal[0].node)):
            (use,) = diagonal
            handles[use.equation, use.source, -1] = Handle(coordinate, use.node, power=power)
    return handles


def _diagonal_coordinates(uses: Uses, coordinates: list[Coordinate]) -> dict[Key, Coordinate]:
    """Those that enter just one entry on the diagonal of G or W, under any transform."""
    diagonal = {}
    for coordinate in coordinates:
        if len(uses.of(coordinate)) != 1:
            continue
        (use,) = uses.of(coordinate)
        if use.equation == uses.m + use.source:
            lag = -1 if use.role is Role.SHOCKS else use.lag
            diagonal[use.equation, use.source, lag] = coordinate
    return diagonal


class OrbitFinder:
    """Plans the moves for one series. `coordinates` are those that the step may move."""

    def __init__(
        self,
        uses: Uses,
        coordinates: list[Coordinate],
        groups: list[Regressions],
        root: ShockRoot | None,
    ) -> None:
        form = uses.form
        self._uses = uses
        self._form = form
        self._root = root
        self._k = form.k
        self._m = uses.m
        self._handles = _mean_handles(uses, groups)
        if root is None:
            self._handles |= _variance_handles(uses, coordinates)
        self._diagonal = _diagonal_coordinates(uses, coordinates)
        self._equations = [*form.loadings, *form.transitions]
        self._entries: dict[Key, Value] = {ONE: 1.0}
        for equation, terms in enumerate(self._equations):
            self._entries.update({(equation, x.source, x.lag): x.value for x in terms})
        for a, row in enumerate(form.c):
            if (row != 0).any():
                self._entries[self._m + a, self._k, 0] = row[0]
        # A column without noise fixes the series that it loads on.
        fixed = {x.source for i in set(range(self._m)) - set(form.noisy) for x in form.loadings[i]}
        self._free = [a for a in range(self._k) if a not in fixed]

    def find_shifts(self) -> list[OrbitPlan]:
        """A shift is a shear by x's row of ones."""
        plans = [self._plan(SHEAR, a, self._k) for a in self._free]
        return [plan for plan in plans if plan is not None]

    def find_changes_of_basis(self) -> list[OrbitPlan]:
        free = self._free
        plans = [self._plan(SCALE, a, a) for a in free]
        depths = self._form.depths
        for b, a in combinations(range(self._k), 2):
            if depths[a] == depths[b]:
                plans += self._plan_pair(a, b, free)
        plans += [self._plan(REFLECTION, a, a) for a in free]
        return [plan for plan in plans if plan is not None]

    def _plan_pair(self, a: int, b: int, free: list[int]) -> list[OrbitPlan | None]:
        """With the scales, one shear and the rotation reach every basis of the two series."""
        lower = self._plan(SHEAR, a, b) if a in free else None
        rotation = self._plan(ROTATION, a, b) if a in free and b in free else None
        swap = self._plan(SWAP, a, b) if rotation is not None else None
        if rotation is not None and not rotation.columns:
            return [lower, rotation, swap]
        return [lower, self._plan(SHEAR, b, a) if b in free else None, rotation, swap]

    def _plan(self, group: int, a: int, b: int) -> OrbitPlan | None:
        """The plan for one group; None unless at least half of the columns can follow it."""
        plan = OrbitPlan(group=group, a=a, b=b)
        following = 0
        affected = 0
        for i in range(self._m):
            pairs = self._right_pairs(plan, i)
            if not pairs:
                continue
            possible = [pair for pair in pairs if self._can_set(plan, pair, is_left=False)]
            handles = [self._add(plan, pair, is_left=False) for pair in possible]
            if possible != pairs or not all(x.is_clean for of_pair in handles for x in of_pair):
                plan.columns.append(i)
            affected += 1
            following += bool(possible)
        if not following or 2 * following < affected:
            return None
        self._follow_in_transition(plan)
        self._follow_in_W(plan)
        if group == SWAP:
            self._exchange_diagonals(plan)
        plan.exponent += self._form.exists[a].sum()
        return self._finished(plan)

    def _targets(self, plan: OrbitPlan, pair: Pair, *, is_left: bool) -> Pair | tuple[Key]:
        """The entries of a pair that change."""
        if plan.group in (ROTATION, SWAP):
            return pair
        return (pair[1],) if plan.group == SHEAR and not is_left else (pair[0],)

    def _is_idle(self, plan: OrbitPlan, pair: Pair, *, is_left: bool) -> bool:
        """Whether zeros keep a pair as it is."""
        if plan.group in (ROTATION, SWAP):
            return all(key not in self._entries for key in pair)
        return pair[1 if plan.group == SHEAR and is_left else 0] not in self._entries

    def _right_pairs(self, plan: OrbitPlan, equation: int) -> list[Pair]:
        """The pairs in one equation that M⁻¹ changes."""
        pairs = []
        for lag in sorted({term.lag for term in self._equations[equation]}):
            second = (equation, plan.b, 0 if plan.b == self._k else lag)
            pairs.append(((equation, plan.a, lag), SPARE if plan.a == plan.b else second))
        return [pair for pair in pairs if not self._is_idle(plan, pair, is_left=False)]

    def _left_pairs(self, plan: OrbitPlan) -> list[Pair]:
        """The pairs in the transition that M changes. That of the intercepts comes first."""
        m, k = self._m, self._k
        if plan.b == k:
            return [((m + plan.a, k, 0), ONE)]
        terms = [*self._equations[m + plan.a], *self._equations[m + plan.b]]
        pairs = []
        for regressor in [(k, 0), *sorted({(term.source, term.lag) for term in terms})]:
            second = SPARE if plan.a == plan.b else (m + plan.b, *regressor)
            pairs.append(((m + plan.a, *regressor), second))
        return [pair for pair in pairs if not self._is_idle(plan, pair, is_left=True)]

    def _can_set(self, plan: OrbitPlan, pair: Pair, *, is_left: bool) -> bool:
        """Whether each entry that changes has a handle. One on a log scale can only be scaled."""
        handles = [self._handles.get(key) for key in self._targets(plan, pair, is_left=is_left)]
        return all(x is not None and (plan.group == SCALE or x.power == 0) for x in handles)

    def _add(self, plan: OrbitPlan, pair: Pair, *, is_left: bool) -> list[Handle]:
        """Let a pair follow, and return its handles."""
        (plan.left if is_left else plan.right).append(pair)
        handles = {key: self._handles[key] for key in self._targets(plan, pair, is_left=is_left)}
        plan.handles.update(handles)
        for handle in handles.values():
            if handle.power == 0:
                plan.exponent += 1 if is_left else -1
        return list(handles.values())

    def _follow_in_transition(self, plan: OrbitPlan) -> None:
        """Let c become M c and G become M G M⁻¹, as far as they can."""
        pairs = [(pair, True) for pair in self._left_pairs(plan)]
        for row in range(self._k):
            pairs += [(pair, False) for pair in self._right_pairs(plan, self._m + row)]
        possible = [x for x in pairs if self._can_set(plan, x[0], is_left=x[1])]
        if plan.a != plan.b and plan.b != self._k:
            # A part of M G M⁻¹ would be no group action, so G follows wholly or not at all.
            in_G = [x for x in pairs if x[0][0][1] != self._k]
            if not set(in_G) <= set(possible):
                possible = [x for x in possible if x not in in_G]
        for pair, is_left in possible:
            self._add(plan, pair, is_left=is_left)

    def _follow_in_W(self, plan: OrbitPlan) -> None:
        """Let W become M W M'."""
        key = (self._m + plan.a, plan.a, -1)
        if self._root is not None and plan.b != self._k:
            plan.root = self._root
            plan.exponent += self._k + 1
        elif plan.group == SCALE and key in self._handles:
            self._add(plan, (key, SPARE), is_left=True)
            self._add(plan, (key, SPARE), is_left=True)

    def _exchange_diagonals(self, plan: OrbitPlan) -> None:
        """Where G or W is diagonal, its entries swap with their series."""
        moved = set(plan.coordinates)
        for (_, source, lag), first in self._diagonal.items():
            second = self._diagonal.get((self._m + plan.b, plan.b, lag))
            if source == plan.a and second is not None and moved.isdisjoint([first, second]):
                plan.exchanged.append((first, second))

    def _finished(self, plan: OrbitPlan) -> OrbitPlan | None:
        """The plan with its other entries; None if the move would disturb what it reads."""
        for pair in [*plan.left, *plan.right]:
            for key in pair:
                if key not in plan.handles:
                    plan.others[key] = self._entries.get(key, 0.0)
        moved = set(plan.coordinates)
        for handle in plan.handles.values():
            if moved.intersection(self._uses.coordinates_in(handle.entry)) != {handle.coordinate}:
                return None
        for value in plan.others.values():
            if not moved.isdisjoint(self._uses.coordinates_in(value)):
                return None
        return plan
