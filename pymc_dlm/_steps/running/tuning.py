"""What a chain learns, and when.

Before its first draw, a chain makes a few sweeps of a warm-up, and its tuners make their first
fits. Each tuner then fits again on its own schedule, and once more when PyMC ends tuning.
"""

import numpy as np

from ..._kernels.moves.updates import ADAPTATION
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import Program, Task, pack, run, table
from ..existence.checks import check_posterior_exists
from ..moves.protocol import Tuner
from .failures import check_run
from .machine import Machine
from .points import PointExchange

_WARM_UP_SWEEPS = 10
# The warm-up is half as long where a series' likelihood takes more nanoseconds than this.
_COSTLY = 200_000
# How quickly slice widths and step sizes adapt.
WARM_UP_RATE = 0.5
_TUNING_RATE = 0.05
# The entries of `Tuning._progress`: the draws so far, and whether the last one was in tuning.
_DRAWS, _WAS_TUNING = range(2)


class Tuning:
    """One chain's warm-up and tuning. `warm_up` has the tasks of one sweep of the warm-up."""

    def __init__(
        self, machine: Machine, exchange: PointExchange, tuners: list[Tuner], warm_up: list[Task]
    ) -> None:
        self.machine = machine
        self.tuners = tuners
        self.schedule = frozenset[int]().union(*(tuner.schedule for tuner in tuners))
        self._exchange = exchange
        self._warm_up = warm_up
        kinds = machine.problem.kinds
        self._start_limits = [limit for kind in kinds for limit in kind.start_limits(machine)]

        self._progress = np.zeros(2)
        self._arrays = [self._progress, *machine.adaptive]
        self._fresh_memory = self.memory
        self._example_registers = machine.registers.copy()
        # Data that can change may be placeholders, so those are checked when a chain starts.
        if not machine.problem.has_mutable_data:
            check_posterior_exists(machine)

    @property
    def memory(self) -> Array:
        """Everything that a chain carries from one draw to the next, besides its point."""
        return np.concatenate([array.ravel() for array in self._arrays])

    def restore(self, memory: Array | None) -> None:
        """Go back to an earlier `memory`. One of other data, with another size, is of no use."""
        if memory is None or len(memory) != len(self._fresh_memory):
            memory = self._fresh_memory
        first = 0
        for array in self._arrays:
            array.flat = memory[first : first + array.size]
            first += array.size
        self.machine.forget_point()

    def count_draws(self, draws: int) -> None:
        """Count draws that were made without `before_draw`."""
        self._progress[_DRAWS] += draws

    def before_draw(self, rng: np.random.Generator, tune: bool, sweeps: int) -> bool:
        """Do the tuning that is due, and say whether any tuner has fitted again."""
        draws = self._progress[_DRAWS]
        is_last = not tune and bool(self._progress[_WAS_TUNING])
        due = []
        if draws == 0:
            self._begin(rng, tune)
        elif is_last:
            due = self.tuners
        elif tune and draws in self.schedule:
            due = [tuner for tuner in self.tuners if draws in tuner.schedule]
        for tuner in due:
            tuner.refit(rng, is_last, sweeps)

        if draws == 0 or tune or is_last:
            self._progress[_DRAWS] += 1
            self._progress[_WAS_TUNING] = tune
        self.machine.status[ADAPTATION] = _TUNING_RATE if tune else 0.0
        return bool(due)

    def _begin(self, rng: np.random.Generator, tune: bool) -> None:
        """Warm up from the first point. Without tuning, the chain then goes back to that point."""
        machine = self.machine
        if tune:
            for limit in self._start_limits:
                limit(self._exchange.incoming)
        if machine.problem.has_mutable_data:
            machine.registers[:] = self._example_registers
            check_posterior_exists(machine)
            machine.forget_point()

        load = table([self._exchange.load_registers])
        check_run(machine, run(pack(Program(load, table([]), table([]), rng)), 0))
        for kind in machine.problem.kinds:
            kind.begin_chain(machine)
        machine.guess_widths()
        machine.status[ADAPTATION] = WARM_UP_RATE
        if tune or self.tuners:
            program = pack(Program(table([]), table(self._warm_up), table([]), rng))
            check_run(machine, run(program, self._warm_up_sweeps()))

        for tuner in self.tuners:
            try:
                tuner.start(rng)
            finally:
                machine.tape.callbacks.raise_pending()
        if tune:
            self._keep_warm_point()
        machine.known[0] = np.nan

    def _warm_up_sweeps(self) -> int:
        series = self.machine.spaces
        is_costly = self.machine.cost(series) > _COSTLY * len(series)
        return _WARM_UP_SWEEPS // 2 if is_costly else _WARM_UP_SWEEPS

    def _keep_warm_point(self) -> None:
        """Make the first draw start from where the warm-up ended."""
        incoming = self._exchange.incoming
        incoming[:] = self.machine.registers[: len(incoming)]
        for connection in self._exchange.connections:
            if connection.is_warmed_up:
                for task in connection.store:
                    self.machine.value_of(task)
