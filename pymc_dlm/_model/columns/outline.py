"""Which values of the common series are free, and where their precision is not zero.

See `_kernels/columns/precision.py` for z, Z and the bands, and `skyline.py` there for the storage.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._kernels.runtime.jit import Array, Indices
from .form import WideForm

# A term of a single entry costs as much as this many entries of whole bands.
_COST_OF_ONE = 3


class Breaks(NamedTuple):
    """The fields of a `WideSeries` that say how each error follows the last one seen."""

    regular: Array
    breaks: Indices
    bounds: Indices


class Outline(NamedTuple):
    """The fields of a `PathSolver` that depend only on the form and the gaps."""

    width: int  # of the bands
    pivots: Indices
    pivot_weights: Array
    links: Indices
    link_weights: Array
    slots: Indices
    wanted: Indices
    entries: Indices
    entry_weights: Array
    bounds: Indices


def bounds_of(lengths: list[int] | Indices) -> Indices:
    """Where each of some consecutive parts begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def find_breaks(form: WideForm) -> Breaks:
    regular = form.is_seen.astype(float, order="C")
    breaks = []
    for i, noise in enumerate(form.noises):
        rows = np.flatnonzero(form.is_seen[i]) if noise.state is not None else np.empty(0, int)
        distances = np.diff(rows, prepend=rows[:1])
        of_column = np.column_stack([rows, distances])[distances != 1]
        regular[i, of_column[:, 0]] = 0
        breaks.append(of_column[np.argsort(of_column[:, 1], kind="stable")])
    return Breaks(
        regular=regular,
        breaks=np.concatenate(breaks).astype(np.int64),
        bounds=bounds_of([len(x) for x in breaks]),
    )


def _longest_lag(form: WideForm) -> int:
    """The longest lag in the start, a transition or a column's differenced error."""
    lags = [form.lags[state][1] for state in form.starting]
    lags += [term.lag for row in form.transitions for term in row]
    for terms, noise in zip(form.loadings, form.noises, strict=True):
        lags += [term.lag + (noise.state is not None) for term in terms]
    return max(lags, default=0)


def _free_values(form: WideForm) -> tuple[Indices, sparse.csr_array]:
    """The slots, which are -1 where a value is not free, and Z, with a row for each value of x."""
    is_free = form.exists
    times = is_free.shape[1]
    first = form.pad + 1
    for pivot in form.pivots:
        is_free[pivot.term.source, first + pivot.row - pivot.term.lag] = False
    # z is in the order of time, which keeps its precision narrow.
    slots = np.full(is_free.shape, -1, np.int64)
    slots.T[is_free.T] = np.arange(is_free.sum())

    rows = np.flatnonzero(is_free).tolist()
    columns = slots[is_free].tolist()
    weights = [1.0] * len(rows)
    for column, row, fixed in form.pivots:
        for term in form.loadings[column]:
            if term is not fixed:
                rows.append(fixed.source * times + first + row - fixed.lag)
                columns.append(slots[term.source, first + row - term.lag])
                weights.append(-term.value / fixed.value)  # type: ignore[operator]
    return slots, sparse.csr_array((weights, (rows, columns)), (slots.size, is_free.sum()))


def _expand(Z: sparse.csr_array, values: Indices) -> tuple[Indices, Indices, Array]:
    """The entries in some rows of Z: each one's position in `values`, its column and its weight."""
    entries = Z[values].tocoo()
    return entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data


def _band_entries(
    Z: sparse.csr_array, k: int, width: int
) -> tuple[Indices, Indices, Indices, Array]:
    """What the bands add to Z'QZ on or under its diagonal: positions, rows, columns and weights."""
    times = Z.shape[0] // k
    is_used = np.diff(Z.indptr) > 0
    used = np.flatnonzero(is_used)
    source, time = np.divmod(used[:, None], times)
    distance = np.arange(width)
    other_time, other_source = np.divmod(time * k + source - distance, k)
    other = other_source * times + other_time
    # A band ends with the earliest value of a time.
    is_inside = (other_time >= 0) & (time - other_time < width // k)
    is_inside[is_inside] = is_used[other[is_inside]]
    positions = ((source * width + distance) * times + time)[is_inside]
    near = np.broadcast_to(used[:, None], other.shape)[is_inside]
    far = other[is_inside]

    # An entry off the diagonal stands for its mirror image too.
    is_mirrored = near != far
    positions = np.concatenate([positions, positions[is_mirrored]])
    near, far = np.concatenate([near, far[is_mirrored]]), np.concatenate([far, near[is_mirrored]])
    of_near, rows, row_weights = _expand(Z, near)
    of_far, columns, column_weights = _expand(Z, far[of_near])
    rows = rows[of_far]
    is_lower = columns <= rows
    weights = row_weights[of_far] * column_weights
    return (
        positions[of_near[of_far]][is_lower],
        rows[is_lower],
        columns[is_lower],
        weights[is_lower],
    )


def _reach_over_breaks(form: WideForm, breaks: Breaks, slots: Indices, first: Indices) -> None:
    """Lengthen the rows that a break ties to earlier ones. `first` has each row's first column."""
    for i, terms in enumerate(form.loadings):
        rows, distances = breaks.breaks[breaks.bounds[i] : breaks.bounds[i + 1]].T
        if not (terms and len(rows)):
            continue
        now = form.pad + 1 + rows
        times = (now, now - distances)
        tied = np.array([slots[term.source, time - term.lag] for term in terms for time in times])
        np.minimum.at(first, tied, np.broadcast_to(tied.min(0), tied.shape))


def _wanted_bands(form: WideForm, positions: Indices, shape: tuple[int, int, int]) -> Indices:
    """The bands' entries that are read, if it is quicker to work out only those."""
    k, width, _ = shape
    wanted = np.unique(positions)
    is_few = _COST_OF_ONE * len(wanted) * (width // k) < np.prod(shape)
    # A column with noise and gaps adds to whole bands.
    if not (is_few and form.is_seen[form.noisy].all()):
        wanted = wanted[:0]
    return np.column_stack(np.unravel_index(wanted, shape)).astype(np.int64, order="C")


def find_outline(form: WideForm, breaks: Breaks) -> Outline:
    width = form.k * (_longest_lag(form) + 1)
    slots, Z = _free_values(form)
    positions, rows, columns, weights = _band_entries(Z, form.k, width)
    diagonal = np.arange(Z.shape[1])
    first = diagonal.copy()
    np.minimum.at(first, rows, columns)
    _reach_over_breaks(form, breaks, slots, first)
    bounds = bounds_of(diagonal - first + 1)

    times = slots.shape[1]
    pivots = [
        (term.source * times + form.pad + 1 + row - term.lag, column, row)
        for column, row, term in form.pivots
    ]
    links = Z.tocoo()
    return Outline(
        width=width,
        pivots=np.array(pivots, np.int64).reshape(-1, 3),
        pivot_weights=np.array([pivot.term.value for pivot in form.pivots], float),
        links=np.column_stack([links.row, links.col]).astype(np.int64),
        link_weights=links.data,
        slots=slots,
        wanted=_wanted_bands(form, positions, (form.k, width, times)),
        entries=np.column_stack([positions, bounds[rows + 1] - 1 - (rows - columns)]),
        entry_weights=weights,
        bounds=bounds,
    )
