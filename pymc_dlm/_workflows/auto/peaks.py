"""Short peaks and dips that come back at the same place in the calendar.

A season's few harmonics would smear a week of Christmas trade, or a month's last day, over its
neighbours. So each such place gets an effect of its own.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import median_abs_deviation

from ..._kernels.runtime.jit import Array, Indices
from ..._model.components.base import Setting
from ..._model.components.dated import Dated
from ..._model.tables.clock import local_times
from ..._types import Mask
from .cycles import YEAR, CalendarCycle, days_apart, month_cycles, season_cycle, week_weights
from .seasons import Seasonality

_MAX_PEAKS = 8
# A peak must stand this many standard deviations out, in this share of its cycles or more.
_MIN_HEIGHT = 3.0
_MIN_SHARE_OF_CYCLES = 0.75
# Weekly dates move through the calendar, so several windows may fit the past equally well. Each
# with this share of the weight gets an effect, and the forecast shows the doubt.
_MIN_RIVAL_SHARE = 0.03
# The rows in the running median that a peak stands out from, in daily data and in any other.
_DAILY_NEIGHBOURS = 29
_NEIGHBOURS = 9


class Peak(NamedTuple):
    """A window of `width` places from `first` in a cycle."""

    cycle: CalendarCycle
    first: int
    width: int
    share: float  # below 1 if overlapping windows fit about as well

    def column(self, index: pd.Index) -> Array:
        """1 at the rows that fall in the window, and 0 at the others."""
        distance = (self.cycle.positions(index) - self.first) % self.cycle.length
        return (distance < self.width).astype(float)

    def __str__(self) -> str:
        if self.cycle.kind == "year":
            # Any year without a leap day would do.
            day = pd.Timestamp(2001, 1, 1) + pd.Timedelta(days=self.first)
            prefix = "week_from" if self.width > 1 else "date"
            return f"{prefix}_{day:%m-%d}"
        if self.cycle.kind == "month_end":
            days_left = self.cycle.length - 1 - self.first
            return f"month_end-{days_left}" if days_left else "month_end"
        prefix = "day" if self.cycle.kind == "month" else "row"
        return f"{prefix}_{self.first + 1}"


class Peaks(Dated):
    """A component with a fixed effect for each peak."""

    _default_name = "peaks"

    def __init__(self, peaks: list[Peak], C0: Array) -> None:
        super().__init__(name=None, W=0, m0=None, C0=C0)
        self._effects = peaks

    def _find_effects(self, setting: Setting) -> list[str]:
        return [f"{self.name}_{peak}" for peak in self._effects]

    def _columns_at(self, index: pd.Index) -> Array:
        return peak_columns(self._effects, index)


def peak_columns(peaks: list[Peak], index: pd.Index) -> Array:
    """The peaks' indicators, (rows, peaks)."""
    columns = [peak.column(index) for peak in peaks]
    return np.column_stack([np.empty((len(index), 0)), *columns])


class _PeakSearch(NamedTuple):
    """A cycle to search for peaks, with the width of a window in it."""

    cycle: CalendarCycle
    width: int


def _searches(z: pd.Series, seasonality: Seasonality) -> list[_PeakSearch]:
    days = days_apart(z.index)
    if not seasonality.is_allowed or days < 1:
        return []
    if days == 7:
        return [_PeakSearch(YEAR, width=7)]
    if days == 1:
        days_of_month = [_PeakSearch(cycle, width=1) for cycle in month_cycles(z)]
        return [_PeakSearch(YEAR, width=1), _PeakSearch(YEAR, width=7), *days_of_month]
    if not seasonality.seasons:
        return []
    shortest = seasonality.seasons[0]
    can_make_any_pattern = 2 * shortest.harmonics + 1 >= shortest.phases
    return [] if can_make_any_pattern else [_PeakSearch(season_cycle(shortest), width=1)]


def _less_running_median(z: pd.Series, rows: int) -> pd.Series:
    return z - z.rolling(rows, min_periods=3, center=True).median()


def _departures(z: pd.Series) -> Array:
    """Each value less the median of its neighbours, and in daily data less its weekday's."""
    times = local_times(z.index)
    if times is None or days_apart(z.index) != 1:
        return _less_running_median(z, _NEIGHBOURS).to_numpy(copy=True)
    rough = _less_running_median(z, _DAILY_NEIGHBOURS)
    weekday_effects = rough.groupby(np.asarray(times.day_of_week)).transform("median")
    return _less_running_median(z - weekday_effects, _DAILY_NEIGHBOURS).to_numpy(copy=True)


