"""Pointwise log-likelihoods, in the form that ArviZ compares models by."""

import warnings
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from .._compat import FitLike, InferenceData, group_of, with_group
from .._kernels.kalman.smoothing.second_moments import wanted_moments
from .._kernels.posterior.scores import Errors, LeaveOneOut, score_leave_one_out, score_one_step
from .._kernels.runtime.tasks import Task, bind
from .._log import log
from .._model.arguments import whole_number
from .._model.observations.protocol import ScoreCorrection
from .._model.series import Arrays, Series, split_series
from .._model.systems import idle_start, idle_state
from .._model.tables.coordinates import storable
from .._model.workspaces import GeneralWorkspace
from .._types import Mask
from . import memory_use
from .driver import Computation, run
from .fit import Fit
from .wide import (
    leave_one_out_tasks,
    leave_one_out_workspaces,
    one_step_filter,
    one_step_workspaces,
)


def _series_given_path(fit: Fit) -> list[Series]:
    """The observations as noise around the fit's path: a model whose one state stays at zero."""
    inputs = fit.dlm.inputs
    path: TensorVariable = fit.dlm.path
    theta = path[..., None] if fit.labels.is_scalar_state else path
    F = pt.switch(pt.isnan(inputs.F), 0.0, inputs.F)
    mean = fit.trace(inputs.A + (F * theta[..., None, :]).sum(-1))
    arrays = fit.arrays("V", "y") | idle_state(fit.m) | {"A": mean}
    return split_series(fit.dlm, arrays, idle_start())


def _one_step_terms(fit: Fit) -> Computation:
    """log p(y_t | earlier times), from the Kalman filter."""
    out = np.empty((fit.T, 1))

    def make_tasks(workspace: GeneralWorkspace, _: Arrays) -> list[Task]:
        _system, y, filtered, _path = workspace.packed(with_path=False, stride=fit.T).fields
        errors = Errors(y=y, filtered=filtered, out=out)
        return [one_step_filter(workspace), bind(score_one_step, errors)]

    return Computation(
        title="log_likelihood",
        workspaces=one_step_workspaces(fit),
        make_tasks=make_tasks,
        outbox=out,
    )


def _leave_one_out_terms(fit: Fit, correction: ScoreCorrection | None) -> Computation:
    """log p(y_t | all other times), from the Kalman smoother."""
    fit.require_same_data("leave-one-out weights")
    all_series = _series_given_path(fit) if fit.shares_path else fit.series()
    T, m, p = all_series[0].shape
    out = np.empty((T, 1))
    r = np.empty((T + 1, p))
    u = np.empty((T, m))
    moments = wanted_moments(p, D=np.empty((T, m, m)))

    def make_tasks(workspace: GeneralWorkspace, arrays: Arrays) -> list[Task]:
        system, y, filtered, _path = workspace.packed(with_path=False, stride=T).fields
        scores = LeaveOneOut(
            system=system, y=y, filtered=filtered, r=r, u=u, moments=moments, out=out
        )
        general = [workspace.likelihood(T), bind(score_leave_one_out, scores)]
        tasks = leave_one_out_tasks(workspace, general, out)
        if correction is not None:
            tasks.append(correction.task(scores, arrays))
        return tasks

    return Computation(
        title="log_likelihood",
        workspaces=leave_one_out_workspaces(fit, all_series),
        make_tasks=make_tasks,
        outbox=out,
        arrays={} if correction is None else correction.arrays,
    )


def _terms(fit: Fit, *, leaves_one_out: bool, progressbar: bool) -> xr.DataArray:
    """The term of each time, (chain, draw, ..., T), with NaN for an improper density."""
    results = memory_use.reserve(fit, memory_use.of_log_likelihood(fit), takes_draws=False)

    def fill_gaussian(correction: ScoreCorrection | None) -> None:
        terms = _leave_one_out_terms(fit, correction) if leaves_one_out else _one_step_terms(fit)
        run(fit, terms, results, progressbar=progressbar)

    fit.observation.log_densities(fit, results, fill_gaussian, leaves_one_out=leaves_one_out)
    return fit.labelled(results, fit.time_axis, fit.name)


def _report_improper(fit: Fit, is_improper: Mask, *, leaves_one_out: bool) -> None:
    """Tell the user which terms a diffuse start has cost, since models may then not compare."""
    rows = np.flatnonzero(is_improper.reshape(-1, fit.T).any(0))
    times = fit.times[rows].astype(str)
    count = is_improper.sum()
    if leaves_one_out:
        warnings.warn(
            f"{fit.name!r} loses {count} of its terms, the first at {times[0]}: each "
            "alone identifies a diffuse state, so the other data cannot predict it. To compare "
            "with another model, give that state a proper start with C0=.",
            stacklevel=3,
        )
    else:
        log.info(
            f"The diffuse start of {fit.name!r} leaves {count} of its one-step terms out, "
            f"the last at {times[-1]}. To compare models, give them all the same skip=, of at "
            f"least {rows[-1] + 1}."
        )


