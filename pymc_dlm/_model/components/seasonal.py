"""Seasonal patterns, as effects or as sinusoids."""

import math
from typing import Any

import numpy as np

from ..._graph.tracer import Examples, is_fixed
from ..arguments import check_size
from .base import Component, Share
from .entries import lag_entries, rotation


class Seasonal(Component):
    """Seasonal effects whose sum over one period is noise.

    Parameters
    ----------
    period : int
        The number of seasons. The states are the latest `period - 1` effects.
    W : scalar, optional
        The variance of that noise; 0 fixes the pattern.
    name, m0, C0 : optional
        See `Component`.

    Examples
    --------
    >>> months = dlm.Seasonal(12, 0.01)
    """

    _default_name = "seasonal"

    def __init__(
        self, period: int, W: Any = None, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        super().__init__(name)
        n = self._count(period, "period", 2, " Fourier takes any real period.") - 1
        self._sizes = (period,)
        states, G = self._lags(n), {(0, k): -1.0 for k in range(n)} | lag_entries(n)
        W = {(0, 0): self._noise_or_default(W, 0.3, sums=1)}
        self._define(Share(states, np.eye(n)[0], G, W), m0, C0)


class Fourier(Component):
    """A seasonal pattern as a sum of drifting sinusoids.

    Parameters
    ----------
    period : scalar
        Any real period, such as 52.18.
    harmonics : int
        How many sinusoids, at most `period / 2`. Each has two states, except one at exactly that
        limit.
    W : scalar, optional
        The variance of each state's step.
    name, m0, C0 : optional
        See `Component`.

    Examples
    --------
    >>> year = dlm.Fourier(365.25, 4, 0.0, name="year")
    """

    _default_name = "fourier"

    def __init__(
        self,
        period: Any,
        harmonics: int,
        W: Any = None,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        self._sizes = period, harmonics
        period, count = self._period(period), self._count(harmonics, "harmonics", 1)
        known = Examples()(period) if is_fixed(period) else math.inf
        if np.any(2 * count > known):
            raise ValueError(
                f"{self._argument('harmonics')} can be at most half the period, "
                f"{int(np.min(known) // 2)}; got {count}."
            )
        check_size(1, 1, 2 * count)
        share = Share([], [], {})
        for j in range(1, count + 1):
            first = len(share.states)
            if np.all(2 * j == known):
                # This harmonic only alternates in sign, and its second state would never be seen.
                share.states.append(f"{self.name}_cos{j}")
                share.F.append(1)
                share.G[first, first] = -1.0
            else:
                share.states += [f"{self.name}_cos{j}", f"{self.name}_sin{j}"]
                share.F += [1, 0]
                share.G |= rotation(first, 2 * math.pi * j / period)
        W = self._noise_or_default(W, 0.1 / math.sqrt(count), sums=1)
        share.W = dict.fromkeys([(k, k) for k in range(len(share.states))], W)
        self._define(share, m0, C0)
