"""Screened jumps, which spare evaluations of a costly density.

A proposal z′ is the end of several Metropolis updates on a cheap surrogate s for log p. Those are
reversible, so whatever s is, the posterior is kept if z′ is accepted with probability

    min(1, exp(log p(z′) − log p(z) + s(z) − s(z′)))

A sweep is one such jump, and so it costs about one likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy.special import exprel

from ...._kernels.moves.collapsed import ABANDONED, ANTITHETIC, PAUSED, SCREENED, STORED, TRIED
from ...._kernels.moves.surrogate import POWER
from .mixtures import MixtureFit, Sample
from .plain import Plain
from .strategy import Stage, Strategy
from .surrogate import fit_surrogate

# Tuning pauses after this many sweeps, if the surrogate's error is under this limit.
_PAUSES = {280: 0.1, 450: 0.25}
# The surrogate is abandoned if its error is this large after this many sweeps, or when tuning ends.
_ABANDON_ERROR = 0.7
_ABANDON_SWEEPS = 450
# The surrogate is tempered by this power: in tuning, where it should find every corner, and after.
_EXPLORING_POWER = 0.4
_SAMPLING_POWER = 0.85
# The kernels cap the exponent of the Box–Cox transform at this.
_MAX_EXPONENT = 200.0


class Screened(Strategy):
    """The strategy for a costly density. Its jumps are plain ones while no surrogate fits."""

    def applies(self, sample: Sample, stage: Stage) -> bool:
        return self.is_costly

    def fit(self, sample: Sample, rng: np.random.Generator) -> MixtureFit:
        if len(sample.visited) == 1:
            sample = self._reach_zero(sample)
        return Plain(self.block).fit(sample, rng)

    def configure_kernel(self, fit: MixtureFit, stage: Stage) -> None:
        """Fit the surrogate, and decide whether to use it and whether to go on tuning."""
        block = self.block
        tuning = block.tuning
        tuning[ANTITHETIC] = False
        if tuning[ABANDONED]:
            return
        trials = block.trials[: int(tuning[TRIED])]
        error = fit_surrogate(block.surrogate, block.proposal, trials, fit.sample.warped)
        sweeps = tuning[STORED]

        if stage.is_last or sweeps >= _ABANDON_SWEEPS:
            tuning[SCREENED] = error < _ABANDON_ERROR
            tuning[ABANDONED] = not tuning[SCREENED]
        else:
            tuning[SCREENED] = np.isfinite(error)
        tuning[PAUSED] = any(sweeps >= n and error < limit for n, limit in _PAUSES.items())
        is_final = stage.is_last or tuning[PAUSED]
        block.surrogate.numbers[POWER] = _SAMPLING_POWER if is_final else _EXPLORING_POWER

    def _reach_zero(self, sample: Sample) -> Sample:
        """The sample under Box–Cox powers that bring each variance's zero within reach.

        The likelihood levels off there, which a short chain may not have seen. A power λ puts that
        zero 1/λ below the centre, so λ is raised until that is within max(1, sd) of it.
        """
        centre, power = sample.warp
        levels_off = self.block.surrogate.slopes > 0
        least_power = 1 / np.maximum(sample.points.std(0), 1.0)
        power = np.where(levels_off, np.maximum(power, least_power), power)
        gap = sample.points - centre
        warped = centre + gap * exprel(np.minimum(power * gap, _MAX_EXPONENT))
        return replace(sample, warp=np.stack([centre, power]), warped=warped)
