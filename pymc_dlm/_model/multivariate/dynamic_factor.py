"""Columns that share a few autoregressive factors."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ..._graph.tracer import Examples, is_fixed
from ..._kernels.kalman.system import STATIONARY, System
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import Matrices, check_size, diagonal, variance, whole_number
from ..builder import add_to_model
from ..layout import Recipe
from ..own_variables import OwnVariables
from ..stable_normal import StableNormal
from ..tables.labels import Part
from ..variable import SeriesDistribution
from .autoregressions import own_dynamics
from .coarse import CoarseLike
from .columns import ObservedColumns, read_columns
from .companion import lagged_names, padded, transition, unknown_entries, with_block
from .parameters import NO_PATH, covariance_prior, given_array, given_covariance, refuse_options
from .principal import PrincipalLoadings, principal_loadings
from .scales import ColumnScales
from .screening import copied_columns, trending_columns

# The prior sd of a column's mean, in the column's sds.
_MEAN_SD = 3.0
# The scale of W's prior. The loadings' prior leaves the factors with a variance of about 0.5.
_SHOCK_SCALE = 0.05
# The inverse gamma prior of a noise's variance, as a share of its column's variance.
_NOISE_SHAPE = 0.5
_NOISE_SCALE = 0.005
_LEAST_SHOCK_SHARE = 0.01
# Fewer values than this say little of a column's scale.
_VALUES_OF_SCALE = 5
# With white errors, a forecast jumps from the last value by that value's error. These are sizes of
# that jump, in the column's usual changes: one that is too large for any column, and one that is
# too large for more than a share of them. Stationary panels have a few columns between the two.
_ABSURD_JUMP = 8.0
_LARGE_JUMP = 2.5
_SHARE_OF_LARGE_JUMPS = 0.25


def _check_count(k: int, columns: ObservedColumns) -> None:
    """Refuse as many factors as there are columns or times, and warn of nearly as many."""
    m = columns.m
    T = columns.rows_with_values
    if m == 1:
        raise ValueError(
            f"observed has only the column {columns.listed([0])}, and factors need several. For "
            "one series, use Structural with an AR component."
        )
    if k >= min(m, T):
        raise ValueError(
            f"factors is {k}, but must be less than both the {m} columns and the {T} times that "
            "have values."
        )
    # Ledermann's bound: beyond it, loadings and variances outnumber the covariances.
    most = max(n for n in range(m) if (m - n) ** 2 >= m + n)
    if k > most:
        warnings.warn(
            f"The covariances of {m} columns can identify at most {most} factor(s), and factors is "
            f"{k}. The split into factors and noise then rests on the dynamics and the priors, and "
            "chains may mix slowly. Use fewer factors, more columns, or VAR.",
            UserWarning,
            stacklevel=3,
        )


def _persistent_columns(columns: ObservedColumns, principal: PrincipalLoadings) -> list[int]:
    """The columns that stray from the factors for too long to have white errors."""
    jumps = principal.residual_sd * columns.sd / columns.change_sizes
    is_widespread = np.mean(jumps > _LARGE_JUMP) > _SHARE_OF_LARGE_JUMPS
    return np.flatnonzero(jumps > (_LARGE_JUMP if is_widespread else _ABSURD_JUMP)).tolist()


def _warn_of_short(columns: ObservedColumns) -> None:
    short = np.flatnonzero(columns.counts < _VALUES_OF_SCALE)
    if len(short):
        warnings.warn(
            f"The column(s) {columns.listed(short)} have fewer than {_VALUES_OF_SCALE} values, too "
            "few to set their priors' scale, so their forecasts may be far too narrow or too wide. "
            "Drop them, or pass your own mean, loadings and V.",
            UserWarning,
            stacklevel=3,
        )


def _warn_of_unsuitable(
    columns: ObservedColumns, principal: PrincipalLoadings, errors: str
) -> None:
    trending = trending_columns(columns)
    if trending:
        warnings.warn(
            f"The column(s) {columns.listed(trending)} trend, but the factors are stationary, so "
            "forecasts will turn back to the mean. Use their changes, as from .diff() or "
            "np.log(...).diff().",
            UserWarning,
            stacklevel=3,
        )
    persistent = [i for i in _persistent_columns(columns, principal) if i not in trending]
    if persistent and errors == "white":
        warnings.warn(
            f"The column(s) {columns.listed(persistent)} are too persistent for white errors, so "
            "forecasts will jump away from their last values. Use their changes, as from .diff(), "
            "or pass errors='ar'.",
            UserWarning,
            stacklevel=3,
        )
    copies = copied_columns(columns)
    if len(copies):
        warnings.warn(
            f"The columns {columns.listed(copies)} are copies of each other, apart from their "
            "units. A factor will be spent on them alone. Drop one.",
            UserWarning,
            stacklevel=3,
        )


def _mean(own: OwnVariables, columns: ObservedColumns, given: TensorLike | None) -> ArrayOrTensor:
    if given is not None:
        return given_array(given, "mean", own, "column")
    return own.prior("mean", pm.Normal.dist(columns.mean, _MEAN_SD * columns.wide_sd), "column")


def _loadings(
    own: OwnVariables,
    columns: ObservedColumns,
    principal: PrincipalLoadings,
    given: TensorLike | None,
) -> ArrayOrTensor:
    """The weak centre starts the chain, and loosely fixes the factors' signs and rotation."""
    if given is not None:
        return given_array(given, "loadings", own, "column", "factor")
    units = (columns.sd / principal.gains)[:, None]
    wide_units = (columns.wide_sd / principal.gains)[:, None]
    size = np.sqrt(np.mean(principal.loadings**2))
    # The columns all pull the rotation the same way, so each pulls less if there are many.
    pull = np.clip(np.sqrt(8 / columns.m), 0.3, 1.5)
    prior = pm.Normal.dist(pull * principal.loadings * units, size * wide_units)
    return own.prior("loadings", prior, "column", "factor")


