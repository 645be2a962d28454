"""The random variable behind `DLM`, `LocalLevel` and `Structural`: its draws and its density.

One PyTensor Op, `SeriesRV`, serves in three *roles*:

- MARGINAL: the observations, with the states integrated out. This is the usual case.
- PATH: the states, where `states=` makes them a variable of the model.
- GIVEN_PATH: the observations, given that variable.

PyMC copies and rewrites graphs freely, and hands a density nothing but the variable's parameters.
So everything that the density needs is a parameter, even settings such as the role. `Inputs` names
those parameters, and `Form` names the settings.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from .._graph.tracer import Tracer, is_constant
from .._kernels.kalman import batch
from .._kernels.kalman.batch import GIVEN_PATH, PATH
from .._kernels.kalman.system import ANCHORED, DIFFUSE, PROPER, System
from .._kernels.linalg.dense import LOG_2PI
from .._kernels.runtime.jit import Array
from .axes import MATRICES, core_ndim
from .observations.family.variable import first_observed
from .observations.kinds import OBSERVATIONS
from .observations.protocol import Observation
from .ops import log_likelihood
from .predictive import compare_gaps_as_equal
from .random_ops import draw_in_numba, draw_in_python
from .systems import idle_start, idle_state
from .tables.labels import Labels
from .tables.masks import unmask

# How a PATH variable marks each state at each time.
FREE = 0.0  # it has noise of its own
FREE_AT_ANCHOR = 1.0  # the others fix it, except at the anchor, where it is flat
DETERMINED = 2.0  # the others fix it


class Form(NamedTuple):
    """The settings of a `SeriesRV`, which it carries as one constant vector of integers."""

    role: int  # MARGINAL, PATH or GIVEN_PATH
    is_vector: bool  # the last axis, of length 1, is left off the variable
    is_level: bool  # the local level's kernels apply
    observation: int = 0  # the position of its kind of observation in `OBSERVATIONS`


class Inputs(NamedTuple):
    """The parameters of a `SeriesRV`, each with any leading batch axes.

    Until `make_variable` has run, what is known is a NumPy array, and `form` is a `Form`. After
    that all are tensors, and `setting` and `form_of` read the constant ones.

    A variable has constants in place of the parameters that its role does not use, so that the
    model's graph shows the true dependences.
    """

    # The fields of a `System`, which gives their shapes.
    F: TensorVariable
    G: TensorVariable
    V: TensorVariable
    W: TensorVariable
    m0: TensorVariable
    C0: TensorVariable
    A: TensorVariable
    c: TensorVariable
    start: TensorVariable
    # (T, m) gives the length, and places a diffuse start in forward draws. It may be all NaN.
    data: TensorVariable
    # (T, p) the path in the role GIVEN_PATH. For a PATH, the marks that `determined_states` reads.
    states: TensorVariable
    # (n, 2) the rows and columns where G is not constant.
    entries: TensorVariable
    form: TensorVariable | Form
    # It stands for its own parameters, which come last.
    observation: Observation


# Every variable has these parameters, which are all of `Inputs` but the observation's.
_N_COMMON = Inputs._fields.index("observation")
# Their axes for one series. A time axis has a name of its own, since it may have length 1.
_COMMON_SIGNATURE = (
    "(tf,m,p),(tg,p,p),(tv,m,m),(tw,p,p),(p),(p,p),(ta,m),(tc,p),(p),(t,m),(tp,p),(n,two),(four)"
)


def setting(inputs: Inputs, name: str) -> np.ndarray:
    """The array behind one of the constant inputs, without the batch axes that PyTensor adds."""
    value = Tracer()(getattr(inputs, name))
    n_batch = value.ndim - core_ndim(name)
    return value.reshape(value.shape[n_batch:])


def form_of(inputs: Inputs) -> Form:
    """The settings of a variable that has been made."""
    return Form(*setting(inputs, "form").tolist())


def _common_inputs(parameters: Sequence[TensorVariable]) -> Inputs:
    """A variable's parameters by name, with None in place of the observation."""
    return Inputs._make([*parameters[:_N_COMMON], None])


def read_inputs(parameters: Sequence[TensorVariable]) -> Inputs:
    """A variable's parameters by name, with its observation rebuilt from the last ones."""
    inputs = _common_inputs(parameters)
    kind = OBSERVATIONS[form_of(inputs).observation]
    return inputs._replace(observation=kind(*parameters[_N_COMMON:]))


def inputs_of(variable: TensorVariable) -> Inputs:
    """The inputs of a variable that `make_variable` built."""
    node = variable.owner
    return read_inputs(node.op.dist_params(node))


def _inputs_signature(kind: type[Observation]) -> str:
    """A variable's signature, up to and with the arrow."""
    return f"{_COMMON_SIGNATURE}{kind.signature()}->"


def _output_signature(form: Form) -> str:
    if form.is_vector:
        return "(t)"
    return "(t,p)" if form.role == PATH else "(t,m)"


