"""The priors of variances that were left out.

Each is exponential on the standard deviation. That is nearly flat from zero up to the data's own
size, so a component may stand still, and its tail lets the data overrule the scale. On a log scale
that tail would make a forecast's mean explode, so `log_priors` has others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from .._graph.tracer import Examples, is_fixed
from .._kernels.runtime.jit import Array
from .arguments import shape_of
from .log_priors import log_scale_of, log_scale_prior
from .observations.emission import as_family
from .observations.families import FromFunction

# The size of a step on a family's log or logit scale.
_LINK_STEP = 0.5
# Noise that is summed once more before it reaches the data, as a slope's is, is this much smaller.
SLOWER = 0.1


class Omitted(NamedTuple):
    """Stands for a variance until the data are known. `size` is relative to the data's steps."""

    argument: str
    name: str  # of its standard deviation, after the DLM's own name
    size: float = 1.0
    sums: int = 0  # how often the noise is summed over time: once for a level, twice for a slope


NOISE = Omitted("V", "noise_sd")


def refuse_varying(varying: tuple[str, ...], **is_omitted: bool) -> None:
    for name in filter(is_omitted.get, varying):
        raise TypeError(f"{name} is named in time_varying, so it must be given.")


def _typical_step(y: Array) -> float:
    """The root mean square of the changes between a series' observed values."""
    steps = np.diff(y[~np.isnan(y)])
    return float(np.sqrt(np.mean(steps**2))) if len(steps) else 0.0


class Defaults:
    """Makes those priors for data (..., T) or, with columns, (..., T, m).

    They join the model only once the whole DLM has proved valid. Until then they wait in `made`, by
    name, each with what its last axis counts, if it has one besides those of the series.
    """

    def __init__(
        self,
        y: Array | None = None,
        family: Any = None,
        has_columns: bool = False,
        power: float | None = None,
    ) -> None:
        self._y, self._family = y, None if family is None else as_family(family)
        if y is not None and has_columns:
            self._y = y[None] if y.ndim == 1 else y.swapaxes(-1, -2)
        self._log_scale = None if self._y is None else log_scale_of(self._y, self._family, power)
        self.made: dict[str, tuple[Any, str | None]] = {}

    def _steps(self, argument: str) -> Array:
        """For each series and column."""
        if self._y is None or isinstance(self._family, FromFunction):
            raise TypeError(
                f"{argument} must be given here. Its default prior needs observed data, inside a "
                "model, and with a named family if any."
            )
        if self._family is not None and not self._family._is_identity:
            return np.full(self._y.shape[:-1], _LINK_STEP)
        steps = np.apply_along_axis(_typical_step, -1, self._y)
        for place in np.argwhere(~(steps > 0)).tolist():
            raise ValueError(
                f"{argument} has no default, because observed{place or ''} does not vary and so "
                "gives its prior no scale. Pass a variance or a prior, or use auto_model."
            )
        return steps

    def _squared(
        self, name: str, prior: Callable[..., TensorVariable], sizes: list[Array], axis: str | None
    ) -> Any:
        """The square of a new standard deviation, whose distribution is `prior(*sizes)`."""
        # A component's name may have a slash, which PyMC refuses in a variable's.
        name = name.replace("/", "|")
        if name in self.made:
            raise ValueError(f"Two default priors would be named {name!r}. Rename a component.")
        if axis and sizes[0].shape[-1] == 1:
            return self._squared(name, prior, [x[..., 0] for x in sizes], None)[..., None]
        sd = prior(*(np.asarray(x, float) for x in sizes))
        self.made[name] = sd, axis
        return sd**2

    def _made(
        self, name: str, steps: Array, size: float, sums: int, axis: str | None = None
    ) -> Any:
        """The variance whose standard deviation is about `size` times the data's steps."""
        if self._log_scale is None:
            return self._squared(name, _exponential, [size * steps], axis)
        median = self._log_scale.usual_size(steps, sums)
        # A season's noise builds up as a level's does, but is smaller.
        median = np.minimum(median * (size if sums < 2 else 1), size * steps)
        return self._squared(name, partial(log_scale_prior, sums=sums), [median, steps], axis)

    def fill(self, value: Any) -> Any:
        """The value itself, unless it is `Omitted`."""
        if not isinstance(value, Omitted):
            return value
        return self._made(value.name, self._steps(value.argument), value.size, value.sums)

    def _column_steps(self, argument: str, m: int) -> Array:
        steps = self._steps(argument)
        if steps.shape[-1] != m:
            raise ValueError(f"observed has {steps.shape[-1]} column(s), but F has {m} row(s).")
        return steps

    def column_noise(self, m: int) -> Any:
        """The diagonal of a general V."""
        return self._made(NOISE.name, self._column_steps("V", m), 1.0, 0, "column")

    def state_noise(self, F: Any, G: Any) -> Any:
        """The diagonal of a general W, for F, (..., times, m, p), and G, (..., times, p, p)."""
        steps = self._column_steps("W", shape_of(F)[-2])
        if not is_fixed(F):
            raise TypeError("W must be given where F is unknown, since it sets the states' units.")
        F, G = np.nan_to_num(Examples()(F)), Examples()(G)
        mean = _state_sizes(F, G, steps, SLOWER * steps)
        if self._log_scale is None:
            return self._squared("state_sd", _exponential, [mean], "state")
        level = self._log_scale.usual_size(steps, 1)
        slope = self._log_scale.usual_size(SLOWER * steps, 2)
        sizes = [_state_sizes(F, G, level, slope), mean]
        return self._squared("state_sd", partial(log_scale_prior, sums=2), sizes, "state")


def _exponential(mean: Array) -> TensorVariable:
    return pm.Exponential.dist(scale=mean)


def _state_sizes(F: Array, G: Array, level: Array, slope: Array) -> Array:
    """Each state's noise, scaled by its first effect on the data.

    `level` and `slope` are the sizes, for each column, of noise that reaches the data at once and
    after one step.
    """
    sizes = np.zeros(
        np.broadcast_shapes(F.shape[:-3], G.shape[:-3], level.shape[:-1]) + G.shape[-1:]
    )
    effect = F
    for lag in range(G.shape[-1]):
        usual = (level, slope, SLOWER * slope)[min(lag, 2)]
        reach = np.sqrt(((effect / usual[..., None, :, None]) ** 2).sum(-2).mean(-2))
        np.divide(1, reach, out=sizes, where=(sizes == 0) & (reach > 0))
        if sizes.all():
            return sizes
        effect = effect @ G
    unseen = np.argwhere(sizes == 0)[0, -1]
    raise ValueError(f"W has no default, because state {unseen} never reaches the data.")
