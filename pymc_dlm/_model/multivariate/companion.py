"""The matrices of a vector autoregression whose lags are states.

They are made by setting blocks, and not by products, so that their graphs stay small.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._kernels.runtime.jit import Indices
from ..._types import ArrayOrTensor

Place: TypeAlias = tuple[slice | Indices, ...]


def with_block(matrix: ArrayOrTensor, place: Place, block: ArrayOrTensor) -> ArrayOrTensor:
    """A copy of the matrix with some entries set. It is an array unless either is an expression."""
    if isinstance(matrix, Variable) or isinstance(block, Variable):
        return pt.as_tensor_variable(matrix)[place].set(block)
    copy = matrix.copy()
    copy[place] = block
    return copy


def padded(block: ArrayOrTensor, rows: int, columns: int, shape: tuple[int, int]) -> ArrayOrTensor:
    """A matrix of zeros that has this block, of `rows` by `columns`, in its first corner."""
    if (rows, columns) == shape:
        return block
    return with_block(np.zeros(shape), (slice(rows), slice(columns)), block)


def transition(phi: ArrayOrTensor, k: int, lags: int, depth: int, p: int) -> ArrayOrTensor:
    """G, (p, p), whose first states hold `depth` times of k series. phi is (lags, k, k)."""
    G = np.zeros((p, p))
    lagged = np.arange(k, k * depth)
    G[lagged, lagged - k] = 1
    side_by_side = phi.transpose(1, 0, 2).reshape((k, lags * k))
    return with_block(G, (slice(k), slice(lags * k)), side_by_side)


def unknown_entries(phi: ArrayOrTensor, k: int, lags: int) -> Indices:
    """(n, 2): the rows and columns of the entries of `transition` that are not constant."""
    return np.argwhere(np.full((k, lags * k), isinstance(phi, Variable))).copy()


def lagged_names(names: Sequence[str], depth: int) -> tuple[str, ...]:
    """The names of the states that hold some series and their lags."""
    lagged = [f"{name}_lag{lag}" for lag in range(1, depth) for name in names]
    return (*names, *lagged)
