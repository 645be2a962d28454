"""Finding that V is diagonal at all values of its unknowns, so that kernels can take it compact.

A compact V, (..., T or 1, m, 1), holds only the diagonals. The likelihood and its gradient then
cost m for each time, and not m². A V that is not shown to be diagonal stays whole, and is slower.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._graph.nodes import Tensor
from .._graph.operations import unbatched_name
from .._graph.sparsity import is_nonzero
from .._graph.tracer import Tracer, is_constant
from .arguments import is_diagonal

# With fewer columns than this, the whole V costs no more.
_MIN_COLUMNS = 8


def compact_tensor(V: Tensor) -> Tensor | None:
    """The compact form of a traced V, or None if it has none or gains nothing by it."""
    if V.shape[-1] < _MIN_COLUMNS or not is_diagonal(is_nonzero(V)):
        return None
    return np.diagonal(V, axis1=-2, axis2=-1)[..., None]


def compact_or_whole(V: TensorVariable) -> TensorVariable:
    """A V as an expression, compact if its graph shows that it can be."""
    if (V.type.shape[-1] or 0) < _MIN_COLUMNS or not _is_always_diagonal(V):
        return V
    return _diagonal(V)[..., None]


def _wrapped(matrix: TensorVariable) -> TensorVariable | None:
    """The matrices that these merely repeat or annotate, if that is how they were made."""
    if matrix.owner is None:
        return None
    op = matrix.owner.op
    inner = matrix.owner.inputs[0]
    if unbatched_name(op) == "SpecifyShape":
        return inner
    if unbatched_name(op) == "DimShuffle" and inner.ndim >= 2:
        added = ("x",) * (matrix.ndim - inner.ndim)
        new_time_axis = (*range(inner.ndim - 2), *added, inner.ndim - 2, inner.ndim - 1)
        if tuple(op.new_order) in ((*added, *range(inner.ndim)), new_time_axis):
            return inner
    return None


def _sets_diagonal(matrix: TensorVariable) -> bool:
    """Whether it is made as `zeros[i, i].set(x)` is, with constant indices."""
    target, _, *indices = matrix.owner.inputs
    if matrix.ndim != 2 or len(indices) != 2 or not all(map(is_constant, indices)):
        return False
    rows, columns = map(Tracer(), indices)
    is_vector = isinstance(rows, np.ndarray) and rows.ndim == 1 and rows.dtype.kind in "iu"
    return is_vector and np.array_equal(rows, columns) and _is_always_diagonal(target)


def _is_always_diagonal(matrix: TensorVariable) -> bool:
    """Whether square matrices are zero off the diagonal, whatever the unknowns and the data."""
    # A row or a column that broadcasts fills the whole matrix.
    if any(matrix.type.broadcastable[-2:]):
        return False
    if is_constant(matrix):
        return is_diagonal(Tracer()(matrix))
    inner = _wrapped(matrix)
    if inner is not None:
        return _is_always_diagonal(inner)
    if matrix.owner is None:
        return False
    op = matrix.owner.op
    inputs = matrix.owner.inputs
    name = unbatched_name(op)
    if name == "Mul":
        return any(map(_is_always_diagonal, inputs))
    if name in ("Add", "Sqr", "Cast"):
        return all(map(_is_always_diagonal, inputs))
    if name == "AllocDiag":
        return op.offset == 0 and {op.axis1, op.axis2} == {matrix.ndim - 2, matrix.ndim - 1}
    return name == "AdvancedIncSubtensor" and _sets_diagonal(matrix)


def _diagonal(matrix: TensorVariable) -> TensorVariable:
    """The diagonals of matrices, or of what broadcasts against them.

    They are taken from the factors of a product, so that no matrix is formed for each time.
    """
    has_one_row, has_one_column = matrix.type.broadcastable[-2:]
    if has_one_column:
        return matrix[..., 0]
    if has_one_row:
        return matrix[..., 0, :]
    if is_constant(matrix):
        diagonals = np.diagonal(Tracer()(matrix), axis1=-2, axis2=-1)
        return pt.constant(diagonals.copy())
    inner = _wrapped(matrix)
    if inner is not None:
        op = matrix.owner.op
        if unbatched_name(op) == "SpecifyShape":
            return pt.specify_shape(_diagonal(inner), matrix.type.shape[:-1])
        return _diagonal(inner).dimshuffle(op.new_order[:-1])
    if matrix.owner is not None and unbatched_name(matrix.owner.op) == "Mul":
        return pt.mul(*map(_diagonal, matrix.owner.inputs))
    return pt.diagonal(matrix, axis1=-2, axis2=-1)
