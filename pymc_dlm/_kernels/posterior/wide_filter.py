"""One-step errors of many columns, with no state for a column's own autoregressive error.

A column's error is differenced out: y_t − ρᵈ y_{t−d}, where d is the distance to its last value,
depends on the common series x alone. So the filter's state is a *window* of x and its lags, in
which lag l of series a is at l k + a. It is followed by one *memory* for each column that is inside
a gap: what x added to that column's last value.

A value of x that is seen without noise, as in a vector autoregression, gets exact zeros for its
covariances, and the loops skip those.
"""

import math
from typing import NamedTuple

import numpy as np

from ..columns.arrays import span
from ..columns.series import VARIANCE, factor_W, has_valid_noise, link
from ..columns.start import settle
from ..linalg import lanes
from ..linalg.dense import dot
from ..linalg.lanes import LANES
from ..runtime.borrowed import borrow
from ..runtime.jit import Array, Indices, inline, inline_counted
from ..runtime.tasks import FAILED, Packed, call

# In `ValueDistances.since`, a row in which the column has no value.
UNSEEN = -1
# In place of the state's length: a value had no variance given the earlier ones.
_NO_NOISE = -1


class ValueDistances(NamedTuple):
    """For each value, the distance to its column's last and next one.

    It is 0 if there is none, or if the column's errors are white.
    """

    since: Indices  # (T, m)
    until: Indices


class WideFilter(NamedTuple):
    """A series with a proper start, and the filter's arrays."""

    series: Packed  # a `WideSeries`
    noisy: Indices  # the columns that have noise
    distances: ValueDistances
    Phi: Array  # (k, the window's length) the mean of the next x is c + Phi @ window
    a: Array  # the state's mean, with room for the most memories that there are at one time
    P: Array  # its covariance, padded
    gain: Array  # (1, ·) scratch, padded
    terms: Indices  # scratch: the states of a linear combination
    weights: Array
    rows: Array  # (k, ·) scratch
    means: Array  # (k,) scratch
    memory_of: Indices  # (m,) each column's place in the state
    owners: Indices  # the column of each place
    error: Array  # (T, m) as in `Filtered`
    error_variance: Array
    fallback: Indices  # one task: the general filter, which writes the same two arrays


@inline_counted
def _start(run: Packed) -> None:
    """Write Phi, and put the settled start into the window."""
    series, a, P, Phi = run.series, run.a, run.P, run.Phi
    start = series.start
    k = len(Phi)
    Phi.fill(0.0)
    for i in range(k):
        terms = series.transitions[span(series.transition_bounds, i)]
        for j in range(len(terms)):
            Phi[i, (terms[j, 1] - 1) * k + terms[j, 0]] = series.registers[terms[j, 2]]
    a.fill(0.0)
    P.fill(0.0)
    for i in range(len(start.states)):
        row = start.states[i, 1] * k + start.states[i, 0]
        a[row] = start.mean[i]
        for j in range(len(start.states)):
            P[row, start.states[j, 1] * k + start.states[j, 0]] = start.cov[i, j]


@inline
def _shift_window(M: Array, row: int, k: int, window: int, scratch: Array) -> None:
    """Move the entries of one row's window on by one lag."""
    for j in range(np.uint64(window - k)):
        scratch[j] = M[row, j]
    for j in range(np.uint64(window - k)):
        M[row, j + np.uint64(k)] = scratch[j]


@inline_counted
def _predict(run: Packed, t: int, n: int) -> None:
    """Move the window on to row t, which is negative before the data. The state has n entries."""
    series, a, P, Phi, rows, means = run.series, run.a, run.P, run.Phi, run.rows, run.means
    registers, c, W, scratch = series.registers, series.c, series.W, run.gain[0]
    k, window = Phi.shape
    for i in range(k):
        means[i] = registers[c[i, t if c.shape[1] > 1 else 0]] + dot(Phi[i], a)
    for i in range(window - 1, -1, -1):
        a[i] = a[i - k] if i >= k else means[i]

    # `rows` gets the covariances of the new x with the old state.
    for i in range(k):
        for j in range(n):
            rows[i, j] = 0.0
    uncertain = 0
    for state in range(window):
        if P[state, state] != 0:
            uncertain = state + 1
            for i in range(k):
                weight = Phi[i, state]
                for j in range(np.uint64(n)):
                    rows[i, j] += weight * P[state, j]
    if n == window:
        # Zeros need no moving.
        n = window = min(uncertain + k, window)

    for i in range(window - 1, -1, -1):
        source = P[i - k] if i >= k else rows[i]
        for j in range(np.uint64(n)):
            P[i, j] = source[j]
    for i in range(n):
        _shift_window(P, i, k, window, scratch)
    for i in range(k):
        for j in range(i + 1):
            P[i, j] = P[j, i] = registers[W[i, j]] + dot(Phi[j, :uncertain], rows[i])
        for j in range(k, n):
            P[j, i] = P[i, j]


