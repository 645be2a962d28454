"""Running PyTensor's Ops on numbers, now or as a call back from the tape."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.utils import MethodNotDefined
from pytensor.scalar import ScalarType
from pytensor.tensor.elemwise import Elemwise

from .nodes import Tape, Tensor, is_symbolic
from .rewriting import has_fixed_shapes, python_function


class VaryingShapeError(ValueError):
    """A value's shape depends on the values of the parameters."""


def perform(node: Any, *inputs: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        try:
            node.op.perform(node, list(inputs), storage)
        except (NotImplementedError, MethodNotDefined):
            # The Op has only a thunk, as `ifelse` and those written in C do.
            cells = dict(zip(node.outputs, storage, strict=True))
            cells |= {variable: [x] for variable, x in zip(node.inputs, inputs, strict=True)}
            computed = {variable: [variable in node.inputs] for variable in cells}
            node.op.make_thunk(node, cells, computed, [])()
    return [cell[0] for cell in storage]


def _typed(variable: Any, value: Any, dtype: str | None = None) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        return value
    value = np.asarray(value, dtype or variable.type.dtype)
    return value[()] if isinstance(variable.type, ScalarType) else value


def perform_on_numbers(node: Any, *inputs: Any) -> list[Any]:
    # NumPy would take the logarithm of a small integer in half precision.
    widen = isinstance(node.op, Elemwise) and node.outputs[0].type.dtype.startswith("float")
    pairs = zip(node.inputs, inputs, strict=True)
    typed = [_typed(variable, x, "float64" if widen else None) for variable, x in pairs]
    return [np.asarray(x) if np.isscalar(x) else x for x in perform(node, *typed)]


class Deferred(NamedTuple):
    """A value that fits no registers: its shape varies, or it is not an array of real numbers.

    It stays a graph until what is made from it fits. `inputs` has its placeholders' values.
    """

    variable: Any
    inputs: dict[Any, Any]
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        raise VaryingShapeError(f"the shape of {self.name} depends on the parameters")

    def settle(self, tape: Tape) -> Tensor:
        """The value, called back. The tape refuses one whose shape then changes."""
        function = python_function(list(self.inputs), [self.variable])

        def run(*values: Any) -> list[Tensor]:
            return [np.asarray(function(*map(_typed, self.inputs, values))[0])]

        return tape.call(self.name, run, list(self.inputs.values()))[0]


def _is_real(variable: Any) -> bool:
    return (
        type(variable.type) in (pt.TensorType, ScalarType) and "complex" not in variable.type.dtype
    )


def _is_sized(variable: Any) -> bool:
    return _is_real(variable) and None not in variable.type.shape


def call_back(tape: Tape, node: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of a node that has no compiled form, or has a deferred input."""
    waiting = [x for x in inputs if isinstance(x, Deferred)]
    if not waiting and all(map(_is_real, node.outputs)):
        is_fixed = isinstance(node.op, Elemwise) or all(map(_is_sized, node.outputs))
        if is_fixed or has_fixed_shapes(node, tuple(map(is_symbolic, inputs))):
            return tape.call(str(node.op), partial(perform_on_numbers, node), list(inputs))
    values: dict[Any, Any] = {}
    variables = []
    for variable, value in zip(node.inputs, inputs, strict=True):
        if isinstance(value, Deferred):
            variables.append(value.variable)
            values |= value.inputs
        elif isinstance(variable, Constant):
            variables.append(variable)
        else:
            variables.append(variable.type())
            values[variables[-1]] = value
    name = waiting[0].name if waiting else str(node.op)
    outputs = [Deferred(x, values, name) for x in node.clone_with_new_inputs(variables).outputs]
    return [x.settle(tape) if _is_sized(x.variable) else x for x in outputs]