def _length(x: TensorVariable, axis: int) -> TensorVariable | int:
    """The length of an axis, as a number if the tensor's type has it."""
    return x.type.shape[axis] or x.shape[axis]


def _draw_one_series(arguments: tuple[Any, ...]) -> Array:
    """One forward draw as it would be recorded, from (rng, *parameters) with no batch axes."""
    rng, *parameters = arguments
    form = Form(*_common_inputs(parameters).form)
    values = batch.draw((rng, *parameters[:_N_COMMON]))
    return OBSERVATIONS[form.observation].record(values, tuple(parameters[_N_COMMON:]))


class SeriesRV(RandomVariable):
    """Observations or states of a DLM. `labels` has the names that go with the numbers."""

    dtype = "float64"
    labels: Labels

    def _supp_shape_from_params(
        self, dist_params: Sequence[TensorVariable], param_shapes: object = None
    ) -> list[TensorVariable | int]:
        inputs = _common_inputs(dist_params)
        T = _length(inputs.data, -2)
        if self.ndim_supp == 1:
            return [T]
        if self.signature.endswith("(t,m)"):
            return [T, _length(inputs.data, -1)]
        return [T, _length(inputs.m0, -1)]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        return draw_in_python(_draw_one_series, self, rng, *arguments)


@numba_core_rv_funcify.register(SeriesRV)
def _draw_in_numba(op: SeriesRV, node: Apply) -> tuple[Callable[..., Array], int]:
    # The node's inputs may be placeholders here, so its `form` cannot be read.
    (kind,) = (x for x in OBSERVATIONS if op.signature.startswith(_inputs_signature(x)))
    return draw_in_numba(
        batch.draw, op, node, finish=kind.record, n_finish_parameters=len(kind.names)
    )


def make_variable(title: str, inputs: Inputs, labels: Labels, **options: Any) -> TensorVariable:
    """Build the random variable. It prints as `title`; `options` are PyMC's `size` and `rng`."""
    kind = type(inputs.observation)
    form = inputs.form._replace(observation=OBSERVATIONS.index(kind))
    op = SeriesRV(name=title, signature=_inputs_signature(kind) + _output_signature(form))
    op.labels = labels
    op._print_name = (title, f"\\operatorname{{{title}}}")

    *common, observation = inputs._replace(form=np.array(form, np.int64))
    parameters = [pt.as_tensor_variable(x) for x in (*common, *observation.inputs)]
    compare_gaps_as_equal(parameters)
    # PyMC's own constructor knows how each PyTensor version wants a variable made. It reads the Op
    # from its class, so it is given a class that has this one.
    maker = type("Maker", (), {"rv_op": op, "rv_type": SeriesRV})
    return pm.Distribution.dist.__func__(maker, parameters, **options)


def anchor_marks(inputs: Inputs) -> TensorVariable | None:
    """(..., T, p): where an anchored state is flat. None if that can only be at time 1."""
    is_anchored = setting(inputs, "start") == ANCHORED
    if not is_anchored.any():
        return None
    anchor = first_observed(inputs.data)
    if is_constant(inputs.data) and not Tracer()(anchor).any():
        return None
    times = pt.arange(inputs.data.shape[-2])
    is_anchor = pt.eq(times, anchor[..., None])
    return is_anchor[..., None] & is_anchored


def released_at(is_flat: TensorVariable, system: System) -> System:
    """The system in which a state is a fresh standard normal wherever `is_flat`, (..., T, p).

    A flat state has no distribution, so this one stands in for it. Nothing earlier enters it.
    """
    identity = np.eye(len(system.start))
    keep = (~is_flat[..., None]).astype("float64")
    return system._replace(
        G=system.G * keep,
        W=system.W * keep * keep.mT + is_flat[..., None] * identity,
        start=np.where(system.start == ANCHORED, PROPER, system.start),
    )


def determined_states(inputs: Inputs) -> TensorVariable:
    """(..., T, p): where a singular W makes a state of a PATH variable follow from the others.

    The variable stores the marks of its first times, the last of which repeat; see
    `find_determined`.
    """
    stored = setting(inputs, "states")
    times = pt.arange(inputs.data.shape[-2])
    marks = pt.constant(stored)[pt.minimum(times, len(stored) - 1)]
    is_flat = anchor_marks(inputs)
    is_anchor = pt.eq(times, 0)[:, None] if is_flat is None else is_flat.any(-1, keepdims=True)
    return pt.eq(marks, DETERMINED) | (pt.eq(marks, FREE_AT_ANCHOR) & ~is_anchor)


_REPLACED = CheckAndRaise(
    ValueError,
    "The data of a DLM were replaced, as by pm.observe, but its model has a path that starts "
    "where the old data do. Build a new model, or use pm.Data and pm.set_data.",
)


