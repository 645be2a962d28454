"""The parts of a term's code that are affine in the signal x, or the exponential of that."""

import math
from typing import NamedTuple

from ...._graph.nodes import Node, Tape, Value, between, in_order
from ...._graph.pointwise import Pointwise
from ...._kernels.runtime.tape import Op


class Form(NamedTuple):
    """offset + scale · x, or plus or minus its exponential."""

    offset: Value
    scale: Value
    is_exponential: bool = False


IDENTITY = Form(0.0, 1.0)


def _log_size(tape: Tape, value: Value) -> Value:
    return tape.apply(Op.LOG, tape.apply(Op.ABS, value))


def _as_form(tape: Tape, value: Form | Value, is_exponential: bool) -> Form:
    if isinstance(value, Form):
        return value
    return Form(_log_size(tape, value) if is_exponential else value, 0.0, is_exponential)


def _termwise(tape: Tape, op: Op, a: Form, b: Form) -> Form:
    offset, scale = tape.apply(op, a.offset, b.offset), tape.apply(op, a.scale, b.scale)
    return Form(offset, scale, a.is_exponential)


def _scaled(tape: Tape, op: Op, form: Form, factor: Value) -> Form:
    return _termwise(tape, op, form, Form(factor, factor))


def _product(tape: Tape, op: Op, a: Form | Value, b: Form | Value) -> Form | None:
    """The form of a · b or a / b."""
    if all(x.is_exponential for x in (a, b) if isinstance(x, Form)):
        logs = [_as_form(tape, x, is_exponential=True) for x in (a, b)]
        return _termwise(tape, Op.ADD if op is Op.MUL else Op.SUB, *logs)
    if isinstance(a, Form) and not isinstance(b, Form):
        return _scaled(tape, op, a, b)
    if op is Op.MUL and isinstance(b, Form) and not isinstance(a, Form):
        return _scaled(tape, op, b, a)
    return None


def _switched(tape: Tape, condition: Value, branches: list[Form | Value]) -> Form | None:
    """The form of a switch whose condition is free of x."""
    kinds = {x.is_exponential for x in branches if isinstance(x, Form)}
    if len(kinds) > 1:
        return None
    is_exponential = kinds.pop()
    a, b = (_as_form(tape, x, is_exponential) for x in branches)
    return Form(
        offset=tape.apply(Op.SWITCH, condition, a.offset, b.offset),
        scale=tape.apply(Op.SWITCH, condition, a.scale, b.scale),
        is_exponential=is_exponential,
    )


def _form_of(tape: Tape, op: Op | None, arguments: list[Form | Value]) -> Form | None:
    """The form of an operation, each of whose arguments has a form or is free of x."""
    forms = [x for x in arguments if isinstance(x, Form)]
    form, first, last = forms[0], arguments[0], arguments[-1]
    if op is Op.MUL or op is Op.DIV:
        return _product(tape, op, first, last)
    if (op is Op.ADD or op is Op.SUB) and not any(x.is_exponential for x in forms):
        return _termwise(tape, op, *(_as_form(tape, x, is_exponential=False) for x in arguments))
    if op is Op.SWITCH and not isinstance(first, Form):
        return _switched(tape, first, arguments[1:])
    if len(forms) > 1:
        return None
    if form.is_exponential:
        if op is Op.LOG:
            return form._replace(is_exponential=False)
        if op is Op.SQRT:
            return _scaled(tape, Op.MUL, form, 0.5)
        if op is Op.POW and not isinstance(last, Form):
            return _scaled(tape, Op.MUL, form, last)
    elif op is Op.EXP:
        return form._replace(is_exponential=True)
    elif op is Op.POW and not isinstance(first, Form):
        return _scaled(tape, Op.MUL, form, _log_size(tape, first))._replace(is_exponential=True)
    return None


def operands(node: Node) -> tuple[Value, ...]:
    """The arguments of a node, without the conditions that can only rule a point out."""
    if node.op is Op.GUARD:
        return node.args[:1]
    if node.op is Op.SWITCH and -math.inf in node.args[1:]:
        return tuple(x for x in node.args[1:] if x != -math.inf)
    return node.args


def find_forms(code: Pointwise) -> dict[Value, Form]:
    """The form of each node that has one, the innermost first."""
    moving = between([code.x], [code.value])
    forms: dict[Value, Form] = {code.x: IDENTITY}
    for node in in_order(moving - {code.x}):
        form = None
        if (own := operands(node)) != node.args:
            form = forms.get(own[0]) if own else None
        elif all(x in forms or x not in moving for x in own):
            form = _form_of(code.tape, node.op, [forms.get(x, x) for x in own])
        if form is not None:
            forms[node] = form
    return forms
