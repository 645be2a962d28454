"""Flipping several indicators at once, for columns that help together and not alone."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, Indices, inline
from ..runtime.tasks import call
from .updates import ADAPTATION, DENSITY, REFRESH, accepts

# The chance that a member takes part. One that is left out may be a column that is needed anyway.
_TAKES_PART = 0.85
# A group is tried in proportion to its promise plus this.
_LEAST_PROMISE = 0.02
_LEARNING_RATE = 0.4


class Groups(NamedTuple):
    """`tasks` is as in `Update`, for all the members and `noise`."""

    x: Array
    tasks: Indices
    members: Indices  # (groups, size) the indicators' registers, padded with -1
    noise: Indices  # (rows, 2) a logarithm's register, and 1 if noise grows with it or else -1
    promise: Array  # (groups,) from 0 to 1: how near tuning's tries came to being accepted
    tries: int
    chosen: Indices  # (size,) scratch
    status: Array


@inline
def _pick(promise: Array, rng: np.random.Generator) -> int:
    total = 0.0
    for value in promise:
        total += value + _LEAST_PROMISE
    left = total * rng.random()
    for group in range(len(promise)):
        left -= promise[group] + _LEAST_PROMISE
        if left < 0:
            return group
    return len(promise) - 1


@inline
def _toggle(x: Array, places: Indices, n: int) -> float:
    """Flip the first n of these indicators, and give the change in the number that are on."""
    change = 0.0
    for j in range(n):
        change += 1 - 2 * x[places[j]]
        x[places[j]] = 1 - x[places[j]]
    return change


@inline
def _choose_members(members: Indices, chosen: Indices, rng: np.random.Generator) -> int:
    """Write some of a group's members into `chosen`, and give their number."""
    n = 0
    for place in members:
        if place >= 0 and rng.random() < _TAKES_PART:
            chosen[n] = place
            n += 1
    return n


def flip_groups(groups: Groups, rng: np.random.Generator) -> float:
    """Task: Metropolis moves. The choice of indicators ignores their values, so it is symmetric.

    Columns that explain much leave less noise. So half of the proposals that add columns also
    lower some noise, and half of those that drop columns raise it, by amounts with the same law.
    """
    x, tasks, noise = groups.x, groups.tasks, groups.noise
    chosen, promise = groups.chosen, groups.promise
    logp = call(tasks, DENSITY, rng)
    for _ in range(groups.tries):
        group = _pick(promise, rng)
        n = _choose_members(groups.members[group], chosen, rng)
        if n < 2:
            continue
        change = _toggle(x, chosen, n)
        place = -1
        before = 0.0
        if len(noise) and rng.random() < 0.5:
            row = int(rng.random() * len(noise))
            place, sign = noise[row, 0], noise[row, 1]
            before = x[place]
            x[place] -= sign * np.sign(change) * rng.standard_exponential()
        new_logp = call(tasks, DENSITY, rng)
        if groups.status[ADAPTATION] > 0:
            # Other moves already trade one column for another.
            is_useful = change != 0 and new_logp > -math.inf and logp > -math.inf
            score = math.exp(0.5 * min(new_logp - logp, 0.0)) if is_useful else 0.0
            promise[group] += _LEARNING_RATE * (score - promise[group])
        if accepts(new_logp - logp, groups.status, rng):
            logp = new_logp
        else:
            _toggle(x, chosen, n)
            if place >= 0:
                x[place] = before
    call(tasks, REFRESH, rng)
    return 0.0
