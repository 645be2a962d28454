"""Censored observations.

Their true values are a variable of the model, so every sampler sees the right density: each is
the limit plus an `excess` beyond it, and the Kalman likelihood is that of the true values.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import ExponentialRV

from ..._graph.tracer import Examples, Tracer, is_fixed
from ..._kernels.moves.censoring import CensoredScores, score_censored
from ..._kernels.posterior.scores import LeaveOneOut
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import Task, bind
from ..._types import ArrayOrTensor
from ..arguments import fits_into
from ..tables.values import as_floats
from .protocol import (
    Check,
    FitView,
    Forecaster,
    FutureArgument,
    Horizon,
    Observation,
    ScoreCorrection,
)

_LIMITS: tuple[str, ...] = ("lower", "upper")


class UntreatedCensoringError(NotImplementedError, ValueError):
    """Data are at a limit, and the model has no variable for their true values."""


_UNTREATED = CheckAndRaise(
    UntreatedCensoringError,
    "The density of a censored value needs a variable for its true value. Put the distribution "
    "in a new model with observed=, in place of calling pm.logp or pm.observe on it.",
)
_REPLACED = CheckAndRaise(
    ValueError,
    "The data of a DLM were replaced, as by pm.observe, but its model has variables for the "
    "censored values of the old data. Build a new model, or use pm.Data and pm.set_data.",
)


class _ExcessRV(ExponentialRV):
    """Forward draws never read it, so any positive numbers will do as its own draws."""

    _print_name = ("Excess", "\\operatorname{Excess}")


class _Excess(pm.Continuous):
    """How far each censored value lies beyond its limit.

    Its prior is flat on the positive numbers, since the observations' density already includes it.
    """

    rv_op = _ExcessRV()

    @classmethod
    def dist(cls, scale: float, **options: Any) -> TensorVariable:
        return super().dist([scale], **options)

    def support_point(
        rv: TensorVariable, size: TensorVariable, scale: TensorVariable
    ) -> TensorVariable:
        return pt.full(size, scale)

    def logp(value: TensorVariable, scale: TensorVariable) -> TensorVariable:
        return pt.switch(value >= 0, 0.0, -np.inf)


def _read_limit(
    value: object, argument: str, shape: tuple[int, ...], *, is_vector: bool
) -> ArrayOrTensor:
    """A limit as (..., T or 1, m), for observations of `shape`, (..., T, m)."""
    m = shape[-1]
    if value is None:
        return np.full((1, m), -np.inf if argument == "lower" else np.inf)
    if not is_fixed(value):
        raise TypeError(f"{argument} must be known numbers or pm.Data, not a random variable.")
    limit = value if isinstance(value, Variable) else as_floats(value, argument, allow_inf=True)
    numbers = Tracer()(limit)
    data_shape = shape[:-1] if is_vector else shape
    if not fits_into(numbers.shape, data_shape) or np.isnan(numbers).any():
        raise ValueError(
            f"{argument} must have no NaN and broadcast to the data's shape {data_shape}; "
            f"got shape {numbers.shape}."
        )
    if is_vector:
        limit = limit[..., None]
    return limit + np.zeros((1, m))


def sides(y: ArrayOrTensor, lower: ArrayOrTensor, upper: ArrayOrTensor) -> ArrayOrTensor:
    """1 at an upper limit, -1 at a lower one, and 0 elsewhere."""
    # A product makes integers of both NumPy's and PyTensor's booleans.
    return 1 * (y >= upper) - 1 * (y <= lower)


def _spread(data: ArrayOrTensor) -> float:
    """The data's standard deviation, or 1 if they have none."""
    numbers = Tracer()(data)
    if np.isnan(numbers).all():
        return 1.0
    return float(np.nanstd(numbers)) or 1.0


