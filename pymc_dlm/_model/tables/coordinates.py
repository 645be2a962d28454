"""Coordinates that netCDF and ArviZ can handle, and that still answer to the user's own labels."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from .times import plain

if TYPE_CHECKING:
    from xarray.core.indexing import IndexSelResult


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
    varying = [level for level in levels if level.nunique(dropna=False) > 1]
    levels = varying or levels[-1:]
    if len(levels) == 1:
        return plain(levels[0])
    return pd.Index([", ".join(map(str, labels)) for labels in zip(*levels, strict=True)])


def _one_dimensional(index: pd.Index) -> pd.Index:
    """The index with a plain dtype. The entries of a MultiIndex become tuples."""
    return index.to_flat_index() if isinstance(index, pd.MultiIndex) else plain(index)


def _as_text(index: pd.Index) -> pd.Index:
    """The labels as text. Where 1 and "1" both occur, the number is marked with its type."""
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
    """The index in a form that netCDF can store, which may be the index itself.

    Periods become their first instants, zoned times go to UTC, and tuples or mixed labels become
    text.
    """
    index = _one_dimensional(index)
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
    """Whether two indexes are stored alike."""
    a = storable(a)
    b = storable(b)
    # On pandas 2, `equals` is false for equal dates that are too old for nanoseconds.
    return a.equals(b) or list(a) == list(b)


class _AsPandasIndex(type):
    """Makes a class compare equal to `PandasIndex`.

    xarray aligns only indexes of equal types, and results must align with the user's data.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is PandasIndex

    def __hash__(cls) -> int:
        return hash(PandasIndex)


class OwnIndex(PandasIndex, metaclass=_AsPandasIndex):
    """An index that holds the user's own labels, but shows `storable` ones as its values.

    It selects, aligns and converts to pandas by the user's labels.
    """

    def _stored(self) -> PandasIndex:
        return PandasIndex(storable(self.index), self.dim)

    def create_variables(
        self, variables: Mapping[Hashable, xr.Variable] | None = None
    ) -> dict[Hashable, xr.Variable]:
        return self._stored().create_variables(variables)

    def sel(
        self,
        labels: dict[Hashable, object],
        method: str | None = None,
        tolerance: object = None,
    ) -> "IndexSelResult":
        ((dim, label),) = labels.items()
        if self.index.dtype == object and not isinstance(label, slice):
            return self._stored().sel({dim: self._as_stored(label)}, method, tolerance)
        index = self._stored() if self._is_stored_kind(label) else self
        return PandasIndex.sel(index, labels, method, tolerance)

    def _as_stored(self, label: object) -> object:
        """A label, or a list of labels, with the stored form in place of the user's."""
        stored = dict(zip(self.index, storable(self.index), strict=True))
        if isinstance(label, Hashable):
            return stored.get(label, label)
        is_list = not isinstance(label, xr.DataArray) and np.ndim(np.array(label, object)) > 0
        if is_list and isinstance(label, Iterable):
            return [stored.get(x, x) for x in label]
        return label

    def _is_stored_kind(self, label: object) -> bool:
        """Whether a label, or both ends of a slice, are text or dates as the stored labels are."""
        given = [label.start, label.stop] if isinstance(label, slice) else [label]
        kinds = {np.asarray(x).dtype.kind for x in given if x is not None}
        is_text = storable(self.index[:1]).dtype == object
        return kinds <= ({"U", "T"} if is_text else {"M"})


def coordinate(dim: Hashable, index: pd.Index) -> xr.Coordinates:
    """The coordinate of a result's dimension, which can be stored and answers to these labels."""
    index = _one_dimensional(index).rename(dim)
    if storable(index) is index:
        return xr.Coordinates({dim: index})
    labelled = OwnIndex(index, dim)
    return xr.Coordinates(labelled.create_variables(), {dim: labelled})