def _select(terms: xr.DataArray, is_kept: Mask) -> xr.DataArray:
    """The terms that `is_kept`, (..., T), marks. They keep their axes if they fill a rectangle."""
    if is_kept.all():
        return terms
    dims = terms.dims[2:]
    by_series = is_kept.reshape(-1, is_kept.shape[-1])
    if (by_series == by_series[0]).all():
        return terms.isel({dims[-1]: by_series[0]})
    places = zip(dims, np.nonzero(is_kept), strict=True)
    points = terms.isel({dim: xr.Variable("point", indices) for dim, indices in places})
    return points.assign_coords(point=np.arange(is_kept.sum()))


def _added_to(group: xr.Dataset | None, terms: xr.DataArray) -> xr.Dataset:
    """The group with these terms, in place of any older ones of the same name."""
    if group is None or not set(group.data_vars) - {terms.name}:
        return terms.to_dataset()
    others = group[[name for name in group.data_vars if name != terms.name]]
    # Aligning different axes of one name would pad them with NaN, so ours get new names.
    shared = [x for x in terms.coords if x in others.coords or x in others.dims]
    clashes = [x for x in shared if x not in ("chain", "draw") and not terms[x].equals(others[x])]
    renamed = terms.rename({x: f"{terms.name}_{x}" for x in clashes})
    return others.assign({terms.name: renamed})


def log_likelihood(
    idata: FitLike,
    kind: Literal["loo", "one-step"] = "loo",
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    skip: int = 0,
    progressbar: bool = True,
) -> InferenceData:
    """Compute one log density for each time and draw, for `az.loo` and `az.compare`.

    The states are integrated out, and all columns of a time count as one point. A time with no
    density is left out of the result: a gap, one whose prediction is still diffuse, or a zero that
    `auto_model` takes as given.

    Parameters
    ----------
    idata
        As for `sample_states`. It is not changed.
    kind : {"loo", "one-step"}
        "loo" is log p(y_t | all other times), with which `az.loo` estimates leave-one-out
        cross-validation. A censored point has its probability in place of a density. If another
        likelihood depends on the path, the terms are conditional on the fit's path, which gives
        the same estimate with more noise. With a family they are conditional on its signal.
        "one-step" is log p(y_t | earlier times), which scores forecasts. It does not support
        censored data or a family.
    model, name, progressbar
        As for `sample_states`.
    skip : int
        Leave out the terms of this many first times. Models whose diffuse starts use up different
        numbers of times need the same `skip` before their one-step terms can be compared.

    Returns
    -------
    InferenceData or DataTree
        A shallow copy of `idata`, whose `log_likelihood` group has the terms under the DLM's name,
        with dimensions (chain, draw, ..., time). If several series keep different times, their
        terms lie along one dimension, `point`.

    Examples
    --------
    >>> dlm.log_likelihood(idata, model=model)["log_likelihood"]["flow"].dims
    ('chain', 'draw', 'time')
    """
    if kind not in ("loo", "one-step"):
        raise ValueError(f"kind must be 'loo' or 'one-step'; got {kind!r}.")
    leaves_one_out = kind == "loo"
    fit = Fit(idata, model, name, default=1)
    skip = whole_number(skip, "skip", least=0)
    if fit.recorded is None:
        raise ValueError(f"{fit.name!r} is not observed, so it has no log-likelihood.")
    terms = _terms(fit, leaves_one_out=leaves_one_out, progressbar=progressbar)

    is_wanted = fit.observation.is_scored(fit.recorded).any(-1) & (np.arange(fit.T) >= skip)
    is_improper = is_wanted & np.isnan(terms.to_numpy().sum((0, 1)))
    is_kept = is_wanted & ~is_improper
    if not is_kept.any():
        raise ValueError(f"{fit.name!r} has no term left: all are skipped, missing or diffuse.")
    if is_improper.any():
        _report_improper(fit, is_improper, leaves_one_out=leaves_one_out)

    # The result goes into a fit, which must stay possible to save.
    terms = terms.assign_coords({dim: storable(terms.indexes[dim]) for dim in terms.dims[2:]})
    terms = _select(terms, is_kept).assign_attrs(kind=kind)
    group = _added_to(group_of(idata, "log_likelihood"), terms)
    return with_group(idata, "log_likelihood", group)
