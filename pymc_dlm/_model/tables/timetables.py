"""Opening hours and closed weekdays: times that repeat from week to week on the local clock."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Indices
from .calendars import Grid
from .zones import localised

_MONDAY = np.datetime64("1970-01-05")
# Times that leave more of a timetable empty than this do not follow it.
_MAX_SKIPPED = 0.25
# The days that the data must span to show any other week than a full one or Monday to Friday.
_LEAST_SPAN_INTRADAY = 14
_LEAST_SPAN_DAILY = 21


def _candidates(since_monday: Indices, day: int) -> Iterator[Indices]:
    """The sets of times within a week that might be the open ones, the simplest first.

    Times are counted from a Monday, in units of which a day has `day`. A closure must come round
    again before it can be told from rows that are missing.
    """
    hours = np.unique(since_monday % day)
    span = (since_monday[-1] - since_monday[0]) / day
    is_intraday = len(hours) > 1
    if is_intraday and len(since_monday) > 2 * len(hours):
        for open_days in (7, 5):
            yield (day * np.arange(open_days)[:, None] + hours).ravel()
    if span >= (_LEAST_SPAN_INTRADAY if is_intraday else _LEAST_SPAN_DAILY):
        yield np.unique(since_monday % (7 * day))


def _grid(index: pd.DatetimeIndex, since_monday: Indices, week: int, opening: Indices) -> Grid:
    """The grid that has the times `opening` in every week."""
    weeks, within = np.divmod(since_monday, week)
    counts = weeks * len(opening) + np.searchsorted(opening, within)

    def at(slots: Indices) -> pd.DatetimeIndex:
        weeks, places = np.divmod(counts[0] + slots, len(opening))
        elapsed = (weeks * week + opening[places]).astype(f"m8[{index.unit}]")
        wall = pd.DatetimeIndex(_MONDAY + elapsed, name=index.name)
        return localised(wall, index.tz)

    return Grid(slots=counts - counts[0], at=at)


def find_timetable(index: pd.Index) -> Grid | None:
    """The weekly timetable that increasing dates follow with the fewest skips, if there is one."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return None
    since_monday = (index.tz_localize(None).to_numpy() - _MONDAY).view(np.int64)
    if (np.diff(since_monday) <= 0).any():
        return None
    day = int(np.timedelta64(1, "D") / np.timedelta64(1, index.unit))
    grids = [
        _grid(index, since_monday, 7 * day, opening)
        for opening in _candidates(since_monday, day)
        if np.isin(since_monday % (7 * day), opening).all()
    ]
    grids = [grid for grid in grids if grid.skipped <= _MAX_SKIPPED * len(index)]
    return min(grids, key=lambda grid: grid.skipped, default=None)
