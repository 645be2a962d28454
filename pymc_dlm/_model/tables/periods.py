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
# Gaps are even if the longest is at most this many times the shortest. That lets through months of
# unequal length, and days across a clock change.
_EVEN = 1.2
# A gap of this many times the usual one has skipped a row.
_SKIPPED = 1.5
# Rows that are more than this share of a month apart stand for whole months.
_WHOLE_MONTH = 0.75
# Months are cut into at most three parts, which gives a year this many rows.
_MAX_PARTS_OF_MONTHS = 36
# In days: the longest usual gap of daily rows, and the longest mean gap of rows on fixed weekdays.
_DAILY_GAP = 1.5
_WEEKDAYS_GAP = 5
# Clocks change before this hour.
_SMALL_HOURS = 4
# Counts are rounded to this many decimals, so that 24 hours make exactly one day.
_DECIMALS = 6


class Period(NamedTuple):
    """A day, a week or a year. In hourly data from 9 to 5, a day has 8 `rows` and 24 `ticks`."""

    name: str
    rows: float
    ticks: float  # how many rows it would have at the usual spacing, if it had no closed hours
    is_counted: bool  # whether a count of rows stays in time with the local clock

    @property
    def duration(self) -> pd.Timedelta:
        return _DAYS[self.name] * _DAY


def _is_even(gaps: Array) -> bool:
    return bool(gaps.max() <= _EVEN * gaps.min())


def _coarse_year(times: pd.DatetimeIndex, gaps: Array) -> float:
    """The rows in a year, for rows that are several days or more apart."""
    spacing = float(np.median(gaps))
    months = spacing / (_DAYS["year"] / 12)
    # The rows in a year if each is some whole months, or an equal part of one.
    is_whole_months = months > _WHOLE_MONTH
    by_months = 12 / round(months) if is_whole_months else 12 * round(1 / months)
    if is_whole_months and (times.day.nunique() == 1 or times.is_month_end.all()):
        return by_months
    # Months, their halves and their thirds differ in length, where four weeks or 30 days do not.
    is_fixed = gaps.min() > 0 and (gaps % gaps.min() == 0).all()
    unskipped = gaps[gaps < _SKIPPED * spacing]
    mismatch = abs(unskipped.mean() * by_months / _DAYS["year"] - 1)
    if not is_fixed and by_months <= _MAX_PARTS_OF_MONTHS and mismatch < _CALENDAR_SLACK:
        return by_months
    return _DAYS["year"] / spacing


def _rows_by_weekday(times: pd.DatetimeIndex, gaps: Array) -> Array:
    """The usual number of rows on each weekday that has any."""
    spans_a_week = gaps.sum() >= _DAYS["week"]
    weekdays = np.unique(times.day_of_week) if spans_a_week else np.arange(7)
    # The first and the last day may be partial.
    counts = times.normalize().value_counts().sort_index().iloc[1:-1]
    if _is_even(gaps) or counts.empty:
        return np.full(len(weekdays), round(1 / np.median(gaps), _DECIMALS))
    usual = counts.groupby(pd.DatetimeIndex(counts.index).day_of_week).median()
    return usual.reindex(weekdays).fillna(counts.median()).to_numpy(float)


def _has_weeks(times: pd.DatetimeIndex, gaps: Array) -> bool:
    """Whether rows come daily or faster, or on a few fixed days of the week."""
    if np.median(gaps) <= _DAILY_GAP:
        return True
    if _is_even(gaps):
        return False
    return bool(gaps.mean() < _WEEKDAYS_GAP and 1 < times.day_of_week.nunique() < 7)


def _meets_clock_changes(index: pd.Index, times: pd.DatetimeIndex, gaps: Array) -> bool:
    """Whether a clock change adds or removes a row. Opening hours in the daytime are safe."""
    if str(getattr(index, "tz", None)) in ("None", "UTC"):
        return False
    return bool(times.hour.min() < _SMALL_HOURS or _is_even(gaps))


def _period(name: str, rows: float, gaps: Array, *, is_counted: bool) -> Period:
    ticks = round(_DAYS[name] / float(np.median(gaps)), _DECIMALS)
    return Period(name=name, rows=float(rows), ticks=ticks, is_counted=is_counted)


def find_periods(index: pd.Index, irregular: bool = False) -> list[Period]:
    """The periods of an increasing index, the shortest first. It has none if it has no dates.

    The last is always the year. One with fewer than 2 rows is no season. With `irregular`, uneven
    gaps may be skipped rows. Otherwise they are taken for a timetable that repeats.
    """
    times = local_times(index)
    if times is None or len(times) < 2:
        return []
    gaps = np.diff(times.to_numpy()) / np.timedelta64(1, "D")  # in days
    if np.median(gaps) <= 0:
        return []
    is_counted = not irregular or _is_even(gaps)
    if not _has_weeks(times, gaps):
        return [_period("year", _coarse_year(times, gaps), gaps, is_counted=is_counted)]

    by_weekday = _rows_by_weekday(times, gaps)
    per_day = float(np.median(by_weekday))
    per_week = float(by_weekday.sum())
    if per_day > 1 and _meets_clock_changes(index, times, gaps):
        is_counted = False
    are_days_alike = bool(np.ptp(by_weekday) == 0)
    return [
        _period("day", per_day, gaps, is_counted=is_counted and are_days_alike),
        _period("week", per_week, gaps, is_counted=is_counted),
        _period("year", per_week * _DAYS["year"] / 7, gaps, is_counted=is_counted),
    ]
