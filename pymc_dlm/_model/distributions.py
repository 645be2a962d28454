"""The three basic distributions. Each only says how its arguments become matrices."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pytensor.tensor import TensorVariable

from .._types import TensorLike
from .arguments import (
    MAY_VARY,
    Matrices,
    StartLike,
    diagonal,
    general_matrices,
    tensor,
    variance,
    varying_names,
)
from .builder import add_to_model, standalone
from .components.base import Setting, Sum
from .components.stacking import ComponentsLike, as_components, structural_matrices
from .defaults import NOISE, Omitted, refuse_varying
from .layout import Recipe
from .observations.family.named import FamilyLike
from .sizes import Length
from .tables.labels import Part
from .variable import SeriesDistribution

_LEVEL_NOISE = Omitted(argument="W", name="level_sd", sums=1)


def _observation_noise(V: TensorLike | None, family: FamilyLike | None) -> TensorLike | Omitted:
    """V as given. If it is left out, it gets a default prior, or is 0 under a family."""
    if V is not None:
        return V
    return NOISE if family is None else 0.0


def _general_recipe(
    F: TensorLike,
    G: TensorLike,
    V: TensorLike | Omitted,
    W: TensorLike | None,
    m0: TensorLike | None,
    C0: StartLike,
    A: TensorLike,
    c: TensorLike,
    time_varying: Iterable[str],
) -> Recipe:
    varying = varying_names(time_varying, MAY_VARY)
    refuse_varying(varying, V=V is NOISE, W=W is None)
    # Ones hold the places of default variances, which cannot be made until the data are known.
    given = general_matrices(
        F=F,
        G=G,
        V=1.0 if V is NOISE else V,
        W=1.0 if W is None else W,
        m0=m0,
        C0=C0,
        A=A,
        c=c,
        time_varying=varying,
    )

    def matrices(setting: Setting) -> Matrices:
        system = given.system
        if V is NOISE:
            noise = setting.defaults.column_noise(given.m)
            system = system._replace(V=diagonal(noise)[..., None, :, :])
        if W is None:
            noise = setting.defaults.state_noise(system.F, system.G)
            system = system._replace(W=diagonal(noise)[..., None, :, :])
        return replace(given, system=system)

    summary = f"{len(given.states)} state(s)"
    return Recipe(title="DLM", matrices=matrices, has_columns=True, summary=summary)


class DLM(SeriesDistribution):
    """A dynamic linear model, whose density is the Kalman likelihood.

        y_t = A_t + F_t θ_t + v_t,       v_t ~ N(0, V_t)
        θ_t = c_t + G_t θ_{t−1} + w_t,   w_t ~ N(0, W_t),   θ_0 ~ N(m0, C0)

    There are T times, m observed columns and p states. Any of the arguments from `F` to `c` may be
    a PyMC expression. To model several independent series at once, give the data leading batch
    axes. An argument that differs between the series has those axes too.

    A `V` or `W` that is left out is diagonal, and gets weak priors scaled to the data. They are on
    the standard deviations, which become the variables `f"{name}_noise_sd"` and
    `f"{name}_state_sd"`.

    Parameters
    ----------
    name : str
        The name of the observations in the model.
    F : (m, p), (p,) or scalar
        The observation matrix.
    G : (p, p) or scalar
        The transition matrix.
    V : (m, m), (m,) or scalar, optional
        The covariance of the observation noise, or the variances on its diagonal.
    W : (p, p), (p,) or scalar, optional
        The covariance of the state noise, or the variances on its diagonal.
    m0 : (p,) or scalar, optional
        The mean of θ_0, which is zero by default. In forward draws, diffuse states start where the
        data do.
    C0 : covariance, "diffuse", "stationary" or a list of these by state, optional
        The covariance of θ_0. The default is exactly diffuse: the state at the first observation
        has a flat prior.
    A : (m,) or scalar
        The intercept of the observations.
    c : (p,) or scalar
        The intercept of the states.
    time_varying : tuple of str
        The names of the arguments that change over time. Each has a time axis just before the axes
        that are listed above.
    steps : int, optional
        The length T, for a series without data.
    states : str, optional
        If given, the path θ_1..θ_T becomes a variable of this name, of shape (..., T, p). Otherwise
        the states are integrated out.
    lower, upper : array, optional
        Censoring limits. The distances of the true values beyond them become the variable
        `f"{name}_excess"`.
    observed : (..., T, m) or (T,) array, pandas or xarray object, or `pm.Data`, optional
        The data. NaN is a missing value. An index becomes the time coordinate.
    dims : str or tuple of str, optional
        The names of the axes of the observations.
    irregular : bool
        Take the rows as consecutive even if their dates are not evenly spaced.
    family : Family or function, optional
        The distribution of the data given the signal A + Fθ + v. The signal becomes the variable
        `f"{name}_signal"`, and V is 0 by default. See `pymc_dlm.families`.
    boxcox : float, optional
        The power λ of a Box–Cox transform. The DLM then describes (y^λ − 1) / λ, or log y if λ is
        0. The data must be positive. The density includes the Jacobian, and draws and forecasts are
        in the data's units.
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
        F: TensorLike,
        G: TensorLike,
        V: TensorLike | None = None,
        W: TensorLike | None = None,
        *,
        m0: TensorLike | None = None,
        C0: StartLike = None,
        A: TensorLike = 0,
        c: TensorLike = 0,
        time_varying: Iterable[str] = (),
        steps: Length | None = None,
        states: str | None = None,
        lower: TensorLike | None = None,
        upper: TensorLike | None = None,
        observed: TensorLike | None = None,
        dims: str | Sequence[str] | None = None,
        irregular: bool = False,
        family: FamilyLike | None = None,
        boxcox: float | None = None,
        **options: Any,
    ) -> TensorVariable:
        recipe = _general_recipe(F, G, _observation_noise(V, family), W, m0, C0, A, c, time_varying)
        return add_to_model(
            recipe,
            name,
            steps=steps,
            states=states,
            lower=lower,
            upper=upper,
            observed=observed,
            dims=dims,
            irregular=irregular,
            family=family,
            boxcox=boxcox,
            **options,
        )

    @classmethod
    def dist(
        cls,
        F: TensorLike,
        G: TensorLike,
        V: TensorLike | None = None,
        W: TensorLike | None = None,
        *,
        m0: TensorLike | None = None,
        C0: StartLike = None,
        A: TensorLike = 0,
        c: TensorLike = 0,
        time_varying: Iterable[str] = (),
        **options: Any,
    ) -> TensorVariable:
        """Make the distribution outside a model, without data.

        The options are `steps`, `shape`, `size`, `lower`, `upper`, `family` and `boxcox`.
        """
        noise = _observation_noise(V, options.get("family"))
        return standalone(_general_recipe(F, G, noise, W, m0, C0, A, c, time_varying), **options)


