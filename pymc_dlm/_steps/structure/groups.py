"""Groups of coordinates, and what they reach."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np

from ..._graph.nodes import Node, Value
from ..._model.series import Series
from ..tracing.problem import Coordinate, Problem

_Item = TypeVar("_Item")


class UnsupportedError(Exception):
    """Says why a kind of move cannot update some coordinates."""


def names_of(coordinates: Iterable[Coordinate]) -> str:
    return ", ".join(dict.fromkeys(c.variable.name for c in coordinates))


def reach_of(coordinates: list[Coordinate]) -> set[Node]:
    return set().union(*(c.reach for c in coordinates))


def entered_by(coordinates: list[Coordinate]) -> dict[Series, set[str]]:
    feeds: dict[Series, set[str]] = {}
    for coordinate in coordinates:
        for series, names in coordinate.enters.items():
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


def refusals(problem: Problem, describe: Callable[[list[Coordinate]], None]) -> dict[Any, str]:
    """Why each variable that `describe` refuses was refused."""
    reasons = {}
    for coordinates in grouped(problem.coordinates, lambda c: c.variable):
        try:
            if not any(c.enters for c in coordinates):
                raise UnsupportedError("it is not an argument of any DLM")
            describe(coordinates)
        except UnsupportedError as error:
            reasons[coordinates[0].variable] = str(error)
    return reasons


def constrained(problem: Problem, coordinate: Coordinate) -> Value:
    """The entry of the variable itself that goes with a coordinate, or NaN if none does."""
    value = problem.trace(coordinate.variable)
    if value.shape != problem.nodes[coordinate.variable].shape:
        return np.nan
    return value.flat[coordinate.position]
