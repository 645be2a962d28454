"""Forecasts of many series, of which only summaries are kept."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._kernels.runtime.jit import Array
from .._model.tables.spacing import continue_times
from .._posterior.fit import Fit
from .._steps.base import log
from .auto.model import auto_model
from .auto.seasons import read_periods
from .batches import for_each_series
from .inputs import check_probability, from_long, is_labelled, one_series
from .predicting import DRAWS, MAX_RHAT, TUNE, Effort, predict_with_retry, quantiles_of
from .single import built, check_counts


@dataclass(frozen=True)
class ManyForecasts:
    """The result of `forecast_many`.

    Attributes
    ----------
    table : DataFrame
        A row for each `series` and `time`, with the forecast's `mean` and a column for each
        quantile, such as `q0.05`. `rhat` is the largest R-hat of that series' fit. Where the index
        cannot be continued, `time` counts the rows.
    failed : dict
        The reason for each series that has no forecast.

    Examples
    --------
    >>> list(dlm.forecast_many({"empty": flow * float("nan")}, 1, progressbar=False).failed)
    ['empty']
    """

    table: pd.DataFrame
    failed: dict[Hashable, str]


def _times(model: Any, y: Any, steps: int) -> pd.Index:
    """Those that follow the model's index or, where `build` has dropped that, the data's."""
    fit = Fit(None, model, None)
    index = fit.index(fit.labels.time_dim, fit.T)
    if index is None and is_labelled(y) and np.size(y) == len(y) == fit.T:
        index = one_series(y).index
    times = None if index is None else continue_times(index, steps)
    return pd.RangeIndex(fit.T, fit.T + steps) if times is None else times


def _forecast_one(
    build: Callable[[Any], Any],
    steps: int,
    effort: Effort,
    quantiles: list[float],
    y: Any,
    rng: np.random.Generator,
) -> tuple[pd.Index, Array]:
    """The times, and a row of (mean, R-hat, quantiles) for each."""
    model = built(build, y)
    values, rhat = predict_with_retry(model, steps, None, effort, rng)
    rows = [values.mean(0), np.full(steps, rhat), *quantiles_of(values, quantiles)]
    return _times(model, y, steps), np.column_stack(rows)


def forecast_many(
    data: Any,
    steps: int,
    *,
    build: Callable[[Any], Any] | None = None,
    period: Any = None,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    random_seed: Any = None,
    cores: int | None = None,
    client: Any = None,
    draws: int = DRAWS,
    tune: int = TUNE,
    chains: int = 1,
    progressbar: bool = True,
) -> ManyForecasts:
    """Fit and forecast each of many series, in parallel, and keep a table of summaries.

    Parameters
    ----------
    data : DataFrame or mapping
        As for `fit_many`, or a long table with the columns `unique_id`, `ds` and `y`.
    steps : int
        How many times follow the last row of each series.
    build : callable, optional
        Takes one series and returns its `pm.Model`. The default is `auto_model`.
    period : number or list of numbers, optional
        For `auto_model`.
    quantiles : sequence of float
    random_seed, cores, client, progressbar
        As for `fit_many`.
    draws, tune, chains : int
        For `Auto`. Each draw gives four forecasts. R-hat compares the quarters of a lone chain.
        Where it is above 1.05, the fit is run once more with three times the draws.

    Returns
    -------
    ManyForecasts
        A series that raises an error, or kills its worker, is in `.failed`.

    Examples
    --------
    >>> list(dlm.forecast_many({"nile": flow}, 3, progressbar=False).table)
    ['series', 'time', 'mean', 'rhat', 'q0.05', 'q0.5', 'q0.95']
    """
    if build is not None and not callable(build):
        raise TypeError("build must be a function from a series to its model.")
    if build is not None and period is not None:
        raise TypeError("period is for the default model. With build, set the period there.")
    check_counts(steps=steps)
    for q in (wanted := np.ravel(quantiles).tolist()):
        check_probability(q, "Each of the quantiles")
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"quantiles must all differ; got {wanted}.")
    build = build or partial(auto_model, period=read_periods(period))
    job = partial(_forecast_one, build, steps, Effort.read(draws, tune, chains), wanted)
    found, failed = for_each_series(
        job,
        from_long(data),
        random_seed,
        cores,
        client,
        "Forecasting series" if progressbar else None,
    )
    columns = ["mean", "rhat", *(f"q{q}" for q in wanted)]
    values = np.concatenate([np.empty((0, len(columns))), *(x for _, x in found.values())])
    table, times = pd.DataFrame(values, columns=columns), [x for x, _ in found.values()]
    table.insert(0, "series", pd.Index(list(found), tupleize_cols=False).repeat(steps))
    table.insert(1, "time", times[0].append(times[1:]) if times else [])
    if count := int((table["rhat"] > MAX_RHAT).sum()) // steps:
        log.warning(
            "%d of %d series have an R-hat above %g. Forecast those again with more draws= and "
            "tune=.",
            *(count, len(found), MAX_RHAT),
        )
    return ManyForecasts(table, failed)
