"""The scalar program against PyTensor's own evaluation of the same graph."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.link.c.op import COp
from scipy import special, stats

from pymc_dlm._graph.algebra import summands
from pymc_dlm._graph.nodes import Tape
from pymc_dlm._graph.operations import as_objects
from pymc_dlm._graph.rewriting import python_function, stabilised
from pymc_dlm._graph.tracer import Examples, Tracer
from pymc_dlm._kernels.runtime.tape import Op, backpropagate, evaluate

pytestmark = pytest.mark.glue

PRIORS = {
    "half-t": lambda s: pm.HalfStudentT("x", 3 + s, s, shape=2),
    "half-cauchy": lambda s: pm.HalfCauchy("x", s),
    "gamma": lambda s: pm.Gamma("x", mu=s, sigma=2),
    "log-normal": lambda s: pm.LogNormal("x", s, s),
    "weibull": lambda s: pm.Weibull("x", s, 2),
    "uniform": lambda s: pm.Uniform("x", 0, s),
    "beta": lambda s: pm.Beta("x", s, 2),
    "laplace": lambda s: pm.Laplace("x", 0.1, s),
    "truncated normal": lambda s: pm.TruncatedNormal("x", -s, 0.3, lower=0.1, upper=4),
    "dirichlet": lambda s: pm.Dirichlet("x", s * np.arange(1, 4)),
    "mixture": lambda s: pm.NormalMixture("x", [0.3, 0.7], [-s, s], 1),
    "mvnormal": lambda s: pm.MvNormal("x", np.ones(2), s * np.eye(2) + 0.5),
    "lkj": lambda s: pm.LKJCholeskyCov("x", 3, 2, pm.HalfNormal.dist(s)),
    "random walk": lambda s: pm.GaussianRandomWalk("x", 0, s, init_dist=pm.Normal.dist(), steps=3),
    "truncated gamma": lambda s: pm.Truncated("x", pm.Gamma.dist(2, s), upper=5),
    "potential": lambda s: pm.Potential("x", -pt.linalg.det(s * np.eye(2) + 1)),
}
CALLED_BACK = {"truncated gamma", "potential"}


@pytest.mark.parametrize("name", PRIORS)
def test_densities_and_their_gradients(name):
    with pm.Model() as model:
        PRIORS[name](pm.HalfNormal("s"))
        examples = [Examples().unconstrained(x) for x in model.free_RVs]
    trace = Tracer()
    for value, example in zip(model.value_vars, examples, strict=True):
        trace.values[value] = trace.tape.inputs(example)
    density = as_objects(trace(model.logp())).item()
    place = trace.tape.register(density)
    terms = trace.tape.registers_of(summands(trace.tape, [density]))
    registers = trace.tape.run()
    code = trace.tape.code()
    assert bool(trace.tape.python_ops) == (name in CALLED_BACK)
    constant = registers[place] - registers[terms].sum()

    reference = pytensor.function(model.value_vars, model.logp(), mode="FAST_COMPILE")
    ends = np.cumsum([x.size for x in examples])

    def expected(z):
        parts = np.split(z, ends[:-1])
        return reference(*(part.reshape(x.shape) for part, x in zip(parts, examples, strict=True)))

    # The inputs are the first registers.
    z = np.random.default_rng(0).normal(size=ends[-1])
    registers[: len(z)] = z
    evaluate(code, registers)
    assert registers[place] == pytest.approx(expected(z))
    assert registers[terms].sum() + constant == pytest.approx(expected(z))
    if name not in CALLED_BACK:
        adjoint = np.zeros_like(registers)
        adjoint[place] = 1
        backpropagate(code, registers, adjoint)
        slopes = [(expected(z + h) - expected(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]
        np.testing.assert_allclose(adjoint[: len(z)], slopes, rtol=1e-4, atol=1e-6)


def test_an_error_in_a_called_back_function_is_raised():
    trace = Tracer()
    index = pt.lscalar()
    trace.values[index] = trace.tape.inputs(np.array(1.0))
    trace.tape.keep(trace(pt.constant(np.arange(3.0))[index]))
    with pytest.raises(IndexError):
        trace.tape.run([(trace.values[index].item(), 7.0)])


# Each function's derivative, in closed form, and points that include its far tails.
SLOPES = {
    Op.GAMMALN: (special.digamma, [1e-9, 0.3, 1.5, 11.9, 1e12, -2.5]),
    Op.EXPM1: (np.exp, [-40, 1e-9, 3]),
    Op.LOG1P: (lambda x: 1 / (1 + x), [-1 + 1e-9, 1e9]),
    Op.SQRT: (lambda x: 0.5 * x**-0.5, [1e-30, 4]),
    Op.ABS: (np.sign, [-1e-12, 2]),
    Op.SIN: (np.cos, [0.3, 1e6]),
    Op.COS: (lambda x: -np.sin(x), [0.3, 1e6]),
    Op.ATAN: (lambda x: 1 / (1 + x**2), [0.3, 1e9]),
    Op.TANH: (lambda x: 4 * special.expit(2 * x) * special.expit(-2 * x), [0.3, 40]),
    Op.SIGMOID: (stats.logistic.pdf, [-50, 0.3, 50]),
    Op.SOFTPLUS: (special.expit, [-50, 0.3, 50]),
    Op.ERF: (stats.halfnorm(scale=0.5**0.5).pdf, [0.3, 9]),
    Op.ERFC: (lambda x: -stats.halfnorm(scale=0.5**0.5).pdf(x), [0.3, 9]),
    Op.ERFCX: (lambda x: 2 * x * special.erfcx(x) - 2 / np.pi**0.5, [-3, 0.3, 24, 26]),
}


def slopes_of(op, *operands):
    tape = Tape()
    nodes = tape.inputs(np.array(operands, float))
    place = tape.register(tape.apply(op, *nodes))
    registers = tape.run()
    adjoint = np.zeros_like(registers)
    adjoint[place] = 1
    backpropagate(tape.code(), registers, adjoint)
    return adjoint[: len(operands)]


@pytest.mark.parametrize("op", SLOPES, ids=lambda op: op.name)
def test_derivatives_are_exact(op):
    derivative, points = SLOPES[op]
    slopes = [slopes_of(op, x)[0] for x in points]
    np.testing.assert_allclose(slopes, derivative(np.array(points, float)), rtol=1e-10)


@pytest.mark.parametrize(("x", "n"), [(1e-9, 0.5), (3.0, -2.5), (1e9, 1.5)])
def test_the_derivatives_of_a_power_are_exact(x, n):
    np.testing.assert_allclose(slopes_of(Op.POW, x, n), [n * x ** (n - 1), x**n * np.log(x)], 1e-13)


def test_rewriting_starts_no_compiler(monkeypatch):
    compiled = []
    monkeypatch.setattr(COp, "make_c_thunk", lambda op, *_, **__: compiled.append(op))
    x = pt.vector()
    graph = x @ pt.linalg.cholesky(pt.diag(pt.constant([4.0, 9.0])))
    np.testing.assert_allclose(python_function([x], [graph])(np.ones(2)), [[2, 3]])
    np.testing.assert_allclose(Tracer(values=[(x, np.ones(2))])(stabilised([graph])[0]), [2, 3])
    assert not compiled
