"""Autoregressions and moving averages."""

from ..._kernels.kalman.system import STATIONARY
from ..._types import TensorLike
from ..arguments import StartLike, check_size, shape_of, tensor
from .base import Component, Share
from .entries import Entry, lag_entries


class ARMA(Component):
    """An ARMA process, x_t = Σ φ_k x_{t−k} + ε_t + Σ θ_k ε_{t−k}.

    The states are the latest values of the pure autoregression that ε drives, and x is their sum
    with the weights 1, θ_1, θ_2, ... So W stays diagonal, and both φ and θ enter the model
    linearly.

    Parameters
    ----------
    phi, theta : scalar or (..., order)
        The autoregressive and moving average coefficients. Either may be empty.
    W : scalar, optional
        The variance of ε.
    name, m0, C0 : optional
        See `Component`. The default start is stationary, and then any φ that is not stationary
        has zero density.

    Examples
    --------
    >>> errors = dlm.ARMA([0.5, 0.2], 0.3, 1.0)
    """

    _default_name = "arma"
    _default_start = STATIONARY

    def __init__(
        self,
        phi: TensorLike,
        theta: TensorLike,
        W: TensorLike | None = None,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name)
        ar = self._coefficients(phi, "phi")
        ma = self._coefficients(theta, "theta")
        self._sizes = (len(ar), len(ma)) if ma else (len(ar),)
        n = max(len(ar), len(ma) + 1)
        unweighted = [0.0] * (n - 1 - len(ma))
        first_row = {(0, k): coefficient for k, coefficient in enumerate(ar)}
        share = Share(
            states=self._lag_names(n),
            F=[1.0, *ma, *unweighted],
            G=first_row | lag_entries(n),
            W={(0, 0): self._noise_or_default(W)},
        )
        self._define(share, m0, C0)

    def _coefficients(self, value: TensorLike, argument: str) -> list[Entry]:
        """The coefficient of each lag."""
        coefficients = tensor(value, self._argument(argument))
        if not coefficients.ndim:
            return [coefficients]
        order = shape_of(coefficients)[-1]
        check_size(T=1, m=1, p=order)
        return [coefficients[..., k] for k in range(order)]


class AR(ARMA):
    """An autoregression, x_t = Σ φ_k x_{t−k} + ε_t.

    Parameters
    ----------
    phi : scalar or (..., order)
        The coefficients.
    W : scalar, optional
        The variance of ε.
    name, m0, C0 : optional
        See `Component`. The default start is stationary, and then any φ that is not stationary
        has zero density.

    Examples
    --------
    >>> errors = dlm.AR(0.7, 1.0)
    """

    _default_name = "ar"

    def __init__(
        self,
        phi: TensorLike,
        W: TensorLike | None = None,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(phi, [], W, name=name, m0=m0, C0=C0)
