"""How little of a series is left by the best few of many regressors, which may have gaps.

The regressors may outnumber the rows, and then some subset fits by chance. So each subset is judged
by an upper confidence bound on its residuals' variance, which allows for the search.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._kernels.runtime.jit import Array

# The chance that any subset of one size has a bound below its true variance.
_RISK = 0.01
# A regressor adds nothing once the others leave this share of its sum of squares.
_ROUNDING = 1e-20
# Each size of subset that is tried exceeds the one before by about this factor.
_GROWTH = 1.2


class SubsetFit(NamedTuple):
    """A regression on a constant and some of the regressors."""

    variance: float  # the bound, or infinity if the rows are too few
    coefficients: Array  # one for each regressor, with 0 for those left out


def _forward_order(y: Array, regressors: Array, most: int) -> list[int]:
    """The regressors in the order of forward selection. For this alone, gaps are interpolated."""
    left = pd.DataFrame(regressors).interpolate(limit_direction="both").fillna(0.0).to_numpy()
    least = _ROUNDING * (left**2).sum(axis=0)
    left = left - left.mean(axis=0)
    order: list[int] = []
    for _ in range(most):
        squares = np.einsum("ti,ti->i", left, left)
        useful = np.flatnonzero(squares > least)
        if not len(useful):
            break
        best = useful[np.argmax((y @ left)[useful] ** 2 / squares[useful])]
        order.append(int(best))
        left -= np.outer(left[:, best], left[:, best] @ left / squares[best])
    return order


def fit_subset(y: Array, regressors: Array, chosen: list[int]) -> SubsetFit:
    """Least squares on the chosen regressors, in the rows that have no gap."""
    count = regressors.shape[1]
    coefficients = np.zeros(count)
    table = np.column_stack([y, regressors[:, chosen]])
    table = table[~np.isnan(table).any(axis=1)]
    freedom = len(table) - len(chosen) - 1
    if freedom < 1:
        return SubsetFit(variance=np.inf, coefficients=coefficients)
    table = table - table.mean(axis=0)
    coefficients[chosen] = np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=None)[0]
    residuals = table[:, 0] - table[:, 1:] @ coefficients[chosen]
    chance = _RISK / special.comb(count, len(chosen))
    chi_square = float(2 * special.gammaincinv(freedom / 2, chance))
    variance = float(residuals @ residuals) / chi_square if chi_square > 0 else np.inf
    return SubsetFit(variance=variance, coefficients=coefficients)


def best_subset(y: Array, regressors: Array, most: int) -> SubsetFit:
    """The fit with the lowest bound, of those on up to `most` of the regressors, (T, count)."""
    is_seen = ~np.isnan(y)
    y = y[is_seen]
    regressors = regressors[is_seen]
    order = _forward_order(y - y.mean(), regressors, min(most, len(y) - 2))
    sizes = [len(order)]
    while sizes[-1] > 1:
        sizes.append(int(sizes[-1] / _GROWTH))
    fits = [fit_subset(y, regressors, order[:size]) for size in sizes]
    return min(fits, key=lambda fit: fit.variance)
