"""The density with the states integrated out, and slice steps on it."""

from typing import Any

from ...._kernels.moves.updates import slice_update
from ...._kernels.runtime.tasks import Task
from ...running.machine import Machine
from ...structure.groups import entered_by
from ...tracing.problem import Coordinate
from ..protocol import Move, State


def marginal_density(machine: Machine, coordinates: list[Coordinate]) -> Task:
    nodes, series = [c.node for c in coordinates], entered_by(coordinates)
    likelihoods = [machine.spaces[s].likelihood() for s in series]
    return machine.density(nodes, likelihoods, cost=machine.cost(series))


class MarginalSlice(Move):
    """A slice step on one coordinate. For a hyperparameter it runs no filter at all."""

    stale = State.PATH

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
