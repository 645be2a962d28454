"""Comparing a traced problem with PyMC's own log density of the whole model.

PyMC's side has every factor, and PyTensor evaluates it: it uses neither our tracer nor our account
of what depends on what. A DLM's density is the same Kalman kernel on both sides, so it is compared
through the arrays that go into that kernel.

Far from the example point a matrix may be singular to rounding error, and both sides are then
noise. So a difference counts only if it is still the same after the points move in their last few
digits. And an agreement counts only between finite numbers: every factor and array needs one.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, graph_inputs

from ..._graph.nodes import values_at
from ..._graph.operations import op_name
from ..._graph.pointwise import Pointwise
from ..._graph.rewriting import python_function
from ..._graph.tracer import Examples, Tracer
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.points import sum_points
from ..._kernels.runtime.tasks import bind, call, table
from ..._model.axes import MATRICES
from ..._model.factors import variables_in
from ..._model.lookup import Dlm
from ..kinds.signals.series import whole
from ..kinds.signals.support import why_impossible
from .densities import Untraced
from .problem import Problem
from .scope import RefusalError, SignalRefusalError

# Each gives a pair of points, this far from the example point on the unconstrained scale.
_SPREADS = (0.02, 0.5, 1.5, 4.0)
# The same around the model's initial point, for whatever those pairs could not compare.
_LAST_SPREADS = (0.1, 0.01, 0.001)
# How often a difference must recur, and how far the points move for that.
_REPEATS, _JITTER = 8, 1e-11
# PyTensor works out some constants in single precision.
_TOLERANCE = 1e-6
# The structures that have passed: of models with standard priors alone, and in a run of many fits.
_STANDARD: set[Any] = set()
_RUN: ContextVar[set[Any] | None] = ContextVar("audited", default=None)

# Values on the unconstrained scale, by free variable.
_Point = dict[Any, Array]


class _Verdict(Enum):
    UNKNOWN = auto()
    SAME = auto()
    DIFFERENT = auto()


@contextmanager
def audit_once(passed: set[Any]) -> Iterator[None]:
    """Within this, models that differ only in their numbers share one audit."""
    token = _RUN.set(passed)
    try:
        yield
    finally:
        _RUN.reset(token)


def _structure(problem: Problem) -> tuple[Any, ...]:
    """The model's graph without its numbers and lengths, and the step's variables in it."""
    model, scope = problem.model, problem.scope
    graph = list(ancestors([*scope.factors.all, *model.rvs_to_values.values()]))
    place = {x: i for i, x in enumerate(graph)}
    rows = [
        (str(x.owner.op), *map(place.get, x.owner.inputs))
        if x.owner
        else getattr(x.type, "dtype", "")
        for x in graph
    ]
    transforms = [type(model.rvs_to_transforms[x]) for x in model.free_RVs]
    return *rows, *transforms, tuple(place[x] for x in [*scope.parameters, *scope.latent])


def _is_standard(problem: Problem) -> bool:
    """Whether the structure alone says what the model computes."""
    factors = problem.scope.factors
    arguments = [x for dlm in factors.dlms for x in (dlm.y, *dlm.inputs[:8])]
    graph = ancestors(arguments, blockers=problem.model.basic_RVs)
    ops = [x.owner.op for x in graph if x.owner and x not in problem.model.rvs_to_values]
    return not factors.graphs and all(map(op_name, ops))


def _pairs(problem: Problem, centre: _Point, spreads: tuple[float, ...]) -> Iterator[list[_Point]]:
    """Pairs of points that differ only in what the step updates."""
    rng, moved = np.random.default_rng(0), {*problem.scope.parameters, *problem.scope.latent}

    def near(x: Array, spread: float) -> Array:
        step = spread * np.maximum(np.abs(x), 1) * rng.uniform(-1.7, 1.7, x.shape)
        return x + step if x.dtype.kind == "f" else x

    for spread in spreads:
        first = {
            x: near(value, spread if x in moved else spread / 8) for x, value in centre.items()
        }
        second = {x: near(centre[x], spread) for x in centre if x in moved}
        second |= {
            x: rng.integers(2, size=v.shape) for x, v in second.items() if v.dtype.kind != "f"
        }
        yield [first, first | second]


class _Reference:
    """PyMC's side. It reads a factor's log density, or an array by (DLM, name)."""

    def __init__(self, problem: Problem) -> None:
        model, dlms = problem.model, problem.scope.factors.dlms
        own = {x for dlm in dlms for x in dlm.variables}
        factors = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        self.logps = {
            factor: (logp.values if hasattr(logp, "dims") else logp).sum()
            for factor, logp in zip(factors, model.logp(sum=False), strict=True)
            if factor not in own
        }
        arrays = {(dlm, name): getattr(dlm.inputs, name) for dlm in dlms for name in MATRICES}
        arrays |= {(dlm, "y"): dlm.seen for dlm in dlms}
        for dlm in problem.scope.signals:
            arrays[dlm, "y"] = pt.switch(pt.isnan(dlm.seen), np.nan, 0.0)
        self.keys = [*self.logps, *arrays]
        outputs = [*self.logps.values(), *model.replace_rvs_by_values(list(arrays.values()))]
        data = [x for x in graph_inputs(outputs) if hasattr(x, "get_value")]
        masked = [x for x in data if np.ma.isMaskedArray(x.get_value(borrow=True))]
        givens = {x: pt.constant(Tracer()(x)) for x in masked}
        self._function = python_function(model.value_vars, outputs, givens=givens)
        self._variables = model.free_RVs

    def __call__(self, point: _Point) -> dict[Any, Any]:
        values = self._function(*(point[x] for x in self._variables))
        return dict(zip(self.keys, values, strict=True))


def _registers_at(problem: Problem, point: _Point) -> Array:
    pairs = [zip(nodes.flat, point[x].flat, strict=True) for x, nodes in problem.nodes.items()]
    return problem.tape.run(pair for own in pairs for pair in own)


def _traced(problem: Problem, point: _Point) -> dict[Any, Any]:
    """Our side: each factor's terms, and each array."""
    registers = _registers_at(problem, point)
    found: dict[Any, Any] = defaultdict(list)
    for term, factors in problem.terms.items():
        for factor in factors:
            found[factor].append(registers[term.index])
    for dlm, readers in problem.readers.items():
        for factor, code in readers.items():
            task = bind(sum_points, whole(code).points(0, registers, point[dlm.variable].flatten()))
            found[factor].append(call(table([task]), 0, np.random.default_rng(0)))
    problem.tape.callbacks.raise_pending()
    for dlm, arrays in problem.arguments.items():
        found |= {(dlm, name): values_at(x, registers) for name, x in arrays.items()}
    return dict(found)


