"""How coordinates enter the series: as scales of blocks, full covariances, or coefficients.

Whatever is found here is proved on the tape. Ranks are read at the example point.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._graph.algebra import CONSTANT, Monomial, gradients, monomials, value_of
from .._graph.nodes import Node, Tensor, Value, downstream, is_symbolic, nodes_in, upstream
from .._kernels.jit import Indices
from .._kernels.system import STATIONARY, STATIONARY_VARIANCE
from .._kernels.tape import Op, evaluate
from .._model.path import start_with_true_rank, zero_pivots
from .problem import Coordinate, Problem, Series

SIDES = ("V", "W")
# The side whose mean each argument enters.
_MEANS = {"A": "V", "F": "V", "c": "W", "G": "W"}
_KINKS = {Op.MAX, Op.MIN, Op.SWITCH, Op.LT, Op.LE, Op.ABS, Op.SIGN, Op.FLOOR, Op.CALL}
_Item = TypeVar("_Item")


class UnsupportedError(Exception):
    """Says why a kind of move cannot update some coordinates."""


@dataclass
class Side:
    """What a group of coordinates does to V or W in one series."""

    labels: Indices  # (T or 1, n) which of `scales` multiplies each row's block, or -1
    scales: list[Value] = field(default_factory=list)
    full: list[Indices] = field(default_factory=list)  # the blocks that change in other ways

    def __bool__(self) -> bool:
        return bool(self.scales or self.full)


@dataclass(eq=False)
class Site:
    series: Series
    sides: dict[str, Side]
    moves_start: bool


@dataclass(eq=False)
class Variances:
    """Coordinates that move together, and change only V, W and the start."""

    coordinates: list[Coordinate]
    sites: list[Site]

    @property
    def role(self) -> str:
        """The letter whose moves update it. What feeds both V and W, as in W = qV, is a V."""
        return "W" if self.sites and not any(site.sides["V"] for site in self.sites) else "V"


@dataclass(eq=False)
class Coefficients:
    """Coordinates whose `values` enter A, F, c and G linearly. See `Regressors` for `entries`."""

    coordinates: list[Coordinate]
    values: list[Node]
    entries: dict[tuple[Series, str], list[tuple[int, int, int, int, Value]]]
    starts: list[Series]
    quadratic: tuple[list[Value], list[list[Value]]] | None  # the other densities' derivatives


def names_of(coordinates: Iterable[Coordinate]) -> str:
    return ", ".join(dict.fromkeys(c.variable.name for c in coordinates))


def reach_of(coordinates: list[Coordinate]) -> set[Node]:
    return set().union(*(c.reach for c in coordinates))


def feeds_of(coordinates: list[Coordinate]) -> dict[Series, set[str]]:
    feeds: dict[Series, set[str]] = {}
    for coordinate in coordinates:
        for series, names in coordinate.feeds.items():
            feeds.setdefault(series, set()).update(names)
    return feeds


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> list[list[_Item]]:
    groups: dict[Hashable, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def linked(items: list[_Item], keys: Callable[[_Item], Iterable[Hashable]]) -> list[list[_Item]]:
    """Groups of items that are connected through shared keys."""
    leader = list(range(len(items)))

    def find(i: int) -> int:
        while leader[i] != i:
            leader[i] = leader[leader[i]]
            i = leader[i]
        return i

    first: dict[Hashable, int] = {}
    for i, item in enumerate(items):
        for key in keys(item):
            leader[find(i)] = find(first.setdefault(key, i))
    return [[items[i] for i in group] for group in grouped(range(len(items)), find)]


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


def _moves_start(problem: Problem, series: Series, names: set[str], reach: set[Node]) -> bool:
    """Whether the density of θ_0 changes. If so, its support must not."""
    arrays, stationary = series.arrays, series.start >= STATIONARY_VARIANCE
    inputs = [arrays["G"][0][stationary], arrays["W"][0][stationary][:, stationary]]
    inputs.append(arrays["c"][0][series.start == STATIONARY])
    if not (names & {"m0", "C0"} or any(x in reach for array in inputs for x in nodes_in(array))):
        return False
    system = problem.example_systems(series)[0]
    C0 = start_with_true_rank(system.G, system.W, system.C0, series.start)
    fixed = np.diag(C0) == 0
    if zero_pivots(C0)[~fixed].any() or any(x in reach for x in nodes_in(arrays["m0"][fixed])):
        raise UnsupportedError(
            "it moves a start whose covariance is singular, which θ_0 then fixes"
        )
    return True


def _check_positive(problem: Problem, coordinate: Coordinate, scales: list[Value]) -> None:
    """A variance that is exactly 0 on part of its prior could not get there given the path."""
    places = problem.tape.registers_of(scales)
    sources = upstream(nodes_in(scales), downstream([coordinate.node]))
    if not any(node.op in _KINKS for node in sources):
        return
    registers, code = problem.tape.run(), problem.tape.code(sources)
    centre, zeros = registers[coordinate.node.index], np.zeros(len(places), int)
    shifts = np.array([-30, -9, -3, -0.9, 0.9, 3, 9, 30]) * max(abs(centre), 1)
    for shift in shifts:
        registers[coordinate.node.index] = centre + shift
        evaluate(code, registers)
        zeros += registers[places] == 0
    if ((zeros > 1) & (zeros < len(shifts))).any():
        raise UnsupportedError("it can make a variance exactly zero, which no path would allow")


def variances(problem: Problem, coordinates: list[Coordinate]) -> Variances:
    """Describe a group of coordinates as variances, or say why they are not."""
    reach, sites = reach_of(coordinates), []
    factors = monomials(reach)
    for series, names in feeds_of(coordinates).items():
        if others := sorted(names - {*SIDES, "m0", "C0"}):
            raise UnsupportedError(f"it enters {' and '.join(others)} of {series.dlm.name}")
        sides = {name: _side(problem, series, name, factors) for name in SIDES}
        sites.append(Site(series, sides, _moves_start(problem, series, names, reach)))
    return Variances(coordinates, sites)


def _by_variable(problem: Problem, describe: Callable[[list[Coordinate]], None]) -> dict[Any, str]:
    """Why each variable that `describe` refuses was refused."""
    reasons = {}
    for coordinates in grouped(problem.coordinates, lambda c: c.variable):
        try:
            if not any(c.feeds for c in coordinates):
                raise UnsupportedError("it is not an argument of any DLM")
            describe(coordinates)
        except UnsupportedError as error:
            reasons[coordinates[0].variable] = str(error)
    return reasons


def find_variances(problem: Problem) -> tuple[list[Variances], dict[Any, str]]:
    """The smallest groups that variance moves can update, and the variables that they cannot."""
    singles: list[Variances] = []

    def describe(coordinates: list[Coordinate]) -> None:
        found = [variances(problem, [c]) for c in coordinates]
        if not any(any(site.sides.values()) for group in found for site in group.sites):
            raise UnsupportedError("it enters only m0 or C0")
        for group in found:
            scales = [
                x for site in group.sites for side in site.sides.values() for x in side.scales
            ]
            _check_positive(problem, group.coordinates[0], scales)
        singles.extend(found)

    def full_blocks(group: Variances) -> list[Hashable]:
        return [
            (site.series, name, members[0])
            for site in group.sites
            for name, side in site.sides.items()
            for members in side.full
        ]

    reasons = _by_variable(problem, describe)
    groups = []
    for parts in linked(singles, full_blocks):
        coordinates = [c for part in parts for c in part.coordinates]
        groups.append(parts[0] if len(parts) == 1 else variances(problem, coordinates))
    return groups, reasons


def constrained(problem: Problem, coordinate: Coordinate) -> Value:
    """The entry of the variable itself that goes with a coordinate, or NaN if none does."""
    value = problem.trace(coordinate.variable)
    if value.shape != problem.nodes[coordinate.variable].shape:
        return np.nan
    return value.flat[coordinate.position]


def _quadratic(
    problem: Problem, coordinates: list[Coordinate], slopes: dict[Value, Any]
) -> tuple[list[Value], list[list[Value]]] | None:
    """The gradient and Hessian of the other densities, if they are normal in the coordinates."""
    tape, nodes = problem.tape, [c.node for c in coordinates]
    terms = [slopes[x] for x in slopes if isinstance(x, Node) for _ in problem.terms.get(x, ())]
    if not all(c.is_linear for c in coordinates) or any(term is None for term in terms):
        return None
    gradient = [
        tape.fold(Op.ADD, [0.0] + [t[j] for t in terms if j in t]) for j in range(len(nodes))
    ]
    tape.keep(gradient)
    second = gradients(tape, nodes, downstream(nodes))
    rows = [second.get(x, {}) for x in gradient]
    hessian = [[(row or {}).get(k, 0.0) for k in range(len(nodes))] for row in rows]
    tape.keep(x for row in hessian for x in row)
    moving = downstream(nodes)
    if None in rows or any(x in moving for row in hessian for x in row):
        return None
    return gradient, hessian


def coefficients(problem: Problem, coordinates: list[Coordinate]) -> Coefficients:
    """Describe a group of coordinates as coefficients, or say why they are not."""
    tape, reach, feeds = problem.tape, reach_of(coordinates), feeds_of(coordinates)
    values = nodes_in([constrained(problem, c) for c in coordinates])
    for series, names in feeds.items():
        if others := sorted(names & {*SIDES, "y"}):
            raise UnsupportedError(f"it enters {' and '.join(others)} of {series.dlm.name}")
    if len(set(values)) < len(coordinates):
        raise UnsupportedError("its entries are tied to each other")
    slopes = gradients(tape, values, reach)
    entries: dict[tuple[Series, str], list[tuple[int, int, int, int, Value]]] = {}
    for series, names in feeds.items():
        for name, side in ((name, side) for name, side in _MEANS.items() if name in names):
            cov, array = series.arrays[side], series.arrays[name]
            blocks = blocks_of(cov)
            exact = np.isin(blocks, blocks[zero_pivots(problem.examples(cov)).any((0, 1))])
            for (t, i, *k), entry in np.ndenumerate(array):
                gradient = slopes.get(entry, {})
                if gradient is None:
                    raise UnsupportedError(f"it does not enter {name} linearly")
                if gradient and exact[i]:
                    raise UnsupportedError(
                        f"{side} is singular where it enters {name}, so the path fixes it"
                    )
                place = (t if len(array) > 1 else -1, i, k[0] if k else -1)
                entries.setdefault((series, side), []).extend(
                    (j, *place, x) for j, x in gradient.items()
                )
    derivatives = [row[-1] for rows in entries.values() for row in rows]
    tape.keep(derivatives)
    if not downstream(c.node for c in coordinates).isdisjoint(derivatives):
        raise UnsupportedError("it does not enter A, F, c and G linearly")
    starts = [s for s, names in feeds.items() if _moves_start(problem, s, names, reach)]
    quadratic = None if starts else _quadratic(problem, coordinates, slopes)
    return Coefficients(coordinates, values, entries, starts, quadratic)


def find_coefficients(problem: Problem) -> tuple[list[Coefficients], dict[Any, str]]:
    """The largest groups that are regressions given the path, and the variables in none."""
    singles: list[Coefficients] = []

    def describe(coordinates: list[Coordinate]) -> None:
        parts = grouped(coordinates, lambda c: tuple(c.feeds))
        singles.extend([coefficients(problem, part) for part in parts])

    reasons = _by_variable(problem, describe)
    groups = []
    # Normal priors are kept apart from the others, so that they keep their exact draw.
    for parts in grouped(singles, lambda g: (tuple(g.coordinates[0].feeds), g.quadratic is None)):
        try:
            joint = [c for part in parts for c in part.coordinates]
            groups += parts if len(parts) == 1 else [coefficients(problem, joint)]
        except UnsupportedError:
            groups += parts
    return groups, reasons
