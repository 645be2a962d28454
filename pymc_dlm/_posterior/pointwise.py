"""Pointwise log-likelihoods, in the form that ArviZ compares models by."""

import logging
import warnings
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from .._compat import group_of, with_group
from .._kernels import summaries
from .._kernels.curvature import Curvature
from .._kernels.jit import Array
from .._kernels.system import PROPER
from .._kernels.tasks import Task, bind
from .._model.arguments import whole_number
from .._model.axes import MATRICES
from .._model.censoring import sides
from .._model.tables.coordinates import storable
from .driver import reserve, run, system_of
from .errors import filter_task, room_for_errors
from .fit import Arrays, Fit

_log = logging.getLogger("pymc.dlm")


def _given_path(fit: Fit) -> Arrays:
    """The observations as noise around the fit's path: a model whose one state stays at zero."""
    inputs, zeros = fit.dlm.inputs, np.zeros((1, 1, 1))
    path: Any = fit.dlm.path
    theta = path[..., None] if fit.labels.is_scalar_state else path
    F = pt.switch(pt.isnan(inputs.F), 0.0, inputs.F)
    A = fit.trace(inputs.A + (F * theta[..., None, :]).sum(-1))
    still = {"G": zeros, "W": zeros, "m0": zeros[0, 0], "C0": zeros[0], "c": zeros[0]}
    return fit.arrays("V", "y") | still | {"F": np.zeros((1, fit.m, 1)), "A": A}


def _terms(fit: Fit, recorded: Array, kind: str, progressbar: bool) -> Array:
    """(chain, draw, series, T), with NaN for an improper density."""
    results = reserve(fit, fit.T, takes_draws=False)
    side = np.asarray(sides(recorded, *fit.arrays("lower", "upper").values()), float)
    if side.any() and (kind == "one-step" or fit.m > 1):
        raise NotImplementedError(
            f"{fit.name!r} has censored values, for which log_likelihood supports only kind='loo' "
            "and one observed column."
        )
    if kind == "loo":
        fit.require_same_data("leave-one-out weights")
    if kind == "loo" and fit.shares_path:
        arrays, start = _given_path(fit), np.array([PROPER], np.int64)
    else:
        arrays, start = fit.arrays(*MATRICES, "y"), fit.start
    T, m, p = fit.T, fit.m, len(start)
    filtered, out, none = room_for_errors(T, m, p), np.empty((T, 1)), np.empty((0, p, p))
    D, entries = np.empty((T, m, m)), np.empty((0, 2), np.int64)
    curvature = Curvature(none, np.zeros((p, p)), D, none, none, none, entries)
    room = filtered, np.empty((T + 1, p)), np.empty((T, m)), curvature, out

    def tasks(own: Arrays) -> list[Task]:
        system, y = system_of(own, start), own["y"]
        if kind == "loo":
            fields = summaries.LeaveOneOut(system, y, own["recorded"], own["side"], *room)
            score = bind(summaries.score_leave_one_out, fields)
        else:
            score = bind(summaries.score_one_step, summaries.Errors(y, filtered, out))
        return [filter_task(system, y, filtered), score]

    groups = [arrays | {"recorded": recorded, "side": side}]
    run(fit, "log_likelihood", groups, tasks, out, results, progressbar=progressbar)
    return results


def _report_improper(fit: Fit, kind: str, improper: Any) -> None:
    rows = np.flatnonzero(improper.reshape(-1, fit.T).any(0))
    times = fit.time_axis[fit.labels.time_dim][rows].astype(str)
    if kind == "one-step":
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
    density is left out of the result: a gap, or one whose prediction is still diffuse.

    Parameters
    ----------
    idata
        As for `sample_states`. It is not changed.
    kind : {"loo", "one-step"}
        "loo" is log p(y_t | all other times), with which `az.loo` estimates leave-one-out
        cross-validation. A censored point has its probability in place of a density. If the path
        feeds another likelihood, the terms are conditional on the fit's path, which gives the
        same estimate with more noise.
        "one-step" is log p(y_t | earlier times), which scores forecasts. It does not support
        censored data.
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
    """
    if kind not in ("loo", "one-step"):
        raise ValueError(f"kind must be 'loo' or 'one-step'; got {kind!r}.")
    fit, skip = Fit(idata, model, name, default=1), whole_number(skip, "skip", 0)
    if fit.recorded is None:
        raise ValueError(f"{fit.name!r} is not observed, so it has no log-likelihood.")
    terms = fit.labelled(_terms(fit, fit.recorded, kind, progressbar), fit.time_axis, fit.name)
    wanted = ~np.isnan(fit.recorded).all(-1) & (np.arange(fit.T) >= skip)
    improper = wanted & np.isnan(terms.to_numpy().sum((0, 1)))
    if not (wanted & ~improper).any():
        raise ValueError(f"{fit.name!r} has no term left: all are skipped, missing or diffuse.")
    if improper.any():
        _report_improper(fit, kind, improper)
    # The result goes into a fit, which must stay possible to save.
    terms = terms.assign_coords({dim: storable(terms.indexes[dim]) for dim in terms.dims[2:]})
    terms = _only(terms, wanted & ~improper).assign_attrs(kind=kind)
    return with_group(idata, "log_likelihood", _beside(group_of(idata, "log_likelihood"), terms))
