"""Coordinates that netCDF and ArviZ can handle, and that still answer to the user's own labels."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from .times import plain


def _period_starts(index: pd.PeriodIndex) -> pd.Index:
    try:
        return index.to_timestamp()
    except (pd.errors.OutOfBoundsDatetime, OverflowError):
        # pandas 2 converts to nanoseconds, which reach back only to 1677.
        return pd.DatetimeIndex(index.asfreq("s", "start").asi8.view("M8[s]"), name=index.name)


def single_level(index: pd.Index) -> pd.Index:
    """One label for each entry of a MultiIndex, from the levels that tell the entries apart."""
    if not isinstance(index, pd.MultiIndex):
        return plain(index)
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    levels = [level for level in levels if level.nunique(dropna=False) > 1] or levels[-1:]
    if len(levels) == 1:
        return plain(levels[0])
    return pd.Index([", ".join(map(str, labels)) for labels in zip(*levels, strict=True)])


def _as_text(index: pd.Index) -> pd.Index:
    words = {x for x in index if isinstance(x, str)}

    def text_of(label: Hashable) -> str:
        text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        is_ambiguous = text in words and not isinstance(label, str)
        return f"{text} ({type(label).__name__})" if is_ambiguous else text

    return pd.Index(list(map(text_of, index)), object, name=index.name)


def _without_objects(index: pd.Index) -> pd.Index:
    """Python objects as the dates or numbers that they all are, or else as text."""
    if index.inferred_type in ("date", "datetime") and not index.hasnans:
        with suppress(ValueError, TypeError):
            return storable(pd.DatetimeIndex(index))
        if not any(getattr(time, "tzinfo", None) for time in index):
            # pandas 2 converts to nanoseconds, which reach back only to 1677.
            return pd.DatetimeIndex(np.array(list(index), "datetime64[us]"), name=index.name)
    inferred = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if inferred.dtype.kind != "O" or isinstance(inferred, pd.PeriodIndex):
        return storable(inferred)
    return _as_text(index)


def storable(index: pd.Index) -> pd.Index:
    """Periods as their first instants, zoned times in UTC, and tuples or mixed labels as text.

    An index that netCDF can store is returned itself.
    """
    index = index.to_flat_index() if isinstance(index, pd.MultiIndex) else plain(index)
    if isinstance(index, pd.PeriodIndex):
        return _period_starts(index)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None)
    if index.dtype.kind != "O" or isinstance(index, xr.CFTimeIndex):
        return index
    if index.inferred_type in ("string", "bytes", "empty") and not index.hasnans:
        return index
    return _without_objects(index)


def same_labels(a: pd.Index, b: pd.Index) -> bool:
    """Whether two indexes are stored alike. `equals` misses old dates on pandas 2."""
    return storable(a).equals(storable(b)) or list(storable(a)) == list(storable(b))


class _AsPandasIndex(type):
    """xarray aligns only indexes of equal types, and results must align with the user's data."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is PandasIndex

    def __hash__(cls) -> int:
        return hash(PandasIndex)


class OwnIndex(PandasIndex, metaclass=_AsPandasIndex):
    """Selects, aligns and converts to pandas by the user's labels. Its values are `storable`."""

    def _stored(self) -> PandasIndex:
        return PandasIndex(storable(self.index), self.dim)

    def create_variables(self, variables: Any = None) -> Any:
        return self._stored().create_variables(variables)

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        ((dim, label),) = labels.items()
        if self.index.dtype == object and not isinstance(label, slice):
            stored = dict(zip(self.index, storable(self.index), strict=True))
            if isinstance(label, Hashable):
                label = stored.get(label, label)
            elif not isinstance(label, xr.DataArray) and np.ndim(np.array(label, object)):
                label = [stored.get(x, x) for x in label]
            return self._stored().sel({dim: label}, method, tolerance)
        given = [label.start, label.stop] if isinstance(label, slice) else [label]
        kinds = {np.asarray(x).dtype.kind for x in given if x is not None}
        is_stored = kinds <= ({"U", "T"} if storable(self.index[:1]).dtype == object else {"M"})
        return PandasIndex.sel(self._stored() if is_stored else self, labels, method, tolerance)


def coordinate(dim: Hashable, index: pd.Index) -> xr.Coordinates:
    index = index.to_flat_index() if isinstance(index, pd.MultiIndex) else plain(index)
    index = index.rename(dim)
    if storable(index) is index:
        return xr.Coordinates({dim: index})
    own = OwnIndex(index, dim)
    return xr.Coordinates(own.create_variables(), {dim: own})
