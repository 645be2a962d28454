"""Antithetic jumps, which tend to cross the centre of a density that is nearly normal.

The mixture has one fitted component f. Let u and u′ be the current and the proposed point, whitened
by f. A draw from f with u · u′ > 0 is replaced by −u′. With g for the other components,

    q(z′ | z) = g(z′) + 2 f(z′) [u · u′ ≤ 0]

Successive draws are then negatively correlated, which makes their mean more precise.
"""

import numpy as np

from ...._kernels.moves.collapsed import ABANDONED, ANTITHETIC, PAUSED, SCREENED, STORED
from ...._kernels.runtime.jit import Array
from .mixtures import MixtureFit, Normals, Sample
from .strategy import Stage, Strategy

_MAX_DIMENSIONS = 3
# A close fit has at least this many distinct points, and at most these errors in their log density
# and in their standardised mean. It has at least this precision, in the points' standard units.
_CLOSE_POINTS = 100
_CLOSE_MISFIT = 0.4
_CLOSE_SHIFT = 0.4
_CLOSE_PRECISION = 0.2
# The fitted component's degrees of freedom, less d, and the weight that is left to the others.
_NU = 18.0
_RESERVE = 0.06
# The tuning of a costly density pauses after this many sweeps, if this share of jumps is accepted.
_PAUSE_SWEEPS = 280
_PAUSE_ACCEPTANCE = 0.7


class Antithetic(Strategy):
    """The strategy for a few coordinates whose density one normal fits closely."""

    def applies(self, sample: Sample, stage: Stage) -> bool:
        # A second sweep would bring the chain back towards where the draw began.
        return stage.sweeps == 1 and len(sample.modes) == 1 and self.d <= _MAX_DIMENSIONS

    def fit(self, sample: Sample, rng: np.random.Generator) -> MixtureFit | None:
        # The Box–Cox transform with powers λ has the log Jacobian λ · z, up to a constant.
        log_jacobians = sample.points @ sample.warp[1]
        normal = close_normal(sample.warped, sample.log_densities - log_jacobians)
        if normal is None:
            return None
        mean, cov = normal
        normals = Normals(weights=np.ones(1), means=mean[None], covs=cov[None])
        return MixtureFit(sample=sample, normals=normals, nu=_NU + self.d, reserve=_RESERVE)

    def configure_kernel(self, fit: MixtureFit, stage: Stage) -> None:
        tuning = self.block.tuning
        has_proved_itself = tuning[ANTITHETIC] and stage.acceptance > _PAUSE_ACCEPTANCE
        tuning[ANTITHETIC] = True
        tuning[SCREENED] = False
        if self.is_costly and not tuning[ABANDONED]:
            tuning[PAUSED] = has_proved_itself and tuning[STORED] >= _PAUSE_SWEEPS


def close_normal(points: Array, heights: Array) -> tuple[Array, Array] | None:
    """The mean and covariance of a normal whose log density follows `heights`, if one does.

    `points` is (n, d) and `heights` is (n,). With u for a standardised point, the regression is

        height = constant + b · u − u' P u / 2

    so that u has the mean P⁻¹b and the covariance P⁻¹. These have far less sampling error than the
    points' own moments.
    """
    n, d = points.shape
    columns = np.ascontiguousarray(points.T)
    # A chain that has stuck has too few distinct points to judge a fit by.
    has_moved = np.diff(columns).all(0)
    if np.count_nonzero(has_moved) < _CLOSE_POINTS:
        return None

    centre = columns.mean(1)
    scale = columns.std(1)
    u = (columns - centre[:, None]) / scale[:, None]
    i, j = np.nonzero(np.tri(d))
    design = np.vstack([np.ones(n), u, u[i] * u[j]])
    heights = heights - heights.mean()
    if not np.isfinite(design @ heights).all():
        return None
    coefficients = np.linalg.lstsq(design @ design.T, design @ heights)[0]
    if np.std(heights - coefficients @ design) > _CLOSE_MISFIT:
        return None

    b = coefficients[1 : 1 + d]
    lower_half = np.zeros((d, d))
    lower_half[i, j] = -coefficients[1 + d :]
    P = lower_half + lower_half.T
    if np.linalg.eigvalsh(P)[0] < _CLOSE_PRECISION:
        return None
    cov = np.linalg.inv(P)
    mean = cov @ b
    # The heights do not show a boundary, but one that matters keeps the points off the centre.
    if np.abs(mean).max() > _CLOSE_SHIFT:
        return None
    return centre + scale * mean, cov * np.outer(scale, scale)