def _check_phi(phi: ArrayOrTensor, k: int, lags: int) -> None:
    if not is_fixed(phi):
        return
    G = transition(Examples()(phi), k, lags, depth=lags, p=k * lags)
    largest = np.abs(np.linalg.eigvals(G)).max()
    if largest >= 1:
        raise ValueError(
            f"phi must be stationary, but it has a root of size {largest:.4g}. For factors that "
            "are random walks, use DLM."
        )


def _phi(own: OwnVariables, k: int, lags: int, given: TensorLike | None) -> ArrayOrTensor:
    axes = ("lag", "factor", "lagged_factor")
    if given is not None:
        phi = given_array(given, "phi", own, *axes)
        _check_phi(phi, k, lags)
        return phi
    # A random matrix's roots grow as the root of its size.
    sd = 0.5 / (np.sqrt(k) * np.arange(1, lags + 1))
    return own.prior("phi", StableNormal.dist(np.zeros((lags, k, k)), sd[:, None, None]), *axes)


def _shock_covariance(own: OwnVariables, k: int, given: TensorLike | None) -> ArrayOrTensor:
    if given is not None:
        return given_covariance(given, own, "factor")
    # W = I would be no mere normalisation. A vague prior on m·k loadings favours large ones, so
    # the posterior would shrink the fitted shocks by about (T − m) / T, while a forecast's kept
    # their full size and made it too wide. An unknown W follows the loadings' scale.
    return covariance_prior(own, k + 1, np.full(k, _SHOCK_SCALE), "factor")


def _noise_variances(
    own: OwnVariables, columns: ObservedColumns, k: int, errors: str, given: TensorLike | None
) -> ArrayOrTensor:
    if given is not None:
        return variance(given_array(given, "V", own, "column"), "V")
    # A mean and k loadings can fit k + 1 values exactly, which is no sign that the noise is small.
    overfit = np.minimum((k + 1) / columns.counts, 1) ** 3
    scale = (_NOISE_SCALE + overfit) * columns.wide_sd**2
    if errors == "ar":
        # The shocks to a persistent error are a small part of its variance.
        persistence = own_dynamics(columns, lags=1).persistence
        scale *= np.maximum(1 - persistence**2, _LEAST_SHOCK_SHARE)
    # A density that vanishes at zero leaves a posterior even if two columns are the same.
    prior = pm.InverseGamma.dist(_NOISE_SHAPE, scale)
    V = own.prior("V", prior, "column")
    own.result("noise_sd", pt.sqrt(V), "column")
    return V