@inline
def _combine(
    a: Array, P: Array, n: int, terms: Indices, weights: Array, count: int, gain: Array
) -> tuple[float, float]:
    """A linear combination's mean and variance. `gain` gets its covariances with the state."""
    for j in range(0, n, LANES):
        total = lanes.zeros()
        for term in range(count):
            total = lanes.add_scaled(total, weights[term], lanes.load(P, terms[term], j))
        lanes.store(gain, 0, j, total)
    mean = variance = 0.0
    for term in range(count):
        mean += weights[term] * a[terms[term]]
        variance += weights[term] * gain[0, terms[term]]
    return mean, max(variance, 0.0)


@inline
def _condition(a: Array, P: Array, n: int, gain: Array, error: float, variance: float) -> None:
    """The Kalman update on one value."""
    inverse = 1.0 / variance
    # The oldest lags are often known, and then do not change.
    while n and gain[0, n - 1] == 0:
        n -= 1
    for j in range(0, n, LANES):
        scaled = lanes.add_scaled(lanes.zeros(), inverse, lanes.load(gain, 0, j))
        for i in range(n):
            lanes.store(P, i, j, lanes.add_scaled(lanes.load(P, i, j), -gain[0, i], scaled))
    for i in range(n):
        a[i] += gain[0, i] * inverse * error


@inline
def _move_state(a: Array, P: Array, source: int, target: int) -> None:
    """Overwrite one state with the last one, `source`."""
    a[target] = a[source]
    for j in range(source + 1):
        P[target, j] = P[source, j]
    for j in range(source + 1):
        P[j, target] = P[j, source]


@inline_counted
def _observe(run: Packed, t: int, n: int) -> int:
    """Condition on row t, one column at a time. Returns the state's new length, or `_NO_NOISE`."""
    series, a, P, gain = run.series, run.a, run.P, run.gain
    terms, weights, memory_of, owners = run.terms, run.weights, run.memory_of, run.owners
    registers, loadings, bounds = series.registers, series.loadings, series.loading_bounds
    y, A, noises = series.y, series.A, series.noises
    since, until = run.distances
    errors, variances = run.error, run.error_variance
    k = len(series.W)
    varies = A.shape[1] > 1
    for i in range(len(y)):
        distance = since[t, i]
        if distance == UNSEEN:
            errors[t, i] = variances[t, i] = math.nan
            continue
        own = bounds[i + 1] - bounds[i]
        for j in range(own):
            term = bounds[i] + j
            terms[j] = loadings[term, 1] * k + loadings[term, 0]
            weights[j] = registers[loadings[term, 2]]

        carry, spread = link(registers, noises[i], t, distance)
        before = t - distance
        value = y[i, t] - registers[A[i, t if varies else 0]]
        value -= carry * (y[i, before] - registers[A[i, before if varies else 0]])
        count = own
        if distance == 1:
            for j in range(own):
                terms[own + j], weights[own + j] = terms[j] + k, -carry * weights[j]
            count += own
        elif distance > 1:
            terms[own], weights[own] = memory_of[i], -carry
            count += 1
        mean, variance = _combine(a, P, n, terms, weights, count, gain)
        noise = spread * registers[noises[i, VARIANCE]]
        variance += noise
        if not variance > 0:
            return _NO_NOISE
        errors[t, i], variances[t, i] = value - mean, variance
        _condition(a, P, n, gain, value - mean, variance)
        if noise == 0 and count == 1:
            for j in range(n):
                P[terms[0], j] = P[j, terms[0]] = 0.0

        if distance > 1:
            n -= 1
            place = memory_of[i]
            _move_state(a, P, n, place)
            owners[place] = owners[n]
            memory_of[owners[n]] = place
        if until[t, i] > 1:
            a[n], P[n, n] = _combine(a, P, n, terms, weights, own, gain)
            for j in range(n):
                P[n, j] = P[j, n] = gain[0, j]
            memory_of[i], owners[n] = n, i
            n += 1
    return n


def filter_wide(run: Packed, rng: np.random.Generator) -> float:
    """Task: write each value's one-step error and its variance."""
    series = borrow(run.series)
    T = len(series.errors)
    is_valid = factor_W(series) and settle(series)
    for i in run.noisy:
        is_valid &= has_valid_noise(series, i)
    if not is_valid:
        return call(run.fallback, 0, rng)
    _start(run)
    n = run.Phi.shape[1]
    for t in range(series.origin, T):
        _predict(run, t, n)
        if t >= 0:
            n = _observe(run, t, n)
        if n == _NO_NOISE:
            return call(run.fallback, 0, rng)
    return 0.0 if math.isfinite(run.a[0]) else FAILED
