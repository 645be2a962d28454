"""One chain's compiled program, and what it learns in tuning."""

from itertools import pairwise
from typing import Any

import numba
import numpy as np
from pymc.exceptions import SamplingError

from .._kernels import tape
from .._kernels.jit import Array
from .._kernels.recording import record_draws
from .._kernels.system import System
from .._kernels.tasks import Program, Record, Task, pack, run, table
from .._kernels.updates import ADAPTATION, PROPOSED
from .._model.axes import MATRICES
from .._model.checks import explain_draw
from .._model.variable import determined_states
from .collapsed_moves import BlockMove, MarginalSlice
from .constant import check_constant_series
from .machine import Machine
from .path_moves import SINGLE_MOVE, States, read_path, write_path
from .plans import Plan
from .problem import Problem, Series

Point = dict[str, Any]
_WARM_UP_SWEEPS, _WARM_UP_RATE, _TUNING_RATE = 10, 0.5, 0.05
# The tuning draws after which proposals are fitted again, as they are at the end of tuning.
_REFITS = frozenset({40, 150, 450, 1500, 4000, 10_000})


class _Path:
    """A path that is in the model: its buffer, and how it becomes a value variable."""

    def __init__(self, problem: Problem, series: list[Series]) -> None:
        dlm, (T, _, p) = series[0].dlm, series[0].shape
        self.name, self.series = problem.model.rvs_to_values[dlm.path].name, series
        self.buffer = np.zeros((len(series), T, p))
        batch = tuple(n + 1 for n in series[-1].position)
        self.shape = (*batch, T) if dlm.labels.is_scalar_state else (*batch, T, p)
        marks = np.broadcast_to(problem.trace(determined_states(dlm.inputs)), (*batch, T, p))
        self.unused = marks.reshape(self.buffer.shape) if marks.any() else None

    def value(self, rng: np.random.Generator) -> Array:
        value = self.buffer.copy()
        if self.unused is not None:
            value[self.unused] = rng.standard_normal(self.unused.sum())
        return value.reshape(self.shape)


