"""The times that follow each of many series, where the others show what its own rows cannot."""

import warnings
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._model.tables.spacing import continue_times, likely_times, mark_gaps
from ..._model.tables.times import as_times, time_order
from ..inputs import TableLike
from .panels import Panel

# Dates that span less than this need not show whether weekends and nights are closed.
_TELLING_SPAN = pd.Timedelta(days=21)


class SeriesToForecast(NamedTuple):
    y: TableLike
    next_times: pd.Index | None = None  # if the other series tell them


def _times_of(y: TableLike) -> pd.Index | None:
    """A series' times; None if it has none, or has faults that its own fit will report."""
    if not isinstance(y, pd.Series) or y.empty:
        return None
    with suppress(ValueError):
        index = as_times(y.index, "y")
        if index.is_unique and not index.hasnans:
            return index
    return None


def _comparable_times(panel: Panel) -> list[dict[Hashable, pd.Index]]:
    """The series' times by name, in groups whose labels are of one type."""
    groups: dict[Hashable, dict[Hashable, pd.Index]] = defaultdict(dict)
    for name, y in panel.series.items():
        index = _times_of(y)
        if index is not None:
            # Dates in seconds and in nanoseconds can share a calendar.
            kind = str(index.tz) if isinstance(index, pd.DatetimeIndex) else index.dtype
            groups[kind][name] = index
    return list(groups.values())


def _is_short(index: pd.Index) -> bool:
    """Whether an index may be too short to show its calendar."""
    if getattr(index, "freq", None) is not None or isinstance(index, pd.RangeIndex):
        return False
    if len(index) <= 2:
        return True
    return isinstance(index, pd.DatetimeIndex) and index[-1] - index[0] < _TELLING_SPAN


def _shared_calendar(indexes: list[pd.Index], steps: int, *, irregular: bool) -> pd.Index | None:
    """The times of all the series and `steps` more; None if they follow no one calendar."""
    union = indexes[0].append(indexes[1:]).unique()
    union = union[time_order(union)]
    ahead = likely_times(union, steps)
    if ahead is None:
        return None
    if not irregular and continue_times(union, 1) is None:
        # A time that no series has is a gap in the calendar, and still one of its rows.
        union = mark_gaps(pd.Series(0.0, union)).index
        ahead = continue_times(union, steps)
        if ahead is None:
            return None
    calendar = union.append(ahead)
    return calendar if calendar.is_unique else None


def _on_calendar(
    y: pd.Series, times: pd.Index, calendar: pd.Index, steps: int, *, is_long: bool
) -> SeriesToForecast:
    """y, whose times these are, with the calendar's next ones if it keeps to the calendar."""
    rows = calendar.get_indexer(times)
    next_times = calendar[rows[-1] + 1 : rows[-1] + 1 + steps]
    if (np.diff(rows) == 1).all():
        return SeriesToForecast(y=y, next_times=next_times)
    if is_long and len(y) == 2:
        warnings.warn(
            f"The series {y.name!r} has only two rows, {y.index[0]} and {y.index[1]}. The table's "
            "times between those are taken as gaps.",
            stacklevel=4,
        )
        with_gaps = y.reindex(calendar[rows[0] : rows[1] + 1])
        return SeriesToForecast(y=with_gaps, next_times=next_times)
    return SeriesToForecast(y=y)


def with_next_times(
    panel: Panel, steps: int, *, irregular: bool
) -> dict[Hashable, SeriesToForecast]:
    """Each series, with its next times if it is short or may skip the same days as the others."""
    result = {name: SeriesToForecast(y=y) for name, y in panel.series.items()}
    for indexes in _comparable_times(panel):
        in_doubt = [name for name, index in indexes.items() if irregular or _is_short(index)]
        if not in_doubt:
            continue
        calendar = _shared_calendar(list(indexes.values()), steps, irregular=irregular)
        if calendar is None:
            continue
        for name in in_doubt:
            y = panel.series[name]
            result[name] = _on_calendar(y, indexes[name], calendar, steps, is_long=panel.is_long)
    return result
