"""From a series to the root of its regression; see `pooling`.

A `whiten` task runs the filter of the series' core. It writes the standardised innovations of the
regression's columns, and then of the data, into the padded matrix E. `write_root` condenses those.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.filtering.columns import whiten_columns
from ..kalman.filtering.filter import run_filter
from ..kalman.filtering.filtered import CAREFUL, Filtered
from ..kalman.system import System, settle_start
from ..linalg import lanes
from ..linalg.dense import at
from ..linalg.lanes import LANES, add_scaled, cross_products
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED
from .pooling import Roots, apply_priors, deflate, shift, write_products

# Cross products keep enough digits if the data's squares are below this, and if each column keeps
# this share of its own after those before it.
_MAX_SQUARES = 1e7
_MIN_PIVOT = 1e-4
# A column with fewer squares than this counts as zero.
_TINY = 1e-300


class LevelColumns(NamedTuple):
    """A core that is a local level."""

    y: Array  # (T, 1)
    A: Array  # (T or 1, 1)
    parameters: Array  # V, W, m0 and C0, which is infinite for a diffuse start
    X: Array  # (T, J + 1) padded
    J: int
    E: Array  # like X
    levels: Array  # (1, J + 1) padded scratch: the columns' filtered means


@kernel
def _filter_level(core: LevelColumns) -> float:
    """Write E. Returns the log determinant of the data's covariance, or NaN if there is none."""
    y, A, X, J, E = core.y, core.A, core.X, core.J, core.E
    parameters, levels = core.parameters, core.levels
    V, W, level, C = parameters[0], parameters[1], parameters[2], parameters[3]
    if not (0 <= V < math.inf and 0 <= W < math.inf and C >= 0):
        return math.nan
    levels.fill(0.0)
    log_det, det = 0.0, 1.0
    for t in range(len(y)):
        C += W
        if math.isnan(y[t, 0]):
            for k in range(0, E.shape[1], LANES):
                lanes.store(E, t, k, lanes.zeros())
            continue
        if math.isinf(C):
            gain, weight = 1.0, 0.0
        else:
            inverse = 1 / (C + V)
            gain, weight = C * inverse, math.sqrt(inverse)
            det *= C + V
            if not 1e-100 < det < 1e100:
                log_det, det = log_det + math.log(det), 1.0
        C = gain * V
        for k in range(0, E.shape[1], LANES):
            before = lanes.load(levels, 0, k)
            errors = add_scaled(lanes.load(X, t, k), -1.0, before)
            lanes.store(levels, 0, k, add_scaled(before, gain, errors))
            lanes.store(E, t, k, add_scaled(lanes.zeros(), weight, errors))
        error = y[t, 0] - A[at(A, t), 0] - level
        level += gain * error
        E[t, J] = weight * error
    log_det += math.log(det)
    return log_det if math.isfinite(log_det) else math.nan


def whiten_by_level(core: LevelColumns, rng: np.random.Generator) -> float:
    """Task: write E."""
    return _filter_level(core)


class GainColumns(NamedTuple):
    """A core with one observed column and a constant G, where only A has coefficients."""

    system: System
    y: Array  # (T, 1)
    filtered: Filtered
    X: Array  # (T, J + 1) padded
    J: int
    E: Array  # (T + p, J + 1) padded


def whiten_by_gains(core: GainColumns, rng: np.random.Generator) -> float:
    """Task: write E, from one filter run."""
    system, y, filtered, E = core.system, core.y, core.filtered, core.E
    if not settle_start(system) or run_filter(system, y, filtered) == -math.inf:
        return FAILED
    E.fill(0.0)
    whiten_columns(system, filtered, core.X, core.J, E)
    return 0.0


class FilterColumns(NamedTuple):
    """Any core. A, c and m0 have the derivatives of the system's in each of k coefficients."""

    system: System
    y: Array  # (T, m)
    filtered: Filtered
    A: Array  # (k, T or 1, m)
    c: Array  # (k, T or 1, p)
    m0: Array  # (k, p)
    J: int
    E: Array  # (T m, J + 1) padded


