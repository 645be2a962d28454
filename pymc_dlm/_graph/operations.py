"""The scalar code for PyTensor's Ops: what each one writes on a tape, given tensors of nodes.

Elementwise Ops are listed in three tables, and each of the others has a *handler*. An Op that is
not here, and any that a user wrote, is called back in Python instead; see `fallback`.

Ops are matched by class name, which is stable across PyTensor's versions where import paths are
not. In this module `Op` is an operation of the tape, and `node` is a node of PyTensor's graph.
"""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op as PyTensorOp
from pytensor.tensor.blockwise import Blockwise

from .._kernels.runtime.tape import Op
from .._types import Mask
from .nodes import Tape, Tensor, Value, is_symbolic
from .sparsity import has_finite_constants, is_large, is_nonzero, shared_terms

# Takes the tape, PyTensor's node and its inputs. Returns the output or a list of the outputs, or
# None for a case that it does not cover.
Handler = Callable[..., Tensor | list[Tensor] | None]

# Elementwise Ops that are one operation of the tape.
_DIRECT = {
    "Sub": Op.SUB,
    "TrueDiv": Op.DIV,
    "Pow": Op.POW,
    "Switch": Op.SWITCH,
    "LT": Op.LT,
    "LE": Op.LE,
    "EQ": Op.EQ,
    "Exp": Op.EXP,
    "Expm1": Op.EXPM1,
    "Log": Op.LOG,
    "Log1p": Op.LOG1P,
    "Sqrt": Op.SQRT,
    "Abs": Op.ABS,
    "Sign": Op.SIGN,
    "Floor": Op.FLOOR,
    "Sin": Op.SIN,
    "Cos": Op.COS,
    "ArcTan": Op.ATAN,
    "Tanh": Op.TANH,
    "Sigmoid": Op.SIGMOID,
    "Softplus": Op.SOFTPLUS,
    "GammaLn": Op.GAMMALN,
    "Erf": Op.ERF,
    "Erfc": Op.ERFC,
    "Erfcx": Op.ERFCX,
}
# Elementwise Ops that take any number of arguments, and can also reduce an axis.
_ASSOCIATIVE = {
    "Add": Op.ADD,
    "Mul": Op.MUL,
    "AND": Op.AND,
    "OR": Op.OR,
    "Maximum": Op.MAX,
    "Minimum": Op.MIN,
    "ScalarMaximum": Op.MAX,
    "ScalarMinimum": Op.MIN,
}
# Elementwise Ops that are written with other operations. `f` is `Tape.apply`.
_COMPOSED: dict[str, Callable[..., Value]] = {
    "Identity": lambda f, x: x,
    "Neg": lambda f, x: f(Op.MUL, -1.0, x),
    "Sqr": lambda f, x: f(Op.MUL, x, x),
    "Reciprocal": lambda f, x: f(Op.DIV, 1.0, x),
    "GT": lambda f, a, b: f(Op.LT, b, a),
    "GE": lambda f, a, b: f(Op.LE, b, a),
    "NEQ": lambda f, a, b: f(Op.EQ, f(Op.EQ, a, b), 0.0),
    "Invert": lambda f, x: f(Op.EQ, x, 0.0),
    "IsNan": lambda f, x: f(Op.EQ, f(Op.EQ, x, x), 0.0),
    "IsInf": lambda f, x: f(Op.EQ, f(Op.ABS, x), math.inf),
    "Clip": lambda f, x, low, high: f(Op.SWITCH, f(Op.LT, x, low), low, f(Op.MIN, x, high)),
    "Log2": lambda f, x: f(Op.DIV, f(Op.LOG, x), math.log(2)),
    "Log10": lambda f, x: f(Op.DIV, f(Op.LOG, x), math.log(10)),
    "Tan": lambda f, x: f(Op.DIV, f(Op.SIN, x), f(Op.COS, x)),
    "Log1mexp": lambda f, x: f(
        Op.SWITCH,
        f(Op.LT, x, -math.log(2)),
        f(Op.LOG1P, f(Op.SUB, 0.0, f(Op.EXP, x))),
        f(Op.LOG, f(Op.SUB, 0.0, f(Op.EXPM1, x))),
    ),
}
# What arithmetic means where its result is boolean.
_ON_BOOLEANS = {"Add": "OR", "Mul": "AND"}

