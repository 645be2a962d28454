"""Where each row falls in a cycle of the calendar: the year, the month, or a season."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..._model.tables.clock import local_times
from .seasons import Season

# In the weeks up to Christmas Day, those that line up with it are this much likelier to differ.
_CHRISTMAS, _CHRISTMAS_WEIGHT = 358, 20.0


@dataclass(frozen=True)
class Ruler:
    """Numbers the rows' places in a cycle of `length`, counting on from one cycle to the next."""

    kind: Literal["year", "month", "month_end", "season"]
    length: int
    weekmask: tuple[bool, ...] = (True,) * 7  # the weekdays that count towards a month's end
    season: Season | None = None

    @property
    def reads_dates(self) -> bool:
        return self.season is None or self.season.duration is not None

    def positions(self, index: pd.Index) -> Indices:
        if self.season is not None:
            return self.season.positions(index)
        times = pd.DatetimeIndex(local_times(index))
        if self.kind == "year":
            is_after_leap_day = times.is_leap_year & (times.day_of_year > 59)
            day = times.day_of_year - 1 - is_after_leap_day
            return np.asarray((times.year - times.year[0]) * self.length + day, np.int64)
        days = times.to_numpy("M8[D]")
        months = days.astype("M8[M]")
        if self.kind == "month":
            place = np.asarray(times.day) - 1
        else:
            tomorrow, next_month = days + np.timedelta64(1, "D"), months + np.timedelta64(1, "M")
            left = np.busday_count(tomorrow, next_month.astype("M8[D]"), self.weekmask)
            place = self.length - 1 - left
        return (months - months[0]).astype(np.int64) * self.length + place


YEAR = Ruler("year", 365)


def season_ruler(season: Season) -> Ruler:
    return Ruler("season", season.phases, season=season)


def month_rulers(y: pd.Series) -> list[Ruler]:
    """From the month's end, by the weekdays on which y has values, and from its start."""
    weekdays = set(pd.DatetimeIndex(local_times(y.index)).day_of_week[y.notna()])
    weekmask = tuple(day in weekdays for day in range(7))
    return [Ruler("month_end", 31, weekmask=weekmask), Ruler("month", 31)]


def days_apart(index: pd.Index) -> float:
    """The usual step between rows; NaN if they have no dates."""
    times = local_times(index)
    if times is None or len(times) < 2:
        return np.nan
    return pd.Series(times).diff().median() / pd.Timedelta(days=1)


def week_weights(firsts: Indices) -> Array:
    """The prior weight of a special week that starts at each of these places in the year."""
    return np.where(np.isin(firsts, _CHRISTMAS - 7 * np.arange(4)), _CHRISTMAS_WEIGHT, 1.0)
