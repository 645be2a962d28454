"""Paths: the states of a DLM that was given `states=`, which are then a variable of the model."""

from collections.abc import Sequence

import numpy as np

from ..._kernels.runtime.tasks import Task
from ..._model.factors import Factors
from ..._model.lookup import Dlm
from ..._model.series import Series
from ..._model.variable import determined_states
from ..moves.protocol import Move, State
from ..running.machine import Machine
from .buffers import PointBuffer
from .protocol import Claim, Connection, Kind


class Paths(Kind):
    """Every step redraws a path, and copies it into the next point."""

    needs_collapsed_step = False

    @classmethod
    def find_claims(cls, factors: Factors) -> list[Claim]:
        return [Claim(dlm=dlm, latent=[dlm.path]) for dlm in factors.dlms if dlm.path is not None]

    def moves_given_path(self) -> dict[Series, list[Move]]:
        moves: dict[Series, list[Move]] = {}
        for claim in self.claims:
            for series in self.problem.series_of(claim.dlm):
                moves[series] = []
        return moves

    def connect(self, machine: Machine, moves: Sequence[Move]) -> list[Connection]:
        connections = []
        for claim in self.claims:
            buffer = self._buffer(claim.dlm)
            load: list[Task] = []
            store: list[Task] = []
            for series, theta in zip(self.problem.series_of(claim.dlm), buffer.rows, strict=True):
                store.append(machine.spaces[series].write_path(theta))
                # A smoother draws the whole path afresh. Only `SingleMove` starts from the old one.
                if State.PATH in moves[0].needs:
                    load.append(machine.general(series).read_path(theta))
            connections.append(Connection(buffer=buffer, load=load, store=store))
        return connections

    def _buffer(self, dlm: Dlm) -> PointBuffer:
        problem = self.problem
        *batch, T, _ = problem.arguments[dlm]["y"].shape
        # The variable has no say in a state that the other states determine.
        is_determined = problem.trace(determined_states(dlm.inputs))
        return PointBuffer(
            name=problem.model.rvs_to_values[dlm.path].name,
            is_unused=np.broadcast_to(is_determined, (*batch, T, len(dlm.start))).astype(bool),
            is_vector=dlm.labels.is_scalar_state,
        )
