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
    y = arrays[0]
    batch = System(*arrays[1:10])
    B, _, m = y.shape
    p = len(batch.start)
    out = empty_filtered(0, m, p, 1)
    result = np.empty(B)
    for b in range(B):
        system = series_of(batch, y, b)
        result[b] = run_filter(system, y[b], out) if settle_start(system) else -math.inf
    return (result,)


@kernel
def _zeros_like(array: Array, B: int, wanted: int) -> Array:
    """Zeros for a gradient in `array`, for each of B series. They are empty unless `wanted`."""
    return np.zeros((B, array.shape[1] if wanted else 0) + array.shape[2:])  # noqa: RUF005


@kernel
def gradient(arrays: tuple[Any, ...]) -> tuple[Array, ...]:
    """Each series' gradient in y and its matrices, from (y, *System, entries, wanted)."""
    y, F, G, V, W, m0, C0, A, c, start, entries, wanted = arrays
    batch = System(F, G, V, W, m0, C0, A, c, start)
    B, T, m = y.shape
    p = len(start)
    y_bar = _zeros_like(y, B, wanted[0])
    F_bar = _zeros_like(F, B, wanted[1])
    G_bar = _zeros_like(G, B, wanted[2])
    V_bar = _zeros_like(V, B, wanted[3])
    W_bar = _zeros_like(W, B, wanted[4])
    m0_bar = _zeros_like(m0, B, wanted[5])
    C0_bar = _zeros_like(C0, B, wanted[6])
    A_bar = _zeros_like(A, B, wanted[7])
    c_bar = _zeros_like(c, B, wanted[8])
    for b in range(B):
        system = series_of(batch, y, b)
        into = System(
            F=F_bar[b],
            G=G_bar[b],
            V=V_bar[b],
            W=W_bar[b],
            m0=m0_bar[b],
            C0=C0_bar[b],
            A=A_bar[b],
            c=c_bar[b],
            start=start,
        )
        add_gradient(system, y[b], gradient_workspace(T, m, p, into), entries, into, y_bar[b])
    return y_bar, F_bar, G_bar, V_bar, W_bar, m0_bar, C0_bar, A_bar, c_bar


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
    y_bar = _zeros_like(y, B, wanted[0])
    V_bar, W_bar, m0_bar, C0_bar = np.empty(B), np.empty(B), np.empty(B), np.empty(B)
    scaled, P = np.empty(T), np.empty(T)
    for b in range(B):
        _, V_bar[b], W_bar[b], m0_bar[b], C0_bar[b] = level_gradient(
            y[b], V[at(V, b)], W[at(W, b)], m0[at(m0, b)], C0[at(C0, b)], scaled, P, y_bar[b]
        )
    return y_bar, V_bar, W_bar, m0_bar, C0_bar


@kernel
def recurse(arrays: tuple[Any, ...]) -> tuple[Array]:
    """x_t = b_t + M_t x_{t−1} from x_1 = b_1, given (b, M)."""
    x = arrays[0].copy()
    M = arrays[1]
    B, T, p = x.shape
    check_series(M, B)
    check_rows(M[0], T, p)
    for b in range(B):
        M_b = M[at(M, b)]
        for t in range(1, T):
            for i in range(p):
                for k in range(p):
                    x[b, t, i] += M_b[at(M_b, t), i, k] * x[b, t - 1, k]
    return (x,)


@kernel
def draw(inputs: tuple[Any, ...]) -> Array:
    """One series drawn forward, from the inputs of its random variable, without a batch axis."""
    rng, F, G, V, W, m0, C0, A, c, start, data, states, _, form = inputs
    system = System(F, G, V, W, m0.copy(), C0.copy(), A, c, start)
    check_sizes(system, *data.shape)
    theta = states if form[0] == GIVEN_PATH else draw_states(rng, system, data)
    return theta if form[0] == PATH else draw_observations(rng, system, theta)
