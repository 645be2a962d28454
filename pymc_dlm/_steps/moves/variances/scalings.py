"""The ways to rescale a path with its variances, and which of them a model allows."""

from collections.abc import Callable
from enum import Enum

import numpy as np

from ...._kernels.kalman.filtering.filter import run_filter
from ...._kernels.kalman.filtering.filtered import empty_filtered
from ...._kernels.kalman.system import STATIONARY_VARIANCE, System, settle_start
from ...._kernels.runtime.jit import Array, Indices
from ...._model.path import zero_pivots
from ...._model.series import Series
from ...._model.workspaces import LevelWorkspace, workspace_type
from ...structure.variances import Placement, Variances
from ...tracing.problem import Problem

# Each basis path costs a pass over the series, so a move with more of them is not worth making.
MAX_BASIS = 36


class Scaling(Enum):
    """Which side's residuals a move rescales, and by the square root of which side's variance.

    Under ABSORBED, all the other noises make up for the change, and not only the opposite side.
    """

    DIST = "W", "W"
    ABSORBED = "W", "W", True
    ERROR = "V", "V"
    WRONG_DIST = "W", "V"
    WRONG_ERROR = "V", "W"

    def __init__(self, residuals: str, by: str, _: bool = False) -> None:
        self.residuals, self.by = residuals, by
        self.opposite = "V" if residuals == "W" else "W"


def rescaled_rows(placement: Placement) -> Indices:
    """(T or 1, p): 1 in the rows of W that the group changes."""
    side = placement.sides["W"]
    rows = (side.labels >= 0).astype(np.int64)
    for members in side.full:
        rows[:, members] = 1
    return rows


def pinned_states(placement: Placement) -> Indices:
    """(p,): 1 for the states at time 0 whose density the group may change."""
    start = placement.series.start
    return (
        placement.moves_start & (placement.enters_start | (start >= STATIONARY_VARIANCE))
    ).astype(np.int64)


def scaling_at(placement: Placement, scaling: Scaling | None) -> Scaling | None:
    """What a scaling comes to in one series.

    The local level keeps the published move. So does a full W with no other noise beside it, where
    absorbing would cost a filter run for each entry and gain only the start.
    """
    if not basis_size(placement, scaling):
        return None
    if scaling is Scaling.ABSORBED:
        others = (placement.series.arrays["W"] != 0).any(-1) > rescaled_rows(placement)
        is_alone = placement.sides["W"].full and not others.any()
        if is_alone or workspace_type(placement.series) is LevelWorkspace:
            return Scaling.DIST
    return scaling


def basis_size(placement: Placement, scaling: Scaling | None) -> int:
    if scaling is None:
        return 0
    side = placement.sides[scaling.by]
    return len(side.scales) + sum(len(rows) * (len(rows) + 1) // 2 for rows in side.full)


def rule_system(model: System, is_fixed: bool) -> System:
    """The system of a `Rule`, before the kernel copies in the current W and C0."""
    V, A, c = (np.zeros((1, *x.shape[1:])) for x in (model.V, model.A, model.c))
    C0 = model.C0 * (not is_fixed)
    return System(model.F, model.G, V, model.W.copy(), np.zeros(len(C0)), C0, A, c, model.start)


def needs_fixed_rule(placement: Placement) -> bool:
    return bool(placement.sides["W"]) or placement.moves_start


def _innovation_variances(
    problem: Problem, series: Series, change: Callable[[System], System]
) -> Array:
    """Those of a changed system at each example, or NaN where it cannot be filtered."""
    (T, m, p), found = series.shape, []
    gaps, out = (
        np.array(problem.examples(series.arrays["y"])[0] * 0, order="C"),
        empty_filtered(T, m, p, T),
    )
    for system in map(change, problem.example_systems(series)):
        has_run = run_filter(system, gaps, out) > -np.inf
        found.append(np.where(has_run, out.s, np.nan))
    return np.array(found)


def _has_rule(problem: Problem, placement: Placement) -> bool:
    """Whether the states can take up any errors, as the scaled-error move needs."""
    if workspace_type(placement.series) is LevelWorkspace:
        return bool(problem.examples(placement.series.arrays["W"]).all())
    is_fixed = needs_fixed_rule(placement)

    def rule(system: System) -> System:
        return rule_system(system, is_fixed or not settle_start(system))

    return not np.isnan(_innovation_variances(problem, placement.series, rule)).any()


def _can_absorb(problem: Problem, placement: Placement) -> bool:
    def reduced(system: System) -> System:
        kept, free = (
            1 - rescaled_rows(placement),
            (1 - pinned_states(placement)) * settle_start(system),
        )
        W = system.W * kept[:, None] * kept[..., None]
        return system._replace(W=W, C0=system.C0 * np.outer(free, free))

    left = _innovation_variances(problem, placement.series, reduced)
    whole = _innovation_variances(
        problem, placement.series, lambda x: x if settle_start(x) else reduced(x)
    )
    # Under a singular V, rounding error can pass for a variance.
    return bool((left >= 1e-9 * whole).all())


def obstacle(problem: Problem, group: Variances, scaling: Scaling) -> str | None:
    """Why the group has no such scaled move, or None if it has."""
    for placement in group.placements:
        side, name = placement.sides[scaling.by], placement.series.dlm.name
        if not side or scaling.by != scaling.residuals:
            continue
        if len(side.full) + bool(side.scales) > 1 or basis_size(placement, scaling) > MAX_BASIS:
            return f"it changes {scaling.by} of {name} in too many separate ways"
        if placement.sides[scaling.opposite].full:
            return f"it also shapes {scaling.opposite} of {name}"
        if (
            scaling.by == "W"
            and zero_pivots(problem.examples(placement.series.arrays["V"])).any()
            and (
                scaling_at(placement, scaling) is Scaling.DIST
                or not _can_absorb(problem, placement)
            )
        ):
            return f"V of {name} is singular, so the data fix the scale of the disturbances"
        if scaling is Scaling.ERROR and not _has_rule(problem, placement):
            return f"no path of {name} can take up its errors"
    return None
