"""A Box–Cox power and the sizes for the priors, from one regression on a series' steps."""

from typing import NamedTuple

import numpy as np
from scipy.special import boxcox

from ..._kernels.runtime.jit import Array

_POWERS = np.arange(11) / 10
# The power's prior is normal. The regression is a rough model, so its evidence counts for less.
_USUAL_POWER, _POWER_SD, _TRUST = 0.5, 0.3, 0.5
# What is left of a series, relative to its size, below which it is rounding error.
_EXACT = 1e-13
# The spare values that a regression needs before its fit says anything.
_SPARE = 4


class Scales(NamedTuple):
    """Standard deviations of the steps between observed values, on the model's scale."""

    power: float | None
    noise: float  # without the drift, the seasons and the regressors; 0 if those are all
    season: float  # without the drift and the regressors
    drift: float  # their root mean square, without the regressors' part


def _spread(steps: Array, columns: Array) -> tuple[Array, int]:
    """The residual standard deviation of each column of `steps`, and the degrees of freedom."""
    if not columns.size:
        return np.sqrt((steps**2).mean(0)), len(steps)
    size = np.abs(columns).max(0)
    columns = columns[:, size > 0] / size[size > 0]
    slopes, _, rank, _ = np.linalg.lstsq(columns, steps, 1e-9)
    spare = len(steps) - int(rank)
    return np.sqrt(((steps - columns @ slopes) ** 2).sum(0) / max(spare, 1)), spare


def _spreads(z: Array, designs: list[Array]) -> tuple[list[Array], int]:
    """For nested designs. One that the data are too short for repeats the one before."""
    steps = np.diff(z, axis=0)
    found, spare = [np.sqrt((steps**2).mean(0))], 0
    for design in designs:
        spread, own = _spread(steps, np.diff(design, axis=0))
        found.append(spread if own >= _SPARE else found[-1])
        spare = own if own >= _SPARE else spare
    return found[1:], spare


def find_scales(y: Array, X: Array, waves: Array) -> Scales:
    """y is (T,) with gaps, and the regressors and the seasons' sinusoids have T rows."""
    rows = np.flatnonzero(~np.isnan(y))
    y, X, size = y[rows], X[rows], np.abs(y[rows]).max() or 1.0
    if np.ptp(y) <= _EXACT * size:
        return Scales(None, 0.0, 0.0, 0.0)
    with_drift = np.column_stack([X, rows])
    designs = [X, with_drift, np.column_stack([with_drift, waves[rows]])]
    spreads, spare = _spreads(y[:, None], designs)
    power = None
    if spreads[-1] <= _EXACT * size * 100:
        drift, season = (float(x[0]) * (x[0] > _EXACT * size * 100) for x in spreads[:2])
        return Scales(None, 0.0, season, drift)
    if y.min() > 0:
        # Over its geometric mean a series has the same Jacobian under every power.
        centre = np.exp(np.log(y).mean())
        tried, _ = _spreads(boxcox(y[:, None] / centre, _POWERS), designs)
        evidence = -_TRUST * spare * np.log(np.maximum(tried[-1], _EXACT))
        score = evidence - 0.5 * ((_POWERS - _USUAL_POWER) / _POWER_SD) ** 2
        weights = np.exp(score - score.max())
        k = int(np.rint(10 * weights @ _POWERS / weights.sum()))
        if _POWERS[k] < 1:
            power = float(_POWERS[k])
            spreads = [x[k : k + 1] * centre**power * (x[k] > _EXACT * 100) for x in tried]
    drift, season, noise = (float(x[0]) for x in spreads)
    return Scales(power, noise, season, drift)
