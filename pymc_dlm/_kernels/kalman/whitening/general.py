"""A signal x = A + Fθ as a function of normals z, which are standard given pseudo-observations.

A pseudo-observation is a Gaussian factor exp(b x − h x²/2) on one entry of x. The path is driven by
shocks u: p of them make the state at the anchor, and k more make each later one. A backward
information filter gives each shock's normal law given the pseudo-observations and the path so far,
and z is its standardised value. Since u is a triangular function of z whose Jacobian is known,
rounding in the filter costs speed, not accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from ...linalg import lanes
from ...linalg.dense import add_dense_product, at, copy, dot, matmul, transpose
from ...linalg.factors import factor
from ...linalg.lanes import LANES, add_scaled, mirror, padded, sandwich
from ...linalg.sparse import add_product, empty_sparse, sparsify, transposed
from ...runtime.jit import Array, Indices, inline, kernel, large
from ..simulation.paths import Path
from ..system import System, is_diffuse, settle_start


class Whitening(NamedTuple):
    """One signal, whose V must be zero. It has T m entries, and is driven by N shocks."""

    system: System
    anchor: int  # the first row in use, where every diffuse state has its flat prior
    noisy: Indices  # (k,) the states that W reaches
    origin: Array  # (p,) the prior mean at the anchor
    first: Array  # (p, p) how each shock moves the state at the anchor
    loads: Array  # (T or 1, k, p) and at later times
    gain: Array  # (N, p) a shock is centre − gain @ state + scale · z
    centre: Array  # (N,)
    scale: Array  # (N,)
    z: Array  # (N,) the standardised shocks
    u: Array  # (N,) the shocks
    pulled: Array  # (N,) the gradient in z
    x: Array  # (T m,) the signal
    h: Array  # (T m,) the pseudo-observations' precisions
    b: Array  # (T m,) their linear terms
    force: Array  # (T m,) a gradient in x


def empty_whitening(system: System, T: int, anchor: int, noisy: Indices) -> Whitening:
    """The arrays for one signal, filled with zeros."""
    m, p = system.F.shape[1:]
    k = len(noisy)
    N = p + k * (T - 1 - anchor)
    return Whitening(
        system=system,
        anchor=anchor,
        noisy=noisy,
        origin=np.zeros(p),
        first=np.zeros((p, p)),
        loads=np.zeros((len(system.W), k, p)),
        gain=np.zeros((N, p)),
        centre=np.zeros(N),
        scale=np.zeros(N),
        z=np.zeros(N),
        u=np.zeros(N),
        pulled=np.zeros(N),
        x=np.zeros(T * m),
        h=np.zeros(T * m),
        b=np.zeros(T * m),
        force=np.zeros(T * m),
    )


@large
def open_whitening(system: System, anchor: int, noisy: Indices, start: tuple[Array, ...]) -> bool:
    """Write `start`, which is (origin, first, loads), and say whether the matrices are valid."""
    origin, first, loads = start
    G, W = system.G, system.W
    p = len(system.start)
    valid = settle_start(system)
    U, d = np.empty((p, p)), np.empty(p)
    mean, P = system.m0, system.C0
    for t in range(anchor + 1):
        last = mean
        mean = system.c[at(system.c, t)].copy()
        add_dense_product(G[at(G, t)], last, mean)
        P = matmul(G[at(G, t)], transpose(matmul(G[at(G, t)], P)))
        for i in range(p):
            for j in range(p):
                if t == anchor and (is_diffuse(system.start[i]) or is_diffuse(system.start[j])):
                    P[i, j] = 0.0
                else:
                    P[i, j] += W[at(W, t), i, j]
    copy(mean, origin)
    valid &= factor(P, U, d)
    for k in range(p):
        for i in range(p):
            first[k, i] = U[k, i] * (1.0 if is_diffuse(system.start[k]) else math.sqrt(d[k]))
    for t in range(len(W)):
        valid &= factor(W[t], U, d)
        for j, k in enumerate(noisy):
            for i in range(p):
                loads[t, j, i] = U[k, i] * math.sqrt(d[k])
    return valid


@inline
def _add_outer(weights: Array, scale: float, row: Array, M: Array) -> None:
    """M += scale · weights ⊗ row[0], for padded `row` and M."""
    for k in range(len(weights)):
        if weights[k] != 0:
            for j in range(0, M.shape[1], LANES):
                total = add_scaled(lanes.load(M, k, j), scale * weights[k], lanes.load(row, 0, j))
                lanes.store(M, k, j, total)


@inline
def _integrate(
    load: Array, prior: float, least: float, Omega: Array, omega: Array, row: Array, gain: Array
) -> tuple[float, float]:
    """Integrate out a shock of this prior precision. Writes its gain; gives (centre, variance)."""
    for j in range(0, Omega.shape[1], LANES):
        total = lanes.zeros()
        for k in range(len(load)):
            if load[k] != 0:
                total = add_scaled(total, load[k], lanes.load(Omega, k, j))
        lanes.store(row, 0, j, total)
    variance = 1 / (prior + max(dot(load, row[0]), least))
    pull = dot(load, omega)
    for k in range(len(load)):
        gain[k] = variance * row[0, k]
        omega[k] -= pull * gain[k]
    _add_outer(gain, -1.0, row, Omega)
    return variance * pull, variance


def factor_general(white: Whitening, rng: np.random.Generator) -> float:
    """Task: find each shock's law. Returns the log Jacobian of z → u, or -inf."""
    system, anchor, first, loads = white.system, white.anchor, white.first, white.loads
    if not open_whitening(system, anchor, white.noisy, (white.origin, first, loads)):
        return -math.inf
    F, G, A, c = system.F, system.G, system.A, system.c
    h, b = white.h, white.b
    m, p = F.shape[1:]
    gain, centre, scale = white.gain, white.centre, white.scale
    # The later pseudo-observations have the log density omega' θ − θ' Omega θ / 2 in the state.
    Omega, left, right = padded(p, p), padded(p, p), padded(p, p)
    row = padded(1, p)
    omega = np.zeros(p)
    last = np.empty(p)
    least = np.zeros(p)
    G_back = empty_sparse(p)
    T = len(h) // m
    n = len(scale)
    log_det, det = 0.0, 1.0
    for t in range(T - 1, anchor - 1, -1):
        for i in range(m):
            f, weight = F[at(F, t), i], h[t * m + i]
            for k in range(p):
                row[0, k] = f[k]
                omega[k] += f[k] * (b[t * m + i] - weight * A[at(A, t), i])
            _add_outer(f, weight, row, Omega)
        shock_loads = loads[at(loads, t)] if t > anchor else first
        if t == anchor:
            for k in range(p):
                least[k] = 1e-14 * Omega[k, k] * is_diffuse(system.start[k])
        for j in range(len(shock_loads) - 1, -1, -1):
            n -= 1
            prior = 0.0 if t == anchor and is_diffuse(system.start[j]) else 1.0
            centre[n], variance = _integrate(
                shock_loads[j], prior, least[j], Omega, omega, row, gain[n]
            )
            scale[n], det = math.sqrt(variance), det * variance
            if not 1e-100 < det < 1e100:
                log_det, det = log_det + math.log(det), 1.0
        if t == T - 1 or len(G) > 1:
            sparsify(transpose(G[at(G, t)]), G_back)
        copy(omega, last)
        for k in range(p):
            omega[k] = 0.0
            if c[at(c, t), k] != 0:
                for j in range(p):
                    last[j] -= c[at(c, t), k] * Omega[k, j]
        add_product(G_back, last, omega)
        sandwich(G_back, Omega, left, right, Omega)
        if t % 8 == 0:
            mirror(Omega)
            lanes.flush(Omega)
    log_det += math.log(det)
    return 0.5 * log_det if math.isfinite(log_det) else -math.inf


