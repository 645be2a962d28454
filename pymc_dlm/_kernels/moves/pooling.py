"""Small regressions, one for each series, whose coefficients have normal priors.

Given its variances, a series' log-likelihood is −‖z − R b‖² / 2 in its J coefficients b, up to a
constant. Its *root* is the padded matrix [R, z]. Coefficient j is `mean + scale · ε` for a standard
normal ε, and the scale is 0 if the coefficient is known. With a = scale · R_j and n² = 1 + a'a,
integrating ε out subtracts log n from the log-likelihood, and multiplies the root by

    (I + a a')^(−1/2) = I − a a' / (n (n + 1))

No sum of squares is subtracted from another, so sharp data and vague priors cost few digits.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg import lanes
from ..linalg.dense import copy
from ..linalg.lanes import LANES, add_scaled
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED
from .sums import Sums


class Roots(NamedTuple):
    """The regressions of n series. One with fewer than J coefficients has zeros for the rest."""

    registers: Array
    roots: Array  # (n, J, J + 1) padded
    means: Indices  # (n, J) positions in the registers, like the next
    scales: Indices
    work: Array  # (J, J + 1) padded scratch, like the next
    products: Array


@inline
def write_products(M: Array, j: int, products: Array) -> None:
    """Row j of `products` gets the inner products of column j of M with each of its columns."""
    for k in range(0, M.shape[1], LANES):
        total = lanes.zeros()
        for i in range(len(M)):
            total = add_scaled(total, M[i, j], lanes.load(M, i, k))
        lanes.store(products, j, k, total)


@inline
def deflate(M: Array, j: int, weight: float, products: Array) -> None:
    """M = (I − weight · a a') M, for its own column a = M_j, after `write_products`."""
    for i in range(len(M)):
        factor = -weight * M[i, j]
        for k in range(0, M.shape[1], LANES):
            row = add_scaled(lanes.load(M, i, k), factor, lanes.load(products, j, k))
            lanes.store(M, i, k, row)


@inline
def shift(root: Array, j: int, amount: float) -> None:
    """Take this much of column j off z."""
    J = len(root)
    for i in range(J):
        root[i, J] -= amount * root[i, j]


@inline
def _integrate(root: Array, j: int, scale: float, products: Array) -> float:
    """Integrate out the ε of coefficient j, and give log n."""
    if scale == 0:
        return 0.0
    write_products(root, j, products)
    n = math.sqrt(1 + scale**2 * products[j, j])
    deflate(root, j, scale**2 / (n * (n + 1)), products)
    return math.log(n)


@kernel
def apply_priors(pool: Roots, series: int, columns: Indices, root: Array) -> float:
    """Give some coefficients their priors, in place, and return the log-likelihood.

    `columns` has a 1 for each of those. The result takes any others to be zero.
    """
    registers = pool.registers
    J = len(root)
    for j in range(J):
        if columns[j]:
            shift(root, j, registers[pool.means[series, j]])
    loglik = 0.0
    for j in range(J):
        if columns[j]:
            loglik -= _integrate(root, j, registers[pool.scales[series, j]], pool.products)
    for i in range(J):
        loglik -= 0.5 * root[i, J] ** 2
    return loglik


class PriorScale(NamedTuple):
    """One coordinate, which changes the priors of some coefficients in k of the series."""

    pool: Roots
    series: Indices  # (k,)
    changed: Indices  # (k, J) 1 for those coefficients
    unchanged: Indices  # (k, J) 1 for the others
    reduced: Array  # (k, J, J + 1) padded: the roots with the others integrated out


def reduce_roots(scale: PriorScale, rng: np.random.Generator) -> float:
    """Task: integrate out the coefficients whose priors stay as they are."""
    for k, series in enumerate(scale.series):
        copy(scale.pool.roots[series], scale.reduced[k])
        apply_priors(scale.pool, series, scale.unchanged[k], scale.reduced[k])
    return 0.0


def reduced_likelihood(scale: PriorScale, rng: np.random.Generator) -> float:
    """Task: the series' log-likelihood up to a constant, with all coefficients integrated out."""
    work = scale.pool.work
    total = 0.0
    for k, series in enumerate(scale.series):
        copy(scale.reduced[k], work)
        total += apply_priors(scale.pool, series, scale.changed[k], work)
    return total


class PriorMeans(NamedTuple):
    """Shared coefficients, in which the means of the series' own are linear.

    A row of `slopes` is (shared coefficient, column, register with the derivative of its mean).
    """

    pool: Roots
    slopes: Indices
    bounds: Indices  # (n + 1,) where each series' rows of `slopes` begin
    sums: Sums  # with one bucket


def gather_means(shared: PriorMeans, rng: np.random.Generator) -> float:
    """Task: add each series' cross-products for a change in the shared coefficients."""
    pool, slopes, bounds = shared.pool, shared.slopes, shared.bounds
    registers, work, products = pool.registers, pool.work, pool.products
    gram = shared.sums.gram[0, 0]
    J = len(work)
    every_column = np.ones(J, np.int64)
    for series in range(len(pool.roots)):
        copy(pool.roots[series], work)
        if not math.isfinite(apply_priors(pool, series, every_column, work)):
            return FAILED
        for a in range(bounds[series], bounds[series + 1]):
            row, j, slope = 1 + slopes[a, 0], slopes[a, 1], registers[slopes[a, 2]]
            write_products(work, j, products)
            # A rise in a mean is a fall in the residuals.
            gram[0, row] -= slope * products[j, J]
            gram[row, 0] = gram[0, row]
            for b in range(bounds[series], bounds[series + 1]):
                other = registers[slopes[b, 2]]
                gram[row, 1 + slopes[b, 0]] += slope * other * products[j, slopes[b, 1]]
    return 0.0


class OwnDraws(NamedTuple):
    """The coordinates behind the series' own coefficients, each `mu + sigma · ε`.

    A row of `entries` is (column, coordinate, mu, sigma), the last three being positions in the
    registers. Rows after the last bound are of coordinates that enter no series.
    """

    pool: Roots
    entries: Indices
    bounds: Indices  # (n + 1,) where each series' rows of `entries` begin


@kernel
def _draw_deviations(pool: Roots, series: int, epsilon: Array, rng: np.random.Generator) -> bool:
    """A joint draw of one series' ε: each is drawn with those before it integrated out."""
    registers, work, products = pool.registers, pool.work, pool.products
    J = len(work)
    copy(pool.roots[series], work)
    if not math.isfinite(apply_priors(pool, series, np.ones(J, np.int64), work)):
        return False
    scales = pool.scales[series]
    for j in range(J - 1, -1, -1):
        scale = registers[scales[j]]
        epsilon[j] = rng.standard_normal()
        if scale != 0:
            # Row j of the products is as it was when column j was integrated out.
            score = products[j, J]
            for k in range(j + 1, J):
                score -= products[j, k] * registers[scales[k]] * epsilon[k]
            precision = 1 + scale**2 * products[j, j]
            epsilon[j] = scale * score / precision + epsilon[j] / math.sqrt(precision)
    return True


def draw_own(own: OwnDraws, rng: np.random.Generator) -> float:
    """Task: an exact draw of the series' own coefficients. The tape is left out of date."""
    pool, entries, bounds = own.pool, own.entries, own.bounds
    registers = pool.registers
    epsilon = np.empty(len(pool.work))
    for series in range(len(pool.roots)):
        if bounds[series] == bounds[series + 1]:
            continue
        if not _draw_deviations(pool, series, epsilon, rng):
            return FAILED
        for a in range(bounds[series], bounds[series + 1]):
            mu, sigma = registers[entries[a, 2]], registers[entries[a, 3]]
            registers[entries[a, 1]] = mu + sigma * epsilon[entries[a, 0]]
    for a in range(bounds[-1], len(entries)):
        mu, sigma = registers[entries[a, 2]], registers[entries[a, 3]]
        registers[entries[a, 1]] = mu + sigma * rng.standard_normal()
    return 0.0
