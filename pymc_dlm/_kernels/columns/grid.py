"""The coefficients of a vector autoregression given x, under independent normal priors.

They form a grid B of k equations by R regressors, with the likelihood's precision W⁻¹ ⊗ Z'Z.
Correlated shocks tie the equations together, so drawing one at a time mixes slowly. Here each draw
changes B by v δ', along one of k directions v in the space of equations. Those are chosen so that
both W⁻¹ and the prior's precision by equation are diagonal. Under a prior that is a product of a
factor for the equation and one for the regressor, as Minnesota's is, the k draws are then
independent. Under any other they are still Gibbs updates.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg import lanes
from ..linalg.dense import dot
from ..linalg.factors import ROUNDING, add_noise, solve
from ..linalg.lanes import LANES
from ..moves.updates import accepts
from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, kernel, uncounted
from ..runtime.tasks import FAILED, run_table
from .coefficients import transition_products
from .conditionals import Conditional, needs_backup, new_density, present_density, refresh
from .series import invert_W


class CoefficientGrid(NamedTuple):
    """The tables of places have the shape (k, R)."""

    remainder: Conditional  # the start, and any terms of the prior that are not normal
    regressors: Indices  # as in `CoefficientGroup`
    known: Array
    coordinates: Indices
    slopes: Indices  # the numbers that multiply the coordinates to give B
    gradient: Indices  # of the prior's normal terms
    curvature: Indices  # their second derivatives
    backup: Indices  # tasks for where the draws fail or are seldom accepted
    acceptance: Array  # (1,)
    status: Array
    # Scratch.
    gram: Array  # (R, R)
    score: Array  # (k, R) the gradient in B of the likelihood and the normal terms
    prior_precision: Array  # (k, R) of B
    before: Array  # (k, R)
    U: Array  # (R, R), padded to whole vectors
    vectors: Array  # (3, R)


@kernel
def _directions(P: Array, prior_precision: Array) -> Array:
    """(k, k): a row for each direction v."""
    k, R = prior_precision.shape
    scales = np.empty(k)
    for a in range(k):
        log_total = 0.0
        for r in range(R):
            if prior_precision[a, r] > 0:
                log_total += math.log(prior_precision[a, r])
        scales[a] = math.exp(-0.5 * log_total / R)
    scaled = np.empty((k, k))
    for a in range(k):
        for b in range(k):
            scaled[a, b] = scales[a] * P[a, b] * scales[b]
    _, vectors = np.linalg.eigh(scaled)
    directions = np.empty((k, k))
    for a in range(k):
        for b in range(k):
            directions[a, b] = scales[b] * vectors[b, a]
    return directions


@inline
def _add_prior(grid: Borrowed) -> bool:
    """Add the prior to the score, and say whether all is finite."""
    registers, score = grid.remainder.series.registers, grid.score
    total = 0.0
    for a in range(score.shape[0]):
        for r in range(score.shape[1]):
            slope = registers[grid.slopes[a, r]]
            score[a, r] += registers[grid.gradient[a, r]] / slope
            grid.prior_precision[a, r] = -registers[grid.curvature[a, r]] / slope**2
            total += abs(score[a, r]) + abs(grid.prior_precision[a, r])
    return total < 1e200


@inline
def _factor_in_place(U: Array, d: Array, weights: Array) -> bool:
    """Overwrite a padded matrix by its `ldl`, and say whether it is positive definite.

    At 80 rows, this takes a third of the time.
    """
    n = len(d)
    for j in range(n):
        floor = ROUNDING * U[j, j]
        for l in range(j):
            weights[l] = -U[l, j] * d[l]
        for first in range(j - j % LANES, n, LANES):
            # Two sums, so that one need not wait for the other.
            even, odd = lanes.load(U, j, first), lanes.zeros()
            for l in range(0, j - 1, 2):
                even = lanes.add_scaled(even, weights[l], lanes.load(U, l, first))
                odd = lanes.add_scaled(odd, weights[l + 1], lanes.load(U, l + 1, first))
            if j % 2:
                even = lanes.add_scaled(even, weights[j - 1], lanes.load(U, j - 1, first))
            lanes.store(U, j, first, lanes.add_scaled(even, 1.0, odd))
        d[j] = U[j, j]
        if not d[j] > floor:
            return False
        row = U[j]
        for i in range(n):
            row[i] = row[i] / d[j] if i >= j else 0.0
    return True


@uncounted
def _draw_change(grid: Borrowed, v: Array, pull: Array, rng: np.random.Generator) -> bool:
    """Draw δ into `vectors[0]`, and say whether its law is proper. `pull` is W⁻¹v."""
    U = grid.U
    delta, d = grid.vectors[0], grid.vectors[1]
    gram, score, prior_precision = grid.gram, grid.score, grid.prior_precision
    weight = dot(v, pull)
    for r in range(len(delta)):
        for s in range(len(delta)):
            U[r, s] = weight * gram[r, s]
        delta[r] = 0.0
        for a in range(len(v)):
            U[r, r] += v[a] ** 2 * prior_precision[a, r]
            delta[r] += v[a] * score[a, r]
    if not _factor_in_place(U, d, grid.vectors[2]):
        return False
    add_noise(rng, U, d, delta)
    solve(U, d, delta)
    return True


@uncounted
def _move(grid: Borrowed, v: Array) -> None:
    registers, delta = grid.remainder.series.registers, grid.vectors[0]
    coordinates, slopes, before = grid.coordinates, grid.slopes, grid.before
    for a in range(len(v)):
        for r in range(len(delta)):
            before[a, r] = registers[coordinates[a, r]]
            registers[coordinates[a, r]] += v[a] * delta[r] / registers[slopes[a, r]]


@uncounted
def _undo(grid: Borrowed) -> None:
    registers, coordinates, before = grid.remainder.series.registers, grid.coordinates, grid.before
    for a in range(before.shape[0]):
        for r in range(before.shape[1]):
            registers[coordinates[a, r]] = before[a, r]


@uncounted
def _update_score(grid: Borrowed, v: Array, pull: Array) -> None:
    delta, score, prior_precision = grid.vectors[0], grid.score, grid.prior_precision
    for r in range(len(delta)):
        change = dot(grid.gram[r], delta)
        for a in range(len(v)):
            score[a, r] -= pull[a] * change + prior_precision[a, r] * v[a] * delta[r]


@kernel
def _draw_along_directions(grid: Borrowed, rng: np.random.Generator) -> bool:
    """Returns whether the backup should follow."""
    remainder, status = grid.remainder, grid.status
    P = remainder.series.W_inverse
    is_exact = not (len(remainder.terms) or remainder.has_start)
    logp = present_density(remainder)
    pull = np.empty(len(P))
    is_proper = True
    is_poor = False
    for v in _directions(P, grid.prior_precision):
        for a in range(len(v)):
            pull[a] = dot(P[a], v)
        if not _draw_change(grid, v, pull, rng):
            is_proper = False
            continue
        _move(grid, v)
        if not is_exact:
            log_ratio = new_density(remainder) - logp
            is_poor = needs_backup(log_ratio, grid.acceptance, status)
            if not accepts(log_ratio, status, rng):
                _undo(grid)
                continue
            logp += log_ratio
        _update_score(grid, v, pull)
    refresh(remainder)
    return is_poor or not is_proper


def draw_grid(fields: CoefficientGrid, rng: np.random.Generator) -> float:
    """Task: update all the coefficients of the transition, given x."""
    grid = borrow(fields)
    series = grid.remainder.series
    if not invert_W(series):
        return FAILED
    transition_products(series, grid.regressors, grid.known, grid.gram, grid.score)
    if _add_prior(grid) and not _draw_along_directions(grid, rng):
        return 0.0
    return FAILED if run_table(grid.backup, rng) else 0.0
