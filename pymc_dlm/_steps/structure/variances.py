"""Finding the coordinates that change only V, W and the start.

A series has two sides: the errors with V, and the disturbances with W. Each covariance falls into
diagonal blocks. Coordinates either multiply a whole block by one number, its scale, or change it in
some other way, which makes it a full block.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from pytensor.tensor import TensorVariable
from scipy.sparse.csgraph import connected_components

from ..._graph.algebra import CONSTANT, Monomial, monomials, value_of
from ..._graph.nodes import Tensor, Value, between, is_symbolic, nodes_in, sources_of
from ..._kernels.runtime.jit import Indices
from ..._kernels.runtime.tape import Op, evaluate
from ..._model.path import zero_pivots
from ..._model.series import Series
from ..tracing.problem import Coordinate, Problem
from .groups import UnsupportedError, describe_variables, entered_by, linked, reach_of
from .start import moves_start

SIDES = ("V", "W")
_START = {"m0", "C0"}
# The operations through which a variance can be exactly zero on a whole interval.
_KINKS = {Op.MAX, Op.MIN, Op.SWITCH, Op.LT, Op.LE, Op.ABS, Op.SIGN, Op.FLOOR, Op.CALL}
# Such a variance is tried at these distances from its coordinate's example, in units of its size.
_PROBES = np.array([-30, -9, -3, -0.9, 0.9, 3, 9, 30])


@dataclass
class Side:
    """What a group of coordinates does to V or W in one series. It is false if that is nothing."""

    labels: Indices  # (T or 1, n) which of `scales` multiplies each row's block, or -1 for none
    scales: list[Value] = field(default_factory=list)
    full: list[Indices] = field(default_factory=list)  # the rows of each full block

    def __bool__(self) -> bool:
        return bool(self.scales or self.full)


@dataclass(eq=False)
class Placement:
    """Where a group of coordinates enters one series."""

    series: Series
    sides: dict[str, Side]  # for "V" and "W"
    moves_start: bool  # whether the density of θ_0 changes
    enters_start: bool  # whether it does so through m0 or C0, and not only through a stationary law


@dataclass(eq=False)
class Variances:
    """Coordinates that move together, and change only V, W and the start."""

    coordinates: list[Coordinate]
    placements: list[Placement]

    @property
    def series(self) -> tuple[Series, ...]:
        return tuple(placement.series for placement in self.placements)

    @property
    def sides(self) -> list[Side]:
        """Both sides of each series."""
        return [side for placement in self.placements for side in placement.sides.values()]

    @property
    def scales(self) -> list[Value]:
        """The scales of all sides, in a new list."""
        return [scale for side in self.sides for scale in side.scales]

    @property
    def role(self) -> str:
        """The letter whose moves update it. What enters both V and W, as in W = qV, is a V."""
        enters_V = any(placement.sides["V"] for placement in self.placements)
        return "V" if enters_V or not self.placements else "W"


@cache
def _components(pattern: bytes, n: int) -> Indices:
    """The connected components of an n × n mask. It comes as bytes, which can be a cache's key."""
    is_linked = np.frombuffer(pattern, bool).reshape(n, n)
    _, labels = connected_components(is_linked, directed=False)
    return labels.astype(np.int64)


def blocks_of(cov: Tensor) -> Indices:
    """(n,): for each row of matrices (T or 1, n, n), the diagonal block that it belongs to."""
    is_linked = np.asarray((cov != 0).any(0))
    return _components(is_linked.tobytes(), cov.shape[-1])


def _check_full_block(problem: Problem, cov: Tensor, name: str, members: Indices) -> None:
    """The kernels draw a full block only if it is constant in time and has full rank."""
    if len(cov) > 1:
        raise UnsupportedError(f"it shapes a block of {name} that also varies in time")
    if zero_pivots(problem.examples(cov[0][np.ix_(members, members)])).any():
        raise UnsupportedError(f"it turns a singular block of {name}, which the path then fixes")


