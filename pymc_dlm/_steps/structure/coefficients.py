"""Finding the coordinates that enter A, F, c and G linearly, and so are a regression's."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from ..._graph.algebra import Gradient, gradients
from ..._graph.nodes import Node, Value, between, nodes_in
from ..._kernels.runtime.tape import Op
from ..._model.path import zero_pivots
from ..._model.series import Series
from ..._types import Mask
from ..tracing.problem import Coordinate, Problem
from .groups import (
    UnsupportedError,
    constrained,
    describe_variables,
    entered_by,
    grouped,
    reach_of,
)
from .start import moves_start
from .variances import SIDES, blocks_of

# The side whose mean each array enters.
_SIDE_OF = {"A": "V", "F": "V", "c": "W", "G": "W"}

# Each value's derivatives in the coefficients, or None if it is no polynomial in them.
_Gradients = dict[Value, Gradient | None]


class EntryDerivative(NamedTuple):
    """The derivative of one entry of A, F, c or G in one coefficient."""

    coefficient: int
    time: int  # -1 if the array is the same at all times
    row: int
    column: int  # -1 in the intercepts A and c
    value: Value


class Quadratic(NamedTuple):
    """The derivatives of a log density that is quadratic in J coefficients."""

    gradient: list[Value]  # (J,)
    hessian: list[list[Value]]  # (J, J)


@dataclass(eq=False)
class Coefficients:
    """Coordinates that move together, and enter A, F, c and G linearly."""

    coordinates: list[Coordinate]
    values: list[Node]  # the coefficients themselves, before any transform
    derivatives: dict[tuple[Series, str], list[EntryDerivative]]  # by series and side
    starts: list[Series]  # those in which the density of θ_0 changes
    quadratic: Quadratic | None  # all their other densities, if those are normal


def is_constant(entries: list[Value], nodes: list[Node]) -> bool:
    """Whether none of the entries depends on the nodes."""
    return between(nodes, entries).isdisjoint(entries)


def find_quadratic(
    problem: Problem, coordinates: list[Coordinate], slopes: _Gradients
) -> Quadratic | None:
    """The derivatives of the densities besides the path's, if those are normal."""
    if not all(c.is_linear for c in coordinates):
        return None
    term_slopes: list[Gradient] = []
    for value, slope in slopes.items():
        if isinstance(value, Node) and problem.terms.get(value):
            if slope is None:
                return None
            # Several densities may have the very same term.
            term_slopes += [slope] * len(problem.terms[value])

    tape = problem.tape
    nodes = [c.node for c in coordinates]
    gradient = []
    for j in range(len(nodes)):
        summands = [slope[j] for slope in term_slopes if j in slope]
        gradient.append(tape.fold(Op.ADD, [0.0, *summands]))
    second_slopes = gradients(tape, nodes, between(nodes, gradient))
    hessian = []
    for entry in gradient:
        row = second_slopes.get(entry, {})
        if row is None:
            return None
        hessian.append([row.get(k, 0.0) for k in range(len(nodes))])
    if not is_constant([entry for row in hessian for entry in row], nodes):
        return None
    return Quadratic(gradient=gradient, hessian=hessian)


def _singular_rows(problem: Problem, series: Series, side: str) -> Mask:
    """(n,): the rows of V or W whose block is singular at some time."""
    cov = series.arrays[side]
    blocks = blocks_of(cov)
    has_zero_pivot = zero_pivots(problem.examples(cov)).any((0, 1))
    return np.isin(blocks, blocks[has_zero_pivot])


def _derivatives_of(
    problem: Problem, series: Series, name: str, slopes: _Gradients
) -> list[EntryDerivative]:
    """The derivatives of the entries of A, F, c or G that are not zero."""
    array = series.arrays[name]
    side = _SIDE_OF[name]
    is_singular = _singular_rows(problem, series, side)
    derivatives = []
    for (t, row, *columns), entry in np.ndenumerate(array):
        gradient = slopes.get(entry, {})
        if gradient is None:
            raise UnsupportedError(f"it does not enter {name} linearly")
        if gradient and is_singular[row]:
            raise UnsupportedError(
                f"{side} is singular where it enters {name}, so the path fixes it"
            )
        time = t if len(array) > 1 else -1
        column = columns[0] if columns else -1
        for j, value in gradient.items():
            derivatives.append(
                EntryDerivative(coefficient=j, time=time, row=row, column=column, value=value)
            )
    return derivatives


def as_coefficients(problem: Problem, coordinates: list[Coordinate]) -> Coefficients:
    """Describe a group of coordinates as coefficients, or raise an `UnsupportedError`."""
    reach = reach_of(coordinates)
    entered = entered_by(coordinates)
    values = nodes_in([constrained(problem, c) for c in coordinates])
    for series, names in entered.items():
        if others := sorted(names & {*SIDES, "y"}):
            raise UnsupportedError(f"it enters {' and '.join(others)} of {series.dlm.name}")
    if len(set(values)) < len(coordinates):
        raise UnsupportedError("its entries are tied to each other")

    slopes = gradients(problem.tape, values, reach)
    derivatives: dict[tuple[Series, str], list[EntryDerivative]] = {}
    for series, names in entered.items():
        for name, side in _SIDE_OF.items():
            if name in names:
                of_array = _derivatives_of(problem, series, name, slopes)
                derivatives.setdefault((series, side), []).extend(of_array)
    all_derivatives = [x.value for of_side in derivatives.values() for x in of_side]
    if not is_constant(all_derivatives, [c.node for c in coordinates]):
        raise UnsupportedError("it does not enter A, F, c and G linearly")

    starts = [x for x, names in entered.items() if moves_start(problem, x, names, reach)]
    return Coefficients(
        coordinates=coordinates,
        values=values,
        derivatives=derivatives,
        starts=starts,
        quadratic=None if starts else find_quadratic(problem, coordinates, slopes),
    )


def _describe_by_series(problem: Problem, coordinates: list[Coordinate]) -> list[Coefficients]:
    """A variable's coordinates, in groups that enter the same series."""
    parts = grouped(coordinates, lambda c: tuple(c.enters))
    return [as_coefficients(problem, part) for part in parts]


def _joined(problem: Problem, parts: list[Coefficients]) -> list[Coefficients]:
    """The parts as one group, or as they are if together they are not linear."""
    if len(parts) == 1:
        return parts
    try:
        return [as_coefficients(problem, [c for part in parts for c in part.coordinates])]
    except UnsupportedError:
        return parts


def find_coefficients(problem: Problem) -> tuple[list[Coefficients], dict[TensorVariable, str]]:
    """The largest groups that are regressions given the path, and why other variables are not."""

    def series_and_prior(part: Coefficients) -> tuple[tuple[Series, ...], bool]:
        # Normal priors are kept apart from the others, so that they keep their exact draw.
        return tuple(part.coordinates[0].enters), part.quadratic is None

    singles, refused = describe_variables(problem, partial(_describe_by_series, problem))
    groups = []
    for parts in grouped(singles, series_and_prior):
        groups += _joined(problem, parts)
    return groups, refused
