"""Variances given x. Each is proposed from its likelihood, and its prior decides by Metropolis."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import dot
from ..moves.updates import accepts
from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tasks import FAILED
from .arrays import factor_definite
from .conditionals import (
    AxisSlices,
    is_warming_up,
    needs_backup,
    new_density,
    present_density,
    refresh,
    slice_axes,
    sum_at,
)
from .series import VARIANCE, sum_of_squares, write_shocks

# A gain in log density of this much for each coordinate is no chance fluctuation.
_FAR_BETTER = 5.0


class ColumnVariance(NamedTuple):
    """One coordinate u. It enters only a column's variance, which is a multiple of exp(power u)."""

    axes: AxisSlices
    power: float
    acceptance: Array  # (1,)


@inline
def _draw_column_variance(fields: Borrowed, rng: np.random.Generator) -> float:
    axes = fields.axes
    conditional, place = axes.conditional, axes.coordinates[0]
    series = conditional.series
    registers = series.registers
    i = conditional.columns[0]
    squares, _ = sum_of_squares(series, i)
    proposed = squares / (2 * rng.standard_gamma(series.counts[i] / 2))

    origin = registers[place]
    before = sum_at(registers, conditional.terms)
    registers[place] += math.log(proposed / registers[series.noises[i, VARIANCE]]) / fields.power
    refresh(conditional)
    log_ratio = sum_at(registers, conditional.terms) - before
    if not (math.isfinite(log_ratio) and 0 < proposed < math.inf):
        log_ratio = -math.inf
    if not accepts(log_ratio, axes.status, rng):
        registers[place] = origin
        refresh(conditional)
    return slice_axes(axes, rng) if needs_backup(log_ratio, fields.acceptance, axes.status) else 0.0


def draw_column_variance(fields: ColumnVariance, rng: np.random.Generator) -> float:
    """Task: propose the sum of squares over a χ², whose density in u is just the likelihood."""
    return _draw_column_variance(borrow(fields), rng)


@inline
def read_root(registers: Array, coordinates: Indices, L: Array) -> float:
    """Write the Cholesky factor whose rows are packed, with logarithms on the diagonal.

    Returns the log Jacobian from the coordinates to L L', up to a constant.
    """
    k = len(L)
    log_jacobian = 0.0
    n = 0
    for i in range(k):
        for j in range(k):
            L[i, j] = registers[coordinates[n + j]] if j <= i else 0.0
        log_jacobian += (k + 1 - i) * L[i, i]
        L[i, i] = math.exp(L[i, i])
        n += i + 1
    return log_jacobian


