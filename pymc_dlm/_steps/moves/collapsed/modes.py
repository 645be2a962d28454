"""The search for a block's modes, with which each chain begins."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._kernels.moves import fitting
from ...._kernels.moves.collapsed import Block
from ...._kernels.runtime.jit import Array, Indices
from ...._types import Mask

# In more dimensions than this, only the mode nearest to the chain is looked for.
_MAX_EXPLORED = 16
# In more dimensions than this, the chain's point stands in for the mode.
_MAX_CLIMBED = 100
# Other modes are looked for from this many prior draws, and from far down this many axes.
_PRIOR_DRAWS = 6
_FAR_AXES = 4
_FAR_DISTANCE = 7
# The unit in which a climb from a prior draw measures the logarithms of a costly density.
_LOG_UNIT = 0.15
# A peak must be this much higher than the best so far to replace it as the one that ends climbs.
_CLEARLY_HIGHER = 3
# A mode matters unless it lies this far below the highest, plus one for each dimension.
_NEGLIGIBLE_DEPTH = 15
# Two peaks are one mode if their squared Mahalanobis distance is at most this.
_SAME_MODE = 2
# The limits of a curvature, in units of the coordinates' rough spread.
_MIN_CURVATURE = 1e-4
_MAX_CURVATURE = 1e6


class Mode(NamedTuple):
    """The Laplace approximation at a mode."""

    log_mass: float  # up to a constant that all modes share
    mean: Array  # (d,)
    cov: Array  # (d, d)
    precision: Array  # (d, d)

    def contains(self, z: Array) -> bool:
        gap = z - self.mean
        return not gap @ self.precision @ gap > _SAME_MODE


class _Origin(NamedTuple):
    """Where a climb begins, and the unit in which it measures each coordinate."""

    z: Array
    units: Array


class _Maximum(NamedTuple):
    """Where a climb ended, with the covariance there if that has been worked out."""

    height: float
    z: Array
    cov: Array | None


@dataclass
class ModeSearch:
    """Climbs a block's log density from several points, and keeps the distinct modes."""

    block: Block
    prior_update: Indices  # a table of one task, which moves the block under its prior alone
    scale: Array  # (d,) the coordinates' rough standard deviations
    # (d,) the logarithms, if the density is costly. To save evaluations they are not mirrored, and
    # climbs from the prior measure them all in the same unit.
    is_costly_log: Mask
    rng: np.random.Generator

    def modes(self, most: int) -> list[Mode]:
        """The distinct modes that matter: at least one, and at most `most`."""
        peaks = self._peaks()
        lowest = peaks[0].height - _NEGLIGIBLE_DEPTH - len(self.scale)
        modes: list[Mode] = []

        def is_new(z: Array) -> bool:
            return not any(mode.contains(z) for mode in modes)

        for height, z, cov in peaks:
            if modes and (height < lowest or len(modes) == most):
                break
            if modes and is_new(z) and cov is None:
                # A climb may have stalled on its way to a mode that is already known.
                height = self._climb(z, self.scale)
            if not is_new(z):
                continue
            if cov is None:
                cov = self._laplace_covariance(z)
            log_mass = height + 0.5 * np.linalg.slogdet(cov).logabsdet
            modes.append(Mode(log_mass=log_mass, mean=z, cov=cov, precision=np.linalg.inv(cov)))
        return modes

    def _peaks(self) -> list[_Maximum]:
        """The end of each climb, highest first."""
        here = self.block.x[self.block.coordinates]
        origins = [_Origin(here.copy(), self.scale), *self._other_origins(here)]
        peaks = []
        best_height = -np.inf
        known = None
        for z, units in origins:
            height = self._climb(z, units, known)
            cov = None
            if known is None or height > best_height + _CLEARLY_HIGHER:
                cov = self._laplace_covariance(z)
                best_height = height
                # The kernel takes a mode as its precision, above a row with its place and height.
                known = np.block([[np.linalg.inv(cov), np.zeros((len(z), 1))], [z, height]])
            peaks.append(_Maximum(height=height, z=z, cov=cov))
        return sorted(peaks, key=lambda peak: -peak.height)

    def _other_origins(self, here: Array) -> list[_Origin]:
        """Prior draws, the mirror image of the chain's point, and points far from it."""
        d = len(here)
        if d > _MAX_EXPLORED:
            return []
        draws = fitting.wander(self.block, self.prior_update, _PRIOR_DRAWS, self.rng)
        prior_units = np.where(self.is_costly_log, _LOG_UNIT, self.scale)
        origins = [_Origin(z.copy(), prior_units) for z in draws]
        if not self.is_costly_log.all():
            mirrored = np.where(self.is_costly_log, here, -here)
            origins.append(_Origin(mirrored, self.scale))
        # If the coordinates are log variances, one goes nearly to zero and the others make up.
        axes = np.eye(d)[self.rng.permutation(d)[:_FAR_AXES]]
        far_points = here - _FAR_DISTANCE * axes + 1
        return origins + [_Origin(z, self.scale) for z in far_points]

    def _climb(self, z: Array, units: Array, known: Array | None = None) -> float:
        """Move z uphill in place, and return its height, or -inf if it gets to the `known` mode."""
        if len(z) > _MAX_CLIMBED:
            return 0.0
        if known is None:
            known = np.empty((0, len(z) + 1))
        return fitting.climb(self.block, z, units, known, self.rng)

    def _laplace_covariance(self, z: Array) -> Array:
        """The inverse of the curvature at z, kept finite where the density is level."""
        scale = self.scale
        if len(z) > _MAX_CLIMBED:
            return np.diag(scale**2)
        curvature = fitting.curvature_at(self.block, z, scale, self.rng)
        if not np.isfinite(curvature).all():
            return np.diag(scale**2)
        values, vectors = np.linalg.eigh(curvature)
        values = np.clip(np.abs(values), _MIN_CURVATURE, _MAX_CURVATURE)
        root = scale[:, None] * vectors / np.sqrt(values)
        return root @ root.T
