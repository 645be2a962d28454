"""Seasonal patterns, as effects or as sinusoids."""

import math

import numpy as np

from ..._graph.tracer import Examples, is_fixed
from ..._types import TensorLike
from ..arguments import StartLike, check_size
from .base import Component, Share
from .entries import Entries, Entry, lag_entries, rotation

# The default noise of each kind of pattern, relative to the data's typical change.
_SEASONAL_NOISE = 0.3
_FOURIER_NOISE = 0.1


class Seasonal(Component):
    """One effect for each season. The effects of a whole period sum to zero, apart from noise.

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
        self,
        period: int,
        W: TensorLike | None = None,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name)
        seasons = self._count(period, "period", least=2, hint=" Fourier takes any real period.")
        self._sizes = (period,)
        n = seasons - 1
        states = self._lag_names(n)
        # The next effect is minus the sum of the others.
        first_row: Entries = {(0, k): -1.0 for k in range(n)}
        noise = self._noise_or_default(W, size=_SEASONAL_NOISE, sums=1)
        F = [1.0] + [0.0] * (n - 1)
        share = Share(states=states, F=F, G=first_row | lag_entries(n), W={(0, 0): noise})
        self._define(share, m0, C0)


class Fourier(Component):
    """A seasonal pattern as a sum of drifting sinusoids.

    Parameters
    ----------
    period : scalar
        Any real period, such as 52.18.
    harmonics : int
        The number of harmonics, at most `period / 2`. Each has two states, but one at exactly that
        limit has only one.
    W : scalar, optional
        The variance of the noise in each state.
    name, m0, C0 : optional
        See `Component`.

    Examples
    --------
    >>> year = dlm.Fourier(365.25, 4, 0.0, name="year")
    """

    _default_name = "fourier"

    def __init__(
        self,
        period: TensorLike,
        harmonics: int,
        W: TensorLike | None = None,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name)
        self._sizes = (period, harmonics)
        length = self._period(period)
        count = self._count(harmonics, "harmonics", least=1)
        known_length = Examples()(length) if is_fixed(length) else math.inf
        if np.any(2 * count > known_length):
            raise ValueError(
                f"{self._argument('harmonics')} can be at most half the period, "
                f"{int(np.min(known_length) // 2)}; got {count}."
            )
        check_size(T=1, m=1, p=2 * count)

        states: list[str] = []
        F: list[Entry] = []
        G: Entries = {}
        for j in range(1, count + 1):
            first = len(states)
            if np.all(2 * j == known_length):
                # This harmonic only alternates in sign, and its second state would never be seen.
                states.append(f"{self.name}_cos{j}")
                F.append(1)
                G[first, first] = -1.0
            else:
                states += [f"{self.name}_cos{j}", f"{self.name}_sin{j}"]
                F += [1, 0]
                G |= rotation(first, 2 * math.pi * j / length)
        noise = self._noise_or_default(W, size=_FOURIER_NOISE / math.sqrt(count), sums=1)
        variances = {(k, k): noise for k in range(len(states))}
        self._define(Share(states=states, F=F, G=G, W=variances), m0, C0)