@uncounted
def write_root(registers: Array, coordinates: Indices, root: Array, scratch: Array) -> float:
    """The opposite of `read_root`, for any square root of the covariance.

    Returns the same log Jacobian, or NaN if the root is singular. `scratch` is (3, k, k).
    """
    k = len(root)
    cov, U, d = scratch[0], scratch[1], scratch[2, 0]
    for i in range(k):
        for j in range(k):
            cov[i, j] = dot(root[i], root[j])
    if not factor_definite(cov, U, d):
        return math.nan
    log_jacobian = 0.0
    for j in range(k):
        sd = math.sqrt(d[j])
        for i in range(j, k):
            value = math.log(sd) if i == j else U[j, i] * sd
            registers[coordinates[i * (i + 1) // 2 + j]] = value
        log_jacobian += (k + 1 - j) * math.log(sd)
    return log_jacobian


class ShockCovariance(NamedTuple):
    """The packed Cholesky factor L of Σ, where W = D Σ D for a known diagonal D."""

    axes: AxisSlices
    scales: Array  # (k,) D
    # The places of an inverse Wishart prior's parameters, or of zeros.
    nu: int
    scatter: Indices  # (k, k)
    acceptance: Array  # (1,)
    matrices: Array  # (6, k, k) scratch


@uncounted
def _proposal_density(fields: Borrowed, nu: float, root: Array) -> float:
    """The coordinates' log density if Σ is inverse Wishart with the scale root root'."""
    axes, L, solved = fields.axes, fields.matrices[1], fields.matrices[2]
    total = read_root(axes.conditional.series.registers, axes.coordinates, L)
    k = len(L)
    for i in range(k):
        total -= (nu + k + 1) * math.log(L[i, i])
        for j in range(i + 1):
            rest = root[i, j]
            for l in range(j, i):
                rest -= L[i, l] * solved[l, j]
            solved[i, j] = rest / L[i, i]
            total -= 0.5 * solved[i, j] ** 2
    return total


@uncounted
def _scatter_root(fields: Borrowed, root: Array) -> bool:
    """Write the Cholesky factor of the proposal's scale, and say whether it has full rank."""
    series = fields.axes.conditional.series
    shocks, scales = series.shocks, fields.scales
    S, U, d = fields.matrices[1], fields.matrices[2], fields.matrices[3, 0]
    write_shocks(series)
    for a in range(len(S)):
        for b in range(a + 1):
            total = dot(shocks[a], shocks[b]) / (scales[a] * scales[b])
            S[a, b] = S[b, a] = total + series.registers[fields.scatter[a, b]]
    if not factor_definite(S, U, d):
        return False
    for a in range(len(S)):
        for b in range(len(S)):
            root[a, b] = U[b, a] * math.sqrt(d[b])
    return True


@uncounted
def _draw_root(
    nu: float, root: Array, bartlett: Array, out: Array, rng: np.random.Generator
) -> None:
    """Write a square root of an inverse Wishart draw: root B'⁻¹, for Bartlett's factor B."""
    k = len(root)
    for i in range(k):
        bartlett[i, i] = math.sqrt(2 * rng.standard_gamma((nu - i) / 2))
        for j in range(i):
            bartlett[i, j] = rng.standard_normal()
    for i in range(k):
        for j in range(k):
            rest = root[i, j]
            for l in range(j):
                rest -= out[i, l] * bartlett[j, l]
            out[i, j] = rest / bartlett[j, j]


@inline
def _draw_shock_covariance(fields: Borrowed, rng: np.random.Generator) -> float:
    axes, matrices = fields.axes, fields.matrices
    conditional, coordinates, origin = axes.conditional, axes.coordinates, axes.origin
    registers = conditional.series.registers
    nu = registers[fields.nu] + conditional.series.shocks.shape[1]
    root = matrices[0]
    if not (nu > len(root) - 1 and _scatter_root(fields, root)):
        return slice_axes(axes, rng)

    logp = present_density(conditional)
    before = logp - _proposal_density(fields, nu, root)
    if not math.isfinite(before):
        return FAILED
    for j in range(len(coordinates)):
        origin[j] = registers[coordinates[j]]
    _draw_root(nu, root, matrices[1], matrices[2], rng)
    log_ratio = -math.inf
    if math.isfinite(write_root(registers, coordinates, matrices[2], matrices[3:])):
        new_logp = new_density(conditional)
        log_ratio = new_logp - _proposal_density(fields, nu, root) - before
        # From a very poor start, slice updates could wander off to a nearly singular matrix.
        if is_warming_up(axes.status) and new_logp > logp + _FAR_BETTER * len(coordinates):
            log_ratio = 0.0
    if not accepts(log_ratio, axes.status, rng):
        for j in range(len(coordinates)):
            registers[coordinates[j]] = origin[j]
        refresh(conditional)
    return slice_axes(axes, rng) if needs_backup(log_ratio, fields.acceptance, axes.status) else 0.0


def draw_shock_covariance(fields: ShockCovariance, rng: np.random.Generator) -> float:
    """Task: propose Σ from an inverse Wishart, which is exact under such a prior."""
    return _draw_shock_covariance(borrow(fields), rng)
