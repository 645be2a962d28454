"""Finding the coordinates that change only V, W and the start."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._graph.algebra import CONSTANT, Monomial, monomials, value_of
from ..._graph.nodes import Tensor, Value, between, is_symbolic, nodes_in, sources_of
from ..._kernels.runtime.jit import Indices
from ..._kernels.runtime.tape import Op, evaluate
from ..._model.path import zero_pivots
from ..._model.series import Series
from ..tracing.problem import Coordinate, Problem
from .groups import UnsupportedError, entered_by, linked, reach_of, refusals
from .start import moves_start

SIDES = ("V", "W")
_KINKS = {Op.MAX, Op.MIN, Op.SWITCH, Op.LT, Op.LE, Op.ABS, Op.SIGN, Op.FLOOR, Op.CALL}


@dataclass
class Side:
    """What a group of coordinates does to V or W in one series."""

    labels: Indices  # (T or 1, n) which of `scales` multiplies each row's block, or -1
    scales: list[Value] = field(default_factory=list)
    full: list[Indices] = field(default_factory=list)  # the blocks that change in other ways

    def __bool__(self) -> bool:
        return bool(self.scales or self.full)


@dataclass(eq=False)
class Placement:
    series: Series
    sides: dict[str, Side]
    moves_start: bool
    enters_start: bool  # through m0 or C0, and not only through a stationary law


@dataclass(eq=False)
class Variances:
    """Coordinates that move together, and change only V, W and the start."""

    coordinates: list[Coordinate]
    placements: list[Placement]

    @property
    def role(self) -> str:
        """The letter whose moves update it. What feeds both V and W, as in W = qV, is a V."""
        return (
            "W"
            if self.placements and not any(placement.sides["V"] for placement in self.placements)
            else "V"
        )


@cache
def _components(pattern: bytes, n: int) -> Indices:
    matrix = np.frombuffer(pattern, bool).reshape(n, n)
    return connected_components(matrix, directed=False)[1].astype(np.int64)


def blocks_of(cov: Tensor) -> Indices:
    """For each row of matrices (T or 1, n, n), the diagonal block that it belongs to."""
    return _components(np.asarray((cov != 0).any(0)).tobytes(), cov.shape[-1])


def _side(problem: Problem, series: Series, name: str, factors: dict[Value, Monomial]) -> Side:
    cov = series.arrays[name]
    side = Side(np.full(cov.shape[:2], -1, np.int64))
    if not is_symbolic(cov):
        return side
    blocks, known = blocks_of(cov), {}
    for block in range(blocks.max() + 1):
        members = np.flatnonzero(blocks == block)
        for t, entries in enumerate(
            cov[:, members[:, None], members].reshape(len(cov), -1).tolist()
        ):
            found = {factors.get(x, CONSTANT) for x in entries if x != 0}
            if found <= {CONSTANT}:
                continue
            if len(found) == 1:
                (monomial,) = found
                if monomial not in known:
                    known[monomial] = len(side.scales)
                    side.scales.append(value_of(problem.tape, monomial))
                side.labels[t, members] = known[monomial]
            elif len(cov) > 1:
                raise UnsupportedError(f"it shapes a block of {name} that also varies in time")
            elif zero_pivots(problem.examples(cov[0][np.ix_(members, members)])).any():
                raise UnsupportedError(
                    f"it turns a singular block of {name}, which the path then fixes"
                )
            else:
                side.full.append(members)
    return side


def _check_positive(problem: Problem, coordinate: Coordinate, scales: list[Value]) -> None:
    """A variance that is exactly 0 on part of its prior could not get there given the path."""
    if not any(node.op in _KINKS for node in between([coordinate.node], scales)):
        return
    places = [node.index for node in nodes_in(scales)]
    registers, code = problem.tape.run(), problem.tape.code(sources_of(scales))
    centre, zeros = registers[coordinate.node.index], np.zeros(len(places), int)
    shifts = np.array([-30, -9, -3, -0.9, 0.9, 3, 9, 30]) * max(abs(centre), 1)
    for shift in shifts:
        registers[coordinate.node.index] = centre + shift
        evaluate(code, registers)
        zeros += registers[places] == 0
    if ((zeros > 1) & (zeros < len(shifts))).any():
        raise UnsupportedError("it can make a variance exactly zero, which no path would allow")


def as_variances(problem: Problem, coordinates: list[Coordinate]) -> Variances:
    """Describe a group of coordinates as variances, or say why they are not."""
    reach, placements = reach_of(coordinates), []
    factors = monomials(reach)
    for series, names in entered_by(coordinates).items():
        if others := sorted(names - {*SIDES, "m0", "C0"}):
            raise UnsupportedError(f"it enters {' and '.join(others)} of {series.dlm.name}")
        sides = {name: _side(problem, series, name, factors) for name in SIDES}
        moves = moves_start(problem, series, names, reach)
        placements.append(Placement(series, sides, moves, bool(names & {"m0", "C0"})))
    return Variances(coordinates, placements)


def find_variances(problem: Problem) -> tuple[list[Variances], dict[Any, str]]:
    """The smallest groups that variance moves can update, and the variables that they cannot."""
    singles: list[Variances] = []

    def describe(coordinates: list[Coordinate]) -> None:
        found = [as_variances(problem, [c]) for c in coordinates]
        if not any(
            any(placement.sides.values()) for group in found for placement in group.placements
        ):
            raise UnsupportedError("it enters only m0 or C0")
        for group in found:
            scales = [
                x
                for placement in group.placements
                for side in placement.sides.values()
                for x in side.scales
            ]
            _check_positive(problem, group.coordinates[0], scales)
        singles.extend(found)

    def full_blocks(group: Variances) -> list[Hashable]:
        return [
            (placement.series, name, members[0])
            for placement in group.placements
            for name, side in placement.sides.items()
            for members in side.full
        ]

    reasons = refusals(problem, describe)
    groups = []
    for parts in linked(singles, full_blocks):
        coordinates = [c for part in parts for c in part.coordinates]
        groups.append(parts[0] if len(parts) == 1 else as_variances(problem, coordinates))
    return groups, reasons