@kernel
def _write_errors(system: System, y: Array, out: Filtered, sign: float, E: Array, j: int) -> bool:
    """Filter y, write its standardised errors into column j, and say whether that was possible."""
    if not settle_start(system) or run_filter(system, y, out) == -math.inf:
        return False
    T, m = y.shape
    for t in range(T):
        for i in range(m):
            # A value has no error at a gap, or if it went to fix a diffuse state.
            if not math.isnan(out.error[t, i]):
                E[t * m + i, j] = sign * out.error[t, i] / math.sqrt(out.error_variance[t, i])
    return True


def whiten_by_filters(core: FilterColumns, rng: np.random.Generator) -> float:
    """Task: write E, from a run for each column. The errors are linear in y, A, c and m0."""
    system, y, filtered, E = core.system, core.y, core.filtered, core.E
    E.fill(0.0)
    filtered.info[CAREFUL] = 1
    if not _write_errors(system, y, filtered, 1.0, E, core.J):
        return FAILED
    zeros = y.copy()
    for t in range(len(y)):
        for i in range(y.shape[1]):
            zeros[t, i] *= 0.0  # A gap stays NaN.
    for j in range(len(core.A)):
        response = System(
            F=system.F,
            G=system.G,
            V=system.V,
            W=system.W,
            m0=core.m0[j].copy(),
            C0=system.C0,
            A=core.A[j],
            c=core.c[j],
            start=system.start,
        )
        if not _write_errors(response, zeros, filtered, -1.0, E, j):
            return FAILED
    return 0.0


@inline
def _factor_products(products: Array, count: int, root: Array) -> bool:
    """Cholesky's root of the first columns, from an upper triangle. False if it loses digits."""
    J = len(root)
    root.fill(0.0)
    if not products[J, J] < _MAX_SQUARES:
        return False
    for j in range(count):
        for k in range(j, J + 1):
            root[j, k] = products[j, k]
        for i in range(j):
            for k in range(j, J + 1):
                root[j, k] -= root[i, j] * root[i, k]
        if not root[j, j] >= _MIN_PIVOT * products[j, j]:
            return False
        weight = 1 / math.sqrt(root[j, j]) if root[j, j] > _TINY else 0.0
        for k in range(j, J + 1):
            root[j, k] *= weight
    return True


@inline
def _orthogonalise(E: Array, count: int, root: Array) -> None:
    """Modified Gram–Schmidt on the first columns of E, which leaves the residuals in its place."""
    root.fill(0.0)
    for j in range(count):
        write_products(E, j, root)
        weight = 1 / root[j, j] if root[j, j] > _TINY else 0.0
        deflate(E, j, weight, root)
        for k in range(root.shape[1]):
            root[j, k] *= math.sqrt(weight)


@kernel
def _condense(E: Array, count: int, root: Array) -> float:
    """Write the root of the first columns of E, and give the residual sum of squares."""
    J = len(root)
    products = np.empty((E.shape[1], E.shape[1]))
    cross_products(E, products)
    squares = 0.0
    if _factor_products(products, count, root):
        for j in range(count):
            squares += root[j, J] ** 2
        return products[J, J] - squares
    # This takes several times as long.
    _orthogonalise(E, count, root)
    for t in range(len(E)):
        squares += E[t, J] ** 2
    return squares


class Condensing(NamedTuple):
    """Where the root of one series comes from."""

    pool: Roots
    series: int
    E: Array
    offsets: Indices  # (k,) registers: how much of each column the core's mean has already


def write_root(source: Condensing, rng: np.random.Generator) -> float:
    """Task: condense E into the series' root."""
    root = source.pool.roots[source.series]
    _condense(source.E, len(source.offsets), root)
    for j, offset in enumerate(source.offsets):
        shift(root, j, -source.pool.registers[offset])
    return 0.0


class LevelAndStatics(NamedTuple):
    """A local level plus static states, which are the first columns of its regression."""

    core: LevelColumns
    pool: Roots
    series: int
    is_static: Indices  # (J,)
    n_static: int


def level_regression_likelihood(model: LevelAndStatics, rng: np.random.Generator) -> float:
    """Task: the log-likelihood up to a constant, with all the states integrated out."""
    root = model.pool.work
    log_det = _filter_level(model.core)
    if math.isnan(log_det):
        return -math.inf
    squares = _condense(model.core.E, model.n_static, root)
    loglik = apply_priors(model.pool, model.series, model.is_static, root)
    loglik -= 0.5 * (log_det + squares)
    return loglik if math.isfinite(loglik) else -math.inf
