"""Finding columns that say nothing new, and columns that trend."""

import numpy as np
from scipy.stats import rankdata

from ..._kernels.runtime.jit import Indices
from .columns import ObservedColumns

# Two columns can be called copies once they agree in this many rows.
_ROWS_OF_COPIES = 10
# What rounding may leave of a combination of standardised columns whose variance is 0.
_NO_VARIANCE = 1e-11
# A column trends if it has this many values, whose ranks are this well correlated with time.
_VALUES_OF_TREND = 30
_CORRELATION_OF_TREND = 0.9


def copied_columns(columns: ObservedColumns) -> Indices:
    """Two columns that differ only in their units and origins, or none if there are no such."""
    z = np.nan_to_num(columns.standardised)
    is_seen = (~np.isnan(columns.y)).astype(float)
    # Entry (i, j) is over the values of column i, in the rows where column j has one too.
    counts = np.maximum(is_seen.T @ is_seen, 1)
    means = z.T @ is_seen / counts
    variances = (z**2).T @ is_seen / counts - means**2
    covariances = z.T @ z / counts - means * means.T
    varies = (variances > _NO_VARIANCE) & (counts >= _ROWS_OF_COPIES)
    is_exact = covariances**2 >= (1 - _NO_VARIANCE) * variances * variances.T
    return np.argwhere(np.triu(varies & varies.T & is_exact, 1))[:1].ravel()


def collinear_columns(columns: ObservedColumns) -> Indices:
    """Columns of which a combination is constant, or none if the rows show no such."""
    copies = copied_columns(columns)
    fine = np.flatnonzero(columns.periods == 1)
    z = columns.standardised[:, fine]
    z = z[~np.isnan(z).any(axis=1)]
    if len(copies) or len(z) < len(fine) + _ROWS_OF_COPIES:
        return copies
    varies = z.var(axis=0) > _NO_VARIANCE
    if varies.sum() < 2:
        return copies
    variances, combinations = np.linalg.eigh(np.cov(z[:, varies].T))
    if variances[0] > _NO_VARIANCE:
        return copies
    return fine[varies][combinations[:, 0] ** 2 > _NO_VARIANCE]


def trending_columns(columns: ObservedColumns) -> list[int]:
    """The columns that rise or fall all through their span."""
    trending = []
    for i, y in enumerate(columns.y.T):
        ranks = rankdata(y[~np.isnan(y)])
        if len(ranks) < _VALUES_OF_TREND:
            continue
        if abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > _CORRELATION_OF_TREND:
            trending.append(i)
    return trending
