"""The precision of the common series x given the data.

Given the parameters, x is normal with a banded precision (Chan and Jeliazkov, 2009). Column i adds
F_i'F_i / V_i to the block of each time at which it is seen, and F_i'(y − A) / V_i to the linear
term. So the columns collapse to k numbers a time (Jungbacker and Koopman, 2015). An autoregressive
error is differenced out, across its gaps too.

A column without noise fixes one value of x, its *pivot*, given the others. What is left free is the
vector z, and x = base + Z z for a sparse Z.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.borrowed import Borrowed
from ..runtime.jit import Array, Indices, inline, large, uncounted
from ..runtime.tasks import Packed
from .arrays import add_scaled, invert, span
from .series import (
    GAPPED,
    PLAIN,
    RHO,
    UNBROKEN,
    VARIANCE,
    difference,
    has_valid_noise,
    invert_W,
    link,
    subtract_intercept,
    write_errors,
    write_shocks,
)
from .skyline import factor_skyline, position, solve_forward
from .start import settle, write_deviations


class PathSolver(NamedTuple):
    """A value of x is known by its position in the raveled array."""

    series: Packed
    noisy: Indices  # the columns that have noise
    pivots: Indices  # (·, 3) a value of x, and the column and the row of the data that fix it
    pivot_weights: Array  # the coefficient of each in its column
    links: Indices  # (·, 2) the entries of Z: a value of x, and a position in z
    link_weights: Array
    slots: Indices  # shaped like x: the position in z of each free value
    # (k, width, times): [a, d] is the precision between x[a] and the value that comes d earlier,
    # in the order of time and then of the k series.
    bands: Array
    # (·, 3) the only positions in `bands` that are read, if those are few; else empty.
    wanted: Indices
    gradient: Array  # shaped like x: that of the log density, at the base
    entries: (
        Indices  # (·, 2) a position in the raveled bands, and the one in `values` that it adds to
    )
    entry_weights: Array
    values: Array  # the precision of z, as a skyline
    bounds: Indices
    inverses: Array  # (len(z),)
    z: Array
    # Scratch.
    terms: Indices  # (·, 2) sources and lags
    weights: Array
    places: Indices  # the terms' positions in z
    blocks: Array  # (2, width, width) the shares of all PLAIN and of all UNBROKEN columns in a time
    window: Array  # (2, k, width)
    start_precision: Array


@inline
def _offset(k: int, source: int, lag: int) -> int:
    """How far a value lies before the last one of the present time."""
    return lag * k + k - 1 - source


@inline
def _set_base(solver: Borrowed) -> None:
    """Set x to where z is zero."""
    series = solver.series
    registers, y, A, pivots = series.registers, series.y, series.A, solver.pivots
    series.version[0] += 1
    series.x[:-1].fill(0.0)
    x = series.x.reshape(-1)
    for n in range(len(pivots)):
        i, row = pivots[n, 1], pivots[n, 2]
        intercept = registers[A[i, row if A.shape[1] > 1 else 0]]
        x[pivots[n, 0]] = (y[i, row] - intercept) / solver.pivot_weights[n]


@inline
def _list_terms(
    registers: Array, loadings: Indices, carry: float, distance: int, terms: Indices, weights: Array
) -> int:
    """List the terms of a column less `carry` times those `distance` earlier, and count them."""
    n = len(loadings)
    for j in range(n):
        terms[j, 0], terms[j, 1] = loadings[j, 0], loadings[j, 1]
        weights[j] = registers[loadings[j, 2]]
    if carry == 0:
        return n
    for j in range(n):
        terms[n + j, 0], terms[n + j, 1] = loadings[j, 0], loadings[j, 1] + distance
        weights[n + j] = -carry * weights[j]
    return 2 * n


@inline
def _add_regular(solver: Borrowed, i: int, n: int, precision: float, innovations: Array) -> None:
    """Add column i's share at its regular times. Its n terms have been listed."""
    series = solver.series
    terms, weights, bands = solver.terms, solver.weights, solver.bands
    k, T = len(bands), len(innovations)
    shape = series.shapes[i]
    for j in range(n):
        source, lag = terms[j, 0], terms[j, 1]
        near = _offset(k, source, lag)
        begin = series.pad + 1 - lag
        weight = precision * weights[j]
        add_scaled(weight, innovations, solver.gradient[source, begin : begin + T])
        for l in range(n):
            far = _offset(k, terms[l, 0], terms[l, 1])
            if far < near:
                continue
            if shape == GAPPED:
                band = bands[source, far - near, begin : begin + T]
                add_scaled(weight * weights[l], series.regular[i], band)
            else:
                solver.blocks[shape, near, far] += weight * weights[l]


