"""A Box–Cox power and the sizes for the priors, from one regression on a series' changes."""

from typing import NamedTuple

import numpy as np
from scipy.special import boxcox

from ...._kernels.runtime.jit import Array

_POWERS = np.arange(11) / 10
# The power's prior is normal. The regression is a rough model, so its evidence counts for less.
_USUAL_POWER, _POWER_SD, _TRUST = 0.5, 0.3, 0.5
# A power makes no difference to a series whose largest value is under this many times its least.
_NARROW = 1.2
# Subtracting 1 would cost a smaller power of the data most of its digits.
_SMALLEST = 1e-6
# What is left of a series, relative to its size, below which it is rounding error.
_EXACT = 1e-12
# The spare values, or residual degrees of freedom, that a regression needs to say anything.
_SPARE = 4
# The standard errors of a coefficient that chance could explain.
_STANDS_OUT = 3.5


class Scales(NamedTuple):
    """Standard deviations of the changes between observed values, on the model's scale."""

    power: float | None
    drift: float  # their root mean square, without the regressors' part
    season: float  # without the drift too
    noise: float  # without the seasons too; 0 if nothing is left
    waves: Array  # the square of each sinusoid's coefficient, less what chance could explain


def _regress(z: Array, design: Array) -> tuple[Array, Array, int]:
    """For the changes of each column of z: the slopes, the residual spread and spare values."""
    changes, columns = np.diff(z, axis=0), np.diff(design, axis=0)
    size = np.abs(columns).max(0, initial=0)
    size[size <= _EXACT * np.abs(design).max(0)] = np.inf
    slopes, _, rank, _ = np.linalg.lstsq(columns / size, changes, 1e-9)
    slopes, spare = slopes / size[:, None], len(changes) - int(rank)
    return slopes, np.sqrt(((changes - columns @ slopes) ** 2).sum(0) / max(spare, 1)), spare


def _power(y: Array, design: Array, spare: int) -> float | None:
    """The posterior mean, to one digit. None is the data's own scale."""
    if y.min() <= 0 or y.max() < _NARROW * y.min():
        return None
    # Over its geometric mean a series has the same Jacobian under every power.
    centre = np.exp(np.log(y).mean())
    _, spreads, _ = _regress(boxcox(y[:, None] / centre, _POWERS), design)
    evidence = -_TRUST * spare * np.log(np.maximum(spreads, _EXACT))
    score = evidence - 0.5 * ((_POWERS - _USUAL_POWER) / _POWER_SD) ** 2
    weights = np.exp(score - score.max())
    power = round(float(weights @ _POWERS / weights.sum()), 1)
    return None if power == 1 else power if centre**power > _SMALLEST else 0.0


def find_scales(y: Array, X: Array, waves: Array) -> Scales:
    """y is (T,) with gaps, and the regressors and the seasons' sinusoids have T rows."""
    rows = np.flatnonzero(~np.isnan(y))
    y, X, waves, k = y[rows], X[rows], waves[rows], waves.shape[1]
    designs = [X[:, :0], X, np.column_stack([X, rows]), np.column_stack([X, rows, waves])]
    # A design that the data are too short for repeats the one before.
    for i in (1, 2, 3):
        designs[i] = designs[i - (_regress(y[:, None], designs[i])[2] < _SPARE)]
    _, left, spare = _regress(y[:, None], designs[-1])
    is_exact = left[0] <= _EXACT * np.abs(y).max()
    power = None if is_exact else _power(y, designs[-1], spare * (spare >= _SPARE))
    z = y if power is None else boxcox(y, power)
    fits = [_regress(z[:, None], design) for design in designs[1:]]
    drift, season, noise = (float(x[0] * (x[0] > _EXACT * np.abs(z).max())) for _, x, _ in fits)
    shown = np.zeros(k)
    if k and designs[3] is not designs[2]:
        errors = noise**2 / np.maximum((np.diff(waves, axis=0) ** 2).sum(0), _EXACT)
        shown = np.maximum(fits[-1][0][-k:, 0] ** 2 - _STANDS_OUT**2 * errors, 0)
    return Scales(power, drift, season, noise, shown)
