"""A likelihood whose terms each read one entry of a variable x, traced once for all of them.

Take T counts with the likelihood Poisson(y_t | exp(x_t + a)). A `Tracer` would write the code of
that term T times. `Pointwise` writes it once, on a small tape of its own, whose inputs are one
entry of x, one of y, and a. The kernels then run each row of that code for many terms at once.

The walk goes from the terms toward the inputs. It carries `where`, an array that says for every
term which entry of the current tensor that term reads. Entries are numbered as in the raveled
tensor. An Op that only moves entries changes `where`, and writes no code. What does not depend on
x ends as a *column*: an input of the small tape, which each term fills from an array of numbers or
from the registers of the model's tape.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from .._kernels.runtime.jit import Array, Indices
from .._kernels.runtime.tape import Op
from .derivatives import derivative
from .fallback import perform, perform_on_numbers
from .nodes import Node, Tape, Tensor, Value, is_symbolic
from .operations import MOVERS, PASS_THROUGH, SHAPE_OPS, op_name, scalar_code, unbatched_name
from .tracer import Tracer, is_parameter_check

# A term may sum over this many parts, as a mixture does.
_MAX_PARTS = 64
# A check of the parameters with more entries than this is divided among the terms.
_MAX_WHOLE_CHECK = 8
# How many terms are computed at once. A call into Python is slow, so it is given more of them.
_TERMS_AT_ONCE = 256
_TERMS_AT_ONCE_WITH_CALLS = 8192
# A central difference at x has the spacing _RELATIVE_SPACING · (|x| + _LEAST_SIZE).
_RELATIVE_SPACING = 1e-5
_LEAST_SIZE = 1e-6
# Each entry of the output reads a whole line of the input, such as all the categories of one time.
_ALONG_AN_AXIS = {"Softmax", "LogSoftmax", "CumOp"}
_READS_SEVERAL = "one of its terms reads several times or columns"


class NotPointwiseError(ValueError):
    """A density does not read x point by point. The message says what it does instead."""


def without_sum(graph: Variable) -> Variable:
    """A graph without its outermost sums. Its entries add up to the same total."""
    while graph.owner and op_name(graph.owner.op) == "Sum":
        graph = graph.owner.inputs[0]
    return graph


def _read_by_value(variable: Variable) -> list[Variable]:
    """The inputs whose values, and not only whose shapes, a variable is computed from."""
    node = variable.owner
    if node is None:
        return []
    name = op_name(node.op)
    if name in SHAPE_OPS:
        return []
    if name == "Second":
        return node.inputs[1:]
    return node.inputs


def _numbered(shape: tuple[int, ...]) -> Indices:
    """An array that holds the number of each of its entries."""
    return np.arange(math.prod(shape)).reshape(shape)


def _along(axis: int, values: list[Value], ndim: int) -> Tensor:
    """Values as a tensor whose other axes have length 1."""
    shape = [len(values) if i == axis else 1 for i in range(ndim)]
    return np.array(values, object).reshape(shape)


def _nearest_in_slice(
    shape: tuple[int, ...], where: Indices, axis: int, start: int, length: int
) -> Indices:
    """The entries nearest to `where` in a slice of one axis, numbered within that slice."""
    position = list(np.unravel_index(where, shape))
    position[axis] = np.clip(position[axis] - start, 0, length - 1)
    sliced = list(shape)
    sliced[axis] = length
    return np.ravel_multi_index(position, sliced)


def _is_conjunction(node: Apply) -> bool:
    """Whether a node's output is all true exactly when its inputs are."""
    name = op_name(node.op)
    if name in ("AND", "Cast"):
        return all(x.type.dtype == "bool" for x in node.inputs)
    return name in ("All", "MakeVector", "ScalarFromTensor", "TensorFromScalar")


def _conjuncts(conditions: list[Variable]) -> Iterator[Variable]:
    """The conditions, taken apart into tensors that are all true exactly when they are."""
    for condition in conditions:
        if condition.owner and _is_conjunction(condition.owner):
            yield from _conjuncts(condition.owner.inputs)
        else:
            yield condition


