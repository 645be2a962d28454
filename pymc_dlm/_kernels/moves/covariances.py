"""Tasks for a full unknown covariance: one block of V or W, constant over time."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import matmul, submatrix, transpose
from ..linalg.factors import add_noise, factor, factor_present, solve
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED, call


class FullCovariance(NamedTuple):
    """The rows `members` of one side."""

    cov: Array  # (1, n, n)
    residuals: Array  # (T, n)
    members: Indices  # (k,)


@kernel
def _cholesky(M: Array, L: Array) -> bool:
    """Write the lower Cholesky factor, and say whether M has full rank."""
    U, d = np.empty_like(M), np.empty(len(M))
    valid = factor(M, U, d)
    for j in range(len(M)):
        valid &= d[j] > 0
        for i in range(len(M)):
            L[i, j] = U[j, i] * math.sqrt(d[j])
    return valid


@inline
def _solve_lower(L: Array, x: Array) -> None:
    for i in range(len(x)):
        for k in range(i):
            x[i] -= L[i, k] * x[k]
        x[i] /= L[i, i]


@kernel
def _complete(rng: np.random.Generator, cov: Array, e: Array) -> None:
    """Draw the NaN entries of e from N(0, cov) given the others."""
    k = len(e)
    U, d = np.empty((k, k)), np.empty(k)
    draw = np.zeros(k)
    gap = np.empty(k)
    factor(cov, U, d)
    add_noise(rng, U, d, draw)
    factor_present(cov, e, U, d)
    for i in range(k):
        gap[i] = 0.0 if math.isnan(e[i]) else e[i] - draw[i]
    solve(U, d, gap)
    for i in range(k):
        if math.isnan(e[i]):
            e[i] = draw[i]
            for j in range(k):
                e[i] += cov[i, j] * gap[j]


@inline
def _read_row(rng: np.random.Generator, full: FullCovariance, cov: Array, t: int, e: Array) -> bool:
    """Read the covariance's residuals at one time, completed, and say whether there were any."""
    missing = 0
    for i in range(len(e)):
        e[i] = full.residuals[t, full.members[i]]
        if math.isnan(e[i]):
            missing += 1
    if 0 < missing < len(e):
        _complete(rng, cov, e)
    return missing < len(e)


class Scatter(NamedTuple):
    """The sum of e e' over the sides that share a covariance, and the number of its terms."""

    full: FullCovariance
    total: Array  # (k, k)
    counts: Array  # (1,)
    is_first: bool


def gather_scatter(scatter: Scatter, rng: np.random.Generator) -> float:
    """Task: add one side's residuals to the sum."""
    full, total, count = scatter.full, scatter.total, scatter.counts
    if scatter.is_first:
        total.fill(0.0)
        count[0] = 0
    cov = submatrix(full.cov[0], full.members)
    e = np.empty(len(total))
    for t in range(len(full.residuals)):
        if _read_row(rng, full, cov, t, e):
            count[0] += 1
            for i in range(len(e)):
                for j in range(len(e)):
                    total[i, j] += e[i] * e[j]
    return 0.0


def scatter_factor(scatter: Scatter, rng: np.random.Generator) -> float:
    """Task: the log density of the residuals, −(n/2) log|Σ| − tr(Σ⁻¹S)/2."""
    cov = submatrix(scatter.full.cov[0], scatter.full.members)
    k = len(cov)
    U, d = np.empty((k, k)), np.empty(k)
    column = np.empty(k)
    factor(cov, U, d)
    total = 0.0
    for j in range(k):
        if not d[j] > 0:
            return -math.inf
        for i in range(k):
            column[i] = scatter.total[i, j]
        solve(U, d, column)
        total -= 0.5 * (scatter.counts[0] * math.log(d[j]) + column[j])
    return total


class InverseWishartPrior(NamedTuple):
    """A covariance whose only other density is its inverse Wishart prior.

    Its coordinates are the rows of its Cholesky factor, with logarithms on the diagonal.
    """

    scatter: Scatter
    registers: Array
    nu: int
    scale: Indices  # (k, k)
    coordinates: Indices
    refresh: Indices


@kernel
def inverse_wishart_root(rng: np.random.Generator, nu: float, scale: Array) -> Array:
    """The lower Cholesky factor of an inverse Wishart draw; NaN if the scale is invalid.

    With B lower triangular as below, B'B is Wishart (Bartlett's construction, in reverse order),
    so the factor is chol(scale) B⁻¹.
    """
    k = len(scale)
    L = np.empty((k, k))
    B = np.zeros((k, k))
    if not _cholesky(scale, L):
        L.fill(math.nan)
    for i in range(k):
        B[i, i] = math.sqrt(2 * rng.standard_gamma(0.5 * (nu - k + 1 + i)))
        for j in range(i):
            B[i, j] = rng.standard_normal()
    for i in range(k):
        for j in range(i, -1, -1):
            for n in range(j + 1, i + 1):
                L[i, j] -= L[i, n] * B[n, j]
            L[i, j] /= B[j, j]
    return L


@kernel
def random_inverse_wishart(inputs: tuple[np.random.Generator, float, Array]) -> Array:
    """A forward draw, from (rng, ν, scale)."""
    rng, nu, scale = inputs
    L = inverse_wishart_root(rng, nu, scale)
    return matmul(L, transpose(L))


def draw_inverse_wishart(prior: InverseWishartPrior, rng: np.random.Generator) -> float:
    """Task: the conjugate draw."""
    registers = prior.registers
    scale = prior.scatter.total.copy()
    for i in range(len(scale)):
        for j in range(len(scale)):
            scale[i, j] += registers[prior.scale[i, j]]
    L = inverse_wishart_root(rng, registers[prior.nu] + prior.scatter.counts[0], scale)
    if not math.isfinite(L[-1, -1]):
        return FAILED
    n = 0
    for i in range(len(L)):
        for j in range(i + 1):
            registers[prior.coordinates[n]] = math.log(L[i, i]) if i == j else L[i, j]
            n += 1
    call(prior.refresh, 0, rng)
    return 0.0


class Root(NamedTuple):
    """A move that holds L⁻¹e fixed, with Σ = LL'. δ is the change in L's entries, row by row."""

    full: FullCovariance
    L: Array  # (k, k) before the move
    basis: Array  # (k (k + 1) / 2, first + T, n)
    first: int
    delta: Array


def seed_root(root: Root, rng: np.random.Generator) -> float:
    """Task: start the basis of entry (i, j) as (L⁻¹e)_j in row i."""
    full, L, basis = root.full, root.L, root.basis
    cov = submatrix(full.cov[0], full.members)
    e = np.empty(len(L))
    if not _cholesky(cov, L):
        return FAILED
    basis.fill(0.0)
    for t in range(len(full.residuals)):
        if _read_row(rng, full, cov, t, e):
            _solve_lower(L, e)
            for i, row in enumerate(full.members):
                if math.isnan(full.residuals[t, row]):
                    continue
                for j in range(i + 1):
                    basis[i * (i + 1) // 2 + j, root.first + t, row] = e[j]
    return 0.0


def root_change(root: Root, rng: np.random.Generator) -> float:
    """Task: δ at the current covariance; -inf if that is singular."""
    L = np.empty_like(root.L)
    if not _cholesky(submatrix(root.full.cov[0], root.full.members), L):
        return -math.inf
    for i in range(len(L)):
        for j in range(i + 1):
            root.delta[i * (i + 1) // 2 + j] = L[i, j] - root.L[i, j]
    return 0.0
