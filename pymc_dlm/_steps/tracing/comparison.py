"""Comparing a traced problem with PyMC's own log density of the whole model.

PyMC's side has every factor, and PyTensor evaluates it. It uses neither our tracer nor our account
of what depends on what. A DLM's density is the same Kalman kernel on both sides, so a DLM is
compared through the arrays that go into that kernel.

The two sides are compared on pairs of points, since our side may drop a factor's constants.

Far from the example point a matrix may be singular to rounding error, and both sides are then
noise. So a difference counts only if it is still the same after the points move in their last few
digits. And an agreement counts only between finite numbers: every factor and array needs one.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from ..._graph.nodes import values_at
from ..._graph.rewriting import python_function
from ..._graph.tracer import Examples, Tracer
from ..._kernels.runtime.jit import Array
from ..._model.axes import MATRICES
from ..._model.lookup import Dlm
from .problem import Problem

# Each gives a pair of points, this far from the example point on the unconstrained scale.
_SPREADS = (0.02, 0.5, 1.5, 4.0)
# The same around the model's initial point, for whatever those pairs could not compare.
_LAST_SPREADS = (0.1, 0.01, 0.001)
# How often a difference must recur, and how far the points move for that.
_REPEATS = 8
_JITTER = 1e-11
# PyTensor works out some constants in single precision.
_TOLERANCE = 1e-6

# Values on the unconstrained scale, by free variable.
Values = dict[TensorVariable, Array]
# One of a DLM's arrays, by its name.
ArrayKey = tuple[Dlm, str]
# What is compared: a factor's log density, or an array.
Key: TypeAlias = TensorVariable | ArrayKey


class Verdict(Enum):
    UNKNOWN = auto()
    SAME = auto()
    DIFFERENT = auto()


class _Evaluation(NamedTuple):
    """One side at one point. Our side lacks whatever the step does not change."""

    terms: dict[TensorVariable, list[float]]  # what adds up to each factor's log density
    arrays: dict[ArrayKey, Array]


class PymcSide:
    """PyMC's side."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        dlms = problem.scope.factors.dlms
        of_dlms = {x for dlm in dlms for x in dlm.variables}
        factors = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        self.logps = {}
        for factor, logp in zip(factors, model.logp(sum=False), strict=True):
            if factor not in of_dlms:
                # A variable of `pymc.dims` has a density with named axes.
                self.logps[factor] = (logp.values if hasattr(logp, "dims") else logp).sum()

        self.arrays = {(dlm, name): getattr(dlm.inputs, name) for dlm in dlms for name in MATRICES}
        self.arrays.update({(dlm, "y"): dlm.seen for dlm in dlms})
        for kind in problem.kinds:
            self.arrays.update(kind.expected_arrays())

        outputs = [*self.logps.values(), *model.replace_rvs_by_values(list(self.arrays.values()))]
        data = [x for x in graph_inputs(outputs) if hasattr(x, "get_value")]
        masked = [x for x in data if np.ma.isMaskedArray(x.get_value(borrow=True))]
        givens = {x: pt.constant(Tracer()(x)) for x in masked}
        self._function = python_function(model.value_vars, outputs, givens=givens)
        self._variables = model.free_RVs

    def evaluate(self, values: Values) -> _Evaluation:
        outputs = self._function(*(values[x] for x in self._variables))
        logps, arrays = outputs[: len(self.logps)], outputs[len(self.logps) :]
        return _Evaluation(
            terms={factor: [float(logp)] for factor, logp in zip(self.logps, logps, strict=True)},
            arrays=dict(zip(self.arrays, arrays, strict=True)),
        )


def _evaluate_traced(problem: Problem, values: Values) -> _Evaluation:
    """Our side."""
    registers = problem.registers_at(values)
    terms = defaultdict(list)
    for term, factors in problem.terms.items():
        for factor in factors:
            terms[factor].append(registers[term.index])
    for kind in problem.kinds:
        for factor, logp in kind.log_densities(registers, values).items():
            terms[factor].append(logp)
    problem.tape.callbacks.raise_pending()

    arrays = {}
    for dlm, arguments in problem.arguments.items():
        for name, tensor in arguments.items():
            arrays[dlm, name] = values_at(tensor, registers)
    return _Evaluation(terms=dict(terms), arrays=arrays)


def _largest_difference(theirs: Array, ours: Array) -> float:
    """The largest that is beyond the tolerance, or 0. It is NaN if nothing is finite."""
    is_finite = np.isfinite(theirs)
    if theirs.shape != ours.shape or is_finite.all() != np.isfinite(ours).all():
        return np.inf
    if not is_finite.any():
        return np.nan
    rounding = 1e-12 * np.abs(theirs).max(initial=1.0, where=is_finite)
    differs = is_finite & (theirs != ours)
    if not differs.any():
        return 0.0
    theirs, ours = theirs[differs], ours[differs]
    is_close = np.isclose(ours, theirs, rtol=_TOLERANCE, atol=rounding)
    gaps = np.where(is_close, 0.0, np.nan_to_num(ours - theirs, nan=np.inf))
    return float(gaps[np.abs(gaps).argmax()])


