"""The Kalman filter: one observation at a time, with a sparse G and an exact diffuse start."""

import math

import numpy as np

from . import lanes
from .diffuse import absorb, flatten, open_start, rebase_kept, solve_start, try_to_fold
from .filtered import (
    ANCHOR,
    BAD_C0,
    BAD_V,
    BAD_W,
    CORRELATED,
    CULPRIT,
    EXACT,
    FINE,
    FOLD,
    NO_NOISE,
    OVERFLOW,
    STATUS,
    STRIDE,
    UNIDENTIFIED,
    WIDTH,
    Filtered,
    has_settled,
    slot,
)
from .jit import Array, inline, kernel
from .lanes import LANES, add_scaled, copy_rows, mirror, padded, sandwich
from .linalg import (
    LOG_2PI,
    ROUNDING,
    Sparse,
    add_product,
    at,
    copy,
    decorrelate,
    empty_sparse,
    factor,
    factor_present,
    multiply,
    same_gaps,
    sparsify,
    symmetrise,
)
from .system import System, first_observed, natural_units


@inline
def _update_covariance(P: Array, f: Array, v: Array, y: Array, t: int, K: Array, s: Array) -> bool:
    """Condition P on each value in row t of y, writing gains and variances. P and K are padded."""
    m, p = f.shape
    for i in range(m):
        s[i] = 0.0
        for k in range(p if v[i] == 0 else 0):
            s[i] += ROUNDING * f[i, k] ** 2 * abs(P[k, k])
    has_noise = True
    for i in range(m):
        floor, s[i] = s[i], 0.0
        if math.isnan(y[t, i]):
            continue
        for j in range(0, p, LANES):
            total = lanes.zeros()
            for k in range(p):
                if f[i, k] != 0:
                    total = add_scaled(total, f[i, k], lanes.load(P, k, j))
            lanes.store(K, i, j, total)
        variance = 0.0
        for k in range(p):
            if f[i, k] != 0:
                variance += f[i, k] * K[i, k]
        variance = max(variance, 0.0) + v[i]
        has_noise &= variance > floor
        s[i], inverse = variance, 1.0 / variance
        for j in range(0, p, LANES):
            gain = add_scaled(lanes.zeros(), inverse, lanes.load(K, i, j))
            for k in range(p):
                lanes.store(P, k, j, add_scaled(lanes.load(P, k, j), -K[i, k], gain))
        for j in range(0, p, LANES):
            lanes.store(K, i, j, add_scaled(lanes.zeros(), inverse, lanes.load(K, i, j)))
    return has_noise


@inline
def _decorrelate_rows(F: Array, U: Array, f: Array) -> None:
    m, p = f.shape
    copy(F, f)
    for j in range(m):
        for i in range(j + 1, m):
            if U[j, i] != 0:
                for k in range(p):
                    f[i, k] -= U[j, i] * f[j, k]


@inline
def _is_diagonal(V: Array) -> bool:
    diagonal = True
    for t in range(len(V)):
        for i in range(V.shape[1]):
            for j in range(i):
                diagonal &= V[t, i, j] == 0 and V[t, j, i] == 0
    return diagonal


@inline
def _fail(out: Filtered, status: int) -> float:
    out.info[STATUS] = status
    return -math.inf


