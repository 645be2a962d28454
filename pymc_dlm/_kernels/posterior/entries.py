"""Products with matrices of any shape that are mostly zero, as those of many columns are."""

import numpy as np

from ..linalg.sparse import Sparse
from ..runtime.jit import Array, kernel


@kernel
def entries_of(M: Array) -> Sparse:
    """The non-zero entries of M, by row. NaN is one of them."""
    count = 0
    for i in range(M.shape[0]):
        for k in range(M.shape[1]):
            count += M[i, k] != 0
    row, column = np.empty(count, np.uint32), np.empty(count, np.uint32)
    value = np.empty(count)
    size = np.empty(1, np.int64)
    size[0] = count
    n = 0
    for i in range(M.shape[0]):
        for k in range(M.shape[1]):
            if M[i, k] != 0:
                row[n], column[n], value[n] = i, k, M[i, k]
                n += 1
    return Sparse(row=row, column=column, value=value, size=size)
