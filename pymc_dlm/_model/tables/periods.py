"""The periods that dates imply: how many rows make a day, a week and a year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from .clock import local_times

_DAY = pd.Timedelta(days=1)
_DAYS = {"day": 1.0, "week": 7.0, "year": 365.25}
# Four weeks are 8% shorter than a month, and a fortnight than half of one.
_CALENDAR_SLACK = 0.04


class Period(NamedTuple):
    """A day, a week or a year. In hourly data from 9 to 5, a day has 8 `rows` and 24 `ticks`."""

    name: str
    rows: float
    ticks: float  # the usual steps that fit into it on the clock, open or closed
    is_counted: bool  # whether counting rows keeps step with the local clock

    @property
    def duration(self) -> pd.Timedelta:
        return _DAYS[self.name] * _DAY


def _steps(times: pd.DatetimeIndex) -> Array:
    """In days."""
    return np.diff(times.to_numpy()) / np.timedelta64(1, "D")


def _is_even(steps: Array) -> bool:
    """Months of unequal length are even, and so are days across a clock change."""
    return bool(steps.max() <= 1.2 * steps.min())


def _coarse_year(times: pd.DatetimeIndex, steps: Array) -> float:
    """The rows in a year, for steps of several days or more."""
    step = float(np.median(steps))
    months = step / (_DAYS["year"] / 12)
    by_months = 12 / round(months) if months > 0.75 else 12 * round(1 / months)
    if months > 0.75 and (times.day.nunique() == 1 or times.is_month_end.all()):
        return by_months
    # Months, their halves and their thirds differ in length, where four weeks or 30 days do not.
    is_fixed = steps.min() > 0 and (steps % steps.min() == 0).all()
    unskipped = steps[steps < 1.5 * step]
    mismatch = abs(unskipped.mean() * by_months / _DAYS["year"] - 1)
    if not is_fixed and by_months <= 36 and mismatch < _CALENDAR_SLACK:
        return by_months
    return _DAYS["year"] / step


def _rows_by_weekday(times: pd.DatetimeIndex, steps: Array) -> Array:
    """The usual number of rows on each weekday that has any."""
    weekdays = np.unique(times.day_of_week) if steps.sum() >= 7 else np.arange(7)
    # The first and the last day may be partial.
    counts = times.normalize().value_counts().sort_index().iloc[1:-1]
    if _is_even(steps) or counts.empty:
        return np.full(len(weekdays), round(1 / np.median(steps), 6))
    usual = counts.groupby(pd.DatetimeIndex(counts.index).day_of_week).median()
    return usual.reindex(weekdays).fillna(counts.median()).to_numpy(float)


def _has_weeks(times: pd.DatetimeIndex, steps: Array) -> bool:
    """Whether rows come daily or faster, or on a few fixed days of the week."""
    if np.median(steps) <= 1.5:
        return True
    return not _is_even(steps) and bool(steps.mean() < 5 and 1 < times.day_of_week.nunique() < 7)


def _meets_clock_changes(index: pd.Index, times: pd.DatetimeIndex, day: float) -> bool:
    """Clocks change in the small hours, so opening hours keep their count of rows."""
    if str(getattr(index, "tz", None)) in ("None", "UTC") or day <= 1:
        return False
    return bool(times.hour.min() < 4 or _is_even(_steps(times)))


def find_periods(index: pd.Index, irregular: bool = False) -> list[Period]:
    """The periods of an index in order, the shortest first; none if it has no dates.

    The last is always the year. One with fewer than 2 rows is no season. With `irregular`, uneven
    steps may be skipped rows, and are otherwise a timetable that repeats.
    """
    times = local_times(index)
    if times is None or len(times) < 2:
        return []
    steps = _steps(times)
    if np.median(steps) <= 0:
        return []
    is_counted = not irregular or _is_even(steps)

    def period(name: str, rows: float, is_counted: bool) -> Period:
        ticks = round(_DAYS[name] / float(np.median(steps)), 6)
        return Period(name=name, rows=float(rows), ticks=ticks, is_counted=is_counted)

    if not _has_weeks(times, steps):
        return [period("year", _coarse_year(times, steps), is_counted)]
    by_weekday = _rows_by_weekday(times, steps)
    day, week = float(np.median(by_weekday)), float(by_weekday.sum())
    is_counted = is_counted and not _meets_clock_changes(index, times, day)
    return [
        period("day", day, is_counted and bool(np.ptp(by_weekday) == 0)),
        period("week", week, is_counted),
        period("year", week * _DAYS["year"] / 7, is_counted),
    ]
