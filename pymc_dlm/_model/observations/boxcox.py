"""Positive data whose Box–Cox transform is the DLM's values."""

import math
import numbers

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import special

from ..._graph.tracer import Tracer, is_constant
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor
from .messages import describe_first
from .protocol import Check, Observation

_NOT_POSITIVE = CheckAndRaise(ValueError, "boxcox needs data above 0, and the new data are not.")


def read_power(boxcox: object) -> float:
    """The argument `boxcox`, checked."""
    if (
        isinstance(boxcox, bool)
        or not isinstance(boxcox, numbers.Real)
        or not math.isfinite(boxcox)
    ):
        raise TypeError(
            "boxcox must be one known number, such as 0 for logarithms or 0.5 for square roots; "
            f"got {boxcox!r}."
        )
    return float(boxcox)


def transformed(y: Array, power: float, times: pd.Index | None, axis: int) -> Array:
    """The transform of data whose time is on `axis`. It refuses those that have none."""
    with np.errstate(all="ignore"):
        z = special.boxcox(y, power)
    is_wrong = (y <= 0) | np.isinf(z)
    if is_wrong.any():
        raise ValueError(
            "boxcox needs data above 0 whose transform is finite, but observed has "
            f"{describe_first(y, is_wrong, times, axis)}. Leave boxcox out, or for counts use "
            "family=."
        )
    return z


class BoxCox(Observation):
    """The DLM describes (y^λ − 1) / λ, which is log y at λ = 0. Its input is λ.

    A value beyond the transform's range is recorded as its end: 0, or infinity if λ < 0.
    """

    names = ("power",)

    @classmethod
    def of(cls, power: float, m: int) -> "BoxCox":
        """With one power for all m columns."""
        return cls(np.full((1, m), power))

    @property
    def _power(self) -> float:
        return float(Tracer()(self.inputs[0]).flat[0])

    @property
    def is_transformed(self) -> bool:
        return True

    def checks(self, y: TensorVariable, data: TensorVariable) -> list[Check]:
        # Without data of its own it is a plain density, which is zero at values up to 0.
        return [(_NOT_POSITIVE, ~pt.any(y <= 0) | pt.all(pt.isnan(data)))]

    def seen(self, y: ArrayOrTensor) -> ArrayOrTensor:
        power = self._power
        if not isinstance(y, Variable):
            return special.boxcox(y, power)
        if is_constant(y):
            return pt.constant(special.boxcox(Tracer()(y), power))
        if power == 0:
            return pt.log(y)
        return pt.expm1(power * pt.log(y)) / power

    def unseen_logp(self, y: TensorVariable) -> TensorVariable:
        log_jacobians = (self._power - 1) * pt.log(pt.switch(y > 0, y, 1.0))
        return pt.switch(y <= 0, -np.inf, log_jacobians).sum((-2, -1))

    def support_point(self, mean: TensorVariable) -> TensorVariable:
        return pt.ones_like(mean)

    @staticmethod
    def record(y: Array, inputs: tuple[Array, ...]) -> Array:
        power = inputs[0][0, 0]
        if power == 0:
            return np.exp(y)
        return np.maximum(1 + power * y, 0.0) ** (1 / power)

    def to_data_scale(self, values: Array) -> Array:
        inputs = (np.full((1, 1), self._power),)
        with np.errstate(divide="ignore", over="ignore"):
            # A chain at a time, which keeps the temporary arrays small.
            for chain in values:
                chain[...] = self.record(chain, inputs)
        return values

    def log_jacobian(self, y: Array) -> Array:
        return (self._power - 1) * np.nansum(np.log(y), -1)
