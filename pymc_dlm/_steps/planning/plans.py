"""A step's plan: the moves of one sweep, and how many sweeps make a draw."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._model.series import Series
from ..._model.workspaces import Smoother, Workspace, workspace_type
from ..kinds.indicators.moves import selection_moves
from ..kinds.signals.move import SignalMove
from ..kinds.signals.workspace import SignalWorkspace
from ..moves.coefficients import CoefficientMove
from ..moves.collapsed import BlockMove, MarginalSlice, find_blocks
from ..moves.protocol import Move
from ..moves.states import latent_moves, path_moves
from ..structure.coefficients import find_coefficients
from ..structure.groups import names_of
from ..tracing.problem import Coordinate, Problem

# "auto" aims at this many nanoseconds a draw, ten times PyMC's own cost for one. General moves
# overshoot it, since the estimate counts only filters.
_BUDGET = 250_000
# A likelihood of more nanoseconds is worth screening, in up to this many dimensions.
_COSTLY, _MAX_SCREENED = 15_000, 8


@dataclass(frozen=True)
class Plan:
    """The moves of a sweep, or else the variables that they could not update, with reasons."""

    moves: Sequence[Move] = ()
    sweeps: int = 1
    refused: Mapping[Any, str] = field(default_factory=dict)
    notices: Sequence[str] = ()
    summary: str = ""
    tunes_sweeps: bool = False  # whether tuning may choose another number of sweeps
    unsliced: frozenset[Coordinate] = frozenset()  # those that a move warms up itself


def workspace_types(problem: Problem, moves: Iterable[Move]) -> dict[Series, type[Workspace]]:
    general = {series for move in moves for series in move.general_series()}
    return {
        s: SignalWorkspace if s.dlm in problem.scope.signals else workspace_type(s, s in general)
        for s in problem.series
    }


def affordable(problem: Problem, moves: Iterable[Move], filters: int, least: int, most: int) -> int:
    """The sweeps that fit the budget, if one costs as much as this many filter runs."""
    cost = sum(kind.cost(series) for series, kind in workspace_types(problem, moves).items())
    return int(np.clip(_BUDGET // max(filters * cost, 1), least, most))


def plan_coefficients(problem: Problem, smoother: Smoother) -> Plan:
    groups, refused = find_coefficients(problem)
    if refused:
        return Plan(refused=refused)
    moves = [*path_moves(problem, problem.series, smoother), *map(CoefficientMove, groups)]
    return Plan(moves, affordable(problem, moves, 4, 2, 25))


def plan_collapsed(problem: Problem, smoother: Smoother) -> Plan:
    selection, coordinates = selection_moves(problem)
    blocks, latent = find_blocks(coordinates), latent_moves(problem)
    above = [c for c in coordinates if not c.enters]
    unsliced = frozenset(problem.coordinates).difference(coordinates)
    drawn = [s for s in problem.series if s.dlm.path is not None or s in latent]
    signals = [s for s in problem.series if s.dlm in problem.scope.signals]
    is_alone = len(blocks) == 1 and not (above or latent or signals or selection)
    cost = sum(kind.cost(series) for series, kind in workspace_types(problem, []).items())
    # A surrogate is for one fixed density, which another step's variables would keep changing.
    is_fixed = is_alone and not problem.densities.foreign
    is_costly = is_fixed and len(blocks[0]) <= _MAX_SCREENED and cost > _COSTLY
    moves: list[Move] = [BlockMove(block, is_alone, is_costly) for block in blocks]
    moves += [*selection, *map(MarginalSlice, above), *map(SignalMove, signals)]
    moves += path_moves(problem, drawn, smoother)
    parts, widest = [], max(map(len, blocks), default=0)
    if blocks:
        names = names_of(c for block in blocks for c in block)
        parts.append(
            f"collapsed Metropolis for {names} in {len(blocks)} block(s) of up to {widest}"
        )
    if selection:
        names = names_of([*problem.indicators, *filter(unsliced.__contains__, problem.coordinates)])
        parts.append(f"collapsed Gibbs steps for {names}")
    if above:
        parts.append(f"slice steps for {names_of(above)}")
    if drawn:
        parts.append(f"{smoother.value} for {', '.join(x.name for x in problem.scope.drawn)}")
    if signals:
        names = ", ".join(dlm.variable.name for dlm in problem.scope.signals)
        parts.append(f"whitened Hamiltonian steps for {names}")
    if signals or selection:
        tunes_sweeps = bool(problem.coordinates)
        return Plan(
            moves, 1, summary="; ".join(parts), tunes_sweeps=tunes_sweeps, unsliced=unsliced
        )

    if latent or above or (len(blocks) > 1 and any(len(c.enters) > 1 for c in problem.coordinates)):
        # Parts that are updated in turn pull on each other, and need more sweeps.
        sweeps = affordable(problem, moves, 3, 3, 10)
    else:
        # In a few dimensions, one sweep already gives a nearly independent draw.
        sweeps = (
            1 if widest <= 4 or is_costly else affordable(problem, moves, 15, 2, 2 + widest // 3)
        )
    return Plan(moves, sweeps, summary="; ".join(parts))
