"""What a filter run leaves for backward passes. See `diffuse` for δ, ξ and the fold."""

from typing import NamedTuple

import numpy as np

from ...linalg.dense import add_dense_product, copy
from ...linalg.factors import ROUNDING
from ...runtime.jit import Array, Indices, inline, kernel

# The entries of `Filtered.info`.
FOLD, WIDTH, STRIDE, CORRELATED, EXACT, STATUS, CULPRIT, ANCHOR, KEPT, CAREFUL = range(10)
# The values of its STATUS.
FINE, BAD_V, BAD_W, BAD_C0, NO_NOISE, UNIDENTIFIED, OVERFLOW = range(7)
# A stride that keeps enough moments to stop rounding error from growing along a path.
CHECKPOINT_STRIDE = 16


class Filtered(NamedTuple):
    """What the filter leaves for backward passes.

    Row t of a per-observation array is time t + 1, after V has been made diagonal. Filtered
    moments are kept for time 0 and every STRIDE-th time from 1; see `slot`. δ is folded in just
    before the observations of time FOLD, and has WIDTH entries. CORRELATED says that V is not
    diagonal, and EXACT that it is singular. ANCHOR is the first row with an observation. KEPT is
    the last time whose moments may have been kept; it is T if the stride is 1 or CAREFUL is set.
    """

    f: Array  # (T, m, p) rows of F
    K: Array  # (T, m, p) gains
    s: Array  # (T, m) innovation variances given δ; 0 at a gap
    e: Array  # (T, m) innovations at ξ = 0
    E: Array  # (T, m, p) how the predictions move with ξ, before the fold
    U: Array  # (T, m, m) the factor of V, if CORRELATED
    steady: Indices  # (T,) 1 where gains and covariance repeat those of the time before
    error: Array  # (T, m) one-step errors; NaN at a gap or while diffuse
    error_variance: Array  # (T, m)
    mean: Array  # (slots, p)
    cov: Array  # (slots, p, p)
    load: Array  # (slots, p, p) how the mean moves with ξ, before the fold
    fold_load: Array  # (p, p) the same for the prediction of time FOLD
    delta: Array  # (p, p + 1) δ is delta[:, :WIDTH] @ ξ + delta[:, -1]
    last: Array  # (p,) the filtered mean of time T, if KEPT is earlier
    unit: Array  # (p,) see `natural_units`
    info: Indices


@kernel
def empty_filtered(T: int, m: int, p: int, stride: int) -> Filtered:
    """Room for a filter run. With T = 0 it keeps nothing and only gives the likelihood."""
    slots = (T - 1) // stride + 2 if T else 0
    info = np.zeros(10, np.int64)
    info[STRIDE] = stride
    return Filtered(
        np.empty((T, m, p)),
        np.empty((T, m, p)),
        np.empty((T, m)),
        np.empty((T, m)),
        np.empty((T, m, p)),
        np.empty((T, m, m)),
        np.empty(T, np.int64),
        np.empty((T, m)),
        np.empty((T, m)),
        np.empty((slots, p)),
        np.empty((slots, p, p)),
        np.empty((slots, p, p)),
        np.empty((p, p)),
        np.empty((p, p + 1)),
        np.empty(p),
        np.empty(p),
        info,
    )


@inline
def slot(time: int, stride: int) -> int:
    """Where the filtered moments of `time` are kept, or -1 if they are not."""
    if time <= 1 or stride == 1:
        return time
    return (time - 1) // stride + 1 if (time - 1) % stride == 0 else -1


@inline
def kept_slot(out: Filtered, time: int) -> int:
    """`slot`, after a run."""
    return slot(time, out.info[STRIDE]) if time <= out.info[KEPT] else -1


@inline
def has_settled(now: Array, before: Array) -> bool:
    settled = True
    for i in range(len(now)):
        for j in range(i + 1):
            settled &= abs(now[i, j] - before[i, j]) <= ROUNDING * 0.5 * (now[i, i] + now[j, j])
    return settled


@inline
def filtered_mean(out: Filtered, time: int, xi: Array, mean: Array) -> None:
    """The filtered mean of a time that was kept, given ξ."""
    n = slot(time, out.info[STRIDE])
    copy(out.mean[n], mean)
    if time < out.info[FOLD]:
        add_dense_product(out.load[n], xi, mean)
