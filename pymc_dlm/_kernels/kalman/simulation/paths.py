"""Drawing θ_0..θ_T jointly given y: by backward sampling, or by Durbin and Koopman's correction."""

import math
from typing import NamedTuple

import numpy as np

from ...linalg import lanes
from ...linalg.dense import at, dot, is_diagonal, symmetrise, variance_of
from ...linalg.factors import ROUNDING, add_noise, factor, ldl, solve
from ...linalg.lanes import copy_rows, padded, sandwich
from ...linalg.sparse import add_product, empty_sparse, sparsify
from ...runtime.jit import Array, inline, kernel, large
from ..filtering.filter import run_filter
from ..filtering.filtered import ANCHOR, EXACT, FOLD, STRIDE, WIDTH, Filtered, filtered_mean, slot
from ..smoothing.means import smooth_into
from ..system import ANCHORED, System, first_observed, has_flat_prior, is_diffuse, settle_start


class Path(NamedTuple):
    """States with their disturbances and errors.

    w is kept beside θ because differences of θ lose it when W is tiny. w_0 is θ_0 − m0. NaN marks
    a term that the model lacks: v at a gap, and w where a state has a flat prior.
    """

    theta: Array  # (T + 1, p)
    w: Array  # (T + 1, p)
    v: Array  # (T, m)


@kernel
def empty_path(T: int, m: int, p: int) -> Path:
    return Path(theta=np.zeros((T + 1, p)), w=np.zeros((T + 1, p)), v=np.zeros((T, m)))


@kernel
def finish_path(system: System, y: Array, path: Path) -> bool:
    """Fill in the errors and the terms of the start, and say whether the path is finite."""
    F, A = system.F, system.A
    theta, w, v = path
    p = len(system.start)
    total = 0.0
    for k in range(p):
        w[0, k] = theta[0, k] - system.m0[k]
        if is_diffuse(system.start[k]):
            row = first_observed(y) if system.start[k] == ANCHORED else 0
            w[row + 1, k] = math.nan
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
        if time:
            for i in range(out.s.shape[1]):
                if out.s[time - 1, i] > 0:
                    size += out.K[time - 1, i, k] ** 2 * out.s[time - 1, i]
        d[k] = 0.1 * ROUNDING * size
    ldl(cov, d, U, d)


@inline
def _factor_predicted(system: System, out: Filtered, t: int, P: Array, U: Array, d: Array) -> None:
    """Factor P, the predicted covariance of row t. At the fold it first gains the share of ξ."""
    p = len(d)
    for i in range(p):
        if t + 1 == out.info[FOLD]:
            for j in range(p):
                for k in range(out.info[WIDTH]):
                    P[i, j] += out.fold_load[i, k] * out.fold_load[j, k]
        d[i] = ROUNDING * (abs(P[i, i]) + (out.unit[i] if out.info[EXACT] else 0.0))
        # A state with a flat prior says nothing of what came before it.
        if has_flat_prior(system.start[i], t, out.info[ANCHOR]):
            d[i] = math.nan
    ldl(P, d, U, d)


@inline
def _correct_start(out: Filtered, t: int, gap: Array, xi: Array, state: Array) -> None:
    """At the fold, the correction also moves ξ, and through it the state."""
    for k in range(len(xi)):
        change = 0.0
        for i in range(len(state)):
            change -= out.fold_load[i, k] * gap[i]
        xi[k] += change
        for i in range(len(state)):
            state[i] += out.load[t, i, k] * change


@large
def sample_backward(
    rng: np.random.Generator, system: System, out: Filtered, last: int, xi: Array, path: Path
) -> None:
    """Draw θ_t given θ_{t+1}, for t from last − 1 down to 0, and ξ on the way.

    Each state is drawn from the filtered law and then corrected, so that only the predicted
    covariance is inverted and singular ones need no special case.
    """
    G, W, c = system.G, system.W, system.c
    theta, w, _ = path
    p = len(system.start)
    fold = out.info[FOLD]
    C_factor, P_factor, W_factor = np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    C_pivots, P_pivots, W_pivots = np.empty(p), np.empty(p), np.empty(p)
    W_t, P, GC, CG = padded(p, p), padded(p, p), padded(p, p), padded(p, p)
    gap = np.empty(p)
    G_t = empty_sparse(p)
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
            _factor_predicted(system, out, t, P, P_factor, P_pivots)

        state = theta[t]
        shock = w[t + 1]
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
        if t + 1 == fold:
            _correct_start(out, t, gap, xi, state)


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
    """Fill each row t of `noise` from N(0, cov_t), and say whether cov is a covariance.

    `cov` may hold only the diagonals, as a compact V does.
    """
    n = noise.shape[1]
    U, d = np.empty((n, cov.shape[2])), np.empty(n)
    valid = True
    sd = np.empty(n)
    is_independent = False
    noise.fill(0.0)
    for t in range(len(noise)):
        if t == 0 or len(cov) > 1:
            is_independent = is_diagonal(cov, t)
            if is_independent:
                for i in range(n):
                    variance = variance_of(cov, t, i)
                    valid &= 0 <= variance < math.inf
                    sd[i] = math.sqrt(variance) if 0 < variance < math.inf else 0.0
            else:
                valid &= factor(cov[t], U, d)
        if is_independent:
            for i in range(n):
                if sd[i] > 0:
                    noise[t, i] = sd[i] * rng.standard_normal()
        else:
            add_noise(rng, U, d, noise[t])
    return valid


@kernel
def smooth_path(system: System, y: Array, out: Filtered, theta: Array, w: Array) -> bool:
    """`smooth_into`, for a caller that needs only the states and the disturbances."""
    return smooth_into(system, y, out, theta, w, np.empty(theta.shape), np.empty(y.shape))


@kernel
def perturb(rng: np.random.Generator, system: System, shocks: Array) -> System:
    """A settled system with simulated noise in its intercepts. `shocks`, (T, p), gets that of W."""
    F, G, V, W, m0, C0, A, c, start = system
    T, p = shocks.shape
    m = F.shape[1]
    errors = np.empty((T, m))
    drift = np.empty((T, p))
    origin = m0.copy()
    U, d = np.empty((p, p)), np.empty(p)
    factor(C0, U, d)
    add_noise(rng, U, d, origin)
    draw_noise(rng, W, shocks)
    draw_noise(rng, V, errors)
    for t in range(T):
        for k in range(p):
            drift[t, k] = shocks[t, k] + c[at(c, t), k]
        for i in range(m):
            errors[t, i] += A[at(A, t), i]
    return System(F=F, G=G, V=V, W=W, m0=origin, C0=C0, A=errors, c=drift, start=start)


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
