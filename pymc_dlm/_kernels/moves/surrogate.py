"""A cheap stand-in for a costly density, on which a chain runs to find its next proposal.

It is a kernel regression of the log density at the points that tuning has tried, on the mixture's
Box–Cox scale. It never falls far below the mixture, so the heavy tails and the other modes stay.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import copy, dot
from ..runtime.jit import Array, kernel, reduction
from .mixture import FIRST_WARPED, Mixture, apply_warp, mixture_density, propose, scatter, unwarp

# The Metropolis moves on the surrogate behind one proposal.
_MOVES = 16
# How far below the mixture the log density may go.
_FLOOR = 4.0
# The entries of `Surrogate.numbers`. The true log density is about TOP above the surrogate's, and
# that about OFFSET above the mixture's.
BEND, POWER, CENTRES, TOP, OFFSET = range(5)


class Surrogate(NamedTuple):
    """With u = scaling · (warped point − origin), the log density is

    slopes · z + power · (Σ weight / (1 + |u − centre|²)² − bend · |u|²)
    """

    centres: Array  # (d, n)
    weights: Array  # (n,) 0 where unused
    scaling: Array  # (d, d)
    origin: Array  # (d,)
    slopes: Array  # (d,) 1 for a logarithm, whose Jacobian this is
    numbers: Array


@reduction
def _height(
    surrogate: Surrogate, mixture: Mixture, z: Array, warped: Array, distances: Array
) -> tuple[float, float]:
    """The log density at z, and the log Jacobian of `warped`, which it writes."""
    centres, weights, scaling, origin, slopes, numbers = surrogate
    jacobian = apply_warp(mixture.warp, z, warped)
    total = 0.0
    n = int(numbers[CENTRES])
    distances.fill(1.0)
    for i in range(len(z)):
        u = 0.0
        for j in range(len(z)):
            u += scaling[i, j] * (warped[j] - origin[j])
        total -= numbers[BEND] * u * u
        for k in range(n):
            distances[k] += (centres[i, k] - u) ** 2
    for k in range(n):
        total += weights[k] / (distances[k] * distances[k])
    floor = mixture_density(mixture, z, warped, jacobian) + numbers[OFFSET] - _FLOOR
    return max(numbers[POWER] * total + dot(slopes, z), floor), jacobian


@kernel
def chance_of_walking(surrogate: Surrogate, mixture: Mixture, z: Array, logp: float) -> float:
    """Small, but near 1 where the surrogate is far too low, and so would hold the chain."""
    height, _ = _height(surrogate, mixture, z, np.empty(len(z)), np.empty(len(surrogate.weights)))
    excess = logp - surrogate.numbers[TOP] - height
    return min(0.01 + 0.01 * math.exp(min(2 * excess, 5.0)), 1.0)


@kernel
def screen(
    rng: np.random.Generator, mixture: Mixture, surrogate: Surrogate, z: Array, candidate: Array
) -> float:
    """Move from z by Metropolis moves on the surrogate, and give its log ratio, z over candidate.

    Each move is a jump or a walk at random. That is reversible, so the ratio makes the result an
    exact proposal. It is NaN if no move was accepted.
    """
    d = len(z)
    distances = np.empty(len(surrogate.weights))
    trial, here = np.empty(d), np.empty(d)
    warped = np.empty((2, d))
    copy(z, candidate)
    height, jacobian = _height(surrogate, mixture, z, here, distances)
    first = height
    has_moved = False
    for _ in range(_MOVES):
        walks = rng.random() < 0.5
        if walks:
            scale = 1.6 * math.exp(0.5 * rng.standard_normal()) / math.sqrt(d)
            scatter(rng, here, mixture.root[FIRST_WARPED], scale, trial)
            hastings = 0.0 if unwarp(mixture.warp, trial) else -math.inf
        else:
            hastings = propose(rng, mixture, False, candidate, trial, warped)
        if hastings > -math.inf:
            new_height, new_jacobian = _height(surrogate, mixture, trial, warped[0], distances)
            if walks:
                hastings += jacobian - new_jacobian
            if new_height - height + hastings > -rng.standard_exponential():
                height, jacobian = new_height, new_jacobian
                has_moved = True
                copy(trial, candidate)
                copy(warped[0], here)
    return first - height if has_moved else math.nan
