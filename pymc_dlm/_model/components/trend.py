"""A level, and a level with a slope."""

from pytensor.graph.basic import Variable

from ..._types import TensorLike
from ..arguments import StartLike, tensor
from ..defaults import SLOWER
from .base import Component, Setting, Share
from .damped import Damped


class Level(Component):
    """A random walk.

    Parameters
    ----------
    W : scalar, optional
        The variance of its change from one time to the next.
    name, m0, C0 : optional
        See `Component`.

    Examples
    --------
    >>> level = dlm.Level(1500, m0=1000, C0=1e6)
    """

    _default_name = "level"

    def __init__(
        self,
        W: TensorLike | None = None,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name)
        noise = self._noise_or_default(W, sums=1)
        self._define(Share(states=[self.name], F=[1], G={(0, 0): 1.0}, W={(0, 0): noise}), m0, C0)

    def _level_start(self, setting: Setting) -> int | None:
        return int(self._start.kinds[0])


class Trend(Damped):
    """A level that moves by a slope, both of which drift.

    Parameters
    ----------
    W_level, W_slope : scalar, optional
        The variances of the noise in the level and in the slope. `W_level=0` gives a smooth trend.
    damping : scalar
        The share of the slope's distance from `drift` that carries over to the next time.
    drift : scalar or "state"
        The value to which a damped slope reverts. "state" makes it a third, constant state, which
        mixes better than a parameter does. The second state is then the slope minus the drift.
    name, m0, C0 : optional
        See `Component`. The states are (level, slope). With `drift="state"` and a damping that may
        come near 1, the slope's default start is stationary, because with a diffuse one the model
        would have no posterior.

    Examples
    --------
    >>> damped = dlm.Trend(1.0, 0.01, damping=0.9)
    """

    _default_name = "trend"

    def __init__(
        self,
        W_level: TensorLike | None = None,
        W_slope: TensorLike | None = None,
        damping: TensorLike = 1,
        drift: TensorLike = 0,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name)
        carried = tensor(damping, self._argument("damping"))
        level_noise = self._noise_or_default(W_level, argument="W_level", suffix="level_sd", sums=1)
        slope_noise = self._noise_or_default(
            W_slope, argument="W_slope", suffix="slope_sd", size=SLOWER, sums=2
        )
        share = Share(
            states=[f"{self.name}_level", f"{self.name}_slope"],
            F=[1, 0],
            G={(0, 0): 1.0, (0, 1): 1.0, (1, 1): carried},
            W={(0, 0): level_noise, (1, 1): slope_noise},
        )
        if isinstance(drift, str) and drift == "state":
            share.states.append(f"{self.name}_drift")
            share.F = [1, 0, 0]
            share.G |= {(0, 2): 1.0, (2, 2): 1.0}
            if C0 is None:
                self._allow_stationary_start((1,), carried, m0)
        else:
            mean_slope = tensor(drift, self._argument("drift"))
            if isinstance(mean_slope, Variable) or mean_slope.any():
                share.c = [0.0, (1 - carried) * mean_slope]
        self._define(share, m0, C0)

    def _level_start(self, setting: Setting) -> int | None:
        return int(self._start.kinds[0])
