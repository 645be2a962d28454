"""Positive data whose Box–Cox transform is the DLM's values."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from scipy import special

from ..._graph.tracer import Tracer
from ..._kernels.runtime.jit import Array
from .gaussian import Observation

_NOT_POSITIVE = CheckAndRaise(ValueError, "boxcox needs data above 0, and the new data are not.")


def read_power(boxcox: Any) -> float:
    is_number = isinstance(boxcox, numbers.Real) and not isinstance(boxcox, bool)
    if not (is_number and math.isfinite(boxcox)):
        raise TypeError(
            "boxcox must be one known number, such as 0 for logarithms or 0.5 for square roots; "
            f"got {boxcox!r}."
        )
    return float(boxcox)


def transformed(y: Array, power: float, times: pd.Index | None, axis: int) -> Array:
    """The transform of data whose time is on `axis`. It refuses those that have none."""
    with np.errstate(all="ignore"):
        z = special.boxcox(y, power)
    for t, *others in np.argwhere(np.moveaxis((y <= 0) | np.isinf(z), axis, 0)).tolist():
        value = np.moveaxis(y, axis, 0)[t, *others]
        raise ValueError(
            f"boxcox needs data above 0 whose transform is finite, but observed has {value:g} at "
            f"{f'time {t}' if times is None else times[t]}"
            f"{f' in series or column {others}' if others else ''}. Leave boxcox out, or for "
            "counts use family=."
        )
    return z


class BoxCox(Observation):
    """The DLM describes (y^λ − 1) / λ, which is log y at λ = 0. Its input is λ.

    A value beyond the transform's range is recorded as its end: 0, or infinity if λ < 0.
    """

    names = ("power",)
    is_transformed = True

    @classmethod
    def of(cls, power: float, m: int) -> "BoxCox":
        return cls(np.full((1, m), power))

    @property
    def _power(self) -> float:
        return float(Tracer()(self.inputs[0]).flat[0])

    def checks(self, y: Any, data: Any) -> list[tuple[Any, Any]]:
        # Without data of its own it is a plain density, which is zero there.
        return [(_NOT_POSITIVE, ~pt.any(y <= 0) | pt.all(pt.isnan(data)))]

    def seen(self, y: Any) -> Any:
        if not isinstance(y, Variable):
            return special.boxcox(y, self._power)
        if all(isinstance(x, Constant) for x in graph_inputs([y])):
            return pt.constant(special.boxcox(Tracer()(y), self._power))
        return pt.expm1(power * pt.log(y)) / power if (power := self._power) else pt.log(y)

    def unseen_logp(self, y: Any) -> Any:
        terms = (self._power - 1) * pt.log(pt.switch(y > 0, y, 1.0))
        return pt.switch(y <= 0, -np.inf, terms).sum((-2, -1))

    def log_jacobian(self, y: Array) -> Any:
        return (self._power - 1) * np.nansum(np.log(y), -1)

    def support_point(self, mean: Any) -> Any:
        return pt.ones_like(mean)

    @staticmethod
    def record(y: Any, inputs: Any) -> Any:
        power = inputs[0][0, 0]
        return np.maximum(1 + power * y, 0.0) ** (1 / power) if power else np.exp(y)

    def response(self, mean: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            for chain in mean:
                chain[...] = self.record(chain, [np.full((1, 1), self._power)])
        return mean

    def forecaster(
        self, given: Mapping[str, Any], shape: tuple[int, ...], is_vector: bool
    ) -> Callable[[Array], Any]:
        return self.response
