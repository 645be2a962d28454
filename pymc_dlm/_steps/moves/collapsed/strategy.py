"""What a proposal knows of a strategy: a way for the kernel to draw jumps from the mixture."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...._kernels.moves.collapsed import Block
from .mixtures import MixtureFit, Sample


class Stage(NamedTuple):
    """A stretch of tuning that ends in a refit."""

    sweeps: int  # in each draw
    acceptance: float  # the share of its jumps that were accepted
    is_last: bool


class Strategy(ABC):
    """At each refit, a proposal takes up the first strategy that applies and gives a fit.

    A strategy keeps nothing itself. What it learns goes into the block's arrays, which are saved
    with the chain.
    """

    def __init__(self, block: Block) -> None:
        self.block = block
        self.d = len(block.coordinates)

    @property
    def is_costly(self) -> bool:
        """Whether the density is costly. Only then does a block keep the points that it tries."""
        return len(self.block.trials) > 0

    @abstractmethod
    def applies(self, sample: Sample, stage: Stage) -> bool:
        """Whether it is worth trying."""

    @abstractmethod
    def fit(self, sample: Sample, rng: np.random.Generator) -> MixtureFit | None:
        """The components that it would propose from, or None if the sample does not suit it."""

    @abstractmethod
    def configure_kernel(self, fit: MixtureFit, stage: Stage) -> None:
        """Make the kernel follow this strategy, once the fit is in the mixture."""
