"""The Kalman filter: one observation at a time, with a sparse G and an exact diffuse start."""

import math
from typing import NamedTuple

import numpy as np

from ...linalg import lanes
from ...linalg.dense import LOG_2PI, at, copy, is_diagonal, same_gaps, symmetrise, variance_of
from ...linalg.factors import ROUNDING, decorrelate, factor, factor_present
from ...linalg.lanes import LANES, add_scaled, copy_rows, mirror, padded, sandwich, sandwich_corner
from ...linalg.sparse import Sparse, add_product, corner_of, empty_sparse, multiply, sparsify
from ...runtime.jit import Array, hot, inline, inline_counted, kernel
from ..system import System, first_observed, natural_units
from .diffuse import (
    DiffuseProblem,
    empty_diffuse_problem,
    observe_start,
    open_flat_priors,
    open_start,
    rebase_kept,
    solve_start,
    try_to_fold,
)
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
    KEPT,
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
from .rank_one import earliest_handover, filter_rest


@inline
def _write_floors(P: Array, f: Array, v: Array, floors: Array) -> None:
    """For each value, the innovation variance that would be mere rounding error."""
    m, p = f.shape
    for i in range(m):
        floors[i] = 0.0
        if v[i] == 0:
            for k in range(p):
                floors[i] += ROUNDING * f[i, k] ** 2 * abs(P[k, k])


@inline
def _update_covariance(P: Array, f: Array, v: Array, y: Array, t: int, K: Array, s: Array) -> bool:
    """Condition P on each value in row t of y, and write the gains K and the variances s.

    P and K are padded. Returns whether every value had some noise.
    """
    m, p = f.shape
    _write_floors(P, f, v, s)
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


@kernel
def _decorrelate_rows(U: Array, f: Array) -> None:
    """Solve U' f = F in place, which gives the rows of F after V has been made diagonal."""
    m, p = f.shape
    for j in range(m):
        for i in range(j + 1, m):
            if U[j, i] != 0:
                for k in range(p):
                    f[i, k] -= U[j, i] * f[j, k]


@inline
def _is_correlated(V: Array) -> bool:
    correlated = False
    for t in range(len(V)):
        correlated |= not is_diagonal(V, t)
    return correlated


@inline
def _load_variances(V: Array, y: Array, t: int, v: Array) -> bool:
    """Write the diagonal of V at row t, with 0 at a gap, and say whether it is valid."""
    valid = True
    for i in range(len(v)):
        v[i] = 0.0 if math.isnan(y[t, i]) else variance_of(V, at(V, t), i)
        valid &= 0 <= v[i] < math.inf
    return valid


@inline
def _fail(out: Filtered, status: int) -> float:
    out.info[STATUS] = status
    return -math.inf


class _Running(NamedTuple):
    """What the filter carries from one time to the next. P, W, K, GP and PG are padded."""

    a: Array  # (p,) the mean
    last_a: Array  # the mean one time before
    P: Array  # (p, p) the covariance
    last_P: Array  # an earlier prediction of it, against which a steady state shows
    G: Sparse
    W: Array
    U: Array  # (m, m) the factor of a correlated V, whose pivots are v
    v: Array
    f: Array  # (m, p) the rows of F, after V has been made diagonal
    K: Array  # (m, p) gains
    s: Array  # (m,) innovation variances
    residual: Array  # (m,)
    start: DiffuseProblem
    GP: Array  # scratch, like the rest
    PG: Array
    scratch: Array


# The number of terms, their squares, and the log determinant in two parts, to spare logarithms.
Totals = tuple[int, float, float, float]


@inline_counted
def _new_run(m0: Array, m: int) -> _Running:
    p = len(m0)
    return _Running(
        a=m0.copy(),
        last_a=np.empty(p),
        P=padded(p, p),
        last_P=padded(p, p),
        G=empty_sparse(p),
        W=padded(p, p),
        U=np.empty((m, m)),
        v=np.empty(m),
        f=np.empty((m, p)),
        K=padded(m, p),
        s=np.empty(m),
        residual=np.empty(m),
        start=empty_diffuse_problem(p),
        GP=padded(p, p),
        PG=padded(p, p),
        scratch=np.empty((p, p)),
    )


