"""What tuning uses to fit a proposal: a search for modes, and a Gaussian mixture by EM."""

import math

import numpy as np

from ..linalg.dense import copy, dot
from ..linalg.factors import decorrelate, factor
from ..runtime.jit import Array, Indices, cold, inline, kernel, large
from ..runtime.tasks import call
from .collapsed import Block, density_at, leave
from .mixture import Mixture, whitened_product


@large
def _probe(
    block: Block, z: Array, i: int, di: float, j: int, dj: float, rng: np.random.Generator
) -> float:
    """The log density with two coordinates of z displaced."""
    moved = block.scratch[3]
    copy(z, moved)
    moved[i] += di
    moved[j] += dj
    return density_at(block, block.tasks, moved, rng)


@cold
def place(block: Block, z: Array, rng: np.random.Generator) -> None:
    """Move the block to z."""
    leave(block, z, math.nan, rng)


@cold
def wander(block: Block, task: Indices, n: int, rng: np.random.Generator) -> Array:
    """The block's coordinates after each of n short runs of a task."""
    points = np.empty((n, len(block.coordinates)))
    for i in range(n):
        for _ in range(3):
            call(task, 0, rng)
        for j, coordinate in enumerate(block.coordinates):
            points[i, j] = block.x[coordinate]
    return points


@inline
def _update_inverse_hessian(H: Array, move: Array, change: Array, H_change: Array) -> None:
    """The BFGS update, after a move that lowered the gradient by `change`. The last is scratch."""
    d = len(move)
    curvature = dot(move, change)
    if curvature > 0:
        for i in range(d):
            H_change[i] = dot(H[i], change)
        weight = 1 + dot(change, H_change) / curvature
        for i in range(d):
            for j in range(d):
                cross = move[i] * H_change[j] + H_change[i] * move[j]
                H[i, j] += (weight * move[i] * move[j] - cross) / curvature


@inline
def _is_in_known_mode(known: Array, z: Array, logp: float) -> bool:
    """Whether z is in the core of the mode `known`, at the height to be expected there."""
    d = len(z)
    distance = 0.0
    for i in range(d):
        for j in range(d):
            distance += (z[i] - known[d, i]) * known[i, j] * (z[j] - known[d, j])
    return distance < d + 2 and abs(known[d, d] - logp - 0.5 * distance) < 1 + 0.25 * distance


@cold
def climb(block: Block, z: Array, scale: Array, known: Array, rng: np.random.Generator) -> float:
    """Move z uphill by BFGS, in units of `scale`, and return the log density reached.

    `known` is a mode's precision matrix, with the mode and its height in a last row, or is empty. A
    climb that gets into that mode's core, at the height to be expected there, ends with -inf.
    """
    d = len(z)
    H = np.zeros((d, d))
    for i in range(d):
        H[i, i] = 1.0
    gradient, move = np.zeros(d), np.zeros(d)
    change, H_change, trial = np.empty(d), np.empty(d), np.empty(d)
    logp = _probe(block, z, 0, 0.0, 0, 0.0, rng)
    if logp == -math.inf:
        return logp
    stalls = 0
    for _ in range(30 + 3 * d):
        for i in range(d):
            slope = (_probe(block, z, i, 1e-3 * scale[i], i, 0.0, rng) - logp) / 1e-3
            slope = slope if math.isfinite(slope) else 0.0
            change[i] = gradient[i] - slope
            gradient[i] = slope
        _update_inverse_hessian(H, move, change, H_change)
        for i in range(d):
            move[i] = dot(H[i], gradient)

        length = min(1.0, 20 / math.sqrt(dot(move, move)))
        reached = -math.inf
        for _ in range(12):
            for i in range(d):
                trial[i] = z[i] + length * move[i] * scale[i]
            reached = _probe(block, trial, 0, 0.0, 0, 0.0, rng)
            if reached > logp:
                break
            length *= 0.3
        if not reached > logp:
            break
        # Far from a mode the slope holds for long, and a longer move costs less than a gradient.
        while reached - logp > 0.6 * length * dot(move, gradient) and length < 1e3:
            for i in range(d):
                trial[i] = z[i] + 3 * length * move[i] * scale[i]
            further = _probe(block, trial, 0, 0.0, 0, 0.0, rng)
            if not further > reached:
                break
            length, reached = 3 * length, further

        for i in range(d):
            z[i], move[i] = z[i] + length * move[i] * scale[i], length * move[i]
        stalls = stalls + 1 if reached - logp < 0.01 else 0
        logp = reached
        if len(known) and _is_in_known_mode(known, z, logp):
            return -math.inf
        if stalls == 2:
            break
    return logp


