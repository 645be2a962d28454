"""The three distributions. Each only says how its arguments become matrices."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from .arguments import Matrices, diagonal, general_matrices, tensor, variance, varying_names
from .builder import Recipe, add_to_model, standalone
from .components.base import Setting, Sum
from .components.stacking import as_components, structural_matrices
from .defaults import NOISE, Omitted, refuse_varying
from .tables.labels import Part
from .variable import SeriesDistribution


def _noise(V: Any, family: Any) -> Any:
    return V if V is not None else NOISE if family is None else 0.0


def _general(
    F: Any, G: Any, V: Any, W: Any, m0: Any, C0: Any, A: Any, c: Any, varying: Any
) -> Recipe:
    varying, is_default = varying_names(varying, "FGVWAc"), W is None
    refuse_varying(varying, V=V is NOISE, W=is_default)
    given = general_matrices(
        F, G, 1.0 if V is NOISE else V, 1.0 if is_default else W, m0, C0, A, c, varying
    )

    def matrices(setting: Setting) -> Matrices:
        system = given.system
        if V is NOISE:
            noise = setting.defaults.column_noise(given.m)
            system = system._replace(V=diagonal(noise)[..., None, :, :])
        if is_default:
            noise = setting.defaults.state_noise(system.F, system.G)
            system = system._replace(W=diagonal(noise)[..., None, :, :])
        return replace(given, system=system)

    return Recipe("DLM", matrices, has_columns=True, summary=f"{len(given.states)} state(s)")


class DLM(SeriesDistribution):
    """A dynamic linear model, whose density is the Kalman likelihood.

        y_t = A_t + F_t θ_t + v_t,       v_t ~ N(0, V_t)
        θ_t = c_t + G_t θ_{t−1} + w_t,   w_t ~ N(0, W_t),   θ_0 ~ N(m0, C0)

    Any of the arguments from `F` to `c` may be a PyMC expression, and may have leading batch axes,
    one for each axis of independent series. A `V` or `W` that is left out is diagonal, and gets
    weak priors scaled to the data, as the variables `f"{name}_noise_sd"` and `f"{name}_state_sd"`.

    Parameters
    ----------
    name : str
    F : (m, p), (p,) or scalar
    G : (p, p) or scalar
    V : (m, m), or the (m,) or scalar variances on a diagonal
    W : (p, p), or the (p,) or scalar variances on a diagonal
    m0 : (p,) or scalar, optional
        Zero by default. Forward draws of diffuse states start where the data do.
    C0 : covariance, "diffuse", "stationary" or a list of these by state, optional
        The default is exactly diffuse: flat on the state at the first observation.
    A : (m,) or scalar
    c : (p,) or scalar
    time_varying : tuple of str
        The arguments that have a time axis just before their own axes.
    steps : int, optional
        T, for a series without data.
    states : str, optional
        Makes θ_1..θ_T a variable of this name, of shape (..., T, p).
    lower, upper : array, optional
        Censoring limits. The distances of the true values beyond them become the variable
        `f"{name}_excess"`.
    observed : (..., T, m) or (T,) array, pandas or xarray object, or `pm.Data`, optional
        NaN is a missing value. An index becomes the time coordinate.
    dims : str or tuple of str, optional
    irregular : bool
        Take the rows as consecutive even if their dates are not evenly spaced.
    family : Family or function, optional
        The law of the data given A + Fθ + v, which becomes the variable `f"{name}_signal"`. V is
        then 0 by default. See `pymc_dlm.families`.
    boxcox : float, optional
        λ, such that the DLM describes (y^λ − 1) / λ, or log y at 0. The data must be positive. The
        density includes the Jacobian, and draws and forecasts are in the data's units.
    **options
        PyMC's `shape`, `size` and `initval`.

    Examples
    --------
    >>> with pm.Model():
    ...     y = dlm.DLM("y", [1, 0], [[1, 1], [0, 1]], pm.HalfNormal("V"), [1, 0], observed=flow)
    """

    def __new__(
        cls,
        name: str,
        F: Any,
        G: Any,
        V: Any = None,
        W: Any = None,
        *,
        m0: Any = None,
        C0: Any = None,
        A: Any = 0,
        c: Any = 0,
        time_varying: Iterable[str] = (),
        steps: Any = None,
        states: str | None = None,
        lower: Any = None,
        upper: Any = None,
        observed: Any = None,
        dims: Any = None,
        irregular: bool = False,
        family: Any = None,
        boxcox: float | None = None,
        **options: Any,
    ) -> Any:
        recipe = _general(F, G, _noise(V, family), W, m0, C0, A, c, time_varying)
        return add_to_model(
            recipe,
            name,
            steps,
            states,
            lower,
            upper,
            observed,
            dims,
            irregular,
            family=family,
            boxcox=boxcox,
            **options,
        )

    @classmethod
    def dist(
        cls,
        F: Any,
        G: Any,
        V: Any = None,
        W: Any = None,
        *,
        m0: Any = None,
        C0: Any = None,
        A: Any = 0,
        c: Any = 0,
        time_varying: Iterable[str] = (),
        **options: Any,
    ) -> Any:
        """Outside a model. It takes `steps`, `shape`, `size`, limits, `family` or `boxcox`."""
        return standalone(
            _general(F, G, _noise(V, options.get("family")), W, m0, C0, A, c, time_varying),
            **options,
        )


def _level_matrices(V: Any, W: Any, m0: Any, C0: Any, setting: Setting) -> Matrices:
    if m0 is not None:
        m0 = tensor(m0, "m0")[..., None]
    if not (C0 is None or isinstance(C0, str)):
        C0 = variance(C0, "C0")[..., None, None]
    V, W = map(setting.defaults.fill, (V, Omitted("W", "level_sd", sums=1) if W is None else W))
    V, W = variance(V, "V")[..., None, None], variance(W, "W")[..., None, None]
    general = general_matrices(1, 1, V, W, m0, C0, 0, 0, ())
    return replace(general, states=("level",), parts=(Part("level", slice(0, 1)),))


def _local_level(*arguments: Any) -> Recipe:
    return Recipe("LocalLevel", partial(_level_matrices, *arguments), is_scalar_state=True)


class LocalLevel(SeriesDistribution):
    """A random walk observed with noise: y_t = θ_t + v_t and θ_t = θ_{t−1} + w_t.

    The data have shape (..., T). The columns of a DataFrame are independent series.

    Parameters
    ----------
    name : str
    V, W : scalar, or one for each series
        The variances of v and w. One that is left out gets a weak prior scaled to the data.
    m0, C0 : scalar, or one for each series, optional
        The mean and variance of θ_0. The default start is exactly diffuse.
    steps, states, lower, upper, observed, dims, irregular, family, boxcox, **options
        As for `DLM`. The path has shape (..., T).

    Examples
    --------
    >>> with pm.Model():
    ...     y = dlm.LocalLevel("y", pm.HalfNormal("V", 3e4), pm.HalfNormal("W", 5e3), observed=flow)
    """

    def __new__(
        cls,
        name: str,
        V: Any = None,
        W: Any = None,
        *,
        m0: Any = None,
        C0: Any = None,
        steps: Any = None,
        states: str | None = None,
        lower: Any = None,
        upper: Any = None,
        observed: Any = None,
        dims: Any = None,
        irregular: bool = False,
        family: Any = None,
        boxcox: float | None = None,
        **options: Any,
    ) -> Any:
        recipe = _local_level(_noise(V, family), W, m0, C0)
        return add_to_model(
            recipe,
            name,
            steps,
            states,
            lower,
            upper,
            observed,
            dims,
            irregular,
            family=family,
            boxcox=boxcox,
            **options,
        )

    @classmethod
    def dist(
        cls, V: Any = None, W: Any = None, *, m0: Any = None, C0: Any = None, **options: Any
    ) -> Any:
        """Outside a model. It takes `steps`, `shape`, `size`, limits, `family` or `boxcox`."""
        return standalone(_local_level(_noise(V, options.get("family")), W, m0, C0), **options)


def _structural(components: Any, V: Any, A: Any, time_varying: Any) -> Recipe:
    parts = as_components(components)
    matrices = partial(structural_matrices, parts, V, A, time_varying)
    return Recipe("Structural", matrices, summary=str(Sum(parts)))


class Structural(SeriesDistribution):
    """A sum of components, observed with noise.

    The data have shape (..., T). The columns of a DataFrame are independent series.

    Parameters
    ----------
    name : str
    components
        Such as `Trend(W_level, W_slope) + Seasonal(12, W)`. Each sets its own start.
    V : scalar, or one for each series
        The variance of the noise. If left out, it gets a weak prior scaled to the data.
    A : scalar, or one for each series
        A known or unknown mean that is added to the components.
    time_varying : tuple of str
        "V" or "A", if they have a last axis of time.
    steps, states, lower, upper, observed, dims, irregular, family, boxcox, **options
        As for `DLM`.

    Examples
    --------
    >>> parts = dlm.Trend(1500, 0) + dlm.Seasonal(12, 0)
    >>> with pm.Model():
    ...     y = dlm.Structural("y", parts, pm.HalfNormal("V"), observed=flow)
    >>> y.str_repr()
    'y ~ Structural(Trend + Seasonal(12), V)'
    """

    def __new__(
        cls,
        name: str,
        components: Any,
        V: Any = None,
        *,
        A: Any = 0,
        time_varying: Iterable[str] = (),
        steps: Any = None,
        states: str | None = None,
        lower: Any = None,
        upper: Any = None,
        observed: Any = None,
        dims: Any = None,
        irregular: bool = False,
        family: Any = None,
        boxcox: float | None = None,
        **options: Any,
    ) -> Any:
        recipe = _structural(components, _noise(V, family), A, time_varying)
        return add_to_model(
            recipe,
            name,
            steps,
            states,
            lower,
            upper,
            observed,
            dims,
            irregular,
            family=family,
            boxcox=boxcox,
            **options,
        )

    @classmethod
    def dist(
        cls,
        components: Any,
        V: Any = None,
        *,
        A: Any = 0,
        time_varying: Iterable[str] = (),
        **options: Any,
    ) -> Any:
        """Outside a model. It takes `steps`, `shape`, `size`, limits, `family` or `boxcox`."""
        return standalone(
            _structural(components, _noise(V, options.get("family")), A, time_varying), **options
        )
