"""Leave-one-out densities of many columns, at a cost that is linear in their number.

Let Q be the errors' precision, u = Q e at the mean of the common series x given the data, and Σ
the covariance of x given the data. Row t of Q (y − A − Fθ) moves with x by −H, which involves only
x at t and at each column's last and next value. Given the other times, y_t then has the precision
D = Q_tt − H Σ H', and misses its mean by D⁻¹ u_t. Q_tt is diagonal, and H has few columns.
"""

import math
from typing import NamedTuple

import numpy as np

from ..columns.paths import smooth_common
from ..columns.series import VARIANCE, link, write_errors
from ..columns.skyline import position
from ..linalg.dense import LOG_2PI, copy
from ..linalg.factors import decorrelate, factor
from ..runtime.borrowed import borrow
from ..runtime.jit import Array, Indices, inline, inline_counted, kernel
from ..runtime.tasks import FAILED, Packed, call
from .wide_filter import UNSEEN, ValueDistances

# If the other times leave less than this share of what is known of x, rounding decides the result.
_LEAST_SHARE = 1e-7


class WideLeaveOneOut(NamedTuple):
    """A series with no column without noise, and the arrays for its leave-one-out densities."""

    solver: Packed  # a `PathSolver`
    distances: ValueDistances
    # Column j of Σ, from the diagonal down as far as needed, is `covariances[bounds[j]:...]`.
    covariances: Array
    bounds: Indices
    errors: Array  # (m, T) scratch
    local: Indices  # scratch: each free value's place among those that one time involves, or −1
    involved: Indices  # scratch: those values
    terms: Indices  # scratch: a row of H, as places among them
    weights: Array
    J: Array  # scratch: H' Q_tt⁻¹ H
    b: Array  # scratch: H' Q_tt⁻¹ u_t
    out: Array  # (T, 1)
    fallback: Indices  # two tasks: the general filter, and its leave-one-out terms


@inline
def _covariance(covariances: Array, bounds: Indices, i: int, j: int) -> float:
    return covariances[bounds[min(i, j)] + abs(i - j)]


@kernel
def _invert_in_part(
    L: Array, row_bounds: Indices, inverses: Array, covariances: Array, bounds: Indices
) -> None:
    """The wanted entries of (L D L')⁻¹, by Takahashi's recursion from the last column."""
    for j in range(len(inverses) - 1, -1, -1):
        begin, length = bounds[j], bounds[j + 1] - bounds[j]
        for i in range(length):
            covariances[begin + i] = 0.0
        variance = inverses[j]
        for l in range(j + 1, j + length):
            if l - j < row_bounds[l + 1] - row_bounds[l]:
                weight = L[position(row_bounds, l, j)]
                for i in range(1, length):
                    covariances[begin + i] -= weight * _covariance(covariances, bounds, j + i, l)
        for l in range(j + 1, j + length):
            if l - j < row_bounds[l + 1] - row_bounds[l]:
                variance -= L[position(row_bounds, l, j)] * covariances[begin + l - j]
        covariances[begin] = variance


@inline_counted
def _gather(task: Packed, t: int) -> tuple[int, float]:
    """Write J and b of row t. Returns their size, and the log density if x were known."""
    solver = task.solver
    series, slots = solver.series, solver.slots
    registers, loadings, bounds = series.registers, series.loadings, series.loading_bounds
    errors, local, involved, noises = task.errors, task.local, task.involved, series.noises
    terms, weights, J, b = task.terms, task.weights, task.J, task.b
    since, until = task.distances
    now = series.pad + 1 + t
    size = 0
    total = 0.0
    for i in range(len(errors)):
        back, on = since[t, i], until[t, i]
        if back == UNSEEN:
            continue
        variance = registers[noises[i, VARIANCE]]
        carry, spread = link(registers, noises[i], t, back)
        Q = 1 / (variance * spread)
        with_last, with_next = -carry * Q, 0.0
        if on:
            carry, spread = link(registers, noises[i], t + on, on)
            with_next = -carry / (variance * spread)
            Q -= carry * with_next
        u = with_last * errors[i, t - back] + Q * errors[i, t] + with_next * errors[i, t + on]
        total += 0.5 * (math.log(Q) - LOG_2PI - u * u / Q)

        count = 0
        for shift, scale in ((-back, with_last), (0, Q), (on, with_next)):
            if scale == 0:
                continue
            for term in range(bounds[i], bounds[i + 1]):
                value = slots[loadings[term, 0], now + shift - loadings[term, 1]]
                if local[value] < 0:
                    local[value], involved[size], b[size] = size, value, 0.0
                    for j in range(size + 1):
                        J[size, j] = J[j, size] = 0.0
                    size += 1
                terms[count], weights[count] = local[value], scale * registers[loadings[term, 2]]
                count += 1
        inverse = 1 / Q
        for j in range(count):
            weight = weights[j] * inverse
            row = np.uint64(terms[j])
            b[row] += weight * u
            for l in range(count):
                J[row, np.uint64(terms[l])] += weight * weights[l]
    for j in range(size):
        local[involved[j]] = -1
    return size, total


@kernel
def _correction(
    covariances: Array, bounds: Indices, involved: Indices, J: Array, b: Array
) -> float:
    """What the doubt about x adds to the log density; NaN if rounding would decide that.

    With Σ = R'R and M = I − R J R', it is (log |M| − b'R' M⁻¹ R b) / 2.
    """
    n = len(involved)
    M, R, RJ = np.empty((n, n)), np.empty((n, n)), np.zeros((n, n))
    d, z = np.empty(n), np.zeros(n)
    for i in range(n):
        for j in range(n):
            M[i, j] = _covariance(covariances, bounds, involved[i], involved[j])
    factor(M, R, d)
    for i in range(n):
        sd = math.sqrt(d[i])
        for l in range(i, n):
            R[i, l] *= sd
            z[i] += R[i, l] * b[l]
            for j in range(n):
                RJ[i, j] += R[i, l] * J[l, j]
    for i in range(n):
        for j in range(i, n):
            entry = 1.0 if i == j else 0.0
            for l in range(np.uint64(j), np.uint64(n)):
                entry -= RJ[i, l] * R[j, l]
            M[i, j] = M[j, i] = entry
    factor(M, R, d)
    decorrelate(R, z)
    total = 0.0
    for i in range(n):
        if not d[i] > _LEAST_SHARE:
            return math.nan
        total += 0.5 * (math.log(d[i]) - z[i] ** 2 / d[i])
    return total


@inline_counted
def _score(task: Packed) -> bool:
    """Write the terms, and say whether that worked."""
    solver, errors, out = borrow(task.solver), task.errors, task.out
    series = solver.series
    if not smooth_common(solver):
        return False
    for i in range(len(errors)):
        write_errors(series, i)
        copy(series.errors, errors[i])
    _invert_in_part(solver.values, solver.bounds, solver.inverses, task.covariances, task.bounds)
    for t in range(len(out)):
        size, total = _gather(task, t)
        total += _correction(task.covariances, task.bounds, task.involved[:size], task.J, task.b)
        if not math.isfinite(total):
            return False
        out[t, 0] = total
    return True


def score_wide_leave_one_out(task: Packed, rng: np.random.Generator) -> float:
    """Task: log p(y_t | the other times)."""
    if _score(task):
        return 0.0
    if not math.isfinite(call(task.fallback, 0, rng)):
        return FAILED
    return call(task.fallback, 1, rng)
