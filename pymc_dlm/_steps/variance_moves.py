"""Moves on variances given the states, the scaled disturbances or the scaled errors."""

from typing import Any, NamedTuple

import numpy as np

from .._graph.nodes import Value
from .._kernels import conditionals, covariance_moves, general_moves, level_moves
from .._kernels.conditionals import Sums
from .._kernels.filter import run_filter
from .._kernels.filtered import ANCHOR_STRIDE, empty_filtered
from .._kernels.jit import Array, Indices
from .._kernels.system import System, settle_start
from .._kernels.tasks import Task, pack, table
from .._kernels.updates import metropolis_update, slice_update
from .._model.path import zero_pivots
from .conjugacy import inverse_gamma, inverse_wishart
from .machine import NO_INDICES, Machine
from .path_moves import Move
from .problem import Problem, Series
from .structure import SIDES, Site, Variances, blocks_of

# Each basis path costs a pass over the series, so a move with more of them is not worth making.
MAX_BASIS = 36
_FIRST_ROW = {"V": 0, "W": 1}


class Scaling(NamedTuple):
    """Which side's residuals a move rescales, and by the square root of which side's variance."""

    residuals: str
    by: str

    @property
    def opposite(self) -> str:
        return "V" if self.residuals == "W" else "W"


DIST, ERROR = Scaling("W", "W"), Scaling("V", "V")
WRONG_DIST, WRONG_ERROR = Scaling("W", "V"), Scaling("V", "W")


