"""What an index says on the local clock: each row's date, the days that it covers, and seasons."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from .coordinates import storable
from .times import read_date, readings

_DAY = pd.Timedelta(days=1)


def local_times(index: pd.Index | None) -> pd.DatetimeIndex | None:
    """The wall-clock times of an index, or None if it has no dates."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(storable(index))
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    times = None if index is None else next((x.times for x in readings(index)), None)
    return times if isinstance(times, pd.DatetimeIndex) else None


def clock_field(times: pd.DatetimeIndex, by: str) -> Any:
    """The hour, the dayofweek or the month of each time."""
    return np.asarray(getattr(times, "day_of_week" if by == "dayofweek" else by))


def _step(times: pd.DatetimeIndex) -> pd.Timedelta:
    return pd.Series(times).diff().median() if len(times) > 1 else _DAY


def _instants(periods: pd.PeriodIndex, how: Literal["start", "end"]) -> pd.DatetimeIndex:
    """The first or the last microsecond of each. pandas 2's own nanoseconds begin in 1677."""
    return pd.DatetimeIndex(periods.asfreq("us", how).asi8.view("M8[us]"))


def _period_days(periods: pd.PeriodIndex) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    return _instants(periods, "start").normalize(), _instants(periods, "end").normalize()


def covered_days(index: pd.Index) -> tuple[Any, Any]:
    """The first and the last day that each row of a dated index stands for.

    A month's end closes its period. So does a week's date, as in pandas, unless it is a Monday or
    the frequency is a count of days.
    """
    if isinstance(index, pd.PeriodIndex):
        return _period_days(index)
    times: Any = local_times(index)
    days, step = times.normalize(), _step(times)
    if step < 1.5 * _DAY:
        return days, days
    if step > 27 * _DAY:
        months, n = days.to_period("M"), round(step / _DAY / 30.4)
        months = months - (n - 1) if (days.day > 24).all() else months
        return _period_days(months)[0], _period_days(months + (n - 1))[1]
    step, is_counted = step.round("D"), isinstance(getattr(index, "freq", None), pd.offsets.Day)
    if step.days % 7 == 0 and days[0].day_of_week != 0 and not is_counted:
        return days - step + _DAY, days
    return days, days[1:].append(days[-1:] + step) - _DAY


def _bounds(index: pd.Index, time: Any) -> tuple[Any, Any, Any]:
    """Times that can be compared: the index's, and the first and the last that `time` means."""
    if index.dtype.kind in "iuf" and isinstance(time, int | float | np.number):
        return index, time, time
    if index.dtype.kind == "m":
        return index, pd.Timedelta(time), pd.Timedelta(time)
    if (times := local_times(index)) is None or (index.inferred_type == "string" and time in index):
        row = index.tolist().index(time)
        return np.arange(len(index)), row, row
    date = read_date(time)
    if isinstance(date, pd.Period):
        period = pd.PeriodIndex([date])
        return times, _instants(period, "start")[0], _instants(period, "end")[0]
    return index if date.tz else times, date, date


def rows_around(index: pd.Index, time: Any, argument: str) -> tuple[int, int]:
    """The numbers of rows before a time, and up to its end. "2024-03" means all of March."""
    try:
        times, first, last = _bounds(index, time)
        ends = _instants(index, "end") if isinstance(index, pd.PeriodIndex) else times
        return int((ends < first).sum()), int((times <= last).sum())
    except (TypeError, ValueError):
        is_dated_text = isinstance(time, str) and local_times(index) is not None
        raise ValueError(
            f"{argument} must be a time like those of the data, such as {index[0]}; got {time!r}."
            + (" Write a date in full, as year-month-day." if is_dated_text else "")
        ) from None
