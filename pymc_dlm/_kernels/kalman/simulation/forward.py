"""Forward draws from the model."""

import math

import numpy as np

from ...linalg.dense import add_dense_product, at, copy, dot, matmul
from ...linalg.factors import add_noise, factor
from ...linalg.sparse import add_product, empty_sparse, sparsify
from ...runtime.jit import Array, kernel
from ..system import System, check_rows, check_sizes, first_observed, is_diffuse, settle_start
from .paths import draw_noise


@kernel
def fit_start(system: System, y: Array) -> None:
    """Move the diffuse states of m0 until the noiseless model fits the first observations.

    Each observation that reveals a new direction is matched, along that direction alone.
    """
    F, G, A, c = system.F, system.G, system.A, system.c
    p = len(system.start)
    effect = np.zeros((p, p))  # how the state moves with m0
    known = np.zeros((p, p))  # the directions that are matched so far, as orthonormal rows
    n_diffuse, n_known = 0, 0
    for k in range(p):
        if is_diffuse(system.start[k]):
            effect[k, k] = 1.0
            n_diffuse += 1
    mean = system.m0.copy()
    shift = np.zeros(p)
    row = np.empty(p)
    for t in range(len(y)):
        if n_known == n_diffuse:
            break
        previous = mean
        mean = c[at(c, t)].copy()
        add_dense_product(G[at(G, t)], previous, mean)
        effect = matmul(G[at(G, t)], effect)
        rows = matmul(F[at(F, t)], effect)
        for i in range(y.shape[1]):
            miss = y[t, i] - A[at(A, t), i] - dot(F[at(F, t), i], mean) - dot(rows[i], shift)
            copy(rows[i], row)
            for j in range(n_known):
                overlap = dot(row, known[j])
                for k in range(p):
                    row[k] -= overlap * known[j, k]
            size = dot(row, row)
            # A barely new direction would turn the noise into an absurd start.
            if n_known < n_diffuse and not math.isnan(miss) and size > 1e-4 * dot(rows[i], rows[i]):
                for k in range(p):
                    shift[k] += miss * row[k] / size
                    known[n_known, k] = row[k] / math.sqrt(size)
                n_known += 1
    for k in range(p):
        system.m0[k] += shift[k]


@kernel
def simulate_states(rng: np.random.Generator, system: System, origin: Array, theta: Array) -> bool:
    """Draw the rows of `theta` forward from the state `origin`; False if W is invalid."""
    G = empty_sparse(len(origin))
    c = system.c
    valid = draw_noise(rng, system.W, theta)
    for t in range(len(theta)):
        if t == 0 or len(system.G) > 1:
            sparsify(system.G[t], G)
        for k in range(len(origin)):
            theta[t, k] += c[at(c, t), k]
        add_product(G, theta[t - 1] if t else origin, theta[t])
    return valid


@kernel
def simulate_observations(rng: np.random.Generator, system: System, theta: Array, y: Array) -> bool:
    """Draw y given the states of the same times; False if V is invalid."""
    F, A = system.F, system.A
    valid = draw_noise(rng, system.V, y)
    for t in range(len(y)):
        for i in range(y.shape[1]):
            y[t, i] += A[at(A, t), i]
        add_dense_product(F[at(F, t)], theta[t], y[t])
    return valid


@kernel
def _from_row(system: System, t: int) -> System:
    """The system without its first t times. It shares the start."""
    F, G, V, W, m0, C0, A, c, start = system
    return System(
        F=F[at(F, t) :],
        G=G[at(G, t) :],
        V=V[at(V, t) :],
        W=W[at(W, t) :],
        m0=m0,
        C0=C0,
        A=A[at(A, t) :],
        c=c[at(c, t) :],
        start=start,
    )


@kernel
def draw_states(rng: np.random.Generator, system: System, data: Array) -> Array:
    """θ_1..θ_T from the prior, with diffuse states started where and when `data` begin."""
    T, p = len(data), len(system.start)
    theta = np.empty((T, p))
    U, d = np.empty((p, p)), np.empty(p)
    if not settle_start(system):
        raise ValueError("A stationary start needs a stable G, and these parameters give none.")
    anchor = first_observed(data)
    later = _from_row(system, anchor)
    fit_start(later, data[anchor:])
    valid = factor(system.C0, U, d)
    origin = system.m0.copy()
    add_noise(rng, U, d, origin)
    if anchor:
        valid &= simulate_states(rng, system, origin, theta[:anchor])
        for k in range(p):
            origin[k] = system.m0[k] if is_diffuse(system.start[k]) else theta[anchor - 1, k]
    if not (valid and simulate_states(rng, later, origin, theta[anchor:])):
        raise ValueError("W and C0 must be finite and positive semi-definite to draw from a DLM.")
    return theta


@kernel
def draw_observations(rng: np.random.Generator, system: System, theta: Array) -> Array:
    """y given θ_1..θ_T."""
    T = len(theta)
    m = system.F.shape[1]
    check_sizes(system, T, m)
    check_rows(theta, T, len(system.start))
    y = np.empty((T, m))
    if not simulate_observations(rng, system, theta, y):
        raise ValueError("V must be finite and positive semi-definite to draw from a DLM.")
    return y