class Chain:
    """Runs a plan. `memory` is everything that it carries from one draw to the next."""

    def __init__(self, problem: Problem, plan: Plan, sweeps: int) -> None:
        self.problem, self.plan, self.sweeps = problem, plan, sweeps
        machine = self.machine = Machine(problem)
        self.status, self._raise_pending = machine.status, problem.tape.callbacks.raise_pending
        self._incoming, self._examples = np.zeros(problem.size), machine.registers.copy()
        self._inputs = [
            (name, self._incoming[at].reshape(shape)) for name, at, shape in problem.layout
        ]
        self._outputs = [
            (name, machine.registers[at].reshape(shape))
            for name, at, shape in problem.layout[: len(problem.densities.owned)]
        ]
        inputs = tape.Inputs(
            machine.registers,
            problem.tape.code(),
            self._incoming,
            machine.known,
            self.status[PROPOSED:],
        )
        self._load = machine.bind(tape.load_point, inputs)
        self._before, self._after = [self._load], []
        self._paths = [
            _Path(problem, [s for s in problem.series if s.dlm is dlm])
            for dlm in problem.scope.dlms
            if dlm.path is not None
        ]
        moves = list(plan.moves)
        last = moves[-1] if moves else None
        for path in self._paths:
            pairs = list(zip(path.series, path.buffer, strict=True))
            self._after += [write_path(machine, *pair) for pair in pairs]
            if isinstance(last, States) and last.smoother == SINGLE_MOVE:
                self._inputs.append((path.name, path.buffer.reshape(path.shape)))
                self._before += [read_path(machine, *pair) for pair in pairs]
        self._blocks = [move for move in moves if isinstance(move, BlockMove)]
        if self._blocks and isinstance(last, States) and not last.censored:
            # No collapsed move reads the path, so one draw at the end is enough.
            self._after = moves.pop().tasks(machine) + self._after
        self._moves = [(m, None if isinstance(m, BlockMove) else m.tasks(machine)) for m in moves]
        self._proposals = [block.proposal(machine) for block in self._blocks]
        self._warm_up = [t for c in problem.coordinates for t in MarginalSlice(c).tasks(machine)]
        # Binding the tasks compiles them now, and not in each worker process.
        self._sweep_tasks()

        # Data that can change may be placeholders, until a chain starts on them.
        if not problem.trace.shared:
            check_constant_series(machine)

        # How many draws the chain has made, and how many of them were in tuning and not yet fitted.
        self._progress = np.zeros(2)
        self._arrays = [self._progress, *machine.adaptive]
        self._fresh = self.memory
        self._program: Record | None = None
        # The generator with which the last draw was made, if the next needs no preparing.
        self._ready_for: np.random.Generator | None = None

    @property
    def memory(self) -> Array:
        return np.concatenate([array.ravel() for array in self._arrays])

    @memory.setter
    def memory(self, memory: Array | None) -> None:
        if memory is None or len(memory) != len(self._fresh):
            memory = self._fresh
        first = 0
        for array in self._arrays:
            array.flat = memory[first : first + array.size]
            first += array.size
        # An interrupted run may have left the registers half done, so the next point loads anew.
        self.machine.registers[: self.problem.size] = np.nan
        self.machine.known[0], self._program, self._ready_for = np.nan, None, None

    def _sweep_tasks(self) -> list[Task]:
        found = [task for move, tasks in self._moves for task in tasks or move.tasks(self.machine)]
        # To a Metropolis move an interrupt is just a rejection, so this pulse ends the run.
        return [self.machine.pulse(100), *found]

    def _check(self, failed: int) -> None:
        self._raise_pending()
        if failed:
            raise SamplingError(f"{self.problem.title} cannot go on: {self._diagnose(failed)}.")

    def _diagnose(self, failed: int) -> str:
        problem, registers = self.problem, self.machine.registers
        with np.errstate(all="ignore"):
            for series in problem.series:
                arrays = [
                    problem.values(series.arrays[k], registers).copy() for k in ("y", *MATRICES)
                ]
                y, system = arrays[0], System._make([*arrays[1:], series.start])
                if reason := explain_draw(system, y, series.dlm.labels):
                    return f"in {series.name}, {reason}"
        for term, factors in problem.terms.items():
            if not np.isfinite(registers[term.index]):
                return (
                    f"the density of {factors[0]} is zero at the current point. Try other initvals"
                )
        return (
            f"{self.machine.name_of(failed)} failed, because a variance reached 0 or infinity, or "
            "the posterior is improper. Check the priors, or use Auto"
        )

    def _begin(self, rng: np.random.Generator, tune: bool) -> None:
        """Prepare a chain: collapsed slice steps bring it in from a bad start, and find its scales.

        Without tuning, the chain keeps its own start.
        """
        if self.problem.trace.shared:
            self.machine.registers[:] = self._examples
            check_constant_series(self.machine)
            self.machine.registers[: self.problem.size] = np.nan
        load = table([self._load])
        program = pack(Program(load, table(self._warm_up), table([]), rng))
        self._check(run(program, 0))
        self.machine.guess_widths()
        self.status[ADAPTATION] = _WARM_UP_RATE
        if tune or self._proposals:
            self._check(run(program, _WARM_UP_SWEEPS))
        for proposal in self._proposals:
            try:
                proposal.start(rng)
            finally:
                self._raise_pending()
        if tune:
            self._incoming[:] = self.machine.registers[: self.problem.size]
        self.machine.known[0] = np.nan

    def _refit(self, rng: np.random.Generator, is_last: bool) -> None:
        for proposal in self._proposals:
            # A second antithetic sweep would bring the chain back towards where the draw began.
            proposal.refit(rng, is_last, may_mirror=self.sweeps == 1)
        if self._program and not np.array_equal(
            self._program.fields.sweep, table(self._sweep_tasks())
        ):
            self._program = None

    def _prepare(self, rng: np.random.Generator, tune: bool) -> None:
        """Do the tuning that is due before a draw, and bring the program up to date."""
        progress = self._progress
        if tune or progress[1] or not progress[0]:
            if not progress[0]:
                self._begin(rng, tune)
            elif self._proposals and (not tune or progress[0] in _REFITS):
                self._refit(rng, is_last=not tune)
            progress[0] += 1
            progress[1] = tune
        if self._program is None or self._program.fields.rng is not rng:
            before, sweep, after = map(table, (self._before, self._sweep_tasks(), self._after))
            self._program = pack(Program(before, sweep, after, rng))
            # Going straight to the compiled function spares Numba's look at the types.
            self._driver = run.compile((numba.typeof(self._program), numba.int64))
        self.status[ADAPTATION] = _TUNING_RATE if tune else 0.0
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
        if tune or rng is not self._ready_for:
            self._prepare(rng, tune)
        self._check(self._driver(self._program, self.sweeps))
        new = {**point}
        for name, view in self._outputs:
            new[name] = view.copy()
        for path in self._paths:
            new[path.name] = path.value(rng)
        return new

    def sample(self, point: Point, rng: np.random.Generator, tune: int, draws: int) -> Point:
        """The same draws as from calling `draw`, stacked, with the loop compiled between refits."""
        if self._paths:
            points = [point := self.draw(point, rng, i < tune) for i in range(tune + draws)][tune:]
            return {name: np.array([x[name] for x in points]) for name in point}
        registers, trace = self.machine.registers, np.empty((tune + draws, self.problem.size))
        stops = sorted({0, tune, tune + draws, *(n for n in _REFITS if n < tune)})
        for first, stop in pairwise(stops):
            point = self.draw(point, rng, first < tune)
            trace[first] = registers[: self.problem.size]
            self._check(
                record_draws(self._program, self.sweeps, registers, trace[first + 1 : stop])
            )
            self._progress[0] += stop - first - 1
            point |= {name: view.copy() for name, view in self._outputs}
        layout = self.problem.layout
        return {name: trace[tune:, at].reshape(draws, *shape) for name, at, shape in layout}
