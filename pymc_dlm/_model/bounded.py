"""A log-normal distribution with an upper limit.

`pm.Truncated` has the same law, but takes longer to build than a short series takes to fit.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import normal_lcdf
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable
from scipy.special import ndtr, ndtri

from .._kernels.runtime.jit import Array


class BoundedLogNormalRV(RandomVariable):
    """The random variable, with parameters (mu, sigma, upper)."""

    name = "bounded_lognormal"
    signature = "(),(),()->()"
    dtype = "float64"
    _print_name = ("BoundedLogNormal", "\\operatorname{BoundedLogNormal}")

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        mu: Array,
        sigma: Array,
        upper: Array,
        size: tuple[int, ...] | None,
    ) -> Array:
        """Draw by inverting the CDF."""
        mass_below_limit = ndtr((np.log(upper) - mu) / sigma)
        probabilities = rng.uniform(0, mass_below_limit, size)
        return np.exp(mu + sigma * ndtri(probabilities))


@numba_core_rv_funcify.register(BoundedLogNormalRV)
def _draw_in_numba(op: BoundedLogNormalRV, node: Apply) -> Callable[..., float]:
    """Draw by rejection, which seldom needs a second try, since the limit is far in the tail."""

    def draw(rng: np.random.Generator, mu: float, sigma: float, upper: float) -> float:
        value = math.inf
        while value > upper:
            value = math.exp(mu + sigma * rng.standard_normal())
        return value

    return numba.njit(draw)


class BoundedLogNormal(PositiveContinuous):
    """exp(N(mu, sigma²)), given that it is at most `upper`.

    The limit must lie far in the tail, since samplers meet it as a wall.
    """

    rv_op = BoundedLogNormalRV()

    @classmethod
    def dist(cls, mu: Array, sigma: float, upper: Array, **options: Any) -> TensorVariable:
        parameters = [np.asarray(x, float) for x in (mu, sigma, upper)]
        return super().dist(parameters, **options)

    def support_point(
        rv: TensorVariable,
        size: TensorVariable,
        mu: TensorVariable,
        sigma: TensorVariable,
        upper: TensorVariable,
    ) -> TensorVariable:
        return pt.full(rv.shape, pt.exp(mu))

    def logp(
        value: TensorVariable, mu: TensorVariable, sigma: TensorVariable, upper: TensorVariable
    ) -> TensorVariable:
        unbounded = pm.logp(pm.LogNormal.dist(mu, sigma), value, warn_rvs=False)
        log_mass_below_limit = normal_lcdf(mu, sigma, pt.log(upper))
        return pt.switch(value <= upper, unbounded - log_mass_below_limit, -np.inf)
