"""Which states of a DLM are common factors, and what their loadings are."""

from typing import NamedTuple

import numpy as np

from .._graph.nodes import Tensor
from .._kernels.runtime.jit import Array, Indices
from .._types import Mask
from .fit import Fit
from .patterns import changes_over_time, nonzero_entries, unknown_entries


class FactorStates(NamedTuple):
    """The k factors among p states."""

    states: Indices  # (k,)
    names: tuple[str, ...]
    is_common: Mask  # (p,) the factors and their lags
    # The loadings are `entries`, (..., m, k), which are from F, over `weights`, (m,).
    entries: Tensor
    weights: Array
    is_rotation_free: bool  # no loading is fixed; if some are, signs may still be free (signs.py)


def _of_dynamic_factor(fit: Fit, F: Tensor) -> FactorStates:
    labels = fit.labels
    k = labels.factors
    entries = F[..., 0, :, :k].copy()
    weights = np.ones(fit.m)
    for column, by_lag in labels.coarse.items():
        lag = int(np.argmax(np.abs(by_lag)))
        entries[..., column, :] = F[..., 0, column, lag * k : (lag + 1) * k]
        weights[column] = by_lag[lag]
    is_common = np.zeros(fit.p, bool)
    is_common[labels.parts[0].states] = True
    return FactorStates(
        states=np.arange(k),
        names=labels.states[:k],
        is_common=is_common,
        entries=entries,
        weights=weights,
        is_rotation_free=bool(unknown_entries(entries).all()),
    )


def find_factors(fit: Fit) -> FactorStates | str:
    """The DLM's factors, or else the reason that it has none.

    In a general `DLM` they are the states that enter several columns, with an unknown weight.
    """
    arrays = fit.arrays("F", "W")
    F = arrays["F"]
    if fit.labels.factors:
        return _of_dynamic_factor(fit, F)
    if fit.m == 1:
        return "it has one column"
    if changes_over_time(F):
        return "its F changes over time"
    is_unknown = unknown_entries(F)
    is_factor = is_unknown.any(0) & (nonzero_entries(F).sum(0) > 1)
    states = np.flatnonzero(is_factor)
    if not len(states):
        return "none of its states enters several columns with unknown weights"
    without_noise = np.flatnonzero(is_factor & ~nonzero_entries(arrays["W"]).diagonal())
    if len(without_noise):
        name = fit.labels.states[without_noise[0]]
        return f"its columns load on {name}, which has no noise and so is a lag or a constant"
    return FactorStates(
        states=states,
        names=tuple(f"factor_{j}" for j in range(len(states))),
        is_common=is_factor,
        entries=F[..., 0, :, :][..., states],
        weights=np.ones(fit.m),
        is_rotation_free=bool(is_unknown[:, states].all()),
    )


def require_factors(fit: Fit) -> FactorStates:
    """The DLM's factors, for work that cannot do without them."""
    found = find_factors(fit)
    if isinstance(found, str):
        raise ValueError(
            f"{fit.name!r} has no factors to align: {found}. Factors are those of a DynamicFactor, "
            "or of a DLM with unknown loadings in F. For other states, use sample_states."
        )
    return found
