"""Effects of the hour, the weekday, the day of the month or the month."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import StartLike, variance
from ..tables.clock import clock_field
from .base import Setting
from .dated import Dated

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# The label of each value that a field of the calendar can have.
_LABELS: dict[str, Sequence[int | str]] = {
    "hour": range(24),
    "dayofweek": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    # The last three days have the values 29 to 31 in a month of any length.
    "dayofmonth": [*range(29), "last-2", "last-1", "last"],
    "month": ["", *_MONTHS],  # months count from 1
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
        What the effects are of. This is the default name too. A month's last three days are counted
        from its end, and the others from its start.
    W : scalar
        The variance of each effect's change from one time to the next; 0 fixes the pattern. The
        mean of the changes is then subtracted, so that the effects still sum to zero.
    name, m0, C0 : optional
        See `Component`. The states are all the effects but the last, which is minus their sum. A
        scalar `C0` is centred as W is, so that the last effect has the same prior as the others.

    Examples
    --------
    >>> week = dlm.Calendar("dayofweek")
    """

    def __init__(
        self,
        by: str,
        W: TensorLike = 0,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        if not isinstance(by, str) or by not in _LABELS:
            raise ValueError(f"Calendar: by must be one of {list(_LABELS)}; got {by!r}.")
        self._by = by
        self._default_name = by
        super().__init__(name, W, m0, C0)

    def _centred(self, value: ArrayOrTensor) -> ArrayOrTensor:
        """The states' covariance, if independent effects of this variance lose their mean."""
        n = len(self._effects)
        return value[..., None, None] * (np.eye(n - 1) - 1 / n)

    def _noise(self, k: int) -> ArrayOrTensor:
        return self._centred(self._W)

    def _find_effects(self, setting: Setting) -> list[str]:
        # Each value of the field that the data have gets an effect.
        self._effects = np.unique(_values(self._dates(setting.times), self._by)).tolist()
        if len(self._effects) < 2:
            raise ValueError(
                f"Calendar {self.name!r}: all the data's times have one {self._by}. Leave it out."
            )
        if not isinstance(self._C0, Sequence | None) and np.ndim(self._C0) == 0:
            self._C0 = self._centred(variance(self._C0, self._argument("C0")))
        labels = [f"{self.name}_{_LABELS[self._by][value]}" for value in self._effects]
        self._remainder = labels[-1]
        return labels[:-1]

    def _columns_at(self, index: pd.Index) -> Array:
        matches = _values(self._dates(index), self._by)[:, None] == self._effects
        has_effect = matches.any(axis=1)
        if not has_effect.all():
            raise ValueError(
                f"Calendar {self.name!r} has no effect for {index[has_effect.argmin()]}, since "
                f"the data never have that {self._by}. Forecast only times like the data's, or "
                "write a model whose Calendar has a C0, and pad its data with NaN at such times."
            )
        dummies = matches.astype(float)
        # The last effect is minus the sum of the others.
        return dummies[:, :-1] - dummies[:, -1:]
