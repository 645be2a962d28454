"""Finding the coordinates that enter A, F, c and G linearly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._graph.algebra import gradients
from ..._graph.nodes import Node, Value, between, nodes_in
from ..._kernels.runtime.tape import Op
from ..._model.path import zero_pivots
from ..._model.series import Series
from ..tracing.problem import Coordinate, Problem
from .groups import UnsupportedError, constrained, entered_by, grouped, reach_of, refusals
from .start import moves_start
from .variances import SIDES, blocks_of

# The side whose mean each argument enters.
_MEANS = {"A": "V", "F": "V", "c": "W", "G": "W"}


@dataclass(eq=False)
class Coefficients:
    """Coordinates whose `values` enter A, F, c and G linearly. See `Regressors` for `entries`."""

    coordinates: list[Coordinate]
    values: list[Node]
    entries: dict[tuple[Series, str], list[tuple[int, int, int, int, Value]]]
    starts: list[Series]
    quadratic: tuple[list[Value], list[list[Value]]] | None  # the other densities' derivatives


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
    second = gradients(tape, nodes, between(nodes, gradient))
    rows = [second.get(x, {}) for x in gradient]
    hessian = [[(row or {}).get(k, 0.0) for k in range(len(nodes))] for row in rows]
    moving = between(nodes, [x for row in hessian for x in row])
    if None in rows or any(x in moving for row in hessian for x in row):
        return None
    return gradient, hessian


def as_coefficients(problem: Problem, coordinates: list[Coordinate]) -> Coefficients:
    """Describe a group of coordinates as coefficients, or say why they are not."""
    tape, reach, feeds = problem.tape, reach_of(coordinates), entered_by(coordinates)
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
    if not between([c.node for c in coordinates], derivatives).isdisjoint(derivatives):
        raise UnsupportedError("it does not enter A, F, c and G linearly")
    starts = [s for s, names in feeds.items() if moves_start(problem, s, names, reach)]
    quadratic = None if starts else _quadratic(problem, coordinates, slopes)
    return Coefficients(coordinates, values, entries, starts, quadratic)


def find_coefficients(problem: Problem) -> tuple[list[Coefficients], dict[Any, str]]:
    """The largest groups that are regressions given the path, and the variables in none."""
    singles: list[Coefficients] = []

    def describe(coordinates: list[Coordinate]) -> None:
        parts = grouped(coordinates, lambda c: tuple(c.enters))
        singles.extend([as_coefficients(problem, part) for part in parts])

    reasons = refusals(problem, describe)
    groups = []
    # Normal priors are kept apart from the others, so that they keep their exact draw.
    for parts in grouped(singles, lambda g: (tuple(g.coordinates[0].enters), g.quadratic is None)):
        try:
            joint = [c for part in parts for c in part.coordinates]
            groups += parts if len(parts) == 1 else [as_coefficients(problem, joint)]
        except UnsupportedError:
            groups += parts
    return groups, reasons
