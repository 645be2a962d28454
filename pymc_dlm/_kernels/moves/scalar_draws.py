"""Exact draws from the scalar densities that NumPy lacks.

A variance that scales the path has the density x^(-α-1) exp(-a x + b √x - β/x). Two envelopes that
need no set-up cover the usual cases, in which the prior or the likelihood dominates. After a few
rejections an adaptive envelope that suits any parameters takes over. Switching is exact, because an
accepted proposal has the right law whatever was rejected before it.

Throughout, s = √x. The adaptive envelope works on t = log(x / x0), for a mode x0, where the log
density is

    h(t) = -α t - A (e^t - 1) + B (e^(t/2) - 1) - C (e^-t - 1),    A = a x0, B = b √x0, C = β / x0.

Its second derivative is free of α, and is positive on one interval at most.
"""

import math

import numpy as np
from numpy.random import Generator

from ..runtime.jit import Array, inline, kernel

Terms = tuple[float, float, float, float]  # α, A, B and C

_QUICK_TRIES = 6
_MAX_TRIES = 1000
_MAX_KNOTS = 40
_UNDERFLOW = -745.0  # exp of anything smaller is zero
_POINT_MASS = 1e28  # terms this large leave the density about 1e-14 of its mode wide
_T, _HEIGHT, _SLOPE, _MASS = range(4)  # the columns of a table of knots


@kernel
def draw_scaled_variance(
    rng: Generator, alpha: float, a: float, b: float, beta: float
) -> tuple[float, int]:
    """Draw from the density proportional to x^(-alpha-1) exp(-a x + b √x - beta/x).

    Parameters
    ----------
    rng : numpy.random.Generator
    alpha, b : float
        Any real numbers.
    a, beta : float
        Positive numbers.

    Returns
    -------
    x : float
        The draw. It is NaN if a parameter is out of range or not finite, or if the density
        overflows. A density too narrow for doubles to resolve gives its mode.
    rejections : int
        The number of proposals that were turned down.
    """
    if not (a > 0.0 and beta > 0.0 and abs(alpha) + a + abs(b) + beta < math.inf):
        return math.nan, 0
    if alpha >= 1.0 and a * beta < alpha * alpha:
        x, rejections = _try_inverse_gamma(rng, alpha, a, b, beta)
    else:
        x, rejections = _try_normal(rng, alpha, a, b, beta)
    if math.isnan(x):
        x, more = _draw_adaptive(rng, alpha, a, b, beta)
        rejections += more
    return (x if 0.0 < x < math.inf else math.nan), rejections


@kernel
def draw_normal_excess(rng: Generator, limit: float) -> float:
    """Draw Z - limit, for a standard normal Z given Z > limit.

    Parameters
    ----------
    rng : numpy.random.Generator
    limit : float

    Returns
    -------
    float
        The positive excess, which keeps its digits far in the tail where Z itself would round to
        the limit. It is NaN if the limit is not finite.
    """
    if not math.isfinite(limit):
        return math.nan
    if limit < -0.5:
        while True:
            excess = rng.standard_normal() - limit
            if excess > 0.0:
                return excess
    # The best exponential proposal has rate - limit = 1 / rate, which spares a subtraction.
    rate = 0.5 * limit + math.hypot(0.5 * limit, 1.0)
    while True:
        excess = rng.standard_exponential() / rate
        gap = excess - 1.0 / rate
        if excess > 0.0 and rng.standard_exponential() > 0.5 * gap * gap:
            return excess


@kernel
def _try_inverse_gamma(
    rng: Generator, alpha: float, a: float, b: float, beta: float
) -> tuple[float, int]:
    """Propose from IG(α, β) and accept by exp(-a s² + b s). Give NaN after a few rejections."""
    best = max(0.5 * b / a, 0.0)
    for tries in range(_QUICK_TRIES):
        x = beta / rng.standard_gamma(alpha)
        gap = math.sqrt(x) - best
        if rng.standard_exponential() > gap * (a * gap - min(b, 0.0)):
            return x, tries
    return math.nan, _QUICK_TRIES


