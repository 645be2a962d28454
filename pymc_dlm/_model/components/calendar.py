"""Effects of the hour, the weekday, the day of the month or the month."""

from typing import Any

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..arguments import variance
from ..tables.clock import clock_field
from .base import Setting
from .dated import Dated

_LABELS: dict[str, Any] = {
    "hour": range(24),
    "dayofweek": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    # The last three days have the values 29 to 31 in a month of any length.
    "dayofmonth": [*range(29), "last-2", "last-1", "last"],
    "month": [
        "",
        "Jan",
        "Feb",
        "Mar",
        "Apr",
        "May",
        "Jun",
        "Jul",
        "Aug",
        "Sep",
        "Oct",
        "Nov",
        "Dec",
    ],
}


def _values(times: pd.DatetimeIndex, by: str) -> Indices:
    """Each time's place in `_LABELS[by]`."""
    if by != "dayofmonth":
        return clock_field(times, by)
    days_left = times.days_in_month - times.day
    return np.where(days_left < 3, 31 - days_left, times.day)


class Calendar(Dated):
    """Effects that sum to zero over the hours, days or months that the data have.

    It reads the local clock, so it stays right across clock changes, skipped days and months of
    unequal length. It carries on into forecasts.

    Parameters
    ----------
    by : {"hour", "dayofweek", "dayofmonth", "month"}
        It is the default name too. A month's last three days are counted from its end, and the
        others from its start.
    W : scalar
        The variance of each effect's step, before the steps are centred; 0 fixes the pattern.
    name, m0, C0 : optional
        See `Component`. The states are all the effects but the last. A scalar `C0` is centred like
        W, so that it treats them all alike.

    Examples
    --------
    >>> week = dlm.Calendar("dayofweek")
    """

    def __init__(
        self, by: str, W: Any = 0, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        if not isinstance(by, str) or by not in _LABELS:
            raise ValueError(f"Calendar: by must be one of {list(_LABELS)}; got {by!r}.")
        self._default_name = self._by = by
        super().__init__(name, W, m0, C0)

    def _centred(self, value: Any) -> Any:
        n = len(self._effects)
        return value[..., None, None] * (np.eye(n - 1) - 1 / n)

    def _noise(self, k: int) -> Any:
        return self._centred(self._W)

    def _find_effects(self, setting: Setting) -> list[str]:
        self._effects = np.unique(_values(self._dates(setting.times), self._by)).tolist()
        if len(self._effects) < 2:
            raise ValueError(
                f"Calendar {self.name!r}: all the data's times have one {self._by}. Leave it out."
            )
        if not isinstance(self._C0, str | list | tuple | None):
            C0 = variance(self._C0, self._argument("C0")) if np.ndim(self._C0) == 0 else None
            self._C0 = self._C0 if C0 is None else self._centred(C0)
        *states, self._remainder = (f"{self.name}_{_LABELS[self._by][x]}" for x in self._effects)
        return states

    def _columns_at(self, index: pd.Index) -> Array:
        marks = _values(self._dates(index), self._by)[:, None] == self._effects
        if not marks.any(1).all():
            raise ValueError(
                f"Calendar {self.name!r} has no effect for {index[marks.any(1).argmin()]}, since "
                f"the data never have that {self._by}. Forecast only times like the data's, or "
                "write a model whose Calendar has a C0, and pad its data with NaN at such times."
            )
        return 1.0 * marks[:, :-1] - marks[:, -1:]
