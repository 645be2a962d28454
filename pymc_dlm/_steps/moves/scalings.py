"""The ways to rescale a path with its variances, and which of them a model allows."""

from enum import Enum

import numpy as np

from ..._kernels.kalman.filter import run_filter
from ..._kernels.kalman.filtered import empty_filtered
from ..._kernels.kalman.system import System, settle_start
from ..._model.path import zero_pivots
from ..._model.workspaces import LevelWorkspace, workspace_type
from ..problem import Problem
from ..structure.variances import Site, Variances

# Each basis path costs a pass over the series, so a move with more of them is not worth making.
MAX_BASIS = 36


class Scaling(Enum):
    """Which side's residuals a move rescales, and by the square root of which side's variance."""

    DIST = "W", "W"
    ERROR = "V", "V"
    WRONG_DIST = "W", "V"
    WRONG_ERROR = "V", "W"

    def __init__(self, residuals: str, by: str) -> None:
        self.residuals, self.by = residuals, by
        self.opposite = "V" if residuals == "W" else "W"


def basis_size(site: Site, scaling: Scaling | None) -> int:
    if scaling is None:
        return 0
    side = site.sides[scaling.by]
    return len(side.scales) + sum(len(rows) * (len(rows) + 1) // 2 for rows in side.full)


def rule_system(model: System, is_fixed: bool) -> System:
    """The system of a `Rule`, before the kernel copies in the current W and C0."""
    V, A, c = (np.zeros((1, *x.shape[1:])) for x in (model.V, model.A, model.c))
    C0 = model.C0 * (not is_fixed)
    return System(model.F, model.G, V, model.W.copy(), np.zeros(len(C0)), C0, A, c, model.start)


def needs_fixed_rule(site: Site) -> bool:
    return bool(site.sides["W"]) or site.moves_start


def _has_rule(problem: Problem, site: Site) -> bool:
    """Whether the states can take up any errors, as the scaled-error move needs."""
    series = site.series
    if workspace_type(series) is LevelWorkspace:
        return bool(problem.examples(series.arrays["W"]).all())
    _, m, p = series.shape
    gaps = np.array(problem.examples(series.arrays["y"])[0] * 0, order="C")
    for system in problem.example_systems(series):
        rule = rule_system(system, needs_fixed_rule(site) or not settle_start(system))
        if run_filter(rule, gaps, empty_filtered(0, m, p, 1)) == -np.inf:
            return False
    return True


def obstacle(problem: Problem, group: Variances, scaling: Scaling) -> str | None:
    """Why the group has no such scaled move, or None if it has."""
    for site in group.sites:
        side, name = site.sides[scaling.by], site.series.dlm.name
        if not side or scaling.by != scaling.residuals:
            continue
        if len(side.full) + bool(side.scales) > 1 or basis_size(site, scaling) > MAX_BASIS:
            return f"it changes {scaling.by} of {name} in too many separate ways"
        if site.sides[scaling.opposite].full:
            return f"it also shapes {scaling.opposite} of {name}"
        if scaling is Scaling.DIST and zero_pivots(problem.examples(site.series.arrays["V"])).any():
            return f"V of {name} is singular, so the data fix the scale of the disturbances"
        if scaling is Scaling.ERROR and not _has_rule(problem, site):
            return f"no path of {name} can take up its errors"
    return None
