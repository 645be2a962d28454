"""A log density whose terms each read one entry of a variable x, traced once for all of them.

The walk goes from the terms toward the inputs, and carries which entry of each tensor every term
reads. What does not depend on x ends as a column of numbers, or of the model's own tape's nodes.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from .._kernels.runtime.jit import Array, Indices
from .._kernels.runtime.tape import Op
from .derivatives import derivative
from .fallback import perform, perform_on_numbers
from .nodes import Node, Tape, Tensor, Value, is_symbolic
from .operations import MOVERS, PASS_THROUGH, as_objects, handler_of, op_name
from .tracer import Tracer

# A term may sum over this many parts, as a mixture does.
_MAX_PARTS = 64
_MAX_WHOLE = 8
# Each entry of the output reads a whole line of the input, such as all the categories of one time.
_ALONG_AN_AXIS = {"Softmax", "LogSoftmax", "CumOp"}


class NotPointwiseError(ValueError):
    """Says how a density reads x, if not point by point."""


def without_sum(graph: Any) -> Any:
    """A graph whose entries add up to the same."""
    while graph.owner and op_name(graph.owner.op) == "Sum":
        graph = graph.owner.inputs[0]
    return graph


def _read(node: Any) -> list[Any]:
    """The inputs whose values, and not only whose shapes, a node reads."""
    name = op_name(node.op)
    return [] if name in ("Shape", "Shape_i") else node.inputs[name == "Second" :]


def _numbered(shape: tuple[int, ...]) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape)


def _moved_along(
    shape: tuple[int, ...], where: Indices, axis: int, start: int, length: int
) -> Indices:
    """The entries nearest to `where` in a slice of one axis, numbered within that slice."""
    position = list(np.unravel_index(where, shape))
    position[axis] = np.clip(position[axis] - start, 0, length - 1)
    sliced = list(shape)
    sliced[axis] = length
    return np.ravel_multi_index(position, sliced)


def _conditions(condition: Any) -> Iterator[Any]:
    """Tensors that are all true exactly when the condition is."""
    name = op_name(condition.owner.op) if condition.owner else ""
    is_logical = name in ("AND", "Cast") and all(
        x.type.dtype == "bool" for x in condition.owner.inputs
    )
    if is_logical or name in ("All", "MakeVector", "ScalarFromTensor", "TensorFromScalar"):
        for part in condition.owner.inputs:
            yield from _conditions(part)
    else:
        yield condition


def _checked_by(own: tuple[int, ...], shape: tuple[int, ...], where: Indices) -> Indices | None:
    """(terms, parts): each term's entries of a condition, if between them they have all.

    PyTensor may have dropped the condition's axes of length 1, and a mixture adds a last one.
    """
    size, long = math.prod(own), [n for n in own if n != 1]
    layout = [long.pop(0) if long and long[0] == n else 1 for n in shape]
    extra = math.prod(long)
    if extra > _MAX_PARTS:
        return None
    places = np.broadcast_to(_numbered((*layout, extra)), (*shape, extra)).reshape(-1, extra)[where]
    return places if np.bincount(places.ravel(), minlength=size).all() else None


class _Shapes(Tracer):
    """For shapes and indices alone, so it skips the checks of parameters."""

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        is_skipped = hasattr(node.op, "can_be_replaced_by_ninf")
        return inputs[:1] if is_skipped else super()._apply(node, inputs)


class Pointwise:
    """Code for one term and its slope in x, on a tape of its own.

    `trace` is the model's tracer, and `examples` has numbers for every unknown. Term i
    reads entry `index[i]` of x, flattened. `columns` has the other inputs: an array, and which of
    its entries each term reads. For an array of nodes, `places` has their registers.
    """

    work: Array  # where the code runs; see `Points`

    def __init__(self, graph: Any, x: Any, trace: Tracer, examples: dict[Any, Any]) -> None:
        self._variable, self._trace, self._unknowns = x, trace, set(examples)
        self._examples = _Shapes(values=examples.items())
        self._examples.shared = trace.shared
        self._reads: dict[Any, frozenset[Any]] = {}
        self._seen: dict[tuple[Any, bytes], Value] = {}
        self._guards: list[Value] = []
        self._calls: dict[Node, tuple[Any, list[Value]]] = {}
        self._index: Indices | None = None
        self.tape = Tape()
        self.columns: dict[Node, tuple[Tensor, Indices]] = {}
        self.x, size = self._input(), math.prod(self._shape(graph))
        value = self._visit(graph, np.arange(size)) if size else 0.0
        self.index = np.zeros(size, np.int64) if self._index is None else self._index
        self.slope = derivative(self.tape, value, self.x, self._difference)
        self.value = self.tape.apply(Op.GUARD, value, self.tape.fold(Op.AND, self._guards))
        self.rows = self.tape.register(self.value), self.tape.register(self.slope)
        self.places = {
            node: trace.tape.registers_of(values)
            for node, (values, _) in self.columns.items()
            if is_symbolic(values)
        }
        width = min(max(size, 1), 8192 if self._calls else 256)
        self.work = np.repeat(np.append(self.tape.constants(), 0)[:, None], width, axis=1)

    def _input(self) -> Node:
        return self.tape.inputs(np.zeros(1))[0]

    def _unknowns_in(self, variable: Any) -> frozenset[Any]:
        if variable not in self._reads:
            parts = map(self._unknowns_in, _read(variable.owner) if variable.owner else [])
            self._reads[variable] = frozenset({variable} & self._unknowns).union(*parts)
        return self._reads[variable]

    def _column(self, values: Any, where: Indices) -> Value:
        values = np.ravel(values)
        if not is_symbolic(values):
            values = values.astype(np.float64)
            if (values[where] == values[where[0]]).all():
                return float(values[where[0]])
        node = self._input()
        self.columns[node] = values, where
        return node

    def _visit(self, variable: Any, where: Indices) -> Value:
        key = variable, where.tobytes()
        if key not in self._seen:
            self._seen[key] = self._expand(variable, where)
        return self._seen[key]

    def _expand(self, variable: Any, where: Indices) -> Value:
        unknowns = self._unknowns_in(variable)
        if variable is self._variable:
            if self._index is not None and not np.array_equal(self._index, where):
                raise NotPointwiseError("one of its terms reads several times or columns")
            self._index = where
            return self.x
        if self._variable in unknowns:
            return self._open(variable.owner, variable, where)
        # The model's tape would hold a copy of such code for each term.
        if (
            unknowns
            and variable.owner
            and 2 * math.prod(self._shape(variable)) > max(len(where), 2)
        ):
            try:
                return self._open(variable.owner, variable, where)
            except NotPointwiseError:
                pass
        return self._column(self._trace(variable), where)

    def _shape(self, variable: Any) -> tuple[int, ...]:
        return tuple(self._examples.shape(variable)) if variable.type.ndim else ()

    def _spread(self, variable: Any, shape: tuple[int, ...], where: Indices) -> Value:
        """Visit a variable that is broadcast to a shape."""
        own = self._shape(variable)
        if own != shape:
            where = np.broadcast_to(_numbered(own), shape).ravel()[where]
        return self._visit(variable, where)

    def _open(self, node: Any, output: Any, where: Indices) -> Value:
        op, shape = node.op, self._shape(output)
        name = "" if isinstance(op, Blockwise) else op_name(op)
        if name in PASS_THROUGH or name in ("Alloc", "Second"):
            return self._spread(node.inputs[name == "Second"], shape, where)
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return self._apply(node, [self._spread(x, shape, where) for x in node.inputs])
        if isinstance(op, CheckAndRaise):
            return self._check(node, shape, where)
        if isinstance(op, CAReduce):
            return self._reduce(node, where)
        if name == "Join":
            return self._join(node, shape, where)
        if name in _ALONG_AN_AXIS:
            return self._along_axis(node, shape, where)
        if MOVERS.get(name) == 1:
            return self._move(node, output, where)
        raise NotPointwiseError(f"it passes through {op}")

    def _apply(self, node: Any, arguments: list[Value]) -> Value:
        handler = handler_of(node.op)
        result = handler and handler(self.tape, node, *(np.array([x], object) for x in arguments))
        return self._call(node, arguments) if result is None else result.item()

    def _call(self, node: Any, arguments: list[Value]) -> Node:
        """An elementwise Op with no compiled form runs in Python, on many terms at once."""
        rows, model = [self.tape.register(x) for x in arguments], self._trace.tape
        result = self.tape.calling(arguments, model.callbacks, len(model.callbacks.functions))
        flat = node.op.make_node(*(x.type.clone(shape=(None,))() for x in node.inputs))

        def write() -> None:
            self.work[result.index] = perform_on_numbers(flat, *self.work[rows])[0]

        model.callbacks.functions.append(write)
        model.python_ops.append(str(node.op))
        self._calls[result] = node, arguments
        return result

    def _difference(self, result: Node, slopes: dict[Value, Value]) -> Value:
        """The slope of a call, by a central difference. An error in it costs only speed."""
        f, (node, arguments), parts = self.tape.apply, self._calls[result], []
        for k, argument in enumerate(arguments):
            if (slope := slopes.get(argument, 0.0)) != 0:
                step = f(Op.MUL, 1e-5, f(Op.ADD, f(Op.ABS, argument), 1e-6))
                ends = [
                    self._call(node, [*arguments[:k], f(op, argument, step), *arguments[k + 1 :]])
                    for op in (Op.ADD, Op.SUB)
                ]
                parts.append(f(Op.MUL, slope, f(Op.DIV, f(Op.SUB, *ends), f(Op.MUL, 2.0, step))))
        return self.tape.fold(Op.ADD, parts)

    def _check(self, node: Any, shape: tuple[int, ...], where: Indices) -> Value:
        value, model = self._visit(node.inputs[0], where), self._trace.tape
        for condition in (x for whole in node.inputs[1:] for x in _conditions(whole)):
            unknowns, own = self._unknowns_in(condition), self._shape(condition)
            # Taken whole, a check of each series' parameter would tie every series to them all.
            is_split = self._variable in unknowns or (unknowns and math.prod(own) > _MAX_WHOLE)
            if is_split and (places := _checked_by(own, shape, where)) is not None:
                # One failure voids every term, also where a switch leaves this one out.
                self._guards += [self._visit(condition, part.copy()) for part in places.T]
            elif self._variable in unknowns:
                raise NotPointwiseError("a check reads entries that no term does")
            else:
                found = self._trace(condition).ravel()
                holds = model.fold(Op.AND, found.tolist()) if is_symbolic(found) else found.all()
                value = self.tape.apply(Op.GUARD, value, self._column(np.array([holds]), 0 * where))
        return value

    def _reduce(self, node: Any, where: Indices) -> Value:
        (variable,), axes = node.inputs, node.op.axis
        places = _numbered(self._shape(variable))
        axes = list(range(places.ndim) if axes is None else axes)
        count = math.prod(places.shape[axis] for axis in axes)
        if not 0 < count <= _MAX_PARTS:
            raise NotPointwiseError("one of its terms reads several times or columns")
        places = np.moveaxis(places, axes, range(len(axes))).reshape(count, -1)
        parts = np.array([self._visit(variable, part[where]) for part in places], object)
        parts = parts.reshape([count if i == axes[0] else 1 for i in range(variable.ndim)])
        handler = handler_of(node.op)
        if (result := handler and handler(self.tape, node, as_objects(parts))) is None:
            raise NotPointwiseError(f"it passes through {node.op}")
        return result.item()

    def _move(self, node: Any, output: Any, where: Indices) -> Value:
        """Run an Op that only moves entries on their numbers, to see where each came from."""
        moved, *indices = node.inputs
        if any(map(self._unknowns_in, indices)):
            raise NotPointwiseError("an unknown chooses which entries it reads")
        numbers = _numbered(self._shape(moved))
        places = perform(node, numbers, *map(self._examples, indices))[output.index]
        value = self._visit(moved, np.ravel(places)[where].astype(np.int64))
        is_exp = isinstance(value, Node) and value.op is Op.EXP
        if is_exp and op_name(node.op) == "AdvancedSubtensor":
            # The tape would cancel a logarithm against it. PyMC does not, so its ordered probit
            # underflows far out, and the audit would find the two different.
            return self.tape.apply(Op.MAX, value, 0.0)
        return value

    def _choose(self, choices: Indices, options: dict[int, Value]) -> Value:
        """For each term, the option that `choices` names."""
        (_, value), *others = options.items()
        terms = np.arange(len(choices))
        for choice, option in others:
            value = self.tape.apply(
                Op.SWITCH, self._column(choices == choice, terms), option, value
            )
        return value

    def _join(self, node: Any, shape: tuple[int, ...], where: Indices) -> Value:
        """Terms may come from different parts, as ordered categories do.

        All terms share one code, so each computes every part and keeps its own.
        """
        if hasattr(node.op, "axis"):
            axis, parts = node.op.axis, node.inputs
        else:
            axis, parts = int(self._examples(node.inputs[0])), node.inputs[1:]
        lengths = [self._shape(part)[axis] for part in parts]
        starts = np.cumsum([0, *lengths])
        choices = np.searchsorted(starts, np.unravel_index(where, shape)[axis], "right") - 1
        used = np.unique(choices).tolist()
        if len(used) > _MAX_PARTS:
            raise NotPointwiseError("its terms differ in form")
        options = {
            k: self._visit(parts[k], _moved_along(shape, where, axis, starts[k], lengths[k]))
            for k in used
        }
        return self._choose(choices, options)

    def _along_axis(self, node: Any, shape: tuple[int, ...], where: Indices) -> Value:
        axes = np.atleast_1d(node.op.axis).tolist()
        if len(axes) != 1 or axes[0] is None or shape[axes[0]] > _MAX_PARTS:
            raise NotPointwiseError("one of its terms reads several times or columns")
        axis = axes[0] % len(shape)
        choices = np.unravel_index(where, shape)[axis]
        stride = math.prod(shape[axis + 1 :])
        line = [
            self._visit(node.inputs[0], where + (k - choices) * stride) for k in range(shape[axis])
        ]
        layout = [n if i == axis else 1 for i, n in enumerate(shape)]
        handler = handler_of(node.op)
        results = handler and handler(self.tape, node, np.array(line, object).reshape(layout))
        if results is None:
            raise NotPointwiseError(f"it passes through {node.op}")
        return self._choose(choices, {k: results.flat[k] for k in np.unique(choices).tolist()})
