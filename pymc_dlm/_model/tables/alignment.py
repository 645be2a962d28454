"""Matching the rows of a table, such as regressors or exposures, to the times of a series."""

from typing import TypeVar

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Indices
from .times import as_times, lacks_years, readings

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def times_like(index: pd.Index, model: pd.Index) -> pd.Index:
    """Dates in the form that `model` has: its zone, or its periods. Other labels as they are."""
    if not isinstance(model, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    dates = index
    if index.inferred_type == "string" and not lacks_years(index):
        dates = next((reading.times for reading in readings(index)), index)
    if not isinstance(dates, pd.DatetimeIndex):
        return index
    if isinstance(model, pd.PeriodIndex):
        return dates.tz_localize(None).to_period(model.freq)
    if dates.tz is not None and model.tz is not None:
        return dates.tz_convert(model.tz)
    # A time without a zone is one on the local clock.
    return dates.tz_localize(model.tz, np.ones(len(dates), bool), nonexistent="shift_forward")


def find_rows(index: pd.Index, times: pd.Index, argument: str) -> Indices:
    """For each time, its row in the table that has this index, or -1 if it has none."""
    own = as_times(index, argument)
    if own.equals(times):
        return np.arange(len(times))
    labelled = np.flatnonzero(~own.isna())
    own = own[labelled]
    if own.has_duplicates:
        raise ValueError(
            f"{argument} repeats the time {own[own.duplicated()][0]}. Keep one row for each time."
        )
    # The -1 of a time that is not found picks the -1 at the end.
    return np.append(labelled, -1)[own.get_indexer(times)]


def has_rows(index: pd.Index, times: pd.Index, argument: str) -> bool:
    """Whether the table that has this index has a row for each time."""
    return bool((find_rows(index, times, argument) >= 0).all())


def rows_at(table: Labelled, times: pd.Index, argument: str) -> Labelled:
    """The table at these times, with NaN where it has no row. It must have one of them."""
    rows = find_rows(table.index, times, argument)
    if len(times) and (rows < 0).all():
        own = f"starts at {table.index[0]!r}" if len(table) else "is empty"
        raise ValueError(
            f"{argument} shares no times with the data: its index {own}, and theirs starts at "
            f"{times[0]!r}. Give it the data's times, or pass its .to_numpy() to match rows by "
            "position."
        )
    return table.reset_index(drop=True).reindex(rows).set_axis(times)