@inline
def _predict_mean(system: System, t: int, run: _Running) -> bool:
    """Load G and W of row t and predict the mean. Returns whether W is valid."""
    a, last_a = run.a, run.last_a
    c = system.c
    if t == 0 or len(system.G) > 1:
        sparsify(system.G[t], run.G)
    if t == 0 or len(system.W) > 1:
        if not factor(system.W[t], run.scratch, last_a):
            return False
        symmetrise(system.W[t], run.W)
    for k in range(len(a)):
        last_a[k], a[k] = a[k], c[at(c, t), k]
    add_product(run.G, last_a, a)
    return True


@inline
def _predict_covariance(t: int, corner: int, run: _Running) -> None:
    # A regression's coefficients stay where they are, so G leaves most of their covariance alone.
    """P = G P G' + W, where `corner` is G's `corner_of`."""
    is_small = 2 * corner <= len(run.P)
    if is_small:
        sandwich_corner(run.G, corner, run.P, run.GP)
    else:
        sandwich(run.G, run.P, run.GP, run.PG, run.P)
    lanes.add(1.0, run.W, run.P)
    is_due = t % 16 == 15 if is_small else t % 2 == 1
    if is_due:
        mirror(run.P)


@inline
def _load_rows(system: System, y: Array, t: int, same: bool, run: _Running, out: Filtered) -> bool:
    """Make V of row t diagonal, and say whether it is valid.

    `same` says that the gaps are those of the row before.
    """
    F, V = system.F, system.V
    is_new = t == 0 or len(V) > 1 or not same
    if is_new:
        if out.info[CORRELATED]:
            valid = factor_present(V[at(V, t)], y[t], run.U, run.v)
        else:
            valid = _load_variances(V, y, t, run.v)
        if not valid:
            return False
        for i in range(len(run.v)):
            out.info[EXACT] |= run.v[i] == 0 and not math.isnan(y[t, i])
    if t == 0 or len(F) > 1 or (out.info[CORRELATED] and is_new):
        copy(F[at(F, t)], run.f)
        if out.info[CORRELATED]:
            _decorrelate_rows(run.U, run.f)
    return True


@inline
def _update_mean(
    A: Array, y: Array, t: int, width: int, run: _Running, out: Filtered, totals: Totals
) -> Totals:
    """Condition the mean on row t. δ has `width` entries, or none once it is folded in."""
    a, f, K, s, residual = run.a, run.f, run.K, run.s, run.residual
    keep = len(out.s) > 0
    m, p = f.shape
    count, squares, log_det, det = totals
    for i in range(m):
        residual[i] = y[t, i] - A[at(A, t), i]
    if out.info[CORRELATED]:
        decorrelate(run.U, residual)
    for i in range(m):
        e = residual[i]
        error = math.nan
        variance = s[i]
        if s[i] > 0:
            for k in range(p):
                e -= f[i, k] * a[k]
            for k in range(p):
                a[k] += K[i, k] * e
            count += 1
            det *= s[i]
            if not 1e-100 < det < 1e100:
                log_det, det = log_det + math.log(det), 1.0
            if width:
                left, cosines = observe_start(run.start, width, f[i], K[i], e, s[i], out.E, t, i)
                squares += left**2
                if cosines > 0:
                    variance = s[i] / cosines**2
                    error = left * math.sqrt(variance)
            else:
                squares += e * e / s[i]
                error = e
        if keep:
            out.e[t, i], out.s[t, i] = e, s[i]
            out.error[t, i], out.error_variance[t, i] = error, variance
    return count, squares, log_det, det


@inline
def _keep_moments(time: int, fold: int, run: _Running, out: Filtered) -> None:
    n = slot(time, out.info[STRIDE])
    if n >= 0:
        copy(run.a, out.mean[n])
        copy_rows(run.P, out.cov[n])
        if time < fold:
            copy(run.start.load, out.load[n])


@inline
def _keep_gains(t: int, run: _Running, out: Filtered) -> None:
    for i in range(len(run.f)):
        for k in range(len(run.a)):
            out.f[t, i, k], out.K[t, i, k] = run.f[i, k], run.K[i, k]


