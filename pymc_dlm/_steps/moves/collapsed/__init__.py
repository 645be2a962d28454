"""Moves on the parameters with the states integrated out by the Kalman filter.

`blocks` moves several coordinates at once, and `slices` one at a time. A block's proposal is tuned
in `proposals`. It draws from a mixture (`mixtures`) that starts at the density's `modes`, by one of
three strategies: `plain`, `antithetic`, or `screened` by a `surrogate`.
"""

from .blocks import MAX_JOINED, BlockMove, find_blocks
from .slices import MarginalSlice, marginal_density

__all__ = ["MAX_JOINED", "BlockMove", "MarginalSlice", "find_blocks", "marginal_density"]
