"""The plan of a Gibbs step whose own moves a kind replaces, as it does for many columns."""

from ..._model.workspaces import Smoother
from ..moves.collapsed import MarginalSlice
from ..moves.states import moves_given_path, path_moves
from ..structure.groups import grouped
from ..tracing.problem import Coordinate, Problem
from .plans import Plan

# The steps take turns, so more sweeps of one could not make up for the pull of the other.
_SWEEPS = 3


def _arrays_of(coordinates: list[Coordinate]) -> set[str]:
    return {name for c in coordinates for names in c.enters.values() for name in names}


def plan_replacement(
    problem: Problem, arrays: set[str], smoother: Smoother, *, is_plain: bool = False
) -> Plan | None:
    """The plan for the variables that enter just these arrays; None if no kind has one."""
    variables = grouped(problem.coordinates, lambda c: c.variable)
    wanted = [c for x in variables if _arrays_of(x) <= arrays for c in x if c.enters]
    for kind in problem.kinds:
        contribution = kind.plan_gibbs(wanted, is_plain=is_plain)
        if contribution.moves:
            break
    else:
        return None

    taken = frozenset(contribution.coordinates)
    refused = {}
    for coordinates in variables:
        entered = _arrays_of(coordinates)
        if not entered:
            refused[coordinates[0].variable] = "it is not an argument of any DLM"
        elif not entered <= arrays:
            refused[coordinates[0].variable] = f"it enters {' and '.join(sorted(entered - arrays))}"
        elif not taken.issuperset(c for c in coordinates if c.enters):
            refused[coordinates[0].variable] = "it has no draw given the states"
    if refused:
        return Plan(refused=refused)

    # Entries that no DLM uses, as above a triangle of loadings, have only their prior.
    unused = [MarginalSlice(c) for c in problem.coordinates if c not in taken]
    paths = path_moves(problem, moves_given_path(problem), smoother)
    return Plan(
        moves=[*contribution.moves, *unused, *paths],
        sweeps=_SWEEPS,
        summary=contribution.summary,
        kinds=[kind],
        special_coordinates=taken,
        warmed_by_kinds=taken,
    )
