"""Whether coordinates change the density of θ_0."""

import numpy as np

from ..._graph.nodes import Node, Tensor, nodes_in
from ..._kernels.kalman.system import STATIONARY, STATIONARY_VARIANCE
from ..._model.path import start_with_true_rank, zero_pivots
from ..._model.series import Series
from ..tracing.problem import Problem
from .groups import UnsupportedError


def _varies(array: Tensor, reach: set[Node]) -> bool:
    return not reach.isdisjoint(nodes_in(array))


def _moves_stationary_law(series: Series, reach: set[Node]) -> bool:
    """Whether G, W or c change in the states that start from their stationary law."""
    has_stationary_variance = series.start >= STATIONARY_VARIANCE
    has_stationary_mean = series.start == STATIONARY
    G = series.arrays["G"][0][has_stationary_variance]
    W = series.arrays["W"][0][np.ix_(has_stationary_variance, has_stationary_variance)]
    c = series.arrays["c"][0][has_stationary_mean]
    return any(_varies(array, reach) for array in (G, W, c))


def moves_start(problem: Problem, series: Series, names: set[str], reach: set[Node]) -> bool:
    """Whether the density of θ_0 changes with some coordinates.

    They enter the series' arrays `names`, and `reach` has the nodes that depend on them. Raises an
    `UnsupportedError` if the support of that density may change too.
    """
    if not (names & {"m0", "C0"} or _moves_stationary_law(series, reach)):
        return False
    system = problem.example_systems(series)[0]
    C0 = start_with_true_rank(system.G, system.W, system.C0, series.start)
    # A state with no variance at all does no harm, as long as its mean stays.
    has_no_variance = np.diag(C0) == 0
    is_singular = zero_pivots(C0)[~has_no_variance].any()
    if is_singular or _varies(series.arrays["m0"][has_no_variance], reach):
        raise UnsupportedError(
            "it moves a start whose covariance is singular, which θ_0 then fixes"
        )
    return True
