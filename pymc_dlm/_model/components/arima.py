"""Seasonal ARIMA processes, for data in levels."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from ..._graph.tracer import Examples, is_fixed
from ..._kernels.kalman.system import DIFFUSE, PROPER, STATIONARY
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import InitialState, shape_of, tensor
from ..defaults import Omitted
from .base import Component, Neighbours, Setting, Share
from .entries import Entry
from .integrated import Integrated, count_lags
from .lag_polynomials import (
    Polynomial,
    default_coefficients,
    differences,
    largest_root,
    negated,
    product,
)

# The start of each likelihood costs the cube of the states, and a fit of this many takes minutes.
_MAX_STATES = 200
# A root that is this large is on the unit circle, to rounding error.
_UNIT_ROOT = 1 - 1e-12
# The sign of the coefficients in each kind of polynomial.
_AR = -1
_MA = 1


class _LagFactor(NamedTuple):
    """One of the four polynomials 1 + sign · Σ a_k B^k."""

    argument: str
    lags: range
    sign: int
    given: ArrayOrTensor | None  # (..., lags), or None for the default prior


class ARIMA(Component):
    """A seasonal ARIMA process, φ(B) Φ(B^s) (1 − B)^d (1 − B^s)^D x_t = θ(B) Θ(B^s) ε_t.

    Pass the data in levels. The likelihood is that of their differences, and they may have gaps
    anywhere. As in statsmodels, φ(B) = 1 − Σ φ_k B^k and θ(B) = 1 + Σ θ_k B^k. If no other kind of
    component has noise, the default `V` of `Structural` is 0.

    Coefficients that are left out get priors on their partial autocorrelations, which keep the
    process stationary and invertible after differencing. They become variables such as
    `y_arima_phi`, and each series of a batch has its own.

    Parameters
    ----------
    order : (p, d, q)
        The number of autoregressive lags, of differences and of moving average lags.
    seasonal : (P, D, Q, s), optional
        The same for a season of s rows.
    phi, theta : (..., p) and (..., q), optional
        The coefficients. A single one may be a scalar. A φ that is not stationary has zero density.
    W : scalar, optional
        The variance of ε.
    seasonal_phi, seasonal_theta : (..., P) and (..., Q), optional
        The seasonal coefficients.
    mean : bool, optional
        Whether a process without differences has an unknown mean, the state `f"{name}_mean"`. By
        default it has one, unless `A`, a level, a trend or a constant regressor takes that role.
    drift : bool or scalar
        For d + D = 1, the mean change from one row to the next. True makes it an unknown constant,
        the state `f"{name}_drift"`.
    name : str, optional
        See `Component`.
    m0, C0 : scalar, optional
        The prior mean and variance of each value before time 0 or, without differences, of the
        mean. The default is diffuse. The ARMA part always starts stationary.

    Examples
    --------
    >>> airline = dlm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12))
    >>> with pm.Model() as arima_model:
    ...     y = dlm.Structural("y", airline, observed=dlm.datasets.co2())
    >>> arima_model.free_RVs
    [y_arima_sd, y_arima_theta, y_arima_seasonal_theta]
    """

    _default_name = "arima"
    _replaces_errors = True

    def __init__(
        self,
        order: Sequence[int],
        seasonal: Sequence[int] | None = None,
        phi: TensorLike | None = None,
        theta: TensorLike | None = None,
        W: TensorLike | None = None,
        *,
        seasonal_phi: TensorLike | None = None,
        seasonal_theta: TensorLike | None = None,
        mean: bool | None = None,
        drift: bool | TensorLike = False,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: TensorLike | None = None,
    ) -> None:
        super().__init__(name)
        self._order = self._read_order(order, "order", ("p", "d", "q"))
        self._seasonal = self._read_seasonal(seasonal)
        p, d, q = self._order
        P, D, Q, s = self._seasonal or (0, 0, 0, 1)
        self._check_size(ar_degree=p + P * s, n_sums=d + D * s, ma_degree=q + Q * s)
        self._differences = [1] * d + [s] * D
        self._factors = (
            self._read_factor(phi, "phi", order=p, spacing=1, sign=_AR),
            self._read_factor(theta, "theta", order=q, spacing=1, sign=_MA),
            self._read_factor(seasonal_phi, "seasonal_phi", order=P, spacing=s, sign=_AR),
            self._read_factor(seasonal_theta, "seasonal_theta", order=Q, spacing=s, sign=_MA),
        )
        self._noise = self._noise_or_default(W)
        self._mean = self._read_mean(mean)
        self._has_drift_state, self._given_drift = self._read_drift(drift)
        self._m0 = None if m0 is None else tensor(m0, self._argument("m0"))
        self._C0 = self._read_start_variance(C0)

    def __str__(self) -> str:
        return f"ARIMA{self._order}{self._seasonal or ''}"

    # Reading the arguments.

    def _read_order(self, value: object, argument: str, letters: Sequence[str]) -> tuple[int, ...]:
        counts = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(counts, list | tuple) or len(counts) != len(letters):
            raise ValueError(
                f"{self._argument(argument)} must be {len(letters)} whole numbers, "
                f"({', '.join(letters)}); got {value!r}."
            )
        pairs = zip(counts, letters, strict=True)
        return tuple(self._count(n, f"{letter} in {argument}", least=0) for n, letter in pairs)

    def _read_seasonal(self, value: object) -> tuple[int, ...] | None:
        if value is None:
            return None
        seasonal = self._read_order(value, "seasonal", ("P", "D", "Q", "s"))
        if not any(seasonal):
            # This is how statsmodels says that there is no season.
            return None
        self._count(seasonal[-1], "the period s in seasonal", least=2)
        return seasonal

    def _check_size(self, *, ar_degree: int, n_sums: int, ma_degree: int) -> None:
        n = n_sums + count_lags(ar_degree, ma_degree, n_sums)
        if n > _MAX_STATES:
            raise ValueError(
                f"{self} would have {n:,} states, and more than {_MAX_STATES} are too slow to fit. "
                "For a long period, leave seasonal out, and add Waves or Fourier with a few "
                "harmonics."
            )

    def _read_factor(
        self, value: TensorLike | None, argument: str, *, order: int, spacing: int, sign: int
    ) -> _LagFactor:
        lags = range(spacing, spacing * order + 1, spacing)
        if value is None:
            return _LagFactor(argument=argument, lags=lags, sign=sign, given=None)
        given = tensor(value, self._argument(argument))
        if not given.ndim:
            given = given[None]
        length = shape_of(given, order)[-1]
        if length != order:
            raise ValueError(
                f"{self._argument(argument)} has {length} coefficient(s) on its last axis, but "
                f"{self} takes {order}. For a batch, its shape is (series, {order})."
            )
        if sign == _AR and order and is_fixed(given):
            self._check_stationary(Examples()(given), argument)
        return _LagFactor(argument=argument, lags=lags, sign=sign, given=given)

    def _check_stationary(self, phi: Array, argument: str) -> None:
        root = largest_root(phi)
        if root >= _UNIT_ROOT:
            raise ValueError(
                f"{self._argument(argument)} is not stationary: it has an inverse root of size "
                f"{root:.4g}, and all must be under 1. For a unit root, add a difference."
            )

    def _read_mean(self, mean: object) -> bool | None:
        """Whether there is a state for the mean, or None if the rest of the model decides."""
        if mean is not None and not isinstance(mean, bool | np.bool_):
            raise TypeError(
                f"{self._argument('mean')} must be True, False or None; got {mean!r}. To give the "
                "mean a value or a prior, pass it to Structural as A."
            )
        if not self._differences:
            return None if mean is None else bool(mean)
        if mean:
            raise ValueError(
                f"{self._argument('mean')} must be left out, since the differences of {self} "
                "remove any mean. For a mean of the differences, pass drift=True."
            )
        return False

    def _read_drift(self, drift: bool | TensorLike) -> tuple[bool, ArrayOrTensor | None]:
        """Whether the drift is a state, and else its value, if it has one."""
        is_state = False
        value = None
        if isinstance(drift, bool | np.bool_):
            is_state = bool(drift)
        elif isinstance(drift, str) and drift == "state":
            # This is how `Trend` takes it.
            is_state = True
        else:
            value = tensor(drift, self._argument("drift"))
            if not isinstance(value, Variable) and not value.any():
                value = None
        n = len(self._differences)
        if n != 1 and (is_state or value is not None):
            advice = "These differences already let the slope wander."
            if n == 0:
                advice = "For a straight line, add Trend(0, 0)."
            raise ValueError(
                f"{self._argument('drift')} needs d + D = 1, and {self} has {n}. {advice}"
            )
        return is_state, value

    def _read_start_variance(self, C0: TensorLike | None) -> ArrayOrTensor | None:
        if not isinstance(C0, str):
            return None if C0 is None else self._variance(C0, "C0")
        if C0 != "diffuse":
            raise ValueError(
                f"{self._argument('C0')} must be 'diffuse' or a variance; got {C0!r}. The ARMA "
                "part always starts stationary."
            )
        return None

    # Fitting it to the data and to the rest of the model.

    def _level_start(self, setting: Setting) -> int | None:
        if not (self._differences or self._mean):
            return None
        return DIFFUSE if self._C0 is None else PROPER

    def _among(self, neighbours: Neighbours, setting: Setting) -> Component:
        placed = copy.copy(self)
        if self._mean is None:
            placed._mean = self._needs_mean(neighbours, setting)
        placed._check_level(neighbours, setting)
        placed._check_rows(setting)
        if isinstance(self._noise, Omitted) and self._differences and setting.defaults.has_link:
            # A family has noise of its own, so ε is then like the noise of a level.
            placed._noise = self._noise._replace(sums=1)

        products: dict[int, Polynomial] = {_AR: {}, _MA: {}}
        for factor in self._factors:
            terms = dict(zip(factor.lags, self._coefficients(factor, setting), strict=True))
            polynomial = negated(terms) if factor.sign == _AR else terms
            products[factor.sign] = product(products[factor.sign], polynomial)
        placed._assemble(phi=negated(products[_AR]), theta=products[_MA])
        return placed

    def _needs_mean(self, neighbours: Neighbours, setting: Setting) -> bool:
        """Whether nothing else in the model says where the series lies."""
        if any(other._level_start(setting) is not None for other in neighbours.others):
            return False
        A = neighbours.A
        if not neighbours.A_varies:
            return not isinstance(A, Variable) and not A.any()
        if not is_fixed(A):
            raise ValueError(
                f"{self._argument('mean')} has no default beside an unknown A that varies over "
                "time. Pass mean=False if A includes an intercept, and else mean=True."
            )
        return True

    def _check_level(self, neighbours: Neighbours, setting: Setting) -> None:
        """Refuse a level that another part of the model would make up for, or a start for none."""
        start = self._level_start(setting)
        if start is None and (self._m0 is not None or self._C0 is not None):
            raise ValueError(
                f"{self._argument('m0')} and C0 are for its mean or its differences, and it has "
                "neither in this model. Leave them out, or pass mean=True."
            )
        if start != DIFFUSE:
            return
        rivals = [
            f"the component {other.name!r}"
            for other in neighbours.others
            if other._level_start(setting) == DIFFUSE
        ]
        if not neighbours.A_varies and not is_fixed(neighbours.A):
            rivals.append("A")
        if rivals:
            source = "differences" if self._differences else "mean"
            remedy = "use no differences" if self._differences else "pass mean=False"
            raise ValueError(
                f"The data cannot tell the constant in {rivals[0]} from the level that {self} has "
                f"through its {source}. Leave that constant out, or {remedy}."
            )

    def _check_rows(self, setting: Setting) -> None:
        """Refuse data that the differences would use up."""
        if setting.effect_sizes is None or not self._differences or self._C0 is not None:
            return
        used = sum(self._differences) + self._has_drift_state
        counts = setting.effect_sizes.is_observed.sum(-1)
        short = np.argwhere(counts <= used).tolist()
        if short:
            and_drift = " and its drift" if self._has_drift_state else ""
            raise ValueError(
                f"observed{short[0] or ''} has {counts[*short[0]]} value(s), and {self} needs more "
                f"than the {used} that its differences{and_drift} use up. Use fewer differences."
            )

    def _coefficients(self, factor: _LagFactor, setting: Setting) -> list[Entry]:
        """The coefficient of each of a factor's lags."""
        if factor.given is not None:
            return [factor.given[..., k] for k in range(len(factor.lags))]
        if not factor.lags:
            return []
        batch = setting.defaults.batch
        if batch is None:
            raise TypeError(
                f"{self._argument(factor.argument)} must be given here. Its default prior needs "
                "observed data, inside a model."
            )
        name = f"{self.name}_{factor.argument}"
        return default_coefficients(setting.defaults, batch, name, factor.lags, factor.sign)

    # Its states.

    def _assemble(self, phi: Polynomial, theta: Polynomial) -> None:
        """Set the share and the start. The states are those of `Integrated`, and any constant."""
        process = Integrated(phi=phi, theta=theta, delta=negated(differences(self._differences)))
        n = process.n_sums
        states = [f"{self.name}_{state}" for state in process.state_names()]
        F = process.observation()
        G = process.transition()
        c: list[Entry] = []
        constant = len(states)
        # A drift adds up over the n rows that the one difference spans.
        if self._given_drift is not None:
            c = [n * self._given_drift] + [0.0] * (len(states) - 1)
        if self._has_drift_state:
            states.append(f"{self.name}_drift")
            F.append(0.0)
            G |= {(0, constant): float(n), (constant, constant): 1.0}
        if self._mean:
            states.append(f"{self.name}_mean")
            F.append(1.0)
            G[constant, constant] = 1.0
        self._share = Share(states=states, F=F, G=G, W={(n, n): self._noise}, c=c)
        self._start = self._initial_state(process)

    def _initial_state(self, process: Integrated) -> InitialState:
        p = len(self._share.states)
        n = process.n_sums
        # How the states depend on the values that m0 and C0 describe, from the latest one back.
        weights = np.zeros((p, max(n, 1)))
        for lag, delta in process.delta.items():
            weights[np.arange(lag), np.arange(lag)[::-1]] = delta
        if self._mean:
            weights[-1] = 1.0

        kinds = np.full(p, DIFFUSE)
        kinds[n : n + process.n_lags] = STATIONARY
        m0 = np.zeros(p)
        C0 = np.zeros((p, p))
        if self._m0 is not None:
            m0 = self._m0[..., None] * weights.sum(1)
        if self._C0 is not None:
            C0 = self._C0[..., None, None] * (weights @ weights.T)
            kinds[weights.any(1)] = PROPER
        return InitialState(m0=m0, C0=C0, kinds=kinds)

    def _diffuse_columns(self, index: pd.Index) -> Array:
        # The coefficients may be unknown, but the effects of the start do not depend on them.
        without_coefficients = copy.copy(self)
        without_coefficients._assemble(phi={}, theta={})
        return Component._diffuse_columns(without_coefficients, index)
