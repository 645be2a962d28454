"""How a chain starts, where the loadings are free."""

from functools import partial
from typing import cast

import numpy as np

from ...._kernels.columns.paths import CommonDraw
from ...._kernels.moves.updates import ADAPTATION
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tasks import Program, Task, pack, run, table
from ...._model.columns.form import WideForm, find_form
from ...._model.series import Series
from ...running.machine import Machine
from ...running.tuning import WARM_UP_RATE
from .components import principal_series
from .rivals import Visit, find_rival, warn_of_rival

# The sweeps in which the parameters adjust to a guess of x, before x is first drawn.
_HELD_SWEEPS = 4
# A short run has so many sweeps to settle in, and is then judged by so many more.
_SETTLING_SWEEPS = 25
_JUDGED_SWEEPS = 8
_MOST_CHANGES_OF_MODE = 5


class FactorStart:
    """Takes a chain's first point to the mode near the principal components, before the warm-up.

    `sweep` has the tasks of a sweep, and `density` gives the log density with x integrated out. The
    short runs have their own generator, so chains with one first point all get to the same mode.
    """

    def __init__(
        self, machine: Machine, series: Series, draw: CommonDraw, sweep: list[Task], density: Task
    ) -> None:
        self._machine = machine
        self._series = series
        self._form = cast(WideForm, find_form(series))
        self._draw = draw
        self._sweep = sweep
        self._density = density
        self._whole_x = draw.solver.fields.series.fields.x[:-1]
        first = self._form.pad + 1
        self._x = self._whole_x[:, first : first + series.shape[0]]
        # The last first point, and the registers that it led to.
        self._point = np.empty(0)
        self._result = np.empty(0)

    def move_to_mode(self) -> None:
        machine = self._machine
        point = machine.registers[: machine.problem.size].copy()
        if not np.array_equal(point, self._point):
            self._result = self._search()
            self._point = point
        machine.registers[:] = self._result

    def _search(self) -> Array:
        """The registers from which to go on."""
        machine = self._machine
        first_density = machine.value_of(self._density)
        first = machine.registers.copy()
        here = self._visit(first, principal_series(self._form))
        # Initial values that are better than that are kept.
        if first_density >= here.log_density:
            here = self._visit(first, None)
        if here.log_density == -np.inf:
            return first

        unknowns = sum(self._series in c.enters for c in machine.problem.coordinates)
        for _ in range(_MOST_CHANGES_OF_MODE):
            rival = find_rival(self._form, unknowns, here, partial(self._visit, here.registers))
            if rival is None:
                break
            if not (machine.problem.seeks_best_mode and rival.is_better):
                warn_of_rival(self._series, rival)
                break
            here = rival.visit
        return here.registers

    def _visit(self, registers: Array, x: Array | None) -> Visit:
        """Make a short run from some registers and any guess of x. It leaves tuning as it was."""
        machine = self._machine
        arrays = [machine.status, *machine.adaptive]
        saved = [array.copy() for array in arrays]
        machine.registers[:] = registers
        machine.status[ADAPTATION] = WARM_UP_RATE
        if x is not None:
            self._whole_x[:] = 0.0
            self._x[:] = x
            self._draw.held[0] = _HELD_SWEEPS
        program = pack(Program(table([]), table(self._sweep), table([]), np.random.default_rng(0)))
        failed = run(program, _SETTLING_SWEEPS)
        densities = []
        for _ in range(_JUDGED_SWEEPS):
            failed = failed or run(program, 1)
            # This also sets x to its mean.
            densities.append(machine.value_of(self._density))
        for array, values in zip(arrays, saved, strict=True):
            array[...] = values
        machine.tape.callbacks.raise_pending()
        return Visit(
            log_density=-np.inf if failed else float(np.mean(densities)),
            x=np.nan_to_num(self._x),
            registers=machine.registers.copy(),
        )
