"""Moves that flip indicators in any model, at the cost of whole likelihoods."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...._kernels.moves.group_flips import Groups, flip_groups
from ...._kernels.moves.selection import exchange, flip
from ...._kernels.runtime.tasks import Task, table
from ...._model.series import Series
from ...moves.collapsed import marginal_density
from ...moves.protocol import Move, State
from ...running.machine import Machine, indices_of
from ...structure.groups import grouped
from ...tracing.problem import Coordinate, Problem
from ..signals.series import LIKELIHOOD
from .collinear import collinear_groups

# A sweep tries one group, and one more for each so many groups, up to a limit.
_GROUPS_PER_TRY = 8
_MAX_TRIES = 8


class FlipMove(Move):
    """Draws each of some indicators given all else, and proposes that pairs trade places."""

    stale = State.PATH

    def __init__(self, coordinates: list[Coordinate]) -> None:
        self.coordinates = coordinates

    def _bind(self, machine: Machine) -> list[Task]:
        def task(kernel: Callable[..., float], moved: list[Coordinate]) -> Task:
            return machine.bind(kernel, machine.update(moved, marginal_density(machine, moved)))

        swap = task(exchange, self.coordinates)
        flips = [task(flip, [c]) for c in self.coordinates]
        return flips + [swap] * (len(self.coordinates) // 2)

    def tasks(self, machine: Machine) -> list[Task]:
        return machine.shared(self, lambda: self._bind(machine))

    def warm_up(self, machine: Machine) -> list[Task]:
        return self.tasks(machine)


class _NoiseCoordinate(NamedTuple):
    """The logarithm of a parameter that sets the size of the noise."""

    coordinate: Coordinate
    sign: int  # 1 if the noise grows with it, and -1 if it falls


class GroupMove(Move):
    """Flips a group of indicators together, and may change the noise to suit."""

    stale = State.PATH

    def __init__(self, groups: list[list[Coordinate]], noise: list[_NoiseCoordinate]) -> None:
        self.groups = groups
        self.noise = noise
        self.tries = min(1 + len(groups) // _GROUPS_PER_TRY, _MAX_TRIES)

    def _fields(self, machine: Machine) -> Groups:
        indicators = [c for group in self.groups for c in group]
        moved = list(dict.fromkeys([*indicators, *(x.coordinate for x in self.noise)]))
        largest = max(map(len, self.groups))
        members = np.full((len(self.groups), largest), -1, np.int64)
        for row, group in zip(members, self.groups, strict=True):
            row[: len(group)] = indices_of(group)
        noise = [(x.coordinate.node.index, x.sign) for x in self.noise]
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
            chosen=np.zeros(largest, np.int64),
            status=machine.status,
        )

    def tasks(self, machine: Machine) -> list[Task]:
        return machine.shared(self, lambda: [machine.bind(flip_groups, self._fields(machine))])

    def warm_up(self, machine: Machine) -> list[Task]:
        """Often enough for the whole warm-up to try every group several times."""
        repeats = 5 + len(self.groups) // (3 * self.tries)
        return self.tasks(machine) * repeats


def _noise_of(problem: Problem, series: Iterable[Series]) -> list[_NoiseCoordinate]:
    """The logarithms that may set the noise in these series, and that enter no other."""
    series = set(series)
    candidates = [c for c in problem.coordinates if c.is_logged and c.enters.keys() <= series]

    def entering(name: str, sign: int) -> list[_NoiseCoordinate]:
        return [
            _NoiseCoordinate(coordinate=c, sign=sign)
            for c in candidates
            if any(name in names for names in c.enters.values())
        ]

    in_V = entering("V", sign=1)
    if in_V:
        return in_V
    # A family's parameter may be a scale or a precision.
    return entering("W", sign=1) + entering(LIKELIHOOD, sign=1) + entering(LIKELIHOOD, sign=-1)


def group_moves(problem: Problem, indicators: list[Coordinate]) -> list[GroupMove]:
    """One move for each set of indicators that enter the same series, if it has any groups."""
    moves = []
    for alike in grouped([c for c in indicators if c.enters], lambda c: tuple(c.enters)):
        entered = alike[0].enters
        groups = {}
        for series in entered:
            for group in collinear_groups(problem, series, alike):
                groups[frozenset(group)] = group
        if groups:
            moves.append(GroupMove(list(groups.values()), _noise_of(problem, entered)))
    return moves
