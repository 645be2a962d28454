"""A series with many columns, and its log density given the common series x.

A *place* is a position in the registers. An *equation* is a column of y, or a row of x's
transition. Its *terms* are rows (source, lag, place), each a coefficient of x[source] at that lag.
"""

import math
from typing import NamedTuple

from ..linalg.dense import LOG_2PI, dot
from ..runtime.borrowed import Borrowed
from ..runtime.jit import Array, Indices, inline, large, uncounted
from .arrays import add_scaled, factor_definite, gather, invert, span
from .start import StartLaw

# The entries of a row of `WideSeries.noises`.
VARIANCE, RHO, INITIAL = range(3)
# The place of an error's initial variance, if the error is stationary.
STATIONARY_ERROR = -1
# A column has white errors and no gap, or autoregressive ones and no gap, or else gaps.
PLAIN, UNBROKEN, GAPPED = range(3)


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
