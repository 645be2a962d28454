"""Finding the evenly spaced grid on which some times lie.

The same times may lie on several grids: month starts are also days, with most of them skipped. So
`grids` offers all that it finds, and the caller takes the one that skips the fewest times.

*Wall* times are what a local clock shows, without their time zone.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC
from functools import partial
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.frequencies import to_offset
from pandas.tseries.offsets import BaseOffset

from ..._kernels.runtime.jit import Array, Indices
from .zones import home_zone, localised, wall_clock

Datetimes: TypeAlias = NDArray[np.datetime64]
Times: TypeAlias = pd.Index | np.ndarray

# Real-numbered times may miss their places by this share of the spacing, as decimal years do.
_SLACK = 0.25
# A month has at most this many rows on fixed days, spread evenly to within this many days.
_MAX_DAYS_IN_MONTH = 3
_UNEVEN_DAYS = 2
# As a day of the month, this stands for the last day of a month of any length.
_LAST_DAY = 31
# Times are listed one by one if there are at most this many, or this many for each row.
_MAX_LISTED = 50_000
_MAX_LISTED_PER_ROW = 200
# pandas is asked for the frequency of short stretches of the dates at this many places.
_STRETCHES = 25
# Rows that are fewer seconds apart than this follow the elapsed time across a clock change.
_LEAST_WALL_SPACING = 7200


class Grid(NamedTuple):
    """Evenly spaced times, numbered from 0 at the first of the given ones."""

    slots: Indices  # the numbers of the given times
    at: Callable[[Indices], Times]  # gives the times that have any such numbers

    @property
    def skipped(self) -> int:
        """How many times of the grid are missing between the given ones."""
        return int(self.slots[-1]) + 1 - len(self.slots)

    def through(self, convert: Callable[[Times], Times]) -> "Grid":
        """The same grid, with its times passed through a function."""
        return Grid(slots=self.slots, at=lambda slots: convert(self.at(slots)))


def _counted(counts: Indices, at: Callable[[Indices], Times], multiple: int = 0) -> Grid:
    """The coarsest grid through whole numbers, whose times `at` gives.

    Its spacing also divides `multiple`.
    """
    spacing = int(np.gcd.reduce(np.diff(counts), initial=multiple)) or 1
    return Grid(
        slots=(counts - counts[0]) // spacing, at=lambda slots: at(counts[0] + spacing * slots)
    )


def _fixed(times: np.ndarray) -> Grid:
    """The coarsest grid of one fixed duration through NumPy's datetimes or timedeltas."""
    return _counted(times.view(np.int64), lambda counts: counts.view(times.dtype))


def _business_days(days: Datetimes) -> Grid:
    return _counted(np.busday_count(days[0], days), partial(np.busday_offset, days[0]))


