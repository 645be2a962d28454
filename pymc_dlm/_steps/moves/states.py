"""Moves that draw the states."""

from collections.abc import Callable, Iterable

from ..._kernels.moves.single_move import single_move
from ..._kernels.runtime.tasks import Task
from ..._model.lookup import Dlm
from ..._model.observations.censored import Censored
from ..._model.path import zero_pivots
from ..._model.series import Series
from ..._model.workspaces import Smoother
from ..kinds.censored import censoring_moves
from ..running.machine import Machine
from ..tracing.problem import Problem
from ..tracing.scope import RefusalError
from .protocol import Move, State


class States(Move):
    """Draws one series' whole path."""

    updates = State.PATH

    def __init__(self, series: Series, smoother: Smoother) -> None:
        self.series, self.smoother = series, smoother

    def tasks(self, machine: Machine) -> list[Task]:
        # The estimate covers the moves that follow the path, too.
        pulse = machine.pulse(20 * machine.cost([self.series]))
        return [pulse, machine.spaces[self.series].draw_path(self.smoother)]


class SingleStates(Move):
    """Draws each state of one series given its neighbours."""

    needs = updates = State.PATH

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
        pulse = machine.pulse(20 * machine.cost([self.series]))
        return [pulse, machine.bind(single_move, machine.general(self.series).packed())]


# For a kind of observation, the function that gives each series of a DLM its move.
_LATENT_MOVES: dict[type, Callable[[Problem, Dlm], dict[Series, Move]]] = {
    Censored: censoring_moves
}


def latent_moves(problem: Problem) -> dict[Series, Move]:
    """The move that follows a series' path, if its observations have latent values."""
    found: dict[Series, Move] = {}
    for dlm in problem.scope.dlms:
        if dlm.latent is not None:
            found |= _LATENT_MOVES[type(dlm.inputs.observation)](problem, dlm)
    return found


def path_moves(problem: Problem, series: Iterable[Series], smoother: Smoother | None) -> list[Move]:
    """Each series' path and then its latent values. With no smoother, one state at a time."""
    latent, moves = latent_moves(problem), list[Move]()
    for own in series:
        moves.append(States(own, smoother) if smoother else SingleStates(problem, own))
        moves += [latent[own]] if own in latent else []
    return moves
