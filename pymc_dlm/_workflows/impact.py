"""The effect of an intervention: the data after it, less a forecast from before it."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import chdtrc, ndtr

from .._compat import with_group
from .._model.tables.clock import rows_around
from .._model.tables.spacing import check_times
from .._model.tables.times import as_times
from .._model.tables.values import as_floats, refuse_categories
from .._posterior.driver import values_over_draws
from .._posterior.fit import Fit
from .._posterior.forecasts import forecast
from .._posterior.residuals import gaussian_residuals, residuals_of
from .._steps.samplers import Auto
from .impact_model import default_model
from .impact_result import CausalImpact, pooled
from .single import check_counts, sample

_DRAWS, _TUNE, _CHAINS = 500, 200, 2
# Looser than a careful user's limits, so that a good short fit does not warn by chance.
_MAX_RHAT, _MIN_ESS = 1.05, 100
_SURPRISE = 0.002


def _series(y: Any) -> pd.Series:
    y = y.to_pandas() if isinstance(y, xr.DataArray) else y
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    values = as_floats(y, "y")
    if values.ndim != 1:
        raise ValueError(f"y must be one series, but has shape {values.shape}.")
    if not isinstance(y, pd.Series):
        return pd.Series(values)
    check_times(y.index, True, "y")
    return pd.Series(values, as_times(y.index, "y"), name=y.name)


def _controls(controls: Any, index: pd.Index, is_labelled: bool) -> pd.DataFrame:
    """On the data's index. Rows go by position unless both have one."""
    if controls is None:
        return pd.DataFrame(index=index)
    controls = controls.to_pandas() if isinstance(controls, xr.DataArray) else controls
    is_pandas = isinstance(controls, pd.Series | pd.DataFrame)
    refuse_categories(controls := pd.DataFrame(controls), "controls")
    X = pd.DataFrame(as_floats(controls, "controls"), columns=controls.columns)
    if X.columns.has_duplicates:
        raise ValueError(f"controls repeats the column {X.columns[X.columns.duplicated()][0]!r}.")
    if is_pandas and is_labelled:
        check_times((own := as_times(controls.index, "controls")).sort_values(), True, "controls")
        return X.set_axis(own).reindex(index)
    if len(X) != len(index):
        raise ValueError(f"controls has {len(X)} rows, but y has {len(index)}.")
    return X.set_axis(index)


def _check_convergence(posterior: xr.Dataset, totals: xr.DataArray) -> None:
    small = [x for x in posterior.values() if x.size <= 20 * totals.size and x.dtype.kind == "f"]
    rows = [x.to_numpy().reshape(*totals.shape, -1) for x in (*small, totals)]
    values = np.concatenate(rows, -1)
    draws = xr.Dataset({"x": (("chain", "draw", "k"), values[..., np.ptp(values, (0, 1)) > 0])})
    rhat, ess = float(az.rhat(draws)["x"].max()), float(az.ess(draws)["x"].min())
    if rhat > _MAX_RHAT or ess < _MIN_ESS:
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
    draws: int = _DRAWS,
    tune: int = _TUNE,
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
    if not (isinstance(prob, numbers.Real) and 0 < prob < 1):
        raise ValueError(f"prob must lie between 0 and 1; got {prob!r}.")
    check_counts(draws=draws, tune=tune)
    X = _controls(
        controls, (data := _series(y)).index, isinstance(y, pd.Series | pd.DataFrame | xr.DataArray)
    )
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
    is_needed = np.r_[before.notna(), [True] * len(after)]
    for row, column in np.argwhere(np.isnan(X.to_numpy(float)) & is_needed[:, None]):
        raise ValueError(f"controls has no value for {X.columns[column]!r} at {X.index[row]}.")

    model, rng = (
        (build or default_model)(before.copy(), X.copy()),
        np.random.default_rng(random_seed),
    )
    if not isinstance(model, pm.Model):
        raise TypeError(f"build must return a pm.Model, but returned {model!r}.")
    fit = Fit(None, model, None)
    if fit.recorded is None or not np.array_equal(fit.recorded.ravel(), before, equal_nan=True):
        raise ValueError(
            "The model from build must observe the y that it is given. To work on another scale, "
            "transform y before calling causal_impact."
        )
    idata, options = None, {"model": model, "random_seed": rng, "progressbar": False}
    if model.free_RVs:
        posterior = sample(model, Auto(model=model), draws, tune, _CHAINS, rng).posterior
        observed = xr.Dataset({fit.name: (fit.labels.time_dim, before.to_numpy())})
        idata = with_group(posterior, "observed_data", observed)
    else:
        options["draws"] = _CHAINS * draws
    expected = forecast(idata, len(after), times=after.index, **options)["observations"]
    expected = expected.drop_vars("horizon", errors="ignore")
    pointwise = expected.copy(
        data=after.to_numpy().reshape(expected.shape[2:]) - expected.to_numpy()
    )
    cumulative = pointwise.copy(data=np.nancumsum(pointwise, 2))
    effect = xr.Dataset(
        {"counterfactual": expected, "pointwise": pointwise, "cumulative": cumulative}
    )
    if idata is not None:
        _check_convergence(posterior, cumulative[:, :, -1])
    _check_prediction(idata, model, min(max(len(before) // 10, 5), 30), rng)
    inclusion = _inclusion(Fit(idata, model, None), X.columns)
    return CausalImpact(effect, inclusion, idata, model, data.iloc[:stop], prob)
