"""The ways to rescale a path together with its variances."""

from enum import Enum, auto

import numpy as np

from ...._kernels.kalman.system import STATIONARY_VARIANCE, System
from ...._kernels.runtime.jit import Indices
from ...._model.workspaces import workspace_type
from ...structure.variances import Placement


class Scaling(Enum):
    """What a move holds fixed in place of the path, after Simpson, Niemi and Roy (2017).

    The other side's residuals make up for the change, so that the path still fits the data.
    """

    DIST = auto()  # the scaled disturbances, w / √W
    ABSORBED = auto()  # the same, but all other noises and the start make up for the change
    ERROR = auto()  # the scaled errors, v / √V
    WRONG_DIST = auto()  # the wrongly scaled disturbances, w / √V
    WRONG_ERROR = auto()  # the wrongly scaled errors, v / √W

    @property
    def is_wrong(self) -> bool:
        return self in (Scaling.WRONG_DIST, Scaling.WRONG_ERROR)

    @property
    def residuals(self) -> str:
        """The side whose residuals are rescaled: "V" for errors, and "W" for disturbances."""
        return "V" if self in (Scaling.ERROR, Scaling.WRONG_ERROR) else "W"

    @property
    def opposite(self) -> str:
        """The side whose residuals make up for the change."""
        return "W" if self.residuals == "V" else "V"

    @property
    def by(self) -> str:
        """The side by whose square root the residuals are scaled."""
        return self.opposite if self.is_wrong else self.residuals


def basis_size(placement: Placement, scaling: Scaling | None) -> int:
    """The number of basis paths: one for each scale, and for each entry of a Cholesky factor."""
    if scaling is None:
        return 0
    side = placement.sides[scaling.by]
    return len(side.scales) + sum(len(rows) * (len(rows) + 1) // 2 for rows in side.full)


def scaling_at(placement: Placement, scaling: Scaling | None) -> Scaling | None:
    """What a move's scaling comes to in one series; None if it rescales nothing there."""
    if not basis_size(placement, scaling):
        return None
    if scaling is Scaling.ABSORBED and not _is_worth_absorbing(placement):
        return Scaling.DIST
    return scaling


def _is_worth_absorbing(placement: Placement) -> bool:
    if not workspace_type(placement.series).absorbs_disturbances:
        return False
    if not placement.sides["W"].full:
        return True
    # A full block costs a filter run for each entry. With no other noise beside it, that would gain
    # only the start.
    has_noise = (placement.series.arrays["W"] != 0).any(-1)
    return bool((has_noise & (rescaled_rows(placement) == 0)).any())


def rescaled_rows(placement: Placement) -> Indices:
    """(T or 1, p): 1 in the rows of W that the group changes, and 0 in the others."""
    side = placement.sides["W"]
    rows = (side.labels >= 0).astype(np.int64)
    for members in side.full:
        rows[:, members] = 1
    return rows


def pinned_states(placement: Placement) -> Indices:
    """(p,): 1 for the states at time 0 whose density the group may change, and 0 for the others."""
    is_stationary = placement.series.start >= STATIONARY_VARIANCE
    may_change = placement.moves_start & (placement.enters_start | is_stationary)
    return may_change.astype(np.int64)


def needs_fixed_rule(placement: Placement) -> bool:
    """Whether the group changes W or the start, on which the rule for errors must not depend.

    The rule is the smoother that turns rescaled errors into a change of the path.
    """
    return bool(placement.sides["W"]) or placement.moves_start


def rule_system(model: System, *, fixes_start: bool) -> System:
    """The model with no means and no observation noise, whose smoother is the rule for errors.

    It has W and C0 to itself, into which the kernel copies the current ones. If it `fixes_start`,
    C0 is zero, so θ_0 stays where it is.
    """

    def zeros_like_one_time(array: np.ndarray) -> np.ndarray:
        return np.zeros((1, *array.shape[1:]))

    return System(
        F=model.F,
        G=model.G,
        V=zeros_like_one_time(model.V),
        W=model.W.copy(),
        m0=np.zeros(len(model.C0)),
        C0=0 * model.C0 if fixes_start else model.C0.copy(),
        A=zeros_like_one_time(model.A),
        c=zeros_like_one_time(model.c),
        start=model.start,
    )
