"""A Box–Cox power and the sizes for the priors, from regressions on a series' changes.

A change is the difference between one observed value and the next. The changes are regressed on
three nested designs: the regressors, then also a drift, and then also the seasons' sinusoids.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import boxcox

from ..._kernels.runtime.jit import Array, Indices
from ..._types import Mask

# The grid of Box–Cox powers, and their normal prior.
_POWERS = np.arange(11) / 10
_POWER_MEAN = 0.5
_POWER_SD = 0.3
# The regression is a rough model, so its log likelihood counts for only this much.
_LIKELIHOOD_WEIGHT = 0.5
# A power makes no difference to a series whose largest value is under this many times its least.
_NARROW_RATIO = 1.2
# The transform subtracts 1, which would cost a smaller power of the data most of its digits.
_SMALLEST_POWERED_VALUE = 1e-6
# Where the logarithms' noise passes this, a low power would give the mean to a few extreme draws.
# The least power then rises to a half, at which a normal law matches the data's mean.
_NOISY_LOG_SD = 0.5
# What is left of a series, relative to its size, below which it is rounding error.
_ROUNDING = 1e-12
# This keeps a column of zeros from causing a division by zero.
_TINY = 1e-100
# A regression says nothing with fewer residual degrees of freedom than this.
_MIN_DEGREES_OF_FREEDOM = 4
# Chance could explain a coefficient of up to this many standard errors.
_CHANCE_ERRORS = 3.5
# A coefficient whose variance the other columns inflate by more than this says nothing by itself.
_MAX_INFLATION = 10.0


class ChangeScales(NamedTuple):
    """How large a series' changes are after its Box–Cox transform, without the regressors' part."""

    power: float | None  # None is the data's own scale
    total_sd: float  # the changes' root mean square
    detrended_sd: float  # the same without the drift
    noise_sd: float  # the same without the seasons too; 0 if nothing is left
    wave_squares: Array  # the square of each sinusoid's coefficient, less what chance explains
    effect_squares: Array  # the same for each regressor


class _ChangeFit(NamedTuple):
    """A least-squares fit of the changes of n series to the changes of k columns."""

    design: Array  # (T, k)
    coefficients: Array  # (k, n)
    residual_sd: Array  # (n,)
    degrees_of_freedom: int


def _regress_changes(z: Array, design: Array) -> _ChangeFit:
    """Fit the changes of each column of z, which is (T, n)."""
    changes = np.diff(z, axis=0)
    columns = np.diff(design, axis=0)
    sizes = np.abs(columns).max(0, initial=0)
    # Dividing by infinity takes a constant column out of the fit.
    sizes[sizes <= _ROUNDING * np.abs(design).max(0)] = np.inf
    scaled_coefficients, _, rank, _ = np.linalg.lstsq(columns / sizes, changes, rcond=1e-9)
    coefficients = scaled_coefficients / sizes[:, None]
    degrees_of_freedom = len(changes) - int(rank)
    squares = ((changes - columns @ coefficients) ** 2).sum(0)
    return _ChangeFit(
        design=design,
        coefficients=coefficients,
        residual_sd=np.sqrt(squares / max(degrees_of_freedom, 1)),
        degrees_of_freedom=degrees_of_freedom,
    )


def _nested_fits(y: Array, X: Array, rows: Indices, waves: Array) -> list[_ChangeFit]:
    """The fits of the three designs. One that the data are too short for repeats the one before."""
    fits: list[_ChangeFit] = []
    for design in (X, np.column_stack([X, rows]), np.column_stack([X, rows, waves])):
        fit = _regress_changes(y[:, None], design)
        if fit.degrees_of_freedom < _MIN_DEGREES_OF_FREEDOM:
            fit = fits[-1] if fits else _regress_changes(y[:, None], X[:, :0])
        fits.append(fit)
    return fits


def _residual_sd(fit: _ChangeFit, z: Array) -> float:
    """The residual standard deviation of one series z, or 0 if that is only rounding error."""
    sd = float(fit.residual_sd[0])
    return 0.0 if sd <= _ROUNDING * np.abs(z).max() else sd


def _choose_power(y: Array, fit: _ChangeFit) -> float | None:
    """The power's posterior mean, to one digit, under the design of this fit to y itself."""
    if y.min() <= 0 or y.max() < _NARROW_RATIO * y.min() or _residual_sd(fit, y) == 0:
        return None
    # Over its geometric mean a series has the same Jacobian under every power.
    centre = np.exp(np.log(y).mean())
    sds = _regress_changes(boxcox(y[:, None] / centre, _POWERS), fit.design).residual_sd
    count = fit.degrees_of_freedom if fit.degrees_of_freedom >= _MIN_DEGREES_OF_FREEDOM else 0
    log_likelihood = -_LIKELIHOOD_WEIGHT * count * np.log(np.maximum(sds, _ROUNDING))
    log_posterior = log_likelihood - 0.5 * ((_POWERS - _POWER_MEAN) / _POWER_SD) ** 2
    weights = np.exp(log_posterior - log_posterior.max())
    mean = weights @ _POWERS / weights.sum()

    # A change holds the noise of two values.
    log_noise_sd = sds[0] / np.sqrt(2)
    least = np.clip(log_noise_sd - _NOISY_LOG_SD, 0, 0.5)
    power = round(float(max(mean, least)), 1)
    if power == 1:
        return None
    return power if centre**power > _SMALLEST_POWERED_VALUE else 0.0


