"""Finding the linear predictor, offset + scale · x, through which a density reads a signal.

The candidates are the parts of a term's code that are affine in x, or the exponential of that. An
unknown belongs to a candidate if a change in x that keeps the candidate also undoes the unknown's
effect on the term, as for an intercept or an exposure but not for a dispersion. A predictor only
says where to fit the sites, so a numerical test is enough.
"""

from collections.abc import Collection, Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from ..._graph.nodes import (
    Node,
    Tape,
    Value,
    between,
    in_order,
    nodes_in,
    sources_of,
    values_at,
)
from ..._graph.pointwise import Pointwise
from ..._kernels.moves.following import OFFSET, SCALE
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.points import sum_points
from ..._kernels.runtime.tape import Op
from ..._kernels.runtime.tasks import bind, call, table
from ..problem import Problem
from ..readers import Reading

_TESTED_TERMS, _NUDGE = 64, 0.05


class Form(NamedTuple):
    """offset + scale · x, or plus or minus its exponential."""

    offset: Value
    scale: Value
    is_exponential: bool = False


IDENTITY = Form(0.0, 1.0)


def _log_size(tape: Tape, value: Value) -> Value:
    return tape.apply(Op.LOG, tape.apply(Op.ABS, value))


def _termwise(tape: Tape, op: Op, a: Form, b: Form) -> Form:
    offset, scale = tape.apply(op, a.offset, b.offset), tape.apply(op, a.scale, b.scale)
    return Form(offset, scale, a.is_exponential)


def _scaled(tape: Tape, op: Op, form: Form, factor: Value) -> Form:
    return _termwise(tape, op, form, Form(factor, factor))


def _product(tape: Tape, op: Op, a: Form | Value, b: Form | Value) -> Form | None:
    """The form of a · b or a / b."""
    if all(x.is_exponential for x in (a, b) if isinstance(x, Form)):
        logs = [x if isinstance(x, Form) else Form(_log_size(tape, x), 0.0, True) for x in (a, b)]
        return _termwise(tape, Op.ADD if op is Op.MUL else Op.SUB, *logs)
    if isinstance(a, Form) and not isinstance(b, Form):
        return _scaled(tape, op, a, b)
    if op is Op.MUL and isinstance(b, Form) and not isinstance(a, Form):
        return _scaled(tape, op, b, a)
    return None


def _form_of(tape: Tape, op: Op | None, arguments: list[Form | Value]) -> Form | None:
    """The form of an operation, each of whose arguments has a form or is free of x."""
    forms = [x for x in arguments if isinstance(x, Form)]
    form, first, last = forms[0], arguments[0], arguments[-1]
    if op is Op.MUL or op is Op.DIV:
        return _product(tape, op, first, last)
    if (op is Op.ADD or op is Op.SUB) and not any(x.is_exponential for x in forms):
        return _termwise(tape, op, *(x if isinstance(x, Form) else Form(x, 0.0) for x in arguments))
    if len(forms) > 1:
        return None
    if (op is Op.SWITCH and form is not first) or (op is Op.GUARD and form is first):
        return form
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


def _candidates(code: Pointwise) -> list[Form]:
    """The distinct affine functions of x within a term, the innermost first."""
    moving = between([code.x], [code.value])
    forms: dict[Value, Form] = {code.x: IDENTITY}
    for node in in_order(moving - {code.x}):
        if all(x in forms or x not in moving for x in node.args):
            form = _form_of(code.tape, node.op, [forms.get(x, x) for x in node.args])
            if form is not None:
                forms[node] = form
    found = dict.fromkeys(Form(x.offset, x.scale) for x in forms.values())
    # What is called in Python writes its results for the term's own code only.
    return [x for x in found if all(node.op is not Op.CALL for node in sources_of(x[:2]))]


def _code_of(code: Pointwise, form: Form, frozen: Collection[Node], registers: Array) -> Pointwise:
    """Code like a term's, whose two rows are OFFSET and SCALE. `frozen` columns keep one value."""
    own = copy(code)
    own.value, own.slope = form.offset, form.scale
    own.rows = code.tape.register(form.offset), code.tape.register(form.scale)
    own.columns = dict(code.columns)
    for node in frozen:
        values, where = code.columns[node]
        own.columns[node] = values_at(values, registers), where
    own.work = np.repeat(np.append(code.tape.constants(), 0)[:, None], code.work.shape[1], axis=1)
    return own


def _evaluate(code: Pointwise, row: int, registers: Array, x: Array) -> Array:
    """One row of some code, for terms that are spread over all of them, each with its own x."""
    terms = np.linspace(0, len(code.index) - 1, len(x)).astype(np.int64)
    out = np.zeros(len(x))
    points = Reading(code, terms, np.arange(len(x))).points(row, registers, x, out)
    task = bind(sum_points, points)
    call(table([task]), 0, np.random.default_rng(0))
    return out


def _nudges(problem: Problem, code: Pointwise, columns: list[Node]) -> Iterator[Array]:
    """For each column, the model's registers after a small change in the unknowns behind it."""
    tape, rng = problem.tape, np.random.default_rng(0)
    examples = tape.constants()
    continuous = {
        node
        for variable, nodes in problem.nodes.items()
        if variable.type.dtype.startswith("float")
        for node in nodes.flat
    }
    for column in columns:
        values, where = code.columns[column]
        inputs = in_order(sources_of(values[np.unique(where)].tolist()) & continuous)
        yield tape.run((x, examples[x.index] + _NUDGE * rng.uniform(0.5, 1)) for x in inputs)


def _is_undone(
    code: Pointwise, predictor: Pointwise, x: Array, before: Array, after: Array
) -> bool:
    """Whether the terms stay as the registers change, if x changes so that the predictor stays."""
    offset, scale = (_evaluate(predictor, row, before, x) for row in (OFFSET, SCALE))
    new_offset, new_scale = (_evaluate(predictor, row, after, x) for row in (OFFSET, SCALE))
    moved = (offset - new_offset + scale * x) / new_scale
    moved = np.where(np.isfinite(moved), moved, x)
    old, new = _evaluate(code, 0, before, x), _evaluate(code, 0, after, moved)
    is_finite = np.isfinite(old)
    return bool(is_finite.any()) and np.allclose(new[is_finite], old[is_finite], 1e-9, 1e-7)


def find_predictor(problem: Problem, code: Pointwise) -> Pointwise | None:
    """Code for the predictor that holds the most unknowns, or None if none holds any.

    It runs the model's tape, so it must come before the machine's registers are allocated.
    """
    unknown = [node for node in code.places if nodes_in(code.columns[node][0])]
    if not unknown:
        return None
    reads = {form: sources_of(form[:2]).intersection(unknown) for form in _candidates(code)}
    columns = [node for node in unknown if any(node in own for own in reads.values())]
    if not columns:
        return None
    x = np.random.default_rng(0).uniform(0.1, 0.6, min(len(code.index), _TESTED_TERMS))
    best, held = IDENTITY, set[Node]()
    with np.errstate(all="ignore"):
        before = problem.tape.run()
        after = dict(zip(columns, _nudges(problem, code, columns), strict=True))
        for form, own in reads.items():
            if len(own) > len(held):
                predictor = _code_of(code, form, (), before)
                undone = {c for c in own if _is_undone(code, predictor, x, before, after[c])}
                if len(undone) > len(held):
                    best, held = form, undone
    problem.tape.callbacks.raise_pending()
    return _code_of(code, best, reads[best] - held, before) if held else None


def plain_predictor(code: Pointwise) -> Pointwise:
    """Code for the predictor x itself."""
    return _code_of(code, IDENTITY, (), np.empty(0))
