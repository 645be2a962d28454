"""The rest of a filter run, by Chandrasekhar's recursions.

With one observed column, constant matrices, no gaps and no proper start, the predicted covariance
changes by a matrix of rank one, M LL', and is itself never needed. A time then costs O(p).

The recursions are exact for a model whose W is off by whatever that rank-one form misses at the
handover, and they never forget it. So they also filter probes, which noise of that size drives.
The probes' innovations estimate the error in the log-likelihood: their squares that of the
determinant, and their products with the data's that of the rest. A run that is too far off is
given up.
"""

import math
from typing import NamedTuple

import numpy as np

from ...linalg import lanes
from ...linalg.dense import at, dot
from ...linalg.lanes import LANES, add_scaled, flush, multiply_rows, padded
from ...linalg.sparse import Sparse
from ...runtime.jit import Array, inline, large
from ..system import System
from .filtered import CAREFUL, EXACT, STRIDE, Filtered

# The columns that share one mean recursion. All from _PROBE on are probes.
_MEAN, _CHANGE, _PROBE = range(3)
# The error allowed in the log-likelihood for each observation.
_TOLERANCE = 1e-9
# The probes get new noise after this many times.
_REFRESH_EVERY = 16
# With fewer states, the plain filter is used throughout.
MIN_STATES = 4
# The rank-one form may miss this share of the states' variances at the handover.
_MAX_MISSED = 1e-9


class _Change(NamedTuple):
    """The change in the predicted covariance at the handover, as M LL'."""

    L: Array  # (p,)
    M: float
    scale: Array  # (p,) the states' standard deviations
    missed: float  # the largest error in M LL', as a share of those


@inline
def _factor_change(P: Array, before: Array, scale: Array, L: Array) -> tuple[float, float]:
    """Write L, and give M and the largest share of `scale` that M LL' misses of P − before."""
    p = len(P)
    pivot, top = 0, 0.0
    for k in range(p):
        if abs(P[k, k] - before[k, k]) > top * scale[k] ** 2:
            pivot, top = k, abs(P[k, k] - before[k, k]) / scale[k] ** 2
    M = P[pivot, pivot] - before[pivot, pivot]
    missed = 1e-16
    for k in range(p):
        L[k] = (P[pivot, k] - before[pivot, k]) / M if M != 0 else 0.0
    for i in range(p):
        for k in range(i + 1):
            gap = abs(P[k, i] - before[k, i] - M * L[i] * L[k])
            if not gap <= missed * scale[i] * scale[k]:
                missed = gap / (scale[i] * scale[k])
    return M, missed


@inline
def _refresh_probes(X: Array, M: float, scale: Array, kick: float, t: int) -> bool:
    """Give the probes their noise, and say whether the covariance has stopped changing."""
    settled = True
    bits = t
    for k in range(len(X)):
        bits = (bits * 1103515245 + 12345) & 0x7FFFFFFF
        for j in range(_PROBE, LANES):
            X[k, j] += (kick if (bits >> (16 + j)) & 1 else -kick) * scale[k]
        settled &= abs(M) * X[k, _CHANGE] ** 2 <= 1e-17 * scale[k] ** 2
    flush(X)
    return settled


