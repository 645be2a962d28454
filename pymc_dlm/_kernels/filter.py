"""The Kalman filter: one observation at a time, with a sparse G and an exact diffuse start.

Until the data have pinned the start down, the state is `mean + load @ δ + noise`, where δ holds
the diffuse states and any whose prior is very wide. The filter solves for δ by least squares
with Givens rotations, and then folds it into the mean and covariance. Afterwards it rewrites
what it kept of the early times in terms of ξ, the standard normal error left in δ at the fold.
"""

import math
from typing import NamedTuple

import numpy as np

from . import lanes
from .jit import Array, Indices, inline, kernel
from .lanes import LANES, add_rows, add_scaled, copy_rows, padded
from .linalg import (
    LOG_2PI,
    ROUNDING,
    Sparse,
    add_dense_product,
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
from .system import DIFFUSE, System, natural_units

# The entries of `Filtered.info`.
FOLD, WIDTH, STRIDE, CORRELATED, EXACT, STATUS, CULPRIT = range(7)
# The values of its STATUS.
FINE, BAD_V, BAD_W, BAD_C0, NO_NOISE, UNIDENTIFIED, OVERFLOW = range(7)
# A stride that keeps enough moments to stop rounding error from growing along a path.
ANCHOR_STRIDE = 16


class Filtered(NamedTuple):
    """What the filter leaves for backward passes.

    Row t of a per-observation array is time t + 1, after V has been made diagonal. Filtered
    moments are kept for time 0 and every STRIDE-th time from 1; see `slot`. δ is folded in just
    before the observations of time FOLD, and has WIDTH entries. CORRELATED says that V is not
    diagonal, and EXACT that it is singular.
    """

    f: Array  # (T, m, p) rows of F
    K: Array  # (T, m, p) gains
    s: Array  # (T, m) innovation variances given δ; 0 at a gap
    e: Array  # (T, m) innovations at ξ = 0
    E: Array  # (T, m, p) how the predictions move with ξ, before the fold
    U: Array  # (T, m, m) the factor of V, if CORRELATED
    steady: Indices  # (T,) 1 where gains and covariance repeat those of the time before
    error: Array  # (T, m) one-step errors; NaN at a gap or while diffuse
    error_variance: Array  # (T, m)
    mean: Array  # (slots, p)
    cov: Array  # (slots, p, p)
    load: Array  # (slots, p, p) how the mean moves with ξ, before the fold
    fold_load: Array  # (p, p) the same for the prediction of time FOLD
    delta: Array  # (p, p + 1) δ is delta[:, :WIDTH] @ ξ + delta[:, -1]
    unit: Array  # (p,) see `natural_units`
    info: Indices


@kernel
def empty_filtered(T: int, m: int, p: int, stride: int) -> Filtered:
    """Room for a filter run. With T = 0 it keeps nothing and only gives the likelihood."""
    slots = (T - 1) // stride + 2 if T else 0
    info = np.zeros(7, np.int64)
    info[STRIDE] = stride
    return Filtered(
        np.empty((T, m, p)),
        np.empty((T, m, p)),
        np.empty((T, m)),
        np.empty((T, m)),
        np.empty((T, m, p)),
        np.empty((T, m, m)),
        np.empty(T, np.int64),
        np.empty((T, m)),
        np.empty((T, m)),
        np.empty((slots, p)),
        np.empty((slots, p, p)),
        np.empty((slots, p, p)),
        np.empty((p, p)),
        np.empty((p, p + 1)),
        np.empty(p),
        info,
    )


@inline
def slot(time: int, stride: int) -> int:
    """Where the filtered moments of `time` are kept, or -1 if they are not."""
    if time <= 1 or stride == 1:
        return time
    return (time - 1) // stride + 1 if (time - 1) % stride == 0 else -1


@inline
def has_settled(now: Array, before: Array) -> bool:
    settled = True
    for i in range(len(now)):
        for j in range(i + 1):
            settled &= abs(now[i, j] - before[i, j]) <= ROUNDING * 0.5 * (now[i, i] + now[j, j])
    return settled


@kernel
def _open_start(system: System, unit: Array, P: Array, load: Array, R: Array) -> int:
    """Set the covariance and loadings of time 0, and count the entries of δ (-1: bad C0).

    Diffuse states come first in δ. A very wide C0 would cancel away the filter's digits, so all
    but a modest share of it goes into δ too, with a standard normal prior.
    """
    C0, p = system.C0, len(unit)
    U, d = np.empty((p, p)), np.empty(p)
    if not factor(C0, U, d):
        return -1
    width, widest = 0, 0.0
    for i in range(p):
        width += system.start[i] == DIFFUSE
        widest = max(widest, C0[i, i] / unit[i])
    share = 1.0 / widest if widest > 1e5 else 1.0
    for j in range(p):
        for i in range(p):
            P[i, j] = share * 0.5 * (C0[i, j] + C0[j, i])
        if share < 1 and d[j] > 0:
            for i in range(p):
                load[i, width] = U[j, i] * math.sqrt((1 - share) * d[j])
            R[width, width] = 1.0
            width += 1
    return width


@kernel
def _absorb(R: Array, norms: Array, row: Array, width: int) -> float:
    """Rotate `row` into the triangle R, whose last column is the right-hand side.

    Returns the product of the cosines, which is 0 if the row told us of a new direction.
    """
    last = len(row) - 1
    cosines = 1.0
    for i in range(width):
        norms[i] += row[i] ** 2
    for i in range(width):
        if row[i] == 0 or (R[i, i] == 0 and row[i] ** 2 <= 1e-22 * norms[i]):
            continue
        radius = math.sqrt(R[i, i] ** 2 + row[i] ** 2)
        cosine, sine = R[i, i] / radius, row[i] / radius
        cosines *= cosine
        for j in range(i, last + 1):
            R[i, j], row[j] = cosine * R[i, j] + sine * row[j], cosine * row[j] - sine * R[i, j]
    return cosines


@kernel
def _solve_start(R: Array, width: int, delta: Array) -> int:
    """Write [R⁻¹, estimate of δ], or return the first entry of δ that is still unknown."""
    for i in range(width):
        if not R[i, i] > 0:
            return i
    last = R.shape[1] - 1
    delta.fill(0.0)
    for i in range(width - 1, -1, -1):
        delta[i, i], delta[i, last] = 1.0, R[i, last]
        for k in range(i + 1, width):
            for j in range(last + 1):
                delta[i, j] -= R[i, k] * delta[k, j]
        for j in range(last + 1):
            delta[i, j] /= R[i, i]
    return -1


@inline
def _rebase(row: Array, delta: Array, width: int) -> float:
    """Turn loadings on δ into loadings on ξ, and return their effect at ξ = 0."""
    effect = 0.0
    for k in range(width):
        effect += row[k] * delta[k, len(row)]
    for j in range(width - 1, -1, -1):
        total = 0.0
        for k in range(j + 1):
            total += row[k] * delta[k, j]
        row[j] = total
    return effect


@kernel
def _fold(a: Array, P: Array, load: Array, width: int, out: Filtered) -> bool:
    """Fold δ into the prediction, unless its variance is still large enough to cost digits."""
    p, spread = len(a), out.fold_load
    shifted = a.copy()
    copy(load, spread)
    for i in range(p):
        shifted[i] += _rebase(spread[i], out.delta, width)
        variance = 0.0
        for k in range(width):
            variance += spread[i, k] ** 2
        if not variance <= 1e4 * (out.unit[i] + P[i, i]):
            return False
    copy(shifted, a)
    for i in range(p):
        for j in range(p):
            for k in range(width):
                P[i, j] += spread[i, k] * spread[j, k]
    return True


@kernel
def _rebase_kept(out: Filtered, fold: int, width: int) -> None:
    for time in range(fold):
        for i in range(out.s.shape[1] if time else 0):
            if out.s[time - 1, i] > 0:
                out.e[time - 1, i] -= _rebase(out.E[time - 1, i], out.delta, width)
        n = slot(time, out.info[STRIDE])
        for i in range(len(out.unit) if n >= 0 else 0):
            out.mean[n, i] += _rebase(out.load[n, i], out.delta, width)


@inline
def _predict_covariance(G: Sparse, W: Array, zero: Array, GP: Array, PG: Array, P: Array) -> None:
    """P = G P G' + W, on padded matrices."""
    add_rows(zero, G, P, GP)
    for i in range(len(P)):
        for j in range(len(P)):
            PG[j, i] = GP[i, j]
    add_rows(W, G, PG, P)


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
    out.info[CORRELATED], out.info[EXACT], out.info[STATUS] = correlated, False, FINE

    a, last_a, v, residual, s = m0.copy(), np.empty(p), np.empty(m), np.empty(m), np.empty(m)
    P, last_P, W_t, K = padded(p, p), padded(p, p), padded(p, p), padded(m, p)
    zero, GP, PG = padded(p, p), padded(p, p), padded(p, p)
    f, U, scratch = np.empty((m, p)), np.empty((m, m)), np.empty((p, p))
    load, R, row, norms = np.zeros((p, p)), np.zeros((p, p + 1)), np.zeros(p + 1), np.zeros(p)
    G_t: Sparse = empty_sparse(p)

    natural_units(system, unit)
    width = _open_start(system, unit, P, load, R)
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
            _predict_covariance(G_t, W_t, zero, GP, PG, P)
            # Rounding leaves P slightly asymmetric, and an explosive G would magnify that.
            for i in range(p if t % 2 else 0):
                for j in range(i):
                    P[j, i] = P[i, j]
            if time < fold:
                multiply(G_t, load, scratch)
                copy(scratch, load)
                column = 0
                for k in range(p if t == 0 else 0):
                    if start[k] == DIFFUSE:
                        # Flat plus noise is flat, and the noise lets the filter run when V = 0.
                        P[k, k] += unit[k]
                        load[k, column] = 1.0
                        column += 1
                        count -= 1
                if time >= next_try and _solve_start(R, width, out.delta) < 0:
                    next_try = time + 1 + time // 8
                    if _fold(a, P, load, width, out):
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
                    cosines = _absorb(R, norms, row, width)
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
        out.info[CULPRIT] = _solve_start(R, width, out.delta)
        if out.info[CULPRIT] >= 0:
            return _fail(out, UNIDENTIFIED)
    for i in range(width):
        log_det += 2 * math.log(R[i, i])
    if keep:
        _rebase_kept(out, fold, width)
    loglik = -0.5 * (count * LOG_2PI + log_det + math.log(det) + squares)
    return loglik if math.isfinite(loglik) else _fail(out, OVERFLOW)


@inline
def filtered_mean(out: Filtered, time: int, xi: Array, mean: Array) -> None:
    """The filtered mean of a time that was kept, given ξ."""
    n = slot(time, out.info[STRIDE])
    copy(out.mean[n], mean)
    if time < out.info[FOLD]:
        add_dense_product(out.load[n], xi, mean)
