"""The mean of a family's distribution: in closed form where there is one, else by quadrature."""

import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments import means
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import UndefinedMomentException
from pytensor.tensor import TensorVariable

from ..arguments import shape_of
from . import laws
from .float_draws import float_draws
from .laws import kind_of, parameters_of

Shape = tuple[int, ...]

# The edges of the panels are this many draws, and beyond them gaps that double this many times.
_DRAWS, _DOUBLINGS = 24, 26
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# How much of the total mass, or of the mean distance from the centre, may be unaccounted for.
_TOLERANCE = 0.01


def _along_first_axis(values: np.ndarray, ndim: int) -> np.ndarray:
    return values.reshape(-1, *[1] * ndim)


def _panel_edges(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """Sorted along a new first axis. They follow the mass, so a point mass falls on an edge."""
    size = (_DRAWS, *shape)
    if kind_of(dist) == laws.TRUNCATED:
        # PyMC's own sampler gives up far in a tail.
        base, lower, upper = laws.limited_parts(dist)
        draws = pt.sort(pt.clip(float_draws(base, size), lower, upper), 0)
    else:
        draws = pt.sort(float_draws(dist, size), 0)
    spread = draws[-1] - draws[0]
    if laws.is_discrete(dist):
        gap = pt.maximum(pt.floor(spread / _DRAWS), 1.0)
    else:
        gap = pt.switch(spread > 0, spread / _DRAWS, 1e-3 * pt.maximum(pt.abs(draws[0]), 1.0))
    distances = gap * _along_first_axis(2.0 ** np.arange(_DOUBLINGS), len(shape))
    return pt.concatenate([draws[0] - distances[::-1], draws, draws[-1] + distances])


def _at(
    function: Callable[..., TensorVariable], dist: TensorVariable, y: TensorVariable
) -> TensorVariable:
    """exp of `pm.logp` or `pm.logcdf`, at values with more axes than the distribution."""
    return pt.exp(function(change_dist_size(dist, y.shape), y, warn_rvs=False))


def _by_quadrature(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """Gauss–Legendre over the CDF, or else over the density. NaN if the tails do not die out."""
    edges = _panel_edges(dist, shape)
    centre = edges[_DOUBLINGS + _DRAWS // 2]
    widths = edges[1:] - edges[:-1]
    y = edges[:-1] + widths * _along_first_axis((1 + _NODES) / 2, edges.ndim)
    weights = widths * _along_first_axis(_WEIGHTS / 2, edges.ndim)
    is_above = y > centre
    y = pt.floor(y) if laws.is_discrete(dist) else y
    try:
        # E y = centre + ∫ (1 − F) above the centre − ∫ F below it.
        terms = weights * (is_above - _at(pm.logcdf, dist, y))
        is_whole = np.array(True)
    except NotImplementedError:
        masses = pt.switch(widths > 0, weights * _at(pm.logp, dist, y), 0.0)
        total = masses.sum((0, 1))
        terms = (y - centre) * masses / total
        is_whole = pt.abs(total - 1) < _TOLERANCE
    sizes = pt.abs(terms).sum(0)
    # Rounding leaves a CDF short of 1 by a little, which the widest panels add up.
    allowed = _TOLERANCE * sizes.sum(0) + 1e-14 * widths[-1]
    has_ended = sizes[0] + sizes[-1] <= allowed
    return pt.switch(has_ended & is_whole, centre + terms.sum((0, 1)), np.nan)


def _of_mixture(dist: TensorVariable, shape: Shape) -> TensorVariable:
    weights, components = laws.mixture_parts(dist)
    if len(components) == 1:
        parts = mean_of(components[0], (*shape, shape_of(weights)[-1]))
    else:
        parts = pt.stack([mean_of(component, shape) for component in components], -1)
    return (weights * parts).sum(-1)


def _of_zero_truncated(base: TensorVariable) -> TensorVariable:
    if kind_of(base) == laws.POISSON:
        (mean,) = parameters_of(base)
        log_zero = -mean
    else:
        n, p = parameters_of(base)
        mean, log_zero = n * (1 - p) / p, n * pt.log(p)
    return pt.switch(mean > 0, mean / -pt.expm1(log_zero), 1.0)


def _mean(dist: TensorVariable, shape: Shape) -> TensorVariable:
    if kind_of(dist) in laws.MIXTURES:
        return _of_mixture(dist, shape)
    if kind_of(dist) == "CategoricalRV":
        (p,) = parameters_of(dist)
        return (p * pt.arange(p.shape[-1])).sum(-1)
    if laws.is_zero_truncated(dist):
        return _of_zero_truncated(laws.limited_parts(dist).base)
    try:
        return means.mean(dist)
    except UndefinedMomentException:
        return pt.constant(np.nan)
    except NotImplementedError:
        return _by_quadrature(dist, shape)


def mean_of(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """NaN where there is none. The graph may hold random generators, which place its panels."""
    return pt.broadcast_to(_mean(dist, shape), shape)


def mean_or_median(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """The mean, but for the two distributions that never have one."""
    if kind_of(dist) not in ("CauchyRV", "HalfCauchyRV"):
        return mean_of(dist, shape)
    warnings.warn("A Cauchy family has no mean, so response is its median.", stacklevel=2)
    return pm.icdf(dist, 0.5, warn_rvs=False)
