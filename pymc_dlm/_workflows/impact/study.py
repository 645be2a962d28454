"""`causal_impact`: the data after an intervention, less a forecast from before it."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._compat import FitLike, with_group
from ..._kernels.runtime.jit import Array
from ..._model.tables.clock import rows_around
from ..._model.tables.spacing import check_times
from ..._posterior.driver import values_over_draws
from ..._posterior.fit import Fit
from ..._types import RandomSeed
from ..auto.seasons import PeriodsLike, read_periods
from ..fitting.builds import Build, call_build, check_built_model, with_irregular
from ..fitting.convergence import Convergence, measure_convergence
from ..fitting.predicting import Effort, Prediction, predict
from ..fitting.rewording import advice_for
from ..inputs import (
    TableLike,
    check_counts,
    check_probability,
    is_labelled,
    one_series,
    regressors_at,
    require_rows,
)
from .checks import (
    missed_cycle,
    one_step_errors,
    poor_ending,
    proportional_growth,
    wild_counterfactual,
)
from .model import MONITORED, SWEEPS, default_model
from .result import CausalImpact
from .seasons import choose_periods, missing_seasons

# A fit that has not converged is run again with this many times the draws, and thinned.
_RETRY_FACTOR = 4
_MIN_VALUES_BEFORE = 3


@dataclass(frozen=True, eq=False)
class _Study:
    """The arguments of `causal_impact`, with y and X up to `end`."""

    y: pd.Series
    X: pd.DataFrame
    first: int  # the row of `start`
    build: Build | None  # None for the default model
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


def _build_model(study: _Study) -> pm.Model:
    """The model of the pre-period, which holds the controls for the post-period too."""
    # The controls may be missing where y is, but a forecast must pass through those rows.
    X_before = study.X.iloc[: study.first]
    X_after = study.X.ffill().iloc[study.first :]
    X = pd.concat([X_before, X_after]).set_axis(study.y.index)
    if study.build is None:
        check_times(study.y.index, irregular=study.irregular, argument="y")
        return default_model(study.before.copy(), X, study.periods, irregular=study.irregular)
    model = call_build(study.build, study.before.copy(), X)
    check_built_model(model, study.before, study.y.index, irregular=study.irregular)
    return model


def _convergence(study: _Study, prediction: Prediction) -> Convergence:
    """Judge a fit by its parameters and by the counterfactual's total."""
    posterior = prediction.posterior
    if posterior is not None and study.build is None:
        posterior = posterior[MONITORED]
    is_observed = study.after.notna().to_numpy()
    totals = prediction.observations.to_numpy()[:, :, is_observed].sum(2)
    return measure_convergence(posterior, totals, with_ess=True)


def _thinned(prediction: Prediction, draws: int) -> Prediction:
    """A second attempt's prediction, with as many draws as the first had."""
    assert prediction.posterior is not None
    numbers = {"draw": np.arange(draws)}
    return prediction._replace(
        posterior=prediction.posterior.thin(draw=_RETRY_FACTOR).assign_coords(numbers),
        observations=prediction.observations.thin(draw=_RETRY_FACTOR).assign_coords(numbers),
    )


def _predict_after(
    study: _Study, model: pm.Model, rng: np.random.Generator
) -> tuple[Prediction, Convergence]:
    """Forecast the post-period. A fit that has not converged is run again, for longer."""
    times = study.after.index
    effort = study.effort
    sweeps = SWEEPS if study.build is None else "auto"
    prediction = predict(model, len(times), times, effort, rng, sweeps)
    convergence = _convergence(study, prediction)
    if convergence.has_failed:
        longer = effort._replace(draws=_RETRY_FACTOR * effort.draws, tune=2 * effort.tune)
        prediction = _thinned(predict(model, len(times), times, longer, rng, sweeps), effort.draws)
        convergence = _convergence(study, prediction)
    return prediction, convergence


def _as_idata(study: _Study, prediction: Prediction) -> FitLike:
    """The fit as `pm.sample` would return it, or None if the model has no unknowns."""
    if prediction.posterior is None:
        return None
    fit = prediction.fit
    observed = xr.Dataset({fit.name: (fit.labels.time_dim, study.before.to_numpy())})
    return with_group(prediction.posterior, "observed_data", observed)


def _effect(study: _Study, forecasts: xr.DataArray) -> xr.Dataset:
    """The draws of `CausalImpact.effect`. The counterfactual is NaN where a control is missing."""
    counterfactual = forecasts.drop_vars("horizon", errors="ignore")
    # The forecast may have an axis for its one column.
    shape = counterfactual.shape[2:]
    lacks_controls = study.X.iloc[study.first :].isna().any(axis=1).to_numpy()
    if lacks_controls.any():
        with_gaps = np.where(lacks_controls.reshape(shape), np.nan, counterfactual)
        counterfactual = counterfactual.copy(data=with_gaps)
    actual = study.after.to_numpy().reshape(shape)
    pointwise = counterfactual.copy(data=actual - counterfactual.to_numpy())
    cumulative = pointwise.copy(data=np.nancumsum(pointwise, axis=2))
    return xr.Dataset(
        {"counterfactual": counterfactual, "pointwise": pointwise, "cumulative": cumulative}
    )


