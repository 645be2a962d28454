"""PyTensor's Ops on tensors of nodes. They are matched by class name, which is stable across
versions where import paths are not. Any other Op, and any that a user wrote, is called back."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .._kernels.runtime.tape import Op
from .nodes import Tape, Tensor, Value, is_symbolic

_DIRECT = {
    **{"Sub": Op.SUB, "TrueDiv": Op.DIV, "Switch": Op.SWITCH, "Pow": Op.POW, "Exp": Op.EXP},
    **{"LT": Op.LT, "LE": Op.LE, "EQ": Op.EQ, "Expm1": Op.EXPM1, "Log": Op.LOG, "Abs": Op.ABS},
    **{"Log1p": Op.LOG1P, "Sqrt": Op.SQRT, "Sign": Op.SIGN, "Floor": Op.FLOOR, "Sin": Op.SIN},
    **{"Cos": Op.COS, "ArcTan": Op.ATAN, "Tanh": Op.TANH, "Sigmoid": Op.SIGMOID, "Erf": Op.ERF},
    **{"Softplus": Op.SOFTPLUS, "GammaLn": Op.GAMMALN, "Erfc": Op.ERFC, "Erfcx": Op.ERFCX},
}
_ASSOCIATIVE = {
    **{"Add": Op.ADD, "Mul": Op.MUL, "AND": Op.AND, "OR": Op.OR, "Maximum": Op.MAX},
    **{"Minimum": Op.MIN, "ScalarMaximum": Op.MAX, "ScalarMinimum": Op.MIN},
}
# Each takes `Tape.apply` and then the arguments.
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
# Ops that only move entries, so that their own `perform` works on objects. The value is how many
# leading inputs hold entries; the rest are indices.
MOVERS = {
    **dict.fromkeys(["DimShuffle", "Reshape", "ExtractDiag", "Split", "JoinDims", "SplitDims"], 1),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], 1),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], 2),
}
PASS_THROUGH = {
    *("SpecifyShape", "TensorFromScalar", "ScalarFromTensor", "DeepCopyOp", "ViewOp"),
    *("TensorFromXTensor", "XTensorFromTensor", "Rename"),
}


def op_name(op: Any) -> str:
    """The name of an Op, or of the one that it broadcasts; empty if a user wrote it."""
    name = type(op).__name__
    if name in ("Elemwise", "Blockwise"):
        return op_name(op.scalar_op if name == "Elemwise" else op.core_op)
    return name if type(op).__module__.startswith(("pytensor.", "pymc.", "pymc_dlm.")) else ""


def as_objects(tensor: Any) -> Tensor:
    tensor = np.asarray(tensor)
    return tensor if is_symbolic(tensor) else tensor.astype(np.float64).astype(object)


def broadcast(function: Callable[..., Value], *tensors: Any) -> Tensor:
    with np.errstate(all="ignore"):
        result = np.frompyfunc(function, len(tensors), 1)(*map(as_objects, tensors))
    return np.asarray(result, object)


def _is_bitwise(name: str, node: Any) -> bool:
    return name in ("AND", "OR", "Invert") and node.outputs[0].type.dtype != "bool"


def _elementwise(tape: Tape, node: Any, *inputs: Tensor) -> Tensor | None:
    name, f = op_name(node.op), tape.apply
    if _is_bitwise(name, node):
        return None
    if node.outputs[0].type.dtype == "bool":
        name = {"Add": "OR", "Mul": "AND"}.get(name, name)
    if name == "Cast":
        before, after = np.dtype(node.inputs[0].type.dtype), np.dtype(node.outputs[0].type.dtype)
        if after.kind == "b":
            return broadcast(partial(_COMPOSED["NEQ"], f, 0.0), *inputs)
        return inputs[0] if after.kind == "f" or np.can_cast(before, after) else None
    if name in _ASSOCIATIVE:
        return reduce(partial(broadcast, partial(f, _ASSOCIATIVE[name])), inputs)
    if name in _DIRECT:
        return broadcast(partial(f, _DIRECT[name]), *inputs)
    return broadcast(partial(_COMPOSED[name], f), *inputs) if name in _COMPOSED else None


def _fold_last(tape: Tape, op: Op, tensor: Tensor) -> Tensor:
    rows = tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1]).tolist()
    return np.array([tape.fold(op, row) for row in rows], object).reshape(tensor.shape[:-1])


def _reduce(tape: Tape, node: Any, x: Tensor) -> Tensor | None:
    name, axes = op_name(node.op.scalar_op), node.op.axis
    if name not in _ASSOCIATIVE or _is_bitwise(name, node):
        return None
    if node.outputs[0].type.dtype == "bool":
        name = {"Add": "OR", "Mul": "AND"}.get(name, name)
        x = (
            x
            if node.inputs[0].type.dtype == "bool"
            else broadcast(partial(_COMPOSED["NEQ"], tape.apply, 0.0), x)
        )
    axes = range(x.ndim) if axes is None else axes
    x = np.moveaxis(x, axes, range(-len(axes), 0))
    kept = x.ndim - len(axes)
    return _fold_last(
        tape, _ASSOCIATIVE[name], x.reshape(*x.shape[:kept], math.prod(x.shape[kept:]))
    )


def _dot(tape: Tape, _: Any, a: Tensor, b: Tensor) -> Tensor:
    left = a[..., None, :] if b.ndim == 2 else a
    return _fold_last(tape, Op.ADD, broadcast(partial(tape.apply, Op.MUL), left, b.T))


def _less_products(tape: Tape, value: Any, a: Tensor, b: Tensor) -> Value:
    for x, y in zip(a, b, strict=True):
        value = tape.apply(Op.SUB, value, tape.apply(Op.MUL, x, y))
    return value


def _cholesky(tape: Tape, node: Any, M: Tensor) -> Tensor:
    M = M if node.op.lower else M.T
    L: Any = as_objects(np.zeros(M.shape))
    for i in range(len(M)):
        for j in range(i + 1):
            rest = _less_products(tape, M[i, j], L[i, :j], L[j, :j])
            L[i, j] = tape.apply(Op.SQRT, rest) if i == j else tape.apply(Op.DIV, rest, L[j, j])
    return L if node.op.lower else L.T


def _substitute(tape: Tape, L: Any, b: Tensor, is_lower: bool, is_unit: bool) -> Tensor:
    order = slice(None, None, 1 if is_lower else -1)
    L, x = as_objects(L)[order, order], as_objects(b).reshape(len(b), -1)[order].copy()
    for i, column in np.ndindex(x.shape):
        rest = _less_products(tape, x[i, column], L[i, :i], x[:i, column])
        x[i, column] = rest if is_unit else tape.apply(Op.DIV, rest, L[i, i])
    return x[order].reshape(b.shape)


def _join(_: Tape, node: Any, *inputs: Tensor) -> Tensor:
    axis, *parts = (node.op.axis, *inputs) if hasattr(node.op, "axis") else inputs
    return np.concatenate([as_objects(part) for part in parts], int(axis))


def _alloc(_: Tape, __: Any, value: Tensor, *shape: Tensor) -> Tensor | None:
    if any(map(is_symbolic, shape)):
        return None
    return np.broadcast_to(value, [int(n) for n in shape])


def _accumulate(_: Tape, node: Any, x: Tensor) -> Tensor | None:
    return np.cumsum(x, node.op.axis) if node.op.mode == "add" else None


def _if_else(tape: Tape, node: Any, condition: Tensor, *branches: Tensor) -> list[Tensor] | None:
    first, second = branches[: len(node.outputs)], branches[len(node.outputs) :]
    if not is_symbolic(condition):
        return list(first if condition else second)
    pairs = list(zip(first, second, strict=True))
    if any(a.shape != b.shape for a, b in pairs):
        return None
    return [broadcast(partial(tape.apply, Op.SWITCH), condition, *pair) for pair in pairs]


def _softmax(tape: Tape, node: Any, x: Tensor) -> Tensor | None:
    axes = range(x.ndim) if node.op.axis is None else np.atleast_1d(node.op.axis).tolist()
    if len(axes) != 1:
        return None

    def f(op: Op, *tensors: Any) -> Tensor:
        return broadcast(partial(tape.apply, op), *tensors)

    x = np.moveaxis(x, axes[0], -1)
    x = f(Op.SUB, x, _fold_last(tape, Op.MAX, x)[..., None])
    x = f(Op.SUB, x, f(Op.LOG, _fold_last(tape, Op.ADD, f(Op.EXP, x)))[..., None])
    return np.moveaxis(x if op_name(node.op) == "LogSoftmax" else f(Op.EXP, x), -1, axes[0])


def _cholesky_solve(tape: Tape, node: Any, root: Tensor, b: Tensor) -> Tensor:
    L = root if node.op.lower else root.T
    return _substitute(tape, L.T, _substitute(tape, L, b, True, False), False, False)


# Each returns the output or a list of them, or None for a case that it does not cover.
_HANDLERS: dict[str, Callable[..., Any]] = {
    "Elemwise": _elementwise,
    "ScalarOp": _elementwise,
    "CAReduce": _reduce,
    "Dot": _dot,
    "Cholesky": _cholesky,
    "SolveTriangular": lambda tape, node, L, b: _substitute(
        tape, L, b, node.op.lower, node.op.unit_diagonal
    ),
    "CholeskySolve": _cholesky_solve,
    "IfElse": _if_else,
    "Softmax": _softmax,
    "LogSoftmax": _softmax,
    "Join": _join,
    "Alloc": _alloc,
    "CumOp": _accumulate,
    "MakeVector": lambda _, __, *entries: np.stack([as_objects(x) for x in entries]),
}


def handler_of(op: Any) -> Callable[..., Any] | None:
    names = [cls.__name__ for cls in type(op).__mro__] if op_name(op) else []
    return next((_HANDLERS[name] for name in names if name in _HANDLERS), None)