@kernel
def _try_normal(rng: Generator, alpha: float, a: float, b: float, beta: float) -> tuple[float, int]:
    """Propose s from a normal envelope. Give NaN if none fits, or after a few rejections.

    The log density of s is -a s² + b s + g(s), with g(s) = -k log s - β/s² and k = 2α + 1. As g''
    never exceeds `bend`, g lies below its tangent at any s0 plus ½ bend (s - s0)².
    """
    k = 2.0 * alpha + 1.0
    bend = k * k / (24.0 * beta) if k > 0.0 else 0.0
    precision = 2.0 * a - bend
    if not precision > 0.0:
        return math.nan, 0

    # Any s0 is valid, so Newton's method only has to come near the mode.
    s0 = max(0.5 * b / a, math.sqrt(math.sqrt(beta / a)))
    for _ in range(8):
        inverse = 1.0 / s0
        C = beta * inverse * inverse
        slope = b - 2.0 * a * s0 + (2.0 * C - k) * inverse
        curvature = 2.0 * a + (6.0 * C - k) * inverse * inverse
        if slope * slope < 0.05 * precision:
            break
        s0 = max(s0 + slope / curvature, 0.5 * s0)
    else:
        return math.nan, 0
    if not curvature < 16.0 * precision:  # it would accept less than a quarter
        return math.nan, 0

    sd = 1.0 / math.sqrt(precision)
    for tries in range(_QUICK_TRIES):
        change = sd * (sd * slope + rng.standard_normal())
        r = change * inverse
        if r > -1.0:
            s = s0 + change
            shrunk = r / (1.0 + r)
            above_tangent = k * (r - math.log1p(r)) - C * (3.0 + 2.0 * r) * shrunk * shrunk
            if rng.standard_exponential() > 0.5 * bend * change * change - above_tangent:
                return s * s, tries
    return math.nan, _QUICK_TRIES


@kernel
def _draw_adaptive(
    rng: Generator, alpha: float, a: float, b: float, beta: float
) -> tuple[float, int]:
    """Draw by adaptive rejection: tangents where h is concave, and chords where it is convex."""
    left, start, end, right = _landmarks(alpha, a, b, beta)
    s0 = left
    if right > left and _evaluate(_terms(alpha, a, b, beta, left), 2 * math.log(right / s0))[0] > 0:
        s0 = right
    terms = _terms(alpha, a, b, beta, s0)
    size = terms[1] + abs(terms[2]) + terms[3]
    if not size < _POINT_MASS:
        return (s0 * s0 if size < math.inf else math.nan), 0

    knots = np.empty((_MAX_KNOTS + 1, 4))
    n = 0
    convex = (0.0, 0.0)
    if start < end:
        convex = (2.0 * math.log(start / s0), 2.0 * math.log(end / s0))
        for t in convex:
            n = _insert(knots, n, terms, t)
    for peak, outward in ((left, -1.0), (right, 1.0)):
        t = 2.0 * math.log(peak / s0)
        n = _insert(knots, n, terms, t)
        if _evaluate(terms, t)[0] > _UNDERFLOW:
            local = _terms(alpha, a, b, beta, peak)
            n = _insert(knots, n, terms, t + _shoulder(local, outward))
            if peak < start or peak > end:
                n = _insert(knots, n, terms, t + _shoulder(local, -outward))

    for tries in range(_MAX_TRIES):
        total = 0.0
        for i in range(n + 1):
            _, top, width, rate = _piece(knots, n, i, convex)
            if top > _UNDERFLOW:
                span = -math.expm1(-rate * abs(width)) / rate if rate > 0.0 else abs(width)
                total += math.exp(top) * span
            knots[i, _MASS] = total
        if not 0.0 < total < math.inf:
            return math.nan, tries

        chosen = total * rng.random()
        i = 0
        while i < n and knots[i, _MASS] <= chosen:
            i += 1
        origin, top, width, rate = _piece(knots, n, i, convex)
        u = rng.random()
        if rate > 0.0:
            distance = -math.log1p(u * math.expm1(-rate * abs(width))) / rate
        else:
            distance = u * abs(width)
        t = origin + math.copysign(distance, width)
        if rng.standard_exponential() > top - rate * distance - _evaluate(terms, t)[0]:
            s = s0 * math.exp(0.5 * t)
            return s * s, tries
        n = _insert(knots, n, terms, t)
    return math.nan, _MAX_TRIES


@kernel
def _landmarks(alpha: float, a: float, b: float, beta: float) -> tuple[float, float, float, float]:
    """Return, as values of s, the left peak, the ends of the convex interval and the right peak.

    A peak is the highest point of a concave stretch: a mode, or else the point of inflection.
    Where h is concave throughout, all four are the mode.
    """
    # Beyond these bounds, one term of h' = -α - a s² + b s/2 + β/s² outweighs the other three.
    middle = math.sqrt(math.sqrt(beta) / math.sqrt(a))
    low = 0.5 * min(middle, math.sqrt(beta / abs(alpha)), (beta / abs(b)) ** (1.0 / 3.0))
    high = 2.0 * max(middle, math.sqrt(abs(alpha) / a), abs(b) / a)

    # s² h'' = -a s⁴ + b s³/4 - β is largest here, where it equals a s⁴/3 - β.
    inside = 3.0 * b / (16.0 * a)
    if not inside > 3.0**0.25 * middle:
        mode = _root(-alpha, a, 0.5 * b, beta, low, high)
        return mode, mode, mode, mode
    left = start = _root(0.0, a, 0.25 * b, -beta, inside, low)
    right = end = _root(0.0, a, 0.25 * b, -beta, inside, high)
    if _evaluate(_terms(alpha, a, b, beta, start), 0.0)[1] < 0.0:
        left = _root(-alpha, a, 0.5 * b, beta, low, start)
    if _evaluate(_terms(alpha, a, b, beta, end), 0.0)[1] > 0.0:
        right = _root(-alpha, a, 0.5 * b, beta, end, high)
    return left, start, end, right