def _inclusion(fit: Fit, controls: pd.Index) -> pd.Series:
    """Each control's posterior probability of being in the model.

    One that the model has without selection gets 1, and one that it lacks gets 0.
    """
    probabilities = dict.fromkeys(controls, 0.0)
    for part in fit.labels.parts:
        if not part.regressors or part.reads_times:
            continue
        shares = np.ones(len(part.regressors))
        if part.indicators:
            # The coefficient of a control that is left out has no prior variance.
            prior_variances = fit.arrays("C0")["C0"].diagonal()[part.states]
            shares = (values_over_draws(fit, prior_variances) > 0).mean(0)
        probabilities.update(zip(part.regressors, shares, strict=True))
    return pd.Series(probabilities, dtype=float, name="inclusion")


def _doubts(
    study: _Study, convergence: Convergence, errors: list[Array], counterfactual: xr.DataArray
) -> list[str]:
    """The text of a warning for each reason to doubt the counterfactual."""
    doubts = [
        convergence.warning("The fit") if convergence.has_failed else None,
        poor_ending(errors),
        wild_counterfactual(study.before, counterfactual),
    ]
    if study.build is None:
        periods = choose_periods(study.y.index, study.periods, irregular=study.irregular)
        doubts += missing_seasons(study.before, periods)
        doubts.append(missed_cycle(errors[0]))
        doubts.append(proportional_growth(study.before, study.X))
    return [doubt for doubt in doubts if doubt is not None]


def _run(study: _Study, rng: np.random.Generator) -> tuple[CausalImpact, list[str]]:
    """Carry out a study. Returns its result, and the reasons to doubt that."""
    with advice_for(study.build or default_model):
        model = _build_model(study)
        prediction, convergence = _predict_after(study, model, rng)
    idata = _as_idata(study, prediction)
    errors = one_step_errors(idata, model, rng)
    effect = _effect(study, prediction.observations)
    doubts = _doubts(study, convergence, errors, effect["counterfactual"])
    placebo_seed = int(rng.integers(2**63))
    result = CausalImpact(
        effect=effect,
        inclusion=_inclusion(Fit(idata, model, name=None), study.X.columns),
        idata=idata,
        model=model,
        y=study.y,
        prob=study.prob,
        _rerun=partial(_run_placebo, study, placebo_seed),
    )
    return result, doubts


def _run_placebo(study: _Study, seed: int, first: int, stop: int) -> tuple[CausalImpact, list[str]]:
    """Repeat a study with the rows from `first` up to `stop` as its post-period."""
    earlier = replace(study, y=study.y.iloc[:stop], X=study.X.iloc[:stop], first=first)
    return _run(earlier, np.random.default_rng([seed, first]))


def _post_period(y: pd.Series, start: Hashable, end: Hashable | None) -> tuple[int, int]:
    """The row of `start`, and the one after that of `end`."""
    first, _ = rows_around(y.index, start, "start")
    stop = len(y)
    if end is not None:
        _, stop = rows_around(y.index, end, "end")
    values_before = y.iloc[:first].count()
    values_after = y.iloc[first:stop].count()
    if values_before < _MIN_VALUES_BEFORE or not values_after:
        raise ValueError(
            f"y needs at least {_MIN_VALUES_BEFORE} values before start and 1 from start to end, "
            f"but has {values_before} and {values_after}. It spans {y.index[0]} to {y.index[-1]}."
        )
    return first, stop


def causal_impact(
    y: TableLike,
    start: Hashable,
    *,
    controls: TableLike | None = None,
    end: Hashable | None = None,
    build: Callable[[pd.Series, pd.DataFrame], pm.Model] | None = None,
    prob: float = 0.95,
    random_seed: RandomSeed = None,
    irregular: bool = False,
    draws: int = 500,
    tune: int = 200,
    period: PeriodsLike = None,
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
    series = one_series(y)
    X = regressors_at(controls, series.index, "controls", by_label=is_labelled(y))
    first, stop = _post_period(series, start, end)
    series = series.iloc[:stop]
    X = X.iloc[:stop]
    require_rows(X, series.notna().to_numpy(), "controls")
    study = _Study(
        y=series,
        X=X,
        first=first,
        build=None if build is None else with_irregular(build, irregular=irregular),
        periods=read_periods(period),
        irregular=irregular,
        effort=Effort(draws=draws, tune=tune, chains=2, forecasts_per_draw=1),
        prob=prob,
    )
    result, doubts = _run(study, np.random.default_rng(random_seed))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return result
