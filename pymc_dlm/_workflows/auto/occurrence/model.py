"""The occurrence of one series' sales, learnt from its zeros."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit, logsumexp

from ...._kernels.runtime.jit import Array, Indices
from ..seasons import WEEKS, Season
from .offsets import Grouping, candidates_for
from .regimes import Dynamics, Filtered, dynamics_for, run_filter, simulate

# The spacing of the grid of log odds: for weighing offsets, and for forecasts.
_COARSE, _FINE = 1.0, 0.25
# A regressor with more distinct values than this is cut into as many bands.
_BANDS = 3
_BLUR = 0.25


class SeasonOffsets(NamedTuple):
    season: Season
    by_phase: Array


class RegressorOffsets(NamedTuple):
    edges: Array  # between its bands
    by_band: Array


@dataclass(frozen=True, eq=False)
class Occurrence:
    """What the zeros say of later times. `index` has the data's own times."""

    index: pd.Index
    dynamics: Dynamics
    filtered: Filtered
    seasons: list[SeasonOffsets]
    regressors: list[RegressorOffsets]
    regularity: float  # the typical chance that a sale had beforehand: 1 if all were foreseen

    def draw(self, times: pd.Index | None, X: Array, count: int, rng: np.random.Generator) -> Array:
        """Zeros and ones, (count, steps). X, (steps, k), has the regressors at those times."""
        T, offsets = len(self.index), np.zeros(len(X))
        for season, by_phase in self.seasons:
            is_counted = times is None or season.duration is None
            whole = pd.RangeIndex(T + len(X)) if is_counted else self.index.append(times)
            offsets += by_phase[season.positions(whole)[T:] % season.phases]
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

    def add(self, grouping: Grouping, cycle_rows: float) -> Array:
        """The groups' offsets for later times: the candidates', weighted by their evidence."""
        # Zeros more than a cycle before the first sale may be from before a launch.
        counted = np.where(
            np.arange(len(self.sold)) > self.first_sale - cycle_rows, self.sold, np.nan
        )
        candidates = candidates_for(grouping, counted, self.usual + self.offsets)
        filtered = run_filter(self.sold, self.offsets + candidates.past, self.dynamics)
        weights = candidates.prior * filtered.weights().sum(0)
        weights /= weights.sum()
        self.offsets = self.offsets + weights @ candidates.past
        return weights @ candidates.ahead

    def add_season(self, season: Season, positions: Indices) -> SeasonOffsets:
        cycle, phase = np.divmod(positions, season.phases)
        # A year is no whole number of weeks, so the week in which a season opens varies.
        blur = _BLUR if season.rows % season.phases and season.phases == WEEKS else 0.0
        grouping = Grouping(
            group=phase, cycle=cycle, size=season.phases, may_change=True, blur=blur
        )
        return SeasonOffsets(season, self.add(grouping, season.rows))

    def add_regressor(self, x: Array) -> RegressorOffsets:
        edges = _edges(x[np.isfinite(self.sold)])
        if not len(edges):
            return RegressorOffsets(edges, np.zeros(1))
        band, rows = np.searchsorted(edges, x), np.arange(len(x))
        grouping = Grouping(group=band, cycle=rows, size=len(edges) + 1, may_change=False)
        return RegressorOffsets(edges, self.add(grouping, 1))


def _regularity(sold: Array, filtered: Filtered) -> float:
    chances = np.exp(np.diff(logsumexp(filtered.evidence, axis=(1, 2)), prepend=0.0))
    later_sales = np.flatnonzero(sold > 0)[1:]
    return float(np.median(chances[later_sales])) if len(later_sales) else 0.5


def learn_occurrence(y: pd.Series, seasons: list[Season], X: Array) -> Occurrence:
    """For data that have a zero and a value above it. X is (T, k)."""
    start = int(y.notna().to_numpy().argmax())
    sold = np.sign(y.to_numpy())[start:]
    learner = _Learner(sold)
    by_season = [learner.add_season(x, x.positions(y.index)[start:]) for x in seasons]
    by_regressor = [learner.add_regressor(x) for x in X[start:].T]
    dynamics = dynamics_for(len(sold), learner.usual, _FINE)
    filtered = run_filter(sold, learner.offsets[None], dynamics)
    return Occurrence(
        index=y.index,
        dynamics=dynamics,
        filtered=filtered._replace(evidence=filtered.evidence[-1:].copy()),
        seasons=by_season,
        regressors=by_regressor,
        regularity=_regularity(sold, filtered),
    )
