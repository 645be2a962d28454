"""Effects of the hour, the weekday or the month."""

from typing import Any

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..arguments import variance
from ..tables.clock import clock_field
from .base import Setting
from .dated import Dated

_LABELS: dict[str, Any] = {
    "hour": range(24),
    "dayofweek": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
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


class Calendar(Dated):
    """Effects that sum to zero over the hours, weekdays or months that the data have.

    It reads the local clock, so it stays right across clock changes, skipped days and months of
    unequal length. It carries on into forecasts.

    Parameters
    ----------
    by : {"hour", "dayofweek", "month"}
        It is the default name too.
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
        self._effects = np.unique(clock_field(self._dates(setting.times), self._by)).tolist()
        if len(self._effects) < 2:
            raise ValueError(f"Calendar {self.name!r}: all the data's times have one {self._by}.")
        if not isinstance(self._C0, str | list | tuple | None):
            C0 = variance(self._C0, self._argument("C0")) if np.ndim(self._C0) == 0 else None
            self._C0 = self._C0 if C0 is None else self._centred(C0)
        *states, self._remainder = (f"{self.name}_{_LABELS[self._by][x]}" for x in self._effects)
        return states

    def _columns_at(self, index: pd.Index) -> Array:
        marks = clock_field(self._dates(index), self._by)[:, None] == self._effects
        if not marks.any(1).all():
            raise ValueError(
                f"Calendar {self.name!r} has no effect for {index[marks.any(1).argmin()]}, since "
                f"the data never have that {self._by}. Pad the data with NaN to include it, and "
                "give the component a C0."
            )
        return 1.0 * marks[:, :-1] - marks[:, -1:]
