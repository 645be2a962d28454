"""Checking that an index is evenly spaced, filling it in, and continuing it."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.offsets import BaseOffset

from ..._kernels.runtime.jit import Indices
from ..._log import log
from ..advice import Advice, Message, Remedy
from .calendars import Grid, grids, inferred_offset
from .times import as_times, likeliest_times, readings
from .timetables import find_timetable

Timed = TypeVar("Timed", pd.Series, pd.DataFrame, xr.DataArray)

_ON_PURPOSE = Advice(
    Remedy.ALLOW_IRREGULAR,
    "If the spacing is uneven on purpose, as with trading days, pass irregular=True.",
)
# Marking gaps may make any series this many times as long.
_MAX_GROWTH = 31
# One whose rows are mostly consecutive may grow to this many rows, or this many times its length.
_LONG = 1_000_000
_MAX_CONSECUTIVE_GROWTH = 1000
# None may reach this many rows.
_MAX_ROWS = 100_000_000
# A grid of up to this many rows costs nothing to fill, whatever made it so long.
_SHORT = 10_000
# At most one row in this many can be a stray.
_ROWS_PER_STRAY = 20


def _as_labels(grid: Grid, write: Callable[[pd.Index], pd.Index], name: Hashable) -> Grid:
    """A grid whose times are written as the user's labels are."""
    return grid.through(lambda times: write(pd.Index(times)).rename(name))


def _best_grid(index: pd.Index) -> Grid | None:
    """The grid that skips the fewest times, over all the ways to read an increasing index."""
    best = None
    for times, write in readings(index):
        if not (times.is_unique and times.is_monotonic_increasing):
            continue
        for grid in grids(times):
            if best is None or grid.skipped < best.skipped:
                best = _as_labels(grid, write, index.name)
            if not best.skipped:
                return best
    return best


def _grid_or_timetable(index: pd.Index) -> Grid | None:
    """`_best_grid`, or the opening hours that the index keeps to if they skip fewer times."""
    grid = _best_grid(index)
    if grid is None or not grid.skipped:
        return grid
    timetable = find_timetable(index)
    return timetable if timetable is not None and timetable.skipped < grid.skipped else grid


def _show(time: object) -> str:
    """A time for a message. Midnight is shown as its date."""
    if not isinstance(time, pd.Timestamp):
        return str(time)
    has_time_of_day = any((time.hour, time.minute, time.second, time.microsecond))
    return str(time if has_time_of_day else time.date())


def _times_of(index: pd.Index, argument: str, dim: Hashable | None) -> pd.Index | None:
    """The times that an index stands for, if any. Missing and repeated ones are refused."""
    if index.hasnans:
        if likeliest_times(index.dropna()) is None:
            return None
        raise ValueError(
            f"{argument} has no time in row {np.argmax(index.isna())}. Give that row its time, or "
            "remove it if it is no observation."
        )
    times = likeliest_times(index)
    if times is not None and times.has_duplicates:
        groups = repr(dim) if dim else "level=0"
        cause = f"{argument} repeats the time {_show(index[times.duplicated()][0])}."
        text = f"Combine such rows, for example with y.groupby({groups}).mean()."
        raise ValueError(Message(cause, Advice(Remedy.COMBINE_ROWS, text)))
    return times


def _usual_gap(grid: Grid) -> int:
    """The commonest number of slots from one row to the next."""
    return int(pd.Series(np.diff(grid.slots)).mode()[0])