def _checked_entries(
    condition_shape: tuple[int, ...], shape: tuple[int, ...], where: Indices
) -> Indices | None:
    """(terms, parts): the entries of a condition that belong to each term.

    `shape` is that of the tensor which the condition guards. The result is None unless the terms
    have all of the condition's entries between them.
    """
    # PyTensor may have dropped the condition's axes of length 1, so the others are matched in turn.
    unmatched = [n for n in condition_shape if n != 1]
    layout = []
    for n in shape:
        if unmatched and unmatched[0] == n:
            layout.append(unmatched.pop(0))
        else:
            layout.append(1)
    # What is left over lies within one term, as the last axis of a mixture does.
    n_parts = math.prod(unmatched)
    if n_parts > _MAX_PARTS:
        return None
    numbers = np.broadcast_to(_numbered((*layout, n_parts)), (*shape, n_parts))
    entries = numbers.reshape(-1, n_parts)[where]
    uses = np.bincount(entries.ravel(), minlength=math.prod(condition_shape))
    return entries if uses.all() else None


class _Shapes(Tracer):
    """A tracer that is asked only for shapes and indices, so it skips the checks of parameters."""

    def _checked(self, node: Apply, value: Tensor, *conditions: Tensor) -> Tensor:
        if is_parameter_check(node.op):
            return value
        return super()._checked(node, value, *conditions)


