"""The updates given the common series, each bound to its kernel."""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from ...._graph.nodes import Node, Value, downstream
from ...._kernels.columns.coefficients import TRANSITION, CoefficientGroup, draw_coefficients
from ...._kernels.columns.conditionals import (
    AxisSlices,
    Conditional,
    GivenCommon,
    slice_given_common,
)
from ...._kernels.columns.grid import CoefficientGrid, draw_grid
from ...._kernels.columns.interweaving import Orbit, interweave
from ...._kernels.columns.series import PLAIN, WideSeries
from ...._kernels.columns.shifts import Shift, shift
from ...._kernels.columns.variances import (
    ColumnVariance,
    ShockCovariance,
    draw_column_variance,
    draw_shock_covariance,
)
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.tasks import Task, table
from ...._model.columns.aligned import aligned_rows, aligned_zeros
from ...._model.series import Series
from ...._model.workspaces import WideWorkspace
from ...running.machine import NO_INDICES, Machine, indices_of
from ...structure.groups import grouped
from ...tracing.problem import Coordinate
from .covariances import ShockRoot
from .orbits import OrbitPlan
from .regressions import Regressions, Regressor
from .uses import Footprint, Uses


def _integers(rows: Sequence[object], width: int) -> Indices:
    return np.array(rows, np.int64).reshape(-1, width)


def _places(nodes: Iterable[Node]) -> Indices:
    return np.array([node.index for node in nodes], np.int64)


class Binder:
    """Binds one series' updates to a machine. `known` has its known regressors, (·, T)."""

    def __init__(self, machine: Machine, series: Series, uses: Uses, known: Array) -> None:
        self.machine = machine
        self.workspace = cast(WideWorkspace, machine.spaces[series])
        self.solver = self.workspace.solver
        self.series: WideSeries = self.solver.fields.series.fields
        self.uses = uses
        self.known = known
        self.k = uses.form.k
        self.place = machine.tape.register

    def is_plain(self, column: int) -> bool:
        return column != TRANSITION and self.series.shapes[column] == PLAIN

    def adaptive(self, size: int, value: float) -> Array:
        """An array that tuning changes."""
        array = np.full(size, value)
        self.machine.adaptive.append(array)
        return array

    def conditional(self, code: Indices, terms: Indices, footprint: Footprint) -> Conditional:
        return Conditional(
            series=self.solver.fields.series,
            code=code,
            terms=terms,
            columns=np.array(footprint.columns, np.int64),
            has_transitions=footprint.has_transitions,
            has_start=footprint.has_start,
        )

    def remainder(self, groups: list[Regressions]) -> Conditional:
        """The part of some coefficients' density that is not quadratic."""
        coordinates = [c for group in groups for c in group.coordinates]
        code = self.machine.tape.code(downstream(c.node for c in coordinates))
        counts = self.machine.problem.terms
        terms = dict.fromkeys(term for group in groups for term in group.other_terms)
        has_start = self.uses.footprint(coordinates).has_start
        footprint = Footprint(columns=[], has_transitions=False, has_start=has_start)
        return self.conditional(code, _places(x for x in terms for _ in counts[x]), footprint)

    def axes(self, coordinates: list[Coordinate]) -> AxisSlices:
        prior = self.machine.density_fields([c.node for c in coordinates], [])
        return AxisSlices(
            conditional=self.conditional(prior.code, prior.terms, self.uses.footprint(coordinates)),
            coordinates=indices_of(coordinates),
            origin=np.zeros(len(coordinates)),
            widths=self.adaptive(len(coordinates), 1.0),
            status=self.machine.status,
        )


class GivenUpdate:
    """One task of a sweep."""

    def values(self) -> Iterable[Value]:
        """What the task reads from the registers, besides the form's own values."""
        return ()

    def task(self, binder: Binder) -> Task:
        raise NotImplementedError


class SliceUpdate(GivenUpdate):
    """For a coordinate that has no direct draw. If it `mirrors`, its negative is proposed too."""

    def __init__(self, coordinate: Coordinate, *, mirrors: bool = False) -> None:
        self.coordinate = coordinate
        self.mirrors = mirrors

    def task(self, binder: Binder) -> Task:
        fields = GivenCommon(axes=binder.axes([self.coordinate]), mirrors=self.mirrors)
        return binder.machine.bind(slice_given_common, fields)


class VarianceUpdate(GivenUpdate):
    """For the logarithm of one column's variance, or of a power of it."""

    def __init__(self, coordinate: Coordinate, power: float) -> None:
        self.coordinate = coordinate
        self.power = power

    def task(self, binder: Binder) -> Task:
        fields = ColumnVariance(
            axes=binder.axes([self.coordinate]),
            power=self.power,
            acceptance=binder.adaptive(1, 0.0),
        )
        return binder.machine.bind(draw_column_variance, fields)


