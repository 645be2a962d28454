"""Coefficients that enter A, F, c or G linearly, given x.

Their likelihood is that of a regression: a change δ in them adds b'δ − δ'Qδ/2 to its logarithm.
That and the quadratic terms of their prior make a normal proposal. It is an exact draw, unless the
prior has other terms or the start depends on them. Those then decide by Metropolis.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import dot
from ..linalg.factors import add_noise, solve
from ..moves.updates import REJECTIONS, accepts
from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tasks import FAILED
from .arrays import factor_definite
from .conditionals import (
    Conditional,
    needs_backup,
    new_density,
    present_density,
    refresh,
    slice_along,
    sum_at,
)
from .series import PLAIN, VARIANCE, invert_W, whiten, write_errors, write_shocks

# In place of a column's number, this stands for the rows of the transition.
TRANSITION = -1
_MAX_SHRINKS = 100


class CoefficientGroup(NamedTuple):
    """J coefficients, and the regressions that they enter."""

    # The terms of the prior that are not in the proposal, and the start.
    remainder: Conditional
    coordinates: Indices  # (J,) places
    values: Indices  # (J,) the places of the coefficients, which a transform sets apart from those
    has_proposal: bool  # whether there is no transform
    # (·, 5): a column or TRANSITION, and where its regressors and its entries begin and end.
    regressions: Indices
    # (·, 2): a source and a lag. A negative source s stands for row −1 − s of `known`.
    regressors: Indices
    known: Array  # (·, T)
    # (·, 4): a coefficient, a row of the transition or 0, one of the regression's regressors, and
    # the place of the number that multiplies both.
    entries: Indices
    quadratic_terms: Indices  # places
    gradient: Indices  # (J,) places: that of the quadratic terms
    hessian: Indices  # (·, 3): a row, a column and a place
    widths: Array  # (J,)
    acceptance: Array  # (1,)
    status: Array
    # Scratch.
    whitened: Array  # (regressors, T)
    # (regressors, regressors). PLAIN columns with the same regressors may share it, together with
    # the version of x that it was made from.
    gram: Array
    gram_version: Indices
    cross: Array  # (k, regressors)
    matrices: Array  # (3, J, J)
    vectors: Array  # (7, J)


# What the rows of `matrices` and `vectors` hold.
_Q, _PRECISION, _U = range(3)
_B, _PIVOTS, _MEAN, _NOISE, _ORIGIN, _VALUES_BEFORE, _DELTA = range(7)


@inline
def _row(series: Borrowed, regressors: Indices, r: int, first: int) -> tuple[int, slice]:
    """Where a regressor's values from the time `first` on are, in x or else in `known`."""
    source, lag = regressors[r, 0], regressors[r, 1]
    stop = len(series.errors) + 1
    if source < 0:
        return -1 - source, slice(first - 1, stop - 1)
    return source, slice(series.pad + first - lag, series.pad + stop - lag)


@uncounted
def _product(
    series: Borrowed, regressors: Indices, known: Array, r: int, first: int, other: Array
) -> float:
    """The inner product of regressor r with another series, from the time `first` on."""
    row, times = _row(series, regressors, r, first)
    return dot((known if regressors[r, 0] < 0 else series.x)[row, times], other)


@uncounted
def _write_gram(
    series: Borrowed, regressors: Indices, known: Array, first: int, gram: Array
) -> None:
    for r in range(len(regressors)):
        row, times = _row(series, regressors, r, first)
        z = (known if regressors[r, 0] < 0 else series.x)[row, times]
        for s in range(r + 1):
            gram[r, s] = gram[s, r] = _product(series, regressors, known, s, first, z)


@uncounted
def transition_products(
    series: Borrowed, regressors: Indices, known: Array, gram: Array, cross: Array
) -> None:
    """With Z the regressors and w the shocks, write Z'Z and W⁻¹w'Z. W must have been inverted."""
    write_shocks(series)
    shocks, P = series.shocks, series.W_inverse
    first = series.origin + 1
    _write_gram(series, regressors, known, first, gram)
    cross.fill(0.0)
    for r in range(len(regressors)):
        for a in range(len(shocks)):
            product = _product(series, regressors, known, r, first, shocks[a])
            for b in range(len(shocks)):
                cross[b, r] += P[a, b] * product


