"""Drawing θ_0..θ_T jointly given y: by backward sampling, or by Durbin and Koopman's correction."""

import math
from typing import NamedTuple

import numpy as np

from ...linalg import lanes
from ...linalg.dense import at, dot, symmetrise
from ...linalg.factors import ROUNDING, add_noise, factor, ldl, solve
from ...linalg.lanes import copy_rows, padded, sandwich
from ...linalg.sparse import add_product, empty_sparse, sparsify
from ...runtime.jit import Array, inline, kernel, large
from ..filtering.filter import run_filter
from ..filtering.filtered import ANCHOR, EXACT, FOLD, STRIDE, WIDTH, Filtered, filtered_mean, slot
from ..smoothing.means import smooth_into
from ..system import ANCHORED, System, first_observed, is_diffuse, is_flat, settle_start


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
            v[t, i] = y[t, i] - A[at(A, t), i] - dot(F[at(F, t), i], theta[t + 1])
        total += theta[t + 1, 0]
    return math.isfinite(total)


@inline
def factor_filtered(out: Filtered, time: int, U: Array, d: Array) -> None:
    """Factor a filtered covariance, whose rounding error follows the predicted one's size."""
    cov = out.cov[slot(time, out.info[STRIDE])]
    for k in range(len(d)):
        size = abs(cov[k, k]) + (out.unit[k] if out.info[EXACT] else 0.0)
        for i in range(out.s.shape[1] if time else 0):
            if out.s[time - 1, i] > 0:
                size += out.K[time - 1, i, k] ** 2 * out.s[time - 1, i]
        d[k] = 0.1 * ROUNDING * size
    ldl(cov, d, U, d)


@large
def sample_backward(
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
            factor_filtered(out, t, C_factor, C_pivots)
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
def standard_normals(rng: np.random.Generator, n: int) -> Array:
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
    xi = standard_normals(rng, out.info[WIDTH])
    filtered_mean(out, T, xi, path.theta[T])
    factor_filtered(out, T, U, d)
    add_noise(rng, U, d, path.theta[T])
    sample_backward(rng, system, out, T, xi, path)
    return finish_path(system, y, path)


@large
def draw_noise(rng: np.random.Generator, cov: Array, noise: Array) -> bool:
    """Fill each row t of `noise` from N(0, cov_t), and say whether cov is a covariance."""
    n = noise.shape[1]
    U, d, valid = np.empty((n, n)), np.empty(n), True
    sd, is_diagonal = np.empty(n), False
    noise.fill(0.0)
    for t in range(len(noise)):
        if t == 0 or len(cov) > 1:
            valid &= factor(cov[t], U, d)
            is_diagonal = True
            for i in range(n):
                sd[i] = math.sqrt(d[i])
                for k in range(i):
                    is_diagonal &= U[k, i] == 0
        if not is_diagonal:
            add_noise(rng, U, d, noise[t])
        for i in range(n if is_diagonal else 0):
            if sd[i] > 0:
                noise[t, i] = sd[i] * rng.standard_normal()
    return valid


@kernel
def smooth_path(system: System, y: Array, out: Filtered, theta: Array, w: Array) -> bool:
    return smooth_into(system, y, out, theta, w, np.empty(theta.shape), np.empty(y.shape))


@kernel
def perturb(rng: np.random.Generator, system: System, shocks: Array) -> System:
    """A settled system with simulated noise in its intercepts. `shocks`, (T, p), gets that of W."""
    F, G, V, W, m0, C0, A, c, start = system
    (T, p), m = shocks.shape, F.shape[1]
    errors, drift, origin, U, d = (
        np.empty((T, m)),
        np.empty((T, p)),
        m0.copy(),
        np.empty((p, p)),
        np.empty(p),
    )
    factor(C0, U, d)
    add_noise(rng, U, d, origin)
    draw_noise(rng, W, shocks)
    draw_noise(rng, V, errors)
    for t in range(T):
        for k in range(p):
            drift[t, k] = shocks[t, k] + c[at(c, t), k]
        for i in range(m):
            errors[t, i] += A[at(A, t), i]
    return System(F, G, V, W, origin, C0, errors, drift, start)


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
    T, p = len(y), len(system.start)
    shocks = np.empty((T, p))
    perturbed = perturb(rng, system, shocks)
    if not smooth_path(perturbed, y, out, path.theta, path.w):
        return False
    for t in range(T):
        for k in range(p):
            path.w[t + 1, k] += shocks[t, k]
    return finish_path(system, y, path)
