"""The components of an automatic model, with their priors. Each adds variables to the model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from ..._kernels.runtime.jit import Array
from ..._model.components.regression import Regression
from ..._model.components.seasonal import Fourier
from ..._model.components.trend import Trend
from ..._model.components.waves import Waves
from .seasons import Season

# The medians of the priors for yearly, quarterly and monthly data, tuned on the odd-numbered M3
# series. Those of standard deviations are relative to the series' steps.
_PACES = (1, 4, 12)
_NOISE = (0.5, 0.8, 0.9)
_LEVEL = (0.55, 0.35, 0.1)
_SLOPE = (0.33, 0.17, 0.035)
_SEASON_DRIFT = (0.075, 0.075, 0.03)
_DAMPING = (2.7, 3.5, 6.0)  # a in Beta(a, 2)


class Sizes(NamedTuple):
    """What the priors are scaled by."""

    step: float  # the standard deviation of a step, without the drift and the seasons
    pace: float  # the rows in a year

    def at_pace(self, values: tuple[float, ...]) -> float:
        return float(np.exp(np.interp(np.log(self.pace), np.log(_PACES), np.log(values))))

    def sd(self, name: str, medians: tuple[float, ...], spread: float) -> Any:
        return pm.LogNormal(name, np.log(self.step * self.at_pace(medians)), spread)


def noise(sizes: Sizes) -> Any:
    return sizes.sd("noise_sd", _NOISE, 0.8) ** 2


def trend(sizes: Sizes) -> Trend:
    """A level whose slope wanders around a drift. `slope_sd` is how far it wanders in all."""
    level, slope = sizes.sd("level_sd", _LEVEL, 0.75), sizes.sd("slope_sd", _SLOPE, 1.2)
    damping = pm.Beta("damping", sizes.at_pace(_DAMPING), 2)
    drift = pm.StudentT("drift", 3, mu=0, sigma=0.4 * sizes.step / np.sqrt(sizes.pace))
    W = slope**2 * (1 - damping**2)
    return Trend(level**2, W, damping, drift, C0=["diffuse", "stationary"])


def season_drift(season: Season, sizes: Sizes) -> Any:
    """W for each of a season's states."""
    return sizes.sd(f"{season.name}_sd", _SEASON_DRIFT, 1.2) ** 2 / season.harmonics


def amplitude(season: Season, median: float) -> Any:
    """A season's standard deviation. It shrinks a pattern that the data do not show."""
    return pm.LogNormal(f"{season.name}_size", np.log(median), 1.5)


def pattern(season: Season, size: Any, W: Any = 0, is_first: bool = True) -> Any:
    """A season whose start has this standard deviation, most of it in the slow harmonics."""
    shares = 2 / season.orders / (1 / season.orders).sum()
    start = {"name": season.name, "C0": size**2 * shares}
    if is_first and season.duration is None:
        return Fourier(season.rows, season.harmonics, W, **start)
    return Waves(season.duration or season.rows, season.harmonics, W, **start)


def regression(X: Any, seen: Array, span: float) -> list[Regression]:
    """Across its range a column may move the series by about twice the series' own `span`."""
    if not seen.shape[1]:
        return []
    ranges = pd.Series(np.ptp(seen, 0)).where(lambda x: x > 0, np.abs(seen).max(0)).replace(0, 1)
    return [Regression(X, C0=(2 * span / ranges.to_numpy()) ** 2)]
