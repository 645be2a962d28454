"""A square matrix as its non-zero entries."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.jit import Array, inline, inline_counted, kernel


class Sparse(NamedTuple):
    """The non-zero entries of a square matrix, by row; `size[0]` of them are in use."""

    row: NDArray[np.uint32]
    column: NDArray[np.uint32]
    value: Array
    size: NDArray[np.int64]


@inline_counted
def empty_sparse(p: int) -> Sparse:
    """A p × p matrix of zeros, with arrays that can hold all its entries."""
    n = p * p
    return Sparse(
        row=np.empty(n, np.uint32),
        column=np.empty(n, np.uint32),
        value=np.empty(n),
        size=np.zeros(1, np.int64),
    )


@kernel
def sparsify(M: Array, out: Sparse) -> None:
    """Write the non-zero entries of M into `out`."""
    n = 0
    for i in range(len(M)):
        for k in range(len(M)):
            if M[i, k] != 0:
                out.row[n], out.column[n], out.value[n] = i, k, M[i, k]
                n += 1
    out.size[0] = n


@inline
def corner_of(G: Sparse, p: int) -> int:
    """The least r for which G is an r × r block followed by an identity."""
    r = p
    n = G.size[0] - 1
    while n >= 0 and G.row[n] == G.column[n] == r - 1 and G.value[n] == 1:
        if n > 0 and G.row[n - 1] == G.row[n]:
            break
        r = r - 1
        n = n - 1
    for k in range(n + 1):
        r = max(r, G.column[k] + 1)
    return r


@kernel
def transposed(G: Sparse) -> Sparse:
    """A view of G', which follows later changes to G. Its entries are not in row order."""
    return Sparse(row=G.column, column=G.row, value=G.value, size=G.size)


@inline
def add_product(G: Sparse, x: Array, out: Array) -> None:
    """out += G x."""
    row = np.uint32(0)
    total = out[0]
    for n in range(G.size[0]):
        # A run of entries in one row stays in a register.
        if G.row[n] != row:
            out[row], row, total = total, G.row[n], out[G.row[n]]
        total += G.value[n] * x[G.column[n]]
    out[row] = total


@kernel
def multiply(G: Sparse, M: Array, out: Array) -> None:
    """out = G M."""
    out.fill(0.0)
    for n in range(G.size[0]):
        i = G.row[n]
        k = G.column[n]
        g = G.value[n]
        for j in range(M.shape[1]):
            out[i, j] += g * M[k, j]