@kernel
def run_forward(white: Whitening, is_inverse: bool) -> None:
    """Write x, and u from z or else z from u."""
    system, anchor, loads = white.system, white.anchor, white.loads
    z, u, x = white.z, white.u, white.x
    F, G, A, c = system.F, system.G, system.A, system.c
    gain = white.gain
    m, p = F.shape[1:]
    centre, scale, first = white.centre, white.scale, white.first
    theta = white.origin.copy()
    last = np.empty(p)
    G_t = empty_sparse(p)
    n = 0
    for t in range(anchor, len(x) // m):
        if t == anchor or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        if t > anchor:
            for k in range(p):
                last[k], theta[k] = theta[k], c[at(c, t), k]
            add_product(G_t, last, theta)
        shock_loads = loads[at(loads, t)] if t > anchor else first
        for j in range(len(shock_loads)):
            mean = centre[n] - dot(gain[n], theta)
            if is_inverse:
                z[n] = (u[n] - mean) / scale[n]
            else:
                u[n] = mean + scale[n] * z[n]
            shock = u[n]
            n += 1
            for k in range(p):
                theta[k] += shock * shock_loads[j, k]
        for i in range(m):
            x[t * m + i] = A[at(A, t), i] + dot(F[at(F, t), i], theta)


def build_general(white: Whitening, rng: np.random.Generator) -> float:
    """Task: write u and x from z."""
    run_forward(white, False)
    return 0.0


def pull_general(white: Whitening, rng: np.random.Generator) -> float:
    """Task: pull `force`, a gradient in x, back to the gradient in z, and write it to `pulled`."""
    F, G = white.system.F, white.system.G
    anchor, loads, first = white.anchor, white.loads, white.first
    m, p = F.shape[1:]
    gain, scale, force = white.gain, white.scale, white.force
    slope = np.zeros(p)
    last = np.empty(p)
    G_t = empty_sparse(p)
    pulled = white.pulled
    G_back = transposed(G_t)
    T = len(force) // m
    n = len(scale)
    for t in range(T - 1, anchor - 1, -1):
        for i in range(m):
            f, weight = F[at(F, t), i], force[t * m + i]
            for k in range(p):
                slope[k] += weight * f[k]
        shock_loads = loads[at(loads, t)] if t > anchor else first
        for j in range(len(shock_loads) - 1, -1, -1):
            n -= 1
            weight = dot(shock_loads[j], slope)
            pulled[n], row = scale[n] * weight, gain[n]
            for k in range(p):
                slope[k] -= weight * row[k]
        if t == T - 1 or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        for k in range(p):
            last[k], slope[k] = slope[k], 0.0
        add_product(G_back, last, slope)
    return 0.0


@kernel
def squared_shocks(u: Array, start: Indices) -> float:
    """Minus twice the log prior of the shocks."""
    total = dot(u[len(start) :], u[len(start) :])
    for k in range(len(start)):
        total += 0.0 if is_diffuse(start[k]) else u[k] ** 2
    return total


@kernel
def read_shocks(white: Whitening, path: Path, rng: np.random.Generator) -> None:
    """Write u from a path. A shock that moves nothing is drawn from its prior."""
    anchor = white.anchor
    p = len(white.origin)
    n = 0
    left = np.empty(p)
    for t in range(anchor, len(path.v)):
        for k in range(p):
            left[k] = path.w[t + 1, k] if t > anchor else path.theta[t + 1, k] - white.origin[k]
        shock_loads = white.loads[at(white.loads, t)] if t > anchor else white.first
        for j in range(len(shock_loads)):
            state = white.noisy[j] if t > anchor else j
            load = shock_loads[j, state]
            shock = left[state] / load if load > 0 else rng.standard_normal()
            for k in range(p):
                left[k] -= shock * shock_loads[j, k]
            white.u[n] = shock
            n += 1
