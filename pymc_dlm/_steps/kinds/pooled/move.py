"""The move on a pool: one filter run for each series, and then small regressions alone."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from ...._graph.nodes import Output, Tensor, Value, downstream, nodes_in
from ...._kernels.moves.coefficients import (
    NormalPrior,
    SliceAxes,
    align_with_regression,
    differences,
    draw_normal,
)
from ...._kernels.moves.pooled_columns import (
    Condensing,
    LevelAndStatics,
    level_regression_likelihood,
    write_root,
)
from ...._kernels.moves.pooling import (
    OwnDraws,
    PriorMeans,
    PriorScale,
    Roots,
    draw_own,
    gather_means,
    reduce_roots,
    reduced_likelihood,
)
from ...._kernels.moves.sums import begin_sums, gaussian_factor
from ...._kernels.moves.updates import slice_update
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.tape import log_density
from ...._kernels.runtime.tasks import Task, pack, table
from ...._model.series import Series
from ...moves.protocol import Move, State
from ...running.machine import Machine, indices_of
from ...tracing.problem import Coordinate, Problem
from .structure import SeriesPool
from .whitening import LevelWhitener, choose_whitener, padded_width

# Slice updates cost little beside the filters, so a sweep has this many of each.
_SLICE_ROUNDS = 2
# Rough nanoseconds for integrating one coefficient out of one series.
_COEFFICIENT_COST = 50


def _as_table(rows: Sequence[Sequence[int]], width: int) -> Indices:
    return np.array(rows, np.int64).reshape(-1, width)


class PoolMove(Move):
    """Updates the shared means and scales with the effects integrated out, and then draws those.

    So the effects' own draws never hold back their scale, however small it is.
    """

    stale = State.PATH

    def __init__(self, problem: Problem, pool: SeriesPool) -> None:
        self.pool = pool
        self.J = max(len(x.coefficients) for x in pool.regressions)
        # Each tensor is kept with its place, so that no other can get its id.
        placed: dict[int, tuple[Tensor, Output]] = {}

        def place(tensor: Tensor) -> Output:
            if id(tensor) not in placed:
                placed[id(tensor)] = tensor, problem.tape.output(tensor)
            return placed[id(tensor)][1]

        self._whiteners = [choose_whitener(x, self.J, place) for x in pool.regressions]
        # The series that are a level plus static states, with their numbers in the pool.
        self.level_regressions: dict[Series, tuple[int, LevelWhitener]] = {}
        for number, whitener in enumerate(self._whiteners):
            if isinstance(whitener, LevelWhitener) and len(whitener.regression.core.static):
                self.level_regressions[whitener.regression.series] = number, whitener

    @cached_property
    def _read_values(self) -> list[Value]:
        """All that the tasks read between the filter runs and the end of the move."""
        pool = self.pool
        values: list[Value] = [*pool.guards, *pool.means.values]
        for regression in pool.regressions:
            for coefficient in regression.coefficients:
                values += [coefficient.mean, coefficient.scale]
        for effect in pool.effects:
            values += [effect.mu, effect.sigma]
        for of_series in pool.means.slopes:
            values += [slope for gradient in of_series for slope in gradient.values()]
        if prior := pool.means.prior:
            values += prior.gradient
            values += [entry for row in prior.hessian for entry in row]
        return list(dict.fromkeys(values))

    def values(self) -> Iterable[Value]:
        offsets = [x.offset for one in self.pool.regressions for x in one.coefficients]
        return [0.0, *offsets, *self._read_values]

    def tasks(self, machine: Machine) -> list[Task]:
        return machine.shared(self, lambda: self._bind(machine))

    def warm_up(self, machine: Machine) -> list[Task]:
        return self.tasks(machine)

    def likelihood(self, machine: Machine, series: Series) -> Task:
        """The task that gives a series' log-likelihood, up to a constant."""
        if series not in self.level_regressions:
            return machine.spaces[series].likelihood()
        number, whitener = self.level_regressions[series]
        n_static = len(whitener.regression.core.static)

        def make() -> Task:
            fields = LevelAndStatics(
                core=whitener.fields(machine),
                pool=self._roots(machine),
                series=number,
                is_static=(np.arange(self.J) < n_static).astype(np.int64),
                n_static=n_static,
            )
            return machine.bind(level_regression_likelihood, fields)

        return machine.shared((self, series), make)

    def _bind(self, machine: Machine) -> list[Task]:
        pool = self.pool
        tasks = self._filter_tasks(machine)
        if pool.means.coordinates:
            tasks += self._mean_tasks(machine)
        for coordinate in pool.scales:
            tasks += self._scale_tasks(machine, coordinate)
        if pool.effects:
            tasks.append(self._effect_task(machine))
        # The series' arrays can be large, so they are brought up to date only once.
        return [*tasks, machine.refresh([c.node for c in pool.coordinates])]

    def _roots(self, machine: Machine) -> Roots:
        def make() -> Roots:
            n = len(self.pool.regressions)
            means = np.full((n, self.J), 0.0, object)
            scales = means.copy()
            for i, regression in enumerate(self.pool.regressions):
                for j, coefficient in enumerate(regression.coefficients):
                    means[i, j] = coefficient.mean
                    scales[i, j] = coefficient.scale
            shape = (self.J, padded_width(self.J))
            return Roots(
                registers=machine.registers,
                roots=np.zeros((n, *shape)),
                means=machine.tape.registers_of(means),
                scales=machine.tape.registers_of(scales),
                work=np.zeros(shape),
                products=np.zeros(shape),
            )

        return machine.shared((self, Roots), make)

    def _filter_tasks(self, machine: Machine) -> list[Task]:
        """Tasks that write each series' root."""
        tasks = []
        for number, whitener in enumerate(self._whiteners):
            offsets = [x.offset for x in whitener.regression.coefficients]
            source = Condensing(
                pool=self._roots(machine),
                series=number,
                E=whitener.whitened(machine),
                offsets=machine.tape.registers_of(offsets),
            )
            pulse = machine.pulse(whitener.cost)
            tasks += [pulse, whitener.task(machine), machine.bind(write_root, source)]
        return tasks

    def _density(
        self, machine: Machine, coordinates: list[Coordinate], factors: list[Task], cost: float = 0
    ) -> Task:
        """As `Machine.density`, with the effects' priors left out. It keeps the move up to date."""
        nodes = [c.node for c in coordinates]
        fields = machine.density_fields(nodes, factors, self._read_values, cost)
        changed = set(fields.code[:, 1].tolist()).union(node.index for node in nodes)
        places = [x.index for x in self.pool.guards if x.index in changed]
        for term, of_term in machine.problem.terms.items():
            if term.index in changed:
                places += [term.index for x in of_term if x not in self.pool.effect_variables]
        return machine.bind(log_density, fields._replace(terms=np.array(sorted(places), np.int64)))

    def _slice_task(
        self,
        machine: Machine,
        coordinates: list[Coordinate],
        density: Task,
        directions: Array | None = None,
    ) -> Task:
        refresh = self._density(machine, coordinates, [])
        update = machine.update(coordinates, density, directions, refresh=refresh)
        return machine.bind(slice_update, update)

    def _mean_tasks(self, machine: Machine) -> list[Task]:
        """An exact draw under normal priors, and else slice updates on the summed quadratic."""
        means = self.pool.means
        tape = machine.tape
        sums = pack(
            machine.sums(tape.registers_of(means.values)[None], np.full((1, 1), machine.one))
        )
        rows = []
        bounds = [0]
        for of_series in means.slopes:
            for column, gradient in enumerate(of_series):
                rows += [(j, column, tape.register(slope)) for j, slope in gradient.items()]
            bounds.append(len(rows))
        shared = PriorMeans(
            pool=self._roots(machine),
            slopes=_as_table(rows, 3),
            bounds=np.array(bounds, np.int64),
            sums=sums.fields,
        )
        tasks = [machine.bind(begin_sums, sums), machine.bind(gather_means, shared)]

        if means.prior:
            prior = NormalPrior(
                sums=sums,
                coordinates=indices_of(means.coordinates),
                gradient=tape.registers_of(means.prior.gradient),
                hessian=tape.registers_of(means.prior.hessian),
                refresh=table([self._density(machine, means.coordinates, [])]),
            )
            return [*tasks, machine.bind(draw_normal, prior)]
        axes = SliceAxes(
            sums=sums,
            linear=np.array([c.is_linear for c in means.coordinates], np.int64),
            directions=np.eye(len(means.values)),
        )
        factors = [machine.bind(differences, sums), machine.bind(gaussian_factor, sums)]
        density = self._density(machine, means.coordinates, factors)
        update = self._slice_task(machine, means.coordinates, density, axes.directions)
        return [*tasks, machine.bind(align_with_regression, axes), *[update] * _SLICE_ROUNDS]

    def _scale_tasks(self, machine: Machine, coordinate: Coordinate) -> list[Task]:
        """A slice update, after the coefficients that it does not bear on are integrated out."""
        roots = self._roots(machine)
        moved = [x.index for x in nodes_in(downstream([coordinate.node]))]
        is_changed = np.isin(roots.means, moved) | np.isin(roots.scales, moved)
        series = np.flatnonzero(is_changed.any(1))
        reduced = machine.shared((self, PriorScale), lambda: np.zeros_like(roots.roots))
        scale = PriorScale(
            pool=roots,
            series=series,
            changed=is_changed[series].astype(np.int64),
            unchanged=(~is_changed[series]).astype(np.int64),
            reduced=reduced,
        )
        packed = pack(scale)
        cost = _COEFFICIENT_COST * int(is_changed.sum())
        likelihood = machine.bind(reduced_likelihood, packed)
        density = self._density(machine, [coordinate], [likelihood], cost)
        update = self._slice_task(machine, [coordinate], density)
        return [machine.bind(reduce_roots, packed), *[update] * _SLICE_ROUNDS]

    def _effect_task(self, machine: Machine) -> Task:
        entries = []
        bounds = [0]
        for regression in self.pool.regressions:
            for column, coefficient in enumerate(regression.coefficients):
                if coefficient.effect is not None:
                    entries.append((column, coefficient.effect))
            bounds.append(len(entries))
        in_series = {effect.coordinate for _, effect in entries}
        entries += [(-1, x) for x in self.pool.effects if x.coordinate not in in_series]
        register = machine.tape.register
        rows = [
            (column, x.coordinate.node.index, register(x.mu), register(x.sigma))
            for column, x in entries
        ]
        own = OwnDraws(
            pool=self._roots(machine), entries=_as_table(rows, 4), bounds=np.array(bounds, np.int64)
        )
        return machine.bind(draw_own, own)
