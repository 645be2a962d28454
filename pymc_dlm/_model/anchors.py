"""At which time each diffuse state is flat.

The start is flat at a series' first observation. Where G only turns or shears a group of states,
as in a trend or a season, that is the same as flat at time 1, which lets them run backward through
the rows before. G would shrink or stretch a flat prior on any others, so those are anchored.
"""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy.sparse.csgraph import connected_components

from .._graph.nodes import Tensor
from .._kernels.kalman.system import ANCHORED, DIFFUSE
from .._kernels.runtime.jit import Array, Indices


def _keeps_size(G: Array) -> bool:
    """Whether known matrices have all their roots on the unit circle."""
    if not np.isfinite(G).all() or (np.abs(np.abs(np.linalg.det(G)) - 1) > 1e-12).any():
        return False
    # A repeated root is found to only a few digits.
    return bool(np.abs(np.linalg.eigvals(G)).max() < 1.001)


def fed_by(states: Tensor, feeds: Tensor) -> Tensor:
    """Some states and all that they feed, where `feeds[i, j]` says that state j feeds i."""
    states = states.copy()
    while (more := feeds[:, states].any(1) & ~states).any():
        states |= more
    return states


def with_anchors(start: Indices, G: Any) -> Indices:
    """`start`, with the diffuse states that need it anchored. NaN in G is an unknown entry."""
    diffuse = start == DIFFUSE
    if isinstance(G, Variable) or not diffuse.any():
        return np.where(diffuse, ANCHORED, start)
    feeds = (G != 0).reshape(-1, *G.shape[-2:]).any(0)
    count, group = (
        (1, np.zeros(1)) if len(start) == 1 else connected_components(feeds, connection="strong")
    )
    # A state with a proper start must not see a flat one before the data do.
    anchored = fed_by(~diffuse, feeds.T)
    for members in (group == k for k in range(count)):
        block = G[..., members, :][..., members]
        if not (np.abs(block) == 1).all() or members.sum() > 1:
            anchored[members] |= not _keeps_size(block)
    return np.where(diffuse & anchored, ANCHORED, start)
