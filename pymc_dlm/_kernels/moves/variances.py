"""The general DLM's bases for moves on variances.

A basis is a stack of paths: the change in θ, w and v for a unit δ. See `sums` for how it is used.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.filtering.filtered import Filtered
from ..kalman.simulation.paths import smooth_path
from ..kalman.system import System
from ..kalman.tasks import GeneralSeries
from ..linalg.dense import at, copy
from ..linalg.sparse import add_product, empty_sparse, sparsify
from ..runtime.jit import Array, Indices, kernel
from ..runtime.tasks import FAILED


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

    series: GeneralSeries
    theta: Array  # (J, T + 1, p)
    w: Array  # (J, T + 1, p)
    v: Array  # (J, T, m)
    delta: Array  # (J,)


def carry_disturbances(basis: Basis, rng: np.random.Generator) -> float:
    """Task: from changes in w, derive S_t = G S_{t−1} + w_t and the change −F S_t in v."""
    system, theta, w, v = basis.series.system, basis.theta, basis.w, basis.v
    F, G = system.F, system.G
    J, T, m = v.shape
    p = len(system.start)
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
    """Bring the rule's W and C0 up to date with the model's."""
    W, block = rule.system.W, rule.block
    copy(model.W, W)
    if len(block) == 0:
        copy(model.C0, rule.system.C0)
        return
    largest = np.empty(len(block))
    for t in range(len(W)):
        largest.fill(0.0)
        for i in range(len(block)):
            largest[block[i]] = max(largest[block[i]], W[t, i, i])
        for i in range(len(block)):
            if largest[block[i]] > 0:
                for j in range(len(block)):
                    W[t, i, j] /= largest[block[i]]


def carry_errors(rule: Rule, rng: np.random.Generator) -> float:
    """Task: from changes in v, derive a path −D with F D = v, and its disturbances.

    It fails where the rule has no solution.
    """
    basis = rule.basis
    series, theta, w, v = basis.series, basis.theta, basis.w, basis.v
    _write_rule(rule, series.system)
    y = series.y
    data = np.empty_like(series.y)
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
        entries = array.flat
        for j in range(len(stack)):
            change, delta = stack[j].flat, basis.delta[j]
            # A basis that has overflowed allows no other δ than 0.
            if delta != 0:
                for i in range(array.size):
                    entries[i] += delta * change[i]
    return 0.0
