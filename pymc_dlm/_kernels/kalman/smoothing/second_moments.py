"""The backward pass for second moments, which do not depend on the values of y.

N_t and D_t are the variances of the smoother's r_t and u_t, as in Durbin and Koopman. Matrices
with p columns are padded; see `lanes`.
"""

from typing import NamedTuple

import numpy as np

from ...linalg import lanes
from ...linalg.dense import at, copy, dot, matmul, transpose
from ...linalg.factors import back_substitute
from ...linalg.lanes import LANES, add_combination, add_scaled, copy_rows, mirror, padded, sandwich
from ...linalg.sparse import empty_sparse, multiply, sparsify
from ...runtime.jit import Array, Indices, inline, kernel, large
from ..filtering.diffuse import forget_anchored
from ..filtering.filtered import ANCHOR, CORRELATED, FOLD, WIDTH, Filtered, has_settled
from ..system import System
from .correlations import empty_error_factor, load_error_factor


class SecondMoments(NamedTuple):
    """Outputs of `smooth_variances`, which adds to them.

    A leading axis of length 0 means not wanted, and of length 1 summed over time. The last three
    need a filter run with stride 1.
    """

    N: Array  # (T, p, p)
    N0: Array  # (p, p)
    D: Array  # (T, m, m), or (T, m, 1) for its diagonal alone, which needs a compact V
    F: Array  # (T, m, p) Cov(V⁻¹v_t, θ_t | y)
    G: Array  # (T, p, p) Cov(W⁻¹w_t, θ_{t-1} | y), in the columns of `entries` only
    cov: Array  # (T, p, p) Var(θ_t | y)
    entries: Indices  # (n, 2)


def wanted_moments(p: int, **wanted: Array) -> SecondMoments:
    """Outputs that ask for the named arrays alone."""
    unwanted = dict.fromkeys(("N", "D", "F", "G", "cov"), np.empty((0, p, p)))
    arrays = {"N0": np.zeros((p, p)), **unwanted, **wanted}
    return SecondMoments(**arrays, entries=np.empty((0, 2), np.int64))


@inline
def widen(N: Array, f: Array, K: Array, s: float, g: Array, i: int, D: float) -> float:
    """Carry N back through the observation in row i of f, K and g. K need not be padded.

    On entry g and D hold any terms that ξ adds to Cov(r, u) and Var(u). On exit g is the
    covariance of u with the new r, and Var(u) is returned.
    """
    add_combination(-1.0, K[i], N, g, i)
    D += 1.0 / s - dot(K[i], g[i])
    for j in range(0, len(N), LANES):
        f_part = lanes.load(f, i, j)
        g_part = add_scaled(lanes.load(g, i, j), D, f_part)
        for k in range(len(N)):
            row = add_scaled(lanes.load(N, k, j), f[i, k], g_part)
            lanes.store(N, k, j, add_scaled(row, g[i, k], f_part))
    for j in range(0, len(N), LANES):
        lanes.store(g, i, j, add_scaled(lanes.load(g, i, j), D, lanes.load(f, i, j)))
    return D


@kernel
def _start_terms(out: Filtered, t: int, i: int, Z: Array, S: Array, g: Array, zeta: Array) -> float:
    """What the error in ξ adds to one observation's terms before the fold; also updates Z.

    S is Var(ξ | y), and Z is minus the covariance of ξ with W⁻¹w given y.
    """
    p, width = Z.shape
    s = out.s[t, i]
    D = 0.0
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
    """Add Var(θ | y) of one time to `cov`."""
    C = out.cov[time]
    p, width = Z.shape
    half = matmul(C, transpose(matmul(C, N)))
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


@inline
def _observe(
    out: Filtered, t: int, N: Array, f: Array, h: Array, zeta: Array, D: Array, i: int
) -> None:
    """Carry N back through observation i, and with it the covariances of the row's later u."""
    s = out.s[t, i]
    K = out.K[t]
    early = t + 1 < out.info[FOLD]
    D[i, i] = widen(N, f, K, s, h, i, D[i, i])
    for j in range(i + 1, len(D)):
        cross = -dot(K[i], h[j])
        if early:
            cross -= dot(zeta[j], out.E[t, i]) / s
        D[i, j] = D[j, i] = cross
        for k in range(0, len(N), LANES):
            lanes.store(h, j, k, add_scaled(lanes.load(h, j, k), cross, lanes.load(f, i, k)))


