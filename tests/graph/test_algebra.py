"""Gradients of polynomials on a tape, against PyTensor's own."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_dlm._graph.algebra import gradients
from pymc_dlm._graph.nodes import between, nodes_in, values_at
from pymc_dlm._graph.rewriting import python_function
from pymc_dlm._graph.tracer import Tracer

X = np.array([0.7, -1.3])
K = np.array(1.9)

# Each is a function of the variables x, and of another unknown k.
POLYNOMIALS = {
    "sum": lambda x, k: x[0] + k - 3 * x[1],
    "product": lambda x, k: (x[0] - x[1]) * x[1] * pt.exp(k),
    "ratio": lambda x, k: (2 * x[0] - x[1] ** 2) / k,
    "switch": lambda x, k: pt.switch(k > 1, x[0] * x[1], x[1]) + pt.switch(k > 2, x[0], -x[1]),
}
OTHERS = {
    "exponential": lambda x, k: x[0] + pt.exp(x[1]),
    "divisor": lambda x, k: k / x[0],
    "condition": lambda x, k: pt.switch(x[0] > k, x[0], x[1]),
}


def gradient_on_tape(function):
    """The gradient's numbers at X and K, or None if the function is not taken for a polynomial."""
    x = pt.tensor(shape=X.shape)
    k = pt.dscalar()
    trace = Tracer()
    tape = trace.tape
    trace.values |= {x: tape.inputs(X), k: tape.inputs(K)}
    value = trace(function(x, k)).item()
    variables = nodes_in(trace.values[x])
    gradient = gradients(tape, variables, between(variables, [value]))[value]
    if gradient is None:
        return None
    slopes = np.array([gradient[j] for j in range(len(X))], object)
    tape.keep(slopes)
    return values_at(slopes, tape.run())


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_the_gradient_of_a_polynomial(name):
    x = pt.tensor(shape=X.shape)
    k = pt.dscalar()
    (expected,) = python_function([x, k], [pt.grad(POLYNOMIALS[name](x, k), x)])(X, K)
    np.testing.assert_allclose(gradient_on_tape(POLYNOMIALS[name]), expected, rtol=1e-13)


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_function_has_none(name):
    assert gradient_on_tape(OTHERS[name]) is None
