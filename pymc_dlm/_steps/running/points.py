"""How a point's values enter a machine before a draw, and leave it afterwards."""

from collections.abc import Sequence

import numpy as np

from ..._kernels.moves.updates import PROPOSED
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tape import Incoming, load_point
from ..._types import Point
from ..kinds.protocol import Connection
from ..moves.protocol import Move
from ..refusals import USE_NUTS, RefusalError
from .machine import Machine


class PointExchange:
    """Copies between PyMC's points and a machine's memory.

    Attributes
    ----------
    incoming
        The last point that was read, laid out like the first registers.
    load_registers
        The task that copies `incoming` into the registers, and runs the tape if anything changed.
    connections
        Those of the latent variables that are not in the registers.
    """

    def __init__(self, machine: Machine, moves: Sequence[Move]) -> None:
        problem = machine.problem
        self.incoming = np.zeros(problem.size)
        fields = Incoming(
            machine.registers,
            problem.tape.code(),
            self.incoming,
            machine.known,
            machine.status[PROPOSED:],
        )
        self.load_registers = machine.bind(load_point, fields)
        self.connections: list[Connection] = []
        for kind in problem.kinds:
            self.connections += kind.connect(machine, moves)
        self._check_connected(machine)

        self._inputs: dict[str, Array] = {}
        for slot in problem.layout:
            self._inputs[slot.name] = self.incoming[slot.registers].reshape(slot.shape)
        for connection in self.connections:
            if connection.load:
                buffer = connection.buffer
                self._inputs[buffer.name] = buffer.rows.reshape(buffer.shape)

        self._outputs = []
        for slot in problem.layout[: len(problem.densities.updated)]:
            view = machine.registers[slot.registers].reshape(slot.shape)
            self._outputs.append((slot.name, view, slot.dtype))

    def _check_connected(self, machine: Machine) -> None:
        """Refuse a latent variable whose draws would never reach the point."""
        problem = machine.problem
        connected = {slot.name for slot in problem.layout}
        connected.update(connection.buffer.name for connection in self.connections)
        for variable in problem.scope.latent:
            if problem.model.rvs_to_values[variable].name not in connected:
                raise RefusalError(f"{problem.title} cannot return draws of {variable}. {USE_NUTS}")

    def check(self, point: Point) -> None:
        for name, buffer in self._inputs.items():
            if np.shape(point[name]) != buffer.shape:
                raise ValueError(
                    f"{name} has shape {np.shape(point[name])} in the point, but {buffer.shape} in "
                    "the model."
                )

    def read(self, point: Point) -> None:
        for name, buffer in self._inputs.items():
            buffer[...] = point[name]

    def updated(self, point: Point, rng: np.random.Generator) -> Point:
        """A copy of the point, with new arrays for all that the step updates."""
        new = {**point}
        for name, view, dtype in self._outputs:
            new[name] = view.astype(dtype)
        for connection in self.connections:
            new[connection.buffer.name] = connection.buffer.value(rng)
        return new
