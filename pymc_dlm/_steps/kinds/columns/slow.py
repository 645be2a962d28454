"""Choosing, in tuning, the few coordinates that also get collapsed updates."""

import numpy as np

from ...._kernels.columns.collapsed import CollapsedSlices, slice_collapsed
from ...._kernels.runtime.tasks import Task, table
from ...running.machine import Machine
from ...running.sweeps import Watch, correlation_time, likely_slowest
from ...tracing.problem import Coordinate

# The tuning draws after which coordinates may be added, and the most that there can be.
_SCHEDULE = frozenset({130, 400})
_MOST = 12
# The history has at least and at most this many sweeps.
_FEWEST_ROWS = 100
_MOST_ROWS = 500
# A collapsed update comes in every other sweep, and then costs about as much as this many sweeps.
_PERIOD = 2
_COST = 0.7
# The correlation time that it leaves, in sweeps.
_TIME_AFTER = 4.0
_CLEAR_GAIN = 0.75
# A coordinate's interval is at first this many of the standard deviations that it has shown.
_FIRST_WIDTH = 15.0


class SlowCoordinates:
    """A `Tuner`. It adds the coordinates whose updates save more sweeps than they cost.

    `density` is theirs with x integrated out.
    """

    schedule = _SCHEDULE

    def __init__(self, machine: Machine, coordinates: list[Coordinate], density: Task) -> None:
        self._machine = machine
        self._coordinates = coordinates
        self._watch = Watch(machine, coordinates, _MOST_ROWS)
        self.fields = CollapsedSlices(
            registers=machine.registers,
            density=table([density]),
            rng=np.random.default_rng(0),
            chosen=np.full(_MOST, -1.0),
            widths=np.ones(_MOST),
            period=_PERIOD,
            clock=np.zeros(1),
            origin=np.zeros(1),
            status=machine.status,
        )
        machine.adaptive += [self.fields.chosen, self.fields.widths, self.fields.clock]
        self._task = machine.bind(slice_collapsed, self.fields)

    def start(self, rng: np.random.Generator) -> None:
        pass

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        rows = self._watch.recent()
        # After the last fit, nothing could judge the new sweep.
        if is_last or len(rows) < _FEWEST_ROWS:
            return
        chosen, widths = self.fields.chosen, self.fields.widths
        times = {j: correlation_time(rows[:, j]) for j in likely_slowest(rows)}
        new = [j for j in times if self._coordinates[j].node.index not in chosen]
        new.sort(key=lambda j: -times[j])
        floor = max([_TIME_AFTER, *(time for j, time in times.items() if j not in new)])

        # The cost of an effective draw, if the slowest n are added.
        before = int((chosen >= 0).sum())
        slowest_left = np.maximum([*(times[j] for j in new), floor], floor)[: _MOST - before + 1]
        costs = (1 + (before + np.arange(len(slowest_left))) * _COST / _PERIOD) * slowest_left
        # The estimates are noisy, so a change must promise a clear gain.
        added = new[: costs.argmin()] if costs.min() < _CLEAR_GAIN * costs[0] else []
        for n, j in enumerate(added, start=before):
            chosen[n] = self._coordinates[j].node.index
            widths[n] = _FIRST_WIDTH * rows[:, j].std()
        if added:
            Watch.restart_all(self._machine)

    def extra_tasks(self) -> list[Task]:
        return [self._task, self._watch.task]
