"""Reasons to doubt the counterfactual of `causal_impact`. Each is a warning's text, or None."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import chdtrc, ndtr

from ..._compat import FitLike
from ..._kernels.runtime.jit import Array, Indices
from ..._posterior.fit import Fit
from ..._posterior.residuals import gaussian_residuals, residuals_of
from ..._posterior.wild import why_wild, wild_warning
from ..auto.scales import find_power
from ..fitting.predicting import pool_chains

# The draws of each chain for which one-step errors are computed.
_ERROR_DRAWS = 20
# The end of the pre-period is its last tenth, but between these numbers of rows.
_MIN_ENDING = 5
_MAX_ENDING = 30
# That end is predicted badly if its errors have a p-value below this.
_SURPRISING = 0.002
# An autocorrelation shows a cycle if it is this large, and this many standard errors from zero.
_CYCLE_CORRELATION = 0.3
_CYCLE_ERRORS = 4
# Growth matters from this many values, and this factor between their first and last thirds.
_MIN_GROWTH_VALUES = 12
_MIN_GROWTH = 1.4
# It is proportional if an exponential curve leaves under this share of a line's squared errors,
# or if the noise suits a Box–Cox power this low.
_BETTER_FIT = 0.7
_NEARLY_LOG = 0.3


def wild_counterfactual(before: pd.Series, counterfactual: xr.DataArray) -> str | None:
    """Doubt a counterfactual that lies far outside the pre-period's values."""
    draws = pool_chains(counterfactual)
    lacks_controls = np.isnan(draws).all(0)
    reason = why_wild(before.to_numpy(), draws[:, ~lacks_controls])
    return None if reason is None else wild_warning({"the counterfactual": reason})


def _changes_much(y: Array) -> bool:
    """Whether enough positive values grow or shrink by a large factor."""
    if len(y) < _MIN_GROWTH_VALUES or y.min() <= 0:
        return False
    first, _, last = (third.mean() for third in np.array_split(y, 3))
    return bool(max(first, last) >= _MIN_GROWTH * min(first, last))


def _is_exponential(y: Array, rows: Indices, controls: Array) -> bool:
    """Whether an exponential curve fits y clearly better than a line with the controls does."""
    design = np.column_stack([np.ones(len(y)), rows, controls])
    line_errors = y - design @ np.linalg.lstsq(design, y)[0]
    curve = np.exp(np.polyval(np.polyfit(rows, np.log(y), 1), rows))
    curve_fits_better = ((y - curve) ** 2).sum() < _BETTER_FIT * (line_errors**2).sum()
    line_is_exact = line_errors.std() <= 1e-9 * y.max()
    return bool(curve_fits_better and not line_is_exact)


def proportional_growth(before: pd.Series, X: pd.DataFrame) -> str | None:
    """Doubt the default model, whose components add up, for a series whose parts multiply."""
    rows = np.flatnonzero(before.notna())
    y = before.to_numpy()[rows]
    controls = X.to_numpy(float)[rows]
    if not _changes_much(y):
        return None
    power = find_power(y, controls)
    has_proportional_noise = power is not None and power <= _NEARLY_LOG
    if not has_proportional_noise and not _is_exponential(y, rows, controls):
        return None
    return (
        "y changes in proportion to its size, and the default model would take some of that for an "
        "effect. Pass np.log(y), with the controls' logarithms, or build=dlm.auto_model."
    )


def one_step_errors(idata: FitLike, model: pm.Model, rng: np.random.Generator) -> list[Array]:
    """The standardised one-step errors, each (draws, times).

    A model with a family has two kinds: first its signal's, and then its observations'.
    """
    fit = Fit(idata, model, name=None, draws=_ERROR_DRAWS)
    kinds = [gaussian_residuals(fit, False)]
    if fit.dlm.family_variable is not None:
        # A `Fit` serves only one computation.
        fit = Fit(idata, model, name=None, draws=_ERROR_DRAWS)
        kinds.append(residuals_of(fit, False, rng))
    return [pool_chains(errors) for errors in kinds]


def _p_value_of_ending(errors: Array, length: int) -> float:
    """How likely the last errors are, by their mean, their largest and their squares.

    Each draw gives the least of three p-values, with Bonferroni's correction. This is the median.
    """
    is_observed = ~np.isnan(errors).any(0)
    ending = errors[:, is_observed][:, -length:]
    n = ending.shape[1]
    if n == 0:
        return 1.0
    p_values = [
        2 * ndtr(-np.abs(ending.sum(1)) / n**0.5),
        2 * n * ndtr(-np.abs(ending).max(1)),
        chdtrc(n, (ending**2).sum(1)),
    ]
    return float(np.median(len(p_values) * np.minimum.reduce(p_values)))


def poor_ending(kinds_of_errors: list[Array]) -> str | None:
    """Doubt a model that predicts the end of the pre-period badly, given `one_step_errors`."""
    T = kinds_of_errors[0].shape[1]
    length = min(max(T // 10, _MIN_ENDING), _MAX_ENDING)
    if min(_p_value_of_ending(errors, length) for errors in kinds_of_errors) < _SURPRISING:
        return (
            f"The model predicts the last {length} times of the pre-period badly, so its "
            "counterfactual is doubtful. See plot_residuals, and whether the change began before "
            "start."
        )
    return None


def missed_cycle(errors: Array) -> str | None:
    """Doubt a model whose errors' autocorrelation rises to a clear peak at some lag."""
    mean_errors = errors.mean(0)
    count = np.count_nonzero(~np.isnan(mean_errors))
    if count < _CYCLE_ERRORS**2:
        return None
    centred = np.nan_to_num(mean_errors - np.nanmean(mean_errors))
    spectrum = np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2
    lags = np.arange(1, count // 2 + 1)
    correlations = np.fft.irfft(spectrum)[lags] / (centred @ centred)
    # Errors that merely persist have correlations that only fall.
    rises = correlations - np.minimum.accumulate(correlations)
    heights = np.minimum(correlations, rises)
    best = int(np.argmax(heights))
    by_chance = _CYCLE_ERRORS * np.sqrt(count - lags[best]) / count
    if heights[best] > max(_CYCLE_CORRELATION, by_chance):
        return (
            f"The model misses a pattern that repeats about every {lags[best]} rows, which may "
            "count as an effect. List the rows in each season with period=, or write a model in "
            "build=."
        )
    return None
