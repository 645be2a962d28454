"""Draws of the state path."""

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import FitLike
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task
from .._model.workspaces import Workspace, workspace_type
from .._types import RandomSeed
from . import memory_use
from .driver import Computation, keeping, run
from .fit import Fit


class PathSource:
    """Puts a path in `theta`, (T, p): the fit's own if it holds one, and else a fresh draw."""

    def __init__(self, fit: Fit) -> None:
        self.theta: Array = np.empty((fit.T, fit.p))
        self.workspaces: list[Workspace] = []
        if fit.path is None:
            self.workspaces = [workspace_type(x)(fit.memory, x) for x in fit.series()]

    def inbox(self, times: int) -> Array | None:
        """Where the last `times` of the fit's own path go; None if paths are drawn."""
        return None if self.workspaces else self.theta[-times:]

    def tasks(self, workspace: Workspace | None) -> list[Task]:
        """The tasks that draw one series' path. The fit's own path needs none."""
        if workspace is None:
            return []
        return [workspace.draw_any_path(), workspace.write_path(self.theta)]


def with_remainders(fit: Fit, states: xr.DataArray) -> xr.DataArray:
    """Add, after the states, the effects that follow from them by summing to zero."""
    dim = fit.labels.state_dim
    remainders = []
    for part in fit.labels.parts:
        if part.remainder:
            # Skipping NaN would copy the states.
            total = states.isel({dim: part.states}).sum(dim, skipna=False)
            remainders.append(-total.expand_dims({dim: [part.remainder]}, -1))
    return xr.concat([states, *remainders], dim) if remainders else states


def _drawing_paths(fit: Fit) -> Computation:
    source = PathSource(fit)
    return Computation(
        title="sample_states",
        workspaces=source.workspaces,
        make_tasks=lambda workspace, _: source.tasks(workspace),
        outbox=source.theta,
        inbox=source.inbox(fit.T),
    )


def states_of(fit: Fit, *, random_seed: RandomSeed, progressbar: bool) -> xr.DataArray:
    """`sample_states`, for a fit that is already open."""
    results = memory_use.reserve(fit, memory_use.of_states(fit))
    run(fit, _drawing_paths(fit), results, random_seed=random_seed, progressbar=progressbar)
    axes = fit.time_axis | fit.state_axis
    return with_remainders(fit, fit.labelled(results, axes, fit.labels.path or "states"))


def some_states_of(
    fit: Fit, states: list[int], *, random_seed: RandomSeed, progressbar: bool
) -> xr.DataArray:
    """Some of the p states that `states_of` gives, along a last axis that has no labels."""
    results = memory_use.reserve(fit, memory_use.of_states(fit, len(states)))
    computation = keeping(_drawing_paths(fit), states)
    run(fit, computation, results, random_seed=random_seed, progressbar=progressbar)
    return fit.labelled(results, {**fit.time_axis, fit.labels.state_dim: len(states)})


def sample_states(
    idata: FitLike,
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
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
