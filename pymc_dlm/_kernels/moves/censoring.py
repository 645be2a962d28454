"""Censored observations: their true values given the path, and their probabilities."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import LOG_2PI
from ..posterior.scores import LeaveOneOut
from ..runtime.jit import Array, Indices, inline
from ..runtime.tasks import FAILED, call
from .scalar_draws import draw_normal_excess


class CensoredValues(NamedTuple):
    """A row of `entries` is one censored value.

    It holds the value's position in the raveled errors, 1 for an upper limit or -1 for a lower,
    the coordinate with the log of its distance beyond the limit, and the register of its variance.
    """

    registers: Array
    entries: Indices
    v: Array
    refresh: Indices


def draw_censored(censored: CensoredValues, rng: np.random.Generator) -> float:
    """Task: redraw each true value from its truncated normal, and its error with it."""
    registers, entries, v = censored.registers, censored.entries, censored.v
    for n in range(len(entries)):
        position, side, coordinate = entries[n, 0], entries[n, 1], entries[n, 2]
        sd = math.sqrt(registers[entries[n, 3]])
        before = math.exp(registers[coordinate])
        excess = sd * draw_normal_excess(rng, (side * v[position] - before) / sd)
        if not 0 < excess < math.inf:
            return FAILED
        v[position] += side * (excess - before)
        registers[coordinate] = math.log(excess)
    call(censored.refresh, 0, rng)
    return 0.0


@inline
def _log_normal_cdf(z: float) -> float:
    if z > -35:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
    h = 1 / (z * z)
    return -0.5 * (z * z + LOG_2PI) + math.log((1 - h * (1 - 3 * h * (1 - 5 * h))) / -z)


class CensoredScores(NamedTuple):
    """The leave-one-out scores of one observed column, with its data as they were recorded."""

    scores: LeaveOneOut
    recorded: Array  # (T, 1)
    side: Array  # (T, 1) 1 at an upper limit, -1 at a lower one, else 0


def score_censored(task: CensoredScores, rng: np.random.Generator) -> float:
    """Task: after `score_leave_one_out`, put each censored point's probability in its place."""
    y, u, D, out = task.scores.y, task.scores.u, task.scores.moments.D, task.scores.out
    for t in range(len(y)):
        if task.side[t, 0] != 0 and not math.isnan(out[t, 0]):
            beyond = task.side[t, 0] * ((y[t, 0] - task.recorded[t, 0]) - u[t, 0] / D[t, 0, 0])
            out[t, 0] = _log_normal_cdf(beyond * math.sqrt(D[t, 0, 0]))
    return 0.0
