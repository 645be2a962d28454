"""The general DLM's tasks: its likelihood, its path, and the bases and sums for each move.

A side is the errors with V, the disturbances with W, or the start with C0. A basis is a stack of
paths: the change in θ, w and v for a unit δ. See `conditionals` for how they are used.
"""

import math
from typing import NamedTuple

import numpy as np

from . import paths
from .filter import run_filter
from .filtered import Filtered
from .gradient import add_gradient
from .jit import Array, Indices, kernel
from .linalg import (
    add_product,
    at,
    copy,
    decorrelate,
    dot,
    empty_sparse,
    factor,
    factor_to_rank,
    same_gaps,
    sparsify,
)
from .paths import Path, smooth_path
from .system import System, settle_start
from .tasks import FAILED


class Series(NamedTuple):
    """One series, with room for a filter run."""

    system: System
    y: Array
    filtered: Filtered
    path: Path


def likelihood(series: Series, rng: np.random.Generator) -> float:
    """Task: the log-likelihood with the states integrated out."""
    system = series.system
    return run_filter(system, series.y, series.filtered) if settle_start(system) else -math.inf


class SeriesSlope(NamedTuple):
    """Where derivatives go; see `add_gradient`."""

    series: Series
    entries: Indices
    into: System
    y_bar: Array


def likelihood_and_gradient(slope: SeriesSlope, rng: np.random.Generator) -> float:
    """Task: the log-likelihood, adding its gradient to the adjoints."""
    system, y, filtered, _ = slope.series
    return add_gradient(system, y, filtered, slope.entries, slope.into, slope.y_bar)


def ffbs(s: Series, rng: np.random.Generator) -> float:
    """Task: draw the path."""
    return 0.0 if paths.ffbs(rng, s.system, s.y, s.filtered, s.path) else FAILED


def durbin_koopman(s: Series, rng: np.random.Generator) -> float:
    """Task: draw the path."""
    return 0.0 if paths.durbin_koopman(rng, s.system, s.y, s.filtered, s.path) else FAILED


def dejong_shephard(s: Series, rng: np.random.Generator) -> float:
    """Task: draw the path."""
    return 0.0 if paths.dejong_shephard(rng, s.system, s.y, s.filtered, s.path) else FAILED


SMOOTHERS = {"ffbs": ffbs, "durbin-koopman": durbin_koopman, "dejong-shephard": dejong_shephard}


def start_factor(series: Series, rng: np.random.Generator) -> float:
    """Task: the log density of θ_0. It also brings m0, C0 and w_0 up to date."""
    system, path = series.system, series.path
    p = len(system.start)
    U, d, e = np.empty((p, p)), np.empty(p), np.empty(p)
    if not (settle_start(system) and factor(system.C0, U, d)):
        return -math.inf
    for k in range(p):
        path.w[0, k] = e[k] = path.theta[0, k] - system.m0[k]
    decorrelate(U, e)
    total = 0.0
    for k in range(p):
        if d[k] > 0:
            total -= 0.5 * (math.log(d[k]) + e[k] ** 2 / d[k])
        elif system.C0[k, k] > 0 and abs(e[k]) > 1e-5 * math.sqrt(system.C0[k, k]):
            return -math.inf
    return total


class Gather(NamedTuple):
    """One side's share of a site's sums. Row t of the side is row `first + t` of the basis."""

    cov: Array  # (T or 1, n, n)
    residuals: Array  # (T, n)
    basis: Array  # (J, first + T or more, n)
    first: int
    bucket: Indices  # (T or 1, n); -1 for none
    counts: Array  # (buckets,)
    gram: Array  # (buckets, 1 + J, 1 + J)


def gather(side: Gather, rng: np.random.Generator) -> float:
    """Task: whiten the residuals and the basis, and add their products to the buckets."""
    cov, residuals, basis, bucket = side.cov, side.residuals, side.basis, side.bucket
    count, gram, first = side.counts, side.gram, side.first
    (T, n), J = residuals.shape, len(basis)
    U, d, rows = np.empty((n, n)), np.empty(n), np.empty((n, 1 + J))
    used, weight, n_used, correlated = np.empty(n, np.uint64), np.empty(n), 0, False
    for t in range(T):
        if t == 0 or len(cov) > 1 or not same_gaps(residuals, t, t - 1):
            factor_to_rank(cov[at(cov, t)], residuals[t], U, d)
            n_used, correlated = 0, False
            for i in range(n):
                if d[i] > 0:
                    used[n_used], weight[i] = i, 1 / d[i]
                    n_used += 1
                    for k in range(i):
                        correlated |= U[k, i] != 0
        for i in range(n if n_used < n else 0):
            for j in range(J if cov[at(cov, t), i, i] == 0 else 0):
                # The move would shift a residual that has no variance.
                if basis[j, first + t, i] != 0 and not math.isnan(residuals[t, i]):
                    return FAILED
        for a in range(n_used):
            i = used[a]
            b = bucket[at(bucket, t), i]
            if b < 0 and not correlated:
                continue
            rows[i, 0] = residuals[t, i]
            for j in range(J):
                rows[i, j + 1] = basis[j, first + t, i]
            for earlier in range(a if correlated else 0):
                k = used[earlier]
                for j in range(1 + J):
                    rows[i, j] -= U[k, i] * rows[k, j]
            if b >= 0:
                count[b] += 1
                for j in range(1 + J):
                    for other in range(1 + J):
                        gram[b, j, other] += weight[i] * rows[i, j] * rows[i, other]
    return 0.0


class Seed(NamedTuple):
    """The residuals that scalar variances scale: `label` says which of them scales each one."""

    residuals: Array  # (T, n)
    basis: Array  # (J, first + T, n)
    first: int
    label: Indices  # (T or 1, n); -1 for none


