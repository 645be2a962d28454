"""Each column's own autoregression, by least squares, which gives priors their scale."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._kernels.runtime.jit import Array
from .coarse import Aggregation
from .columns import ObservedColumns

# A fit needs this many rows for each of its coefficients.
_ROWS_PER_COEFFICIENT = 3
# The coefficients that a coarse column's underlying series may be given.
_CANDIDATES = np.linspace(0, 0.999, 1000)


class OwnDynamics(NamedTuple):
    """Of each column, or for a coarse one of the series that underlies it."""

    persistence: Array  # (m,): the coefficient of an AR(1), within [0, 1]
    shock_sd: Array  # (m,): the sd of an autoregression's residuals, in the data's units


def _least_squares(z: Array, lags: int) -> tuple[Array, float]:
    """The lags' coefficients and the residuals' sd, with fewer lags if the rows are too few."""
    for order in range(min(lags, len(z) - 1), 0, -1):
        windows = sliding_window_view(z, order + 1)
        windows = windows[~np.isnan(windows).any(axis=1)]
        if len(windows) < _ROWS_PER_COEFFICIENT * (order + 1):
            continue
        windows = windows - windows.mean(axis=0)
        past = windows[:, -2::-1]
        coefficients = np.linalg.lstsq(past, windows[:, -1], rcond=None)[0]
        residuals = windows[:, -1] - past @ coefficients
        return coefficients, float(np.sqrt(residuals @ residuals / (len(windows) - order - 1)))
    seen = z[~np.isnan(z)]
    if len(seen) < len(z):
        # No values are close enough together, so the gaps are closed up.
        return _least_squares(seen, lags)
    return np.zeros(1), float(np.std(z, ddof=1))


def _underlying(aggregation: Aggregation, persistence: float) -> tuple[float, float]:
    """The AR(1) whose aggregate has this persistence from one period to the next.

    Returns its coefficient, and the sd of the aggregate's residuals if its own shocks have sd 1.
    """
    weights = np.array(aggregation.weights)
    products = np.correlate(weights, weights, "full")
    offsets = np.arange(1 - len(weights), len(weights))

    def autocovariance(lag: int) -> Array:
        return _CANDIDATES[:, None] ** np.abs(offsets + lag) @ products / (1 - _CANDIDATES**2)

    variances = autocovariance(0)
    correlations = autocovariance(aggregation.period) / variances
    best = np.abs(correlations - persistence).argmin()
    return _CANDIDATES[best], np.sqrt(variances[best] * (1 - correlations[best] ** 2))


def own_dynamics(columns: ObservedColumns, lags: int) -> OwnDynamics:
    """Fit each column alone. The shocks are those of an autoregression with `lags` lags."""
    persistence = np.empty(columns.m)
    shock_sd = np.empty(columns.m)
    for i, aggregation in enumerate(columns.aggregations):
        z = columns.standardised[:, i]
        z = z[np.argmax(~np.isnan(z)) :: aggregation.period]
        coefficients, shock_sd[i] = _least_squares(z, 1)
        persistence[i] = np.clip(coefficients[0], 0, 1)
        if aggregation.period > 1:
            persistence[i], gain = _underlying(aggregation, persistence[i])
            shock_sd[i] /= gain
        elif lags > 1:
            _, shock_sd[i] = _least_squares(z, lags)
    return OwnDynamics(persistence=persistence, shock_sd=shock_sd * columns.sd)
