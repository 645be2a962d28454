"""Finding the states whose fixed C0 is so wide that it acts as a diffuse start."""

import numpy as np

from .._graph.tracer import Examples, is_fixed
from .._kernels.kalman.system import PROPER, System
from .._kernels.runtime.jit import Array
from .._types import Mask
from .anchors import links_of

# A start is vague if its variance is this many times the state's own.
_VAGUE = 1000.0


def _diagonals(matrices: Array) -> Array:
    """(n, p): the diagonals of all the matrices in (..., p, p)."""
    return np.diagonal(matrices, axis1=-2, axis2=-1).reshape(-1, matrices.shape[-1])


def _seen_variances(system: System, data_variances: Array, T: int) -> Array:
    """(p,): the most that each state in F may well vary. It is NaN where that cannot be told."""
    p = len(system.start)
    if not is_fixed(system.F):
        # The data do not set the states' units then, but a known W does.
        if not is_fixed(system.W):
            return np.full(p, np.nan)
        walked = T * _diagonals(Examples()(system.W)).max(0)
        return np.where(walked > 0, walked, np.nan)
    F = np.nan_to_num(Examples()(system.F))
    weights = (F**2).reshape(-1, len(data_variances), p).mean(0)
    is_telling = (weights > 0) & (data_variances[:, None] > 0)
    ratios = np.full(weights.shape, np.nan)
    np.divide(data_variances[:, None], weights, out=ratios, where=is_telling)
    return np.fmax.reduce(ratios, axis=0)


def _passed_along(variances: Array, links: Mask) -> Array:
    """Give each state i that has no variance the largest among the states j with `links[i, j]`."""
    variances = variances.copy()
    while True:
        is_known = ~np.isnan(variances)
        is_next = links[:, is_known].any(1) & ~is_known
        if not is_next.any():
            return variances
        variances[is_next] = (links[is_next][:, is_known] * variances[is_known]).max(1)


def vague_states(system: System, data_variances: Array, is_seen: Mask) -> Mask:
    """(p,): whether each state's C0 dwarfs its own variance, in every series of a batch.

    `data_variances`, (m,), are on the DLM's scale, and `is_seen` is (..., T, m).
    """
    is_proper = system.start == PROPER
    if not is_proper.any() or not is_fixed(system.C0):
        return np.zeros_like(is_proper)
    given = _diagonals(Examples()(system.C0)).min(0)
    if not given.any():
        return np.zeros_like(is_proper)
    T, m = is_seen.shape[-2:]
    # A column that starts late may have wandered from its start by then.
    waits = 1 + is_seen.argmax(-2).reshape(-1, m).max(0)
    own = _seen_variances(system, waits * data_variances, T)
    # A lag is like the state that it copies, and a slope is no larger than the level that it moves.
    links = links_of(Examples()(system.G))
    own = _passed_along(_passed_along(own, links), links.T)
    return is_proper & (given > _VAGUE * own)
