"""Randomised quantile residuals (Dunn and Smyth, 1996), given each draw of a family's signal."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from ...._graph.tracer import Examples, Tracer
from ...._kernels.runtime.jit import Array
from .composite import is_discrete
from .fitted import FittedFamily
from .variable import without_gaps

# Residuals end where a probability can no longer be told from 1.
_EDGE = 2.0**-53
# The most probabilities that are held at once, where a CDF is their sum.
_MAX_TERMS = 10**7
# Each stretch of negative values in that sum goes twice as far as the last, and this much more.
_FURTHER = 8


def quantile_residuals(family: FittedFamily, rng: np.random.Generator) -> Array:
    """The normal quantile of each value's CDF, which is spread evenly over any point mass."""
    data = family.data()
    signal = family.signal()
    y = Tracer()(without_gaps(pt.constant(data)))
    cdf = _cdf(family, signal, y)
    below = _just_below(family.bound.dist(pt.tensor(shape=y.shape)), y)
    if below is not None:
        cdf -= rng.random(cdf.shape) * (cdf - _cdf(family, signal, below))

    has_no_residual = np.isnan(data)
    if family.bound.size is not None:
        has_no_residual = has_no_residual | (Examples()(family.bound.size) == 0)
    return np.where(has_no_residual, np.nan, ndtri(cdf.clip(_EDGE, 1 - _EDGE)))


def _just_below(dist: TensorVariable, y: Array) -> Array | None:
    """The next values under y that the distribution can have; None if it has no point mass."""
    if is_discrete(dist):
        return np.ceil(y) - 1
    if isinstance(dist.owner.op, pm.SymbolicRandomVariable):
        # One that is made from others, as by a hurdle or by censoring, may have point masses.
        return np.nextafter(y, -np.inf)
    return None


def _cdf(family: FittedFamily, signal: Array, y: Array) -> Array:
    """The probability of a value up to y, at each draw."""
    dist = family.bound.dist(pt.tensor(shape=y.shape))
    try:
        pm.logcdf(dist, y, warn_rvs=False)
    except (NotImplementedError, TypeError):
        # PyMC raises a TypeError for a CDF that takes only scalars, as the beta-binomial's.
        if is_discrete(dist):
            return _summed_cdf(family, signal, y)
        raise NotImplementedError(
            f"Residuals need a CDF, which the family of {family.fit.name!r} lacks."
        ) from None

    def cdf(x: TensorVariable) -> TensorVariable:
        return pt.exp(pm.logcdf(family.bound.dist(x), y, warn_rvs=False))

    return family.over_draws(cdf, signal)


def _summed_cdf(family: FittedFamily, signal: Array, y: Array) -> Array:
    """The probabilities from 0 up to y, and then those down from 0 until they have died out."""
    total = _mass(family, signal, y, 0, max(int(y.max()), 0) + 1)
    stop = 0
    while True:
        start = 2 * min(stop, int(y.min())) - _FURTHER
        mass = _mass(family, signal, y, start, stop)
        total += mass
        if not (mass > _EDGE).any():
            return total
        stop = start


def _mass(family: FittedFamily, signal: Array, y: Array, start: int, stop: int) -> Array:
    """The probability of the whole numbers in range(start, stop) that are at most y."""
    if (stop - start) * y.size > _MAX_TERMS:
        raise NotImplementedError(
            f"Residuals need a CDF, which the family of {family.fit.name!r} lacks, and its "
            "values range too widely to add up their probabilities."
        )
    values = np.add.outer(np.arange(start, stop), np.zeros(y.shape, int))

    def total(x: TensorVariable) -> TensorVariable:
        dist = change_dist_size(family.bound.dist(x), values.shape)
        masses = pt.exp(pm.logp(dist, values, warn_rvs=False))
        return pt.switch(values <= y, masses, 0.0).sum(0)

    return family.over_draws(total, signal)
