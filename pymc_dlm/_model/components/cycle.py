"""A stochastic cycle."""

import math

from ..._types import TensorLike
from ..arguments import StartLike, tensor
from .base import Share
from .damped import Damped
from .entries import rotation


class Cycle(Damped):
    """A damped stochastic cycle.

    Parameters
    ----------
    period : scalar
        The length of a cycle, in rows.
    damping : scalar
        The share of the amplitude that carries over to the next time.
    W : scalar, optional
        The variance of the noise in each of its two states.
    name, m0, C0 : optional
        See `Component`. With damping under 1, `C0="stationary"` is a natural start. It is the
        default if the damping or the period is unknown and the model would have no posterior with
        a diffuse start.

    Examples
    --------
    >>> business = dlm.Cycle(20, 0.9, 1.0, C0="stationary")
    """

    _default_name = "cycle"

    def __init__(
        self,
        period: TensorLike,
        damping: TensorLike,
        W: TensorLike | None = None,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name)
        self._sizes = (period,)
        carried = tensor(damping, self._argument("damping"))
        noise = self._noise_or_default(W)
        angle = 2 * math.pi / self._period(period)
        share = Share(
            states=[self.name, f"{self.name}_ahead"],
            F=[1, 0],
            G=rotation(0, angle, carried),
            W={(0, 0): noise, (1, 1): noise},
        )
        self._define(share, m0, C0)
        if C0 is None:
            self._allow_stationary_start((0, 1), carried, m0)
