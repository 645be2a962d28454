"""The search for a block's modes, with which each chain begins."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._kernels.moves import fitting
from ...._kernels.moves.collapsed import Block
from ...._kernels.runtime.jit import Array, Indices

# Beyond these dimensions: no search for other modes, and no search at all.
_MAX_EXPLORED, _MAX_CLIMBED = 16, 100


@dataclass
class ModeSearch:
    """`prior` is a step under the prior alone, and `scale` the coordinates' rough spread.

    `logs` marks the logarithms of a costly density. Those are not mirrored, and the climbs down
    from the prior take them in equal units, which needs fewer steps.
    """

    block: Block
    prior: Indices
    scale: Array
    logs: Any
    rng: np.random.Generator

    def _laplace(self, z: Array) -> Array:
        """The covariance that the curvature at z suggests, kept finite in flat directions."""
        scale = self.scale
        if len(z) > _MAX_CLIMBED:
            return np.diag(scale**2)
        curvature = fitting.curvature_at(self.block, z, scale, self.rng)
        if not np.isfinite(curvature).all():
            return np.diag(scale**2)
        values, vectors = np.linalg.eigh(curvature)
        root = scale[:, None] * vectors / np.sqrt(np.clip(np.abs(values), 1e-4, 1e6))
        return root @ root.T

    def _starts(self, here: Array) -> list[tuple[Array, Array]]:
        """Prior draws, the mirror image and points far out, each with the units to climb in."""
        d, logs = len(here), self.logs
        if d > _MAX_EXPLORED:
            return []
        draws = fitting.wander(self.block, self.prior, 6, self.rng)
        axes = np.eye(d)[self.rng.permutation(d)[:4]]
        mirrored = [] if logs.all() else [np.where(logs, here, -here)]
        far = [(z, self.scale) for z in (*mirrored, *(here - 7 * axes + 1))]
        return [*((z.copy(), np.where(logs, 0.15, self.scale)) for z in draws), *far]

    def _peaks(self) -> list[tuple[float, Array, Any]]:
        """Each climb's height and end, highest first, with its covariance if that was found."""
        block, d = self.block, len(self.scale)
        here, known = block.x[block.coordinates], np.empty((0, d + 1))
        peaks: list[tuple[float, Array, Any]] = []
        for z, units in [(here.copy(), self.scale), *self._starts(here)]:
            height = fitting.climb(block, z, units, known, self.rng) if d <= _MAX_CLIMBED else 0.0
            cov = None
            if not peaks or height > known[d, d] + 3:
                cov = self._laplace(z)
                known = np.block([[np.linalg.inv(cov), np.zeros((d, 1))], [z, height]])
            peaks.append((height, z, cov))
        return sorted(peaks, key=lambda peak: -peak[0])

    def modes(self, most: int) -> tuple[Array, Array, Array]:
        """The log masses, means and covariances of the distinct modes that matter."""
        peaks, d = self._peaks(), len(self.scale)
        modes: list[tuple[float, Array, Array, Array]] = []

        def is_new(z: Array) -> bool:
            return all((z - mean) @ precision @ (z - mean) > 2 for _, mean, _, precision in modes)

        for height, z, cov in peaks:
            if modes and (height < peaks[0][0] - 15 - d or len(modes) == most):
                break
            if modes and is_new(z) and cov is None:
                # A climb may have stalled on its way to a mode that is already known.
                height = fitting.climb(self.block, z, self.scale, np.empty((0, d + 1)), self.rng)
            if is_new(z):
                cov = self._laplace(z) if cov is None else cov
                modes.append((height + 0.5 * np.linalg.slogdet(cov)[1], z, cov, np.linalg.inv(cov)))
        mass, means, covs, _ = map(np.array, zip(*modes, strict=True))
        return mass, means, covs