def _stray_row(grid: Grid) -> int | None:
    """The row of a time that lies far from all but a few others, if there is one."""
    n = len(grid.slots)
    if grid.slots[-1] < max(_SHORT, _MAX_GROWTH * n):
        return None
    before_widest_gap = int(np.diff(grid.slots).argmax())
    rows_before = before_widest_gap + 1
    few = max(1, n // _ROWS_PER_STRAY)
    if n - rows_before <= few:
        return before_widest_gap + 1
    return before_widest_gap if rows_before <= few else None


def _can_fill(grid: Grid) -> bool:
    """Whether it is reasonable to give every skipped time a row."""
    n = len(grid.slots)
    length = int(grid.slots[-1])
    if length >= _MAX_ROWS:
        return False
    if length < _MAX_GROWTH * n:
        return True
    is_modest = length < max(_LONG, _MAX_CONSECUTIVE_GROWTH * n)
    return is_modest and _usual_gap(grid) == 1 and _stray_row(grid) is None


def _why_not_filled(index: pd.Index, grid: Grid) -> str:
    """The cause and the advice, for a grid that is too long to fill."""
    row = _stray_row(grid) if _usual_gap(grid) == 1 else None
    if row is not None:
        return f"The time {_show(index[row])} lies far from the rest. Correct it, or drop its row."
    return (
        f"An even step would need {int(grid.slots[-1]) + 1:,} rows. Correct the times, or "
        "aggregate the data to an even step."
    )


def _filled(index: pd.Index, grid: Grid) -> pd.Index:
    """The whole grid, with the index's own labels wherever it has one."""
    skipped = np.setdiff1d(np.arange(grid.slots[-1]), grid.slots)
    whole = index.append(grid.at(skipped)) if len(skipped) else index
    return whole[np.argsort(np.append(grid.slots, skipped))]


def _asfreq_call(given: pd.DatetimeIndex, whole: pd.DatetimeIndex) -> str | None:
    """The call of `asfreq` that turns the given dates into `whole`, if there is one."""
    offsets: dict[str, BaseOffset] = {}
    inferred = inferred_offset(whole)
    if inferred:
        offsets[repr(inferred.freqstr)] = inferred
    months = 12 * (whole[1].year - whole[0].year) + whole[1].month - whole[0].month
    if months:
        offsets[f"pd.DateOffset(months={months})"] = pd.DateOffset(months=months)
    for text, offset in offsets.items():
        # A call that fails, for whatever reason, is simply not advised.
        with suppress(Exception):
            if pd.Series(0, given).asfreq(offset).index.equals(whole):
                return f"y.asfreq({text})"
    return None


def _pandas_call(given: pd.Index, whole: pd.Index) -> str | None:
    """A pandas call that turns the index as the user has it into `whole`, if there is one."""
    if isinstance(given, pd.DatetimeIndex):
        return _asfreq_call(given, whole)
    if isinstance(given, pd.PeriodIndex) and whole.equals(pd.period_range(whole[0], whole[-1])):
        return "y.reindex(pd.period_range(y.index[0], y.index[-1]))"
    if given.dtype.kind in "iu":
        gaps = set(np.diff(whole).tolist())
        if len(gaps) == 1:
            return f"y.reindex(range({whole[0]}, {whole[-1] + 1}, {gaps.pop()}))"
    return None


def _first_skip(index: pd.Index, grid: Grid) -> str:
    """The sentence that shows where the index first leaves its usual spacing."""
    gap = _usual_gap(grid)
    i = int(np.argmax(np.diff(grid.slots) != gap))
    expected = grid.at(grid.slots[i : i + 1] + gap)[0]
    return f"{_show(index[i])} should be followed by {_show(expected)}, not {_show(index[i + 1])}."


def _mark_gaps_call(dim: Hashable | None) -> str:
    return f"dlm.mark_gaps(y, dim={dim!r})" if dim else "dlm.mark_gaps(y)"


def _sorting_call(given: pd.Index, dim: Hashable | None) -> str:
    if given.dtype.kind == "O" and not isinstance(given, pd.PeriodIndex):
        # Text does not sort as time.
        return _mark_gaps_call(dim)
    return f"y.sortby({dim!r})" if dim else "y.sort_index()"


def _uneven(
    given: pd.Index, index: pd.Index, followed: Grid, dim: Hashable | None
) -> list[str | Advice]:
    """Where the index skips a time of the grid that it follows, and what to do about that."""
    skip = _first_skip(index, followed)
    # The advice is for the grid of `mark_gaps`, which fills closed hours too.
    grid = _best_grid(index) or followed
    if not _can_fill(grid):
        return [skip, _why_not_filled(index, grid)]
    call = None
    # Finding pandas' own call takes the filled index, which is only worth it if that is small.
    if dim is None and grid.slots[-1] < max(_SHORT, 2 * len(index)):
        call = _pandas_call(given, _filled(index, grid))
    text = f"Use {call or _mark_gaps_call(dim)} to mark skipped times as missing."
    parts: list[str | Advice] = [skip, Advice(Remedy.MARK_GAPS, text)]
    gap = _usual_gap(grid)
    if gap > 1:
        parts.append(f"That makes the step {gap} times as fine, so first see if a time is wrong.")
    return parts


def check_times(
    given: pd.Index, irregular: bool, argument: str = "observed", dim: Hashable | None = None
) -> bool:
    """Refuse times that are missing, out of order, repeated or, unless `irregular`, skipped.

    `given` is the index as the user has it, and `dim` its dimension if the data are in xarray.
    Returns False if the labels show no spacing, so that skipped times cannot be looked for.
    """
    index = as_times(given, argument)
    if len(index) < 2:
        return True
    if getattr(index, "freq", None) and index.dtype.kind == "M" and index[0] < index[1]:
        # pandas has already checked these dates against their frequency.
        return True
    times = _times_of(index, argument, dim)
    if times is not None and not times.is_monotonic_increasing:
        i = int(np.argmax(times[1:] < times[:-1]))
        raise ValueError(
            f"{argument} is out of order: {_show(index[i + 1])} comes after {_show(index[i])}. "
            f"Use {_sorting_call(given, dim)}."
        )
    if irregular:
        return True
    grid = _grid_or_timetable(index)
    if grid is not None and grid.skipped:
        details = _uneven(given, index, grid, dim)
        raise ValueError(Message(f"{argument} is not evenly spaced:", *details, _ON_PURPOSE))
    return grid is not None


def check_data_times(given: pd.Index, irregular: bool, argument: str, dim: Hashable | None) -> None:
    """`check_times` for a model's data, with a warning in the log if they cannot be checked."""
    if not check_times(given, irregular, argument, dim):
        log.warning(
            "The index of %s shows no even step, so it cannot be checked for skipped rows, and "
            "the rows are taken as consecutive times. Use dates, or pass irregular=True to "
            "confirm this.",
            argument,
        )


def continue_times(index: pd.Index, steps: int) -> pd.Index | None:
    """The next times of an evenly spaced index, or None if it has no evident spacing."""
    grid = None if index.hasnans else _grid_or_timetable(index)
    if grid is None or grid.skipped:
        return None
    ahead: pd.Index = grid.at(len(index) + np.arange(steps))
    with suppress(ValueError, OverflowError):
        if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
            return pd.DatetimeIndex(ahead, freq=index.freq)
    # Names that come round again, as bare months do, cannot label a dimension.
    return ahead if ahead.is_unique else None


def likely_times(index: pd.Index, steps: int) -> pd.Index | None:
    """The next times on the calendar of an index that may skip some, as trading days do.

    There are none if the index skips most of every calendar that holds it.
    """
    grid = None if index.hasnans else _grid_or_timetable(index)
    if grid is None or not grid.skipped:
        return continue_times(index, steps)
    if _usual_gap(grid) > 1:
        return None
    return grid.at(grid.slots[-1] + 1 + np.arange(steps))


def _fill_index(index: pd.Index, dim: Hashable | None) -> tuple[pd.Index, Indices]:
    """The index in order and with its skipped times, and the place of each given row in that."""
    times = _times_of(index, "y", dim)
    order = np.arange(len(index)) if times is None else times.argsort()
    in_order = index[order]
    grid = _best_grid(in_order)
    if grid is None:
        raise ValueError(
            "The index of y follows no calendar, so its skipped times are unknown. Give it dates, "
            "or reindex y to the times that it should have."
        )
    if not _can_fill(grid):
        raise ValueError(
            "The index of y follows no calendar that can be filled. "
            + _why_not_filled(in_order, grid)
        )
    return _filled(in_order, grid), grid.slots[np.argsort(order)]


def _mark_gaps_along(y: xr.DataArray, dim: Hashable | None) -> xr.DataArray:
    if dim is None and y.ndim == 1:
        dim = y.dims[0]
    if dim not in y.indexes:
        raise ValueError(f"dim must name the time coordinate, one of {list(y.indexes)}.")
    index = as_times(y.indexes[dim], "y")
    if len(index) < 2:
        return y.copy()
    whole, places = _fill_index(index, dim)
    filled = y.assign_coords({dim: places}).reindex({dim: range(len(whole))})
    return filled.assign_coords({dim: whole.rename(dim)})


def mark_gaps(y: Timed, *, dim: Hashable | None = None) -> Timed:
    """Sort data by time, and add a row of NaN for each time that their calendar skips.

    Unlike `asfreq`, it keeps every value, whichever calendar the index follows.

    Parameters
    ----------
    y : pandas.Series, pandas.DataFrame or xarray.DataArray
        Data whose index holds their times.
    dim : str, optional
        The time dimension of a DataArray that has several dimensions.

    Returns
    -------
    A new object of the same type.

    Examples
    --------
    >>> y = pd.Series([1.0, 2.0, 4.0], [202411, 202412, 202502])
    >>> dlm.mark_gaps(y).to_dict()
    {202411: 1.0, 202412: 2.0, 202501: nan, 202502: 4.0}
    """
    if isinstance(y, xr.DataArray):
        return _mark_gaps_along(y, dim)
    if not isinstance(y, pd.Series | pd.DataFrame):
        raise TypeError(f"y must be a Series, a DataFrame or a DataArray; got {type(y).__name__}.")
    index = as_times(y.index, "y")
    if len(index) < 2:
        return y.copy()
    whole, places = _fill_index(index, dim=None)
    return y.set_axis(places).reindex(range(len(whole))).set_axis(whole)
