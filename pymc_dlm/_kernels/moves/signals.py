"""Sampling a signal x, whose likelihood has a term for each point. ℓ(x) is its log-likelihood.

The chain holds the z of `whitening`. While parameters move, z stays and x follows them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.simulation.paths import Path
from ..kalman.whitening.general import Whitening, read_shocks, run_forward, squared_shocks
from ..linalg.dense import copy, dot
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED, call
from .updates import ADAPTATION, accepts

# The rows of `WhitenedSignal.passes`. PSEUDO_DATA writes h and b.
FACTOR, BUILD, PULL, PSEUDO_DATA = range(4)
# The entries of `WhitenedSignal.cache`, which the values of `inputs` follow.
VALUE, JACOBIAN, HAS_PSEUDO_DATA, STAMP = range(4)
# The entries of `WhitenedSignal.tuning`.
LEAP, COUNT = range(2)
_MAX_LEAPS = 100


class WhitenedSignal(NamedTuple):
    """One series. A task in `values` sums its ℓ, and one in `slopes` adds its ℓ′ to `force`."""

    white: Whitening
    passes: Indices
    values: Indices
    slopes: Indices
    follows: bool  # whether ℓ has unknowns, which the pseudo-observations must then follow
    registers: Array
    inputs: Indices  # the registers on which all else depends
    cache: Array  # what was computed at their last values; NaN for nothing
    tuning: Array
    sums: Array  # (2, T m) of x − mean and its square, in tuning
    # The pseudo-observations are fitted around shift + ratio · mean; see `following`.
    mean: Array  # (T m,)
    shift: Array  # (T m,)
    ratio: Array  # (T m,)
    saved: Array  # (3, N) scratch
    saved_x: Array
    status: Array


@inline
def add_up(tasks: Indices, rng: np.random.Generator) -> float:
    """Run all the tasks of a table, and sum their results."""
    total = 0.0
    for n in range(len(tasks)):
        total += call(tasks, n, rng)
    return total


@kernel
def weigh(signal: WhitenedSignal, rng: np.random.Generator) -> float:
    """Build x, and give the log density of z over that of standard normals."""
    white = signal.white
    call(signal.passes, BUILD, rng)
    squares = dot(white.z, white.z) - squared_shocks(white.u, white.system.start)
    value = signal.cache[JACOBIAN] + 0.5 * squares + add_up(signal.values, rng)
    return value if math.isfinite(value) else -math.inf


def signal_density(signal: WhitenedSignal, rng: np.random.Generator) -> float:
    """Task: `weigh` at the present parameters. It stands in for a series' likelihood."""
    cache = signal.cache
    is_cached = not math.isnan(signal.cache[VALUE])
    for k, place in enumerate(signal.inputs):
        is_cached &= cache[STAMP + k] == signal.registers[place]
        cache[STAMP + k] = signal.registers[place]
    if not is_cached:
        if signal.follows or math.isnan(cache[HAS_PSEUDO_DATA]):
            cache[HAS_PSEUDO_DATA] = call(signal.passes, PSEUDO_DATA, rng)
        cache[JACOBIAN] = call(signal.passes, FACTOR, rng)
        cache[VALUE] = weigh(signal, rng) if cache[JACOBIAN] > -math.inf else -math.inf
    return cache[VALUE]


@inline
def _turn(z: Array, momentum: Array, kick: float, force: Array, angle: float) -> None:
    """A kick, and then the exact flow of standard normals."""
    cosine, sine = math.cos(angle), math.sin(angle)
    for n in range(len(z)):
        kicked = momentum[n] + kick * force[n]
        z[n], momentum[n] = cosine * z[n] + sine * kicked, cosine * kicked - sine * z[n]


def leap_signal(signal: WhitenedSignal, rng: np.random.Generator) -> float:
    """Task: a Hamiltonian trajectory of z, near a quarter turn. `signal_density` must precede."""
    white, tuning, status, cache = signal.white, signal.tuning, signal.status, signal.cache
    z, x, h, b, force = white.z, white.x, white.h, white.b, white.force
    momentum = signal.saved[0]
    if cache[VALUE] == -math.inf:
        return FAILED
    copy(z, signal.saved[1])
    copy(x, signal.saved_x)
    for n in range(len(z)):
        momentum[n] = rng.standard_normal()
    log_ratio = 0.5 * (dot(z, z) + dot(momentum, momentum)) - cache[VALUE]
    # Some leaps are much shorter, for the corners where the usual ones fail.
    jitter = 0.25 if rng.random() < 0.05 else math.exp(0.15 * rng.standard_normal())
    size = tuning[LEAP] * jitter
    angle = (0.45 + 0.15 * rng.random()) * math.pi
    leaps = int(min(1 + angle / size, _MAX_LEAPS))
    size = min(size, angle / leaps)
    _turn(z, momentum, 0.0, signal.saved[1], 0.5 * size)
    for leap in range(leaps):
        call(signal.passes, BUILD, rng)
        for i in range(len(x)):
            force[i] = h[i] * x[i] - b[i]
        add_up(signal.slopes, rng)
        call(signal.passes, PULL, rng)
        _turn(z, momentum, size, white.pulled, size if leap < leaps - 1 else 0.5 * size)
    value = weigh(signal, rng)
    log_ratio += value - 0.5 * (dot(z, z) + dot(momentum, momentum))
    if accepts(log_ratio, status, rng):
        cache[VALUE] = value
    else:
        copy(signal.saved[1], z)
        copy(signal.saved_x, x)
    if status[ADAPTATION] > 0:
        chance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        tuning[LEAP] = min(tuning[LEAP] * math.exp(2 * status[ADAPTATION] * (chance - 0.8)), 2.5)
        tuning[COUNT] += 1
        first, second = signal.sums[0], signal.sums[1]
        mean = signal.mean
        for i in range(len(x)):
            gap = (x[i] - signal.shift[i]) / signal.ratio[i] - mean[i]
            first[i] += gap
            second[i] += gap**2
    return 0.0


class Arrival(NamedTuple):
    """A signal that comes in with a point, and the means to find a z for it.

    `draw` is a task that draws `path` given `y`, which is NaN at the entries not in use.
    """

    white: Whitening
    cache: Array
    incoming: Array
    spread: Array
    y: Array
    draw: Indices
    path: Path


def receive_signal(arrival: Arrival, rng: np.random.Generator) -> float:
    """Task: unless z gives the incoming x, draw z given that. `signal_density` must precede."""
    white, incoming, y, cache = arrival.white, arrival.incoming, arrival.y, arrival.cache
    x = white.x
    is_same = cache[VALUE] > -math.inf
    for i in range(len(x)):
        is_same &= (x[i] == incoming[i]) | math.isnan(y[i])
    if is_same:
        return 0.0
    for i in range(len(x)):
        if not math.isnan(y[i]):
            y[i] = incoming[i]
        if not math.isfinite(incoming[i]):
            return FAILED
    if cache[JACOBIAN] == -math.inf or math.isnan(call(arrival.draw, 0, rng)):
        return FAILED
    read_shocks(white, arrival.path, rng)
    run_forward(white, True)
    cache[VALUE] = math.nan
    for i in range(len(x)):
        if abs(x[i] - y[i]) > 1e-3 * arrival.spread[i] + 1e-9 * abs(y[i]):
            return FAILED
    return 0.0
