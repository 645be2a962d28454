"""Components whose damped states have a natural proper start."""

import copy

import numpy as np

from ..._graph.tracer import Examples, is_fixed
from ..._types import ArrayOrTensor, TensorLike
from ..defaults import Omitted
from ..poles import has_pole
from ..profiles import stays_below_one
from .base import Component, Setting


class Damped(Component):
    """A component whose default start is diffuse, unless that would leave the model no posterior.

    Its damped states then start from their stationary distribution. `poles` explains the danger.
    """

    # The positions of the states that may start stationary. There are none if C0 was given.
    _damped: tuple[int, ...] = ()
    _damping: ArrayOrTensor
    _m0: TensorLike | None

    def _allow_stationary_start(
        self, states: tuple[int, ...], damping: ArrayOrTensor, m0: TensorLike | None
    ) -> None:
        self._damped = states
        self._damping = damping
        self._m0 = m0

    def _has_noise(self) -> bool:
        """Whether the damped states have noise. Without it, a stationary start would fix them."""
        first = self._damped[0]
        W = self._share.W[first, first]
        return isinstance(W, Omitted) or not is_fixed(W) or bool(np.all(Examples()(W) > 0))

    def _needs_stationary_start(self) -> bool:
        if not self._damped or not self._has_noise():
            return False
        return has_pole(self._share, self._start.kinds) and stays_below_one(self._damping)

    def _placed(self, setting: Setting) -> Component:
        if not self._needs_stationary_start():
            return self
        states = range(len(self._share.states))
        C0 = ["stationary" if k in self._damped else "diffuse" for k in states]
        placed = copy.copy(self)
        placed._define(self._share, self._m0, C0)
        return placed
