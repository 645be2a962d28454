"""The principal components on which the prior of a factor model's loadings is centred."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ..._kernels.runtime.jit import Array
from .columns import ObservedColumns

# Beside the largest of its kind, a number this small is rounding error.
_NEGLIGIBLE = 1e-8


class PrincipalLoadings(NamedTuple):
    """The loadings of the standardised columns on components that have a variance of 1."""

    loadings: Array  # (m, k), on the components as each column aggregates them, standardised
    gains: Array  # (m,): by how much that aggregation multiplies the components' size
    residual_sd: Array  # (m,): of what the components leave of the standardised columns


def _filled(columns: ObservedColumns) -> Array:
    """The standardised data, with a coarse value in all rows of its period, and 0 for gaps."""
    z = np.nan_to_num(columns.standardised)
    for i in columns.coarse:
        z[::-1, i] = lfilter(np.ones(columns.periods[i]), 1, z[::-1, i])
    return z


def _scores(z: Array, k: int) -> Array:
    """(T, k): the first components, or zeros for those beyond the data's rank."""
    left, sizes, right = np.linalg.svd(z, full_matrices=False)
    scores = left[:, :k] * np.sqrt(len(z)) * (sizes[:k] > _NEGLIGIBLE * sizes[0])
    # The loadings are to have a positive sum. A tie is broken by the times, not by the columns.
    sums = right[:k].sum(axis=1)
    first_scores = scores[np.argmax(np.abs(scores) > _NEGLIGIBLE, axis=0), np.arange(k)]
    return scores * np.sign(np.where(np.abs(sums) > _NEGLIGIBLE, sums, first_scores))


def principal_loadings(columns: ObservedColumns, k: int) -> PrincipalLoadings:
    """Regress each column's observed values on the first k principal components."""
    scores = _scores(_filled(columns), k)
    loadings = np.empty((columns.m, k))
    gains = np.ones(columns.m)
    residual_sd = np.empty(columns.m)
    for i, z in enumerate(columns.standardised.T):
        regressors = scores
        if columns.periods[i] > 1:
            regressors = lfilter(columns.weights[i], 1, scores, axis=0)
            gains[i] = np.linalg.norm(regressors) / np.linalg.norm(scores)
        is_seen = ~np.isnan(z)
        X = regressors[is_seen] / gains[i]
        # The ridge, which is worth one row, steadies a column that has few values.
        loadings[i] = np.linalg.solve(X.T @ X + np.eye(k), X.T @ z[is_seen])
        residual_sd[i] = np.std(z[is_seen] - X @ loadings[i])
    return PrincipalLoadings(loadings=loadings, gains=gains, residual_sd=residual_sd)
