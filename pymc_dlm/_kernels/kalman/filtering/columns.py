"""More data through the gains of a filter run, for one observed column and a constant G."""

import math

import numpy as np

from ...linalg import lanes
from ...linalg.dense import add_dense_product, at, copy, dot
from ...linalg.lanes import LANES, add_scaled, flush, multiply_rows, padded
from ...linalg.sparse import add_product, empty_sparse, sparsify
from ...runtime.jit import Array, Indices, inline, kernel
from ..system import ANCHORED, System, is_diffuse
from .filtered import ANCHOR, FOLD, WIDTH, Filtered, kept_slot


@inline
def _count_diffuse(start: Indices) -> int:
    count = 0
    for kind in start:
        if is_diffuse(kind):
            count += 1
    return count


@inline
def _fold_columns(out: Filtered, j: int, X: Array, E: Array, start: Indices) -> None:
    """Move the start's estimate from the early innovations of columns j.. into the mean X."""
    T = len(out.s)
    width = out.info[WIDTH]
    early = out.info[FOLD] - 1
    diffuse = _count_diffuse(start)
    for n in range(width):
        xi = lanes.zeros()
        for t in range(early):
            if out.s[t, 0] > 0:
                xi = add_scaled(xi, out.E[t, 0, n] / math.sqrt(out.s[t, 0]), lanes.load(E, t, j))
        for t in range(early):
            if out.s[t, 0] > 0:
                weight = -out.E[t, 0, n] / math.sqrt(out.s[t, 0])
                lanes.store(E, t, j, add_scaled(lanes.load(E, t, j), weight, xi))
        for k in range(len(X)):
            lanes.store(X, k, 0, add_scaled(lanes.load(X, k, 0), out.fold_load[k, n], xi))
        for k in range(diffuse, width):
            lanes.store(E, T + k, j, add_scaled(lanes.load(E, T + k, j), out.delta[k, n], xi))


@kernel
def whiten_columns(system: System, out: Filtered, data: Array, n: int, E: Array) -> None:
    """Write the standardised innovations of the first n columns of `data`, with zero means.

    Column n gets those of the run's own data. Both arrays are padded. E has p rows after the T
    times, for the priors of a very wide start, so that E'E is data' Σ⁻¹ data.
    """
    T, p = len(data), len(system.start)
    F = system.F
    fold = out.info[FOLD]
    G = empty_sparse(p)
    root = np.empty(T)
    sparsify(system.G[0], G)
    for t in range(T):
        root[t] = 1 / math.sqrt(out.s[t, 0]) if out.s[t, 0] > 0 else 0.0
    E[T:].fill(0.0)
    for j in range(0, n, LANES):
        X, ahead = padded(p, LANES), padded(p, LANES)
        for t in range(T + 1):
            multiply_rows(G, X, ahead)
            if t + 1 == fold:
                _fold_columns(out, j, ahead, E, system.start)
            if t == T:
                break
            if root[t] > 0:
                e, row = lanes.load(data, t, j), at(F, t)
                for k in range(p):
                    if F[row, 0, k] != 0:
                        e = add_scaled(e, -F[row, 0, k], lanes.load(ahead, k, 0))
                for k in range(p):
                    lanes.store(X, k, 0, add_scaled(lanes.load(ahead, k, 0), out.K[t, 0, k], e))
                lanes.store(E, t, j, add_scaled(lanes.zeros(), root[t], e))
            else:
                copy(ahead, X)
                lanes.store(E, t, j, lanes.zeros())
            if t % 64 == 0:
                flush(X)
    diffuse = _count_diffuse(system.start)
    for t in range(T):
        E[t, n] = out.e[t, 0] * root[t] if root[t] > 0 else 0.0
    for k in range(diffuse, out.info[WIDTH]):
        E[T + k, n] = out.delta[k, p]


@inline
def _move_start(out: Filtered, xi: Array) -> None:
    """Move the estimate of δ by ξ, and with it what was kept of the times before the fold."""
    for time in range(out.info[FOLD]):
        if time and out.s[time - 1, 0] > 0:
            out.e[time - 1, 0] -= dot(xi, out.E[time - 1, 0])
        n = kept_slot(out, time)
        if n >= 0:
            add_dense_product(out.load[n], xi, out.mean[n])
    for k in range(len(xi)):
        out.delta[k, -1] = dot(xi, out.delta[k])


@kernel
def refilter(system: System, y: Array, out: Filtered) -> None:
    """Bring a run's innovations and means up to date with new y, whose gaps are the same."""
    T, p = len(y), len(system.start)
    A, c = system.A, system.c
    fold, width = out.info[FOLD], out.info[WIDTH]
    G = empty_sparse(p)
    a = system.m0.copy()
    last = np.empty(p)
    xi = np.zeros(width)
    sparsify(system.G[0], G)
    copy(a, out.mean[0])
    for t in range(T):
        for k in range(p):
            last[k], a[k] = a[k], c[at(c, t), k]
        add_product(G, last, a)
        if 0 < t == out.info[ANCHOR]:
            for k in range(p):
                a[k] *= system.start[k] != ANCHORED
        if t + 1 == fold:
            add_dense_product(out.fold_load, xi, a)
        if out.s[t, 0] > 0:
            e = y[t, 0] - A[at(A, t), 0] - dot(a, out.f[t, 0])
            for k in range(p):
                a[k] += out.K[t, 0, k] * e
            if t + 1 < fold:
                for k in range(width):
                    xi[k] += out.E[t, 0, k] * e / out.s[t, 0]
            out.e[t, 0] = e
        if kept_slot(out, t + 1) >= 0:
            copy(a, out.mean[kept_slot(out, t + 1)])
    copy(a, out.last)
    _move_start(out, xi)
