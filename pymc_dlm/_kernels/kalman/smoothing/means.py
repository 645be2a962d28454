"""The backward pass over a filter run that gives smoothed means.

r_t is the derivative of the log-likelihood with respect to the predicted state, and u_t that
with respect to the observation's mean, as in Durbin and Koopman.
"""

import math

import numpy as np

from ...linalg.dense import add_dense_product, at, copy, dot
from ...linalg.factors import back_substitute
from ...linalg.sparse import add_product, empty_sparse, sparsify, transposed
from ...runtime.jit import Array, inline, kernel, large
from ..filtering.filter import run_filter
from ..filtering.filtered import (
    ANCHOR,
    CAREFUL,
    CORRELATED,
    FOLD,
    KEPT,
    WIDTH,
    Filtered,
    filtered_mean,
    kept_slot,
)
from ..system import ANCHORED, System, is_diffuse
from .correlations import empty_error_factor, load_error_factor


@inline
def pull_back(out: Filtered, t: int, i: int, xi: Array, r: Array) -> float:
    """Carry r back through observation i of row t, and return its u."""
    e = out.e[t, i]
    if t + 1 < out.info[FOLD]:
        for k in range(len(xi)):
            e -= out.E[t, i, k] * xi[k]
    u = e / out.s[t, i] - dot(r, out.K[t, i])
    for k in range(len(r)):
        r[k] += out.f[t, i, k] * u
    return u


@large
def smooth_scores(system: System, out: Filtered, r: Array, u: Array) -> Array:
    """Write r, (T + 1, p), and u, (T, m), and return the smoothed ξ. u is 0 at a gap."""
    T, m = u.shape
    p = r.shape[1]
    G = system.G
    G_t = empty_sparse(p)
    G_back = transposed(G_t)
    xi = np.zeros(out.info[WIDTH])
    current = np.zeros(p)
    factor = empty_error_factor(out)
    for t in range(T - 1, -1, -1):
        for i in range(m - 1, -1, -1):
            u[t, i] = pull_back(out, t, i, xi, current) if out.s[t, i] > 0 else 0.0
        if out.info[CORRELATED]:
            load_error_factor(system.V, out.s, t, factor)
            back_substitute(factor.U, u[t])
        if t + 1 == out.info[FOLD]:
            for k in range(len(xi)):
                for j in range(p):
                    xi[k] += out.fold_load[j, k] * current[j]
        if 0 < t == out.info[ANCHOR]:
            for k in range(p):
                current[k] *= system.start[k] != ANCHORED
        if t == T - 1 or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        for k in range(p):
            r[t + 1, k], current[k] = current[k], 0.0
        add_product(G_back, r[t + 1], current)
    copy(current, r[0])
    return xi


@kernel
def _place_anchored(system: System, out: Filtered, xi: Array, theta: Array) -> None:
    """At the anchor, an anchored state is its entry of δ."""
    column = 0
    for k in range(len(theta)):
        if system.start[k] == ANCHORED:
            theta[k] = out.delta[column, -1] + dot(xi, out.delta[column])
        if is_diffuse(system.start[k]):
            column += 1


@large
def smooth_means(
    system: System, out: Filtered, r: Array, xi: Array, theta: Array, w: Array
) -> None:
    """Write the smoothed states and disturbances, (T + 1, p); w_0 is θ_0 − m0."""
    G, W, c = system.G, system.W, system.c
    T = len(r) - 1
    p = r.shape[1]
    G_t, W_t = empty_sparse(p), empty_sparse(p)
    ahead = np.empty(p)
    G_back = transposed(G_t)
    for time in range(T + 1):
        t = time - 1
        n = kept_slot(out, time)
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
            if t == out.info[ANCHOR]:
                _place_anchored(system, out, xi, theta[time])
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


@kernel
def has_not_drifted(system: System, out: Filtered, theta: Array) -> bool:
    """Whether a path that was summed up with no kept moments ends at the filter's own mean."""
    T = len(theta) - 1
    agrees = True
    if out.info[KEPT] < T:
        share = min(1e-6, 1e-4 * math.sqrt(system.V[0, 0, 0] / out.s[out.info[KEPT], 0]))
        for k in range(len(out.last)):
            allowed = share * math.sqrt(out.unit[k]) + 1e-12 * abs(out.last[k])
            agrees &= abs(theta[T, k] - out.last[k]) <= allowed
    return agrees


@kernel
def smooth_into(
    system: System, y: Array, out: Filtered, theta: Array, w: Array, r: Array, u: Array
) -> bool:
    """Filter and smooth the means, from a settled start. Returns whether it succeeded."""
    # If the rank-one recursions let the path drift, a second run does without them.
    for careful in range(2):
        out.info[CAREFUL] = careful
        loglik = run_filter(system, y, out)
        out.info[CAREFUL] = 0
        if loglik == -math.inf:
            return False
        smooth_means(system, out, r, smooth_scores(system, out, r, u), theta, w)
        if has_not_drifted(system, out, theta):
            break
    return True
