"""The tasks on one local level: its likelihood, its gradient and its path."""

from typing import NamedTuple

import numpy as np

from ...runtime.jit import Array, Indices, inline
from ...runtime.tasks import FAILED
from .recursions import (
    LevelPath,
    level_dejong_shephard,
    level_durbin_koopman,
    level_ffbs,
    level_gradient,
    level_loglik,
)


class LevelSeries(NamedTuple):
    """One series of the local level model, with its path."""

    y: Array  # (T,) the data less A
    parameters: Array  # V, W, m0 and C0
    path: LevelPath
    fixed_time: int  # the time of the state that scaled moves hold fixed: 1 if diffuse, else 0
    gaps: Indices  # (n, 2) the first row of each run of gaps, and the row after it
    observed: int  # the number of observed values
    D: Array  # (T + 1,) scratch


@inline
def _unpack(parameters: Array) -> tuple[float, float, float, float]:
    return parameters[0], parameters[1], parameters[2], parameters[3]


def level_likelihood(level: LevelSeries, rng: np.random.Generator) -> float:
    """Task: the log-likelihood with the states integrated out."""
    V, W, m0, C0 = _unpack(level.parameters)
    return level_loglik(level.y, V, W, m0, C0)


class LevelSlope(NamedTuple):
    """Where derivatives go. `y_bar` is empty when the data depend on no parameter."""

    level: LevelSeries
    parameters_bar: Array
    y_bar: Array


def level_slope(slope: LevelSlope, rng: np.random.Generator) -> float:
    """Task: the log-likelihood, adding its gradient to the adjoints."""
    level = slope.level
    V, W, m0, C0 = _unpack(level.parameters)
    path = level.path
    result = level_gradient(level.y, V, W, m0, C0, path.scaled, path.P, slope.y_bar)
    for k in range(4):
        slope.parameters_bar[k] += result[k + 1]
    return result[0]


def level_path_ffbs(level: LevelSeries, rng: np.random.Generator) -> float:
    """Task: draw the path by forward filtering and backward sampling."""
    V, W, m0, C0 = _unpack(level.parameters)
    return 0.0 if level_ffbs(rng, level.y, V, W, m0, C0, level.path) else FAILED


def level_path_durbin_koopman(level: LevelSeries, rng: np.random.Generator) -> float:
    """Task: draw the path by Durbin and Koopman's mean correction."""
    V, W, m0, C0 = _unpack(level.parameters)
    return 0.0 if level_durbin_koopman(rng, level.y, V, W, m0, C0, level.path) else FAILED


def level_path_dejong_shephard(level: LevelSeries, rng: np.random.Generator) -> float:
    """Task: draw the path by de Jong and Shephard's smoother."""
    V, W, m0, C0 = _unpack(level.parameters)
    drawn = level_dejong_shephard(rng, level.y, V, W, m0, C0, level.path)
    return 0.0 if drawn else FAILED


class LevelOutput(NamedTuple):
    """A path, and the array into which its states go."""

    path: LevelPath
    theta: Array  # (T, 1)


def write_level_states(output: LevelOutput, rng: np.random.Generator) -> float:
    """Task: write θ_1..θ_T."""
    base = output.path.base[0]
    offset, theta = output.path.offset, output.theta
    for t in range(len(theta)):
        theta[t, 0] = base + offset[t + 1]
    return 0.0
