"""A task that visits Python now and then, so that a long compiled run can be interrupted."""

from typing import NamedTuple

import numpy as np

from .jit import Array
from .tasks import FAILED, call_back

# The entries of `Pulse.watch`, and the function number that asks Python to do nothing.
ELAPSED, STOPPED = range(2)
IDLE = -1
# Estimated nanoseconds between visits. An estimate that is 50 times too low still makes a second.
_INTERVAL = 2e7


class Pulse(NamedTuple):
    """`cost` estimates the nanoseconds of the work that follows. Python sets `watch[STOPPED]`."""

    watch: Array
    cost: float
    address: int  # of the callback into Python


def beat(pulse: Pulse, rng: np.random.Generator) -> float:
    """Task: let Python handle its signals if that is due. It fails once Python has an error."""
    watch = pulse.watch
    watch[ELAPSED] += pulse.cost
    if watch[ELAPSED] > _INTERVAL:
        watch[ELAPSED] = 0.0
        call_back(pulse.address, IDLE)
    return FAILED if watch[STOPPED] else 0.0