@inline
def _finish(R: Array, fold: int, width: int, T: int, totals: Totals, out: Filtered) -> float:
    """Estimate δ if it was never folded in, and give the log-likelihood."""
    count, squares, log_det, det = totals
    out.info[FOLD], out.info[WIDTH] = fold, width
    if fold > T:
        out.info[CULPRIT] = solve_start(R, width, out.delta)
        if out.info[CULPRIT] >= 0:
            return _fail(out, UNIDENTIFIED)
    for i in range(width):
        log_det += 2 * math.log(R[i, i])
    if len(out.s):
        rebase_kept(out, fold, width)
    loglik = -0.5 * (count * LOG_2PI + log_det + math.log(det) + squares)
    return loglik if math.isfinite(loglik) else _fail(out, OVERFLOW)


@inline
def _predict_start(system: System, t: int, run: _Running, out: Filtered) -> int:
    """Carry δ's loadings on to row t, and give the number of flat priors that open there."""
    load = run.start.load
    anchor = out.info[ANCHOR]
    multiply(run.G, load, run.scratch)
    copy(run.scratch, load)
    if t != 0 and t != anchor:
        return 0
    all_at_anchor = len(out.s) == 0
    return open_flat_priors(system.start, t, anchor, all_at_anchor, out.unit, run.a, run.P, load)


@inline
def _filter(system: System, y: Array, run: _Running, out: Filtered) -> float:
    """The loop over times. Once P is steady, only the mean is still updated."""
    T = len(y)
    keep = len(out.s) > 0
    invariant = max(len(system.F), len(system.G), len(system.V), len(system.W)) == 1
    out.info[ANCHOR] = first_observed(y)
    out.info[CORRELATED] = _is_correlated(system.V)
    out.info[EXACT] = 0
    out.info[STATUS] = FINE
    a, P = run.a, run.P
    load, R = run.start.load, run.start.R
    natural_units(system, out.unit)
    width = open_start(system, out.unit, P, load, R)
    if width < 0:
        return _fail(out, BAD_C0)
    if keep:
        _keep_moments(0, 1, run, out)

    out.info[KEPT] = T
    fold = T + 1 if width else 0
    next_fold_try = 2
    handover = earliest_handover(system, y, out)
    totals = (0, 0.0, 0.0, 1.0)
    n_flat_priors = 0
    corner = 0
    steady = False
    for t in range(T):
        time = t + 1
        same = t > 0 and same_gaps(y, t, t - 1)
        steady = repeated = steady and same
        if not _predict_mean(system, t, run):
            return _fail(out, BAD_W)
        if t == 0 or len(system.G) > 1:
            corner = corner_of(run.G, len(a))
        if not steady:
            _predict_covariance(t, corner, run)
            if time < fold:
                n_flat_priors += _predict_start(system, t, run, out)
                if time >= next_fold_try and solve_start(R, width, out.delta) < 0:
                    next_fold_try = time + 1 + time // 8
                    if try_to_fold(a, P, load, width, out):
                        fold = time
            elif invariant and time % 4 == 3:
                copy(P, run.last_P)
            elif invariant and time % 4 == 0 and time > fold + 1:
                steady = same and has_settled(P, run.last_P)
                if handover <= t < T - 16 and not math.isnan(y[t, 0]):
                    count, rest = filter_rest(
                        system, y, t, a, P, run.last_P, run.G, run.scratch, out
                    )
                    if count >= 0:
                        out.info[KEPT] = t
                        totals = totals[0] + count, totals[1] + rest, totals[2], totals[3]
                        break
                    handover = t + t // 2
            if not _load_rows(system, y, t, same, run, out):
                return _fail(out, BAD_V)
            if not _update_covariance(P, run.f, run.v, y, t, run.K, run.s):
                return _fail(out, NO_NOISE)
        totals = _update_mean(system.A, y, t, width if time < fold else 0, run, out, totals)
        if keep:
            out.steady[t] = repeated
            _keep_gains(t, run, out)
            _keep_moments(time, fold, run, out)
    # Each flat prior uses up one observation.
    totals = totals[0] - n_flat_priors, totals[1], totals[2], totals[3]
    return _finish(R, fold, width, T, totals, out)


@hot
def run_filter(system: System, y: Array, out: Filtered) -> float:
    """Filter y, of shape (T, m), and return the log-likelihood.

    On failure it returns -inf, and `out.info[STATUS]` says why.
    """
    # The arrays are made here so that the loop over times can be `inline`. Otherwise Numba counts a
    # reference, atomically, whenever the loop passes on one of the fields of `_Running`.
    return _filter(system, y, _new_run(system.m0, y.shape[1]), out)
