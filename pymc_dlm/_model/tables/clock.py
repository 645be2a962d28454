"""What an index says on the local clock: each row's date, and the days that the row covers."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Indices
from .coordinates import storable
from .times import likeliest_times, read_date

_DAY = pd.Timedelta(days=1)
# Rows are daily or finer below the first spacing, and are whole months above the second.
_DAILY_BELOW = 1.5 * _DAY
_MONTHLY_ABOVE = 27 * _DAY
_DAYS_IN_MONTH = 30.4
# Dates after this day of the month stand for the month's end, as its last business day does.
_LATE_IN_MONTH = 24
_MONDAY = 0


def local_times(index: pd.Index | None) -> pd.DatetimeIndex | None:
    """The wall-clock times of an index, or None if it has no dates."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(storable(index))
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    times = None if index is None else likeliest_times(index)
    return times if isinstance(times, pd.DatetimeIndex) else None


def clock_field(times: pd.DatetimeIndex, by: str) -> Indices:
    """The hour, the dayofweek or the month of each time."""
    return np.asarray(getattr(times, "day_of_week" if by == "dayofweek" else by))


def typical_spacing(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The median time from one row to the next, or NaT if there are fewer than two rows."""
    return pd.Series(times).diff().median() if len(times) > 1 else pd.NaT


def _instants(periods: pd.PeriodIndex, how: Literal["start", "end"]) -> pd.DatetimeIndex:
    """The first or the last microsecond of each period. pandas 2's nanoseconds begin in 1677."""
    return pd.DatetimeIndex(periods.asfreq("us", how).asi8.view("M8[us]"))


def _days_of_periods(
    first: pd.PeriodIndex, last: pd.PeriodIndex
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The days on which the periods `first` start, and those on which the periods `last` end."""
    return _instants(first, "start").normalize(), _instants(last, "end").normalize()


def covered_days(index: pd.Index) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The first and the last day that each row of a dated index stands for.

    A date is usually the first day of its row. But a month's end is the last day, and so is a
    weekly date, as in pandas, unless it is a Monday or the frequency is a number of days.
    """
    if isinstance(index, pd.PeriodIndex):
        return _days_of_periods(index, index)
    times = pd.DatetimeIndex(local_times(index))
    days = times.normalize()
    spacing = typical_spacing(times) if len(times) > 1 else _DAY
    if spacing < _DAILY_BELOW:
        return days, days

    if spacing > _MONTHLY_ABOVE:
        further_months = round(spacing / _DAY / _DAYS_IN_MONTH) - 1
        first_months = days.to_period("M")
        if (days.day > _LATE_IN_MONTH).all():
            first_months = first_months - further_months
        return _days_of_periods(first_months, first_months + further_months)

    spacing = spacing.round("D")
    counts_days = isinstance(getattr(index, "freq", None), pd.offsets.Day)
    if spacing.days % 7 == 0 and days[0].day_of_week != _MONDAY and not counts_days:
        return days - spacing + _DAY, days
    next_days = days[1:].append(days[-1:] + spacing)
    return days, next_days - _DAY


class _Comparable(NamedTuple):
    """An index and one time, in forms that can be compared."""

    times: pd.Index
    first: object  # the first and the last instant that the time stands for
    last: object


def _comparable(index: pd.Index, time: object) -> _Comparable:
    if index.dtype.kind in "iuf" and isinstance(time, int | float | np.number):
        return _Comparable(times=index, first=time, last=time)
    if index.dtype.kind == "m":
        elapsed = pd.Timedelta(time)
        return _Comparable(times=index, first=elapsed, last=elapsed)
    times = local_times(index)
    if times is None or (index.inferred_type == "string" and time in index):
        # The time is one of the labels, so row numbers are compared.
        row = index.tolist().index(time)
        return _Comparable(times=pd.RangeIndex(len(index)), first=row, last=row)
    date = read_date(time)
    if isinstance(date, pd.Period):
        period = pd.PeriodIndex([date])
        return _Comparable(
            times=times, first=_instants(period, "start")[0], last=_instants(period, "end")[0]
        )
    return _Comparable(times=index if date.tz else times, first=date, last=date)


def rows_around(index: pd.Index, time: object, argument: str) -> tuple[int, int]:
    """The number of rows before a time, and the number up to its end.

    A time may be a span: "2024-03" means all of March.
    """
    try:
        starts, first, last = _comparable(index, time)
        ends = _instants(index, "end") if isinstance(index, pd.PeriodIndex) else starts
        return int((ends < first).sum()), int((starts <= last).sum())
    except (TypeError, ValueError):
        message = (
            f"{argument} must be a time like those of the data, such as {index[0]}; got {time!r}."
        )
        if isinstance(time, str) and local_times(index) is not None:
            message += " Write a date in full, as year-month-day."
        raise ValueError(message) from None
