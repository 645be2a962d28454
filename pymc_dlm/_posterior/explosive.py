"""Checking whether G is explosive enough to matter over a horizon."""

import math
from collections import defaultdict

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._graph.nodes import Tensor
from .._kernels.kalman.system import STATIONARY_VARIANCE
from .._kernels.runtime.jit import Array, Indices
from .driver import UNIT_ROOT, values_over_draws
from .fit import Fit
from .patterns import block, changes_over_time, nonzero_entries, unknown_entries

# A draw is clearly explosive if its largest root multiplies a shock by this over the horizon.
_CLEAR_GROWTH = 2
# That matters if it is so for this share of the draws, or if any draw grows by the huge factor.
_FAIR_SHARE = 0.1
_HUGE_GROWTH = 1000
# Roots cost p³, so they are found for about this many draws.
_DRAWS_CHECKED = 100


def _blocks(G: Tensor, start: Indices) -> list[Tensor]:
    """The blocks of states that all feed each other, whose roots together are those of G.

    Those of one size are stacked, as (..., blocks, size, size). A block with a stationary start
    cannot be explosive, and is left out.
    """
    count, group = connected_components(nonzero_entries(G), connection="strong")
    by_size = defaultdict(list)
    for k in range(count):
        states = np.flatnonzero(group == k)
        if (start[states] < STATIONARY_VARIANCE).any():
            by_size[len(states)].append(block(G, states, states))
    return [np.stack(blocks, axis=-3) for blocks in by_size.values()]


def _largest_roots(fit: Fit, G: Tensor, start: Indices) -> Array:
    """(draws, series): the largest root of G, (..., p, p), at some draws. It is at least 1."""
    series = math.prod(G.shape[:-2])
    count = min(fit.draws.count, math.ceil(_DRAWS_CHECKED / fit.draws.chains))
    rows = fit.draws.all_rows()[np.arange(count) * fit.draws.count // count]
    roots = np.ones((fit.draws.chains * count, series))
    for blocks in _blocks(G, start):
        is_unknown = unknown_entries(blocks).any()
        values = values_over_draws(fit, blocks, rows) if is_unknown else blocks.astype(float)
        largest = np.abs(np.linalg.eigvals(np.nan_to_num(values))).max((-2, -1))
        roots = np.maximum(roots, largest.reshape(-1, series))
    return roots


def why_explosive(fit: Fit, G: Tensor, start: Indices, steps: int) -> str | None:
    """A sentence on how states grow under G, (..., times, p, p); None if that is no concern.

    `start` is the kind of start of each state. The roots of a G that changes over time say nothing
    of its products, so it is not judged.
    """
    if changes_over_time(G):
        return None
    roots = _largest_roots(fit, G[..., 0, :, :], start)
    log_growth = np.where(roots > UNIT_ROOT, steps * np.log(roots), 0.0)
    shares = (log_growth > math.log(_CLEAR_GROWTH)).mean(0)
    has_huge_draws = log_growth.max(0) > math.log(_HUGE_GROWTH)
    is_explosive = (shares >= _FAIR_SHARE) | has_huge_draws
    if not is_explosive.any():
        return None
    worst = np.where(is_explosive, shares, 0).argmax()
    subject = repr(fit.name)
    if G.shape[:-3] == fit.batch != ():
        position = list(np.ndindex(fit.batch))[worst]
        subject = f"{fit.name}[{', '.join(fit.labels_at(position))}]"
    horizon = "one step" if steps == 1 else f"{steps} steps"
    return (
        f"{subject} is explosive: in about {shares[worst]:.0%} of the draws, G has a root that "
        f"more than doubles a shock within {horizon}, and the largest is about "
        f"{roots[:, worst].max():.3f}."
    )


def explosive_warning(reason: str, what: str) -> str:
    """The warning for an explosive model, whose forecasts or responses are `what`."""
    return (
        f"{reason} Its {what} grow exponentially there. If that is not meant, model the logarithms "
        "or the differences of series that grow, tighten the prior on G, or take fewer steps."
    )
