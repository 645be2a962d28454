"""The density with the states integrated out, and slice updates on it."""

from collections.abc import Callable

from ...._kernels.moves.updates import Update, slice_update
from ...._kernels.runtime.tasks import Task
from ...._model.series import Series
from ...running.machine import Machine
from ...structure.groups import entered_by
from ...tracing.problem import Coordinate
from ..protocol import Move, State

# Binds the task that gives a series' log-likelihood, up to a constant.
Likelihood = Callable[[Machine, Series], Task]


def usual_likelihood(machine: Machine, series: Series) -> Task:
    return machine.spaces[series].likelihood()


def marginal_density(
    machine: Machine, coordinates: list[Coordinate], likelihood: Likelihood = usual_likelihood
) -> Task:
    """The task that gives the coordinates' log density, given all other parameters.

    It is the sum of the model's terms that depend on them, and of the Kalman log-likelihood of each
    series that they enter.
    """
    nodes = [c.node for c in coordinates]
    entered = entered_by(coordinates)
    likelihoods = [likelihood(machine, series) for series in entered]
    # Without a series, only the terms need be up to date until the move's last refresh.
    needs = None if entered else ()
    return machine.density(nodes, likelihoods, needs, cost=machine.cost(entered))


class MarginalSlice(Move):
    """A slice update of one coordinate. For a hyperparameter it runs no filter at all."""

    stale = State.PATH

    def __init__(self, coordinate: Coordinate, likelihood: Likelihood = usual_likelihood) -> None:
        self.coordinate = coordinate
        self.likelihood = likelihood

    def fields(self, machine: Machine) -> Update:
        """The kernel's fields.

        All slice moves on a coordinate share them, so the width that the warm-up finds is kept.
        """

        def make() -> Update:
            coordinates = [self.coordinate]
            density = marginal_density(machine, coordinates, self.likelihood)
            return machine.update(coordinates, density)

        return machine.shared((self.coordinate, "slice"), make)

    def tasks(self, machine: Machine) -> list[Task]:
        return [machine.bind(slice_update, self.fields(machine))]
