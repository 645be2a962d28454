"""The occurrence of one series' sales, learnt from its zeros."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import logit, logsumexp

from ...._kernels.runtime.jit import Array, Indices
from ...._model.tables.clock import local_times
from ..cycles import YEAR, Ruler, days_apart, month_rulers, season_ruler, week_weights
from ..seasons import WEEKS, Rhythm
from .offsets import Candidates, Grouping, candidates_for, pooled
from .regimes import Dynamics, Filtered, dynamics_for, run_filter, simulate

# The spacing of the grid of log odds: for weighing offsets, and for forecasts.
_COARSE, _FINE = 1.0, 0.25
# A regressor with more distinct values than this is cut into as many bands.
_BANDS = 3
_BLUR = 0.25
# Offsets below this, in log odds, are what chance leaves of a pattern that is not there.
_NEGLIGIBLE = 1.0


class CalendarOffsets(NamedTuple):
    ruler: Ruler
    by_place: Array


class RegressorOffsets(NamedTuple):
    edges: Array  # between its bands
    by_band: Array


@dataclass(frozen=True, eq=False)
class Occurrence:
    """What the zeros say of later times. `index` has the data's own times."""

    index: pd.Index
    dynamics: Dynamics
    filtered: Filtered
    calendar: list[CalendarOffsets]
    regressors: list[RegressorOffsets]
    regularity: float  # the typical chance that a sale had beforehand: 1 if all were foreseen

    def draw(self, times: pd.Index | None, X: Array, count: int, rng: np.random.Generator) -> Array:
        """Zeros and ones, (count, steps). X, (steps, k), has the regressors at those times."""
        T, offsets = len(self.index), np.zeros(len(X))
        whole = pd.RangeIndex(T + len(X)) if times is None else self.index.append(times)
        for ruler, by_place in self.calendar:
            if ruler.reads_dates and local_times(whole) is None:
                raise ValueError(
                    "The series' zeros follow the calendar, and its dates cannot be continued. "
                    "Label the forecast's times with times=."
                )
            offsets += by_place[ruler.positions(whole)[T:] % ruler.length]
        for (edges, by_band), x in zip(self.regressors, X.T, strict=True):
            offsets += by_band[np.searchsorted(edges, x)]
        return simulate(self.filtered, self.dynamics, offsets, count, rng)

    def chance_of_being_shut(self) -> float:
        """That the series is closed or withdrawn at its last row."""
        is_open = self.filtered.last.open.sum(-1)
        return float(1 - (self.filtered.weights() * is_open).sum())


class Never:
    """For a series of zeros alone, which says nothing of how large a sale would be."""

    def draw(self, times: pd.Index | None, X: Array, count: int, rng: np.random.Generator) -> Array:
        return np.zeros((count, len(X)))


def _edges(x: Array) -> Array:
    """Halfway between neighbouring values of a regressor, where its bands meet."""
    values = np.unique(x)
    middles = (values[1:] + values[:-1]) / 2
    if len(values) <= _BANDS:
        return middles
    cuts = np.quantile(x, np.arange(1, _BANDS) / _BANDS)
    return np.unique(middles[np.searchsorted(middles, cuts).clip(0, len(middles) - 1)])


