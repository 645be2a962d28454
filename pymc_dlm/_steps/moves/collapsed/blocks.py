"""Moves with the states integrated out, and how blocks are chosen for them."""

from functools import cache

import numpy as np

from ...._kernels.moves.collapsed import Flow, forget_density, hamiltonian
from ...._kernels.moves.updates import slice_update
from ...._kernels.runtime.tape import Op, Slope, log_density_and_gradient
from ...._kernels.runtime.tasks import Task, table
from ...running.machine import Machine, indices_of
from ...structure.groups import entered_by, grouped, linked, reach_of
from ...tracing.problem import Coordinate
from ..protocol import Move, State
from .proposals import Proposal
from .slices import MarginalSlice, marginal_density

# Coordinates of different series are proposed together only up to this number.
_MAX_JOINED = 8
# In more dimensions than this, slice steps along the axes are slower than gradients.
_MAX_SLICED = 3


def find_blocks(coordinates: list[Coordinate]) -> list[list[Coordinate]]:
    """Blocks that each run few filters, so that a sweep's cost is linear in the series."""
    blocks = []
    for group in linked([c for c in coordinates if c.enters], lambda c: c.enters):
        blocks += (
            [group] if len(group) <= _MAX_JOINED else grouped(group, lambda c: tuple(c.enters))
        )
    return blocks


class BlockMove(Move):
    """Independence and random-walk steps on a block.

    Where tuning finds that independence steps seldom land, a Hamiltonian step joins them, or
    slice steps if the block is small or has no gradient.
    """

    stale = State.PATH

    def __init__(self, coordinates: list[Coordinate], is_alone: bool, is_costly: bool) -> None:
        self.coordinates, self.is_alone, self.is_costly = coordinates, is_alone, is_costly
        self.nodes = [c.node for c in coordinates]

    def tuner(self, machine: Machine) -> Proposal:
        def make() -> Proposal:
            density, refresh = (
                marginal_density(machine, self.coordinates),
                machine.refresh(self.nodes),
            )
            proposal = Proposal(
                machine.registers,
                indices_of(self.coordinates),
                table([density, refresh]),
                machine.known if self.is_alone else None,
                machine.status,
                widths=[MarginalSlice(c).fields(machine).width for c in self.coordinates],
                prior=machine.bind(
                    slice_update, machine.update(self.coordinates, machine.density(self.nodes, []))
                ),
                support=cache(lambda: self._support(machine)),
                is_costly=self.is_costly,
                is_logged=np.array([c.is_logged for c in self.coordinates]),
                levels_off=np.array([c.levels_off for c in self.coordinates]),
            )
            machine.adaptive += proposal.arrays
            return proposal

        return machine.shared(self, make)

    def _hamiltonian(self, machine: Machine) -> list[Task]:
        adjoint = machine.shared("adjoint", lambda: np.zeros_like(machine.registers))
        reach = reach_of(self.coordinates)
        factors = [
            machine.spaces[s].slope(names, reach, adjoint)
            for s, names in entered_by(self.coordinates).items()
        ]
        cost = 4 * machine.cost(entered_by(self.coordinates))
        fields = Slope(machine.density_fields(self.nodes, factors, cost=cost), adjoint)
        slope = table([machine.bind(log_density_and_gradient, fields)])
        flow = Flow(self.tuner(machine).block, slope, adjoint)
        return [machine.bind(hamiltonian, flow)]

    def _support(self, machine: Machine) -> list[Task]:
        is_opaque = any(node.op is Op.CALL for node in reach_of(self.coordinates))
        has_slope = all(machine.spaces[s].has_slope for s in entered_by(self.coordinates))
        if len(self.nodes) > _MAX_SLICED and has_slope and not is_opaque:
            return self._hamiltonian(machine)
        forget = machine.bind(forget_density, self.tuner(machine).packed)
        return [
            *(task for c in self.coordinates for task in MarginalSlice(c).tasks(machine)),
            forget,
        ]

    def tasks(self, machine: Machine) -> list[Task]:
        return [machine.hold(self.tuner(machine).jump)]
