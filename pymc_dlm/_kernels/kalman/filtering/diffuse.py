"""The filter's exact diffuse start.

Until the data have pinned the start down, the state is `mean + load @ δ + noise`, where δ holds
the diffuse states and any whose prior is very wide. The filter solves for δ by least squares
with Givens rotations, and then folds it into the mean and covariance. Afterwards it rewrites
what it kept of the early times in terms of ξ, the standard normal error left in δ at the fold.
"""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.dense import copy
from ...linalg.factors import factor
from ...runtime.jit import Array, Indices, inline, kernel, reduction
from ..system import ANCHORED, System, has_flat_prior, is_diffuse
from .filtered import STRIDE, Filtered, slot


class DiffuseProblem(NamedTuple):
    """The least squares problem for δ."""

    load: Array  # (p, p) how the mean moves with δ
    R: Array  # (p, p + 1) a triangle, and its right-hand side
    row: Array  # (p + 1,) scratch
    norms: Array  # (p,) each column's sum of squares


@kernel
def empty_diffuse_problem(p: int) -> DiffuseProblem:
    return DiffuseProblem(
        load=np.zeros((p, p)), R=np.zeros((p, p + 1)), row=np.zeros(p + 1), norms=np.zeros(p)
    )


@kernel
def open_start(system: System, unit: Array, P: Array, load: Array, R: Array) -> int:
    """Set the covariance and loadings of time 0, and count the entries of δ (-1: bad C0).

    Diffuse states come first in δ. A very wide C0 would cancel away the filter's digits, so all
    but a modest share of it goes into δ too, with a standard normal prior.
    """
    C0 = system.C0
    p = len(unit)
    U, d = np.empty((p, p)), np.empty(p)
    if not factor(C0, U, d):
        return -1
    width, widest = 0, 0.0
    for i in range(p):
        width += is_diffuse(system.start[i])
        widest = max(widest, C0[i, i] / unit[i])
    share = 1.0 / widest if widest > 1e5 else 1.0
    for j in range(p):
        for i in range(p):
            P[i, j] = share * 0.5 * (C0[i, j] + C0[j, i])
        if share < 1 and d[j] > 0:
            for i in range(p):
                load[i, width] = U[j, i] * math.sqrt((1 - share) * d[j])
            R[width, width] = 1.0
            width += 1
    return width


@kernel
def open_flat_priors(
    start: Indices,
    t: int,
    anchor: int,
    all_at_anchor: bool,
    unit: Array,
    a: Array,
    P: Array,
    load: Array,
) -> int:
    """Give each state whose prior is flat in row t its entry of δ, and count them.

    With `all_at_anchor`, DIFFUSE states wait for the anchor too. The likelihood is then the same,
    and costs no digits however late the anchor is.
    """
    column = count = 0
    for k in range(len(start)):
        if not is_diffuse(start[k]):
            continue
        if has_flat_prior(ANCHORED if all_at_anchor else start[k], t, anchor):
            if t > 0:
                a[k] = 0.0
                for j in range(len(start)):
                    P[k, j] = P[j, k] = load[k, j] = 0.0
            # Flat plus noise is flat, and the noise lets the filter run when V = 0.
            P[k, k] += unit[k]
            load[k, column] = 1.0
            count += 1
        column += 1
    return count


@inline
def forget_anchored(start: Indices, rows: Array) -> None:
    """Zero the rows of the anchored states: nothing before the anchor bears on them after it."""
    for k in range(len(start)):
        if start[k] == ANCHORED:
            for j in range(rows.shape[1]):
                rows[k, j] = 0.0


@kernel
def absorb(R: Array, norms: Array, row: Array, width: int) -> float:
    """Rotate `row` into the triangle R, whose last column is the right-hand side.

    Returns the product of the cosines, which is 0 if the row told us of a new direction.
    """
    last = len(row) - 1
    cosines = 1.0
    for i in range(width):
        norms[i] += row[i] ** 2
    for i in range(width):
        if row[i] == 0 or (R[i, i] == 0 and row[i] ** 2 <= 1e-22 * norms[i]):
            continue
        radius = math.sqrt(R[i, i] ** 2 + row[i] ** 2)
        cosine, sine = R[i, i] / radius, row[i] / radius
        cosines *= cosine
        for j in range(np.uint64(i), np.uint64(last + 1)):
            R[i, j], row[j] = cosine * R[i, j] + sine * row[j], cosine * row[j] - sine * R[i, j]
    return cosines


