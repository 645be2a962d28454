"""The memory that a step's tasks work in, and the tasks that every kind of move needs."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .._graph.nodes import Node, Value, downstream, nodes_in, upstream
from .._kernels import general_moves, level_moves, pulse, tape
from .._kernels.conditionals import Sums
from .._kernels.filtered import Filtered, empty_filtered
from .._kernels.jit import Array, Indices
from .._kernels.level import empty_level_path
from .._kernels.paths import empty_path
from .._kernels.system import DIFFUSE
from .._kernels.tasks import Record, Task, bind, call, pack, table
from .._kernels.updates import Update
from .problem import Coordinate, Problem, Series

NO_INDICES = np.empty(0, np.int64)


def indices_of(coordinates: Iterable[Coordinate]) -> Indices:
    return np.array([c.node.index for c in coordinates], np.int64)


def _runs_of_gaps(y: Array) -> Indices:
    edges = np.flatnonzero(np.diff(np.isnan(y), prepend=False, append=False))
    return edges.reshape(-1, 2).astype(np.int64)


class Machine:
    """Registers and workspaces for a problem whose tape is complete.

    `adaptive` lists every array that tuning changes, which is all that a chain remembers.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.tape = problem, problem.tape
        self.one = self.tape.register(1.0)
        problem.lay_out()
        self.tape.is_sealed = True
        self.registers = self.tape.run()
        self.status = np.zeros(4)
        self.known = np.full(1, np.nan)
        self.adaptive: list[Array] = []
        self.updates: list[tuple[Array, list[Coordinate]]] = []
        self._tasks: list[Task] = []
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` returned for this key the first time."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def bind(self, function: Callable[..., float], fields: Any) -> Task:
        """A task that lives as long as the machine."""
        self._tasks.append(bind(function, fields))
        return self._tasks[-1]

    def pulse(self, cost: float) -> Task:
        """The task that keeps a run open to Ctrl-C, before work of this many nanoseconds."""
        callbacks, rounded = self.tape.callbacks, 2.0 ** math.ceil(math.log2(cost))
        return self.shared(
            ("pulse", rounded),
            lambda: self.bind(pulse.beat, pulse.Pulse(callbacks.watch, rounded, callbacks.address)),
        )

    def value_of(self, task: Task) -> float:
        """Run a task that draws nothing."""
        return call(table([task]), 0, np.random.default_rng(0))

    def name_of(self, address: int) -> str:
        return next(task.name for task in self._tasks if task.record.address == address)

    def filtered(self, series: Series, stride: int) -> Filtered:
        """Room for a filter run, which a DLM's series share. Stride 0 keeps nothing."""
        T, m, p = series.shape
        return self.shared(
            (series.dlm, stride), lambda: empty_filtered(T if stride else 0, m, p, stride or 1)
        )

    def level(self, series: Series, with_path: bool = True) -> Record:
        """A series for the scalar kernels."""

        def make() -> Record:
            y, parameters = (series.outputs[k].view(self.registers) for k in ("y", "parameters"))
            T, anchor = len(y) if with_path else 0, int(series.start[0] == DIFFUSE)
            count, gaps = int((~np.isnan(y)).sum()), _runs_of_gaps(y)
            path, scratch = empty_level_path(T), np.zeros(T + 1)
            return pack(level_moves.Level(y, parameters, path, anchor, gaps, count, scratch))

        return self.shared((series, "level", with_path), make)

    def general(self, series: Series, stride: int = 0, with_path: bool = True) -> Record:
        """A series for the general kernels. All records of a series share one path."""

        def make() -> Record:
            T, m, p = series.shape
            T = T if with_path else 0
            path = self.shared((series, "path", T), lambda: empty_path(T, m, p))
            system, y = series.system(self.registers), series.outputs["y"].view(self.registers)
            return pack(general_moves.Series(system, y, self.filtered(series, stride), path))

        return self.shared((series, stride, with_path), make)

    def likelihood(self, series: Series) -> Task:
        if series.is_level:
            return self.bind(level_moves.likelihood, self.level(series, with_path=False))
        return self.bind(general_moves.likelihood, self.general(series, with_path=False))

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
    ) -> tape.Density:
        """The terms that depend on the nodes, plus factors that read `needs`, or else anything.

        `cost` estimates the factors' nanoseconds.
        """
        reach, terms = self._reach(nodes), self.problem.terms
        own = [node for node in reach if node in terms]
        code = self.tape.code(reach if needs is None else upstream([*own, *nodes_in(needs)], reach))
        places = sorted(node.index for node in own for _ in terms[node])
        tasks = table([self.pulse(100 + 5 * len(code) + cost), *factors])
        return tape.Density(self.registers, code, np.array(places, np.int64), tasks)

    def density(
        self,
        nodes: Sequence[Node],
        factors: Iterable[Task],
        needs: Iterable[Value] | None = None,
        cost: float = 0,
    ) -> Task:
        return self.bind(tape.log_density, self.density_fields(nodes, factors, needs, cost))

    def refresh(self, nodes: Sequence[Node]) -> Task:
        """The task that brings everything that depends on the nodes up to date."""

        def make() -> Task:
            code = self.tape.code(self._reach(nodes))
            return self.bind(
                tape.log_density, tape.Density(self.registers, code, NO_INDICES, table([]))
            )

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