@inline
def _column_products(group: Borrowed, i: int, regressors: Indices) -> float:
    """The same for column i, after whitening. Returns the precision of its shocks."""
    series = group.remainder.series
    known, gram, cross, errors = group.known, group.gram, group.cross, series.errors
    precision = 1 / series.registers[series.noises[i, VARIANCE]]
    write_errors(series, i)
    if series.shapes[i] == PLAIN:
        if len(group.regressions) > 1 or group.gram_version[0] != series.version[0]:
            _write_gram(series, regressors, known, 1, gram)
            group.gram_version[0] = series.version[0]
        for r in range(len(regressors)):
            cross[0, r] = precision * _product(series, regressors, known, r, 1, errors)
        return precision

    innovations, T = series.innovations, len(errors)
    whiten(series, i, errors, innovations)
    for r in range(len(regressors)):
        row, times = _row(series, regressors, r, 1)
        whitened = group.whitened[r, :T]
        whiten(series, i, (known if regressors[r, 0] < 0 else series.x)[row, times], whitened)
        cross[0, r] = precision * dot(whitened, innovations)
        for s in range(r + 1):
            gram[r, s] = gram[s, r] = dot(whitened, group.whitened[s])
    return precision


@inline
def _write_regression(group: Borrowed) -> bool:
    """Write Q and b, and say whether they exist."""
    series = group.remainder.series
    registers, gram, cross, P = series.registers, group.gram, group.cross, series.W_inverse
    Q, b = group.matrices[_Q], group.vectors[_B]
    Q.fill(0.0)
    b.fill(0.0)
    for regression in group.regressions:
        column = regression[0]
        regressors = group.regressors[regression[1] : regression[2]]
        entries = group.entries[regression[3] : regression[4]]
        precision = 0.0
        if column != TRANSITION:
            precision = _column_products(group, column, regressors)
        elif invert_W(series):
            transition_products(series, regressors, group.known, gram, cross)
        else:
            return False
        for n in range(len(entries)):
            j, row, r = entries[n, 0], entries[n, 1], entries[n, 2]
            slope = registers[entries[n, 3]]
            b[j] += slope * cross[row, r]
            for l in range(len(entries)):
                weight = P[row, entries[l, 1]] if column == TRANSITION else precision
                other_slope = registers[entries[l, 3]]
                Q[j, entries[l, 0]] += slope * other_slope * weight * gram[r, entries[l, 2]]
    return True


@inline
def _factor_proposal(group: Borrowed) -> bool:
    """Factor the proposal's precision, write its linear term, and say whether it is proper."""
    registers, hessian = group.remainder.series.registers, group.hessian
    matrices, vectors = group.matrices, group.vectors
    J = len(group.coordinates)
    for j in range(J):
        vectors[_MEAN, j] = vectors[_B, j] + registers[group.gradient[j]]
        for l in range(J):
            matrices[_PRECISION, j, l] = matrices[_Q, j, l]
    for n in range(len(hessian)):
        matrices[_PRECISION, hessian[n, 0], hessian[n, 1]] -= registers[hessian[n, 2]]
    return factor_definite(matrices[_PRECISION], matrices[_U], vectors[_PIVOTS])


@inline
def _place_on_ellipse(group: Borrowed, of_offset: float, of_noise: float) -> None:
    """Move to the proposal's mean, plus multiples of the origin's offset and of the noise."""
    registers, vectors = group.remainder.series.registers, group.vectors
    for j in range(len(group.coordinates)):
        change = (1 - of_offset) * vectors[_MEAN, j] + of_noise * vectors[_NOISE, j]
        registers[group.coordinates[j]] = vectors[_ORIGIN, j] + change


@inline
def _draw_noise(group: Borrowed, rng: np.random.Generator) -> None:
    U, d, noise = group.matrices[_U], group.vectors[_PIVOTS], group.vectors[_NOISE]
    noise.fill(0.0)
    add_noise(rng, U, d, noise)
    solve(U, d, noise)


