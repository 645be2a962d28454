"""The move x → x + d, against the intercepts A and c. It completes those of `interweaving`.

A persistent combination of the common series can shift far, and the others hardly at all. So the
move goes along directions in which the shocks resist a shift independently. Those depend on G and
W, which it leaves alone.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.factors import back_substitute
from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tasks import FAILED
from .arrays import factor_definite, span
from .conditionals import (
    Conditional,
    density_after_start,
    new_density,
    present_density,
    refresh,
    slice_along,
)
from .series import invert_W
from .start import settled_start_density

_WIDEST = 1e100


class Shift(NamedTuple):
    """n common series shift, and h intercepts follow."""

    conditional: Conditional
    sources: Indices  # (n,)
    coordinates: Indices  # (h,) places
    slopes: Indices  # (h,) places: the derivative of an intercept in its coordinate
    # (·, 4): an intercept, one of the n series, and the place and the sign of the number by which
    # the intercept changes for a unit shift of that series.
    pulls: Indices
    keeps_start_law: bool  # whether the start has a term, and its law is free of the intercepts
    widths: Array  # (n,)
    status: Array
    # Scratch.
    origin: Array  # (h,)
    rates: Array  # (h,) how the coordinates change along the present direction
    rows: Array  # (n, times) the series at first
    response: Array  # (k, n) how the shocks change with d
    matrices: Array  # (2, n, n)
    vectors: Array  # (2, n) pivots, and the present direction


@inline
def _factor_resistance(fields: Borrowed) -> bool:
    """Factor the precision that the shocks give d, and say whether it exists."""
    series = fields.conditional.series
    if not invert_W(series):
        return False
    registers, P, sources, B = series.registers, series.W_inverse, fields.sources, fields.response
    k, n = B.shape
    for a in range(k):
        terms = series.transitions[span(series.transition_bounds, a)]
        for j in range(n):
            B[a, j] = 1.0 if sources[j] == a else 0.0
            for l in range(len(terms)):
                if terms[l, 0] == sources[j]:
                    B[a, j] -= registers[terms[l, 2]]
    times = series.shocks.shape[1] + 1
    H = fields.matrices[0]
    for i in range(n):
        for j in range(n):
            # A random walk's shocks do not resist at all, so this much is added.
            H[i, j] = P[sources[i], sources[j]] / times
            for a in range(k):
                for b in range(k):
                    H[i, j] += times * B[a, i] * P[a, b] * B[b, j]
    return factor_definite(H, fields.matrices[1], fields.vectors[0])


@inline
def _aim(fields: Borrowed, j: int) -> None:
    """Keep the present state, and work out direction j."""
    series = fields.conditional.series
    registers, x, rows = series.registers, series.x, fields.rows
    direction, rates, pulls = fields.vectors[1], fields.rates, fields.pulls
    direction.fill(0.0)
    direction[j] = 1 / math.sqrt(fields.vectors[0, j])
    back_substitute(fields.matrices[1], direction)
    rates.fill(0.0)
    for n in range(len(pulls)):
        rates[pulls[n, 0]] += pulls[n, 3] * registers[pulls[n, 2]] * direction[pulls[n, 1]]
    for n in range(len(rates)):
        rates[n] /= registers[fields.slopes[n]]
        fields.origin[n] = registers[fields.coordinates[n]]
    for i in range(len(rows)):
        source = x[fields.sources[i]]
        for t in range(len(source)):
            rows[i, t] = source[t]


@uncounted
def _density_along(fields: Borrowed, _: int, distance: float) -> float:
    series = fields.conditional.series
    registers, coordinates, origin, rates = (
        series.registers,
        fields.coordinates,
        fields.origin,
        fields.rates,
    )
    for n in range(len(coordinates)):
        registers[np.uint64(coordinates[n])] = origin[n] + distance * rates[n]
    for i in range(len(fields.sources)):
        source, before = series.x[fields.sources[i]], fields.rows[i]
        change = distance * fields.vectors[1, i]
        for t in range(len(source)):
            source[t] = before[t] + change
    series.version[0] += 1
    if not fields.keeps_start_law:
        return new_density(fields.conditional)
    refresh(fields.conditional)
    return density_after_start(fields.conditional) + settled_start_density(series)


@inline
def _shift(fields: Borrowed, rng: np.random.Generator) -> float:
    registers = fields.conditional.series.registers
    for place in fields.slopes:
        if registers[place] == 0:
            return 0.0
    if not _factor_resistance(fields):
        return 0.0
    logp = present_density(fields.conditional)
    if logp == -math.inf:
        return FAILED
    widths = fields.widths
    for j in range(len(widths)):
        _aim(fields, j)
        logp = slice_along(_density_along, fields, j, logp, widths, fields.status, rng)
        widths[j] = min(widths[j], _WIDEST)
    return 0.0


def shift(fields: Shift, rng: np.random.Generator) -> float:
    """Task: a slice update along each direction."""
    return _shift(borrow(fields), rng)
