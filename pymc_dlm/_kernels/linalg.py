"""Small dense and sparse matrix operations, in place and safe for singular covariances."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import Array, inline, kernel

LOG_2PI = math.log(2 * math.pi)
# A pivot this small beside its diagonal entry is rounding error on a true zero.
ROUNDING = 1e-13


class Sparse(NamedTuple):
    """The non-zero entries of a square matrix, by row; `size[0]` of them are in use."""

    row: NDArray[np.uint32]
    column: NDArray[np.uint32]
    value: Array
    size: NDArray[np.int64]


@kernel
def empty_sparse(p: int) -> Sparse:
    n = p * p
    return Sparse(
        np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n), np.zeros(1, np.int64)
    )


@kernel
def sparsify(M: Array, out: Sparse) -> None:
    n = 0
    for i in range(len(M)):
        for k in range(len(M)):
            if M[i, k] != 0:
                out.row[n], out.column[n], out.value[n] = i, k, M[i, k]
                n += 1
    out.size[0] = n


@kernel
def transposed(G: Sparse) -> Sparse:
    return Sparse(G.column, G.row, G.value, G.size)


@inline
def at(array: Array, t: int) -> int:
    """The index of time `t` on an axis that has length 1 when nothing varies."""
    return t if len(array) > 1 else 0


@inline
def copy(source: Array, out: Array) -> None:
    """Copy between contiguous arrays; a slice assignment is slower to run and to compile."""
    flat_source, flat_out = source.flat, out.flat
    for i in range(out.size):
        flat_out[i] = flat_source[i]


@inline
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inline
def add_product(G: Sparse, x: Array, out: Array) -> None:
    """out += G x."""
    for n in range(G.size[0]):
        out[G.row[n]] += G.value[n] * x[G.column[n]]


@inline
def add_dense_product(M: Array, x: Array, out: Array) -> None:
    """out += M x, over the first len(x) columns."""
    for i in range(len(out)):
        total = 0.0
        for k in range(len(x)):
            total += M[i, k] * x[k]
        out[i] += total


@kernel
def multiply(G: Sparse, M: Array, out: Array) -> None:
    """out = G M."""
    out.fill(0.0)
    for n in range(G.size[0]):
        i, k, g = G.row[n], G.column[n], G.value[n]
        for j in range(M.shape[1]):
            out[i, j] += g * M[k, j]


@kernel
def matmul(A: Array, B: Array) -> Array:
    out = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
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
    for i in range(len(M)):
        for j in range(len(M)):
            out[i, j] = 0.5 * (M[i, j] + M[j, i])


@kernel
def ldl(M: Array, floor: Array, U: Array, d: Array) -> bool:
    """Factor M = U' diag(d) U, with U unit upper triangular, and say if M is a covariance.

    A pivot at or under its `floor` counts as zero. A NaN floor leaves that row and column out,
    with d = 0. `floor` may be `d`.
    """
    n = len(M)
    valid = True
    for j in range(n):
        for i in range(n):
            used = i >= j and not (math.isnan(floor[i]) or math.isnan(floor[j]))
            U[j, i] = 0.5 * (M[i, j] + M[j, i]) if used else 0.0
    for j in range(n):
        pivot = U[j, j]
        if not math.isnan(floor[j]):
            valid &= -1e-9 * M[j, j] <= pivot < math.inf and M[j, j] >= 0
        d[j] = pivot if pivot > floor[j] else 0.0
        U[j, j] = 1.0
        inverse = 1.0 / pivot if d[j] > 0 else 0.0
        for i in range(j + 1, n):
            entry = U[j, i]
            if entry == 0:
                continue
            if d[j] == 0:
                valid &= entry * entry <= 1e-9 * M[i, i] * M[j, j]
            weight = entry * inverse
            for k in range(np.uint64(i), np.uint64(n)):
                U[i, k] -= weight * U[j, k]
            U[j, i] = weight
    return valid


@inline
def factor(M: Array, U: Array, d: Array) -> bool:
    """`ldl` of a whole covariance."""
    for j in range(len(M)):
        d[j] = 0.0 if math.isnan(M[j, j]) else ROUNDING * abs(M[j, j])
    return ldl(M, d, U, d)


@inline
def factor_present(M: Array, values: Array, U: Array, d: Array) -> bool:
    """`ldl` of the rows and columns where `values` is not NaN."""
    for j in range(len(M)):
        floor = 0.0 if math.isnan(M[j, j]) else ROUNDING * abs(M[j, j])
        d[j] = math.nan if math.isnan(values[j]) else floor
    return ldl(M, d, U, d)


@inline
def same_gaps(values: Array, t: int, other: int) -> bool:
    same = True
    for i in range(values.shape[1]):
        same &= math.isnan(values[t, i]) == math.isnan(values[other, i])
    return same


@inline
def decorrelate(U: Array, x: Array) -> None:
    """Solve U' z = x in place. NaN stays in the rows that the factor left out."""
    for j in range(len(x)):
        value = x[j]
        if not math.isnan(value):
            for i in range(np.uint64(j + 1), np.uint64(len(x))):
                x[i] -= U[j, i] * value


@inline
def back_substitute(U: Array, x: Array) -> None:
    """Solve U z = x in place."""
    for j in range(len(x) - 1, -1, -1):
        total = x[j]
        for i in range(np.uint64(j + 1), np.uint64(len(x))):
            total -= U[j, i] * x[i]
        x[j] = total


@kernel
def solve(U: Array, d: Array, x: Array) -> None:
    """Apply a generalised inverse of U' diag(d) U to x, in place."""
    decorrelate(U, x)
    for j in range(len(x)):
        x[j] = x[j] / d[j] if d[j] > 0 else 0.0
    back_substitute(U, x)


@inline
def add_noise(rng: np.random.Generator, U: Array, d: Array, out: Array) -> None:
    """out += a draw from N(0, U' diag(d) U)."""
    for j in range(len(d)):
        if d[j] > 0:
            z = math.sqrt(d[j]) * rng.standard_normal()
            for i in range(np.uint64(j), np.uint64(len(d))):
                out[i] += U[j, i] * z


@kernel
def draw_from_precision(rng: np.random.Generator, Q: Array, b: Array) -> bool:
    """Replace b by a draw from N(Q⁻¹b, Q⁻¹), and say whether Q has full rank."""
    U, d = np.empty_like(Q), np.empty_like(b)
    valid = factor(Q, U, d)
    add_noise(rng, U, d, b)
    solve(U, d, b)
    for pivot in d:
        valid &= pivot > 0
    return valid


@kernel
def factor_to_rank(M: Array, values: Array, U: Array, d: Array) -> None:
    """`factor_present`, for a caller that counts the pivots.

    A small pivot magnifies the rounding error in those after it, which must not pass for rank.
    """
    factor_present(M, values, U, d)
    least = 1.0
    for j in range(len(M)):
        if 0 < d[j] * least <= ROUNDING * M[j, j]:
            for k in range(len(M)):
                d[k] = 0.0 if d[k] > 0 and k < j else ROUNDING * abs(M[k, k]) / least
                d[k] = math.nan if math.isnan(values[k]) else d[k]
            ldl(M, d, U, d)
        if d[j] > 0:
            least = min(least, d[j] / M[j, j])
