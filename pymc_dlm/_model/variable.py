"""The random variable behind all three distributions: its draws, density and support point."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from .._graph.tracer import Tracer, is_constant
from .._kernels.kalman import batch
from .._kernels.kalman.batch import GIVEN_PATH, PATH
from .._kernels.kalman.system import ANCHORED, DIFFUSE, PROPER
from .._kernels.linalg.dense import LOG_2PI
from .axes import core_ndim
from .observations.gaussian import Observation
from .observations.kinds import OBSERVATIONS
from .observations.recorded import first_observed
from .ops import draw_in_numba, draw_in_python, log_likelihood
from .predictive import compare_gaps_as_equal
from .tables.labels import Labels
from .tables.masks import unmask

# How a PATH variable marks a state at some time: whether the others fix it.
FREE, FREE_AT_ANCHOR, DETERMINED = 0.0, 1.0, 2.0


class Inputs(NamedTuple):
    """The parameters of a `SeriesRV`, each with any leading batch axes.

    The first nine are those of a `System`. A variable has constants in place of the ones that its
    role does not use, so that the model's graph shows the true dependences.
    """

    F: Any
    G: Any
    V: Any
    W: Any
    m0: Any
    C0: Any
    A: Any
    c: Any
    start: Any
    data: Any  # (T, m) gives the length, and a diffuse start for forward draws; may be all NaN
    states: Any  # (T, p) the path if GIVEN_PATH; for a PATH, see `determined_states`
    entries: Any  # (n, 2) where G is not constant
    form: Any  # a `Form`
    observation: Observation  # stands for its own inputs, which come last


class Form(NamedTuple):
    role: int
    is_vector: bool  # the last axis, of length 1, is left off the variable
    is_level: bool  # the scalar kernels apply
    observation: int = 0  # its place in `OBSERVATIONS`


_SIGNATURE = (
    "(tf,m,p),(tg,p,p),(tv,m,m),(tw,p,p),(p),(p,p),(ta,m),(tc,p),(p),(t,m),(tp,p),(n,two),(four)"
)
_FIXED = len(Inputs._fields) - 1


def setting(inputs: Inputs, name: str) -> Any:
    """The array behind one of the constant inputs, without its batch axes."""
    value = Tracer()(getattr(inputs, name))
    return value.reshape(value.shape[value.ndim - core_ndim(name) :])


def form_of(inputs: Inputs) -> Form:
    return Form(*setting(inputs, "form").tolist())


def read_inputs(parameters: Sequence[Any]) -> Inputs:
    inputs = Inputs._make([*parameters[:_FIXED], None])
    kind = OBSERVATIONS[form_of(inputs).observation]
    return inputs._replace(observation=kind(*parameters[_FIXED:]))


class SeriesRV(RandomVariable):
    """Observations or states of a DLM. `labels` has the names that go with the numbers."""

    dtype = "float64"
    labels: Labels

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[Any]:
        inputs = Inputs._make([*dist_params[:_FIXED], None])
        last = inputs.data if self.signature.endswith("m)") else inputs.m0
        axes = [(inputs.data, -2), (last, -1)][: self.ndim_supp]
        return [x.type.shape[axis] or x.shape[axis] for x, axis in axes]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Any:
        def draw(inputs: Any) -> Any:
            record = OBSERVATIONS[Form(*inputs[_FIXED]).observation].record
            return record(batch.draw(inputs[: 1 + _FIXED]), inputs[1 + _FIXED :])

        return draw_in_python(draw, self, rng, *arguments)


@numba_core_rv_funcify.register(SeriesRV)
def _draw_in_numba(op: SeriesRV, node: Any) -> tuple[Callable[..., Any], int]:
    # The node's inputs may be placeholders here, so its `form` cannot be read.
    (kind,) = (x for x in OBSERVATIONS if op.signature.startswith(f"{_SIGNATURE}{x.signature()}->"))
    return draw_in_numba(batch.draw, op, node, kind.record, len(kind.names))


def make_variable(title: str, inputs: Inputs, labels: Labels, **options: Any) -> Any:
    """Build the random variable. `options` are PyMC's `size` and `rng`."""
    observation = inputs.observation
    form = inputs.form._replace(observation=OBSERVATIONS.index(type(observation)))
    output = "(t)" if form.is_vector else "(t,p)" if form.role == PATH else "(t,m)"
    op = SeriesRV(name=title, signature=f"{_SIGNATURE}{observation.signature()}->{output}")
    op.labels, op._print_name = labels, (title, f"\\operatorname{{{title}}}")
    own = inputs._replace(form=np.array(form, np.int64))[:_FIXED]
    tensors = [pt.as_tensor_variable(x) for x in (*own, *observation.inputs)]
    compare_gaps_as_equal(tensors)
    # PyMC's own constructor knows how each PyTensor version wants a variable made.
    maker = type("Maker", (), {"rv_op": op, "rv_type": SeriesRV})
    return pm.Distribution.dist.__func__(maker, tensors, **options)


def inputs_of(variable: Any) -> Inputs:
    return read_inputs(variable.owner.op.dist_params(variable.owner))


