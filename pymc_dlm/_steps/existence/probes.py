"""Moving some of a machine's coordinates by hand, to see how its densities behave far out."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..._graph.nodes import Node, Tensor, downstream, values_at
from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Array, Indices
from ..._kernels.runtime.tape import evaluate
from ..._model.axes import MATRICES
from ..._model.series import Series, system_of
from ..running.machine import Machine
from ..tracing.problem import Coordinate, Problem

# How far along a ray its effect is judged.
_TRIAL_SHIFT = 10.0
# The most coordinates that least squares is asked to fit.
_MAX_SOLVED = 60


def coordinates_by_series(problem: Problem) -> dict[Series, list[Coordinate]]:
    """For each series, the coordinates that enter it."""
    coordinates = defaultdict(list)
    for coordinate in problem.coordinates:
        for series in coordinate.enters:
            coordinates[series].append(coordinate)
    return coordinates


def entering(coordinates: Sequence[Coordinate], series: Series, *names: str) -> list[Coordinate]:
    """Those on which some of these arrays of the series depend."""
    return [c for c in coordinates if not c.enters[series].isdisjoint(names)]


@contextmanager
def restoring(machine: Machine) -> Iterator[None]:
    """Puts the registers back on leaving."""
    saved = machine.registers.copy()
    try:
        yield
    finally:
        machine.registers[:] = saved


def system_at(machine: Machine, series: Series, rows: int | None = None) -> System:
    """A copy of the series' matrices at the present registers, up to some row."""
    return evaluated_system(machine, series.arrays, series.start, rows)


def evaluated_system(
    machine: Machine, tensors: Mapping[str, Tensor], start: Indices, rows: int | None
) -> System:
    """The same for any traced matrices."""
    arrays = {}
    for name in MATRICES:
        tensor = tensors[name]
        if name not in ("m0", "C0"):
            tensor = tensor[:rows]
        arrays[name] = np.array(values_at(tensor, machine.registers), np.float64, order="C")
    return system_of(arrays, start)


class Probe:
    """Sets coordinates, and brings all that depends on them up to date."""

    def __init__(self, machine: Machine, coordinates: Sequence[Coordinate]) -> None:
        # A coordinate's own `reach` lacks the copies that workspaces have made since.
        reach = downstream(c.node for c in coordinates)
        self._machine = machine
        self._code = machine.tape.code(reach)
        self._places = [c.node.index for c in coordinates]
        self._terms = [x.index for x in reach for _ in machine.problem.terms.get(x, ())]
        self.origin = machine.registers[self._places]

    def set(self, values: Array) -> float:
        """Set the coordinates, and return the log density of all but the DLMs."""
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
        solution = least_squares(
            at, self.origin, ftol=1e-3, xtol=1e-15, gtol=1e-15, max_nfev=evaluations
        )
        return self.set(solution.x)


class Ray(NamedTuple):
    """A direction in which one coordinate can run off, as a shift grows from zero."""

    coordinate: Coordinate
    sign: float
    is_scaled: bool  # whether it is multiplied by exp(sign · shift), and not moved by sign · shift


class Excursion:
    """Several rays, followed together from where the coordinates are now."""

    def __init__(self, machine: Machine, rays: Sequence[Ray]) -> None:
        self.rays = list(rays)
        self.coordinates = [ray.coordinate for ray in rays]
        self._probe = Probe(machine, self.coordinates)
        self._signs = np.array([ray.sign for ray in rays])
        self._is_scaled = np.array([ray.is_scaled for ray in rays], bool)

    def go(self, shift: float) -> float:
        """Move that far along the rays, and return the log prior as a density of the shift."""
        origin = self._probe.origin
        shifts = shift * self._signs
        values = np.where(self._is_scaled, origin * np.exp(shifts), origin + shifts)
        log_jacobian = float(shifts[self._is_scaled].sum())
        return self._probe.set(values) + log_jacobian


def best_ray(machine: Machine, coordinate: Coordinate, height: Callable[[], float]) -> Ray:
    """The coordinate's ray along which a height rises most."""

    def rise(ray: Ray) -> float:
        excursion = Excursion(machine, [ray])
        prior = excursion.go(_TRIAL_SHIFT)
        reached = height()
        excursion.go(0)
        return reached if np.isfinite(prior) and np.isfinite(reached) else -np.inf

    rays = [Ray(coordinate, sign=sign, is_scaled=False) for sign in (-1.0, 1.0)]
    if coordinate.is_linear:
        rays += [Ray(coordinate, sign=sign, is_scaled=True) for sign in (-1.0, 1.0)]
    return max(rays, key=rise)


def log_size(machine: Machine, nodes: Sequence[Node]) -> Callable[[], float]:
    """A function that gives the logarithm of the nodes' total size."""
    places = np.array([node.index for node in nodes], np.int64)
    return lambda: float(np.log(np.abs(machine.registers[places]).sum()))
