"""A scalar program under construction.

A value is a float or a `Node`. A tensor is a NumPy array, of objects if it holds any node.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.runtime.jit import Array, Indices
from .._kernels.runtime.tape import Op, apply, evaluate
from .callbacks import Callbacks

Tensor = np.ndarray[Any, Any]
_NEUTRAL = {Op.ADD: 0.0, Op.OR: 0.0, Op.JOIN: 0.0, Op.MUL: 1.0, Op.AND: 1.0}


class Node:
    """One register: an input if `op` is None, else the result of `op` on `args`."""

    __slots__ = ("args", "index", "is_kept", "op", "tape", "users")

    def __init__(self, tape: Tape, index: int, op: Op | None, args: tuple[Value, ...]) -> None:
        self.tape, self.index, self.op, self.args = tape, index, op, args
        self.users: list[Node] = []
        self.is_kept = False

    # NumPy needs these two to accumulate into arrays of objects.
    def __add__(self, other: Value) -> Value:
        return self.tape.apply(Op.ADD, self, other)

    __radd__ = __add__


Value = Node | float


def is_symbolic(tensor: Any) -> bool:
    return isinstance(tensor, np.ndarray) and tensor.dtype == object


def nodes_in(values: Tensor | Iterable[Value]) -> list[Node]:
    if isinstance(values, np.ndarray):
        values = values.ravel().tolist() if is_symbolic(values) else []
    return [value for value in values if isinstance(value, Node)]


def in_order(nodes: Iterable[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: node.index)


def downstream(sources: Iterable[Node]) -> set[Node]:
    """The sources, and the kept nodes that depend on them."""
    found = set(sources)
    stack = list(found)
    while stack:
        for user in stack.pop().users:
            if user not in found:
                found.add(user)
                stack.append(user)
    return found


def upstream(targets: Iterable[Node], within: set[Node]) -> set[Node]:
    """The nodes of `within` that the targets are, or depend on."""
    found = {node for node in targets if node in within}
    stack = list(found)
    while stack:
        for arg in stack.pop().args:
            if isinstance(arg, Node) and arg in within and arg not in found:
                found.add(arg)
                stack.append(arg)
    return found


@dataclass(frozen=True, eq=False)
class Output:
    """A tensor as kernels see it: consecutive registers, or its own array if it is constant."""

    shape: tuple[int, ...]
    first: int = 0
    constant: Array | None = None

    def view(self, registers: Array) -> Array:
        if self.constant is not None:
            return self.constant
        return registers[self.first : self.first + math.prod(self.shape)].reshape(self.shape)


def _simplify(op: Op, a: Value, b: Value, c: Value) -> Value | None:
    """The result if an identity gives it. Products with 0 vanish, which reveals sparse matrices."""
    if op is Op.ADD or op is Op.OR:
        return a if b == 0 else b if a == 0 else None
    if op is Op.MUL or op is Op.AND:
        return 0.0 if a == 0 or b == 0 else a if b == 1 else b if a == 1 else None
    if op is Op.SUB:
        return a if b == 0 else None
    if op is Op.DIV:
        return a if b == 1 or a == 0 else None
    if op is Op.SWITCH:
        return b if b is c else None if isinstance(a, Node) else b if a else c
    if op is Op.GUARD and not isinstance(b, Node):
        return a if b else -math.inf
    if op is Op.POW and b == 1:
        return a
    if op is Op.LOG and isinstance(a, Node) and a.op is Op.EXP:
        return a.args[0]
    return None


class Tape:
    """Collects rows of code. Equal expressions share one node."""

    def __init__(self) -> None:
        self._rows: list[tuple[int, int, int, int, int]] = []
        self._start: list[float] = []
        self._shared: dict[tuple[int, ...], Node] = {}
        self._constants: dict[float, int] = {}
        self._kept: list[Node] = []
        self._table: Indices = np.empty((0, 5), np.int64)
        self._registers: Array = np.empty(0)
        self.callbacks = Callbacks()
        self.python_ops: list[str] = []
        self.is_sealed = False

    def _row(self, op: int = 0, operands: tuple[int, ...] = (0, 0, 0), start: float = 0.0) -> int:
        if self.is_sealed:
            raise RuntimeError("the registers were allocated before the code was complete")
        index = len(self._rows)
        self._rows.append((op, index, operands[0], operands[1], operands[2]))
        self._start.append(start)
        return index

    def _new(self, op: Op, args: tuple[Value, ...]) -> Node:
        return Node(self, self._row(op, self._operands(args)), op, args)

    def _operands(self, args: tuple[Value, ...]) -> tuple[int, ...]:
        operands = tuple([self._index(arg) for arg in args])
        return operands + operands[:1] * (3 - len(args))

    def _index(self, value: Value) -> int:
        if isinstance(value, Node):
            return value.index
        if value not in self._constants:
            self._constants[value] = self._row(start=value)
        return self._constants[value]

    def inputs(self, example: Tensor) -> Tensor:
        """New input nodes in the shape of `example`, whose values they start with."""
        nodes = [Node(self, self._row(start=x), None, ()) for x in np.ravel(example).tolist()]
        return np.array(nodes, object).reshape(np.shape(example))

    def apply(self, op: Op, *args: Value) -> Value:
        """`op` of the arguments, worked out now if it can be."""
        a, b, c = (*args, 0.0, 0.0)[:3]
        if not (isinstance(a, Node) or isinstance(b, Node) or isinstance(c, Node)):
            return apply(int(op), float(a), float(b), float(c))
        simple = _simplify(op, a, b, c)
        if simple is not None:
            return simple
        if op is Op.POW and b == 2:
            op, args = Op.MUL, (a, a)
        key = (op, *self._operands(args))
        if key not in self._shared:
            self._shared[key] = Node(self, self._row(op, key[1:]), op, args)
        return self._shared[key]

    def fold(self, op: Op, values: list[Value]) -> Value:
        """Combine values in a balanced tree, so that few nodes depend on any one of them."""
        values = values or [_NEUTRAL[op]]
        while len(values) > 1:
            pairs = zip(values[::2], values[1::2], strict=False)
            values = [self.apply(op, a, b) for a, b in pairs] + values[len(values) // 2 * 2 :]
        return values[0]

    def calling(self, inputs: list[Value], callbacks: Callbacks, number: int) -> Node:
        """A node that runs one of the functions in `callbacks`, once the inputs are known."""
        return self._new(Op.CALL, (self.fold(Op.JOIN, inputs), number, callbacks.address))

    def call(
        self, name: str, function: Callable[..., list[Tensor]], inputs: list[Any]
    ) -> list[Tensor]:
        """The results of a Python function of tensors, which the code will call back."""
        packed = {i: self.output(x) for i, x in enumerate(inputs) if is_symbolic(x)}

        def results(registers: Array) -> list[Tensor]:
            return function(
                *(
                    packed[i].view(registers).copy() if i in packed else x
                    for i, x in enumerate(inputs)
                )
            )

        examples = results(self.run())
        # The packed copies come first in the code, and depend on the same nodes.
        sources: list[Value] = [node for i in packed for node in nodes_in(inputs[i])]
        copies: list[Value] = [
            user for node in nodes_in(sources) for user in node.users if user.op is Op.COPY
        ]
        node = self.calling(copies, self.callbacks, len(self.callbacks.functions))
        outputs = [
            np.array([self._new(Op.RESULT, (node,)) for _ in range(x.size)], object).reshape(
                x.shape
            )
            for x in examples
        ]
        places = [np.array([n.index for n in nodes_in(x)], np.int64) for x in outputs]

        def write() -> None:
            registers = self._registers
            for place in places:
                registers[place] = np.nan
            for place, output, result in zip(places, outputs, results(registers), strict=True):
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
        """Mark values as needed. Only needed nodes are run, and seen by `downstream`."""
        stack = nodes_in(values)
        while stack:
            node = stack.pop()
            if not node.is_kept:
                node.is_kept = True
                self._kept.append(node)
                for arg in nodes_in(node.args):
                    arg.users.append(node)
                    stack.append(arg)

    def register(self, value: Value) -> int:
        """Keep a value, and give its position in the registers."""
        self.keep([value])
        return self._index(value)

    def registers_of(self, values: Any) -> Indices:
        """`register` for each entry of a tensor or nested list."""
        tensor = np.asarray(values, object)
        return np.array([self.register(x) for x in tensor.flat], np.int64).reshape(tensor.shape)

    def output(self, tensor: Tensor) -> Output:
        """Lay a tensor out for kernels."""
        if not is_symbolic(tensor):
            return Output(tensor.shape, constant=np.array(tensor, np.float64, order="C"))
        first = len(self._rows)
        for value in tensor.ravel().tolist():
            if isinstance(value, Node):
                self.keep([self._new(Op.COPY, (value,))])
            else:
                self._row(start=value)
        return Output(tensor.shape, first)

    def code(self, nodes: Iterable[Node] | None = None) -> Indices:
        """The rows that compute these nodes, or all that are kept."""
        if len(self._table) < len(self._rows):
            added = np.array(self._rows[len(self._table) :], np.int64)
            self._table = np.concatenate([self._table, added])
        chosen = self._kept if nodes is None else nodes
        return self._table[sorted(node.index for node in chosen if node.op is not None)]

    def constants(self) -> Array:
        """Fresh registers that hold the constants and the example inputs."""
        return np.array(self._start, np.float64)

    def run(self, inputs: Iterable[tuple[Node, float]] = ()) -> Array:
        """Fresh registers, evaluated at the example inputs but for those given.

        Called-back functions use these registers from now on.
        """
        self._registers = self.constants()
        for node, value in inputs:
            self._registers[node.index] = value
        evaluate(self.code(), self._registers)
        self.callbacks.raise_pending()
        return self._registers


def values_at(tensor: Tensor, registers: Array) -> Array:
    if not is_symbolic(tensor):
        return tensor
    values = [registers[x.index] if isinstance(x, Node) else x for x in tensor.ravel().tolist()]
    return np.array(values, np.float64).reshape(tensor.shape)


def sources_of(targets: Iterable[Value]) -> set[Node]:
    """The nodes that the targets are, or depend on, kept or not."""
    found = set(nodes_in(targets))
    stack = list(found)
    while stack:
        new = set(nodes_in(stack.pop().args)) - found
        found |= new
        stack.extend(new)
    return found


def between(sources: Iterable[Node], targets: Iterable[Value]) -> set[Node]:
    """The sources, and the nodes on the way from them to the targets, kept or not."""
    found = set(sources)
    for node in in_order(sources_of(targets)):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found