@inline
def _add_error_state_covariance(
    out: Filtered, t: int, U: Array, h: Array, zeta: Array, rows: Array, repeats: int, total: Array
) -> None:
    """Add Cov(V⁻¹v_t, θ_t | y), from the predicted moments of time t + 1. `rows` is scratch."""
    p, m = rows.shape
    width = zeta.shape[1]
    early = t + 1 < out.info[FOLD]
    for j in range(m):
        for k in range(p):
            rows[k, j] = -dot(out.cov[t + 1, k], h[j])
            if early:
                rows[k, j] -= dot(zeta[j], out.load[t + 1, k])
        for i in range(m):
            if out.s[t, i] > 0:
                weight = out.s[t, i] * dot(out.K[t, i], h[j])
                if early:
                    for k in range(width):
                        weight += out.E[t, i, k] * zeta[j, k]
                for k in range(p):
                    rows[k, j] -= weight * out.K[t, i, k]
    for k in range(p):
        if out.info[CORRELATED]:
            back_substitute(U, rows[k])
        for i in range(m):
            total[i, k] += repeats * rows[k, i]


@inline
def _add_error_variance(out: Filtered, U: Array, D: Array, repeats: int, total: Array) -> None:
    """Add D, which is overwritten, in the terms of the V that the model was given."""
    m = len(D)
    if out.info[CORRELATED]:
        # Solving and transposing twice gives U⁻¹ D U⁻ᵀ.
        for _ in range(2):
            for i in range(m):
                back_substitute(U, D[i])
            for i in range(m):
                for j in range(i):
                    D[i, j], D[j, i] = D[j, i], D[i, j]
    for i in range(m):
        for j in range(m):
            total[i, j] += repeats * D[i, j]


class _Predicted(NamedTuple):
    """The filter's moments just before one observation of a row."""

    cov: Array  # (p, p)
    load: Array  # (p, p) as in `Filtered`


@inline
def _add_one_error_state_covariance(
    out: Filtered,
    t: int,
    i: int,
    h: Array,
    zeta: Array,
    before: _Predicted,
    repeats: int,
    total: Array,
) -> None:
    """Add Cov(V⁻¹v_t, θ_t | y) of observation i alone, just after `widen` has passed it.

    `before` comes with the moments after that observation, and leaves with those before it.
    """
    cov, load = before
    K = out.K[t, i]
    early = t + 1 < out.info[FOLD]
    for k in range(len(K)):
        weight = out.s[t, i] * K[k]
        for j in range(len(K)):
            cov[k, j] += weight * K[j]
        covariance = -dot(cov[k], h)
        if early:
            for j in range(len(zeta)):
                load[k, j] += K[k] * out.E[t, i, j]
            covariance -= dot(zeta, load[k])
        total[i, k] += repeats * covariance


@inline
def _add_shock_state_covariance(
    out: Filtered, t: int, GN: Array, Z: Array, wanted: Indices, repeats: int, total: Array
) -> None:
    """Add the `wanted` rows of Cov(θ_t, W⁻¹w_{t+1} | y)."""
    for k in range(len(GN)):
        if wanted[k]:
            add_combination(-repeats, out.cov[t, k], GN, total, k)
            if t < out.info[FOLD]:
                for i in range(len(GN)):
                    total[k, i] -= repeats * dot(Z[i], out.load[t, k])


