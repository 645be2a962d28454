"""What the PyTensor Ops run. Every array has a leading axis of series, or of length 1 if shared."""

import math
from typing import Any

import numpy as np

from ..linalg.dense import at
from ..runtime.jit import Array, kernel
from .filtering.filter import run_filter
from .filtering.filtered import empty_filtered
from .local_level.recursions import level_gradient, level_loglik
from .simulation.forward import draw_observations, draw_states
from .smoothing.gradient import add_gradient, gradient_workspace
from .system import System, check_rows, check_series, check_sizes, series_of, settle_start

# What a random variable stands for: y with the states integrated out, the states, or y given them.
MARGINAL, PATH, GIVEN_PATH = range(3)


@kernel
def loglik(arrays: tuple[Any, ...]) -> tuple[Array]:
    """Log-likelihoods, from (y, *System)."""
    y, batch = arrays[0], System(*arrays[1:10])
    (B, _, m), p = y.shape, len(batch.start)
    out, result = empty_filtered(0, m, p, 1), np.empty(B)
    for b in range(B):
        system = series_of(batch, y, b)
        result[b] = run_filter(system, y[b], out) if settle_start(system) else -math.inf
    return (result,)


@kernel
def _room(array: Array, B: int, wanted: int) -> Array:
    return np.zeros((B, array.shape[1] if wanted else 0) + array.shape[2:])  # noqa: RUF005


@kernel
def gradient(arrays: tuple[Any, ...]) -> tuple[Array, ...]:
    """Each series' gradient in y and its matrices, from (y, *System, entries, wanted)."""
    y, F, G, V, W, m0, C0, A, c, start, entries, wanted = arrays
    batch, (B, T, m), p = System(F, G, V, W, m0, C0, A, c, start), y.shape, len(start)
    y_, F_, G_ = _room(y, B, wanted[0]), _room(F, B, wanted[1]), _room(G, B, wanted[2])
    V_, W_, m0_ = _room(V, B, wanted[3]), _room(W, B, wanted[4]), _room(m0, B, wanted[5])
    C0_, A_, c_ = _room(C0, B, wanted[6]), _room(A, B, wanted[7]), _room(c, B, wanted[8])
    for b in range(B):
        system = series_of(batch, y, b)
        into = System(F_[b], G_[b], V_[b], W_[b], m0_[b], C0_[b], A_[b], c_[b], start)
        add_gradient(system, y[b], gradient_workspace(T, m, p, into), entries, into, y_[b])
    return y_, F_, G_, V_, W_, m0_, C0_, A_, c_


@kernel
def loglik_of_level(arrays: tuple[Any, ...]) -> tuple[Array]:
    """Log-likelihoods of the local level, from (y, V, W, m0, C0)."""
    y, V, W, m0, C0 = arrays
    for array in (V, W, m0, C0):
        check_series(array, len(y))
    result = np.empty(len(y))
    for b in range(len(y)):
        result[b] = level_loglik(y[b], V[at(V, b)], W[at(W, b)], m0[at(m0, b)], C0[at(C0, b)])
    return (result,)


@kernel
def gradient_of_level(arrays: tuple[Any, ...]) -> tuple[Array, ...]:
    """Each series' gradient in (y, V, W, m0, C0), from those and `wanted`."""
    y, V, W, m0, C0, wanted = arrays
    B, T = y.shape
    for array in (V, W, m0, C0):
        check_series(array, B)
    y_, V_, W_, m0_, C0_ = (
        _room(y, B, wanted[0]),
        np.empty(B),
        np.empty(B),
        np.empty(B),
        np.empty(B),
    )
    scaled, P = np.empty(T), np.empty(T)
    for b in range(B):
        _, V_[b], W_[b], m0_[b], C0_[b] = level_gradient(
            y[b], V[at(V, b)], W[at(W, b)], m0[at(m0, b)], C0[at(C0, b)], scaled, P, y_[b]
        )
    return y_, V_, W_, m0_, C0_


@kernel
def recurse(arrays: tuple[Any, ...]) -> tuple[Array]:
    """x_t = b_t + M_t x_{t−1} from x_1 = b_1, given (b, M)."""
    x, M = arrays[0].copy(), arrays[1]
    B, T, p = x.shape
    check_series(M, B)
    check_rows(M[0], T, p)
    for b in range(B):
        own = M[at(M, b)]
        for t in range(1, T):
            for i in range(p):
                for k in range(p):
                    x[b, t, i] += own[at(own, t), i, k] * x[b, t - 1, k]
    return (x,)


@kernel
def draw(inputs: tuple[Any, ...]) -> Array:
    """One series drawn forward, from the inputs of its random variable, without a batch axis."""
    rng, F, G, V, W, m0, C0, A, c, start, data, states, _, form = inputs
    system = System(F, G, V, W, m0.copy(), C0.copy(), A, c, start)
    check_sizes(system, *data.shape)
    theta = states if form[0] == GIVEN_PATH else draw_states(rng, system, data)
    return theta if form[0] == PATH else draw_observations(rng, system, theta)
