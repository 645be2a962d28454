"""One chain's compiled program, which goes from a point to the next."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np

from ..._kernels.runtime.history import store_draws
from ..._kernels.runtime.jit import Array, Indices
from ..._kernels.runtime.tasks import Packed, Program, Task, pack, run, table
from ..._types import Point
from ..moves.collapsed import MarginalSlice
from ..moves.protocol import Move, State, Tuner
from ..planning.plans import Plan, workspace_types
from ..tracing.problem import Problem
from .failures import check_run
from .machine import Machine
from .points import PointExchange
from .sweeps import SweepTuner
from .tuning import Tuning

# The nanoseconds that a sweep takes at the least.
_LEAST_SWEEP_COST = 100


class _BoundMove(NamedTuple):
    """A move, bound to the machine."""

    tasks: list[Task]
    tuner: Tuner | None


def _split_sweep(moves: Sequence[Move]) -> tuple[Sequence[Move], Sequence[Move]]:
    """The moves of a sweep, and the last ones that are needed only once, after all sweeps.

    Those draw something that each sweep leaves stale, and that no move needs.
    """
    needed = State.NOTHING
    stale = State.NOTHING
    for move in moves:
        needed |= move.needs
        stale |= move.stale
    unused = stale & ~needed
    n = len(moves)
    while n > 0 and moves[n - 1].updates in unused:
        n -= 1
    return moves[:n], moves[n:]


class Chain:
    """Runs a plan, with this many sweeps a draw or else the plan's own.

    A draw is one call of compiled code. It runs the tasks that load the point, then those of a
    sweep as often as needed, and then those that store the results.
    """

    def __init__(self, problem: Problem, plan: Plan, sweeps: int | None) -> None:
        self.problem = problem
        self.sweeps = sweeps or plan.sweeps
        values = [x for move in plan.moves for x in move.values()]
        machine = Machine(problem, workspace_types(problem, plan.moves), values)
        self.machine = machine
        self._exchange = PointExchange(machine, plan.moves)

        # Binding the tasks compiles them now, and not in each worker process.
        in_sweep, after_sweeps = _split_sweep(plan.moves)
        self._before = [self._exchange.load_registers]
        self._after = [task for move in after_sweeps for task in move.tasks(machine)]
        for connection in self._exchange.connections:
            self._before += connection.load
            self._after += connection.store
        self._moves = [_BoundMove(move.tasks(machine), move.tuner(machine)) for move in in_sweep]
        self._sweep_tuner = None
        if plan.tunes_sweeps and sweeps is None:
            self._sweep_tuner = SweepTuner(machine, plan.sweeps, watches_all=plan.watches_all)
            self._moves.append(_BoundMove(tasks=[], tuner=self._sweep_tuner))
        self._sweep_table()

        self.tuning = Tuning(
            machine,
            self._exchange,
            tuners=[move.tuner for move in self._moves if move.tuner is not None],
            warm_up=self._warm_up_sweep(plan, in_sweep),
        )
        self._program: Packed | None = None
        # The generator with which the last draw was made, if the next needs no preparing.
        self._ready_for: np.random.Generator | None = None

    def _warm_up_sweep(self, plan: Plan, moves: Sequence[Move]) -> list[Task]:
        """A slice update of each coordinate, between two rounds of the moves' warm-ups."""
        # The last moves draw the latent values, which the others need.
        of_moves = [task for move in reversed(moves) for task in move.warm_up(self.machine)]
        slices = []
        for coordinate in self.problem.coordinates:
            if coordinate not in plan.warmed_by_kinds:
                slices += MarginalSlice(coordinate).tasks(self.machine)
        return [*of_moves, *slices, *of_moves]

    def _sweep_table(self) -> Indices:
        """The tasks of one sweep, as tuning has them now."""
        # To a Metropolis move an interrupt is just a rejection, so this pulse ends the run.
        tasks = [self.machine.pulse(_LEAST_SWEEP_COST)]
        for move in self._moves:
            tasks += move.tasks
            if move.tuner is not None:
                tasks += move.tuner.extra_tasks()
        return table(tasks)

    def restore(self, memory: Array | None) -> None:
        """Go back to what `tuning.memory` was, or to the beginning."""
        self.tuning.restore(memory)
        self._update_sweeps(tune=False)
        self._program = None
        self._ready_for = None

    def _update_sweeps(self, *, tune: bool) -> None:
        if self._sweep_tuner is not None:
            self.sweeps = self._sweep_tuner.sweeps(tune)

    def _is_outdated(self, rng: np.random.Generator, *, has_refitted: bool) -> bool:
        """Whether the program must be made again."""
        if self._program is None or self._program.fields.rng is not rng:
            return True
        return has_refitted and not np.array_equal(self._program.fields.sweep, self._sweep_table())

    def _prepare(self, rng: np.random.Generator, tune: bool) -> None:
        """Do the tuning that is due before a draw, and bring the program up to date."""
        has_refitted = self.tuning.before_draw(rng, tune, self.sweeps)
        if self._is_outdated(rng, has_refitted=has_refitted):
            program = Program(table(self._before), self._sweep_table(), table(self._after), rng)
            self._program = pack(program)
            # Going straight to the compiled function spares Numba's look at the types.
            self._driver = run.compile((numba.typeof(self._program), numba.int64))
        self._update_sweeps(tune=tune)
        self._ready_for = None if tune else rng

    def draw(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        """The next point, in new arrays. `machine.status` then holds this draw's tallies."""
        if self._program is None:
            self._exchange.check(point)
        self._exchange.read(point)
        if tune or rng is not self._ready_for:
            self._prepare(rng, tune)
        check_run(self.machine, self._driver(self._program, self.sweeps))
        return self._exchange.updated(point, rng)

    def sample(self, point: Point, rng: np.random.Generator, tune: int, draws: int) -> Point:
        """The same draws as from calling `draw`, without those of tuning, stacked."""
        if not self._exchange.connections:
            return self._sample_registers(point, rng, tune, draws)
        kept = []
        for i in range(tune + draws):
            point = self.draw(point, rng, tune=i < tune)
            if i >= tune:
                kept.append(point)
        return {name: np.array([x[name] for x in kept]) for name in point}

    def _sample_registers(
        self, point: Point, rng: np.random.Generator, tune: int, draws: int
    ) -> Point:
        """Where the registers hold the whole point, compiled code loops between the refits."""
        registers = self.machine.registers
        trace = np.empty((tune + draws, self.problem.size))
        refits = [n for n in self.tuning.schedule if n < tune]
        for first, stop in pairwise(sorted({0, tune, tune + draws, *refits})):
            point = self.draw(point, rng, tune=first < tune)
            trace[first] = registers[: self.problem.size]
            rest = trace[first + 1 : stop]
            check_run(self.machine, store_draws(self._program, self.sweeps, registers, rest))
            self.tuning.count_draws(len(rest))
            point = self._exchange.updated(point, rng)
        return {
            slot.name: trace[tune:, slot.registers].reshape(draws, *slot.shape)
            for slot in self.problem.layout
        }
