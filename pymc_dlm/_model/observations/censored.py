"""Censored observations.

Their true values are a variable of the model, so every sampler sees the right density: each is
the limit plus an `excess` beyond it, and the Kalman likelihood is that of the true values.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import ExponentialRV

from ..._graph.tracer import Examples, Tracer, is_fixed
from ..._kernels.moves.censoring import CensoredScores, score_censored
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import bind
from ..arguments import fits_into
from ..tables.values import as_floats
from .gaussian import Observation, Scoring


class _ExcessRV(ExponentialRV):
    """Forward draws never read it, so any positive numbers will do as its own draws."""

    _print_name = ("Excess", "\\operatorname{Excess}")


class _Excess(pm.Continuous):
    """Flat on the positive numbers: the observations' density already includes it."""

    rv_op = _ExcessRV()

    @classmethod
    def dist(cls, scale: float, **options: Any) -> Any:
        return super().dist([scale], **options)

    def support_point(rv: Any, size: Any, scale: Any) -> Any:
        return pt.full(size, scale)

    def logp(value: Any, scale: Any) -> Any:
        return pt.switch(value >= 0, 0.0, -np.inf)


def _read_limit(value: Any, argument: str, shape: tuple[int, ...], is_vector: bool) -> Any:
    """A limit as (..., T or 1, m), for observations of `shape`, (..., T, m)."""
    if value is None:
        return np.full((1, shape[-1]), -np.inf if argument == "lower" else np.inf)
    if not is_fixed(value):
        raise TypeError(f"{argument} must be known numbers or pm.Data, not a random variable.")
    limit = value if isinstance(value, Variable) else as_floats(value, argument, allow_inf=True)
    numbers, own = Tracer()(limit), shape[:-1] if is_vector else shape
    if not fits_into(numbers.shape, own) or np.isnan(numbers).any():
        raise ValueError(
            f"{argument} must have no NaN and broadcast to the data's shape {own}; "
            f"got shape {numbers.shape}."
        )
    return (limit[..., None] if is_vector else limit) + np.zeros((1, shape[-1]))


def sides(y: Any, lower: Any, upper: Any) -> Any:
    """1 at an upper limit, -1 at a lower one, and 0 elsewhere."""
    return 1 * (y >= upper) - 1 * (y <= lower)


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
_NAMES: tuple[str, ...] = ("lower", "upper")


class Limited(Observation):
    """Data within (lower, upper), none of which may be at a limit."""

    names = _NAMES

    @classmethod
    def read(
        cls, limits: Sequence[Any], V: Any, data: Any, shape: tuple[int, ...], is_vector: bool
    ) -> "Limited":
        """From the user's arguments, checked."""
        found = cls(
            *(
                _read_limit(x, name, shape, is_vector)
                for x, name in zip(limits, _NAMES, strict=True)
            )
        )
        (lower, upper), V, y = found._limits, Examples()(V), Tracer()(data)
        if np.any(lower >= upper):
            raise ValueError("lower must be less than upper.")
        if (V * (1 - np.eye(V.shape[-1]))).any() or not np.diagonal(V, 0, -2, -1).all():
            raise ValueError(
                "Censoring with lower or upper needs a diagonal V with no zero variance."
            )
        for argument, beyond in (("lower", y < lower), ("upper", y > upper)):
            if beyond.any():
                raise ValueError(
                    f"observed has {y[beyond][0]}, which lies beyond {argument}. A censored value "
                    "is recorded at the limit: use y.clip(lower, upper)."
                )
        return found

    @property
    def _limits(self) -> list[Array]:
        return [Tracer()(x) for x in self.inputs[:2]]

    def in_model(self, name: str, data: Any) -> Observation:
        lower, upper = self.inputs
        constant = not any(isinstance(x, Variable) for x in (data, lower, upper))
        if constant and not sides(data, lower, upper).any():
            return self
        xp, y, numbers = (
            np if constant else pt,
            data if constant else pt.as_tensor_variable(data),
            Tracer()(data),
        )
        side = sides(y, lower, upper)
        places = xp.nonzero(side)
        scale = float(np.nanstd(numbers)) if not np.isnan(numbers).all() else 0.0
        options = {
            "shape": places[0].shape[0],
            "default_transform": pm.distributions.transforms.log,
        }
        excess = _Excess(name + Censored.suffix, scale or 1.0, **options)
        shifts = (xp.clip(y, lower, upper) - y)[places] + side[places] * excess
        return Censored(lower, upper, pt.zeros_like(pt.as_tensor_variable(y))[places].set(shifts))

    def _at_limit(self, y: Any) -> Any:
        return (y <= self.inputs[0]) | (y >= self.inputs[1])

    def checks(self, y: Any, data: Any) -> list[tuple[Any, Any]]:
        return [(_UNTREATED, ~pt.any(self._at_limit(y)))]

    @staticmethod
    def record(y: Any, inputs: Any) -> Any:
        return np.minimum(np.maximum(y, inputs[0]), inputs[1])

    def future_arguments(self) -> dict[str, bool]:
        pairs = zip(_NAMES, self._limits, strict=True)
        return {name: bool((x != x[..., :1, :]).any()) for name, x in pairs if np.isfinite(x).any()}

    def forecaster(
        self, given: Mapping[str, Any], shape: tuple[int, ...], is_vector: bool
    ) -> Callable[[Array], Any]:
        lower, upper = (
            Tracer()(_read_limit(given[name], f"future[{name!r}]", shape, is_vector))
            if name in given
            else own[..., :1, :]
            for name, own in zip(_NAMES, self._limits, strict=True)
        )
        if (lower >= upper).any():
            raise ValueError("In the future too, lower must be less than upper.")
        return lambda y: np.clip(y, lower, upper, out=y)


class Censored(Limited):
    """Data at a limit have a latent excess. A third input is true minus recorded values."""

    suffix = "_excess"
    names = (*_NAMES, "shift")

    def checks(self, y: Any, data: Any) -> list[tuple[Any, Any]]:
        return [(_REPLACED, pt.all(~(self._at_limit(y) | self._at_limit(data)) | pt.eq(y, data)))]

    def seen(self, y: Any) -> Any:
        return y + self.inputs[2]

    def scoring(self, name: str, recorded: Array, leaves_one_out: bool) -> Scoring | None:
        side = np.asarray(sides(recorded, *self._limits), float)
        if not side.any():
            return None
        if not leaves_one_out or recorded.shape[-1] > 1:
            raise NotImplementedError(
                f"{name!r} has censored values, for which log_likelihood supports only kind='loo' "
                "and one observed column."
            )
        return Scoring(
            {"recorded": recorded, "side": side},
            lambda scores, own: bind(score_censored, CensoredScores(scores, **own)),
        )
