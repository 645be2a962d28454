"""The base of the regressions that make their own columns from the data's times."""

from contextlib import suppress
from copy import copy
from typing import Any

import pandas as pd

from ..._kernels.runtime.jit import Array
from ..arguments import MAX_REGRESSORS, MAX_WORKSPACE, check_size, vector
from ..tables.alignment import times_like
from ..tables.clock import local_times
from ..tables.labels import Part
from .base import Component, Setting, Share


class Dated(Component):
    """It has no states until it is placed on data."""

    _effects: list[Any]  # what `_columns_at` needs to know of each state
    _times: Any = None  # the data's index, or their row numbers; None if even those are unknown
    _remainder: str | None = None
    _fewer_states = "Use fewer times."  # the advice if it is too large

    def __init__(self, name: str | None, W: Any, m0: Any, C0: Any) -> None:
        super().__init__(name)
        self._W, self._m0, self._C0 = self._variance(W), m0, C0

    def _find_effects(self, setting: Setting) -> list[str]:
        """Set `_effects` for these data, and give the states' labels."""
        raise NotImplementedError

    def _columns_at(self, index: pd.Index) -> Array:
        """(times, states), for an index that begins as the data's does."""
        raise NotImplementedError

    def _noise(self, k: int) -> Any:
        W = vector(self._W, k, self._argument("W"))
        return {(j, j): W[..., j] for j in range(k)}

    def _dates(self, index: pd.Index | None) -> pd.DatetimeIndex:
        if (times := local_times(index)) is None:
            raise ValueError(
                f"{type(self).__name__} {self.name!r} reads the data's dates, and they have none. "
                "Pass a pandas series with a DatetimeIndex or a PeriodIndex."
            )
        return times

    def _check_size(self, k: int) -> None:
        """Refuse k effects before anything of that size is made."""
        T = 1 if self._times is None else len(self._times)
        try:
            check_size(T, 1, k, k)
        except ValueError:
            raise ValueError(
                f"{type(self).__name__} {self.name!r} would have {k:,} regressors"
                f"{f' at {T:,} times' if T > 1 else ''}, and the limit is {MAX_REGRESSORS:,} "
                f"regressors or {MAX_WORKSPACE // 3:,} values. {self._fewer_states}"
            ) from None

    def _placed(self, setting: Setting) -> Component:
        placed = copy(self)
        placed._times = setting.times
        if setting.times is None and setting.length:
            placed._times = pd.RangeIndex(setting.length)
        states = placed._find_effects(setting._replace(times=placed._times))
        k = len(states)
        placed._check_size(k)
        G = {(j, j): 1.0 for j in range(k)}
        # The columns wait for `_rows`, by when the size of the whole model has been checked.
        placed._define(Share(states, None, G, placed._noise(k)), placed._m0, placed._C0)
        return placed

    def _rows(self, index: pd.Index | None) -> Any:
        return self._columns_at(self._times)

    def _joined(self, past: pd.Index, times: pd.Index) -> pd.Index:
        """The data's times and the forecast's, as one index of the data's kind."""
        whole = past.append(times_like(times, past))
        if getattr(past, "freq", None) and isinstance(whole, pd.DatetimeIndex):
            with suppress(ValueError):
                whole = pd.DatetimeIndex(whole, freq=past.freq)
        if local_times(whole) is None and local_times(past) is not None:
            raise ValueError(
                f"{type(self).__name__} {self.name!r} needs the forecast's times to be like the "
                f"data's, such as {past[-1]!r}; got {times[0]!r}."
            )
        return whole

    def _ahead(self, past: pd.Index, times: pd.Index) -> Array:
        return self._columns_at(self._joined(past, times))[len(past) :]

    def _part(self, states: slice) -> Part:
        columns = tuple(self._share.states)
        return Part(self.name, states, columns, self._ahead, True, remainder=self._remainder)
