"""Proofs that a closed-form draw applies."""

from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.transforms import LogTransform
from pytensor.tensor.random.basic import InvGammaRV

from ..._graph.nodes import Tensor, Value
from ..._graph.operations import as_objects
from ..._model.wishart import InverseWishartRV, LogCholesky
from ..tracing.problem import Coordinate, Problem
from .groups import constrained
from .variances import Variances


class Prior(NamedTuple):
    """A variable's value and its prior's two parameters."""

    value: Tensor
    shape: Tensor
    scale: Tensor


def _prior(
    problem: Problem, group: Variances, family: type, transforms: tuple[type, ...]
) -> Prior | None:
    """The prior, if it is of this family and the only density besides the path's."""
    variable = group.coordinates[0].variable
    op, transform = variable.owner.op, problem.model.rvs_to_transforms[variable]
    if type(op) is not family or type(transform) not in transforms:
        return None
    if any(c.variable is not variable or c.factors - {variable} for c in group.coordinates):
        return None
    if variable in problem.densities.untraced or any(
        placement.moves_start for placement in group.placements
    ):
        return None
    return Prior(
        *(as_objects(problem.trace.stable(x)) for x in (variable, *variable.owner.inputs[2:]))
    )


def inverse_gamma(problem: Problem, group: Variances) -> tuple[Value, Value, Value] | None:
    """(x, α, β), if the group is one inverse gamma x and every block is a constant times x."""
    prior = _prior(problem, group, InvGammaRV, (LogTransform, type(None)))
    if prior is None or len(group.coordinates) > 1:
        return None
    coordinate: Coordinate = group.coordinates[0]
    x = constrained(problem, coordinate)
    sides = [side for placement in group.placements for side in placement.sides.values()]
    if any(side.full or side.scales not in ([], [x]) for side in sides):
        return None
    alpha, beta = (
        np.broadcast_to(p, prior.value.shape).flat[coordinate.position] for p in prior[1:]
    )
    return x, alpha, beta


def inverse_wishart(problem: Problem, group: Variances) -> tuple[Any, Tensor] | None:
    """(ν, Ψ), if the group is one inverse Wishart matrix and every block is that very matrix."""
    prior = _prior(problem, group, InverseWishartRV, (LogCholesky,))
    if prior is None:
        return None
    k, batch = prior.value.shape[-1], prior.value.shape[:-2]
    size, first = k * (k + 1) // 2, group.coordinates[0].position
    if first % size or [c.position for c in group.coordinates] != list(range(first, first + size)):
        return None
    position = np.unravel_index(first // size, batch)
    for placement in group.placements:
        for name, side in placement.sides.items():
            blocks = [placement.series.arrays[name][0][np.ix_(rows, rows)] for rows in side.full]
            if side.scales or not all(np.array_equal(x, prior.value[position]) for x in blocks):
                return None
    nu = np.broadcast_to(prior.shape, batch)[position]
    return nu, np.broadcast_to(prior.scale, prior.value.shape)[position]
