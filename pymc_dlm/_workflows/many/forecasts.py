"""Forecasts of many series, of which only summaries are kept."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..._model.tables.clock import local_times
from ..._model.tables.spacing import likely_times
from ..._posterior.fit import Fit
from ..._posterior.wild import wild_warning
from ..._steps.methods.base import log
from ..auto.model import auto_model
from ..auto.recipes import read_version
from ..auto.seasons import read_periods
from ..fitting.builds import Rewordings, advice_for, reworded, with_irregular
from ..fitting.predicting import DRAWS, MAX_RHAT, TUNE, Effort, predict_with_retry, quantiles_of
from ..fitting.sampling import built, check_counts
from ..inputs import check_probability, is_labelled, one_series
from .batches import for_each_series
from .next_times import Task, plan_tasks
from .panels import Columns, read_panel

# The user has a table, and meets one series of it only in `build`.
_MENDING: Rewordings = {
    r"Use (y\.\w+\(.*?\)|dlm\.mark_gaps\(y\)) to mark": (
        r"Pass build=lambda y: dlm.auto_model(dlm.mark_gaps(y)) to mark"
    ),
    r"with y\.groupby\(level=0\)\.mean\(\)": (
        "with build=lambda y: dlm.auto_model(y.groupby(level=0).mean())"
    ),
}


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


class _Summary(NamedTuple):
    times: pd.Index
    rows: Array  # the mean, R-hat and the quantiles at each time
    wild: str | None


def _next_times(model: Any, task: Task, steps: int) -> tuple[pd.Index, bool]:
    """The labels of the forecast, and whether they go with labels that the model has.

    They follow the model's index or, where `build` has dropped that, the data's.
    """
    fit, y = Fit(None, model, None), task.y
    given = None
    if is_labelled(y) and np.size(y) == len(y) == fit.T:
        given = one_series(y).index
    own = fit.index(fit.labels.time_dim, fit.T)
    index = given if own is None else own
    times = None
    if task.times is not None and given is not None and given.equals(index):
        times = task.times
    elif index is not None:
        times = likely_times(index, steps)
    if times is None:
        if local_times(index) is not None:
            log.warning("The dates show no step to go on by, so the column time counts the rows.")
        return pd.RangeIndex(fit.T, fit.T + steps), False
    return times, own is not None


def _forecast_one(
    build: Callable[[Any], Any],
    rewordings: Rewordings,
    steps: int,
    effort: Effort,
    quantiles: list[float],
    task: Task,
    rng: np.random.Generator,
) -> _Summary:
    with advice_for(build), reworded(rewordings):
        model = built(build, task.y)
        times, are_known = _next_times(model, task, steps)
        found = predict_with_retry(model, steps, times if are_known else None, effort, rng)
    rows = [found.draws.mean(0), np.full(steps, found.rhat), *quantiles_of(found.draws, quantiles)]
    return _Summary(times=times, rows=np.column_stack(rows), wild=found.wild)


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
    if build is not None and not callable(build):
        raise TypeError("build must be a function from a series to its model.")
    if build is not None and period is not None:
        raise TypeError("period is for the default model. With build, set the period there.")
    if build is not None and version is not None:
        raise TypeError("version is for the default model. With build, set the version there.")
    check_counts(steps=steps)
    for q in (wanted := np.ravel(quantiles).tolist()):
        check_probability(q, "Each of the quantiles")
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"quantiles must all differ; got {wanted}.")
    rewordings = _MENDING if build in (None, auto_model) else {}
    automatic = partial(auto_model, period=read_periods(period), version=read_version(version))
    build = with_irregular(build or automatic, irregular)
    effort = Effort.read(draws, tune, chains)
    job = partial(_forecast_one, build, rewordings, steps, effort, wanted)
    tasks = plan_tasks(read_panel(data, Columns(id_col, time_col, target_col)), steps, irregular)
    title = "Forecasting series" if progressbar else None
    found, failed = for_each_series(job, tasks, random_seed, cores, client, title)
    columns = ["mean", "rhat", *(f"q{q}" for q in wanted)]
    values = np.concatenate([np.empty((0, len(columns))), *(x.rows for x in found.values())])
    table, times = pd.DataFrame(values, columns=columns), [x.times for x in found.values()]
    table.insert(0, "series", pd.Index(list(found), tupleize_cols=False).repeat(steps))
    table.insert(1, "time", times[0].append(times[1:]) if times else [])
    if count := int((table["rhat"] > MAX_RHAT).sum()) // steps:
        log.warning(
            "%d of %d series have an R-hat above %g. Forecast those again with more draws= and "
            "tune=.",
            *(count, len(found), MAX_RHAT),
        )
    wild = {name: x.wild for name, x in found.items() if x.wild is not None}
    if wild:
        message = wild_warning({f"series {name!r}": reason for name, reason in wild.items()})
        warnings.warn(f"{message} The result's .wild has each reason.", stacklevel=2)
    return ManyForecasts(table, failed, wild)
