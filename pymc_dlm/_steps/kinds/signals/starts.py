"""Where a chain's signal begins: at the user's initial values, unless they are PyMC's default."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymc.distributions.distribution import support_point

from ...._graph.nodes import values_at
from ...._graph.tracer import ValueTracer
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tasks import call
from ...._model.lookup import Dlm
from ...running.machine import Machine
from .workspace import SignalWorkspace

# The most rounds of a climb to a peak.
_ROUNDS = 30
# Its strides grow by this factor, which is small so that they cross no valley.
_GROWTH = 1.2
# A stride must gain this much log density for each entry.
_LEAST_GAIN = 0.01
# The sizes of the constants among which `best_constant` chooses.
_LADDER = 4.0 ** np.arange(-6, 25)

LogDensity = Callable[[Array], float]


class _StartingPoint(NamedTuple):
    signal: Array
    width: float  # as from `_width`


def _default_start(machine: Machine, dlm: Dlm) -> Array:
    """The signal that PyMC starts from if none is given, at the parameters in the registers."""
    problem = machine.problem
    values = problem.model.rvs_to_values
    numbers = {values[dlm.variable]: problem.trace(dlm.variable)}
    for variable, nodes in problem.nodes.items():
        value = values[variable]
        numbers[value] = values_at(nodes, machine.registers).astype(value.type.dtype)
    trace = ValueTracer(values=numbers.items(), model=problem.model)
    return np.asarray(trace(support_point(dlm.variable)), np.float64)


def _width(density: LogDensity, x: Array) -> float:
    """The common shift that costs each entry about 1/2, in the worse direction."""
    floor = density(x) - 0.5 * len(x)
    width = 1e-12 * (np.abs(x).max() or 1.0)
    for _ in range(70):
        if min(density(x - width), density(x + width)) < floor:
            return width
        width *= 3
    return 1.0


def _nearest_level(density: LogDensity, x: Array) -> _StartingPoint:
    """A path shifted as a whole to the nearest peak of a density, and that peak's width.

    This keeps its mode, and spares the warm-up a start that is far from the data.
    """
    height = density(x)
    for _ in range(_ROUNDS):
        width = _width(density, x)
        first_height = height
        for stride in (0.1 * width, -0.1 * width):
            while (higher := density(x + stride)) > height + _LEAST_GAIN * len(x):
                x = x + stride
                height = higher
                stride *= _GROWTH
        if height == first_height:
            break
    return _StartingPoint(signal=x, width=width)


def _has_valley(heights: Array) -> bool:
    """Whether some of these lie lower than one before and one after, by more than rounding."""
    before = np.maximum.accumulate(heights)
    after = np.maximum.accumulate(heights[::-1])[::-1]
    rims = np.minimum(before, after)
    return bool((heights < rims - 1e-3 - 1e-9 * np.abs(rims)).any())


def _nearest_of_peaks(density: LogDensity, default: Array) -> _StartingPoint | None:
    """If the density of constant signals has several peaks, a high one near the default start.

    Under a periodic density the very highest may lie any number of periods from the prior.
    """
    levels = np.array([-_LADDER, _LADDER])
    ones = np.ones(len(default))
    heights = np.array([[density(level * ones) for level in side] for side in levels])
    if not any(map(_has_valley, heights)):
        return None
    centre = np.nan_to_num(default).mean()
    for level in sorted([centre, *levels.flat], key=lambda level: abs(level - centre)):
        if density(level * ones) > -math.inf:
            peak = _nearest_level(density, level * ones)
            if density(peak.signal) > heights.max() - 0.5 * len(ones):
                return peak
    return None


def _log_likelihood(space: SignalWorkspace) -> LogDensity:
    """The log-likelihood as a function of the signal, at the parameters in the registers."""
    signal = space.signal
    unused_rng = np.random.default_rng(0)

    def density(x: Array) -> float:
        signal.white.x[:] = x
        total = sum(call(signal.values, n, unused_rng) for n in range(len(signal.values)))
        return total if math.isfinite(total) else -math.inf

    return density


def choose_starts(machine: Machine, dlm: Dlm, spaces: list[SignalWorkspace]) -> None:
    """Tell each series of a signal where its warm-up begins. The first point must be loaded."""
    defaults = _default_start(machine, dlm).reshape(len(spaces), -1)
    for space, default in zip(spaces, defaults, strict=True):
        density = _log_likelihood(space)
        is_given = not np.allclose(space.incoming, default, rtol=1e-9, atol=0)
        # A start that the data rule out lies in no mode.
        if is_given and density(space.incoming) > -math.inf:
            peak: _StartingPoint | None = _nearest_level(density, space.incoming)
        else:
            peak = _nearest_of_peaks(density, default)
        if peak is None:
            # A width of NaN leaves the choice to the warm-up's own kernel.
            peak = _StartingPoint(signal=space.incoming, width=math.nan)
        space.start[:] = peak.signal
        space.start_width[0] = peak.width
