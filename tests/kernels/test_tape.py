"""Each operation of the tape against NumPy and SciPy, and its two derivative rules likewise.

The reverse sweep in the kernels works on numbers. The rules in `_graph` write more code.
"""

import numpy as np
import pytest
from scipy import special

from pymc_dlm._graph.derivatives import derivative
from pymc_dlm._graph.nodes import Tape
from pymc_dlm._kernels.runtime.tape import Op, backpropagate, evaluate

pytestmark = pytest.mark.numerical

REALS = [(-1.3,), (0.4,), (2.7,)]
POSITIVES = [(0.2,), (1.6,), (13.5,)]
PAIRS = [(0.7, 1.9), (2.3, -0.6)]
# A truth value is anything but 0, so differences around 0 would cross a jump.
CONDITIONS = {Op.SWITCH: {0}, Op.GUARD: {1}, Op.AND: {0, 1}, Op.OR: {0, 1}, Op.EQ: {0, 1}}

# Each operation's function, and some operands for it.
CASES = {
    Op.ADD: (np.add, PAIRS),
    Op.SUB: (np.subtract, PAIRS),
    Op.MUL: (np.multiply, PAIRS),
    Op.DIV: (np.divide, PAIRS),
    Op.COPY: (np.positive, REALS),
    Op.SWITCH: (np.where, [(1.0, 0.7, 1.9), (0.0, 0.7, 1.9)]),
    Op.GUARD: (lambda a, holds: a if holds else -np.inf, [(0.7, 1.0)]),
    Op.AND: (np.logical_and, [(1.0, 0.0), (1.0, 2.0)]),
    Op.OR: (np.logical_or, [(0.0, 0.0), (0.0, 2.0)]),
    Op.LT: (np.less, PAIRS),
    Op.LE: (np.less_equal, PAIRS),
    Op.EQ: (np.equal, [(0.7, 0.7), (0.7, 1.9)]),
    Op.MAX: (np.maximum, PAIRS),
    Op.MIN: (np.minimum, PAIRS),
    Op.POW: (np.power, PAIRS),
    Op.EXP: (np.exp, REALS),
    Op.EXPM1: (np.expm1, REALS),
    Op.LOG: (np.log, POSITIVES),
    Op.LOG1P: (np.log1p, POSITIVES),
    Op.SQRT: (np.sqrt, POSITIVES),
    Op.ABS: (np.abs, REALS),
    Op.SIGN: (np.sign, REALS),
    Op.FLOOR: (np.floor, REALS),
    Op.SIN: (np.sin, REALS),
    Op.COS: (np.cos, REALS),
    Op.ATAN: (np.arctan, REALS),
    Op.TANH: (np.tanh, REALS),
    Op.SIGMOID: (special.expit, REALS),
    Op.SOFTPLUS: (lambda a: np.logaddexp(0, a), REALS),
    Op.GAMMALN: (special.gammaln, POSITIVES),
    Op.DIGAMMA: (special.digamma, REALS + POSITIVES),
    Op.ERF: (special.erf, REALS),
    Op.ERFC: (special.erfc, REALS),
    Op.ERFCX: (special.erfcx, [*REALS, (30.0,)]),
}
# A new operation fails these tests until it has a case.
COMPUTED = [op for op in Op if op < Op.JOIN]
DIFFERENTIABLE = [op for op in COMPUTED if op is not Op.DIGAMMA]


def each(ops):
    return pytest.mark.parametrize("op", ops, ids=lambda op: op.name)


def run_one_row(op, operands):
    """The value of one operation, and its gradient by the reverse sweep."""
    code = np.array([[op, 3, 0, 1, 2]])
    registers = np.zeros(4)
    registers[: len(operands)] = operands
    evaluate(code, registers)
    adjoint = np.array([0.0, 0.0, 0.0, 1.0])
    backpropagate(code, registers, adjoint)
    return registers[3], adjoint[: len(operands)]


def written_gradient(op, operands):
    """The gradient of one operation, from the code that `_graph` writes for it."""
    tape = Tape()
    inputs = tape.inputs(np.array(operands))
    result = tape.apply(op, *inputs)
    places = tape.registers_of([derivative(tape, result, x, None) for x in inputs])
    return tape.run()[places]


def central_differences(op, operands, h=1e-6):
    function, _ = CASES[op]
    slopes = np.zeros(len(operands))
    for i, shift in enumerate(h * np.eye(len(operands))):
        if i not in CONDITIONS.get(op, ()):
            above = float(function(*(operands + shift)))
            below = float(function(*(operands - shift)))
            slopes[i] = (above - below) / (2 * h)
    return slopes


@each(COMPUTED)
def test_values(op):
    function, points = CASES[op]
    for operands in points:
        value, _ = run_one_row(op, operands)
        assert value == pytest.approx(float(function(*operands)), rel=1e-12)


@each(DIFFERENTIABLE)
def test_the_reverse_sweep_agrees_with_finite_differences(op):
    for operands in CASES[op][1]:
        _, gradient = run_one_row(op, operands)
        expected = central_differences(op, operands)
        np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-9)


# COPY only writes outputs, so the rules of `_graph` never meet it.
@each([op for op in DIFFERENTIABLE if op is not Op.COPY])
def test_the_reverse_sweep_agrees_with_the_written_rules(op):
    for operands in CASES[op][1]:
        _, gradient = run_one_row(op, operands)
        np.testing.assert_allclose(gradient, written_gradient(op, operands), rtol=1e-10)


def test_an_operation_without_a_rule_gives_nan():
    _, gradient = run_one_row(Op.DIGAMMA, (1.6,))
    assert np.isnan(gradient).all()
