"""A vector autoregression under a Minnesota prior."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from ..._graph.tracer import Examples, is_fixed
from ..._kernels.kalman.system import PROPER, System
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import Matrices, check_size, diagonal, variance, whole_number
from ..builder import add_to_model
from ..layout import Recipe
from ..own_variables import OwnVariables
from ..variable import SeriesDistribution
from .autoregressions import OwnDynamics, given_regressors, own_dynamics, unexplained_variances
from .coarse import CoarseLike
from .columns import ObservedColumns, listed, read_columns
from .companion import lagged_names, padded, transition, unknown_entries
from .parameters import covariance_prior, given_array, given_covariance, refuse_options
from .regressors import Exogenous, driven_intercepts, read_regressors
from .scales import ColumnScales
from .screening import collinear_columns
from .start import Presample, presample

# The median of the tightness' log-normal prior, which is Litterman's value.
_USUAL_TIGHTNESS = 0.2
# What the prior sd of an own first lag gains, if its mean was estimated.
_PERSISTENCE_SD = 0.2
# The prior sd of an intercept, or of the effect of a regressor's sd, in the column's sds.
_EFFECT_SD = 3.0
# Residuals that are this small beside their column's sd are rounding error.
_EXACT_FIT = 1e-9
# A column is in levels from this persistence on. It starts late if it lacks so many first rows, and
# that share of all rows.
_PERSISTENCE_OF_LEVELS = 0.95
_LATE_ROWS = 20
_LATE_SHARE = 0.25


def _check_data(columns: ObservedColumns, lags: int) -> None:
    if columns.rows_with_values < lags + 2:
        raise ValueError(
            f"observed has values in {columns.rows_with_values} rows, and {lags} lag(s) need at "
            f"least {lags + 2}. Use fewer lags."
        )
    collinear = collinear_columns(columns)
    if len(collinear):
        raise ValueError(
            f"Of the columns {columns.listed(collinear)}, each is a linear function of the rest, "
            "so their shocks would have a singular covariance. Drop one of them."
        )


def _check_shocks(columns: ObservedColumns, dynamics: OwnDynamics, cause: str, advice: str) -> None:
    exact = np.flatnonzero(dynamics.shock_sd < _EXACT_FIT * columns.sd)
    if len(exact):
        raise ValueError(
            f"The column(s) {columns.listed(exact)} follow exactly from {cause}, and so have no "
            f"shocks. {advice}"
        )


def _warn_of_late_levels(columns: ObservedColumns, dynamics: OwnDynamics) -> None:
    first_rows = np.isnan(columns.y).argmin(axis=0)
    is_late = first_rows - first_rows.min() >= max(_LATE_ROWS, _LATE_SHARE * columns.T)
    late = np.flatnonzero(is_late & (dynamics.persistence >= _PERSISTENCE_OF_LEVELS))
    if len(late):
        warnings.warn(
            f"The column(s) {columns.listed(late)} start long after the others, and are very "
            "persistent. Their fitted values before that start can be far off, with intervals "
            "that are too narrow. Use their changes, or drop the early rows.",
            UserWarning,
            stacklevel=3,
        )


def _warn_of_constants(regressors: Exogenous) -> None:
    constant = np.flatnonzero(regressors.is_constant)
    if len(constant):
        warnings.warn(
            f"X is constant at the data's times in the column(s) "
            f"{listed(regressors.labels, constant)}, so the data cannot tell their effects from "
            "the intercept. A forecast in which they change rests on the wide prior of beta. If "
            "you know their effects, pass beta.",
            UserWarning,
            stacklevel=3,
        )


def _tightness(own: OwnVariables, given: TensorLike | None) -> ArrayOrTensor:
    if given is None:
        return own.prior("tightness", pm.LogNormal.dist(np.log(_USUAL_TIGHTNESS), 1.0))
    tightness = given_array(given, "tightness", own)
    if is_fixed(tightness) and not Examples()(tightness) > 0:
        raise ValueError(f"tightness must be positive; got {Examples()(tightness)}.")
    return tightness


def _minnesota(
    own: OwnVariables,
    dynamics: OwnDynamics,
    lags: int,
    tightness: TensorLike | None,
    persistence: TensorLike | None,
) -> TensorVariable:
    """phi, (lags, m, m), shrunk towards separate AR(1)s, and more so at longer lags."""
    sigma = dynamics.shock_sd
    lag = np.arange(1, lags + 1)[:, None, None]
    is_own_first_lag = (lag == 1) * np.eye(len(sigma))
    sd = _tightness(own, tightness) * (sigma[:, None] / sigma / lag)
    if persistence is None:
        # Each column's own estimate suits levels and growth rates alike. But it comes from the
        # same data, so a small tightness must not take it for certain.
        mean = is_own_first_lag * dynamics.persistence
        sd = sd + is_own_first_lag * _PERSISTENCE_SD
    else:
        mean = is_own_first_lag * given_array(persistence, "persistence", own, "column")
    return own.prior("phi", pm.Normal.dist(mean, sd), "lag", "column", "lagged_column")


def _beta(
    own: OwnVariables, columns: ObservedColumns, regressors: Exogenous, given: TensorLike | None
) -> ArrayOrTensor:
    own.axes["regressor"] = regressors.labels
    if given is not None:
        return given_array(given, "beta", own, "column", "regressor")
    sd = _EFFECT_SD * (columns.sd / columns.totals)[:, None] / regressors.sd
    return own.prior("beta", pm.Normal.dist(0.0, sd), "column", "regressor")


def _intercept_sd(columns: ObservedColumns, sigma: Array) -> Array:
    """Where columns drift, their lags have other means, and the intercept must make up for that."""
    return _EFFECT_SD * np.hypot(
        columns.sd / columns.totals, sigma * np.linalg.norm(columns.drifts / sigma)
    )


def _state_intercepts(
    own: OwnVariables,
    columns: ObservedColumns,
    regressors: Exogenous | None,
    phi: ArrayOrTensor,
    sigma: Array,
    p: int,
    *,
    intercept: TensorLike | None,
    beta: TensorLike | None,
) -> ArrayOrTensor:
    """c, (1 or T, p).

    The states are the series less their centres, and X is centred too. Their intercept has a prior
    that is free of the origins, and is nearly independent of phi in the posterior.
    """
    centre = columns.mean / columns.totals
    # By how much the usual intercept exceeds that of the states.
    excess = centre - (phi * centre).sum((0, 2))
    if regressors is not None:
        beta = _beta(own, columns, regressors, beta)
        excess = excess - (beta * regressors.mean).sum(1)

    if intercept is None:
        prior = pm.Normal.dist(0.0, _intercept_sd(columns, sigma))
        constant = own.prior("centred_intercept", prior, "column")
        own.result("intercept", constant + excess, "column")
    else:
        constant = given_array(intercept, "intercept", own, "column") - excess
    if regressors is None:
        return padded(constant[None], 1, columns.m, (1, p))
    return driven_intercepts(regressors, constant, beta, p)


def _shock_covariance(
    own: OwnVariables,
    columns: ObservedColumns,
    regressors: Exogenous | None,
    sigma: Array,
    lags: int,
    given: TensorLike | None,
) -> ArrayOrTensor:
    if given is not None:
        return given_covariance(given, own, "column")
    # The prior puts a floor of about its scale over T under W, in every direction. With σ² for a
    # scale, that would swamp a combination of columns that is nearly known.
    X = np.empty((columns.T, 0)) if regressors is None else regressors.standardised
    scales = unexplained_variances(columns, lags, X, sigma)
    # These are the fewest whole degrees of freedom that give it a mean.
    return covariance_prior(own, columns.m + 2, scales, "column")


def _start(
    own: OwnVariables,
    columns: ObservedColumns,
    alone: OwnDynamics,
    depth: int,
    m0: TensorLike | None,
    C0: TensorLike | None,
) -> Presample:
    mean, variances = presample(columns, alone, depth)
    if m0 is not None:
        mean = given_array(m0, "m0", own, "column") - columns.mean / columns.totals
    if isinstance(C0, str):
        raise ValueError(f"C0 must be a variance for each column; got {C0!r}. For that, use DLM.")
    if C0 is not None:
        variances = variance(given_array(C0, "C0", own, "column"), "C0") * np.ones((depth, 1))
    return Presample(mean=mean, variances=variances)


def _var_matrices(
    columns: ObservedColumns,
    lags: int,
    *,
    phi: ArrayOrTensor,
    c: ArrayOrTensor,
    W: ArrayOrTensor,
    start: Presample,
    has_regressors: bool,
) -> Matrices:
    """The states are the series that underlie the columns, less their centres, and their lags."""
    m = columns.m
    depth = columns.depth(lags)
    p = m * depth
    by_lag = np.hstack([np.diag(weights) for weights in columns.weights.T])
    system = System(
        F=padded(by_lag, m, by_lag.shape[1], (m, p))[None],
        G=transition(phi, m, lags, depth, p)[None],
        V=np.zeros((1, m, m)),
        W=padded(W, m, m, (p, p))[None],
        m0=start.mean[np.tile(np.arange(m), depth)],
        C0=diagonal(start.variances.reshape((p,)), p),
        A=columns.mean[None],
        c=c,
        start=np.full(p, PROPER),
    )
    return Matrices(
        system=system,
        entries=unknown_entries(phi, m, lags),
        states=lagged_names(columns.names, depth),
        time_varying=("c",) if has_regressors else (),
    )


class VAR(SeriesDistribution):
    """A vector autoregression, under a Minnesota prior (Litterman, 1986).

        y_t = intercept + phi_1 y_{t−1} + phi_2 y_{t−2} + ... + beta X_t + w_t,   w_t ~ N(0, W)

    The columns may be levels or growth rates, in any units, and may have gaps. Nothing requires
    them to be stationary. Each of `tightness`, `phi`, `intercept`, `beta` and `W` that is left out
    becomes a variable such as `f"{name}_phi"`, with a prior that is scaled to the columns.

    Parameters
    ----------
    name : str
        The name of the observations in the model.
    lags : int
        The order of the autoregression.
    X : (T, r) or (T,) array, DataFrame, Series or `pm.Data`, optional
        Regressors, with no gaps. They are matched to the data as those of `Regression` are. A
        forecast takes them from X's later rows, or else from `future={"X": ...}`.
    coarse : dict, optional
        As for `DynamicFactor`. The equation then describes the series that underlies such a
        column, which has a value in every row.
    observed : (T, m) array, DataFrame, DataArray or `pm.Data`
        The data. NaN is a missing value.
    tightness : scalar, optional
        The prior sd of phi[lag, i, j] is tightness · σ_i / (σ_j · lag), where σ is the size of a
        column's shocks. It is unknown by default (Giannone, Lenza and Primiceri, 2015). A large
        one, such as 100, gives the estimates of least squares.
    persistence : (m,), scalar or dict, optional
        The prior mean of each column's own first lag: classically 1 for a level, and 0 for a
        growth rate. The default is the column's AR(1) coefficient, with a wider prior.
    phi : (lags, m, m), optional
    intercept : (m,) or scalar, optional
    beta : (m, r), optional
    W : (m, m), (m,) or scalar, optional
        Numbers or PyMC expressions, in place of the default priors.
    m0, C0 : (m,) or scalar, optional
        The mean and the variance of each column's values before the first row. By default they
        are near its first value, or near its mean if it starts late and is not persistent.
    dims, irregular
        As for `DLM`.

    Examples
    --------
    >>> rates = dlm.datasets.macro()[["infl", "unemp", "tbilrate"]]
    >>> with pm.Model() as model:
    ...     y = dlm.VAR("y", 2, observed=rates)
    >>> model.named_vars_to_dims["y_phi"]
    ('lag', 'column', 'lagged_column')
    """

    def __new__(
        cls,
        name: str,
        lags: int,
        *,
        X: TensorLike | None = None,
        coarse: CoarseLike | None = None,
        observed: TensorLike | None = None,
        tightness: TensorLike | None = None,
        persistence: TensorLike | None = None,
        phi: TensorLike | None = None,
        intercept: TensorLike | None = None,
        beta: TensorLike | None = None,
        W: TensorLike | None = None,
        m0: TensorLike | None = None,
        C0: TensorLike | None = None,
        dims: str | Sequence[str] | None = None,
        irregular: bool = False,
        **unknown: object,
    ) -> TensorVariable:
        refuse_options("VAR", unknown)
        lags = whole_number(lags, "lags")
        if phi is not None and (tightness is not None or persistence is not None):
            raise ValueError("tightness and persistence set the prior of phi, but phi is given.")
        columns = read_columns("VAR", observed, coarse, dims, irregular)
        _check_data(columns, lags)
        depth = columns.depth(lags)
        p = columns.m * depth
        check_size(columns.T, columns.m, p)
        alone = own_dynamics(columns, lags)
        _check_shocks(
            columns, alone, "their own lags, as a time trend does", "Move them to X, or drop them."
        )
        regressors = read_regressors(X, columns)
        if beta is not None and regressors is None:
            raise ValueError("beta has the coefficients of regressors, but there is no X.")
        _warn_of_late_levels(columns, alone)
        dynamics = alone
        if regressors is not None:
            dynamics = given_regressors(alone, columns, lags, regressors.standardised)
            _check_shocks(
                columns, dynamics, "X and their own lags", "Drop them, or their copies in X."
            )
            if beta is None:
                _warn_of_constants(regressors)

        # Fits of lone series are stacked by `fit_many`, so their names must not label this axis.
        axis = columns.labels if columns.m > 1 else pd.RangeIndex(1)
        own = OwnVariables(
            axes={
                "column": axis,
                "lagged_column": axis,
                "lag": pd.RangeIndex(1, lags + 1),
            }
        )
        if phi is None:
            phi = _minnesota(own, dynamics, lags, tightness, persistence)
        else:
            phi = given_array(phi, "phi", own, "lag", "column", "lagged_column")
        sigma = dynamics.shock_sd
        matrices = _var_matrices(
            columns,
            lags,
            phi=phi,
            c=_state_intercepts(
                own, columns, regressors, phi, sigma, p, intercept=intercept, beta=beta
            ),
            W=_shock_covariance(own, columns, regressors, sigma, lags, W),
            start=_start(own, columns, alone, depth, m0, C0),
            has_regressors=regressors is not None,
        )
        driving = None if regressors is None else regressors.driving()
        scales = ColumnScales(
            columns=columns,
            uses_origins=intercept is None,
            uses_units=intercept is None or W is None,
        )
        shocks = tuple(range(columns.m)) if columns.is_numbered else columns.names
        recipe = Recipe(
            title="VAR",
            matrices=lambda _: matrices,
            has_columns=True,
            summary=f"{lags} lag(s)",
            variables=own,
            relabel=lambda labels: replace(
                labels, shocks=shocks, coarse=columns.coarse, driving=driving, scales=scales
            ),
        )
        return add_to_model(recipe, name, observed=observed, dims=dims, irregular=irregular)
