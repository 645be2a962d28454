"""Large matrices that are mostly zeros trace to a few nodes, at a cost that follows those."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import block_diag

from pymc_dlm._graph.nodes import Tape, nodes_in, values_at
from pymc_dlm._graph.tracer import Tracer

pytestmark = pytest.mark.glue

N = 60
EYE = np.eye(N)
CORNER = np.array([[1.0, 2.0], [0.0, 3.0]])
HOLED = np.where(np.arange(N)[:, None] == 3, np.nan, EYE)


def packed(x):
    L = np.zeros((10, 10))
    L[np.tril_indices(10)] = x[:55]
    return L


# Each has an expression of a vector x, and the same in NumPy.
MATRICES = {
    "diag": (pt.diag, np.diag),
    "product": (lambda x: x[:, None] * pt.eye(N), np.diag),
    "ratio": (lambda x: pt.eye(N) / x, lambda x: np.diag(1 / x)),
    "square": (lambda x: pt.diag(x) ** 2, lambda x: np.diag(x**2)),
    "sum": (lambda x: 0.5 * (pt.diag(x) + EYE[::-1]), lambda x: 0.5 * (np.diag(x) + EYE[::-1])),
    "plus a scalar": (lambda x: pt.diag(x) + x[0], lambda x: np.diag(x) + x[0]),
    "row sums": (lambda x: pt.diag(x).sum(1), lambda x: x),
    "sandwich": (
        lambda x: pt.diag(x) @ EYE[::-1] @ pt.diag(x).T,
        lambda x: np.diag(x) @ EYE[::-1] @ np.diag(x),
    ),
    "block_diag": (
        lambda x: pt.linalg.block_diag(x[0] * CORNER, np.ones((1, 2)), pt.diag(x)),
        lambda x: block_diag(x[0] * CORNER, np.ones((1, 2)), np.diag(x)),
    ),
    "concatenate": (lambda x: pt.concatenate([x[:, None], pt.eye(N)], 1), lambda x: np.c_[x, EYE]),
    "set_subtensor": (
        lambda x: pt.set_subtensor(pt.zeros((N, N))[0], x),
        lambda x: np.outer(EYE[0], x),
    ),
    "tile": (lambda x: pt.tile(pt.diag(x), (2, 1)), lambda x: np.tile(np.diag(x), (2, 1))),
    "repeat": (
        lambda x: pt.repeat(pt.diag(x), np.arange(N) % 3, axis=0),
        lambda x: np.repeat(np.diag(x), np.arange(N) % 3, axis=0),
    ),
    "kron": (lambda x: pt.linalg.kron(CORNER, pt.diag(x)), lambda x: np.kron(CORNER, np.diag(x))),
    "packed": (lambda x: pm.math.expand_packed_triangular(10, x[:55]), packed),
}


def traced(expression):
    x = pt.vector(shape=(N,))
    trace = Tracer()
    values = np.linspace(0.5, 2, N)
    trace.values[x] = trace.tape.inputs(values)
    return trace.stable(expression(x)), trace.tape, values


@pytest.mark.parametrize("name", MATRICES)
def test_zeros_stay_constants_and_cost_nothing(name, monkeypatch):
    calls = []
    apply = Tape.apply
    monkeypatch.setattr(Tape, "apply", lambda *x: calls.append(None) or apply(*x))
    expression, in_numpy = MATRICES[name]
    tensor, tape, x = traced(expression)
    output = tape.output(tensor)
    registers = tape.run()

    expected = in_numpy(x)
    np.testing.assert_allclose(values_at(tensor, registers), expected)
    np.testing.assert_allclose(output.view(registers), expected)
    assert not nodes_in(tensor[expected == 0])
    assert not tape.python_ops
    assert len(calls) < 6 * N


def test_zero_times_a_gap_is_still_a_gap():
    tensor, tape, x = traced(lambda x: pt.diag(x) * HOLED)
    tape.keep(tensor)
    np.testing.assert_allclose(values_at(tensor, tape.run()), np.diag(x) * HOLED)
