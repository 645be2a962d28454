"""Backward passes over a filter run: smoothed means, and the variances behind them.

r_t is the derivative of the log-likelihood with respect to the predicted state, and u_t that
with respect to the observation's mean. N_t and D_t are their variances, as in Durbin and Koopman.
"""

from typing import NamedTuple

import numpy as np

from .filtered import CORRELATED, FOLD, STRIDE, WIDTH, Filtered, filtered_mean, has_settled, slot
from .jit import Array, Indices, inline, kernel
from .linalg import (
    add_dense_product,
    add_product,
    at,
    back_substitute,
    copy,
    dot,
    empty_sparse,
    matmul,
    multiply,
    sandwich,
    sparsify,
    transposed,
)
from .system import System


class Curvature(NamedTuple):
    """Outputs of `smooth_variances`, which adds to them.

    A leading axis of length 0 means not wanted, and of length 1 summed over time. The last three
    need a filter run with stride 1.
    """

    N: Array  # (T, p, p)
    N0: Array  # (p, p)
    D: Array  # (T, m, m)
    F: Array  # (T, m, p) Cov(V⁻¹v_t, θ_t | y)
    G: Array  # (T, p, p) Cov(W⁻¹w_t, θ_{t-1} | y), at `entries` only
    cov: Array  # (T, p, p) Var(θ_t | y)
    entries: Indices  # (n, 2)


@inline
def pull_back(out: Filtered, t: int, i: int, xi: Array, r: Array) -> float:
    """Carry r back through observation i of row t, and return its u."""
    e = out.e[t, i]
    if t + 1 < out.info[FOLD]:
        for k in range(len(xi)):
            e -= out.E[t, i, k] * xi[k]
    u = e / out.s[t, i]
    for k in range(len(r)):
        u -= out.K[t, i, k] * r[k]
    for k in range(len(r)):
        r[k] += out.f[t, i, k] * u
    return u


@kernel
def smooth_scores(system: System, out: Filtered, r: Array, u: Array) -> Array:
    """Write r, (T + 1, p), and u, (T, m), and return the smoothed ξ. u is 0 at a gap."""
    (T, m), p = u.shape, r.shape[1]
    G, G_t = system.G, empty_sparse(p)
    G_back = transposed(G_t)
    xi, current = np.zeros(out.info[WIDTH]), np.zeros(p)
    for t in range(T - 1, -1, -1):
        for i in range(m - 1, -1, -1):
            u[t, i] = pull_back(out, t, i, xi, current) if out.s[t, i] > 0 else 0.0
        if out.info[CORRELATED]:
            back_substitute(out.U[t], u[t])
        if t + 1 == out.info[FOLD]:
            for k in range(len(xi)):
                for j in range(p):
                    xi[k] += out.fold_load[j, k] * current[j]
        if t == T - 1 or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        for k in range(p):
            r[t + 1, k], current[k] = current[k], 0.0
        add_product(G_back, r[t + 1], current)
    copy(current, r[0])
    return xi


@kernel
def smooth_means(
    system: System, out: Filtered, r: Array, xi: Array, theta: Array, w: Array
) -> None:
    """Write the smoothed states and disturbances, (T + 1, p); w_0 is θ_0 − m0."""
    G, W, c = system.G, system.W, system.c
    T, p = len(r) - 1, r.shape[1]
    G_t, W_t, ahead = empty_sparse(p), empty_sparse(p), np.empty(p)
    stride, G_back = out.info[STRIDE], transposed(G_t)
    for time in range(T + 1):
        t, n = time - 1, slot(time, stride)
        if time > 0:
            if time == 1 or len(W) > 1:
                sparsify(W[t], W_t)
            for k in range(p):
                w[time, k] = 0.0
            add_product(W_t, r[time], w[time])
        if n < 0:
            for k in range(p):
                theta[time, k] = c[at(c, t), k] + w[time, k]
            add_product(G_t, theta[t], theta[time])
        if time < T and (time == 0 or len(G) > 1):
            sparsify(G[time], G_t)
        if n >= 0:
            filtered_mean(out, time, xi, theta[time])
            if time < T:
                ahead.fill(0.0)
                add_product(G_back, r[time + 1], ahead)
                add_dense_product(out.cov[n], ahead, theta[time])
    for k in range(p):
        w[0, k] = theta[0, k] - system.m0[k]


@inline
def widen(N: Array, f: Array, K: Array, s: float, g: Array, D: float) -> float:
    """Carry N back through one observation.

    On entry g and D hold any terms that ξ adds to Cov(r, u) and Var(u). On exit g is the
    covariance of u with the new r, and Var(u) is returned.
    """
    p = len(f)
    for k in range(p):
        weight = K[k]
        for j in range(p):
            g[j] -= weight * N[k, j]
    D += 1.0 / s - dot(K, g)
    for k in range(p):
        weight = f[k]
        if weight != 0:
            for j in range(p):
                N[k, j] += weight * (g[j] + D * f[j])
            for j in range(p):
                N[j, k] += weight * g[j]
    for j in range(p):
        g[j] += D * f[j]
    return D


@kernel
def _start_terms(out: Filtered, t: int, i: int, Z: Array, S: Array, g: Array, zeta: Array) -> float:
    """What the error in ξ adds to one observation's terms before the fold; also updates Z.

    S is Var(ξ | y), and Z is minus the covariance of ξ with W⁻¹w given y.
    """
    p, width = Z.shape
    s, D = out.s[t, i], 0.0
    for k in range(width):
        spread = carried = 0.0
        for j in range(width):
            spread += S[k, j] * out.E[t, i, j] / s
        for j in range(p):
            carried += out.K[t, i, j] * Z[j, k]
            g[j] -= Z[j, k] * out.E[t, i, k] / s
        zeta[k] = spread - carried
        D -= zeta[k] * out.E[t, i, k] / s
    for j in range(p):
        for k in range(width):
            Z[j, k] += out.f[t, i, j] * zeta[k]
    return D


