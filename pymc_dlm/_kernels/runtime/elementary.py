"""exp and log of many numbers at once, to within a few units in the last place.

The C library's are most of a family's cost, since calls to them do not vectorise. They still take
the arguments near the ends of the range. `out` must not be `a`.
"""

import math

import numpy as np

from .jit import Array, inline, kernel

# Adding this rounds a number to a whole one, which then stands in the sum's lowest bits.
_ROUND = 1.5 * 2.0**52
_ROUND_BITS = int(np.float64(_ROUND).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
# log 2, with a first part that whole numbers multiply exactly.
_LOG_2, _LOG_2_REST = 0.693145751953125, 1.42860682030941723212e-6
# The series of exp(r) in r, and of log((1 + s) / (1 − s)) / s in s², with the highest power first.
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG_TERMS = tuple(2 / k for k in range(21, 0, -2))


@inline
def _polynomial(terms: tuple[float, ...], x: float) -> float:
    total = 0.0
    for k in range(len(terms)):
        total = total * x + terms[k]
    return total


@kernel
def exp_all(a: Array, out: Array, n: int) -> None:
    """out[:n] = exp(a[:n])."""
    is_usual = True
    for i in range(n):
        rounded = np.float64(a[i] * (1 / math.log(2)) + _ROUND)
        k = rounded - _ROUND
        bits = np.float64(rounded).view(np.int64)
        power = np.int64((bits + 1023) << 52).view(np.float64)
        out[i] = power * _polynomial(_EXP_TERMS, a[i] - k * _LOG_2 - k * _LOG_2_REST)
        is_usual &= abs(a[i]) < 700
    if not is_usual:
        for i in range(n):
            if not abs(a[i]) < 700:
                out[i] = math.exp(a[i])


@inline
def _log(x: float) -> float:
    """With x = 2^k m and m near 1, log x is k log 2 plus a series in s = (m − 1) / (m + 1)."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    k = np.int64(_ROUND_BITS + exponent).view(np.float64) - _ROUND
    s = (m - 1) / (m + 1)
    return k * _LOG_2 + (k * _LOG_2_REST + s * _polynomial(_LOG_TERMS, s * s))


@kernel
def log_all(a: Array, out: Array, n: int) -> None:
    """out[:n] = log(a[:n])."""
    is_usual = True
    for i in range(n):
        out[i] = _log(a[i])
        is_usual &= (a[i] > 1e-300) & (a[i] < 1e300)
    if not is_usual:
        for i in range(n):
            if not 1e-300 < a[i] < 1e300:
                out[i] = math.log(a[i])


@kernel
def log1p_all(a: Array, out: Array, n: int) -> None:
    """out[:n] = log1p(a[:n])."""
    is_usual = True
    for i in range(n):
        # The second term puts back what the sum rounded off.
        total = 1 + a[i]
        out[i] = _log(total) + (a[i] - (total - 1)) / total
        is_usual &= (a[i] > -1) & (a[i] < 1e300)
    if not is_usual:
        for i in range(n):
            if not -1 < a[i] < 1e300:
                out[i] = math.log1p(a[i])
