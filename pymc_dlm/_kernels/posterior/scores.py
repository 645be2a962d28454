"""One-step errors and pointwise log densities."""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.filtering.filtered import Filtered
from ..kalman.smoothing.means import smooth_scores
from ..kalman.smoothing.second_moments import SecondMoments, smooth_variances
from ..kalman.system import System
from ..linalg.dense import LOG_2PI
from ..linalg.factors import decorrelate, ldl
from ..runtime.jit import Array

# A leave-one-out precision under this share of the one-step precision is rounding error.
_NO_INFORMATION = 1e-10


class Errors(NamedTuple):
    """A filter run, and the array for what is derived from its one-step errors."""

    y: Array
    filtered: Filtered
    out: Array  # (T, m) for `standardise`, and (T, 1) for `score_one_step`


def standardise(errors: Errors, rng: np.random.Generator) -> float:
    """Task: after a filter run, the one-step errors over their standard deviations."""
    error, variance, out = errors.filtered.error, errors.filtered.error_variance, errors.out
    for t in range(len(out)):
        for i in range(out.shape[1]):
            out[t, i] = error[t, i] / math.sqrt(variance[t, i])
    return 0.0


def score_one_step(errors: Errors, rng: np.random.Generator) -> float:
    """Task: after a filter run, log p(y_t | the past); NaN where that is improper."""
    error, variance, y = errors.filtered.error, errors.filtered.error_variance, errors.y
    for t in range(len(y)):
        total = 0.0
        for i in range(y.shape[1]):
            if not math.isnan(y[t, i]):
                total += LOG_2PI + math.log(variance[t, i]) + error[t, i] ** 2 / variance[t, i]
        errors.out[t, 0] = -0.5 * total
    return 0.0


class LeaveOneOut(NamedTuple):
    """A filter run, and the arrays for the backward passes that give leave-one-out densities."""

    system: System
    y: Array  # (T, m)
    filtered: Filtered
    r: Array  # (T + 1, p) scratch
    u: Array  # (T, m) scratch
    moments: SecondMoments  # with D alone
    out: Array  # (T, 1)


def score_leave_one_out(task: LeaveOneOut, rng: np.random.Generator) -> float:
    """Task: after a filter run, log p(y_t | the other times); NaN where that is improper.

    Given the other times, y_t has precision D_t and misses its mean by D_t⁻¹ u_t.
    """
    y, u, D, s = task.y, task.u, task.moments.D, task.filtered.s
    T, m = y.shape
    D.fill(0.0)
    smooth_scores(task.system, task.filtered, task.r, u)
    smooth_variances(task.system, task.filtered, task.moments)
    M, U, d = np.empty((m, m)), np.empty((m, m)), np.empty(m)
    z = np.empty(m)
    for t in range(T):
        # Factored backward, a pivot conditions on the row's earlier entries, as the filter does.
        for i in range(m):
            k = m - 1 - i
            z[i], d[i] = u[t, k], (_NO_INFORMATION / s[t, k] if s[t, k] > 0 else math.nan)
            for j in range(m):
                M[i, j] = D[t, k, m - 1 - j]
        ldl(M, d, U, d)
        decorrelate(U, z)
        total = 0.0
        for i in range(m):
            if s[t, m - 1 - i] > 0:
                total += 0.5 * (math.log(d[i]) - LOG_2PI - z[i] ** 2 / d[i])
        task.out[t, 0] = total if math.isfinite(total) else math.nan
    return 0.0
