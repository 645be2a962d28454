"""The seasons of the model that `causal_impact` fits by default."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from ..._model.components.base import Component
from ..._model.components.calendar import Calendar
from ..._model.components.waves import Waves
from ..._model.tables.clock import clock_field, local_times
from ..._model.tables.periods import Period, find_periods

# The most harmonics of a day, and of any other season. Those keep a peak of one week in a year.
_DAY_HARMONICS, _HARMONICS = 12, 26
# A season of up to this many rows may drift in all its harmonics, and a longer one in two.
_SHORT, _DRIFTING_STATES = 12, 4
# A year of more rows than this changes slowly enough from row to row for the trend to follow it.
_SLOW = 24


Scalar: TypeAlias = float | TensorVariable


def _waves(period: Period, most: int, sd: Scalar, decay: Scalar, W: Scalar) -> list[Component]:
    """Sinusoids whose sum has about this sd. Harmonic j has a share that falls as j ** -decay."""
    ticks = period.rows if period.is_counted else period.ticks
    harmonics = min(int(ticks // 2), most)
    orders = np.repeat(np.arange(1.0, harmonics + 1), 2)
    if 2 * harmonics == ticks:
        orders = orders[:-1]
    weights = np.exp(-decay * np.log(orders))
    drifting = len(orders) if period.rows <= _SHORT else _DRIFTING_STATES
    steps = [W if k < drifting else 0.0 for k in range(len(orders))]
    length = period.rows if period.is_counted else period.duration
    C0 = 2 * sd**2 * weights / weights.sum()
    return [Waves(length, harmonics, steps, name=period.name, C0=C0)]


def _shrunk_waves(period: Period, size: float, W: Scalar = 0.0) -> list[Component]:
    """A pattern of unknown size and smoothness, so that what the data lack costs little width."""
    sd = pm.Gamma(f"{period.name}_sd", 0.5, 0.5 / size)
    decay = pm.Gamma(f"{period.name}_smoothness", 1.5, 0.6) if period.rows >= 4 else 0.0
    return _waves(period, _HARMONICS, sd, decay, W)


def _calendar(by: str, name: str, y: pd.Series, whole: pd.Index, size: float) -> list[Component]:
    """An effect for each weekday or month, if y has all those that the whole study has."""
    marks = clock_field(local_times(whole), by)
    count = len(set(marks))
    if count < 2 or len(set(marks[: len(y)])) < count:
        return []
    return [Calendar(by, name=name, C0=np.full(count - 1, (2 * size) ** 2))]


def _components(
    period: Period, is_shortest: bool, y: pd.Series, whole: pd.Index, size: float
) -> list[Component]:
    if period.name == "day":
        return _waves(period, _DAY_HARMONICS, 2 * size, decay=1.0, W=0.0)
    if period.name == "week":
        weekdays = _calendar("dayofweek", "weekday", y, whole, size)
        if is_shortest and weekdays:
            return weekdays
        # Besides its own level, each weekday may have its own shape.
        return weekdays + _shrunk_waves(period, size)
    # On the clock, sinusoids cannot make a pattern that alternates from month to month.
    is_by_month = period.rows in (2, 3, 4, 6, 12) and not period.is_counted
    if is_by_month and (months := _calendar("month", period.name, y, whole, size)):
        return months
    W = pm.HalfNormal("season_sd", 0.01 * size) ** 2 if is_shortest else 0.0
    return _shrunk_waves(period, size, W)


def _periods(whole: pd.Index, given: list[float] | None, irregular: bool) -> list[Period]:
    if given is None:
        found = find_periods(whole, irregular)
        return [period for period in found if period.rows >= 2 and period.ticks >= 2]
    return [
        Period(name=f"seasonal_{rows:g}".replace(".", "_"), rows=rows, ticks=rows, is_counted=True)
        for rows in given
    ]


def _is_held(period: Period, y: pd.Series) -> bool:
    """Whether the values span one whole period."""
    seen = np.flatnonzero(y.notna())
    times = local_times(y.index)
    if period.is_counted or times is None:
        return bool(seen[-1] - seen[0] + 1 >= int(period.rows))
    # The first row and the last are one step less than a period apart, give or take an odd month.
    return bool((times[seen[-1]] - times[seen[0]]) / period.duration >= 0.99 - 1 / period.rows)


def seasons(
    y: pd.Series, whole: pd.Index, given: list[float] | None, irregular: bool, size: float
) -> list[Component]:
    """Each season that y holds. `whole` has y's times and then the post-period's."""
    found: list[Component] = []
    for k, period in enumerate(_periods(whole, given, irregular)):
        if _is_held(period, y):
            found += _components(period, k == 0, y, whole, size)
    return found


def missing_seasons(
    y: pd.Series, whole: pd.Index, given: list[float] | None, irregular: bool
) -> list[str]:
    """A warning for each season that y is too short for, unless the trend can stand in for it."""
    return [
        f"The pre-period is too short for a season of {period.rows:g} rows ({period.name}), so any "
        "such pattern counts as an effect. Give it more data, or controls that share the pattern, "
        "or list the seasons with period=, where 1 means none."
        for period in _periods(whole, given, irregular)
        if not _is_held(period, y) and not (period.name == "year" and period.rows > _SLOW)
    ]
