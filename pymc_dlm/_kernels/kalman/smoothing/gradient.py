"""The gradient of the log-likelihood with respect to the data and every matrix."""

import math

import numpy as np

from ...linalg.dense import at, matmul, submatrix, transpose
from ...runtime.jit import Array, Indices, inline, kernel, large
from ..filtering.filter import run_filter
from ..filtering.filtered import CHECKPOINT_STRIDE, Filtered, empty_filtered
from ..system import (
    DIFFUSE,
    STATIONARY,
    System,
    settle_start,
    stationary_states,
    sum_to_stationarity,
)
from .means import smooth_means, smooth_scores
from .second_moments import SecondMoments, smooth_variances


@kernel
def gradient_workspace(T: int, m: int, p: int, into: System) -> Filtered:
    """The arrays for a filter run. The gradients in F and G need the moments of every time."""
    stride = 1 if len(into.F) or len(into.G) else CHECKPOINT_STRIDE
    return empty_filtered(T, m, p, stride)


@kernel
def _add_outer(weight: float, left: Array, right: Array, total: Array) -> None:
    """total_t += weight · left_t right_t'."""
    if len(total) == 1:
        _add_rows(weight, (left.T @ right).reshape(1, -1), total.reshape(1, -1))
        return
    for t in range(len(total)):
        for i in range(left.shape[1]):
            for j in range(right.shape[1]):
                total[t, i, j] += weight * left[t, i] * right[t, j]


@inline
def _add_squares(weight: float, rows: Array, total: Array) -> None:
    """The diagonals of `_add_outer` of the rows with themselves, for a `total` that is compact."""
    if len(total):
        for t in range(len(rows)):
            for i in range(rows.shape[1]):
                total[at(total, t), i, 0] += weight * rows[t, i] ** 2


@inline
def _add_rows(weight: float, rows: Array, total: Array) -> None:
    """total_t += weight · rows_t. One row of `total` takes the sum, and no rows ask for nothing."""
    if len(total):
        for t in range(len(rows)):
            for i in range(rows.shape[1]):
                total[at(total, t), i] += weight * rows[t, i]


@kernel
def _add_start(system: System, r0: Array, N0: Array, into: System) -> None:
    """Add the gradient in m0 and C0."""
    start = system.start
    p = len(r0)
    C0_bar = np.empty((p, p))
    for i in range(p):
        if len(into.m0) and start[i] != STATIONARY:
            into.m0[i] += r0[i]
        for j in range(p):
            C0_bar[i, j] = 0.5 * (r0[i] * r0[j] - N0[i, j])
            if len(into.C0) and max(start[i], start[j]) < DIFFUSE:
                into.C0[i, j] += C0_bar[i, j]
    _add_stationary_start(system, r0, C0_bar, into)


@kernel
def _add_stationary_start(system: System, r0: Array, C0_bar: Array, into: System) -> None:
    """Pass the gradient in the stationary part of the start on to G, W and c."""
    start = system.start
    states = stationary_states(start)
    if len(states) == 0:
        return
    G = submatrix(system.G[0], states)
    c_bar, mean = np.empty(len(states)), np.empty(len(states))
    for i, state in enumerate(states):
        c_bar[i] = r0[state] if start[state] == STATIONARY else 0.0
        mean[i] = system.c[0, state]
    W_bar = submatrix(C0_bar, states)
    sum_to_stationarity(transpose(G), c_bar, W_bar)
    sum_to_stationarity(G, mean, np.zeros_like(G))
    G_bar = matmul(matmul(W_bar, G), submatrix(system.C0, states))
    for i, state in enumerate(states):
        if len(into.c):
            into.c[0, state] += c_bar[i]
        for j, other in enumerate(states):
            if len(into.W):
                into.W[0, state, other] += W_bar[i, j]
            if len(into.G):
                into.G[0, state, other] += 2 * G_bar[i, j] + c_bar[i] * mean[j]


@large
def add_gradient(
    system: System, y: Array, out: Filtered, entries: Indices, into: System, y_bar: Array
) -> float:
    """Add the gradient to `into` and `y_bar`, and return the log-likelihood.

    An empty array asks for nothing. G's gradient is right only at `entries`, of shape (n, 2).
    That of a compact V is compact too.
    """
    loglik = run_filter(system, y, out) if settle_start(system) else -math.inf
    if loglik == -math.inf:
        return loglik
    T, m = y.shape
    p = len(system.start)
    r, u = np.empty((T + 1, p)), np.empty((T, m))
    xi = smooth_scores(system, out, r, u)
    N = np.zeros(into.W.shape)
    N0 = np.zeros((p, p))
    D = np.zeros(into.V.shape)
    moments = SecondMoments(
        N=N, N0=N0, D=D, F=into.F, G=into.G, cov=np.empty((0, p, p)), entries=entries
    )
    smooth_variances(system, out, moments)

    for variance, total in ((N, into.W), (D, into.V)):
        totals = total.flat
        for i, entry in enumerate(variance.flat):
            totals[i] -= 0.5 * entry
    _add_outer(0.5, r[1:], r[1:], into.W)
    if into.V.shape[2] < m:
        _add_squares(0.5, u, into.V)
    else:
        _add_outer(0.5, u, u, into.V)
    for weight, rows, total in ((1.0, r[1:], into.c), (1.0, u, into.A), (-1.0, u, y_bar)):
        _add_rows(weight, rows, total)
    if len(into.F) or len(into.G):
        theta = np.empty((T + 1, p))
        smooth_means(system, out, r, xi, theta, np.empty((T + 1, p)))
        _add_outer(1.0, u, theta[1:], into.F)
        _add_outer(1.0, r[1:], theta[:-1], into.G)
    _add_start(system, r[0], N0, into)
    return loglik
