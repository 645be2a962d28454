"""Any DLM's part in a move on variances, with the general kernels.

A scaled move shifts the path by Σ δ_j B_j. Each basis path B_j is seeded with the residuals that
δ_j rescales, and is then carried through the model to the states and to the other residuals.
"""

from typing import NamedTuple

import numpy as np

from ...._graph.nodes import Value
from ...._kernels.kalman.system import System
from ...._kernels.moves.absorbed import Absorption, absorb_disturbances
from ...._kernels.moves.covariances import (
    FullCovariance,
    Root,
    Scatter,
    gather_scatter,
    root_change,
    scatter_factor,
    seed_root,
)
from ...._kernels.moves.residuals import Gather, gather, start_factor
from ...._kernels.moves.sums import Sums
from ...._kernels.moves.variances import (
    Basis,
    Rule,
    Seed,
    carry_disturbances,
    carry_errors,
    seed_scalars,
    shift_path,
)
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.tasks import Packed, Task, pack
from ...._model.workspaces import GeneralWorkspace
from ...running.machine import NO_INDICES
from ...structure.variances import SIDES, blocks_of
from .placements import MoveTasks, PlacementTasks
from .scalings import Scaling, needs_fixed_rule, pinned_states, rescaled_rows, rule_system


class _Noise(NamedTuple):
    """The errors, the disturbances or the start, and how each of the J basis paths changes them."""

    cov: Array  # (T or 1, n, n)
    residuals: Array  # (T, n)
    basis: Array  # (J, first + T or more, n)
    first: int  # the row of the basis that goes with the first residual


