"""Ways to move coordinates under any density: slice sampling and random-walk Metropolis."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, Indices, inline, inline_counted, kernel
from ..runtime.tasks import FAILED, call

# The entries of a chain's `status` array: one input, then tallies for the current draw.
ADAPTATION, PROPOSED, ACCEPTED, REJECTIONS = range(4)
# The rows of `Update.tasks`.
DENSITY, REFRESH = range(2)
# The most widths that stepping out may cover, and the bisections that then find a slice's ends.
_MAX_WIDENINGS = 32
_HALVINGS = 8


class Update(NamedTuple):
    """Coordinates to move. REFRESH brings every register that depends on them up to date.

    `width` is about three conditional standard deviations. It adapts at the rate
    `status[ADAPTATION]`, which is 0 after tuning.
    """

    x: Array  # the registers
    coordinates: Indices  # (d,) positions in x
    tasks: Indices  # DENSITY and REFRESH
    width: Array  # (d,)
    directions: Array  # (up to d, d) rows to slice along, or empty for the axes
    origin: Array  # (d,) scratch
    status: Array


@inline_counted
def _density_along(update: Update, k: int, distance: float, rng: np.random.Generator) -> float:
    """Move this far from the origin along direction k, and give the log density there."""
    x, coordinates, origin = update.x, update.coordinates, update.origin
    if len(update.directions):
        for j in range(len(coordinates)):
            x[coordinates[j]] = origin[j] + distance * update.directions[k, j]
    else:
        x[coordinates[k]] = origin[k] + distance
    return call(update.tasks, DENSITY, rng)


@kernel
def _step_out(
    update: Update, k: int, level: float, rng: np.random.Generator
) -> tuple[float, float]:
    """An interval around the origin whose ends are outside the slice."""
    width = update.width[k]
    left = -width * rng.random()
    right = left + width
    to_the_left = int(_MAX_WIDENINGS * rng.random())
    for _ in range(to_the_left):
        if _density_along(update, k, left, rng) < level:
            break
        left -= width
    for _ in range(_MAX_WIDENINGS - 1 - to_the_left):
        if _density_along(update, k, right, rng) < level:
            break
        right += width
    return left, right


@kernel
def _slice_all(update: Update, rng: np.random.Generator) -> float:
    """Neal's slice sampler, with stepping out, along each direction in turn."""
    x, coordinates, origin, status = update.x, update.coordinates, update.origin, update.status
    logp = call(update.tasks, DENSITY, rng)
    if logp == -math.inf:
        return FAILED
    for k in range(len(update.directions) or len(coordinates)):
        for j in range(len(coordinates)):
            origin[j] = x[coordinates[j]]
        level = logp - rng.standard_exponential()
        width = update.width[k]
        left, right = _step_out(update, k, level, rng)
        for shrinks in range(201):
            # The interval closes in on the current point, which is always in the slice.
            distance = left + (right - left) * rng.random() if shrinks < 200 else 0.0
            logp = _density_along(update, k, distance, rng)
            if logp >= level:
                break
            status[REJECTIONS] += 1
            left, right = (distance, right) if distance < 0 else (left, distance)
        if status[ADAPTATION] > 0 and distance != 0:
            update.width[k] *= (5 * abs(distance) / width) ** status[ADAPTATION]
    call(update.tasks, REFRESH, rng)
    return 0.0


def slice_update(update: Update, rng: np.random.Generator) -> float:
    """Task: one slice update along each direction."""
    return _slice_all(update, rng)


@kernel
def _reflect(update: Update, k: int, level: float, rng: np.random.Generator) -> float:
    """Neal's over-relaxed update: go to the mirror image in the slice, and give its log density."""
    left, right = _step_out(update, k, level, rng)
    width = update.width[k]
    halvings = _HALVINGS
    if right - left < 1.1 * width:
        while halvings and _density_along(update, k, 0.5 * (left + right), rng) < level:
            middle = 0.5 * (left + right)
            width *= 0.5
            halvings -= 1
            left, right = (middle, right) if middle < 0 else (left, middle)
    low, high = left, right
    for _ in range(halvings):
        width *= 0.5
        if _density_along(update, k, low + width, rng) < level:
            low += width
        if _density_along(update, k, high - width, rng) < level:
            high -= width
    if update.status[ADAPTATION] > 0 and high > low:
        update.width[k] *= ((high - low) / update.width[k]) ** update.status[ADAPTATION]
    logp = _density_along(update, k, low + high, rng) if left <= low + high <= right else -math.inf
    return logp if logp >= level else _density_along(update, k, 0.0, rng)


class Relaxation(NamedTuple):
    """An update that is mostly over-relaxed."""

    update: Update
    fresh: Indices  # one task, which draws the same coordinates from the same density
    share: float  # how often that runs instead


def overrelax(relaxation: Relaxation, rng: np.random.Generator) -> float:
    """Task: mostly, carry each coordinate across its conditional density.

    Where the path holds a variance back, that doubles the variance of its changes.
    """
    update = relaxation.update
    if rng.random() < relaxation.share:
        return call(relaxation.fresh, 0, rng)
    logp = call(update.tasks, DENSITY, rng)
    if logp == -math.inf:
        return FAILED
    for k in range(len(update.coordinates)):
        for j in range(len(update.coordinates)):
            update.origin[j] = update.x[update.coordinates[j]]
        logp = _reflect(update, k, logp - rng.standard_exponential(), rng)
    call(update.tasks, REFRESH, rng)
    return 0.0


@inline
def accepts(log_ratio: float, status: Array, rng: np.random.Generator) -> bool:
    """Make and tally a Metropolis decision. A NaN ratio rejects."""
    accepted = log_ratio > -rng.standard_exponential()
    status[PROPOSED] += 1
    status[ACCEPTED] += accepted
    return accepted


def metropolis_update(update: Update, rng: np.random.Generator) -> float:
    """Task: one joint random-walk move. Tuning makes slice updates, which find the scales."""
    if update.status[ADAPTATION] > 0:
        return _slice_all(update, rng)
    x, coordinates, origin = update.x, update.coordinates, update.origin
    current = call(update.tasks, DENSITY, rng)
    if current == -math.inf:
        return FAILED
    for j in range(len(coordinates)):
        origin[j] = x[coordinates[j]]
        x[coordinates[j]] += 0.6 * update.width[j] * rng.standard_normal() / len(origin) ** 0.5
    if not accepts(call(update.tasks, DENSITY, rng) - current, update.status, rng):
        for j in range(len(coordinates)):
            x[coordinates[j]] = origin[j]
    call(update.tasks, REFRESH, rng)
    return 0.0