def _first_day(months: Indices) -> Indices:
    """The first day of each month. Months and days are both counted from 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def _monthly(days: Datetimes) -> Iterator[Grid]:
    """Grids of the same one to three days in each month, or of the day before its last.

    A short month's last day stands in for those that it lacks.
    """
    months = days.astype("M8[M]").astype(np.int64)
    day_of_month = days.astype(np.int64) - _first_day(months) + 1
    month_length = _first_day(months + 1) - _first_day(months)
    fixed_days = np.unique(day_of_month[day_of_month < month_length])
    if (day_of_month > fixed_days.max(initial=0)).any():
        fixed_days = np.append(fixed_days, _LAST_DAY)
    k = len(fixed_days)

    def at(counts: Indices) -> Datetimes:
        month, place = np.divmod(counts, k)
        day_after = np.minimum(_first_day(month) + fixed_days[place], _first_day(month + 1))
        return (day_after - 1).astype("M8[D]")

    is_even = (np.abs(np.diff(fixed_days) - 30 / k) <= _UNEVEN_DAYS).all()
    comes_round_twice = len(days) > 2 * k
    if k == 1 or (k <= _MAX_DAYS_IN_MONTH and comes_round_twice and is_even):
        yield _counted(months * k + np.searchsorted(fixed_days, day_of_month), at)
    if (day_of_month == month_length - 1).all():
        # Month ends east of Greenwich, stored in UTC.
        yield _counted(months, lambda month: (_first_day(month + 1) - 2).astype("M8[D]"))


def _is_far_too_long(wall: pd.DatetimeIndex) -> bool:
    """Whether a grid at the usual spacing has far more times than are worth listing."""
    times = wall.asi8.astype(float)
    if len(times) < 3:
        return False
    most = max(_MAX_LISTED, _MAX_LISTED_PER_ROW * len(wall))
    return bool(times[-1] - times[0] > np.median(np.diff(times)) * most)


def _by_offset(wall: pd.DatetimeIndex, offset: BaseOffset) -> Iterator[Grid]:
    """The grid of one of pandas' frequencies, if all the times lie on it."""

    def at(slots: Indices) -> Datetimes:
        times = pd.date_range(wall[0], periods=slots.max() + 1, freq=offset, unit=wall.unit)
        return times.to_numpy()[slots]

    if _is_far_too_long(wall):
        return
    with suppress(ValueError, OverflowError):
        slots = pd.date_range(wall[0], wall[-1], freq=offset, unit=wall.unit).get_indexer(wall)
        if slots[0] == 0 and (slots >= 0).all():
            yield Grid(slots=slots, at=at)


def inferred_offset(index: pd.DatetimeIndex) -> BaseOffset | None:
    """The frequency that pandas infers, if any."""
    with warnings.catch_warnings(), suppress(ValueError, OverflowError):
        # pandas warns that it will return an offset in place of a name, and either will do.
        warnings.simplefilter("ignore")
        frequency = pd.infer_freq(index)
        if frequency:
            return to_offset(frequency)
    return None


def _is_duration(offset: BaseOffset | None) -> bool:
    """Whether a frequency is a fixed length of time. A day is not, since clocks change."""
    return isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day)


def _likely_offsets(wall: pd.DatetimeIndex) -> list[BaseOffset]:
    """pandas' calendars, such as business month ends, that some stretch of the dates follows."""
    starts = np.unique(np.linspace(0, max(len(wall) - 4, 0), _STRETCHES).astype(int))
    stretches = [wall[start : start + length] for start, length in product(starts, (3, 4))]
    inferred = dict.fromkeys(inferred_offset(dates) for dates in [wall, *stretches])
    offsets = [offset for offset in inferred if offset and not _is_duration(offset)]
    months = int(np.diff(12 * wall.year + wall.month).min())
    if months > 0:
        # `_monthly` misses this one: adding a month again and again moves a late day to the 28th.
        offsets.append(pd.DateOffset(months=months))
    return offsets


def _inferred_grids(wall: pd.DatetimeIndex) -> Iterator[Grid]:
    for offset in _likely_offsets(wall):
        yield from _by_offset(wall, offset)


def _day_grids(days: Datetimes) -> list[Grid]:
    candidates = [*_monthly(days), _fixed(days)]
    if np.is_busday(days).all():
        candidates.append(_business_days(days))
    return candidates


def _regular_grids(wall: pd.DatetimeIndex, declared: BaseOffset | None) -> Iterator[Grid]:
    """Grids of months or days at one time of day, or else of several hours on the clock."""
    times = wall.to_numpy()
    days = times.astype("M8[D]")
    time_of_day = times - days
    if (time_of_day == time_of_day[0]).all():
        # A declared spacing of days is not months, even where it happens to land on them.
        if declared is None or {"months", "years"} & set(declared.kwds):
            for grid in _day_grids(days):
                yield grid.through(lambda days: days + time_of_day[0])
        return
    seconds = np.diff(times).astype("m8[s]").view(np.int64)
    if np.gcd.reduce(seconds) >= _LEAST_WALL_SPACING:
        yield _fixed(times)