class GeneralTasks(PlacementTasks):
    """V and W may have several scales, and full blocks."""

    @property
    def _space(self) -> GeneralWorkspace:
        return self.machine.general(self.series)

    def _with_unscaled(self, scales: list[Value]) -> list[Value]:
        return [*scales, 1.0]

    def add_to(self, tasks: MoveTasks, sums: Packed, row: int) -> None:
        basis = self._empty_basis(sums.fields.delta[row])
        if self.scaling is None:
            self._gather_buckets(tasks, basis, sums.fields, row)
            self._gather_full_blocks(tasks, basis)
        else:
            self._seed_basis(tasks, basis, self.scaling.by)
            if self.scaling is Scaling.ABSORBED:
                # One kernel completes the basis and adds up the sums.
                absorption = self._absorption(basis, sums.fields.gram[row, 0])
                tasks.gathers.append(self.machine.bind(absorb_disturbances, absorption))
            else:
                tasks.gathers.append(self._carry_basis(basis))
                self._gather_buckets(tasks, basis, sums.fields, row)
            tasks.commits.append(self.machine.bind(shift_path, basis))
        if self.placement.moves_start:
            start = self.machine.bind(start_factor, self._space.packed())
            tasks.factors.append(start)
            # It also brings m0, C0 and w_0 up to date, so it runs again at the final point.
            tasks.commits.append(start)
        tasks.commits_read_delta = True

    def _empty_basis(self, delta: Array) -> Basis:
        """A basis whose arrays the series' moves share, since they run one at a time."""
        T, m, p = self.series.shape
        J = self.basis_size
        series = self._space.packed().fields

        def make() -> list[Array]:
            return [np.zeros((J, T + 1, p)), np.zeros((J, T + 1, p)), np.zeros((J, T, m))]

        theta, w, v = self.machine.shared((self.series, J), make)
        return Basis(series=series, theta=theta, w=w, v=v, delta=delta)

    def _noise(self, basis: Basis, name: str) -> _Noise:
        """The noise whose covariance has this name: "V", "W" or "C0"."""
        system = basis.series.system
        path = basis.series.path
        if name == "V":
            return _Noise(cov=system.V, residuals=path.v, basis=basis.v, first=0)
        if name == "W":
            return _Noise(cov=system.W, residuals=path.w[1:], basis=basis.w, first=1)
        return _Noise(cov=system.C0[None], residuals=path.w[:1], basis=basis.w, first=0)

    def _seed_basis(self, tasks: MoveTasks, basis: Basis, name: str) -> None:
        """Start each basis path as the residuals of this side that its δ rescales."""
        bind = self.machine.bind
        side = self.placement.sides[name]
        noise = self._noise(basis, name)
        if not side.full:
            seed = Seed(
                residuals=noise.residuals, basis=noise.basis, first=noise.first, label=side.labels
            )
            tasks.gathers.append(bind(seed_scalars, seed))
            return
        members = side.full[0]
        root = Root(
            full=FullCovariance(cov=noise.cov, residuals=noise.residuals, members=members),
            L=np.zeros((len(members), len(members))),
            basis=noise.basis,
            first=noise.first,
            delta=basis.delta,
        )
        packed = pack(root)
        tasks.gathers.append(bind(seed_root, packed))
        tasks.deltas.append(bind(root_change, packed))

    def _carry_basis(self, basis: Basis) -> Task:
        """The task that completes the seeded paths, with the states and the opposite residuals."""
        if self.scaling is Scaling.DIST:
            return self.machine.bind(carry_disturbances, basis)
        is_fixed = needs_fixed_rule(self.placement)
        rule = Rule(
            basis=basis,
            system=rule_system(basis.series.system, fixes_start=is_fixed),
            filtered=self._space.filtered(self._space.mean_stride),
            block=blocks_of(self.series.arrays["W"]) if is_fixed else NO_INDICES,
        )
        return self.machine.bind(carry_errors, rule)

    def _absorption(self, basis: Basis, gram: Array) -> Absorption:
        """The fields of the absorbed move, which smooths a model without the rescaled noise."""
        T, m, p = self.series.shape
        model = basis.series.system

        def make() -> tuple[System, Array, Array]:
            # The rescaled disturbances will be its intercepts c.
            reduced = rule_system(model, fixes_start=True)._replace(V=model.V, c=np.zeros((T, p)))
            return reduced, np.zeros((T + 1, p)), np.zeros((T, m))

        reduced, r, u = self.machine.shared((self.series, "reduced"), make)
        return Absorption(
            basis=basis,
            reduced=reduced,
            filtered=self._space.filtered(self._space.mean_stride),
            rescaled=rescaled_rows(self.placement),
            pinned=pinned_states(self.placement),
            zeros=self.machine.shared((self.series, "zeros"), lambda: 0 * basis.series.y),
            r=r,
            u=u,
            gram=gram,
        )

    def _gather_buckets(self, tasks: MoveTasks, basis: Basis, sums: Sums, row: int) -> None:
        """Add each residual's products with the basis to the sums of its bucket."""

        def add(name: str, bucket: Indices) -> None:
            noise = self._noise(basis, name)
            fields = Gather(
                cov=noise.cov,
                residuals=noise.residuals,
                basis=noise.basis,
                first=noise.first,
                bucket=bucket,
                counts=sums.counts[row],
                gram=sums.gram[row],
            )
            tasks.gathers.append(self.machine.bind(gather, fields))

        first_bucket = 0
        for name, scales in self.buckets.items():
            labels = self.placement.sides[name].labels
            # Rows that keep their variance count only if the path moves. Their bucket is the last.
            unscaled_bucket = first_bucket + len(scales) - 1 if self.scaling else -1
            add(name, np.where(labels < 0, unscaled_bucket, first_bucket + labels))
            if self.scaling is Scaling.ERROR and not needs_fixed_rule(self.placement):
                # The rule moves θ_0 too, so its density changes.
                add("C0", np.full((1, len(self.series.start)), unscaled_bucket))
            first_bucket += len(scales)

    def _gather_full_blocks(self, tasks: MoveTasks, basis: Basis) -> None:
        for name in SIDES:
            for members in self.placement.sides[name].full:
                self._gather_scatter(tasks, basis, name, members)

    def _gather_scatter(self, tasks: MoveTasks, basis: Basis, name: str, members: Indices) -> None:
        """Sum e e' over a full block's residuals. Blocks that are the same matrix share one sum."""
        noise = self._noise(basis, name)
        full = FullCovariance(cov=noise.cov, residuals=noise.residuals, members=members)
        entries = tuple(self.series.arrays[name][0][np.ix_(members, members)].flat)
        if entries in tasks.scatters:
            scatter = tasks.scatters[entries]._replace(full=full, is_first=False)
        else:
            total = np.zeros((len(members), len(members)))
            scatter = Scatter(full=full, total=total, counts=np.zeros(1), is_first=True)
            tasks.scatters[entries] = scatter
            tasks.factors.append(self.machine.bind(scatter_factor, scatter))
        tasks.gathers.append(self.machine.bind(gather_scatter, scatter))
