"""The parts of a term's code that are affine in the signal x, or the exponential of that."""

import math
from typing import NamedTuple

from ...._graph.nodes import Node, Tape, Value, between, in_order
from ...._graph.pointwise import Pointwise
from ...._kernels.runtime.tape import Op


class AffineForm(NamedTuple):
    """offset + scale · x, or plus or minus its exponential."""

    offset: Value
    scale: Value
    is_exponential: bool = False


IDENTITY = AffineForm(offset=0.0, scale=1.0)


def _log_size(tape: Tape, value: Value) -> Value:
    return tape.apply(Op.LOG, tape.apply(Op.ABS, value))


def _as_form(tape: Tape, value: AffineForm | Value, is_exponential: bool) -> AffineForm:
    if isinstance(value, AffineForm):
        return value
    offset = _log_size(tape, value) if is_exponential else value
    return AffineForm(offset=offset, scale=0.0, is_exponential=is_exponential)


def _termwise(tape: Tape, op: Op, a: AffineForm, b: AffineForm) -> AffineForm:
    return AffineForm(
        offset=tape.apply(op, a.offset, b.offset),
        scale=tape.apply(op, a.scale, b.scale),
        is_exponential=a.is_exponential,
    )


def _scaled(tape: Tape, op: Op, form: AffineForm, factor: Value) -> AffineForm:
    return _termwise(tape, op, form, AffineForm(offset=factor, scale=factor))


def _product(tape: Tape, op: Op, a: AffineForm | Value, b: AffineForm | Value) -> AffineForm | None:
    """The form of a · b or a / b."""
    if all(x.is_exponential for x in (a, b) if isinstance(x, AffineForm)):
        logs = [_as_form(tape, x, is_exponential=True) for x in (a, b)]
        return _termwise(tape, Op.ADD if op is Op.MUL else Op.SUB, *logs)
    if isinstance(a, AffineForm) and not isinstance(b, AffineForm):
        return _scaled(tape, op, a, b)
    if op is Op.MUL and isinstance(b, AffineForm) and not isinstance(a, AffineForm):
        return _scaled(tape, op, b, a)
    return None


def _switched(
    tape: Tape, condition: Value, branches: list[AffineForm | Value]
) -> AffineForm | None:
    """The form of a switch whose condition is free of x."""
    kinds = {x.is_exponential for x in branches if isinstance(x, AffineForm)}
    if len(kinds) > 1:
        return None
    is_exponential = kinds.pop()
    a, b = (_as_form(tape, x, is_exponential) for x in branches)
    return AffineForm(
        offset=tape.apply(Op.SWITCH, condition, a.offset, b.offset),
        scale=tape.apply(Op.SWITCH, condition, a.scale, b.scale),
        is_exponential=is_exponential,
    )


def _function_of_exponential(
    tape: Tape, op: Op | None, form: AffineForm, exponent: AffineForm | Value
) -> AffineForm | None:
    """The form of the logarithm, the root or a power of an exponential."""
    if op is Op.LOG:
        return form._replace(is_exponential=False)
    if op is Op.SQRT:
        return _scaled(tape, Op.MUL, form, 0.5)
    if op is Op.POW and not isinstance(exponent, AffineForm):
        return _scaled(tape, Op.MUL, form, exponent)
    return None


def _form_of(tape: Tape, op: Op | None, arguments: list[AffineForm | Value]) -> AffineForm | None:
    """The form of an operation, each of whose arguments has a form or is free of x."""
    forms = [x for x in arguments if isinstance(x, AffineForm)]
    first = arguments[0]
    last = arguments[-1]
    if op is Op.MUL or op is Op.DIV:
        return _product(tape, op, first, last)
    if (op is Op.ADD or op is Op.SUB) and not any(x.is_exponential for x in forms):
        return _termwise(tape, op, *(_as_form(tape, x, is_exponential=False) for x in arguments))
    if op is Op.SWITCH and not isinstance(first, AffineForm):
        return _switched(tape, first, arguments[1:])
    if len(forms) > 1:
        return None
    (form,) = forms
    if form.is_exponential:
        return _function_of_exponential(tape, op, form, last)
    if op is Op.EXP:
        return form._replace(is_exponential=True)
    if op is Op.POW and not isinstance(first, AffineForm):
        return _scaled(tape, Op.MUL, form, _log_size(tape, first))._replace(is_exponential=True)
    return None


def operands(node: Node) -> tuple[Value, ...]:
    """The arguments of a node, without the conditions that can only rule a point out."""
    if node.op is Op.GUARD:
        return node.args[:1]
    if node.op is Op.SWITCH and -math.inf in node.args[1:]:
        return tuple(x for x in node.args[1:] if x != -math.inf)
    return node.args


def find_forms(code: Pointwise) -> dict[Value, AffineForm]:
    """The form of each node that has one, the innermost first."""
    moving = between([code.x], [code.value])
    forms: dict[Value, AffineForm] = {code.x: IDENTITY}
    for node in in_order(moving - {code.x}):
        form = None
        parts = operands(node)
        if parts != node.args:
            # A node that only rules some points out has the form of what it guards.
            form = forms.get(parts[0]) if parts else None
        elif all(x in forms or x not in moving for x in parts):
            form = _form_of(code.tape, node.op, [forms.get(x, x) for x in parts])
        if form is not None:
            forms[node] = form
    return forms
