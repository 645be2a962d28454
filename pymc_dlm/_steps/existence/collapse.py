"""What the priors charge for letting some variances all run to zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._graph.nodes import Node, Tensor, nodes_in, sources_of
from ..running.machine import Machine
from ..tracing.problem import Coordinate
from .probes import Excursion, Ray, best_ray, log_size

# The log posterior must lose at least this, each time that the variances fall by a factor of e.
LEAST_DECAY = 0.02
# Two variances, relative to the data's, at which only the priors' tails are left.
_FAR = 1e-100
_FARTHEST = 1e-120
# The range of the shifts that are searched, and the halvings of that range.
_LEAST_SHIFT = -100.0
_MOST_SHIFT = 350.0
_HALVINGS = 12


class _Position(NamedTuple):
    log_size: float  # of the variances
    log_prior: float


class Collapse:
    """The excursion on which some variances all run to zero, at the least cost in their priors.

    The variances are measured against `unit`.

    Attributes
    ----------
    prior_rate
        What the log prior gains in the end, each time that they fall by a factor of e. It is minus
        infinity if they cannot reach zero, and there may then be no `excursion`.
    """

    def __init__(
        self, machine: Machine, coordinates: Sequence[Coordinate], variances: Tensor, unit: float
    ) -> None:
        self._machine = machine
        self._nodes = set(nodes_in(variances))
        self._unit = unit
        self._log_size = log_size(machine, list(self._nodes))
        self.prior_rate = -np.inf
        sources = sources_of(self._nodes)
        rays = [self._falling(c) for c in coordinates if c.node in sources]
        has_floor = any(not isinstance(x, Node) and x != 0 for x in variances.flat)
        if has_floor or not rays or not self._reaches_zero(rays):
            return
        self.excursion = Excursion(machine, self._cheapest(rays))
        far = self.go_to(_FAR)
        farthest = self.go_to(_FARTHEST)
        self.excursion.go(0)
        gain = farthest.log_prior - far.log_prior
        if np.isfinite(gain) and farthest.log_size < far.log_size:
            self.prior_rate = gain / (far.log_size - farthest.log_size)

    def _falling(self, coordinate: Coordinate) -> Ray:
        size = log_size(self._machine, list(self._nodes & coordinate.reach))
        return best_ray(self._machine, coordinate, lambda: -size())

    def _cheapest(self, rays: list[Ray]) -> list[Ray]:
        """Drop the costliest rays first, as long as the rest still reach zero."""
        for ray in sorted(rays, key=self._prior_gain):
            others = [x for x in rays if x is not ray]
            if others and self._reaches_zero(others):
                rays = others
        return rays

    def _prior_gain(self, ray: Ray) -> float:
        excursion = Excursion(self._machine, [ray])
        far_prior = excursion.go(100)
        return far_prior - excursion.go(0)

    def _reaches_zero(self, rays: Sequence[Ray]) -> bool:
        excursion = Excursion(self._machine, rays)
        excursion.go(_MOST_SHIFT)
        size = self._log_size()
        excursion.go(0)
        return bool(size < np.log(_FARTHEST * self._unit))

    def go_to(self, share: float) -> _Position:
        """Move to where the variances are about that share of the unit."""
        low, high = _LEAST_SHIFT, _MOST_SHIFT
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            prior = self.excursion.go(middle)
            if self._log_size() > np.log(share * self._unit):
                low = middle
            else:
                high = middle
        return _Position(log_size=self._log_size(), log_prior=prior)
