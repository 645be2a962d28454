"""Proofs that a group of variances has a conjugate prior, and so can be drawn exactly."""

from typing import NamedTuple

import numpy as np
from pymc.logprob.transforms import LogTransform
from pytensor.tensor.random.basic import InvGammaRV

from ..._graph.nodes import Tensor, Value
from ..._graph.operations import as_objects
from ..._model.wishart import InverseWishartRV, LogCholesky
from ..tracing.problem import Problem
from .groups import constrained
from .variances import Placement, Variances


class ConjugateVariance(NamedTuple):
    """A variance x with the prior InverseGamma(α, β)."""

    x: Value
    alpha: Value
    beta: Value


class ConjugateCovariance(NamedTuple):
    """The parameters of a covariance's inverse Wishart prior."""

    nu: Value
    scale: Tensor  # (k, k)


class _TracedPrior(NamedTuple):
    """A variable's value, and the two parameters of its prior."""

    value: Tensor
    shape: Tensor
    scale: Tensor


def _traced_prior(
    problem: Problem, group: Variances, family: type, transforms: tuple[type, ...]
) -> _TracedPrior | None:
    """The group's prior, if it is of this family and the only density besides the residuals'."""
    variable = group.coordinates[0].variable
    transform = problem.model.rvs_to_transforms[variable]
    if type(variable.owner.op) is not family or type(transform) not in transforms:
        return None
    if variable in problem.densities.untraced:
        return None
    if any(c.variable is not variable for c in group.coordinates):
        return None
    enters_other_densities = any(c.factors - {variable} for c in group.coordinates)
    if enters_other_densities or any(placement.moves_start for placement in group.placements):
        return None
    _rng, _size, shape, scale = variable.owner.inputs
    return _TracedPrior(
        value=as_objects(problem.trace.stable(variable)),
        shape=as_objects(problem.trace.stable(shape)),
        scale=as_objects(problem.trace.stable(scale)),
    )


def inverse_gamma(problem: Problem, group: Variances) -> ConjugateVariance | None:
    """The prior, if the group is one inverse gamma x that just multiplies each of its blocks."""
    prior = _traced_prior(problem, group, InvGammaRV, (LogTransform, type(None)))
    if prior is None or len(group.coordinates) > 1:
        return None
    (coordinate,) = group.coordinates
    x = constrained(problem, coordinate)
    if any(side.full or side.scales not in ([], [x]) for side in group.sides):
        return None
    return ConjugateVariance(
        x=x,
        alpha=np.broadcast_to(prior.shape, prior.value.shape).flat[coordinate.position],
        beta=np.broadcast_to(prior.scale, prior.value.shape).flat[coordinate.position],
    )


def _enters_as_itself(placement: Placement, matrix: Tensor) -> bool:
    """Whether every block of V and W that changes is this very matrix."""
    for name, side in placement.sides.items():
        cov = placement.series.arrays[name][0]
        blocks = [cov[np.ix_(rows, rows)] for rows in side.full]
        if side.scales or not all(np.array_equal(block, matrix) for block in blocks):
            return False
    return True


def inverse_wishart(problem: Problem, group: Variances) -> ConjugateCovariance | None:
    """The prior, if the group is one inverse Wishart matrix and each block it enters is that."""
    prior = _traced_prior(problem, group, InverseWishartRV, (LogCholesky,))
    if prior is None:
        return None
    # The variable may be a batch of matrices. The group must be all the coordinates of one.
    *batch, k, _ = prior.value.shape
    per_matrix = k * (k + 1) // 2
    positions = [c.position for c in group.coordinates]
    number = positions[0] // per_matrix
    if positions != list(range(number * per_matrix, (number + 1) * per_matrix)):
        return None
    index = np.unravel_index(number, tuple(batch))
    matrix = prior.value[index]
    if not all(_enters_as_itself(placement, matrix) for placement in group.placements):
        return None
    return ConjugateCovariance(
        nu=np.broadcast_to(prior.shape, batch).flat[number],
        scale=np.broadcast_to(prior.scale, prior.value.shape)[index],
    )
