"""The newest recipe of `auto_model`.

Data that are never negative are amounts, with a hurdle at zero. `occurrence` learns whether a time
has an amount. The DLM describes how much, so to it every zero is a gap.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import boxcox

from ..._kernels.runtime.jit import Array
from ..._model.components.base import Component, Sum
from ..._model.components.regression import Regression
from ..._model.components.trend import Level, Trend
from ..._model.distributions import Structural
from ..inputs import is_labelled, one_series, regressors_at, require_rows
from . import components as parts
from .occurrence.model import Never, Occurrence, learn_occurrence
from .peaks import Peak, columns_of, find_peaks, peaks_component
from .scales import Scales, find_scales
from .seasons import Rhythm, find_rhythm

# Fewer values than this may follow a pattern exactly by chance.
_ENOUGH = 6
# Amounts are taken to come in packs once chance is this unlikely to give them a common divisor.
_COINCIDENCE = 1e-3
# The rows of sales after which a trend gets half the trust that it would get in the end.
_SHORT_LIFE = 3


class Data(NamedTuple):
    """What the DLM describes."""

    y: pd.Series  # with a gap at each zero of a series of amounts
    regressors: parts.Regressors
    rhythm: Rhythm
    peaks: list[Peak]
    regularity: float = 1.0  # less for intermittent demand
    movement: float = 1.0  # less where zeros make a trend doubtful


class Design(NamedTuple):
    components: list[Component]
    V: Any
    power: float | None = None
    remark: str = ""


def _for_zeros(data: Data) -> Design:
    """No amount was ever seen. This model of one is never used, since none will occur."""
    k = data.regressors.values.shape[1]
    components = [
        Level(0, m0=1.0, C0=0.01),
        *parts.regression(data.regressors, 0.1, 0.1, np.zeros(k)),
    ]
    return Design(components, pm.InverseGamma("noise_variance", 2, 0.01))


def _for_exact(data: Data, scales: Scales, z: pd.Series) -> Design:
    """Data without any noise give no scale, and would drive every variance to zero."""
    size = float(z.max() - z.min() if scales.drift else z.abs().max()) or 1.0
    components: list[Component] = [Trend(0, 0) if scales.drift else Level(0)]
    if scales.season:
        components += [parts.pattern(x, size) for x in data.rhythm.seasons]
    components += peaks_component(data.peaks, z, size)
    components += _regression(data, scales, size)
    V = pm.InverseGamma("noise_variance", 2, (size / 1000) ** 2)
    return Design(components, V, scales.power, "fixed, since y has no noise")


def _new_effect(data: Data, scales: Scales, span: float) -> float:
    """The prior standard deviation of an effect that the data do not show, on the model's scale.

    On a Box–Cox scale a wide one would multiply the forecast's mean.
    """
    if data.y.min() <= 0:
        return 2 * span
    typical = float(np.exp(np.log(data.y.dropna()).mean()))
    return min(2 * span, 0.3 * typical ** (1.0 if scales.power is None else scales.power))


def _regression(data: Data, scales: Scales, span: float) -> list[Regression]:
    """Across its range a column may move the series by about twice the series' own `span`."""
    shown = scales.effects[: data.regressors.values.shape[1]]
    return parts.regression(data.regressors, 2 * span, _new_effect(data, scales, span), shown)


