"""Residuals, which are independent standard normals if the model is right."""

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import FitLike
from .._kernels.posterior.scores import Errors, standardise
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task, bind
from .._model.series import Arrays
from .._model.workspaces import GeneralWorkspace
from .._types import RandomSeed
from . import memory_use
from .choices import LabelChoice, axis_of_columns, chosen_columns
from .driver import Computation, keeping, run
from .fit import Fit
from .wide import one_step_filter, one_step_workspaces


def _one_step_errors(fit: Fit, columns: list[int], *, progressbar: bool) -> Array:
    """The filter's errors over their standard deviations, (chain, draw, series, T × columns)."""
    results = memory_use.reserve(fit, memory_use.MemoryUse(result=fit.T * len(columns)))
    out = np.empty((fit.T, fit.m))

    def make_tasks(workspace: GeneralWorkspace, _: Arrays) -> list[Task]:
        _system, y, filtered, _path = workspace.packed(with_path=False, stride=fit.T).fields
        errors = Errors(y=y, filtered=filtered, out=out)
        return [one_step_filter(workspace), bind(standardise, errors)]

    computation = Computation(
        title="residuals",
        workspaces=one_step_workspaces(fit),
        make_tasks=make_tasks,
        outbox=out,
    )
    run(fit, keeping(computation, columns), results, progressbar=progressbar)
    return results


def _labelled(fit: Fit, values: Array, columns: list[int]) -> xr.DataArray:
    return fit.labelled(values, fit.time_axis | axis_of_columns(fit, columns), "residuals")


def gaussian_residuals(fit: Fit, progressbar: bool) -> xr.DataArray:
    """The one-step errors of the values that the filter sees, whatever the observation."""
    columns = list(range(fit.m))
    return _labelled(fit, _one_step_errors(fit, columns, progressbar=progressbar), columns)


def residuals_of(
    fit: Fit, progressbar: bool, random_seed: RandomSeed, columns: list[int] | None = None
) -> xr.DataArray:
    """`residuals`, for a fit that is already open."""
    all_columns = list(range(fit.m))
    if columns is None:
        columns = all_columns
    computed = all_columns if fit.observation.has_latent_values else columns
    memory_use.require(fit, memory_use.of_residuals(fit, len(columns)))
    one_step_errors = partial(_one_step_errors, fit, computed, progressbar=progressbar)
    result = _labelled(fit, fit.observation.residuals(fit, one_step_errors, random_seed), computed)
    return result if computed == columns else result.isel({fit.labels.column_dim: columns})


def residuals(
    idata: FitLike,
    *,
    columns: LabelChoice = None,
    model: pm.Model | None = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The one-step prediction errors over their standard deviations, for each draw.

    They are independent standard normals if the model and the parameters are right. In a row of
    several columns, each is predicted from the past and the columns before it, which is the
    Cholesky standardisation. A censored point has the error of its drawn true value.

    With a family they are randomised quantile residuals given each draw of the signal (Dunn and
    Smyth, 1996), which are independent standard normals too. Only those need `random_seed`.

    Parameters
    ----------
    idata, model, name, draws, random_seed, progressbar
        As for `sample_states`. With no fit there is one draw.
    columns : label or list of labels, optional
        As for `decompose`. All columns still take part in the predictions.

    Returns
    -------
    xarray.DataArray
        (chain, draw) and then the data's dimensions. NaN where the value is missing, or where a
        diffuse start leaves its prediction with infinite variance.

    Examples
    --------
    >>> errors = dlm.residuals(idata, model=model).mean(("chain", "draw"))
    """
    fit = Fit(idata, model, name, draws, default=1)
    chosen = chosen_columns(fit, columns)
    return residuals_of(fit, progressbar=progressbar, random_seed=random_seed, columns=chosen)