@kernel
def _root(constant: float, a: float, b: float, c: float, positive: float, negative: float) -> float:
    """Solve constant - a s² + b s + c/s² = 0, between two points where it has the named signs."""
    s = math.sqrt(positive * negative)
    for _ in range(100):
        A = a * s * s
        B = b * s
        C = c / (s * s)
        value = constant - A + B + C
        if value > 0.0:
            positive = s
        else:
            negative = s
        change = value / (2.0 * A - B + 2.0 * C)
        s += s * change
        if abs(change) < 1e-9:  # Newton's method has just squared this error
            break
        # Far from the root Newton's method crawls, and halving the bracket on the log scale wins.
        if not (abs(change) < 0.2 and (s - positive) * (s - negative) < 0.0):
            s = math.sqrt(positive * negative)
    return s


@inline
def _terms(alpha: float, a: float, b: float, beta: float, s: float) -> Terms:
    """Return the coefficients of h when x0 = s²."""
    return alpha, a * s * s, b * s, beta / (s * s)


@kernel
def _evaluate(terms: Terms, t: float) -> tuple[float, float]:
    """Return h(t) and h'(t). Huge terms cancel near the mode, so h is built on e^(t/2) - 1."""
    alpha, A, B, C = terms
    if abs(t) < 0.5:
        growth = math.expm1(0.5 * t)
        ratio = 1.0 + growth
    else:
        ratio = math.exp(0.5 * t)
        growth = ratio - 1.0
    C /= ratio * ratio
    height = growth * (B + (C - A) * (1.0 + ratio)) - alpha * t
    return height, ratio * (0.5 * B - A * ratio) + C - alpha


@kernel
def _shoulder(terms: Terms, direction: float) -> float:
    """Return a t on one side of zero where h is down by about one.

    Knots there bound the first envelope's waste. The curvature alone would not: with small α, a
    and β the density is a plateau between two cliffs.
    """
    _, A, B, C = terms
    t = direction / (0.5 + 0.8 * math.sqrt(abs(A - 0.25 * B + C)) + abs(_evaluate(terms, 0.0)[1]))
    near, far = 0.0, 0.0
    for _ in range(60):
        height = _evaluate(terms, t)[0]
        if height > -0.4:
            near = t
        elif height > -1.5:
            break
        else:
            far = t
        t = 2.0 * t if far == 0.0 else 0.5 * (near + far)
    return t


@kernel
def _insert(knots: Array, n: int, terms: Terms, t: float) -> int:
    """Add t to the n sorted knots, if it is new and there is room. Return their new number."""
    height, slope = _evaluate(terms, t)
    position = 0
    while position < n and knots[position, _T] < t:
        position += 1
    if n == _MAX_KNOTS or math.isnan(height) or (position < n and knots[position, _T] == t):
        return n
    for i in range(n, position, -1):
        for column in range(_MASS):
            knots[i, column] = knots[i - 1, column]
    knots[position, _T] = t
    knots[position, _HEIGHT] = height
    knots[position, _SLOPE] = slope
    return n + 1


@inline
def _piece(
    knots: Array, n: int, i: int, convex: tuple[float, float]
) -> tuple[float, float, float, float]:
    """Describe the envelope between knots i - 1 and i, which for i = 0 and i = n is a tail.

    It is a line that falls from the higher knot. Gilks and Wild also use the lower knot's
    tangent, but that knot can lie so deep that its tangent has no digits left at the top.

    Returns
    -------
    origin, top : float
        The higher knot's t and h.
    width : float
        The signed distance to the other end.
    rate : float
        How fast the line falls, at least zero.
    """
    if i == 0:
        high, width = 0, -math.inf
    elif i == n:
        high, width = n - 1, math.inf
    else:
        high, low = (i, i - 1) if knots[i, _HEIGHT] > knots[i - 1, _HEIGHT] else (i - 1, i)
        width = knots[low, _T] - knots[high, _T]
        if convex[0] <= knots[i - 1, _T] and knots[i, _T] <= convex[1]:
            fall = knots[high, _HEIGHT] - knots[low, _HEIGHT]
            return knots[high, _T], knots[high, _HEIGHT], width, fall / abs(width)
    rate = knots[high, _SLOPE] if width < 0.0 else -knots[high, _SLOPE]
    return knots[high, _T], knots[high, _HEIGHT], width, max(rate, 0.0)
