"""A normal prior on a vector autoregression's coefficients, cut off where they are unstable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from .._kernels.kalman.simulation.stable import random_stable_coefficients
from .._kernels.linalg.dense import LOG_2PI
from .._kernels.runtime.jit import Array
from .random_ops import draw_in_numba, draw_in_python


class StableNormalRV(RandomVariable):
    """The random variable, with parameters (mu, sigma)."""

    name = "stable_normal"
    signature = "(l,k,k),(l,k,k)->(l,k,k)"
    dtype = "float64"
    _print_name = ("StableNormal", "\\operatorname{StableNormal}")

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        return draw_in_python(random_stable_coefficients, self, rng, *arguments)


@numba_core_rv_funcify.register(StableNormalRV)
def _draw_in_numba(op: StableNormalRV, node: Apply) -> tuple[Callable[..., Array], int]:
    return draw_in_numba(random_stable_coefficients, op, node)


class StableNormal(pm.Continuous):
    """Independent normal coefficients, (lags, k, k), of states that have a stationary start.

    That start gives unstable coefficients no density, so this one can be the plain normal's. Only
    forward draws differ: they reject such coefficients, from which no series could be drawn.
    """

    rv_op = StableNormalRV()

    @classmethod
    def dist(cls, mu: Array, sigma: Array, **options: Any) -> TensorVariable:
        return super().dist([np.array(x, float) for x in np.broadcast_arrays(mu, sigma)], **options)

    def support_point(
        rv: TensorVariable, size: TensorVariable, mu: TensorVariable, sigma: TensorVariable
    ) -> TensorVariable:
        return pt.full(rv.shape, mu)

    def logp(value: TensorVariable, mu: TensorVariable, sigma: TensorVariable) -> TensorVariable:
        # The terms are left unsummed, so that a step sees that each entry has one of its own.
        return -0.5 * ((value - mu) / sigma) ** 2 - 0.5 * LOG_2PI - pt.log(sigma)
