"""The seasons of a series, from its dates or from the periods that the user gives."""

import numbers
from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ...._kernels.runtime.jit import Array
from ...._model.tables.clock import local_times
from ..seasons import PeriodsLike

_DAY = pd.Timedelta(days=1)
_DURATIONS = {"day": _DAY, "week": 7 * _DAY, "year": 365.25 * _DAY}
# The harmonics of the shortest season, and of any other. A week holds seven days' shapes.
_HARMONICS, _MORE_HARMONICS, _WEEK_HARMONICS = 12, 10, 24
# Above this many rows, a season that was read from the dates must nearly have come round twice.
_LONG, _TWICE = 24, 1.9


class Season(NamedTuple):
    name: str
    rows: float
    harmonics: int
    duration: pd.Timedelta | None = None  # if it must be read from the local clock

    @property
    def orders(self) -> Array:
        """The harmonic of each state."""
        orders = np.repeat(np.arange(1.0, self.harmonics + 1), 2)
        return orders[:-1] if 2 * self.harmonics == self.rows else orders

    def columns(self, index: pd.Index) -> Array:
        """(rows, states): its sinusoids."""
        turns = np.arange(len(index)) / self.rows
        if self.duration is not None and (times := local_times(index)) is not None:
            turns = np.asarray((times - times[0]) / self.duration)
        shifts = np.arange(len(self.orders)) % 2 / 4
        return np.cos(2 * np.pi * (turns[:, None] % 1 * self.orders - shifts))


class Seasonality(NamedTuple):
    seasons: list[Season]  # the shortest first
    too_long: list[float]  # the periods that the data are too short for
    rows_per_year: float  # without dates, the longest period is taken for a year or a week


def read_periods(period: PeriodsLike) -> list[float] | None:
    if period is None:
        return None
    is_collection = isinstance(period, set) or np.ndim(period) == 1
    periods: list = list(cast(Iterable, period)) if is_collection else [period]
    for x in periods:
        is_number = isinstance(x, numbers.Real) and not isinstance(x, bool)
        if not (is_number and (x == 1 or 2 <= float(x) < np.inf)):
            raise ValueError(
                "period must be 1 for no season, a number of at least 2 rows, or a list of such "
                f"numbers; got {period!r}."
            )
    return sorted({float(x) for x in periods} - {1.0})


def _calendar(times: pd.DatetimeIndex) -> tuple[dict[str, float], float]:
    """The rows in a day, a week and a year, where those are seasons; and those in a year."""
    spacings = pd.Series(times).diff() / _DAY
    spacing = float(spacings.median())
    if spacing > 1.5:
        year = 365.25 / spacing
        # Months and their halves differ in length, where four weeks or 30 days do not.
        if spacing > 13 and (
            spacings.nunique() > 1 or len(set(times.day)) == 1 or all(times.is_month_end)
        ):
            year = 12 / round(spacing / 30.44) if spacing > 17 else 24
        return {"year": year}, year
    if spacing > 0.9:
        day = round(1 / spacing, 6)
    else:
        # The first and last days may be partial, and the data may keep to opening hours.
        counts = pd.Series(times.normalize()).value_counts(sort=False).iloc[1:-1]
        day = round(1 / spacing, 6)
        day = float(counts.median()) if len(counts) and counts.median() < day - 1 else day
    days = times.day_of_week.nunique() if times[-1] - times[0] >= 7 * _DAY else 7
    year = day * days * 365.25 / 7
    return {"day": day, "week": day * days, "year": year}, year


def _must_read_clock(
    index: pd.Index, times: pd.DatetimeIndex, rows_per_year: float, irregular: bool
) -> bool:
    """Whether counting rows would lose track of the local clock."""
    spacings = pd.Series(times).diff()
    has_time_zone = str(getattr(index, "tz", None)) not in ("None", "UTC")
    has_clock_changes = rows_per_year > 400 and has_time_zone
    return has_clock_changes or (irregular and spacings.max() > 1.2 * spacings.min())


def find_seasonality(y: pd.Series, period: PeriodsLike, irregular: bool) -> Seasonality:
    given, times = read_periods(period), local_times(y.index)
    if times is None or len(times) < 2:
        named, rows_per_year = dict[str, float](), max(given or [1.0])
        rows_per_year *= 365.25 / 7 if rows_per_year in (5, 7) else 1
    else:
        named, rows_per_year = _calendar(times)
    if given is not None:
        named = {"seasonal" if len(given) == 1 else f"seasonal_{x:g}": x for x in given}
    seen = np.flatnonzero(y.notna())
    span, seasons, too_long = seen[-1] - seen[0] + 1, list[Season](), []
    is_timed = (
        times is not None
        and given is None
        and _must_read_clock(y.index, times, rows_per_year, irregular)
    )
    for name, rows in ((name, rows) for name, rows in named.items() if rows >= 2):
        if span <= rows * (_TWICE if given is None and rows > _LONG else 1):
            too_long.append(rows)
            continue
        most = _HARMONICS
        if seasons:
            most = _WEEK_HARMONICS if rows < 8 * seasons[-1].rows else _MORE_HARMONICS
        # Months differ in length, so on the clock no harmonic can just alternate in sign.
        harmonics = min(int((rows - (is_timed and name == "year")) // 2), most)
        duration = _DURATIONS[name] if is_timed else None
        seasons += [Season(name, rows, harmonics, duration)] if harmonics else []
    return Seasonality(seasons, too_long, max(rows_per_year, 1.0))
