"""Carrying a path on past the data."""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.simulate import simulate_observations, simulate_states
from ..kalman.system import System
from ..runtime.jit import Array
from ..runtime.tasks import FAILED


class Future(NamedTuple):
    system: System  # with the future's times
    origin: Array  # (p,) θ_T
    theta: Array  # (steps, p)
    y: Array  # (steps, m)


def draw_future(future: Future, rng: np.random.Generator) -> float:
    """Task: carry the path on, and observe it."""
    valid = simulate_states(rng, future.system, future.origin, future.theta)
    valid &= simulate_observations(rng, future.system, future.theta, future.y)
    for value in future.y.flat:
        valid &= math.isfinite(value)
    return 0.0 if valid else FAILED
