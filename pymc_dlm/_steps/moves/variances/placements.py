"""What one series contributes to a move on variances."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from ...._graph.nodes import Value
from ...._kernels.moves.covariances import Scatter
from ...._kernels.runtime.tasks import Packed, Task
from ...running.machine import Machine
from ...structure.variances import SIDES, Placement
from .scalings import Scaling, basis_size, scaling_at


@dataclass
class MoveTasks:
    """The tasks of a move, by when they run. Each series adds to them."""

    # Before the update: these read the path, and add up the sums.
    gathers: list[Task] = field(default_factory=list)
    # In each evaluation of the density: these work out δ for a full block, and give further terms.
    deltas: list[Task] = field(default_factory=list)
    factors: list[Task] = field(default_factory=list)
    # After the update: these change the path to go with the new variances.
    commits: list[Task] = field(default_factory=list)
    commits_read_delta: bool = False
    # The sum of e e' for each full covariance, by that matrix's entries.
    scatters: dict[tuple[Value, ...], Scatter] = field(default_factory=dict)


class PlacementTasks(ABC):
    """One series in a move.

    Its residuals fall into buckets, and the move multiplies the variance of a whole bucket by one
    ratio. `buckets` has each side whose density changes, with the scale of each of its buckets.
    """

    def __init__(self, machine: Machine, placement: Placement, scaling: Scaling | None) -> None:
        self.machine = machine
        self.placement = placement
        self.series = placement.series
        self.basis_size = basis_size(placement, scaling)
        self.scaling = scaling_at(placement, scaling)
        self.buckets = self._buckets()

    @property
    def bucket_scales(self) -> list[Value]:
        """The scale of each bucket, with those of V first."""
        return [scale for scales in self.buckets.values() for scale in scales]

    def _buckets(self) -> dict[str, list[Value]]:
        sides = self.placement.sides
        if self.scaling is None:
            return {name: side.scales for name, side in sides.items() if side.scales}
        if self.scaling is Scaling.ABSORBED:
            return {"V": [1.0]}  # All the other noises share one bucket.
        # The density of residuals that are scaled by their own variance cancels with the Jacobian.
        names = SIDES if self.scaling.is_wrong else (self.scaling.opposite,)
        return {name: self._with_unscaled(sides[name].scales) for name in names}

    @abstractmethod
    def _with_unscaled(self, scales: list[Value]) -> list[Value]:
        """The scales, with a last one of 1 if the side may have rows that keep their variance."""

    @abstractmethod
    def add_to(self, tasks: MoveTasks, sums: Packed, row: int) -> None:
        """Add the series' tasks, which fill this row of the move's `Sums`."""
