"""Fitting the pseudo-observations of a signal. They change the speed of its moves, and never their target.

Each pseudo-observation is the quadratic that fits ℓ best under a normal with a given mean and spread, by the
three-point Gauss–Hermite rule. So it follows the unknowns in ℓ, and needs no second derivative.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.whitening.general import run_forward, squared_shocks
from ..linalg.dense import copy
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED, call
from .signals import BUILD, FACTOR, PSEUDO_DATA, VALUE, WhitenedSignal, add_up

_REACH = math.sqrt(3)


class PseudoObservations(NamedTuple):
    x: Array
    force: Array
    slopes: Indices
    follow: Indices  # a task that writes `shift` and `ratio`, or none
    shift: Array
    ratio: Array
    mean: Array
    spread: Array
    moved: Array  # (2, T m) scratch
    h: Array
    b: Array


@inline
def _shift(mean: Array, spread: Array, distance: float, x: Array) -> None:
    for i in range(len(x)):
        x[i] = mean[i] + distance * spread[i]


def fit_pseudo_observations(pseudo: PseudoObservations, rng: np.random.Generator) -> float:
    """Task: write h and b. It overwrites x."""
    x, force, slopes, h, b = pseudo.x, pseudo.force, pseudo.slopes, pseudo.h, pseudo.b
    mean, spread, shift, ratio = pseudo.moved[0], pseudo.moved[1], pseudo.shift, pseudo.ratio
    add_up(pseudo.follow, rng)
    for i in range(len(x)):
        mean[i] = shift[i] + ratio[i] * pseudo.mean[i]
        spread[i] = abs(ratio[i]) * pseudo.spread[i]
    h.fill(0.0)
    b.fill(0.0)
    for side in range(-1, 2):
        _shift(mean, spread, side * _REACH, x)
        force.fill(0.0)
        add_up(slopes, rng)
        for i in range(len(x)):
            h[i] -= side * force[i]
            b[i] += force[i] * (1 / 6 if side else 2 / 3)
    for i in range(len(x)):
        slope, precision = b[i], 1 / spread[i] ** 2
        # Where ℓ is not concave, a weak pseudo-observation still keeps a diffuse start proper.
        h[i] = max(h[i] / (2 * _REACH * spread[i]), 1e-3 * min(slope**2, precision))
        if not abs(slope) + h[i] < math.inf:
            slope, h[i] = 0.0, precision
        b[i] = slope + h[i] * mean[i]
    return 0.0


@kernel
def _at_constant(x: Array, values: Indices, c: float, rng: np.random.Generator) -> float:
    x.fill(c)
    total = add_up(values, rng)
    return total if math.isfinite(total) else -math.inf


@kernel
def best_constant(x: Array, values: Indices, rng: np.random.Generator) -> tuple[float, float]:
    """The one value of all x that ℓ likes best, and the distance that costs each entry 1/2."""
    centre = 0.0
    best = _at_constant(x, values, centre, rng)
    for k in range(-12, 50):
        c = (1 - 2 * (k % 2)) * 4.0 ** (k // 2)
        value = _at_constant(x, values, c, rng)
        centre, best = (c, value) if value > best + 1e-3 else (centre, best)
    step = 0.5 * abs(centre) if centre else 1e-3
    for _ in range(90):
        value = _at_constant(x, values, centre + step, rng)
        if value > best + 1e-3:
            centre, best = centre + step, value
        elif value > best - 1e-3:
            break
        else:
            step *= -0.7
    width = 1e-12 * abs(centre) if centre else 1e-12
    for _ in range(70):
        low = _at_constant(x, values, centre - width, rng)
        if min(low, _at_constant(x, values, centre + width, rng)) < best - 0.5 * len(x):
            return centre, width
        width *= 3
    return centre, 1.0


class Approximation(NamedTuple):
    signal: WhitenedSignal
    spread: Array  # NaN until the first round
    start: Array  # (T m,) the chain's first signal
    width: Array  # (1,) as from `best_constant` if the user chose that start, and else NaN


@kernel
def _flat_start(signal: WhitenedSignal, start: Array, rng: np.random.Generator) -> float:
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
    """Start close to the user's path, or from the flattest that ℓ allows, which fits no outlier."""
    white, is_given = signal.white, not math.isnan(width)
    if not is_given:
        width = _flat_start(signal, start, rng)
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
    """From a few draws. It grows slowly, since a wide pseudo-observation can be far off. This overwrites z."""
    white, centre = signal.white, signal.saved_x
    squares = np.zeros(len(spread))
    for draw in range(7):
        for n in range(len(white.z)):
            white.z[n] = rng.standard_normal() if draw else 0.0
        call(signal.passes, BUILD, rng)
        for i in range(len(spread)):
            centre[i] = centre[i] if draw else white.x[i]
            squares[i] += (white.x[i] - centre[i]) ** 2 / 6
    for i in range(len(spread)):
        if squares[i] > 0:
            spread[i] = min(math.sqrt(0.5 * (squares[i] + spread[i] ** 2)), 2 * spread[i])


@kernel
def _height(
    signal: WhitenedSignal, spread: Array, u: Array, x: Array, rng: np.random.Generator
) -> float:
    """The log density of the shocks u, whose signal is x, with ℓ averaged over the spread."""
    white, middle = signal.white, 0.0
    total = -0.5 * squared_shocks(u, white.system.start)
    for side in (0, -1, 1):
        _shift(x, spread, side * _REACH, white.x)
        value = add_up(signal.values, rng)
        middle = middle if side else value
        total += (value if math.isfinite(value) else middle) * (1 / 6 if side else 2 / 3)
    return total if math.isfinite(total) else -math.inf


@inline
def _halve(origin: Array, point: Array) -> None:
    for i in range(len(point)):
        point[i] = 0.5 * (origin[i] + point[i])


def approximate(approximation: Approximation, rng: np.random.Generator) -> float:
    """Task, for the warm-up: move x to its mode by Newton's method, and fit the pseudo-observations there."""
    signal, spread = approximation.signal, approximation.spread
    white, passes, mean, u = signal.white, signal.passes, signal.mean, signal.saved[1]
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
    height, rise, x = _height(signal, spread, u, mean, rng), math.inf, signal.saved_x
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
    signal.known[VALUE] = math.nan
    return 0.0
