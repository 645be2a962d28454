"""Finding the linear predictor, offset + scale · x, through which a density reads a signal.

A form is a predictor if x and the form's own unknowns reach the term through nothing else, as with
an intercept or an exposure but not a dispersion. That must hold at all values of the unknowns.
Pseudo-observations that follow an unknown where the term does not would hold it still, and with no sign of it.
So the proof reads the code alone, and never the model's example values.
"""

from collections.abc import Hashable, Mapping
from copy import copy

import numpy as np

from ...._graph.nodes import Node, Value, between, in_order, nodes_in, sources_of
from ...._graph.pointwise import Pointwise
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tape import Op
from .forms import IDENTITY, Form, find_forms, operands

_ARITHMETIC = {
    Op.ADD: np.add,
    Op.SUB: np.subtract,
    Op.MUL: np.multiply,
    Op.DIV: np.divide,
    Op.EXP: np.exp,
}


def _contents(code: Pointwise) -> dict[Node, Hashable]:
    """For each column, a key that it shares with those that hold the same."""
    return {
        node: (node in code.places, code.places.get(node, values)[where].tobytes())
        for node, (values, where) in code.columns.items()
    }


def _unknowns_behind(code: Pointwise, column: Node) -> set[Node]:
    """The inputs of the model's tape that a column's values depend on."""
    values, where = code.columns[column]
    found = set(nodes_in(values[np.unique(where)]))
    stack = list(found)
    while stack:
        new = set(nodes_in(operands(stack.pop()))) - found
        found |= new
        stack.extend(new)
    return {node for node in found if node.op is None}


class _Trial:
    """Expressions at two random points, which differ only in what is `changed`.

    All but arithmetic is an independent random number, a switch too. So what agrees at the two
    points does so by algebra, and then it agrees everywhere.
    """

    def __init__(self, contents: Mapping[Node, Hashable], changed: set[Node]) -> None:
        self._contents, self._changed = contents, changed
        self._rng = np.random.default_rng(0)
        self._known: dict[Hashable, Array] = {}

    def __call__(self, value: Value) -> Array:
        if not isinstance(value, Node):
            return np.full(2, value)
        key = self._contents.get(value, value)
        if key not in self._known:
            self._known[key] = self._compute(value)
        return self._known[key]

    def _compute(self, node: Node) -> Array:
        if node.op in _ARITHMETIC:
            return _ARITHMETIC[node.op](*map(self, node.args))
        if node.op is Op.LOG:
            (inner,) = node.args
            if isinstance(inner, Node) and inner.op is Op.ABS:
                (inner,) = inner.args
            return np.log(np.abs(self(inner)))
        numbers = self._rng.uniform(0.5, 1.5, 2)
        return numbers if node in self._changed else np.full(2, numbers[0])


def _is_predictor(
    code: Pointwise, forms: Mapping[Value, Form], candidate: Form, own: set[Node], trial: _Trial
) -> bool:
    """Whether the term stays if the columns in `own` change, and x so that the candidate stays."""
    x = (trial(code.x) - trial(candidate.offset)) / trial(candidate.scale)

    def stays(form: Form) -> bool:
        before, after = trial(form.offset) + trial(form.scale) * x
        return bool(abs(after - before) < 1e-10 * (1 + abs(before)))

    moving, readers = {code.x, *own}, between([code.x], [code.value])
    for node in in_order(sources_of([code.value])):
        parts = operands(node)
        if node.op is Op.SWITCH and node in readers and node.args[0] not in readers:
            # If both branches stay, it does not matter which is taken.
            parts = node.args[1:]
        if not moving.isdisjoint(parts) and not (node in forms and stays(forms[node])):
            moving.add(node)
    return code.value not in moving


def _code_of(code: Pointwise, form: Form) -> Pointwise:
    """Code like a term's, whose two rows are OFFSET and SCALE."""
    own = copy(code)
    own.value, own.slope = form.offset, form.scale
    own.rows = code.tape.register(form.offset), code.tape.register(form.scale)
    own.work = np.repeat(np.append(code.tape.constants(), 0)[:, None], code.work.shape[1], axis=1)
    return own


def find_predictor(code: Pointwise) -> Pointwise | None:
    """Code for the innermost predictor that holds the most unknowns, or None if none holds any."""
    unknowns = {column: _unknowns_behind(code, column) for column in code.places}
    if not any(unknowns.values()):
        return None
    forms, contents = find_forms(code), _contents(code)
    parts = [x for form in forms.values() for x in (form.offset, form.scale)]
    best, most = None, 0
    for form in dict.fromkeys(Form(x.offset, x.scale) for x in forms.values()):
        sources = sources_of([form.offset, form.scale])
        held = {x for column in sources.intersection(unknowns) for x in unknowns[column]}
        # What is called in Python writes its results for the term's own code only.
        if len(held) <= most or any(node.op is Op.CALL for node in sources):
            continue
        own = {column for column, behind in unknowns.items() if behind & held}
        trial = _Trial(contents, changed=between(own, parts))
        with np.errstate(all="ignore"):
            if _is_predictor(code, forms, form, own, trial):
                best, most = form, len(held)
    return None if best is None else _code_of(code, best)


def plain_predictor(code: Pointwise) -> Pointwise:
    """Code for the predictor x itself."""
    return _code_of(code, IDENTITY)