@inline
def _add_block_where_wanted(solver: Borrowed, block: Array, first: int) -> None:
    bands, wanted, series = solver.bands, solver.wanted, solver.series
    k, width = bands.shape[:2]
    for n in range(len(wanted)):
        source, d, place = wanted[n, 0], wanted[n, 1], wanted[n, 2]
        time = place - series.pad
        near = _offset(k, source, 0)
        total = 0.0
        for lag in range(width // k):
            if near + d < width and first <= time + lag <= len(series.errors):
                total += block[near, near + d]
            near += k
        bands[source, d, place] += total


@inline
def _clear_bands(solver: Borrowed) -> None:
    bands, wanted = solver.bands, solver.wanted
    if not len(wanted):
        bands.fill(0.0)
    for n in range(len(wanted)):
        bands[wanted[n, 0], wanted[n, 1], wanted[n, 2]] = 0.0


@uncounted
def _add_block(solver: Borrowed, block: Array, first: int) -> None:
    """Add a block of precision, by offsets, at each time from `first` on."""
    bands, series = solver.bands, solver.series
    k, width = bands.shape[:2]
    if len(solver.wanted):
        _add_block_where_wanted(solver, block, first)
        return
    for near in range(width):
        source, lag = k - 1 - near % k, near // k
        begin = series.pad + first - lag
        # No term reaches back before x begins.
        if begin < 0:
            break
        for far in range(near, width):
            entry = block[near, far]
            if entry != 0:
                band = bands[source, far - near, begin : series.pad + len(series.errors) + 1 - lag]
                for t in range(len(band)):
                    band[t] += entry


@inline
def _add_break(solver: Borrowed, n: int, precision: float, innovation: float, time: int) -> None:
    """Add one break's share. It may reach beyond the bands, so it goes into the skyline.

    Its n terms have been listed.
    """
    terms, weights, places = solver.terms, solver.weights, solver.places
    slots, bounds, values, gradient = solver.slots, solver.bounds, solver.values, solver.gradient
    for j in range(np.uint64(n)):
        source, position_in_x = np.uint64(terms[j, 0]), np.uint64(time - terms[j, 1])
        weight = precision * weights[j]
        gradient[source, position_in_x] += weight * innovation
        row = places[j] = slots[source, position_in_x]
        values[np.uint64(position(bounds, row, row))] += weight * weights[j]
        for l in range(j):
            # Two terms of one value make both of their products on the diagonal.
            product = weight * weights[l] * (2.0 if places[l] == row else 1.0)
            later = np.uint64(max(row, places[l]) + 1)
            values[np.uint64(bounds[later] - 1 - abs(row - places[l]))] += product


@inline
def _add_column(solver: Borrowed, i: int) -> None:
    series = solver.series
    registers, noise, errors = series.registers, series.noises[i], series.errors
    terms, weights = solver.terms, solver.weights
    loadings = series.loadings[span(series.loading_bounds, i)]
    precision = 1 / registers[noise[VARIANCE]]
    rho = registers[noise[RHO]]
    first = series.pad + 1

    if len(solver.pivots):
        write_errors(series, i)
    else:
        # The base is zero.
        subtract_intercept(registers, series.y[i], series.A[i], errors)
    innovations = errors
    if series.shapes[i] != PLAIN:
        innovations = series.innovations
        difference(series.regular[i], rho, errors, innovations)
    n = _list_terms(registers, loadings, rho, 1, terms, weights)
    _add_regular(solver, i, n, precision, innovations)

    breaks = series.breaks[span(series.break_bounds, i)]
    carry, spread = 0.0, 1.0
    for j in range(len(breaks)):
        row, distance = breaks[j, 0], breaks[j, 1]
        if j == 0 or distance != breaks[j - 1, 1]:
            carry, spread = link(registers, noise, row, distance)
            n = _list_terms(registers, loadings, carry, distance, terms, weights)
        innovation = errors[row] - carry * errors[row - distance]
        _add_break(solver, n, precision / spread, innovation, first + row)


@uncounted
def _add_transitions(solver: Borrowed) -> None:
    """Add their share. With w_t = Φ (x_t, x_{t−1}, ...), each time adds Φ'W⁻¹Φ."""
    series = solver.series
    registers, shocks, P = series.registers, series.shocks, series.W_inverse
    gradient = solver.gradient
    Phi, weighted = solver.window[0], solver.window[1]
    k, width = Phi.shape
    n = shocks.shape[1]
    first = series.pad + series.origin + 1

    Phi.fill(0.0)
    weighted.fill(0.0)
    for a in range(k):
        Phi[a, _offset(k, a, 0)] = 1.0
        terms = series.transitions[span(series.transition_bounds, a)]
        for j in range(len(terms)):
            Phi[a, _offset(k, terms[j, 0], terms[j, 1])] = -registers[terms[j, 2]]
        for b in range(k):
            add_scaled(P[b, a], Phi[a], weighted[b])

    write_shocks(series)
    block = solver.blocks[0]
    block.fill(0.0)
    for near in range(min(width, k * (first + 1))):
        source, begin = k - 1 - near % k, first - near // k
        for a in range(k):
            if weighted[a, near] != 0:
                add_scaled(-weighted[a, near], shocks[a], gradient[source, begin : begin + n])
                add_scaled(weighted[a, near], Phi[a, near:], block[near, near:])
    _add_block(solver, block, series.origin + 1)


@uncounted
def _add_start(solver: Borrowed) -> None:
    series = solver.series
    states, P = series.start.states, solver.start_precision
    bands, gradient = solver.bands, solver.gradient
    k = len(bands)
    invert(series.start.U, series.start.d, P)
    write_deviations(series)
    deviations = series.start.deviations
    for i in range(len(states)):
        source, lag = states[i, 0], states[i, 1]
        time = series.pad + series.origin - lag
        for j in range(len(states)):
            gradient[source, time] -= P[i, j] * deviations[j]
            d = _offset(k, states[j, 0], states[j, 1]) - _offset(k, source, lag)
            if d >= 0:
                bands[source, d, time] += P[i, j]


@inline
def add_sparse(pairs: Indices, source_side: int, weights: Array, source: Array, out: Array) -> None:
    """Multiply by a sparse matrix, whose entries' positions in `source` are on one side."""
    for n in range(len(pairs)):
        to = np.uint64(pairs[n, 1 - source_side])
        out[to] += weights[n] * source[np.uint64(pairs[n, source_side])]


@inline
def _assemble_and_factor(solver: Borrowed) -> bool:
    series = solver.series
    if not (settle(series) and invert_W(series)):
        return False
    values, z = solver.values, solver.z
    _set_base(solver)
    _clear_bands(solver)
    solver.gradient.fill(0.0)
    solver.blocks.fill(0.0)
    values.fill(0.0)
    for i in solver.noisy:
        if not has_valid_noise(series, i):
            return False
        _add_column(solver, i)
    if len(solver.noisy):
        _add_block(solver, solver.blocks[PLAIN], 1)
        _add_block(solver, solver.blocks[UNBROKEN], 2)
    _add_transitions(solver)
    _add_start(solver)

    add_sparse(solver.entries, 0, solver.entry_weights, solver.bands.reshape(-1), values)
    z.fill(0.0)
    add_sparse(solver.links, 0, solver.link_weights, solver.gradient.reshape(-1), z)
    if not factor_skyline(values, solver.bounds, solver.inverses):
        return False
    solve_forward(values, solver.bounds, z)
    return True


@large
def factor_precision(solver: Borrowed) -> bool:
    """Factor z's precision as L D L', and write L⁻¹ times its linear term into z.

    Returns whether that worked. It does not where a variance is zero, or nearly so.
    """
    return _assemble_and_factor(solver)
