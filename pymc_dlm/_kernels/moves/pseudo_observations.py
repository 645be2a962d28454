"""Fitting a signal's pseudo-observations, which change the speed of its moves but not their target.

Each is the quadratic that best fits the log-likelihood ℓ under a normal with a given mean and
spread, by the three-point Gauss–Hermite rule. So it follows the unknowns in ℓ, and needs no second
derivative.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.whitening.general import run_forward, squared_shocks
from ..linalg.dense import copy
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED, call
from .signals import BUILD, FACTOR, PSEUDO_DATA, VALUE, WhitenedSignal, add_up

# The rule's outer nodes, in standard deviations. They weigh 1/6 each, and the centre 2/3.
_NODE = math.sqrt(3)


class PseudoObservations(NamedTuple):
    """One signal's pseudo-observations. Each vector has T m entries."""

    x: Array  # the signal, at which `slopes` work
    force: Array
    slopes: Indices  # tasks that add ℓ′ to `force`
    follow: Indices  # a task that writes `shift` and `ratio`, or none
    shift: Array
    ratio: Array
    mean: Array  # the normal under which the fit is made, before `shift` and `ratio`
    spread: Array
    moved: Array  # (2, T m) scratch
    h: Array  # the results; see `whitening`
    b: Array


@inline
def _shift(mean: Array, spread: Array, distance: float, x: Array) -> None:
    for i in range(len(x)):
        x[i] = mean[i] + distance * spread[i]


def fit_pseudo_observations(pseudo: PseudoObservations, rng: np.random.Generator) -> float:
    """Task: write h and b. It overwrites x."""
    x, force, slopes, h, b = pseudo.x, pseudo.force, pseudo.slopes, pseudo.h, pseudo.b
    mean, spread = pseudo.moved[0], pseudo.moved[1]
    shift, ratio = pseudo.shift, pseudo.ratio
    add_up(pseudo.follow, rng)
    for i in range(len(x)):
        mean[i] = shift[i] + ratio[i] * pseudo.mean[i]
        spread[i] = abs(ratio[i]) * pseudo.spread[i]
    h.fill(0.0)
    b.fill(0.0)
    for side in range(-1, 2):
        _shift(mean, spread, side * _NODE, x)
        force.fill(0.0)
        add_up(slopes, rng)
        for i in range(len(x)):
            h[i] -= side * force[i]
            b[i] += force[i] * (1 / 6 if side else 2 / 3)
    for i in range(len(x)):
        slope = b[i]
        precision = 1 / spread[i] ** 2
        # Where ℓ is not concave, a weak pseudo-observation still keeps a diffuse start proper.
        h[i] = max(h[i] / (2 * _NODE * spread[i]), 1e-3 * min(slope**2, precision))
        if not abs(slope) + h[i] < math.inf:
            slope, h[i] = 0.0, precision
        b[i] = slope + h[i] * mean[i]
    return 0.0


@kernel
def _at_constant(x: Array, values: Indices, c: float, rng: np.random.Generator) -> float:
    """ℓ when every entry of x is c."""
    x.fill(c)
    total = add_up(values, rng)
    return total if math.isfinite(total) else -math.inf