def _check_rho(rho: ArrayOrTensor, columns: ObservedColumns) -> None:
    if not is_fixed(rho):
        return
    outside = np.flatnonzero(np.abs(Examples()(rho)) >= 1)
    if len(outside):
        raise ValueError(
            f"rho must be strictly between −1 and 1, but is not for {columns.listed(outside)}."
        )


def _rho(own: OwnVariables, columns: ObservedColumns, given: TensorLike | None) -> ArrayOrTensor:
    if given is not None:
        rho = given_array(given, "rho", own, "column")
        _check_rho(rho, columns)
        return rho
    # Values that are an even number of rows apart say nothing of the sign.
    lowest = np.where(columns.periods % 2 == 0, 0.0, -1.0)
    fraction = own.prior("rho_fraction", pm.Beta.dist(np.full(columns.m, 2.0), 2.0), "column")
    rho = lowest + (1 - lowest) * fraction
    own.result("rho", rho, "column")
    return rho


def _factor_names(k: int) -> list[str]:
    return [f"factor_{j}" for j in range(k)]


def _factor_matrices(
    columns: ObservedColumns,
    k: int,
    lags: int,
    *,
    mean: ArrayOrTensor,
    loadings: ArrayOrTensor,
    phi: ArrayOrTensor,
    W: ArrayOrTensor,
    V: ArrayOrTensor,
    rho: ArrayOrTensor | None,
) -> Matrices:
    """The states are the factors, their lags and, if there is a `rho`, each column's error."""
    m, reach = columns.weights.shape
    depth = columns.depth(lags)
    p = k * depth if rho is None else k * depth + m
    check_size(columns.T, m, p)
    if reach > 1:
        loadings = (columns.weights[:, :, None] * loadings[:, None, :]).reshape((m, reach * k))
    F = padded(loadings, m, reach * k, (m, p))
    G = transition(phi, k, lags, depth, p)
    W = padded(W, k, k, (p, p))
    entries = unknown_entries(phi, k, lags)
    states = lagged_names(_factor_names(k), depth)
    parts: tuple[Part, ...] = (Part(name="factors", states=slice(0, k * depth)),)
    if rho is None:
        V = diagonal(V, m)
    else:
        errors = np.arange(k * depth, p)
        F = with_block(F, (np.arange(m), errors), np.ones(m))
        G = with_block(G, (errors, errors), rho)
        W = with_block(W, (errors, errors), V)
        V = np.zeros((m, m))
        if isinstance(rho, Variable):
            entries = np.concatenate([entries, np.column_stack([errors, errors])])
        states += tuple(f"error_{name}" for name in columns.names)
        parts += (Part(name="errors", states=slice(k * depth, p)),)
    system = System(
        F=F[None],
        G=G[None],
        V=V[None],
        W=W[None],
        m0=np.zeros(p),
        C0=np.zeros((p, p)),
        A=mean[None],
        c=np.zeros((1, p)),
        start=np.full(p, STATIONARY),
    )
    return Matrices(system=system, entries=entries, states=states, parts=parts)