@uncounted
def _elliptical_slice(group: Borrowed, logp: float, rng: np.random.Generator) -> None:
    """Murray, Adams and MacKay's (2010) update from the origin, where the remainder is `logp`."""
    _draw_noise(group, rng)
    level = logp - rng.standard_exponential()
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    for shrinks in range(_MAX_SHRINKS + 1):
        _place_on_ellipse(group, math.cos(angle), math.sin(angle))
        if new_density(group.remainder) >= level:
            return
        group.status[REJECTIONS] += 1
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random() if shrinks < _MAX_SHRINKS - 1 else 0.0


@inline
def _propose(group: Borrowed, rng: np.random.Generator) -> bool:
    """Draw from the proposal, and say whether slice updates should follow."""
    remainder, vectors, status = group.remainder, group.vectors, group.status
    U, d = group.matrices[_U], vectors[_PIVOTS]
    if not (len(remainder.terms) or remainder.has_start):
        noise = vectors[_NOISE]
        for j in range(len(noise)):
            noise[j] = vectors[_MEAN, j]
        add_noise(rng, U, d, noise)
        solve(U, d, noise)
        _place_on_ellipse(group, 1.0, 1.0)
        refresh(remainder)
        return False

    solve(U, d, vectors[_MEAN])
    before = present_density(remainder)
    _draw_noise(group, rng)
    _place_on_ellipse(group, 0.0, 1.0)
    log_ratio = new_density(remainder) - before
    logp = before + log_ratio
    if not accepts(log_ratio, status, rng):
        _place_on_ellipse(group, 1.0, 0.0)
        refresh(remainder)
        logp = before
    is_poor = needs_backup(log_ratio, group.acceptance, status)
    if is_poor:
        _move_origin(group)
        _elliptical_slice(group, logp, rng)
    return is_poor


@inline
def _move_origin(group: Borrowed) -> None:
    """Make the present point the origin, and keep the proposal where it is."""
    registers, vectors = group.remainder.series.registers, group.vectors
    for j in range(len(group.coordinates)):
        now = registers[group.coordinates[j]]
        vectors[_MEAN, j] -= now - vectors[_ORIGIN, j]
        vectors[_ORIGIN, j] = now


@inline
def _regression_density(Q: Array, b: Array, delta: Array) -> float:
    total = 0.0
    for j in range(len(delta)):
        if delta[j] != 0:
            total += delta[j] * (b[j] - 0.5 * dot(Q[j], delta))
    return total


@uncounted
def _density_on_axis(group: Borrowed, j: int, distance: float) -> float:
    """The whole log density, with coordinate j this far from the origin."""
    registers, vectors = group.remainder.series.registers, group.vectors
    registers[group.coordinates[j]] = vectors[_ORIGIN, j] + distance
    total = new_density(group.remainder) + sum_at(registers, group.quadratic_terms)
    delta = vectors[_DELTA]
    for l in range(len(delta)):
        delta[l] = registers[group.values[l]] - vectors[_VALUES_BEFORE, l]
    total += _regression_density(group.matrices[_Q], vectors[_B], delta)
    return total if math.isfinite(total) else -math.inf


@uncounted
def _slice_axes(group: Borrowed, rng: np.random.Generator) -> float:
    _move_origin(group)
    logp = _density_on_axis(group, 0, 0.0)
    if logp == -math.inf:
        return FAILED
    for j in range(len(group.coordinates)):
        logp = slice_along(_density_on_axis, group, j, logp, group.widths, group.status, rng)
    return 0.0


@inline
def _draw_coefficients(group: Borrowed, rng: np.random.Generator) -> float:
    if not _write_regression(group):
        return FAILED
    registers, vectors = group.remainder.series.registers, group.vectors
    for j in range(len(group.coordinates)):
        vectors[_ORIGIN, j] = registers[group.coordinates[j]]
        vectors[_VALUES_BEFORE, j] = registers[group.values[j]]
    if group.has_proposal and _factor_proposal(group) and not _propose(group, rng):
        return 0.0
    return _slice_axes(group, rng)


def draw_coefficients(group: CoefficientGroup, rng: np.random.Generator) -> float:
    """Task: update a group of coefficients given x."""
    return _draw_coefficients(borrow(group), rng)
