"""Default priors on a log scale, where a forecast's mean is exp(μ + σ² / 2).

That grows so fast with σ that a prior's tail decides it. So every prior here has an upper limit,
which makes the mean finite. Noise that builds up over time also gets a prior that keeps its total
effect in proportion to what the data have shown, which makes the mean sensible.

`sums` is how often a noise is summed over time before it reaches the data: never for the
observation noise, once for a level's, and twice for a slope's.
"""

from typing import NamedTuple

import numpy as np
from pytensor.tensor.variable import TensorVariable
from scipy.special import inv_boxcox

from .._kernels.runtime.jit import Array
from .bounded import BoundedLogNormal
from .observations.family.named import Family, Gamma, Poisson

# Below this Box–Cox power, a forecast is nearly as skewed as on a log scale.
_NEAR_LOG = 0.5
# A standard deviation is at most this many times the data's typical change.
LIMIT = 30.0
# The log-normals' spreads, by `sums`. Clear data can overrule such a tail.
_SPREAD = {0: 1.2, 1: 1.0, 2: 0.8}
# The path of a series is judged by the means of this many blocks.
_BLOCKS = 6
# Over the data's length, a level's median noise moves it by this share of the range of those means,
# and a slope's by this multiple of their bend.
_RANGE_SHARE = 0.4
_BEND_MULTIPLE = 4.0
# However steady the data are, each may move it by this much.
_LEAST_LEVEL_MOVE = 0.2
_LEAST_SLOPE_MOVE = 0.05
# Noise alone seldom gives the blocks this many times its expected variance.
_CHANCE = 3.0


def _bend(logs: Array, means: Array) -> float:
    """How far the blocks' means lie from a straight line, beyond what noise explains."""
    if len(means) < _BLOCKS:
        return 0.0
    line = np.polyfit(np.arange(_BLOCKS), means, 1, full=True)
    (sum_of_squares,) = line[1]
    residual_variance = sum_of_squares / (_BLOCKS - 2)
    noise_variance = np.diff(logs).var() / 2
    variance_of_mean = noise_variance * _BLOCKS / len(logs)
    return float(np.sqrt(max(residual_variance - _CHANCE * variance_of_mean, 0)))


def _summed_noise_size(logs: Array, sums: int) -> float:
    """The size of a level's or a slope's noise that would move one series as far as it moves."""
    rows = np.flatnonzero(~np.isnan(logs))
    if not len(rows):
        return np.inf
    logs = logs[rows]
    T = rows[-1] + 1.0 - rows[0]
    blocks = np.array_split(logs, min(_BLOCKS, len(rows)))
    means = np.array([block.mean() for block in blocks])
    # After T times, noise of variance 1 has the variance T if summed once, and T³ / 3 if twice.
    if sums == 1:
        return max(_RANGE_SHARE * np.ptp(means), _LEAST_LEVEL_MOVE) / np.sqrt(T)
    return max(_BEND_MULTIPLE * _bend(logs, means), _LEAST_SLOPE_MOVE) / np.sqrt(T**3 / 3)


class LogScale(NamedTuple):
    """The data of a model whose scale is logarithmic, or nearly so."""

    logs: Array  # (..., T): the logarithms of the data
    unit: Array  # for each series, the change on the model's scale that is 1 on the log scale

    def usual_size(self, changes: Array, sums: int) -> Array:
        """For each series, the most that a prior's median should be, given its typical change."""
        if not sums:
            return changes / 2
        sizes = np.apply_along_axis(_summed_noise_size, -1, self.logs, sums)
        return np.minimum(self.unit * sizes, changes)


def log_scale_of(y: Array, family: Family | None, power: float | None) -> LogScale | None:
    """The log scale of data (..., T), or None if the model is not on one.

    The data have already been through the Box–Cox transform with this `power`, if there is one.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        if isinstance(family, Poisson):
            # Half a count gives zeros a logarithm.
            return LogScale(logs=np.log(y + 0.5), unit=np.ones(y.shape[:-1]))
        if isinstance(family, Gamma):
            return LogScale(logs=np.log(np.where(y > 0, y, np.nan)), unit=np.ones(y.shape[:-1]))
    if power is None or power >= _NEAR_LOG:
        return None
    logs = np.log(inv_boxcox(y, power))
    mean = np.nansum(logs, -1) / np.maximum(np.isfinite(logs).sum(-1), 1)
    return LogScale(logs=logs, unit=np.exp(power * mean))


def log_scale_prior(median: Array, change: Array, sums: int) -> TensorVariable:
    """The prior of a standard deviation, for data that have this typical change."""
    return BoundedLogNormal.dist(np.log(median), _SPREAD[sums], LIMIT * change)