def _past_drift(z: pd.Series, rhythm: Rhythm) -> float:
    """The mean step from the first season's worth of values to the last."""
    rows = np.flatnonzero(z.notna())
    values = z.to_numpy()[rows]
    k = max(min(round(rhythm.seasons[-1].rows) if rhythm.seasons else 1, len(rows) // 2), 1)
    return float((values[-k:] - values[:k]).sum() / max((rows[-k:] - rows[:k]).sum(), 1))


def _step(data: Data, scales: Scales, z: pd.Series) -> float:
    """The size that all priors are scaled by."""
    irregularity = 1 - data.regularity
    # A few steps may be alike by chance, so their own size is a floor that fades as data come.
    floor = scales.drift * 0.5 ** max(z.count() - 2, 0)
    # Seasons can fit scattered sales by chance, too.
    step = max(scales.noise, floor, irregularity * scales.season)
    return step or (0.1 + 0.3 * irregularity) * float(z.abs().max())


def _for_measurements(data: Data) -> Design:
    index, seasons, n = data.y.index, data.rhythm.seasons, data.y.count()
    waves = np.hstack([np.empty((len(index), 0)), *(x.columns(index) for x in seasons)])
    effects = np.hstack([data.regressors.values, columns_of(data.peaks, index)])
    scales = find_scales(data.y.to_numpy(), effects, waves)
    z = data.y if scales.power is None else pd.Series(boxcox(data.y, scales.power))
    is_exact = not scales.noise and (data.regularity > 0.9 or not scales.drift)
    if is_exact and n >= _ENOUGH:
        return _for_exact(data, scales, z)

    step = _step(data, scales, z)
    sizes = parts.Sizes(
        step=step,
        rows_per_year=data.rhythm.rows_per_year,
        regularity=data.regularity,
        movement=data.movement,
        is_log=scales.power == 0,
    )
    span, spread = max(z.max() - z.min(), step), max(z.std(ddof=0), step)
    V = parts.noise(sizes)
    components: list[Component] = [
        *parts.movements(sizes, _past_drift(z, data.rhythm)),
        *(parts.first_pattern(x, sizes, scales, n) for x in seasons[:1]),
        *(parts.pattern(x, data.regularity * spread) for x in seasons[1:]),
        *peaks_component(data.peaks, z, step),
        *_regression(data, scales, span),
    ]
    remark = "" if scales.power is None else f"boxcox={scales.power:g}"
    return Design(components, V, scales.power, remark)


def _unit(amounts: Array) -> float:
    """What every amount is a multiple of: the size of a pack, 1, or 0 if they are not whole."""
    if (amounts % 1).any() or amounts.max(initial=0) > 2**53:
        return 0.0
    pack = float(np.gcd.reduce(amounts.astype(np.int64))) or 1.0
    return pack if pack ** (1.0 - len(amounts)) < _COINCIDENCE else 1.0


def _movement(y: pd.Series, regularity: float) -> float:
    """How far to trust a trend in the amounts of a series with zeros.

    Steps between scattered sales are mostly noise. And the trend of a short life, such as the rise
    after a launch, must not run on through the zeros that follow it.
    """
    sales, last = np.flatnonzero(y > 0), np.flatnonzero(y.notna())[-1]
    life = sales[-1] + 1 - sales[0]
    return float(regularity * life / (last + 1 - sales[0] + _SHORT_LIFE)) ** 2


def _describe_zeros(y: pd.Series, occurrence: Occurrence | Never, unit: float) -> str:
    if isinstance(occurrence, Never):
        return "all values are 0, and so is the forecast"
    remark = f"whether and how much, since {(y == 0).sum()} of the values are 0"
    if unit > 1:
        remark += f"; in packs of {unit:g}"
    if (chance := occurrence.chance_of_being_shut()) > 0.1:
        remark += f"; a {chance:.0%} chance that it is now closed or withdrawn"
    return remark


def _read_regressors(X: Any, y: Any, series: pd.Series) -> parts.Regressors:
    rows = regressors_at(X, series.index, is_labelled(y), "X")
    require_rows(rows, series.notna().to_numpy(), "X")
    has_own_times = is_labelled(y) and isinstance(X, pd.Series | pd.DataFrame | xr.DataArray)
    return parts.Regressors(
        table=X if has_own_times else rows,
        values=rows.to_numpy(float),
        is_seen=series.notna().to_numpy(),
    )


def _split_at_zero(data: Data, period: Any, irregular: bool) -> tuple[Data, Occurrence | Never]:
    """How much and whether: the amounts above zero, and what the zeros say."""
    amounts = data.y.where(data.y > 0)
    regressors = data.regressors._replace(is_seen=amounts.notna().to_numpy())
    if not amounts.count():
        return data._replace(y=amounts, regressors=regressors), Never()
    occurrence = learn_occurrence(data.y, data.rhythm, regressors.values)
    how_much = Data(
        y=amounts,
        regressors=regressors,
        rhythm=find_rhythm(amounts, period, irregular),
        peaks=[],
        regularity=occurrence.regularity,
        movement=_movement(data.y, occurrence.regularity),
    )
    return how_much, occurrence


def _describe(count: int, design: Design, zeros: str, rhythm: Rhythm) -> str:
    remarks = [str(Sum(design.components)), design.remark, zeros]
    if rhythm.too_long:
        periods = " or ".join(f"{x:g}" for x in rhythm.too_long)
        remarks.append(f"too short for a season of {periods}")
    return f"auto_model of {count} value(s): {'; '.join(filter(None, remarks))}."


def build(y: Any, X: Any, period: Any, irregular: bool) -> tuple[pm.Model, str]:
    """The model, and a line on what was chosen."""
    series = one_series(y, irregular)
    if not series.count():
        raise ValueError("y has no values that are not missing.")
    data = Data(
        y=series,
        regressors=_read_regressors(X, y, series),
        rhythm=find_rhythm(series, period, irregular),
        peaks=[],
    )
    # A unit of None allows negative values, and one of 0 leaves amounts unrounded.
    unit = 0.0 if series.min() >= 0 else None
    occurrence, zeros = None, ""
    if series.min() == 0:
        data, occurrence = _split_at_zero(data, period, irregular)
        unit = _unit(data.y.dropna().to_numpy())
        zeros = _describe_zeros(series, occurrence, unit)

    with pm.Model(model=None) as model:
        if data.y.count():
            design = _for_measurements(data._replace(peaks=find_peaks(data.y, data.rhythm)))
        else:
            design = _for_zeros(data)
        options = {"observed": series, "irregular": irregular, "boxcox": design.power}
        op = Structural("y", design.components, design.V, _unit=unit, **options).owner.op
    op.labels = replace(op.labels, occurrence=occurrence)
    return model, _describe(series.count(), design, zeros, data.rhythm)
