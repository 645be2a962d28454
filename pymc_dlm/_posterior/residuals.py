"""Standardised one-step errors."""

from typing import Any

import numpy as np
import xarray as xr

from .._kernels.posterior.scores import Errors, standardise
from .._kernels.runtime.tasks import Task, bind
from .._model.series import Arrays
from .._model.workspaces import GeneralWorkspace
from . import footprints
from .driver import reserve, run
from .families import law_of
from .fit import Fit


def gaussian_residuals(fit: Fit, progressbar: bool) -> xr.DataArray:
    """Those of the DLM itself, which under a family is the signal."""
    results, out = reserve(fit, footprints.Footprint(fit.T * fit.m)), np.empty((fit.T, fit.m))

    def tasks(space: GeneralWorkspace, _: Arrays) -> list[Task]:
        # Errors need no filtered moments, so the stride skips them.
        _system, y, filtered, _path = space.packed(False, fit.T).fields
        return [space.likelihood(fit.T), bind(standardise, Errors(y, filtered, out))]

    spaces = [GeneralWorkspace(fit.memory, series) for series in fit.series()]
    run(fit, "residuals", spaces, tasks, out, results, progressbar=progressbar)
    return fit.labelled(results, {**fit.time_axis, **fit.column_axis}, "residuals")


def residuals_of(fit: Fit, progressbar: bool, random_seed: Any) -> xr.DataArray:
    if (law := law_of(fit)) is None:
        return gaussian_residuals(fit, progressbar)
    footprints.require(fit, footprints.of_residuals(fit))
    values = law.residuals(np.random.default_rng(random_seed))
    return fit.labelled(values, {**fit.time_axis, **fit.column_axis}, "residuals")


def residuals(
    idata: Any,
    *,
    model: Any = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: Any = None,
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
    return residuals_of(Fit(idata, model, name, draws, default=1), progressbar, random_seed)
