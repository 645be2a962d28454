"""The variable that holds a family's observations, given its signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.logprob.transforms import Transform
from pytensor.gradient import undefined_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from ...._graph.operations import op_name
from ...._graph.rewriting import replaced, shape_graphs
from ...._graph.tracer import Tracer, is_constant, is_fixed, is_generator, is_random
from ...._types import ArrayOrTensor
from ...tables.masks import unmask
from .composite import is_discrete
from .float_draws import float_draws, may_overflow


class DataCheck(CheckAndRaise):
    """Raises when data that came in after the model was built do not suit it."""


_MOVED_START = DataCheck(
    ValueError,
    "The data of a family were replaced, as by pm.observe, by data whose first value is at "
    "another time. Its signal has a diffuse start that is tied to the old time. Build a new "
    "model with observed=, use pm.Data and pm.set_data, or give the start a C0.",
)
_NO_SIGNAL = DataCheck(
    ValueError,
    "After pm.observe or pm.set_data, a family has a value at a time where a regressor or A is "
    "missing. Fill that in, or set the data to NaN there.",
)


# In place of the time of a start that is not anchored.
NO_ANCHOR = -1
# In place of the only possible value, where the family's distribution gives the values.
NOT_FORCED = np.inf


class _FamilyInputs(NamedTuple):
    """The inputs of a `FamilyRV`. The distribution is not one: PyMC would draw from it too."""

    draws: TensorVariable
    forced: TensorVariable  # the only possible value, such as 0 or NaN, or else `NOT_FORCED`
    anchors: TensorVariable  # the time at which each series' signal is anchored
    sources: Sequence[Variable]  # what the distribution is made from

    @classmethod
    def read(cls, inputs: Sequence[Variable]) -> "_FamilyInputs":
        draws, forced, anchors, *sources = inputs
        return cls(draws=draws, forced=forced, anchors=anchors, sources=sources)


def _sources(dist: TensorVariable, x: TensorVariable) -> list[Variable]:
    """The signal, and the other variables and data that a distribution is made from."""

    def is_source(variable: Variable) -> bool:
        if is_generator(variable) or isinstance(variable, Constant):
            return False
        return variable is x or variable.owner is None or variable.name is not None

    candidates = list(filter(is_source, ancestors([dist], blockers=[x])))
    return list(filter(is_source, ancestors([dist], blockers=candidates)))


def _with_inferred_sizes(dist: TensorVariable) -> TensorVariable:
    """The distribution, with no shape that is read from a draw.

    A mixture takes its size from draws of its components, which a density must not hold.
    """

    def is_shape(x: Variable) -> bool:
        return x.owner is not None and op_name(x.owner.op) == "Shape"

    all_shapes = list(filter(is_shape, ancestors([dist])))
    outermost = filter(is_shape, ancestors([dist], blockers=all_shapes))
    shapes = [x for x in outermost if any(map(is_random, ancestors([x])))]
    if not shapes:
        return dist
    inferred = shape_graphs([x.owner.inputs[0] for x in shapes])
    return graph_replace(dist, dict(zip(shapes, inferred, strict=True)))


class FamilyRV(pm.SymbolicRandomVariable):
    """A distribution's values as floats, so that NaN can mark a gap and no count overflows.

    `_FamilyInputs` describes its inputs.
    """

    _print_name = ("Family", "\\operatorname{Family}")
    is_vector: bool
    _template: TensorVariable  # the distribution, made from `_placeholders`
    _placeholders: list[Variable]

    # Equal inner graphs do not make equal distributions.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @classmethod
    def of(
        cls,
        dist: TensorVariable,
        x: TensorVariable,
        *,
        forced: TensorVariable | float,
        anchors: TensorVariable | int,
        is_vector: bool,
    ) -> TensorVariable:
        """The variable for a distribution that is made from the signal x, and has its shape."""
        draws = dist
        if may_overflow(dist):
            draws = pt.specify_shape(float_draws(dist, tuple(x.shape)), x.type.shape)
        sources = _sources(dist, x)
        inputs = [draws, pt.cast(forced, "float64"), pt.as_tensor_variable(anchors), *sources]
        inner_inputs = [variable.type() for variable in inputs]
        inner = _FamilyInputs.read(inner_inputs)
        value = pt.switch(pt.isinf(inner.forced), inner.draws.astype("float64"), inner.forced)
        op = cls(inputs=inner_inputs, outputs=[value], ndim_supp=0)
        op.is_vector = is_vector
        op._placeholders = [variable.type() for variable in sources]
        template = replaced(dist, dict(zip(sources, op._placeholders, strict=True)))
        op._template = _with_inferred_sizes(template)
        return op(*inputs)

    def dist(self, inputs: Sequence[Variable]) -> TensorVariable:
        """The distribution, for a node with these inputs."""
        pairs = zip(self._placeholders, _FamilyInputs.read(inputs).sources, strict=True)
        return graph_replace(self._template, {old: old.type.filter_variable(x) for old, x in pairs})


def without_gaps(y: TensorVariable) -> TensorVariable:
    """The least value in place of NaN, so that a density's gradient stays finite."""
    least = pt.switch(pt.isnan(y), np.inf, y).min()
    filler = pt.switch(pt.isinf(least), 1.0, least)
    return pt.switch(pt.isnan(y), filler, y)


