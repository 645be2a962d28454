"""Censored observations, drawn given the path."""

import math
from typing import NamedTuple

import numpy as np

from .jit import Array, Indices
from .scalar_draws import draw_normal_excess
from .tasks import FAILED, call


class Censored(NamedTuple):
    """A row of `entries` is one censored value.

    It holds the value's position in the flattened errors, 1 for an upper limit or -1 for a lower,
    the coordinate with the log of its distance beyond the limit, and the register of its variance.
    """

    registers: Array
    entries: Indices
    v: Array
    refresh: Indices


def draw_censored(censored: Censored, rng: np.random.Generator) -> float:
    """Task: redraw each true value from its truncated normal, and its error with it."""
    registers, entries, v = censored.registers, censored.entries, censored.v
    for n in range(len(entries)):
        position, side, coordinate = entries[n, 0], entries[n, 1], entries[n, 2]
        sd, before = math.sqrt(registers[entries[n, 3]]), math.exp(registers[coordinate])
        excess = sd * draw_normal_excess(rng, (side * v[position] - before) / sd)
        if not 0 < excess < math.inf:
            return FAILED
        v[position] += side * (excess - before)
        registers[coordinate] = math.log(excess)
    call(censored.refresh, 0, rng)
    return 0.0
