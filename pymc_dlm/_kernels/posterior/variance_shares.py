"""How much of each column's variance the common factors account for, along one path."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, Indices, inline


class VarianceSplit(NamedTuple):
    """A path, and the arrays for what is kept of it."""

    F: Array  # (1, m, p)
    entries: Indices  # (n, 2) those of F that may not be zero
    noise: Array  # (T or 1, m) the diagonal of V
    theta: Array  # (T, p)
    factors: Indices  # (k,) the states that are factors
    is_common: Indices  # (p,) 1 for the factors and their lags
    path: Array  # (T, k) of the factors
    common: Array  # (m,) the variance over time of what the factors add to a column
    own: Array  # (m,) that of the other states and the noise


@inline
def _add_value(value: Array, count: int, mean: Array, squares: Array) -> None:
    """Welford's update of the means and the sums of squares, with the `count`-th values."""
    weight = 1.0 / count
    for i in range(len(value)):
        change = value[i] - mean[i]
        mean[i] += weight * change
        squares[i] += change * (value[i] - mean[i])


def split_variance(split: VarianceSplit, rng: np.random.Generator) -> float:
    """Task: keep the factors' path, and split each column's variance in two."""
    theta, noise, is_common = split.theta, split.noise, split.is_common
    T = len(theta)
    m = len(split.common)
    F, entries = split.F[0], split.entries
    # Each holds the columns' own parts, and then their common parts.
    value, mean, squares = np.empty(2 * m), np.zeros(2 * m), np.zeros(2 * m)
    for t in range(T):
        for j in range(len(split.factors)):
            split.path[t, j] = theta[t, split.factors[j]]
        value.fill(0.0)
        for n in range(len(entries)):
            i, k = entries[n, 0], entries[n, 1]
            value[i + m * is_common[k]] += F[i, k] * theta[t, k]
        _add_value(value, t + 1, mean, squares)
    for i in range(m):
        split.common[i] = squares[m + i] / T
        split.own[i] = squares[i] / T
        for t in range(len(noise)):
            split.own[i] += noise[t, i] / len(noise)
    return 0.0
