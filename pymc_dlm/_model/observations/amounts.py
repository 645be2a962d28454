"""Amounts, such as sales: never negative, and zero at some times.

This is the "how much" of a hurdle model. The DLM describes the amounts that are not zero, and takes
the times of the zeros as given. An `OccurrenceModel` in the DLM's labels says whether later ones
occur.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from ..._graph.nodes import is_symbolic
from ..._graph.tracer import Tracer
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, Mask
from .boxcox import BoxCox
from .protocol import Check, FitView, Forecaster, Horizon, Observation, Scratch

_REPLACED = CheckAndRaise(
    ValueError,
    "The data of an automatic model were replaced, as by pm.observe, by data with other zeros or "
    "with negative values. Call auto_model on the new data.",
)
# The floats that it takes to draw whether one amount occurs, with its probability.
_OCCURRENCE_SCRATCH = 4


class OccurrenceModel(Protocol):
    """Whether each later time has an amount."""

    def draw(self, times: pd.Index | None, X: Array, count: int, rng: np.random.Generator) -> Array:
        """Zeros and ones, (count, steps). X, (steps, k), has the regressors at those times."""


class _AmountInputs(NamedTuple):
    """The values of the inputs of `Amounts`."""

    power: Array  # (1, 1)
    unit: Array  # (1, 1)
    mask: Array  # (T, 1)


class Amounts(Observation):
    """One series. Its inputs are a Box–Cox power, a unit, and a mask that is 0 where the data are.

    A power of 1 is the data's own scale. An amount above 0 is rounded to one unit or more, unless
    the unit is 0.
    """

    names = ("power", "unit", "mask")

    @classmethod
    def of(cls, power: float | None, unit: float, data: Array) -> "Amounts":
        """For data of shape (T, 1). No power means no transform."""
        power = 1.0 if power is None else power
        mask = (data != 0).astype(float)
        return cls(np.full((1, 1), power), np.full((1, 1), unit), mask)

    @cached_property
    def _numbers(self) -> _AmountInputs:
        return _AmountInputs._make(np.asarray(Tracer()(x)).reshape(-1, 1) for x in self.inputs)

    @property
    def _is_zero(self) -> Mask:
        return self._numbers.mask == 0

    @property
    def _scale(self) -> Observation:
        """How the amounts above zero relate to the DLM's values."""
        power = self._numbers.power
        return Observation() if power.item() == 1 else BoxCox(power)

    @property
    def is_transformed(self) -> bool:
        return self._scale.is_transformed or bool(self._is_zero.any())

    def _without_zeros(self, y: ArrayOrTensor) -> ArrayOrTensor:
        """The data with a gap in place of each zero."""
        if not self._is_zero.any():
            return y
        where = pt.switch if isinstance(y, Variable) else np.where
        return where(self._is_zero, np.nan, y)

    def checks(self, y: TensorVariable, data: TensorVariable) -> list[Check]:
        if not self.is_transformed:
            return []
        # Unlike y > 0, this lets a gap pass.
        is_amount = ~(y <= 0)
        return [(_REPLACED, pt.all(pt.switch(self._is_zero, pt.eq(y, 0), is_amount)))]

    def seen(self, y: ArrayOrTensor) -> ArrayOrTensor:
        return self._scale.seen(self._without_zeros(y))

    def unseen_logp(self, y: TensorVariable) -> TensorVariable | float:
        return self._scale.unseen_logp(self._without_zeros(y))

    def support_point(self, mean: TensorVariable) -> TensorVariable:
        _power, _unit, mask = self.inputs
        return pt.ones_like(mean) * mask

    @staticmethod
    def record(y: Array, inputs: tuple[Array, ...]) -> Array:
        power = inputs[0][0, 0]
        unit = inputs[1][0, 0]
        mask = inputs[2]
        if power == 0:
            amounts = np.exp(y)
        elif power == 1:
            amounts = np.maximum(y, 0.0)
        else:
            amounts = np.maximum(1 + power * y, 0.0) ** (1 / power)
        if unit > 0:
            amounts = unit * np.maximum(np.rint(amounts / unit), np.sign(amounts))
        return np.where(mask == 0, 0.0, amounts)

    def scratch(self, fit: FitView) -> Scratch:
        scratch = super().scratch(fit)
        if fit.labels.occurrence is None:
            return scratch
        return scratch._replace(forecast=scratch.forecast + _OCCURRENCE_SCRATCH)

    def to_data_scale(self, values: Array) -> Array:
        """For values whose last axis has the data's own times."""
        amounts = self._scale.to_data_scale(values)
        np.maximum(amounts, 0, out=amounts)
        amounts[..., self._is_zero[:, 0]] = 0
        return amounts

    def is_scored(self, y: Array) -> Mask:
        return ~np.isnan(self._without_zeros(y))

    def log_jacobian(self, y: Array) -> Array | float:
        return self._scale.log_jacobian(self._without_zeros(y))

    def forecaster(self, fit: FitView, horizon: Horizon) -> Forecaster:
        # No later time is known to be a zero.
        inputs = self._numbers._replace(mask=np.ones((1, 1)))
        occurrence = fit.labels.occurrence

        def finish(values: Array, rng: np.random.Generator) -> dict[str, Array]:
            with np.errstate(over="ignore"):
                for chain in values:
                    chain[...] = self.record(chain, inputs)
            if occurrence is not None:
                count = values.shape[0] * values.shape[1]
                occurs = occurrence.draw(horizon.times, _regressors(fit, horizon), count, rng)
                values[occurs.reshape(values.shape) == 0] = 0
            return {"observations": values}

        return finish


def _regressors(fit: FitView, horizon: Horizon) -> Array:
    """The user's regressors at a forecast's times, (steps, k). Effects of dates are not these."""
    X = np.empty((horizon.steps, 0))
    for part in fit.labels.parts:
        if part.regressors and not part.reads_times:
            X = horizon.F[:, 0, part.states]
            if is_symbolic(X):
                raise NotImplementedError(
                    f"future[{part.name!r}] must be known numbers, since {fit.name!r} has zeros."
                )
    return X.astype(float)