# Ops that only move entries, so that their own `perform` works on arrays of nodes. The number says
# how many leading inputs hold entries. The other inputs are indices or sizes.
MOVERS = {
    "DimShuffle": 1,
    "Reshape": 1,
    "ExtractDiag": 1,
    "Split": 1,
    "JoinDims": 1,
    "SplitDims": 1,
    "Subtensor": 1,
    "AdvancedSubtensor": 1,
    "AdvancedSubtensor1": 1,
    "IncSubtensor": 2,
    "AdvancedIncSubtensor": 2,
    "AdvancedIncSubtensor1": 2,
}
# Ops whose output has the values of their first input.
PASS_THROUGH = {
    "SpecifyShape",
    "TensorFromScalar",
    "ScalarFromTensor",
    "DeepCopyOp",
    "ViewOp",
    "TensorFromXTensor",
    "XTensorFromTensor",
    "Rename",
}
# Ops that read the shape of their input, and not its values.
SHAPE_OPS = {"Shape", "Shape_i"}


def op_name(op: PyTensorOp) -> str:
    """The name of an Op, or of the one that it broadcasts. It is empty if a user wrote the Op."""
    name = type(op).__name__
    if name == "Elemwise":
        return op_name(op.scalar_op)
    if name == "Blockwise":
        return op_name(op.core_op)
    is_known = type(op).__module__.startswith(("pytensor.", "pymc.", "pymc_dlm."))
    return name if is_known else ""


def unbatched_name(op: PyTensorOp) -> str:
    """As `op_name`, but empty for a `Blockwise`, whose core Op's rules miss the batch axes."""
    return "" if isinstance(op, Blockwise) else op_name(op)


def as_objects(tensor: Tensor | Value) -> Tensor:
    """A tensor with dtype object, whose entries are nodes or Python floats."""
    array = np.asarray(tensor)
    if is_symbolic(array):
        return array
    return array.astype(np.float64).astype(object)


def _at_every_entry(function: Callable[..., Value], *tensors: Tensor | Value) -> Tensor:
    ufunc = np.frompyfunc(function, len(tensors), 1)
    with np.errstate(all="ignore"):
        result = ufunc(*map(as_objects, tensors))
    return np.asarray(result, object)


def _at_some_entries(
    function: Callable[..., Value], tensors: list[Tensor], where: Mask, elsewhere: Value
) -> Tensor:
    shape = np.broadcast_shapes(*(x.shape for x in tensors))
    where = np.broadcast_to(where, shape)
    result = np.full(shape, elsewhere, object)
    result[where] = _at_every_entry(function, *(np.broadcast_to(x, shape)[where] for x in tensors))
    return result


def broadcast(function: Callable[..., Value], *tensors: Tensor | Value) -> Tensor:
    """Apply a function of values to tensors, entry by entry, under NumPy's broadcasting."""
    arrays = [np.asarray(x) for x in tensors]
    if is_large(*arrays):
        is_needed = reduce(np.logical_or, [is_nonzero(x) for x in arrays if x.size != 1])
        if not is_needed.all():
            # Wherever all but the scalars are zero, the result is the same.
            at_zeros = function(*(as_objects(x).item() if x.size == 1 else 0.0 for x in arrays))
            return _at_some_entries(function, arrays, where=is_needed, elsewhere=at_zeros)
    return _at_every_entry(function, *arrays)


def apply_to_entries(tape: Tape, op: Op, *tensors: Tensor | Value) -> Tensor:
    """`Tape.apply` for each entry of some tensors that broadcast."""
    function = partial(tape.apply, op)
    arrays = [np.asarray(x) for x in tensors]
    if op in (Op.MUL, Op.DIV) and is_large(*arrays) and all(map(has_finite_constants, arrays)):
        left, right = map(is_nonzero, arrays)
        is_needed = (left & right) if op is Op.MUL else (left | ~right)
        if not is_needed.all():
            return _at_some_entries(function, arrays, where=is_needed, elsewhere=0.0)
    return broadcast(function, *arrays)


def _as_booleans(tape: Tape, tensor: Tensor) -> Tensor:
    """1 where an entry is not 0, and 0 elsewhere."""
    return broadcast(partial(_COMPOSED["NEQ"], tape.apply, 0.0), tensor)


def _has_boolean_result(node: Apply) -> bool:
    return node.outputs[0].type.dtype == "bool"


def _is_bitwise(name: str, node: Apply) -> bool:
    """Whether a logical Op works on the bits of integers, which a tape of floats cannot do."""
    return name in ("AND", "OR", "Invert") and not _has_boolean_result(node)


def _cast(tape: Tape, node: Apply, x: Tensor) -> Tensor | None:
    before = np.dtype(node.inputs[0].type.dtype)
    after = np.dtype(node.outputs[0].type.dtype)
    if after.kind == "b":
        return _as_booleans(tape, x)
    if after.kind == "f" or np.can_cast(before, after):
        return x
    return None