def _wall_grids(wall: pd.DatetimeIndex, declared: BaseOffset | None) -> Iterator[Grid]:
    """Grids of wall times. `declared` is the index's own `freq`."""
    # A plain DateOffset comes last, since it would move a month's late days to the 28th.
    if declared is not None and type(declared) is not pd.DateOffset:
        yield from _by_offset(wall, declared)
    if len(wall) > 1:
        yield from _regular_grids(wall, declared)
    if declared is not None:
        yield from _by_offset(wall, declared)


def _local_grids(index: pd.DatetimeIndex, *, is_inferred: bool = False) -> Iterator[Grid]:
    """Grids on the local clock: our own, or those whose frequency pandas infers."""

    def in_zone(times: Times) -> pd.DatetimeIndex:
        return localised(pd.DatetimeIndex(times).as_unit(index.unit), index.tz)

    wall = wall_clock(index)
    if not (wall.is_unique and wall.is_monotonic_increasing):
        return
    candidates = _inferred_grids(wall) if is_inferred else _wall_grids(wall, index.freq)
    for grid in candidates:
        yield grid.through(in_zone)


def _date_grids(index: pd.DatetimeIndex) -> Iterator[Grid]:
    utc = index.tz_localize(UTC) if index.tz is None else index.tz_convert(UTC)
    instants = utc.tz_localize(None).to_numpy()

    def as_given(times: Times) -> pd.DatetimeIndex:
        return pd.to_datetime(times, utc=True).tz_convert(index.tz)

    if _is_duration(index.freq):
        spacing = pd.Timedelta(index.freq).as_unit(index.unit).to_numpy()
        yield Grid(
            slots=np.arange(len(index)), at=lambda slots: as_given(instants[0] + spacing * slots)
        )
    yield from _local_grids(index)
    if len(index) < 2:
        return
    yield _fixed(instants).through(as_given)
    yield from _local_grids(index, is_inferred=True)
    # The times may be regular on the clock of another zone than the one they are stored in.
    zone = home_zone(utc)
    if zone is not None:
        at_home = pd.DatetimeIndex(utc.tz_convert(zone), freq=None)
        for grid in _local_grids(at_home):
            yield grid.through(as_given)


def _real_grid(times: Array, slots: Indices) -> Grid:
    """The grid that puts the first and the last time exactly in their slots."""
    spacing = (times[-1] - times[0]) / slots[-1]
    return Grid(slots=slots, at=lambda wanted: times[-1] + spacing * (wanted - slots[-1]))


def _real_grids(times: Array) -> Iterator[Grid]:
    """Grids of real numbers, at their mean spacing or at their median one."""
    gaps = np.diff(times)
    for spacing in (gaps.mean(), np.quantile(gaps, 0.5, method="lower")):
        counts = np.rint(gaps / spacing)
        if counts.min() >= 1 and np.abs(gaps / spacing - counts).max() <= _SLACK:
            yield _real_grid(times, np.append(0, counts.cumsum()).astype(np.int64))


def grids(index: pd.Index) -> Iterator[Grid]:
    """The grids that hold increasing times, the likeliest first."""
    if isinstance(index, pd.DatetimeIndex):
        yield from _date_grids(index)
    elif isinstance(index, pd.PeriodIndex):
        periods_at = partial(pd.PeriodIndex.from_ordinals, freq=index.freq)
        yield _counted(index.asi8, periods_at, multiple=index.freq.n)
    elif index.dtype.kind in "iu":
        yield _counted(index.to_numpy(np.int64), lambda counts: counts)
    elif len(index) > 1 and index.dtype.kind == "f":
        yield from _real_grids(index.to_numpy())
    elif len(index) > 1:
        yield _fixed(index.to_numpy())
    elif getattr(index, "freq", None) is not None:
        yield Grid(slots=np.arange(1), at=lambda slots: index[0] + pd.Timedelta(index.freq) * slots)
