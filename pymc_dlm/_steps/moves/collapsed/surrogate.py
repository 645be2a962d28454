"""Fitting the surrogate that screens jumps: a kernel regression of the log density.

With u for a point on the mixture's Box–Cox scale, whitened, the regression is

    height(u) = top − bend · |u|² + Σ_k weight_k / (1 + |u − u_k|²)²

over the points u_k that tuning has tried. `_kernels.moves.surrogate` evaluates it.
"""

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.spatial.distance import cdist

from ...._kernels.moves.mixture import Mixture, log_densities
from ...._kernels.moves.surrogate import BEND, CENTRES, OFFSET, TOP, Surrogate
from ...._kernels.runtime.jit import Array
from ...._types import Mask

MAX_CENTRES = 600
# The regression kernel's length scale, in standard deviations, times √d.
_LENGTH_SCALE = 4.0
# The ridge at the highest point. Lower points get a larger one, since they matter less.
_RIDGE = 1e-7
# The curvature that remains far from all points, as a share of a normal's.
_BEND = 0.35
# Points this far below the highest are left out, and this many for each dimension must remain.
_MAX_DEPTH = 25.0
_MIN_POINTS = 10
# The error is measured at the points within this depth of the highest, plus one for each dimension.
_JUDGED_DEPTH = 4
# A covariance counts as singular if its eigenvalues have this ratio.
_SINGULAR = 1e-12


def empty_surrogate(levels_off: Mask, capacity: int) -> Surrogate:
    """A surrogate that can hold this many centres.

    `levels_off`, of shape (d,), marks the logarithms whose Jacobian is kept out of the regression.
    """
    d = len(levels_off)
    return Surrogate(
        centres=np.zeros((d, capacity)),
        weights=np.zeros(capacity),
        scaling=np.zeros((d, d)),
        origin=np.zeros(d),
        slopes=levels_off.astype(float),
        numbers=np.zeros(5),
    )


def _ridge_regression(u: Array, targets: Array, ridges: Array) -> tuple[Array, Array]:
    """Each point's weight, and its absolute error if it is left out of the fit.

    With K the kernel's matrix plus the ridges, these are K⁻¹ targets and |weight_k| / (K⁻¹)_kk.
    """
    K = (1 + cdist(u, u, "sqeuclidean")) ** -2.0
    K[np.diag_indices(len(u))] += ridges
    inverse_root, _ = lapack.dtrtri(cholesky(K, lower=True), lower=True)
    weights = inverse_root.T @ (inverse_root @ targets)
    inverse_diagonal = np.einsum("ij,ij->j", inverse_root, inverse_root)
    return weights, np.abs(weights) / inverse_diagonal


def fit_surrogate(surrogate: Surrogate, mixture: Mixture, trials: Array, chain: Array) -> float:
    """Fit the surrogate in place, and return its typical error in the log density.

    `trials`, of shape (n, d + 1), has points with their log densities. `chain` has draws on the
    mixture's Box–Cox scale, by which points are whitened. The error is the mean one of leaving out
    a point near the top, or infinite if nothing could be fitted.
    """
    d = chain.shape[1]
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(chain.T)))
    if not variances[0] > _SINGULAR * variances[-1]:
        return np.inf
    # Without the Jacobian, the density levels off smoothly where a variance goes to zero.
    heights = trials[:, -1] - trials[:, :-1] @ surrogate.slopes
    is_useful = heights > heights.max() - _MAX_DEPTH
    n = int(is_useful.sum())
    if n < _MIN_POINTS * d:
        return np.inf
    points = np.ascontiguousarray(trials[is_useful, :-1])
    logp = trials[is_useful, -1]
    heights = heights[is_useful]

    warped = np.empty_like(points)
    mixture_logp = np.empty(n)
    log_densities(mixture, points, warped, mixture_logp)
    origin = chain.mean(0)
    scaling = (axes / np.sqrt(variances * d)).T / _LENGTH_SCALE
    u = (warped - origin) @ scaling.T

    top = heights.max()
    bend = 0.5 * _BEND * d * _LENGTH_SCALE**2
    targets = heights - top + bend * (u**2).sum(1)
    ridges = _RIDGE * np.exp(0.5 * (top - heights))
    weights, errors = _ridge_regression(u, targets, ridges)

    surrogate.centres[:, :n] = u.T
    surrogate.weights[:n] = weights
    surrogate.scaling[:] = scaling
    surrogate.origin[:] = origin
    surrogate.numbers[BEND] = bend
    surrogate.numbers[CENTRES] = n
    surrogate.numbers[TOP] = top
    surrogate.numbers[OFFSET] = np.median(logp - mixture_logp) - top
    return float(errors[heights > top - _JUDGED_DEPTH - d].mean())