def matching_data(y: TensorVariable, inputs: Inputs) -> TensorVariable:
    """y, (..., T, m), which raises unless it suits the variables made for `inputs.data`."""
    checks = inputs.observation.checks(y, inputs.data)
    if form_of(inputs).role == GIVEN_PATH and (setting(inputs, "start") == ANCHORED).any():
        has_same_anchor = pt.all(pt.eq(first_observed(y), first_observed(inputs.data)))
        checks.append((_REPLACED, has_same_anchor))
    for check, condition in checks:
        always_holds = is_constant(condition) and Tracer()(condition)
        if not always_holds:
            y = check(y, condition)
    return y


def symbolic_system(inputs: Inputs) -> System:
    """A variable's system. Its matrices are tensors with any batch axes; `start` is an array."""
    matrices = {name: getattr(inputs, name) for name in MATRICES}
    return System(**matrices, start=setting(inputs, "start"))


def _zero_gaps(x: TensorVariable) -> TensorVariable:
    return pt.switch(pt.isnan(x), 0.0, x)


def mean_given(inputs: Inputs, theta: TensorVariable) -> TensorVariable:
    """A + Fθ, (..., T, m), for states (..., T, p). A gap in F counts as zero."""
    return inputs.A + (_zero_gaps(inputs.F) * theta[..., None, :]).sum(-1)


def _path_logp(theta: TensorVariable, inputs: Inputs, form: Form) -> TensorVariable:
    """The density of a path: the likelihood of observing its free states without noise."""
    system = symbolic_system(inputs)
    p = len(system.start)
    system = system._replace(F=np.eye(p)[None], V=np.zeros((1, p, p)), A=np.zeros((1, p)))
    is_flat = anchor_marks(inputs)
    if is_flat is None:
        system = system._replace(start=np.where(system.start == ANCHORED, DIFFUSE, system.start))
        correction = 0.0
    else:
        # A flat state becomes a standard normal around its own value. That adds only a constant to
        # the density, which the correction takes off again.
        system = released_at(is_flat, system)._replace(c=pt.switch(is_flat, theta, system.c))
        correction = 0.5 * LOG_2PI * is_flat.sum((-2, -1))
    free_states = pt.switch(determined_states(inputs), np.nan, theta)
    entries = setting(inputs, "entries")
    return log_likelihood(free_states, system, entries, is_level=form.is_level) + correction


def _observations_logp(y: TensorVariable, inputs: Inputs, form: Form) -> TensorVariable:
    """The density of the observations, given the path if the model has one."""
    entries = setting(inputs, "entries")
    if form.role == GIVEN_PATH:
        # What is left is noise around a known mean.
        m = inputs.V.type.shape[-1]
        mean = mean_given(inputs, inputs.states)
        system = System(**idle_state(m), V=inputs.V, A=mean, start=idle_start())
        entries = entries[:0]
    else:
        system = symbolic_system(inputs)
    unseen_logp = inputs.observation.unseen_logp(y)
    seen = inputs.observation.seen(matching_data(y, inputs))
    return log_likelihood(seen, system, entries, is_level=form.is_level) + unseen_logp


def _path_support_point(inputs: Inputs) -> TensorVariable:
    """(..., T, p): a path whose Fθ lies about halfway between the data and their mean.

    There neither the errors nor the disturbances vanish, so neither variance starts at zero.
    """
    data = inputs.data - inputs.A
    is_gap = pt.isnan(inputs.data)
    count = pt.maximum((~is_gap).sum(-2, keepdims=True), 1)
    mean = _zero_gaps(data).sum(-2, keepdims=True) / count
    target = pt.switch(is_gap, mean, 0.5 * (data + mean))

    # F' target / |F|², which for one column is the shortest θ with Fθ = target.
    F = _zero_gaps(inputs.F)
    squared_norm = pt.maximum((F**2).sum((-2, -1))[..., None], math.ulp(0.0))
    theta = (F * target[..., None]).sum(-2) / squared_norm
    return pt.switch(pt.all(is_gap), inputs.m0[..., None, :], theta)


class SeriesDistribution(pm.Continuous):
    """Registers the density and the support point of a `SeriesRV` with PyMC."""

    rv_type = SeriesRV

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        inputs = read_inputs(parameters)
        form = form_of(inputs)
        value = unmask(value)
        if form.is_vector:
            value = pt.shape_padright(value)
        if form.role == PATH:
            return _path_logp(value, inputs, form)
        return _observations_logp(value, inputs, form)

    def support_point(
        rv: TensorVariable, size: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        inputs = read_inputs(parameters)
        form = form_of(inputs)
        if form.role == PATH:
            point = _path_support_point(inputs)
        else:
            theta = inputs.states if form.role == GIVEN_PATH else inputs.m0[..., None, :]
            point = inputs.observation.support_point(mean_given(inputs, theta))
        if form.is_vector:
            point = point[..., 0]
        return pt.full(rv.shape, point)
