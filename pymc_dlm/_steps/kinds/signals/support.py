"""Refusing a signal that has no posterior: its data are impossible, or its start can run off."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import linprog

from ...._graph.tracer import Tracer
from ...._kernels.kalman.system import is_diffuse
from ...._kernels.moves.pseudo_observations import best_constant
from ...._kernels.runtime.jit import Array
from ...._model.lookup import Dlm
from ...._model.observations.search import SignalSearch
from ...._model.tables.masks import unmask
from ...existence import noiseless
from ...refusals import LatentRefusalError, RefusalError
from ...running.machine import Machine
from .workspace import VALUES, SignalWorkspace

# A density that is the same this far out, and half as far, has levelled off.
_FAR = 200.0


def free_direction(effects: Array, may_fall: Any, may_rise: Any) -> Array | None:
    """A change of the start that moves entries only in the ways that they may, if there is one."""
    effects = effects / np.maximum(np.abs(effects).max(0), 1e-300)
    held, d = effects[~may_fall & ~may_rise], effects.shape[1]
    if len(held) >= d and np.linalg.matrix_rank(held) == d:
        return None
    bounded = np.unique(np.r_[effects[~may_rise], -effects[~may_fall]].round(12), axis=0)
    if not len(bounded) or np.linalg.matrix_rank(bounded) < d:
        return np.linalg.svd(np.r_[bounded, np.zeros((d, d))], full_matrices=False)[2][-1]
    if d == 1:
        return np.ones(1) if (bounded >= 0).all() or (bounded <= 0).all() else None
    found = linprog(bounded.sum(0), bounded, np.zeros(len(bounded)), bounds=(-1, 1))
    return found.x if found.success and found.fun < -1e-3 else None


def check_family_data(model: pm.Model, dlm: Dlm) -> None:
    """Refuse impossible data that came in through `pm.set_data` or `pm.observe`.

    No other step could sample such a model, so there is no point in leaving the signal to one.
    """
    if dlm.observer not in model.observed_RVs:
        return
    emission = dlm.labels.emission
    y = np.asarray(Tracer()(unmask(model.rvs_to_values[dlm.observer])), float)
    times = model.coords.get(dlm.labels.time_dim)
    is_labelled = times is not None and len(times) == y.shape[emission.axis]
    allowed = SignalSearch(dlm.observer, dlm.variable, y, model).possible([0.0])
    emission.refuse_impossible(y, allowed, dlm.name, pd.Index(times) if is_labelled else None)


def why_impossible(at: Callable[[float], Array], T: int, m: int) -> str:
    """`at` gives the log density of each entry of some series, at a constant signal."""
    tried = [0, *np.outer([-1, 1], 4.0 ** np.arange(-2, 16)).flat]
    possible = np.isfinite(list(map(at, tried))).any(0)
    where = "" if possible.all() else f" at time {possible.argmin() // m % T}"
    return f"the data{where} lie outside their support, or that support follows the signal"


def check_support(machine: Machine, space: SignalWorkspace) -> None:
    series, white, title = space.series, space.signal.white, machine.problem.title
    T, at = series.shape[0], space.pointwise(VALUES)
    centre, width = best_constant(white.x, space.signal.values, np.random.default_rng(0))
    if not np.isfinite(at(centre)).all():
        raise LatentRefusalError(title, series.dlm.variable, why_impossible(at, *series.shape[:2]))
    if not is_diffuse(series.start).any():
        return
    may_fall, may_rise = (
        np.abs(at(centre + far) - at(centre + far / 2)) < 1e-12
        for far in np.array([-_FAR, _FAR]) * max(width, 1)
    )
    if not (may_fall | may_rise).any():
        return
    diffuse = is_diffuse(white.system.start)
    effects = noiseless.effects(white.system, diffuse, T, white.anchor).reshape(-1, diffuse.sum())
    if (
        np.isfinite(effects).all()
        and (way := free_direction(effects, may_fall, may_rise)) is not None
    ):
        state = np.flatnonzero(is_diffuse(series.start))[np.abs(way).argmax()]
        raise RefusalError(
            f"{title} cannot update {series.name}, because it has no posterior: the data do not "
            f"bound the diffuse start of its state {series.dlm.labels.states[state]!r}, as when "
            "all the counts that it bears on are zero. Give it a proper start with C0=."
        )
