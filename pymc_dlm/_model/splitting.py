"""Which states and gaps of a series to treat as a regression, and what each route costs.

The filter's cost grows with the square of the number of states. But a *static* state, such as a
constant regression coefficient, need not be in the filter. The series can be *split* into a *core*
of the dynamic states and a regression on the static ones, whose columns are filtered alongside y.
A gap can be filled in the same way, by a column that is 1 at its time, so that the core has no gaps
and can use the rank-one recursions. See `_kernels/kalman/filtering/split.py`.

Costs are rough nanoseconds for one likelihood. They depend on sizes alone, and never on a clock.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._graph.nodes import Tensor, nodes_in
from .._kernels.kalman.filtering.rank_one import MIN_STATES
from .._kernels.kalman.system import DIFFUSE, PROPER
from .._kernels.linalg.lanes import LANES
from .._kernels.runtime.jit import Indices
from .._types import Mask
from .series import Arrays, Series
from .systems import idle_start, idle_state

# This many unknown prior variances get moves of their own, which need the split. Fewer are better
# off in a block with the other parameters.
MIN_SCALES = 4
# Of the columns that indicators can switch off, about this many are on at a time.
_COLUMNS_ON = 8
# A split is chosen for its speed only if it costs less than this share of the whole filter.
_WORTHWHILE_SHARE = 0.7
# What a filter run and a regression cost, however short the series.
_FILTER_OVERHEAD = 300
_REGRESSION_OVERHEAD = 3000


class Parts(NamedTuple):
    """One way to split a series."""

    dynamic: Indices  # the states of the core
    static: Indices  # the states that are coefficients of the regression
    gaps: Indices  # the times that the regression fills
    core: Arrays  # y and the matrices of the core
    start: Indices  # the core's
    cost: float


def _is_missing(y: Tensor) -> Mask:
    """(T,): the rows of the first column that are NaN whatever the parameters."""
    # Only NaN differs from itself. Unlike `np.isnan`, this test also works on nodes.
    return y[:, 0] != y[:, 0]


def _inner_gaps(y: Tensor) -> Indices:
    """The missing rows that lie between the first and the last observation."""
    is_missing = _is_missing(y)
    has_begun = np.logical_or.accumulate(~is_missing)
    has_not_ended = np.logical_or.accumulate(~is_missing[::-1])[::-1]
    return np.flatnonzero(is_missing & has_begun & has_not_ended)


def _has_rank_one(arrays: Arrays, start: Indices) -> bool:
    """Whether the rank-one recursions apply, gaps aside."""
    is_constant = all(len(arrays[name]) == 1 for name in "FGVW")
    has_one_column = arrays["y"].shape[1] == 1
    return is_constant and has_one_column and len(start) >= MIN_STATES and PROPER not in start


def filter_cost(arrays: Arrays, start: Indices, has_gaps: bool | None = None) -> float:
    """The cost of one filter run. Unless `has_gaps` is given, y says whether there are any."""
    T, m = arrays["y"].shape
    p = len(start)
    full_row = 20 * m + (2 + m) * p * p
    full_cost = _FILTER_OVERHEAD + T * full_row
    if not _has_rank_one(arrays, start):
        return full_cost
    if has_gaps is None:
        has_gaps = len(_inner_gaps(arrays["y"])) > 0
    if has_gaps:
        return full_cost
    # The full filter runs until the start is known, which is later under a long period.
    n_full_rows = min(T, 2 * p + T // 16)
    rank_one_row = 20 + 3 * p
    return _FILTER_OVERHEAD + n_full_rows * full_row + (T - n_full_rows) * rank_one_row


def _lane_groups(n_columns: int) -> int:
    """How many groups of LANES columns hold the regressors, with one more column for y."""
    return 1 + n_columns // LANES


def _split_cost(core: Arrays, start: Indices, n_columns: int, *, has_gaps: bool) -> float:
    """The cost of filtering the core and the columns, and of solving the regression."""
    T = len(core["y"])
    groups = _lane_groups(n_columns)
    row = 20 + groups * (3 * len(start) + 4 * (groups + 1))
    core_cost = filter_cost(core, start, has_gaps=has_gaps)
    return _REGRESSION_OVERHEAD + core_cost + T * row + n_columns**3 / 3


def static_states(series: Series) -> Mask:
    """(p,): which states never change, and start independently of all the others."""
    G, W, C0, c = (series.arrays[name] for name in ("G", "W", "C0", "c"))
    start = series.start
    identity = np.eye(len(start))
    is_correlated = (C0 != 0) & (identity == 0)
    # (p, p): the entries that make a state change, or tie it to another.
    ties = (identity != G).any(0) | (W != 0).any(0) | is_correlated
    is_dynamic = ties.any(0) | ties.any(1) | (c != 0).any(0)
    is_unknown = (start == DIFFUSE) | ((start == PROPER) & (np.diagonal(C0) != 0))
    return ~is_dynamic & is_unknown


def core_of(series: Series, states: Indices) -> tuple[Arrays, Indices]:
    """The arrays and the start of the series with only these states, and with no A."""
    arrays = series.arrays
    no_offset = np.zeros((1, 1))
    if not len(states):
        core = idle_state(m=1) | {"V": arrays["V"], "A": no_offset, "y": arrays["y"]}
        return core, idle_start()

    F = arrays["F"][..., states]
    if (F[:1] == F).all():
        # Only the regressors varied over time.
        F = F[:1]
    square = np.ix_(states, states)
    matrices = {
        "F": F,
        "G": arrays["G"][..., *square],
        "V": arrays["V"],
        "W": arrays["W"][..., *square],
        "m0": arrays["m0"][..., states],
        "C0": arrays["C0"][..., *square],
        "A": no_offset,
        "c": arrays["c"][..., states],
    }
    core = {name: x if nodes_in(x) else x.astype(float) for name, x in matrices.items()}
    core["y"] = arrays["y"]
    return core, series.start[states]


def _cheapest_split(series: Series, is_static: Mask, n_switched_off: int) -> Parts | None:
    """The cheaper of the splits that leave the gaps and that fill them; None with no columns."""
    dynamic = np.flatnonzero(~is_static)
    static = np.flatnonzero(is_static)
    core, start = core_of(series, dynamic)
    gaps = _inner_gaps(series.arrays["y"])
    options = []
    for filled in (np.empty(0, np.int64), gaps):
        n_columns = len(static) + len(filled)
        if n_columns == 0:
            continue
        has_gaps = len(filled) < len(gaps)
        cost = _split_cost(core, start, n_columns - n_switched_off, has_gaps=has_gaps)
        options.append(
            Parts(dynamic=dynamic, static=static, gaps=filled, core=core, start=start, cost=cost)
        )
    return min(options, key=lambda parts: parts.cost, default=None)


def _choose_parts(series: Series) -> Parts | None:
    _, m, _ = series.shape
    if m > 1 or len(series.arrays["G"]) > 1:
        return None
    is_static = static_states(series)
    # The static states whose prior variance is unknown, or can be switched off.
    n_scaled = len(nodes_in(np.diagonal(series.arrays["C0"])[is_static]))
    if any(part.indicators for part in series.dlm.labels.parts):
        n_switched_off = max(n_scaled - _COLUMNS_ON, 0)
        moves_need_split = n_scaled > 0
    else:
        n_switched_off = 0
        moves_need_split = n_scaled >= MIN_SCALES

    parts = _cheapest_split(series, is_static, n_switched_off)
    if parts is None:
        return None
    is_cheaper = parts.cost < _WORTHWHILE_SHARE * filter_cost(series.arrays, series.start)
    return parts if is_cheaper or moves_need_split else None


_CHOSEN: WeakKeyDictionary[Series, Parts | None] = WeakKeyDictionary()


def find_parts(series: Series) -> Parts | None:
    """The split of a series, if one is cheaper than its whole filter or its moves need one."""
    if series not in _CHOSEN:
        _CHOSEN[series] = _choose_parts(series)
    return _CHOSEN[series]


def regressors(series: Series, parts: Parts) -> Tensor:
    """The `X` of a `Split`: a column for each static state, one for each gap, and then padding."""
    T, _, _ = series.shape
    F = series.arrays["F"][:, 0, parts.static]
    n_static = len(parts.static)
    n_gaps = len(parts.gaps)
    width = LANES * _lane_groups(n_static + n_gaps)
    X = np.zeros((T, width)).astype(object if nodes_in(F) else float)
    X[:, :n_static] = F
    X[_is_missing(series.arrays["y"])] = 0.0
    X[parts.gaps, n_static + np.arange(n_gaps)] = 1.0
    return X
