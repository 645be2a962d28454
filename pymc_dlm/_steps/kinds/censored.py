"""Censored values: how far each observation that sits at a limit really lay beyond it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._graph.nodes import Node, Value
from ..._graph.operations import as_objects
from ..._kernels.moves.censoring import CensoredValues, draw_censored
from ..._kernels.runtime.tasks import Task, table
from ..._model.factors import Factors
from ..._model.lookup import Dlm
from ..._model.observations.censored import Censored, sides
from ..._model.series import Series
from ..moves.protocol import Move, State
from ..running.machine import Machine
from .protocol import Claim, Kind


class _CensoredEntry(NamedTuple):
    place: int  # in the series' data, (T, m), when raveled
    side: int  # 1 at the upper limit, and -1 at the lower
    node: Node  # the input of the tape that holds its latent value


class CensoringMove(Move):
    """Draws one series' censored values from their truncated normals, given the path."""

    needs = State.PATH
    updates = State.LATENT

    def __init__(self, series: Series, entries: list[_CensoredEntry]) -> None:
        self.series = series
        self.entries = entries

    def values(self) -> list[Value]:
        """The variance of each entry's error."""
        V = as_objects(self.series.arrays["V"])
        m = self.series.shape[1]
        variances = []
        for entry in self.entries:
            t, column = divmod(entry.place, m)
            # A V that is the same at all times has one row.
            variances.append(V[t % len(V), column, column])
        return variances

    def tasks(self, machine: Machine) -> list[Task]:
        rows = np.array([(x.place, x.side, x.node.index) for x in self.entries], np.int64)
        variances = machine.tape.registers_of(self.values())
        refresh = machine.refresh([entry.node for entry in self.entries])
        path = machine.spaces[self.series].packed().fields.path
        fields = CensoredValues(
            registers=machine.registers,
            entries=np.column_stack([rows, variances]),
            v=path.v.reshape(-1),
            refresh=table([refresh]),
        )
        return [machine.bind(draw_censored, fields)]


class Censoring(Kind):
    """The filter sees each censored value as data, so the values are inputs of the tape."""

    needs_collapsed_step = False
    is_in_registers = True

    @classmethod
    def find_claims(cls, factors: Factors) -> list[Claim]:
        claims = []
        for dlm in factors.dlms:
            if dlm.latent is not None and isinstance(dlm.inputs.observation, Censored):
                claims.append(Claim(dlm=dlm, latent=[dlm.latent]))
        return claims

    def moves_given_path(self) -> dict[Series, list[Move]]:
        moves: dict[Series, list[Move]] = {}
        for claim in self.claims:
            for series, entries in self._entries(claim.dlm).items():
                moves[series] = [CensoringMove(series, entries)]
        return moves

    def _entries(self, dlm: Dlm) -> dict[Series, list[_CensoredEntry]]:
        problem = self.problem
        series = problem.series_of(dlm)
        y = problem.trace.stable(dlm.y)
        lower, upper = map(problem.trace, dlm.inputs.observation.inputs[:2])
        side = sides(y, lower, upper).reshape(len(series), -1)
        entries = defaultdict(list)
        # The latent variable has its values in the order of the data.
        for row, place, node in zip(*np.nonzero(side), problem.nodes[dlm.latent], strict=True):
            entry = _CensoredEntry(place=int(place), side=int(side[row, place]), node=node)
            entries[series[row]].append(entry)
        return entries
