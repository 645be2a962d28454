"""The priors of variances that were left out.

Each is exponential on the standard deviation. That is nearly flat from zero up to the data's own
size, so a component may stand still, and its tail lets the data overrule the scale. On a log scale
that tail would make a forecast's mean explode, so `log_priors` has others.

The data's own size is their *typical change*: the root mean square of the differences between one
observed value and the next.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from .._graph.tracer import Examples, is_fixed
from .._kernels.runtime.jit import Array
from .._types import ArrayOrTensor, TensorLike
from .arguments import shape_of
from .log_priors import log_scale_of, log_scale_prior
from .observations.family.named import FamilyLike, FromFunction, as_family

LastAxis: TypeAlias = Literal["column", "state"] | None

# The typical change on a family's log or logit scale.
_LINK_CHANGE = 0.5
# Noise that is summed once more before it reaches the data, as a slope's is, is this much smaller.
SLOWER = 0.1


class Omitted(NamedTuple):
    """Stands for a variance that was left out, until the data are known."""

    argument: str  # how an error refers to it
    name: str  # of its standard deviation, after the DLM's own name
    size: float = 1.0  # of its standard deviation, relative to the data's typical change
    sums: int = 0  # how often the noise is summed over time: once for a level, twice for a slope


NOISE = Omitted(argument="V", name="noise_sd")


class DefaultPrior(NamedTuple):
    """A standard deviation that is yet to join the model."""

    sd: TensorVariable
    axis: LastAxis  # what its last axis counts, if it has one besides the batch axes


class ByLag(NamedTuple):
    """A default prior on coefficients, or a function of one, that is yet to join the model."""

    variable: TensorVariable  # (..., lags), but with no last axis for a single lag
    lags: tuple[int, ...]
    polynomial: str  # the name of the coefficients, after which the axis of lags is called


def refuse_varying(varying: tuple[str, ...], **is_omitted: bool) -> None:
    """Refuse to give a default prior to a variance that is to vary over time."""
    omitted = [name for name in varying if is_omitted.get(name)]
    if omitted:
        raise TypeError(f"{omitted[0]} is named in time_varying, so it must be given.")


def _typical_change(y: Array) -> float:
    """The root mean square of the changes between a series' observed values."""
    changes = np.diff(y[~np.isnan(y)])
    return float(np.sqrt(np.mean(changes**2))) if len(changes) else 0.0


