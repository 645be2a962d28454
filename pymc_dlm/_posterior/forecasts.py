"""Draws of the states and observations that follow the data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._graph.nodes import Tensor, is_symbolic
from .._kernels.posterior.forecasts import Future, LastState, draw_future, draw_last_state
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task, bind
from .._model.arguments import whole_number
from .._model.series import Arrays, system_of
from .._model.splitting import filter_cost
from .._model.workspaces import GeneralWorkspace, Workspace
from . import footprints
from .driver import reserve, run
from .families import law_of
from .fit import Fit
from .future import future_times, read_future
from .states import PathSource, with_remainders
from .wild import wild_series, wild_warning


def _filter_is_quicker(fit: Fit, space: GeneralWorkspace) -> bool:
    """Than a path, which takes about two likelihoods but may have their shortcuts."""
    series, draws = space.series, fit.draws
    distinct = min(draws.available, draws.count) if len(fit.trace.places()) else 1
    runs = draws.count if fit.batch else distinct
    whole = filter_cost(series.arrays, series.start, has_gaps=True)
    return runs * whole <= 2 * draws.count * space.cost(series)


def _last_state(fit: Fit, source: PathSource, space: Workspace | None) -> list[Task]:
    """Tasks that leave θ_T at the end of the source's path."""
    if not (isinstance(space, GeneralWorkspace) and _filter_is_quicker(fit, space)):
        return source.tasks(space)
    places, p = fit.trace.places(), fit.p
    known, U, d = fit.memory.shared(
        "last state", lambda: (np.full(len(places) + 1, np.nan), np.empty((p, p)), np.empty(p))
    )
    series = space.packed(False, stride=max(fit.T - 1, 1)).fields
    number = int(np.ravel_multi_index(space.series.position, fit.batch))
    fields = LastState(series, number, fit.memory.registers, places, known, U, d, source.theta[-1])
    return [fit.memory.bind(draw_last_state, fields)]


def _apply_occurrence(
    fit: Fit, amounts: Array, times: pd.Index | None, F: Tensor, rng: np.random.Generator
) -> None:
    """Set to zero those of the forecast amounts, (chain, draw, 1, steps), that do not occur."""
    if fit.labels.occurrence is None:
        return
    chains, draws, _, steps = amounts.shape
    X = np.empty((steps, 0))
    for part in fit.labels.parts:
        if part.regressors and not part.reads_times:
            X = F[:, 0, part.states]
            if is_symbolic(X):
                raise NotImplementedError(
                    f"future[{part.name!r}] must be known numbers, since {fit.name!r} has zeros."
                )
    occurs = fit.labels.occurrence.draw(times, X.astype(float), chains * draws, rng)
    amounts[occurs.reshape(amounts.shape) == 0] = 0


def forecast_of(fit: Fit, steps: int, future: Any, times: Any, **options: Any) -> xr.Dataset:
    steps, future = whole_number(steps, "steps"), {} if future is None else future
    if not isinstance(future, Mapping):
        raise TypeError(
            "future must be a dict from a Regression's name, or a time-varying argument's, to its "
            f"values, such as {{'regression': X}}; got {type(future).__name__}."
        )
    split, size = steps * fit.p, steps * (fit.p + fit.m)
    results, outbox = reserve(fit, footprints.of_forecast(fit, steps)), np.empty(size)
    times = future_times(fit, steps, times, future)
    observation, law = fit.dlm.inputs.observation, law_of(fit)
    future = {**law.known_ahead(times), **future} if law else future
    ahead, given = read_future(fit, steps, times, future, (law or observation).future_arguments())
    record = observation.forecaster(given, (*fit.batch, steps, fit.m), fit.dlm.form.is_vector)
    source, emission = PathSource(fit), law and law.ahead(given, steps)
    rng = np.random.default_rng(options["random_seed"])
    theta, y = outbox[:split].reshape(steps, -1), outbox[split:].reshape(steps, -1)

    def tasks(space: Workspace | None, arrays: Arrays) -> list[Task]:
        fields = Future(system_of(arrays, fit.start), source.theta[-1], theta, y)
        return [*_last_state(fit, source, space), bind(draw_future, fields)]

    options |= {"extra": ahead, "inbox": source.inbox(1), "random_seed": rng}
    run(fit, "forecast", source.spaces, tasks, outbox, results, **options)
    record(results[..., split:].reshape(*results.shape[:2], *fit.batch, steps, fit.m))
    _apply_occurrence(fit, results[..., split:], times, ahead["F"], rng)
    dim = fit.labels.time_dim
    time_axis = {dim: steps if times is None else times}
    result = xr.Dataset(
        {
            "observations": fit.labelled(results[..., split:], {**time_axis, **fit.column_axis}),
            "states": with_remainders(
                fit, fit.labelled(results[..., :split], {**time_axis, **fit.state_axis})
            ),
        }
    )
    if law and emission:
        signal = result["signal"] = result["observations"]
        result["observations"] = signal.copy(data=law.draw(emission, signal.to_numpy(), rng))
    if "horizon" in result.dims:
        return result
    return result.assign_coords(horizon=(dim, np.arange(1, steps + 1)))


def forecast(
    idata: Any,
    steps: int,
    *,
    future: Mapping[str, Any] | None = None,
    times: Any = None,
    model: Any = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the next states and observations jointly, once for each draw of the parameters.

    It warns if the forecast is wild: if its mean lies far outside the data, or rests on a few huge
    draws.

    Parameters
    ----------
    idata
        As for `sample_states`.
    steps : int
        How many times follow the last row of the data.
    future : dict, optional
        The future values of every `Regression`, by its name, and of every time-varying argument,
        by its letter. A pandas `X` that already had those rows needs none. Each has the form that
        the model was given, with `steps` times, and may be an expression in the model's
        variables. Pandas rows are matched by index, unless that is 0, 1, 2, ..., and
        regressors by column name. The keys "lower" and "upper" replace the
        censoring limits; infinite ones give the true values. A family's arguments, such as
        "exposure" and "n", go by their names, and are needed if they changed over time.
    times : index of length `steps`, optional
        Labels for the forecast's times. By default the data's index is continued. If it has no
        regular step, the index of a pandas object in `future` is used, and failing that the time
        dimension has no labels.
    model, name, draws, random_seed, progressbar
        As for `sample_states`.

    Returns
    -------
    xarray.Dataset
        `observations`, with dimensions (chain, draw) and then those of the data, and `states`,
        shaped as by `sample_states`. The coordinate `horizon` counts the times from 1.
        Observations include their noise, and are censored as the data were. With a family they
        are draws from it, and `signal` has the signal behind them. With `boxcox` they are in the
        data's units, and the states on the transformed scale.

    Examples
    --------
    >>> dlm.forecast(idata, 3, model=model)["time"].values.tolist()
    [1971, 1972, 1973]
    """
    fit = Fit(idata, model, name, draws)
    ahead = forecast_of(fit, steps, future, times, random_seed=random_seed, progressbar=progressbar)
    if reasons := wild_series(fit, ahead["observations"].to_numpy()):
        warnings.warn(wild_warning(reasons), stacklevel=2)
    return ahead
