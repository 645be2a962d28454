"""Small dense matrix operations."""

import math

import numpy as np

from ..runtime.jit import Array, Indices, inline, inline_reduction, kernel

LOG_2PI = math.log(2 * math.pi)


@inline
def at(array: Array, t: int) -> int:
    """The index of time `t` on an axis that has length 1 when nothing varies."""
    return t if len(array) > 1 else 0


@inline
def variance_of(cov: Array, t: int, i: int) -> float:
    """Diagonal entry i of covariance t, among matrices (T, n, n) or their diagonals (T, n, 1)."""
    return cov[t, i, i if cov.shape[2] > 1 else 0]


@inline
def is_diagonal(cov: Array, t: int) -> bool:
    """Whether covariance t is zero off its diagonal, as it is if `cov` holds only diagonals."""
    diagonal = True
    for i in range(cov.shape[2]):
        for j in range(i):
            diagonal &= cov[t, i, j] == 0 and cov[t, j, i] == 0
    return diagonal


@inline
def copy(source: Array, out: Array) -> None:
    """Copy between contiguous arrays; a slice assignment is slower to run and to compile."""
    source_entries = source.flat
    out_entries = out.flat
    for i in range(out.size):
        out_entries[i] = source_entries[i]


@inline_reduction
def dot(a: Array, b: Array) -> float:
    """The inner product, over the first len(a) entries."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inline
def add_dense_product(M: Array, x: Array, out: Array) -> None:
    """out += M x, over the first len(x) columns."""
    for i in range(len(out)):
        total = 0.0
        for k in range(len(x)):
            total += M[i, k] * x[k]
        out[i] += total


@kernel
def matmul(A: Array, B: Array) -> Array:
    out = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            # A G of many states is nearly all zeros.
            if A[i, k] == 0:
                continue
            for j in range(B.shape[1]):
                out[i, j] += A[i, k] * B[k, j]
    return out


@kernel
def transpose(M: Array) -> Array:
    out = np.empty((M.shape[1], M.shape[0]))
    for i in range(M.shape[0]):
        for j in range(M.shape[1]):
            out[j, i] = M[i, j]
    return out


@inline
def symmetrise(M: Array, out: Array) -> None:
    """out = (M + M') / 2."""
    for i in range(len(M)):
        for j in range(len(M)):
            out[i, j] = 0.5 * (M[i, j] + M[j, i])


@inline
def same_gaps(values: Array, t: int, other: int) -> bool:
    """Whether two rows are NaN in the same columns."""
    same = True
    for i in range(values.shape[1]):
        same &= math.isnan(values[t, i]) == math.isnan(values[other, i])
    return same


@kernel
def submatrix(M: Array, members: Indices) -> Array:
    """A copy of the rows and columns `members`."""
    out = np.empty((len(members), len(members)))
    for i in range(len(members)):
        for j in range(len(members)):
            out[i, j] = M[members[i], members[j]]
    return out
