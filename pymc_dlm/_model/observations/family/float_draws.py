"""Draws from a distribution as floats, so that no count can overflow.

PyMC draws counts as 64-bit integers. At a mean above 9e18 NumPy's samplers raise, and Numba's
give negative numbers. A wide prior on a log scale gets there easily.
"""

from collections.abc import Callable

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from . import composite
from .composite import kind_of, parameters_of

Shape = tuple[int | TensorVariable, ...]

# From this mean on, a Poisson count's skewness is below 1e-5, and a rounded normal stands for it.
_LARGE = 1e10


def _poisson(mean: TensorVariable, shape: Shape) -> TensorVariable:
    """Poisson counts with any mean."""
    is_small = mean < _LARGE
    small = pm.Poisson.dist(pt.switch(is_small, mean, 0.0), size=shape)
    # Written as a product, an infinite mean gives an infinite count and not NaN.
    large = mean * (1 + pm.Normal.dist(size=shape) / pt.sqrt(pt.maximum(mean, _LARGE)))
    return pt.switch(is_small, small, pt.round(large))


def _gamma_poisson(n: TensorVariable, scale: TensorVariable, shape: Shape) -> TensorVariable:
    """Poisson counts whose mean is Gamma(n) times the scale, which are negative binomial."""
    rate = pm.Gamma.dist(n, 1.0, size=shape)
    # The scale may be infinite.
    return _poisson(pt.switch(rate > 0, rate * scale, 0.0), shape)


def _negative_binomial(dist: TensorVariable, shape: Shape) -> TensorVariable:
    n, p = parameters_of(dist)
    return _gamma_poisson(n, (1 - p) / p, shape)


def _geometric(dist: TensorVariable, shape: Shape) -> TensorVariable:
    (p,) = parameters_of(dist)
    waiting_time = pm.Exponential.dist(1.0, size=shape) / pt.abs(pt.log1p(-p))
    return 1 + pt.floor(waiting_time)


def _discrete_weibull(dist: TensorVariable, shape: Shape) -> TensorVariable:
    q, beta = parameters_of(dist)
    exponential = pm.Exponential.dist(1.0, size=shape) / pt.abs(pt.log(q))
    return pt.floor(exponential ** (1 / beta))


# How to draw each distribution whose counts have no upper limit.
_UNBOUNDED_COUNTS: dict[str, Callable[[TensorVariable, Shape], TensorVariable]] = {
    composite.POISSON: lambda dist, shape: _poisson(parameters_of(dist)[0], shape),
    composite.NEGATIVE_BINOMIAL: _negative_binomial,
    "GeometricRV": _geometric,
    "DiscreteWeibullRV": _discrete_weibull,
}


def _zero_truncated(base: TensorVariable, shape: Shape) -> TensorVariable:
    """Counts from `base` given that they are not 0.

    They are the events of a Poisson process up to time 1: a first one, and those in the time left.
    PyMC draws until the count is not 0, and gives up when the mean is small.
    """
    u = pm.Uniform.dist(0.0, 1.0, size=shape)
    if kind_of(base) == composite.POISSON:
        (mean,) = parameters_of(base)
        # The mean times the first event's time.
        used = -pt.log1p(u * pt.expm1(-mean))
        return 1 + _poisson(pt.maximum(mean - used, 0.0), shape)
    # The rate is Gamma(n) times the odds. `used` is the odds times the first event's time,
    # given which the rate is Gamma(n + 1) times odds / (1 + used).
    n, p = parameters_of(base)
    log_used_plus_1 = -pt.log1p(u * pt.expm1(n * pt.log(p))) / n
    scale = pt.expm1(-pt.log(p) - log_used_plus_1)
    return 1 + _gamma_poisson(n + 1, pt.maximum(scale, 0.0), shape)


def _truncated_count(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """Truncated counts: one draw of ours, and PyMC's own where ours is outside the limits."""
    base, lower, upper = composite.limited_parts(dist)
    first = float_draws(base, shape)
    is_kept = (lower <= first) & (first <= upper)
    # Where its draw is not needed, PyMC's sampler gets a mean at which it ends soon.
    easy_mean = pt.maximum(lower, 0.5)
    if kind_of(base) == composite.POISSON:
        rest = pm.Poisson.dist(pt.switch(is_kept, easy_mean, *parameters_of(base)))
    else:
        n, p = parameters_of(base)
        n = pt.switch(is_kept, easy_mean, n)
        p = pt.switch(is_kept, 0.5, p)
        rest = pm.NegativeBinomial.dist(n=n, p=p)
    again = pm.Truncated.dist(rest, lower, upper, dist.owner.op.max_n_steps, size=shape)
    return pt.switch(is_kept, first, again)


def _mixture(dist: TensorVariable, shape: Shape) -> TensorVariable:
    weights, components = composite.mixture_parts(dist)
    if len(components) == 1:
        options = float_draws(components[0], (*shape, weights.shape[-1]))
    else:
        options = pt.stack([float_draws(component, shape) for component in components], -1)
    choices = pm.Categorical.dist(weights, size=shape)
    return pt.take_along_axis(options, choices[..., None], -1)[..., 0]


def float_draws(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """Fresh draws of a shape to which the distribution's parameters broadcast."""
    kind = kind_of(dist)
    if kind in _UNBOUNDED_COUNTS:
        return _UNBOUNDED_COUNTS[kind](dist, shape).astype("float64")
    if kind in composite.MIXTURES:
        return _mixture(dist, shape)
    if kind == composite.CENSORED:
        base, lower, upper = composite.limited_parts(dist)
        return pt.clip(float_draws(base, shape), lower, upper)
    if kind == composite.TRUNCATED:
        base = composite.limited_parts(dist).base
        if composite.is_zero_truncated(dist):
            return _zero_truncated(base, shape)
        if kind_of(base) in (composite.POISSON, composite.NEGATIVE_BINOMIAL):
            return _truncated_count(dist, shape)
    return change_dist_size(dist, shape).astype("float64")


def may_overflow(dist: TensorVariable) -> bool:
    """Whether PyMC's own draws can be too large for their integers."""
    return any(kind_of(part) in _UNBOUNDED_COUNTS for part in composite.simple_parts(dist))
