"""The time at which each diffuse state has its flat prior.

A diffuse start is flat at the series' first observation, which is called the *anchor*. Where G only
turns or shears a group of states, as in a trend or a season, that is the same as being flat at
time 1. Those states stay DIFFUSE, which lets them run backward through the rows before the anchor.
G would shrink or stretch a flat prior on any others, so those become ANCHORED.
"""

import numpy as np
from pytensor.graph.basic import Variable
from scipy.sparse.csgraph import connected_components

from .._graph.nodes import Tensor
from .._kernels.kalman.system import ANCHORED, DIFFUSE
from .._kernels.runtime.jit import Array, Indices
from .._types import Mask

_DETERMINANT_TOLERANCE = 1e-12
# A repeated root is found to only a few digits.
_LARGEST_UNIT_ROOT = 1.001


def links_of(G: Tensor) -> Mask:
    """(p, p): whether state j enters state i, at any time and in any series of G, (..., p, p)."""
    return (G != 0).reshape(-1, *G.shape[-2:]).any(0)


def reached_from(states: Mask, links: Mask) -> Mask:
    """Some states, and all that depend on them. `links[i, j]` says that state j enters state i."""
    reached = states.copy()
    while True:
        new = links[:, reached].any(1) & ~reached
        if not new.any():
            return reached
        reached |= new


def _linked_groups(links: Mask) -> list[Mask]:
    """The largest groups of states in which each depends on every other."""
    if len(links) == 1:
        return [np.ones(1, bool)]
    count, group_of_state = connected_components(links, connection="strong")
    return [group_of_state == k for k in range(count)]


def _keeps_size(G: Array) -> bool:
    """Whether matrices (..., n, n) are known, and have all their roots on the unit circle."""
    if G.shape[-1] == 1 and (np.abs(G) == 1).all():
        return True
    if not np.isfinite(G).all():
        return False
    if (np.abs(np.abs(np.linalg.det(G)) - 1) > _DETERMINANT_TOLERANCE).any():
        return False
    return bool(np.abs(np.linalg.eigvals(G)).max() < _LARGEST_UNIT_ROOT)


def with_anchors(start: Indices, G: Array | Variable) -> Indices:
    """`start`, with the diffuse states that need it anchored. NaN in G is an unknown entry."""
    is_diffuse = start == DIFFUSE
    if isinstance(G, Variable) or not is_diffuse.any():
        return np.where(is_diffuse, ANCHORED, start)
    links = links_of(G)
    # A state with a proper start must not depend on a flat one before the data do.
    needs_anchor = reached_from(~is_diffuse, links.T)
    for members in _linked_groups(links):
        block = G[..., members, :][..., members]
        if not _keeps_size(block):
            needs_anchor[members] = True
    return np.where(is_diffuse & needs_anchor, ANCHORED, start)
