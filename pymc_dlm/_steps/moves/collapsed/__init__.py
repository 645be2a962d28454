"""Moves on the parameters with the states integrated out by the Kalman filter."""

from .blocks import BlockMove, find_blocks
from .slices import MarginalSlice, marginal_density

__all__ = ["BlockMove", "MarginalSlice", "find_blocks", "marginal_density"]
