"""Groups of coordinates, and what depends on them."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np
from pytensor.tensor import TensorVariable

from ..._graph.nodes import Node, Value
from ..._model.series import Series
from ..tracing.problem import Coordinate, Problem

_Item = TypeVar("_Item")


class UnsupportedError(Exception):
    """Says why a kind of move cannot update some coordinates."""


def names_of(coordinates: Iterable[Coordinate]) -> str:
    """The names of the coordinates' variables, each once, for a message."""
    return ", ".join(dict.fromkeys(c.variable.name for c in coordinates))


def reach_of(coordinates: list[Coordinate]) -> set[Node]:
    """The nodes that depend on any of the coordinates."""
    return set().union(*(c.reach for c in coordinates))


def entered_by(coordinates: list[Coordinate]) -> dict[Series, set[str]]:
    """Each series that the coordinates enter, with the names of the arrays that they enter."""
    entered: dict[Series, set[str]] = {}
    for coordinate in coordinates:
        for series, names in coordinate.enters.items():
            entered.setdefault(series, set()).update(names)
    return entered


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> list[list[_Item]]:
    """Groups of the items that have the same key, in the order of their first members."""
    groups: dict[Hashable, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def linked(items: list[_Item], keys: Callable[[_Item], Iterable[Hashable]]) -> list[list[_Item]]:
    """Groups of the items that are connected through shared keys, by union–find."""
    parent = list(range(len(items)))

    def root(i: int) -> int:
        while parent[i] != i:
            parent[i] = parent[parent[i]]
            i = parent[i]
        return i

    first_with: dict[Hashable, int] = {}
    for i, item in enumerate(items):
        for key in keys(item):
            first = first_with.setdefault(key, i)
            parent[root(i)] = root(first)
    return [[items[i] for i in group] for group in grouped(range(len(items)), root)]


def describe_variables(
    problem: Problem, describe: Callable[[list[Coordinate]], list[_Item]]
) -> tuple[list[_Item], dict[TensorVariable, str]]:
    """Call `describe` on each variable's coordinates.

    Returns all its descriptions, and the reason for each variable where it raised an
    `UnsupportedError`.
    """
    descriptions = []
    refused = {}
    for coordinates in grouped(problem.coordinates, lambda c: c.variable):
        variable = coordinates[0].variable
        if not any(c.enters for c in coordinates):
            refused[variable] = "it is not an argument of any DLM"
            continue
        try:
            descriptions += describe(coordinates)
        except UnsupportedError as error:
            refused[variable] = str(error)
    return descriptions, refused


def constrained(problem: Problem, coordinate: Coordinate) -> Value:
    """The entry of the untransformed variable that goes with a coordinate.

    It is NaN if the transform changes the variable's shape, since no entry then does.
    """
    value = problem.trace(coordinate.variable)
    if value.shape != problem.nodes[coordinate.variable].shape:
        return np.nan
    return value.flat[coordinate.position]
