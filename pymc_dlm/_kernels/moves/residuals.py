"""The general DLM's residuals in a move's sums.

A side is the errors with V, the disturbances with W, or the start with C0.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.system import settle_start
from ..kalman.tasks import GeneralSeries
from ..linalg.dense import at, same_gaps
from ..linalg.factors import decorrelate, factor, factor_to_rank
from ..runtime.jit import Array, Indices, inline
from ..runtime.tasks import FAILED


class Gather(NamedTuple):
    """One side's share of a series' sums. Row t of the side is row `first + t` of the basis."""

    cov: Array  # (T or 1, n, n)
    residuals: Array  # (T, n)
    basis: Array  # (J, first + T or more, n)
    first: int
    bucket: Indices  # (T or 1, n); -1 for none
    counts: Array  # (buckets,)
    gram: Array  # (buckets, 1 + J, 1 + J)


@inline
def _shifts_exact_residual(cov: Array, residuals: Array, basis: Array, first: int, t: int) -> bool:
    """Whether the move would shift a residual of row t that has no variance."""
    for i in range(residuals.shape[1]):
        if cov[at(cov, t), i, i] == 0 and not math.isnan(residuals[t, i]):
            for j in range(len(basis)):
                if basis[j, first + t, i] != 0:
                    return True
    return False


def gather(side: Gather, rng: np.random.Generator) -> float:
    """Task: whiten the residuals and the basis, and add their products to the buckets."""
    cov, residuals, basis, bucket = side.cov, side.residuals, side.basis, side.bucket
    count, gram, first = side.counts, side.gram, side.first
    T, n = residuals.shape
    J = len(basis)
    U, d = np.empty((n, n)), np.empty(n)
    rows = np.empty((n, 1 + J))
    used = np.empty(n, np.uint64)
    weight = np.empty(n)
    n_used = 0
    correlated = False
    for t in range(T):
        if t == 0 or len(cov) > 1 or not same_gaps(residuals, t, t - 1):
            factor_to_rank(cov[at(cov, t)], residuals[t], U, d)
            n_used = 0
            correlated = False
            for i in range(n):
                if d[i] > 0:
                    used[n_used], weight[i] = i, 1 / d[i]
                    n_used += 1
                    for k in range(i):
                        correlated |= U[k, i] != 0
        if n_used < n and _shifts_exact_residual(cov, residuals, basis, first, t):
            return FAILED
        for a in range(n_used):
            i = used[a]
            b = bucket[at(bucket, t), i]
            if b < 0 and not correlated:
                continue
            rows[i, 0] = residuals[t, i]
            for j in range(J):
                rows[i, j + 1] = basis[j, first + t, i]
            if correlated:
                for earlier in range(a):
                    k = used[earlier]
                    for j in range(1 + J):
                        rows[i, j] -= U[k, i] * rows[k, j]
            if b >= 0:
                count[b] += 1
                for j in range(1 + J):
                    for other in range(1 + J):
                        gram[b, j, other] += weight[i] * rows[i, j] * rows[i, other]
    return 0.0


def start_factor(series: GeneralSeries, rng: np.random.Generator) -> float:
    """Task: the log density of θ_0. It also brings m0, C0 and w_0 up to date."""
    system, path = series.system, series.path
    p = len(system.start)
    U, d = np.empty((p, p)), np.empty(p)
    e = np.empty(p)
    if not (settle_start(system) and factor(system.C0, U, d)):
        return -math.inf
    for k in range(p):
        path.w[0, k] = e[k] = path.theta[0, k] - system.m0[k]
    decorrelate(U, e)
    total = 0.0
    for k in range(p):
        if d[k] > 0:
            total -= 0.5 * (math.log(d[k]) + e[k] ** 2 / d[k])
        elif system.C0[k, k] > 0 and abs(e[k]) > 1e-5 * math.sqrt(system.C0[k, k]):
            return -math.inf
    return total
