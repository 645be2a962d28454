"""Updates with x integrated out, for the few coordinates that x holds back.

A column that nearly is a common series is the usual case. x then copies the column's errors, and
the variance of those errors can hardly move given x.

A coordinate gets a Metropolis proposal from a t distribution that tuning has fitted to it. That
takes one likelihood. Until then, and if it is seldom accepted, the coordinate gets slice updates.
"""

import math
from typing import NamedTuple

import numpy as np

from ..moves.updates import accepts
from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tasks import FAILED, call
from .conditionals import LEAST_ACCEPTANCE, needs_backup, slice_along

_DEGREES_OF_FREEDOM = 4.0


class CollapsedUpdates(NamedTuple):
    """Tuning chooses the coordinates, so their places are held as floats with the rest."""

    registers: Array
    density: Indices  # one task: the log density of all candidates, with the states integrated out
    refresh: Indices  # one task
    rng: np.random.Generator  # which those tasks take, and do not use
    chosen: Array  # places, and then -1
    centres: Array
    scales: Array  # 0 where there is no proposal yet
    acceptance: Array
    widths: Array
    period: int  # slice updates come once in this many sweeps
    clock: Array  # (1,) the sweeps since they last did
    origin: Array  # (1,) scratch
    status: Array


@uncounted
def _density_on_axis(fields: Borrowed, j: int, distance: float) -> float:
    fields.registers[int(fields.chosen[j])] = fields.origin[0] + distance
    return call(fields.density, 0, fields.rng)


@inline
def _log_t(z: float) -> float:
    return -0.5 * (_DEGREES_OF_FREEDOM + 1) * math.log1p(z * z / _DEGREES_OF_FREEDOM)


@inline
def _jump(fields: Borrowed, j: int, logp: float, rng: np.random.Generator) -> float:
    """Propose coordinate j anew, and return the log density where it ends up."""
    registers, place = fields.registers, int(fields.chosen[j])
    origin, centre, scale = registers[place], fields.centres[j], fields.scales[j]
    half = _DEGREES_OF_FREEDOM / 2
    z = rng.standard_normal() / math.sqrt(rng.standard_gamma(half) / half)
    registers[place] = centre + scale * z
    proposed = call(fields.density, 0, rng)
    log_ratio = proposed - logp + _log_t((origin - centre) / scale) - _log_t(z)
    needs_backup(log_ratio, fields.acceptance[j:], fields.status)
    if accepts(log_ratio, fields.status, rng):
        return proposed
    registers[place] = origin
    call(fields.refresh, 0, rng)
    return logp


@inline
def _update_collapsed(fields: Borrowed, rng: np.random.Generator) -> float:
    chosen, clock = fields.chosen, fields.clock
    clock[0] = (clock[0] + 1) % fields.period
    logp = math.nan
    for j in range(len(chosen)):
        jumps = fields.scales[j] > 0
        is_good = jumps and fields.acceptance[j] >= LEAST_ACCEPTANCE
        slices = not is_good and clock[0] == 0
        if chosen[j] < 0 or not (jumps or slices):
            continue
        if math.isnan(logp):
            logp = call(fields.density, 0, rng)
        if logp == -math.inf:
            return FAILED
        if jumps:
            logp = _jump(fields, j, logp, rng)
        if slices:
            fields.origin[0] = fields.registers[int(chosen[j])]
            logp = slice_along(_density_on_axis, fields, j, logp, fields.widths, fields.status, rng)
    return 0.0


def update_collapsed(fields: CollapsedUpdates, rng: np.random.Generator) -> float:
    """Task: update each chosen coordinate."""
    return _update_collapsed(borrow(fields), rng)
