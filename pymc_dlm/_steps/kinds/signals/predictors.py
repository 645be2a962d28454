"""Finding the linear predictor, offset + scale · x, through which a likelihood uses a signal.

An affine form is a predictor if x and the form's own unknowns reach the term through nothing else.
That is so for an intercept or an exposure, but not for a dispersion. The pseudo-observations then
follow those unknowns.

If they followed an unknown where the term does not, they would hold it still, and nothing would
show it. So the property must hold at all values. The proof uses the term's code alone, and never
the model's example values.
"""

from collections.abc import Hashable, Mapping
from copy import copy

import numpy as np

from ...._graph.nodes import Node, Value, between, in_order, nodes_in, sources_of
from ...._graph.pointwise import Pointwise
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tape import Op
from .forms import IDENTITY, AffineForm, find_forms, operands

_ARITHMETIC = {
    Op.ADD: np.add,
    Op.SUB: np.subtract,
    Op.MUL: np.multiply,
    Op.DIV: np.divide,
    Op.EXP: np.exp,
}


def _contents(code: Pointwise) -> dict[Node, Hashable]:
    """For each column, a key that it shares with those that hold the same."""
    keys: dict[Node, Hashable] = {}
    for node, (values, entries) in code.columns.items():
        if node in code.places:
            keys[node] = "registers", code.places[node][entries].tobytes()
        else:
            keys[node] = "numbers", values[entries].tobytes()
    return keys


def _unknowns_behind(code: Pointwise, column: Node) -> set[Node]:
    """The inputs of the model's tape that a column's values depend on."""
    values, where = code.columns[column]
    behind = set(nodes_in(values[np.unique(where)]))
    stack = list(behind)
    while stack:
        new = set(nodes_in(operands(stack.pop()))) - behind
        behind |= new
        stack.extend(new)
    return {node for node in behind if node.op is None}


class _Trial:
    """Expressions at two random points, which differ only in what is `changed`.

    All but arithmetic is an independent random number, a switch too. So what agrees at the two
    points does so by algebra, and then it agrees everywhere.
    """

    def __init__(self, contents: Mapping[Node, Hashable], changed: set[Node]) -> None:
        self._contents = contents
        self._changed = changed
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
    code: Pointwise,
    forms: Mapping[Value, AffineForm],
    candidate: AffineForm,
    changed: set[Node],
    trial: _Trial,
) -> bool:
    """Whether the term stays when some columns change, and x so that the candidate stays."""
    x = (trial(code.x) - trial(candidate.offset)) / trial(candidate.scale)

    def stays(form: AffineForm) -> bool:
        before, after = trial(form.offset) + trial(form.scale) * x
        return bool(abs(after - before) < 1e-10 * (1 + abs(before)))

    moving = {code.x, *changed}
    from_x = between([code.x], [code.value])
    for node in in_order(sources_of([code.value])):
        parts = operands(node)
        if node.op is Op.SWITCH and node in from_x and node.args[0] not in from_x:
            # If both branches stay, it does not matter which is taken.
            parts = node.args[1:]
        if moving.isdisjoint(parts):
            continue
        if node not in forms or not stays(forms[node]):
            moving.add(node)
    return code.value not in moving


def _code_of(code: Pointwise, form: AffineForm) -> Pointwise:
    """Code like a term's, whose two rows are OFFSET and SCALE."""
    predictor = copy(code)
    predictor.value = form.offset
    predictor.slope = form.scale
    predictor.rows = code.tape.register(form.offset), code.tape.register(form.scale)
    # The tape has grown, so the copy needs more rows to run in.
    constants = np.append(code.tape.constants(), 0)
    predictor.work = np.repeat(constants[:, None], code.work.shape[1], axis=1)
    return predictor


def find_predictor(code: Pointwise) -> Pointwise | None:
    """Code for the innermost predictor that holds the most unknowns, or None if none holds any."""
    unknowns = {column: _unknowns_behind(code, column) for column in code.places}
    if not any(unknowns.values()):
        return None
    forms = find_forms(code)
    contents = _contents(code)
    parts = [x for form in forms.values() for x in (form.offset, form.scale)]
    best = None
    most = 0
    for form in dict.fromkeys(AffineForm(x.offset, x.scale) for x in forms.values()):
        sources = sources_of([form.offset, form.scale])
        held = {x for column in sources.intersection(unknowns) for x in unknowns[column]}
        # What is called in Python writes its results for the term's own code only.
        if len(held) <= most or any(node.op is Op.CALL for node in sources):
            continue
        changed = {column for column, behind in unknowns.items() if behind & held}
        trial = _Trial(contents, changed=between(changed, parts))
        with np.errstate(all="ignore"):
            if _is_predictor(code, forms, form, changed, trial):
                best = form
                most = len(held)
    return None if best is None else _code_of(code, best)


def plain_predictor(code: Pointwise) -> Pointwise:
    """Code for the predictor x itself."""
    return _code_of(code, IDENTITY)
