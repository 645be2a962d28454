"""Moves on indicators and on the prior variances of single coefficients.

The states and all coefficients are integrated out. After one pass through the core's filter, the
columns are a plain regression, and a Cholesky factor of the active ones is kept up to date. Given
the others, a column's coefficient β has the log-likelihood rβ − sβ²/2.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.filtering.columns import whiten_columns
from ..kalman.filtering.filter import run_filter
from ..kalman.filtering.split import Split, active_columns, fill_data
from ..kalman.system import is_diffuse, settle_start
from ..linalg.dense import dot
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED, call
from .updates import DENSITY, REFRESH, Update, accepts


def flip(update: Update, rng: np.random.Generator) -> float:
    """Task: draw one indicator given all else."""
    x = update.x
    place = update.coordinates[0]
    tasks = update.tasks
    before = call(tasks, DENSITY, rng)
    x[place] = 1 - x[place]
    gain = call(tasks, DENSITY, rng) - before
    if not rng.random() * (1 + math.exp(-gain)) < 1:
        x[place] = 1 - x[place]
    call(tasks, REFRESH, rng)
    return FAILED if math.isnan(gain) else 0.0


def exchange(update: Update, rng: np.random.Generator) -> float:
    """Task: propose that an indicator that is on trade places with one that is off."""
    x, places = update.x, update.coordinates
    # One pass picks one of each kind at random, by reservoir sampling.
    on = off = n_on = 0
    for n, place in enumerate(places):
        if x[place] != 0:
            n_on += 1
            if rng.random() * n_on < 1:
                on = place
        elif rng.random() * (n + 1 - n_on) < 1:
            off = place
    if 0 < n_on < len(places):
        before = call(update.tasks, DENSITY, rng)
        x[on], x[off] = 0.0, 1.0
        if not accepts(call(update.tasks, DENSITY, rng) - before, update.status, rng):
            x[on], x[off] = 1.0, 0.0
        call(update.tasks, REFRESH, rng)
    return 0.0


class Column(NamedTuple):
    """The prior of one column's coefficient, which is entry `state` of the start."""

    m0: Array
    C0: Array
    state: int
    sums: Array  # s and r


@inline
def _evidence(s: float, r: float, mean: float, variance: float) -> float:
    """The log mean of exp(rβ − sβ²/2), for a normal β."""
    fit = (variance * r * r + mean * (2 * r - mean * s)) / (1 + variance * s)
    return 0.5 * (fit - math.log1p(variance * s)) if variance >= 0 else -math.inf


def column_likelihood(column: Column, rng: np.random.Generator) -> float:
    """Task: what the column in hand adds to the log-likelihood."""
    k = column.state
    return _evidence(column.sums[0], column.sums[1], column.m0[k], column.C0[k, k])


class Selection(NamedTuple):
    """The regression has n columns. Each of `updates` moves one coordinate of one's prior."""

    split: Split
    columns: Indices  # for each update
    updates: Indices
    sums: Array
    registers: Array
    swaps: Indices  # (rows, 2) a column, and the register of its indicator
    priors: Indices  # for each row, a task that refreshes the tape and sums the terms that read it
    status: Array
    data: Array  # (n + 1, T + p) the whitened columns, and then y
    gram: Array  # (n + 1, n + 2) NaN until needed; see `_product`
    L: Array  # (n, n + 1) the factor, with the whitened products with y in its last column
    order: Indices  # (n + 1,) the active columns, and in the last place their number


@inline
def _product(data: Array, gram: Array, i: int, j: int) -> float:
    """Entry (i, j) of the Gram matrix, which is computed when it is first needed.

    A row's last entry is NaN if the whole row is out of date, which spares clearing them all.
    """
    if math.isnan(gram[i, -1]):
        gram[i].fill(math.nan)
        gram[i, -1] = 0.0
    if math.isnan(gram[i, j]):
        gram[i, j] = dot(data[i], data[j])
    return gram[i, j]


@inline
def _sums(data: Array, gram: Array, L: Array, order: Indices, j: int) -> tuple[float, float]:
    """s and r for an inactive column. Its row of the factor is left after the active ones."""
    n = order[-1]
    last = len(L)
    s, r = dot(data[j], data[j]), _product(data, gram, last, j)
    row = L[n]
    for i in range(n):
        row[i] = (_product(data, gram, order[i], j) - dot(row[:i], L[i])) / L[i, i]
        s, r = s - row[i] ** 2, r - row[i] * L[i, last]
    return max(s, 0.0), r


@kernel
def _attach(selection: Selection, j: int, s: float, r: float) -> bool:
    """Make column j active unless its prior is zero, straight after `_sums`; False if it failed."""
    whole, static = selection.split.whole.system, selection.split.static
    L, order = selection.L, selection.order
    if j < len(static) and not is_diffuse(whole.start[static[j]]):
        mean = whole.m0[static[j]]
        variance = whole.C0[static[j], static[j]]
        if variance < 1e-300:
            return mean == 0
        s, r = s + 1 / variance, r + mean / variance
    n = order[-1]
    L[n, n] = math.sqrt(s)
    L[n, -1] = r / math.sqrt(s)
    order[n] = j
    order[-1] = n + 1
    return s > 0


