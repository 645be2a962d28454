"""Moves that draw the states and the censored values, and the tasks that record a path."""

from typing import Any

import numpy as np

from .._graph.operations import as_objects
from .._kernels import general_moves, level_moves
from .._kernels.censoring import Censored, draw_censored
from .._kernels.jit import Array
from .._kernels.paths import STRIDES
from .._kernels.single_move import single_move
from .._kernels.tasks import Task, table
from .._model.path import zero_pivots
from .machine import Machine
from .problem import Problem, Series, filter_cost
from .scope import RefusalError

SINGLE_MOVE = "single-move"


class Move:
    """One part of a sweep.

    Its constructor adds whatever it needs to the problem's tape, and `tasks` binds it to memory.
    """

    def tasks(self, machine: Machine) -> list[Task]:
        raise NotImplementedError


class States(Move):
    """Draws the paths of some series, and then their censored values."""

    def __init__(self, problem: Problem, series: list[Series], smoother: str) -> None:
        self.series, self.smoother = series, smoother
        self.censored = {s: self._entries(problem, s) for s in series if s.censored}
        for s in series if smoother == SINGLE_MOVE else ():
            s.is_level = False
            for name in ("W", "V"):
                if zero_pivots(problem.examples(s.arrays[name])).any():
                    raise RefusalError(
                        f"{problem.title} cannot update {s.dlm.path}: {name} is singular, so a "
                        "state's neighbours would fix it. Use FFBS."
                    )

    @staticmethod
    def _entries(problem: Problem, series: Series) -> Any:
        V, m = as_objects(series.arrays["V"]), series.shape[1]
        rows = [
            (at, side, node.index, problem.tape.register(V[at // m % len(V), at % m, at % m]))
            for at, side, node in series.censored
        ]
        return np.array(rows, np.int64)

    def tasks(self, machine: Machine) -> list[Task]:
        tasks = []
        function: Any
        for series in self.series:
            if series.is_level:
                function, record = level_moves.SMOOTHERS[self.smoother], machine.level(series)
            elif self.smoother == SINGLE_MOVE:
                function, record = single_move, machine.general(series)
            else:
                function = general_moves.SMOOTHERS[self.smoother]
                record = machine.general(series, STRIDES[self.smoother])
            # The estimate covers the moves that follow the path, too.
            tasks += [machine.pulse(20 * filter_cost([series])), machine.bind(function, record)]
            if series.censored:
                refresh = table([machine.refresh([node for _, _, node in series.censored])])
                errors = record.fields.path.v.reshape(-1)
                fields = Censored(machine.registers, self.censored[series], errors, refresh)
                tasks.append(machine.bind(draw_censored, fields))
        return tasks


def write_path(machine: Machine, series: Series, theta: Array) -> Task:
    """The task that copies θ_1..θ_T into `theta`, of shape (T, p)."""
    if series.is_level:
        fields = level_moves.LevelOutput(machine.level(series).fields.path, theta)
        return machine.bind(level_moves.write_states, fields)
    source = machine.general(series).fields.path.theta[1:]
    return machine.bind(general_moves.write_states, general_moves.Output(source, theta))


def read_path(machine: Machine, series: Series, theta: Array) -> Task:
    """The opposite of `write_path`, for the one sampler that starts from the old path."""
    target = machine.general(series).fields.path.theta[1:]
    return machine.bind(general_moves.write_states, general_moves.Output(theta, target))