def _array_gap(key: ArrayKey, theirs: Sequence[_Evaluation], ours: Sequence[_Evaluation]) -> float:
    """How the sides differ in one array, at a pair of points. NaN says that nothing showed."""
    expected = [x.arrays[key] for x in theirs]
    # The arrays of a DLM that the step leaves alone must be the same at both points.
    actual = expected[::-1]
    if key in ours[0].arrays:
        actual = [x.arrays[key] for x in ours]
    gaps = [x for x in map(_largest_difference, expected, actual) if not np.isnan(x)]
    if gaps:
        return max(gaps, key=abs)
    # A series may have no data at all, but a matrix that is all NaN shows nothing.
    _, name = key
    return 0.0 if name == "y" else np.nan


def _density_gap(
    factor: TensorVariable, theirs: Sequence[_Evaluation], ours: Sequence[_Evaluation]
) -> float:
    """The same for how a log density changes from the first point to the second."""
    expected = [x.terms[factor][0] for x in theirs]
    is_finite = np.isfinite(expected)
    if factor in ours[0].terms:
        terms = np.array([x.terms[factor] for x in ours])
        is_ours_finite = np.isfinite(terms.sum(1))
    else:
        # A factor that the step ignores must be the same at both points.
        terms = np.zeros((2, 1))
        is_ours_finite = is_finite[::-1]

    disagrees = is_finite != is_ours_finite
    if disagrees.any():
        return np.inf if is_finite[disagrees.argmax()] else -np.inf
    if not is_finite.all():
        return np.nan
    gap = (expected[1] - expected[0]) - (terms[1] - terms[0]).sum()
    size = np.abs(terms).sum() + 1e-6 * np.abs(expected).sum() + 1
    return 0.0 if abs(gap) <= _TOLERANCE * size else float(gap)


class Comparison:
    """A verdict on each factor and each array, from the pairs of points seen so far."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.reference = PymcSide(problem)
        keys = [*self.reference.logps, *self.reference.arrays]
        self._verdicts = dict.fromkeys(keys, Verdict.UNKNOWN)
        self._rng = np.random.default_rng(0)
        self.error: Exception | None = None  # the last that the model's own code raised

    def factors(self, verdict: Verdict) -> list[TensorVariable]:
        return [x for x in self.reference.logps if self._verdicts[x] is verdict]

    def arrays(self, verdict: Verdict) -> list[ArrayKey]:
        return [x for x in self.reference.arrays if self._verdicts[x] is verdict]

    @property
    def is_complete(self) -> bool:
        return Verdict.UNKNOWN not in self._verdicts.values()

    def add(self, pair: list[Values]) -> None:
        gaps = self._gaps(pair)
        for key, gap in gaps.items():
            if gap == 0 and self._verdicts[key] is Verdict.UNKNOWN:
                self._verdicts[key] = Verdict.SAME
        suspects = [key for key, gap in gaps.items() if abs(gap) > 0]
        for _ in range(_REPEATS):
            if not suspects:
                return
            again = self._gaps(self._jittered(pair))
            suspects = [x for x in suspects if np.isclose(again[x], gaps[x], rtol=0.1, atol=0)]
        for key in suspects:
            self._verdicts[key] = Verdict.DIFFERENT

    def _gaps(self, pair: list[Values]) -> dict[Key, float]:
        try:
            theirs = [self.reference.evaluate(values) for values in pair]
            ours = [_evaluate_traced(self._problem, values) for values in pair]
        except Exception as error:
            # A model's own code may refuse a far point, which then shows nothing.
            self.error = error
            return dict.fromkeys(self._verdicts, np.nan)
        gaps = {x: _density_gap(x, theirs, ours) for x in self.reference.logps}
        gaps.update({x: _array_gap(x, theirs, ours) for x in self.reference.arrays})
        return gaps

    def _jittered(self, pair: list[Values]) -> list[Values]:
        """Both points are moved alike, so that they still share what they shared."""
        first, second = dict(pair[0]), dict(pair[1])
        for x, value in pair[0].items():
            if value.dtype.kind == "f":
                ratio = 1 + _JITTER * self._rng.standard_normal(value.shape)
                first[x] = first[x] * ratio
                second[x] = second[x] * ratio
        return [first, second]


def _near(value: Array, spread: float, rng: np.random.Generator) -> Array:
    """A random value nearby. A discrete one stays as it is."""
    change = spread * np.maximum(np.abs(value), 1) * rng.uniform(-1.7, 1.7, value.shape)
    return value + change if value.dtype.kind == "f" else value


def _pairs(problem: Problem, centre: Values, spreads: Sequence[float]) -> Iterator[list[Values]]:
    """Pairs of points that differ only in what the step updates."""
    rng = np.random.default_rng(0)
    updated = set(problem.scope.variables)
    for spread in spreads:
        first = {}
        for x, value in centre.items():
            first[x] = _near(value, spread if x in updated else spread / 8, rng)
        changes = {x: _near(value, spread, rng) for x, value in centre.items() if x in updated}
        for x, value in changes.items():
            if value.dtype.kind != "f":
                changes[x] = np.asarray(rng.integers(2, size=value.shape))
        yield [first, first | changes]


def compare(problem: Problem) -> Comparison:
    model = problem.model
    comparison = Comparison(problem)
    examples = Examples(model=model)
    centre = {x: examples.unconstrained(x) for x in model.free_RVs}
    for pair in _pairs(problem, centre, _SPREADS):
        comparison.add(pair)
    if not comparison.is_complete:
        # A chain needs a finite density there. It is the second choice, since PyMC compiles it.
        start = model.initial_point(random_seed=0)
        centre = {x: np.asarray(start[model.rvs_to_values[x].name]) for x in model.free_RVs}
        for pair in _pairs(problem, centre, _LAST_SPREADS):
            comparison.add(pair)
    return comparison