@kernel
def _add_state_covariance(
    out: Filtered, time: int, N: Array, Z: Array, S: Array, cov: Array
) -> None:
    C = out.cov[time]
    p, width = Z.shape
    half = matmul(matmul(C, N), C)
    for i in range(p):
        for j in range(p):
            half[i, j] = 0.5 * (C[i, j] - half[i, j])
    if time < out.info[FOLD]:
        load = out.load[time]
        CZ = matmul(C, Z)
        for i in range(p):
            for k in range(width):
                weight = 0.5 * dot(S[k], load[i]) - CZ[i, k]
                for j in range(p):
                    half[i, j] += weight * load[j, k]
    for i in range(p):
        for j in range(p):
            cov[i, j] += half[i, j] + half[j, i]


@kernel
def _error_state_covariance(out: Filtered, t: int, h: Array, zeta: Array, rows: Array) -> None:
    """Write Cov(V⁻¹v_t, θ_t | y), transposed, from the predicted moments of time t + 1."""
    (m, p), width = h.shape, zeta.shape[1]
    early = t + 1 < out.info[FOLD]
    for j in range(m):
        for k in range(p):
            rows[k, j] = -dot(h[j], out.cov[t + 1, k])
            if early:
                rows[k, j] -= dot(zeta[j], out.load[t + 1, k])
        for i in range(m):
            if out.s[t, i] > 0:
                weight = out.s[t, i] * dot(h[j], out.K[t, i])
                for k in range(width if early else 0):
                    weight += out.E[t, i, k] * zeta[j, k]
                for k in range(p):
                    rows[k, j] -= weight * out.K[t, i, k]


@kernel
def smooth_variances(system: System, out: Filtered, into: Curvature) -> None:
    """Add the wanted second moments to `into`. They do not depend on the values of y."""
    G, (T, m, p) = system.G, out.K.shape
    fold, width = out.info[FOLD], out.info[WIDTH]
    N, last_N, GN, zero = np.zeros((p, p)), np.zeros((p, p)), np.empty((p, p)), np.zeros((p, p))
    Z, GZ, S = np.zeros((p, width)), np.empty((p, width)), np.zeros((width, width))
    for k in range(width):
        S[k, k] = 1.0
    D, h, zeta, rows = np.empty((m, m)), np.empty((m, p)), np.empty((m, width)), np.empty((p, m))
    G_t = empty_sparse(p)
    G_back = transposed(G_t)
    summed = max(len(into.N), len(into.D), len(into.F), len(into.G)) <= 1 and len(into.cov) == 0

    t, saved = T - 1, -1
    while t >= 0:
        time, repeats = t + 1, 1
        early = time < fold
        # Where both the filter and N have settled, every time adds the same terms.
        if summed and out.steady[t]:
            if saved == t + 1 and has_settled(N, last_N):
                while out.steady[t - repeats]:
                    repeats += 1
            elif t % 4 == 0:
                copy(N, last_N)
                saved = t
        if len(into.cov):
            _add_state_covariance(out, time, N, Z, S, into.cov[t])

        D.fill(0.0)
        h.fill(0.0)
        zeta.fill(0.0)
        for i in range(m - 1, -1, -1):
            s = out.s[t, i]
            if s == 0:
                continue
            extra = _start_terms(out, t, i, Z, S, h[i], zeta[i]) if early else 0.0
            D[i, i] = widen(N, out.f[t, i], out.K[t, i], s, h[i], extra)
            for j in range(i + 1, m):
                cross = -dot(out.K[t, i], h[j])
                if early:
                    cross -= dot(zeta[j], out.E[t, i]) / s
                D[i, j] = D[j, i] = cross
                for k in range(p):
                    h[j, k] += out.f[t, i, k] * cross

        if len(into.F):
            _error_state_covariance(out, t, h, zeta, rows)
            for k in range(p):
                if out.info[CORRELATED]:
                    back_substitute(out.U[t], rows[k])
                for i in range(m):
                    into.F[at(into.F, t), i, k] += repeats * rows[k, i]
        if len(into.D):
            for _ in range(2 if out.info[CORRELATED] else 0):
                for i in range(m):
                    back_substitute(out.U[t], D[i])
                for i in range(m):
                    for j in range(i):
                        D[i, j], D[j, i] = D[j, i], D[i, j]
            _add(repeats, D, into.D[at(into.D, t)])
        if len(into.N):
            _add(repeats, N, into.N[at(into.N, t)])

        if time == fold:
            for i in range(p):
                for j in range(p):
                    for k in range(width):
                        Z[i, k] += N[i, j] * out.fold_load[j, k]
            for j in range(p):
                for i in range(width):
                    for k in range(width):
                        S[i, k] -= out.fold_load[j, i] * Z[j, k]

        if t == T - 1 or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        sandwich(G_back, N, zero, GN, N)
        for n in range(len(into.entries) if len(into.G) else 0):
            i, k = into.entries[n, 0], into.entries[n, 1]
            total = 0.0
            for j in range(p):
                total += GN[j, i] * out.cov[t, k, j]
            if time <= fold:
                total += dot(Z[i], out.load[t, k])
            into.G[at(into.G, t), i, k] -= repeats * total
        if time <= fold:
            multiply(G_back, Z, GZ)
            copy(GZ, Z)
        t -= repeats
    _add(1, N, into.N0)


@inline
def _add(weight: int, M: Array, total: Array) -> None:
    flat, flat_total = M.flat, total.flat
    for i in range(M.size):
        flat_total[i] += weight * flat[i]