class CovarianceUpdate(GivenUpdate):
    """For the covariance of the common shocks."""

    def __init__(self, root: ShockRoot) -> None:
        self.root = root

    def values(self) -> Iterable[Value]:
        return [self.root.nu, *self.root.scatter.flat]

    def task(self, binder: Binder) -> Task:
        root = self.root
        fields = ShockCovariance(
            axes=binder.axes(root.coordinates),
            scales=root.scales,
            nu=binder.place(root.nu),
            scatter=binder.machine.tape.registers_of(root.scatter),
            acceptance=binder.adaptive(1, 0.0),
            matrices=np.zeros((6, binder.k, binder.k)),
        )
        return binder.machine.bind(draw_shock_covariance, fields)


class RegressionUpdate(GivenUpdate):
    """For one group of coefficients."""

    def __init__(self, group: Regressions) -> None:
        self.group = group

    def values(self) -> Iterable[Value]:
        group = self.group
        slopes = [slope.value for slope in group.slopes]
        return [*group.values, *slopes, *group.normal.gradient, *group.normal.hessian.values()]

    def task(self, binder: Binder) -> Task:
        group = self.group
        m = binder.uses.m
        regressions = []
        regressors: list[Regressor] = []
        entries: list[tuple[int, int, int, int]] = []
        # The rows of the transition are one regression, since their shocks may be correlated.
        for slopes in grouped(group.slopes, lambda slope: min(slope.equation, m)):
            own = sorted({slope.regressor for slope in slopes})
            number = {regressor: r for r, regressor in enumerate(own)}
            column = slopes[0].equation if slopes[0].equation < m else TRANSITION
            of_regressors = (len(regressors), len(regressors) + len(own))
            regressions.append((column, *of_regressors, len(entries), len(entries) + len(slopes)))
            regressors += own
            for x in slopes:
                row = max(x.equation - m, 0)
                entries.append((x.coefficient, row, number[x.regressor], binder.place(x.value)))

        J = len(group.coordinates)
        R = max(stop - start for _, start, stop, _, _ in regressions)
        T = binder.known.shape[1]
        hessian = [(j, l, binder.place(x)) for (j, l), x in group.normal.hessian.items()]
        is_shared = len(regressions) == 1 and binder.is_plain(regressions[0][0])
        gram, gram_version = binder.machine.shared(
            (binder, "gram", *regressors) if is_shared else (self, "gram"),
            lambda: (np.zeros((R, R)), np.full(1, -1, np.int64)),
        )
        fields = CoefficientGroup(
            remainder=binder.remainder([group]),
            coordinates=indices_of(group.coordinates),
            values=_places(group.values),
            has_proposal=group.is_linear,
            regressions=_integers(regressions, 5),
            regressors=_integers(regressors, 2),
            known=binder.known,
            entries=_integers(entries, 4),
            quadratic_terms=_places(group.normal.terms),
            gradient=binder.machine.tape.registers_of(group.normal.gradient),
            hessian=_integers(hessian, 3),
            widths=binder.adaptive(J, 1.0),
            acceptance=binder.adaptive(1, 0.0),
            status=binder.machine.status,
            whitened=binder.machine.shared(
                ("whitened", R, T), lambda: aligned_rows(np.zeros((R, T)))
            ),
            gram=gram,
            gram_version=gram_version,
            cross=np.zeros((binder.k, R)),
            matrices=np.zeros((3, J, J)),
            vectors=np.zeros((7, J)),
        )
        return binder.machine.bind(draw_coefficients, fields)


class GridUpdate(GivenUpdate):
    """For all rows of the transition, if they pass `forms_grid`."""

    def __init__(self, groups: list[Regressions]) -> None:
        self.groups = groups
        self._backup = [RegressionUpdate(group) for group in groups]

    def values(self) -> Iterable[Value]:
        return [value for update in self._backup for value in update.values()]

    def task(self, binder: Binder) -> Task:
        tables: list[list[list[Value]]] = []
        for group in self.groups:
            tables.append([])
            for slope in sorted(group.slopes, key=lambda slope: slope.regressor):
                j = slope.coefficient
                derivatives = [group.normal.gradient[j], group.normal.hessian[j, j]]
                tables[-1].append([group.coordinates[j].node, slope.value, *derivatives])
        places = binder.machine.tape.registers_of(np.array(tables, object))
        coordinates, slopes, gradient, curvature = np.moveaxis(places, -1, 0).copy()
        k, R = coordinates.shape
        fields = CoefficientGrid(
            remainder=binder.remainder(self.groups),
            regressors=_integers(sorted(slope.regressor for slope in self.groups[0].slopes), 2),
            known=binder.known,
            coordinates=coordinates,
            slopes=slopes,
            gradient=gradient,
            curvature=curvature,
            backup=table(update.task(binder) for update in self._backup),
            acceptance=binder.adaptive(1, 0.0),
            status=binder.machine.status,
            gram=np.zeros((R, R)),
            score=np.zeros((k, R)),
            prior_precision=np.zeros((k, R)),
            before=np.zeros((k, R)),
            U=aligned_rows(np.zeros((R, R))),
            vectors=np.zeros((3, R)),
        )
        return binder.machine.bind(draw_grid, fields)