def anchor_marks(inputs: Inputs) -> Any | None:
    """(..., T, p): where an anchored state is flat. None if that can only be at time 1."""
    anchored, data = setting(inputs, "start") == ANCHORED, inputs.data
    if not anchored.any() or (is_constant(data) and not Tracer()(first_observed(data)).any()):
        return None
    return pt.eq(pt.arange(data.shape[-2]), first_observed(data)[..., None])[..., None] & anchored


def released_at(flat: Any, G: Any, W: Any, start: Any) -> tuple[Any, Any, Any]:
    """(G, W, start) under which the states marked `flat` are fresh standard normals."""
    kept = 1.0 * ~flat[..., None]
    W = W * kept * kept.mT + flat[..., None] * np.eye(len(start))
    return G * kept, W, np.where(start == ANCHORED, PROPER, start)


def determined_states(inputs: Inputs) -> Any:
    """(..., T, p): where a singular W makes a state follow from the others.

    A PATH variable stores the first rows, the last of which repeats, as `find_determined` gives.
    """
    rows = setting(inputs, "states")
    rows = pt.constant(rows)[pt.minimum(pt.arange(inputs.data.shape[-2]), len(rows) - 1)]
    flat = anchor_marks(inputs)
    if flat is None:
        is_anchor = pt.eq(pt.arange(inputs.data.shape[-2]), 0)[:, None]
    else:
        is_anchor = flat.any(-1, keepdims=True)
    return pt.eq(rows, DETERMINED) | (pt.eq(rows, FREE_AT_ANCHOR) & ~is_anchor)


def _zero_gaps(x: Any) -> Any:
    return pt.switch(pt.isnan(x), 0.0, x)


_REPLACED = CheckAndRaise(
    ValueError,
    "The data of a DLM were replaced, as by pm.observe, but its model has a path that starts "
    "where the old data do. Build a new model, or use pm.Data and pm.set_data.",
)


def matching_data(y: Any, inputs: Inputs) -> Any:
    """y, (..., T, m), which raises unless it suits the variables made for `inputs.data`."""
    form, data = form_of(inputs), inputs.data
    checks = inputs.observation.checks(y, data)
    if form.role == GIVEN_PATH and (setting(inputs, "start") == ANCHORED).any():
        checks.append((_REPLACED, pt.all(pt.eq(first_observed(y), first_observed(data)))))
    for check, holds in checks:
        y = y if is_constant(holds) and Tracer()(holds) else check(y, holds)
    return y


class SeriesDistribution(pm.Continuous):
    """Registers the density and the support point of a `SeriesRV` with PyMC."""

    rv_type = SeriesRV

    def logp(value: Any, *parameters: Any) -> Any:
        inputs = read_inputs(parameters)
        form, start, entries = form_of(inputs), setting(inputs, "start"), setting(inputs, "entries")
        y = pt.shape_padright(unmask(value)) if form.is_vector else unmask(value)
        F, G, V, W, m0, C0, A, c = inputs[:8]
        constant = 0.0
        if form.role == PATH:
            # The states that are free, observed without noise.
            p = len(start)
            F, V, A = np.eye(p)[None], np.zeros((1, p, p)), np.zeros((1, p))
            if (flat := anchor_marks(inputs)) is None:
                start = np.where(start == ANCHORED, DIFFUSE, start)
            else:
                # There a flat state is its own mean, and so adds only a constant, taken off below.
                G, W, start = released_at(flat, G, W, start)
                c, constant = pt.switch(flat, y, c), 0.5 * LOG_2PI * flat.sum((-2, -1))
            y = pt.switch(determined_states(inputs), np.nan, y)
        else:
            constant = inputs.observation.unseen_logp(y)
            y = inputs.observation.seen(matching_data(y, inputs))
        if form.role == GIVEN_PATH:
            # Noise around a known mean is a model with one state that stays at zero.
            A = A + (_zero_gaps(F) * inputs.states[..., None, :]).sum(-1)
            F, G = np.zeros((1, V.type.shape[-1], 1)), np.zeros((1, 1, 1))
            W, m0, C0, c, start, entries = G, G[0, 0], G[0], G[0], np.array([PROPER]), entries[:0]
        system = [F, G, V, W, m0, C0, A, c, start]
        return log_likelihood(y, system, entries, form.is_level) + constant

    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        inputs = read_inputs(parameters)
        form, F = form_of(inputs), _zero_gaps(inputs.F)
        if form.role == PATH:
            # Halfway between the data and their mean, so that neither variance starts at zero.
            data, gaps = inputs.data - inputs.A, pt.isnan(inputs.data)
            count = pt.maximum((~gaps).sum(-2, keepdims=True), 1)
            mean = _zero_gaps(data).sum(-2, keepdims=True) / count
            target = pt.switch(gaps, mean, 0.5 * (data + mean))
            norm = pt.maximum((F**2).sum((-2, -1))[..., None], math.ulp(0.0))
            point = (F * target[..., None]).sum(-2) / norm
            point = pt.switch(pt.all(gaps), inputs.m0[..., None, :], point)
        else:
            states = inputs.states if form.role == GIVEN_PATH else inputs.m0[..., None, :]
            point = inputs.observation.support_point(inputs.A + (F * states[..., None, :]).sum(-1))
        return pt.full(rv.shape, point[..., 0] if form.is_vector else point)