def seed_scalars(seed: Seed, rng: np.random.Generator) -> float:
    """Task: start basis j as the residuals with label j."""
    residuals, basis, label, first = seed.residuals, seed.basis, seed.label, seed.first
    basis.fill(0.0)
    for t in range(len(residuals)):
        for i in range(residuals.shape[1]):
            j = label[at(label, t), i]
            if j >= 0 and not math.isnan(residuals[t, i]):
                basis[j, first + t, i] = residuals[t, i]
    return 0.0


class Basis(NamedTuple):
    """A stack of J paths, with the δ that weights them."""

    series: Series
    theta: Array  # (J, T + 1, p)
    w: Array  # (J, T + 1, p)
    v: Array  # (J, T, m)
    delta: Array  # (J,)


def carry_disturbances(basis: Basis, rng: np.random.Generator) -> float:
    """Task: from changes in w, derive S_t = G S_{t−1} + w_t and the change −F S_t in v."""
    system, theta, w, v = basis.series.system, basis.theta, basis.w, basis.v
    F, G, (J, T, m), p = system.F, system.G, v.shape, len(system.start)
    G_t = empty_sparse(p)
    for j in range(J):
        S = theta[j]
        copy(w[j], S)
        for t in range(T):
            if t == 0 or len(G) > 1:
                sparsify(G[t], G_t)
            add_product(G_t, S[t], S[t + 1])
            for i in range(m):
                total = 0.0
                for k in range(p):
                    total -= F[at(F, t), i, k] * S[t + 1, k]
                v[j, t, i] = total
    return 0.0


class Rule(NamedTuple):
    """The zero-mean model without observation noise, whose smoother turns errors into a path.

    The rule must not depend on what the move changes. If the move changes W or the start, `block`
    gives each state's block of W, which is divided by its largest variance, and θ_0 stays fixed.
    Otherwise `block` is empty.
    """

    basis: Basis
    system: System
    filtered: Filtered
    block: Indices


@kernel
def _write_rule(rule: Rule, model: System) -> None:
    W, block = rule.system.W, rule.block
    copy(model.W, W)
    if len(block) == 0:
        copy(model.C0, rule.system.C0)
    largest = np.empty(len(block))
    for t in range(len(W) if len(block) else 0):
        largest.fill(0.0)
        for i in range(len(block)):
            largest[block[i]] = max(largest[block[i]], W[t, i, i])
        for i in range(len(block)):
            for j in range(len(block) if largest[block[i]] > 0 else 0):
                W[t, i, j] /= largest[block[i]]


def carry_errors(rule: Rule, rng: np.random.Generator) -> float:
    """Task: from changes in v, derive a path −D with F D = v, and its disturbances.

    It fails where the rule has no solution.
    """
    basis = rule.basis
    series, theta, w, v = basis.series, basis.theta, basis.w, basis.v
    _write_rule(rule, series.system)
    y, data = series.y, np.empty_like(series.y)
    for j in range(len(v)):
        for t in range(len(y)):
            for i in range(y.shape[1]):
                data[t, i] = math.nan if math.isnan(y[t, i]) else -v[j, t, i]
        if not smooth_path(rule.system, data, rule.filtered, theta[j], w[j]):
            return FAILED
    return 0.0


def shift_path(basis: Basis, rng: np.random.Generator) -> float:
    """Task: add Σ δ_j basis_j to the path."""
    path = basis.series.path
    for stack, array in ((basis.theta, path.theta), (basis.w, path.w), (basis.v, path.v)):
        flat = array.flat
        for j in range(len(stack)):
            change, delta = stack[j].flat, basis.delta[j]
            # A basis that has overflowed allows no other δ than 0.
            for i in range(array.size if delta != 0 else 0):
                flat[i] += delta * change[i]
    return 0.0


class Regressors(NamedTuple):
    """How coefficients enter one side's mean: its intercept, and its matrix times the states.

    A row of `entries` is (coefficient, time or -1 for all, row, column or -1 for the intercept,
    register with the derivative of that entry). The mean at time t + 1 uses `theta[t + lead]`.
    """

    registers: Array
    entries: Indices
    theta: Array
    lead: int
    basis: Array  # (J, T, n)


def seed_coefficients(side: Regressors, rng: np.random.Generator) -> float:
    """Task: write the change in the residuals for a unit change in each coefficient."""
    entries, theta, basis, lead = side.entries, side.theta, side.basis, side.lead
    basis.fill(0.0)
    for n in range(len(entries)):
        j, time, i, k = entries[n, 0], entries[n, 1], entries[n, 2], entries[n, 3]
        slope = side.registers[entries[n, 4]]
        for t in range(max(time, 0), basis.shape[1] if time < 0 else time + 1):
            basis[j, t, i] -= slope * (1.0 if k < 0 else theta[t + lead, k])
    return 0.0


def recompute_residuals(series: Series, rng: np.random.Generator) -> float:
    """Task: bring w and v up to date with new coefficients, the states being as they were."""
    system, (theta, w, _) = series.system, series.path
    G, c = system.G, system.c
    for t in range(len(series.y)):
        for i in range(theta.shape[1]):
            w[t + 1, i] = theta[t + 1, i] - c[at(c, t), i] - dot(G[at(G, t), i], theta[t])
    return 0.0 if paths.finish_path(system, series.y, series.path) else FAILED


class Output(NamedTuple):
    source: Array
    theta: Array


def write_states(output: Output, rng: np.random.Generator) -> float:
    """Task: copy states."""
    copy(output.source, output.theta)
    return 0.0
