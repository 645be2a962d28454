"""The effect of an intervention: the data after it, less a forecast from before it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._compat import with_group
from ..._model.tables.clock import rows_around
from ..._model.tables.spacing import check_times
from ..._posterior.driver import values_over_draws
from ..._posterior.fit import Fit
from ..auto.seasons import read_periods
from ..fitting.builds import Build, advice_for, check_spacing, with_irregular
from ..fitting.predicting import Effort, Prediction, predict, require_observes
from ..fitting.sampling import built, check_counts
from ..inputs import check_probability, is_labelled, one_series, regressors_at, require_rows
from .checks import (
    missed_cycle,
    one_step_errors,
    poor_ending,
    proportional_growth,
    unconverged,
    wild_counterfactual,
)
from .model import MONITORED, SWEEPS, default_model
from .result import CausalImpact
from .seasons import missing_seasons

# A fit that has not converged is run again with this many times the draws, and thinned.
_LONGER = 4


@dataclass(frozen=True, eq=False)
class _Study:
    """The arguments of `causal_impact`, with y and X up to `end`."""

    y: pd.Series
    X: pd.DataFrame
    first: int  # the row of `start`
    build: Build | None
    periods: list[float] | None
    irregular: bool
    effort: Effort
    prob: float

    @property
    def before(self) -> pd.Series:
        return self.y.iloc[: self.first]

    @property
    def after(self) -> pd.Series:
        return self.y.iloc[self.first :]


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


def _model(study: _Study) -> pm.Model:
    # The controls may be missing where y is, but a forecast must pass through those rows.
    X = pd.concat([study.X.iloc[: study.first], study.X.ffill().iloc[study.first :]])
    X = X.set_axis(study.y.index)
    if study.build is None:
        check_times(study.y.index, study.irregular, "y")
        return default_model(study.before.copy(), X, study.periods, study.irregular)
    model = built(study.build, study.before.copy(), X)
    require_observes(model, study.before)
    check_spacing(model, study.y.index, study.irregular)
    return model


def _unconverged(study: _Study, prediction: Prediction) -> str | None:
    if prediction.posterior is None:
        return None
    if study.build is None:
        prediction = prediction._replace(posterior=prediction.posterior[MONITORED])
    draws = prediction.observations.to_numpy()
    totals = draws[:, :, study.after.notna().to_numpy()].sum(2)
    return unconverged(prediction.monitored(totals))


def _predict(study: _Study, model: pm.Model, rng: np.random.Generator) -> Prediction:
    after, effort = study.after, study.effort
    sweeps = SWEEPS if study.build is None else "auto"
    prediction = predict(model, len(after), after.index, effort, rng, sweeps)
    if not _unconverged(study, prediction):
        return prediction
    longer = effort._replace(draws=_LONGER * effort.draws, tune=2 * effort.tune)
    posterior, observations = predict(model, len(after), after.index, longer, rng, sweeps)
    assert posterior is not None
    numbers = {"draw": np.arange(effort.draws)}
    return Prediction(
        posterior.thin(draw=_LONGER).assign_coords(numbers),
        observations.thin(draw=_LONGER).assign_coords(numbers),
    )


def _effect(study: _Study, forecasts: xr.DataArray) -> xr.Dataset:
    expected = forecasts.drop_vars("horizon", errors="ignore")
    shape = expected.shape[2:]
    lacks_controls = study.X.iloc[study.first :].isna().any(axis=1).to_numpy()
    if lacks_controls.any():
        expected = expected.copy(data=np.where(lacks_controls.reshape(shape), np.nan, expected))
    pointwise = expected.copy(data=study.after.to_numpy().reshape(shape) - expected.to_numpy())
    cumulative = pointwise.copy(data=np.nancumsum(pointwise, 2))
    return xr.Dataset(
        {"counterfactual": expected, "pointwise": pointwise, "cumulative": cumulative}
    )


def _run(study: _Study, rng: np.random.Generator) -> tuple[CausalImpact, list[str]]:
    """The result, and the reasons to doubt it."""
    with advice_for(study.build or default_model):
        model = _model(study)
        prediction = _predict(study, model, rng)
    idata = None
    if prediction.posterior is not None:
        fit = Fit(None, model, None)
        observed = xr.Dataset({fit.name: (fit.labels.time_dim, study.before.to_numpy())})
        idata = with_group(prediction.posterior, "observed_data", observed)
    errors = one_step_errors(idata, model, rng)
    effect = _effect(study, prediction.observations)
    doubts = [_unconverged(study, prediction), poor_ending(errors)]
    doubts.append(wild_counterfactual(study.before, effect["counterfactual"]))
    if study.build is None:
        doubts += missing_seasons(study.before, study.y.index, study.periods, study.irregular)
        doubts.append(missed_cycle(errors[0]))
        doubts.append(proportional_growth(study.before, study.X))
    result = CausalImpact(
        effect=effect,
        inclusion=_inclusion(Fit(idata, model, None), study.X.columns),
        idata=idata,
        model=model,
        y=study.y,
        prob=study.prob,
        _rerun=partial(_run_placebo, study, int(rng.integers(2**63))),
    )
    return result, [doubt for doubt in doubts if doubt]


def _run_placebo(study: _Study, seed: int, first: int, stop: int) -> tuple[CausalImpact, list[str]]:
    earlier = replace(study, y=study.y.iloc[:stop], X=study.X.iloc[:stop], first=first)
    return _run(earlier, np.random.default_rng([seed, first]))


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
    period: Any = None,
) -> CausalImpact:
    """Estimate what an intervention changed, by forecasting what would have happened without it.

    The model is fitted to the times before `start`, and predicts those from `start` to `end`. It
    warns if the fit has not converged, misses a season, predicts the end of the pre-period badly,
    or gives a wild counterfactual.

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
        default has a level, a slope, the seasons, and the controls under `include`.
    prob : float
        The probability of each interval.
    random_seed : int or numpy.random.Generator, optional
    irregular : bool
        Take the rows as consecutive even if their dates skip some. It is passed on to a `build`
        that takes it.
    draws, tune : int
        For each of 2 chains. A fit that has not converged is run once more, for four times as long.
    period : number or list of numbers, optional
        For the default model: the rows in each season; 1 means none. By default they are read from
        y's dates.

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
    if build is not None and not callable(build):
        raise TypeError("build must be a function from y and the controls to their model.")
    if build is not None and period is not None:
        raise TypeError("period is for the default model. With build, set the period there.")
    data = one_series(y)
    X = regressors_at(controls, data.index, is_labelled(y), "controls")
    first = rows_around(data.index, start, "start")[0]
    stop = len(data) if end is None else rows_around(data.index, end, "end")[1]
    before, after, X = data.iloc[:first], data.iloc[first:stop], X.iloc[:stop]
    if before.count() < 3 or not after.count():
        raise ValueError(
            f"y needs at least 3 values before start and 1 from start to end, but has "
            f"{before.count()} and {after.count()}. It spans {data.index[0]} to {data.index[-1]}."
        )
    require_rows(X, data.iloc[:stop].notna().to_numpy(), "controls")
    study = _Study(
        y=data.iloc[:stop],
        X=X,
        first=first,
        build=None if build is None else with_irregular(build, irregular),
        periods=read_periods(period),
        irregular=irregular,
        effort=Effort(draws, tune, chains=2, futures=1),
        prob=prob,
    )
    result, doubts = _run(study, np.random.default_rng(random_seed))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return result
