"""Three simulation smoothers, each of which draws θ_0..θ_T jointly given y."""

import math
from typing import NamedTuple

import numpy as np

from . import lanes
from .curvature import widen
from .filter import run_filter
from .filtered import ANCHOR, ANCHOR_STRIDE, EXACT, FOLD, WIDTH, Filtered, filtered_mean
from .jit import Array, inline, kernel
from .lanes import add_combination, copy_rows, mirror, padded, sandwich
from .linalg import (
    ROUNDING,
    add_noise,
    add_product,
    at,
    copy,
    dot,
    empty_sparse,
    factor,
    ldl,
    solve,
    sparsify,
    symmetrise,
    transpose,
)
from .smoother import pull_back, smooth_means, smooth_scores
from .system import ANCHORED, System, first_observed, is_diffuse, is_flat, settle_start

# The stride of the filter run that each smoother needs.
STRIDES = {"ffbs": 1, "durbin-koopman": ANCHOR_STRIDE, "dejong-shephard": 1}


class Path(NamedTuple):
    """States with their disturbances and errors.

    w is kept beside θ because differences of θ lose it when W is tiny. w_0 is θ_0 − m0. NaN marks
    a term that the model lacks: v at a gap, and w where a diffuse state is flat.
    """

    theta: Array  # (T + 1, p)
    w: Array  # (T + 1, p)
    v: Array  # (T, m)


@kernel
def empty_path(T: int, m: int, p: int) -> Path:
    return Path(np.zeros((T + 1, p)), np.zeros((T + 1, p)), np.zeros((T, m)))


@kernel
def finish_path(system: System, y: Array, path: Path) -> bool:
    """Fill in the errors and the terms of the start, and say whether the path is finite."""
    F, A, (theta, w, v) = system.F, system.A, path
    p, total = len(system.start), 0.0
    for k in range(p):
        w[0, k] = theta[0, k] - system.m0[k]
        if is_diffuse(system.start[k]):
            w[1 + (first_observed(y) if system.start[k] == ANCHORED else 0), k] = math.nan
    for t in range(len(y)):
        for i in range(y.shape[1]):
            fitted = 0.0
            for k in range(p):
                fitted += F[at(F, t), i, k] * theta[t + 1, k]
            v[t, i] = y[t, i] - A[at(A, t), i] - fitted
        total += theta[t + 1, 0]
    return math.isfinite(total)


@inline
def _factor_filtered(out: Filtered, time: int, U: Array, d: Array) -> None:
    """Factor a filtered covariance, whose rounding error follows the predicted one's size."""
    for k in range(len(d)):
        size = abs(out.cov[time, k, k]) + (out.unit[k] if out.info[EXACT] else 0.0)
        for i in range(out.s.shape[1] if time else 0):
            if out.s[time - 1, i] > 0:
                size += out.K[time - 1, i, k] ** 2 * out.s[time - 1, i]
        d[k] = 0.1 * ROUNDING * size
    ldl(out.cov[time], d, U, d)


@kernel
def _sample_backward(
    rng: np.random.Generator, system: System, out: Filtered, last: int, xi: Array, path: Path
) -> None:
    """Draw θ_t given θ_{t+1}, for t from last − 1 down to 0, and ξ on the way.

    Each step draws from the filtered law and then corrects that draw, so that only the predicted
    covariance is inverted and singular ones need no special case.
    """
    G, W, c, (theta, w, _) = system.G, system.W, system.c, path
    p, fold = len(system.start), out.info[FOLD]
    C_factor, P_factor, W_factor = np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    C_pivots, P_pivots, W_pivots = np.empty(p), np.empty(p), np.empty(p)
    W_t, P, GC, CG = padded(p, p), padded(p, p), padded(p, p), padded(p, p)
    gap, G_t = np.empty(p), empty_sparse(p)
    for t in range(last - 1, -1, -1):
        first = t == last - 1
        if first or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        if first or len(W) > 1:
            symmetrise(W[at(W, t)], W_t)
            factor(W_t, W_factor, W_pivots)
        if first or not out.steady[t]:
            _factor_filtered(out, t, C_factor, C_pivots)
            copy_rows(out.cov[t], P)
            sandwich(G_t, P, GC, CG, P)
            lanes.add(1.0, W_t, P)
            for i in range(p):
                for j in range(p if t + 1 == fold else 0):
                    for k in range(len(xi)):
                        P[i, j] += out.fold_load[i, k] * out.fold_load[j, k]
                P_pivots[i] = ROUNDING * (abs(P[i, i]) + (out.unit[i] if out.info[EXACT] else 0.0))
                # A flat state says nothing of what came before it.
                if is_flat(system.start[i], t, out.info[ANCHOR]):
                    P_pivots[i] = math.nan
            ldl(P, P_pivots, P_factor, P_pivots)

        state, shock = theta[t], w[t + 1]
        filtered_mean(out, t, xi, state)
        add_noise(rng, C_factor, C_pivots, state)
        shock.fill(0.0)
        add_noise(rng, W_factor, W_pivots, shock)
        for k in range(p):
            gap[k] = c[at(c, t), k] + shock[k] - theta[t + 1, k]
        add_product(G_t, state, gap)
        solve(P_factor, P_pivots, gap)
        for i in range(p):
            weight = gap[i]
            for k in range(p):
                state[k] -= weight * GC[i, k]
            for k in range(p):
                shock[k] -= weight * W_t[i, k]
        for k in range(len(xi) if t + 1 == fold else 0):
            change = 0.0
            for i in range(p):
                change -= out.fold_load[i, k] * gap[i]
            xi[k] += change
            for i in range(p):
                state[i] += out.load[t, i, k] * change


