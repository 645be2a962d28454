"""Each column's regressions, by least squares, which give priors their scale."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._kernels.runtime.jit import Array
from .coarse import Aggregation
from .columns import ObservedColumns
from .subsets import best_subset, fit_subset

# A fit needs this many rows for each of its coefficients.
_ROWS_PER_COEFFICIENT = 3
# The coefficients that a coarse column's underlying series may be given.
_CANDIDATES = np.linspace(0, 0.999, 1000)
# A column is explained by at most this many values of the columns, besides X.
_MOST_TERMS = 30
# The least share of a shock's variance that is its own. An identity, such as that between a level
# and its changes, would otherwise make W singular.
_LEAST_OWN_SHARE = 1e-6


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


def _lagged(z: Array, lags: int) -> Array:
    """(T, (lags + 1) m): the columns of z, (T, m), then their first lags, and so on."""
    longer = np.vstack([np.full((lags, z.shape[1]), np.nan), z])
    return np.hstack([longer[lags - lag : len(longer) - lag] for lag in range(lags + 1)])


def given_regressors(
    alone: OwnDynamics, columns: ObservedColumns, lags: int, X: Array
) -> OwnDynamics:
    """The dynamics that are left once the standardised regressors X, (T, r), are allowed for."""
    persistence = alone.persistence.copy()
    shock_sd = alone.shock_sd.copy()
    for i, aggregation in enumerate(columns.aggregations):
        z = columns.standardised[:, i]
        rows = slice(np.argmax(~np.isnan(z)), None, aggregation.period)
        is_coarse = aggregation.period > 1
        order = 1 if is_coarse else lags
        # A coarse value has the effects of X in all its rows, and in those since the value before.
        reach = len(aggregation.weights) + aggregation.period - 2
        drivers = _lagged(X, reach)[rows]
        r = drivers.shape[1]
        z = z[rows]
        regressors = np.hstack([drivers, _lagged(z[:, None], order)[:, 1:]])
        fit = best_subset(z, regressors, most=r + order)
        variance = _least_squares(z, order)[1] ** 2
        if fit.variance >= variance:
            continue
        share = fit.variance / variance
        shock_sd[i] *= np.sqrt(share)
        chosen = [*np.flatnonzero(fit.coefficients[:r]), r]
        first_lag = float(np.clip(fit_subset(z, regressors, chosen).coefficients[r], 0, 1))
        if is_coarse:
            first_lag, _ = _underlying(aggregation, first_lag)
        # The more X explains, the less the column's persistence alone says.
        persistence[i] = share * persistence[i] + (1 - share) * first_lag
    return OwnDynamics(persistence=persistence, shock_sd=shock_sd)


def unexplained_variances(columns: ObservedColumns, lags: int, X: Array, shock_sd: Array) -> Array:
    """(m,): the variance of each column given X, all the lags, and the other columns of its row.

    It is at most that of `shock_sd`, which a coarse column keeps.
    """
    fine = np.flatnonzero(columns.periods == 1)
    table = np.hstack([_lagged(columns.standardised[:, fine], lags), X])
    variances = (shock_sd / columns.sd) ** 2
    for i in range(len(fine)):
        fit = best_subset(table[:, i], np.delete(table, i, axis=1), _MOST_TERMS + X.shape[1])
        # A relation bounds every column in it. A small part of a total might not find it alone.
        weights = np.insert(fit.coefficients, i, 1.0)[: len(fine)]
        related = fine[weights != 0]
        bounds = fit.variance / weights[weights != 0] ** 2
        variances[related] = np.minimum(variances[related], bounds)
    return np.maximum(variances * columns.sd**2, _LEAST_OWN_SHARE * shock_sd**2)
