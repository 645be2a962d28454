"""Default priors on a log scale, where a forecast's mean is exp(μ + σ² / 2).

That grows so fast with σ that a prior's tail decides it. So every prior here has an upper limit,
which makes the mean finite. Noise that builds up over time also gets a prior that keeps its total
effect in proportion to what the data have shown, which makes the mean sensible.
"""

from typing import NamedTuple

import numpy as np
from pytensor.tensor.variable import TensorVariable
from scipy.special import inv_boxcox

from .._kernels.runtime.jit import Array
from .bounded import BoundedLogNormal
from .observations.families import Family, Gamma, Poisson

# Below this Box–Cox power, a forecast is nearly as skewed as on a log scale.
_NEAR_LOG = 0.5
# A standard deviation is at most this many times the data's step.
LIMIT = 30.0
# The log-normals' spreads, by how often the noise is summed. Clear data can overrule such a tail.
_SPREAD = {0: 1.2, 1: 1.0, 2: 0.8}
# The path of a series is judged by the means of this many blocks.
_BLOCKS = 6
# Over the data's length, a level's median noise moves it by a share of their range, and a slope's
# by a multiple of their bend. Each may always move it a little.
_RANGE_SHARE, _LEAST_LEVEL_MOVE = 0.4, 0.2
_BEND_MULTIPLE, _LEAST_SLOPE_MOVE = 4.0, 0.05
# Noise alone seldom gives the blocks this many times its expected variance.
_CHANCE = 3.0


def _bend(logs: Array, means: Array) -> float:
    """How far the blocks' means lie from a straight line, beyond what noise explains."""
    if len(means) < _BLOCKS:
        return 0.0
    _, (squares,), *_ = np.polyfit(np.arange(_BLOCKS), means, 1, full=True)
    noise = np.diff(logs).var() / 2 * _BLOCKS / len(logs)
    return float(np.sqrt(max(squares / (_BLOCKS - 2) - _CHANCE * noise, 0)))


def _wander(logs: Array, sums: int) -> float:
    """The median size of one series' noise, which is summed once or twice."""
    rows = np.flatnonzero(~np.isnan(logs))
    if not len(rows):
        return np.inf
    logs, T = logs[rows], rows[-1] + 1.0 - rows[0]
    means = np.array([block.mean() for block in np.array_split(logs, min(_BLOCKS, len(rows)))])
    if sums == 1:
        return max(_RANGE_SHARE * np.ptp(means), _LEAST_LEVEL_MOVE) / np.sqrt(T)
    return max(_BEND_MULTIPLE * _bend(logs, means), _LEAST_SLOPE_MOVE) / np.sqrt(T**3 / 3)


class LogScale(NamedTuple):
    logs: Array  # (..., T) of the data
    unit: Array  # for each series, a step on the model's scale that is 1 on the log scale

    def usual_size(self, steps: Array, sums: int) -> Array:
        """For each series, the most that a prior's median should be, given the data's steps."""
        if not sums:
            return steps / 2
        return np.minimum(self.unit * np.apply_along_axis(_wander, -1, self.logs, sums), steps)


def log_scale_of(y: Array, family: Family | None, power: float | None) -> LogScale | None:
    """For data (..., T), after any Box–Cox transform. None unless the model is on such a scale."""
    with np.errstate(invalid="ignore", divide="ignore"):
        if isinstance(family, Poisson):
            return LogScale(logs=np.log(y + 0.5), unit=np.ones(y.shape[:-1]))
        if isinstance(family, Gamma):
            return LogScale(logs=np.log(np.where(y > 0, y, np.nan)), unit=np.ones(y.shape[:-1]))
    if power is None or power >= _NEAR_LOG:
        return None
    logs = np.log(inv_boxcox(y, power))
    mean = np.nansum(logs, -1) / np.maximum(np.isfinite(logs).sum(-1), 1)
    return LogScale(logs=logs, unit=np.exp(power * mean))


def log_scale_prior(median: Array, step: Array, sums: int) -> TensorVariable:
    return BoundedLogNormal.dist(np.log(median), _SPREAD[sums], LIMIT * step)
