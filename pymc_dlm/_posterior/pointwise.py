"""Pointwise log-likelihoods, in the form that ArviZ compares models by."""

import logging
import warnings
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from .._compat import group_of, with_group
from .._kernels.kalman.smoothing.second_moments import wanted_moments
from .._kernels.kalman.system import PROPER
from .._kernels.posterior.scores import Errors, LeaveOneOut, score_leave_one_out, score_one_step
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task, bind
from .._model.arguments import whole_number
from .._model.series import Arrays, Series, split_series
from .._model.tables.coordinates import storable
from .._model.workspaces import GeneralWorkspace
from . import footprints
from .driver import reserve, run
from .families import law_of
from .fit import Fit

_log = logging.getLogger("pymc.dlm")


def _given_path(fit: Fit) -> list[Series]:
    """The observations as noise around the fit's path: a model whose one state stays at zero."""
    inputs, zeros = fit.dlm.inputs, np.zeros((1, 1, 1))
    path: Any = fit.dlm.path
    theta = path[..., None] if fit.labels.is_scalar_state else path
    F = pt.switch(pt.isnan(inputs.F), 0.0, inputs.F)
    A = fit.trace(inputs.A + (F * theta[..., None, :]).sum(-1))
    still = {"G": zeros, "W": zeros, "m0": zeros[0, 0], "C0": zeros[0], "c": zeros[0]}
    arrays = fit.arrays("V", "y") | still | {"F": np.zeros((1, fit.m, 1)), "A": A}
    return split_series(fit.dlm, arrays, np.array([PROPER], np.int64))


def _terms(fit: Fit, recorded: Array, leaves_one_out: bool, progressbar: bool) -> Array:
    """(chain, draw, series, T), with NaN for an improper density."""
    results = reserve(fit, footprints.of_terms(fit), takes_draws=False)
    if law := law_of(fit):
        if not leaves_one_out:
            raise NotImplementedError(f"{fit.name!r} has a family, which supports only kind='loo'.")
        terms = np.nan_to_num(law.log_densities(), neginf=-np.inf)
        return terms.reshape(*results.shape, fit.m).sum(-1, out=results)
    scoring = fit.dlm.inputs.observation.scoring(fit.name, recorded, leaves_one_out)
    if leaves_one_out:
        fit.require_same_data("leave-one-out weights")
    series = _given_path(fit) if leaves_one_out and fit.shares_path else fit.series()
    (T, m, p), out = series[0].shape, np.empty((fit.T, 1))
    moments = wanted_moments(p, D=np.empty((T, m, m)))
    room = np.empty((T + 1, p)), np.empty((T, m)), moments, out

    def tasks(space: GeneralWorkspace, own: Arrays) -> list[Task]:
        system, y, filtered, _ = space.packed(False, T).fields
        if not leaves_one_out:
            return [space.likelihood(T), bind(score_one_step, Errors(y, filtered, out))]
        fields = LeaveOneOut(system, y, filtered, *room)
        corrections = [scoring.task(fields, own)] if scoring else []
        return [space.likelihood(T), bind(score_leave_one_out, fields), *corrections]

    spaces, extra = [GeneralWorkspace(fit.memory, x) for x in series], scoring and scoring.arrays
    run(fit, "log_likelihood", spaces, tasks, out, results, extra=extra, progressbar=progressbar)
    results += fit.dlm.inputs.observation.log_jacobian(recorded.reshape(-1, T, m))
    return results


def _report_improper(fit: Fit, leaves_one_out: bool, improper: Any) -> None:
    rows = np.flatnonzero(improper.reshape(-1, fit.T).any(0))
    times = fit.time_axis[fit.labels.time_dim][rows].astype(str)
    if not leaves_one_out:
        _log.info(
            f"The diffuse start of {fit.name!r} leaves {improper.sum()} of its one-step terms out, "
            f"the last at {times[-1]}. To compare models, give them all the same skip=, of at "
            f"least {rows[-1] + 1}."
        )
    else:
        warnings.warn(
            f"{fit.name!r} loses {improper.sum()} of its terms, the first at {times[0]}: each "
            "alone identifies a diffuse state, so the other data cannot predict it. To compare "
            "with another model, give that state a proper start with C0=.",
            stacklevel=3,
        )


def _only(terms: xr.DataArray, kept: Any) -> xr.DataArray:
    """The terms that `kept`, (..., T), marks. They keep their axes if they fill a rectangle."""
    dims, rows = terms.dims[2:], kept.reshape(-1, kept.shape[-1])
    if kept.all():
        return terms
    if (rows == rows[0]).all():
        return terms.isel({dims[-1]: rows[0]})
    places = {d: xr.Variable("point", i) for d, i in zip(dims, np.nonzero(kept), strict=True)}
    return terms.isel(places).assign_coords(point=np.arange(kept.sum()))


def _beside(others: xr.Dataset | None, terms: xr.DataArray) -> xr.Dataset:
    """Add the terms to a group. Aligning different axes of one name would pad them with NaN."""
    if others is None or not set(others.data_vars) - {terms.name}:
        return terms.to_dataset()
    others = others[[name for name in others.data_vars if name != terms.name]]
    taken = [x for x in terms.coords if x in others.coords or x in others.dims]
    clashes = [x for x in taken if x not in ("chain", "draw") and not terms[x].equals(others[x])]
    return others.assign({terms.name: terms.rename({x: f"{terms.name}_{x}" for x in clashes})})


def log_likelihood(
    idata: Any,
    kind: Literal["loo", "one-step"] = "loo",
    *,
    model: Any = None,
    name: str | None = None,
    skip: int = 0,
    progressbar: bool = True,
) -> Any:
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
        cross-validation. A censored point has its probability in place of a density. If the path
        feeds another likelihood, the terms are conditional on the fit's path, which gives the
        same estimate with more noise. With a family they are conditional on its signal.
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
    fit, skip = Fit(idata, model, name, default=1), whole_number(skip, "skip", 0)
    if fit.recorded is None:
        raise ValueError(f"{fit.name!r} is not observed, so it has no log-likelihood.")
    leaves_one_out = kind == "loo"
    values = _terms(fit, fit.recorded, leaves_one_out, progressbar)
    terms = fit.labelled(values, fit.time_axis, fit.name)
    is_scored = fit.dlm.inputs.observation.is_scored(fit.recorded)
    wanted = is_scored.any(-1) & (np.arange(fit.T) >= skip)
    improper = wanted & np.isnan(terms.to_numpy().sum((0, 1)))
    if not (wanted & ~improper).any():
        raise ValueError(f"{fit.name!r} has no term left: all are skipped, missing or diffuse.")
    if improper.any():
        _report_improper(fit, leaves_one_out, improper)
    # The result goes into a fit, which must stay possible to save.
    terms = terms.assign_coords({dim: storable(terms.indexes[dim]) for dim in terms.dims[2:]})
    terms = _only(terms, wanted & ~improper).assign_attrs(kind=kind)
    return with_group(idata, "log_likelihood", _beside(group_of(idata, "log_likelihood"), terms))
