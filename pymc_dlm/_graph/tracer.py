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
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from .._kernels.runtime.tape import Op
from .fallback import Deferred, VaryingShapeError, call_back, perform, perform_on_numbers
from .nodes import Tape, Tensor, is_symbolic, nodes_in
from .operations import MOVERS, PASS_THROUGH, as_objects, broadcast, handler_of, op_name
from .rewriting import is_plain, lowered, shape_graphs, stabilised


class RandomGraphError(ValueError):
    """A graph that should be deterministic draws random numbers."""


def is_random(variable: Any) -> bool:
    owner = variable.owner
    return owner is not None and isinstance(owner.op, RandomVariable | pm.SymbolicRandomVariable)


def is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def _is_placeholder(x: Any) -> bool:
    return x.owner is None and not (isinstance(x, Constant) or hasattr(x, "get_value"))


def is_open(value: Any) -> bool:
    """Whether a value depends on a symbolic input, which has no example value."""
    return isinstance(value, Variable) and any(map(_is_placeholder, ancestors([value])))


def is_fixed(value: Any) -> bool:
    """Whether a value is made of numbers and data alone."""
    if not isinstance(value, Variable):
        return True
    return not any(
        is_random(x) or is_generator(x) or _is_placeholder(x) for x in ancestors([value])
    )


def is_constant(value: Any) -> bool:
    """Whether a value is made of numbers alone, so that `pm.set_data` cannot change it."""
    if not isinstance(value, Variable):
        return True
    return all(isinstance(x, Constant) for x in graph_inputs([value]))


def _tidy(tensor: Any, variable: Any) -> Tensor:
    """Give a tensor its own dtype back if it holds no node."""
    tensor = np.asarray(tensor)
    return tensor if nodes_in(tensor) else tensor.astype(variable.type.dtype)


def _check_shape(node: Any, value: Any, *sizes: Any) -> None:
    """Kernels rely on the sizes that a DLM was built with."""
    if any(is_symbolic(n) for n in sizes):
        return
    if any(n is not None and n != size for n, size in zip(sizes, value.shape, strict=True)):
        names = [x.name for x in ancestors(node.inputs[:1]) if hasattr(x, "get_value") and x.name]
        expected = ", ".join("any" if n is None else str(n) for n in sizes)
        raise ValueError(
            f"A value made from {' and '.join(names) or 'the model'} has shape {value.shape}, but "
            f"the model was built for ({expected}). Build a new model for data of this shape."
        )


