"""The noise, the trend and the seasons of an automatic model.

Each function adds the variables of its priors to the current PyMC model.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..._kernels.runtime.jit import Array
from ..._model.bounded import BoundedLogNormal
from ..._model.components.arma import AR
from ..._model.components.base import Component
from ..._model.components.trend import Trend
from ..._model.components.waves import Waves
from ..._model.log_priors import LIMIT
from ..._types import TensorLike
from .scales import ChangeScales
from .seasons import Season

# Each setting below has a value for yearly, quarterly and monthly data, and was tuned on the
# odd-numbered M3 series.
_FREQUENCIES = (1, 4, 12)
# The prior medians of standard deviations, relative to that of the series' changes.
_NOISE = (0.4, 0.8, 0.9)
_LEVEL = (0.55, 0.35, 0.1)
_SLOPE = (0.3, 0.17, 0.03)
_SEASON_DRIFT = (0.075, 0.075, 0.03)
# The a in the damping's Beta(a, 2) prior.
_DAMPING = (2.4, 2.6, 5.0)
# The share of the past drift's square that joins the drift's prior variance.
_PAST_DRIFT = (0.25, 0.25, 1.0)

# A season is clear if it makes the changes larger by this factor.
_CLEAR_SEASON = 1.1


class PriorScales(NamedTuple):
    """What the priors of one series are scaled by."""

    change_sd: float  # of a change from one value to the next, without the drift and the seasons
    rows_per_year: float
    regularity: float  # the chance of a sale under intermittent demand, and else 1
    trend_trust: float  # the share of its usual size that the noise of a moving state gets
    is_log: bool  # whether the model is on a log scale

    def at_frequency(self, setting: tuple[float, ...]) -> float:
        """A setting's value at this series' frequency, interpolated on log scales."""
        log_value = np.interp(np.log(self.rows_per_year), np.log(_FREQUENCIES), np.log(setting))
        return float(np.exp(log_value))

    def variance(self, name: str, median: float, sigma: float) -> TensorVariable:
        """The square of a log-normal standard deviation called `name`."""
        if self.is_log:
            # On a log scale the forecast has a mean only if the standard deviation is bounded.
            return BoundedLogNormal(name, np.log(median), sigma, LIMIT * self.change_sd) ** 2
        return pm.LogNormal(name, np.log(median), sigma) ** 2

    def state_variance(self, name: str, setting: tuple[float, ...], sigma: float) -> TensorVariable:
        """The variance of a moving state's noise, with its median from one of the settings."""
        median = self.change_sd * self.at_frequency(setting) * self.trend_trust
        return self.variance(name, median, sigma)


def noise_variance(scales: PriorScales) -> TensorVariable:
    """V. Under intermittent demand its prior tightens around changes that are all noise."""
    intermittent_and_regular = [1 - scales.regularity, scales.regularity]
    # A change that is all noise has twice the noise's variance.
    relative_medians = [0.5**0.5, scales.at_frequency(_NOISE)]
    median = scales.change_sd * np.dot(intermittent_and_regular, relative_medians)
    sigma = np.dot(intermittent_and_regular, [0.4, 0.9])
    return scales.variance("noise_sd", median, sigma)


def _drift_variance(scales: PriorScales, past_drift: float) -> float:
    """The prior variance of the steady drift. The larger it has been, the less it is shrunk."""
    usual = 0.16 * scales.change_sd**2 / max(scales.rows_per_year, 4)
    from_data = scales.at_frequency(_PAST_DRIFT) * past_drift**2
    return (usual + from_data) * scales.trend_trust**2


def trend(scales: PriorScales, past_drift: float) -> list[Component]:
    """A level with a drift, and swings around it.

    Up to monthly data the swings are the slope's, and `slope_sd` is how far it wanders in all. In
    finer data they die away, as the weather's do, where a slope would carry them on.
    """
    drift_variance = _drift_variance(scales, past_drift)
    if scales.rows_per_year > _FREQUENCIES[-1]:
        W_level = scales.state_variance("level_sd", _LEVEL, sigma=1.2)
        W_swings = scales.variance("ar_sd", scales.change_sd * scales.regularity / 2, sigma=1.0)
        phi = pm.Beta("ar_phi", 3, 1.5)
        return [Trend(W_level, 0, C0=["diffuse", drift_variance]), AR(phi, W_swings)]
    W_level = scales.state_variance("level_sd", _LEVEL, sigma=0.75)
    slope_variance = scales.state_variance("slope_sd", _SLOPE, sigma=1.2)
    damping = pm.Beta("damping", scales.at_frequency(_DAMPING), 2)
    W_slope = slope_variance * (1 - damping**2)
    C0 = ["diffuse", "stationary", drift_variance]
    return [Trend(W_level, W_slope, damping, "state", C0=C0)]


def _unit_variances(season: Season) -> Array:
    """The states' variances in a pattern of variance 1. The slow harmonics have the most."""
    return 2 / season.orders / (1 / season.orders).sum()


def _as_far_as_trusted(season: Season, W: TensorLike, C0: Array) -> Waves:
    return season.component(W, season.trust**2 * C0)


def fixed_season(season: Season, sd: float) -> Waves:
    """A season that never changes, whose pattern has this standard deviation in its prior."""
    return _as_far_as_trusted(season, 0, sd**2 * _unit_variances(season))


def _measured_variances(
    season: Season, scales: PriorScales, changes: ChangeScales, count: int
) -> Array:
    """The states' prior variances, for a pattern of the size that `count` values show.

    That shrinks a faint pattern away. A harmonic that stands out from the rest keeps its size.
    """
    orders = season.orders
    unit_variances = _unit_variances(season)
    # The variance of the changes of a pattern whose variance is 1.
    gain = unit_variances @ (2 * np.sin(np.pi * orders / season.rows) ** 2)
    measured = max(changes.detrended_sd**2 - changes.noise_sd**2, 0.0)
    if changes.detrended_sd == changes.noise_sd:
        # The data were too short to measure the season.
        hidden_by_chance = 1.0
    else:
        hidden_by_chance = np.sqrt(len(orders) / 8) / count
    change_variance = measured + hidden_by_chance * scales.change_sd**2
    usual = scales.regularity**2 * unit_variances * change_variance / gain

    is_same_harmonic = orders[:, None] == orders
    by_harmonic = is_same_harmonic @ changes.wave_squares[: len(orders)] / 2
    return np.maximum(usual, by_harmonic)


def shortest_season(
    season: Season, scales: PriorScales, changes: ChangeScales, count: int
) -> Waves:
    """The first season of a series with `count` values. It drifts only if it is clear."""
    W = 0
    if changes.detrended_sd > _CLEAR_SEASON * changes.noise_sd:
        W = scales.state_variance(f"{season.name}_sd", _SEASON_DRIFT, sigma=1.2) / season.harmonics
    return _as_far_as_trusted(season, W, _measured_variances(season, scales, changes, count))
