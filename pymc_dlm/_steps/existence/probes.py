"""Moving some of a machine's coordinates by hand, to see how its densities behave far out."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..._graph.nodes import Node, downstream, nodes_in, values_at
from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tape import evaluate
from ..._model.axes import MATRICES
from ..._model.series import Series, system_of
from ..running.machine import Machine
from ..tracing.problem import Coordinate, Problem

# Two variances, relative to the data's, at which only the priors' tails are left.
_FAR = (1e-100, 1e-120)
_TRIAL_SHIFT = 10.0
_MAX_SOLVED = 60


def coordinates_by_series(problem: Problem) -> dict[Series, list[Coordinate]]:
    found = defaultdict(list)
    for coordinate in problem.coordinates:
        for series in coordinate.enters:
            found[series].append(coordinate)
    return found


def feeding(coordinates: Sequence[Coordinate], series: Series, *names: str) -> list[Coordinate]:
    """Those on which some of these arrays of the series depend."""
    return [c for c in coordinates if not c.enters[series].isdisjoint(names)]


@contextmanager
def restoring(machine: Machine) -> Iterator[None]:
    saved = machine.registers.copy()
    try:
        yield
    finally:
        machine.registers[:] = saved


def system_at(machine: Machine, series: Series, rows: int | None = None) -> System:
    """A copy of the series' matrices at the present registers, up to some row."""
    arrays = {}
    for name in MATRICES:
        tensor = series.arrays[name]
        tensor = tensor if name in ("m0", "C0") else tensor[:rows]
        arrays[name] = np.array(values_at(tensor, machine.registers), np.float64, order="C")
    return system_of(arrays, series.start)


class Probe:
    """Sets coordinates, and brings all that depends on them up to date."""

    def __init__(self, machine: Machine, coordinates: Sequence[Coordinate]) -> None:
        # A coordinate's own `reach` lacks the copies that workspaces have made since.
        reach = downstream(c.node for c in coordinates)
        self._machine, self._code = machine, machine.tape.code(reach)
        self._places = [c.node.index for c in coordinates]
        self._terms = [x.index for x in reach for _ in machine.problem.terms.get(x, ())]
        self.origin = machine.registers[self._places]

    def set(self, values: Array) -> float:
        """Returns the log density of all but the DLMs, which is mostly the priors'."""
        registers = self._machine.registers
        registers[self._places] = values
        evaluate(self._code, registers)
        try:
            self._machine.tape.callbacks.raise_pending()
        except Exception:
            # The model's own code refuses these values, so no chain will be there.
            return -np.inf
        prior = float(registers[self._terms].sum())
        return -np.inf if np.isnan(prior) else prior

    def solve(self, errors: Callable[[], Array], evaluations: int = 60) -> float:
        """Move to where the errors are least, and return what `set` does there."""

        def at(values: Array) -> Array:
            self.set(values)
            return np.nan_to_num(errors(), nan=1e50).clip(-1e50, 1e50)

        if not 0 < len(self.origin) <= _MAX_SOLVED:
            return self.set(self.origin)
        found = least_squares(
            at, self.origin, ftol=1e-3, xtol=1e-15, gtol=1e-15, max_nfev=evaluations
        )
        return self.set(found.x)


class Ray(NamedTuple):
    """A way for one coordinate to leave: by adding a shift, or by its exponential as a factor."""

    coordinate: Coordinate
    sign: float
    is_scaled: bool


class Way:
    """Several rays, followed together from where the coordinates are now."""

    def __init__(self, machine: Machine, rays: Sequence[Ray]) -> None:
        self.rays = list(rays)
        self.coordinates = [ray.coordinate for ray in rays]
        self._probe = Probe(machine, self.coordinates)
        self._signs = np.array([ray.sign for ray in rays])
        self._is_scaled = np.array([ray.is_scaled for ray in rays], bool)

    def go(self, shift: float) -> float:
        """Returns the log prior, as a density of the shift."""
        origin, steps = self._probe.origin, shift * self._signs
        values = np.where(self._is_scaled, origin * np.exp(steps), origin + steps)
        return self._probe.set(values) + float(steps[self._is_scaled].sum())


def best_ray(machine: Machine, coordinate: Coordinate, height: Callable[[], float]) -> Ray:
    """The one along which a height rises most."""

    def rise(ray: Ray) -> float:
        way = Way(machine, [ray])
        found = way.go(_TRIAL_SHIFT), height()
        way.go(0)
        return found[1] if np.isfinite(found).all() else -np.inf

    kinds = (False, True) if coordinate.is_linear else (False,)
    return max((Ray(coordinate, sign, kind) for kind in kinds for sign in (-1.0, 1.0)), key=rise)


def log_size(machine: Machine, nodes: Sequence[Node]) -> Callable[[], float]:
    """A function that gives the logarithm of the nodes' total size."""
    places = np.array([node.index for node in nodes], np.int64)
    return lambda: float(np.log(np.abs(machine.registers[places]).sum()))


class Collapse:
    """The way on which some variances all run to zero, at the least cost in their priors.

    `prior_rate` is what the log prior gains in the end, each time that they fall by a factor of e.
    It is minus infinity if they cannot reach zero. They are measured against `unit`.
    """

    def __init__(
        self, machine: Machine, coordinates: Sequence[Coordinate], variances: Array, unit: float
    ) -> None:
        self._machine, self._nodes, self._unit = machine, set(nodes_in(variances)), unit
        self._size = log_size(machine, list(self._nodes))
        self.prior_rate = -np.inf
        rays = [self._falling(c) for c in coordinates if not self._nodes.isdisjoint(c.reach)]
        has_floor = any(not isinstance(x, Node) and x != 0 for x in variances.flat)
        if has_floor or not rays or not self._reaches_zero(rays):
            return
        for ray in sorted(rays, key=self._far_prior):
            others = [x for x in rays if x is not ray]
            if others and self._reaches_zero(others):
                rays = others
        self.way = Way(machine, rays)
        (high, first), (low, second) = map(self.go_to, _FAR)
        self.way.go(0)
        if np.isfinite(second - first) and low < high:
            self.prior_rate = (second - first) / (high - low)

    def _falling(self, coordinate: Coordinate) -> Ray:
        size = log_size(self._machine, list(self._nodes & coordinate.reach))
        return best_ray(self._machine, coordinate, lambda: -size())

    def _far_prior(self, ray: Ray) -> float:
        way = Way(self._machine, [ray])
        return way.go(100) - way.go(0)

    def _reaches_zero(self, rays: Sequence[Ray]) -> bool:
        way = Way(self._machine, rays)
        way.go(350)
        size = self._size()
        way.go(0)
        return bool(size < np.log(_FAR[1] * self._unit))

    def go_to(self, share: float) -> tuple[float, float]:
        """To about that share of the unit. Returns the variances' log size and the log prior."""
        low, high = -100.0, 350.0
        for _ in range(12):
            middle = (low + high) / 2
            prior = self.way.go(middle)
            if self._size() > np.log(share * self._unit):
                low = middle
            else:
                high = middle
        return self._size(), prior