def _robust_sd(values: Array) -> float:
    values = values[~np.isnan(values)]
    return float(median_abs_deviation(values, scale="normal")) if len(values) else 0.0


class _Windows(NamedTuple):
    """Every window of one search, by its first place."""

    search: _PeakSearch
    explained: Array  # the sum of squares that an effect there would explain
    stands_out: Mask

    @property
    def scores(self) -> Array:
        return np.where(self.stands_out, self.explained, 0.0)


def _score_windows(
    search: _PeakSearch, positions: Indices, departures: Array, sd: float
) -> _Windows:
    """Judge each window by the departures in it, given the noise's standard deviation `sd`."""
    length = search.cycle.length
    is_observed = ~np.isnan(departures)
    size = (positions.max() // length + 1) * length

    def window_sums(values: Array) -> Array:
        """The sum over the window that starts at each place of each cycle, (cycles, places)."""
        by_position = np.bincount(positions[is_observed], values[is_observed], size)
        running_sums = np.convolve(by_position, np.ones(search.width))
        return running_sums[search.width - 1 :].reshape(-1, length)

    sums = window_sums(departures)
    counts = window_sums(np.ones(len(departures)))
    means = sums / np.where(counts > 0, counts, np.nan)
    # Neighbouring departures are often alike, so their means may vary more than `sd` implies.
    standard_errors = np.maximum(sd / np.sqrt(counts.clip(1)), _robust_sd(means.ravel()))
    totals = sums.sum(0)
    clear_cycles = np.count_nonzero(np.sign(totals) * means > _MIN_HEIGHT * standard_errors, axis=0)
    observed_cycles = np.count_nonzero(counts, axis=0)
    return _Windows(
        search=search,
        explained=totals**2 / counts.sum(0).clip(1),
        stands_out=(clear_cycles >= 2) & (clear_cycles >= _MIN_SHARE_OF_CYCLES * observed_cycles),
    )


def _best_with_rivals(windows: _Windows, sd: float) -> list[Peak]:
    """The best window, and those that overlap it and fit about as well, the likeliest first."""
    cycle, width = windows.search
    best = int(np.argmax(windows.scores))
    firsts = (best + np.arange(1 - width, width)) % cycle.length
    log_weights = (windows.explained[firsts] - windows.explained[best]) / (2 * sd**2)
    if width == 7:
        log_weights += np.log(week_weights(firsts))
    shares = softmax(log_weights)
    kept = [k for k in np.argsort(-shares) if shares[k] >= _MIN_RIVAL_SHARE]
    total = shares[kept].sum()
    return [
        Peak(cycle=cycle, first=int(firsts[k]), width=width, share=shares[k] / total) for k in kept
    ]


def find_peaks(y: pd.Series, seasonality: Seasonality) -> list[Peak]:
    """Find the peaks of a series with gaps, one after another and the strongest first."""
    # On a log scale a peak keeps its size while the series grows.
    z = pd.Series(np.log(y)) if y.min() > 0 else y
    searches = _searches(z, seasonality)
    if not searches:
        return []
    departures = _departures(z)
    changes = np.abs(np.diff(departures[~np.isnan(departures)]))
    if not changes.any():
        return []
    # A median is often one of the values, and small counts often repeat. So a spread of 0 does not
    # mean that there is no noise, and the mean change stands in for it.
    sd = max(_robust_sd(departures), 0.8 * float(changes.mean()))
    positions = {search.cycle: search.cycle.positions(y.index) for search in searches}

    peaks: list[Peak] = []
    for _ in range(_MAX_PEAKS):
        candidates = [_score_windows(x, positions[x.cycle], departures, sd) for x in searches]
        best = max(candidates, key=lambda windows: windows.scores.max())
        if not best.stands_out.any():
            break
        rivals = _best_with_rivals(best, sd)
        # The rows that these explain must not count towards another peak.
        departures[peak_columns(rivals, y.index).any(1)] = np.nan
        known_names = {str(peak) for peak in peaks}
        peaks += [peak for peak in rivals if str(peak) not in known_names]
    return peaks


def peaks_component(peaks: list[Peak], z: pd.Series, least_sd: float) -> list[Peaks]:
    """The component for these peaks, or nothing if there are none.

    Each effect's prior is as wide as the peak is high in z, the data on the model's scale.
    """
    if not peaks:
        return []
    departures = _departures(z)
    variances = []
    for peak in peaks:
        heights = departures[(peak.column(z.index) > 0) & ~np.isnan(departures)]
        sd = max(abs(heights.mean()), least_sd) if len(heights) else least_sd
        variances.append(peak.share * sd**2)
    return [Peaks(peaks, np.array(variances))]
