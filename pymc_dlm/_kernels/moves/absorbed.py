"""The basis and the sums of the absorbed-disturbance move.

The move rescales some disturbances, and all other noises and the start make up for it as best they
can. Its basis is the smoothed path of the *reduced* model, which lacks those disturbances, when
they are its intercepts and its data are zero. That is S − Ŝ, without ever summing S up.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.filtering.filtered import Filtered
from ..kalman.smoothing.means import smooth_into
from ..kalman.system import System
from ..linalg.dense import at, copy
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED
from .variances import Basis


class Absorption(NamedTuple):
    """`basis.w` starts as the disturbances to rescale."""

    basis: Basis
    reduced: System  # with zero means, and its own W, C0 and c
    filtered: Filtered
    rescaled: Indices  # (T or 1, p) 1 in the rows of W that the move changes
    pinned: Indices  # (p,) 1 for the states whose θ_0 stays, because its density changes
    zeros: Array  # (T, m) with the data's gaps
    r: Array  # (T + 1, p) scratch, like the next
    u: Array  # (T, m)
    gram: Array  # (1 + J, 1 + J)


@inline
def _without(cov: Array, dropped: Indices, out: Array) -> None:
    """Copy a covariance, with zeros in the rows and columns that `dropped` marks."""
    for i in range(len(cov)):
        for k in range(len(cov)):
            out[i, k] = 0.0 if dropped[i] or dropped[k] else cov[i, k]


@kernel
def _product(reduced: System, w: Array, v: Array, r: Array, u: Array) -> float:
    """Σ w'r + Σ v'u over the reduced model's noises.

    Those of a smoothed path are C0 r, W r and V u, so this is their whitened product with (w, v).
    """
    total = 0.0
    for time in range(len(w)):
        cov = reduced.W[at(reduced.W, time - 1)] if time else reduced.C0
        for k in range(w.shape[1]):
            if cov[k, k] > 0 and not math.isnan(w[time, k]):
                total += w[time, k] * r[time, k]
    for t in range(len(v)):
        for i in range(v.shape[1]):
            total += 0.0 if math.isnan(v[t, i]) else v[t, i] * u[t, i]
    return total


def absorb_disturbances(move: Absorption, rng: np.random.Generator) -> float:
    """Task: complete the basis, and write its Gram matrix. It fails if nothing can absorb."""
    basis, reduced, out = move.basis, move.reduced, move.filtered
    r, u, gram = move.r, move.u, move.gram
    model, path = basis.series.system, basis.series.path
    V = reduced.V
    T, m = u.shape
    for t in range(len(model.W)):
        _without(model.W[t], move.rescaled[t], reduced.W[t])
    _without(model.C0, move.pinned, reduced.C0)
    for j in range(len(basis.w)):
        w = basis.w[j]
        v = basis.v[j]
        copy(w[1:], reduced.c)
        if not smooth_into(reduced, move.zeros, out, basis.theta[j], w, r, u):
            return FAILED
        v.fill(0.0)
        for t in range(T):
            for k in range(w.shape[1]):
                w[t + 1, k] += reduced.c[t, k]
            for i in range(m):
                for k in range(m):
                    v[t, i] += V[at(V, t), i, k] * u[t, k]
        gram[0, j + 1] = gram[j + 1, 0] = _product(reduced, path.w, path.v, r, u)
        for k in range(j + 1):
            product = _product(reduced, basis.w[k], basis.v[k], r, u)
            gram[k + 1, j + 1] = gram[j + 1, k + 1] = product
    return 0.0
