"""What a filter run leaves for backward passes. See `diffuse` for δ, ξ and the fold."""

from typing import NamedTuple

import numpy as np

from ...linalg.dense import add_dense_product, copy
from ...linalg.factors import ROUNDING
from ...runtime.jit import Array, Indices, inline, kernel

# The entries of `Filtered.info`.
FOLD = 0  # δ is folded in just before the observations of this time
WIDTH = 1  # the number of entries in δ
STRIDE = 2  # moments are kept for time 0 and every STRIDE-th time from 1; see `slot`
CORRELATED = 3  # whether V is not diagonal
EXACT = 4  # whether V is singular
STATUS = 5  # FINE, or why the run failed
CULPRIT = 6  # after UNIDENTIFIED, the first entry of δ that the data leave unknown
ANCHOR = 7  # the first row with an observation
KEPT = 8  # the last time whose moments may have been kept; T if STRIDE is 1 or CAREFUL is set
CAREFUL = 9  # set by the caller, to rule out the rank-one recursions
_INFO_SIZE = 10
# The values of STATUS.
FINE, BAD_V, BAD_W, BAD_C0, NO_NOISE, UNIDENTIFIED, OVERFLOW = range(7)
# A stride that keeps enough moments to stop rounding error from growing along a path.
CHECKPOINT_STRIDE = 16


class Filtered(NamedTuple):
    """What the filter leaves for backward passes.

    Row t of a per-observation array is time t + 1, after V has been made diagonal.
    """

    f: Array  # (T, m, p) rows of F
    K: Array  # (T, m, p) gains
    s: Array  # (T, m) innovation variances given δ; 0 at a gap
    e: Array  # (T, m) innovations at ξ = 0
    E: Array  # (T, m, p) how the predictions move with ξ, before the fold
    steady: Indices  # (T,) 1 where gains and covariance repeat those of the time before
    error: Array  # (T, m) one-step errors; NaN at a gap or while diffuse
    error_variance: Array  # (T, m)
    mean: Array  # (slots, p) filtered means
    cov: Array  # (slots, p, p) filtered covariances
    load: Array  # (slots, p, p) how the mean moves with ξ, before the fold
    fold_load: Array  # (p, p) the same for the prediction of time FOLD
    delta: Array  # (p, p + 1) δ is delta[:, :WIDTH] @ ξ + delta[:, -1]
    last: Array  # (p,) the filtered mean of time T, if KEPT is earlier
    unit: Array  # (p,) see `natural_units`
    info: Indices


@kernel
def empty_filtered(T: int, m: int, p: int, stride: int) -> Filtered:
    """The arrays for a filter run. With T = 0 it keeps nothing, and gives only the likelihood."""
    slots = (T - 1) // stride + 2 if T else 0
    info = np.zeros(_INFO_SIZE, np.int64)
    info[STRIDE] = stride
    return Filtered(
        f=np.empty((T, m, p)),
        K=np.empty((T, m, p)),
        s=np.empty((T, m)),
        e=np.empty((T, m)),
        E=np.empty((T, m, p)),
        steady=np.empty(T, np.int64),
        error=np.empty((T, m)),
        error_variance=np.empty((T, m)),
        mean=np.empty((slots, p)),
        cov=np.empty((slots, p, p)),
        load=np.empty((slots, p, p)),
        fold_load=np.empty((p, p)),
        delta=np.empty((p, p + 1)),
        last=np.empty(p),
        unit=np.empty(p),
        info=info,
    )


@inline
def slot(time: int, stride: int) -> int:
    """Where the filtered moments of `time` are kept, or -1 if they are not."""
    if time <= 1 or stride == 1:
        return time
    return (time - 1) // stride + 1 if (time - 1) % stride == 0 else -1


@inline
def kept_slot(out: Filtered, time: int) -> int:
    """`slot` after a run, in which the rank-one recursions may have kept no moments."""
    return slot(time, out.info[STRIDE]) if time <= out.info[KEPT] else -1


@inline
def has_settled(now: Array, before: Array) -> bool:
    """Whether two covariances differ by no more than rounding error."""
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
