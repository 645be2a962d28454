"""Sinusoids of the time, as regressors."""

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from .base import Setting
from .dated import Dated


class Waves(Dated):
    """The pattern of `Fourier`, with the sinusoids' coefficients as its states.

    It can follow the local clock, across clock changes and skipped days. A fixed pattern is also
    much faster to fit than a `Fourier` of as many harmonics.

    Parameters
    ----------
    period : number or duration
        A number of rows, or a length of time on the local clock, such as "1D", "7D" or "365.25D".
    harmonics : int
        How many sinusoids. Each has two states, except one that only alternates in sign.
    W : scalar
        The variance of each coefficient's step; 0 fixes the pattern.
    name, m0, C0 : optional
        See `Component`. Two patterns that share a frequency need `C0`.

    Examples
    --------
    >>> week = dlm.Waves("7D", 20, name="week")
    """

    _default_name = "waves"
    _fewer_states = "Use fewer harmonics."

    def __init__(
        self,
        period: Any,
        harmonics: int,
        W: Any = 0,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name, W, m0, C0)
        self._length = self._read_period(period)
        self._harmonics = self._count(harmonics, "harmonics", 1)

    def _read_period(self, period: Any) -> Any:
        try:
            if isinstance(period, str | datetime.timedelta | np.timedelta64):
                if not str(period).isdigit() and pd.Timedelta(period) > pd.Timedelta(0):
                    return pd.Timedelta(period)
            elif isinstance(period, numbers.Real) and 2 <= float(period) < np.inf:
                return float(period)
        except ValueError:
            pass
        raise ValueError(
            f"{self._argument('period')} must be a known number of at least 2 rows, or a duration "
            f"such as '7D'; got {period!r}."
        )

    def __str__(self) -> str:
        length = self._length
        text = f"{length:g}" if isinstance(length, float) else f"{length / pd.Timedelta(days=1):g}D"
        return f"Waves({text}, {self._harmonics})"

    def _turns(self, index: pd.Index | None) -> Array:
        """The periods that have passed since the first row."""
        if not isinstance(self._length, float):
            times = self._dates(index)
            return np.asarray((times - times[0]) / self._length)
        if index is None:
            raise ValueError(f"Waves {self.name!r} needs observed data, or a known length.")
        return np.arange(len(index)) / self._length

    def _find_effects(self, setting: Setting) -> list[str]:
        steps = np.diff(self._turns(setting.times))
        rows = self._length if isinstance(self._length, float) else np.inf
        rows = round(1 / np.median(steps), 6) if len(steps) else rows
        if 2 * self._harmonics > rows:
            raise ValueError(
                f"{self._argument('harmonics')} can be at most half the rows in a period, "
                f"{int(rows // 2)}; got {self._harmonics}."
            )
        self._check_size(2 * self._harmonics - (2 * self._harmonics == rows))
        pairs = [(kind, j) for j in range(1, self._harmonics + 1) for kind in ("cos", "sin")]
        self._effects = pairs[:-1] if 2 * self._harmonics == rows else pairs
        return [f"{self.name}_{kind}{j}" for kind, j in self._effects]

    def _columns_at(self, index: pd.Index) -> Array:
        angles = 2 * np.pi * (self._turns(index) % 1)
        X = np.empty((len(index), len(self._effects)))
        for column, (kind, j) in enumerate(self._effects):
            X[:, column] = getattr(np, kind)(j * angles)
        return X