@kernel
def _standard_normals(rng: np.random.Generator, n: int) -> Array:
    z = np.empty(n)
    for k in range(n):
        z[k] = rng.standard_normal()
    return z


@kernel
def ffbs(rng: np.random.Generator, system: System, y: Array, out: Filtered, path: Path) -> bool:
    """Forward filtering, backward sampling. Returns whether it succeeded."""
    if not settle_start(system) or run_filter(system, y, out) == -math.inf:
        return False
    T, p = len(y), len(system.start)
    U, d = np.empty((p, p)), np.empty(p)
    xi = _standard_normals(rng, out.info[WIDTH])
    filtered_mean(out, T, xi, path.theta[T])
    _factor_filtered(out, T, U, d)
    add_noise(rng, U, d, path.theta[T])
    _sample_backward(rng, system, out, T, xi, path)
    return finish_path(system, y, path)


@kernel
def draw_noise(rng: np.random.Generator, cov: Array, noise: Array) -> bool:
    """Fill each row t of `noise` from N(0, cov_t), and say whether cov is a covariance."""
    n = noise.shape[1]
    U, d, valid = np.empty((n, n)), np.empty(n), True
    noise.fill(0.0)
    for t in range(len(noise)):
        if t == 0 or len(cov) > 1:
            valid &= factor(cov[t], U, d)
        add_noise(rng, U, d, noise[t])
    return valid


@kernel
def smooth_path(system: System, y: Array, out: Filtered, theta: Array, w: Array) -> bool:
    """Filter and smooth the means, from a settled start. Returns whether it succeeded."""
    if run_filter(system, y, out) == -math.inf:
        return False
    r = np.empty_like(theta)
    xi = smooth_scores(system, out, r, np.empty_like(y))
    smooth_means(system, out, r, xi, theta, w)
    return True


@kernel
def durbin_koopman(
    rng: np.random.Generator, system: System, y: Array, out: Filtered, path: Path
) -> bool:
    """The mean-correction smoother. Returns whether it succeeded.

    By linearity, a simulated path plus the smoothed mean of (data − simulated data) is the
    smoothed mean of a model whose intercepts carry the simulated noise. That form never builds
    the simulated path, which an explosive G would overflow, and counts A, c and m0 once.
    """
    if not settle_start(system):
        return False
    F, G, V, W, m0, C0, A, c, start = system
    (T, m), p = y.shape, len(start)
    shocks, errors, drift = np.empty((T, p)), np.empty((T, m)), np.empty((T, p))
    origin, U, d = m0.copy(), np.empty((p, p)), np.empty(p)
    factor(C0, U, d)
    add_noise(rng, U, d, origin)
    draw_noise(rng, W, shocks)
    draw_noise(rng, V, errors)
    for t in range(T):
        for k in range(p):
            drift[t, k] = shocks[t, k] + c[at(c, t), k]
        for i in range(m):
            errors[t, i] += A[at(A, t), i]
    perturbed = System(F, G, V, W, origin, C0, errors, drift, start)
    if not smooth_path(perturbed, y, out, path.theta, path.w):
        return False
    for t in range(T):
        for k in range(p):
            path.w[t + 1, k] += shocks[t, k]
    return finish_path(system, y, path)


@inline
def _reveal(
    rng: np.random.Generator, loading: Array, r: Array, N: Array, Nl: Array
) -> tuple[float, float]:
    """Draw a standard normal that moves the state by `loading`, and condition r and N on it.

    Returns the draw, and the variance that it had given the data. The first row of the padded `Nl`
    is scratch.
    """
    p = len(r)
    for j in range(p):
        Nl[0, j] = 0.0
    add_combination(1.0, loading, N, Nl, 0)
    mean, variance = dot(loading, r), 1.0 - dot(loading, Nl[0])
    if variance < 1e-10:
        return mean, variance
    error = math.sqrt(variance) * rng.standard_normal()
    for k in range(p):
        weight = Nl[0, k] / variance
        r[k] -= weight * error
        for j in range(0, p, lanes.LANES):
            lanes.store(
                N, k, j, lanes.add_scaled(lanes.load(N, k, j), weight, lanes.load(Nl, 0, j))
            )
    return mean + error, variance


