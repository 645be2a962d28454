"""Draws of the state path, and of what each component adds to the fitted values."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from .._kernels.posterior.components import Contributions, add_up_parts
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task, bind
from .._model.series import Arrays
from .._model.tables.labels import Part
from .._model.tables.names import storable_dataset, storable_name
from .._model.workspaces import Workspace, workspace_type
from . import footprints
from .driver import reserve, run
from .families import law_of
from .fit import Fit


class PathSource:
    """Puts a path in `theta`, (T, p): the fit's own if it has one, else a fresh draw."""

    def __init__(self, fit: Fit) -> None:
        self.theta: Array = np.empty((fit.T, fit.p))
        drawn = fit.series() if fit.path is None else []
        self.spaces = [workspace_type(series)(fit.memory, series) for series in drawn]

    def inbox(self, times: int) -> Array | None:
        """Where the last `times` of the fit's own path go."""
        return None if self.spaces else self.theta[-times:]

    def tasks(self, space: Workspace | None, _: Any = None) -> list[Task]:
        return [space.draw_any_path(), space.write_path(self.theta)] if space else []


def with_remainders(fit: Fit, states: xr.DataArray) -> xr.DataArray:
    """Add, after the states, the effects that follow from them by summing to zero."""
    dim, parts = fit.labels.state_dim, [part for part in fit.labels.parts if part.remainder]
    more = []
    for part in parts:
        # Skipping NaN would copy the states.
        total = states.isel({dim: part.states}).sum(dim, skipna=False)
        more.append(-total.expand_dims({dim: [part.remainder]}, -1))
    return xr.concat([states, *more], dim) if more else states


def states_of(fit: Fit, **options: Any) -> xr.DataArray:
    results, source = reserve(fit, footprints.of_states(fit)), PathSource(fit)
    axes, inbox = {**fit.time_axis, **fit.state_axis}, source.inbox(fit.T)
    spaces, tasks = source.spaces, source.tasks
    run(fit, "sample_states", spaces, tasks, source.theta, results, inbox=inbox, **options)
    return with_remainders(fit, fit.labelled(results, axes, fit.labels.path or "states"))


def sample_states(
    idata: Any,
    *,
    model: Any = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draw the path θ_1..θ_T jointly given the data, once for each draw of the parameters.

    If the model has `states=` and the fit holds that variable, its draws are returned.

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset or None
        The fit, from any sampler, or its posterior group. None suits a DLM with no unknowns.
    model : pymc.Model, optional
        The model on the context stack by default. Its present data are used.
    name : str, optional
        Which DLM, if the model has several.
    draws : int, optional
        How many for each chain, spread evenly over it. The default is all of them, or 1,000 with
        no fit. If the chain is shorter, its draws of the parameters are used more than once.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
        Show one if the work takes more than a second.

    Returns
    -------
    xarray.DataArray
        (chain, draw, ..., time, state), where ... are the axes of independent series. A
        `LocalLevel` has no state axis. A `Calendar`'s last effect follows the states.

    Raises
    ------
    MemoryError
        At once, if the result would not fit.

    Examples
    --------
    >>> dlm.sample_states(idata, model=model).dims
    ('chain', 'draw', 'time')
    """
    fit = Fit(idata, model, name, draws)
    return states_of(fit, random_seed=random_seed, progressbar=progressbar)


def parts_of(fit: Fit, effects: bool) -> list[Part]:
    """The components. With `effects`, each regressor or holiday effect stands for itself."""
    taken = {"chain", "draw", "fitted", "response", fit.labels.time_dim, *fit.labels.batch_dims}
    found = []
    for part in fit.labels.parts:
        if effects and part.regressors and not part.remainder:
            others = {x.name for x in fit.labels.parts if x is not part}
            for k in range(part.states.start, part.states.stop):
                name = fit.labels.states[k]
                # A user's column may be called "trend" or "time".
                name = f"{part.name}_{name}" if name in taken | others else name
                found.append(Part(name, slice(k, k + 1)))
        else:
            found.append(part)
    return found


def components_of(fit: Fit, effects: bool = False, **options: Any) -> xr.Dataset:
    parts, axes = parts_of(fit, effects), {**fit.time_axis, **fit.column_axis}
    names = [*(part.name for part in parts), "fitted"]
    law, observation = law_of(fit), fit.dlm.inputs.observation
    more = ["response"] if law or observation.is_transformed else []
    taken = {"chain", "draw", *fit.batch_axes, *axes, *more}
    counts = Counter(map(storable_name, names))
    for clash in (x for x in names if x in taken or counts[storable_name(x)] > 1):
        raise ValueError(
            f"The component {clash!r} has the name of a dimension or a result. Rename it."
        )
    results, source = reserve(fit, footprints.of_components(fit, len(names))), PathSource(fit)
    out, rows = np.empty((len(names), fit.T, fit.m)), np.full(fit.p, len(parts), np.int64)
    for row, part in enumerate(parts):
        rows[part.states] = row

    def tasks(space: Workspace | None, arrays: Arrays) -> list[Task]:
        fields = Contributions(arrays["F"], arrays["A"], source.theta, rows, out)
        return [*source.tasks(space), bind(add_up_parts, fields)]

    options |= {"extra": fit.arrays("F", "A"), "inbox": source.inbox(fit.T)}
    run(fit, "decompose", source.spaces, tasks, out, results, **options)
    found = dict(zip(names, np.split(results, len(names), axis=-1), strict=True))
    if more:
        found["response"] = law.response() if law else observation.response(found["fitted"].copy())
    return storable_dataset({name: fit.labelled(piece, axes) for name, piece in found.items()})


def decompose(
    idata: Any,
    *,
    effects: bool = False,
    model: Any = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw each component's contribution to the mean of the observations.

    Parameters
    ----------
    idata, model, name, draws, random_seed, progressbar
        As for `sample_states`. One seed gives the same paths in both functions.
    effects : bool
        Give each column of a `Regression`, and each effect of `Holidays`, its own variable.

    Returns
    -------
    xarray.Dataset
        One variable for each component, and `fitted`, their sum plus A. Each has the dimensions
        (chain, draw) and then those of the data. A general `DLM` has `fitted` alone. Where a
        regressor is missing, its component and `fitted` are NaN. With a family these are on the
        signal's scale, and `response` is the data's mean given the signal, or for `Volatility`
        their scale. With `boxcox` they are on the transformed scale, and `response` is `fitted`
        in the data's units, which is their median.

    Examples
    --------
    >>> list(dlm.decompose(idata, model=model))
    ['level', 'fitted']
    """
    fit = Fit(idata, model, name, draws)
    return components_of(fit, effects, random_seed=random_seed, progressbar=progressbar)