@cold
def curvature_at(block: Block, z: Array, scale: Array, rng: np.random.Generator) -> Array:
    """Minus the Hessian in units of `scale`, by differences wide enough to see past the noise."""
    d = len(z)
    h = 0.3
    H = np.empty((d, d))
    centre = _probe(block, z, 0, 0.0, 0, 0.0, rng)
    for i in range(d):
        for j in range(i, -1, -1):
            di, dj = h * scale[i], (h * scale[j] if j < i else 0.0)
            ends = _probe(block, z, i, di, j, dj, rng) + _probe(block, z, i, -di, j, -dj, rng)
            bend = (2 * centre - ends) / h**2
            H[i, j] = H[j, i] = bend if j == i else 0.5 * (bend - H[i, i] - H[j, j])
    return H


@kernel
def _whitener(cov: Array, root: Array, inverse_root: Array) -> float:
    """Write the Cholesky factor and its inverse, and return the inverse's log determinant."""
    d = len(cov)
    U = np.empty((d, d))
    pivots, column = np.empty(d), np.empty(d)
    factor(cov, U, pivots)
    total = 0.0
    for j in range(d):
        pivots[j] = max(pivots[j], 1e-12 * cov[j, j])
    for j in range(d):
        column.fill(0.0)
        column[j] = 1.0
        decorrelate(U, column)
        for i in range(d):
            root[i, j] = U[j, i] * math.sqrt(pivots[j])
            inverse_root[i, j] = column[i] / math.sqrt(pivots[i])
        total -= 0.5 * math.log(pivots[j])
    return total


@kernel
def set_component(
    mixture: Mixture, k: int, weight: float, nu: float, mean: Array, cov: Array
) -> None:
    """Make component k a Student t with ν degrees of freedom and the scale matrix `cov`."""
    d = len(mean)
    log_det = _whitener(cov, mixture.root[k], mixture.inverse_root[k])
    copy(mean, mixture.mean[k])
    mixture.weight[k], mixture.nu[k] = weight, nu
    normaliser = math.lgamma(0.5 * (nu + d)) - math.lgamma(0.5 * nu) - 0.5 * d * math.log(nu)
    mixture.constant[k] = math.log(weight) + normaliser + log_det


@kernel
def fit_warp(points: Array, warp: Array) -> None:
    """Choose each coordinate's Box–Cox transform to remove its skew, and apply it in place."""
    n = len(points)
    u = np.empty(len(points))
    for j in range(points.shape[1]):
        centre = power = limit = 0.0
        for t in range(n):
            u[t] = points[t, j]
            centre += u[t] / n
        for attempt in range(3):
            mean = second = third = 0.0
            for t in range(n):
                mean += u[t] / n
            for t in range(n):
                second += (u[t] - mean) ** 2 / n
                third += (u[t] - mean) ** 3 / n
            if attempt == 0:
                limit = 0.7 / math.sqrt(second)
            # A slight skew is mostly noise, so a short history moves λ less.
            change = -third / (3 * second**2) * n / (n + 200)
            if not (math.isfinite(change) and power + change != 0):
                break
            power = min(max(power + change, -limit), limit)
            for t in range(n):
                u[t] = centre + math.expm1(power * (points[t, j] - centre)) / power
        warp[0, j], warp[1, j] = centre, power
        for t in range(n):
            points[t, j] = u[t]


@inline
def _share_out(
    points: Array, mean: Array, inverse_root: Array, constant: Array, share: Array
) -> None:
    """EM's expectation: write each component's share of each point, (n, K)."""
    n, K = share.shape
    for t in range(n):
        top, total = -math.inf, 0.0
        for k in range(K):
            distance = whitened_product(inverse_root, mean, k, points[t], points[t])
            share[t, k] = constant[k] - 0.5 * distance
            top = max(top, share[t, k])
        for k in range(K):
            share[t, k] = math.exp(share[t, k] - top)
            total += share[t, k]
        for k in range(K):
            share[t, k] /= total


@kernel
def fit_mixture(points: Array, weight: Array, mean: Array, cov: Array, strength: float) -> None:
    """Improve a Gaussian mixture in place, as if `strength` more points had backed each start."""
    n, d = points.shape
    K = len(weight)
    first_mean = mean.copy()
    first_cov = cov.copy()
    inverse_root = np.empty_like(cov)
    share = np.ones((n, K))
    constant = np.empty(K)
    gap = np.empty(d)
    root = np.empty((d, d))
    for _ in range(8 if K > 1 else 1):
        for k in range(K):
            constant[k] = math.log(weight[k]) + _whitener(cov[k], root, inverse_root[k])
        if K > 1:
            _share_out(points, mean, inverse_root, constant, share)
        for k in range(K):
            size = 1.0
            copy(first_mean[k], mean[k])
            for t in range(n):
                size += share[t, k]
                for i in range(d):
                    mean[k, i] += share[t, k] * points[t, i]
            for i in range(d):
                mean[k, i] /= size
                for j in range(d):
                    cov[k, i, j] = strength * first_cov[k, i, j] / (size + strength)
            for t in range(n):
                for i in range(d):
                    gap[i] = points[t, i] - mean[k, i]
                for i in range(d):
                    scaled = share[t, k] * gap[i] / (size + strength)
                    for j in range(d):
                        cov[k, i, j] += scaled * gap[j]
            weight[k] = size / (n + K)
