"""The times that follow each of many series, where the others show what its own rows cannot."""

import warnings
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._model.tables.spacing import continue_times, likely_times, mark_gaps
from ..._model.tables.times import as_times, time_order
from .panels import Panel

# Dates that span less than this need not show whether weekends and nights are closed.
_TELLING_SPAN = pd.Timedelta(days=21)


class Task(NamedTuple):
    y: Any
    times: pd.Index | None = None  # the next ones, if the other series tell them


def _index_of(y: Any) -> pd.Index | None:
    """None for what has no times, or has faults that its own fit will report."""
    if not isinstance(y, pd.Series) or y.empty:
        return None
    with suppress(ValueError):
        index = as_times(y.index, "y")
        if index.is_unique and not index.hasnans:
            return index
    return None


def _is_short(index: pd.Index) -> bool:
    """Whether an index may be too short to show its calendar."""
    if getattr(index, "freq", None) is not None or isinstance(index, pd.RangeIndex):
        return False
    if len(index) <= 2:
        return True
    return isinstance(index, pd.DatetimeIndex) and index[-1] - index[0] < _TELLING_SPAN


def _shared_calendar(indexes: list[pd.Index], steps: int, irregular: bool) -> pd.Index | None:
    """The times of all the series and `steps` more; None if they follow no one calendar."""
    union = indexes[0].append(indexes[1:]).unique()
    union = union[time_order(union)]
    ahead = likely_times(union, steps)
    if ahead is None:
        return None
    if not irregular and continue_times(union, 1) is None:
        union = mark_gaps(pd.Series(0.0, union)).index
        ahead = continue_times(union, steps)
    return None if ahead is None else union.append(ahead)


def _task(y: pd.Series, calendar: pd.Index, rows: Any, steps: int, is_long: bool) -> Task:
    """`rows` are the places of y's times in the calendar."""
    times = calendar[rows[-1] + 1 : rows[-1] + 1 + steps]
    if (np.diff(rows) == 1).all():
        return Task(y, times)
    if is_long and len(y) == 2:
        warnings.warn(
            f"The series {y.name!r} has only two rows, {y.index[0]} and {y.index[1]}. The table's "
            "times between those are taken as gaps.",
            stacklevel=4,
        )
        return Task(y.reindex(calendar[rows[0] : rows[1] + 1]), times)
    return Task(y)


def plan_tasks(panel: Panel, steps: int, irregular: bool) -> dict[Hashable, Task]:
    """Each series, with its next times if it is short or may skip the same days as the others."""
    tasks = {name: Task(y) for name, y in panel.series.items()}
    by_type: dict[Any, dict[Hashable, pd.Index]] = defaultdict(dict)
    for name, y in panel.series.items():
        if (index := _index_of(y)) is not None:
            # Dates in seconds and in nanoseconds can share a calendar.
            kind = str(index.tz) if isinstance(index, pd.DatetimeIndex) else index.dtype
            by_type[kind][name] = index
    for indexes in by_type.values():
        needy = [name for name, index in indexes.items() if irregular or _is_short(index)]
        calendar = _shared_calendar(list(indexes.values()), steps, irregular) if needy else None
        if calendar is None or not calendar.is_unique:
            continue
        for name in needy:
            rows = calendar.get_indexer(indexes[name])
            tasks[name] = _task(panel.series[name], calendar, rows, steps, panel.is_long)
    return tasks
