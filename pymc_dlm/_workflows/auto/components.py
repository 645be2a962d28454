"""The components of an automatic model, with their priors. Each adds its variables to the model."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor.variable import TensorVariable
from scipy.linalg import null_space

from ..._kernels.runtime.jit import Array
from ..._model.bounded import BoundedLogNormal
from ..._model.components.arma import AR
from ..._model.components.base import Component
from ..._model.components.regression import Regression
from ..._model.components.trend import Trend
from ..._model.components.waves import Waves
from ..._model.log_priors import LIMIT
from ..._model.tables.values import as_floats
from .scales import Scales
from .seasons import Season

# Each setting is for yearly, quarterly and monthly data, and was tuned on the odd-numbered M3
# series. The first four are the medians of standard deviations, relative to the series' steps.
_FREQUENCIES = (1, 4, 12)
_NOISE = (0.4, 0.8, 0.9)
_LEVEL = (0.55, 0.35, 0.1)
_SLOPE = (0.3, 0.17, 0.03)
_SEASON_DRIFT = (0.075, 0.075, 0.03)
_DAMPING = (2.4, 2.6, 5.0)  # a in Beta(a, 2)
_PAST_DRIFT = (0.25, 0.25, 1.0)  # the share of its square that joins the drift's prior variance
# A clear season makes the steps larger by this factor.
_CLEAR = 1.1
# A regressor has really varied if its range is this share of its size, and not at all below that.
_VARIED, _ROUNDING = 0.25, 1e-12


class Sizes(NamedTuple):
    """What the priors are scaled by."""

    step: float  # the standard deviation of a step, without the drift and the seasons
    rows_per_year: float  # the rows in a year
    regularity: float  # the chance of a sale under intermittent demand, and else 1
    movement: float  # the share of its usual size that a level's or a slope's noise gets
    is_log: bool  # whether the model is on a log scale

    def at_frequency(self, values: tuple[float, ...]) -> float:
        return float(
            np.exp(np.interp(np.log(self.rows_per_year), np.log(_FREQUENCIES), np.log(values)))
        )

    def squared(self, name: str, median: float, spread: float) -> TensorVariable:
        """A log-normal standard deviation, squared. On a log scale only a limit gives a mean."""
        if self.is_log:
            return BoundedLogNormal(name, np.log(median), spread, LIMIT * self.step) ** 2
        return pm.LogNormal(name, np.log(median), spread) ** 2

    def variance(self, name: str, medians: tuple[float, ...], spread: float) -> Any:
        """That of something that moves."""
        median = self.step * self.at_frequency(medians) * self.movement
        return self.squared(name, median, spread)


def noise(sizes: Sizes) -> Any:
    """Under intermittent demand the prior tightens around steps that are all noise."""
    shares = [1 - sizes.regularity, sizes.regularity]
    median = sizes.step * np.dot(shares, [0.5**0.5, sizes.at_frequency(_NOISE)])
    return sizes.squared("noise_sd", median, np.dot(shares, [0.4, 0.9]))


def movements(sizes: Sizes, past_drift: float) -> list[Component]:
    """A level with a drift, and swings around it. The larger the drift was, the less it is shrunk.

    Up to monthly data the swings are the slope's, and `slope_sd` is how far it wanders in all. In
    finer data they die away, as the weather's do, where a slope would carry them on.
    """
    drift = (
        0.16 * sizes.step**2 / max(sizes.rows_per_year, 4)
        + sizes.at_frequency(_PAST_DRIFT) * past_drift**2
    )
    drift *= sizes.movement**2
    if sizes.rows_per_year > _FREQUENCIES[-1]:
        level = sizes.variance("level_sd", _LEVEL, 1.2)
        W = sizes.squared("ar_sd", sizes.step * sizes.regularity / 2, 1.0)
        return [Trend(level, 0, C0=["diffuse", drift]), AR(pm.Beta("ar_phi", 3, 1.5), W)]
    level, slope = sizes.variance("level_sd", _LEVEL, 0.75), sizes.variance("slope_sd", _SLOPE, 1.2)
    damping = pm.Beta("damping", sizes.at_frequency(_DAMPING), 2)
    start = ["diffuse", "stationary", drift]
    return [Trend(level, slope * (1 - damping**2), damping, "state", C0=start)]


def _shares(season: Season) -> Array:
    """The states' variances in a pattern of variance 1. The slow harmonics have the most."""
    return 2 / season.orders / (1 / season.orders).sum()


