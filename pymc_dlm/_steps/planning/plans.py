"""A step's plan: the moves of one sweep, and how many sweeps make a draw."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from pytensor.tensor import TensorVariable

from ..._model.series import Series
from ..._model.workspaces import Workspace, workspace_type
from ..kinds.protocol import Kind
from ..moves.protocol import Move
from ..refusals import USE_NUTS, RefusalError
from ..tracing.problem import Coordinate, Problem

# `sweeps="auto"` aims at this many nanoseconds a draw, which is ten times PyMC's own cost for one.
# Moves on general models overshoot it, since the estimate counts only their filters.
_BUDGET = 250_000


@dataclass(frozen=True)
class Plan:
    """The moves of a sweep, or else the variables that they could not update.

    Attributes
    ----------
    sweeps
        The sweeps behind a draw, unless the user says otherwise.
    tunes_sweeps, watches_all
        Whether tuning may choose another number of them, and whether it must then look at every
        coordinate.
    refused
        The parameters that no move can update, each with the reason.
    notices
        Warnings for the log.
    summary
        The moves in words, for a line in the log.
    kinds, special_coordinates
        The kinds that contributed moves, and the coordinates that those update.
    warmed_by_kinds
        Those of these coordinates that need no slice updates in the warm-up.
    """

    moves: Sequence[Move] = ()
    sweeps: int = 1
    tunes_sweeps: bool = False
    watches_all: bool = False
    refused: Mapping[TensorVariable, str] = field(default_factory=dict)
    notices: Sequence[str] = ()
    summary: str = ""
    kinds: Sequence[Kind] = ()
    special_coordinates: frozenset[Coordinate] = frozenset()
    warmed_by_kinds: frozenset[Coordinate] = frozenset()


def check_complete(problem: Problem, plan: Plan) -> None:
    """Refuse a plan under which a claimed variable would never move."""
    stuck = [c.variable for c in problem.discrete_coordinates if c not in plan.special_coordinates]
    for kind in problem.kinds:
        if kind not in plan.kinds and not kind.moves_given_path():
            stuck += [x for claim in kind.claims for x in claim.latent]
    # Data that can change have a variable for censored values even while they have none.
    empty = {x for x, nodes in problem.nodes.items() if nodes.size == 0}
    stuck = [x for x in stuck if x not in empty]
    if stuck:
        raise RefusalError(f"{problem.title} has no move for {stuck[0]}. {USE_NUTS}")


def workspace_types(problem: Problem, moves: Iterable[Move]) -> dict[Series, type[Workspace]]:
    """For each series, the type of workspace that these moves need."""
    general = {series for move in moves for series in move.general_series()}
    types = {}
    for series in problem.series:
        if problem.is_gaussian(series):
            types[series] = workspace_type(series, needs_general=series in general)
        else:
            types[series] = problem.special_workspaces[series]
    return types


def likelihood_cost(problem: Problem, moves: Iterable[Move] = ()) -> float:
    """Rough nanoseconds for the likelihood of all the series."""
    types = workspace_types(problem, moves)
    return sum(workspace.cost(series) for series, workspace in types.items())


def affordable(problem: Problem, moves: Iterable[Move], filters: int, least: int, most: int) -> int:
    """The sweeps that fit the budget, if one costs as much as this many filter runs."""
    sweep_cost = max(filters * likelihood_cost(problem, moves), 1)
    return int(np.clip(_BUDGET // sweep_cost, least, most))
