"""The components of an automatic model, with their priors. Each adds its variables to the model."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ...._kernels.runtime.jit import Array
from ...._model.components.arma import AR
from ...._model.components.base import Component
from ...._model.components.regression import Regression
from ...._model.components.trend import Trend
from ...._model.components.waves import Waves
from ...._types import TensorLike
from ...inputs import TableLike
from .scales import Scales
from .seasons import Season

# Each setting is for yearly, quarterly and monthly data, and was tuned on the odd-numbered M3
# series. The first four are the medians of standard deviations, relative to the series' changes.
_FREQUENCIES = (1, 4, 12)
_NOISE = (0.4, 0.8, 0.9)
_LEVEL = (0.55, 0.35, 0.1)
_SLOPE = (0.3, 0.17, 0.03)
_SEASON_DRIFT = (0.075, 0.075, 0.03)
_DAMPING = (2.4, 2.6, 5.0)  # a in Beta(a, 2)
_PAST_DRIFT = (0.25, 0.25, 1.0)  # the share of its square that joins the drift's prior variance
# A clear season makes the changes larger by this factor.
_CLEAR = 1.1


class Sizes(NamedTuple):
    """What the priors are scaled by."""

    change_sd: float  # of a change from one value to the next, without the drift and the seasons
    rows_per_year: float

    def at_frequency(self, values: tuple[float, ...]) -> float:
        return float(
            np.exp(np.interp(np.log(self.rows_per_year), np.log(_FREQUENCIES), np.log(values)))
        )

    def variance(self, name: str, medians: tuple[float, ...], spread: float) -> TensorVariable:
        return pm.LogNormal(name, np.log(self.change_sd * self.at_frequency(medians)), spread) ** 2


def noise(sizes: Sizes) -> TensorVariable:
    return sizes.variance("noise_sd", _NOISE, 0.9)


def movements(sizes: Sizes, past_drift: float) -> list[Component]:
    """A level with a drift, and swings around it. The larger the drift was, the less it is shrunk.

    Up to monthly data the swings are the slope's, and `slope_sd` is how far it wanders in all. In
    finer data they die away, as the weather's do, where a slope would carry them on.
    """
    drift = (
        0.16 * sizes.change_sd**2 / max(sizes.rows_per_year, 4)
        + sizes.at_frequency(_PAST_DRIFT) * past_drift**2
    )
    if sizes.rows_per_year > _FREQUENCIES[-1]:
        level = sizes.variance("level_sd", _LEVEL, 1.2)
        W = pm.LogNormal("ar_sd", np.log(sizes.change_sd / 2), 1.0) ** 2
        return [Trend(level, 0, C0=["diffuse", drift]), AR(pm.Beta("ar_phi", 3, 1.5), W)]
    level, slope = sizes.variance("level_sd", _LEVEL, 0.75), sizes.variance("slope_sd", _SLOPE, 1.2)
    damping = pm.Beta("damping", sizes.at_frequency(_DAMPING), 2)
    start = ["diffuse", "stationary", drift]
    return [Trend(level, slope * (1 - damping**2), damping, "state", C0=start)]


def _shares(season: Season) -> Array:
    """The states' variances in a pattern of variance 1. The slow harmonics have the most."""
    return 2 / season.orders / (1 / season.orders).sum()


def _waves(season: Season, W: TensorLike, C0: Array) -> Waves:
    return Waves(season.duration or season.rows, season.harmonics, W, name=season.name, C0=C0)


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
    by_harmonic = (orders[:, None] == orders) @ scales.waves[: len(orders)] / 2
    W = 0
    if scales.season > _CLEAR * scales.noise:
        W = sizes.variance(f"{season.name}_sd", _SEASON_DRIFT, 1.2) / season.harmonics
    usual = shares * (shown + hidden * sizes.change_sd**2) / gain
    return _waves(season, W, np.maximum(usual, by_harmonic))


def regression(X: TableLike, seen: Array, span: float) -> list[Regression]:
    """Across its range a column may move the series by about twice the series' own `span`."""
    if not seen.shape[1]:
        return []
    ranges = np.array([np.ptp(x) or abs(x[0]) or 1.0 for x in seen.T])
    return [Regression(X, C0=(2 * span / ranges) ** 2)]
