"""The newest recipe of `auto_model`. Read it from `build`, at the end.

Data that are never negative are amounts, with a hurdle at zero. `occurrence` learns whether a time
has an amount. The DLM describes how much, so to it every zero is a gap.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import boxcox

from ..._model.components.base import Component, Sum
from ..._model.components.regression import Regression
from ..._model.components.trend import Level, Trend
from ..._model.distributions import Structural
from ..inputs import TableLike, is_labelled, one_series
from .amounts import describe_zeros, trend_trust, unit_of
from .components import PriorScales, fixed_season, noise_variance, shortest_season, trend
from .occurrence.model import NoSales, SalesOccurrence, learn_occurrence
from .peaks import Peak, find_peaks, peak_columns, peaks_component
from .regressors import RegressorRows, read_regressors, regression
from .scales import ChangeScales, find_scales
from .seasons import PeriodsLike, Seasonality, find_seasonality

# Fewer values than this may follow a pattern exactly by chance.
_MIN_EXACT_VALUES = 6
# Above this chance of a sale, demand does not count as intermittent.
_REGULAR = 0.9
# An effect that the data do not show may move a positive series by about this share of itself.
_UNKNOWN_EFFECT = 0.3


class _Target(NamedTuple):
    """What the DLM describes."""

    y: pd.Series  # with a gap at each zero of a series of amounts
    regressors: RegressorRows
    seasonality: Seasonality
    regularity: float = 1.0  # less for intermittent demand
    trend_trust: float = 1.0  # less where zeros make a trend doubtful


class _Measurements(NamedTuple):
    """What a first look at the target's values shows."""

    peaks: list[Peak]
    changes: ChangeScales
    z: pd.Series  # the target on the model's Box–Cox scale


class _Design(NamedTuple):
    """The chosen arguments of `Structural`, and a remark for the log."""

    components: list[Component]
    V: TensorVariable
    power: float | None = None
    remark: str = ""


def _measure(target: _Target) -> _Measurements:
    index = target.y.index
    peaks = find_peaks(target.y, target.seasonality)
    sinusoids = [season.columns(index) for season in target.seasonality.seasons]
    waves = np.hstack([np.empty((len(index), 0)), *sinusoids])
    X = np.hstack([target.regressors.values, peak_columns(peaks, index)])
    changes = find_scales(target.y.to_numpy(), X, waves)
    z = target.y if changes.power is None else pd.Series(boxcox(target.y, changes.power))
    return _Measurements(peaks=peaks, changes=changes, z=z)


def _regression(target: _Target, changes: ChangeScales, span: float) -> list[Regression]:
    """Across its range a column may move the series by about twice the series' own `span`."""
    known_sd = 2 * span
    unknown_sd = known_sd
    if target.y.min() > 0:
        # On a Box–Cox scale a wide prior would multiply the forecast's mean.
        geometric_mean = float(np.exp(np.log(target.y.dropna()).mean()))
        power = 1.0 if changes.power is None else changes.power
        unknown_sd = min(known_sd, _UNKNOWN_EFFECT * geometric_mean**power)
    return regression(
        target.regressors,
        known_sd=known_sd,
        unknown_sd=unknown_sd,
        measured_squares=changes.effect_squares[: target.regressors.k],
    )


