"""Matching the rows of a table, such as regressors or exposures, to the times of a series."""

from typing import TypeVar

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Indices
from .times import as_times, lacks_years, likeliest_times
from .zones import localised

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def times_like(index: pd.Index, template: pd.Index) -> pd.Index:
    """Dates in the time zone of `template`, or as its periods. Other labels stay as they are."""
    if not isinstance(template, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    dates = index
    if index.inferred_type == "string" and not lacks_years(index):
        dates = likeliest_times(index)
    if not isinstance(dates, pd.DatetimeIndex):
        return index
    if isinstance(template, pd.PeriodIndex):
        return dates.tz_localize(None).to_period(template.freq)
    if dates.tz is not None and template.tz is not None:
        return dates.tz_convert(template.tz)
    # A time without a zone is one on the local clock.
    return localised(dates, template.tz)


def find_rows(index: pd.Index, times: pd.Index, argument: str) -> Indices:
    """For each time, its row in the table that has this index, or -1 if it has none."""
    table_times = as_times(index, argument)
    if table_times.equals(times):
        return np.arange(len(times))
    labelled_rows = np.flatnonzero(~table_times.isna())
    labels = table_times[labelled_rows]
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()][0]
        raise ValueError(f"{argument} repeats the time {repeated}. Keep one row for each time.")
    # The -1 of a time that is not found picks the -1 at the end.
    return np.append(labelled_rows, -1)[labels.get_indexer(times)]


def has_rows(index: pd.Index, times: pd.Index, argument: str) -> bool:
    """Whether the table that has this index has a row for each time."""
    return bool((find_rows(index, times, argument) >= 0).all())


def rows_at(table: Labelled, times: pd.Index, argument: str) -> Labelled:
    """The table at these times, with NaN where it has no row. It must have at least one."""
    rows = find_rows(table.index, times, argument)
    if len(times) and (rows < 0).all():
        start = f"starts at {table.index[0]!r}" if len(table) else "is empty"
        raise ValueError(
            f"{argument} shares no times with the data: its index {start}, and theirs starts at "
            f"{times[0]!r}. Give it the data's times, or pass its .to_numpy() to match rows by "
            "position."
        )
    return table.reset_index(drop=True).reindex(rows).set_axis(times)
