"""The arrays that define one series' model, and its start."""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from ..linalg.dense import add_dense_product, at, matmul, submatrix, transpose, variance_of
from ..runtime.jit import Array, Indices, inline, kernel, large

# How a state starts. A PROPER one has the given m0 and C0. A DIFFUSE one has a flat prior at time
# 1, and an ANCHORED one at the anchor, which is the first row with an observation. `with_anchors`
# leaves DIFFUSE only where both give one likelihood. STATIONARY takes its mean and variance from
# the dynamics, and STATIONARY_VARIANCE keeps the given m0.
PROPER, DIFFUSE, ANCHORED, STATIONARY_VARIANCE, STATIONARY = range(5)
_RESIZED = "An argument of a DLM no longer has its number of states or of observed columns."


@register_jitable
def is_diffuse(start: Indices) -> NDArray[np.bool_]:
    """Which starts are flat priors. Kernels also pass the start of a single state."""
    return (start == DIFFUSE) | (start == ANCHORED)


class System(NamedTuple):
    """One series' matrices. A leading axis is time, of length 1 where nothing varies.

    C0 is zero in the rows and columns of diffuse states. `settle_start` fills in the
    stationary parts of m0 and C0, and the filter expects that to have been done.

    The filter, the smoothers and their gradient also take a *compact* V, of shape (T or 1, m, 1),
    which holds only the diagonals. Their cost is then linear in m.
    """

    F: Array  # (T or 1, m, p)
    G: Array  # (T or 1, p, p)
    V: Array  # (T or 1, m, m)
    W: Array  # (T or 1, p, p)
    m0: Array  # (p,)
    C0: Array  # (p, p)
    A: Array  # (T or 1, m)
    c: Array  # (T or 1, p)
    start: Indices  # (p,) PROPER, DIFFUSE and so on


@inline
def first_observed(y: Array) -> int:
    """The first row with a value, or 0 if there is none."""
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if not math.isnan(y[t, i]):
                return t
    return 0


@inline
def has_flat_prior(kind: int, t: int, anchor: int) -> bool:
    """Whether a state with this kind of start has a flat prior in row t."""
    return t == 0 if kind == DIFFUSE else kind == ANCHORED and t == anchor


@inline
def check_series(array: Array, B: int) -> None:
    """Guard against a leading axis of series that was resized alone."""
    if len(array) != 1 and len(array) != B:
        raise ValueError("An argument of a DLM does not have the data's number of series.")


@inline
def check_rows(array: Array, T: int, n: int) -> None:
    """Guard against an array that does not have the shape (T or 1, n, ...)."""
    if len(array) != 1 and len(array) != T:
        raise ValueError(
            "A time-varying argument or a regressor does not have the length of the data. "
            "Give them all the new length in pm.set_data."
        )
    if array.shape[1] != n:
        raise ValueError(_RESIZED)


@kernel
def check_sizes(system: System, T: int, m: int) -> None:
    """Guard against matrices that do not fit each other or the data."""
    F, G, V, W, _, _, A, c, start = system
    p = len(start)
    V_columns = 1 if V.shape[2] == 1 else m
    for matrix, rows, columns in ((F, m, p), (G, p, p), (V, m, V_columns), (W, p, p)):
        check_rows(matrix, T, rows)
        if matrix.shape[2] != columns:
            raise ValueError(_RESIZED)
    check_rows(A, T, m)
    check_rows(c, T, p)
    if len(system.m0) != p or system.C0.shape != (p, p):
        raise ValueError(_RESIZED)


@kernel
def stationary_states(start: Indices) -> Indices:
    """The positions of the states whose start comes from the dynamics."""
    states = np.empty(len(start), np.int64)
    n = 0
    for i in range(len(start)):
        if start[i] >= STATIONARY_VARIANCE:
            states[n] = i
            n += 1
    return states[:n]


@kernel
def sum_to_stationarity(G: Array, mean: Array, cov: Array) -> bool:
    """Turn (c, W) into the solution of m = c + G m and C = G C G' + W, if G is stable.

    Each pass doubles the number of terms summed in the two series.
    """
    if len(G) == 1:
        g = G[0, 0]
        mean[0] /= 1 - g
        cov[0, 0] /= (1 - g) * (1 + g)
        return abs(g) < 1
    for _ in range(50):
        size = 0.0
        for entry in G.flat:
            size += abs(entry)
        if size < 1e-17:
            return True
        add_dense_product(G, mean.copy(), mean)
        term = matmul(matmul(G, cov), transpose(G))
        for i in range(len(G)):
            for j in range(len(G)):
                cov[i, j] += 0.5 * (term[i, j] + term[j, i])
        G = matmul(G, G)
    return False


@large
def settle_start(system: System) -> bool:
    """Write the stationary parts of m0 and C0, and say whether they exist."""
    states = stationary_states(system.start)
    if len(states) == 0:
        return True
    mean = np.empty(len(states))
    cov = submatrix(system.W[0], states)
    for i, state in enumerate(states):
        mean[i] = system.c[0, state]
    stable = sum_to_stationarity(submatrix(system.G[0], states), mean, cov)
    for i, state in enumerate(states):
        if system.start[state] == STATIONARY:
            system.m0[state] = mean[i]
        for j, other in enumerate(states):
            system.C0[state, other] = cov[i, j]
    return stable


@inline
def _spread_units(G: Array, unit: Array) -> None:
    """A state is also seen through those that it enters, and may show far more strongly there."""
    p = len(unit)
    for _ in range(p):
        spreading = False
        for k in range(p):
            for i in range(p):
                if i != k and 2 * unit[i] < unit[k] * G[0, i, k] ** 2:
                    unit[k] = unit[i] / G[0, i, k] ** 2
                    spreading = True
        if not spreading:
            break


@kernel
def natural_units(system: System, unit: Array) -> None:
    """For each state, the variance at which it would rival the noise in one observation.

    No result depends on these. They keep rounding error small whatever the data's units.
    """
    F, G, V, W = system.F, system.G, system.V, system.W
    m, p = F.shape[1:]
    unit.fill(math.inf)
    for t in range(max(len(F), len(V), len(W))):
        f = at(F, t)
        v = at(V, t)
        w = at(W, t)
        for j in range(m):
            noise = variance_of(V, v, j)
            for k in range(p):
                noise += F[f, j, k] ** 2 * W[w, k, k]
            for k in range(p):
                if 0 < noise < unit[k] * F[f, j, k] ** 2:
                    unit[k] = noise / F[f, j, k] ** 2
    _spread_units(G, unit)
    # A state that is never seen takes the size of the largest disturbance.
    largest = 0.0
    for k in range(p):
        largest = max(largest, W[0, k, k])
    for k in range(p):
        if unit[k] == math.inf:
            unit[k] = largest if largest > 0 else 1.0


@inline
def _pick(array: Array, b: int, B: int) -> int:
    check_series(array, B)
    return at(array, b)


@kernel
def series_of(batch: System, y: Array, b: int) -> System:
    """The system of series `b` of y, (B, T, m), checked, with a start that is safe to settle."""
    F, G, V, W, m0, C0, A, c, start = batch
    B, T, m = y.shape
    system = System(
        F=F[_pick(F, b, B)],
        G=G[_pick(G, b, B)],
        V=V[_pick(V, b, B)],
        W=W[_pick(W, b, B)],
        m0=m0[_pick(m0, b, B)].copy(),
        C0=C0[_pick(C0, b, B)].copy(),
        A=A[_pick(A, b, B)],
        c=c[_pick(c, b, B)],
        start=start,
    )
    check_sizes(system, T, m)
    return system
