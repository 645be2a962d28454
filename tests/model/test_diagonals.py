"""A diagonal V of many columns reaches the kernels compact, and no other V does."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors

import pymc_dlm as dlm
from pymc_dlm._graph.memory import Memory
from pymc_dlm._graph.nodes import Tape, downstream
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._kernels.kalman.system import PROPER, System
from pymc_dlm._kernels.runtime.tape import backpropagate
from pymc_dlm._kernels.runtime.tasks import call, table
from pymc_dlm._model.arguments import check_size
from pymc_dlm._model.lookup import find_dlms
from pymc_dlm._model.ops import LogLikelihood
from pymc_dlm._model.series import split_series, trace_arrays
from pymc_dlm._model.workspaces import GeneralWorkspace
from tests.dense import dense

pytestmark = pytest.mark.glue

T, M = 6, 9
rng = np.random.default_rng(0)
Y = np.where(rng.random((T, M)) < 0.2, np.nan, rng.normal(size=(T, M)))
F, X, BY_TIME = rng.normal(size=(M, 2)), rng.normal(0, 0.3, M), rng.uniform(1, 2, (T, 1))
EYE, INDEX = np.eye(M), np.arange(M)

# Each gives V from positive numbers, (M,), and then the same in NumPy with a time axis.
DIAGONAL = {
    "vector": (lambda v: v, lambda v: np.diag(v)[None]),
    "scalar": (lambda v: v[0], lambda v: v[0] * EYE[None]),
    "diag": (pt.diag, lambda v: np.diag(v)[None]),
    "identity": (lambda v: v * pt.eye(M) + EYE, lambda v: np.diag(v + 1)[None]),
    "set": (lambda v: pt.zeros((M, M))[INDEX, INDEX].set(v), lambda v: np.diag(v)[None]),
    "over time": (lambda v: BY_TIME * v, lambda v: (BY_TIME * v)[..., None] * EYE),
}
CORRELATED = {
    "plus a scalar": (lambda v: pt.diag(v) + v[0], lambda v: np.diag(v)[None] + v[0]),
    "plus a constant": (lambda v: pt.diag(v) + 0.5, lambda v: np.diag(v)[None] + 0.5),
    # This one is diagonal at X, but its gradient is not.
    "by chance": (
        lambda v: pt.diag(v) + (v[1] - np.exp(X[1])) * (1 - EYE),
        lambda v: np.diag(v)[None] + (v[1] - np.exp(X[1])) * (1 - EYE),
    ),
}
FORMS = DIAGONAL | CORRELATED


def build(name):
    with pm.Model() as model:
        V = FORMS[name][0](pt.exp(pm.Flat("x", shape=M)))
        varying = ["V"] if name == "over time" else []
        dlm.DLM("y", F, 0.8 * np.eye(2), V, 1.0, C0=2.0, time_varying=varying, observed=Y)
    return model


def expected(name):
    """The log-likelihood at X from one dense Gaussian, and its differences."""

    def loglik(x):
        V = FORMS[name][1](np.exp(x))
        unit, zeros = np.eye(2), np.zeros(2)
        rest = zeros, 2 * unit, np.zeros((1, M)), zeros[None], np.full(2, PROPER)
        return dense(System(F[None], 0.8 * unit[None], V, unit[None], *rest), Y).loglik

    return loglik(X), [(loglik(X + h) - loglik(X - h)) / 2e-5 for h in 1e-5 * EYE]


@pytest.mark.parametrize("name", FORMS)
def test_the_density_and_its_gradient(name):
    model = build(name)
    logp = model.logp()
    (x,) = model.value_vars
    outputs = [logp, pytensor.grad(logp, x)]
    trace = Tracer(values=[(x, X)])
    for output, wanted in zip(outputs, expected(name), strict=True):
        assert_allclose(trace(output), wanted, rtol=1e-6, atol=1e-7)

    nodes = [v.owner for v in ancestors([logp]) if v.owner]
    (V,) = (node.inputs[3] for node in nodes if isinstance(node.op, LogLikelihood))
    assert trace(V).shape[-1] == (1 if name in DIAGONAL else M)
    if name == "over time":
        assert max(np.size(value) for value in trace.values.values()) < T * M * M


@pytest.mark.parametrize("name", ["vector", "over time", "by chance"])
def test_the_gradient_on_a_tape(name):
    model = build(name)
    (variable,) = find_dlms(model)
    tape = Tape()
    x = tape.inputs(X)
    trace = Tracer(tape, [(model["x"], x)])
    arrays = trace_arrays(variable, trace, (*System._fields[:-1], "y"), Y.shape)
    (series,) = split_series(variable, arrays, variable.start)
    memory = Memory(tape)
    space = GeneralWorkspace(memory, series)
    memory.allocate()

    adjoint = np.zeros_like(memory.registers)
    tasks = table([space.likelihood(), space.slope({"V"}, downstream(x), adjoint)])
    loglik, slopes = expected(name)
    assert_allclose([call(tasks, i, rng) for i in range(2)], loglik)
    backpropagate(tape.code(), memory.registers, adjoint)
    assert_allclose(adjoint[:M], slopes, rtol=1e-6, atol=1e-7)


def test_only_a_V_that_varies_counts_for_each_time():
    check_size(T=2000, m=500, p=3)
    check_size(T=360, m=500, p=503)
    with pytest.raises(ValueError, match="a V that does not vary"):
        check_size(T=2000, m=500, p=3, V_varies=True)
