"""Evaluating a PyTensor graph without compiling it, on numbers or on a tape's nodes.

A `Tracer` walks a graph and runs each Op on NumPy arrays. Where all of an Op's inputs are numbers,
so is its result. Where an input holds nodes, the Op is written on the tape, and its result holds
nodes too. So one walk works out whatever is known, and leaves code for the rest:

    trace = Tracer()
    trace.values[sd] = trace.tape.inputs(np.ones(2))    # sd is a PyTensor vector
    trace(pt.diag(sd**2))                               # [[node, 0.0], [0.0, node]]

The subclasses differ in the value that they give a random variable. `Tracer` refuses one,
`ValueTracer` reads it from its value variable, and `Examples` makes up a plausible one.

In this module `node` is a node of PyTensor's graph. What a PyTensor variable holds is nearly
always a `Tensor`, but may be a `Deferred`, a slice, None or a sparse matrix; hence the `Any`s.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import Transform
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op as PyTensorOp
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from .._kernels.runtime.tape import Op
from .._types import TensorLike
from .fallback import Deferred, VaryingShapeError, call_back, perform, perform_on_numbers
from .nodes import Tape, Tensor, Value, is_symbolic, nodes_in
from .operations import (
    MOVERS,
    PASS_THROUGH,
    SHAPE_OPS,
    apply_to_entries,
    as_objects,
    op_name,
    scalar_code,
    unbatched_name,
)
from .rewriting import is_plain, lowered, shape_graphs, stabilised


class RandomGraphError(ValueError):
    """A graph that should be deterministic draws random numbers."""


def is_random(variable: Variable) -> bool:
    """Whether a variable is itself a random draw."""
    owner = variable.owner
    return owner is not None and isinstance(owner.op, RandomVariable | pm.SymbolicRandomVariable)


def is_generator(variable: Variable) -> bool:
    """Whether a variable holds a random number generator."""
    return isinstance(variable.type, RandomType)


def is_shared(variable: Variable) -> bool:
    """Whether a variable stores a value that can be changed, as `pm.Data` does."""
    return hasattr(variable, "get_value")


def is_parameter_check(op: PyTensorOp) -> bool:
    """Whether an Op is PyMC's check of a distribution's parameters, which fails as -inf."""
    return hasattr(op, "can_be_replaced_by_ninf")


def _is_placeholder(variable: Variable) -> bool:
    """Whether a variable is a symbolic input, such as `pt.vector()`."""
    if variable.owner is not None:
        return False
    return not (isinstance(variable, Constant) or is_shared(variable))


def is_open(value: object) -> bool:
    """Whether a value depends on a symbolic input, and so has no example value."""
    return isinstance(value, Variable) and any(map(_is_placeholder, ancestors([value])))


def is_fixed(value: object) -> bool:
    """Whether a value is made of numbers and data alone."""
    if not isinstance(value, Variable):
        return True
    return not any(
        is_random(x) or is_generator(x) or _is_placeholder(x) for x in ancestors([value])
    )


def is_constant(value: object) -> bool:
    """Whether a value is made of numbers alone, so that `pm.set_data` cannot change it."""
    if not isinstance(value, Variable):
        return True
    return all(isinstance(x, Constant) for x in graph_inputs([value]))


def _with_dtype_of(variable: Variable, tensor: Tensor) -> Tensor:
    """A variable's value in the variable's dtype, unless it holds a node."""
    tensor = np.asarray(tensor)
    return tensor if nodes_in(tensor) else tensor.astype(variable.type.dtype)


def _check_shape(node: Apply, value: Tensor, *sizes: Tensor | None) -> None:
    """Do the check of a `SpecifyShape`. Kernels rely on the sizes that a DLM was built with."""
    if any(is_symbolic(n) for n in sizes):
        return
    if any(n is not None and n != size for n, size in zip(sizes, value.shape, strict=True)):
        names = [x.name for x in ancestors(node.inputs[:1]) if is_shared(x) and x.name]
        source = " and ".join(names) or "the model"
        expected = ", ".join("any" if n is None else str(n) for n in sizes)
        raise ValueError(
            f"A value made from {source} has shape {value.shape}, but "
            f"the model was built for ({expected}). Build a new model for data of this shape."
        )


def _move_entries(node: Apply, entries: list[Tensor], indices: list[Tensor]) -> list[Tensor]:
    """Run one of the `MOVERS` on tensors of nodes."""
    entries = [as_objects(x) for x in entries]
    if len(entries) == 1:
        return perform(node, *entries, *indices)
    target, update = entries
    if op_name(node.op) == "IncSubtensor":
        # NumPy would store an array without axes as an entry, and not its one value.
        update = update[()]
    return perform(node, target.copy(), update, *indices)


class Tracer:
    """Evaluates PyTensor variables. Call it on a variable to get that variable's tensor.

    Attributes
    ----------
    tape : Tape
        Where code is written.
    values : dict
        The value of each variable that was given or has been evaluated.
    shared : dict
        The value of each shared variable that it has read, so that a change can be noticed.
    """

    def __init__(
        self, tape: Tape | None = None, values: Iterable[tuple[Variable, object]] = ()
    ) -> None:
        self.tape = tape or Tape()
        self.values: dict[Variable, Any] = dict(values)
        self.shared: dict[Variable, Any] = {}
        # The random variable behind each placeholder of a graph that `stable` has rewritten.
        self._stand_ins: dict[Variable, Variable] = {}

    def __call__(self, variable: TensorLike) -> Tensor:
        """The value of a graph as it is written. Numbers are returned as they are."""
        if not isinstance(variable, Variable):
            return cast(Tensor, variable)
        value = self._evaluate(variable)
        if isinstance(value, Deferred):
            value = value.settle(self.tape)
            self.values[variable] = value
        return value

    def stable(self, variable: TensorLike) -> Tensor:
        """The value of a model's expression as PyMC computes it, after PyTensor's rewrites."""
        if not isinstance(variable, Variable):
            return self(variable)
        graph = list(walk([variable], self._computed_from))
        if is_plain(x.owner for x in graph if self._computed_from(x)):
            return self(variable)
        # The rewrites would copy the random variables, so placeholders stand in for them.
        placeholders = {x: x.type() for x in graph if self.is_drawn(x)}
        self._stand_ins |= {placeholder: x for x, placeholder in placeholders.items()}
        (rewritten,) = stabilised([clone_replace(variable, placeholders)])
        return self(rewritten)

    def terms(self, variable: Variable) -> list[Value]:
        """Values whose sum is that of a tensor's entries, even if the number of those varies."""
        value = self._evaluate(variable)
        if isinstance(value, Deferred):
            value = self(variable.sum())
        return as_objects(value).ravel().tolist()

    def shape(self, variable: TensorLike) -> tuple[int, ...]:
        """The shape of a variable. The random variables in its graph need no values."""
        if not isinstance(variable, Variable):
            return np.shape(variable)
        return self._shape_of(self._stand_ins.get(variable, variable))

    def transformed(
        self, function: Callable[..., Variable], like: Variable, value: Tensor, variable: Variable
    ) -> Tensor:
        """The `forward` or `backward` of `variable`'s transform, at a value typed as `like`."""
        placeholder = like.type()
        self.values[placeholder] = value
        return self(function(placeholder, *variable.owner.inputs))

    def is_drawn(self, variable: Variable) -> bool:
        """Whether the walk stops at a variable, and asks `random` for its value."""
        return is_random(variable)

    def random(self, variable: Variable) -> Tensor:
        """The value of a random variable that `values` lacks."""
        raise RandomGraphError(f"{variable} is drawn at random inside the model's density")

    def _computed_from(self, variable: Variable) -> list[Variable]:
        """The inputs from which a variable is computed. A leaf or a random variable has none."""
        if variable.owner is None or self.is_drawn(variable):
            return []
        return variable.owner.inputs

    def _evaluate(self, variable: Variable) -> Tensor | Deferred:
        # The walk keeps its own stack, since a graph can be deeper than Python's.
        values = self.values
        stack = [variable]
        while stack:
            current = stack[-1]
            if current in values:
                stack.pop()
            elif current.owner is None:
                values[current] = self._leaf(current)
            elif is_generator(current):
                values[current] = None
            elif self.is_drawn(current):
                values[current] = self.random(current)
            else:
                stack.extend(self._try_node(current.owner))
        return values[variable]

    def _try_node(self, node: Apply) -> list[Variable]:
        """Store the values of a node's outputs, or else return the inputs that must come first."""
        values = self.values
        from_shape = self._from_shape(node)
        if from_shape is not None:
            values[node.outputs[0]] = from_shape
            return []
        missing = [x for x in node.inputs if x not in values]
        if not missing:
            results = self._apply(node, [values[x] for x in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        return missing

    def _leaf(self, variable: Variable) -> Tensor:
        """The value of a variable that no Op computes."""
        if variable in self._stand_ins:
            return self(self._stand_ins[variable])
        if isinstance(variable, Constant):
            value = np.asarray(variable.data) if np.isscalar(variable.data) else variable.data
        elif is_shared(variable):
            value = variable.get_value(borrow=True)
            self.shared[variable] = value
        else:
            raise RandomGraphError(f"{variable} has no value")
        if np.ma.isMaskedArray(value) and value.dtype.kind == "f":
            return np.ma.filled(value, np.nan)
        return value

    def _from_shape(self, node: Apply) -> Tensor | None:
        """The output of a node that reads only the shape of its first input; None for any other."""
        name = unbatched_name(node.op)
        try:
            if name in SHAPE_OPS:
                shape = np.array(self.shape(node.inputs[0]), np.int64)
                return shape[node.op.i, ...] if name == "Shape_i" else shape
            if name == "Second":
                # This Op broadcasts its second input against its first. A `Deferred` has no shape.
                value = self._evaluate(node.inputs[1])
                both = np.broadcast_shapes(self.shape(node.inputs[0]), value.shape)
                return np.broadcast_to(cast(Tensor, value), both)
        except VaryingShapeError:
            pass  # The shape itself depends on the parameters, so the Op is called back.
        return None

    def _shape_of(self, variable: Variable) -> tuple[int, ...]:
        if None not in variable.type.shape:
            return variable.type.shape
        if is_random(variable) and variable not in self.values:
            return self._shape_of_draw(variable)
        try:
            return self._evaluate(variable).shape
        except RandomGraphError:
            examples = Examples(self.tape, self.values.items())
            examples.shared = self.shared
            examples._stand_ins = self._stand_ins
            return examples(variable).shape

    def _shape_of_draw(self, variable: Variable) -> tuple[int, ...]:
        """The shape of a random variable, by the cheapest way that gives it."""
        node = variable.owner
        if isinstance(node.op, RandomVariable) and node.op.ndim_supp == 0:
            size = self(node.op.size_param(node))
            if size is not None:
                return tuple(size.tolist())
            return np.broadcast_shapes(*map(self.shape, node.op.dist_params(node)))
        (shape,) = shape_graphs([variable])
        needs_a_draw = any(is_random(x) and x.type == variable.type for x in ancestors([shape]))
        if needs_a_draw:
            return pm.draw(variable, random_seed=0).shape
        return tuple(self(shape).tolist())

    def _apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        """The values of a node's outputs, given those of its inputs."""
        op = node.op
        name = unbatched_name(op)
        if any(isinstance(x, Deferred) for x in inputs):
            return call_back(self.tape, node, inputs)
        if name == "SpecifyShape":
            _check_shape(node, *inputs)
        if name in PASS_THROUGH:
            return inputs[:1]
        if isinstance(op, OpFromGraph):
            return self._inner_graph(op.inner_inputs, inputs, op.inner_outputs)
        if type(op).__module__.startswith("pytensor.xtensor"):
            placeholders, outputs = lowered(node)
            return self._inner_graph(placeholders, inputs, outputs)
        if isinstance(op, CheckAndRaise):
            return [self._checked(node, *inputs)]
        if not any(map(is_symbolic, inputs)):
            return perform_on_numbers(node, *inputs)
        results = self._as_code(node, inputs)
        if results is None:
            return call_back(self.tape, node, inputs)
        return [_with_dtype_of(*pair) for pair in zip(node.outputs, results, strict=True)]

    def _inner_graph(
        self, inputs: list[Variable], values: list[Tensor], outputs: list[Variable]
    ) -> list[Tensor | Deferred]:
        """The outputs of a graph inside an Op. Other nodes share it, so it gets a new tracer."""
        inner = type(self)(self.tape, zip(inputs, values, strict=True))
        return [inner._evaluate(output) for output in outputs]

    def _checked(self, node: Apply, value: Tensor, *conditions: Tensor) -> Tensor:
        """The output of a `CheckAndRaise`. A tape cannot raise, so there a failure gives -inf."""
        if not any(map(is_symbolic, conditions)):
            if all(conditions):
                return value
            if not is_parameter_check(node.op):
                raise node.op.exc_type(node.op.msg)
        for condition in conditions:
            value = apply_to_entries(self.tape, Op.GUARD, value, condition)
        return _with_dtype_of(node.outputs[0], value)

    def _as_code(self, node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        """Write a node on the tape and return its outputs, or None if it has no scalar code."""
        if any("complex" in getattr(x.type, "dtype", "") for x in node.outputs):
            return None
        if isinstance(node.op, Blockwise):
            return self._over_batch(node, inputs)
        n_moved = MOVERS.get(op_name(node.op))
        if n_moved and not any(map(is_symbolic, inputs[n_moved:])):
            return _move_entries(node, entries=inputs[:n_moved], indices=inputs[n_moved:])
        return scalar_code(self.tape, node, *inputs)

    def _over_batch(self, node: Apply, inputs: list[Tensor]) -> list[Tensor] | None:
        """The outputs of a `Blockwise`, from its core Op at each position in the batch."""
        n = node.op.batch_ndim(node)
        core_inputs = [pt.tensor(dtype=x.type.dtype, shape=x.type.shape[n:]) for x in node.inputs]
        core = node.op.core_op.make_node(*core_inputs)
        batch = np.broadcast_shapes(*(x.shape[:n] for x in inputs))
        inputs = [np.broadcast_to(x, batch + x.shape[n:]) for x in inputs]
        results = [self._apply(core, [x[*i, ...] for x in inputs]) for i in np.ndindex(batch)]
        if not results or any(isinstance(x, Deferred) for x in results[0]):
            return None
        outputs = []
        for parts in zip(*results, strict=True):
            stacked = np.stack([as_objects(part) for part in parts])
            outputs.append(stacked.reshape(batch + parts[0].shape))
        return outputs


class ModelTracer(Tracer):
    """A tracer that stops at all of a model's variables, whichever kind of Op makes them."""

    def __init__(
        self,
        tape: Tape | None = None,
        values: Iterable[tuple[Variable, object]] = (),
        model: pm.Model | None = None,
    ) -> None:
        super().__init__(tape, values)
        self.model: pm.Model = model

    def is_drawn(self, variable: Variable) -> bool:
        return is_random(variable) or self._is_in_model(variable)

    def _is_in_model(self, variable: Variable) -> bool:
        return self.model is not None and variable in self.model.rvs_to_values


class ValueTracer(ModelTracer):
    """Reads a model's random variables through their value variables and transforms."""

    def random(self, variable: Variable) -> Tensor:
        if not self._is_in_model(variable):
            return super().random(variable)
        value = self.model.rvs_to_values[variable]
        transform = self.model.rvs_to_transforms[variable]
        if transform is not None and variable in self.model.free_RVs:
            value = transform.backward(value, *variable.owner.inputs)
        return self(value)


def _last_length(shape: tuple[int, ...]) -> int:
    """The length of the last axis, or 1 if that is missing or empty."""
    return max(shape[-1], 1) if shape else 1


class Examples(Tracer):
    """Evaluates variables at values of the random ones that are possible but not special.

    These give shapes, and the rank and pattern of zeros that a matrix has almost everywhere.
    `model` supplies the transforms, and is the current one by default.
    """

    def __init__(
        self,
        tape: Tape | None = None,
        values: Iterable[tuple[Variable, object]] = (),
        model: pm.Model | None = None,
    ) -> None:
        super().__init__(tape, values)
        self.model: pm.Model = model or pm.Model.get_context(error_if_none=False)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def _transform_of(self, variable: Variable) -> Transform | None:
        return self.model.rvs_to_transforms.get(variable) if self.model else None

    def centre(self, variable: Variable) -> Tensor:
        """A random variable's support point, or a draw if it has none."""
        if not is_random(variable):
            return self(variable)
        try:
            return self(support_point(variable))
        except NotImplementedError:
            return np.asarray(pm.draw(variable, random_seed=0))

    def unconstrained(self, variable: Variable) -> Tensor:
        """An example for the value variable of one of the model's variables."""
        transform = self._transform_of(variable)
        if getattr(transform, "name", "") == "log":
            return self._rng.uniform(-0.3, 0.3, self.shape(variable))
        centre = self.centre(variable)
        if transform is not None:
            at_centre = Examples(self.tape, [*self.values.items(), (variable, centre)], self.model)
            shape = at_centre.shape(transform.forward(variable, *variable.owner.inputs))
            return self._rng.uniform(0.1, 0.4, shape) / _last_length(shape) ** 0.5
        if centre.dtype.kind != "f" or is_symbolic(centre):
            return centre
        # The nudge is small enough that autoregressive coefficients near zero stay stationary.
        nudge = self._rng.uniform(0.1, 0.3, centre.shape) / _last_length(centre.shape)
        return np.where(centre == 0, nudge, centre * (1 - 0.1 * nudge))

    def random(self, variable: Variable) -> Tensor:
        value = self.unconstrained(variable)
        transform = self._transform_of(variable)
        if transform is None:
            return value
        like = self.model.rvs_to_values[variable]
        return self.transformed(transform.backward, like, value, variable)
