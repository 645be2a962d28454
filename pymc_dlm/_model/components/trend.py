"""A level, and a level with a slope."""

from typing import Any

from pytensor.graph.basic import Variable

from ..arguments import tensor
from ..defaults import SLOWER
from .base import Component, Share
from .damped import Damped


class Level(Component):
    """A random walk.

    Parameters
    ----------
    W : scalar, optional
        The variance of a step.
    name, m0, C0 : optional
        See `Component`.

    Examples
    --------
    >>> level = dlm.Level(1500, m0=1000, C0=1e6)
    """

    _default_name = "level"

    def __init__(
        self, W: Any = None, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        super().__init__(name)
        W = {(0, 0): self._noise_or_default(W, sums=1)}
        self._define(Share([self.name], [1], {(0, 0): 1.0}, W), m0, C0)


class Trend(Damped):
    """A level that moves by a slope, both of which drift.

    Parameters
    ----------
    W_level, W_slope : scalar, optional
        The variances of their steps. `W_level=0` is the smooth trend.
    damping : scalar
        The share of the slope's distance from `drift` that carries over to the next time.
    drift : scalar or "state"
        The value to which a damped slope reverts. "state" makes it a third, constant state, which
        mixes better than a parameter. The second state is then the slope's distance from it.
    name, m0, C0 : optional
        See `Component`. The states are (level, slope). With `drift="state"`, a damping that may
        come near 1 would leave a diffuse slope no posterior, so that starts stationary by default.

    Examples
    --------
    >>> damped = dlm.Trend(1.0, 0.01, damping=0.9)
    """

    _default_name = "trend"

    def __init__(
        self,
        W_level: Any = None,
        W_slope: Any = None,
        damping: Any = 1,
        drift: Any = 0,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        G = {(0, 0): 1.0, (0, 1): 1.0, (1, 1): tensor(damping, self._argument("damping"))}
        W = {
            (0, 0): self._noise_or_default(
                W_level, 1.0, "W_level", f"{self.name}_level_sd", sums=1
            ),
            (1, 1): self._noise_or_default(
                W_slope, SLOWER, "W_slope", f"{self.name}_slope_sd", sums=2
            ),
        }
        states, c = [f"{self.name}_level", f"{self.name}_slope"], None
        if isinstance(drift, str) and drift == "state":
            states.append(f"{self.name}_drift")
            G |= {(0, 2): 1.0, (2, 2): 1.0}
            if C0 is None:
                self._may_settle((1,), G[1, 1], m0)
        elif isinstance(drift := tensor(drift, self._argument("drift")), Variable) or drift.any():
            c = [0.0, (1 - G[1, 1]) * drift]
        self._define(Share(states, [1, 0, 0][: len(states)], G, W, c), m0, C0)
