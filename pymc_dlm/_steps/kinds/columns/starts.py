"""How a chain starts, where the loadings are free."""

from typing import cast

import numpy as np

from ...._kernels.columns.paths import CommonDraw
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tasks import Program, Task, pack, run, table
from ...._model.columns.form import WideForm, find_form
from ...._model.series import Series
from ...running.machine import Machine
from .components import principal_series
from .rivals import Visit, warn_of_rival

# The sweeps in which the parameters adjust to a guess of x, before x is first drawn.
_HELD_SWEEPS = 4
# A short run has so many sweeps to settle in, and is then judged by so many more.
_SETTLING_SWEEPS = 25
_JUDGED_SWEEPS = 8


class FactorStart:
    """The warm-up begins from principal components, unless the chain's own start is better.

    `sweep` has the tasks of a sweep, and `density` gives the log density with x integrated out.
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
        self._first_point = np.empty(0)
        self._first_density = -np.inf
        self._has_searched = False

    def _hold(self, x: Array) -> None:
        self._whole_x[:] = 0.0
        self._x[:] = x
        self._draw.held[0] = _HELD_SWEEPS

    def before_warm_up(self) -> None:
        self._first_density = self._machine.value_of(self._density)
        self._first_point = self._machine.registers.copy()
        self._hold(principal_series(self._form))

    def after_warm_up(self) -> None:
        if self._first_density > self._machine.value_of(self._density):
            self._machine.registers[:] = self._first_point
        elif not self._has_searched:
            self._has_searched = True
            warn_of_rival(self._series, self._form, self._visit)

    def _visit(self, x: Array | None) -> Visit:
        """Make a short run, and then put the chain back as it was."""
        machine = self._machine
        arrays = [machine.registers, machine.status, *machine.adaptive]
        saved = [array.copy() for array in arrays]
        if x is not None:
            self._hold(x)
        # The run has its own generator, so the chain's draws do not depend on it.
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
            log_density=-np.inf if failed else float(np.mean(densities)), x=np.nan_to_num(self._x)
        )
