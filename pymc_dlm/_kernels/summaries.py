"""Work after the fit: a loop over posterior draws, and the tasks that it runs for each series."""

import math
from typing import NamedTuple

import numpy as np

from .curvature import Curvature, smooth_variances
from .filtered import Filtered
from .jit import Array, Indices, driver, inline
from .level import LevelPath, level_ffbs
from .linalg import LOG_2PI, at, copy, decorrelate, ldl
from .simulate import simulate_observations, simulate_states
from .smoother import smooth_scores
from .system import DIFFUSE, System
from .tape import evaluate
from .tasks import FAILED, call

# A leave-one-out precision under this share of the one-step precision is rounding error.
_NO_INFORMATION = 1e-10


class Loop(NamedTuple):
    """Every series' tasks read `inbox` and write `outbox`."""

    registers: Array
    places: Indices  # the registers that hold a draw's variables
    code: Indices
    tasks: Indices  # (series, tasks, 2)
    inbox: Array
    outbox: Array


@driver
def run_draws(
    rng: np.random.Generator, loop: Loop, points: Array, given: Array, results: Array
) -> int:
    """Fill `results`, (n, series, outbox), from `points`, (n, places), and (n, series, inbox).

    Returns -1, or the flat position in (n, series) at which a task failed.
    """
    registers, places, code, tasks, inbox, outbox = loop
    for n in range(len(points)):
        for k in range(len(places)):
            registers[places[k]] = points[n, k]
        evaluate(code, registers)
        for b in range(len(tasks)):
            copy(given[n, b], inbox)
            for j in range(tasks.shape[1]):
                if not math.isfinite(call(tasks[b], j, rng)):
                    return n * len(tasks) + b
            copy(outbox, results[n, b])
    return -1


class LevelDraw(NamedTuple):
    system: System
    y: Array  # (T, 1)
    centred: Array  # (T,) scratch
    path: LevelPath
    theta: Array  # (T, 1)


def draw_level(level: LevelDraw, rng: np.random.Generator) -> float:
    """Task: draw θ_1..θ_T with the scalar kernels."""
    system, y, centred, path, theta = level.system, level.y, level.centred, level.path, level.theta
    for t in range(len(y)):
        centred[t] = y[t, 0] - system.A[at(system.A, t), 0]
    C0 = math.inf if system.start[0] == DIFFUSE else system.C0[0, 0]
    if not level_ffbs(rng, centred, system.V[0, 0, 0], system.W[0, 0, 0], system.m0[0], C0, path):
        return FAILED
    for t in range(len(y)):
        theta[t, 0] = path.base[0] + path.offset[t + 1]
    return 0.0


class Contributions(NamedTuple):
    F: Array
    A: Array
    theta: Array  # (T, p)
    part: Indices  # (p,) the row of `out` for each state
    out: Array  # (parts + 1, T, m), with the fitted values last


def add_up_parts(parts: Contributions, rng: np.random.Generator) -> float:
    """Task: split F θ by component. A state whose row is the last has no component."""
    F, A, theta, part, out = parts.F, parts.A, parts.theta, parts.part, parts.out
    last = len(out) - 1
    out.fill(0.0)
    for t in range(len(theta)):
        for i in range(F.shape[1]):
            fitted = A[at(A, t), i]
            for k in range(len(part)):
                term = F[at(F, t), i, k] * theta[t, k]
                out[part[k], t, i] += term
                fitted += term
            out[last, t, i] = fitted
    return 0.0


class Future(NamedTuple):
    """`system`, `lower` and `upper` have the future's times."""

    system: System
    lower: Array
    upper: Array
    origin: Array  # (p,) θ_T
    theta: Array  # (steps, p)
    y: Array  # (steps, m)


def draw_future(future: Future, rng: np.random.Generator) -> float:
    """Task: carry the path on, and observe it."""
    system, lower, upper, y = future.system, future.lower, future.upper, future.y
    valid = simulate_states(rng, system, future.origin, future.theta)
    valid &= simulate_observations(rng, system, future.theta, y)
    for t in range(len(y)):
        for i in range(y.shape[1]):
            valid &= math.isfinite(y[t, i])
            y[t, i] = min(max(y[t, i], lower[at(lower, t), i]), upper[at(upper, t), i])
    return 0.0 if valid else FAILED


class Errors(NamedTuple):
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
    """Censoring is for m = 1 only."""

    system: System
    y: Array  # (T, m) the true values
    recorded: Array  # (T, m)
    side: Array  # (T, m) 1 at an upper limit, -1 at a lower one, else 0
    filtered: Filtered
    r: Array  # (T + 1, p) scratch
    u: Array  # (T, m) scratch
    curvature: Curvature  # with D alone
    out: Array  # (T, 1)


@inline
def _log_normal_cdf(z: float) -> float:
    if z > -35:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
    h = 1 / (z * z)
    return -0.5 * (z * z + LOG_2PI) + math.log((1 - h * (1 - 3 * h * (1 - 5 * h))) / -z)


def score_leave_one_out(task: LeaveOneOut, rng: np.random.Generator) -> float:
    """Task: after a filter run, log p(y_t | the other times); NaN where that is improper.

    Given the other times, y_t has precision D_t and misses its mean by D_t⁻¹ u_t.
    """
    y, u, D, s = task.y, task.u, task.curvature.D, task.filtered.s
    T, m = y.shape
    D.fill(0.0)
    smooth_scores(task.system, task.filtered, task.r, u)
    smooth_variances(task.system, task.filtered, task.curvature)
    M, U, d, z = np.empty((m, m)), np.empty((m, m)), np.empty(m), np.empty(m)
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
        if task.side[t, 0] != 0 and d[0] > 0:
            beyond = task.side[t, 0] * ((y[t, 0] - task.recorded[t, 0]) - z[0] / d[0])
            total = _log_normal_cdf(beyond * math.sqrt(d[0]))
        task.out[t, 0] = total if math.isfinite(total) else math.nan
    return 0.0
