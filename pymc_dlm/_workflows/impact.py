"""The effect of an intervention: the data after it, less a forecast from before it."""

import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, ndtr

from .._compat import with_group
from .._model.tables.clock import rows_around
from .._model.tables.spacing import check_times
from .._posterior.driver import values_over_draws
from .._posterior.fit import Fit
from .._posterior.residuals import gaussian_residuals, residuals_of
from .impact_model import default_model
from .impact_result import CausalImpact, pooled
from .inputs import check_probability, is_labelled, one_series, regressors_at, require_rows
from .predicting import MAX_RHAT, Effort, predict, require_observes
from .single import built, check_counts

_MIN_ESS, _SURPRISE = 100, 0.002


def _check_convergence(draws: xr.Dataset) -> None:
    rhat, ess = float(az.rhat(draws)["x"].max()), float(az.ess(draws)["x"].min())
    if rhat > MAX_RHAT or ess < _MIN_ESS:
        warnings.warn(
            f"The fit has not converged: its largest R-hat is {rhat:.2f}, and its smallest ESS is "
            f"{ess:.0f}. Pass more draws= and tune=, or a simpler model.",
            stacklevel=3,
        )


def _surprise(errors: Any, n: int) -> float:
    """The typical p-value of the last n errors' mean, squares and largest, over draws (rows)."""
    errors = errors[:, ~np.isnan(errors).any(0)][:, -n:]
    if not (n := errors.shape[1]):
        return 1.0
    mean, largest = 2 * ndtr(-np.abs(errors.sum(1)) / n**0.5), 2 * n * ndtr(-np.abs(errors).max(1))
    return float(np.median(3 * np.minimum.reduce([mean, largest, chdtrc(n, (errors**2).sum(1))])))


def _check_prediction(idata: Any, model: Any, n: int, rng: np.random.Generator) -> None:
    fit = Fit(idata, model, None, 20)
    found = [gaussian_residuals(fit, False)]
    if fit.dlm.observer is not None:
        found.append(residuals_of(Fit(idata, model, None, 20), False, rng))
    if min(_surprise(pooled(x), n) for x in found) < _SURPRISE:
        warnings.warn(
            f"The model predicts the last {n} times of the pre-period badly, so its counterfactual "
            "is doubtful. See plot_residuals, and whether the change began before start.",
            stacklevel=3,
        )


def _inclusion(fit: Fit, controls: pd.Index) -> pd.Series:
    """A control that the model has without selection gets 1, and one that it lacks 0."""
    found = dict.fromkeys(controls, 0.0)
    for part in fit.labels.parts:
        if part.regressors and not part.reads_times:
            shares = np.ones(len(part.regressors))
            if part.indicators:
                shares = (
                    values_over_draws(fit, fit.arrays("C0")["C0"].diagonal()[part.states]) > 0
                ).mean(0)
            found |= zip(part.regressors, shares, strict=True)
    return pd.Series(found, dtype=float, name="inclusion")


def causal_impact(
    y: Any,
    start: Any,
    *,
    controls: Any = None,
    end: Any = None,
    build: Callable[[pd.Series, pd.DataFrame], Any] | None = None,
    prob: float = 0.95,
    random_seed: Any = None,
    irregular: bool = False,
    draws: int = 500,
    tune: int = 200,
) -> CausalImpact:
    """Estimate what an intervention changed, by forecasting what would have happened without it.

    The model is fitted to the times before `start`, and predicts those from `start` to `end`. It
    warns if the fit has not converged, or predicts the end of the pre-period badly.

    Parameters
    ----------
    y : Series or array
    start, end : times like those of y's index, or row numbers if it has none
        The first time that the intervention affects, and the last to judge it by. The default
        `end` is the end of the data.
    controls : DataFrame or array, optional
        Series that move with y, and that the intervention did not affect.
    build : callable, optional
        `build(y, X)` returns a `pm.Model` with one DLM that observes y. It gets y before `start`,
        and the controls up to `end`, whose later rows a `Regression` keeps for the forecast. The
        default has a level, the index's shortest season, and the controls under `include`.
    prob : float
        The probability of each interval.
    random_seed : int or numpy.random.Generator, optional
    irregular : bool
        For the default model: take the rows as consecutive even if their dates skip some.
    draws, tune : int
        For each of 2 chains.

    Returns
    -------
    CausalImpact

    Examples
    --------
    >>> table = dlm.causal_impact(flow, 1899, end=1908, random_seed=1).summary()
    >>> bool(table.loc["average", "mean"] < 0)
    True
    """
    check_probability(prob, "prob")
    check_counts(draws=draws, tune=tune)
    X = regressors_at(controls, (data := one_series(y)).index, is_labelled(y), "controls")
    first = rows_around(data.index, start, "start")[0]
    stop = len(data) if end is None else rows_around(data.index, end, "end")[1]
    before, after, X = data.iloc[:first], data.iloc[first:stop], X.iloc[:stop]
    if before.count() < 3 or not after.count():
        raise ValueError(
            f"y needs at least 3 values before start and 1 from start to end, but has "
            f"{before.count()} and {after.count()}. It spans {data.index[0]} to {data.index[-1]}."
        )
    if build is None:
        check_times(data.index[:stop], irregular, "y")
    require_rows(X, np.r_[before.notna(), [True] * len(after)], "controls")

    model = built(build or default_model, before.copy(), X.copy())
    require_observes(model, before)
    idata, rng = None, np.random.default_rng(random_seed)
    prediction = predict(model, len(after), after.index, Effort(draws, tune, 2, 1), rng)
    if prediction.posterior is not None:
        fit = Fit(None, model, None)
        observed = xr.Dataset({fit.name: (fit.labels.time_dim, before.to_numpy())})
        idata = with_group(prediction.posterior, "observed_data", observed)
    expected = prediction.observations.drop_vars("horizon", errors="ignore")
    pointwise = expected.copy(
        data=after.to_numpy().reshape(expected.shape[2:]) - expected.to_numpy()
    )
    cumulative = pointwise.copy(data=np.nancumsum(pointwise, 2))
    effect = xr.Dataset(
        {"counterfactual": expected, "pointwise": pointwise, "cumulative": cumulative}
    )
    if idata is not None:
        _check_convergence(prediction.monitored(cumulative.to_numpy()[:, :, -1]))
    _check_prediction(idata, model, min(max(len(before) // 10, 5), 30), rng)
    inclusion = _inclusion(Fit(idata, model, None), X.columns)
    return CausalImpact(effect, inclusion, idata, model, data.iloc[:stop], prob)
