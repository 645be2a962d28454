"""The derivative of a value on a tape in one input, as more code on that tape."""

import math
from collections.abc import Callable

from .._kernels.runtime.tape import Op
from .nodes import Node, Tape, Value, between, in_order

_ERF_SLOPE = 2 / math.sqrt(math.pi)
_STEPS = {Op.AND, Op.OR, Op.LT, Op.LE, Op.EQ, Op.SIGN, Op.FLOOR, Op.JOIN}

# The slope of each function of one argument, from `Tape.apply`, the argument and the value.
_SLOPES: dict[Op | None, Callable[..., Value]] = {
    Op.EXP: lambda f, a, value: value,
    Op.EXPM1: lambda f, a, value: f(Op.EXP, a),
    Op.LOG: lambda f, a, value: f(Op.DIV, 1.0, a),
    Op.LOG1P: lambda f, a, value: f(Op.DIV, 1.0, f(Op.ADD, 1.0, a)),
    Op.SQRT: lambda f, a, value: f(Op.DIV, 0.5, value),
    Op.ABS: lambda f, a, value: f(Op.SIGN, a),
    Op.SIN: lambda f, a, value: f(Op.COS, a),
    Op.COS: lambda f, a, value: f(Op.MUL, -1.0, f(Op.SIN, a)),
    Op.ATAN: lambda f, a, value: f(Op.DIV, 1.0, f(Op.ADD, 1.0, f(Op.MUL, a, a))),
    Op.TANH: lambda f, a, value: f(Op.SUB, 1.0, f(Op.MUL, value, value)),
    Op.SIGMOID: lambda f, a, value: f(Op.MUL, value, f(Op.SUB, 1.0, value)),
    Op.SOFTPLUS: lambda f, a, value: f(Op.SIGMOID, a),
    Op.GAMMALN: lambda f, a, value: f(Op.DIGAMMA, a),
    Op.ERF: lambda f, a, value: f(Op.DIV, _ERF_SLOPE, f(Op.EXP, f(Op.MUL, a, a))),
    Op.ERFC: lambda f, a, value: f(Op.DIV, -_ERF_SLOPE, f(Op.EXP, f(Op.MUL, a, a))),
    Op.ERFCX: lambda f, a, value: f(Op.SUB, f(Op.MUL, f(Op.MUL, 2.0, a), value), _ERF_SLOPE),
}


def _chain(tape: Tape, node: Node, slopes: list[Value]) -> Value:
    f, op = tape.apply, node.op
    (a, b, *_), (da, db, dc, *_) = (*node.args, 0.0), (*slopes, 0.0, 0.0)
    if op in _STEPS:
        return 0.0
    if op in (Op.ADD, Op.SUB):
        return f(op, da, db)
    if op is Op.MUL:
        return f(Op.ADD, f(Op.MUL, da, b), f(Op.MUL, a, db))
    if op is Op.DIV:
        return f(Op.DIV, f(Op.SUB, da, f(Op.MUL, node, db)), b)
    if op is Op.SWITCH:
        return db if db == dc else f(op, a, db, dc)
    if op is Op.GUARD:
        return da
    if op in (Op.MAX, Op.MIN):
        return f(Op.SWITCH, f(Op.EQ, node, a), da, db)
    if op is Op.POW:
        in_base = f(Op.MUL, f(Op.MUL, da, b), f(Op.POW, a, f(Op.SUB, b, 1.0)))
        return f(Op.ADD, in_base, f(Op.MUL, f(Op.MUL, db, node), f(Op.LOG, a)))
    return f(Op.MUL, da, _SLOPES[op](f, a, node))


def derivative(
    tape: Tape, target: Value, x: Node, of_call: Callable[[Node, dict[Value, Value]], Value]
) -> Value:
    """`of_call` gives that of a CALL, from those that are known so far."""
    found: dict[Value, Value] = {x: 1.0}
    for node in in_order(between([x], [target]) - {x}):
        if node.op is Op.CALL:
            found[node] = of_call(node, found)
        else:
            found[node] = _chain(tape, node, [found.get(arg, 0.0) for arg in node.args])
    return found.get(target, 0.0)
