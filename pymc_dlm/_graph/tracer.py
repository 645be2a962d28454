"""Evaluating a PyTensor graph without compiling it, on numbers or on a tape's nodes."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.rewriting.shape import ShapeFeature

from .._kernels.tape import Op
from .nodes import Tape, Tensor, is_symbolic, nodes_in
from .operations import HANDLERS, MOVERS, PASS_THROUGH, as_objects, broadcast


class RandomGraphError(ValueError):
    """A graph that should be deterministic draws random numbers."""


def is_random(variable: Any) -> bool:
    owner = variable.owner
    return owner is not None and isinstance(owner.op, RandomVariable | pm.SymbolicRandomVariable)


def _is_placeholder(x: Any) -> bool:
    return x.owner is None and not (isinstance(x, Constant) or hasattr(x, "get_value"))


def is_open(value: Any) -> bool:
    """Whether a value depends on a symbolic input, which has no example value."""
    return isinstance(value, Variable) and any(map(_is_placeholder, ancestors([value])))


def is_fixed(value: Any) -> bool:
    """Whether a value is made of numbers and data alone."""
    if not isinstance(value, Variable):
        return True
    return not any(is_random(x) or _is_placeholder(x) for x in ancestors([value]))


def _is_fill(node: Any) -> bool:
    """Whether a node reads only the shape of its first input, as `zeros_like` does."""
    return type(getattr(node.op, "scalar_op", None)).__name__ == "Second"


def _perform(node: Any, *inputs: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _perform_on_numbers(node: Any, *inputs: Any) -> list[Any]:
    # NumPy would take the logarithm of a small integer in half precision.
    widen = isinstance(node.op, Elemwise) and node.outputs[0].type.dtype.startswith("float")
    typed = []
    for variable, value in zip(node.inputs, inputs, strict=True):
        if isinstance(value, np.ndarray | np.generic):
            value = np.asarray(value, "float64" if widen else variable.type.dtype)
            value = value if isinstance(variable.type, pt.TensorType) else value[()]
        typed.append(value)
    return [np.asarray(x) if np.isscalar(x) else x for x in _perform(node, *typed)]


def _tidy(tensor: Any, variable: Any) -> Tensor:
    """Give a tensor its own dtype back if it holds no node."""
    tensor = np.asarray(tensor)
    return tensor if nodes_in(tensor) else tensor.astype(variable.type.dtype)


class Tracer:
    """Evaluates variables, given `values` for some. `shared` notes the data that it has read."""

    def __init__(self, tape: Tape | None = None, values: Iterable[tuple[Any, Any]] = ()) -> None:
        self.tape = tape or Tape()
        self.values: dict[Any, Any] = dict(values)
        self.shared: dict[Any, Any] = {}

    def __call__(self, variable: Any) -> Any:
        if not isinstance(variable, Variable):
            return variable
        values, stack = self.values, [variable]
        while stack:
            current = stack[-1]
            node = current.owner
            if current in values:
                stack.pop()
            elif node is None:
                values[current] = self._leaf(current)
            elif is_random(current):
                values[current] = self.random(current)
            elif type(node.op).__name__ in ("Shape", "Shape_i"):
                shape = np.array(self.shape(node.inputs[0]), np.int64)
                values[current] = shape[node.op.i, ...] if hasattr(node.op, "i") else shape
            elif _is_fill(node) and node.inputs[1] in values:
                like, value = node.inputs
                both = np.broadcast_shapes(self.shape(like), values[value].shape)
                values[current] = np.broadcast_to(values[value], both)
            elif _is_fill(node):
                stack.append(node.inputs[1])
            elif missing := [x for x in node.inputs if x not in values]:
                stack.extend(missing)
            else:
                results = self._apply(node, [values[x] for x in node.inputs])
                values.update(zip(node.outputs, results, strict=True))
        return values[variable]

    def shape(self, variable: Any) -> tuple[int, ...]:
        if not isinstance(variable, Variable):
            return np.shape(variable)
        if None not in variable.type.shape:
            return variable.type.shape
        if is_random(variable) and variable not in self.values:
            return self._shape_of_draw(variable)
        try:
            return self(variable).shape
        except RandomGraphError:
            examples = Examples(self.tape, self.values.items())
            examples.shared = self.shared
            return examples(variable).shape

    def _shape_of_draw(self, variable: Any) -> tuple[int, ...]:
        op = variable.owner.op
        if isinstance(op, RandomVariable) and op.ndim_supp == 0:
            size = self(op.size_param(variable.owner))
            parameters = map(self.shape, op.dist_params(variable.owner))
            return np.broadcast_shapes(*parameters) if size is None else tuple(size.tolist())
        graph = FunctionGraph(
            outputs=[variable.shape], features=[ShapeFeature()], copy_inputs=False
        )
        (shape,) = rewrite_graph(graph).outputs
        if any(is_random(x) and x.type == variable.type for x in ancestors([shape])):
            return pm.draw(variable, random_seed=0).shape
        return tuple(self(shape).tolist())

    def random(self, variable: Any) -> Any:
        """The value of a random variable that `values` lacks."""
        raise RandomGraphError(f"{variable} is drawn at random inside the model's density")

    def _leaf(self, variable: Any) -> Any:
        if isinstance(variable, Constant):
            return np.asarray(variable.data) if np.isscalar(variable.data) else variable.data
        if not hasattr(variable, "get_value"):
            raise RandomGraphError(f"{variable} has no value")
        value = self.shared[variable] = variable.get_value(borrow=True)
        return np.ma.filled(value, np.nan) if np.ma.isMaskedArray(value) else value

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, name = node.op, type(node.op).__name__
        if name in PASS_THROUGH:
            return inputs[:1]
        if isinstance(op, OpFromGraph):
            inner = type(self)(self.tape, zip(op.inner_inputs, inputs, strict=True))
            return [inner(output) for output in op.inner_outputs]
        if isinstance(op, CheckAndRaise) and (
            hasattr(op, "can_be_replaced_by_ninf") or any(map(is_symbolic, inputs))
        ):
            if all(not is_symbolic(x) and x for x in inputs[1:]):
                return inputs[:1]
            guard = partial(broadcast, partial(self.tape.apply, Op.GUARD))
            result = inputs[0]
            for condition in inputs[1:]:
                result = guard(result, condition)
            return [_tidy(result, node.outputs[0])]
        if not any(map(is_symbolic, inputs)):
            return _perform_on_numbers(node, *inputs)
        results = self._expand(node, inputs)
        if results is None:
            return self.tape.call(str(op), partial(_perform_on_numbers, node), inputs)
        return [_tidy(x, variable) for x, variable in zip(results, node.outputs, strict=True)]

    def _expand(self, node: Any, inputs: list[Any]) -> list[Any] | None:
        """The outputs as scalar code, or None if the Op has no such form."""
        moved = MOVERS.get(type(node.op).__name__)
        if moved and not any(map(is_symbolic, inputs[moved:])):
            return _perform(node, *map(as_objects, inputs[:moved]), *inputs[moved:])
        if isinstance(node.op, Blockwise):
            return self._loop(node, inputs)
        for cls in type(node.op).__mro__:
            if cls.__name__ in HANDLERS:
                result = HANDLERS[cls.__name__](self.tape, node, *inputs)
                return None if result is None else [result]
        return None

    def _loop(self, node: Any, inputs: list[Any]) -> list[Any]:
        n = node.op.batch_ndim(node)
        core = node.op.core_op.make_node(
            *(pt.tensor(dtype=x.type.dtype, shape=x.type.shape[n:]) for x in node.inputs)
        )
        batch = np.broadcast_shapes(*(x.shape[:n] for x in inputs))
        inputs = [np.broadcast_to(x, batch + x.shape[n:]) for x in inputs]
        results = [self._apply(core, [x[*i, ...] for x in inputs]) for i in np.ndindex(batch)]
        return [
            np.stack([as_objects(x) for x in parts]).reshape(batch + parts[0].shape)
            for parts in zip(*results, strict=True)
        ]


class ValueTracer(Tracer):
    """Reads a model's random variables through their value variables and transforms."""

    def __init__(
        self, tape: Tape | None = None, values: Iterable[tuple[Any, Any]] = (), model: Any = None
    ) -> None:
        super().__init__(tape, values)
        self.model = model

    def random(self, variable: Any) -> Any:
        model = self.model
        if model is None or variable not in model.rvs_to_values:
            return super().random(variable)
        value, transform = model.rvs_to_values[variable], model.rvs_to_transforms[variable]
        if transform is not None and variable in model.free_RVs:
            value = transform.backward(value, *variable.owner.inputs)
        return self(value)


