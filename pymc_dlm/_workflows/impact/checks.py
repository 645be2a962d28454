"""Reasons to doubt the counterfactual of `causal_impact`. Each is a warning's text, or None."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import chdtrc, ndtr

from ..._kernels.runtime.jit import Array
from ..._posterior.fit import Fit
from ..._posterior.residuals import gaussian_residuals, residuals_of
from ..._posterior.wild import why_wild, wild_warning
from ..auto.scales import find_scales
from ..fitting.predicting import MAX_RHAT
from .result import pooled

_MIN_ESS, _SURPRISE = 100, 0.002
# An autocorrelation shows a cycle if it is this large, and this many standard errors from zero.
_CYCLE_SIZE, _CYCLE_ERRORS = 0.3, 4
# Growth matters from this factor between the first and the last third of enough values. It is
# proportional if a curve leaves this share of a line's squares, or the noise suits so low a power.
_ENOUGH, _GROWTH, _BETTER, _NEAR_LOG = 12, 1.4, 0.7, 0.3


def wild_counterfactual(before: pd.Series, counterfactual: xr.DataArray) -> str | None:
    draws = pooled(counterfactual)
    # It is NaN where a control is missing.
    reason = why_wild(before.to_numpy(), draws[:, ~np.isnan(draws).all(0)])
    return None if reason is None else wild_warning({"the counterfactual": reason})


def proportional_growth(before: pd.Series, X: pd.DataFrame) -> str | None:
    """The default model adds its parts up, so it falls behind a series whose parts multiply."""
    rows = np.flatnonzero(before.notna())
    y, controls = before.to_numpy()[rows], X.to_numpy(float)[rows]
    if len(y) < _ENOUGH or y.min() <= 0:
        return None
    first, *_, last = (block.mean() for block in np.array_split(y, 3))
    if max(first, last) < _GROWTH * min(first, last):
        return None
    design = np.column_stack([np.ones(len(y)), rows, controls])
    straight = y - design @ np.linalg.lstsq(design, y)[0]
    curved = y - np.exp(np.polyval(np.polyfit(rows, np.log(y), 1), rows))
    curve_fits_better = (curved**2).sum() < _BETTER * (straight**2).sum()
    is_curved = curve_fits_better and straight.std() > 1e-9 * y.max()
    power = find_scales(y, controls, controls[:, :0]).power
    if not is_curved and (power is None or power > _NEAR_LOG):
        return None
    return (
        "y changes in proportion to its size, and the default model would take some of that for an "
        "effect. Pass np.log(y), with the controls' logarithms, or build=dlm.auto_model."
    )


def unconverged(draws: xr.Dataset) -> str | None:
    rhat, ess = float(az.rhat(draws)["x"].max()), float(az.ess(draws)["x"].min())
    if rhat > MAX_RHAT or ess < _MIN_ESS:
        return (
            f"The fit has not converged: its largest R-hat is {rhat:.2f}, and its smallest ESS is "
            f"{ess:.0f}. Pass more draws= and tune=, or a simpler model."
        )
    return None


def one_step_errors(idata: Any, model: pm.Model, rng: np.random.Generator) -> list[Array]:
    """(draws, times), standardised. A family has two kinds: its signal's and its own."""
    fit = Fit(idata, model, None, 20)
    found = [gaussian_residuals(fit, False)]
    if fit.dlm.family_variable is not None:
        found.append(residuals_of(Fit(idata, model, None, 20), False, rng))
    return [pooled(errors) for errors in found]


def _surprise(errors: Array, n: int) -> float:
    """The typical p-value of the last n errors' mean, squares and largest, over draws (rows)."""
    errors = errors[:, ~np.isnan(errors).any(0)][:, -n:]
    if not (n := errors.shape[1]):
        return 1.0
    mean, largest = 2 * ndtr(-np.abs(errors.sum(1)) / n**0.5), 2 * n * ndtr(-np.abs(errors).max(1))
    return float(np.median(3 * np.minimum.reduce([mean, largest, chdtrc(n, (errors**2).sum(1))])))


def poor_ending(errors: list[Array]) -> str | None:
    n = min(max(errors[0].shape[1] // 10, 5), 30)
    if min(_surprise(x, n) for x in errors) < _SURPRISE:
        return (
            f"The model predicts the last {n} times of the pre-period badly, so its counterfactual "
            "is doubtful. See plot_residuals, and whether the change began before start."
        )
    return None


def missed_cycle(errors: Array) -> str | None:
    """A lag at which the errors' autocorrelation rises to a clear peak."""
    typical = errors.mean(0)
    count = np.count_nonzero(~np.isnan(typical))
    if count < _CYCLE_ERRORS**2:
        return None
    centred = np.nan_to_num(typical - np.nanmean(typical))
    power = np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2
    lags = np.arange(1, count // 2 + 1)
    correlations = np.fft.irfft(power)[lags] / (centred @ centred)
    # Errors that merely persist have correlations that only fall.
    peaks = np.minimum(correlations, correlations - np.minimum.accumulate(correlations))
    k = int(np.argmax(peaks))
    if peaks[k] > max(_CYCLE_SIZE, _CYCLE_ERRORS * np.sqrt(count - lags[k]) / count):
        return (
            f"The model misses a pattern that repeats about every {lags[k]} rows, which may count "
            "as an effect. List the rows in each season with period=, or write a model in build=."
        )
    return None
