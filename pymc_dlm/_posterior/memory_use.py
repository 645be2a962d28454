"""The memory that each function after the fit takes at its peak, counted in floats."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.kalman.filtering.filtered import CHECKPOINT_STRIDE
from .._kernels.runtime.jit import Array
from .._model.arguments import count_regressors
from .fit import Fit
from .memory import Need, check_memory

_BYTES_PER_FLOAT = 8
# The labels and the row numbers of one draw.
_BOOKKEEPING = 8
# The Python objects for one value that is unknown, and so goes on the tape.
_TRACED = 250


class MemoryUse(NamedTuple):
    """For one draw of one series: what the kernels fill, and what is held beside that."""

    result: int
    scratch: float = 0
    fixed: int = 0  # what all draws and series share


def _with_remainders(fit: Fit, times: int) -> int:
    """Adding the effects that follow from the states makes a copy of the states."""
    remainders = sum(part.remainder is not None for part in fit.labels.parts)
    return times * (fit.p + 2 * remainders) if remainders else 0


def of_states(fit: Fit, kept: int | None = None) -> MemoryUse:
    """With `kept`, only that many states are drawn, and no effect that follows from them."""
    if kept is not None:
        return MemoryUse(result=fit.T * kept)
    return MemoryUse(result=fit.T * fit.p, scratch=_with_remainders(fit, fit.T))


def of_components(fit: Fit, count: int, columns: int) -> MemoryUse:
    """`count` includes the fitted values. A response needs all the columns."""
    size = fit.T * (fit.m if fit.observation.has_response else columns)
    return MemoryUse(result=count * size, scratch=fit.observation.scratch(fit).response * size)


def of_forecast(fit: Fit, steps: int) -> MemoryUse:
    for_observations = fit.observation.scratch(fit).forecast * steps * fit.m
    scratch = _with_remainders(fit, steps) + for_observations
    return MemoryUse(result=steps * (fit.p + fit.m), scratch=scratch)


def of_residuals(fit: Fit, columns: int) -> MemoryUse:
    """With latent values, residuals are made for all the columns."""
    size = fit.T * (fit.m if fit.observation.has_latent_values else columns)
    return MemoryUse(result=size, scratch=fit.observation.scratch(fit).residuals * size)


def of_log_likelihood(fit: Fit) -> MemoryUse:
    # Once the terms are computed, leaving out the times that have none copies the rest.
    for_computing = fit.observation.scratch(fit).log_densities * fit.T * fit.m
    # Leaving a time out needs the precision of its whole row.
    return MemoryUse(result=fit.T, scratch=max(for_computing, fit.T), fixed=fit.T * fit.m**2)


def of_factors(fit: Fit, k: int) -> MemoryUse:
    """Aligning copies the k factors' path, and makes several versions of their loadings."""
    return MemoryUse(result=fit.T * k + 2 * fit.m, scratch=fit.T * k + 7 * fit.m * k)


def of_responses(horizons: int, columns: int, shocks: int) -> MemoryUse:
    return MemoryUse(result=horizons * columns * shocks)


def _workspace(fit: Fit) -> int:
    """What the kernels need however few the draws: matrices, a filter run and each series' path."""
    T, m, p = fit.T, fit.m, fit.p
    # Regressors are usually split off, and their covariances then not kept.
    regressors = count_regressors(fit.labels.parts)
    covariances = 2 * (T // CHECKPOINT_STRIDE) * (p - regressors) ** 2
    filter_run = T * (3 * m * p + 5 * m + p) + covariances + 8 * m * m + 16 * p * p
    each_time = 3 * p + 3 * m
    if regressors:
        # Copies of them, and the workspace of the states that are left.
        each_time += 6 * regressors + 50
    if fit.observation.has_latent_values or fit.recorded is None:
        each_time += _TRACED * m
    return filter_run + math.prod(fit.batch) * T * each_time


def _stored_path(fit: Fit) -> int:
    """A path that the fit holds reaches the kernels through two copies."""
    return 0 if fit.path is None else 2 * fit.T * fit.p


def require(fit: Fit, *uses: MemoryUse, spare: int = 0, takes_draws: bool = True) -> None:
    """Refuse work that holds all of these at once, and `spare` more floats for each draw."""
    series = math.prod(fit.batch)
    result = sum(use.result for use in uses)
    scratch = sum(use.scratch for use in uses)
    peak = series * (result + scratch) + spare + _BOOKKEEPING
    # The tasks write one series' result at a time into a buffer.
    fixed = _workspace(fit) + result + series * _stored_path(fit)
    fixed += sum(use.fixed for use in uses)
    need = Need(
        result_per_draw=_BYTES_PER_FLOAT * fit.draws.chains * series * result,
        peak_per_draw=_BYTES_PER_FLOAT * fit.draws.chains * peak,
        fixed=_BYTES_PER_FLOAT * fixed,
    )
    check_memory(need, fit.draws.count, takes_draws=takes_draws)


def reserve(fit: Fit, use: MemoryUse, *, takes_draws: bool = True) -> Array:
    """An empty result, (chain, draw, series, size), if the work on it fits in memory."""
    require(fit, use, takes_draws=takes_draws)
    return np.empty((fit.draws.chains, fit.draws.count, math.prod(fit.batch), use.result))