@kernel
def observe_start(
    start: DiffuseProblem,
    width: int,
    f: Array,
    K: Array,
    e: float,
    s: float,
    E: Array,
    t: int,
    i: int,
) -> tuple[float, float]:
    """Add an observation with this row, gain, innovation and variance, and keep E[t, i] if asked.

    Returns what is left of its standardised innovation, and the result of `absorb`.
    """
    load, R, row, norms = start
    p = len(f)
    row.fill(0.0)
    for k in range(p):
        if f[k] != 0:
            for j in range(width):
                row[j] += f[k] * load[k, j]
    for k in range(p):
        gain = K[k]
        for j in range(width):
            moved = load[k, j] - gain * row[j]
            # Subnormal numbers would slow a long run a hundredfold.
            load[k, j] = moved if abs(moved) > 1e-150 else 0.0
    if len(E):
        copy(row, E[t, i])
    row[p] = e
    for j in range(p + 1):
        row[j] /= math.sqrt(s)
    cosines = absorb(R, norms, row, width)
    return row[p], cosines


@kernel
def solve_start(R: Array, width: int, delta: Array) -> int:
    """Write [R⁻¹, estimate of δ], or return the first entry of δ that is still unknown."""
    for i in range(width):
        if not R[i, i] > 0:
            return i
    last = R.shape[1] - 1
    delta.fill(0.0)
    for i in range(width - 1, -1, -1):
        delta[i, i], delta[i, last] = 1.0, R[i, last]
        for k in range(i + 1, width):
            weight, current, other = R[i, k], delta[i], delta[k]
            for j in range(np.uint64(k), np.uint64(last + 1)):
                current[j] -= weight * other[j]
        for j in range(last + 1):
            delta[i, j] /= R[i, i]
    return -1


@inline
def _rebase(row: Array, delta: Array, width: int) -> float:
    """Turn loadings on δ into loadings on ξ, and return their effect at ξ = 0."""
    effect = 0.0
    for k in range(width):
        effect += row[k] * delta[k, len(row)]
    for k in range(width - 1, -1, -1):
        weight, row[k] = row[k], 0.0
        for j in range(np.uint64(k), np.uint64(width)):
            row[j] += weight * delta[k, j]
    return effect


@reduction
def try_to_fold(a: Array, P: Array, load: Array, width: int, out: Filtered) -> bool:
    """Fold δ into the prediction, unless its variance is still large enough to cost digits."""
    p = len(a)
    spread = out.fold_load
    shifted = a.copy()
    copy(load, spread)
    for i in range(p):
        shifted[i] += _rebase(spread[i], out.delta, width)
        variance = 0.0
        for k in range(width):
            variance += spread[i, k] ** 2
        if not variance <= 1e3 * (out.unit[i] + P[i, i]):
            return False
    copy(shifted, a)
    for i in range(p):
        for j in range(i + 1):
            total = 0.0
            for k in range(width):
                total += spread[i, k] * spread[j, k]
            P[i, j] += total
            P[j, i] += total if j < i else 0.0
    return True


@kernel
def rebase_kept(out: Filtered, fold: int, width: int) -> None:
    """Rewrite what was kept of the times before the fold in terms of ξ."""
    for time in range(fold):
        if time:
            for i in range(out.s.shape[1]):
                if out.s[time - 1, i] > 0:
                    out.e[time - 1, i] -= _rebase(out.E[time - 1, i], out.delta, width)
        n = slot(time, out.info[STRIDE])
        if n >= 0:
            for i in range(len(out.unit)):
                out.mean[n, i] += _rebase(out.load[n, i], out.delta, width)
