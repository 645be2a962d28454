"""Slice updates with x integrated out, for the few coordinates that x holds back.

A column that nearly is a common series is the usual case. x then copies the column's errors, and
the variance of those errors can hardly move given x.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tasks import FAILED, call
from .conditionals import slice_along


class CollapsedSlices(NamedTuple):
    """Tuning chooses the coordinates, so their places are held as floats with the rest."""

    registers: Array
    density: Indices  # one task: the log density of all candidates, with the states integrated out
    rng: np.random.Generator  # which that task takes, and does not use
    chosen: Array  # places, and then -1
    widths: Array
    period: int  # it runs once in this many sweeps
    clock: Array  # (1,) the sweeps since it last ran
    origin: Array  # (1,) scratch
    status: Array


@uncounted
def _density_on_axis(fields: Borrowed, j: int, distance: float) -> float:
    fields.registers[int(fields.chosen[j])] = fields.origin[0] + distance
    return call(fields.density, 0, fields.rng)


@inline
def _slice_collapsed(fields: Borrowed, rng: np.random.Generator) -> float:
    chosen, clock = fields.chosen, fields.clock
    clock[0] = (clock[0] + 1) % fields.period
    if clock[0] or chosen[0] < 0:
        return 0.0
    logp = call(fields.density, 0, rng)
    if logp == -math.inf:
        return FAILED
    for j in range(len(chosen)):
        if chosen[j] >= 0:
            fields.origin[0] = fields.registers[int(chosen[j])]
            logp = slice_along(_density_on_axis, fields, j, logp, fields.widths, fields.status, rng)
    return 0.0


def slice_collapsed(fields: CollapsedSlices, rng: np.random.Generator) -> float:
    """Task: a slice update of each chosen coordinate, if it is their turn."""
    return _slice_collapsed(borrow(fields), rng)
