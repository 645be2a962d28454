"""The factor with which the filter made a correlated V diagonal, for backward passes to undo that.

They work it out again, since to keep it would take an m × m array for each time.
"""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.dense import at
from ...linalg.factors import factor_present
from ...runtime.jit import Array, inline_counted, kernel
from ..filtering.filtered import CORRELATED, Filtered


class ErrorFactor(NamedTuple):
    """V = U' diag(pivots) U, among the columns that were observed at one time."""

    U: Array  # (m, m)
    pivots: Array  # (m,)
    gaps: Array  # (m,) NaN at that time's gaps, and 0 elsewhere


@inline_counted
def empty_error_factor(out: Filtered) -> ErrorFactor:
    """Its arrays have no size unless V is correlated."""
    m = out.s.shape[1] if out.info[CORRELATED] else 0
    return ErrorFactor(U=np.empty((m, m)), pivots=np.empty(m), gaps=np.zeros(m))


@kernel
def load_error_factor(V: Array, s: Array, t: int, factor: ErrorFactor) -> None:
    """Bring the factor to row t, in a pass that began at the last row. `s` is `Filtered.s`."""
    U, pivots, gaps = factor
    is_new = t == len(s) - 1 or len(V) > 1
    for i in range(len(gaps)):
        is_gap = s[t, i] == 0
        is_new |= is_gap != math.isnan(gaps[i])
        gaps[i] = math.nan if is_gap else 0.0
    if is_new:
        factor_present(V[at(V, t)], gaps, U, pivots)
