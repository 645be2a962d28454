"""The move on a regression's indicators and single prior variances, at the cost of one filter run.

It needs each coordinate to bear on the prior of one static coefficient, and on nothing else.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import cast

import numpy as np

from ...._graph.algebra import monomials
from ...._graph.nodes import Node, Value
from ...._kernels.kalman.filtering.split import Split
from ...._kernels.moves.selection import Column, Selection, column_likelihood, flip, select
from ...._kernels.moves.updates import slice_update
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tasks import Task, table
from ...._model.series import Series
from ...._model.splitting import find_parts
from ...._model.workspaces import SplitWorkspace
from ...moves.protocol import Move, State
from ...running.machine import Machine
from ...structure.groups import grouped
from ...tracing.problem import Coordinate

# Coordinates, each with the column of the regression whose prior it changes.
Columns = dict[Coordinate, int]


def _states_by_node(series: Series) -> dict[Node, set[int]]:
    """For each unknown entry of m0 or C0, the states whose prior it is part of."""
    m0 = series.arrays["m0"]
    C0 = series.arrays["C0"]
    rows, columns = np.nonzero(C0 != 0)
    entries = [*enumerate(m0), *zip(rows.tolist(), C0[rows, columns], strict=True)]
    states = defaultdict(set)
    for state, entry in entries:
        if isinstance(entry, Node):
            states[entry].add(state)
    return states


def _is_switched_off(value: Value, indicator: Coordinate) -> bool:
    """Whether a value is 0 wherever the indicator is."""
    if value == 0:
        return True
    powers = dict(monomials(indicator.reach).get(value, ()))
    return powers.get(indicator.node, 0) > 0


def find_columns(
    series: Series, candidates: Iterable[Coordinate], *, are_indicators: bool
) -> Columns:
    """Those of the candidates that change the prior of one static coefficient alone.

    An indicator must be a factor of that prior's mean and variance. Any other coordinate needs a
    mean of 0.
    """
    parts = find_parts(series)
    if parts is None:
        return {}
    column_of = {state: column for column, state in enumerate(parts.static.tolist())}
    states_by_node = _states_by_node(series)
    columns = {}
    for coordinate in candidates:
        state, *others = set().union(*(states_by_node.get(x, ()) for x in coordinate.reach))
        if others or state not in column_of:
            continue
        mean = series.arrays["m0"][state]
        variance = series.arrays["C0"][state, state]
        if are_indicators:
            fits = _is_switched_off(mean, coordinate) and _is_switched_off(variance, coordinate)
        else:
            fits = mean == 0
        if fits:
            columns[coordinate] = column_of[state]
    return columns


class SelectionMove(Move):
    """Updates each of one series' indicators and single prior variances in turn.

    It also proposes that a column that is on trade places with one that is off.
    """

    stale = State.PATH

    def __init__(self, series: Series, indicators: Columns, variances: Columns) -> None:
        self.series = series
        self.indicators = indicators
        self.columns = indicators | variances

    def _update(self, machine: Machine, coordinate: Coordinate, split: Split, sums: Array) -> Task:
        """The update of one coordinate, given the sums that `select` finds for its column."""
        system = split.whole.system
        state = int(split.static[self.columns[coordinate]])
        column = Column(m0=system.m0, C0=system.C0, state=state, sums=sums)
        density = machine.density([coordinate.node], [machine.bind(column_likelihood, column)])
        kernel = flip if coordinate in self.indicators else slice_update
        return machine.bind(kernel, machine.update([coordinate], density))

    def _fields(self, machine: Machine) -> Selection:
        split = cast(SplitWorkspace, machine.spaces[self.series]).split()
        sums = np.zeros(2)
        updates = [self._update(machine, c, split, sums) for c in self.columns]
        # A column with several indicators has no one way to be switched on, so it cannot trade.
        by_column = grouped(self.indicators, self.indicators.get)
        traded = [indicators[0] for indicators in by_column if len(indicators) == 1]
        swaps = [(self.columns[c], c.node.index) for c in traded]
        n = len(split.static) + len(split.gaps)
        return Selection(
            split=split,
            columns=np.array(list(self.columns.values()), np.int64),
            updates=table(updates),
            sums=sums,
            registers=machine.registers,
            swaps=np.array(swaps, np.int64).reshape(-1, 2),
            priors=table(machine.density([c.node], []) for c in traded),
            status=machine.status,
            data=np.zeros((n + 1, len(split.E))),
            gram=np.zeros((n + 1, n + 2)),
            L=np.zeros((n, n + 1)),
            order=np.zeros(n + 1, np.int64),
        )

    def tasks(self, machine: Machine) -> list[Task]:
        return machine.shared(self, lambda: [machine.bind(select, self._fields(machine))])

    def warm_up(self, machine: Machine) -> list[Task]:
        return self.tasks(machine)
