"""Moves with the states integrated out, and how blocks are chosen for them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._graph.nodes import Node, is_symbolic
from .._kernels import collapsed, general_moves, level_moves, tape
from .._kernels.gradient import gradient_workspace
from .._kernels.jit import Array
from .._kernels.system import System
from .._kernels.tasks import Task, table
from .._kernels.updates import slice_update
from .._model.axes import MATRICES
from .machine import Machine, indices_of
from .path_moves import Move
from .problem import Coordinate, Series, filter_cost
from .proposals import Proposal
from .structure import feeds_of, grouped, linked, reach_of

# Coordinates of different series are proposed together only up to this number.
_MAX_JOINED = 8
# In more dimensions than this, slice steps along the axes are slower than gradients.
_MAX_SLICED = 3


def marginal_density(machine: Machine, coordinates: list[Coordinate]) -> Task:
    nodes, series = [c.node for c in coordinates], feeds_of(coordinates)
    return machine.density(nodes, map(machine.likelihood, series), cost=filter_cost(series))


class MarginalSlice(Move):
    """A slice step on one coordinate. For a hyperparameter it runs no filter at all."""

    def __init__(self, coordinate: Coordinate) -> None:
        self.coordinate = coordinate

    def fields(self, machine: Machine) -> Any:
        """One set for each coordinate, so that the warm-up's widths serve later steps."""
        own = [self.coordinate]
        return machine.shared(
            (self.coordinate, "slice"), lambda: machine.update(own, marginal_density(machine, own))
        )

    def tasks(self, machine: Machine) -> list[Task]:
        return [machine.bind(slice_update, self.fields(machine))]


def find_blocks(coordinates: list[Coordinate]) -> list[list[Coordinate]]:
    """Blocks that each run few filters, so that a sweep's cost is linear in the series."""
    blocks = []
    for group in linked([c for c in coordinates if c.feeds], lambda c: c.feeds):
        blocks += [group] if len(group) <= _MAX_JOINED else grouped(group, lambda c: tuple(c.feeds))
    return blocks


def _slope(
    machine: Machine, series: Series, names: set[str], reach: set[Node], adjoint: Array
) -> Task:
    """The task that adds a series' gradient in the arrays `names` to their adjoints."""

    def room(name: str, wanted: bool, shape: tuple[int, ...]) -> Array:
        return series.outputs[name].view(adjoint) if wanted else np.empty((0, *shape[1:]))

    if series.is_level:
        parameters, y = room("parameters", True, ()), room("y", bool(names & {"y", "A"}), (0,))
        fields: Any = level_moves.LevelSlope(machine.level(series), parameters, y)
        return machine.bind(level_moves.likelihood_and_gradient, fields)
    rooms = {name: room(name, name in names, x.shape) for name, x in series.arrays.items()}
    into, G = System._make([*(rooms[name] for name in MATRICES), series.start]), series.arrays["G"]
    varies = np.isin(np.vectorize(id)(G), [id(x) for x in reach]) if is_symbolic(G) else G * 0
    own = machine.general(series, with_path=False).fields
    own = own._replace(filtered=gradient_workspace(*series.shape, into))
    fields = general_moves.SeriesSlope(own, np.argwhere(varies.any(0)).copy(), into, rooms["y"])
    return machine.bind(general_moves.likelihood_and_gradient, fields)


class BlockMove(Move):
    """Independence and random-walk steps on a block.

    Where tuning finds that independence steps seldom land, a Hamiltonian step joins them, or
    slice steps if the block is small or has no gradient.
    """

    def __init__(self, coordinates: list[Coordinate], is_alone: bool) -> None:
        self.coordinates, self.is_alone = coordinates, is_alone
        self.nodes = [c.node for c in coordinates]

    def proposal(self, machine: Machine) -> Proposal:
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
            )
            machine.adaptive += proposal.arrays
            return proposal

        return machine.shared(self, make)

    def _hamiltonian(self, machine: Machine) -> list[Task]:
        adjoint = machine.shared("adjoint", lambda: np.zeros_like(machine.registers))
        reach = reach_of(self.coordinates)
        factors = [
            _slope(machine, s, names, reach, adjoint)
            for s, names in feeds_of(self.coordinates).items()
        ]
        cost = 4 * filter_cost(feeds_of(self.coordinates))
        fields = tape.Slope(machine.density_fields(self.nodes, factors, cost=cost), adjoint)
        slope = table([machine.bind(tape.log_density_and_gradient, fields)])
        flow = collapsed.Flow(self.proposal(machine).block, slope, adjoint)
        return [machine.bind(collapsed.hamiltonian, flow)]

    def _support(self, machine: Machine) -> Iterable[Task]:
        is_opaque = any(node.op is tape.Op.CALL for node in reach_of(self.coordinates))
        if len(self.nodes) > _MAX_SLICED and not is_opaque:
            return self._hamiltonian(machine)
        forget = machine.bind(collapsed.forget_density, self.proposal(machine).record)
        return [
            *(task for c in self.coordinates for task in MarginalSlice(c).tasks(machine)),
            forget,
        ]

    def tasks(self, machine: Machine) -> list[Task]:
        proposal = self.proposal(machine)
        tasks = [
            machine.shared(
                (self, "jump"), lambda: machine.bind(collapsed.jump_and_walk, proposal.record)
            )
        ]
        if proposal.needs_support:
            tasks += machine.shared((self, "support"), lambda: self._support(machine))
        return tasks