def _elementwise(tape: Tape, node: Apply, *inputs: Tensor) -> Tensor | None:
    name = op_name(node.op)
    if _is_bitwise(name, node):
        return None
    if _has_boolean_result(node):
        name = _ON_BOOLEANS.get(name, name)
    if name == "Cast":
        return _cast(tape, node, *inputs)
    if name in _ASSOCIATIVE:
        return reduce(partial(apply_to_entries, tape, _ASSOCIATIVE[name]), inputs)
    if name in _DIRECT:
        return apply_to_entries(tape, _DIRECT[name], *inputs)
    if name in _COMPOSED:
        return broadcast(partial(_COMPOSED[name], tape.apply), *inputs)
    return None


def _fold_last(tape: Tape, op: Op, tensor: Tensor) -> Tensor:
    """Reduce the last axis of a tensor."""
    *leading, length = tensor.shape
    matrix = tensor.reshape(math.prod(leading), length)
    if op is Op.ADD and is_large(matrix):
        rows = [
            row[is_term].tolist() for row, is_term in zip(matrix, is_nonzero(matrix), strict=True)
        ]
    else:
        rows = matrix.tolist()
    return np.array([tape.fold(op, row) for row in rows], object).reshape(leading)


def _reduce(tape: Tape, node: Apply, x: Tensor) -> Tensor | None:
    name = op_name(node.op.scalar_op)
    if name not in _ASSOCIATIVE or _is_bitwise(name, node):
        return None
    if _has_boolean_result(node):
        name = _ON_BOOLEANS.get(name, name)
        if node.inputs[0].type.dtype != "bool":
            x = _as_booleans(tape, x)
    # The axes to reduce are moved to the end, and merged into one.
    axes = range(x.ndim) if node.op.axis is None else node.op.axis
    n_kept = x.ndim - len(axes)
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    merged = moved.reshape(*moved.shape[:n_kept], math.prod(moved.shape[n_kept:]))
    return _fold_last(tape, _ASSOCIATIVE[name], merged)


def _sparse_product(tape: Tape, a: Tensor, b: Tensor) -> Tensor:
    """The product of two matrices, from only those terms in which neither factor is zero."""
    a = as_objects(a)
    b = as_objects(b)
    result = np.full((len(a), b.shape[1]), 0.0, object)
    for (i, j), inner in shared_terms(a, b).items():
        products = [tape.apply(Op.MUL, a[i, k], b[k, j]) for k in inner]
        result[i, j] = tape.fold(Op.ADD, products)
    return result


def _dot(tape: Tape, node: Apply, a: Tensor, b: Tensor) -> Tensor:
    left = a[..., None, :] if b.ndim == 2 else a
    has_large_matrices = a.ndim == b.ndim == 2 and is_large(left, b.T)
    if has_large_matrices and has_finite_constants(a) and has_finite_constants(b):
        return _sparse_product(tape, a, b)
    products = apply_to_entries(tape, Op.MUL, left, b.T)
    return _fold_last(tape, Op.ADD, products)


def _subtract_products(tape: Tape, value: Value, a: Tensor, b: Tensor) -> Value:
    """value − a · b, for two vectors."""
    for x, y in zip(a, b, strict=True):
        value = tape.apply(Op.SUB, value, tape.apply(Op.MUL, x, y))
    return value


def _cholesky(tape: Tape, node: Apply, matrix: Tensor) -> Tensor:
    M = matrix if node.op.lower else matrix.T
    L = as_objects(np.zeros(M.shape))
    for i in range(len(M)):
        for j in range(i + 1):
            rest = _subtract_products(tape, M[i, j], L[i, :j], L[j, :j])
            if i == j:
                L[i, j] = tape.apply(Op.SQRT, rest)
            else:
                L[i, j] = tape.apply(Op.DIV, rest, L[j, j])
    return L if node.op.lower else L.T


def _substitute(
    tape: Tape, triangle: Tensor, b: Tensor, *, is_lower: bool, has_unit_diagonal: bool = False
) -> Tensor:
    """Solve a triangular system for a vector or a matrix b."""
    # An upper triangle is a lower one once its rows and columns are reversed.
    order = slice(None, None, 1 if is_lower else -1)
    L = as_objects(triangle)[order, order]
    x = as_objects(b).reshape(len(b), -1)[order].copy()
    for i, column in np.ndindex(x.shape):
        rest = _subtract_products(tape, x.item(i, column), L[i, :i], x[:i, column])
        x[i, column] = rest if has_unit_diagonal else tape.apply(Op.DIV, rest, L.item(i, i))
    return x[order].reshape(b.shape)


