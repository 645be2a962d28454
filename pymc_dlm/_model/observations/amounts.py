"""Amounts, such as sales: never negative, and zero at some times.

This is the "how much" of a hurdle model. The DLM describes the amounts that are not zero, and takes
the times of the zeros as given. An `Occurrence` in the DLM's labels says whether later ones occur.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from ..._graph.tracer import Tracer
from ..._kernels.runtime.jit import Array
from .boxcox import BoxCox
from .gaussian import Observation

_REPLACED = CheckAndRaise(
    ValueError,
    "The data of an automatic model were replaced, as by pm.observe, by data with other zeros or "
    "with negative values. Call auto_model on the new data.",
)


class Occurrence(Protocol):
    """Whether each later time has an amount."""

    def draw(self, times: pd.Index | None, X: Array, count: int, rng: np.random.Generator) -> Array:
        """Zeros and ones, (count, steps). X, (steps, k), has the regressors at those times."""


class Amounts(Observation):
    """One series. Its inputs are a Box–Cox power, a unit, and a mask that is 0 where the data are.

    A power of 1 is the data's own scale. An amount above 0 is rounded to one unit or more, unless
    the unit is 0.
    """

    names = ("power", "unit", "mask")

    @classmethod
    def of(cls, power: float | None, unit: float, data: Array) -> "Amounts":
        """For data (T, 1)."""
        power = 1.0 if power is None else power
        return cls(np.full((1, 1), power), np.full((1, 1), unit), 1.0 * (data != 0))

    @cached_property
    def _numbers(self) -> list[Array]:
        return [np.asarray(Tracer()(x)).reshape(-1, 1) for x in self.inputs]

    @property
    def _is_zero(self) -> Any:
        return self._numbers[2] == 0

    @property
    def _scale(self) -> Observation:
        power = self._numbers[0]
        return Observation() if power.item() == 1 else BoxCox(power)

    @property
    def is_transformed(self) -> bool:  # type: ignore[override]
        return self._scale.is_transformed or bool(self._is_zero.any())

    def _without_zeros(self, y: Any) -> Any:
        if not self._is_zero.any():
            return y
        where = pt.switch if isinstance(y, Variable) else np.where
        return where(self._is_zero, np.nan, y)

    def checks(self, y: Any, data: Any) -> list[tuple[Any, Any]]:
        if not self.is_transformed:
            return []
        return [(_REPLACED, pt.all(pt.switch(self._is_zero, pt.eq(y, 0), ~(y <= 0))))]

    def seen(self, y: Any) -> Any:
        return self._scale.seen(self._without_zeros(y))

    def unseen_logp(self, y: Any) -> Any:
        return self._scale.unseen_logp(self._without_zeros(y))

    def is_scored(self, y: Array) -> Any:
        return ~np.isnan(self._without_zeros(y))

    def log_jacobian(self, y: Array) -> Any:
        return self._scale.log_jacobian(self._without_zeros(y))

    def response(self, mean: Array) -> Array:
        """The last axis is time."""
        amounts = self._scale.response(mean)
        np.maximum(amounts, 0, out=amounts)
        amounts[..., self._is_zero[:, 0]] = 0
        return amounts

    def support_point(self, mean: Any) -> Any:
        return pt.ones_like(mean) * self.inputs[2]

    @staticmethod
    def record(y: Any, inputs: Any) -> Any:
        power, unit = inputs[0][0, 0], inputs[1][0, 0]
        if power == 0:
            amounts = np.exp(y)
        elif power == 1:
            amounts = np.maximum(y, 0.0)
        else:
            amounts = np.maximum(1 + power * y, 0.0) ** (1 / power)
        if unit > 0:
            amounts = unit * np.maximum(np.rint(amounts / unit), np.sign(amounts))
        return np.where(inputs[2] == 0, 0.0, amounts)

    def forecaster(
        self, given: Mapping[str, Any], shape: tuple[int, ...], is_vector: bool
    ) -> Callable[[Array], Any]:
        inputs = [*self._numbers[:2], np.ones((1, 1))]

        def record(draws: Array) -> None:
            with np.errstate(over="ignore"):
                for chain in draws:
                    chain[...] = self.record(chain, inputs)

        return record
