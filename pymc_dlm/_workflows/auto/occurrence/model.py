"""The occurrence of one series' sales, learnt from its zeros."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit, logsumexp

from ...._kernels.runtime.jit import Array, Indices
from ...._model.advice import Advice, Message, Remedy
from ...._model.tables.clock import local_times
from ...._types import Mask
from ..cycles import YEAR, CalendarCycle, days_apart, month_cycles, season_cycle, week_weights
from ..seasons import WEEKS_PER_YEAR, Seasonality
from .offsets import Grouping, OffsetCandidates, candidates_for, merge_candidates
from .regimes import RegimeDynamics, RegimePosterior, dynamics_for, run_filter, simulate

# The spacing of the grid of log odds, for weighing offsets and for forecasts.
_COARSE_SPACING = 1.0
_FINE_SPACING = 0.25
# A regressor with more distinct values than this is cut into as many bands.
_MAX_BANDS = 3
# How much a week of the year counts for the weeks on either side.
_WEEK_BLUR = 0.25
# Offsets below this, in log odds, are what chance leaves of a pattern that is not there.
_NEGLIGIBLE_OFFSET = 1.0


class CalendarOffsets(NamedTuple):
    """What each place in a cycle adds to the log odds of a sale."""

    cycle: CalendarCycle
    by_place: Array


class RegressorOffsets(NamedTuple):
    """What each band of a regressor's values adds to the log odds of a sale."""

    edges: Array  # between the bands
    by_band: Array


@dataclass(frozen=True, eq=False)
class SalesOccurrence:
    """What a series' zeros say of its sales at later times."""

    index: pd.Index  # the data's times
    dynamics: RegimeDynamics
    regimes: RegimePosterior
    calendar: list[CalendarOffsets]
    regressors: list[RegressorOffsets]
    regularity: float  # the typical chance that a sale had beforehand: 1 if all were foreseen

    def draw(self, times: pd.Index | None, X: Array, count: int, rng: np.random.Generator) -> Array:
        """Zeros and ones, (count, steps). X, (steps, k), has the regressors at those times."""
        T = len(self.index)
        all_times = pd.RangeIndex(T + len(X)) if times is None else self.index.append(times)
        offsets = np.zeros(len(X))
        for cycle, by_place in self.calendar:
            if cycle.reads_dates and local_times(all_times) is None:
                cause = "The series' zeros follow the calendar, and its dates cannot be continued."
                advice = Advice(Remedy.LABEL_TIMES, "Label the forecast's times with times=.")
                raise ValueError(Message(cause, advice))
            offsets += by_place[cycle.positions(all_times)[T:] % cycle.length]
        for (edges, by_band), x in zip(self.regressors, X.T, strict=True):
            offsets += by_band[np.searchsorted(edges, x)]
        return simulate(self.regimes, self.dynamics, offsets, count, rng)

    def chance_of_being_shut(self) -> float:
        """The probability that the series is closed or withdrawn at its last row."""
        chance_open = self.regimes.last.open.sum(-1)
        return float(1 - (self.regimes.weights() * chance_open).sum())


class NoSales:
    """The occurrence for a series of zeros alone, which says nothing of a sale's size."""

    def draw(self, times: pd.Index | None, X: Array, count: int, rng: np.random.Generator) -> Array:
        return np.zeros((count, len(X)))


def _band_edges(x: Array) -> Array:
    """Where the bands of a regressor meet, each halfway between two neighbouring values."""
    values = np.unique(x)
    middles = (values[1:] + values[:-1]) / 2
    if len(values) <= _MAX_BANDS:
        return middles
    quantiles = np.quantile(x, np.arange(1, _MAX_BANDS) / _MAX_BANDS)
    next_middles = np.searchsorted(middles, quantiles).clip(0, len(middles) - 1)
    return np.unique(middles[next_middles])


