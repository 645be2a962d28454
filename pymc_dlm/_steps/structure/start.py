"""Whether coordinates change the density of θ_0."""

import numpy as np

from ..._graph.nodes import Node, nodes_in
from ..._kernels.kalman.system import STATIONARY, STATIONARY_VARIANCE
from ..._model.path import start_with_true_rank, zero_pivots
from ..._model.series import Series
from ..tracing.problem import Problem
from .groups import UnsupportedError


def moves_start(problem: Problem, series: Series, names: set[str], reach: set[Node]) -> bool:
    """Whether the density of θ_0 changes. If so, its support must not."""
    arrays, stationary = series.arrays, series.start >= STATIONARY_VARIANCE
    inputs = [arrays["G"][0][stationary], arrays["W"][0][stationary][:, stationary]]
    inputs.append(arrays["c"][0][series.start == STATIONARY])
    if not (names & {"m0", "C0"} or any(x in reach for array in inputs for x in nodes_in(array))):
        return False
    system = problem.example_systems(series)[0]
    C0 = start_with_true_rank(system.G, system.W, system.C0, series.start)
    fixed = np.diag(C0) == 0
    if zero_pivots(C0)[~fixed].any() or any(x in reach for x in nodes_in(arrays["m0"][fixed])):
        raise UnsupportedError(
            "it moves a start whose covariance is singular, which θ_0 then fixes"
        )
    return True