def _find_side(problem: Problem, series: Series, name: str, factors: dict[Value, Monomial]) -> Side:
    """Describe V or W. `factors` has, for each entry that changes, the factor by which it does."""
    cov = series.arrays[name]
    side = Side(labels=np.full(cov.shape[:2], -1, np.int64))
    if not is_symbolic(cov):
        return side
    blocks = blocks_of(cov)
    label_of: dict[Monomial, int] = {}
    for block in range(blocks.max() + 1):
        members = np.flatnonzero(blocks == block)
        entries_by_time = cov[:, members[:, None], members].reshape(len(cov), -1).tolist()
        for t, entries in enumerate(entries_by_time):
            block_factors = {factors.get(entry, CONSTANT) for entry in entries if entry != 0}
            if block_factors <= {CONSTANT}:
                continue
            if len(block_factors) > 1:
                _check_full_block(problem, cov, name, members)
                side.full.append(members)
                continue
            (scale,) = block_factors
            if scale not in label_of:
                label_of[scale] = len(side.scales)
                side.scales.append(value_of(problem.tape, scale))
            side.labels[t, members] = label_of[scale]
    return side


def as_variances(problem: Problem, coordinates: list[Coordinate]) -> Variances:
    """Describe a group of coordinates as variances, or raise an `UnsupportedError`."""
    reach = reach_of(coordinates)
    factors = monomials(reach)
    placements = []
    for series, names in entered_by(coordinates).items():
        if others := sorted(names - {*SIDES, *_START}):
            raise UnsupportedError(f"it enters {' and '.join(others)} of {series.dlm.name}")
        placement = Placement(
            series=series,
            sides={name: _find_side(problem, series, name, factors) for name in SIDES},
            moves_start=moves_start(problem, series, names, reach),
            enters_start=bool(names & _START),
        )
        placements.append(placement)
    return Variances(coordinates=coordinates, placements=placements)


def _check_positive(problem: Problem, coordinate: Coordinate, scales: list[Value]) -> None:
    """Refuse a variance that is 0 on part of its prior, since no path would let it get there."""
    if not any(node.op in _KINKS for node in between([coordinate.node], scales)):
        return
    positions = [node.index for node in nodes_in(scales)]
    registers = problem.tape.run()
    code = problem.tape.code(sources_of(scales))
    example = registers[coordinate.node.index]
    is_zero = []
    for shift in _PROBES * max(abs(example), 1):
        registers[coordinate.node.index] = example + shift
        evaluate(code, registers)
        is_zero.append(registers[positions] == 0)
    # One zero may be an isolated point, and a scale that is always zero has been switched off.
    n_zeros = np.count_nonzero(is_zero, axis=0)
    if ((n_zeros > 1) & (n_zeros < len(_PROBES))).any():
        raise UnsupportedError("it can make a variance exactly zero, which no path would allow")


def _describe_singly(problem: Problem, coordinates: list[Coordinate]) -> list[Variances]:
    """Each of a variable's coordinates as a group by itself."""
    singles = [as_variances(problem, [c]) for c in coordinates]
    if not any(any(single.sides) for single in singles):
        raise UnsupportedError("it enters only m0 or C0")
    for single in singles:
        _check_positive(problem, single.coordinates[0], single.scales)
    return singles


def _full_blocks(group: Variances) -> list[Hashable]:
    """A key for each full block that the group changes."""
    keys: list[Hashable] = []
    for placement in group.placements:
        for name, side in placement.sides.items():
            keys += [(placement.series, name, members[0]) for members in side.full]
    return keys


def find_variances(problem: Problem) -> tuple[list[Variances], dict[TensorVariable, str]]:
    """The smallest groups that variance moves can update, and why each other variable is in none.

    Coordinates are in one group only if they share a full block.
    """
    singles, refused = describe_variables(problem, partial(_describe_singly, problem))
    groups = []
    for parts in linked(singles, _full_blocks):
        if len(parts) == 1:
            groups += parts
        else:
            groups.append(as_variances(problem, [c for part in parts for c in part.coordinates]))
    return groups, refused