def _array_gap(theirs: Array, ours: Array) -> float:
    """The largest difference beyond the tolerance, or 0. It is NaN if nothing is finite."""
    finite = np.isfinite(theirs)
    if theirs.shape != ours.shape or finite.all() != np.isfinite(ours).all():
        return np.inf
    if not finite.any():
        return np.nan
    theirs, ours = theirs[finite], ours[finite]
    rounding = 1e-12 * np.abs(theirs).max(initial=1.0)
    is_close = np.isclose(ours, theirs, rtol=_TOLERANCE, atol=rounding)
    gaps = np.where(is_close, 0.0, np.nan_to_num(ours - theirs, nan=np.inf))
    return float(gaps[np.abs(gaps).argmax()])


def _change_gap(theirs: list[float], ours: list[Any]) -> float:
    """The same for how a log density changes between two points. None in `ours` is no term."""
    finite = np.isfinite(theirs)
    terms = np.array([own or [0.0] for own in ours])
    expected = finite[::-1] if ours[0] is None else np.isfinite(terms.sum(1))
    if (finite != expected).any():
        return np.inf if finite[np.argmax(finite != expected)] else -np.inf
    if not finite.all():
        return np.nan
    gap = (theirs[1] - theirs[0]) - (terms[1] - terms[0]).sum()
    size = np.abs(terms).sum() + 1e-6 * np.abs(theirs).sum() + 1
    return 0.0 if abs(gap) <= _TOLERANCE * size else float(gap)


