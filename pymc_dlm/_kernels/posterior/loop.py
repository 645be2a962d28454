"""The loop over a fit's draws, which runs some tasks for each series."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import copy
from ..runtime.jit import Array, Indices, driver
from ..runtime.tape import evaluate
from ..runtime.tasks import call


class Loop(NamedTuple):
    """Every series' tasks read `inbox` and write `outbox`."""

    registers: Array
    places: Indices  # the registers that hold a draw's variables
    code: Indices
    tasks: Indices  # (series, tasks, 2)
    inbox: Array
    outbox: Array


@driver
def run_draws(
    rng: np.random.Generator, loop: Loop, points: Array, given: Array, results: Array
) -> int:
    """Fill `results`, (n, series, outbox), from `points`, (n, places), and (n, series, inbox).

    Returns -1, or the raveled position in (n, series) at which a task failed.
    """
    registers, places, code, tasks, inbox, outbox = loop
    for n in range(len(points)):
        for k in range(len(places)):
            registers[places[k]] = points[n, k]
        evaluate(code, registers)
        for b in range(len(tasks)):
            copy(given[n, b], inbox)
            for j in range(tasks.shape[1]):
                if not math.isfinite(call(tasks[b], j, rng)):
                    return n * len(tasks) + b
            copy(outbox, results[n, b])
    return -1
