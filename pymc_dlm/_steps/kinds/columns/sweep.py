"""The sweep over one series with many columns."""

import numpy as np

from ...._graph.nodes import Value, nodes_in
from ...._kernels.columns.paths import CommonDraw, draw_common_series
from ...._kernels.runtime.tasks import Task
from ...._model.columns.form import WideForm
from ...._model.series import Series
from ...moves.collapsed import marginal_density
from ...moves.protocol import Move, State
from ...running.machine import Machine
from ...tracing.problem import Coordinate, Problem
from .covariances import find_root
from .orbits import OrbitFinder
from .regressions import MeanFinder, Regressions, forms_grid
from .slow import SlowCoordinates
from .spreads import find_spreads
from .starts import FactorStart
from .updates import (
    Binder,
    CovarianceUpdate,
    GivenUpdate,
    GridUpdate,
    OrbitUpdate,
    RegressionUpdate,
    ShiftUpdate,
    SliceUpdate,
    VarianceUpdate,
)
from .uses import Role, Use, Uses, power_in

# A sweep costs about as much as this many likelihoods.
_LIKELIHOODS_PER_SWEEP = 5


class WideSweep(Move):
    """Draws the common series x, then the coordinates given x, and then moves both together.

    x is no part of the chain's state, so to other moves this one integrates the states out. A
    sweep that `is_plain` makes no collapsed updates.
    """

    stale = State.PATH

    def __init__(
        self,
        problem: Problem,
        series: Series,
        form: WideForm,
        coordinates: list[Coordinate],
        *,
        is_plain: bool = False,
    ) -> None:
        self._is_plain = is_plain
        self.series = series
        self.form = form
        self.uses = Uses(form, coordinates)
        # The data and x fix the intercept of a column without noise.
        exact = set(range(self.uses.m)) - set(form.noisy)
        self.coordinates = [c for c in coordinates if exact.isdisjoint(self.uses.equations(c))]

        finder = MeanFinder(problem, self.uses)
        groups = finder.find(self.coordinates)
        self._known = np.array(finder.known).reshape(-1, form.is_seen.shape[1])
        root = find_root(problem, self.uses, self.coordinates)
        self._updates = self._regression_updates(groups)
        drawn = {c for group in groups for c in group.coordinates}
        if root is not None:
            self._updates.append(CovarianceUpdate(root))
            drawn.update(root.coordinates)
        self._updates += [self._single_update(c) for c in self.coordinates if c not in drawn]

        orbits = OrbitFinder(self.uses, self.coordinates, groups, root)
        shifts = orbits.find_shifts()
        changes = orbits.find_changes_of_basis()
        self._orbits = [*shifts, *changes]
        slopes = [handle.slope for plan in self._orbits for handle in plan.handles.values()]
        needs: list[Value] = [*self.uses.nodes, *set(nodes_in(slopes))]
        if shifts:
            self._updates.append(ShiftUpdate(shifts, needs))
        self._updates += [OrbitUpdate(plan, needs) for plan in changes]
        self._spreads = find_spreads(problem, groups)
        self._has_free_loadings = len({plan.a for plan in changes}) == form.k

    @property
    def interweaves(self) -> bool:
        return bool(self._orbits)

    def _regression_updates(self, groups: list[Regressions]) -> list[GivenUpdate]:
        m = self.uses.m
        rows = [x for x in groups if x.is_linear and all(s.equation >= m for s in x.slopes)]
        rows.sort(key=lambda group: group.slopes[0].equation)
        if not forms_grid(rows, self.uses):
            return [RegressionUpdate(group) for group in groups]
        return [
            *(RegressionUpdate(group) for group in groups if group not in rows),
            GridUpdate(rows),
        ]

    def _single_update(self, coordinate: Coordinate) -> GivenUpdate:
        uses = self.uses.of(coordinate)
        if len(uses) == 1 and uses[0].role is Role.VARIANCE:
            (use,) = uses
            power = power_in(coordinate, use.node)
            # A proper start does not scale with the variance.
            scales_all = self.form.noises[use.equation].initial is None
            is_alone = not self.uses.footprint([coordinate]).has_start
            if power and scales_all and is_alone and self.form.is_seen[use.equation].any():
                return VarianceUpdate(coordinate, power)
        return SliceUpdate(coordinate, mirrors=self._may_have_either_sign(uses))

    def _may_have_either_sign(self, uses: list[Use]) -> bool:
        """Whether it is a column's ρ, of which the values across an even gap show only ρ²."""
        if len(uses) != 1 or uses[0].role is not Role.DEPENDENCE:
            return False
        distances = np.diff(np.flatnonzero(self.form.is_seen[uses[0].equation]))
        return bool((distances % 2 == 0).any())

    def values(self) -> list[Value]:
        return [value for update in self._updates for value in update.values()]

    def _binder(self, machine: Machine) -> Binder:
        return machine.shared(self, lambda: Binder(machine, self.series, self.uses, self._known))

    def _common_draw(self, machine: Machine) -> CommonDraw:
        binder = self._binder(machine)
        return machine.shared(
            (self, "draw"), lambda: binder.workspace.common_draw(held=binder.adaptive(1, 0.0))
        )

    def tasks(self, machine: Machine) -> list[Task]:
        def make() -> list[Task]:
            binder = self._binder(machine)
            moved = dict.fromkeys(c.node for plan in self._orbits for c in plan.coordinates)
            tasks = [
                machine.pulse(_LIKELIHOODS_PER_SWEEP * machine.cost([self.series])),
                machine.bind(draw_common_series, self._common_draw(machine)),
                *(update.task(binder) for update in self._updates),
                machine.refresh(list(moved)),
            ]
            for update in self._spreads:
                tasks += [
                    update.task(binder),
                    machine.refresh([c.node for c in update.coordinates]),
                ]
            return tasks

        return machine.shared((self, "tasks"), make)

    def warm_up(self, machine: Machine) -> list[Task]:
        return self.tasks(machine)

    def _density(self, machine: Machine) -> Task:
        return machine.shared(
            (self, "density"), lambda: marginal_density(machine, self.coordinates)
        )

    def tuner(self, machine: Machine) -> SlowCoordinates | None:
        if self._is_plain:
            return None
        return machine.shared(
            (self, "tuner"),
            lambda: SlowCoordinates(machine, self.coordinates, self._density(machine)),
        )

    def begin(self, machine: Machine) -> None:
        """Called before a chain's warm-up."""
        if self._is_plain or not self._has_free_loadings:
            return

        def make() -> FactorStart:
            draw = self._common_draw(machine)
            tasks = self.tasks(machine)
            return FactorStart(machine, self.series, draw, tasks, self._density(machine))

        machine.shared((self, "start"), make).move_to_mode()