class OrbitUpdate(GivenUpdate):
    """One interweaving move. It keeps only the densities, the form and `needs` up to date."""

    def __init__(self, plan: OrbitPlan, needs: list[Value]) -> None:
        self.plan = plan
        self._needs = needs

    def values(self) -> Iterable[Value]:
        return [*self.plan.others.values(), *(x.slope for x in self.plan.handles.values())]

    def task(self, binder: Binder) -> Task:
        plan, machine, k = self.plan, binder.machine, binder.k
        handles = list(plan.handles.values())
        number = {key: n for n, key in enumerate([*plan.handles, *plan.others])}
        entries = [*(handle.entry for handle in handles), *plan.others.values()]
        prior = machine.density_fields([c.node for c in plan.coordinates], [], self._needs)
        has_start = bool(binder.uses.form.starting)
        footprint = Footprint(columns=plan.columns, has_transitions=True, has_start=has_start)
        fields = Orbit(
            conditional=binder.conditional(prior.code, prior.terms, footprint),
            group=plan.group,
            a=plan.a,
            b=plan.b,
            entries=machine.tape.registers_of(entries),
            coordinates=indices_of(handle.coordinate for handle in handles),
            slopes=machine.tape.registers_of([handle.slope for handle in handles]),
            powers=np.array([handle.power for handle in handles]),
            left=_integers([(number[i], number[j]) for i, j in plan.left], 2),
            right=_integers([(number[i], number[j]) for i, j in plan.right], 2),
            root=indices_of(plan.root.coordinates) if plan.root else NO_INDICES,
            root_scales=plan.root.scales if plan.root else np.ones(k),
            exchanged=_integers([indices_of(pair) for pair in plan.exchanged], 2),
            exponent=float(plan.exponent),
            widths=binder.adaptive(1, 1.0),
            status=machine.status,
            values=np.zeros((2, len(entries))),
            origin=np.zeros(len(handles)),
            rows=aligned_zeros(2, binder.series.x.shape[1]),
            matrices=np.zeros((5, k, k)),
            exchanged_before=np.zeros((len(plan.exchanged), 2)),
            root_jacobian=np.zeros(1),
        )
        return machine.bind(interweave, fields)


class ShiftUpdate(GivenUpdate):
    """The shifts of several common series, made together. `needs` is as for `OrbitUpdate`."""

    def __init__(self, plans: list[OrbitPlan], needs: list[Value]) -> None:
        self.plans = plans
        self._needs = needs
        self._handles = {key: x for plan in plans for key, x in plan.handles.items()}

    def values(self) -> Iterable[Value]:
        others = [value for plan in self.plans for value in plan.others.values()]
        return [*others, *(handle.slope for handle in self._handles.values())]

    def task(self, binder: Binder) -> Task:
        machine = binder.machine
        handles = list(self._handles.values())
        number = {key: n for n, key in enumerate(self._handles)}
        pulls = []
        for j, plan in enumerate(self.plans):
            for target, source in plan.left:
                pulls.append((number[target], j, binder.place(plan.others[source]), 1))
            for source, target in plan.right:
                pulls.append((number[target], j, binder.place(plan.others[source]), -1))
        nodes = [handle.coordinate.node for handle in handles]
        prior = machine.density_fields(nodes, [], self._needs)
        footprint = Footprint(
            columns=sorted({i for plan in self.plans for i in plan.columns}),
            has_transitions=True,
            has_start=bool(binder.uses.form.starting),
        )
        moves_start_law = binder.uses.footprint(x.coordinate for x in handles).has_start
        n = len(self.plans)
        fields = Shift(
            conditional=binder.conditional(prior.code, prior.terms, footprint),
            sources=np.array([plan.a for plan in self.plans], np.int64),
            coordinates=_places(nodes),
            slopes=machine.tape.registers_of([handle.slope for handle in handles]),
            pulls=_integers(pulls, 4),
            keeps_start_law=footprint.has_start and not moves_start_law,
            widths=binder.adaptive(n, 1.0),
            status=machine.status,
            origin=np.zeros(len(handles)),
            rates=np.zeros(len(handles)),
            rows=aligned_zeros(n, binder.series.x.shape[1]),
            response=np.zeros((binder.k, n)),
            matrices=np.zeros((2, n, n)),
            vectors=np.zeros((2, n)),
        )
        return machine.bind(shift, fields)