@inline
def _reveal_all(
    rng: np.random.Generator, U: Array, d: Array, r: Array, N: Array, x: Array, scratch: Array
) -> float:
    """x += the part of the state's error whose prior covariance is U' diag(d) U.

    Returns the smallest share of its prior variance that any direction had left.
    """
    loading, least = scratch[1, : len(d)], 1.0
    for j in range(len(d)):
        if d[j] > 0:
            for k in range(len(d)):
                loading[k] = U[j, k] * math.sqrt(d[j])
            z, variance = _reveal(rng, loading, r, N, scratch)
            least = min(least, variance)
            for k in range(len(d)):
                x[k] += loading[k] * z
    return least


@kernel
def _reveal_back_to(
    rng: np.random.Generator, system: System, out: Filtered, earliest: int, path: Path
) -> tuple[int, Array, float]:
    """Draw disturbances back to the time `earliest` at most, and then the state before them.

    Returns that state's time, ξ, and the smallest share of its variance that the state had left.
    """
    G, W, (theta, w, _), (T, m, p) = system.G, system.W, path, out.K.shape
    r, N, GN, NG = np.zeros(p), padded(p, p), padded(p, p), padded(p, p)
    U, d, scratch, f, h = np.empty((p, p)), np.empty(p), padded(2, p), padded(m, p), padded(m, p)
    xi, G_back = _standard_normals(rng, out.info[WIDTH]), empty_sparse(p)
    safe_r, safe_N, safe_xi, g, probe = r.copy(), N.copy(), xi.copy(), np.empty(p), np.empty(p)
    for k in range(p):
        probe[k] = math.sqrt((k + 1) / p / out.unit[k])
    w.fill(0.0)
    anchor = T
    while anchor > earliest:
        t, least = anchor - 1, 1.0
        copy_rows(out.f[t], f)
        h.fill(0.0)
        for i in range(m - 1, -1, -1):
            if out.s[t, i] > 0:
                pull_back(out, t, i, xi, r)
                widen(N, f, out.K[t], out.s[t, i], h, i, 0.0)
        for k in range(len(xi) if anchor == out.info[FOLD] else 0):
            for j in range(p):
                g[j] = out.fold_load[j, k]
            xi[k], variance = _reveal(rng, g, r, N, scratch)
            least = min(least, variance)
        if anchor == T or len(W) > 1:
            factor(W[at(W, t)], U, d)
        least = min(least, _reveal_all(rng, U, d, r, N, w[anchor], scratch))
        if anchor == T or len(G) > 1:
            sparsify(transpose(G[at(G, t)]), G_back)
        sandwich(G_back, N, GN, NG, N)
        mirror(N)
        for vector in (r, probe):
            for k in range(p):
                g[k], vector[k] = (vector[k] if abs(vector[k]) > 1e-150 else 0.0), 0.0
            add_product(G_back, g, vector)
        accurate = least > 1e-7
        for k in range(p):
            accurate &= N[k, k] * out.unit[k] < 1e5 and probe[k] ** 2 * out.unit[k] < 1e14
        if not accurate:
            break
        copy(r, safe_r)
        copy(N, safe_N)
        copy(xi, safe_xi)
        anchor = t

    filtered_mean(out, anchor, safe_xi, theta[anchor])
    _factor_filtered(out, anchor, U, d)
    return anchor, safe_xi, _reveal_all(rng, U, d, safe_r, safe_N, theta[anchor], scratch)


@kernel
def dejong_shephard(
    rng: np.random.Generator, system: System, y: Array, out: Filtered, path: Path
) -> bool:
    """Draw each disturbance given the data and the later ones. Returns whether it succeeded.

    The recursion runs back to the last flat state, which is drawn outright, and sums up from
    there. Nearly exact observations or an explosive G make it magnify rounding error. Then it
    stops at a later state, before that happens, and backward sampling draws the earlier ones.
    """
    if not settle_start(system) or run_filter(system, y, out) == -math.inf:
        return False
    G, c, (theta, w, _), T, p = system.G, system.c, path, len(y), len(system.start)
    G_t = empty_sparse(p)
    earliest = np.int64(1)
    for kind in system.start:
        earliest = 1 + out.info[ANCHOR] if kind == ANCHORED else earliest
    anchor, xi, least = _reveal_back_to(rng, system, out, earliest, path)
    while least < 1e-8 and anchor < T:
        # What is left of the state's variance is lost to rounding, yet G would magnify it. This
        # depends on the matrices alone, so drawing again biases nothing.
        anchor, xi, least = _reveal_back_to(rng, system, out, (anchor + T + 1) // 2, path)
    _sample_backward(rng, system, out, anchor, xi, path)
    for t in range(anchor, T):
        if t == anchor or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        for k in range(p):
            theta[t + 1, k] = c[at(c, t), k] + w[t + 1, k]
        add_product(G_t, theta[t], theta[t + 1])
    return finish_path(system, y, path)
