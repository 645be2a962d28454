"""Time zones: between zoned times and what a local clock shows, across clock changes."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

# Times that are stored in the wrong zone have at most this many times of day there, and are at
# least this far apart, which is a day less a clock change.
_MAX_TIMES_OF_DAY = 3
_SHORTEST_DAY = pd.Timedelta(hours=22)
# A zone is tried at about this many clock changes.
_MAX_JUMPS = 20
# Zones that have the same offsets for this many weeks after the data count as having one rule.
_WEEKS_AHEAD = 60


def localised(
    wall: pd.DatetimeIndex, zone: tzinfo | None, nonexistent: str = "shift_forward"
) -> pd.DatetimeIndex:
    """Clock times in a zone. One that the clock shows twice is taken as summer time.

    `nonexistent` is pandas' argument for a time that a clock change skips.
    """
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent=nonexistent)


def wall_clock(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local times. One that a clock change pushed on, such as a skipped midnight, is put back."""
    wall = index.tz_localize(None)
    if index.tz is None:
        return wall
    days = wall.normalize()
    usual = days + pd.Series(wall - days).mode()[0]
    missed = usual[usual != wall]
    never_existed = localised(missed, index.tz, nonexistent="NaT").isna()
    return usual if never_existed.all() and usual.is_unique else wall


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones()) if "/" in name]


class _ZoneMatch(NamedTuple):
    """How a zone explains some times."""

    is_midnight: bool  # whether their time of day there is midnight
    later_offsets: tuple[timedelta | None, ...]  # from UTC, in each week after them


def _match(zone: ZoneInfo, moments: Sequence[datetime]) -> _ZoneMatch | None:
    """None unless all the moments have the same time of day in this zone."""
    local = [moment.astimezone(zone) for moment in moments]
    time_of_day = min(moment.time() for moment in local)
    # Instants are compared, since a clock change may have skipped that time on some day.
    for moment in local:
        if datetime.combine(moment, time_of_day, zone).astimezone(UTC) != moment.astimezone(UTC):
            return None
    later = [moments[-1] + timedelta(weeks=n) for n in range(_WEEKS_AHEAD)]
    return _ZoneMatch(
        is_midnight=time_of_day == time(),
        later_offsets=tuple(moment.astimezone(zone).utcoffset() for moment in later),
    )


def home_zone(utc: pd.DatetimeIndex) -> ZoneInfo | None:
    """A zone in which times that jump with a clock change all have one time of day.

    Several zones may fit the data and differ later. Those in which the time is midnight come first,
    and then those with the commonest rules.
    """
    time_of_day = utc - utc.normalize()
    if not 1 < time_of_day.nunique() <= _MAX_TIMES_OF_DAY:
        return None
    if (utc[1:] - utc[:-1]).min() < _SHORTEST_DAY:
        return None
    jumps = np.flatnonzero(time_of_day[1:] != time_of_day[:-1])
    jumps = jumps[:: len(jumps) // _MAX_JUMPS + 1]
    moments = utc[np.union1d(jumps, jumps + 1)].floor("s").to_pydatetime()

    matches = {}
    for zone in _all_zones():
        match = _match(zone, moments)
        if match is not None:
            matches[zone] = match
    votes = Counter(matches.values())
    return max(
        matches, key=lambda zone: (matches[zone].is_midnight, votes[matches[zone]]), default=None
    )
