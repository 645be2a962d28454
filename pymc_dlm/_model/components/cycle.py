"""A stochastic cycle."""

import math
from typing import Any

from ..arguments import tensor
from .base import Share
from .damped import Damped
from .entries import rotation


class Cycle(Damped):
    """A damped stochastic cycle.

    Parameters
    ----------
    period : scalar
        The length of a cycle, in time steps.
    damping : scalar
        The share of the amplitude that carries over to the next time.
    W : scalar, optional
        The variance of each of its two states' steps.
    name, m0, C0 : optional
        See `Component`. With damping under 1, `C0="stationary"` is a natural start. It is
        the default where an unknown damping or period leaves a diffuse start no posterior.

    Examples
    --------
    >>> business = dlm.Cycle(20, 0.9, 1.0, C0="stationary")
    """

    _default_name = "cycle"

    def __init__(
        self,
        period: Any,
        damping: Any,
        W: Any = None,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        self._sizes = (period,)
        damping, W = tensor(damping, self._argument("damping")), self._noise_or_default(W)
        G = rotation(0, 2 * math.pi / self._period(period), damping)
        states = [self.name, f"{self.name}_ahead"]
        self._define(Share(states, [1, 0], G, {(0, 0): W, (1, 1): W}), m0, C0)
        if C0 is None:
            self._may_settle((0, 1), damping, m0)