@kernel
def run_filter(system: System, y: Array, out: Filtered) -> float:
    """Filter y, of shape (T, m), and return the log-likelihood.

    On failure it returns -inf, and `out.info[STATUS]` says why.
    """
    F, G, V, W, m0, _, A, c, start = system
    (T, m), p = y.shape, len(start)
    keep, stride, unit = len(out.s) > 0, out.info[STRIDE], out.unit
    invariant = max(len(F), len(G), len(V), len(W)) == 1
    correlated = not _is_diagonal(V)
    anchor = out.info[ANCHOR] = first_observed(y)
    out.info[CORRELATED], out.info[EXACT], out.info[STATUS] = correlated, False, FINE

    a, last_a, v, residual, s = m0.copy(), np.empty(p), np.empty(m), np.empty(m), np.empty(m)
    P, last_P, W_t, K = padded(p, p), padded(p, p), padded(p, p), padded(m, p)
    GP, PG = padded(p, p), padded(p, p)
    f, U, scratch = np.empty((m, p)), np.empty((m, m)), np.empty((p, p))
    load, R, row, norms = np.zeros((p, p)), np.zeros((p, p + 1)), np.zeros(p + 1), np.zeros(p)
    G_t: Sparse = empty_sparse(p)

    natural_units(system, unit)
    width = open_start(system, unit, P, load, R)
    if width < 0:
        return _fail(out, BAD_C0)
    if keep:
        copy(a, out.mean[0])
        copy_rows(P, out.cov[0])
        copy(load, out.load[0])

    fold, next_try = (T + 1 if width else 0), 2
    count, squares, log_det, det = 0, 0.0, 0.0, 1.0
    steady = False
    for t in range(T):
        time = t + 1
        same = t > 0 and same_gaps(y, t, t - 1)
        steady &= same
        repeated = steady

        if t == 0 or len(G) > 1:
            sparsify(G[t], G_t)
        if t == 0 or len(W) > 1:
            if not factor(W[t], scratch, last_a):
                return _fail(out, BAD_W)
            symmetrise(W[t], W_t)
        for k in range(p):
            last_a[k], a[k] = a[k], c[at(c, t), k]
        add_product(G_t, last_a, a)

        if not steady:
            sandwich(G_t, P, GP, PG, P)
            lanes.add(1.0, W_t, P)
            if t % 2:
                mirror(P)
            if time < fold:
                multiply(G_t, load, scratch)
                copy(scratch, load)
                if t == 0 or t == anchor:
                    count -= flatten(start, t, anchor, not keep, unit, a, P, load)
                if time >= next_try and solve_start(R, width, out.delta) < 0:
                    next_try = time + 1 + time // 8
                    if try_to_fold(a, P, load, width, out):
                        fold = time
            elif invariant and time % 4 == 3:
                copy(P, last_P)
            elif invariant and time % 4 == 0 and time > fold + 1:
                steady = same and has_settled(P, last_P)

            if t == 0 or len(V) > 1 or not same:
                if not factor_present(V[at(V, t)], y[t], U, v):
                    return _fail(out, BAD_V)
                for i in range(m):
                    out.info[EXACT] |= v[i] == 0 and not math.isnan(y[t, i])
            if t == 0 or len(F) > 1 or (correlated and (len(V) > 1 or not same)):
                _decorrelate_rows(F[at(F, t)], U, f)
            if not _update_covariance(P, f, v, y, t, K, s):
                return _fail(out, NO_NOISE)

        for i in range(m):
            residual[i] = y[t, i] - A[at(A, t), i]
        if correlated:
            decorrelate(U, residual)
        for i in range(m):
            e, error, variance = residual[i], math.nan, s[i]
            if s[i] > 0:
                for k in range(p):
                    e -= f[i, k] * a[k]
                for k in range(p):
                    a[k] += K[i, k] * e
                count += 1
                det *= s[i]
                if not 1e-100 < det < 1e100:
                    log_det, det = log_det + math.log(det), 1.0
                if time >= fold:
                    squares += e * e / s[i]
                    error = e
                else:
                    row.fill(0.0)
                    for k in range(p):
                        for j in range(width if f[i, k] != 0 else 0):
                            row[j] += f[i, k] * load[k, j]
                    for k in range(p):
                        for j in range(width):
                            moved = load[k, j] - K[i, k] * row[j]
                            # Subnormal numbers would slow a long run a hundredfold.
                            load[k, j] = moved if abs(moved) > 1e-150 else 0.0
                    if keep:
                        copy(row, out.E[t, i])
                    row[p] = e
                    for j in range(p + 1):
                        row[j] /= math.sqrt(s[i])
                    cosines = absorb(R, norms, row, width)
                    squares += row[p] ** 2
                    if cosines > 0:
                        variance = s[i] / cosines**2
                        error = row[p] * math.sqrt(variance)
            if keep:
                out.e[t, i], out.s[t, i] = e, s[i]
                out.error[t, i], out.error_variance[t, i] = error, variance

        if keep:
            out.steady[t] = repeated
            for i in range(m):
                for k in range(p):
                    out.f[t, i, k], out.K[t, i, k] = f[i, k], K[i, k]
            if correlated:
                copy(U, out.U[t])
            n = slot(time, stride)
            if n >= 0:
                copy(a, out.mean[n])
                copy_rows(P, out.cov[n])
                if time < fold:
                    copy(load, out.load[n])

    out.info[FOLD], out.info[WIDTH] = fold, width
    if fold > T:
        out.info[CULPRIT] = solve_start(R, width, out.delta)
        if out.info[CULPRIT] >= 0:
            return _fail(out, UNIDENTIFIED)
    for i in range(width):
        log_det += 2 * math.log(R[i, i])
    if keep:
        rebase_kept(out, fold, width)
    loglik = -0.5 * (count * LOG_2PI + log_det + math.log(det) + squares)
    return loglik if math.isfinite(loglik) else _fail(out, OVERFLOW)
