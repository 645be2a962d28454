"""Sinusoids of the time, as regressors."""

import datetime
import numbers
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..._types import TensorLike
from ..arguments import StartLike
from .base import Setting
from .dated import Dated
from .sinusoids import harmonic_orders, periods_passed, sinusoid_columns

Duration: TypeAlias = str | datetime.timedelta | np.timedelta64


class Waves(Dated):
    """The pattern of `Fourier`, with the sinusoids' coefficients as its states.

    It can follow the local clock, across clock changes and skipped days. A fixed pattern is also
    much faster to fit than a `Fourier` of as many harmonics.

    Parameters
    ----------
    period : number or duration
        A number of rows, or a length of time on the local clock, such as "1D", "7D" or "365.25D".
    harmonics : int
        The number of harmonics. Each has two states, for its cosine and its sine. One at exactly
        half the rows in a period only alternates in sign, and has one state.
    W : scalar
        The variance of each coefficient's change from one time to the next; 0 fixes the pattern.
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
        period: float | Duration,
        harmonics: int,
        W: TensorLike = 0,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name, W, m0, C0)
        self._length = self._read_period(period)
        self._harmonics = self._count(harmonics, "harmonics", least=1)

    def _read_period(self, period: object) -> float | pd.Timedelta:
        with suppress(ValueError):
            if isinstance(period, Duration):
                # pandas would read bare digits as nanoseconds.
                if not str(period).isdigit() and pd.Timedelta(period) > pd.Timedelta(0):
                    return pd.Timedelta(period)
            elif isinstance(period, numbers.Real) and 2 <= float(period) < np.inf:
                return float(period)
        raise ValueError(
            f"{self._argument('period')} must be a known number of at least 2 rows, or a duration "
            f"such as '7D'; got {period!r}."
        )

    def __str__(self) -> str:
        if isinstance(self._length, float):
            return f"Waves({self._length:g}, {self._harmonics})"
        return f"Waves({self._length / pd.Timedelta(days=1):g}D, {self._harmonics})"

    def _periods_passed(self, index: pd.Index | None) -> Array:
        if not isinstance(self._length, float):
            return periods_passed(self._dates(index), self._length)
        if index is None:
            raise ValueError(f"Waves {self.name!r} needs observed data, or a known length.")
        return periods_passed(index, self._length)

    def _rows_per_period(self, index: pd.Index | None) -> float:
        """How many rows at the data's usual spacing would fill one period."""
        spacings = np.diff(self._periods_passed(index))
        if len(spacings):
            return round(1 / np.median(spacings), 6)
        return self._length if isinstance(self._length, float) else np.inf

    def _find_effects(self, setting: Setting) -> list[str]:
        rows = self._rows_per_period(setting.times)
        count = 2 * self._harmonics
        if count > rows:
            raise ValueError(
                f"{self._argument('harmonics')} can be at most half the rows in a period, "
                f"{int(rows // 2)}; got {self._harmonics}."
            )
        self._check_size(count - 1 if count == rows else count)
        self._orders = harmonic_orders(self._harmonics, rows)
        kinds = ("cos", "sin")
        return [f"{self.name}_{kinds[k % 2]}{int(order)}" for k, order in enumerate(self._orders)]

    def _columns_at(self, index: pd.Index) -> Array:
        return sinusoid_columns(self._periods_passed(index), self._orders)
