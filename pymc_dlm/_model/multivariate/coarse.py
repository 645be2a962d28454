"""Columns that are seen only in the last row of each longer period, as quarters among months."""

import warnings
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..arguments import MAX_SIZE, whole_number
from ..tables.coordinates import storable

# For each coarse column, its kind, or its kind and the number of rows in its period.
CoarseLike: TypeAlias = Mapping[Hashable, str | tuple[str, int]]

_KINDS = ("sum", "mean", "last", "growth")
_SECONDS_PER_DAY = 86_400


class Aggregation(NamedTuple):
    """How a column is made from a series that has a value in every row."""

    period: int  # in rows
    weights: tuple[float, ...]  # of lags 0, 1, ...


FINE = Aggregation(period=1, weights=(1.0,))


def _weights(kind: str, period: int) -> Array:
    ones = np.ones(period)
    if kind == "sum":
        return ones
    if kind == "mean":
        return ones / period
    if kind == "growth":
        # The change in a period's mean level, from the changes of its rows and of those before
        # (Mariano and Murasawa, 2003). For a quarter that is (1, 2, 3, 2, 1) / 3.
        return np.convolve(ones, ones) / period
    return np.ones(1)


def when(row: int, times: pd.Index | None) -> str:
    """A row, as a message names it."""
    return f"row {row}" if times is None else str(times[row])


def _commonest(values: Indices) -> int:
    """The most frequent value, or the least of those that are."""
    return int(np.bincount(values).argmax())


def _check_grid(label: Hashable, period: int, rows: Indices, times: pd.Index | None) -> None:
    """Refuse a value that is not a whole number of periods from most of the others."""
    phases = rows % period
    stray = rows[phases != _commonest(phases)]
    if len(stray):
        raise ValueError(
            f"The coarse column {label!r} has a period of {period} rows, but its value at "
            f"{when(stray[0], times)} is off that grid. Keep one value in the last row of each "
            "period, and NaN in the others. Periods must all have the same number of rows. If "
            "theirs is another number, give it, as in ('sum', 3)."
        )


def _period_from_spacing(label: Hashable, kind: str, rows: Indices) -> int:
    """The usual distance between a column's values."""
    distances = np.diff(rows)
    period = _commonest(distances)
    if period == 1:
        raise ValueError(
            f"The coarse column {label!r} has values in consecutive rows. Keep one value in the "
            "last row of each period, and NaN in the others."
        )
    if (distances == period).sum() < 2:
        raise ValueError(
            f"The coarse column {label!r} has too few values to show its period. Give that in "
            f"rows, as in coarse={{{label!r}: ({kind!r}, 3)}}."
        )
    return period


def _calendar_places(times: pd.Index | None) -> tuple[Indices, int] | None:
    """Each row's place in its year or its day, and how many rows that has.

    It is None unless the rows divide a year into months, or a day into equal parts.
    """
    if isinstance(times, pd.PeriodIndex):
        times = storable(times)
    if not isinstance(times, pd.DatetimeIndex):
        return None
    months = np.asarray(12 * times.year + times.month - 1)
    seconds = np.asarray(3600 * times.hour + 60 * times.minute + times.second)
    for counts, cycle in ((months, 12), (seconds, _SECONDS_PER_DAY)):
        spacings = np.diff(counts) % cycle
        spacing = _commonest(spacings)
        if spacing and cycle % spacing == 0:
            return counts % cycle // spacing, cycle // spacing
    return None


def _check_calendar(label: Hashable, period: int, rows: Indices, times: pd.Index | None) -> None:
    """Warn if the dates say that the values are not in their periods' last rows."""
    calendar = _calendar_places(times)
    if calendar is None:
        return
    places, rows_per_cycle = calendar
    early = _commonest(period - 1 - places[rows] % period)
    if early and rows_per_cycle % period == 0:
        warnings.warn(
            f"The coarse column {label!r} has its values {early} row(s) before the ends of the "
            f"calendar's periods, as at {when(rows[0], times)}. Each is taken to cover the "
            f"{period} rows that end with its own. Unless the periods do end there, as fiscal ones "
            f"may, move the values to the last rows with data[{label!r}].shift({early}).",
            UserWarning,
            stacklevel=6,  # the user's call of the distribution
        )


def read_aggregation(
    label: Hashable, rule: object, rows: Indices, times: pd.Index | None
) -> Aggregation:
    """Read one item of `coarse`, for a column that has values in these rows."""
    argument = f"coarse[{label!r}]"
    kind, given = rule if isinstance(rule, tuple | list) and len(rule) == 2 else (rule, None)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(
            f"{argument} must be 'sum', 'mean', 'last' or 'growth', or one of those with its "
            f"period in rows, as in ('sum', 3); got {rule!r}."
        )
    if given is None:
        period = _period_from_spacing(label, kind, rows)
    else:
        period = whole_number(given, f"The period of {argument}", least=2)
    if period > MAX_SIZE:
        raise ValueError(f"{argument} has a period of {period} rows, and the limit is {MAX_SIZE}.")
    _check_grid(label, period, rows, times)
    _check_calendar(label, period, rows, times)
    return Aggregation(period=period, weights=tuple(_weights(kind, period).tolist()))
