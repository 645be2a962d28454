"""A hyperparameter of many coefficients, given x and the coefficients' standard scores.

Where the prior says more of the coefficients than the data do, they hold their prior's mean and
scale nearly still. Here they follow those instead. With the update given the coefficients, that
interweaves the centred and the non-centred form of the prior.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tape import evaluate
from ..runtime.tasks import FAILED
from .conditionals import Conditional, new_density, present_density, slice_along


class Spread(NamedTuple):
    """One hyperparameter, and n coefficients whose priors are independent normals given it."""

    conditional: Conditional
    place: int  # the hyperparameter's
    coordinates: Indices  # (n,) places
    gradient: Indices  # (n,) places: that of each one's log prior
    curvature: Indices
    prior_code: Indices  # brings those two up to date
    widths: Array  # (1,)
    status: Array
    # Scratch: the state at first.
    origin: Array  # (1,)
    before: Array  # (3, n) the coefficients, their distances from their means, and precisions


@uncounted
def _density_along(fields: Borrowed, _: int, distance: float) -> float:
    """Move the hyperparameter, and give the log density times the Jacobian."""
    registers, coordinates = fields.conditional.series.registers, fields.coordinates
    gradient, curvature = fields.gradient, fields.curvature
    values, offsets, precisions = fields.before[0], fields.before[1], fields.before[2]
    registers[fields.place] = fields.origin[0] + distance
    for j in range(len(coordinates)):
        registers[coordinates[j]] = values[j]
    evaluate(fields.prior_code, registers)
    log_jacobian = 0.0
    jacobian = 1.0
    for j in range(len(coordinates)):
        precision = -registers[curvature[j]]
        stretch = math.sqrt(precisions[j] / precision)
        registers[coordinates[j]] += registers[gradient[j]] / precision + stretch * offsets[j]
        jacobian *= stretch
        if not 1e-100 < jacobian < 1e100:
            log_jacobian += math.log(jacobian)
            jacobian = 1.0
    total = new_density(fields.conditional) + log_jacobian + math.log(jacobian)
    return total if math.isfinite(total) else -math.inf


@inline
def _spread(fields: Borrowed, rng: np.random.Generator) -> float:
    registers, before = fields.conditional.series.registers, fields.before
    for j in range(len(fields.coordinates)):
        precision = -registers[fields.curvature[j]]
        if not 0 < precision < math.inf:
            return 0.0
        before[0, j] = registers[fields.coordinates[j]]
        before[1, j] = -registers[fields.gradient[j]] / precision
        before[2, j] = precision
    fields.origin[0] = registers[fields.place]
    logp = present_density(fields.conditional)
    if logp == -math.inf:
        return FAILED
    slice_along(_density_along, fields, 0, logp, fields.widths, fields.status, rng)
    return 0.0


def spread(fields: Spread, rng: np.random.Generator) -> float:
    """Task: a slice update of the hyperparameter, which the coefficients follow."""
    return _spread(borrow(fields), rng)
