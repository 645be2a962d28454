"""The update of a hyperparameter together with the many normal coefficients that it governs."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...._graph.nodes import Value, downstream, nodes_in, sources_of, upstream
from ...._kernels.columns.spreads import Spread, spread
from ...._kernels.runtime.tasks import Task
from ...running.machine import indices_of
from ...tracing.problem import Coordinate, Problem
from .regressions import Regressions
from .updates import Binder, GivenUpdate

# Fewer coefficients than this leave a hyperparameter free enough to move alone.
_LEAST_GOVERNED = 8


class Governed(NamedTuple):
    """A coefficient, with the derivatives of the normal terms of its log prior."""

    coordinate: Coordinate
    gradient: Value
    curvature: Value


class SpreadUpdate(GivenUpdate):
    """It keeps only the densities and the form up to date."""

    def __init__(self, hyperparameter: Coordinate, governed: list[Governed]) -> None:
        self.hyperparameter = hyperparameter
        self.governed = governed
        self.coordinates = [hyperparameter, *(x.coordinate for x in governed)]

    def task(self, binder: Binder) -> Task:
        machine, tape = binder.machine, binder.machine.tape
        nodes = [c.node for c in self.coordinates]
        gradient = [x.gradient for x in self.governed]
        curvature = [x.curvature for x in self.governed]
        prior = machine.density_fields(nodes, [], binder.uses.nodes)
        footprint = binder.uses.footprint(self.coordinates[1:])
        fields = Spread(
            conditional=binder.conditional(prior.code, prior.terms, footprint),
            place=self.hyperparameter.node.index,
            coordinates=indices_of(self.coordinates[1:]),
            gradient=tape.registers_of(gradient),
            curvature=tape.registers_of(curvature),
            prior_code=tape.code(upstream(nodes_in(gradient + curvature), downstream(nodes))),
            widths=binder.adaptive(1, 1.0),
            status=machine.status,
            origin=np.zeros(1),
            before=np.zeros((3, len(gradient))),
        )
        return machine.bind(spread, fields)


def find_spreads(problem: Problem, groups: list[Regressions]) -> list[SpreadUpdate]:
    hyperparameters = {c.node: c for c in problem.coordinates if c.is_hyperparameter}
    if not hyperparameters:
        return []
    coefficients = {c.node for group in groups for c in group.coordinates}
    governed = defaultdict(list)
    for group in groups:
        for j, coordinate in enumerate(group.coordinates):
            if (j, j) not in group.normal.hessian:
                continue
            gradient = group.normal.gradient[j]
            sources = sources_of([gradient])
            # A prior that ties it to other coefficients gives it no standard score of its own.
            if sources & coefficients == {coordinate.node}:
                for node in sources.intersection(hyperparameters):
                    governed[node].append(
                        Governed(coordinate, gradient, group.normal.hessian[j, j])
                    )
    return [
        SpreadUpdate(hyperparameter, governed[node])
        for node, hyperparameter in hyperparameters.items()
        if len(governed[node]) >= _LEAST_GOVERNED
    ]