class _Learner:
    """Adds the offsets of one grouping after another, for rows that begin with an observed one."""

    def __init__(self, sold: Array) -> None:
        self.sold, self.offsets = sold, np.zeros(len(sold))
        sales = np.flatnonzero(sold > 0)
        self.first_sale = sales[0]
        active = sold[sales[0] : sales[-1] + 1]
        self.usual = float(logit(len(sales) / (np.isfinite(active).sum() + 1)))
        self.dynamics = dynamics_for(len(sold), self.usual, _COARSE)

    def _candidates(self, grouping: Grouping, may_count: NDArray[np.bool_]) -> Candidates:
        counted = np.where(may_count, self.sold, np.nan)
        return candidates_for(grouping, counted, self.usual + self.offsets)

    def _add(self, candidates: Candidates) -> Array:
        """The offsets for later times: the candidates', weighted by their evidence."""
        filtered = run_filter(self.sold, self.offsets + candidates.past, self.dynamics)
        weights = candidates.prior * filtered.weights().sum(0)
        weights /= weights.sum()
        self.offsets = self.offsets + weights @ candidates.past
        return weights @ candidates.ahead

    def _may_count(self, ruler: Ruler, positions: Indices) -> NDArray[np.bool_]:
        """Zeros more than a cycle before the first sale may be from before a launch."""
        return positions > positions[self.first_sale] - ruler.length

    def add_places(self, ruler: Ruler, positions: Indices) -> CalendarOffsets:
        """An offset for each place on a ruler."""
        season = ruler.season
        # A year is no whole number of weeks, so the week in which a season opens varies.
        is_blurred = season is not None and season.phases == WEEKS and season.rows % WEEKS > 0
        grouping = Grouping(
            group=positions % ruler.length,
            cycle=positions // ruler.length,
            size=ruler.length,
            may_change=season is not None,
            blur=_BLUR * is_blurred,
        )
        candidates = self._candidates(grouping, self._may_count(ruler, positions))
        return CalendarOffsets(ruler, self._add(candidates))

    def add_weeks(self, positions: Indices) -> CalendarOffsets:
        """An offset for each week of the year. There are seven ways to cut it into weeks."""
        may_count, rivals = self._may_count(YEAR, positions), []
        firsts = np.arange(YEAR.length - 7, YEAR.length)
        for first in firsts:
            # The last week of a cycle takes the year's odd day.
            week_of = np.minimum((np.arange(YEAR.length) - first) % YEAR.length // 7, WEEKS - 1)
            grouping = Grouping(
                group=week_of[positions % YEAR.length],
                cycle=(positions - first) // YEAR.length + 1,
                size=WEEKS,
                may_change=False,
            )
            found = self._candidates(grouping, may_count)
            rivals.append(found._replace(ahead=found.ahead[:, week_of]))
        return CalendarOffsets(YEAR, self._add(pooled(rivals, week_weights(firsts))))

    def add_regressor(self, x: Array) -> RegressorOffsets:
        edges = _edges(x[np.isfinite(self.sold)])
        if not len(edges):
            return RegressorOffsets(edges, np.zeros(1))
        band, rows = np.searchsorted(edges, x), np.arange(len(x))
        grouping = Grouping(group=band, cycle=rows, size=len(edges) + 1, may_change=False)
        candidates = self._candidates(grouping, rows >= self.first_sale)
        return RegressorOffsets(edges, self._add(candidates))


def _learn_calendar(
    learner: _Learner, y: pd.Series, start: int, rhythm: Rhythm
) -> list[CalendarOffsets]:
    """The seasons' phases first, and then the days or weeks that stand out from those."""
    found = []
    for ruler in map(season_ruler, rhythm.seasons):
        found.append(learner.add_places(ruler, ruler.positions(y.index)[start:]))
    days = days_apart(y.index)
    if not rhythm.is_seasonal or not (days <= 1 or days == 7):
        return found
    rulers = [YEAR] if days == 7 else [*month_rulers(y.where(y > 0)), YEAR]
    for ruler in rulers:
        positions = ruler.positions(y.index)[start:]
        if np.ptp(positions) < ruler.length:
            continue
        added = learner.add_weeks(positions) if days == 7 else learner.add_places(ruler, positions)
        # Without them a forecast needs no dates, which irregular data do not imply.
        if np.abs(added.by_place).max() > _NEGLIGIBLE:
            found.append(added)
    return found


def _regularity(sold: Array, filtered: Filtered) -> float:
    chances = np.exp(np.diff(logsumexp(filtered.evidence, axis=(1, 2)), prepend=0.0))
    later_sales = np.flatnonzero(sold > 0)[1:]
    return float(np.median(chances[later_sales])) if len(later_sales) else 0.5


def learn_occurrence(y: pd.Series, rhythm: Rhythm, X: Array) -> Occurrence:
    """For data that have a zero and a value above it. X is (T, k)."""
    start = int(y.notna().to_numpy().argmax())
    sold = np.sign(y.to_numpy())[start:]
    learner = _Learner(sold)
    calendar = _learn_calendar(learner, y, start, rhythm)
    by_regressor = [learner.add_regressor(x) for x in X[start:].T]
    dynamics = dynamics_for(len(sold), learner.usual, _FINE)
    filtered = run_filter(sold, learner.offsets[None], dynamics)
    return Occurrence(
        index=y.index,
        dynamics=dynamics,
        filtered=filtered._replace(evidence=filtered.evidence[-1:].copy()),
        calendar=calendar,
        regressors=by_regressor,
        regularity=_regularity(sold, filtered),
    )