class Defaults:
    """Makes the default priors for data of shape (..., T) or, with columns, (..., T, m).

    The priors join the model only once the whole DLM has proved valid. Until then they wait in
    `made`, by name. `power` is that of a Box–Cox transform, which y has already been through.
    `indexes` has the labels, if any, of each axis of y but time.
    """

    def __init__(
        self,
        y: Array | None = None,
        family: FamilyLike | None = None,
        *,
        has_columns: bool = False,
        power: float | None = None,
        indexes: Sequence[pd.Index | None] = (),
    ) -> None:
        if y is not None and has_columns:
            # Time goes last, so that each column is treated as a series.
            y = y[None] if y.ndim == 1 else y.swapaxes(-1, -2)
        self._y = y
        self._indexes = indexes
        self._has_columns = has_columns
        self._family = None if family is None else as_family(family)
        self._log_scale = None if y is None else log_scale_of(y, self._family, power)
        self.made: dict[str, DefaultPrior] = {}
        self.by_lag: dict[str, ByLag] = {}

    @property
    def batch(self) -> tuple[int, ...] | None:
        """The data's axes before time, or None if there are no data."""
        return None if self._y is None else self._y.shape[:-1]

    @property
    def has_link(self) -> bool:
        """Whether the DLM is the signal of a family, on another scale than the data's."""
        return self._family is not None and not self._family._is_identity

    def variances(self) -> Array | None:
        """The variance of each series and column on the DLM's scale, or None without data."""
        if self._y is None:
            return None
        if self.has_link:
            # On a log or logit scale, 1 is a usual size whatever the data's units.
            return np.ones(self._y.shape[:-1])
        return np.ma.filled(np.ma.masked_invalid(self._y).var(-1, keepdims=True), 0.0)[..., 0]

    def fill(self, value: TensorLike | Omitted) -> TensorLike:
        """The value itself, or a default variance in place of an `Omitted` one."""
        if not isinstance(value, Omitted):
            return value
        return self._variance(value, self._typical_changes(value.argument))

    def column_noise(self, m: int) -> TensorVariable:
        """The diagonal of a general V."""
        return self._variance(NOISE, self._column_changes("V", m), axis="column")

    def state_noise(self, F: ArrayOrTensor, G: ArrayOrTensor) -> TensorVariable:
        """The diagonal of a general W, for F, (..., times, m, p), and G, (..., times, p, p)."""
        changes = self._column_changes("W", shape_of(F)[-2])
        if not is_fixed(F):
            raise TypeError("W must be given where F is unknown, since it sets the states' units.")
        F = np.nan_to_num(Examples()(F))
        G = Examples()(G)
        state_changes = _state_sizes(F, G, level=changes, slope=SLOWER * changes)
        if self._log_scale is None:
            return self._squared("state_sd", _exponential, [state_changes], axis="state")
        level = self._log_scale.usual_size(changes, sums=1)
        slope = self._log_scale.usual_size(SLOWER * changes, sums=2)
        median = _state_sizes(F, G, level=level, slope=slope)
        prior = partial(log_scale_prior, sums=2)
        return self._squared("state_sd", prior, [median, state_changes], axis="state")

    def _typical_changes(self, argument: str) -> Array:
        """The typical change of each series and column, on the scale of the DLM."""
        if self._y is None or isinstance(self._family, FromFunction):
            raise TypeError(
                f"{argument} must be given here. Its default prior needs observed data, inside a "
                "model, and with a named family if any."
            )
        if self._family is not None and not self._family._is_identity:
            return np.full(self._y.shape[:-1], _LINK_CHANGE)
        changes = np.apply_along_axis(_typical_change, -1, self._y)
        constant = np.argwhere(~(changes > 0)).tolist()
        if constant:
            raise ValueError(self._explain_constant(argument, constant))
        return changes

    def _explain_constant(self, argument: str, positions: list[list[int]]) -> str:
        """The error for the series or columns at these positions, which do not vary."""
        labels = [
            i if index is None else index.tolist()[i]
            for index, i in zip(self._indexes, positions[0], strict=False)
        ]
        cause = (
            f"{argument} has no default, because observed{labels or ''} does not vary and so "
            "gives its prior no scale."
        )
        if len(positions) > 1:
            cause += f" The same holds for {len(positions) - 1} more."
        if not labels:
            return f"{cause} Pass a variance or a prior, or use auto_model."
        if self._has_columns:
            return f"{cause} Drop such columns, or pass a variance or a prior."
        return (
            f"{cause} Drop the series that have fewer than two different values, or pass a "
            "variance or a prior for V and for each W, which the series may share. Or fit each "
            "series alone, with forecast_many."
        )

    def _column_changes(self, argument: str, m: int) -> Array:
        changes = self._typical_changes(argument)
        if changes.shape[-1] != m:
            raise ValueError(f"observed has {changes.shape[-1]} column(s), but F has {m} row(s).")
        return changes

    def _variance(self, omitted: Omitted, changes: Array, axis: LastAxis = None) -> TensorVariable:
        """A variance whose standard deviation is about `omitted.size` times the typical change."""
        mean = omitted.size * changes
        if self._log_scale is None:
            return self._squared(omitted.name, _exponential, [mean], axis)
        median = self._log_scale.usual_size(changes, omitted.sums)
        if omitted.sums < 2:
            # A season's noise builds up as a level's does, but is smaller.
            median = median * omitted.size
        prior = partial(log_scale_prior, sums=omitted.sums)
        return self._squared(omitted.name, prior, [np.minimum(median, mean), changes], axis)

    def _squared(
        self, name: str, prior: Callable[..., TensorVariable], sizes: list[Array], axis: LastAxis
    ) -> TensorVariable:
        """The square of a new standard deviation, whose distribution is `prior(*sizes)`."""
        # A component's name may have a slash, which PyMC refuses in a variable's.
        name = name.replace("/", "|")
        if name in self.made:
            raise ValueError(f"Two default priors would be named {name!r}. Rename a component.")
        if axis and sizes[0].shape[-1] == 1:
            # The variable for a lone column or state needs no axis.
            without_axis = [size[..., 0] for size in sizes]
            return self._squared(name, prior, without_axis, axis=None)[..., None]
        sd = prior(*(np.asarray(size, float) for size in sizes))
        self.made[name] = DefaultPrior(sd=sd, axis=axis)
        return sd**2


def _exponential(mean: Array) -> TensorVariable:
    return pm.Exponential.dist(scale=mean)


def _state_sizes(F: Array, G: Array, *, level: Array, slope: Array) -> Array:
    """(..., p): the size of each state's noise, scaled by its first effect on the data.

    `level` and `slope` are the sizes, for each column, of noise that reaches the data at once and
    of noise that reaches them one time later.
    """
    p = G.shape[-1]
    batch = np.broadcast_shapes(F.shape[:-3], G.shape[:-3], level.shape[:-1])
    sizes = np.zeros((*batch, p))
    usual_by_lag = (level, slope, SLOWER * slope)
    effect = F
    for lag in range(p):
        usual = usual_by_lag[min(lag, 2)]
        relative = effect / usual[..., None, :, None]
        # Summed over the columns, and averaged over the times.
        strength = np.sqrt((relative**2).sum(-2).mean(-2))
        np.divide(1, strength, out=sizes, where=(sizes == 0) & (strength > 0))
        if sizes.all():
            return sizes
        effect = effect @ G
    unseen = np.argwhere(sizes == 0)[0, -1]
    raise ValueError(f"W has no default, because state {unseen} never reaches the data.")
