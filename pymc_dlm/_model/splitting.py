"""Which states and gaps of a series to treat as a regression, and what each route costs."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._graph.nodes import Tensor, nodes_in
from .._kernels.kalman.filtering.rank_one import MIN_STATES
from .._kernels.kalman.system import DIFFUSE, PROPER
from .._kernels.linalg.lanes import LANES
from .._kernels.runtime.jit import Indices
from .axes import MATRICES, core_ndim
from .series import Arrays, Series

# This many unknown prior variances get moves of their own, which need the split. Fewer are better
# off in a block with the other parameters.
MIN_SCALES = 4


class Parts(NamedTuple):
    dynamic: Indices
    static: Indices
    gaps: Indices
    core: Arrays
    start: Indices  # the core's
    cost: float


def _is_missing(y: Tensor) -> Any:
    """(T,): the rows of the first column that are NaN whatever the parameters."""
    return y[:, 0] != y[:, 0]


def _inner_gaps(y: Tensor) -> Indices:
    missing = _is_missing(y)
    inside = np.maximum.accumulate(~missing) & np.maximum.accumulate(~missing[::-1])[::-1]
    return np.flatnonzero(missing & inside)


def _has_rank_one(arrays: Arrays, start: Indices) -> bool:
    """Whether the rank-one recursions apply, gaps aside."""
    is_constant = all(len(arrays[name]) == 1 for name in "FGVW")
    return (
        is_constant
        and len(start) >= MIN_STATES
        and (start != PROPER).all()
        and arrays["y"].shape[1] == 1
    )


def filter_cost(arrays: Arrays, start: Indices, has_gaps: bool | None = None) -> float:
    """Rough nanoseconds for one filter run."""
    (T, m), p = arrays["y"].shape, len(start)
    each = 20 * m + (2 + m) * p * p
    if not _has_rank_one(arrays, start) or (
        len(_inner_gaps(arrays["y"])) if has_gaps is None else has_gaps
    ):
        return 300 + T * each
    # The full filter runs until the start is known, which is later under a long period.
    early = min(T, 2 * p + T // 16)
    return 300 + early * each + (T - early) * (20 + 3 * p)


def _static_states(series: Series) -> Any:
    """Which states never change, and start independently of all others."""
    G, W, C0, c = (series.arrays[name] for name in ("G", "W", "C0", "c"))
    eye, start = np.eye(len(series.start)), series.start
    tied = (eye != G).any(0) | (W != 0).any(0) | ((C0 != 0) & (eye == 0))
    has_prior = (start == DIFFUSE) | ((start == PROPER) & (np.diagonal(C0) != 0))
    return ~(tied.any(0) | tied.any(1) | (c != 0).any(0)) & has_prior


def _core(series: Series, states: Indices) -> Arrays:
    arrays, square = series.arrays, np.ix_(states, states)
    if not len(states):
        # One state that stays at zero.
        zeros = {name: np.zeros((1,) * core_ndim(name)) for name in MATRICES}
        return zeros | {name: arrays[name] for name in ("V", "y")}
    F = arrays["F"][..., states]
    core = {name: arrays[name][..., *square] for name in ("G", "W", "C0")}
    core |= {name: arrays[name][..., states] for name in ("m0", "c")}
    core |= {"F": F[:1] if (F[:1] == F).all() else F, "V": arrays["V"], "A": np.zeros((1, 1))}
    return {name: x if nodes_in(x) else x.astype(float) for name, x in core.items()} | {
        "y": arrays["y"]
    }


_FOUND: WeakKeyDictionary[Series, Parts | None] = WeakKeyDictionary()


def find_parts(series: Series) -> Parts | None:
    """The split of a series, if one is cheaper than its whole filter."""
    if series not in _FOUND:
        _FOUND[series] = _cheapest_parts(series)
    return _FOUND[series]


def _cheapest_parts(series: Series) -> Parts | None:
    (T, m, _), is_static = series.shape, _static_states(series)
    if m > 1 or len(series.arrays["G"]) > 1:
        return None
    dynamic, static, none = (
        np.flatnonzero(~is_static),
        np.flatnonzero(is_static),
        np.empty(0, np.int64),
    )
    core, start, gaps = (
        _core(series, dynamic),
        series.start[dynamic] if len(dynamic) else np.array([PROPER]),
        _inner_gaps(series.arrays["y"]),
    )

    n_scaled = len(nodes_in(np.diagonal(series.arrays["C0"])[static]))
    has_indicators = any(part.indicators for part in series.dlm.labels.parts)

    def parts(filled: Indices) -> Parts:
        # Few of the columns that can be switched off are on at a time.
        n = len(static) + len(filled) - max(n_scaled - 8, 0) * has_indicators
        groups, own = 1 + n // LANES, filter_cost(core, start, len(filled) < len(gaps))
        cost = 3000 + own + T * (20 + groups * (3 * len(start) + 4 * (groups + 1))) + n**3 / 3
        return Parts(dynamic, static, filled, core, start, cost)

    options = [parts(x) for x in (none, gaps) if len(static) + len(x)]
    best = min(options, key=lambda x: x.cost, default=None)
    is_cheaper = best and best.cost < 0.7 * filter_cost(series.arrays, series.start)
    return best if is_cheaper or n_scaled >= (1 if has_indicators else MIN_SCALES) else None


def regressors(series: Series, parts: Parts) -> Tensor:
    """The `X` of a `Split`."""
    F, (T, _, _), k = series.arrays["F"][:, 0, parts.static], series.shape, len(parts.static)
    width = LANES * (1 + (k + len(parts.gaps)) // LANES)
    X = np.zeros((T, width)).astype(object if nodes_in(F) else float)
    X[:, :k] = F
    X[_is_missing(series.arrays["y"])] = 0.0
    X[parts.gaps, k + np.arange(len(parts.gaps))] = 1.0
    return X
