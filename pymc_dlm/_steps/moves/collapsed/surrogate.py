"""Fitting the surrogate that screens proposals; see `_kernels.moves.surrogate`."""

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.spatial.distance import cdist

from ...._kernels.moves.mixture import Mixture, log_densities
from ...._kernels.moves.surrogate import BEND, CENTRES, OFFSET, TOP, Surrogate
from ...._kernels.runtime.jit import Array

MAX_CENTRES = 600
# The kernel's reach, in standard deviations for each root of a dimension, and its ridge at the top.
_REACH, _RIDGE = 4.0, 1e-7
# The curvature that remains far from all points, as a share of a normal's; the least useful depth.
_BEND, _DEPTH = 0.35, 25.0


def empty_surrogate(slopes: Array, n: int) -> Surrogate:
    d = len(slopes)
    return Surrogate(
        np.zeros((d, n)), np.zeros(n), np.zeros((d, d)), np.zeros(d), slopes, np.zeros(5)
    )


def fit_surrogate(surrogate: Surrogate, mixture: Mixture, trials: Array, chain: Array) -> float:
    """Fit to points with their log densities, (n, d + 1), and give the typical error.

    `chain` has draws on the mixture's Box–Cox scale, which set the kernel's shape. The error is
    the mean one of leaving out a point near the top, or infinite if nothing could be fitted.
    """
    origin, d = chain.mean(0), chain.shape[1]
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(chain.T)))
    # Without the Jacobian, the density levels off smoothly where a variance goes to zero.
    heights = trials[:, -1] - trials[:, :-1] @ surrogate.slopes
    useful = heights > heights.max() - _DEPTH
    if not values[0] > 1e-12 * values[-1] or useful.sum() < 10 * d:
        return np.inf
    points, logp, heights = (
        np.ascontiguousarray(trials[useful, :-1]),
        trials[useful, -1],
        heights[useful],
    )
    proposed, warped, n = np.empty(len(points)), np.empty_like(points), len(points)
    log_densities(mixture, points, warped, proposed)
    scaling, bend = (vectors / np.sqrt(values * d)).T / _REACH, 0.5 * _BEND * d * _REACH**2
    u, top = (warped - origin) @ scaling.T, heights.max()
    gram = (1 + cdist(u, u, "sqeuclidean")) ** -2.0
    gram[np.diag_indices(n)] += _RIDGE * np.exp(0.5 * (top - heights))
    inverse_root = lapack.dtrtri(cholesky(gram, lower=True), lower=True)[0]
    weights = inverse_root.T @ (inverse_root @ (heights - top + bend * (u**2).sum(1)))
    surrogate.centres[:, :n], surrogate.scaling[:], surrogate.origin[:] = u.T, scaling, origin
    surrogate.weights[:n] = weights
    surrogate.numbers[[BEND, CENTRES, TOP, OFFSET]] = bend, n, top, np.median(logp - proposed) - top
    errors = np.abs(weights) / np.einsum("ij,ij->j", inverse_root, inverse_root)
    return float(errors[heights > top - 4 - d].mean())
