"""The seasons of a series, from its dates or from the periods that the user gives."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..._model.tables.clock import local_times
from ..._model.tables.periods import Period, find_periods

# The harmonics of the shortest season, and of any other. A week holds seven days' shapes.
_HARMONICS, _MORE_HARMONICS, _WEEK_HARMONICS = 12, 10, 24
# Above this many rows, a season that was read from the dates is easily confused with a trend. So
# it fades in between these numbers of cycles.
_LONG, _FADE_IN = 24, (1.2, 1.9)
WEEKS = 52


class Season(NamedTuple):
    name: str
    rows: float
    harmonics: int
    duration: pd.Timedelta | None = None  # if it must be read from the local clock
    ticks: float | None = None  # then, the usual steps in that duration
    trust: float = 1.0  # the share of its usual prior standard deviation that it gets

    @property
    def orders(self) -> Array:
        """The harmonic of each state."""
        orders = np.repeat(np.arange(1.0, self.harmonics + 1), 2)
        return orders[:-1] if 2 * self.harmonics == (self.ticks or self.rows) else orders

    @property
    def phases(self) -> int:
        """The parts that a cycle is cut into: one for each row, but at most the weeks of a year."""
        count = round(self.ticks or self.rows)
        return min(count, WEEKS) if self.name == "year" else count

    def _turns(self, index: pd.Index) -> Array:
        """The cycles that have passed since the first row."""
        if self.duration is not None and (times := local_times(index)) is not None:
            return np.asarray((times - times[0]) / self.duration)
        return np.arange(len(index)) / self.rows

    def positions(self, index: pd.Index) -> Indices:
        """The phases that have passed since the first row."""
        return np.floor(self._turns(index) * self.phases + 0.5).astype(np.int64)

    def columns(self, index: pd.Index) -> Array:
        """(rows, states): its sinusoids."""
        shifts = np.arange(len(self.orders)) % 2 / 4
        return np.cos(2 * np.pi * (self._turns(index)[:, None] % 1 * self.orders - shifts))


class Rhythm(NamedTuple):
    seasons: list[Season]  # the shortest first
    too_long: list[float]  # the periods that the data are too short for
    rows_per_year: (
        float  # the rows in a year; without dates, the longest period is a year or a week
    )
    is_seasonal: bool  # False if the user has ruled out every season


def read_periods(period: Any) -> list[float] | None:
    if period is None:
        return None
    periods = list(period) if np.ndim(period) == 1 or isinstance(period, set) else [period]
    for x in periods:
        is_number = isinstance(x, numbers.Real) and not isinstance(x, bool)
        if not (is_number and (x == 1 or 2 <= float(x) < np.inf)):
            raise ValueError(
                "period must be 1 for no season, a number of at least 2 rows, or a list of such "
                f"numbers; got {period!r}."
            )
    return sorted({float(x) for x in periods} - {1.0})


def _season(period: Period, most: int, is_intraday: bool) -> Season:
    """With at most `most` harmonics."""
    if period.is_counted:
        return Season(period.name, period.rows, min(int(period.rows // 2), most))
    # Sinusoids of the clock run through the closed hours too, so opening hours need finer ones.
    resolved = period.ticks if is_intraday else min(period.rows, period.ticks)
    if period.name == "year":
        # Months differ in length, so on the clock no harmonic can just alternate in sign.
        resolved = min(period.rows - 1, period.ticks)
    harmonics = min(int(resolved // 2), most)
    return Season(period.name, period.rows, harmonics, period.duration, period.ticks)


def find_rhythm(y: pd.Series, period: Any, irregular: bool) -> Rhythm:
    given, periods = read_periods(period), find_periods(y.index, irregular)
    is_intraday = bool(periods) and periods[0].name == "day" and periods[0].rows >= 2
    if periods:
        rows_per_year = periods[-1].rows
    else:
        rows_per_year = max(given or [1.0])
        rows_per_year *= 365.25 / 7 if rows_per_year in (5, 7) else 1
    if given is not None:
        names = ["seasonal"] if len(given) == 1 else [f"seasonal_{x:g}" for x in given]
        periods = [
            Period(name=name, rows=rows, ticks=rows, is_counted=True)
            for name, rows in zip(names, given, strict=True)
        ]
    seen = np.flatnonzero(y.notna())
    span, seasons, too_long = seen[-1] - seen[0] + 1, list[Season](), []
    for found in (x for x in periods if x.rows >= 2):
        trust = float(span > found.rows)
        if given is None and found.rows > _LONG:
            trust = float(np.interp(span / found.rows, _FADE_IN, (0, 1))) ** 2
        if not trust:
            too_long.append(found.rows)
            continue
        most = _HARMONICS
        if seasons:
            most = _WEEK_HARMONICS if found.rows < 8 * seasons[-1].rows else _MORE_HARMONICS
        season = _season(found, most, is_intraday)
        if season.harmonics:
            seasons.append(season._replace(trust=trust))
    return Rhythm(
        seasons=seasons,
        too_long=too_long,
        rows_per_year=max(rows_per_year, 1.0),
        is_seasonal=given != [],
    )
