"""`forecast_many`: forecasts of many series, of which only summaries are kept."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from ..._kernels.runtime.jit import Array
from ..._log import log
from ..._model.tables.clock import local_times
from ..._model.tables.spacing import likely_times
from ..._posterior.fit import Fit
from ..._posterior.wild import wild_warning
from ..._types import RandomSeed
from ..auto.model import auto_model
from ..auto.recipes import read_version
from ..auto.seasons import PeriodsLike, read_periods
from ..fitting.builds import Build, call_build, with_irregular
from ..fitting.convergence import MAX_RHAT, Convergence
from ..fitting.predicting import DRAWS, TUNE, Effort, predict_with_retry, quantiles_of
from ..fitting.rewording import ONE_SERIES_OF_A_TABLE, Rewordings, advice_for, reworded
from ..inputs import check_counts, check_probability, is_labelled, one_series
from .batches import for_each_series
from .next_times import SeriesToForecast, with_next_times
from .panels import Columns, PanelLike, read_panel

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class ManyForecasts:
    """The result of `forecast_many`.

    Attributes
    ----------
    table : DataFrame
        A row for each `series` and `time`, with the forecast's `mean` and a column for each
        quantile, such as `q0.05`. `rhat` is the largest R-hat of that series' fit, or NaN if
        neither its parameters nor its last forecast vary. Where the index cannot be continued,
        `time` counts the rows.
    failed : dict
        The reason for each series that has no forecast.
    wild : dict
        The reason for each series whose forecast is in the table, but is not to be believed: its
        mean lies far outside its history, or rests on a few huge draws.

    Examples
    --------
    >>> list(dlm.forecast_many({"empty": flow * float("nan")}, 1, progressbar=False).failed)
    ['empty']
    """

    table: pd.DataFrame
    failed: dict[Hashable, str]
    wild: dict[Hashable, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        # A result that was pickled before `wild` existed has none.
        self.__dict__.update({"wild": {}} | state)


class _ForecastSummary(NamedTuple):
    """What a worker sends back of one series' forecast."""

    times: pd.Index
    rows: Array  # the mean, R-hat and the quantiles at each time
    convergence: Convergence
    wild: str | None


def _next_times(model: pm.Model, series: SeriesToForecast, steps: int) -> tuple[pd.Index, bool]:
    """The labels of the forecast, and whether they continue labels that the model has.

    They follow the model's index or, where `build` has dropped that, the data's.
    """
    fit = Fit(None, model, name=None)
    data_index = None
    if is_labelled(series.y) and np.shape(series.y) in ((fit.T,), (fit.T, 1)):
        data_index = one_series(series.y).index
    model_index = fit.index(fit.labels.time_dim, fit.T)
    index = data_index if model_index is None else model_index

    times = None
    if series.next_times is not None and data_index is not None and data_index.equals(index):
        times = series.next_times
    elif index is not None:
        times = likely_times(index, steps)
    if times is not None:
        return times, model_index is not None
    if local_times(index) is not None:
        log.warning("The dates show no step to go on by, so the column time counts the rows.")
    return pd.RangeIndex(fit.T, fit.T + steps), False


def _forecast_one(
    series: SeriesToForecast,
    rng: np.random.Generator,
    *,
    build: Build,
    rewordings: Rewordings,
    steps: int,
    effort: Effort,
    quantiles: list[float],
) -> _ForecastSummary:
    """Fit and forecast one series. This runs in a worker."""
    with advice_for(build), reworded(rewordings):
        model = call_build(build, series.y)
        times, continue_model = _next_times(model, series, steps)
        forecast = predict_with_retry(model, steps, times if continue_model else None, effort, rng)
    columns = [
        forecast.draws.mean(0),
        np.full(steps, forecast.convergence.rhat),
        *quantiles_of(forecast.draws, quantiles),
    ]
    return _ForecastSummary(
        times=times,
        rows=np.column_stack(columns),
        convergence=forecast.convergence,
        wild=forecast.wild,
    )


def _check_build(build: Build | None, period: PeriodsLike, version: int | None) -> None:
    """Refuse a `build` that is no function, or that comes with options of the default model."""
    if build is None:
        return
    if not callable(build):
        raise TypeError("build must be a function from a series to its model.")
    if period is not None:
        raise TypeError("period is for the default model. With build, set the period there.")
    if version is not None:
        raise TypeError("version is for the default model. With build, set the version there.")