def _is_identified(waves: Array) -> Mask:
    """Which sinusoids the rows tell apart. Those of opening hours or one season tell few."""
    changes = np.diff(waves, axis=0)
    changes = changes / np.maximum(np.linalg.norm(changes, axis=0), _ROUNDING)
    correlations = changes.T @ changes + 1e-9 * np.eye(waves.shape[1])
    variance_inflation = np.diag(np.linalg.inv(correlations))
    return variance_inflation < _MAX_INFLATION


def _squares_beyond_chance(coefficients: Array, columns: Array, noise_sd: float) -> Array:
    """The squares of these columns' coefficients, less what chance could explain."""
    information = (np.diff(columns, axis=0) ** 2).sum(0)
    least_information = _ROUNDING * np.abs(columns).max(0) ** 2 + _TINY
    variances = noise_sd**2 / np.maximum(information, least_information)
    return np.maximum(coefficients**2 - _CHANCE_ERRORS**2 * variances, 0)


def find_power(y: Array, X: Array) -> float | None:
    """The Box–Cox power for y, (T,) without gaps, given a drift and regressors X, (T, k)."""
    fits = _nested_fits(y, X, np.arange(len(y)), X[:, :0])
    return _choose_power(y, fits[-1])


def find_scales(y: Array, X: Array, waves: Array) -> ChangeScales:
    """Measure y, which is (T,) with gaps. The regressors X and the sinusoids have T rows."""
    rows = np.flatnonzero(~np.isnan(y))
    y = y[rows]
    X = X[rows]
    waves = waves[rows]
    fits = _nested_fits(y, X, rows, waves)
    power = _choose_power(y, fits[-1])
    z = y
    if power is not None:
        z = boxcox(y, power)
        fits = [_regress_changes(z[:, None], fit.design) for fit in fits]
    with_regressors, with_drift, with_seasons = fits
    noise_sd = _residual_sd(with_seasons, z)
    coefficients = with_seasons.coefficients[:, 0]

    wave_squares = np.zeros(waves.shape[1])
    if waves.shape[1] and with_seasons.design is not with_drift.design:
        squares = _squares_beyond_chance(coefficients[-waves.shape[1] :], waves, noise_sd)
        wave_squares = np.where(_is_identified(waves), squares, 0.0)
    effect_squares = np.zeros(X.shape[1])
    if with_regressors.design is X:
        effect_squares = _squares_beyond_chance(coefficients[: X.shape[1]], X, noise_sd)
    return ChangeScales(
        power=power,
        total_sd=_residual_sd(with_regressors, z),
        detrended_sd=_residual_sd(with_drift, z),
        noise_sd=noise_sd,
        wave_squares=wave_squares,
        effect_squares=effect_squares,
    )
