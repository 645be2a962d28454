"""Moves on indicators, and on the prior variances of single coefficients."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast

import numpy as np

from ...._graph.algebra import gradients, monomials
from ...._graph.nodes import Node, nodes_in, upstream
from ...._kernels.moves.group_flips import Groups, flip_groups
from ...._kernels.moves.selection import (
    Column,
    Selection,
    column_likelihood,
    exchange,
    flip,
    select,
)
from ...._kernels.moves.updates import slice_update
from ...._kernels.runtime.tape import Op
from ...._kernels.runtime.tasks import Task, table
from ...._model.series import Series
from ...._model.splitting import MIN_SCALES, find_parts
from ...._model.workspaces import SplitWorkspace
from ...moves.collapsed import marginal_density
from ...moves.protocol import Move, State
from ...running.machine import Machine, indices_of
from ...structure.groups import grouped, reach_of
from ...tracing.problem import Coordinate, Problem
from ..signals.series import LIKELIHOOD
from .collinear import collinear_groups

# A sweep tries one group, and one more for each so many, up to a limit.
_GROUPS_PER_TRY, _MAX_TRIES = 8, 8

# Coordinates, each with 1 if the noise grows with it and -1 if it falls.
Noise = list[tuple[Coordinate, int]]


def _columns(
    series: Series, candidates: Iterable[Coordinate], is_indicator: bool
) -> dict[Coordinate, int]:
    """The coordinates that move one static coefficient's prior alone, each with its column.

    An indicator must be a factor of its mean and variance, and any other needs a mean of 0.
    """
    parts, found = find_parts(series), {}
    m0, C0 = series.arrays["m0"], series.arrays["C0"]
    states: dict[Node, set[int]] = {}
    rows, columns = np.nonzero(C0 != 0)
    for k, x in [*enumerate(m0), *zip(rows.tolist(), C0[rows, columns], strict=True)]:
        if isinstance(x, Node):
            states.setdefault(x, set()).add(k)
    column = {k: j for j, k in enumerate(parts.static.tolist())} if parts else {}
    for coordinate in candidates:
        k, *others = set().union(*(states.get(x, ()) for x in coordinate.reach))
        if others or k not in column:
            continue
        factors, node = monomials(coordinate.reach), coordinate.node
        switched = [dict(factors.get(x, ())).get(node, 0) > 0 or x == 0 for x in (m0[k], C0[k, k])]
        if all(switched) if is_indicator else m0[k] == 0:
            found[coordinate] = column[k]
    return found


class SelectionMove(Move):
    """One series' indicators and single prior variances, at the cost of one filter run for all."""

    stale = State.PATH

    def __init__(
        self, series: Series, indicators: dict[Coordinate, int], scales: dict[Coordinate, int]
    ) -> None:
        self.series, self.indicators, self.columns = series, indicators, indicators | scales

    def _fields(self, machine: Machine) -> Selection:
        split, sums = cast(SplitWorkspace, machine.spaces[self.series]).split(), np.zeros(2)
        whole, n, updates = split.whole.system, len(split.static) + len(split.gaps), []
        for coordinate, j in self.columns.items():
            own = machine.bind(
                column_likelihood, Column(whole.m0, whole.C0, int(split.static[j]), sums)
            )
            update = machine.update([coordinate], machine.density([coordinate.node], [own]))
            updates.append(
                machine.bind(flip if coordinate in self.indicators else slice_update, update)
            )
        # A column with several indicators has no one way to be switched on.
        alone = [own[0] for own in grouped(self.indicators, self.indicators.get) if len(own) == 1]
        return Selection(
            split,
            np.array(list(self.columns.values()), np.int64),
            table(updates),
            sums,
            machine.registers,
            np.array([(self.columns[c], c.node.index) for c in alone], np.int64).reshape(-1, 2),
            table(machine.density([c.node], []) for c in alone),
            machine.status,
            np.zeros((n + 1, len(split.E))),
            np.zeros((n + 1, n + 2)),
            np.zeros((n, n + 1)),
            np.zeros(n + 1, np.int64),
        )

    def tasks(self, machine: Machine) -> list[Task]:
        return machine.shared(self, lambda: [machine.bind(select, self._fields(machine))])

    def warm_up(self, machine: Machine) -> list[Task]:
        return self.tasks(machine)