def _basis_size(site: Site, scaling: Scaling | None) -> int:
    if scaling is None:
        return 0
    side = site.sides[scaling.by]
    return len(side.scales) + sum(len(rows) * (len(rows) + 1) // 2 for rows in side.full)


def _rule_system(model: System, is_fixed: bool) -> System:
    """The system of a `Rule`, before the kernel copies in the current W and C0."""
    V, A, c = (np.zeros((1, *x.shape[1:])) for x in (model.V, model.A, model.c))
    C0 = model.C0 * (not is_fixed)
    return System(model.F, model.G, V, model.W.copy(), np.zeros(len(C0)), C0, A, c, model.start)


def _needs_fixed_rule(site: Site) -> bool:
    return bool(site.sides["W"]) or site.moves_start


def _has_rule(problem: Problem, site: Site) -> bool:
    """Whether the states can take up any errors, as the scaled-error move needs."""
    series = site.series
    if series.is_level:
        return bool(problem.examples(series.arrays["W"]).all())
    _, m, p = series.shape
    gaps = np.array(problem.examples(series.arrays["y"])[0] * 0, order="C")
    for system in problem.example_systems(series):
        rule = _rule_system(system, _needs_fixed_rule(site) or not settle_start(system))
        if run_filter(rule, gaps, empty_filtered(0, m, p, 1)) == -np.inf:
            return False
    return True


def obstacle(problem: Problem, group: Variances, scaling: Scaling) -> str | None:
    """Why the group has no such scaled move, or None if it has."""
    for site in group.sites:
        side, name = site.sides[scaling.by], site.series.dlm.name
        if not side or scaling.by != scaling.residuals:
            continue
        if len(side.full) + bool(side.scales) > 1 or _basis_size(site, scaling) > MAX_BASIS:
            return f"it changes {scaling.by} of {name} in too many separate ways"
        if site.sides[scaling.opposite].full:
            return f"it also shapes {scaling.opposite} of {name}"
        if scaling == DIST and zero_pivots(problem.examples(site.series.arrays["V"])).any():
            return f"V of {name} is singular, so the data fix the scale of the disturbances"
        if scaling == ERROR and not _has_rule(problem, site):
            return f"no path of {name} can take up its errors"
    return None


class VarianceMove(Move):
    """Updates one group, holding the path fixed or else the residuals as `scaling` scales them.

    The draw is exact where the prior is conjugate, and otherwise a slice step, or a random-walk
    step if `walks`. `integrated` is the (x, α, β) of a V to integrate out.
    """

    def __init__(
        self,
        problem: Problem,
        group: Variances,
        scaling: Scaling | None = None,
        walks: bool = False,
        integrated: tuple[Value, Value, Value] | None = None,
    ) -> None:
        self.group, self.scaling, self.walks = group, scaling, walks
        self.nodes = [c.node for c in group.coordinates]
        self.scales = [x for s in group.sites for side in s.sides.values() for x in side.scales]
        problem.tape.registers_of(self.scales)
        is_mixed = scaling is not None and any(all(s.sides.values()) for s in group.sites)
        gamma = integrated or (None if walks or is_mixed else inverse_gamma(problem, group))
        wishart = None if walks or scaling else inverse_wishart(problem, group)
        self.is_integrated = integrated is not None
        self.gamma = gamma and problem.tape.registers_of(gamma).tolist()
        self.wishart = wishart and (
            problem.tape.register(wishart[0]),
            problem.tape.registers_of(wishart[1]),
        )

    def _buckets(self, site: Site) -> dict[str, list[Value]]:
        """For each side whose density counts, the scales of its buckets.

        The side that takes up a rescaling has one more at the end, for its rows that keep theirs.
        """
        scaling = self.scaling
        if scaling is None or not site.sides[scaling.by]:
            return {name: side.scales for name, side in site.sides.items() if side.scales}
        counted = [name for name in SIDES if not name == scaling.residuals == scaling.by]
        if site.series.is_level:
            return {name: site.sides[name].scales or [1.0] for name in counted}
        return {name: [*site.sides[name].scales, 1.0] for name in counted}

    def _sums(self, machine: Machine) -> Sums:
        sites = self.group.sites
        scales = [[x for side in self._buckets(site).values() for x in side] for site in sites]
        J = max([_basis_size(site, self.scaling) for site in sites], default=0)
        shape = (len(sites), max(map(len, scales), default=0))
        own, scale = np.full((len(sites), J), machine.one), np.full(shape, machine.one)
        for row, site in enumerate(sites):
            scale[row, : len(scales[row])] = machine.tape.registers_of(scales[row])
            if self.scaling:
                sources = site.sides[self.scaling.by].scales
                own[row, : len(sources)] = machine.tape.registers_of(sources)
        return machine.sums(own, scale)

    def tasks(self, machine: Machine) -> list[Task]:
        sums = self._sums(machine)
        record, parts = pack(sums), _Parts(machine)
        for row, site in enumerate(self.group.sites):
            scaling = self.scaling if _basis_size(site, self.scaling) else None
            add = parts.add_level if site.series.is_level else parts.add_general
            add(site, scaling, self._buckets(site), record, row)
        deltas = [machine.bind(conditionals.root_ratios, record)] if sums.own.size else []
        deltas += parts.deltas
        refresh = table([machine.refresh(self.nodes)])
        if self.gamma:
            logged = not self.group.coordinates[0].is_linear
            x, alpha, beta = self.gamma
            prior = conditionals.InverseGamma(
                record, x, alpha, beta, self.nodes[0].index, logged, refresh, machine.status
            )
        if self.gamma and not self.is_integrated:
            update = machine.bind(conditionals.draw_inverse_gamma, prior)
        elif self.wishart:
            (scatter,) = parts.scatters.values()
            places = np.array([node.index for node in self.nodes])
            fields = covariance_moves.InverseWishart(
                scatter, machine.registers, *self.wishart, places, refresh
            )
            update = machine.bind(covariance_moves.draw_inverse_wishart, fields)
        else:
            if self.is_integrated:
                gaussian = machine.bind(conditionals.marginal_factor, prior)
            else:
                gaussian = machine.bind(conditionals.gaussian_factor, record)
            # Full blocks and the start are read from the series' own arrays.
            needs = None if parts.deltas or parts.factors else self.scales
            density = machine.density(self.nodes, [*deltas, gaussian, *parts.factors], needs)
            function = metropolis_update if self.walks else slice_update
            update = machine.bind(function, machine.update(self.group.coordinates, density))
        begin = machine.bind(conditionals.begin, record)
        is_general = any(not site.series.is_level for site in self.group.sites)
        return [begin, *parts.gathers, update, *(deltas if is_general else []), *parts.commits]


class _Parts:
    """Collects the tasks of a move's sites: before the update, within its density, and after."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.gathers: list[Task] = []
        self.deltas: list[Task] = []
        self.factors: list[Task] = []
        self.commits: list[Task] = []
        self.scatters: dict[Any, covariance_moves.Scatter] = {}

    def add_level(
        self,
        site: Site,
        scaling: Scaling | None,
        buckets: dict[str, list[Value]],
        sums: Any,
        row: int,
    ) -> None:
        bind = self.machine.bind
        V_bucket, W_bucket = (list(buckets).index(k) if k in buckets else -1 for k in SIDES)
        level = self.machine.level(site.series)
        record = pack(level_moves.LevelSite(level, sums, row, V_bucket, W_bucket))
        if scaling is None:
            self.gathers.append(bind(level_moves.gather_states, record))
        elif scaling.residuals == "W":
            self.gathers.append(bind(level_moves.gather_disturbances, record))
            self.commits.append(bind(level_moves.rescale_disturbances, record))
        else:
            self.gathers.append(bind(level_moves.gather_errors, record))
            self.commits.append(bind(level_moves.rescale_errors, record))

    def _side(self, series: Series, name: str) -> tuple[Array, Array]:
        """A side's covariances and residuals."""
        fields = self.machine.general(series).fields
        return (
            (fields.system.V, fields.path.v)
            if name == "V"
            else (fields.system.W, fields.path.w[1:])
        )

    def add_general(
        self,
        site: Site,
        scaling: Scaling | None,
        buckets: dict[str, list[Value]],
        record: Any,
        row: int,
    ) -> None:
        machine, series, sums = self.machine, site.series, record.fields
        J, (T, m, p) = _basis_size(site, scaling), series.shape
        stacks = machine.shared(
            (series, "basis", J),
            lambda: [np.zeros((J, *s)) for s in ((T + 1, p), (T + 1, p), (T, m))],
        )
        basis = general_moves.Basis._make(
            [machine.general(series).fields, *stacks, sums.delta[row]]
        )
        stack = {"V": basis.v, "W": basis.w}

        def gather(cov: Array, residuals: Array, name: str, first: int, bucket: Indices) -> None:
            fields = general_moves.Gather(
                cov, residuals, stack[name], first, bucket, sums.counts[row], sums.gram[row]
            )
            self.gathers.append(machine.bind(general_moves.gather, fields))

        if scaling:
            self._add_basis(site, scaling, basis, stack[scaling.by])
        offset = 0
        for name, scales in buckets.items():
            labels, rest = site.sides[name].labels, offset + len(scales) - 1 if scaling else -1
            bucket = np.where(labels < 0, rest, labels + offset)
            gather(*self._side(series, name), name, _FIRST_ROW[name], bucket)
            if scaling == ERROR and not _needs_fixed_rule(site):
                system, _, _, path = basis.series
                gather(system.C0[None], path.w[:1], "W", 0, np.full((1, p), rest))
            offset += len(scales)
        for name in () if scaling else SIDES:
            for members in site.sides[name].full:
                self._add_scatter(series, name, members)
        if site.moves_start:
            start = machine.bind(general_moves.start_factor, machine.general(series))
            self.factors.append(start)
            self.commits.append(start)

    def _add_basis(self, site: Site, scaling: Scaling, basis: Any, stack: Array) -> None:
        machine, series, side = self.machine, site.series, site.sides[scaling.by]
        (cov, residuals), first = self._side(series, scaling.by), _FIRST_ROW[scaling.by]
        if side.full:
            block = covariance_moves.Block(cov, residuals, side.full[0])
            L = np.zeros((len(block.members),) * 2)
            root = pack(covariance_moves.Root(block, L, stack, first, basis.delta))
            self.gathers.append(machine.bind(covariance_moves.seed_root, root))
            self.deltas.append(machine.bind(covariance_moves.root_change, root))
        else:
            seed = general_moves.Seed(residuals, stack, first, side.labels)
            self.gathers.append(machine.bind(general_moves.seed_scalars, seed))
        if scaling == DIST:
            self.gathers.append(machine.bind(general_moves.carry_disturbances, basis))
        else:
            is_fixed = _needs_fixed_rule(site)
            blocks = blocks_of(series.arrays["W"]) if is_fixed else NO_INDICES
            system = _rule_system(basis.series.system, is_fixed)
            rule = general_moves.Rule(
                basis, system, machine.filtered(series, ANCHOR_STRIDE), blocks
            )
            self.gathers.append(machine.bind(general_moves.carry_errors, rule))
        self.commits.append(machine.bind(general_moves.shift_path, basis))

    def _add_scatter(self, series: Series, name: str, members: Indices) -> None:
        """Blocks that are the same matrix add to one sum."""
        key = tuple(series.arrays[name][0][np.ix_(members, members)].flat)
        block = covariance_moves.Block(*self._side(series, name), members)
        if key in self.scatters:
            scatter = self.scatters[key]._replace(block=block, is_first=False)
        else:
            total = np.zeros((len(members),) * 2)
            scatter = self.scatters[key] = covariance_moves.Scatter(block, total, np.zeros(1), True)
            self.factors.append(self.machine.bind(covariance_moves.scatter_factor, scatter))
        self.gathers.append(self.machine.bind(covariance_moves.gather_scatter, scatter))