def _solve_triangular(tape: Tape, node: Apply, triangle: Tensor, b: Tensor) -> Tensor:
    op = node.op
    return _substitute(tape, triangle, b, is_lower=op.lower, has_unit_diagonal=op.unit_diagonal)


def _cholesky_solve(tape: Tape, node: Apply, root: Tensor, b: Tensor) -> Tensor:
    L = root if node.op.lower else root.T
    halfway = _substitute(tape, L, b, is_lower=True)
    return _substitute(tape, L.T, halfway, is_lower=False)


def _join(tape: Tape, node: Apply, *inputs: Tensor) -> Tensor:
    # PyTensor's versions differ in whether the axis belongs to the Op or is its first input.
    if hasattr(node.op, "axis"):
        axis = node.op.axis
        parts = inputs
    else:
        axis = inputs[0]
        parts = inputs[1:]
    return np.concatenate([as_objects(part) for part in parts], int(axis))


def _block_diagonal(tape: Tape, node: Apply, *blocks: Tensor) -> Tensor:
    result = np.full(np.sum([block.shape for block in blocks], axis=0), 0.0, object)
    row = column = 0
    for block in blocks:
        height, width = block.shape
        result[row : row + height, column : column + width] = as_objects(block)
        row += height
        column += width
    return result


def _repeat(tape: Tape, node: Apply, x: Tensor, repeats: Tensor) -> Tensor | None:
    if is_symbolic(repeats):
        return None
    return np.repeat(x, repeats, node.op.axis)


def _make_vector(tape: Tape, node: Apply, *entries: Tensor) -> Tensor:
    return np.stack([as_objects(x) for x in entries])


def _alloc(tape: Tape, node: Apply, value: Tensor, *shape: Tensor) -> Tensor | None:
    if any(map(is_symbolic, shape)):
        return None
    return np.broadcast_to(value, [int(n) for n in shape])


def _accumulate(tape: Tape, node: Apply, x: Tensor) -> Tensor | None:
    if node.op.mode != "add":
        return None
    return np.cumsum(x, node.op.axis)


def _if_else(tape: Tape, node: Apply, condition: Tensor, *branches: Tensor) -> list[Tensor] | None:
    n_outputs = len(node.outputs)
    if_true = branches[:n_outputs]
    if_false = branches[n_outputs:]
    if not is_symbolic(condition):
        return list(if_true if condition else if_false)
    pairs = list(zip(if_true, if_false, strict=True))
    if any(a.shape != b.shape for a, b in pairs):
        return None
    return [apply_to_entries(tape, Op.SWITCH, condition, a, b) for a, b in pairs]


def _softmax(tape: Tape, node: Apply, x: Tensor) -> Tensor | None:
    """A softmax, or its logarithm, along one axis."""
    axes = range(x.ndim) if node.op.axis is None else np.atleast_1d(node.op.axis).tolist()
    if len(axes) != 1:
        return None
    (axis,) = axes
    logits = np.moveaxis(x, axis, -1)
    largest = _fold_last(tape, Op.MAX, logits)
    shifted = apply_to_entries(tape, Op.SUB, logits, largest[..., None])
    total = _fold_last(tape, Op.ADD, apply_to_entries(tape, Op.EXP, shifted))
    log_total = apply_to_entries(tape, Op.LOG, total)
    result = apply_to_entries(tape, Op.SUB, shifted, log_total[..., None])
    if op_name(node.op) != "LogSoftmax":
        result = apply_to_entries(tape, Op.EXP, result)
    return np.moveaxis(result, -1, axis)


# By the name of an Op's class, or of one of its base classes.
_HANDLERS: dict[str, Handler] = {
    "Elemwise": _elementwise,
    "ScalarOp": _elementwise,
    "CAReduce": _reduce,
    "Dot": _dot,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": _cholesky_solve,
    "IfElse": _if_else,
    "Softmax": _softmax,
    "LogSoftmax": _softmax,
    "Join": _join,
    "BlockDiagonal": _block_diagonal,
    "Repeat": _repeat,
    "Alloc": _alloc,
    "CumOp": _accumulate,
    "MakeVector": _make_vector,
}


def _handler_of(op: PyTensorOp) -> Handler | None:
    if not op_name(op):
        return None
    for cls in type(op).__mro__:
        if cls.__name__ in _HANDLERS:
            return _HANDLERS[cls.__name__]
    return None


def scalar_code(tape: Tape, node: Apply, *inputs: Tensor) -> list[Tensor] | None:
    """Write a PyTensor node on the tape and return its outputs, or None if no handler covers it."""
    handler = _handler_of(node.op)
    if handler is None:
        return None
    result = handler(tape, node, *inputs)
    if result is None or isinstance(result, list):
        return result
    return [result]
