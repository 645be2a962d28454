"""Ways to move coordinates under any density: slice sampling and random-walk Metropolis."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, Indices, inline, inline_record, kernel
from ..runtime.tasks import FAILED, call

# The entries of a chain's `status` array: one input, then tallies for the current draw.
ADAPTATION, PROPOSED, ACCEPTED, REJECTIONS = range(4)
# The rows of `Update.tasks`.
DENSITY, REFRESH = range(2)
_MAX_STEPS = 32


class Update(NamedTuple):
    """Coordinates to move. REFRESH brings every register that depends on them up to date.

    `width` is about three conditional standard deviations. It adapts at the rate
    `status[ADAPTATION]`, which is 0 after tuning.
    """

    x: Array
    coordinates: Indices
    tasks: Indices
    width: Array  # (d,)
    directions: Array  # (d, d) rows to slice along, or empty for the axes
    origin: Array  # (d,) scratch
    status: Array


@inline_record
def _density_along(update: Update, k: int, distance: float, rng: np.random.Generator) -> float:
    x, coordinates, origin = update.x, update.coordinates, update.origin
    if len(update.directions):
        for j in range(len(coordinates)):
            x[coordinates[j]] = origin[j] + distance * update.directions[k, j]
    else:
        x[coordinates[k]] = origin[k] + distance
    return call(update.tasks, DENSITY, rng)


@kernel
def _slice_all(update: Update, rng: np.random.Generator) -> float:
    """Neal's slice sampler, with stepping out, along each direction in turn."""
    x, coordinates, origin, status = update.x, update.coordinates, update.origin, update.status
    logp = call(update.tasks, DENSITY, rng)
    if logp == -math.inf:
        return FAILED
    for k in range(len(coordinates)):
        for j in range(len(coordinates)):
            origin[j] = x[coordinates[j]]
        level, width = logp - rng.standard_exponential(), update.width[k]
        left = -width * rng.random()
        right, steps = left + width, int(_MAX_STEPS * rng.random())
        for _ in range(steps):
            if _density_along(update, k, left, rng) < level:
                break
            left -= width
        for _ in range(_MAX_STEPS - 1 - steps):
            if _density_along(update, k, right, rng) < level:
                break
            right += width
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
    """Task: one slice step along each direction."""
    return _slice_all(update, rng)


@inline
def accepts(log_ratio: float, status: Array, rng: np.random.Generator) -> bool:
    """Make and tally a Metropolis decision. A NaN ratio rejects."""
    accepted = log_ratio > -rng.standard_exponential()
    status[PROPOSED] += 1
    status[ACCEPTED] += accepted
    return accepted


def metropolis_update(update: Update, rng: np.random.Generator) -> float:
    """Task: one joint random-walk step. Tuning takes slice steps, which find the scales."""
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
