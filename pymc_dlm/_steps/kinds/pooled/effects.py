"""Effects: coordinates of a `pm.Normal` that each enter the mean of one series, and nothing else.

They can be integrated out of that series' likelihood, as its states are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ...._graph.nodes import Value
from ...._graph.operations import as_objects
from ...structure.groups import grouped
from ...tracing.problem import Coordinate, Problem

# The arrays that move the mean of a series' data, and leave their covariance alone.
MEAN_ARRAYS = ("A", "c", "m0")


class NormalEffect(NamedTuple):
    """One coordinate, with its normal prior."""

    coordinate: Coordinate
    mu: Value
    sigma: Value


def _is_effect(problem: Problem, coordinate: Coordinate) -> bool:
    if not coordinate.is_linear or coordinate.factors != {coordinate.variable}:
        return False
    if len(coordinate.enters) > 1:
        return False
    return all(
        problem.is_gaussian(series) and names.issubset(MEAN_ARRAYS)
        for series, names in coordinate.enters.items()
    )


def _are_effects(problem: Problem, coordinates: list[Coordinate]) -> bool:
    """Whether these are a whole variable, whose density can then be left out as a whole."""
    variable = coordinates[0].variable
    if type(variable.owner.op) is not type(pm.Normal.rv_op):
        return False
    if variable in problem.densities.untraced or len(coordinates) < problem.nodes[variable].size:
        return False
    # The coefficient of a regressor that is always zero enters no series.
    return any(c.enters for c in coordinates) and all(_is_effect(problem, c) for c in coordinates)


def find_effects(
    problem: Problem, coordinates: Sequence[Coordinate]
) -> dict[TensorVariable, list[NormalEffect]]:
    """The variables all of whose coordinates could be effects."""
    effects = {}
    for of_variable in grouped(coordinates, lambda c: c.variable):
        if not _are_effects(problem, of_variable):
            continue
        variable = of_variable[0].variable
        shape = problem.nodes[variable].shape
        mu, sigma = (
            np.broadcast_to(as_objects(problem.trace(x)), shape).ravel()
            for x in variable.owner.op.dist_params(variable.owner)
        )
        effects[variable] = [
            NormalEffect(coordinate=c, mu=mu[c.position], sigma=sigma[c.position])
            for c in of_variable
        ]
    return effects
