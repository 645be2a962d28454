"""Refusing a constant series whose posterior is improper.

Where the states can follow the data exactly, the likelihood grows without bound as all variances
shrink. The posterior then exists only if their priors vanish faster, as an inverse gamma does.
"""

import numpy as np

from .._graph.nodes import Tensor, downstream, is_symbolic, values_at
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tape import evaluate
from .._kernels.runtime.tasks import Task
from .._model.series import Series
from .machine import Machine
from .problem import Coordinate
from .scope import RefusalError
from .structure.groups import names_of

# Steps along a way to zero on the unconstrained scale, and the variances to stop at, for data of
# size 1: two that the filter can still resolve, and two where only the priors' tails are left.
_SHIFTS = np.arange(-60.0, 400, 2)
_NEAR, _FAR = (1e-10, 1e-14), (1e-100, 1e-120)


def _is_constant(y: Tensor) -> bool:
    if is_symbolic(y) or (~np.isnan(y)).sum(0).min() < 2:
        return False
    return bool((np.nanmax(y, 0) == np.nanmin(y, 0)).all())


def _runs_to_zero(
    machine: Machine, series: Series, coordinates: list[Coordinate], likelihood: Task
) -> bool:
    problem, registers = machine.problem, machine.registers
    reach, places = downstream(c.node for c in coordinates), [c.node.index for c in coordinates]
    code, origin = machine.tape.code(reach), registers[places]
    terms = [x.index for x in reach for _ in problem.terms.get(x, ())]
    linear = np.array([c.is_linear for c in coordinates])
    size = np.nanmax(np.abs(series.arrays["y"])) ** 2 or 1.0

    def log_variance(shift: Array) -> float:
        registers[places] = np.where(linear, origin * np.exp(shift), origin + shift)
        evaluate(code, registers)
        arrays = (values_at(series.arrays[name], registers) for name in "VW")
        return np.log(max(np.abs(x).max() for x in arrays) / size)

    def total(shift: Array) -> float:
        log_variance(shift)
        return sum(np.abs(values_at(series.arrays[name], registers)).sum() for name in "VW")

    try:
        down = np.array([1.0 if total(x) < total(-x) else -1.0 for x in np.eye(len(places))])
        heights = np.array([log_variance(shift * down) for shift in _SHIFTS])
        if not np.nanmin(heights) < np.log(_FAR[1]):
            return False
        near, far = (
            [np.nanargmin(np.abs(heights - np.log(x))) for x in pair] for pair in (_NEAR, _FAR)
        )
        logliks, priors = [], []
        for i, k in zip(near, far, strict=True):
            log_variance(_SHIFTS[i] * down)
            logliks.append(machine.value_of(likelihood))
            log_variance(_SHIFTS[k] * down)
            priors.append(registers[terms].sum() + (linear * down).sum() * _SHIFTS[k])
        slope = np.diff(logliks) / np.diff(heights[near])
        return bool(np.diff(priors) + slope * np.diff(heights[far]) > -1)
    finally:
        log_variance(np.zeros(len(places)))
        machine.tape.callbacks.raise_pending()


def check_constant_series(machine: Machine) -> None:
    problem, signals = machine.problem, machine.problem.scope.signals
    constant = {s for s in problem.series if s.dlm not in signals and _is_constant(s.arrays["y"])}
    own: dict[Series, list[Coordinate]] = {}
    for coordinate in problem.coordinates if constant else ():
        for series, names in coordinate.feeds.items() if constant >= set(coordinate.feeds) else ():
            if names & {"V", "W"}:
                own.setdefault(series, []).append(coordinate)
    for series, coordinates in own.items():
        likelihood = machine.spaces[series].likelihood()
        with np.errstate(all="ignore"):
            is_improper = _runs_to_zero(machine, series, coordinates, likelihood)
        if is_improper:
            raise RefusalError(
                f"{problem.title} cannot update {names_of(coordinates)}, because the series "
                f"{series.name} is constant: its variances run to zero, and under these priors "
                "there is no posterior. Leave the series out, fix V at the data's rounding error, "
                "or use inverse gamma priors."
            )
