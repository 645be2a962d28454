"""Components whose damped states have a natural proper start."""

import copy

import numpy as np
from pytensor.graph.basic import Variable

from ..._graph.tracer import Examples, is_fixed
from ..._kernels.runtime.jit import Array
from ..defaults import Omitted
from ..poles import has_pole
from ..profiles import stays_below_one
from .base import Component, Setting


class Damped(Component):
    """Its default start is diffuse, but turns stationary where that would leave no posterior."""

    # The damped states' positions, their damping and m0. No positions mean that the start stands.
    _damped: tuple[int, ...] = ()
    _damping: Variable | Array
    _m0: object

    def _may_settle(self, states: tuple[int, ...], damping: Variable | Array, m0: object) -> None:
        self._damped, self._damping, self._m0 = states, damping, m0

    def _has_noise(self) -> bool:
        """Without noise, the stationary law would hold the states at their mean."""
        W = self._share.W[self._damped[0], self._damped[0]]
        return isinstance(W, Omitted) or not is_fixed(W) or bool(np.all(Examples()(W) > 0))

    def _placed(self, setting: Setting) -> Component:
        if not (self._damped and self._has_noise() and has_pole(self._share, self._start[2])):
            return self
        if not stays_below_one(self._damping):
            return self
        states = range(len(self._share.states))
        C0 = ["stationary" if k in self._damped else "diffuse" for k in states]
        settled = copy.copy(self)
        settled._define(self._share, self._m0, C0)
        return settled