class DynamicFactor(SeriesDistribution):
    """Columns that share a few factors, which follow a stationary vector autoregression.

        y_t = mean + loadings f_t + e_t,                 e_t ~ N(0, diag(V))
        f_t = phi_1 f_{t−1} + phi_2 f_{t−2} + ... + w_t,   w_t ~ N(0, W)

    The data stay in their own units, and need no standardising. They must not trend, so take
    differences or growth rates first. Each of `mean` to `rho` that is left out becomes a variable
    such as `f"{name}_loadings"`, with a weak prior that is scaled to the columns. The data do not
    identify the factors' rotation, sign and scale: `factors` gives draws that are aligned.

    Parameters
    ----------
    name : str
        The name of the observations in the model.
    factors : int
        The number k of factors.
    lags : int
        The order of their autoregression.
    errors : "white" or "ar"
        With "ar", each column's error is an AR(1) with the coefficient `rho`, and V has the
        variances of its shocks.
    coarse : dict, optional
        The columns that are seen only in the last row of each longer period. Each is the "sum",
        the "mean" or the "last" of its period's rows, or the "growth" from the period before
        (Mariano and Murasawa, 2003). The period is read from the values' spacing, or is given in
        rows, as in `{"gdp": ("growth", 3)}`.
    observed : (T, m) array, DataFrame, DataArray or `pm.Data`
        The data. NaN is a missing value.
    mean, V, rho : (m,) or scalar, optional
    loadings : (m, k), optional
    phi : (lags, k, k), optional
    W : (k, k), (k,) or scalar, optional
        Numbers or PyMC expressions, in place of the default priors.
    states, dims, irregular
        As for `DLM`.

    Examples
    --------
    >>> growth = np.log(dlm.datasets.macro().iloc[:, :5]).diff()
    >>> with pm.Model() as model:
    ...     y = dlm.DynamicFactor("y", 1, observed=growth)
    >>> [x.name for x in model.free_RVs]
    ['y_mean', 'y_loadings', 'y_phi', 'y_W', 'y_V']
    """

    def __new__(
        cls,
        name: str,
        factors: int,
        *,
        lags: int = 1,
        errors: Literal["white", "ar"] = "white",
        coarse: CoarseLike | None = None,
        observed: TensorLike | None = None,
        mean: TensorLike | None = None,
        loadings: TensorLike | None = None,
        phi: TensorLike | None = None,
        W: TensorLike | None = None,
        V: TensorLike | None = None,
        rho: TensorLike | None = None,
        states: str | None = None,
        dims: str | Sequence[str] | None = None,
        irregular: bool = False,
        **unknown: object,
    ) -> TensorVariable:
        refuse_options("DynamicFactor", unknown)
        k = whole_number(factors, "factors")
        lags = whole_number(lags, "lags")
        if not isinstance(errors, str) or errors not in ("white", "ar"):
            raise ValueError(f"errors must be 'white' or 'ar'; got {errors!r}.")
        if rho is not None and errors == "white":
            raise ValueError("rho is the coefficient of autoregressive errors. Pass errors='ar'.")
        if states is not None and errors == "ar":
            raise ValueError(f"states cannot be combined with errors='ar'. {NO_PATH}")
        columns = read_columns("DynamicFactor", observed, coarse, dims, irregular)
        _check_count(k, columns)
        principal = principal_loadings(columns, k)
        _warn_of_unsuitable(columns, principal, errors)
        scales = ColumnScales(
            columns=columns,
            uses_origins=mean is None,
            uses_units=mean is None or loadings is None or V is None,
        )
        if scales.uses_units:
            _warn_of_short(columns)

        names = pd.Index(_factor_names(k))
        own = OwnVariables(
            axes={
                "column": columns.labels,
                "factor": names,
                "lagged_factor": names,
                "lag": pd.RangeIndex(1, lags + 1),
            }
        )
        matrices = _factor_matrices(
            columns,
            k,
            lags,
            mean=_mean(own, columns, mean),
            loadings=_loadings(own, columns, principal, loadings),
            phi=_phi(own, k, lags, phi),
            W=_shock_covariance(own, k, W),
            V=_noise_variances(own, columns, k, errors, V),
            rho=_rho(own, columns, rho) if errors == "ar" else None,
        )
        summary = f"{k} factor(s), {lags} lag(s)"
        recipe = Recipe(
            title="DynamicFactor",
            matrices=lambda _: matrices,
            has_columns=True,
            summary=summary if errors == "white" else f"{summary}, AR errors",
            variables=own,
            relabel=lambda labels: replace(labels, factors=k, coarse=columns.coarse, scales=scales),
        )
        return add_to_model(
            recipe, name, observed=observed, states=states, dims=dims, irregular=irregular
        )
