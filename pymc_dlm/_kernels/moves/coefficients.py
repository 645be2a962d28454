"""Tasks for coefficients given the path, which form a regression. See `sums`."""

from typing import NamedTuple

import numpy as np

from ..kalman.simulation.paths import finish_path
from ..kalman.tasks import GeneralSeries
from ..linalg.dense import at, dot
from ..linalg.factors import back_substitute, draw_from_precision, factor
from ..runtime.jit import Array, Indices, kernel
from ..runtime.tasks import FAILED, call
from .sums import Sums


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
        stop = basis.shape[1] if time < 0 else time + 1
        for t in range(max(time, 0), stop):
            basis[j, t, i] -= slope * (1.0 if k < 0 else theta[t + lead, k])
    return 0.0


def recompute_residuals(series: GeneralSeries, rng: np.random.Generator) -> float:
    """Task: bring w and v up to date with new coefficients, the states being as they were."""
    system = series.system
    theta, w, _ = series.path
    G, c = system.G, system.c
    for t in range(len(series.y)):
        for i in range(theta.shape[1]):
            w[t + 1, i] = theta[t + 1, i] - c[at(c, t), i] - dot(G[at(G, t), i], theta[t])
    return 0.0 if finish_path(system, series.y, series.path) else FAILED


def differences(sums: Sums, rng: np.random.Generator) -> float:
    """Task: δ for coefficients, β − β_before."""
    registers, source, before, delta = sums.registers, sums.source, sums.source_before, sums.delta
    for series in range(len(source)):
        for j in range(source.shape[1]):
            delta[series, j] = registers[source[series, j]] - before[series, j]
    return 0.0


class NormalPrior(NamedTuple):
    """Untransformed coefficients whose other densities are quadratic; positions in registers."""

    sums: Sums
    coordinates: Indices  # (J,)
    gradient: Indices  # (J,)
    hessian: Indices  # (J, J)
    refresh: Indices


@kernel
def _regression(gram: Array) -> tuple[Array, Array]:
    """The precision and the linear term of δ's likelihood."""
    J = gram.shape[2] - 1
    Q, b = np.zeros((J, J)), np.zeros(J)
    for series in range(len(gram)):
        for j in range(J):
            b[j] -= gram[series, 0, 0, j + 1]
            for k in range(J):
                Q[j, k] += gram[series, 0, j + 1, k + 1]
    return Q, b


def draw_normal(prior: NormalPrior, rng: np.random.Generator) -> float:
    """Task: an exact joint draw of the coefficients."""
    registers = prior.sums.registers
    Q, b = _regression(prior.sums.gram)
    for j in range(len(b)):
        b[j] += registers[prior.gradient[j]]
        for k in range(len(b)):
            Q[j, k] -= registers[prior.hessian[j, k]]
    if not draw_from_precision(rng, Q, b):
        return FAILED
    for j in range(len(b)):
        registers[prior.coordinates[j]] += b[j]
    call(prior.refresh, 0, rng)
    return 0.0


class SliceAxes(NamedTuple):
    """Directions for slice updates on coefficients. `linear` marks the untransformed ones."""

    sums: Sums
    linear: Indices
    directions: Array


def align_with_regression(axes: SliceAxes, rng: np.random.Generator) -> float:
    """Task: choose directions along which the likelihood factorises.

    They depend on the path alone, not on the coefficients, so slicing along them is valid.
    """
    Q, d = _regression(axes.sums.gram)
    linear, directions = axes.linear, axes.directions
    U = np.empty_like(Q)
    for j in range(len(d)):
        for k in range(len(d)):
            ridge = 1 + 1e-6 if j == k else 1.0
            Q[j, k] *= ridge * linear[j] * linear[k]
    factor(Q, U, d)
    directions.fill(0.0)
    for j in range(len(d)):
        directions[j, j] = 1.0
        back_substitute(U, directions[j])
    return 0.0