def _read_quantiles(quantiles: Sequence[float]) -> list[float]:
    probabilities = np.ravel(quantiles).tolist()
    for probability in probabilities:
        check_probability(probability, "Each of the quantiles")
    if len(set(probabilities)) < len(probabilities):
        raise ValueError(f"quantiles must all differ; got {probabilities}.")
    return probabilities


def _as_table(
    summaries: dict[Hashable, _ForecastSummary], steps: int, quantiles: list[float]
) -> pd.DataFrame:
    """The table of `ManyForecasts`, which has its columns even if every series has failed."""
    columns = ["mean", "rhat", *(f"q{q}" for q in quantiles)]
    rows = [summary.rows for summary in summaries.values()]
    table = pd.DataFrame(np.concatenate([np.empty((0, len(columns))), *rows]), columns=columns)
    names = pd.Index(list(summaries), tupleize_cols=False)
    table.insert(0, "series", names.repeat(steps))
    times = [summary.times for summary in summaries.values()]
    table.insert(1, "time", times[0].append(times[1:]) if times else [])
    return table


def _log_unconverged(summaries: dict[Hashable, _ForecastSummary]) -> None:
    unconverged = [name for name, x in summaries.items() if x.convergence.has_failed]
    if unconverged:
        log.warning(
            "%d of %d series have an R-hat above %g. Forecast those again with more draws= and "
            "tune=.",
            len(unconverged),
            len(summaries),
            MAX_RHAT,
        )


def forecast_many(
    data: PanelLike,
    steps: int,
    *,
    build: Callable[[pd.Series], pm.Model] | None = None,
    period: PeriodsLike = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    random_seed: RandomSeed = None,
    cores: int | None = None,
    client: "Client | None" = None,
    draws: int = DRAWS,
    tune: int = TUNE,
    chains: int = 1,
    progressbar: bool = True,
    irregular: bool = False,
    id_col: Hashable = "unique_id",
    time_col: Hashable = "ds",
    target_col: Hashable = "y",
    version: int | None = None,
) -> ManyForecasts:
    """Fit and forecast each of many series, in parallel, and keep a table of summaries.

    Parameters
    ----------
    data : DataFrame or mapping
        A wide table, a long one or a mapping, as for `fit_many`.
    steps : int
        How many times follow the last row of each series.
    build : callable, optional
        Takes one series and returns its `pm.Model`. The default is `auto_model`.
    period : number or list of numbers, optional
        For `auto_model`.
    quantiles : sequence of float
    random_seed, cores, client, progressbar, id_col, time_col, target_col
        As for `fit_many`.
    draws, tune, chains : int
        For `Auto`. Each draw gives four forecasts. R-hat compares the quarters of a lone chain.
        Where it is above 1.05, the fit is run once more with three times the draws.
    irregular : bool
        Accept dates that skip some times, as trading days do. It goes to `auto_model`, or to a
        `build` that takes it. Beyond the table's last date, no time is taken to be skipped.
    version : int, optional
        The recipe of `auto_model`.

    Returns
    -------
    ManyForecasts
        A series that raises an error, or kills its worker, is in `.failed`. One whose forecast is
        wild is in `.wild`, and a warning names it.

    Examples
    --------
    >>> list(dlm.forecast_many({"nile": flow}, 3, progressbar=False).table)
    ['series', 'time', 'mean', 'rhat', 'q0.05', 'q0.5', 'q0.95']
    """
    _check_build(build, period, version)
    check_counts(steps=steps)
    probabilities = _read_quantiles(quantiles)
    rewordings = ONE_SERIES_OF_A_TABLE if build in (None, auto_model) else {}
    if build is None:
        build = partial(auto_model, period=read_periods(period), version=read_version(version))
    job = partial(
        _forecast_one,
        build=with_irregular(build, irregular=irregular),
        rewordings=rewordings,
        steps=steps,
        effort=Effort.read(draws, tune, chains),
        quantiles=probabilities,
    )
    panel = read_panel(data, Columns(id_col=id_col, time_col=time_col, target_col=target_col))
    summaries, failed = for_each_series(
        job,
        with_next_times(panel, steps, irregular=irregular),
        random_seed=random_seed,
        cores=cores,
        client=client,
        title="Forecasting series" if progressbar else None,
    )

    table = _as_table(summaries, steps, probabilities)
    _log_unconverged(summaries)
    wild = {name: x.wild for name, x in summaries.items() if x.wild is not None}
    if wild:
        message = wild_warning({f"series {name!r}": reason for name, reason in wild.items()})
        warnings.warn(f"{message} The result's .wild has each reason.", stacklevel=2)
    return ManyForecasts(table=table, failed=failed, wild=wild)
