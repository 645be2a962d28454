"""A series with many columns, and its log density given the common series x.

A *place* is a position in the registers. An *equation* is a column of y, or a row of x's
transition. Its *terms* are rows (source, lag, place), each a coefficient of x[source] at that lag.
"""

import math
from typing import NamedTuple

from ..linalg.dense import LOG_2PI, dot
from ..linalg.factors import decorrelate, factor
from ..runtime.borrowed import Borrowed
from ..runtime.jit import Array, Indices, inline, large, uncounted

# The entries of a row of `WideSeries.noises`.
VARIANCE, RHO, INITIAL = range(3)
# The place of an error's initial variance, if the error is stationary.
STATIONARY_ERROR = -1
# A column has white errors and no gap, or autoregressive ones and no gap, or else gaps.
PLAIN, UNBROKEN, GAPPED = range(3)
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


class WideSeries(NamedTuple):
    """There are T times, m columns and k common series.

    Rows over time are padded, so that time 1 begins a cache line.
    """

    registers: Array
    # (k + 1, times): time t is at pad + t. The last row is all ones.
    x: Array
    version: Indices  # (1,) grows whenever x changes, so that its cross-products can be shared
    pad: int
    # The time of the states that have the law `start`. The transitions follow it.
    origin: int
    start: StartLaw

    y: Array  # (m, T) with 0 at the gaps
    A: Indices  # (m, T or 1) places
    loadings: Indices  # (·, 3) the terms of all columns
    loading_bounds: Indices  # (m + 1,) where each column's terms begin
    noises: Indices  # (m, 3) places: the variance of the error's shocks, ρ, and its variance at 0
    # (m, T): 1 where an error is seen and, if it is autoregressive, so is the one before.
    regular: Array
    counts: Array  # (m,) the errors that are seen
    shapes: Indices  # (m,) PLAIN, UNBROKEN or GAPPED
    # (·, 2) the other autoregressive errors: a row, and the distance to the last one seen, or 0.
    breaks: Indices
    break_bounds: Indices  # (m + 1,)

    c: Indices  # (k, T or 1) places
    transitions: Indices  # (·, 3) the terms of all k rows
    transition_bounds: Indices  # (k + 1,)
    W: Indices  # (k, k) places

    errors: Array  # (T,) scratch
    innovations: Array  # (T,) scratch
    shocks: Array  # (k, T − origin) written by `write_shocks`
    # `factor_W` leaves W and its factor here, and `invert_W` its inverse.
    W_now: Array
    W_U: Array
    W_d: Array
    W_inverse: Array


@inline
def add_scaled(weight: float, source: Array, out: Array) -> None:
    """out += weight · source, over the length of `out`."""
    for t in range(len(out)):
        out[t] += weight * source[t]


@inline
def span(bounds: Indices, i: int) -> slice:
    """Where part i of some consecutive parts is."""
    return slice(bounds[i], bounds[i + 1])


@inline
def subtract_intercept(registers: Array, values: Array, places: Indices, out: Array) -> None:
    """out = values − an intercept, which has one place or one for each of the T times."""
    if len(places) == 1:
        intercept = registers[places[0]]
        for t in range(len(out)):
            out[t] = values[t] - intercept
    else:
        skipped = len(places) - len(out)
        for t in range(len(out)):
            out[t] = values[t] - registers[places[skipped + t]]


@inline
def _subtract_terms(registers: Array, x: Array, terms: Indices, first: int, out: Array) -> None:
    """Take the terms off `out`, whose first entry has the position `first` in x."""
    # Three at a time take half as long.
    grouped = len(terms) - len(terms) % 3
    for n in range(0, grouped, 3):
        a = x[terms[n, 0], first - terms[n, 1] :]
        b = x[terms[n + 1, 0], first - terms[n + 1, 1] :]
        c = x[terms[n + 2, 0], first - terms[n + 2, 1] :]
        of_a = registers[terms[n, 2]]
        of_b = registers[terms[n + 1, 2]]
        of_c = registers[terms[n + 2, 2]]
        for t in range(len(out)):
            out[t] -= of_a * a[t] + of_b * b[t] + of_c * c[t]
    for n in range(grouped, len(terms)):
        add_scaled(-registers[terms[n, 2]], x[terms[n, 0], first - terms[n, 1] :], out)


@uncounted
def write_errors(series: Borrowed, i: int) -> None:
    """Write column i's y − A − Fθ into `errors`. Its entries at the gaps mean nothing."""
    registers, errors = series.registers, series.errors
    subtract_intercept(registers, series.y[i], series.A[i], errors)
    _subtract_terms(
        registers, series.x, series.loadings[span(series.loading_bounds, i)], series.pad + 1, errors
    )


@inline
def across(rho: float, distance: int) -> tuple[float, float]:
    """ρ^distance, and the variance that unit shocks add up to over that distance."""
    carry = 1.0
    spread = 0.0
    for _ in range(distance):
        spread += carry * carry
        carry *= rho
    return carry, spread


@inline
def link(registers: Array, noise: Indices, row: int, distance: int) -> tuple[float, float]:
    """For a break: the weight of the last error seen, and the variance given that error.

    The variance is relative to that of one shock.
    """
    rho = registers[noise[RHO]]
    if distance:
        return across(rho, distance)
    if noise[INITIAL] == STATIONARY_ERROR:
        return 0.0, 1 / ((1 - rho) * (1 + rho))
    carry, spread = across(rho, row + 1)
    return 0.0, spread + carry * carry * registers[noise[INITIAL]] / registers[noise[VARIANCE]]


