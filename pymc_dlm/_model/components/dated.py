"""The base of the regressions that make their own columns from the data's times."""

from contextlib import suppress
from copy import copy
from typing import Any

import pandas as pd

from ..._kernels.runtime.jit import Array
from ..arguments import check_size, vector
from ..tables.clock import local_times
from ..tables.labels import Part
from .base import Component, Setting, Share


class Dated(Component):
    """It has no states until it is placed on data."""

    _effects: list[Any]  # what `_columns_at` needs to know of each state
    _remainder: str | None = None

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

    def _placed(self, setting: Setting) -> Component:
        placed = copy(self)
        if setting.times is None and setting.length:
            setting = setting._replace(times=pd.RangeIndex(setting.length))
        states = placed._find_effects(setting)
        check_size(1, 1, k := len(states), k)
        G, F = {(j, j): 1.0 for j in range(k)}, placed._columns_at(setting.times)
        placed._define(Share(states, F, G, placed._noise(k)), placed._m0, placed._C0)
        return placed

    def _rows(self, index: pd.Index | None) -> Any:
        return self._share.F

    def _ahead(self, past: pd.Index, times: pd.Index) -> Array:
        whole = past.append(times)
        if getattr(past, "freq", None) and isinstance(whole, pd.DatetimeIndex):
            with suppress(ValueError):
                whole = pd.DatetimeIndex(whole, freq=past.freq)
        return self._columns_at(whole)[len(past) :]

    def _part(self, states: slice) -> Part:
        columns = tuple(self._share.states)
        return Part(self.name, states, columns, self._ahead, True, remainder=self._remainder)
