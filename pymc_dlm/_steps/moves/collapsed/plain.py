"""Plain jumps: independence proposals from the mixture.

With q the mixture's density, a jump from z to z′ is accepted with probability

    min(1, p(z′) q(z) / (p(z) q(z′)))

A sweep is two jumps and a random-walk update. Where the mixture fits badly, supporting updates take
the place of one jump.
"""

import numpy as np

from ...._kernels.moves.collapsed import ANTITHETIC, JUMPS_PER_SWEEP, SCREENED
from .mixtures import MixtureFit, Sample, fit_normals, is_fitted
from .strategy import Stage, Strategy

# Jumps need support from the start in more dimensions than this, and later if a smaller share than
# this is accepted.
_MAX_UNSUPPORTED = 16
_POOR_ACCEPTANCE = 0.25
# A fitted component's degrees of freedom, less d, and the weight that is left to the others.
_NU = 8.0
_RESERVE = 0.12


class Plain(Strategy):
    """The strategy with which every chain begins, and which serves wherever no other does."""

    def applies(self, sample: Sample, stage: Stage) -> bool:
        return True

    def fit(self, sample: Sample, rng: np.random.Generator) -> MixtureFit:
        normals = fit_normals(self.block.proposal, sample, rng)
        return MixtureFit(sample=sample, normals=normals, nu=_NU + self.d, reserve=_RESERVE)

    def configure_kernel(self, fit: MixtureFit, stage: Stage) -> None:
        self.block.tuning[ANTITHETIC] = False
        self.block.tuning[SCREENED] = False

    @property
    def needs_support(self) -> bool:
        """Whether supporting updates have taken the place of one jump."""
        return bool(self.block.tuning[JUMPS_PER_SWEEP] == 1)

    def reset_support(self) -> None:
        """Decide on support by the block's size, before anything is known of the density."""
        self.block.tuning[JUMPS_PER_SWEEP] = 1 if self.d > _MAX_UNSUPPORTED else 2

    def review_support(self, stage: Stage) -> None:
        """Ask for support from now on, if a mixture that was fitted to the chain did badly."""
        # Screened jumps say little of the mixture, and after the last stage no tuning is left for
        # the supporting updates.
        if stage.is_last or self.block.tuning[SCREENED]:
            return
        if stage.acceptance < _POOR_ACCEPTANCE and is_fitted(self.block.proposal):
            self.block.tuning[JUMPS_PER_SWEEP] = 1
