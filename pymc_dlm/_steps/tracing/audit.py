"""The audit: a step uses its trace of a model only where that agrees with PyMC's own density.

`comparison` evaluates both sides. This module acts on its verdicts, and remembers what has passed.
"""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..._graph.operations import op_name
from ..._model.factors import variables_in
from ..refusals import USE_NUTS, LatentRefusalError, RefusalError
from .comparison import Comparison, Verdict, compare
from .densities import Untraced, arguments_of
from .problem import Problem

# The structures that have passed: of models with standard priors alone, and in a run of many fits.
_STANDARD: set[Hashable] = set()
_RUN: ContextVar[set[Hashable] | None] = ContextVar("audited", default=None)


@contextmanager
def audit_once(passed: set[Hashable]) -> Iterator[None]:
    """Within this, models that differ only in their numbers share one audit."""
    token = _RUN.set(passed)
    try:
        yield
    finally:
        _RUN.reset(token)


def _structure(problem: Problem) -> tuple[object, ...]:
    """The model's graph without its numbers and lengths, and the step's variables in it."""
    model = problem.model
    graph = list(ancestors([*problem.scope.factors.all, *model.rvs_to_values.values()]))
    place = {x: i for i, x in enumerate(graph)}
    rows: list[Hashable] = []
    for x in graph:
        if x.owner:
            rows.append((str(x.owner.op), *map(place.get, x.owner.inputs)))
        else:
            rows.append(getattr(x.type, "dtype", ""))
    transforms = [type(model.rvs_to_transforms[x]) for x in model.free_RVs]
    updated = [place[x] for x in problem.scope.variables]
    return tuple(rows), tuple(transforms), tuple(updated)


def _is_standard(problem: Problem) -> bool:
    """Whether the structure alone says what the model computes."""
    model = problem.model
    factors = problem.scope.factors
    if factors.graphs:
        return False
    arguments = [x for dlm in factors.dlms for x in arguments_of(dlm)]
    graph = ancestors(arguments, blockers=model.basic_RVs)
    return all(op_name(x.owner.op) for x in graph if x.owner and x not in model.rvs_to_values)


def _check_arrays(problem: Problem, comparison: Comparison) -> None:
    """Refuse a DLM whose arrays were not shown to agree. Nothing could stand in for those."""
    different = comparison.arrays(Verdict.DIFFERENT)
    if different:
        dlm, name = different[0]
        raise RefusalError(
            f"{problem.title} cannot update {dlm.name}, because its compiled form of {name} "
            f"differs from PyMC's. {USE_NUTS}"
        )
    unknown = comparison.arrays(Verdict.UNKNOWN)
    if unknown:
        dlm, name = unknown[0]
        error = comparison.error
        cause = f"{name} was not finite" if error is None else f"the model raised {error!r}"
        raise RefusalError(
            f"{problem.title} cannot update {dlm.name}, because it could not check its compiled "
            f"form against PyMC's: {cause} at every point tried. Give the variables an initval= "
            "near which the model can be evaluated, or use NUTS: call pm.sample() without step=."
        ) from error


def _faults(problem: Problem, comparison: Comparison) -> dict[TensorVariable, str]:
    """The factors that bear on the step and were not shown to agree, each with what was found."""
    updated = set(problem.scope.variables)
    faults = {}
    for factor in comparison.factors(Verdict.UNKNOWN):
        if updated.intersection(variables_in(problem.model, comparison.reference.logps[factor])):
            faults[factor] = "could not be compared with PyMC's, being zero at every point tried"
    for factor in comparison.factors(Verdict.DIFFERENT):
        faults[factor] = "differs from PyMC's"
    return faults


def _check_claimed_factors(
    problem: Problem, comparison: Comparison, faults: dict[TensorVariable, str]
) -> None:
    """Give up a claim with a faulty factor. A kind cannot call PyMC's function in its place."""
    for kind in problem.kinds:
        for claim in kind.claims:
            faulty = [factor for factor in claim.factors if factor in faults]
            if not faulty:
                continue
            factor = faulty[0]
            reason = f"its compiled density of {factor} {faults[factor]}"
            if factor in comparison.factors(Verdict.UNKNOWN):
                reason += f": {kind.why_zero(factor)}"
            raise LatentRefusalError(problem.title, claim.latent[0], reason)


def audit(problem: Problem) -> dict[TensorVariable, Untraced]:
    """The factors for which PyMC's own function must replace the tape.

    It refuses the problem if the fault lies in a DLM's arrays, or in a factor that a kind claimed.
    """
    passed = _STANDARD if _is_standard(problem) else _RUN.get()
    structure = None if passed is None else _structure(problem)
    if passed is not None and structure in passed:
        return {}

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        comparison = compare(problem)
    _check_arrays(problem, comparison)
    faults = _faults(problem, comparison)
    _check_claimed_factors(problem, comparison, faults)

    has_passed = comparison.is_complete and not faults and not problem.densities.untraced
    if has_passed and passed is not None:
        passed.add(structure)
    logps = comparison.reference.logps
    return {x: Untraced(graph=logps[x], fault=fault) for x, fault in faults.items()}
