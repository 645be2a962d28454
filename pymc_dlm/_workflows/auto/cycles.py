"""Where each row falls in a cycle of the calendar: the year, the month, or a season."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..._model.tables.clock import local_times, typical_spacing
from .seasons import Season

# The number of 28 February among the days of a year, counted from 1.
_END_OF_FEBRUARY = 59
# The place of Christmas Day in the year. The week that starts on it, and the three weeks before
# that, are this much likelier to be special than any other seven days.
_CHRISTMAS = 358
_CHRISTMAS_WEIGHT = 20.0


@dataclass(frozen=True)
class CalendarCycle:
    """A cycle with `length` places, such as the 365 days of a year.

    A "month" counts its days from its start, and a "month_end" lines them up by its end.
    """

    kind: Literal["year", "month", "month_end", "season"]
    length: int
    weekmask: tuple[bool, ...] = (True,) * 7  # the weekdays that count towards a month's end
    season: Season | None = None

    @property
    def reads_dates(self) -> bool:
        return self.season is None or self.season.duration is not None

    def positions(self, index: pd.Index) -> Indices:
        """For each row, `length` times the number of its cycle, plus its place in that cycle."""
        if self.season is not None:
            return self.season.positions(index)
        times = pd.DatetimeIndex(local_times(index))
        if self.kind == "year":
            return self._positions_in_years(times)
        return self._positions_in_months(times)

    def _positions_in_years(self, times: pd.DatetimeIndex) -> Indices:
        # A leap day shares the place of the day before, so that every date keeps its place.
        is_shifted = times.is_leap_year & (times.day_of_year > _END_OF_FEBRUARY)
        places = np.where(is_shifted, times.day_of_year - 2, times.day_of_year - 1)
        return np.asarray((times.year - times.year[0]) * self.length + places, np.int64)

    def _positions_in_months(self, times: pd.DatetimeIndex) -> Indices:
        days = times.to_numpy("M8[D]")
        months = days.astype("M8[M]")
        if self.kind == "month":
            places = np.asarray(times.day) - 1
        else:
            tomorrow = days + np.timedelta64(1, "D")
            next_month = (months + np.timedelta64(1, "M")).astype("M8[D]")
            days_left = np.busday_count(tomorrow, next_month, self.weekmask)
            places = self.length - 1 - days_left
        return (months - months[0]).astype(np.int64) * self.length + places


YEAR = CalendarCycle(kind="year", length=365)


def season_cycle(season: Season) -> CalendarCycle:
    """The cycle whose places are a season's phases."""
    return CalendarCycle(kind="season", length=season.phases, season=season)


def month_cycles(y: pd.Series) -> list[CalendarCycle]:
    """The month counted from its end, by the weekdays on which y has values, and from its start."""
    weekdays = set(pd.DatetimeIndex(local_times(y.index)).day_of_week[y.notna()])
    weekmask = tuple(day in weekdays for day in range(7))
    return [
        CalendarCycle(kind="month_end", length=31, weekmask=weekmask),
        CalendarCycle(kind="month", length=31),
    ]


def days_apart(index: pd.Index) -> float:
    """The usual spacing of the rows in days; NaN if they have no dates."""
    times = local_times(index)
    if times is None or len(times) < 2:
        return np.nan
    return typical_spacing(times) / pd.Timedelta(days=1)


def week_weights(first_days: Indices) -> Array:
    """The prior weight of a special week that starts at each of these places in the year."""
    christmas_weeks = _CHRISTMAS - 7 * np.arange(4)
    return np.where(np.isin(first_days, christmas_weeks), _CHRISTMAS_WEIGHT, 1.0)
