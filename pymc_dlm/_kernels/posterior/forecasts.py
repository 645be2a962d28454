"""Carrying a path on past the data."""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.filtering.filter import run_filter
from ..kalman.filtering.filtered import CAREFUL, WIDTH, filtered_mean
from ..kalman.simulation.forward import simulate_observations, simulate_states
from ..kalman.simulation.paths import factor_filtered, standard_normals
from ..kalman.system import System, settle_start
from ..kalman.tasks import GeneralSeries
from ..linalg.factors import add_noise
from ..runtime.jit import Array, Indices
from ..runtime.tasks import FAILED


class LastState(NamedTuple):
    """`series` keeps the moments of time T. `known` is the run that it holds, if any."""

    series: GeneralSeries
    number: int  # of the series, since a DLM's series share their arrays
    registers: Array
    places: Indices  # the registers that hold a draw's variables
    known: Array  # (places + 1,) their values, and the number
    U: Array  # (p, p) the factor of the last covariance, whose pivots are d
    d: Array
    theta: Array  # (p,)


def draw_last_state(last: LastState, rng: np.random.Generator) -> float:
    """Task: draw θ_T from the filter's own law. A repeated draw of the parameters needs no run."""
    system, y, out, _ = last.series
    known = last.known
    is_known = known[-1] == last.number
    known[-1] = last.number
    for k, place in enumerate(last.places):
        is_known &= known[k] == last.registers[place]
        known[k] = last.registers[place]
    if not is_known:
        out.info[CAREFUL] = 1
        if not settle_start(system) or run_filter(system, y, out) == -math.inf:
            return FAILED
        factor_filtered(out, len(y), last.U, last.d)
    filtered_mean(out, len(y), standard_normals(rng, out.info[WIDTH]), last.theta)
    add_noise(rng, last.U, last.d, last.theta)
    return 0.0


class Future(NamedTuple):
    """The times after the data, and the arrays for one draw of them."""

    system: System  # with the future's times
    origin: Array  # (p,) θ_T
    theta: Array  # (horizon, p)
    y: Array  # (horizon, m)


def draw_future(future: Future, rng: np.random.Generator) -> float:
    """Task: carry the path on, and observe it."""
    valid = simulate_states(rng, future.system, future.origin, future.theta)
    valid &= simulate_observations(rng, future.system, future.theta, future.y)
    for value in future.y.flat:
        valid &= math.isfinite(value)
    return 0.0 if valid else FAILED
