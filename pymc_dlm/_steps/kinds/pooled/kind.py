"""Shared coefficients as a kind of special variable."""

from collections.abc import Sequence

from ...._kernels.runtime.tasks import Task
from ...moves.collapsed import BlockMove, find_blocks
from ...running.machine import Machine
from ...structure.groups import entered_by, names_of
from ...tracing.problem import Coordinate
from ..protocol import Contribution, Kind
from .move import PoolMove
from .structure import find_pool


class _PooledBlock(BlockMove):
    """A collapsed block with the pool's likelihoods, which also serve its warm-up."""

    def warm_up(self, machine: Machine) -> list[Task]:
        return [task for move in self.slices() for task in move.tasks(machine)]


class Pooling(Kind):
    """Coefficients that several series share, and the means and scales of their own coefficients.

    In a collapsed block, every proposal for one of these would run the filters of all the series.
    The pool has a quicker likelihood for a level with regressors, so it takes their blocks too.
    """

    def plan(self, coordinates: Sequence[Coordinate]) -> Contribution:
        pool = find_pool(self.problem, coordinates)
        if pool is None:
            return Contribution()
        move = PoolMove(self.problem, pool)
        summary = f"pooled regressions for {names_of(pool.coordinates)}"

        taken = set(pool.coordinates)
        blocks = [
            _PooledBlock(block, is_alone=False, is_costly=False, likelihood=move.likelihood)
            for block in find_blocks([c for c in coordinates if c not in taken])
            if not move.level_regressions.keys().isdisjoint(entered_by(block))
        ]
        in_blocks = [c for block in blocks for c in block.coordinates]
        if blocks:
            largest = max(len(block.coordinates) for block in blocks)
            sizes = f"{len(blocks)} block(s) of up to {largest}"
            summary = f"collapsed Metropolis for {names_of(in_blocks)} in {sizes}; {summary}"
        return Contribution(
            moves=[*blocks, move],
            coordinates=[*in_blocks, *pool.coordinates],
            has_own_warm_up=True,
            mixes_unevenly=True,
            summary=summary,
        )
