"""Groups of indicators whose columns are nearly collinear.

Only such columns can explain much together and nothing alone, as two do whose difference matters.
The groups are proposals, so a wrong one costs time and nothing else.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ...._graph.nodes import Node
from ...._kernels.runtime.jit import Array
from ...._model.series import Series
from ...tracing.problem import Coordinate, Problem

# The most columns that may explain another, and the most rounds of the search for pairs.
_MAX_PARTNERS = 7
_MAX_ROUNDS = 20
# A column makes a group with its partners once they leave this share of it unexplained, and
# another group each time that more partners cut what is left to this share of itself.
_FIRST_SHARE = 0.5
_NEXT_SHARE = 0.25
_ROUNDING = 1e-12
# Two groups are rivals if what their columns differ by is correlated this much.
_RIVALRY = 0.9


def _partners(correlation: Array, column: int, rows: int) -> Iterator[list[int]]:
    """Ever larger sets of the other columns that explain this one, by forward selection."""
    unexplained = np.ones(len(correlation))
    shared = correlation[column].copy()
    factor = np.empty((0, len(correlation)))
    chance_gain = 2 * np.log(len(correlation)) + 2
    chosen: list[int] = []
    goal = _FIRST_SHARE
    while len(chosen) < _MAX_PARTNERS and unexplained[column] > _ROUNDING:
        is_open = unexplained > _ROUNDING
        is_open[column] = False
        gains = np.where(is_open, shared**2 / np.maximum(unexplained, _ROUNDING), 0.0)
        best = int(gains.argmax())
        if gains[best] < -np.expm1(-chance_gain / rows) * unexplained[column]:
            return
        row = (correlation[best] - factor[:, best] @ factor) / np.sqrt(unexplained[best])
        factor = np.vstack([factor, row])
        shared -= row[column] * row
        unexplained -= row**2
        chosen.append(best)
        if unexplained[column] < goal:
            goal = _NEXT_SHARE * unexplained[column]
            yield list(chosen)


def _fitting_pairs(correlation: Array, with_y: Array, rows: int) -> Iterator[list[int]]:
    """Pairs that explain far more of y than their columns do apart, by forward selection.

    Where many columns are all alike, only y can tell which two of them matter.
    """
    products = correlation.copy()
    with_y = with_y.copy()
    unexplained = 1.0
    chance_gain = 4 * np.log(len(products)) + 2
    for _ in range(_MAX_ROUNDS):
        sizes = np.maximum(np.diagonal(products), _ROUNDING)
        alone = with_y**2 / sizes
        # Entry (i, j) is for column j, given column i.
        slopes = products / sizes[:, None]
        left = sizes - slopes * products
        added = (with_y - slopes * with_y[:, None]) ** 2 / np.maximum(left, _ROUNDING)
        together = alone[:, None] + np.where(left > _ROUNDING, added, 0.0)
        pair = [int(i) for i in np.unravel_index(together.argmax(), together.shape)]
        gain = together.max()
        if unexplained < _ROUNDING or gain < -np.expm1(-chance_gain / rows) * unexplained:
            return
        if gain > 2 * alone[pair].sum():
            yield pair
        else:
            pair = [int(alone.argmax())]
        for column in pair:
            size = np.sqrt(max(products[column, column], _ROUNDING))
            row = products[column] / size
            fit = with_y[column] / size
            products -= np.outer(row, row)
            with_y -= fit * row
            unexplained -= fit**2


def _rivals(correlation: Array, sets: list[list[int]]) -> Iterator[list[int]]:
    """Unions of two sets that explain the same thing. To flip a union trades one for the other.

    The closest rivals come first, and there are no more unions than sets.
    """
    contrasts = np.zeros((len(sets), len(correlation)))
    for contrast, columns in zip(contrasts, sets, strict=True):
        variances, directions = np.linalg.eigh(correlation[np.ix_(columns, columns)])
        if variances[0] > _ROUNDING:
            contrast[columns] = directions[:, 0] / np.sqrt(variances[0])
    likeness = np.triu(np.abs(contrasts @ correlation @ contrasts.T), 1)
    pairs = [
        (i, j) for i, j in np.argwhere(likeness > _RIVALRY) if set(sets[i]).isdisjoint(sets[j])
    ]
    pairs.sort(key=lambda pair: -likeness[pair])
    for i, j in pairs[: len(sets)]:
        yield sets[i] + sets[j]


def _residuals(X: Array, others: Array) -> Array:
    """X's columns given the others, of length 1, or 0 if those explain one entirely."""
    sizes = np.linalg.norm(X, axis=0)
    others = others[:, np.isfinite(others).all(0) & others.any(0)]
    if 0 < 2 * others.shape[1] < len(X):
        others = others / np.abs(others).max(0)
        X = X - others @ np.linalg.lstsq(others, X)[0]
    left = np.linalg.norm(X, axis=0)
    return X / np.where(left > _ROUNDING * sizes, left, np.inf)


