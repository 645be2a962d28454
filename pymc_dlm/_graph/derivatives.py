"""The rules of differentiation, which write a derivative as more code on the same tape.

They work in forward mode: a node's *slope*, its derivative in one chosen input, follows from the
slopes of its arguments. A density's whole gradient is not found this way, but by `backpropagate`
in the kernels, which works on numbers.
"""

import math
from collections.abc import Callable, Sequence

from .._kernels.runtime.tape import Op
from .nodes import Node, Tape, Value, between, in_order

_ERF_SLOPE = 2 / math.sqrt(math.pi)
_PIECEWISE_CONSTANT = {Op.AND, Op.OR, Op.LT, Op.LE, Op.EQ, Op.SIGN, Op.FLOOR, Op.JOIN}

# The derivative of each function of one argument. `f` is `Tape.apply`, `a` is the argument, and
# `value` is the function's own value there.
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


def product_rule(tape: Tape, a: Value, b: Value, da: Value, db: Value) -> Value:
    """The slope of a · b, which is da · b + a · db."""
    return tape.apply(Op.ADD, tape.apply(Op.MUL, da, b), tape.apply(Op.MUL, a, db))


def _quotient_rule(tape: Tape, quotient: Node, da: Value, db: Value) -> Value:
    """The slope of a / b, which is (da − (a / b) · db) / b."""
    _, b = quotient.args
    numerator = tape.apply(Op.SUB, da, tape.apply(Op.MUL, quotient, db))
    return tape.apply(Op.DIV, numerator, b)


def _power_rule(tape: Tape, power: Node, da: Value, db: Value) -> Value:
    """The slope of a^b, which is da · b · a^(b − 1) + db · a^b · log a."""
    f = tape.apply
    a, b = power.args
    through_base = f(Op.MUL, f(Op.MUL, da, b), f(Op.POW, a, f(Op.SUB, b, 1.0)))
    through_exponent = f(Op.MUL, f(Op.MUL, db, power), f(Op.LOG, a))
    return f(Op.ADD, through_base, through_exponent)


def _switch_rule(tape: Tape, condition: Value, if_true: Value, if_false: Value) -> Value:
    """The slope of a switch, from those of its two branches."""
    if if_true == if_false:
        return if_true
    return tape.apply(Op.SWITCH, condition, if_true, if_false)


def chain_rule(tape: Tape, node: Node, slopes: Sequence[Value]) -> Value:
    """The slope of a node, given the slope of each of its arguments."""
    op = node.op
    first = node.args[0]
    if op in _PIECEWISE_CONSTANT:
        return 0.0
    if op is Op.ADD or op is Op.SUB:
        return tape.apply(op, *slopes)
    if op is Op.MUL:
        return product_rule(tape, *node.args, *slopes)
    if op is Op.DIV:
        return _quotient_rule(tape, node, *slopes)
    if op is Op.POW:
        return _power_rule(tape, node, *slopes)
    if op is Op.SWITCH:
        return _switch_rule(tape, first, if_true=slopes[1], if_false=slopes[2])
    if op is Op.GUARD:
        return slopes[0]
    if op is Op.MAX or op is Op.MIN:
        chose_first = tape.apply(Op.EQ, node, first)
        return tape.apply(Op.SWITCH, chose_first, *slopes)
    return tape.apply(Op.MUL, slopes[0], _SLOPES[op](tape.apply, first, node))


def derivative(
    tape: Tape, target: Value, x: Node, of_call: Callable[[Node, dict[Value, Value]], Value]
) -> Value:
    """The derivative of `target` in the input x.

    A call back into Python has no rule. `of_call` gives its slope, from the node and the slopes
    that are known so far.
    """
    slopes: dict[Value, Value] = {x: 1.0}
    for node in in_order(between([x], [target]) - {x}):
        if node.op is Op.CALL:
            slopes[node] = of_call(node, slopes)
        else:
            slopes[node] = chain_rule(tape, node, [slopes.get(arg, 0.0) for arg in node.args])
    return slopes.get(target, 0.0)
