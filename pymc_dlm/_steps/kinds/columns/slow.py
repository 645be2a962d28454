"""Choosing, in tuning, the few coordinates that also get collapsed updates."""

import numpy as np

from ...._kernels.columns.collapsed import CollapsedUpdates, update_collapsed
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tasks import Task, table
from ...running.machine import Machine
from ...running.sweeps import Watch, correlation_time, likely_slowest
from ...tracing.problem import Coordinate

# The tuning draws after which proposals are fitted. Coordinates may be added at all but the last.
_SCHEDULE = (130, 300, 440)
_MOST = 12
# The history has at least and at most this many sweeps.
_FEWEST_ROWS = 100
_MOST_ROWS = 500
# A slice update comes in every other sweep.
_PERIOD = 2
# A coordinate's updates add about this share to a sweep's time, and leave this correlation time.
_COST = 0.35
_TIME_AFTER = 4.0
_CLEAR_GAIN = 0.75
# A coordinate's interval is at first this many of the standard deviations that it has shown.
_FIRST_WIDTH = 15.0
_FIRST_ACCEPTANCE = 0.65


class SlowCoordinates:
    """A `Tuner`. It adds the coordinates whose updates save more sweeps than they cost.

    `density` is theirs with x integrated out.
    """

    schedule = frozenset(_SCHEDULE)

    def __init__(self, machine: Machine, coordinates: list[Coordinate], density: Task) -> None:
        self._machine = machine
        self._coordinates = coordinates
        self._watch = Watch(machine, coordinates, _MOST_ROWS)
        fields = CollapsedUpdates(
            registers=machine.registers,
            density=table([density]),
            refresh=table([machine.refresh([c.node for c in coordinates])]),
            rng=np.random.default_rng(0),
            chosen=np.full(_MOST, -1.0),
            centres=np.zeros(_MOST),
            scales=np.zeros(_MOST),
            acceptance=np.full(_MOST, _FIRST_ACCEPTANCE),
            widths=np.ones(_MOST),
            period=_PERIOD,
            clock=np.zeros(1),
            origin=np.zeros(1),
            status=machine.status,
        )
        self.fields = fields
        self._task = machine.bind(update_collapsed, fields)
        self._refits = np.zeros(1)
        machine.adaptive += [fields.chosen, fields.centres, fields.scales, fields.acceptance]
        machine.adaptive += [fields.widths, fields.clock, self._refits]

    def start(self, rng: np.random.Generator) -> None:
        pass

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        self._refits[0] += 1
        rows = self._watch.recent()
        if len(rows) < _FEWEST_ROWS:
            return
        # After the last fit, nothing could judge a new kind of update.
        has_changed = self._fit_proposals(rows, only_old=is_last)
        if not is_last and self._refits[0] < len(_SCHEDULE):
            has_changed |= self._add_slowest(rows)
        if has_changed:
            Watch.restart_all(self._machine)

    def _fit_proposals(self, rows: Array, *, only_old: bool) -> bool:
        """Fit those of the chosen coordinates, and say whether any is new."""
        fields = self.fields
        columns = {c.node.index: j for j, c in enumerate(self._coordinates)}
        had_proposals = fields.scales > 0
        for n in np.flatnonzero(had_proposals if only_old else fields.chosen >= 0):
            values = rows[:, columns[int(fields.chosen[n])]]
            fields.centres[n] = np.median(values)
            fields.scales[n] = values.std()
        return bool(((fields.scales > 0) != had_proposals).any())

    def _add_slowest(self, rows: Array) -> bool:
        """Say whether any was added."""
        chosen, widths = self.fields.chosen, self.fields.widths
        times = {j: correlation_time(rows[:, j]) for j in likely_slowest(rows)}
        new = [j for j in times if self._coordinates[j].node.index not in chosen]
        new.sort(key=lambda j: -times[j])
        floor = max([_TIME_AFTER, *(time for j, time in times.items() if j not in new)])

        # The cost of an effective draw, if the slowest n are added.
        before = int((chosen >= 0).sum())
        slowest_left = np.maximum([*(times[j] for j in new), floor], floor)[: _MOST - before + 1]
        costs = (1 + (before + np.arange(len(slowest_left))) * _COST) * slowest_left
        # The estimates are noisy, so a change must promise a clear gain.
        added = new[: costs.argmin()] if costs.min() < _CLEAR_GAIN * costs[0] else []
        for n, j in enumerate(added, start=before):
            chosen[n] = self._coordinates[j].node.index
            widths[n] = _FIRST_WIDTH * rows[:, j].std()
        return bool(added)

    def extra_tasks(self) -> list[Task]:
        return [self._task, self._watch.task]
