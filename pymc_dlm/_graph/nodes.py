"""The tape: a program of scalar operations, with no branches or loops.

The program works on one array of floats, the *registers*. Each row of its code applies one
operation to up to three registers, and writes the result into another. While the tape is being
written, a `Node` stands for the number that a register will hold:

    tape = Tape()
    x, y = tape.inputs(np.array([2.0, 3.0]))    # two nodes, with example values
    product = tape.apply(Op.MUL, x, y)          # a third node
    position = tape.register(product)
    tape.run()[position]                        # 6.0

A *value* is a node, or a float if it is known already. A *tensor* is a NumPy array of values. It
is *symbolic*, with dtype object, if it holds any node.

Many nodes turn out not to be needed. Only those that are *kept*, by `Tape.keep`, `Tape.register`
or `Tape.output`, become code. The interpreter is in `_kernels/runtime/tape.py`.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.runtime.jit import Array, Indices
from .._kernels.runtime.tape import Op, apply, evaluate
from .callbacks import Callbacks

Tensor = np.ndarray[Any, Any]

# A row of code is (operation, result, a, b, c), the last four being positions in the registers.
_OPERANDS = 3
_ROW_LENGTH = 2 + _OPERANDS
# What each associative operation gives for no values at all.
_NEUTRAL = {Op.ADD: 0.0, Op.OR: 0.0, Op.JOIN: 0.0, Op.MUL: 1.0, Op.AND: 1.0}


class Node:
    """One register of a tape: an input if `op` is None, else the result of `op` on `args`.

    `index` is its position in the registers, which comes after those of its arguments. `users`
    lists the kept nodes that have it as an argument.
    """

    __slots__ = ("args", "index", "is_kept", "op", "tape", "users")

    def __init__(self, tape: Tape, index: int, op: Op | None, args: tuple[Value, ...]) -> None:
        self.tape = tape
        self.index = index
        self.op = op
        self.args = args
        self.users: list[Node] = []
        self.is_kept = False

    # NumPy needs these two to accumulate into arrays of objects.
    def __add__(self, other: Value) -> Value:
        return self.tape.apply(Op.ADD, self, other)

    __radd__ = __add__


Value = Node | float


def is_symbolic(tensor: object) -> bool:
    """Whether this is an array that can hold nodes."""
    return isinstance(tensor, np.ndarray) and tensor.dtype == object


def nonzero_entries(tensor: Tensor) -> tuple[Indices, list[Value]]:
    """The places, in the raveled tensor, of all but its constant zeros, and the values there.

    A matrix of many columns or states is mostly zeros, which no Python loop should visit.
    """
    entries = tensor.ravel()
    places = np.flatnonzero(entries.astype(bool))
    return places, entries[places].tolist()


def nodes_in(values: Tensor | Iterable[Value]) -> list[Node]:
    """The nodes among some values, in order and with any repeats."""
    if isinstance(values, np.ndarray):
        if not is_symbolic(values):
            return []
        values = values[values.astype(bool)].tolist()
    return [value for value in values if isinstance(value, Node)]


def values_at(tensor: Tensor, registers: Array) -> Array:
    """A tensor's numbers, with each node looked up in the registers."""
    if not is_symbolic(tensor):
        return tensor
    places, values = nonzero_entries(tensor)
    numbers = np.zeros(tensor.size)
    numbers[places] = [registers[x.index] if isinstance(x, Node) else x for x in values]
    return numbers.reshape(tensor.shape)


def in_order(nodes: Iterable[Node]) -> list[Node]:
    """The nodes in the order of the tape, so that each comes after its arguments."""
    return sorted(nodes, key=lambda node: node.index)


def downstream(sources: Iterable[Node]) -> set[Node]:
    """The sources, and the kept nodes that depend on them."""
    reached = set(sources)
    stack = list(reached)
    while stack:
        for user in stack.pop().users:
            if user not in reached:
                reached.add(user)
                stack.append(user)
    return reached


