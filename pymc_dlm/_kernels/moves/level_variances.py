"""The local level's sums for each move on variances, and its path after the move."""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.local_level.tasks import LevelSeries
from ..runtime.jit import Array, inline_counted, reduction
from ..runtime.tasks import FAILED
from .sums import Sums, ratio


class LevelSums(NamedTuple):
    """One series' part in a move. A bucket of -1 means that side has none."""

    level: LevelSeries
    sums: Sums
    row: int
    V_bucket: int
    W_bucket: int


@reduction
def _sum_of_squares(e: Array) -> float:
    total = 0.0
    for t in range(len(e)):
        total += 0.0 if math.isnan(e[t]) else e[t] * e[t]
    return total


@reduction
def _regress_errors(v: Array, offset: Array, origin: float) -> tuple[float, float, float]:
    """Σv², ΣvS and ΣS² over the observed times, where S_t = θ_t − θ_anchor."""
    vv = vS = SS = 0.0
    for t in range(len(v)):
        gap = math.isnan(v[t])
        e = 0.0 if gap else v[t]
        S = 0.0 if gap else offset[t] - origin
        vv += e * e
        vS += e * S
        SS += S * S
    return vv, vS, SS


@reduction
def _regress_disturbances(w: Array, D: Array, D_before: Array) -> tuple[float, float, float]:
    """Σw², Σw ΔD and Σ(ΔD)²."""
    ww = wd = dd = 0.0
    for t in range(len(w)):
        d = D[t] - D_before[t]
        ww += w[t] * w[t]
        wd += w[t] * d
        dd += d * d
    return ww, wd, dd


@inline_counted
def _store(task: LevelSums, bucket: int, n: int, variance: float, sums: tuple[float, ...]) -> None:
    """Whiten and store (Σe², −Σe·basis, Σbasis²). A zero variance leaves the bucket empty."""
    gram, row = task.sums.gram, task.row
    if variance > 0:
        task.sums.counts[row, bucket] = n
        gram[row, bucket, 0, 0] = sums[0] / variance
        if gram.shape[2] > 1:
            gram[row, bucket, 0, 1] = gram[row, bucket, 1, 0] = -sums[1] / variance
            gram[row, bucket, 1, 1] = sums[2] / variance


def gather_states(task: LevelSums, rng: np.random.Generator) -> float:
    """Task: the sums for a move that holds θ fixed."""
    level = task.level
    if task.V_bucket >= 0:
        vv = _sum_of_squares(level.path.v)
        _store(task, task.V_bucket, level.observed, level.parameters[0], (vv, 0.0, 0.0))
    if task.W_bucket >= 0:
        w = level.path.w[level.fixed_time :]
        _store(task, task.W_bucket, len(w), level.parameters[1], (_sum_of_squares(w), 0.0, 0.0))
    return 0.0


def gather_disturbances(task: LevelSums, rng: np.random.Generator) -> float:
    """Task: the sums for a move that rescales the disturbances: w → (1 + δ) w, v → v − δ S.

    When δ comes from W, their own density cancels the Jacobian, and there is no W bucket.
    """
    level = task.level
    offset = level.path.offset
    sums = _regress_errors(level.path.v, offset[1:], offset[level.fixed_time])
    _store(task, task.V_bucket, level.observed, level.parameters[0], sums)
    if task.W_bucket >= 0 and level.parameters[1] > 0:
        w = level.path.w[level.fixed_time :]
        ww = _sum_of_squares(w)
        _store(task, task.W_bucket, len(w), level.parameters[1], (ww, -ww, ww))
        task.sums.jacobian[task.row] = len(w)
    return 0.0 if level.parameters[0] > 0 or task.W_bucket >= 0 else FAILED


def gather_errors(task: LevelSums, rng: np.random.Generator) -> float:
    """Task: the sums for a move that rescales the errors: v → (1 + δ) v, θ → θ − δ D.

    D is v, with D_0 = 0 and straight lines across gaps. When δ comes from V, the errors' own
    density cancels the Jacobian, and there is no V bucket.
    """
    level = task.level
    v, D, fixed_time, gaps = level.path.v, level.D, level.fixed_time, level.gaps
    T = len(v)
    later = D[1:]
    for t in range(T):
        later[t] = v[t]
    for n in range(len(gaps)):
        first, stop = gaps[n, 0], gaps[n, 1]
        left = v[stop] if first == 0 and fixed_time else D[first]
        slope = (v[stop] - left) / (stop - first + 1) if stop < T else 0.0
        for t in range(first, stop):
            later[t] = left + slope * (t - first + 1)
    sums = _regress_disturbances(level.path.w[fixed_time:], later[fixed_time:], D[fixed_time:])
    _store(task, task.W_bucket, T - fixed_time, level.parameters[1], sums)
    if task.V_bucket >= 0 and level.parameters[0] > 0:
        vv = _sum_of_squares(v)
        _store(task, task.V_bucket, level.observed, level.parameters[0], (vv, -vv, vv))
        task.sums.jacobian[task.row] = level.observed
    return 0.0 if level.parameters[1] > 0 or task.V_bucket >= 0 else FAILED


@inline_counted
def _stretch(task: LevelSums) -> float:
    """1 + δ, without the rounding of δ near −1."""
    sums = task.sums
    variance = sums.registers[sums.source[task.row, 0]]
    return math.sqrt(ratio(variance, sums.source_before[task.row, 0]))


def rescale_disturbances(task: LevelSums, rng: np.random.Generator) -> float:
    """Task: rebuild the path after `gather_disturbances` and an update."""
    path = task.level.path
    stretch = _stretch(task)
    origin, offset = path.offset[task.level.fixed_time], path.offset[1:]
    v, w = path.v, path.w
    path.base[0] += origin
    path.offset[0] = 0.0
    for t in range(len(v)):
        S = offset[t] - origin
        offset[t] = stretch * S
        v[t] -= (stretch - 1) * S
        w[t] *= stretch
    return 0.0


def rescale_errors(task: LevelSums, rng: np.random.Generator) -> float:
    """Task: rebuild the path after `gather_errors` and an update."""
    path = task.level.path
    stretch = _stretch(task)
    D = task.level.D
    offset = path.offset[1:]
    v, w = path.v, path.w
    later = D[1:]
    for t in range(len(v)):
        offset[t] -= (stretch - 1) * later[t]
        w[t] -= (stretch - 1) * (later[t] - D[t])
        v[t] *= stretch
    return 0.0
