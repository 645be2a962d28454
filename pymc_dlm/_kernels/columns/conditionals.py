"""The density of some parameters given x, and slice updates that need few evaluations of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..moves.updates import ADAPTATION, REJECTIONS
from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tape import evaluate
from ..runtime.tasks import FAILED, Packed
from .series import columns_density, transitions_density
from .start import start_density

# The most widths that stepping out may cover, and the most times that an interval shrinks.
_MAX_WIDENINGS = 32
_MAX_SHRINKS = 200
# A width adapts to this many times a typical move, which is about ten standard deviations.
_WIDTH_PER_MOVE = 12.0
# Widths adapt more quickly than this only in the warm-up.
_WARM_UP_RATE = 0.1
# A proposal that is accepted less often than this is followed by slice updates.
LEAST_ACCEPTANCE = 0.5
_ACCEPTANCE_RATE = 0.2


class Conditional(NamedTuple):
    """The parts of the joint density of y, x and the parameters that a move can change."""

    series: Packed
    code: Indices  # brings the registers up to date after the move's coordinates have changed
    terms: Indices  # the places of the priors' terms
    columns: Indices
    has_transitions: bool
    has_start: bool


@inline
def sum_at(registers: Array, places: Indices) -> float:
    total = 0.0
    for place in places:
        total += registers[np.uint64(place)]
    return total


@inline
def density_after_start(conditional: Borrowed) -> float:
    """`present_density` without the start's term."""
    series = conditional.series
    total = sum_at(series.registers, conditional.terms)
    if not math.isfinite(total):
        return -math.inf
    if len(conditional.columns):
        total += columns_density(series, conditional.columns)
    if conditional.has_transitions:
        total += transitions_density(series)
    return total if math.isfinite(total) else -math.inf


@inline
def start_term(conditional: Borrowed) -> float:
    total = start_density(conditional.series) if conditional.has_start else 0.0
    return total if math.isfinite(total) else -math.inf


@inline
def present_density(conditional: Borrowed) -> float:
    """The log density at registers that are up to date. It is -inf wherever it is not finite."""
    total = density_after_start(conditional)
    return total + start_term(conditional) if total > -math.inf else total


@inline
def refresh(conditional: Borrowed) -> None:
    evaluate(conditional.code, conditional.series.registers)


@inline
def new_density(conditional: Borrowed) -> float:
    """The log density after the move's coordinates have changed."""
    refresh(conditional)
    return present_density(conditional)


@inline
def is_warming_up(status: Array) -> bool:
    return status[ADAPTATION] > _WARM_UP_RATE


@uncounted
def slice_along(
    density: Callable[..., float],
    fields: Borrowed,
    j: int,
    logp: float,
    widths: Array,
    status: Array,
    rng: np.random.Generator,
) -> float:
    """One slice update of a distance that is 0 now, where the log density is `logp`.

    `density(fields, j, distance)` must move the state there, so the state ends up at the distance
    that is accepted. Returns its log density.

    A wide interval that only shrinks (Neal, 2003) takes about three evaluations. It steps out only
    in the warm-up.
    """
    level = logp - rng.standard_exponential()
    width = widths[j]
    left = -width * rng.random()
    right = left + width
    if is_warming_up(status):
        to_the_left = int(_MAX_WIDENINGS * rng.random())
        for _ in range(to_the_left):
            if density(fields, j, left) < level:
                break
            left -= width
        for _ in range(_MAX_WIDENINGS - 1 - to_the_left):
            if density(fields, j, right) < level:
                break
            right += width
    distance = 0.0
    for shrinks in range(_MAX_SHRINKS + 1):
        # The interval closes in on the present point, which is always in the slice.
        distance = left + (right - left) * rng.random() if shrinks < _MAX_SHRINKS else 0.0
        logp = density(fields, j, distance)
        if logp >= level:
            break
        status[REJECTIONS] += 1
        left, right = (distance, right) if distance < 0 else (left, distance)
    if status[ADAPTATION] > 0 and distance != 0:
        widths[j] *= (_WIDTH_PER_MOVE * abs(distance) / width) ** status[ADAPTATION]
    return logp


class AxisSlices(NamedTuple):
    """Coordinates to update one at a time."""

    conditional: Conditional
    coordinates: Indices  # (d,) places
    origin: Array  # (d,) scratch
    widths: Array  # (d,)
    status: Array


@uncounted
def _density_on_axis(axes: Borrowed, j: int, distance: float) -> float:
    axes.conditional.series.registers[axes.coordinates[j]] = axes.origin[j] + distance
    return new_density(axes.conditional)


@uncounted
def slice_axes(axes: Borrowed, rng: np.random.Generator) -> float:
    """A slice update of each coordinate. Returns as a task does."""
    registers = axes.conditional.series.registers
    logp = present_density(axes.conditional)
    if logp == -math.inf:
        return FAILED
    for j in range(len(axes.coordinates)):
        axes.origin[j] = registers[axes.coordinates[j]]
        logp = slice_along(_density_on_axis, axes, j, logp, axes.widths, axes.status, rng)
    return 0.0


class GivenCommon(NamedTuple):
    """One coordinate. If it `mirrors`, its negative is proposed too."""

    axes: AxisSlices
    mirrors: bool


@inline
def _slice_given_common(fields: Borrowed, rng: np.random.Generator) -> float:
    axes = fields.axes
    if fields.mirrors:
        registers, place = axes.conditional.series.registers, axes.coordinates[0]
        before = present_density(axes.conditional)
        registers[place] = -registers[place]
        if not new_density(axes.conditional) - before > -rng.standard_exponential():
            registers[place] = -registers[place]
            refresh(axes.conditional)
    return slice_axes(axes, rng)


def slice_given_common(fields: GivenCommon, rng: np.random.Generator) -> float:
    """Task: a slice update of the coordinate, given x."""
    return _slice_given_common(borrow(fields), rng)


@inline
def needs_backup(log_ratio: float, acceptance: Array, status: Array) -> bool:
    """Whether slice updates should follow a proposal that had this log acceptance ratio.

    `acceptance`, (1,), is the proposal's running rate. It changes only in tuning, so after that
    the answer does not depend on the ratio.
    """
    if status[ADAPTATION] > 0:
        probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        rate = max(_ACCEPTANCE_RATE * status[ADAPTATION], status[ADAPTATION] ** 2)
        acceptance[0] += rate * (probability - acceptance[0])
    return acceptance[0] < LEAST_ACCEPTANCE
