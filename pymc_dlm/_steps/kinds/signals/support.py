"""Refusing a signal that has no posterior: its data are impossible, or its start can run off."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import linprog

from ...._graph.tracer import Tracer
from ...._kernels.kalman.system import is_diffuse
from ...._kernels.moves.pseudo_observations import best_constant
from ...._kernels.runtime.jit import Array
from ...._model.lookup import Dlm
from ...._model.observations.family.search import SignalSearch
from ...._model.tables.masks import unmask
from ...._types import Mask
from ...existence import noiseless
from ...refusals import LatentRefusalError, RefusalError
from ...running.machine import Machine
from .series import VALUES
from .workspace import SignalWorkspace

# A density that is the same this far out, and half as far, has levelled off.
_FAR = 200.0


def free_direction(effects: Array, may_fall: Mask, may_rise: Mask) -> Array | None:
    """A change of the start that moves entries only in the ways that they may, if there is one.

    `effects`, (entries, d), says how each entry of the signal moves with each diffuse state.
    """
    effects = effects / np.maximum(np.abs(effects).max(0), 1e-300)
    d = effects.shape[1]
    held = effects[~may_fall & ~may_rise]
    if len(held) >= d and np.linalg.matrix_rank(held) == d:
        return None
    # A direction is free if its product with each of these rows is at most zero.
    bounds = np.r_[effects[~may_rise], -effects[~may_fall]]
    bounds = np.unique(bounds.round(12), axis=0)
    if len(bounds) == 0 or np.linalg.matrix_rank(bounds) < d:
        _, _, directions = np.linalg.svd(np.r_[bounds, np.zeros((d, d))], full_matrices=False)
        return directions[-1]
    if d == 1:
        is_one_sided = (bounds >= 0).all() or (bounds <= 0).all()
        return np.ones(1) if is_one_sided else None
    solution = linprog(bounds.sum(0), A_ub=bounds, b_ub=np.zeros(len(bounds)), bounds=(-1, 1))
    return solution.x if solution.success and solution.fun < -1e-3 else None


def check_family_data(model: pm.Model, dlm: Dlm) -> None:
    """Refuse impossible data that came in through `pm.set_data` or `pm.observe`.

    No other step could sample such a model, so there is no point in leaving the signal to one.
    """
    family = dlm.labels.bound_family
    if family is None or dlm.family_variable not in model.observed_RVs:
        return
    y = np.asarray(Tracer()(unmask(model.rvs_to_values[dlm.family_variable])), float)
    times = model.coords.get(dlm.labels.time_dim)
    is_labelled = times is not None and len(times) == y.shape[family.axis]
    allowed = SignalSearch(dlm.family_variable, dlm.variable, y, model).possible([0.0])
    family.refuse_impossible(y, allowed, dlm.name, pd.Index(times) if is_labelled else None)


def why_impossible(terms_at: Callable[[float], Array], T: int, m: int) -> str:
    """`terms_at` gives the log-likelihood of each entry of some series, at a constant signal."""
    sizes = 4.0 ** np.arange(-2, 16)
    terms = [terms_at(constant) for constant in (0, *-sizes, *sizes)]
    is_possible = np.isfinite(terms).any(0)
    where = "" if is_possible.all() else f" at time {is_possible.argmin() // m % T}"
    return f"the data{where} lie outside their support, or that support follows the signal"


def check_support(machine: Machine, space: SignalWorkspace) -> None:
    """Refuse a series whose data are impossible, or do not bound its diffuse start."""
    series = space.series
    T, m, _ = series.shape
    terms_at = space.pointwise(VALUES)
    signal = space.signal
    centre, width = best_constant(signal.white.x, signal.values, np.random.default_rng(0))
    if not np.isfinite(terms_at(centre)).all():
        reason = why_impossible(terms_at, T, m)
        raise LatentRefusalError(machine.problem.title, series.dlm.variable, reason)
    if not is_diffuse(series.start).any():
        return

    def levels_off(distance: float) -> Mask:
        return np.abs(terms_at(centre + distance) - terms_at(centre + distance / 2)) < 1e-12

    far = _FAR * max(width, 1)
    _check_start_is_bounded(machine, space, may_fall=levels_off(-far), may_rise=levels_off(far))


def _check_start_is_bounded(
    machine: Machine, space: SignalWorkspace, may_fall: Mask, may_rise: Mask
) -> None:
    """The masks mark the entries whose likelihood would let the signal fall or rise for ever."""
    if not (may_fall | may_rise).any():
        return
    series = space.series
    white = space.signal.white
    diffuse = is_diffuse(white.system.start)
    effects = noiseless.effects(white.system, diffuse, series.shape[0], white.anchor)
    if not np.isfinite(effects).all():
        return
    direction = free_direction(effects.reshape(-1, diffuse.sum()), may_fall, may_rise)
    if direction is None:
        return
    state = np.flatnonzero(is_diffuse(series.start))[np.abs(direction).argmax()]
    raise RefusalError(
        f"{machine.problem.title} cannot update {series.name}, because it has no posterior: the "
        f"data do not bound the diffuse start of its state {series.dlm.labels.states[state]!r}, as "
        "when all the counts that it bears on are zero. Give it a proper start with C0=."
    )
