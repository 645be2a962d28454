"""The memory that a step's tasks work in, and the tasks that every kind of move needs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np

from ..._graph.memory import Memory
from ..._graph.nodes import Node, Value, downstream, nodes_in, upstream
from ..._kernels.moves.sums import Sums
from ..._kernels.moves.updates import Update
from ..._kernels.runtime.jit import Array, Indices
from ..._kernels.runtime.pulse import Pulse, beat
from ..._kernels.runtime.tape import Density, log_density
from ..._kernels.runtime.tasks import Task, call, table
from ..._model.series import Series
from ..._model.workspaces import GeneralWorkspace, Workspace
from ..tracing.problem import Coordinate, Problem

NO_INDICES = np.empty(0, np.int64)


def indices_of(coordinates: Iterable[Coordinate]) -> Indices:
    return np.array([c.node.index for c in coordinates], np.int64)


class Machine(Memory):
    """Memory for a problem: a workspace of the given type for each series, and room for `values`.

    `adaptive` lists every array that tuning changes, which is all that a chain remembers.
    `caches` lists those that hold results, and that NaN empties.
    """

    def __init__(
        self, problem: Problem, types: Mapping[Series, type[Workspace]], values: Iterable[Value]
    ) -> None:
        super().__init__(problem.tape)
        self.problem, self.one = problem, self.tape.register(1.0)
        for value in values:
            self.tape.register(value)
        self.spaces = {series: kind(self, series) for series, kind in types.items()}
        self.tape.is_sealed = True
        self.allocate()
        self.status = np.zeros(4)
        self.known = np.full(1, np.nan)
        self.adaptive: list[Array] = []
        self.caches = [self.known]
        self.updates: list[tuple[Array, list[Coordinate]]] = []

    def forget_point(self) -> None:
        """Make the next point load anew, since the registers may be half done."""
        self.registers[: self.problem.size] = np.nan
        for cache in self.caches:
            cache[:] = np.nan

    def general(self, series: Series) -> GeneralWorkspace:
        """The workspace of a series that some move has named in `general_series`."""
        return cast(GeneralWorkspace, self.spaces[series])

    def cost(self, series: Iterable[Series]) -> float:
        return sum(self.spaces[s].cost(s) for s in series)

    def pulse(self, cost: float) -> Task:
        """The task that keeps a run open to Ctrl-C, before work of this many nanoseconds."""
        callbacks, rounded = self.tape.callbacks, 2.0 ** math.ceil(math.log2(cost))
        return self.shared(
            ("pulse", rounded),
            lambda: self.bind(beat, Pulse(callbacks.watch, rounded, callbacks.address)),
        )

    def value_of(self, task: Task) -> float:
        """Run a task that draws nothing."""
        return call(table([task]), 0, np.random.default_rng(0))

    def sums(self, own: Indices, scale: Indices) -> Sums:
        """Room for a move's sums, given its positions in the registers."""
        size = 1 + own.shape[1]
        own_before, delta = np.zeros(own.shape), np.zeros(own.shape)
        scale_before, counts = np.zeros(scale.shape), np.zeros(scale.shape)
        gram, jacobian = np.zeros((*scale.shape, size, size)), np.zeros(len(scale))
        return Sums(
            self.registers, own, own_before, delta, scale, scale_before, counts, gram, jacobian
        )

    def _reach(self, nodes: Sequence[Node]) -> set[Node]:
        return self.shared(("reach", *nodes), lambda: downstream(nodes))

    def density_fields(
        self,
        nodes: Sequence[Node],
        factors: Iterable[Task],
        needs: Iterable[Value] | None = None,
        cost: float = 0,
    ) -> Density:
        """The terms that depend on the nodes, plus factors that read `needs`, or else anything.

        `cost` estimates the factors' nanoseconds.
        """
        reach, terms = self._reach(nodes), self.problem.terms
        own = [node for node in reach if node in terms]
        code = self.tape.code(reach if needs is None else upstream([*own, *nodes_in(needs)], reach))
        places = sorted(node.index for node in own for _ in terms[node])
        tasks = table([self.pulse(100 + 5 * len(code) + cost), *factors])
        return Density(self.registers, code, np.array(places, np.int64), tasks)

    def density(
        self,
        nodes: Sequence[Node],
        factors: Iterable[Task],
        needs: Iterable[Value] | None = None,
        cost: float = 0,
    ) -> Task:
        return self.bind(log_density, self.density_fields(nodes, factors, needs, cost))

    def refresh(self, nodes: Sequence[Node]) -> Task:
        """The task that brings everything that depends on the nodes up to date."""

        def make() -> Task:
            code = self.tape.code(self._reach(nodes))
            return self.bind(log_density, Density(self.registers, code, NO_INDICES, table([])))

        return self.shared(("refresh", *nodes), make)

    def update(
        self, coordinates: list[Coordinate], density: Task, directions: Array | None = None
    ) -> Update:
        """The fields for a slice or Metropolis task."""
        width = np.ones(len(coordinates))
        self.adaptive.append(width)
        self.updates.append((width, coordinates))
        tasks = table([density, self.refresh([c.node for c in coordinates])])
        directions = np.empty((0, 0)) if directions is None else directions
        return Update(
            self.registers,
            indices_of(coordinates),
            tasks,
            width,
            directions,
            width.copy(),
            self.status,
        )

    def guess_widths(self) -> None:
        """Start slice widths at a share of a value's size, or at 1 on a transformed scale."""
        for width, coordinates in self.updates:
            sizes = [abs(self.registers[c.node.index]) if c.is_linear else 1.0 for c in coordinates]
            width[:] = [size or 1.0 for size in sizes]