@large
def _recurse(
    system: System,
    y: Array,
    first: int,
    a: Array,
    before: Array,
    change: _Change,
    G: Sparse,
    out: Filtered,
) -> tuple[int, float]:
    """`filter_rest`, once the change is known to have rank one."""
    T, p = len(y), len(a)
    keep = len(out.s) > 0
    f = system.F[0, 0]
    A, c = system.A, system.c
    L, M, scale, missed = change
    X, spare = padded(p, LANES), padded(p, LANES)
    e = padded(1, LANES)
    cross = np.zeros(p)
    seen = np.empty(p, np.uint64)
    n_seen = 0
    Q = system.V[0, 0, 0]
    has_drift = len(c) > 1
    for k in range(p):
        X[k, _MEAN] = a[k]
        X[k, _CHANGE] = L[k]
        if f[k] != 0:
            seen[n_seen] = k
            n_seen += 1
        has_drift |= c[0, k] != 0
        cross[k] = dot(f, before[k])
        Q += f[k] * cross[k]
    kick = math.sqrt(missed * _REFRESH_EVERY)
    least_Q = 1e-6 * Q
    tolerance = _TOLERANCE * T
    settled = False
    count, squares, log_det, det, error = 0, 0.0, 0.0, 1.0, 0.0
    overlap = lanes.zeros()
    for t in range(first, T):
        if t > first:
            multiply_rows(G, X, spare)
            X, spare = spare, X
            if has_drift:
                for k in range(p):
                    X[k, _MEAN] += c[at(c, t), k]
        is_steady = settled
        if (t - first) % _REFRESH_EVERY == 0:
            settled = _refresh_probes(X, M, scale, kick, t)
            M = 0.0 if settled else M
        fitted = lanes.zeros()
        for n in range(n_seen):
            fitted = add_scaled(fitted, -f[seen[n]], lanes.load(X, seen[n], 0))
        lanes.store(e, 0, 0, fitted)
        innovation = e[0, _MEAN] + (y[t, 0] - A[at(A, t), 0])
        is_gap = math.isnan(y[t, 0])
        if not is_gap:
            weight = -M * e[0, _CHANGE]
            new_Q = Q - weight * e[0, _CHANGE]
            inverse = 1 / new_Q
            M = M * new_Q / Q
            Q = new_Q
            error += e[0, _PROBE] ** 2 * inverse
            if not (error < tolerance and least_Q < Q):
                return -1, 0.0
            fitted = lanes.with_first(fitted, innovation)
            for k in range(p):
                cross[k] += weight * X[k, _CHANGE]
                lanes.store(X, k, 0, add_scaled(lanes.load(X, k, 0), cross[k] * inverse, fitted))
            count += 1
            squares += innovation**2 * inverse
            det *= Q
            overlap = add_scaled(overlap, innovation * inverse, fitted)
            if not 1e-100 < det < 1e100:
                log_det, det = log_det + math.log(det), 1.0
        if keep:
            out.s[t, 0] = out.error_variance[t, 0] = 0.0 if is_gap else Q
            out.e[t, 0] = out.error[t, 0] = innovation
            out.steady[t], inverse = is_steady and not is_gap, 1 / Q
            for k in range(p):
                out.f[t, 0, k], out.K[t, 0, k] = f[k], cross[k] * inverse
    lanes.store(e, 0, 0, overlap)
    for j in range(_PROBE, LANES):
        error += e[0, j] ** 2 / (LANES - _PROBE)
    for k in range(p):
        out.last[k] = X[k, _MEAN]
    # Data that the model fits very badly give a likelihood whose own rounding error is large.
    is_accurate = error < tolerance + 1e-10 * squares
    return (count if is_accurate else -1), squares + log_det + math.log(det)


@inline
def filter_rest(
    system: System,
    y: Array,
    first: int,
    a: Array,
    P: Array,
    before: Array,
    G: Sparse,
    scratch: Array,
    out: Filtered,
) -> tuple[int, float]:
    """Filter from row `first` on, given its prediction (a, P) and the covariance of the one before.

    Gaps may come only at the end. Returns the number of terms and the sum of their log variances
    and squares, or -1 terms if that would not be accurate. Only `scratch` and `out` are written to.
    """
    # With a proper start this test fails at every try, so it must allocate nothing.
    scale, L = scratch[0], scratch[1]
    for k in range(len(a)):
        scale[k] = math.sqrt(max(P[k, k], before[k, k], 0.0) + out.info[EXACT] * out.unit[k])
    M, missed = _factor_change(P, before, scale, L)
    if not missed < _MAX_MISSED:
        return -1, 0.0
    change = _Change(L=L, M=M, scale=scale, missed=missed)
    return _recurse(system, y, first, a, before, change, G, out)


@inline
def earliest_handover(system: System, y: Array, out: Filtered) -> int:
    """The first row from which `filter_rest` may run, or T if it cannot."""
    T = len(y)
    lengths = max(len(system.F), len(system.G), len(system.V), len(system.W))
    if y.shape[1] > 1 or lengths > 1 or len(system.start) < MIN_STATES or out.info[CAREFUL]:
        return T
    if len(out.s) and (out.info[STRIDE] == 1 or system.V[0, 0, 0] == 0):
        return T
    # Go back over the gaps at the end, and then to the last gap before them.
    t = T - 1
    while t >= 0 and math.isnan(y[t, 0]):
        t -= 1
    while t >= 0 and not math.isnan(y[t, 0]):
        t -= 1
    return t + 2