@inline
def _detach(L: Array, order: Indices, j: int) -> None:
    """Take column j out if it is active. Rotations restore the triangle."""
    n = order[-1]
    first = 0
    while first < n and order[first] != j:
        first += 1
    if first < n:
        order[-1] -= 1
    for i in range(first, n - 1):
        order[i] = order[i + 1]
        for k in range(i + 2):
            L[i, k] = L[i + 1, k]
    for i in range(first, n - 1):
        radius = math.hypot(L[i, i], L[i, i + 1])
        cosine, sine = L[i, i] / radius, L[i, i + 1] / radius
        for k in range(i, n - 1):
            a, b = L[k, i], L[k, i + 1]
            L[k, i], L[k, i + 1] = cosine * a + sine * b, cosine * b - sine * a
        a, b = L[i, -1], L[i + 1, -1]
        L[i, -1], L[i + 1, -1] = cosine * a + sine * b, cosine * b - sine * a


@inline
def _switch(
    x: Array, place: int, value: float, priors: Indices, row: int, rng: np.random.Generator
) -> float:
    """Set an indicator, and give the change in the log prior."""
    before = call(priors, row, rng)
    x[place] = value
    return call(priors, row, rng) - before


@kernel
def _read_slabs(selection: Selection, rng: np.random.Generator) -> tuple[Array, Indices]:
    """For each row of `swaps`, the prior mean and variance that its coefficient has when included.

    Also returns the rows that are included now.
    """
    x, swaps, priors = selection.registers, selection.swaps, selection.priors
    whole, static = selection.split.whole.system, selection.split.static
    slabs = np.empty((len(swaps), 2))
    on = np.empty(len(swaps), np.int64)
    n = 0
    for row in range(len(swaps)):
        k = static[swaps[row, 0]]
        place = swaps[row, 1]
        value = x[place]
        if value != 0:
            on[n] = row
            n += 1
        x[place] = 1.0
        call(priors, row, rng)
        slabs[row, 0], slabs[row, 1] = whole.m0[k], whole.C0[k, k]
        x[place] = value
        call(priors, row, rng)
    return slabs, on[:n]


@kernel
def _swap(selection: Selection, rng: np.random.Generator) -> bool:
    """Let included columns hand their place to any others, chosen by their likelihood."""
    x, swaps, priors = selection.registers, selection.swaps, selection.priors
    data, gram, L, order = selection.data, selection.gram, selection.L, selection.order
    slabs, on = _read_slabs(selection, rng)
    n = len(on)
    if not 0 < n < len(swaps):
        return True
    weights = np.empty(len(swaps))
    for _ in range(min(n, 1 + 300 // n**2)):
        slot = int(rng.random() * n)
        old = new = on[slot]
        _detach(L, order, swaps[old, 0])
        top, total = -math.inf, 0.0
        for row in range(len(swaps)):
            weights[row] = -math.inf
            if row == old or x[swaps[row, 1]] == 0:
                s, r = _sums(data, gram, L, order, swaps[row, 0])
                weights[row] = _evidence(s, r, slabs[row, 0], slabs[row, 1])
                top = max(top, weights[row])
        for row in range(len(swaps)):
            weight = math.exp(weights[row] - top)
            total += weight
            new = row if weight > 0 and rng.random() * total < weight else new
        if new != old:
            gain = _switch(x, swaps[old, 1], 0.0, priors, old, rng)
            gain += _switch(x, swaps[new, 1], 1.0, priors, new, rng)
            if accepts(gain, selection.status, rng):
                on[slot] = new
            else:
                _switch(x, swaps[new, 1], 0.0, priors, new, rng)
                _switch(x, swaps[old, 1], 1.0, priors, old, rng)
        s, r = _sums(data, gram, L, order, swaps[on[slot], 0])
        if not _attach(selection, swaps[on[slot], 0], s, r):
            return False
    return True


def select(selection: Selection, rng: np.random.Generator) -> float:
    """Task: each update in turn, and then some swaps."""
    split = selection.split
    data, gram, L, order = selection.data, selection.gram, selection.L, selection.order
    core, y, out, _ = split.core
    fill_data(split)
    if not settle_start(core) or run_filter(core, y, out) == -math.inf:
        return FAILED
    whiten_columns(core, out, split.X, len(L), split.E)
    for j in range(len(data)):
        for t in range(data.shape[1]):
            data[j, t] = split.E[t, j]
        gram[j, -1] = math.nan
    order[-1] = 0
    valid = True
    sums = selection.sums
    for j in active_columns(split):
        s, r = _sums(data, gram, L, order, j)
        valid &= _attach(selection, j, s, r)
    for n, j in enumerate(selection.columns):
        _detach(L, order, j)
        sums[0], sums[1] = _sums(data, gram, L, order, j)
        valid = valid and not math.isnan(call(selection.updates, n, rng))
        valid &= _attach(selection, j, sums[0], sums[1])
    return 0.0 if valid and _swap(selection, rng) else FAILED
