"""Short peaks and dips that come back at the same place in the calendar.

A season's few harmonics would smear a week of Christmas trade, or a month's last day, over its
neighbours. So each such place gets an effect of its own.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax
from scipy.stats import median_abs_deviation

from ..._kernels.runtime.jit import Array, Indices
from ..._model.components.base import Setting
from ..._model.components.dated import Dated
from ..._model.tables.clock import local_times
from .cycles import YEAR, Ruler, days_apart, month_rulers, season_ruler, week_weights
from .seasons import Rhythm

_MOST = 8
# A peak must stand this many standard deviations out, in three quarters of its cycles or more.
_STANDS_OUT = 3.0
# Weekly dates move through the calendar, so several windows may fit the past equally well. Each
# with this share of the weight gets an effect, and the forecast shows the doubt.
_RIVAL = 0.03


class Peak(NamedTuple):
    """A window of `width` places from `first`. Its `share` is below 1 if it has rivals."""

    ruler: Ruler
    first: int
    width: int
    share: float

    def column(self, index: pd.Index) -> Array:
        place = (self.ruler.positions(index) - self.first) % self.ruler.length
        return (place < self.width).astype(float)

    def __str__(self) -> str:
        if self.ruler.kind == "year":
            day = pd.Timestamp(2001, 1, 1) + pd.Timedelta(days=self.first)
            return f"{'week_from' if self.width > 1 else 'date'}_{day:%m-%d}"
        if self.ruler.kind == "month_end":
            return f"month_end{self.first + 1 - self.ruler.length:+d}".removesuffix("+0")
        return f"{'day' if self.ruler.kind == 'month' else 'row'}_{self.first + 1}"


class Peaks(Dated):
    """A fixed effect for each peak."""

    _default_name = "peaks"

    def __init__(self, peaks: list[Peak], C0: Array) -> None:
        super().__init__(None, 0, None, C0)
        self._effects = peaks

    def _find_effects(self, setting: Setting) -> list[str]:
        return [f"{self.name}_{peak}" for peak in self._effects]

    def _columns_at(self, index: pd.Index) -> Array:
        return columns_of(self._effects, index)


def columns_of(peaks: list[Peak], index: pd.Index) -> Array:
    return np.column_stack([np.empty((len(index), 0)), *(x.column(index) for x in peaks)])


def _shapes(z: pd.Series, rhythm: Rhythm) -> list[tuple[Ruler, int]]:
    """The rulers to search, each with the width of a window on it."""
    days = days_apart(z.index)
    if not rhythm.is_seasonal or days < 1:
        return []
    if days == 7:
        return [(YEAR, 7)]
    if days == 1:
        return [(YEAR, 1), (YEAR, 7), *((ruler, 1) for ruler in month_rulers(z))]
    smeared = [x for x in rhythm.seasons[:1] if 2 * x.harmonics + 1 < x.phases]
    return [(season_ruler(x), 1) for x in smeared]


def departures(z: pd.Series) -> Array:
    """Each value less the median of its neighbours, and in daily data less its weekday's."""
    times = local_times(z.index)
    is_daily = days_apart(z.index) == 1
    found = z - z.rolling(29 if is_daily else 9, min_periods=3, center=True).median()
    if times is not None and is_daily:
        weekday = found.groupby(np.asarray(times.day_of_week)).transform("median")
        adjusted = z - weekday
        found = adjusted - adjusted.rolling(29, min_periods=3, center=True).median()
    return found.to_numpy(copy=True)


class _Windows(NamedTuple):
    """Every window of one width on a ruler, by its first place."""

    ruler: Ruler
    width: int
    gain: Array  # the sum of squares that an effect there would explain
    stands_out: NDArray[np.bool_]


def _spread(values: Array) -> float:
    values = values[~np.isnan(values)]
    return float(median_abs_deviation(values, scale="normal")) if len(values) else 0.0


def _windows(ruler: Ruler, width: int, positions: Indices, errors: Array, sd: float) -> _Windows:
    is_seen = ~np.isnan(errors)
    size = (positions.max() // ruler.length + 1) * ruler.length

    def totals(values: Array) -> Array:
        """(cycles, places): over the window that starts at each place."""
        by_position = np.bincount(positions[is_seen], values[is_seen], size)
        return np.convolve(by_position, np.ones(width))[width - 1 :].reshape(-1, ruler.length)

    sums, counts = totals(errors), totals(np.ones(len(errors)))
    means = sums / np.where(counts > 0, counts, np.nan)
    # Neighbouring errors are often alike, so their means may vary more than their number implies.
    bar = _STANDS_OUT * np.maximum(sd / np.sqrt(counts.clip(1)), _spread(means.ravel()))
    agreeing = (np.sign(sums.sum(0)) * means > bar).sum(0)
    cycles = (counts > 0).sum(0)
    return _Windows(
        ruler=ruler,
        width=width,
        gain=sums.sum(0) ** 2 / counts.sum(0).clip(1),
        stands_out=(agreeing >= 2) & (agreeing >= 0.75 * cycles),
    )


def _best_with_rivals(windows: _Windows, sd: float) -> list[Peak]:
    """The best window first, and then those that overlap it and fit about as well."""
    best = int(np.argmax(windows.gain * windows.stands_out))
    firsts = (best + np.arange(1 - windows.width, windows.width)) % windows.ruler.length
    score = (windows.gain[firsts] - windows.gain[best]) / (2 * sd**2)
    if windows.width == 7:
        score += np.log(week_weights(firsts))
    shares = softmax(score)
    kept = [k for k in np.argsort(-shares) if shares[k] >= _RIVAL]
    return [
        Peak(windows.ruler, int(firsts[k]), windows.width, shares[k] / shares[kept].sum())
        for k in kept
    ]


def find_peaks(y: pd.Series, rhythm: Rhythm) -> list[Peak]:
    """For a series with gaps. On a log scale a peak keeps its size while the series grows."""
    z = pd.Series(np.log(y)) if y.min() > 0 else y
    shapes = _shapes(z, rhythm)
    if not shapes:
        return []
    errors = departures(z)
    changes = np.abs(np.diff(errors[~np.isnan(errors)]))
    if not changes.any():
        return []
    # A median is often one of the values, and small counts often repeat. So a spread of 0 does not
    # mean that there is no noise, and the mean change stands in for it.
    sd = max(_spread(errors), 0.8 * float(changes.mean()))
    positions = {ruler: ruler.positions(y.index) for ruler, _ in shapes}

    found: list[Peak] = []
    for _ in range(_MOST):
        choices = [_windows(ruler, width, positions[ruler], errors, sd) for ruler, width in shapes]
        best = max(choices, key=lambda x: (x.gain * x.stands_out).max())
        if not best.stands_out.any():
            break
        peaks = _best_with_rivals(best, sd)
        errors[columns_of(peaks, y.index).any(1)] = np.nan
        found += [x for x in peaks if str(x) not in map(str, found)]
    return found


def peaks_component(peaks: list[Peak], z: pd.Series, least: float) -> list[Peaks]:
    """Each effect's prior has the size that z, on the model's scale, shows there, or `least`."""
    if not peaks:
        return []
    errors = departures(z)
    variances = []
    for peak in peaks:
        own = errors[(peak.column(z.index) > 0) & ~np.isnan(errors)]
        size = max(abs(own.mean()), least) if len(own) else least
        variances.append(peak.share * size**2)
    return [Peaks(peaks, np.array(variances))]
