"""The memory that each function after the fit takes at its peak, counted in floats."""

import math
from typing import NamedTuple

from .._kernels.kalman.filtering.filtered import CHECKPOINT_STRIDE
from .._model.arguments import count_regressors
from .fit import Fit
from .memory import Need, check_room

# The labels and the row numbers of one draw.
_BOOKKEEPING = 8
# The Python objects for one value that is unknown, and so goes on the tape.
_TRACED = 250


class Footprint(NamedTuple):
    """For one draw of one series: what the kernels fill, and what is held beside that."""

    result: int
    scratch: float = 0


def _has_family(fit: Fit) -> bool:
    return fit.dlm.observer is not None


def _given_path(fit: Fit) -> int:
    """The fit's own path reaches the kernels through two copies."""
    return 0 if fit.path is None else 2 * fit.T * fit.p


def _with_remainders(fit: Fit, times: int) -> int:
    """Adding the effects that follow from the states copies those."""
    remainders = sum(part.remainder is not None for part in fit.labels.parts)
    return times * (fit.p + 2 * remainders) if remainders else 0


def _on_data_scale(fit: Fit, times: int) -> float:
    """A family needs its signal, the values and masks. A transform needs temporary arrays."""
    if _has_family(fit):
        return 2.5 * times * fit.m
    return 3 * times * fit.m if fit.dlm.inputs.observation.is_transformed else 0


def of_states(fit: Fit) -> Footprint:
    return Footprint(fit.T * fit.p, _with_remainders(fit, fit.T))


def of_components(fit: Fit, count: int) -> Footprint:
    return Footprint(count * fit.T * fit.m, _on_data_scale(fit, fit.T))


def of_forecast(fit: Fit, steps: int) -> Footprint:
    # Zeros that occur by chance are drawn as one more array, with their probabilities.
    occurrence = 0 if fit.labels.occurrence is None else 4 * steps
    scratch = _with_remainders(fit, steps) + _on_data_scale(fit, steps) + occurrence
    return Footprint(steps * (fit.p + fit.m), scratch)


def of_residuals(fit: Fit) -> Footprint:
    """Quantile residuals combine the signal, two values of the CDF and a uniform draw."""
    size = fit.T * fit.m
    return Footprint(size, 4.5 * size if _has_family(fit) else 0)


def of_terms(fit: Fit) -> Footprint:
    """Leaving out the times that have no term copies the rest."""
    return Footprint(fit.T, 3 * fit.T * fit.m if _has_family(fit) else fit.T)


def _workspace(fit: Fit) -> int:
    """What the kernels need however few the draws: matrices, a filter run and each series' path."""
    T, m, p = fit.T, fit.m, fit.p
    # Regressors are usually split off, and their covariances then not kept.
    regressors = count_regressors(fit.labels.parts)
    covariances = 2 * (T // CHECKPOINT_STRIDE) * (p - regressors) ** 2
    run = T * (3 * m * p + m * m + 5 * m + p) + covariances + 16 * p * p
    each_time = 3 * p + 3 * m
    if regressors:
        # Copies of them, and the workspace of the states that are left.
        each_time += 6 * regressors + 50
    if _has_family(fit) or fit.recorded is None or fit.dlm.inputs.observation.suffix:
        each_time += _TRACED * m
    return run + math.prod(fit.batch) * T * each_time


def require(fit: Fit, *parts: Footprint, spare: int = 0, takes_draws: bool = True) -> None:
    """Refuse work that holds all of these at once, and `spare` more floats for each draw."""
    series, chains = math.prod(fit.batch), fit.draws.chains
    result = series * sum(part.result for part in parts)
    scratch = series * sum(part.scratch for part in parts) + spare + _BOOKKEEPING
    need = Need(
        result_per_draw=8 * chains * result,
        peak_per_draw=8 * chains * (result + scratch),
        fixed=8 * (_workspace(fit) + result // series + series * _given_path(fit)),
    )
    check_room(need, fit.draws.count, takes_draws)
