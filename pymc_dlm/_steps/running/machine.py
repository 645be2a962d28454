"""The memory that a step's tasks work in, and the tasks that all moves are built from."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, cast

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
# Rough nanoseconds for calling a density, and for each instruction of the tape that it runs.
_CALL_COST = 100
_INSTRUCTION_COST = 5


def indices_of(coordinates: Iterable[Coordinate]) -> Indices:
    """The registers that hold some coordinates."""
    return np.array([c.node.index for c in coordinates], np.int64)


class _Widths(NamedTuple):
    """The slice widths of one update, with their coordinates."""

    widths: Array
    coordinates: list[Coordinate]


class Machine(Memory):
    """The memory of one chain.

    Parameters
    ----------
    types
        The type of workspace for each series.
    values
        Further expressions that the registers must hold.

    Attributes
    ----------
    spaces
        Each series' workspace.
    one
        A register that holds 1.
    status
        The rate of adaptation, and the present draw's tallies; see `_kernels.moves.updates`.
    known : (1,)
        The log density at the present point, if a move has remembered it, and else NaN.
    adaptive
        Every array that tuning changes, which is all that a chain remembers.
    caches
        The arrays that remember results. To fill one with NaN empties it.
    """

    def __init__(
        self, problem: Problem, types: Mapping[Series, type[Workspace]], values: Iterable[Value]
    ) -> None:
        super().__init__(problem.tape)
        self.problem = problem
        self.one = self.tape.register(1.0)
        for value in values:
            self.tape.register(value)
        self.spaces = {series: workspace(self, series) for series, workspace in types.items()}
        self.tape.is_sealed = True
        self.allocate()
        self.status = np.zeros(4)
        self.known = np.full(1, np.nan)
        self.adaptive: list[Array] = []
        self.caches = [self.known]
        self._widths: list[_Widths] = []

    def forget_point(self) -> None:
        """Make the next point load anew, since the registers may be half done."""
        self.registers[: self.problem.size] = np.nan
        for cache in self.caches:
            cache[:] = np.nan

    def general(self, series: Series) -> GeneralWorkspace:
        """The workspace of a series that some move has named in `general_series`."""
        return cast(GeneralWorkspace, self.spaces[series])

    def cost(self, series: Iterable[Series]) -> float:
        """Rough nanoseconds for the likelihoods of some series."""
        return sum(self.spaces[x].cost(x) for x in series)

    def pulse(self, cost: float) -> Task:
        """The task that keeps a run open to Ctrl-C, before work of this many nanoseconds."""
        callbacks = self.tape.callbacks
        # Rounding lets most moves share a few tasks.
        rounded = 2.0 ** math.ceil(math.log2(cost))
        return self.shared(
            ("pulse", rounded),
            lambda: self.bind(beat, Pulse(callbacks.watch, rounded, callbacks.address)),
        )

    def value_of(self, task: Task) -> float:
        """Run a task that draws no random numbers."""
        return call(table([task]), 0, np.random.default_rng(0))

    def sums(self, source: Indices, scale: Indices) -> Sums:
        """Memory for a move's sums of squares, given its positions in the registers."""
        size = 1 + source.shape[1]
        return Sums(
            registers=self.registers,
            source=source,
            source_before=np.zeros(source.shape),
            delta=np.zeros(source.shape),
            scale=scale,
            scale_before=np.zeros(scale.shape),
            counts=np.zeros(scale.shape),
            gram=np.zeros((*scale.shape, size, size)),
            jacobian=np.zeros(len(scale)),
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
        """The fields of the task that `density` binds."""
        terms = self.problem.terms
        reach = self._reach(nodes)
        changed_terms = [node for node in reach if node in terms]
        if needs is not None:
            reach = upstream([*changed_terms, *nodes_in(needs)], reach)
        code = self.tape.code(reach)
        # A term counts once for each factor that has it.
        places = sorted(node.index for node in changed_terms for _ in terms[node])
        pulse = self.pulse(_CALL_COST + _INSTRUCTION_COST * len(code) + cost)
        return Density(
            registers=self.registers,
            code=code,
            terms=np.array(places, np.int64),
            factors=table([pulse, *factors]),
        )

    def density(
        self,
        nodes: Sequence[Node],
        factors: Iterable[Task],
        needs: Iterable[Value] | None = None,
        cost: float = 0,
    ) -> Task:
        """The task that gives a log density as a function of some inputs of the tape.

        It reruns the tape from the nodes, and adds up the terms that depend on them.

        Parameters
        ----------
        factors
            Tasks whose values are added too, such as the series' likelihoods.
        needs
            What those tasks read from the registers. By default they may read anything.
        cost
            Rough nanoseconds for those tasks.
        """
        return self.bind(log_density, self.density_fields(nodes, factors, needs, cost))

    def refresh(self, nodes: Sequence[Node]) -> Task:
        """The task that brings everything that depends on the nodes up to date."""

        def make() -> Task:
            fields = Density(
                registers=self.registers,
                code=self.tape.code(self._reach(nodes)),
                terms=NO_INDICES,
                factors=table([]),
            )
            return self.bind(log_density, fields)

        return self.shared(("refresh", *nodes), make)

    def update(
        self,
        coordinates: list[Coordinate],
        density: Task,
        directions: Array | None = None,
        refresh: Task | None = None,
    ) -> Update:
        """The fields of a task that moves coordinates under a density, such as `slice_update`.

        A slice update goes along each row of `directions`, or else along each axis. It ends with
        `refresh`, which by default brings all that depends on the coordinates up to date.
        """
        widths = np.ones(len(coordinates))
        self.adaptive.append(widths)
        self._widths.append(_Widths(widths=widths, coordinates=coordinates))
        if refresh is None:
            refresh = self.refresh([c.node for c in coordinates])
        return Update(
            x=self.registers,
            coordinates=indices_of(coordinates),
            tasks=table([density, refresh]),
            width=widths,
            directions=np.empty((0, 0)) if directions is None else directions,
            origin=np.ones(len(coordinates)),
            status=self.status,
        )

    def guess_widths(self) -> None:
        """Start each slice width at its value's size, or at 1 on a transformed scale."""
        for widths, coordinates in self._widths:
            for i, coordinate in enumerate(coordinates):
                size = abs(self.registers[coordinate.node.index])
                widths[i] = size if coordinate.is_linear and size != 0 else 1.0
