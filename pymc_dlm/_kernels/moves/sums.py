"""The density of parameters given an augmented path, from a few sums, and exact draws from it.

Every move on scalar variances, Cholesky factors or coefficients has one form. The move changes
the path, or the mean, by Σ_j δ_j · basis_j. Residuals fall into buckets, and the move multiplies
the variance of a bucket by some ρ. With Q the Gram matrix of the whitened (residual, basis), the
bucket's log density is −(n/2) log ρ − (1, δ)' Q (1, δ) / 2ρ. A move that holds the path fixed has
no basis. Each series that the move touches has one row.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, Indices, inline
from ..runtime.tasks import FAILED, call
from .scalar_draws import draw_scaled_variance
from .updates import REJECTIONS


class Sums(NamedTuple):
    """What one move knows of the path.

    `source` and `scale` are positions in the registers. The arrays named `_before` hold their
    values at the start of the move.
    """

    registers: Array
    source: Indices  # (series, J) the variances or coefficients whose change δ measures
    source_before: Array  # (series, J)
    delta: Array  # (series, J)
    scale: Indices  # (series, buckets) the variances whose change ρ measures
    scale_before: Array  # (series, buckets)
    counts: Array  # (series, buckets)
    gram: Array  # (series, buckets, 1 + J, 1 + J)
    jacobian: Array  # (series,) a power of 1 + δ_0 that no bucket cancels


def begin_sums(sums: Sums, rng: np.random.Generator) -> float:
    """Task: note where the move starts, and clear the sums."""
    registers, source, scale = sums.registers, sums.source, sums.scale
    source_before, scale_before = sums.source_before, sums.scale_before
    for series in range(len(scale)):
        for j in range(source.shape[1]):
            source_before[series, j] = registers[source[series, j]]
        for bucket in range(scale.shape[1]):
            scale_before[series, bucket] = registers[scale[series, bucket]]
    sums.counts.fill(0.0)
    sums.gram.fill(0.0)
    return 0.0


@inline
def ratio(now: float, before: float) -> float:
    """A variance that another step has switched off stays at zero, and has not changed."""
    return 1.0 if now == before else now / before


def root_ratios(sums: Sums, rng: np.random.Generator) -> float:
    """Task: δ for scalar variances, √(x / x_before) − 1."""
    registers, source, before, delta = sums.registers, sums.source, sums.source_before, sums.delta
    for series in range(len(source)):
        for j in range(source.shape[1]):
            delta[series, j] = math.sqrt(ratio(registers[source[series, j]], before[series, j])) - 1
    return 0.0


@inline
def _squares(gram: Array, delta: Array, series: int, bucket: int) -> float:
    total = gram[series, bucket, 0, 0]
    for j in range(delta.shape[1]):
        row = 2 * gram[series, bucket, 0, j + 1]
        for k in range(delta.shape[1]):
            row += gram[series, bucket, j + 1, k + 1] * delta[series, k]
        total += delta[series, j] * row
    return total


def gaussian_factor(sums: Sums, rng: np.random.Generator) -> float:
    """Task: the log density of all buckets."""
    registers, scale, before = sums.registers, sums.scale, sums.scale_before
    gram, delta, count, jacobian = sums.gram, sums.delta, sums.counts, sums.jacobian
    total = 0.0
    for series in range(len(scale)):
        if jacobian[series] != 0:
            total += jacobian[series] * math.log1p(delta[series, 0])
        for bucket in range(scale.shape[1]):
            rho = ratio(registers[scale[series, bucket]], before[series, bucket])
            total -= 0.5 * _squares(gram, delta, series, bucket) / rho
            if rho != 1:
                total -= 0.5 * count[series, bucket] * math.log(rho)
    return total


class InverseGammaPrior(NamedTuple):
    """A variance x whose only other density is its inverse gamma prior; positions in registers."""

    sums: Sums
    x: int
    alpha: int
    beta: int
    coordinate: int
    logged: bool  # whether the coordinate is log x, or x itself
    refresh: Indices
    status: Array


def draw_inverse_gamma(prior: InverseGammaPrior, rng: np.random.Generator) -> float:
    """Task: an exact draw of x, where every ρ is 1 or x / x_before and any δ is √ρ − 1.

    The density of ρ is ρ^(−α−1) exp(−aρ + b√ρ + d/√ρ − β/ρ), and either b or d is zero.
    """
    sums = prior.sums
    registers, scale, gram = sums.registers, sums.scale, sums.gram
    alpha = registers[prior.alpha]
    beta = registers[prior.beta] / registers[prior.x]
    a = b = d = 0.0
    for series in range(len(scale)):
        alpha -= 0.5 * sums.jacobian[series]
        for bucket in range(scale.shape[1]):
            # The sum of squares is constant − 2 · linear · √ρ + square · ρ.
            constant, linear, square = gram[series, bucket, 0, 0], 0.0, 0.0
            if gram.shape[2] > 1:
                cross, square = gram[series, bucket, 0, 1], gram[series, bucket, 1, 1]
                linear = square - cross
                constant = max(constant - cross + linear, 0.0)
            if scale[series, bucket] == prior.x:
                alpha += 0.5 * sums.counts[series, bucket]
                beta += 0.5 * constant
                d += linear
            else:
                a += 0.5 * square
                b += linear
    if a > 1e22:
        # As under an explosive G: x cannot move, and the basis would magnify its rounding error.
        return 0.0
    rejections = 0
    if a == 0:
        rho = beta / rng.standard_gamma(alpha)
    elif d == 0:
        rho, rejections = draw_scaled_variance(rng, alpha, a, b, beta)
    else:
        inverse, rejections = draw_scaled_variance(rng, -alpha, beta, d, a)
        rho = 1 / inverse
    prior.status[REJECTIONS] += rejections
    x = registers[prior.x] * rho
    if not 0 < x < math.inf:
        return FAILED
    registers[prior.coordinate] = math.log(x) if prior.logged else x
    call(prior.refresh, 0, rng)
    return 0.0


def marginal_factor(prior: InverseGammaPrior, rng: np.random.Generator) -> float:
    """Task: the density of one bucket, whitened by V, with V integrated out under its prior."""
    sums = prior.sums
    registers = sums.registers
    squares = registers[prior.x] * _squares(sums.gram, sums.delta, 0, 0)
    shape = registers[prior.alpha] + 0.5 * sums.counts[0, 0]
    return -shape * math.log(registers[prior.beta] + 0.5 * squares)
