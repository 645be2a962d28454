"""Carrying a signal's pseudo-observations along with an intercept or a scale beside it.

Each likelihood term depends on its entry of x through a linear predictor, offset + scale · x. The
data pin the predictor down, and not x. So the x around which the pseudo-observations are fitted is
stored for some reference parameters. At any others it is mapped to shift + ratio · x, which keeps
the predictors as they were.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import copy
from ..runtime.jit import Array, Indices
from .signals import add_up

# The rows of `Predictors.now` and `Predictors.reference`.
OFFSET, SCALE = range(2)
# A term with no curvature still has this share of its entry's precision.
_LEAST_WEIGHT = 1e-6


class Predictors(NamedTuple):
    """The linear predictors of one series' n likelihood terms."""

    tasks: Indices  # these add to `now`
    entries: Indices  # (n,) the entry of x that each term reads
    now: Array  # (2, n)
    reference: Array  # (2, n) NaN until there is one
    weights: Array  # (n,) each term's curvature in x at the reference
    shift: Array  # (T m,)
    ratio: Array  # (T m,)
    total: Array  # (T m,) scratch


def follow_predictors(predictors: Predictors, rng: np.random.Generator) -> float:
    """Task: write `shift` and `ratio`, by least squares where several terms read one entry."""
    now, reference, weights = predictors.now, predictors.reference, predictors.weights
    shift, ratio, total = predictors.shift, predictors.ratio, predictors.total
    now.fill(0.0)
    add_up(predictors.tasks, rng)
    shift.fill(0.0)
    ratio.fill(0.0)
    total.fill(0.0)
    for j, i in enumerate(predictors.entries):
        # This term would have growth · x = gap + the reference's x.
        growth = now[SCALE, j] / reference[SCALE, j]
        gap = (reference[OFFSET, j] - now[OFFSET, j]) / reference[SCALE, j]
        weight = weights[j] * growth
        if math.isfinite(weight * gap):
            shift[i] += weight * gap
            ratio[i] += weight
            total[i] += weight * growth
    for i in range(len(shift)):
        if ratio[i] != 0 and 0 < total[i] < math.inf:
            shift[i] /= total[i]
            ratio[i] /= total[i]
        else:
            shift[i] = 0.0
            ratio[i] = 1.0
    return 0.0


class Reference(NamedTuple):
    """What is needed to move the reference, and to measure the terms' curvatures there."""

    predictors: Predictors
    follow: Indices  # the task `follow_predictors`
    mean: Array  # (T m,) where the pseudo-observations are fitted
    spread: Array
    slopes: Indices  # tasks that add each term's ℓ′ at `x` to `force`
    x: Array  # (n,)
    force: Array  # (n,)


def reset_reference(reference: Reference, rng: np.random.Generator) -> float:
    """Task, for the warm-up: make the present parameters the reference.

    The pseudo-observations stay where they are.
    """
    predictors, mean, spread = reference.predictors, reference.mean, reference.spread
    entries, weights = predictors.entries, predictors.weights
    x, force = reference.x, reference.force
    add_up(reference.follow, rng)
    for i in range(len(mean)):
        mean[i] = predictors.shift[i] + predictors.ratio[i] * mean[i]
        spread[i] *= abs(predictors.ratio[i])
    copy(predictors.now, predictors.reference)
    weights.fill(0.0)
    for side in (-1, 1):
        for j, i in enumerate(entries):
            x[j] = mean[i] + side * spread[i]
        force.fill(0.0)
        add_up(reference.slopes, rng)
        for j, i in enumerate(entries):
            weights[j] -= side * force[j] / (2 * spread[i])
    for j, i in enumerate(entries):
        curvature = abs(weights[j]) if math.isfinite(weights[j]) else 0.0
        weights[j] = curvature + _LEAST_WEIGHT / spread[i] ** 2
    return 0.0