def upstream(targets: Iterable[Node], within: set[Node]) -> set[Node]:
    """The nodes of `within` that the targets are, or depend on."""
    reached = {node for node in targets if node in within}
    stack = list(reached)
    while stack:
        for arg in stack.pop().args:
            if isinstance(arg, Node) and arg in within and arg not in reached:
                reached.add(arg)
                stack.append(arg)
    return reached


def sources_of(targets: Iterable[Value]) -> set[Node]:
    """The nodes that the targets are, or depend on, kept or not."""
    reached = set(nodes_in(targets))
    stack = list(reached)
    while stack:
        new = set(nodes_in(stack.pop().args)) - reached
        reached |= new
        stack.extend(new)
    return reached


def between(sources: Iterable[Node], targets: Iterable[Value]) -> set[Node]:
    """The sources, and the nodes on the way from them to the targets, kept or not."""
    reached = set(sources)
    for node in in_order(sources_of(targets)):
        if not reached.isdisjoint(node.args):
            reached.add(node)
    return reached


@dataclass(frozen=True, eq=False)
class Output:
    """Where kernels find a tensor: in consecutive registers from `first`, or in `constant`."""

    shape: tuple[int, ...]
    first: int = 0
    constant: Array | None = None

    def view(self, registers: Array) -> Array:
        """The tensor as an array of floats, which follows any later change in the registers."""
        if self.constant is not None:
            return self.constant
        return registers[self.first : self.first + math.prod(self.shape)].reshape(self.shape)


def _simplify_sum(a: Value, b: Value) -> Value | None:
    if b == 0:
        return a
    if a == 0:
        return b
    return None


def _simplify_difference(a: Value, b: Value) -> Value | None:
    return a if b == 0 else None


def _simplify_product(a: Value, b: Value) -> Value | None:
    # Products with 0 vanish, which reveals sparse matrices.
    if a == 0 or b == 0:
        return 0.0
    if b == 1:
        return a
    if a == 1:
        return b
    return None


def _simplify_ratio(a: Value, b: Value) -> Value | None:
    return a if b == 1 or a == 0 else None


def _simplify_power(base: Value, exponent: Value) -> Value | None:
    return base if exponent == 1 else None


def _simplify_log(a: Value) -> Value | None:
    if isinstance(a, Node) and a.op is Op.EXP:
        return a.args[0]
    return None


def _simplify_switch(condition: Value, if_true: Value, if_false: Value) -> Value | None:
    if if_true is if_false:
        return if_true
    if isinstance(condition, Node):
        return None
    return if_true if condition else if_false


def _simplify_guard(value: Value, condition: Value) -> Value | None:
    if isinstance(condition, Node):
        return None
    return value if condition else -math.inf


# Each takes an operation's arguments. It returns the result if an identity gives it, else None.
_IDENTITIES: dict[Op, Callable[..., Value | None]] = {
    Op.ADD: _simplify_sum,
    Op.OR: _simplify_sum,
    Op.SUB: _simplify_difference,
    Op.MUL: _simplify_product,
    Op.AND: _simplify_product,
    Op.DIV: _simplify_ratio,
    Op.POW: _simplify_power,
    Op.LOG: _simplify_log,
    Op.SWITCH: _simplify_switch,
    Op.GUARD: _simplify_guard,
}