class _Comparison:
    """A verdict on each of the reference's keys, from the pairs of points seen so far."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.reference = problem, _Reference(problem)
        self._verdicts = dict.fromkeys(self.reference.keys, _Verdict.UNKNOWN)
        self._rng = np.random.default_rng(0)
        self.error: Exception | None = None  # the last that the model's own code raised

    def keys(self, verdict: _Verdict) -> list[Any]:
        return [key for key, own in self._verdicts.items() if own is verdict]

    def _gaps(self, pair: list[_Point]) -> dict[Any, float]:
        try:
            theirs = [self.reference(point) for point in pair]
            ours = [_traced(self._problem, point) for point in pair]
        except Exception as error:
            # A model's own code may refuse a far point, which then shows nothing.
            self.error = error
            return dict.fromkeys(self.reference.keys, np.nan)
        gaps = {}
        for key in self.reference.keys:
            expected = [x[key] for x in theirs]
            found: list[Any] = [x.get(key) for x in ours]
            if key in self.reference.logps:
                gaps[key] = _change_gap(expected, found)
            else:
                # The arrays of a DLM that the step leaves alone must stay as they are.
                found = expected[::-1] if found[0] is None else found
                own = [x for x in map(_array_gap, expected, found) if not np.isnan(x)]
                # A series may have no data at all, but a matrix that is all NaN shows nothing.
                gaps[key] = max(own, key=abs, default=0.0 if key[1] == "y" else np.nan)
        return gaps

    def _jittered(self, pair: list[_Point]) -> list[_Point]:
        """What the two points share, they still share."""
        factors = {
            x: 1 + _JITTER * self._rng.standard_normal(value.shape)
            for x, value in pair[0].items()
            if value.dtype.kind == "f"
        }
        return [point | {x: point[x] * by for x, by in factors.items()} for point in pair]

    def add(self, pair: list[_Point]) -> None:
        gaps = self._gaps(pair)
        for key in self.keys(_Verdict.UNKNOWN):
            if gaps[key] == 0:
                self._verdicts[key] = _Verdict.SAME
        suspects = [key for key, gap in gaps.items() if abs(gap) > 0]
        for _ in range(_REPEATS):
            if not suspects:
                return
            again = self._gaps(self._jittered(pair))
            suspects = [x for x in suspects if np.isclose(again[x], gaps[x], rtol=0.1, atol=0)]
        self._verdicts |= dict.fromkeys(suspects, _Verdict.DIFFERENT)


def _compare(problem: Problem) -> _Comparison:
    model, comparison = problem.model, _Comparison(problem)
    examples = Examples(model=model)
    for pair in _pairs(problem, {x: examples.unconstrained(x) for x in model.free_RVs}, _SPREADS):
        comparison.add(pair)
    if comparison.keys(_Verdict.UNKNOWN):
        # A chain needs a finite density there. It is the second choice, since PyMC compiles it.
        start = model.initial_point(random_seed=0)
        centre = {x: np.asarray(start[model.rvs_to_values[x].name]) for x in model.free_RVs}
        for pair in _pairs(problem, centre, _LAST_SPREADS):
            comparison.add(pair)
    return comparison


def _refuse_arrays(problem: Problem, comparison: _Comparison) -> None:
    logps = comparison.reference.logps
    different = [key for key in comparison.keys(_Verdict.DIFFERENT) if key not in logps]
    unknown = [key for key in comparison.keys(_Verdict.UNKNOWN) if key not in logps]
    if different:
        dlm, name = different[0]
        raise RefusalError(
            f"{problem.title} cannot update {dlm.name}, because its compiled form of {name} "
            "differs from PyMC's. Use NUTS: call pm.sample() without step=."
        )
    if unknown:
        (dlm, name), error = unknown[0], comparison.error
        cause = f"{name} was not finite" if error is None else f"the model raised {error!r}"
        raise RefusalError(
            f"{problem.title} cannot update {dlm.name}, because it could not check its compiled "
            f"form against PyMC's: {cause} at every point tried. Give the variables an initval= "
            "near which the model can be evaluated, or use NUTS: call pm.sample() without step=."
        ) from error


def _why_zero(problem: Problem, dlm: Dlm, code: Pointwise) -> str:
    """Why a density that reads a signal was zero at every point, with the time if one shows."""
    examples = Examples(model=problem.model)
    point = {x: examples.unconstrained(x) for x in problem.model.free_RVs}
    registers = _registers_at(problem, point)

    def at(value: float) -> Array:
        x = np.full(point[dlm.variable].size, value, float)
        terms = np.zeros_like(x)
        task = bind(sum_points, whole(code).points(0, registers, x, terms))
        call(table([task]), 0, np.random.default_rng(0))
        return terms

    return why_impossible(at, *problem.arguments[dlm]["y"].shape[-2:])


def audit(problem: Problem) -> dict[Any, Untraced]:
    """The factors on which the tape was not shown to agree with PyMC. Refuses for a DLM."""
    passed = _STANDARD if _is_standard(problem) else _RUN.get()
    structure = None if passed is None else _structure(problem)
    if passed is not None and structure in passed:
        return {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        comparison = _compare(problem)
    _refuse_arrays(problem, comparison)
    logps, faults = comparison.reference.logps, {}
    moved = {*problem.scope.parameters, *problem.scope.latent}
    for factor in comparison.keys(_Verdict.UNKNOWN):
        if moved.intersection(variables_in(problem.model, logps[factor])):
            faults[factor] = "could not be compared with PyMC's, being zero at every point tried"
    faults |= dict.fromkeys(comparison.keys(_Verdict.DIFFERENT), "differs from PyMC's")
    for dlm, readers in problem.readers.items():
        if wrong := [factor for factor in readers if factor in faults]:
            reason = f"its compiled density of {wrong[0]} {faults[wrong[0]]}"
            if wrong[0] in comparison.keys(_Verdict.UNKNOWN):
                reason += f": {_why_zero(problem, dlm, readers[wrong[0]])}"
            raise SignalRefusalError(problem.title, dlm, reason)
    is_complete = not (comparison.keys(_Verdict.UNKNOWN) or faults or problem.densities.untraced)
    if passed is not None and is_complete:
        passed.add(structure)
    return {factor: Untraced(logps[factor], fault) for factor, fault in faults.items()}
