"""What the zeros and the unknowns of a DLM's traced matrices say, whatever the draw."""

import numpy as np

from .._graph.nodes import Node, Tensor, is_symbolic
from .._kernels.runtime.jit import Indices
from .._types import Mask


def _anywhere(mask: Mask) -> Mask:
    """Reduce the axes of series and times, which leaves those of a matrix."""
    return mask.any(tuple(range(mask.ndim - 2)))


def nonzero_entries(matrix: Tensor) -> Mask:
    """The entries that may differ from zero, in some series and at some time."""
    return _anywhere(matrix != 0)


def listed_entries(matrix: Tensor) -> Indices:
    """(n, 2): the rows and columns of `nonzero_entries`, by row, as kernels take them."""
    return np.argwhere(nonzero_entries(matrix)).copy()


def coupled_rows(matrix: Tensor) -> Mask:
    """The rows of a square matrix that have, or whose columns have, an entry off the diagonal."""
    links = nonzero_entries(matrix)
    np.fill_diagonal(links, False)
    return links.any(0) | links.any(1)


def unknown_entries(matrix: Tensor) -> Mask:
    """The entries that depend on the draw, in some series and at some time."""
    if not is_symbolic(matrix):
        return np.zeros(matrix.shape[-2:], bool)
    is_node = [isinstance(x, Node) for x in matrix.ravel().tolist()]
    return _anywhere(np.array(is_node, bool).reshape(matrix.shape))


def changes_over_time(matrix: Tensor) -> bool:
    """Whether a matrix, (..., T or 1, rows, columns), is not the same at all times."""
    return bool((matrix[..., 1:, :, :] != matrix[..., :1, :, :]).any())


def reached_from(is_source: Mask, links: Mask) -> Mask:
    """The sources, and all that they lead to. `links[i, j]` says that j leads to i."""
    is_reached = is_source.copy()
    is_new = is_source
    while is_new.any():
        is_new = links[:, is_new].any(1) & ~is_reached
        is_reached |= is_new
    return is_reached


def block(matrix: Tensor, rows: Indices, columns: Indices) -> Tensor:
    """Some rows and columns of a matrix that has leading axes."""
    return matrix[..., rows[:, None], columns]