def _past_drift(z: pd.Series, seasonality: Seasonality) -> float:
    """The mean change per row, from the first season's worth of values to the last."""
    rows = np.flatnonzero(z.notna())
    values = z.to_numpy()[rows]
    longest_period = round(seasonality.seasons[-1].rows) if seasonality.seasons else 1
    k = max(min(longest_period, len(rows) // 2), 1)
    rise = (values[-k:] - values[:k]).sum()
    distance = (rows[-k:] - rows[:k]).sum()
    return float(rise / max(distance, 1))


def _change_sd(target: _Target, changes: ChangeScales, z: pd.Series) -> float:
    """The size of a change from one value to the next, which all priors are scaled by."""
    irregularity = 1 - target.regularity
    # A few changes may be alike by chance, so their size is a floor that fades as data come.
    floor = changes.total_sd * 0.5 ** max(z.count() - 2, 0)
    # Seasons can fit scattered sales by chance, too.
    sd = max(changes.noise_sd, floor, irregularity * changes.detrended_sd)
    if sd == 0:
        # Values that never change give only their size to go by.
        return (0.1 + 0.3 * irregularity) * float(z.abs().max())
    return sd


def _design_without_amounts(target: _Target) -> _Design:
    """For a series of zeros alone. No amount will occur, so its forecasts are never used."""
    effects = regression(
        target.regressors,
        known_sd=0.1,
        unknown_sd=0.1,
        measured_squares=np.zeros(target.regressors.k),
    )
    V = pm.InverseGamma("noise_variance", 2, 0.01)
    return _Design(components=[Level(0, m0=1.0, C0=0.01), *effects], V=V)


def _design_without_noise(target: _Target, measurements: _Measurements) -> _Design:
    """For data without any noise, which give no scale and would drive every variance to zero."""
    peaks, changes, z = measurements
    components: list[Component]
    if changes.total_sd:
        size = float(z.max() - z.min()) or 1.0
        components = [Trend(0, 0)]
    else:
        size = float(z.abs().max()) or 1.0
        components = [Level(0)]
    if changes.detrended_sd:
        components += [fixed_season(season, size) for season in target.seasonality.seasons]
    components += peaks_component(peaks, z, size)
    components += _regression(target, changes, size)
    V = pm.InverseGamma("noise_variance", 2, (size / 1000) ** 2)
    remark = "fixed, since y has no noise"
    return _Design(components=components, V=V, power=changes.power, remark=remark)


def _usual_design(target: _Target, measurements: _Measurements) -> _Design:
    """Noise, a trend, the seasons, the peaks and the regressors, with priors scaled to the data."""
    peaks, changes, z = measurements
    change_sd = _change_sd(target, changes, z)
    scales = PriorScales(
        change_sd=change_sd,
        rows_per_year=target.seasonality.rows_per_year,
        regularity=target.regularity,
        trend_trust=target.trend_trust,
        is_log=changes.power == 0,
    )
    V = noise_variance(scales)
    components = trend(scales, _past_drift(z, target.seasonality))
    if target.seasonality.seasons:
        shortest, *longer = target.seasonality.seasons
        components.append(shortest_season(shortest, scales, changes, target.y.count()))
        season_sd = target.regularity * max(z.std(ddof=0), change_sd)
        components += [fixed_season(season, season_sd) for season in longer]
    components += peaks_component(peaks, z, change_sd)
    components += _regression(target, changes, span=max(z.max() - z.min(), change_sd))
    remark = "" if changes.power is None else f"boxcox={changes.power:g}"
    return _Design(components=components, V=V, power=changes.power, remark=remark)


def _is_noiseless(target: _Target, changes: ChangeScales) -> bool:
    if changes.noise_sd or target.y.count() < _MIN_EXACT_VALUES:
        return False
    # Scattered sales may fit a pattern by chance, so they count only if they are all equal.
    return target.regularity > _REGULAR or not changes.total_sd


def _choose_design(target: _Target) -> _Design:
    """Choose among the three designs, and add its priors to the current model."""
    if not target.y.count():
        return _design_without_amounts(target)
    measurements = _measure(target)
    if _is_noiseless(target, measurements.changes):
        return _design_without_noise(target, measurements)
    return _usual_design(target, measurements)


def _split_at_zero(
    target: _Target, period: PeriodsLike, *, irregular: bool
) -> tuple[_Target, SalesOccurrence | NoSales]:
    """Split a series with zeros into its amounts above zero, and when those occur."""
    amounts = target.y.where(target.y > 0)
    regressors = target.regressors._replace(is_observed=amounts.notna().to_numpy())
    if not amounts.count():
        return target._replace(y=amounts, regressors=regressors), NoSales()
    occurrence = learn_occurrence(target.y, target.seasonality, regressors.values)
    how_much = _Target(
        y=amounts,
        regressors=regressors,
        seasonality=find_seasonality(amounts, period, irregular=irregular),
        regularity=occurrence.regularity,
        trend_trust=trend_trust(target.y, occurrence.regularity),
    )
    return how_much, occurrence


def _describe(count: int, design: _Design, about_zeros: str, seasonality: Seasonality) -> str:
    remarks = [str(Sum(design.components)), design.remark, about_zeros]
    if seasonality.too_long:
        periods = " or ".join(f"{rows:g}" for rows in seasonality.too_long)
        remarks.append(f"too short for a season of {periods}")
    return f"auto_model of {count} value(s): {'; '.join(filter(None, remarks))}."


def build(
    y: TableLike, X: TableLike | None, period: PeriodsLike, *, irregular: bool
) -> tuple[pm.Model, str]:
    """The model for `auto_model`'s arguments, and a line on what was chosen."""
    series = one_series(y, irregular=irregular)
    if not series.count():
        raise ValueError("y has no values that are not missing.")
    target = _Target(
        y=series,
        regressors=read_regressors(X, series, by_label=is_labelled(y)),
        seasonality=find_seasonality(series, period, irregular=irregular),
    )
    # A unit of None allows negative values, and one of 0 leaves amounts unrounded.
    unit = 0.0 if series.min() >= 0 else None
    occurrence = None
    about_zeros = ""
    if series.min() == 0:
        target, occurrence = _split_at_zero(target, period, irregular=irregular)
        unit = unit_of(target.y.dropna().to_numpy())
        about_zeros = describe_zeros(series, occurrence, unit)

    with pm.Model(model=None) as model:
        design = _choose_design(target)
        options = {"observed": series, "irregular": irregular, "boxcox": design.power}
        op = Structural("y", design.components, design.V, _unit=unit, **options).owner.op
    op.labels = replace(op.labels, occurrence=occurrence)
    return model, _describe(series.count(), design, about_zeros, target.seasonality)
