"""The three kinds of model that the first recipe chooses between."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import boxcox

from ...._kernels.runtime.jit import Array, Indices
from ...._model.components.base import Component, Sum
from ...._model.components.trend import Level, Trend
from ...._model.distributions import Structural
from ...._model.observations.family.named import NegativeBinomial
from ...inputs import TableLike, is_labelled, one_series, regressors_at, require_rows
from ..seasons import PeriodsLike
from . import parts
from .scales import Scales, find_scales
from .seasons import Seasonality, find_seasonality

# Whole numbers with this share of zeros are counts.
_MANY_ZEROS = 0.1
# Fewer values than this may follow a pattern exactly by chance.
_ENOUGH = 6


class Data(NamedTuple):
    seen: Array  # the values of y that are not missing
    X: TableLike  # for `Regression`, with any later rows
    X_seen: Array
    seasonality: Seasonality


class Design(NamedTuple):
    components: list[Component]
    options: dict[str, Any]  # passed on to `Structural`
    remark: str


def _for_counts(data: Data) -> Design:
    """On the log scale. It has no slope, whose forecasts would grow without bound."""
    W = pm.HalfNormal("level_sd", 0.3 / data.seasonality.rows_per_year**0.25) ** 2
    # Zeros alone would leave a diffuse level free to sink for ever.
    components: list[Component] = [Level(W) if data.seen.any() else Level(W, m0=-1.0, C0=4.0)]
    components += [parts.pattern(season, 0.5) for season in data.seasonality.seasons]
    components += parts.regression(data.X, data.X_seen, max(np.ptp(np.log1p(data.seen)), 1.0))
    family = NegativeBinomial(pm.LogNormal("alpha", 1.0, 1.5))
    remark = f"negative binomial, since {np.mean(data.seen == 0):.0%} of the counts are 0"
    return Design(components, {"family": family}, remark)


def _for_exact(data: Data, scales: Scales, z: Array) -> Design:
    """Data without any noise give no scale, and would drive every variance to zero."""
    size = float(np.ptp(z) if scales.drift else np.abs(z).max())
    components: list[Component] = [Trend(0, 0) if scales.drift else Level(0)]
    components += [parts.pattern(x, size) for x in data.seasonality.seasons if scales.season]
    components += parts.regression(data.X, data.X_seen, size)
    V = pm.InverseGamma("noise_variance", 2, (size / 1000) ** 2)
    return Design(components, {"V": V, "boxcox": scales.power}, "fixed, since y has no noise")


def _past_drift(z: Array, rows: Indices, seasonality: Seasonality) -> float:
    """The mean change per row, from the first season's worth of values to the last."""
    k = max(min(round(seasonality.seasons[-1].rows) if seasonality.seasons else 1, len(z) // 2), 1)
    return float((z[-k:] - z[:k]).sum() / max((rows[-k:] - rows[:k]).sum(), 1))


def _for_measurements(data: Data, y: pd.Series, X: Array) -> Design:
    seasons, n = data.seasonality.seasons, len(data.seen)
    waves = np.hstack([np.empty((len(y), 0)), *(x.columns(y.index) for x in seasons)])
    scales = find_scales(y.to_numpy(), X, waves)
    z = data.seen if scales.power is None else boxcox(data.seen, scales.power)
    if not scales.noise and n >= _ENOUGH:
        return _for_exact(data, scales, z)
    # A few changes may be alike by chance, so their size is a floor that fades as data come.
    floor = scales.drift * 0.5 ** max(n - 2, 0)
    change_sd = max(scales.noise, floor) or 0.1 * float(np.abs(z).max())
    sizes = parts.Sizes(change_sd, data.seasonality.rows_per_year)
    options = {"V": parts.noise(sizes), "boxcox": scales.power}
    components: list[Component] = [
        *parts.movements(sizes, _past_drift(z, np.flatnonzero(y.notna()), data.seasonality)),
        *(parts.first_pattern(x, sizes, scales, n) for x in seasons[:1]),
        *(parts.pattern(x, max(z.std(), change_sd)) for x in seasons[1:]),
        *parts.regression(data.X, data.X_seen, max(np.ptp(z), change_sd)),
    ]
    remark = "" if scales.power is None else f"boxcox={scales.power:g}"
    if data.seen.min() == 0 and (data.seen == 0).sum() > 1:
        options["lower"], remark = 0, "censored at 0"
    return Design(components, options, remark)


def _describe(design: Design, data: Data) -> str:
    remarks = [str(sum(design.components, Sum([]))), design.remark]
    if left := data.seasonality.too_long:
        remarks.append(f"too short for a season of {' or '.join(f'{x:g}' for x in left)}")
    return f"auto_model of {len(data.seen)} value(s): {'; '.join(filter(None, remarks))}."


def build(
    y: TableLike, X: TableLike | None, period: PeriodsLike, *, irregular: bool
) -> tuple[pm.Model, str]:
    """The model, and a line on what was chosen."""
    series = one_series(y, irregular=irregular)
    is_seen = series.notna().to_numpy()
    if not is_seen.any():
        raise ValueError("y has no values that are not missing.")
    rows = regressors_at(X, series.index, "X", by_label=is_labelled(y))
    require_rows(rows, is_seen, "X")
    has_own_times = is_labelled(y) and isinstance(X, pd.Series | pd.DataFrame | xr.DataArray)
    values, seen = rows.to_numpy(float), series.to_numpy()[is_seen]
    seasonality = find_seasonality(series, period, irregular)
    data = Data(seen, X if has_own_times else rows, values[is_seen], seasonality)
    are_counts = seen.min() >= 0 and (seen % 1 == 0).all() and np.mean(seen == 0) >= _MANY_ZEROS
    with pm.Model(model=None) as model:
        design = _for_counts(data) if are_counts else _for_measurements(data, series, values)
        Structural("y", design.components, observed=series, irregular=irregular, **design.options)
    return model, _describe(design, data)
