"""Finding the evenly spaced grid on which some times lie."""

import warnings
import zoneinfo
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..._kernels.runtime.jit import Indices

# Real-numbered times may miss their places by this share of a step, as decimal years do.
_SLACK = 0.25


class Grid(NamedTuple):
    """`slots` numbers the given times from 0, and `at` gives the times of any such numbers."""

    slots: Indices
    at: Callable[[Indices], Any]

    @property
    def skipped(self) -> int:
        return int(self.slots[-1]) + 1 - len(self.slots)

    def through(self, convert: Callable[[Any], Any]) -> "Grid":
        return Grid(self.slots, lambda slots: convert(self.at(slots)))


def _counted(counts: Indices, at: Callable[[Indices], Any], step: int = 0) -> Grid:
    """The coarsest grid through whole numbers, whose step divides `step` too."""
    step = int(np.gcd.reduce(np.diff(counts), initial=step)) or 1
    return Grid((counts - counts[0]) // step, lambda slots: at(counts[0] + step * slots))


def _fixed(times: Any) -> Grid:
    return _counted(times.view(np.int64), lambda counts: counts.view(times.dtype))


def _first_day(months: Indices) -> Indices:
    """Months and days are both counted from 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def _monthly(days: Any) -> Iterator[Grid]:
    """Grids of the same one to three days in each month, or of the day before its last.

    A short month's last day stands in for those that it lacks.
    """
    months = days.astype("M8[M]").astype(np.int64)
    number = days.astype(np.int64) - _first_day(months) + 1
    length = _first_day(months + 1) - _first_day(months)
    anchors = np.unique(number[number < length])
    if (number > anchors.max(initial=0)).any():
        anchors = np.append(anchors, 31)
    k = len(anchors)

    def at(counts: Indices) -> Any:
        after = np.minimum(
            _first_day(counts // k) + anchors[counts % k], _first_day(counts // k + 1)
        )
        return (after - 1).astype("M8[D]")

    is_even = (np.abs(np.diff(anchors) - 30 / k) <= 2).all()
    if k == 1 or (k <= 3 and len(days) > 2 * k and is_even):
        yield _counted(months * k + np.searchsorted(anchors, number), at)
    if (number == length - 1).all():
        # Month ends east of Greenwich, stored in UTC.
        yield _counted(months, lambda n: (_first_day(n + 1) - 2).astype("M8[D]"))


def _is_far_too_long(wall: pd.DatetimeIndex) -> bool:
    """Whether the times span far more of their usual steps than are worth listing one by one."""
    ticks = wall.asi8.astype(float)
    if len(ticks) < 3:
        return False
    return bool(ticks[-1] - ticks[0] > np.median(np.diff(ticks)) * max(50_000, 200 * len(wall)))


def _by_offset(wall: pd.DatetimeIndex, offset: Any) -> Iterator[Grid]:
    def at(slots: Indices) -> Any:
        times = pd.date_range(wall[0], periods=slots.max() + 1, freq=offset, unit=wall.unit)
        return times.to_numpy()[slots]

    if _is_far_too_long(wall):
        return
    with suppress(ValueError, OverflowError):
        slots = pd.date_range(wall[0], wall[-1], freq=offset, unit=wall.unit).get_indexer(wall)
        if slots[0] == 0 and (slots >= 0).all():
            yield Grid(slots, at)


def inferred(index: pd.DatetimeIndex) -> Any:
    """The frequency that pandas infers, as an offset, or None."""
    with warnings.catch_warnings(), suppress(ValueError, OverflowError):
        # pandas warns that it will return an offset in place of a name, and either will do.
        warnings.simplefilter("ignore")
        found = pd.infer_freq(index)
        return found and to_offset(found)


def _offsets(wall: pd.DatetimeIndex) -> list[Any]:
    """pandas' calendars, such as business month ends, that some stretch of the dates follows."""
    starts = np.unique(np.linspace(0, max(len(wall) - 4, 0), 25).astype(int))
    windows = [wall, *(wall[i : i + n] for i in starts for n in (3, 4))]
    found = [x for x in dict.fromkeys(map(inferred, windows)) if x and not _is_duration(x)]
    # Adding a month again and again moves a late day to the 28th for good.
    months = int(np.diff(12 * wall.year + wall.month).min())
    return [*found, pd.DateOffset(months=months)] if months > 0 else found


def _is_duration(offset: Any) -> bool:
    return isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day)


def _wall_grids(wall: pd.DatetimeIndex, declared: Any) -> Iterator[Grid]:
    """Grids of times on a clock's face."""
    times = wall.to_numpy()
    days = times.astype("M8[D]")
    clock = times - days
    if declared is not None and type(declared) is not pd.DateOffset:
        yield from _by_offset(wall, declared)
    if len(wall) > 1 and (clock == clock[0]).all():
        grids = [*_monthly(days), _fixed(days)]
        if np.is_busday(days).all():
            grids.append(
                _counted(np.busday_count(days[0], days), lambda n: np.busday_offset(days[0], n))
            )
        # A declared step of days is not months, even where it happens to land on them.
        if declared is None or {"months", "years"} & set(declared.kwds):
            yield from (grid.through(lambda days: days + clock[0]) for grid in grids)
    elif len(wall) > 1 and np.gcd.reduce(np.diff(times).astype("m8[s]").view(np.int64)) >= 7200:
        yield _fixed(times)
    if declared is not None:
        yield from _by_offset(wall, declared)


