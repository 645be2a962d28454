"""Coordinates that netCDF and ArviZ can handle, and that still answer to the user's own labels."""

from collections.abc import Hashable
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


def flat_labels(index: pd.Index) -> pd.Index:
    """One label for each entry of a MultiIndex, from the levels that tell the entries apart."""
    if not isinstance(index, pd.MultiIndex):
        return plain(index)
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    levels = [level for level in levels if level.nunique(dropna=False) > 1] or levels[-1:]
    if len(levels) == 1:
        return plain(levels[0])
    return pd.Index([", ".join(map(str, labels)) for labels in zip(*levels, strict=True)])


def storable(index: pd.Index) -> pd.Index:
    """Periods as their first instants, zoned times in UTC, and tuples and intervals as text."""
    if isinstance(index, pd.PeriodIndex):
        return _period_starts(index)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None)
    if isinstance(index, pd.IntervalIndex) or (index.dtype == object and tuple in map(type, index)):
        text = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in index]
        return pd.Index(text, object, name=index.name)
    return index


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
        (label,) = labels.values()
        given = [label.start, label.stop] if isinstance(label, slice) else [label]
        kinds = {np.asarray(x).dtype.kind for x in given if x is not None}
        is_stored = kinds <= ({"U", "T"} if storable(self.index[:1]).dtype == object else {"M"})
        is_stored |= isinstance(label, xr.DataArray) and self.index.dtype == object
        return PandasIndex.sel(self._stored() if is_stored else self, labels, method, tolerance)


def coordinate(dim: Hashable, index: pd.Index) -> xr.Coordinates:
    index = index.rename(dim)
    if storable(index) is index:
        return xr.Coordinates({dim: index})
    own = OwnIndex(index, dim)
    return xr.Coordinates(own.create_variables(), {dim: own})
