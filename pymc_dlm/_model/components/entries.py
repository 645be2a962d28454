"""Matrices from entries that are numbers or expressions, with any batch axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..arguments import shape_of

# A sparse matrix: scalars, with any batch axes, by (row, column).
Entries = dict[tuple[int, int], Any]


def lag_entries(n: int) -> Entries:
    return {(k, k - 1): 1.0 for k in range(1, n)}


def rotation(first: int, angle: Any, damping: Any = 1.0) -> Entries:
    xp = pt if isinstance(angle, Variable) else np
    cos, sin = damping * xp.cos(angle), damping * xp.sin(angle)
    second = first + 1
    return {(first, first): cos, (first, second): sin, (second, first): -sin, (second, second): cos}


def concatenate(pieces: Sequence[Any], what: str) -> Any:
    """Join along the last axis, broadcasting the others."""
    shapes = [shape_of(x)[:-1] for x in pieces]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The components' {what} have shapes that disagree: {shapes}.") from None
    if not any(isinstance(x, Variable) for x in pieces):
        return np.concatenate([np.broadcast_to(x, shape + x.shape[-1:]) for x in pieces], -1)
    tensors = [pt.as_tensor_variable(x) for x in pieces]
    if shape not in ((), (1,)) or len(set(shapes)) > 1:
        zeros = sum(pt.zeros_like(x[..., :1]) for x in tensors)
        tensors = [x + pt.specify_broadcastable(zeros, -1) for x in tensors]
    return pt.concatenate(tensors, -1)


def stack_scalars(scalars: Sequence[Any], what: str) -> Any:
    return concatenate(
        [(x if isinstance(x, Variable) else np.asarray(x, float))[..., None] for x in scalars], what
    )


def matrix_of(entries: Entries, p: int, what: str) -> Any:
    """(..., p, p), with the constant entries kept out of the graph."""
    base = np.zeros((p, p))
    rest = {}
    for place, value in entries.items():
        if isinstance(value, Variable) or np.ndim(value):
            rest[place] = value
        else:
            base[place] = value
    if not rest:
        return base
    values, (rows, columns) = stack_scalars(list(rest.values()), what), np.transpose(list(rest))
    if isinstance(values, Variable):
        shape = [size or values.shape[i] for i, size in enumerate(values.type.shape[:-1])]
        return pt.broadcast_to(base, [*shape, p, p])[..., rows, columns].set(values)
    base = np.tile(base, (*values.shape[:-1], 1, 1))
    base[..., rows, columns] = values
    return base


def with_blocks(matrix: Any, blocks: Sequence[tuple[slice, Any]], what: str) -> Any:
    """A matrix with square blocks set on its diagonal. All may have batch axes."""
    for at, block in blocks:
        shapes = [shape_of(x)[:-2] for x in (matrix, block)]
        try:
            batch = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"The components' {what} have shapes that disagree: {shapes}."
            ) from None
        if not any(isinstance(x, Variable) for x in (matrix, block)):
            matrix = np.broadcast_to(matrix, batch + matrix.shape[-2:]).copy()
            matrix[..., at, at] = block
        else:
            matrix = matrix + pt.zeros_like(block[..., :1, :1]) if batch != shapes[0] else matrix
            matrix = pt.as_tensor_variable(matrix)[..., at, at].set(block)
    return matrix
