"""An interpreter for straight-line scalar programs, which is how kernels see a PyMC model.

A row of code is (operation, result, a, b, c), the last four being positions in the registers.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from .jit import Array, Indices, inline, kernel
from .tasks import call, call_back


class Op(IntEnum):
    """An operation on the operands a, b and c. Kernels test ranges, so the order matters."""

    # Arithmetic.
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    COPY = auto()
    # SWITCH is b if a holds, else c. GUARD is a if b holds, else -inf.
    SWITCH = auto()
    GUARD = auto()
    # Logic and comparisons, which give 0 or 1.
    AND = auto()
    OR = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    # Other functions of two operands.
    MAX = auto()
    MIN = auto()
    POW = auto()
    # Functions of one operand.
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    SQRT = auto()
    ABS = auto()
    SIGN = auto()
    FLOOR = auto()
    SIN = auto()
    COS = auto()
    ATAN = auto()
    TANH = auto()
    SIGMOID = auto()
    SOFTPLUS = auto()
    GAMMALN = auto()
    DIGAMMA = auto()
    ERF = auto()
    ERFC = auto()
    ERFCX = auto()
    # CALL runs Python function number b through the address c, which writes the registers of its
    # RESULT rows. JOIN computes nothing, and only ties inputs to a CALL.
    JOIN = auto()
    CALL = auto()
    RESULT = auto()


_ERF_SLOPE = 2 / math.sqrt(math.pi)
# From here on, exp(x²) is close to overflowing, and erfcx comes from its asymptotic series.
_FAR = 25.0


@inline
def _erfcx_deficit(x: float) -> float:
    """1 − √π x erfcx(x), by its series for x ≥ _FAR."""
    h = 0.5 / (x * x)
    return h * (1 - 3 * h * (1 - 5 * h * (1 - 7 * h * (1 - 9 * h))))


@inline
def _erfcx(x: float) -> float:
    """exp(x²) erfc(x)."""
    if x < _FAR:
        return math.exp(x * x) * math.erfc(x)
    return (1 - _erfcx_deficit(x)) / (x * math.sqrt(math.pi))


@inline
def _digamma(x: float) -> float:
    """By reflection, then recurrence up to 12, and then the asymptotic series."""
    total = 0.0
    if x <= 0:
        total = -math.pi / math.tan(math.pi * x)
        x = 1 - x
    while x < 12:
        total -= 1 / x
        x += 1
    h = 1 / (x * x)
    tail = h * (1 / 12 - h * (1 / 120 - h * (1 / 252 - h * (1 / 240 - h / 132))))
    return total + math.log(x) - 0.5 / x - tail


@inline
def apply(op: int, a: float, b: float, c: float) -> float:
    """The value of one operation."""
    if op == Op.ADD:
        return a + b
    if op == Op.SUB:
        return a - b
    if op == Op.MUL:
        return a * b
    if op == Op.DIV:
        return a / b
    if op == Op.COPY:
        return a
    if op == Op.SWITCH:
        return b if a != 0 else c
    if op == Op.GUARD:
        return a if b != 0 else -math.inf
    if op == Op.AND:
        return 1.0 if a != 0 and b != 0 else 0.0
    if op == Op.OR:
        return 1.0 if a != 0 or b != 0 else 0.0
    if op == Op.LT:
        return 1.0 if a < b else 0.0
    if op == Op.LE:
        return 1.0 if a <= b else 0.0
    if op == Op.EQ:
        return 1.0 if a == b else 0.0
    if op == Op.MAX:
        return a if a > b or math.isnan(a) else b
    if op == Op.MIN:
        return a if a < b or math.isnan(a) else b
    if op == Op.POW:
        return a**b
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.ABS:
        return abs(a)
    if op == Op.SIGN:
        return np.sign(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.SIGMOID:
        return 1.0 / (1.0 + math.exp(-a))
    if op == Op.SOFTPLUS:
        return max(a, 0.0) + math.log1p(math.exp(-abs(a)))
    if op == Op.GAMMALN:
        return math.lgamma(a)
    if op == Op.DIGAMMA:
        return _digamma(a)
    if op == Op.ERF:
        return math.erf(a)
    if op == Op.ERFC:
        return math.erfc(a)
    if op == Op.ERFCX:
        return _erfcx(a)
    return 0.0


@kernel
def evaluate(code: Indices, r: Array) -> None:
    """Run the code on the registers r."""
    for n in range(len(code)):
        op = code[n, 0]
        a = r[np.uint64(code[n, 2])]
        b, c = r[np.uint64(code[n, 3])], r[np.uint64(code[n, 4])]
        if op < Op.JOIN:
            r[np.uint64(code[n, 1])] = apply(op, a, b, c)
        elif op == Op.CALL:
            call_back(int(c), int(b))


@kernel
def _slope(op: int, a: float, value: float) -> float:
    """The derivative of a rarer function of one argument, which has this value at a."""
    if op == Op.EXPM1:
        return math.exp(a)
    if op == Op.LOG1P:
        return 1 / (1 + a)
    if op == Op.ABS:
        return np.sign(a)
    if op == Op.SIN:
        return math.cos(a)
    if op == Op.COS:
        return -math.sin(a)
    if op == Op.ATAN:
        return 1 / (1 + a * a)
    if op == Op.TANH:
        return 1 / math.cosh(a) ** 2
    if op == Op.SIGMOID:
        return value / (1 + math.exp(a))
    if op == Op.SOFTPLUS:
        return 1 / (1 + math.exp(-a))
    if op == Op.GAMMALN:
        return _digamma(a)
    if op == Op.ERF:
        return _ERF_SLOPE * math.exp(-a * a)
    if op == Op.ERFC:
        return -_ERF_SLOPE * math.exp(-a * a)
    if op == Op.ERFCX:
        return 2 * a * value - _ERF_SLOPE if a < _FAR else -_ERF_SLOPE * _erfcx_deficit(a)
    return math.nan


@kernel
def backpropagate(code: Indices, r: Array, adjoint: Array) -> None:
    """The reverse sweep: pass adjoints from results to operands, and leave zero behind.

    The code must have been run on the registers r, and must have no CALL. These rules give numbers,
    while those of `_graph` write more code. tests/kernels/test_tape.py holds the two together.
    """
    for n in range(len(code) - 1, -1, -1):
        op, out, a, b, c = code[n, 0], code[n, 1], code[n, 2], code[n, 3], code[n, 4]
        weight = adjoint[out]
        adjoint[out] = 0.0
        if weight == 0 or Op.AND <= op <= Op.EQ or Op.SIGN <= op <= Op.FLOOR:
            continue
        da, db = 1.0, 0.0
        if op <= Op.SUB:
            db = 1.0 if op == Op.ADD else -1.0
        elif op == Op.MUL:
            da, db = r[b], r[a]
        elif op == Op.DIV:
            da, db = 1.0 / r[b], -r[out] / r[b]
        elif op == Op.SWITCH:
            a = b if r[a] != 0 else c
        elif op == Op.EXP:
            da = r[out]
        elif op == Op.LOG:
            da = 1.0 / r[a]
        elif op == Op.SQRT:
            da = 0.5 / r[out]
        elif Op.MAX <= op <= Op.MIN:
            a = a if r[out] == r[a] else b
        elif op == Op.POW:
            da = r[b] * r[a] ** (r[b] - 1) if r[b] != 0 else 0.0
            db = r[out] * math.log(r[a]) if r[a] > 0 else 0.0
        elif op > Op.POW:
            da = _slope(op, r[a], r[out])
        adjoint[a] += weight * da
        adjoint[b] += weight * db


class Density(NamedTuple):
    """A log density: registers to add up after running some code, and tasks to add to them."""

    registers: Array
    code: Indices
    terms: Indices
    factors: Indices


def log_density(density: Density, rng: np.random.Generator) -> float:
    """Task: the log density at the current registers; -inf wherever it is not finite."""
    registers, factors = density.registers, density.factors
    evaluate(density.code, registers)
    total = 0.0
    for term in density.terms:
        total += registers[term]
    for n in range(len(factors)):
        if math.isfinite(total):
            total += call(factors, n, rng)
    return total if math.isfinite(total) else -math.inf


class Slope(NamedTuple):
    """The gradient of a `Density`. Its factors add their own derivatives to `adjoint`."""

    density: Density
    adjoint: Array


def log_density_and_gradient(slope: Slope, rng: np.random.Generator) -> float:
    """Task: as `log_density`, adding the gradient to the adjoints of the inputs."""
    registers, code, terms, factors = slope.density
    adjoint = slope.adjoint
    evaluate(code, registers)
    for n in range(len(code)):
        adjoint[code[n, 1]] = 0.0
    total = 0.0
    for term in terms:
        total += registers[term]
        adjoint[term] += 1.0
    for n in range(len(factors)):
        if math.isfinite(total):
            total += call(factors, n, rng)
    backpropagate(code, registers, adjoint)
    return total if math.isfinite(total) else -math.inf


class Incoming(NamedTuple):
    """A point from PyMC, and what must be brought up to date for it."""

    registers: Array
    code: Indices
    incoming: Array  # the point for the first registers
    known: Array  # (1,) a log density that is remembered for their present point, or NaN
    tallies: Array  # counts that each draw starts afresh


def load_point(inputs: Incoming, rng: np.random.Generator) -> float:
    """Task: bring the registers up to date with the incoming point, and clear the tallies."""
    registers, incoming = inputs.registers, inputs.incoming
    inputs.tallies.fill(0.0)
    changed = False
    for i in range(len(incoming)):
        changed |= registers[i] != incoming[i]
        registers[i] = incoming[i]
    if changed:
        evaluate(inputs.code, registers)
        inputs.known[0] = math.nan
    return 0.0
