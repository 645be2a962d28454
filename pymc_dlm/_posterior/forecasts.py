"""Draws of the states and observations that follow the data."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from .._compat import FitLike
from .._kernels.posterior.forecasts import Future, LastState, Nonzeros, draw_future, draw_last_state
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task, bind
from .._model.arguments import whole_number
from .._model.observations.protocol import Horizon
from .._model.series import Arrays, system_of
from .._model.splitting import filter_cost
from .._model.workspaces import GeneralWorkspace, Workspace
from .._types import RandomSeed
from . import memory_use
from .driver import Computation, run
from .explosive import explosive_warning, why_explosive
from .fit import Fit
from .future_times import future_times
from .future_values import read_future
from .patterns import coupled_rows, listed_entries
from .states import PathSource, with_remainders
from .wild import wild_series, wild_warning

# Drawing a path takes about as long as this many likelihoods.
_LIKELIHOODS_PER_PATH = 2


def _filter_is_quicker(fit: Fit, workspace: GeneralWorkspace) -> bool:
    """Whether θ_T comes sooner from a whole filter run than from a path, which may have shortcuts.

    A lone series needs only one run for a draw of the parameters that is used several times.
    """
    series = workspace.series
    draws = fit.draws
    has_unknowns = len(fit.trace.places()) > 0
    distinct_draws = min(draws.available, draws.count) if has_unknowns else 1
    filter_runs = draws.count if fit.batch else distinct_draws
    cost_of_filters = filter_runs * filter_cost(series.arrays, series.start, has_gaps=True)
    cost_of_paths = _LIKELIHOODS_PER_PATH * draws.count * workspace.cost(series)
    return cost_of_filters <= cost_of_paths


def _last_state(fit: Fit, source: PathSource, workspace: Workspace | None) -> list[Task]:
    """Tasks that leave θ_T at the end of the source's path."""
    if not (isinstance(workspace, GeneralWorkspace) and _filter_is_quicker(fit, workspace)):
        return source.tasks(workspace)
    places = fit.trace.places()

    def make_buffers() -> tuple[Array, Array, Array]:
        return np.full(len(places) + 1, np.nan), np.empty((fit.p, fit.p)), np.empty(fit.p)

    known, U, d = fit.memory.shared("last state", make_buffers)
    fields = LastState(
        series=workspace.packed(with_path=False, stride=max(fit.T - 1, 1)).fields,
        number=int(np.ravel_multi_index(workspace.series.position, fit.batch)),
        registers=fit.memory.registers,
        places=places,
        known=known,
        U=U,
        d=d,
        theta=source.theta[-1],
    )
    return [fit.memory.bind(draw_last_state, fields)]


def _simulation(fit: Fit, steps: int, system: Arrays) -> Computation:
    """Draws the next states, (steps, p), and after them the DLM's next values, (steps, m)."""
    source = PathSource(fit)
    outbox = np.empty(steps * (fit.p + fit.m))
    theta, y = np.split(outbox, [steps * fit.p])
    nonzeros = Nonzeros(
        F=listed_entries(system["F"]),
        G=listed_entries(system["G"]),
        V=np.flatnonzero(coupled_rows(system["V"])),
        W=np.flatnonzero(coupled_rows(system["W"])),
    )

    def make_tasks(workspace: Workspace | None, arrays: Arrays) -> list[Task]:
        fields = Future(
            system=system_of(arrays, fit.dlm.start),
            nonzeros=nonzeros,
            origin=source.theta[-1],
            theta=theta.reshape(steps, fit.p),
            y=y.reshape(steps, fit.m),
        )
        return [*_last_state(fit, source, workspace), bind(draw_future, fields)]

    return Computation(
        title="forecast",
        workspaces=source.workspaces,
        make_tasks=make_tasks,
        outbox=outbox,
        arrays=system,
        inbox=source.inbox(1),
    )


def _as_dataset(
    fit: Fit, horizon: Horizon, states: Array, like_data: Mapping[str, Array]
) -> xr.Dataset:
    """Label a forecast's states, and its variables that are shaped like the data."""
    dim = fit.labels.time_dim
    time_axis: dict[str, pd.Index | int] = {
        dim: horizon.steps if horizon.times is None else horizon.times
    }
    data_axes = {**time_axis, **fit.column_axis}
    variables = {name: fit.labelled(values, data_axes) for name, values in like_data.items()}
    labelled_states = with_remainders(fit, fit.labelled(states, {**time_axis, **fit.state_axis}))
    observations = variables.pop("observations")
    result = xr.Dataset({"observations": observations, "states": labelled_states, **variables})
    if "horizon" in result.dims:
        return result
    return result.assign_coords(horizon=(dim, np.arange(1, horizon.steps + 1)))


def forecast_of(
    fit: Fit,
    steps: int,
    future: Mapping[str, object] | None,
    times: ArrayLike | None,
    *,
    random_seed: RandomSeed,
    progressbar: bool,
) -> xr.Dataset:
    """`forecast`, for a fit that is already open. It does not warn."""
    steps = whole_number(steps, "steps")
    if future is None:
        future = {}
    if not isinstance(future, Mapping):
        raise TypeError(
            "future must be a dict from a Regression's name, or a time-varying argument's, to its "
            f"values, such as {{'regression': X}}; got {type(future).__name__}."
        )
    results = memory_use.reserve(fit, memory_use.of_forecast(fit, steps))
    system, horizon = read_future(fit, steps, future_times(fit, steps, times, future), future)
    finish = fit.observation.forecaster(fit, horizon)

    rng = np.random.default_rng(random_seed)
    run(fit, _simulation(fit, steps, system), results, random_seed=rng, progressbar=progressbar)
    states, values = np.split(results, [steps * fit.p], axis=-1)
    values = values.reshape(*results.shape[:2], *fit.batch, steps, fit.m)
    return _as_dataset(fit, horizon, states, finish(values, rng))


def warning_of_explosion(fit: Fit, steps: int) -> str | None:
    """The warning that a forecast needs if G is explosive; None if it is not."""
    if "G" in fit.labels.time_varying:
        return None
    reason = why_explosive(fit, fit.arrays("G")["G"], fit.dlm.start, steps)
    return None if reason is None else explosive_warning(reason, "forecasts")


def forecast(
    idata: FitLike,
    steps: int,
    *,
    future: Mapping[str, object] | None = None,
    times: ArrayLike | None = None,
    model: pm.Model | None = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the next states and observations jointly, once for each draw of the parameters.

    It warns if the forecast is wild: if its mean lies far outside the data, or rests on a few huge
    draws. It also warns if G is clearly explosive over the horizon.

    Parameters
    ----------
    idata
        As for `sample_states`.
    steps : int
        How many times follow the last row of the data.
    future : dict, optional
        The future values of every `Regression`, by its name, and of every time-varying argument, by
        its letter. A `VAR`'s regressors go by "X". A pandas `X` that already had those rows needs
        none. Each has the form that the model was given, with `steps` times, and may be an
        expression in the model's variables. Pandas rows are matched by index, unless that is 0, 1,
        2, ..., and regressors by column name. The keys "lower" and "upper" replace the censoring
        limits; infinite ones give the true values. A family's arguments, such as "exposure" and
        "n", go by their names, and are needed if they changed over time.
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
    reasons = wild_series(fit, ahead["observations"].to_numpy())
    explosion = warning_of_explosion(fit, steps)
    if reasons:
        warnings.warn(wild_warning(reasons, cause=explosion), stacklevel=2)
    elif explosion is not None:
        warnings.warn(explosion, stacklevel=2)
    return ahead
