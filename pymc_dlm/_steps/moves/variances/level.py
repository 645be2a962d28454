"""A local level's part in a move on variances, with the scalar kernels."""

from ...._graph.nodes import Value
from ...._kernels.moves.level_variances import (
    LevelSums,
    gather_disturbances,
    gather_errors,
    gather_states,
    rescale_disturbances,
    rescale_errors,
)
from ...._kernels.runtime.tasks import Packed, pack
from .placements import MoveTasks, PlacementTasks


class LevelTasks(PlacementTasks):
    """V and W are single numbers, so each side has at most one bucket."""

    def _with_unscaled(self, scales: list[Value]) -> list[Value]:
        return scales or [1.0]

    def _bucket_of(self, name: str) -> int:
        """A side's bucket, or -1 if it has none."""
        return list(self.buckets).index(name) if name in self.buckets else -1

    def add_to(self, tasks: MoveTasks, sums: Packed, row: int) -> None:
        bind = self.machine.bind
        fields = LevelSums(
            level=self.machine.spaces[self.series].packed(),
            sums=sums,
            row=row,
            V_bucket=self._bucket_of("V"),
            W_bucket=self._bucket_of("W"),
        )
        packed = pack(fields)
        if self.scaling is None:
            tasks.gathers.append(bind(gather_states, packed))
        elif self.scaling.residuals == "W":
            tasks.gathers.append(bind(gather_disturbances, packed))
            tasks.commits.append(bind(rescale_disturbances, packed))
        else:
            tasks.gathers.append(bind(gather_errors, packed))
            tasks.commits.append(bind(rescale_errors, packed))
