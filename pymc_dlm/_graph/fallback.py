"""Running PyTensor's Ops in Python, either now or as a call back from the tape.

An Op whose inputs are all numbers is simply run. An Op that depends on the parameters, but has no
scalar code in `operations`, is called back each time that the tape runs. That is slow, but it lets
a model use any Op at all.

The result of a call needs a fixed number of registers. A result that has none, such as
`x[x > 0]`, is `Deferred`: it joins the Ops after it in one call, until their result has one.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.utils import MethodNotDefined
from pytensor.scalar import ScalarType
from pytensor.tensor.elemwise import Elemwise

from .nodes import Tape, Tensor, is_symbolic
from .rewriting import has_fixed_shapes, python_function


class VaryingShapeError(ValueError):
    """A value's shape depends on the values of the parameters."""


def perform(node: Apply, *inputs: object) -> list[Tensor]:
    """The outputs of a PyTensor node, from its Op's Python code and the inputs as they are."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        try:
            node.op.perform(node, list(inputs), storage)
        except (NotImplementedError, MethodNotDefined):
            # The Op has only a thunk, as `ifelse` and those written in C do.
            cells = dict(zip(node.outputs, storage, strict=True))
            for variable, value in zip(node.inputs, inputs, strict=True):
                cells[variable] = [value]
            is_computed = {variable: [variable in node.inputs] for variable in cells}
            thunk = node.op.make_thunk(node, cells, is_computed, [])
            thunk()
    return [cell[0] for cell in storage]


def _typed(variable: Variable, value: object, dtype: str | None = None) -> object:
    """A value in the type of its variable. Registers hold floats, even for integers."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    array = np.asarray(value, dtype or variable.type.dtype)
    return array[()] if isinstance(variable.type, ScalarType) else array


def perform_on_numbers(node: Apply, *inputs: object) -> list[Tensor]:
    """As `perform`, with the inputs first cast to the types that the node expects."""
    dtype = None
    if isinstance(node.op, Elemwise) and node.outputs[0].type.dtype.startswith("float"):
        # NumPy would take the logarithm of a small integer in half precision.
        dtype = "float64"
    typed = [_typed(variable, x, dtype) for variable, x in zip(node.inputs, inputs, strict=True)]
    return [np.asarray(x) if np.isscalar(x) else x for x in perform(node, *typed)]


class Deferred(NamedTuple):
    """A value that fits no registers: its shape varies, or it is not an array of real numbers.

    It stays a PyTensor graph until something that is made from it fits.
    """

    variable: Variable  # the graph
    inputs: dict[Variable, Tensor]  # the value of each of its placeholders
    name: str  # that of the first Op whose result did not fit

    @property
    def shape(self) -> tuple[int, ...]:
        raise VaryingShapeError(f"the shape of {self.name} depends on the parameters")

    def settle(self, tape: Tape) -> Tensor:
        """Put the whole graph on the tape as one call. The tape refuses a change of its shape."""
        placeholders = list(self.inputs)
        function = python_function(placeholders, [self.variable])

        def run(*values: Tensor) -> list[Tensor]:
            (result,) = function(*map(_typed, placeholders, values))
            return [np.asarray(result)]

        (tensor,) = tape.call(self.name, run, list(self.inputs.values()))
        return tensor


def _is_real(variable: Variable) -> bool:
    is_array = type(variable.type) in (pt.TensorType, ScalarType)
    return is_array and "complex" not in variable.type.dtype


def _is_sized(variable: Variable) -> bool:
    """Whether a variable's type alone shows that it fits a fixed number of registers."""
    return _is_real(variable) and None not in variable.type.shape


def _fits_registers(node: Apply, inputs: Sequence[Tensor | Deferred]) -> bool:
    """Whether a node's outputs are real arrays whose shapes do not depend on the parameters."""
    if any(isinstance(x, Deferred) for x in inputs) or not all(map(_is_real, node.outputs)):
        return False
    if isinstance(node.op, Elemwise) or all(map(_is_sized, node.outputs)):
        return True
    return has_fixed_shapes(node, tuple(map(is_symbolic, inputs)))


def _defer(node: Apply, inputs: Sequence[Tensor | Deferred]) -> list[Deferred]:
    """A node's outputs as graphs, which take in the graphs of its deferred inputs."""
    values: dict[Variable, Tensor] = {}
    variables = []
    for variable, value in zip(node.inputs, inputs, strict=True):
        if isinstance(value, Deferred):
            variables.append(value.variable)
            values |= value.inputs
        elif isinstance(variable, Constant):
            variables.append(variable)
        else:
            placeholder = variable.type()
            variables.append(placeholder)
            values[placeholder] = value
    earlier_names = [x.name for x in inputs if isinstance(x, Deferred)]
    name = earlier_names[0] if earlier_names else str(node.op)
    copy = node.clone_with_new_inputs(variables)
    return [Deferred(variable=output, inputs=values, name=name) for output in copy.outputs]


def call_back(tape: Tape, node: Apply, inputs: list[Any]) -> Sequence[Tensor | Deferred]:
    """The outputs of a node that has no scalar code, or has a deferred input."""
    if _fits_registers(node, inputs):
        return tape.call(str(node.op), partial(perform_on_numbers, node), list(inputs))
    return [x.settle(tape) if _is_sized(x.variable) else x for x in _defer(node, inputs)]
