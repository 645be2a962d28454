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
from .driver import Computation, run
from .fit import Fit


def _one_step_errors(fit: Fit, *, progressbar: bool) -> Array:
    """The Kalman filter's errors over their standard deviations, (chain, draw, series, T × m)."""
    results = memory_use.reserve(fit, memory_use.MemoryUse(result=fit.T * fit.m))
    out = np.empty((fit.T, fit.m))

    def make_tasks(workspace: GeneralWorkspace, _: Arrays) -> list[Task]:
        # Errors need no filtered moments, so the stride skips them.
        _system, y, filtered, _path = workspace.packed(with_path=False, stride=fit.T).fields
        errors = Errors(y=y, filtered=filtered, out=out)
        return [workspace.likelihood(fit.T), bind(standardise, errors)]

    computation = Computation(
        title="residuals",
        workspaces=[GeneralWorkspace(fit.memory, series) for series in fit.series()],
        make_tasks=make_tasks,
        outbox=out,
    )
    run(fit, computation, results, progressbar=progressbar)
    return results


def _labelled(fit: Fit, values: Array) -> xr.DataArray:
    return fit.labelled(values, fit.time_axis | fit.column_axis, "residuals")


def gaussian_residuals(fit: Fit, progressbar: bool) -> xr.DataArray:
    """The one-step errors of the values that the filter sees, whatever the observation."""
    return _labelled(fit, _one_step_errors(fit, progressbar=progressbar))


def residuals_of(fit: Fit, progressbar: bool, random_seed: RandomSeed) -> xr.DataArray:
    """`residuals`, for a fit that is already open."""
    memory_use.require(fit, memory_use.of_residuals(fit))
    one_step_errors = partial(_one_step_errors, fit, progressbar=progressbar)
    return _labelled(fit, fit.observation.residuals(fit, one_step_errors, random_seed))


def residuals(
    idata: FitLike,
    *,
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
    return residuals_of(fit, progressbar=progressbar, random_seed=random_seed)