@kernel
def best_constant(x: Array, values: Indices, rng: np.random.Generator) -> tuple[float, float]:
    """The one value of all x that ℓ likes best, and the distance that costs each entry 1/2."""
    centre = 0.0
    best = _at_constant(x, values, centre, rng)
    # Try powers of 4 with both signs, refine the best, and then widen around it.
    for k in range(-12, 50):
        c = (1 - 2 * (k % 2)) * 4.0 ** (k // 2)
        value = _at_constant(x, values, c, rng)
        if value > best + 1e-3:
            centre, best = c, value
    stride = 0.5 * abs(centre) if centre else 1e-3
    for _ in range(90):
        value = _at_constant(x, values, centre + stride, rng)
        if value > best + 1e-3:
            centre, best = centre + stride, value
        elif value > best - 1e-3:
            break
        else:
            stride *= -0.7
    width = 1e-12 * abs(centre) if centre else 1e-12
    for _ in range(70):
        low = _at_constant(x, values, centre - width, rng)
        if min(low, _at_constant(x, values, centre + width, rng)) < best - 0.5 * len(x):
            return centre, width
        width *= 3
    return centre, 1.0


class Approximation(NamedTuple):
    """A signal whose pseudo-observations the warm-up places, and where it starts."""

    signal: WhitenedSignal
    spread: Array  # NaN until the first round
    start: Array  # (T m,) the chain's first signal
    width: Array  # (1,) as from `best_constant` if the user chose that start, and else NaN


@kernel
def _constant_start(signal: WhitenedSignal, start: Array, rng: np.random.Generator) -> float:
    """Replace a default start by the constant that ℓ likes best, and give its width.

    If ℓ cannot tell its sign, the default start decides, or else chance, so that chains differ.
    """
    x, values = signal.white.x, signal.values
    centre, width = best_constant(x, values, rng)
    gap = _at_constant(x, values, centre, rng) - _at_constant(x, values, -centre, rng)
    if centre != 0 and gap == 0:
        lean = 0.0
        for value in start:
            lean += value
        centre = math.copysign(centre, lean if lean != 0 else rng.random() - 0.5)
    start.fill(centre)
    return width


@kernel
def _begin(
    signal: WhitenedSignal, spread: Array, start: Array, width: float, rng: np.random.Generator
) -> bool:
    """Start near the user's path, or else near a constant one, which fits no outlier.

    Returns whether a start with a finite ℓ was reached.
    """
    white = signal.white
    is_given = not math.isnan(width)
    if not is_given:
        width = _constant_start(signal, start, rng)
    spread.fill(0.05 * width)
    if is_given:
        # Loose pseudo-observations would let the prior pull the path into another mode.
        width *= 0.01
    white.z.fill(0.0)
    for _ in range(12):
        for i in range(len(start)):
            white.h[i] = 1 / width**2
            white.b[i] = start[i] / width**2
        if call(signal.passes, FACTOR, rng) == -math.inf:
            return False
        call(signal.passes, BUILD, rng)
        if math.isfinite(add_up(signal.values, rng)):
            return True
        width *= 0.3
    return False


@kernel
def _measure_spread(signal: WhitenedSignal, spread: Array, rng: np.random.Generator) -> None:
    """Update the signal's spread from a few draws, which overwrite z.

    The spread grows slowly, since a pseudo-observation that is fitted widely can be far off.
    """
    white, centre = signal.white, signal.saved_x
    squares = np.zeros(len(spread))
    for draw in range(7):
        for n in range(len(white.z)):
            white.z[n] = rng.standard_normal() if draw else 0.0
        call(signal.passes, BUILD, rng)
        for i in range(len(spread)):
            if draw == 0:
                centre[i] = white.x[i]
            squares[i] += (white.x[i] - centre[i]) ** 2 / 6
    for i in range(len(spread)):
        if squares[i] > 0:
            spread[i] = min(math.sqrt(0.5 * (squares[i] + spread[i] ** 2)), 2 * spread[i])


@kernel
def _height(
    signal: WhitenedSignal, spread: Array, u: Array, x: Array, rng: np.random.Generator
) -> float:
    """The log density of the shocks u, whose signal is x, with ℓ averaged over the spread."""
    white = signal.white
    middle = 0.0
    total = -0.5 * squared_shocks(u, white.system.start)
    for side in (0, -1, 1):
        _shift(x, spread, side * _NODE, white.x)
        value = add_up(signal.values, rng)
        if side == 0:
            middle = value
        total += (value if math.isfinite(value) else middle) * (1 / 6 if side else 2 / 3)
    return total if math.isfinite(total) else -math.inf


@inline
def _halve(origin: Array, point: Array) -> None:
    for i in range(len(point)):
        point[i] = 0.5 * (origin[i] + point[i])


def approximate(approximation: Approximation, rng: np.random.Generator) -> float:
    """Task, for the warm-up: move x to its mode, and fit the pseudo-observations there.

    This is Newton's method, with each change halved until it no longer goes downhill.
    """
    signal, spread = approximation.signal, approximation.spread
    white, passes, mean = signal.white, signal.passes, signal.mean
    u = signal.saved[1]
    is_first = math.isnan(spread[0])
    if is_first and not _begin(signal, spread, approximation.start, approximation.width[0], rng):
        return FAILED
    if not is_first:
        call(passes, PSEUDO_DATA, rng)
        call(passes, FACTOR, rng)
        call(passes, BUILD, rng)
    copy(white.u, u)
    copy(white.x, mean)
    if not is_first:
        _measure_spread(signal, spread, rng)
    height = _height(signal, spread, u, mean, rng)
    rise = math.inf
    x = signal.saved_x
    for iteration in range(41):
        call(passes, PSEUDO_DATA, rng)
        if call(passes, FACTOR, rng) == -math.inf:
            return FAILED
        if not rise > 0.1 or iteration == 40:
            break
        white.z.fill(0.0)
        call(passes, BUILD, rng)
        copy(white.x, x)
        for _ in range(25):
            rise = _height(signal, spread, white.u, x, rng) - height
            if rise > -1e-3:
                copy(white.u, u)
                copy(x, mean)
                height += rise
                break
            _halve(u, white.u)
            _halve(mean, x)
    copy(u, white.u)
    run_forward(white, True)
    signal.cache[VALUE] = math.nan
    return 0.0
