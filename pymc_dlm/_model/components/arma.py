"""Autoregressions and moving averages."""

from typing import Any

from ..._kernels.kalman.system import STATIONARY
from ..arguments import check_size, shape_of, tensor
from .base import Component, Share
from .entries import lag_entries


class ARMA(Component):
    """An ARMA process, x_t = Σ φ_k x_{t−k} + ε_t + Σ θ_k ε_{t−k}.

    The states are the lags of the autoregression that ε drives, and the moving average weights
    them. So W stays diagonal, and both φ and θ enter the model linearly.

    Parameters
    ----------
    phi, theta : scalar or (..., order)
        The autoregressive and moving average coefficients. Either may be empty.
    W : scalar, optional
        The variance of ε.
    name, m0, C0 : optional
        See `Component`. The default start is stationary, so other φ have zero density.

    Examples
    --------
    >>> errors = dlm.ARMA([0.5, 0.2], 0.3, 1.0)
    """

    _default_name = "arma"
    _default_start = STATIONARY

    def __init__(
        self,
        phi: Any,
        theta: Any,
        W: Any = None,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        phi, theta = self._coefficients(phi, "phi"), self._coefficients(theta, "theta")
        n = max(len(phi), len(theta) + 1)
        self._sizes = (len(phi), len(theta)) if theta else (len(phi),)
        F = [1.0, *theta] + [0.0] * (n - 1 - len(theta))
        G = {(0, k): x for k, x in enumerate(phi)} | lag_entries(n)
        self._define(Share(self._lags(n), F, G, {(0, 0): self._noise_or_default(W)}), m0, C0)

    def _coefficients(self, value: Any, argument: str) -> list[Any]:
        value = tensor(value, self._argument(argument))
        if not value.ndim:
            return [value]
        order = shape_of(value)[-1]
        check_size(1, 1, order)
        return [value[..., k] for k in range(order)]


class AR(ARMA):
    """An autoregression, x_t = Σ φ_k x_{t−k} + ε_t.

    Parameters
    ----------
    phi : scalar or (..., order)
        The coefficients.
    W : scalar, optional
        The variance of ε.
    name, m0, C0 : optional
        See `Component`. The default start is stationary, so other φ have zero density.

    Examples
    --------
    >>> errors = dlm.AR(0.7, 1.0)
    """

    _default_name = "ar"

    def __init__(
        self, phi: Any, W: Any = None, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        super().__init__(phi, [], W, name=name, m0=m0, C0=C0)
