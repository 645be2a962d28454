"""Moves that draw the states."""

from collections.abc import Iterable

from ..._kernels.moves.single_move import single_move
from ..._kernels.runtime.tasks import Task
from ..._model.path import zero_pivots
from ..._model.series import Series
from ..._model.workspaces import Smoother
from ..refusals import RefusalError
from ..running.machine import Machine
from ..tracing.problem import Problem
from .protocol import Move, State

# A path and the moves that follow it cost about as much as this many likelihoods.
_LIKELIHOODS_PER_PATH = 20


class States(Move):
    """Draws one series' whole path."""

    updates = State.PATH

    def __init__(self, series: Series, smoother: Smoother) -> None:
        self.series = series
        self.smoother = smoother

    def tasks(self, machine: Machine) -> list[Task]:
        pulse = machine.pulse(_LIKELIHOODS_PER_PATH * machine.cost([self.series]))
        return [pulse, machine.spaces[self.series].draw_path(self.smoother)]


class SingleStates(Move):
    """Draws each state of one series given its neighbours."""

    needs = State.PATH
    updates = State.PATH

    def __init__(self, problem: Problem, series: Series) -> None:
        self.series = series
        for name in ("W", "V"):
            if zero_pivots(problem.examples(series.arrays[name])).any():
                raise RefusalError(
                    f"{problem.title} cannot update {series.dlm.path}: {name} is singular, so a "
                    "state's neighbours would fix it. Use FFBS."
                )

    def general_series(self) -> Iterable[Series]:
        return [self.series]

    def tasks(self, machine: Machine) -> list[Task]:
        pulse = machine.pulse(_LIKELIHOODS_PER_PATH * machine.cost([self.series]))
        return [pulse, machine.bind(single_move, machine.general(self.series).packed())]


def moves_given_path(problem: Problem) -> dict[Series, list[Move]]:
    """The series whose path some kind needs, each with the moves that follow its draw."""
    moves: dict[Series, list[Move]] = {}
    for kind in problem.kinds:
        for series, of_kind in kind.moves_given_path().items():
            moves.setdefault(series, []).extend(of_kind)
    return moves


def path_moves(problem: Problem, series: Iterable[Series], smoother: Smoother | None) -> list[Move]:
    """For each series, a draw of its path and then the kinds' moves given that path.

    With no smoother, the path is drawn one state at a time.
    """
    following = moves_given_path(problem)
    moves: list[Move] = []
    for one in series:
        if smoother is None:
            moves.append(SingleStates(problem, one))
        else:
            moves.append(States(one, smoother))
        moves += following.get(one, [])
    return moves
