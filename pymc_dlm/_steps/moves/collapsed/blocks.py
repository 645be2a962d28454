"""The move on a block of coordinates, and how the blocks are chosen."""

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
from .proposals import BlockTarget, Proposal
from .slices import Likelihood, MarginalSlice, marginal_density, usual_likelihood

# Coordinates of different series are proposed together only up to this number.
MAX_JOINED = 8
# In more dimensions than this, slice updates along the axes are slower than gradients.
_MAX_SLICED = 3
# A gradient takes about as long as this many likelihoods.
_GRADIENT_COST = 4


def find_blocks(coordinates: list[Coordinate]) -> list[list[Coordinate]]:
    """Split the coordinates that enter a series into blocks that are proposed together.

    Coordinates that are linked through their series form one block, if they are few. Otherwise a
    block has those that enter the very same series. It then runs few filters, so that a sweep's
    cost is linear in the number of series.
    """
    entering = [c for c in coordinates if c.enters]
    blocks = []
    for group in linked(entering, lambda c: c.enters):
        if len(group) <= MAX_JOINED:
            blocks.append(group)
        else:
            blocks += grouped(group, lambda c: tuple(c.enters))
    return blocks


class BlockMove(Move):
    """Metropolis updates of a block: jumps from a fitted mixture, and a random walk.

    Where tuning finds that few jumps are accepted, a Hamiltonian update supports them, or slice
    updates if the block is small or has no gradient.

    A block `is_alone` if no other move changes its density, whose value is then kept between
    sweeps. If the density `is_costly`, a surrogate screens the jumps.
    """

    stale = State.PATH

    def __init__(
        self,
        coordinates: list[Coordinate],
        is_alone: bool,
        is_costly: bool,
        likelihood: Likelihood = usual_likelihood,
    ) -> None:
        self.coordinates = coordinates
        self.is_alone = is_alone
        self.is_costly = is_costly
        self.likelihood = likelihood
        self.nodes = [c.node for c in coordinates]

    def tasks(self, machine: Machine) -> list[Task]:
        return [machine.hold(self.tuner(machine).jump)]

    def slices(self) -> list[MarginalSlice]:
        """A move on each of its coordinates, under the same density."""
        return [MarginalSlice(c, self.likelihood) for c in self.coordinates]

    def tuner(self, machine: Machine) -> Proposal:
        def make() -> Proposal:
            proposal = Proposal(self._target(machine))
            machine.adaptive += proposal.arrays
            return proposal

        return machine.shared(self, make)

    def _target(self, machine: Machine) -> BlockTarget:
        coordinates = self.coordinates
        density = marginal_density(machine, coordinates, self.likelihood)
        refresh = machine.refresh(self.nodes)
        slice_widths = [move.fields(machine).width for move in self.slices()]
        prior_density = machine.density(self.nodes, [])
        prior_update = machine.bind(slice_update, machine.update(coordinates, prior_density))
        return BlockTarget(
            registers=machine.registers,
            coordinates=indices_of(coordinates),
            density=density,
            refresh=refresh,
            known_density=machine.known if self.is_alone else None,
            status=machine.status,
            slice_widths=slice_widths,
            prior_update=prior_update,
            supporting_tasks=cache(lambda: self._supporting_tasks(machine)),
            is_costly=self.is_costly,
            is_logged=np.array([c.is_logged for c in coordinates]),
            levels_off=np.array([c.levels_off for c in coordinates]),
        )

    def _has_gradient(self, machine: Machine) -> bool:
        if any(node.op is Op.CALL for node in reach_of(self.coordinates)):
            return False  # An operation that stays in Python has no derivative.
        return all(machine.spaces[series].has_slope for series in entered_by(self.coordinates))

    def _supporting_tasks(self, machine: Machine) -> list[Task]:
        """The updates to add where the mixture fits badly."""
        if len(self.coordinates) > _MAX_SLICED and self._has_gradient(machine):
            return [self._hamiltonian_update(machine)]
        # Slice updates move the block without telling it, so the density that it kept is stale.
        forget = machine.bind(forget_density, self.tuner(machine).packed)
        slices = [task for move in self.slices() for task in move.tasks(machine)]
        return [*slices, forget]

    def _hamiltonian_update(self, machine: Machine) -> Task:
        adjoint = machine.shared("adjoint", lambda: np.zeros_like(machine.registers))
        reach = reach_of(self.coordinates)
        entered = entered_by(self.coordinates)
        likelihoods = [
            machine.spaces[series].slope(names, reach, adjoint) for series, names in entered.items()
        ]
        cost = _GRADIENT_COST * machine.cost(entered)
        density = machine.density_fields(self.nodes, likelihoods, cost=cost)
        gradient = machine.bind(log_density_and_gradient, Slope(density, adjoint))
        flow = Flow(block=self.tuner(machine).block, slope=table([gradient]), adjoint=adjoint)
        return machine.bind(hamiltonian, flow)
