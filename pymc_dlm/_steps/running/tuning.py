"""What a chain learns, and when."""

import numpy as np

from ..._kernels.moves.updates import ADAPTATION
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import Program, Task, pack, run, table
from ..existence.checks import check_posterior_exists
from ..kinds.signals.starts import note_starts
from ..moves.protocol import Tuner
from .failures import check_run
from .machine import Machine

_WARM_UP_SWEEPS, _WARM_UP_RATE, _TUNING_RATE = 10, 0.5, 0.05
# The warm-up is half as long where a series' likelihood takes more nanoseconds than this.
_COSTLY = 200_000


class Tuning:
    """`load` is the task that reads the point in `incoming`, and `keep` write the rest of a point.

    `warm_up` is one sweep of those that bring a chain in from its start.
    """

    def __init__(
        self,
        machine: Machine,
        tuners: list[Tuner],
        warm_up: list[Task],
        load: Task,
        incoming: Array,
        keep: list[Task],
    ) -> None:
        self.machine, self.tuners, self._load, self._incoming = machine, tuners, load, incoming
        self.schedule = frozenset[int]().union(*(tuner.schedule for tuner in tuners))
        self._warm_up, self._keep = warm_up, keep
        # How many draws the chain has made, and whether the last was in tuning.
        self.progress = np.zeros(2)
        self._arrays = [self.progress, *machine.adaptive]
        self._fresh, self._examples = self.memory, machine.registers.copy()
        # Data that can change may be placeholders, until a chain starts on them.
        if not machine.problem.trace.shared:
            check_posterior_exists(machine)

    @property
    def memory(self) -> Array:
        """Everything that a chain carries from one draw to the next."""
        return np.concatenate([array.ravel() for array in self._arrays])

    def restore(self, memory: Array | None) -> None:
        if memory is None or len(memory) != len(self._fresh):
            memory = self._fresh
        first = 0
        for array in self._arrays:
            array.flat = memory[first : first + array.size]
            first += array.size
        self._unload()

    def _unload(self) -> None:
        """Make the next point load anew, since the registers may be half done."""
        self.machine.registers[: len(self._incoming)] = np.nan
        for cache in self.machine.caches:
            cache[:] = np.nan

    def _begin(self, rng: np.random.Generator, tune: bool) -> None:
        """Collapsed slice steps bring a chain in from a bad start, and find its scales.

        Without tuning, the chain keeps its own start.
        """
        machine = self.machine
        if machine.problem.trace.shared:
            machine.registers[:] = self._examples
            check_posterior_exists(machine)
            self._unload()
        program = pack(Program(table([self._load]), table(self._warm_up), table([]), rng))
        check_run(machine, run(program, 0))
        note_starts(machine)
        machine.guess_widths()
        machine.status[ADAPTATION] = _WARM_UP_RATE
        is_costly = machine.cost(machine.spaces) > _COSTLY * len(machine.spaces)
        if tune or self.tuners:
            check_run(machine, run(program, _WARM_UP_SWEEPS // (1 + is_costly)))
        for tuner in self.tuners:
            try:
                tuner.start(rng)
            finally:
                machine.tape.callbacks.raise_pending()
        if tune:
            self._incoming[:] = machine.registers[: len(self._incoming)]
            for task in self._keep:
                machine.value_of(task)
        machine.known[0] = np.nan

    def before_draw(self, rng: np.random.Generator, tune: bool, sweeps: int) -> bool:
        """Do the tuning that is due, and say whether the tuners have fitted again."""
        progress, refits = self.progress, False
        if tune or progress[1] or not progress[0]:
            if not progress[0]:
                self._begin(rng, tune)
            elif refits := not tune or progress[0] in self.schedule:
                for tuner in self.tuners:
                    if not tune or progress[0] in tuner.schedule:
                        tuner.refit(rng, not tune, sweeps)
            progress[0] += 1
            progress[1] = tune
        self.machine.status[ADAPTATION] = _TUNING_RATE if tune else 0.0
        return refits
