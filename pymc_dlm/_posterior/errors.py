"""Standardised one-step errors."""

from typing import Any

import numpy as np
import xarray as xr

from .._kernels import general_moves, summaries
from .._kernels.filtered import Filtered, empty_filtered
from .._kernels.paths import empty_path
from .._kernels.system import System
from .._kernels.tasks import Task, bind
from .._model.axes import MATRICES
from .driver import reserve, run, system_of
from .fit import Arrays, Fit


def room_for_errors(T: int, m: int, p: int) -> Filtered:
    """Errors need no filtered moments, so the stride skips them."""
    return empty_filtered(T, m, p, T)


def filter_task(system: System, y: Any, filtered: Filtered) -> Task:
    series = general_moves.Series(system, y, filtered, empty_path(0, *filtered.K.shape[1:]))
    return bind(general_moves.likelihood, series)


def residuals_of(fit: Fit, progressbar: bool) -> xr.DataArray:
    results, out = reserve(fit, fit.T * fit.m), np.empty((fit.T, fit.m))
    filtered, axes = room_for_errors(fit.T, fit.m, fit.p), {**fit.time_axis, **fit.column_axis}

    def tasks(arrays: Arrays) -> list[Task]:
        return [
            filter_task(system_of(arrays, fit.start), arrays["y"], filtered),
            bind(summaries.standardise, summaries.Errors(arrays["y"], filtered, out)),
        ]

    groups = [fit.arrays(*MATRICES, "y")]
    run(fit, "residuals", groups, tasks, out, results, progressbar=progressbar)
    return fit.labelled(results, axes, "residuals")


def residuals(
    idata: Any,
    *,
    model: Any = None,
    name: str | None = None,
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The one-step prediction errors over their standard deviations, for each draw.

    They are independent standard normals if the model and the parameters are right. In a row of
    several columns, each is predicted from the past and the columns before it, which is the
    Cholesky standardisation. A censored point has the error of its drawn true value.

    Parameters
    ----------
    idata, model, name, draws, progressbar
        As for `sample_states`. With no fit there is one draw.

    Returns
    -------
    xarray.DataArray
        (chain, draw) and then the data's dimensions. NaN where the value is missing, or where a
        diffuse start leaves its prediction with infinite variance.
    """
    return residuals_of(Fit(idata, model, name, draws, default=1), progressbar)
