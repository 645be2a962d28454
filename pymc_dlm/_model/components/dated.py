"""The base of the regressions that make their own columns from the data's times."""

from contextlib import suppress
from copy import copy

import pandas as pd

from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import MAX_REGRESSORS, MAX_WORKSPACE, StartLike, check_size, vector
from ..tables.alignment import times_like
from ..tables.clock import local_times
from ..tables.labels import Part
from .base import Component, NoiseEntries, Setting, Share
from .entries import diagonal_entries, identity_entries


class Dated(Component):
    """A regression whose columns are functions of the time.

    It has no states until it is placed on data. A subclass then names them in `_find_effects`, and
    gives their columns in `_columns_at`, for the data and for forecasts alike.
    """

    _times: pd.Index = None  # the data's index, or their row numbers; None if those are unknown too
    _remainder: str | None = None  # as in `Part`
    _fewer_states = "Use fewer times."  # the advice if it is too large

    def __init__(
        self, name: str | None, W: TensorLike, m0: TensorLike | None, C0: StartLike
    ) -> None:
        super().__init__(name)
        self._W = self._variance(W)
        self._m0 = m0
        self._C0 = C0

    def _find_effects(self, setting: Setting) -> list[str]:
        """Decide which effects these data get, and return their labels."""
        raise NotImplementedError

    def _columns_at(self, index: pd.Index) -> Array:
        """The regressors, (times, states), for an index that begins as the data's does."""
        raise NotImplementedError

    def _noise(self, k: int) -> NoiseEntries | ArrayOrTensor:
        """W, for k effects."""
        return diagonal_entries(vector(self._W, k, self._argument("W")), k)

    def _dates(self, index: pd.Index | None) -> pd.DatetimeIndex:
        """The times of an index on the local clock. One without dates is refused."""
        times = local_times(index)
        if times is None:
            raise ValueError(
                f"{type(self).__name__} {self.name!r} reads the data's dates, and they have none. "
                "Pass a pandas series with a DatetimeIndex or a PeriodIndex."
            )
        return times

    def _check_size(self, k: int) -> None:
        """Refuse too many effects, before anything of that size is made."""
        T = 1 if self._times is None else len(self._times)
        try:
            check_size(T=T, m=1, p=k, regressors=k)
        except ValueError:
            at_times = f" at {T:,} times" if T > 1 else ""
            raise ValueError(
                f"{type(self).__name__} {self.name!r} would have {k:,} regressors{at_times}, and "
                f"the limit is {MAX_REGRESSORS:,} regressors or {MAX_WORKSPACE // 3:,} values. "
                f"{self._fewer_states}"
            ) from None

    def _placed(self, setting: Setting) -> Component:
        placed = copy(self)
        placed._times = setting.times
        if setting.times is None and setting.length:
            placed._times = pd.RangeIndex(setting.length)
        states = placed._find_effects(setting._replace(times=placed._times))
        k = len(states)
        placed._check_size(k)
        # The columns wait for `_rows`, by when the size of the whole model has been checked.
        share = Share(states=states, F=(), G=identity_entries(k), W=placed._noise(k))
        placed._define(share, placed._m0, placed._C0)
        return placed

    def _rows(self, index: pd.Index | None) -> Array:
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
        """The regressors at a forecast's times."""
        return self._columns_at(self._joined(past, times))[len(past) :]

    def _part(self, states: slice) -> Part:
        return Part(
            name=self.name,
            states=states,
            regressors=tuple(self._share.states),
            ahead=self._ahead,
            reads_times=True,
            remainder=self._remainder,
        )
