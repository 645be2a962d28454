"""Matrices from entries that are numbers or expressions, with any batch axes.

Throughout, `what` is how an error refers to the entries, as in "variances".
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..._types import ArrayOrTensor
from ..arguments import shape_of

# One scalar for each series.
Entry: TypeAlias = float | ArrayOrTensor
# A sparse matrix: its entries by (row, column).
Entries: TypeAlias = dict[tuple[int, int], Entry]


def lag_entries(n: int) -> Entries:
    """The entries of G that make each of n states the last value of the state before it."""
    return {(k, k - 1): 1.0 for k in range(1, n)}


def identity_entries(n: int) -> Entries:
    return {(k, k): 1.0 for k in range(n)}


def diagonal_entries(diagonal: ArrayOrTensor, n: int) -> Entries:
    """The entries of a matrix that has this diagonal, of shape (..., n)."""
    return {(k, k): diagonal[..., k] for k in range(n)}


def rotation(first: int, angle: Entry, damping: Entry = 1.0) -> Entries:
    """The entries of G that turn the states `first` and `first + 1` by an angle."""
    module = pt if isinstance(angle, Variable) else np
    cos = damping * module.cos(angle)
    sin = damping * module.sin(angle)
    second = first + 1
    return {(first, first): cos, (first, second): sin, (second, first): -sin, (second, second): cos}


def _common_shape(shapes: list[tuple[int, ...]], what: str) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The components' {what} have shapes that disagree: {shapes}.") from None


def concatenate(pieces: Sequence[ArrayOrTensor], what: str) -> ArrayOrTensor:
    """Join along the last axis, broadcasting the others."""
    shapes = [shape_of(x)[:-1] for x in pieces]
    shape = _common_shape(shapes, what)
    if not any(isinstance(x, Variable) for x in pieces):
        return np.concatenate([np.broadcast_to(x, shape + x.shape[-1:]) for x in pieces], -1)
    tensors = [pt.as_tensor_variable(x) for x in pieces]
    if shape not in ((), (1,)) or len(set(shapes)) > 1:
        # Adding zeros broadcasts the pieces without fixing lengths that pm.set_data may change.
        zeros = sum(pt.zeros_like(x[..., :1]) for x in tensors)
        tensors = [x + pt.specify_broadcastable(zeros, -1) for x in tensors]
    return pt.concatenate(tensors, -1)


def stack_scalars(scalars: Sequence[Entry], what: str) -> ArrayOrTensor:
    """A vector, (..., n), of n scalars."""
    arrays = [x if isinstance(x, Variable) else np.asarray(x, float) for x in scalars]
    return concatenate([x[..., None] for x in arrays], what)


def matrix_of(entries: Entries, p: int, what: str) -> ArrayOrTensor:
    """The dense matrix, (..., p, p), with the constant entries kept out of the graph."""
    constants = np.zeros((p, p))
    others = {}
    for place, value in entries.items():
        if isinstance(value, Variable) or np.ndim(value):
            others[place] = value
        else:
            constants[place] = value
    if not others:
        return constants

    values = stack_scalars(list(others.values()), what)
    rows, columns = np.transpose(list(others))
    if isinstance(values, Variable):
        batch = [size or values.shape[i] for i, size in enumerate(values.type.shape[:-1])]
        return pt.broadcast_to(constants, [*batch, p, p])[..., rows, columns].set(values)
    matrix = np.tile(constants, (*values.shape[:-1], 1, 1))
    matrix[..., rows, columns] = values
    return matrix


def with_blocks(
    matrix: ArrayOrTensor, blocks: Sequence[tuple[slice, ArrayOrTensor]], what: str
) -> ArrayOrTensor:
    """A matrix with square blocks set on its diagonal. All may have batch axes."""
    for states, block in blocks:
        matrix_batch = shape_of(matrix)[:-2]
        batch = _common_shape([matrix_batch, shape_of(block)[:-2]], what)
        if isinstance(matrix, Variable) or isinstance(block, Variable):
            if batch != matrix_batch:
                matrix = matrix + pt.zeros_like(block[..., :1, :1])
            matrix = pt.as_tensor_variable(matrix)[..., states, states].set(block)
        else:
            matrix = np.broadcast_to(matrix, batch + matrix.shape[-2:]).copy()
            matrix[..., states, states] = block
    return matrix