def collinear_sets(data: Array, others: Array) -> Iterator[list[int]]:
    """Sets of regressors that may help only together. `data` has y in a last column."""
    is_known = np.isfinite(data).all(1)
    data = _residuals(data[is_known], others[is_known])
    usable = np.flatnonzero(data[:, :-1].any(0))
    if len(usable) < 2:
        return
    X = data[:, usable]
    y = data[:, -1]
    correlation = X.T @ X
    sets = []
    for column in range(len(usable)):
        sets += [[column, *partners] for partners in _partners(correlation, column, len(X))]
    sets += _fitting_pairs(correlation, X.T @ y, len(X))
    distinct = list({frozenset(columns): columns for columns in sets}.values())
    for columns in [*sets, *_rivals(correlation, distinct)]:
        yield usable[columns].tolist()


def _switches(series: Series, indicators: list[Coordinate]) -> dict[int, list[Coordinate]]:
    """For each state whose prior variance some indicators switch, those indicators."""
    states: dict[Node, list[int]] = defaultdict(list)
    for state, variance in enumerate(np.diagonal(series.arrays["C0"])):
        if isinstance(variance, Node):
            states[variance].append(state)
    switches: dict[int, list[Coordinate]] = defaultdict(list)
    for indicator in indicators:
        for variance in indicator.reach.intersection(states):
            for state in states[variance]:
                switches[state].append(indicator)
    return dict(sorted(switches.items()))


def _start_effects(F: Array, G: Array) -> Array:
    """(T, m, p): how the data's mean moves with each state's first value."""
    effects = np.empty(F.shape)
    power = np.eye(F.shape[-1])
    with np.errstate(all="ignore"):
        for t in range(len(F)):
            effects[t] = F[t] @ power
            power = G[min(t + 1, len(G) - 1)] @ power
    return effects


def _differenced(columns: Array, order: int) -> Array:
    """Differences in time of (T, m, k), with a row for each time and observed column."""
    differences = np.diff(columns, order, axis=0)
    T, m, k = differences.shape
    return differences.reshape(T * m, k)


def collinear_groups(
    problem: Problem, series: Series, indicators: list[Coordinate]
) -> list[list[Coordinate]]:
    """The groups among some indicators of one series.

    What the rest of the model can explain does not tell columns apart. With little noise in the
    states that is the effect of their start, and with much it is anything smooth. So the columns
    are compared both as they are and as differences in time.
    """
    switches = _switches(series, indicators)
    if len(switches) < 2:
        return []
    T, m, p = series.shape
    switched = list(switches)
    rest = np.setdiff1d(np.arange(p), switched)
    F = np.broadcast_to(problem.examples(series.arrays["F"])[0], (T, m, p))
    G = problem.examples(series.arrays["G"][:, rest][..., rest])[0]
    # A signal's y is zero, which no pair explains.
    y = problem.examples(series.arrays["y"])[0]
    is_seen = ~np.isnan(y).all(1)
    data = np.concatenate([F[..., switched], y[..., None]], -1)[is_seen]
    others = _start_effects(F[..., rest], G)[is_seen]

    groups: dict[frozenset[Coordinate], list[Coordinate]] = {}
    for order in (0, 1):
        for columns in collinear_sets(_differenced(data, order), _differenced(others, order)):
            members = list(dict.fromkeys(c for j in columns for c in switches[switched[j]]))
            if len(members) > 1:
                groups.setdefault(frozenset(members), members)
    return list(groups.values())
