"""Why a model may not allow a scaled move. Ranks are judged at the problem's example points."""

from collections.abc import Callable

import numpy as np

from ...._kernels.kalman.filtering.filter import run_filter
from ...._kernels.kalman.filtering.filtered import empty_filtered
from ...._kernels.kalman.system import System, settle_start
from ...._kernels.runtime.jit import Array
from ...._model.path import zero_pivots
from ...._model.series import Series
from ...._model.workspaces import workspace_type
from ...structure.variances import Placement, Variances
from ...tracing.problem import Problem
from .scalings import (
    Scaling,
    basis_size,
    needs_fixed_rule,
    pinned_states,
    rescaled_rows,
    rule_system,
    scaling_at,
)

# Each basis path costs a pass over the series, so a move with more of them is not worth making.
_MAX_BASIS = 36
# Under a singular V, rounding error can pass for this share of a variance.
_ROUNDING = 1e-9


def obstacle(problem: Problem, group: Variances, scaling: Scaling) -> str | None:
    """Why the group has no move under this scaling, or None if it has."""
    # A wrongly scaled move is planned only for the local level, which always allows it.
    if scaling.is_wrong:
        return None
    for placement in group.placements:
        reason = _obstacle_at(problem, placement, scaling)
        if reason is not None:
            return reason
    return None


def _obstacle_at(problem: Problem, placement: Placement, scaling: Scaling) -> str | None:
    side = placement.sides[scaling.by]
    name = placement.series.dlm.name
    if not side:
        return None
    # The kernels rescale either scalar variances or one full block.
    is_one_kind = not side.full or (len(side.full) == 1 and not side.scales)
    if not is_one_kind or basis_size(placement, scaling) > _MAX_BASIS:
        return f"it changes {scaling.by} of {name} in too many separate ways"
    if placement.sides[scaling.opposite].full:
        return f"it also shapes {scaling.opposite} of {name}"
    if scaling.by == "W" and not _can_rescale_disturbances(problem, placement, scaling):
        return f"V of {name} is singular, so the data fix the scale of the disturbances"
    if scaling is Scaling.ERROR and not _can_rescale_errors(problem, placement):
        return f"no path of {name} can take up its errors"
    return None


def _innovation_variances(
    problem: Problem, series: Series, change: Callable[[System], System]
) -> Array:
    """(examples, T, m): those of a changed system, or NaN where it cannot be filtered."""
    T, m, p = series.shape
    # The variances depend on the data only through their gaps, which stay NaN.
    zeros = np.array(0 * problem.examples(series.arrays["y"])[0], order="C")
    filtered = empty_filtered(T, m, p, T)
    variances = []
    for system in problem.example_systems(series):
        has_run = run_filter(change(system), zeros, filtered) > -np.inf
        variances.append(np.where(has_run, filtered.s, np.nan))
    return np.array(variances)


def _can_rescale_errors(problem: Problem, placement: Placement) -> bool:
    """Whether the states can take up any change in the errors."""
    series = placement.series
    if not workspace_type(series).carries_errors_by_smoother:
        return bool(problem.examples(series.arrays["W"]).all())
    is_fixed = needs_fixed_rule(placement)

    def rule(system: System) -> System:
        return rule_system(system, fixes_start=is_fixed or not settle_start(system))

    return not np.isnan(_innovation_variances(problem, series, rule)).any()


def _can_rescale_disturbances(problem: Problem, placement: Placement, scaling: Scaling) -> bool:
    """Whether the errors, or else the other noises, can make up for rescaled disturbances."""
    V = problem.examples(placement.series.arrays["V"])
    if not zero_pivots(V).any():
        return True
    return scaling_at(placement, scaling) is Scaling.ABSORBED and _can_absorb(problem, placement)


def _can_absorb(problem: Problem, placement: Placement) -> bool:
    """Whether every observation keeps some variance without the rescaled disturbances."""
    kept_rows = 1 - rescaled_rows(placement)

    def reduced(system: System) -> System:
        free_states = 1 - pinned_states(placement)
        if not settle_start(system):
            free_states[:] = 0
        W = system.W * kept_rows[:, None] * kept_rows[..., None]
        return system._replace(W=W, C0=system.C0 * np.outer(free_states, free_states))

    def whole(system: System) -> System:
        return system if settle_start(system) else reduced(system)

    remaining = _innovation_variances(problem, placement.series, reduced)
    total = _innovation_variances(problem, placement.series, whole)
    return bool((remaining >= _ROUNDING * total).all())
