"""The single-move sampler: each state given its two neighbours."""

import math

import numpy as np

from ..kalman.simulation.paths import finish_path
from ..kalman.system import first_observed, has_flat_prior, settle_start
from ..kalman.tasks import GeneralSeries
from ..linalg.dense import add_dense_product, at, copy, matmul, transpose
from ..linalg.factors import draw_from_precision, factor_present, solve
from ..runtime.jit import Array, kernel
from ..runtime.tasks import FAILED


@kernel
def _observe(H: Array, cov: Array, z: Array, Q: Array, b: Array) -> None:
    """Add the precision and the linear term of z ~ N(H θ, cov). NaN entries of z say nothing."""
    n, p = H.shape
    U, d = np.empty((n, n)), np.empty(n)
    column = np.empty(n)
    factor_present(cov, z, U, d)
    for k in range(p):
        for i in range(n):
            column[i] = H[i, k]
        solve(U, d, column)
        for i in range(n):
            if not math.isnan(z[i]):
                b[k] += column[i] * z[i]
                for j in range(p):
                    Q[k, j] += column[i] * H[i, j]


def single_move(series: GeneralSeries, rng: np.random.Generator) -> float:
    """Task: redraw θ_1..θ_T one at a time. V and W have full rank, and θ_0 is integrated out."""
    system, y, theta = series.system, series.y, series.path.theta
    F, G, V, W, m0, C0, A, c, start = system
    if not settle_start(system):
        return FAILED
    T, m = y.shape
    p = len(start)
    anchor = first_observed(y)
    Q = np.empty((p, p))  # the precision of one state given all else
    b = np.empty(p)  # and its linear term
    z = np.empty(p)
    data = np.empty(m)
    identity = np.zeros((p, p))
    first_cov = matmul(matmul(G[0], C0), transpose(G[0]))
    for i in range(p):
        identity[i, i] = 1.0
        for j in range(p):
            first_cov[i, j] += W[0, i, j]
    for t in range(T):
        Q.fill(0.0)
        b.fill(0.0)
        for k in range(p):
            z[k] = math.nan if has_flat_prior(start[k], t, anchor) else c[at(c, t), k]
        add_dense_product(G[at(G, t)], theta[t] if t else m0, z)
        _observe(identity, W[at(W, t)] if t else first_cov, z, Q, b)
        for i in range(m):
            data[i] = y[t, i] - A[at(A, t), i]
        _observe(F[at(F, t)], V[at(V, t)], data, Q, b)
        if t < T - 1:
            for k in range(p):
                starts_anew = has_flat_prior(start[k], t + 1, anchor)
                z[k] = math.nan if starts_anew else theta[t + 2, k] - c[at(c, t + 1), k]
            _observe(G[at(G, t + 1)], W[at(W, t + 1)], z, Q, b)
        if not draw_from_precision(rng, Q, b):
            return FAILED
        copy(b, theta[t + 1])
    return 0.0 if finish_path(system, y, series.path) else FAILED