@inline
def difference(regular: Array, rho: float, z: Array, out: Array) -> None:
    """out_t = z_t − ρ z_{t−1} at the regular times, and 0 at the others."""
    if rho == 0:
        for t in range(len(out)):
            out[t] = regular[t] * z[t]
        return
    out[0] = 0.0
    later, is_regular, now = out[1:], regular[1:], z[1:]
    for t in range(len(later)):
        later[t] = is_regular[t] * (now[t] - rho * z[t])


@inline
def _whiten_breaks(
    registers: Array, noise: Indices, breaks: Indices, z: Array, out: Array
) -> float:
    """Returns the sum of their relative variances' logarithms. They are sorted by distance."""
    log_spreads = 0.0
    carry, scale, log_spread = 0.0, 1.0, 0.0
    for n in range(len(breaks)):
        row, distance = breaks[n, 0], breaks[n, 1]
        if n == 0 or distance != breaks[n - 1, 1]:
            carry, spread = link(registers, noise, row, distance)
            scale = 1 / math.sqrt(spread)
            log_spread = math.log(spread)
        out[row] = scale * (z[row] - carry * z[row - distance])
        log_spreads += log_spread
    return log_spreads


@uncounted
def whiten(series: Borrowed, i: int, z: Array, out: Array) -> float:
    """Filter z as column i's errors are filtered into independent shocks, with 0 at the gaps.

    Returns minus twice the filter's log determinant.
    """
    registers, noise = series.registers, series.noises[i]
    difference(series.regular[i], registers[noise[RHO]], z, out)
    return _whiten_breaks(registers, noise, series.breaks[span(series.break_bounds, i)], z, out)


@inline
def has_start(registers: Array, noise: Indices) -> bool:
    """Whether an error's start exists."""
    if noise[INITIAL] == STATIONARY_ERROR:
        return abs(registers[noise[RHO]]) < 1
    return registers[noise[INITIAL]] >= 0


@inline
def has_valid_noise(series: Borrowed, i: int) -> bool:
    registers, noise = series.registers, series.noises[i]
    return has_start(registers, noise) and 0 < registers[noise[VARIANCE]] < math.inf


@inline
def sum_of_squares(series: Borrowed, i: int) -> tuple[float, float]:
    """That of column i's shocks, and what `whiten` returns."""
    write_errors(series, i)
    errors, innovations = series.errors, series.innovations
    if series.shapes[i] == PLAIN:
        return dot(errors, errors), 0.0
    log_spreads = whiten(series, i, errors, innovations)
    return dot(innovations, innovations), log_spreads


@inline
def _columns_density(series: Borrowed, columns: Indices) -> float:
    total = 0.0
    for i in columns:
        if not has_valid_noise(series, i):
            return -math.inf
        squares, log_spreads = sum_of_squares(series, i)
        variance = series.registers[series.noises[i, VARIANCE]]
        total += series.counts[i] * (LOG_2PI + math.log(variance)) + log_spreads
        total += squares / variance
    return -0.5 * total


@large
def columns_density(series: Borrowed, columns: Indices) -> float:
    """The log density of some columns given x. Each must have noise."""
    return _columns_density(series, columns)


@uncounted
def write_shocks(series: Borrowed) -> None:
    """Write each x_t − c − Gθ_{t−1} into `shocks`."""
    registers, x, shocks = series.registers, series.x, series.shocks
    first = series.pad + series.origin + 1
    for a in range(len(shocks)):
        subtract_intercept(registers, x[a, first:], series.c[a], shocks[a])
        _subtract_terms(
            registers, x, series.transitions[span(series.transition_bounds, a)], first, shocks[a]
        )


@inline
def gather(registers: Array, places: Indices, out: Array) -> None:
    """Copy the registers at a matrix of places into the top left corner of `out`."""
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            out[i, j] = registers[places[i, j]]


@uncounted
def factor_definite(M: Array, U: Array, d: Array) -> bool:
    """`factor`, which says whether M is positive definite."""
    is_definite = factor(M, U, d)
    for pivot in d:
        is_definite &= pivot > 0
    return is_definite


@uncounted
def invert(U: Array, d: Array, inverse: Array) -> None:
    """The inverse of U' diag(d) U."""
    n = len(d)
    for j in range(n):
        row = inverse[j]
        row.fill(0.0)
        row[j] = 1.0
        decorrelate(U, row)
    # Row j now holds row j of U⁻¹, which begins at the diagonal.
    for l in range(n):
        scale = 1 / math.sqrt(d[l])
        for j in range(l + 1):
            inverse[j, l] *= scale
    for i in range(n):
        for j in range(i, n):
            inverse[i, j] = dot(inverse[i, j:], inverse[j, j:])
    for i in range(n):
        for j in range(i):
            inverse[i, j] = inverse[j, i]


@inline
def factor_W(series: Borrowed) -> bool:
    """Factor W, and say whether it is positive definite."""
    gather(series.registers, series.W, series.W_now)
    return factor_definite(series.W_now, series.W_U, series.W_d)


@uncounted
def invert_W(series: Borrowed) -> bool:
    """Write `W_inverse`, and say whether it exists."""
    if not factor_W(series):
        return False
    invert(series.W_U, series.W_d, series.W_inverse)
    return True


@inline
def _transitions_density(series: Borrowed) -> float:
    if not factor_W(series):
        return -math.inf
    write_shocks(series)
    shocks, U, d = series.shocks, series.W_U, series.W_d
    k, n = shocks.shape
    total = 0.0
    for a in range(k):
        for b in range(a + 1, k):
            if U[a, b] != 0:
                add_scaled(-U[a, b], shocks[a], shocks[b])
        total += n * (LOG_2PI + math.log(d[a])) + dot(shocks[a], shocks[a]) / d[a]
    return -0.5 * total


@large
def transitions_density(series: Borrowed) -> float:
    """The log density of x after its start. It leaves `shocks` decorrelated."""
    return _transitions_density(series)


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