class Tracer:
    """Evaluates variables, given `values` for some. `shared` notes the data that it has read."""

    def __init__(self, tape: Tape | None = None, values: Iterable[tuple[Any, Any]] = ()) -> None:
        self.tape = tape or Tape()
        self.values: dict[Any, Any] = dict(values)
        self.shared: dict[Any, Any] = {}
        self._stand_ins: dict[Any, Any] = {}  # for the random variables of rewritten graphs

    def __call__(self, variable: Any) -> Any:
        """The value of a graph as it is written."""
        if not isinstance(variable, Variable):
            return variable
        value = self._evaluate(variable)
        if isinstance(value, Deferred):
            value = self.values[variable] = value.settle(self.tape)
        return value

    def stable(self, variable: Any) -> Any:
        """The value of a model's expression as PyMC computes it, after PyTensor's rewrites."""

        def inputs(x: Any) -> list[Any]:
            return x.owner.inputs if x.owner and not self.is_drawn(x) else []

        graph = list(walk([variable], inputs)) if isinstance(variable, Variable) else []
        if is_plain(x.owner for x in graph if inputs(x)):
            return self(variable)
        stand_ins = {x: x.type() for x in graph if self.is_drawn(x)}
        self._stand_ins |= {new: old for old, new in stand_ins.items()}
        return self(*stabilised([clone_replace(variable, stand_ins)]))

    def terms(self, variable: Any) -> list[Any]:
        """Values whose sum is that of a tensor's entries, whatever their number."""
        value = self._evaluate(variable)
        return (
            as_objects(self(variable.sum()) if isinstance(value, Deferred) else value)
            .ravel()
            .tolist()
        )

    def is_drawn(self, variable: Any) -> bool:
        """Whether `random` gives the variable's value."""
        return is_random(variable)

    def random(self, variable: Any) -> Any:
        """The value of a random variable that `values` lacks."""
        raise RandomGraphError(f"{variable} is drawn at random inside the model's density")

    def _evaluate(self, variable: Any) -> Any:
        values, stack = self.values, [variable]
        while stack:
            current = stack[-1]
            node = current.owner
            if current in values:
                stack.pop()
            elif node is None:
                values[current] = self._leaf(current)
            elif is_generator(current):
                values[current] = None
            elif self.is_drawn(current):
                values[current] = self.random(current)
            elif (value := self._from_shape(node)) is not None:
                values[current] = value
            elif missing := [x for x in node.inputs if x not in values]:
                stack.extend(missing)
            else:
                results = self._apply(node, [values[x] for x in node.inputs])
                values.update(zip(node.outputs, results, strict=True))
        return values[variable]

    def _from_shape(self, node: Any) -> Any:
        """The output of a node that reads only the shape of its first input; else None."""
        name = "" if isinstance(node.op, Blockwise) else op_name(node.op)
        try:
            if name in ("Shape", "Shape_i"):
                shape = np.array(self.shape(node.inputs[0]), np.int64)
                return shape[node.op.i, ...] if name == "Shape_i" else shape
            if name == "Second":
                value = self._evaluate(node.inputs[1])
                both = np.broadcast_shapes(self.shape(node.inputs[0]), value.shape)
                return np.broadcast_to(value, both)
        except VaryingShapeError:
            pass
        return None

    def shape(self, variable: Any) -> tuple[int, ...]:
        if not isinstance(variable, Variable):
            return np.shape(variable)
        variable = self._stand_ins.get(variable, variable)
        if None not in variable.type.shape:
            return variable.type.shape
        if is_random(variable) and variable not in self.values:
            return self._shape_of_draw(variable)
        try:
            return self._evaluate(variable).shape
        except RandomGraphError:
            examples = Examples(self.tape, self.values.items())
            examples.shared, examples._stand_ins = self.shared, self._stand_ins
            return examples(variable).shape

    def _shape_of_draw(self, variable: Any) -> tuple[int, ...]:
        op = variable.owner.op
        if isinstance(op, RandomVariable) and op.ndim_supp == 0:
            size = self(op.size_param(variable.owner))
            parameters = map(self.shape, op.dist_params(variable.owner))
            return np.broadcast_shapes(*parameters) if size is None else tuple(size.tolist())
        (shape,) = shape_graphs([variable])
        if any(is_random(x) and x.type == variable.type for x in ancestors([shape])):
            return pm.draw(variable, random_seed=0).shape
        return tuple(self(shape).tolist())

    def _leaf(self, variable: Any) -> Any:
        if variable in self._stand_ins:
            return self(self._stand_ins[variable])
        if isinstance(variable, Constant):
            value = np.asarray(variable.data) if np.isscalar(variable.data) else variable.data
        elif hasattr(variable, "get_value"):
            value = self.shared[variable] = variable.get_value(borrow=True)
        else:
            raise RandomGraphError(f"{variable} has no value")
        is_masked_float = np.ma.isMaskedArray(value) and value.dtype.kind == "f"
        return np.ma.filled(value, np.nan) if is_masked_float else value

    def _inner(self, inputs: list[Any], values: list[Any], outputs: list[Any]) -> list[Any]:
        inner = type(self)(self.tape, zip(inputs, values, strict=True))
        return [inner._evaluate(output) for output in outputs]

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, name = node.op, "" if isinstance(node.op, Blockwise) else op_name(node.op)
        if any(isinstance(x, Deferred) for x in inputs):
            return call_back(self.tape, node, inputs)
        if name == "SpecifyShape":
            _check_shape(node, *inputs)
        if name in PASS_THROUGH:
            return inputs[:1]
        if isinstance(op, OpFromGraph):
            return self._inner(op.inner_inputs, inputs, op.inner_outputs)
        if type(op).__module__.startswith("pytensor.xtensor"):
            placeholders, outputs = lowered(node)
            return self._inner(placeholders, inputs, outputs)
        if isinstance(op, CheckAndRaise) and (
            hasattr(op, "can_be_replaced_by_ninf") or any(map(is_symbolic, inputs[1:]))
        ):
            if all(not is_symbolic(x) and x for x in inputs[1:]):
                return inputs[:1]
            guard = partial(broadcast, partial(self.tape.apply, Op.GUARD))
            result = inputs[0]
            for condition in inputs[1:]:
                result = guard(result, condition)
            return [_tidy(result, node.outputs[0])]
        if isinstance(op, CheckAndRaise):
            if not all(inputs[1:]):
                raise op.exc_type(op.msg)
            return inputs[:1]
        if not any(map(is_symbolic, inputs)):
            return perform_on_numbers(node, *inputs)
        is_real = not any("complex" in getattr(x.type, "dtype", "") for x in node.outputs)
        results = self._expand(node, inputs) if is_real else None
        if results is None:
            return call_back(self.tape, node, inputs)
        return [_tidy(x, variable) for x, variable in zip(results, node.outputs, strict=True)]

    def _expand(self, node: Any, inputs: list[Any]) -> list[Any] | None:
        """The outputs as scalar code, or None if the Op has no such form."""
        if isinstance(node.op, Blockwise):
            return self._loop(node, inputs)
        moved = MOVERS.get(op_name(node.op))
        if moved and not any(map(is_symbolic, inputs[moved:])):
            entries = [as_objects(x) for x in inputs[:moved]]
            if moved == 2:
                # NumPy would store an array without axes as an entry, and not its one value.
                is_basic = op_name(node.op) == "IncSubtensor"
                entries = [entries[0].copy(), entries[1][()] if is_basic else entries[1]]
            return perform(node, *entries, *inputs[moved:])
        handler = handler_of(node.op)
        result = handler and handler(self.tape, node, *inputs)
        return result if result is None or isinstance(result, list) else [result]

    def _loop(self, node: Any, inputs: list[Any]) -> list[Any] | None:
        n = node.op.batch_ndim(node)
        core = node.op.core_op.make_node(
            *(pt.tensor(dtype=x.type.dtype, shape=x.type.shape[n:]) for x in node.inputs)
        )
        batch = np.broadcast_shapes(*(x.shape[:n] for x in inputs))
        inputs = [np.broadcast_to(x, batch + x.shape[n:]) for x in inputs]
        results = [self._apply(core, [x[*i, ...] for x in inputs]) for i in np.ndindex(batch)]
        if not results or any(isinstance(x, Deferred) for x in results[0]):
            return None
        return [
            np.stack([as_objects(x) for x in parts]).reshape(batch + parts[0].shape)
            for parts in zip(*results, strict=True)
        ]

    def transformed(self, function: Any, like: Any, value: Any, variable: Any) -> Any:
        """A transform's `forward` or `backward` for `variable`, at a value typed as `like`."""
        placeholder = like.type()
        self.values[placeholder] = value
        return self(function(placeholder, *variable.owner.inputs))


class ModelTracer(Tracer):
    """Stops at a model's variables, whichever kind of Op makes them."""

    def __init__(
        self, tape: Tape | None = None, values: Iterable[tuple[Any, Any]] = (), model: Any = None
    ) -> None:
        super().__init__(tape, values)
        self.model = model

    def is_drawn(self, variable: Any) -> bool:
        return is_random(variable) or (
            self.model is not None and variable in self.model.rvs_to_values
        )


class ValueTracer(ModelTracer):
    """Reads a model's random variables through their value variables and transforms."""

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
        if not is_random(variable):
            return self(variable)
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
        like = self.model.rvs_to_values[variable]
        return self.transformed(transform.backward, like, value, variable)