def first_observed(y: ArrayOrTensor, *, is_vector: bool = False) -> TensorVariable:
    """For each series, the first time with a value; 0 if there is none.

    y has the shape (..., T, m), or (..., T) if it `is_vector`.
    """
    is_seen = ~pt.isnan(y)
    return pt.argmax(is_seen if is_vector else is_seen.any(-1), -1)


def _checked(
    y: TensorVariable, forced: TensorVariable, anchors: TensorVariable, *, is_vector: bool
) -> TensorVariable:
    """y, which raises unless the signal was made for data with such gaps."""
    checks = []
    if not is_constant(anchors) or (Tracer()(anchors) != NO_ANCHOR).any():
        first = first_observed(y, is_vector=is_vector)
        checks.append((_MOVED_START, pt.all(pt.eq(first, anchors))))
    if not is_constant(forced) or np.isnan(Tracer()(forced)).any():
        checks.append((_NO_SIGNAL, pt.all(pt.isnan(y) | ~pt.isnan(forced))))
    for check, holds in checks:
        if not (is_constant(holds) and Tracer()(holds)):
            y = check(y, holds)
    return y


def check_present_data(graph: TensorVariable) -> None:
    """Run the graph's checks of data now.

    A step that met their error later would take it for a density that it cannot trace.
    """
    for variable in ancestors([graph]):
        if variable.owner and isinstance(variable.owner.op, DataCheck) and is_fixed(variable):
            Tracer()(variable)


@_logprob.register(FamilyRV)
def _family_logp(
    op: FamilyRV, values: Sequence[TensorVariable], *inputs: Variable, **_: object
) -> TensorVariable:
    """The distribution's log density, and 0 at a gap or at a forced value."""
    dist = op.dist(inputs)
    _draws, forced, anchors, _sources = _FamilyInputs.read(inputs)
    y = _checked(unmask(values[0]), forced, anchors, is_vector=op.is_vector)
    is_free = pt.isinf(forced) & ~pt.isnan(y)
    logp = pm.logp(dist, without_gaps(y), warn_rvs=False)
    if dist.type.dtype not in pt.type.continuous_dtypes:
        is_free &= pt.eq(y, pt.floor(y))
    is_certain = pt.isnan(y) | pt.eq(y, forced)
    logp = pt.switch(is_free, logp, pt.switch(is_certain, 0.0, -np.inf))
    check_present_data(logp)
    return logp


@_logcdf.register(FamilyRV)
def _family_logcdf(
    op: FamilyRV, y: TensorVariable, *inputs: Variable, **_: object
) -> TensorVariable:
    forced = _FamilyInputs.read(inputs).forced
    logcdf = pm.logcdf(op.dist(inputs), y, warn_rvs=False)
    return pt.switch(pt.isinf(forced), logcdf, pt.switch(y < forced, -np.inf, 0.0))


@_support_point.register(FamilyRV)
def _family_support_point(op: FamilyRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    forced = _FamilyInputs.read(inputs).forced
    return pt.switch(pt.isinf(forced), support_point(op.dist(inputs)), forced)


@_change_dist_size.register(FamilyRV)
def _resized(
    op: FamilyRV, rv: TensorVariable, new_size: TensorVariable, expand: bool
) -> TensorVariable:
    """The plain distribution in a new size, so that `pm.Censored` and its like can build on it."""
    forced = _FamilyInputs.read(rv.owner.inputs).forced
    if not (is_constant(forced) and np.isinf(Tracer()(forced)).all()):
        raise NotImplementedError("The observations of a family in a model cannot be resized.")
    return change_dist_size(op.dist(rv.owner.inputs), new_size, expand)


class _Rounded(Transform):
    """Lets a sampler of floats move unobserved counts: each has the unit interval around it."""

    name = "rounded"
    ndim_supp = 0

    def forward(self, value: TensorVariable, *_: Variable) -> TensorVariable:
        return value

    def backward(self, value: TensorVariable, *_: Variable) -> TensorVariable:
        # Without a gradient, PyMC does not give the counts to NUTS.
        return undefined_grad(pt.floor(value + 0.5))

    def log_jac_det(self, value: TensorVariable, *_: Variable) -> TensorVariable:
        return pt.zeros_like(value)


class _InheritedTransform(Transform):
    """The distribution's transform, given that distribution's inputs in place of the variable's."""

    def __init__(self, op: FamilyRV, transform: Transform) -> None:
        self._op = op
        self._transform = transform
        self.name = transform.name
        self.ndim_supp = transform.ndim_supp

    def _dist_inputs(self, inputs: Sequence[Variable]) -> list[Variable]:
        return self._op.dist(inputs).owner.inputs

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._transform.forward(value, *self._dist_inputs(inputs))

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._transform.backward(value, *self._dist_inputs(inputs))

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        return self._transform.log_jac_det(value, *self._dist_inputs(inputs))


@_default_transform.register(FamilyRV)
def _family_transform(op: FamilyRV, rv: TensorVariable) -> Transform | None:
    """The transform of observations without data, which are unknowns of the model."""
    dist = op.dist(rv.owner.inputs)
    if is_discrete(dist):
        return _Rounded()
    transform = _default_transform(dist.owner.op, dist)
    return None if transform is None else _InheritedTransform(op, transform)