@inline
def _move_sum(total: Array, out: Array) -> None:
    """Move a padded sum into `out`, transposed."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[j, i] += total[i, j]
    total.fill(0.0)


@inline
def _cross_fold(out: Filtered, N: Array, Z: Array, S: Array) -> None:
    """At the fold, pass on to ξ what the later data say of the state. See `_start_terms`."""
    p, width = Z.shape
    for i in range(p):
        for j in range(p):
            for k in range(width):
                Z[i, k] += N[i, j] * out.fold_load[j, k]
    for j in range(p):
        for i in range(width):
            for k in range(width):
                S[i, k] -= out.fold_load[j, i] * Z[j, k]


@large
def smooth_variances(system: System, out: Filtered, into: SecondMoments) -> None:
    """Add the wanted second moments to `into`."""
    G = system.G
    T, m, p = out.K.shape
    fold, width = out.info[FOLD], out.info[WIDTH]
    N, last_N, GN, NG = padded(p, p), padded(p, p), padded(p, p), padded(p, p)
    N_sum, G_sum = padded(p, p), padded(p, p)
    f, h = padded(m, p), padded(m, p)
    Z = np.zeros((p, width))
    GZ = np.empty((p, width))
    S = np.zeros((width, width))
    for k in range(width):
        S[k, k] = 1.0
    # Only the covariances between the errors of one row make the cost grow with m².
    is_compact = system.V.shape[2] < m
    needs_pairs = (len(into.D) > 0 and into.D.shape[2] == m) or (len(into.F) > 0 and not is_compact)
    D = np.empty((m, m) if needs_pairs else (0, 0))
    before = _Predicted(cov=np.empty((p, p)), load=np.empty((p, p)))
    factor = empty_error_factor(out)
    zeta = np.empty((m, width))
    rows = np.empty((p, m))
    G_back = empty_sparse(p)
    wanted = np.zeros(p, np.int64)
    for n in range(len(into.entries)):
        wanted[into.entries[n, 1]] = 1
    summed = max(len(into.N), len(into.D), len(into.F), len(into.G)) <= 1 and len(into.cov) == 0

    t = T - 1
    saved = -1
    while t >= 0:
        time = t + 1
        repeats = 1
        early = time < fold
        # Where both the filter and N have settled, every time adds the same terms.
        if summed and out.steady[t]:
            if saved == t + 1 and has_settled(N, last_N):
                while out.steady[t - repeats]:
                    repeats += 1
            elif t % 4 == 0:
                copy(N, last_N)
                saved = t
        is_last = t < repeats
        if len(into.cov):
            _add_state_covariance(out, time, N, Z, S, into.cov[t])

        D.fill(0.0)
        h.fill(0.0)
        if early:
            zeta.fill(0.0)
        copy_rows(out.f[t], f)
        if len(into.F) and not needs_pairs:
            copy(out.cov[time], before.cov)
            if early:
                copy(out.load[time], before.load)
        for i in range(m - 1, -1, -1):
            if out.s[t, i] == 0:
                continue
            variance = _start_terms(out, t, i, Z, S, h[i], zeta[i]) if early else 0.0
            if needs_pairs:
                D[i, i] = variance
                _observe(out, t, N, f, h, zeta, D, i)
                continue
            variance = widen(N, f, out.K[t], out.s[t, i], h, i, variance)
            if len(into.D):
                into.D[at(into.D, t), i, 0] += repeats * variance
            if len(into.F):
                total = into.F[at(into.F, t)]
                _add_one_error_state_covariance(out, t, i, h[i], zeta[i], before, repeats, total)

        if 0 < t == out.info[ANCHOR]:
            forget_anchored(system.start, Z)
            forget_anchored(system.start, N)
            forget_anchored(system.start, N.T[:p])

        if needs_pairs:
            U = factor.U
            if out.info[CORRELATED]:
                load_error_factor(system.V, out.s, t, factor)
            if len(into.F):
                _add_error_state_covariance(
                    out, t, U, h, zeta, rows, repeats, into.F[at(into.F, t)]
                )
            if len(into.D):
                _add_error_variance(out, U, D, repeats, into.D[at(into.D, t)])
        if len(into.N):
            lanes.add(repeats, N, N_sum)
            if is_last or len(into.N) > 1:
                _move_sum(N_sum, into.N[at(into.N, t)])

        if time == fold:
            _cross_fold(out, N, Z, S)

        if t == T - 1 or len(G) > 1:
            sparsify(transpose(G[at(G, t)]), G_back)
        sandwich(G_back, N, GN, NG, N)
        if t % 2:
            mirror(N)
        if len(into.G):
            _add_shock_state_covariance(out, t, GN, Z, wanted, repeats, G_sum)
            if is_last or len(into.G) > 1:
                _move_sum(G_sum, into.G[at(into.G, t)])
        if time <= fold:
            multiply(G_back, Z, GZ)
            copy(GZ, Z)
        t -= repeats
    _move_sum(N, into.N0)
