"""Censored observations.

Their true values are a variable of the model, so every sampler sees the right density: each is
the limit plus an `excess` beyond it, and the Kalman likelihood is that of the true values.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import ExponentialRV

from .._graph.tracer import Examples, Tracer, is_fixed
from .._kernels.jit import Array
from .arguments import Matrices, fits_into
from .tables.values import as_floats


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


def read_limit(value: Any, argument: str, shape: tuple[int, ...], is_flat: bool) -> Any:
    """A limit as (..., T or 1, m), for observations of `shape`, (..., T, m)."""
    if value is None:
        return np.full((1, shape[-1]), -np.inf if argument == "lower" else np.inf)
    if not is_fixed(value):
        raise TypeError(f"{argument} must be known numbers or pm.Data, not a random variable.")
    limit = value if isinstance(value, Variable) else as_floats(value, argument, allow_inf=True)
    numbers, own = Tracer()(limit), shape[:-1] if is_flat else shape
    if not fits_into(numbers.shape, own) or np.isnan(numbers).any():
        raise ValueError(
            f"{argument} must have no NaN and broadcast to the data's shape {own}; "
            f"got shape {numbers.shape}."
        )
    return (limit[..., None] if is_flat else limit) + np.zeros((1, shape[-1]))


def check_censoring(matrices: Matrices, lower: Any, upper: Any, y: Array) -> None:
    lower, upper, V = Tracer()(lower), Tracer()(upper), Examples()(matrices.system.V)
    if np.any(lower >= upper):
        raise ValueError("lower must be less than upper.")
    if (V * (1 - np.eye(V.shape[-1]))).any() or not np.diagonal(V, 0, -2, -1).all():
        raise ValueError("Censoring with lower or upper needs a diagonal V with no zero variance.")
    for argument, beyond in (("lower", y < lower), ("upper", y > upper)):
        if beyond.any():
            raise ValueError(
                f"observed has {y[beyond][0]}, which lies beyond {argument}. A censored value is "
                "recorded at the limit: use y.clip(lower, upper)."
            )


def sides(y: Any, lower: Any, upper: Any) -> Any:
    """1 at an upper limit, -1 at a lower one, and 0 elsewhere."""
    return 1 * (y >= upper) - 1 * (y <= lower)


def add_excess(name: str, y: Any, numbers: Array, lower: Any, upper: Any) -> Any | None:
    """Add the variable for censored values, and return true minus recorded values.

    Returns None, and adds nothing, if no value is censored or can become so.
    """
    constant = not any(isinstance(x, Variable) for x in (y, lower, upper))
    if constant and not sides(y, lower, upper).any():
        return None
    xp = np if constant else pt
    y = y if constant else pt.as_tensor_variable(y)
    side = sides(y, lower, upper)
    places = xp.nonzero(side)
    scale = float(np.nanstd(numbers)) if not np.isnan(numbers).all() else 0.0
    log = pm.distributions.transforms.log
    excess = _Excess(name, scale or 1.0, shape=places[0].shape[0], default_transform=log)
    to_limit = (xp.clip(y, lower, upper) - y)[places]
    return pt.zeros_like(pt.as_tensor_variable(y))[places].set(to_limit + side[places] * excess)