def _level_matrices(
    V: TensorLike | Omitted,
    W: TensorLike | None,
    m0: TensorLike | None,
    C0: TensorLike | None,
    setting: Setting,
) -> Matrices:
    """Each argument is a scalar for each series, so it first gains the axes of one state."""
    if m0 is not None:
        m0 = tensor(m0, "m0")[..., None]
    if C0 is not None and not isinstance(C0, str):
        C0 = variance(C0, "C0")[..., None, None]
    V = setting.defaults.fill(V)
    W = setting.defaults.fill(_LEVEL_NOISE if W is None else W)
    V = variance(V, "V")[..., None, None]
    W = variance(W, "W")[..., None, None]
    general = general_matrices(F=1, G=1, V=V, W=W, m0=m0, C0=C0, A=0, c=0, time_varying=())
    return replace(general, states=("level",), parts=(Part(name="level", states=slice(0, 1)),))


def _level_recipe(
    V: TensorLike | Omitted, W: TensorLike | None, m0: TensorLike | None, C0: TensorLike | None
) -> Recipe:
    matrices = partial(_level_matrices, V, W, m0, C0)
    return Recipe(title="LocalLevel", matrices=matrices, is_scalar_state=True)


class LocalLevel(SeriesDistribution):
    """A random walk observed with noise: y_t = θ_t + v_t and θ_t = θ_{t−1} + w_t.

    The data have shape (..., T). The columns of a DataFrame are independent series.

    Parameters
    ----------
    name : str
        The name of the observations in the model.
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
        V: TensorLike | None = None,
        W: TensorLike | None = None,
        *,
        m0: TensorLike | None = None,
        C0: TensorLike | None = None,
        steps: Length | None = None,
        states: str | None = None,
        lower: TensorLike | None = None,
        upper: TensorLike | None = None,
        observed: TensorLike | None = None,
        dims: str | Sequence[str] | None = None,
        irregular: bool = False,
        family: FamilyLike | None = None,
        boxcox: float | None = None,
        **options: Any,
    ) -> TensorVariable:
        recipe = _level_recipe(_observation_noise(V, family), W, m0, C0)
        return add_to_model(
            recipe,
            name,
            steps=steps,
            states=states,
            lower=lower,
            upper=upper,
            observed=observed,
            dims=dims,
            irregular=irregular,
            family=family,
            boxcox=boxcox,
            **options,
        )

    @classmethod
    def dist(
        cls,
        V: TensorLike | None = None,
        W: TensorLike | None = None,
        *,
        m0: TensorLike | None = None,
        C0: TensorLike | None = None,
        **options: Any,
    ) -> TensorVariable:
        """Make the distribution outside a model, without data.

        The options are `steps`, `shape`, `size`, `lower`, `upper`, `family` and `boxcox`.
        """
        noise = _observation_noise(V, options.get("family"))
        return standalone(_level_recipe(noise, W, m0, C0), **options)


def _structural_recipe(
    components: ComponentsLike, V: TensorLike | Omitted, A: TensorLike, time_varying: Iterable[str]
) -> Recipe:
    parts = as_components(components)
    matrices = partial(structural_matrices, parts, V, A, time_varying)
    return Recipe(title="Structural", matrices=matrices, summary=str(Sum(parts)))


class Structural(SeriesDistribution):
    """A sum of components, observed with noise.

    The data have shape (..., T). The columns of a DataFrame are independent series.

    Parameters
    ----------
    name : str
        The name of the observations in the model.
    components : component, or a sum or list of components
        Such as `Trend(W_level, W_slope) + Seasonal(12, W)`. Each has its own `m0` and `C0`.
    V : scalar, or one for each series
        The variance of the noise. If left out, it gets a weak prior scaled to the data, or is 0 if
        all the components' noise comes from an `ARIMA`.
    A : scalar, or one for each series
        A known or unknown mean that is added to the components.
    time_varying : tuple of str
        Which of "V" and "A" change over time. Time is then their last axis.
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
        components: ComponentsLike,
        V: TensorLike | None = None,
        *,
        A: TensorLike = 0,
        time_varying: Iterable[str] = (),
        steps: Length | None = None,
        states: str | None = None,
        lower: TensorLike | None = None,
        upper: TensorLike | None = None,
        observed: TensorLike | None = None,
        dims: str | Sequence[str] | None = None,
        irregular: bool = False,
        family: FamilyLike | None = None,
        boxcox: float | None = None,
        **options: Any,
    ) -> TensorVariable:
        recipe = _structural_recipe(components, _observation_noise(V, family), A, time_varying)
        return add_to_model(
            recipe,
            name,
            steps=steps,
            states=states,
            lower=lower,
            upper=upper,
            observed=observed,
            dims=dims,
            irregular=irregular,
            family=family,
            boxcox=boxcox,
            **options,
        )

    @classmethod
    def dist(
        cls,
        components: ComponentsLike,
        V: TensorLike | None = None,
        *,
        A: TensorLike = 0,
        time_varying: Iterable[str] = (),
        **options: Any,
    ) -> TensorVariable:
        """Make the distribution outside a model, without data.

        The options are `steps`, `shape`, `size`, `lower`, `upper`, `family` and `boxcox`.
        """
        noise = _observation_noise(V, options.get("family"))
        return standalone(_structural_recipe(components, noise, A, time_varying), **options)