class Examples(Tracer):
    """Evaluates variables at values of the random ones that are possible but not special.

    These give shapes, and the rank and pattern that a matrix has almost everywhere.
    """

    def __init__(
        self, tape: Tape | None = None, values: Iterable[tuple[Any, Any]] = (), model: Any = None
    ) -> None:
        super().__init__(tape, values)
        self.model = model or pm.Model.get_context(error_if_none=False)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def centre(self, variable: Any) -> Tensor:
        try:
            return self(support_point(variable))
        except NotImplementedError:
            return np.asarray(pm.draw(variable, random_seed=0))

    def unconstrained(self, variable: Any) -> Tensor:
        """An example for the value variable of one of the model's variables."""
        transform = self.model.rvs_to_transforms.get(variable) if self.model else None
        if transform is not None and getattr(transform, "name", "") == "log":
            return self._rng.uniform(-0.3, 0.3, self.shape(variable))
        centre = self.centre(variable)
        if transform is not None:
            given = Examples(self.tape, [*self.values.items(), (variable, centre)], self.model)
            shape = given.shape(transform.forward(variable, *variable.owner.inputs))
            return self._rng.uniform(0.1, 0.4, shape) / max([1, *shape[-1:]]) ** 0.5
        if centre.dtype.kind != "f" or is_symbolic(centre):
            return centre
        # Small enough that autoregressive coefficients near zero stay stationary.
        nudge = self._rng.uniform(0.1, 0.3, centre.shape) / max([1, *centre.shape[-1:]])
        return np.where(centre == 0, nudge, centre * (1 - 0.1 * nudge))

    def random(self, variable: Any) -> Any:
        value = self.unconstrained(variable)
        transform = self.model.rvs_to_transforms.get(variable) if self.model else None
        if transform is None:
            return value
        return self(transform.backward(pt.constant(value), *variable.owner.inputs))
