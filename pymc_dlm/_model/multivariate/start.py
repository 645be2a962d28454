"""The prior of a vector autoregression's values before the first row.

It is proper, and does not depend on the coefficients, so a unit root or an explosive one does no
harm. It is about as wide as the columns' early changes. A much wider one would make the density of
the first rows peak wherever the last lag's coefficients are singular.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor
from .autoregressions import OwnDynamics
from .columns import ObservedColumns

# How many of a column's first changes are used. Later ones may be far larger, if it grows.
_EARLY_CHANGES = 12


class Presample(NamedTuple):
    """Of the series that underlie the columns, less their centres."""

    mean: ArrayOrTensor  # (m,), the same at every lag
    variances: ArrayOrTensor  # (depth, m)


def _early_changes(columns: ObservedColumns) -> tuple[Array, Array]:
    """(m,) each: the mean and the root mean square of the first changes, for one row."""
    drift = np.empty(columns.m)
    size = np.empty(columns.m)
    for i, y in enumerate(columns.y.T):
        rows = np.flatnonzero(~np.isnan(y))[: _EARLY_CHANGES + 1]
        changes = np.diff(y[rows])
        drift[i] = changes.sum() / (rows[-1] - rows[0])
        size[i] = np.sqrt(np.mean(changes**2))
    return drift / columns.totals, size / columns.totals


def _first_values(columns: ObservedColumns) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """(m,) each: the row of each column's first value, and that value less the column's mean.

    They are expressions if the data are, so that the start follows `pm.set_data`.
    """
    y = columns.held
    module = pt if isinstance(y, Variable) else np
    rows = module.argmin(module.isnan(y), axis=0)
    values = y[rows, np.arange(columns.m)] - columns.mean
    return rows, module.where(module.isnan(values), 0.0, values)


def _highest_persistence(columns: ObservedColumns, persistence: Array) -> Array:
    """(m,): the estimate plus its bias and two standard errors: 1 for most random walks."""
    counts = (~np.isnan(columns.y)).sum(axis=0)
    estimate = persistence**columns.periods
    highest = estimate + (1 + 3 * estimate) / counts + 2 * np.sqrt((1 - estimate**2) / counts)
    return np.minimum(highest, 1.0) ** (1 / columns.periods)


def presample(columns: ObservedColumns, dynamics: OwnDynamics, depth: int) -> Presample:
    """Walk back from each column's first value, to time 0 and the `depth` − 1 times before.

    Over the rows before a late start, a column forgets that value as fast as its persistence says,
    and is left with its own mean and variance.
    """
    rows, values = _first_values(columns)
    drift, size = _early_changes(columns)
    distances = rows + np.arange(1.0, depth + 1)[:, None]
    walk_mean = values / columns.totals - rows * columns.drifts
    walk_variances = distances * np.maximum(size, dynamics.shock_sd) ** 2 + (distances * drift) ** 2
    kept = _highest_persistence(columns, dynamics.persistence) ** rows
    settled_variances = columns.sd**2 / (columns.weights**2).sum(axis=1)
    return Presample(
        mean=kept * walk_mean,
        variances=kept**2 * walk_variances + (1 - kept**2) * settled_variances,
    )