class Limited(Observation):
    """Data within (lower, upper), none of which may be at a limit."""

    names = _LIMITS

    @classmethod
    def read(
        cls, lower: object, upper: object, shape: tuple[int, ...], *, is_vector: bool
    ) -> "Limited":
        """From the user's limits, for data of `shape`, (..., T, m)."""
        return cls(
            _read_limit(lower, "lower", shape, is_vector=is_vector),
            _read_limit(upper, "upper", shape, is_vector=is_vector),
        )

    @property
    def _limits(self) -> list[Array]:
        """The present values of lower and upper."""
        return [Tracer()(x) for x in self.inputs[:2]]

    def check_model(self, V: ArrayOrTensor, data: ArrayOrTensor) -> None:
        """Refuse limits that do not suit each other, the noise or the data."""
        lower, upper = self._limits
        if np.any(lower >= upper):
            raise ValueError("lower must be less than upper.")
        V = Examples()(V)
        off_diagonal = V * (1 - np.eye(V.shape[-1]))
        if off_diagonal.any() or not np.diagonal(V, 0, -2, -1).all():
            raise ValueError(
                "Censoring with lower or upper needs a diagonal V with no zero variance. Pass "
                "such a V, as a number or a prior. With ARIMA, V is 0 unless it is given."
            )
        y = Tracer()(data)
        for argument, beyond in (("lower", y < lower), ("upper", y > upper)):
            if beyond.any():
                raise ValueError(
                    f"observed has {y[beyond][0]}, which lies beyond {argument}. A censored value "
                    "is recorded at the limit: use y.clip(lower, upper)."
                )

    def in_model(self, name: str, data: ArrayOrTensor) -> Observation:
        lower, upper = self.inputs
        may_change = any(isinstance(x, Variable) for x in (data, lower, upper))
        if not may_change and not sides(data, lower, upper).any():
            return self
        xp = pt if may_change else np
        y = pt.as_tensor_variable(data) if may_change else data
        side = sides(y, lower, upper)
        places = xp.nonzero(side)
        excess = _Excess(
            name + Censored.suffix,
            _spread(data),
            shape=places[0].shape[0],
            default_transform=pm.distributions.transforms.log,
        )
        shifts = (xp.clip(y, lower, upper) - y)[places] + side[places] * excess
        shift = pt.zeros_like(pt.as_tensor_variable(y))[places].set(shifts)
        return Censored(lower, upper, shift)

    def _at_limit(self, y: TensorVariable) -> TensorVariable:
        lower, upper = self.inputs[:2]
        return (y <= lower) | (y >= upper)

    def checks(self, y: TensorVariable, data: TensorVariable) -> list[Check]:
        return [(_UNTREATED, ~pt.any(self._at_limit(y)))]

    @staticmethod
    def record(y: Array, inputs: tuple[Array, ...]) -> Array:
        return np.minimum(np.maximum(y, inputs[0]), inputs[1])

    def future_arguments(self, fit: FitView, times: pd.Index | None) -> dict[str, FutureArgument]:
        arguments = {}
        for name, limit in zip(_LIMITS, self._limits, strict=True):
            if np.isfinite(limit).any():
                varies = bool((limit != limit[..., :1, :]).any())
                arguments[name] = FutureArgument(is_needed=varies)
        return arguments

    def forecaster(self, fit: FitView, horizon: Horizon) -> Forecaster:
        shape = (*fit.batch, horizon.steps, fit.m)

        def later_limit(name: str, past: Array) -> Array:
            if name not in horizon.given:
                return past[..., :1, :]
            argument = f"future[{name!r}]"
            limit = _read_limit(horizon.given[name], argument, shape, is_vector=fit.is_vector)
            return Tracer()(limit)

        lower, upper = map(later_limit, _LIMITS, self._limits)
        if (lower >= upper).any():
            raise ValueError("In the future too, lower must be less than upper.")
        return lambda values, rng: {"observations": np.clip(values, lower, upper, out=values)}


class Censored(Limited):
    """Data at a limit have a latent excess. A third input is the true minus the recorded values."""

    names = (*_LIMITS, "shift")
    suffix = "_excess"

    def checks(self, y: TensorVariable, data: TensorVariable) -> list[Check]:
        is_censored = self._at_limit(y) | self._at_limit(data)
        return [(_REPLACED, pt.all(~is_censored | pt.eq(y, data)))]

    def seen(self, y: ArrayOrTensor) -> ArrayOrTensor:
        _lower, _upper, shift = self.inputs
        return y + shift

    def log_densities(
        self,
        fit: FitView,
        out: Array,
        fill_gaussian: Callable[[ScoreCorrection | None], None],
        *,
        leaves_one_out: bool,
    ) -> None:
        """A censored point has the probability of its side in place of a density."""
        recorded = fit.require_recorded()
        side = np.asarray(sides(recorded, *self._limits), float)
        if not side.any():
            fill_gaussian(None)
            return
        if not leaves_one_out or fit.m > 1:
            raise NotImplementedError(
                f"{fit.name!r} has censored values, for which log_likelihood supports only "
                "kind='loo' and one observed column."
            )
        fill_gaussian(ScoreCorrection(arrays={"recorded": recorded, "side": side}, task=_score))


def _score(scores: LeaveOneOut, arrays: dict[str, Array]) -> Task:
    return bind(score_censored, CensoredScores(scores, **arrays))
