"""The seasons of a series, from its dates or from the periods that the user gives."""

import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..._model.components.sinusoids import harmonic_orders, periods_passed
from ..._model.components.waves import Waves
from ..._model.tables.periods import Period, find_periods
from ..._types import TensorLike

# The argument `period`: the rows in each season, or None to read them from the dates.
PeriodsLike: TypeAlias = float | Sequence[float] | set[float] | Array | None

WEEKS_PER_YEAR = 52
# The most harmonics of the shortest season, and of a later one.
_FIRST_HARMONICS = 12
_LATER_HARMONICS = 10
# A week of hourly data holds seven days' shapes, and so needs more.
_WEEK_HARMONICS = 24
# Above this many rows, a season that was read from the dates is easily confused with a trend. So
# it fades in between these numbers of cycles.
_LONG_SEASON = 24
_FADE_IN_CYCLES = (1.2, 1.9)


class Season(NamedTuple):
    """A pattern that repeats every `rows` rows, as a sum of sinusoids."""

    name: str
    rows: float
    harmonics: int
    duration: pd.Timedelta | None = None  # its length, if it must be read from the local clock
    ticks: float | None = None  # then, how many times the usual spacing fits into that length
    trust: float = 1.0  # the share of its usual prior standard deviation that it gets

    @classmethod
    def of(cls, period: Period, harmonics: int) -> "Season":
        """The season of a period. It reads the clock only if counting rows would lose track."""
        if period.is_counted:
            return cls(name=period.name, rows=period.rows, harmonics=harmonics)
        return cls(
            name=period.name,
            rows=period.rows,
            harmonics=harmonics,
            duration=period.duration,
            ticks=period.ticks,
        )

    @property
    def orders(self) -> Array:
        """The harmonic of each state. One that only alternates in sign has a single state."""
        return harmonic_orders(self.harmonics, self.ticks or self.rows)

    @property
    def phases(self) -> int:
        """The parts that a cycle is cut into: one for each row, but at most the weeks of a year."""
        count = round(self.ticks or self.rows)
        return min(count, WEEKS_PER_YEAR) if self.name == "year" else count

    @property
    def period(self) -> float | pd.Timedelta:
        """Its length, on the local clock or in rows."""
        return self.duration or self.rows

    def positions(self, index: pd.Index) -> Indices:
        """The phases that have passed since the first row, to the nearest one."""
        return np.floor(periods_passed(index, self.period) * self.phases + 0.5).astype(np.int64)

    def columns(self, index: pd.Index) -> Array:
        """The sinusoids, (rows, states), that the priors are measured with.

        They differ from the component's by rounding, and a stored fit's priors must not change.
        """
        fractions = periods_passed(index, self.period)[:, None] % 1
        # Every second state is a sine, which is a cosine a quarter of a turn later.
        shifts = np.arange(len(self.orders)) % 2 / 4
        return np.cos(2 * np.pi * (fractions * self.orders - shifts))

    def component(self, W: TensorLike | list[TensorLike], C0: TensorLike) -> Waves:
        """The season as a component, with these variances for its states."""
        return Waves(self.period, self.harmonics, W, name=self.name, C0=C0)


class Seasonality(NamedTuple):
    """The seasons that a series gets, and how often it is observed."""

    seasons: list[Season]  # the shortest first
    too_long: list[float]  # the periods that the data are too short for
    rows_per_year: float
    is_allowed: bool  # False if the user has ruled out every season


def _listed(period: object) -> list:
    if isinstance(period, set) or np.asarray(period).ndim == 1:
        return list(cast(Iterable, period))
    return [period]


def _is_period(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return value == 1 or 2 <= float(value) < np.inf


def read_periods(period: PeriodsLike) -> list[float] | None:
    """The user's periods in order. The list is empty for `period=1`, which means no season."""
    if period is None:
        return None
    periods = _listed(period)
    if not all(map(_is_period, periods)):
        raise ValueError(
            "period must be 1 for no season, a number of at least 2 rows, or a list of such "
            f"numbers; got {period!r}."
        )
    return sorted({float(rows) for rows in periods} - {1.0})


def counted_period(name: str, rows: float) -> Period:
    """A period that the user has given as a number of rows."""
    return Period(name=name, rows=rows, ticks=rows, is_counted=True)


def _given_periods(given: list[float]) -> list[Period]:
    if len(given) == 1:
        return [counted_period("seasonal", given[0])]
    return [counted_period(f"seasonal_{rows:g}", rows) for rows in given]


def _rows_per_year(from_dates: list[Period], given: list[float] | None) -> float:
    """Without dates, the longest period is taken for a week if it is 5 or 7, and else a year."""
    if from_dates:
        return max(from_dates[-1].rows, 1.0)
    longest = max(given or [1.0])
    return longest * (365.25 / 7) if longest in (5, 7) else longest


def _trust(period: Period, span: int, *, is_given: bool) -> float:
    """How far data that span this many rows can tell a season from a trend, from 0 to 1."""
    if is_given or period.rows <= _LONG_SEASON:
        return 1.0 if span > period.rows else 0.0
    return float(np.interp(span / period.rows, _FADE_IN_CYCLES, (0, 1))) ** 2


def _resolved_harmonics(period: Period, *, is_intraday: bool) -> int:
    """The most harmonics that the rows can tell apart."""
    if period.is_counted:
        points = period.rows
    elif period.name == "year":
        # Months differ in length, so on the clock no harmonic can just alternate in sign.
        points = min(period.rows - 1, period.ticks)
    elif is_intraday:
        # Sinusoids of the clock run through the closed hours too, so opening hours need finer ones.
        points = period.ticks
    else:
        points = min(period.rows, period.ticks)
    return int(points // 2)


def _allowed_harmonics(period: Period, shorter: list[Season]) -> int:
    """The most harmonics that a season may have, given the shorter ones before it."""
    if not shorter:
        return _FIRST_HARMONICS
    is_like_a_week = period.rows < 8 * shorter[-1].rows
    return _WEEK_HARMONICS if is_like_a_week else _LATER_HARMONICS


def find_seasonality(y: pd.Series, period: PeriodsLike, *, irregular: bool) -> Seasonality:
    """Choose the seasons of y, which has at least one value."""
    given = read_periods(period)
    from_dates = find_periods(y.index, irregular=irregular)
    is_intraday = any(x.name == "day" and x.rows >= 2 for x in from_dates)
    observed_rows = np.flatnonzero(y.notna())
    span = observed_rows[-1] - observed_rows[0] + 1

    seasons: list[Season] = []
    too_long = []
    for candidate in from_dates if given is None else _given_periods(given):
        if candidate.rows < 2:
            continue
        trust = _trust(candidate, span, is_given=given is not None)
        if trust == 0:
            too_long.append(candidate.rows)
            continue
        harmonics = min(
            _resolved_harmonics(candidate, is_intraday=is_intraday),
            _allowed_harmonics(candidate, seasons),
        )
        if harmonics:
            seasons.append(Season.of(candidate, harmonics)._replace(trust=trust))
    return Seasonality(
        seasons=seasons,
        too_long=too_long,
        rows_per_year=_rows_per_year(from_dates, given),
        is_allowed=given != [],
    )