class FlipMove(Move):
    """Any indicators of one variable, each at the cost of whole likelihoods."""

    stale = State.PATH

    def __init__(self, coordinates: list[Coordinate]) -> None:
        self.coordinates = coordinates

    def tasks(self, machine: Machine) -> list[Task]:
        def task(function: Callable[..., float], own: list[Coordinate]) -> Task:
            return machine.bind(function, machine.update(own, marginal_density(machine, own)))

        def make() -> list[Task]:
            swaps = [task(exchange, self.coordinates)] * (len(self.coordinates) // 2)
            return [*(task(flip, [c]) for c in self.coordinates), *swaps]

        return machine.shared(self, make)

    def warm_up(self, machine: Machine) -> list[Task]:
        return self.tasks(machine)


class GroupMove(Move):
    """Flips groups of indicators together, each at the cost of a whole likelihood."""

    stale = State.PATH

    def __init__(self, groups: list[list[Coordinate]], noise: Noise) -> None:
        self.groups, self.noise = groups, noise
        self.tries = min(1 + len(groups) // _GROUPS_PER_TRY, _MAX_TRIES)

    def _fields(self, machine: Machine) -> Groups:
        indicators = [c for group in self.groups for c in group]
        moved = list(dict.fromkeys([*indicators, *(c for c, _ in self.noise)]))
        members = np.full((len(self.groups), max(map(len, self.groups))), -1, np.int64)
        for row, group in zip(members, self.groups, strict=True):
            row[: len(group)] = indices_of(group)
        noise = [(c.node.index, sign) for c, sign in self.noise]
        promise = np.ones(len(members))
        machine.adaptive.append(promise)
        refresh = machine.refresh([c.node for c in moved])
        return Groups(
            x=machine.registers,
            tasks=table([marginal_density(machine, moved), refresh]),
            members=members,
            noise=np.array(noise, np.int64).reshape(-1, 2),
            promise=promise,
            tries=self.tries,
            chosen=np.zeros(members.shape[1], np.int64),
            status=machine.status,
        )

    def tasks(self, machine: Machine) -> list[Task]:
        return machine.shared(self, lambda: [machine.bind(flip_groups, self._fields(machine))])

    def warm_up(self, machine: Machine) -> list[Task]:
        """Often enough for the whole warm-up to try every group several times."""
        return self.tasks(machine) * (5 + len(self.groups) // (3 * self.tries))


def _noise_of(problem: Problem, series: Iterable[Series]) -> Noise:
    """The logarithms that may set the noise in these series, and that feed no other."""
    own = [c for c in problem.coordinates if c.is_logged and c.enters.keys() <= set(series)]

    def entering(name: str, sign: int) -> Noise:
        return [(c, sign) for c in own if any(name in names for names in c.enters.values())]

    # A family's parameter may be a scale or a precision.
    return entering("V", 1) or entering("W", 1) + entering(LIKELIHOOD, 1) + entering(LIKELIHOOD, -1)


def _group_moves(problem: Problem, all_indicators: list[Coordinate]) -> Iterator[Move]:
    """One move for each set of indicators that feed the same series."""
    feeding = [c for c in all_indicators if c.enters]
    for indicators in grouped(feeding, lambda c: tuple(c.enters)):
        groups = {
            frozenset(group): group
            for series in indicators[0].enters
            for group in collinear_groups(problem, series, indicators)
        }
        if groups:
            yield GroupMove(list(groups.values()), _noise_of(problem, indicators[0].enters))


class TradeMove(Move):
    """Multiplies an overall scale by a factor, and divides the single ones by it.

    Their products stay, so only the priors bear on it, and the data do not hold it back.
    """

    def __init__(self, coordinates: list[Coordinate]) -> None:
        self.coordinates = coordinates

    def tasks(self, machine: Machine) -> list[Task]:
        own, way = self.coordinates, np.r_[1.0, -np.ones(len(self.coordinates) - 1)]
        update = machine.update(own, machine.density([c.node for c in own], []), way[None])
        return [machine.bind(slice_update, update)]


def _keeps_start(series: Series, own: list[Coordinate]) -> bool:
    """Whether a trade provably changes no entry: each must be exp of something linear."""
    reach, nodes = reach_of(own), [c.node for c in own]
    entries = reach.intersection(x for k in ("m0", "C0") for x in nodes_in(series.arrays[k]))
    between = upstream(entries, reach)
    factors, slopes = monomials(between), gradients(nodes[0].tape, nodes, between)
    for entry in entries:
        change = 0.0
        for x, power in factors[entry]:
            slope = slopes.get(x.args[0]) if x.op is Op.EXP else None
            if slope is None or nodes_in(slope.values()):
                return False
            change += power * sum(cast(float, v) * (-1 if j else 1) for j, v in slope.items())
        if change:
            return False
    return True


def _trades(series: Series, others: list[Coordinate], scales: list[Coordinate]) -> Iterator[Move]:
    for overall in others if scales else ():
        own = [overall, *(c for c in scales if not c.reach.isdisjoint(overall.reach))]
        if len(own) > 1 and _keeps_start(series, own):
            yield TradeMove(own)


def selection_moves(
    problem: Problem, all_indicators: list[Coordinate], continuous: Sequence[Coordinate]
) -> tuple[list[Move], list[Coordinate]]:
    """The moves for all indicators and any single prior variances, and those variances."""

    def of_start(coordinates: list[Coordinate], series: Series) -> list[Coordinate]:
        return [c for c in coordinates if c.enters[series] <= {"m0", "C0"}]

    moves, taken, indicators = list[Move](), set[Coordinate](), set(all_indicators)
    single = [c for c in [*all_indicators, *continuous] if len(c.enters) == 1]
    for own in grouped(single, lambda c: next(iter(c.enters))):
        (series,) = own[0].enters
        if not problem.is_gaussian(series) or not (own := of_start(own, series)):
            continue
        switches = _columns(series, (c for c in own if c in indicators), True)
        scales = _columns(series, (c for c in own if c not in indicators), False)
        scales = scales if len(scales) >= MIN_SCALES else {}
        if switches or scales:
            moves.append(SelectionMove(series, switches, scales))
            taken |= {*switches, *scales}
            moves += _trades(
                series, [c for c in own if c not in {*taken, *indicators}], list(scales)
            )
    others = [c for c in all_indicators if c not in taken]
    moves += map(FlipMove, grouped(others, lambda c: (c.variable, *c.enters)))
    moves += _group_moves(problem, all_indicators)
    return moves, [c for c in continuous if c in taken]
