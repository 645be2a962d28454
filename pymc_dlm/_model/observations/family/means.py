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

from ...arguments import shape_of
from . import composite
from .composite import kind_of, parameters_of
from .float_draws import float_draws

Shape = tuple[int, ...]

# The edges of the panels are this many draws, and beyond them gaps that double this many times.
_DRAWS = 24
_DOUBLINGS = 26
# The first of those gaps where all draws are equal, as a share of their size.
_GAP_AT_A_POINT = 1e-3
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# How much of the total mass, or of the mean distance from the centre, may be unaccounted for.
_TOLERANCE = 0.01
# Rounding leaves a CDF short of 1 by about this much, which the widest panels add up.
_ROUNDING = 1e-14


def _along_first_axis(values: np.ndarray, ndim: int) -> np.ndarray:
    """A vector with `ndim` more axes, of length 1."""
    return values.reshape(-1, *[1] * ndim)


def _panel_edges(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """The edges of the quadrature's panels, sorted along a new first axis.

    They are draws, so they follow the mass, and a point mass falls on an edge.
    """
    size = (_DRAWS, *shape)
    if kind_of(dist) == composite.TRUNCATED:
        # PyMC's own sampler gives up far in a tail.
        base, lower, upper = composite.limited_parts(dist)
        draws = pt.sort(pt.clip(float_draws(base, size), lower, upper), 0)
    else:
        draws = pt.sort(float_draws(dist, size), 0)
    spread = draws[-1] - draws[0]
    if composite.is_discrete(dist):
        gap = pt.maximum(pt.floor(spread / _DRAWS), 1.0)
    else:
        least_gap = _GAP_AT_A_POINT * pt.maximum(pt.abs(draws[0]), 1.0)
        gap = pt.switch(spread > 0, spread / _DRAWS, least_gap)
    distances = gap * _along_first_axis(2.0 ** np.arange(_DOUBLINGS), len(shape))
    return pt.concatenate([draws[0] - distances[::-1], draws, draws[-1] + distances])


def _probability(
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
    if composite.is_discrete(dist):
        y = pt.floor(y)
    try:
        # E y = centre + ∫ (1 − F) above the centre − ∫ F below it.
        terms = weights * (is_above - _probability(pm.logcdf, dist, y))
        has_all_mass = np.array(True)
    except NotImplementedError:
        masses = pt.switch(widths > 0, weights * _probability(pm.logp, dist, y), 0.0)
        total = masses.sum((0, 1))
        terms = (y - centre) * masses / total
        has_all_mass = pt.abs(total - 1) < _TOLERANCE
    by_panel = pt.abs(terms).sum(0)
    allowed = _TOLERANCE * by_panel.sum(0) + _ROUNDING * widths[-1]
    has_ended = by_panel[0] + by_panel[-1] <= allowed
    return pt.switch(has_ended & has_all_mass, centre + terms.sum((0, 1)), np.nan)


def _of_mixture(dist: TensorVariable, shape: Shape) -> TensorVariable:
    weights, components = composite.mixture_parts(dist)
    if len(components) == 1:
        parts = mean_of(components[0], (*shape, shape_of(weights)[-1]))
    else:
        parts = pt.stack([mean_of(component, shape) for component in components], -1)
    return (weights * parts).sum(-1)


def _of_zero_truncated(base: TensorVariable) -> TensorVariable:
    """The mean of a count given that it is not 0: its own mean over 1 − P(0)."""
    if kind_of(base) == composite.POISSON:
        (mean,) = parameters_of(base)
        log_zero = -mean
    else:
        n, p = parameters_of(base)
        mean = n * (1 - p) / p
        log_zero = n * pt.log(p)
    return pt.switch(mean > 0, mean / -pt.expm1(log_zero), 1.0)


def _mean(dist: TensorVariable, shape: Shape) -> TensorVariable:
    if kind_of(dist) in composite.MIXTURES:
        return _of_mixture(dist, shape)
    if kind_of(dist) == "CategoricalRV":
        (p,) = parameters_of(dist)
        return (p * pt.arange(p.shape[-1])).sum(-1)
    if composite.is_zero_truncated(dist):
        return _of_zero_truncated(composite.limited_parts(dist).base)
    try:
        return means.mean(dist)
    except UndefinedMomentException:
        return pt.constant(np.nan)
    except NotImplementedError:
        return _by_quadrature(dist, shape)


def mean_of(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """The mean, or NaN where there is none. Its graph may draw random numbers, to place panels."""
    return pt.broadcast_to(_mean(dist, shape), shape)


def mean_or_median(dist: TensorVariable, shape: Shape) -> TensorVariable:
    """The mean, or the median of the two distributions that never have a mean."""
    if kind_of(dist) not in ("CauchyRV", "HalfCauchyRV"):
        return mean_of(dist, shape)
    warnings.warn("A Cauchy family has no mean, so response is its median.", stacklevel=2)
    return pm.icdf(dist, 0.5, warn_rvs=False)