def _waves(season: Season, W: Any, C0: Array) -> Waves:
    period, C0 = season.duration or season.rows, season.trust**2 * C0
    return Waves(period, season.harmonics, W, name=season.name, C0=C0)


def pattern(season: Season, size: float) -> Waves:
    """A fixed season, with this standard deviation in its prior."""
    return _waves(season, 0, size**2 * _shares(season))


def first_pattern(season: Season, sizes: Sizes, scales: Scales, n: int) -> Waves:
    """Its start has the size that the n values show, which shrinks a faint pattern away.

    A harmonic that stands out from the rest keeps its own size. Only a clear pattern drifts.
    """
    orders, shares = season.orders, _shares(season)
    gain = shares @ (2 * np.sin(np.pi * orders / season.rows) ** 2)
    shown = max(scales.season**2 - scales.noise**2, 0.0)
    # What chance alone could hide. Equal scales mean that the data were too short to tell.
    hidden = 1.0 if scales.season == scales.noise else np.sqrt(len(orders) / 8) / n
    own = (orders[:, None] == orders) @ scales.waves[: len(orders)] / 2
    W = 0
    if scales.season > _CLEAR * scales.noise:
        W = sizes.variance(f"{season.name}_sd", _SEASON_DRIFT, 1.2) / season.harmonics
    usual = sizes.regularity**2 * shares * (shown + hidden * sizes.step**2) / gain
    return _waves(season, W, np.maximum(usual, own))


class Regressors(NamedTuple):
    table: Any  # for `Regression`, with any later rows
    values: Array  # (T, k) at the data's times
    is_seen: NDArray[np.bool_]  # (T,) the rows that the DLM learns from


def regression(
    regressors: Regressors, seen_effect: float, new_effect: float, shown: Array
) -> list[Regression]:
    """The effects are prior standard deviations, for a move across a column's range.

    The data say little or nothing of a column that hardly varied, or of the difference between
    columns that always moved together. Those get `new_effect`, unless `shown`, the square of each
    coefficient beyond what chance explains, says otherwise.
    """
    k = regressors.values.shape[1]
    if not k:
        return []
    seen = regressors.values[regressors.is_seen]
    sizes, ranges = np.zeros((2, k))
    if len(seen):
        sizes, ranges = np.abs(seen).max(0), np.ptp(seen, axis=0)
    varies = ranges > _ROUNDING * sizes
    # A column that is new has only its other rows to say what units it is in.
    everywhere = as_floats(regressors.table, "X").reshape(-1, k)
    for j in np.flatnonzero(~varies):
        sizes[j] = ranges[j] = np.nanmax(np.abs(everywhere[:, j])) or 1.0

    # All these are effects across a column's range.
    new = new_effect * np.minimum(ranges / sizes, 1)
    by_variation = seen_effect * np.minimum(ranges / sizes / _VARIED, 1) ** 2
    own = np.max([new, by_variation, 2 * np.sqrt(shown) * ranges], 0).clip(max=seen_effect)

    changes = (seen - seen[:1]) * varies / ranges
    unseen = null_space(changes.T @ changes, rcond=1e-10)
    if not unseen.size:
        return [Regression(regressors.table, C0=(own / ranges) ** 2)]
    projection = unseen @ unseen.T
    root = np.hstack([(np.eye(k) - projection) * own, projection * new]) / ranges[:, None]
    return [Regression(regressors.table, C0=root @ root.T)]
