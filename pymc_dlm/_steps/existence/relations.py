"""Finding the columns of a table that are constant, or that determine each other."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..._kernels.runtime.jit import Array
from ..._types import Mask

# Fewer values than these may be constant, or lie on a line, by chance.
_LEAST_VALUES = 10
# Cross-products square the rounding error, so they only rule out what is further off than this.
_NEARLY_SINGULAR = 1e-9


def _is_constant(y: Array) -> Mask:
    """(m,): whether a column has several values, and all are the same."""
    has_values = (~np.isnan(y)).sum(0) >= min(_LEAST_VALUES, y.shape[1] + 2)
    return has_values & (np.fmax.reduce(y) == np.fmin.reduce(y))


def _is_far_from_singular(standardised: Array) -> bool:
    """A quick test, which spares most tables their QR decomposition."""
    correlations = standardised.T @ standardised
    try:
        np.linalg.cholesky(correlations - _NEARLY_SINGULAR * np.eye(len(correlations)))
    except np.linalg.LinAlgError:
        return False
    return True


def _among_complete_rows(y: Array) -> Iterator[Array]:
    """The relations among columns that vary, if there are enough rows without gaps to show any."""
    rows = y[~np.isnan(y).any(1)]
    if len(rows) <= y.shape[1] + 1:
        return
    varies = np.ptp(rows, axis=0) > 0
    if varies.sum() < 2:
        return
    centred = (rows - rows.mean(0))[:, varies]
    sizes = np.linalg.norm(centred, axis=0)
    if _is_far_from_singular(centred / sizes):
        return
    R, order = qr(centred / sizes, mode="r", pivoting=True)
    rank = int((np.abs(np.diagonal(R)) > 1e-9).sum())
    for k in range(rank, len(order)):
        shares = solve_triangular(R[:rank, :rank], R[:rank, k])
        standardised = np.zeros(len(order))
        standardised[order[:rank]] = np.where(np.abs(shares) > 1e-9, -shares, 0.0)
        standardised[order[k]] = 1.0
        weights = np.zeros(len(varies))
        weights[varies] = standardised / sizes
        yield weights / np.abs(weights).max()


def _may_be_copies(y: Array) -> Mask:
    """(m, m): whether two columns are almost perfectly correlated in the rows that have both."""
    is_seen = ~np.isnan(y)
    centred = np.where(is_seen, y - np.fmin.reduce(y), 0.0)
    seen = is_seen.astype(float)
    # Entry (i, j) of each sums over column i, in the rows that it shares with column j.
    counts = seen.T @ seen
    sums = centred.T @ seen
    squares = (centred**2).T @ seen - sums**2 / counts
    products = centred.T @ centred - sums * sums.T / counts
    is_correlated = products**2 > (1 - _NEARLY_SINGULAR) * squares * squares.T
    return is_correlated & (counts >= _LEAST_VALUES)


def _among_pairs(y: Array) -> Iterator[Array]:
    """For each column that copies an earlier one, in any units, its relation to the first such."""
    is_candidate = np.tril(_may_be_copies(y), -1)
    for column in np.flatnonzero(is_candidate.any(1)):
        for earlier in np.flatnonzero(is_candidate[column]):
            pair = [earlier, column]
            of_pair = next(_among_complete_rows(y[:, pair]), None)
            if of_pair is not None:
                weights = np.zeros(y.shape[1])
                weights[pair] = of_pair
                yield weights
                break


def relations(y: Array) -> Iterator[Array]:
    """Weights under which the columns of y, (T, m), add up to a constant, as a copy's do."""
    m = y.shape[1]
    if m == 1:
        return
    yield from np.eye(m)[_is_constant(y)]
    yield from _among_complete_rows(y)
    # With no more complete rows than columns, any data have relations there. A copy still shows.
    if (~np.isnan(y).any(1)).sum() <= m + 1:
        yield from _among_pairs(y)