class _OffsetLearner:
    """Learns the offsets of one grouping after another, each given those before it.

    `sold` is (T,), with 1, 0 or NaN, and its first row is observed.
    """

    def __init__(self, sold: Array) -> None:
        self.sold = sold
        self.offsets = np.zeros(len(sold))
        sales = np.flatnonzero(sold > 0)
        self.first_sale = sales[0]
        active_rows = np.count_nonzero(np.isfinite(sold[sales[0] : sales[-1] + 1]))
        self.usual_log_odds = float(logit(len(sales) / (active_rows + 1)))
        self.dynamics = dynamics_for(len(sold), self.usual_log_odds, _COARSE_SPACING)

    def _candidates(self, grouping: Grouping, may_count: Mask) -> OffsetCandidates:
        counted = np.where(may_count, self.sold, np.nan)
        return candidates_for(grouping, counted, self.usual_log_odds + self.offsets)

    def _add_average(self, candidates: OffsetCandidates) -> Array:
        """Add the candidates' posterior mean to each row, and return that for later times."""
        regimes = run_filter(self.sold, self.offsets + candidates.past, self.dynamics)
        weights = candidates.prior * regimes.weights().sum(0)
        weights /= weights.sum()
        self.offsets = self.offsets + weights @ candidates.past
        return weights @ candidates.ahead

    def _may_count(self, cycle: CalendarCycle, positions: Indices) -> Mask:
        """The rows to learn from. Zeros over a cycle before the first sale may precede a launch."""
        return positions > positions[self.first_sale] - cycle.length

    def add_places(self, cycle: CalendarCycle, positions: Indices) -> CalendarOffsets:
        """Learn an offset for each place in a cycle."""
        season = cycle.season
        blur = 0.0
        if season is not None and season.phases == WEEKS_PER_YEAR and season.rows % WEEKS_PER_YEAR:
            # A year is no whole number of weeks, so the week in which a season opens varies.
            blur = _WEEK_BLUR
        grouping = Grouping(
            group=positions % cycle.length,
            cycle=positions // cycle.length,
            size=cycle.length,
            may_change=season is not None,
            blur=blur,
        )
        candidates = self._candidates(grouping, self._may_count(cycle, positions))
        return CalendarOffsets(cycle=cycle, by_place=self._add_average(candidates))

    def add_weeks(self, positions: Indices) -> CalendarOffsets:
        """Learn an offset for each week of the year, averaged over the seven ways to cut it."""
        may_count = self._may_count(YEAR, positions)
        first_days = np.arange(YEAR.length - 7, YEAR.length)
        rivals = []
        for first_day in first_days:
            days_passed = (np.arange(YEAR.length) - first_day) % YEAR.length
            # The last week of a cycle takes the year's odd day.
            week_of_day = np.minimum(days_passed // 7, WEEKS_PER_YEAR - 1)
            grouping = Grouping(
                group=week_of_day[positions % YEAR.length],
                cycle=(positions - first_day) // YEAR.length + 1,
                size=WEEKS_PER_YEAR,
                may_change=False,
            )
            by_week = self._candidates(grouping, may_count)
            rivals.append(by_week._replace(ahead=by_week.ahead[:, week_of_day]))
        candidates = merge_candidates(rivals, week_weights(first_days))
        return CalendarOffsets(cycle=YEAR, by_place=self._add_average(candidates))

    def add_regressor(self, x: Array) -> RegressorOffsets:
        """Learn an offset for each band of a regressor's values."""
        edges = _band_edges(x[np.isfinite(self.sold)])
        if not len(edges):
            return RegressorOffsets(edges=edges, by_band=np.zeros(1))
        rows = np.arange(len(x))
        grouping = Grouping(
            group=np.searchsorted(edges, x), cycle=rows, size=len(edges) + 1, may_change=False
        )
        candidates = self._candidates(grouping, may_count=rows >= self.first_sale)
        return RegressorOffsets(edges=edges, by_band=self._add_average(candidates))


def _learn_special_dates(
    learner: _OffsetLearner, y: pd.Series, start: int
) -> list[CalendarOffsets]:
    """The days of the month and of the year that stand out, or in weekly data the weeks."""
    days = days_apart(y.index)
    is_weekly = days == 7
    if is_weekly:
        cycles = [YEAR]
    elif days <= 1:
        cycles = [*month_cycles(y.where(y > 0)), YEAR]
    else:
        return []
    notable = []
    for cycle in cycles:
        positions = cycle.positions(y.index)[start:]
        if np.ptp(positions) < cycle.length:
            continue
        offsets = (
            learner.add_weeks(positions) if is_weekly else learner.add_places(cycle, positions)
        )
        # Without them a forecast needs no dates, which irregular data do not imply.
        if np.abs(offsets.by_place).max() > _NEGLIGIBLE_OFFSET:
            notable.append(offsets)
    return notable


def _regularity(sold: Array, regimes: RegimePosterior) -> float:
    """The median chance that the filter gave beforehand to each sale after the first."""
    later_sales = np.flatnonzero(sold > 0)[1:]
    if not len(later_sales):
        return 0.5
    log_evidence = logsumexp(regimes.evidence, axis=(1, 2))
    chances = np.exp(np.diff(log_evidence, prepend=0.0))
    return float(np.median(chances[later_sales]))


def learn_occurrence(y: pd.Series, seasonality: Seasonality, X: Array) -> SalesOccurrence:
    """Learn when y has a sale. It has a zero and a value above it, and X is (T, k)."""
    start = int(y.notna().to_numpy().argmax())
    sold = np.sign(y.to_numpy())[start:]
    learner = _OffsetLearner(sold)
    # The seasons come first, so that a special date is one that stands out from them.
    calendar = []
    for season in seasonality.seasons:
        cycle = season_cycle(season)
        calendar.append(learner.add_places(cycle, cycle.positions(y.index)[start:]))
    if seasonality.is_allowed:
        calendar += _learn_special_dates(learner, y, start)
    by_regressor = [learner.add_regressor(x) for x in X[start:].T]

    dynamics = dynamics_for(len(sold), learner.usual_log_odds, _FINE_SPACING)
    regimes = run_filter(sold, learner.offsets[None], dynamics)
    return SalesOccurrence(
        index=y.index,
        dynamics=dynamics,
        # A forecast needs only the last row's evidence.
        regimes=regimes._replace(evidence=regimes.evidence[-1:].copy()),
        calendar=calendar,
        regressors=by_regressor,
        regularity=_regularity(sold, regimes),
    )
