"""The law of the states with which the common series start, and their density."""

import math
from typing import NamedTuple

from ..linalg.dense import LOG_2PI
from ..linalg.factors import decorrelate
from ..runtime.borrowed import Borrowed
from ..runtime.jit import Array, Indices, inline, large, uncounted
from .arrays import factor_definite, gather

# Powers of G that are this small add only rounding error to a stationary covariance.
_NEGLIGIBLE_POWER = 1e-8
_MAX_DOUBLINGS = 50


class StartLaw(NamedTuple):
    """The law of the n states with which x starts. The first ones are stationary."""

    states: Indices  # (n, 2) the source and the lag of each
    m0: Indices  # (n,) places; -1 where the mean is the stationary one
    C0: Indices  # (n, n) places
    G: Indices  # places of the stationary states' dynamics
    W: Indices
    c: Indices
    # `settle` leaves the mean here, and the covariance's factor in U and d.
    mean: Array
    U: Array
    d: Array
    is_stable: Indices  # (1,) whether the stationary states had a stationary law
    cov: Array  # scratch, like the rest
    deviations: Array
    matrices: Array  # (4, stationary states, stationary states)


@inline
def _multiply(A: Array, B: Array, out: Array) -> None:
    """out = A B. A may be sparse, as a companion matrix's first powers are."""
    n = len(A)
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
        for l in range(n):
            entry = A[i, l]
            if entry != 0:
                for j in range(n):
                    out[i, j] += entry * B[l, j]


@inline
def _sum_to_stationarity(matrices: Array, mean: Array, before: Array, cov: Array) -> bool:
    """Turn (c, W) into the stationary mean and covariance, and say whether they exist.

    G is `matrices[0]`. Each pass doubles the number of terms in the two series.
    """
    G, total, product, spare = matrices[0], matrices[1], matrices[2], matrices[3]
    n = len(G)
    for _ in range(_MAX_DOUBLINGS):
        for i in range(n):
            before[i] = mean[i]
        size = 0.0
        for i in range(n):
            for j in range(n):
                mean[i] += G[i, j] * before[j]
                size += abs(G[i, j])
        if size < _NEGLIGIBLE_POWER:
            for i in range(n):
                for j in range(n):
                    cov[i, j] = total[i, j]
            return True
        if not size < 1e100:
            return False
        _multiply(G, total, product)
        for i in range(n):
            for j in range(i + 1):
                term = 0.0
                for l in range(n):
                    term += product[i, l] * G[j, l]
                total[i, j] += term
                total[j, i] = total[i, j]
        _multiply(G, G, spare)
        G, spare = spare, G
    return False


@inline
def _settle(series: Borrowed) -> bool:
    registers, start = series.registers, series.start
    mean, cov, matrices = start.mean, start.cov, start.matrices
    gather(registers, start.C0, cov)
    if len(start.c):
        gather(registers, start.G, matrices[0])
        gather(registers, start.W, matrices[1])
        for i in range(len(start.c)):
            mean[i] = registers[start.c[i]]
        start.is_stable[0] = _sum_to_stationarity(matrices, mean, start.deviations, cov)
        if not start.is_stable[0]:
            return False
    for i in range(len(mean)):
        if start.m0[i] >= 0:
            mean[i] = registers[start.m0[i]]
    return factor_definite(cov, start.U, start.d)


@large
def settle(series: Borrowed) -> bool:
    """Work out the start's mean and covariance, and say whether that is positive definite."""
    return _settle(series)


@inline
def write_deviations(series: Borrowed) -> None:
    """Write the starting states less their mean, which must have been settled."""
    start = series.start
    deviations = start.deviations
    time = series.pad + series.origin
    for i in range(len(deviations)):
        deviations[i] = series.x[start.states[i, 0], time - start.states[i, 1]] - start.mean[i]


@uncounted
def settled_start_density(series: Borrowed) -> float:
    """`start_density`, if only x has changed since `settle` succeeded."""
    write_deviations(series)
    deviations, d = series.start.deviations, series.start.d
    decorrelate(series.start.U, deviations)
    total = 0.0
    for i in range(len(d)):
        total += LOG_2PI + math.log(d[i]) + deviations[i] ** 2 / d[i]
    return -0.5 * total


@inline
def start_density(series: Borrowed) -> float:
    """The log density of the states with which x starts. Flat ones add nothing."""
    return settled_start_density(series) if settle(series) else -math.inf
