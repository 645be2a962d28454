"""Comparing a traced problem with PyMC's own log density of the whole model.

PyMC's side has every factor, and PyTensor evaluates it: it uses neither our tracer nor our account
of what depends on what. A DLM's density is the same Kalman kernel on both sides, so it is compared
through the arrays that go into that kernel.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, graph_inputs

from .._graph.nodes import values_at
from .._graph.operations import op_name
from .._graph.rewriting import python_function
from .._graph.tracer import Examples, Tracer
from .._kernels.runtime.jit import Array
from .._kernels.runtime.points import sum_points
from .._kernels.runtime.tasks import bind, call, table
from .._model.axes import MATRICES
from .problem import Problem
from .readers import whole
from .scope import RefusalError, SignalRefusalError

# Each gives a pair of points, this far from the example point on the unconstrained scale.
_SPREADS = (0.02, 0.5, 1.5, 4.0)
# PyTensor works out some constants in single precision.
_TOLERANCE = 1e-6
# The structures that have passed: of models with standard priors alone, and in a run of many fits.
_STANDARD: set[Any] = set()
_RUN: ContextVar[set[Any] | None] = ContextVar("audited", default=None)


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


def _pairs(problem: Problem) -> Iterator[list[dict[Any, Array]]]:
    """Pairs of points, by free variable, that differ only in what the step updates."""
    model, rng = problem.model, np.random.default_rng(0)
    examples, moved = Examples(model=model), {*problem.scope.parameters, *problem.scope.latent}
    centre = {x: examples.unconstrained(x) for x in model.free_RVs}

    def near(x: Array, spread: float) -> Array:
        step = spread * np.maximum(np.abs(x), 1) * rng.uniform(-1.7, 1.7, x.shape)
        return x + step if x.dtype.kind == "f" else x

    for spread in _SPREADS:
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

    def __call__(self, point: dict[Any, Array]) -> dict[Any, Any]:
        values = self._function(*(point[x] for x in self._variables))
        return dict(zip(self.keys, values, strict=True))


def _traced(problem: Problem, point: dict[Any, Array]) -> dict[Any, Any]:
    """Our side: each factor's terms, and each array."""
    pairs = [zip(nodes.flat, point[x].flat, strict=True) for x, nodes in problem.nodes.items()]
    registers = problem.tape.run(pair for own in pairs for pair in own)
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


def _same_array(theirs: Array, ours: Array) -> bool:
    finite = np.isfinite(theirs)
    if theirs.shape != ours.shape or finite.all() != np.isfinite(ours).all():
        return False
    theirs, ours = theirs[finite], ours[finite]
    rounding = 1e-12 * np.abs(theirs).max(initial=1.0)
    return np.allclose(ours, theirs, rtol=_TOLERANCE, atol=rounding)


def _same_change(theirs: list[float], ours: list[Any]) -> bool:
    """Whether a log density changes alike between two points. None in `ours` is no term at all."""
    finite = np.isfinite(theirs).tolist()
    terms = np.array([own or [0.0] for own in ours])
    if finite != (finite[::-1] if ours[0] is None else np.isfinite(terms.sum(1)).tolist()):
        return False
    gap = (theirs[1] - theirs[0]) - (terms[1] - terms[0]).sum()
    size = np.abs(terms).sum() + 1e-6 * np.abs(theirs).sum() + 1
    return not all(finite) or abs(gap) <= _TOLERANCE * size


def _mismatches(problem: Problem, reference: _Reference) -> Iterator[Any]:
    for pair in _pairs(problem):
        try:
            theirs = [reference(point) for point in pair]
            ours = [_traced(problem, point) for point in pair]
        except Exception:
            # A model's own code may refuse a far point, which then shows nothing.
            continue
        for key in reference.keys:
            expected = [x[key] for x in theirs]
            found: list[Any] = [x.get(key) for x in ours]
            if key in reference.logps:
                agrees = _same_change(expected, found)
            else:
                # The arrays of a DLM that the step leaves alone must stay as they are.
                agrees = all(
                    map(_same_array, expected, expected[::-1] if found[0] is None else found)
                )
            if not agrees:
                yield key


def audit(problem: Problem) -> dict[Any, Any]:
    """The graphs of the factors on which the tape differs from PyMC. Refuses if a DLM does."""
    passed = _STANDARD if _is_standard(problem) else _RUN.get()
    structure = None if passed is None else _structure(problem)
    if passed is not None and structure in passed:
        return {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        reference = _Reference(problem)
        wrong = list(dict.fromkeys(_mismatches(problem, reference)))
    for dlm, name in (key for key in wrong if key not in reference.logps):
        raise RefusalError(
            f"{problem.title} cannot update {dlm.name}, because its compiled form of {name} "
            "differs from PyMC's. Use NUTS: call pm.sample() without step=."
        )
    for dlm, readers in problem.readers.items():
        for factor in set(readers).intersection(wrong):
            reason = f"its compiled density of {factor} differs from PyMC's"
            raise SignalRefusalError(problem.title, dlm, reason)
    if passed is not None and not wrong and not problem.densities.untraced:
        passed.add(structure)
    return {factor: reference.logps[factor] for factor in wrong}
