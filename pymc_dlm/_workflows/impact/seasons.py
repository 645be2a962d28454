"""The seasons of the model that `causal_impact` fits by default.

Throughout, y is the pre-period, `all_times` are its times and then the post-period's, and `size`
is y's standard deviation.
"""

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
from ..auto.seasons import Season, counted_period

Scalar: TypeAlias = float | TensorVariable

# The most harmonics of a day, and of any other season. Those keep a peak of one week in a year.
_DAY_HARMONICS = 12
_HARMONICS = 26
# A season of up to this many rows may drift in all its states, and a longer one in its first few.
_SHORT_SEASON = 12
_DRIFTING_STATES = 4
# A season of fewer rows than this has one harmonic, and so no smoothness to learn.
_MIN_SMOOTH_ROWS = 4
# The rows in a year whose rows are whole months.
_ROWS_BY_MONTH = (2, 3, 4, 6, 12)
# A year of more rows than this changes slowly enough from row to row for the trend to follow it.
_SLOW_YEAR = 24


def _waves(period: Period, max_harmonics: int, sd: Scalar, decay: Scalar, W: Scalar) -> Waves:
    """Sinusoids whose sum has about this sd. Harmonic j has a share that falls as j ** -decay."""
    points = period.rows if period.is_counted else period.ticks
    season = Season.of(period, harmonics=min(int(points // 2), max_harmonics))
    states = len(season.orders)
    drifting_states = states if period.rows <= _SHORT_SEASON else _DRIFTING_STATES
    W_by_state = [W if k < drifting_states else 0.0 for k in range(states)]
    weights = np.exp(-decay * np.log(season.orders))
    return season.component(W_by_state, C0=2 * sd**2 * weights / weights.sum())


def _shrunk_waves(period: Period, size: float, W: Scalar) -> Waves:
    """A pattern of unknown size and smoothness, so that what the data lack costs little width."""
    sd = pm.Gamma(f"{period.name}_sd", 0.5, 0.5 / size)
    decay = 0.0
    if period.rows >= _MIN_SMOOTH_ROWS:
        decay = pm.Gamma(f"{period.name}_smoothness", 1.5, 0.6)
    return _waves(period, _HARMONICS, sd, decay, W)


def _calendar_effects(
    by: str, name: str, y: pd.Series, all_times: pd.Index, size: float
) -> list[Component]:
    """An effect for each weekday or month, if y has all those that the whole study has."""
    categories = clock_field(local_times(all_times), by)
    count = len(set(categories))
    count_in_y = len(set(categories[: len(y)]))
    if count < 2 or count_in_y < count:
        return []
    return [Calendar(by, name=name, C0=np.full(count - 1, (2 * size) ** 2))]


def _components_for(
    period: Period, y: pd.Series, all_times: pd.Index, size: float, *, is_shortest: bool
) -> list[Component]:
    """The components of one season."""
    if period.name == "day":
        return [_waves(period, _DAY_HARMONICS, sd=2 * size, decay=1.0, W=0.0)]
    if period.name == "week":
        weekdays = _calendar_effects("dayofweek", "weekday", y, all_times, size)
        if is_shortest and weekdays:
            return weekdays
        # Besides its own level, each weekday may have its own shape.
        return [*weekdays, _shrunk_waves(period, size, W=0.0)]
    if period.rows in _ROWS_BY_MONTH and not period.is_counted:
        # On the clock, sinusoids cannot make a pattern that alternates from month to month.
        months = _calendar_effects("month", period.name, y, all_times, size)
        if months:
            return months
    W = pm.HalfNormal("season_sd", 0.01 * size) ** 2 if is_shortest else 0.0
    return [_shrunk_waves(period, size, W)]


def choose_periods(
    all_times: pd.Index, given: list[float] | None, *, irregular: bool
) -> list[Period]:
    """The periods that the user has given, or else those of the dates, the shortest first."""
    if given is not None:
        return [counted_period(f"seasonal_{rows:g}".replace(".", "_"), rows) for rows in given]
    from_dates = find_periods(all_times, irregular=irregular)
    return [period for period in from_dates if period.rows >= 2 and period.ticks >= 2]


def _spans(y: pd.Series, period: Period) -> bool:
    """Whether y's values span one whole period."""
    first, last = np.flatnonzero(y.notna())[[0, -1]]
    times = local_times(y.index)
    if period.is_counted or times is None:
        return bool(last - first + 1 >= int(period.rows))
    # A period's first and last rows are one row less than it apart, give or take an odd month.
    return bool((times[last] - times[first]) / period.duration >= 0.99 - 1 / period.rows)


def seasonal_components(
    y: pd.Series, all_times: pd.Index, periods: list[Period], size: float
) -> list[Component]:
    """The components of each of these periods that y spans."""
    components: list[Component] = []
    for k, period in enumerate(periods):
        if _spans(y, period):
            components += _components_for(period, y, all_times, size, is_shortest=k == 0)
    return components


def missing_seasons(y: pd.Series, periods: list[Period]) -> list[str]:
    """A warning for each season that y is too short for, unless the trend can stand in for it."""
    doubts = []
    for period in periods:
        trend_can_follow = period.name == "year" and period.rows > _SLOW_YEAR
        if not _spans(y, period) and not trend_can_follow:
            doubts.append(
                f"The pre-period is too short for a season of {period.rows:g} rows "
                f"({period.name}), so any such pattern counts as an effect. Give it more data, or "
                "controls that share the pattern, or list the seasons with period=, where 1 means "
                "none."
            )
    return doubts
