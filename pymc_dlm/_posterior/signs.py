"""States whose sign the model leaves free, and responses that are averaged over both signs.

A state that is negated together with its loadings fits the data as before, and zeros among the
loadings do not change that. The graph shows where a fixed loading rules it out. Only the draws
show whether the priors do.
"""

import numpy as np

from .._graph.nodes import Tensor
from .._kernels.runtime.jit import Array
from .._types import Mask
from .driver import chunks_over_draws
from .fit import Fit
from .patterns import nonzero_entries, reached_from, unknown_entries


def _tied_to(is_source: Mask, G: Tensor) -> Mask:
    """The sources, and the states that fixed entries of G make share their sign, as lags do."""
    links = nonzero_entries(G) & ~unknown_entries(G)
    return reached_from(is_source, links | links.T)


def unanchored_states(fit: Fit, F: Tensor, G: Tensor) -> Mask:
    """The states that have unknown loadings, and whose sign no fixed loading sets."""
    if fit.labels.parts and not fit.labels.factors:
        # A component's states have a meaning, which fixes their signs.
        return np.zeros(fit.p, bool)
    is_unknown = unknown_entries(F)
    if not is_unknown.any():
        return np.zeros(fit.p, bool)
    has_fixed = (nonzero_entries(F) & ~is_unknown).any(0)
    return _tied_to(is_unknown.any(0), G) & ~_tied_to(has_fixed, G)


def flipping_states(fit: Fit) -> Mask:
    """The unanchored states of which, in some series, no loading has one sign in all draws."""
    arrays = fit.arrays("F", "G")
    F, G = arrays["F"], arrays["G"]
    is_free = unanchored_states(fit, F, G)
    if not is_free.any():
        return is_free
    loadings = F[..., is_free]
    was_positive = np.zeros(loadings.shape, bool)
    was_negative = np.zeros(loadings.shape, bool)
    for _, (values,) in chunks_over_draws(fit, [loadings]):
        was_positive |= (values > 0).any(0)
        was_negative |= (values < 0).any(0)
    by_series = (was_positive != was_negative).any((-3, -2)).reshape(-1, is_free.sum())
    keeps_sign = np.zeros(fit.p, bool)
    keeps_sign[is_free] = by_series.all(0)
    return is_free & ~_tied_to(keeps_sign, G)


def common_signs(responses: Array) -> Array:
    """(n,): the signs that make n draws of one shock's responses, (n, size), point one way.

    That way is their principal axis, on which they are mostly positive. If some response has one
    sign in all draws, then the draws do not flip, and they are left as they are.
    """
    if ((responses > 0).any(0) != (responses < 0).any(0)).any():
        return np.ones(len(responses))
    axis = np.linalg.svd(responses, full_matrices=False)[2][0]
    if axis.sum() < 0:
        axis = -axis
    return np.where(responses @ axis < 0, -1.0, 1.0)


def agreement(responses: Array) -> float:
    """The share of the mean square of some draws, (n, size), that is left in their mean."""
    total = (responses**2).mean(0).sum()
    return float((responses.mean(0) ** 2).sum() / total) if total > 0 else 1.0
