"""The move on censored values given the path."""

from collections import defaultdict

import numpy as np

from ..._graph.nodes import Node, Value
from ..._graph.operations import as_objects
from ..._kernels.moves.censoring import CensoredValues, draw_censored
from ..._kernels.runtime.tasks import Task, table
from ..._model.lookup import Dlm
from ..._model.observations.censored import sides
from ..._model.series import Series
from ..moves.protocol import Move, State
from ..running.machine import Machine
from ..tracing.problem import Problem


class CensoringMove(Move):
    """`entries` has each value's place in the flattened errors, its side, and its coordinate."""

    needs, updates = State.PATH, State.LATENT

    def __init__(self, series: Series, entries: list[tuple[int, int, Node]]) -> None:
        self.series, self.entries = series, entries

    def values(self) -> list[Value]:
        V, m = as_objects(self.series.arrays["V"]), self.series.shape[1]
        return [V[at // m % len(V), at % m, at % m] for at, _, _ in self.entries]

    def tasks(self, machine: Machine) -> list[Task]:
        rows = [(at, side, node.index) for at, side, node in self.entries]
        entries = np.column_stack(
            [np.array(rows, np.int64), machine.tape.registers_of(self.values())]
        )
        refresh = table([machine.refresh([node for _, _, node in self.entries])])
        errors = machine.spaces[self.series].packed().fields.path.v.reshape(-1)
        fields = CensoredValues(machine.registers, entries, errors, refresh)
        return [machine.bind(draw_censored, fields)]


def censoring_moves(problem: Problem, dlm: Dlm) -> dict[Series, Move]:
    series = [s for s in problem.series if s.dlm is dlm]
    limits = map(problem.trace, dlm.inputs.observation.inputs[:2])
    side = sides(problem.trace.stable(dlm.y), *limits).reshape(len(series), -1)
    entries = defaultdict(list)
    for b, i, node in zip(*np.nonzero(side), problem.nodes[dlm.latent], strict=True):
        entries[series[b]].append((int(i), int(side[b, i]), node))
    return {own: CensoringMove(own, rows) for own, rows in entries.items()}