def _wall_clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local times. One that a clock change pushed on, such as a skipped midnight, is put back."""
    wall = index.tz_localize(None)
    if index.tz is None:
        return wall
    days = wall.normalize()
    usual = days + pd.Series(wall - days).mode()[0]
    moved = usual[usual != wall]
    lost = moved.tz_localize(index.tz, np.ones(len(moved), bool), nonexistent="NaT")
    return usual if lost.isna().all() and usual.is_unique else wall


def _local_grids(index: pd.DatetimeIndex, by_offsets: bool = False) -> Iterator[Grid]:
    def localise(times: Any) -> pd.DatetimeIndex:
        wall = pd.DatetimeIndex(times).as_unit(index.unit)
        return wall.tz_localize(index.tz, np.ones(len(wall), bool), nonexistent="shift_forward")

    wall = _wall_clock(index)
    if wall.is_unique and wall.is_monotonic_increasing:
        if by_offsets:
            grids: Iterator[Grid] = (
                grid for offset in _offsets(wall) for grid in _by_offset(wall, offset)
            )
        else:
            grids = _wall_grids(wall, index.freq)
        yield from (grid.through(localise) for grid in grids)


@cache
def _all_zones() -> list[zoneinfo.ZoneInfo]:
    return [
        zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones()) if "/" in name
    ]


def _home_zone(utc: pd.DatetimeIndex) -> zoneinfo.ZoneInfo | None:
    """A zone in which times that jump with a clock change all have one time of day.

    Zones that agree on the data may differ later, so it is one with the commonest rules.
    """
    clock = utc - utc.normalize()
    jumps = np.flatnonzero(clock[1:] != clock[:-1])
    if not 1 < clock.nunique() <= 3 or (utc[1:] - utc[:-1]).min() < pd.Timedelta(hours=22):
        return None
    jumps = jumps[:: len(jumps) // 20 + 1]
    moments = utc[np.union1d(jumps, jumps + 1)].floor("s").to_pydatetime()
    fits = {}
    for zone in _all_zones():
        local = [x.astimezone(zone) for x in moments]
        hour = min(x.time() for x in local)
        if all(datetime.combine(x, hour, zone).astimezone(UTC) == x.astimezone(UTC) for x in local):
            later = (moments[-1] + timedelta(weeks=n) for n in range(60))
            fits[zone] = hour == time(), tuple(x.astimezone(zone).utcoffset() for x in later)
    votes = Counter(fits.values())
    return max(fits, key=lambda zone: (fits[zone][0], votes[fits[zone]]), default=None)


def _date_grids(index: pd.DatetimeIndex) -> Iterator[Grid]:
    utc = index.tz_localize(UTC) if index.tz is None else index.tz_convert(UTC)
    instants = utc.tz_localize(None).to_numpy()

    def as_given(times: Any) -> pd.DatetimeIndex:
        return pd.to_datetime(times, utc=True).tz_convert(index.tz)

    if _is_duration(index.freq):
        step = pd.Timedelta(index.freq).as_unit(index.unit).to_numpy()
        yield Grid(np.arange(len(index)), lambda slots: as_given(instants[0] + step * slots))
    yield from _local_grids(index)
    if len(index) > 1:
        yield _fixed(instants).through(as_given)
        yield from _local_grids(index, by_offsets=True)
        if zone := _home_zone(utc):
            local = pd.DatetimeIndex(utc.tz_convert(zone), freq=None)
            yield from (grid.through(as_given) for grid in _local_grids(local))


def _real_grids(x: Any) -> Iterator[Grid]:
    gaps = np.diff(x)
    for step in (gaps.mean(), np.quantile(gaps, 0.5, method="lower")):
        counts = np.rint(gaps / step)
        if counts.min() >= 1 and np.abs(gaps / step - counts).max() <= _SLACK:
            slots = np.append(0, counts.cumsum()).astype(np.int64)
            size = (x[-1] - x[0]) / slots[-1]
            yield Grid(slots, lambda n, size=size, last=slots[-1]: x[-1] + size * (n - last))  # type: ignore[misc]


def grids(index: pd.Index) -> Iterator[Grid]:
    """The grids that hold increasing times, the likeliest first."""
    if isinstance(index, pd.DatetimeIndex):
        yield from _date_grids(index)
    elif isinstance(index, pd.PeriodIndex):
        freq = index.freq
        yield _counted(index.asi8, lambda n: pd.PeriodIndex.from_ordinals(n, freq=freq), freq.n)
    elif index.dtype.kind in "iu":
        yield _counted(index.to_numpy(np.int64), lambda n: n)
    elif len(index) > 1:
        times = index.to_numpy()
        yield from _real_grids(times) if index.dtype.kind == "f" else [_fixed(times)]
    elif getattr(index, "freq", None) is not None:
        yield Grid(np.arange(1), lambda slots: index[0] + pd.Timedelta(index.freq) * slots)