class Tape:
    """A scalar program that is being written. Equal expressions share one node.

    Attributes
    ----------
    callbacks : Callbacks
        The Python functions that the code calls.
    python_ops : list of str
        The names of the Ops that run as such functions, which are slow.
    is_sealed : bool
        Set by the tape's user once tasks hold its registers. Nothing can be added after that.
    """

    def __init__(self) -> None:
        # Every register has a row and an initial value. Inputs and constants never run their row.
        self._rows = array("q")  # one after another
        self._initial_values = array("d")
        self._node_by_expression: dict[tuple[int, ...], Node] = {}
        self._index_by_constant: dict[float, int] = {}
        self._kept: list[Node] = []
        self._whole_code: Indices | None = None  # what `run` runs, until another node is kept
        self._registers: Array = np.empty(0)  # those of the latest `run`
        self.callbacks = Callbacks()
        self.python_ops: list[str] = []
        self.is_sealed = False

    def inputs(self, example: Tensor) -> Tensor:
        """New input nodes in the shape of `example`, whose values they start with."""
        numbers = np.ravel(example).tolist()
        nodes = [Node(self, self._add_row(initial=x), None, ()) for x in numbers]
        return np.array(nodes, object).reshape(np.shape(example))

    def apply(self, op: Op, *args: Value) -> Value:
        """The result of `op` on the arguments. It is a float if it can be worked out now."""
        a, b, c = (*args, 0.0, 0.0)[:_OPERANDS]
        if not (isinstance(a, Node) or isinstance(b, Node) or isinstance(c, Node)):
            return apply(int(op), float(a), float(b), float(c))
        if op in _IDENTITIES:
            simpler = _IDENTITIES[op](*args)
            if simpler is not None:
                return simpler
        if op is Op.POW and b == 2:
            op = Op.MUL
            args = (a, a)
        operands = self._operands(args)
        expression = (op, *operands)
        if expression not in self._node_by_expression:
            index = self._add_row(op, operands)
            self._node_by_expression[expression] = Node(self, index, op, args)
        return self._node_by_expression[expression]

    def fold(self, op: Op, values: list[Value]) -> Value:
        """Combine values in a balanced tree, so that few nodes depend on any one of them."""
        if not values:
            return _NEUTRAL[op]
        while len(values) > 1:
            pairs = zip(values[::2], values[1::2], strict=False)
            combined = [self.apply(op, a, b) for a, b in pairs]
            if len(values) % 2:
                combined.append(values[-1])
            values = combined
        return values[0]

    def calling(self, inputs: list[Value], callbacks: Callbacks, number: int) -> Node:
        """A node that runs function `number` of `callbacks`, once the inputs are known."""
        all_inputs = self.fold(Op.JOIN, inputs)
        return self._new_node(Op.CALL, (all_inputs, number, callbacks.address))

    def call(
        self, name: str, function: Callable[..., list[Tensor]], inputs: list[Tensor]
    ) -> list[Tensor]:
        """Tensors of nodes for the results of a Python function, which the code will call back.

        The function is run once now, at the example inputs, to learn the shapes of its results.
        """
        laid_out = {i: self.output(x) for i, x in enumerate(inputs) if is_symbolic(x)}

        def results_at(registers: Array) -> list[Tensor]:
            arguments = list(inputs)
            for i, output in laid_out.items():
                arguments[i] = output.view(registers).copy()
            return function(*arguments)

        examples = results_at(self.run())
        # The function reads the copies that `output` made, so the call must depend on those.
        copies = _copies_of([inputs[i] for i in laid_out])
        call = self.calling(copies, self.callbacks, len(self.callbacks.functions))
        outputs = [self._results_of(call, example.shape) for example in examples]
        places = [np.array([node.index for node in nodes_in(x)], np.int64) for x in outputs]

        def write() -> None:
            registers = self._registers
            # If the function raises, its results stay NaN.
            for place in places:
                registers[place] = np.nan
            for place, output, result in zip(places, outputs, results_at(registers), strict=True):
                if result.shape != output.shape:
                    raise ValueError(
                        f"The result of {name} changed its shape from {output.shape} to "
                        f"{result.shape} with the parameters, where the model needs a fixed one."
                    )
                registers[place] = result.ravel()

        self.callbacks.functions.append(write)
        self.python_ops.append(name)
        return outputs

    def keep(self, values: Tensor | Iterable[Value]) -> None:
        """Mark values as needed, with all that they depend on.

        Only kept nodes are run, and seen by `downstream`.
        """
        stack = nodes_in(values)
        while stack:
            node = stack.pop()
            if not node.is_kept:
                node.is_kept = True
                self._kept.append(node)
                self._whole_code = None
                for arg in node.args:
                    if isinstance(arg, Node):
                        arg.users.append(node)
                        stack.append(arg)

    def register(self, value: Value) -> int:
        """Keep a value, and give its position in the registers."""
        self.keep([value])
        return self._index_of(value)

    def registers_of(self, values: Tensor | Sequence[Value] | Sequence[Sequence[Value]]) -> Indices:
        """`register` for each entry of a tensor or nested list."""
        tensor = np.asarray(values, object)
        return np.array([self.register(x) for x in tensor.flat], np.int64).reshape(tensor.shape)

    def output(self, tensor: Tensor) -> Output:
        """Copy a tensor into consecutive registers, so that kernels can take it as an array."""
        if not is_symbolic(tensor):
            return Output(shape=tensor.shape, constant=np.array(tensor, np.float64, order="C"))
        first = len(self._initial_values)
        for place, value in zip(*nonzero_entries(tensor), strict=True):
            self._add_zeros(until=first + int(place))
            if isinstance(value, Node):
                self.keep([self._new_node(Op.COPY, (value,))])
            else:
                self._add_row(initial=value)
        self._add_zeros(until=first + tensor.size)
        return Output(shape=tensor.shape, first=first)

    def code(self, nodes: Iterable[Node] | None = None) -> Indices:
        """(rows, 5): the code that computes these nodes, or all that are kept."""
        chosen = self._kept if nodes is None else nodes
        table = np.frombuffer(self._rows, np.int64).reshape(-1, _ROW_LENGTH)
        return table[sorted(node.index for node in chosen if node.op is not None)]

    def constants(self) -> Array:
        """Fresh registers that hold the constants and the example inputs."""
        return np.array(self._initial_values, np.float64)

    def run(self, inputs: Iterable[tuple[Node, float]] = ()) -> Array:
        """Fresh registers, evaluated at the given inputs and at the examples of the others.

        Called-back functions use these registers from now on.
        """
        self._registers = self.constants()
        for node, value in inputs:
            self._registers[node.index] = value
        if self._whole_code is None:
            self._whole_code = self.code()
        evaluate(self._whole_code, self._registers)
        self.callbacks.raise_pending()
        return self._registers

    def _add_row(
        self, op: int = 0, operands: tuple[int, ...] = (0, 0, 0), initial: float = 0.0
    ) -> int:
        """Add a register with its row of code, and return its position."""
        self._check_not_sealed()
        index = len(self._initial_values)
        self._initial_values.append(initial)
        self._rows.extend((op, index, *operands))
        return index

    def _add_zeros(self, until: int) -> None:
        """Add registers that hold a constant zero, until there are so many in all."""
        self._check_not_sealed()
        count = until - len(self._initial_values)
        self._initial_values.frombytes(bytes(count * self._initial_values.itemsize))
        self._rows.frombytes(bytes(count * _ROW_LENGTH * self._rows.itemsize))

    def _check_not_sealed(self) -> None:
        if self.is_sealed:
            raise RuntimeError("the registers were allocated before the code was complete")

    def _new_node(self, op: Op, args: tuple[Value, ...]) -> Node:
        """A node that is never shared with an equal expression."""
        return Node(self, self._add_row(op, self._operands(args)), op, args)

    def _results_of(self, call: Node, shape: tuple[int, ...]) -> Tensor:
        """Consecutive nodes, into which a call writes one of its results."""
        nodes = [self._new_node(Op.RESULT, (call,)) for _ in range(math.prod(shape))]
        return np.array(nodes, object).reshape(shape)

    def _operands(self, args: tuple[Value, ...]) -> tuple[int, ...]:
        """The arguments' positions. The interpreter reads three, so the first fills any gap."""
        operands = tuple([self._index_of(arg) for arg in args])
        return operands + operands[:1] * (_OPERANDS - len(args))

    def _index_of(self, value: Value) -> int:
        """A value's position in the registers. A constant gets one when it is first used."""
        if isinstance(value, Node):
            return value.index
        if value not in self._index_by_constant:
            self._index_by_constant[value] = self._add_row(initial=value)
        return self._index_by_constant[value]


def _copies_of(tensors: list[Tensor]) -> list[Value]:
    """The copies that `Tape.output` has made of the nodes in some tensors."""
    copies: list[Value] = []
    for tensor in tensors:
        for node in nodes_in(tensor):
            copies += [user for user in node.users if user.op is Op.COPY]
    return copies
