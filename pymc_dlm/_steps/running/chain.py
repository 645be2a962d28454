"""One chain's compiled program: from a point to the next."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import numba
import numpy as np

from ..._kernels.moves.updates import PROPOSED
from ..._kernels.runtime.history import store_draws
from ..._kernels.runtime.jit import Array, Indices
from ..._kernels.runtime.tape import Incoming, load_point
from ..._kernels.runtime.tasks import Packed, Program, Task, pack, run, table
from ..._model.lookup import Dlm
from ..kinds.buffers import PathVariable
from ..kinds.signals.unbounded import find_ceilings
from ..kinds.signals.workspace import SignalWorkspace
from ..moves.collapsed import MarginalSlice
from ..moves.protocol import Move, State
from ..planning.plans import Plan, workspace_types
from ..tracing.problem import Problem
from .failures import check_run
from .machine import Machine
from .sweeps import SweepTuner
from .tuning import Tuning

Point = dict[str, Any]


def _split_sweep(moves: Sequence[Move]) -> tuple[Sequence[Move], Sequence[Move]]:
    """The moves of a sweep, and the last ones that are needed only once, after all sweeps.

    Those draw something that each sweep leaves stale, and that no move reads.
    """
    needed = stale = State.NOTHING
    for move in moves:
        needed, stale = needed | move.needs, stale | move.stale
    n = len(moves)
    while n and moves[n - 1].updates in stale & ~needed:
        n -= 1
    return moves[:n], moves[n:]


class Chain:
    """Runs a plan, with this many sweeps a draw or else the plan's own."""

    def __init__(self, problem: Problem, plan: Plan, sweeps: int | None) -> None:
        self.problem, self.sweeps = problem, sweeps or plan.sweeps
        values = [x for move in plan.moves for x in move.values()]
        machine = self.machine = Machine(problem, workspace_types(problem, plan.moves), values)
        self.status, incoming = machine.status, np.zeros(problem.size)
        self._inputs = [(name, incoming[at].reshape(shape)) for name, at, shape in problem.layout]
        self._outputs = [
            (name, machine.registers[at].reshape(shape), variable.type.dtype)
            for (name, at, shape), variable in zip(
                problem.layout, problem.densities.owned, strict=False
            )
        ]
        code, tallies = problem.tape.code(), self.status[PROPOSED:]
        point = Incoming(machine.registers, code, incoming, machine.known, tallies)
        load = machine.bind(load_point, point)
        each, once = _split_sweep(plan.moves)
        self._before, self._after = [load], [task for m in once for task in m.tasks(machine)]
        self._paths = [PathVariable(problem, x) for x in problem.scope.dlms if x.path is not None]
        for path in self._paths:
            pairs = list(zip(path.series, path.buffer, strict=True))
            self._after += [machine.spaces[series].write_path(theta) for series, theta in pairs]
            if State.PATH in plan.moves[0].needs:
                self._inputs.append((path.name, path.buffer.reshape(path.shape)))
                self._before += [machine.general(series).read_path(x) for series, x in pairs]
        keep = [task for dlm in problem.scope.signals for task in self._add_signal(dlm)]
        # Binding the tasks compiles them now, and not in each worker process.
        self._moves = [(move.tasks(machine), move.tuner(machine)) for move in each]
        self._sweep_tuner = (
            SweepTuner(machine, plan.sweeps) if plan.tunes_sweeps and not sweeps else None
        )
        self._moves += [([], self._sweep_tuner)]
        self._sweep()
        # The last moves draw the latent values, which the others need.
        warm_up = [task for move in each[::-1] for task in move.warm_up(machine)]
        sliced = [MarginalSlice(c) for c in problem.coordinates if c not in plan.unsliced]
        warm_up = [*warm_up, *(task for move in sliced for task in move.tasks(machine)), *warm_up]
        tuners = [tuner for _, tuner in self._moves if tuner]
        self._incoming, self._ceilings = incoming, find_ceilings(machine)
        self.tuning = Tuning(machine, tuners, warm_up, load, incoming, keep)
        self._program: Packed | None = None
        # The generator with which the last draw was made, if the next needs no preparing.
        self._ready_for: np.random.Generator | None = None

    def _add_signal(self, dlm: Dlm) -> list[Task]:
        """Read a signal from each point and write it to the next. Returns the tasks that write."""
        variable, sending = PathVariable(self.problem, dlm), []
        self._paths.append(variable)
        self._inputs.append((variable.name, variable.buffer.reshape(variable.shape)))
        for series, x in zip(variable.series, variable.buffer, strict=True):
            space = cast(SignalWorkspace, self.machine.spaces[series])
            self._before += space.receive(x)
            sending += space.send(x)
        self._after += sending
        return sending

    def restore(self, memory: Array | None) -> None:
        """Go back to what `tuning.memory` was, or to the beginning."""
        self.tuning.restore(memory)
        self.sweeps = self._sweep_tuner.sweeps(False) if self._sweep_tuner else self.sweeps
        self._program = self._ready_for = None

    def _sweep(self) -> Indices:
        # To a Metropolis move an interrupt is just a rejection, so this pulse ends the run.
        found = [self.machine.pulse(100)]
        for tasks, tuner in self._moves:
            found += [*tasks, *tuner.extra_tasks()] if tuner else tasks
        return table(found)

    def _prepare(self, rng: np.random.Generator, tune: bool) -> None:
        """Do the tuning that is due before a draw, and bring the program up to date."""
        refits, program = self.tuning.before_draw(rng, tune, self.sweeps), self._program
        if (
            program is None
            or program.fields.rng is not rng
            or (refits and not np.array_equal(program.fields.sweep, self._sweep()))
        ):
            self._program = pack(
                Program(table(self._before), self._sweep(), table(self._after), rng)
            )
            # Going straight to the compiled function spares Numba's look at the types.
            self._driver = run.compile((numba.typeof(self._program), numba.int64))
        self.sweeps = self._sweep_tuner.sweeps(tune) if self._sweep_tuner else self.sweeps
        self._ready_for = None if tune else rng

    def _check_point(self, point: Point) -> None:
        for name, buffer in self._inputs:
            if np.shape(point[name]) != buffer.shape:
                raise ValueError(
                    f"{name} has shape {np.shape(point[name])} in the point, but {buffer.shape} in "
                    "the model."
                )

    def draw(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        """The next point, in new arrays. `status` then holds this draw's tallies."""
        if self._program is None:
            self._check_point(point)
        for name, buffer in self._inputs:
            buffer[...] = point[name]
        if tune and not self.tuning.progress[0]:
            for ceiling in self._ceilings:
                ceiling.impose(self._incoming)
        if tune or rng is not self._ready_for:
            self._prepare(rng, tune)
        check_run(self.machine, self._driver(self._program, self.sweeps))
        new = {**point}
        for name, view, dtype in self._outputs:
            new[name] = view.astype(dtype)
        for path in self._paths:
            new[path.name] = path.value(rng)
        return new

    def sample(self, point: Point, rng: np.random.Generator, tune: int, draws: int) -> Point:
        """The same draws as from calling `draw`, stacked, with the loop compiled between refits."""
        if self._paths:
            points = [point := self.draw(point, rng, i < tune) for i in range(tune + draws)][tune:]
            return {name: np.array([x[name] for x in points]) for name in point}
        registers, trace = self.machine.registers, np.empty((tune + draws, self.problem.size))
        stops = sorted({0, tune, tune + draws, *(n for n in self.tuning.schedule if n < tune)})
        for first, stop in pairwise(stops):
            point = self.draw(point, rng, first < tune)
            trace[first] = registers[: self.problem.size]
            check_run(
                self.machine,
                store_draws(self._program, self.sweeps, registers, trace[first + 1 : stop]),
            )
            self.tuning.progress[0] += stop - first - 1
            point |= {name: view.astype(dtype) for name, view, dtype in self._outputs}
        layout = self.problem.layout
        return {name: trace[tune:, at].reshape(draws, *shape) for name, at, shape in layout}