class Pointwise:
    """The code for one term of a log density, and for its slope in x.

    Parameters
    ----------
    graph : Variable
        The log density, with one entry for each term.
    x : Variable
        The variable of which each term reads one entry.
    trace : Tracer
        The tracer of the model's tape.
    examples : dict
        Numbers for x and for every other unknown.

    Attributes
    ----------
    tape : Tape
        The tape of one term.
    x : Node
        Its input for the entry of x.
    index : ndarray, shape (terms,)
        The entry of the raveled x that each term reads.
    columns : dict
        For each of its other inputs, a raveled tensor and the entry of it that each term reads.
    places : dict
        For the columns that hold nodes, the positions of those in the model's registers.
    value, slope : Value
        The term, and its derivative in x.
    rows : tuple
        The registers of `value` and of `slope`.
    work : ndarray, shape (registers + 1, terms at once)
        Where the code runs; see `Points`.
    """

    def __init__(
        self, graph: Variable, x: Variable, trace: Tracer, examples: dict[Variable, Any]
    ) -> None:
        self._variable = x
        self._trace = trace
        self._unknowns = set(examples)
        self._examples = _Shapes(values=examples.items())
        self._examples.shared = trace.shared

        # What the walk has learnt so far.
        self._unknowns_by_variable: dict[Variable, frozenset[Variable]] = {}
        self._visited: dict[tuple[Variable, bytes], Value] = {}
        self._conditions: list[Value] = []
        self._calls: dict[Node, tuple[Apply, list[Value]]] = {}
        self._index: Indices | None = None

        self.tape = Tape()
        self.columns: dict[Node, tuple[Tensor, Indices]] = {}
        self.x = self._new_input()
        n_terms = math.prod(self._shape(graph))
        term = self._visit(graph, np.arange(n_terms)) if n_terms else 0.0
        self.index = np.zeros(n_terms, np.int64) if self._index is None else self._index
        self.slope = derivative(self.tape, term, self.x, self._slope_of_call)
        is_valid = self.tape.fold(Op.AND, self._conditions)
        self.value = self.tape.apply(Op.GUARD, term, is_valid)

        self.rows = (self.tape.register(self.value), self.tape.register(self.slope))
        self.places = {
            node: trace.tape.registers_of(values)
            for node, (values, _) in self.columns.items()
            if is_symbolic(values)
        }
        self.work = self._new_work(n_terms)

    def _new_work(self, n_terms: int) -> Array:
        """The tape's registers and a row of scratch, repeated for the terms that run at once."""
        most = _TERMS_AT_ONCE_WITH_CALLS if self._calls else _TERMS_AT_ONCE
        width = min(max(n_terms, 1), most)
        registers = np.append(self.tape.constants(), 0)
        return np.repeat(registers[:, None], width, axis=1)

    def _new_input(self) -> Node:
        return self.tape.inputs(np.zeros(1)).item()

    def _shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(self._examples.shape(variable)) if variable.type.ndim else ()

    def _unknowns_in(self, variable: Variable) -> frozenset[Variable]:
        """The unknowns, x among them, on whose values a variable depends."""
        if variable not in self._unknowns_by_variable:
            itself = frozenset({variable} & self._unknowns)
            of_inputs = map(self._unknowns_in, _read_by_value(variable))
            self._unknowns_by_variable[variable] = itself.union(*of_inputs)
        return self._unknowns_by_variable[variable]

    def _column(self, values: Tensor, where: Indices) -> Value:
        """A new input that each term fills from `values`, or a float if all have the same one."""
        values = np.ravel(values)
        if not is_symbolic(values):
            values = values.astype(np.float64)
            first = values[where[0]]
            if (values[where] == first).all():
                return float(first)
        node = self._new_input()
        self.columns[node] = (values, where)
        return node

    def _visit(self, variable: Variable, where: Indices) -> Value:
        """The value on the small tape that stands for entry `where[i]` of a variable in term i."""
        key = (variable, where.tobytes())
        if key not in self._visited:
            self._visited[key] = self._first_visit(variable, where)
        return self._visited[key]

    def _first_visit(self, variable: Variable, where: Indices) -> Value:
        if variable is self._variable:
            if self._index is not None and not np.array_equal(self._index, where):
                raise NotPointwiseError(_READS_SEVERAL)
            self._index = where
            return self.x
        if self._variable in self._unknowns_in(variable):
            return self._open(variable, where)
        if self._is_worth_opening(variable, n_terms=len(where)):
            with suppress(NotPointwiseError):
                return self._open(variable, where)
        return self._column(self._trace(variable), where)

    def _is_worth_opening(self, variable: Variable, n_terms: int) -> bool:
        """Whether a variable free of x would put code for most terms on the model's tape."""
        if variable.owner is None or not self._unknowns_in(variable):
            return False
        size = math.prod(self._shape(variable))
        return size > max(n_terms / 2, 1)

    def _visit_broadcast(self, variable: Variable, shape: tuple[int, ...], where: Indices) -> Value:
        """Visit a variable that is broadcast to `shape`, in which `where` is numbered."""
        before = self._shape(variable)
        if before != shape:
            where = np.broadcast_to(_numbered(before), shape).ravel()[where]
        return self._visit(variable, where)

    def _open(self, variable: Variable, where: Indices) -> Value:
        """Walk through the Op that computes a variable, to that Op's inputs."""
        node = variable.owner
        name = unbatched_name(node.op)
        shape = self._shape(variable)
        if name in PASS_THROUGH or name in ("Alloc", "Second"):
            source = node.inputs[1] if name == "Second" else node.inputs[0]
            return self._visit_broadcast(source, shape, where)
        if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
            arguments = [self._visit_broadcast(x, shape, where) for x in node.inputs]
            return self._elementwise(node, arguments)
        if isinstance(node.op, CheckAndRaise):
            return self._check(node, shape, where)
        if isinstance(node.op, CAReduce):
            return self._reduce(node, where)
        if name == "Join":
            return self._join(node, shape, where)
        if name in _ALONG_AN_AXIS:
            return self._along_axis(node, shape, where)
        if MOVERS.get(name) == 1:
            return self._move(variable, where)
        raise NotPointwiseError(f"it passes through {node.op}")

    def _elementwise(self, node: Apply, arguments: list[Value]) -> Value:
        tensors = [np.array([x], object) for x in arguments]
        outputs = scalar_code(self.tape, node, *tensors)
        if outputs is None:
            return self._call(node, arguments)
        return outputs[0].item()

    def _call(self, node: Apply, arguments: list[Value]) -> Node:
        """Run an elementwise Op that has no scalar code in Python, on many terms at once."""
        model_tape = self._trace.tape
        callbacks = model_tape.callbacks
        rows = [self.tape.register(x) for x in arguments]
        result = self.tape.calling(arguments, callbacks, len(callbacks.functions))
        vectors = [x.type.clone(shape=(None,))() for x in node.inputs]
        on_vectors = node.op.make_node(*vectors)

        def write() -> None:
            (values,) = perform_on_numbers(on_vectors, *self.work[rows])
            self.work[result.index] = values

        callbacks.functions.append(write)
        model_tape.python_ops.append(str(node.op))
        self._calls[result] = (node, arguments)
        return result

    def _slope_of_call(self, call: Node, slopes: dict[Value, Value]) -> Value:
        """The slope of a call, by central differences. An error in it costs only speed."""
        node, arguments = self._calls[call]
        parts = []
        for k, argument in enumerate(arguments):
            slope = slopes.get(argument, 0.0)
            if slope != 0:
                partial = self._central_difference(node, arguments, k)
                parts.append(self.tape.apply(Op.MUL, slope, partial))
        return self.tape.fold(Op.ADD, parts)

    def _central_difference(self, node: Apply, arguments: list[Value], k: int) -> Value:
        """The approximate derivative of a called-back Op in its argument k."""
        f = self.tape.apply
        before, argument, after = arguments[:k], arguments[k], arguments[k + 1 :]
        size = f(Op.ADD, f(Op.ABS, argument), _LEAST_SIZE)
        spacing = f(Op.MUL, _RELATIVE_SPACING, size)
        above = self._call(node, [*before, f(Op.ADD, argument, spacing), *after])
        below = self._call(node, [*before, f(Op.SUB, argument, spacing), *after])
        return f(Op.DIV, f(Op.SUB, above, below), f(Op.MUL, 2.0, spacing))

    def _check(self, node: Apply, shape: tuple[int, ...], where: Indices) -> Value:
        """A `CheckAndRaise`. Each of its conditions is divided among the terms, or taken whole."""
        checked, *conditions = node.inputs
        value = self._visit(checked, where)
        for condition in _conjuncts(conditions):
            entries = self._divided(condition, shape, where)
            if entries is None:
                holds = self._whole_condition(condition, where)
                value = self.tape.apply(Op.GUARD, value, holds)
            else:
                # These guard the finished term, since a failure counts even in a branch that a
                # switch leaves out.
                self._conditions += [self._visit(condition, part.copy()) for part in entries.T]
        return value

    def _divided(
        self, condition: Variable, shape: tuple[int, ...], where: Indices
    ) -> Indices | None:
        """(terms, parts): each term's entries of a condition, or None to take it whole."""
        unknowns = self._unknowns_in(condition)
        condition_shape = self._shape(condition)
        if self._variable in unknowns:
            entries = _checked_entries(condition_shape, shape, where)
            if entries is None:
                raise NotPointwiseError("a check reads entries that no term does")
            return entries
        # Taken whole, a check of each series' parameter would tie every series to them all.
        if unknowns and math.prod(condition_shape) > _MAX_WHOLE_CHECK:
            return _checked_entries(condition_shape, shape, where)
        return None

    def _whole_condition(self, condition: Variable, where: Indices) -> Value:
        """Whether all the entries of a condition hold, as the model's tape computes that."""
        entries = self._trace(condition).ravel()
        if is_symbolic(entries):
            holds = np.array([self._trace.tape.fold(Op.AND, entries.tolist())])
        else:
            holds = np.array([entries.all()])
        return self._column(holds, np.zeros_like(where))

    def _on_line(self, node: Apply, axis: int, line: list[Value]) -> Tensor:
        """The raveled output of an Op that works along an axis, for one line of its input."""
        outputs = scalar_code(self.tape, node, _along(axis, line, node.inputs[0].ndim))
        if outputs is None:
            raise NotPointwiseError(f"it passes through {node.op}")
        return outputs[0].ravel()

    def _reduce(self, node: Apply, where: Indices) -> Value:
        """A sum or the like over a few parts of one term, each of which gets its own code."""
        (variable,) = node.inputs
        numbers = _numbered(self._shape(variable))
        axes = list(range(numbers.ndim) if node.op.axis is None else node.op.axis)
        n_parts = math.prod(numbers.shape[axis] for axis in axes)
        if not 0 < n_parts <= _MAX_PARTS:
            raise NotPointwiseError(_READS_SEVERAL)
        by_part = np.moveaxis(numbers, axes, range(len(axes))).reshape(n_parts, -1)
        parts = [self._visit(variable, entries[where]) for entries in by_part]
        # A reduction over no axes has one part, for which any axis will do.
        return self._on_line(node, axes[0] if axes else 0, parts).item()

    def _move(self, output: Variable, where: Indices) -> Value:
        """An Op that only moves entries. Running it on their numbers shows where each came from."""
        node = output.owner
        source, *indices = node.inputs
        if any(map(self._unknowns_in, indices)):
            raise NotPointwiseError("an unknown chooses which entries it reads")
        numbers = _numbered(self._shape(source))
        origins = perform(node, numbers, *map(self._examples, indices))[output.index]
        value = self._visit(source, np.ravel(origins)[where].astype(np.int64))
        is_exp = isinstance(value, Node) and value.op is Op.EXP
        if is_exp and op_name(node.op) == "AdvancedSubtensor":
            # The tape would cancel a logarithm against this exponential. PyMC does not, so its
            # ordered probit underflows far out, and the audit would find the two different.
            return self.tape.apply(Op.MAX, value, 0.0)
        return value

    def _choose(self, choices: Indices, options: dict[int, Value]) -> Value:
        """The value that is `options[choices[i]]` in term i."""
        (_, value), *others = options.items()
        terms = np.arange(len(choices))
        for choice, option in others:
            is_chosen = self._column(choices == choice, terms)
            value = self.tape.apply(Op.SWITCH, is_chosen, option, value)
        return value

    def _join(self, node: Apply, shape: tuple[int, ...], where: Indices) -> Value:
        """A concatenation. Terms may come from different parts of it, as ordered categories do.

        All terms share one code, so each computes every part and keeps its own.
        """
        # PyTensor's versions differ in whether the axis belongs to the Op or is its first input.
        if hasattr(node.op, "axis"):
            axis = node.op.axis
            parts = node.inputs
        else:
            axis = int(self._examples(node.inputs[0]))
            parts = node.inputs[1:]
        lengths = [self._shape(part)[axis] for part in parts]
        starts = np.cumsum([0, *lengths])
        positions = np.unravel_index(where, shape)[axis]
        choices = np.searchsorted(starts, positions, side="right") - 1
        used = np.unique(choices).tolist()
        if len(used) > _MAX_PARTS:
            raise NotPointwiseError("its terms differ in form")
        options = {}
        for k in used:
            within_part = _nearest_in_slice(shape, where, axis, starts[k], lengths[k])
            options[k] = self._visit(parts[k], within_part)
        return self._choose(choices, options)

    def _along_axis(self, node: Apply, shape: tuple[int, ...], where: Indices) -> Value:
        """One of `_ALONG_AN_AXIS`. Each term computes its whole line, and keeps its own entry."""
        axes = np.atleast_1d(node.op.axis).tolist()
        if len(axes) != 1 or axes[0] is None or shape[axes[0]] > _MAX_PARTS:
            raise NotPointwiseError(_READS_SEVERAL)
        axis = axes[0] % len(shape)
        positions = np.unravel_index(where, shape)[axis]
        stride = math.prod(shape[axis + 1 :])
        line_starts = where - positions * stride
        line = [self._visit(node.inputs[0], line_starts + k * stride) for k in range(shape[axis])]
        results = self._on_line(node, axis, line)
        return self._choose(positions, {k: results[k] for k in np.unique(positions).tolist()})
