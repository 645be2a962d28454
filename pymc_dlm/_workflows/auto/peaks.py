"""Short peaks and dips that come back at the same place in the calendar.

A season's few harmonics would smear a week of Christmas trade, or a month's last day, over its
neighbours. So each such place gets an effect of its own.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax
from scipy.stats import median_abs_deviation

from ..._kernels.runtime.jit import Array, Indices
from ..._model.components.base import Setting
from ..._model.components.dated import Dated
from ..._model.tables.clock import local_times
from .seasons import Season

_MOST = 8
# A peak must stand this many standard deviations out, in three quarters of its cycles or more.
_STANDS_OUT = 3.0
# Weekly dates move through the calendar, so several windows may fit the past equally well. Each
# with this share of the weight gets an effect, and the forecast shows the doubt.
_RIVAL = 0.03
# Near the year's end, weeks that line up with Christmas Day are this much likelier than others.
_CHRISTMAS, _CHRISTMAS_WEIGHT = 358, 20.0


@dataclass(frozen=True)
class Ruler:
    """Numbers the rows' places in a cycle of `length`, counting on from one cycle to the next."""

    kind: Literal["year", "month", "month_end", "season"]
    length: int
    widths: tuple[int, ...] = (1,)  # of the windows to try
    weekmask: tuple[bool, ...] = (True,) * 7  # the weekdays that count towards a month's end
    season: Season | None = None

    def positions(self, index: pd.Index) -> Indices:
        if self.season is not None:
            return self.season.positions(index)
        times = pd.DatetimeIndex(local_times(index))
        if self.kind == "year":
            is_after_leap_day = times.is_leap_year & (times.day_of_year > 59)
            day = times.day_of_year - 1 - is_after_leap_day
            return np.asarray((times.year - times.year[0]) * self.length + day, np.int64)
        days = times.to_numpy("M8[D]")
        months = days.astype("M8[M]")
        if self.kind == "month":
            place = np.asarray(times.day) - 1
        else:
            tomorrow, next_month = days + np.timedelta64(1, "D"), months + np.timedelta64(1, "M")
            left = np.busday_count(tomorrow, next_month.astype("M8[D]"), self.weekmask)
            place = self.length - 1 - left
        return (months - months[0]).astype(np.int64) * self.length + place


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


def _days_apart(times: pd.DatetimeIndex | None) -> float:
    if times is None or len(times) < 2:
        return np.nan
    return pd.Series(times).diff().median() / pd.Timedelta(days=1)


def _rulers(z: pd.Series, seasons: list[Season]) -> list[Ruler]:
    """Those of the calendar for daily and weekly dates, and else any season too long to fit."""
    times = local_times(z.index)
    days = _days_apart(times)
    if days == 7:
        return [Ruler("year", 365, widths=(7,))]
    if times is not None and days == 1:
        weekdays = set(times.day_of_week[z.notna()])
        weekmask = tuple(day in weekdays for day in range(7))
        return [
            Ruler("year", 365, widths=(1, 7)),
            Ruler("month_end", 31, weekmask=weekmask),
            Ruler("month", 31),
        ]
    smeared = [x for x in seasons[:1] if 2 * x.harmonics + 1 < x.phases]
    return [Ruler("season", x.phases, season=x) for x in smeared if not days < 1]


def departures(z: pd.Series) -> Array:
    """Each value less the median of its neighbours, and in daily data less its weekday's."""
    times = local_times(z.index)
    is_daily = _days_apart(times) == 1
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
        score += np.log(_CHRISTMAS_WEIGHT) * np.isin(firsts, _CHRISTMAS - 7 * np.arange(4))
    shares = softmax(score)
    kept = [k for k in np.argsort(-shares) if shares[k] >= _RIVAL]
    return [
        Peak(windows.ruler, int(firsts[k]), windows.width, shares[k] / shares[kept].sum())
        for k in kept
    ]


def find_peaks(y: pd.Series, seasons: list[Season]) -> list[Peak]:
    """For a series with gaps. On a log scale a peak keeps its size while the series grows."""
    z = pd.Series(np.log(y)) if y.min() > 0 else y
    rulers = _rulers(z, seasons)
    if not rulers:
        return []
    errors = departures(z)
    changes = np.abs(np.diff(errors[~np.isnan(errors)]))
    if not changes.any():
        return []
    # A median is often one of the values, and small counts often repeat. So a spread of 0 does not
    # mean that there is no noise, and the mean change stands in for it.
    sd = max(_spread(errors), 0.8 * float(changes.mean()))
    positions = {ruler: ruler.positions(y.index) for ruler in rulers}

    found: list[Peak] = []
    for _ in range(_MOST):
        choices = [_windows(x, k, positions[x], errors, sd) for x in rulers for k in x.widths]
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
