"""Refusing data whose density is unbounded in the signal, where a chain would run off with it.

A return of exactly zero has the log density −x / 2, which rises for ever as its log variance x
falls. Given the other entries, a Gaussian signal gains g = s'Cs / 2 from such terms, where s has
their slopes and C is their entries' covariance. So g grows in proportion to W, and with the cube
of the length of a run. The n other values lose only about (n / 2) log W.

Under most priors, then, a single zero leaves no posterior in the strict sense. But the density
turns upward only where g reaches n / 2. For a few scattered zeros that is far beyond any W that
the other values allow, and no chain crosses the valley between. For a run it is close by.
A vague prior may start a chain beyond the valley, so tuning begins under a `Ceiling`.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._graph.nodes import nodes_in
from ...._kernels.kalman.filtering.filter import run_filter
from ...._kernels.kalman.filtering.filtered import empty_filtered
from ...._kernels.kalman.system import settle_start
from ...._kernels.runtime.jit import Array
from ...._model.series import Series
from ...._types import Mask
from ...existence.probes import (
    Excursion,
    Probe,
    Ray,
    best_ray,
    entering,
    log_size,
    restoring,
    system_at,
)
from ...refusals import RefusalError
from ...running.machine import Machine
from ...tracing.problem import Coordinate
from .series import LIKELIHOOD, VALUES
from .workspace import SignalWorkspace

# A model is refused, or warned of, if its density turns upward before these. The measure is the
# variance of an increment of the signal, times the squared slope. For a volatility, they are
# increments of the log variance with standard deviations of 3.5 and 7.
_REFUSED = 3.0
_WARNED = 12.5
# The same measure for the largest variance at which a chain starts.
_SAFE = 0.1
_MAX_SEARCHED = 16
_ADVICE = (
    "If they stand for times without a measurement, as in a trading halt or a filled price, set "
    "them to NaN. If they were rounded, model the rounding."
)


class _Pull(NamedTuple):
    """How strongly the unbounded terms pull on the signal."""

    gain: float  # g
    increment: float  # the variance of an increment of the signal, times the mean squared slope


class Ceiling(NamedTuple):
    """A value of a variance's coordinate, beyond which a chain should not start."""

    ray: Ray  # on which the variance grows
    value: float

    def impose(self, point: Array) -> None:
        """Pull back, in place, a point that is laid out like the registers."""
        place = self.ray.coordinate.node.index
        now = point[place]
        limit = self.value
        if self.ray.is_scaled:
            now, limit = abs(now), abs(limit)
        if (now - limit) * self.ray.sign > 0:
            point[place] = self.value


class _Valley(NamedTuple):
    turn: float  # the increment at which the density turns upward
    ceiling: Ceiling


class _Finding(NamedTuple):
    is_unbounded: Mask  # for each entry of the signal
    turn: float  # the nearest of its valleys'
    ceilings: list[Ceiling]


def _endless_slopes(values: Callable[..., Array], side: float) -> Array:
    """For each entry, the slope with which its term rises for ever on one side, or else 0."""
    distance = 25.0
    last = values(distance * side)
    slopes = np.zeros(len(last))
    is_rising = np.isfinite(last)
    while is_rising.any() and distance < 1e16:
        now = values(2 * distance * side)
        slope = (now - last) / distance
        # Far out, an exponential overflows before the term has turned.
        has_ended = ~np.isfinite(now) & (distance >= 200)
        slopes[is_rising & ~has_ended] = 0.0
        is_rising &= np.isfinite(now) & (slope > 1e-3)
        slopes[is_rising] = side * slope[is_rising]
        distance *= 2
        last = now
    return slopes


def _has_pole_at_zero(values: Callable[..., Array]) -> Mask:
    """Which terms grow like 1 / |x|, as when the signal is itself a standard deviation."""
    rises = np.diff([values(x) for x in (1e-20, 1e-30, 1e-40)], axis=0) / np.log(1e10)
    return (np.isfinite(rises) & (rises > 0.99)).all(0)


def _pull(machine: Machine, series: Series, slopes: Array, is_held: Mask) -> _Pull:
    """The pull of terms with these slopes, given the entries that ordinary data hold in place.

    The filter finds it, since a very noisy observation at slope × its variance is a linear term.
    """
    T, m, p = series.shape
    system = system_at(machine, series)
    slopes = slopes.reshape(T, m)
    is_held = is_held.reshape(T, m)
    noises = np.diagonal(system.W, 0, 1, 2).max(0) * np.nanmax(system.F**2, (0, 1)).clip(1e-6)
    unit = max(noises.max(), system.V.max())
    wide = 1e9 * unit
    V = system.V + np.where(slopes != 0, wide, 1e-8 * unit)[..., None] * np.eye(m)
    system = system._replace(V=V, m0=0 * system.m0, A=np.zeros((1, m)), c=np.zeros((1, p)))
    if not settle_start(system):
        return _Pull(gain=np.nan, increment=np.nan)
    out = empty_filtered(T, m, p, T)
    level = np.where(is_held | (slopes != 0), 0.0, np.nan)
    tilted = run_filter(system, level + wide * slopes, out)
    plain = run_filter(system, level, out)
    increments = out.s[is_held]
    increment = float(np.median(increments)) if len(increments) else unit
    squares = slopes[slopes != 0] ** 2
    return _Pull(
        gain=tilted - plain + wide * squares.sum() / 2, increment=increment * squares.mean()
    )


def _make_persistent(
    machine: Machine, coordinates: list[Coordinate], pull: Callable[[], _Pull]
) -> None:
    """Move each unknown in G to a plausible value that helps the signal to run off."""
    for coordinate in coordinates[:_MAX_SEARCHED]:
        probe = Probe(machine, [coordinate])
        tried = [0.95] if coordinate.is_linear else [-3.5, 3.5]
        best = probe.origin
        most = pull().gain
        least_prior = probe.set(probe.origin) - 10
        for values in np.array(tried)[:, None]:
            if probe.set(values) <= least_prior:
                continue
            gain = pull().gain
            if gain > most:
                best = values
                most = gain
        probe.set(best)


def _valley(
    machine: Machine, series: Series, coordinate: Coordinate, pull: Callable[[], _Pull], n: int
) -> _Valley | None:
    """What lies ahead as one variance grows. None if its prior keeps the density falling."""
    nodes = [x for name in "VW" for x in nodes_in(series.arrays[name]) if x in coordinate.reach]
    size = log_size(machine, nodes)
    ray = best_ray(machine, coordinate, size)
    excursion = Excursion(machine, [ray])
    first_prior = excursion.go(0)
    far = size() + np.log(1e5)
    for shift in range(1, 30):
        loss = first_prior - excursion.go(shift)
        if size() > far:
            break
    gain, increment = pull()
    if size() > far and gain > loss:
        turn = increment * n / 2 / (gain - loss)
    elif size() <= far and gain > n / 2:
        # The variance is bounded, so the posterior exists, but it may pile up at that bound.
        turn = max(increment * n / 2 / gain, _REFUSED)
    else:
        return None
    safe = size() + np.log(_SAFE / increment)
    for lower in np.arange(shift, -30, -0.5):
        excursion.go(lower)
        if size() < safe:
            break
    ceiling = Ceiling(ray, float(machine.registers[coordinate.node.index]))
    return _Valley(turn=turn, ceiling=ceiling)


def _is_dragged(
    machine: Machine, variances: list[Coordinate], pull: Callable[[], _Pull], n: int
) -> bool:
    """Whether the gain rivals the other values even at variances that the priors favour."""
    for coordinate in variances:
        if not coordinate.is_linear:
            probe = Probe(machine, [coordinate])
            grid = np.arange(-20.0, 20, 0.5)[:, None]
            mode = max(grid, key=probe.set)
            # A vague prior's mode says nothing, and the other values rule it out.
            probe.set(np.minimum(mode, probe.origin))
    return pull().gain > max(n / 4, 10)


def _describe(series: Series, is_marked: Mask) -> str:
    rows = is_marked.reshape(series.shape[:2]).any(1)
    runs = np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2)
    first, stop = runs[np.diff(runs).argmax()]
    times = series.dlm.labels.coords.get(series.dlm.labels.time_dim)
    when = f"time {first}" if times is None or len(times) != len(rows) else times[first]
    where = f"with {stop - first} in a row from {when}" if stop - first > 1 else f"first at {when}"
    return (
        f"{is_marked.sum()} value(s) of {series.name}, {where}, have a density that is unbounded "
        "in the signal, as returns of exactly zero do"
    )


def _judge(
    machine: Machine, space: SignalWorkspace, coordinates: list[Coordinate]
) -> _Finding | None:
    """None if no term is unbounded at the present registers, which this moves."""
    series = space.series
    values = space.pointwise(VALUES)
    has_pole = _has_pole_at_zero(values)
    if has_pole.any():
        return _Finding(has_pole, turn=0.0, ceilings=[])
    slopes = _endless_slopes(values, -1.0) + _endless_slopes(values, 1.0)
    if not slopes.any():
        return None
    is_held = (slopes == 0) & (values(0.0) != values(1.0))
    n = int(is_held.sum())
    pull = partial(_pull, machine, series, slopes, is_held)
    gain, increment = pull()
    # Only a diffuse start that nothing holds lets the gain outgrow the signal's noise like this.
    if gain > 1e8 * increment:
        return _Finding(slopes != 0, turn=0.0, ceilings=[])
    _make_persistent(machine, entering(coordinates, series, "G"), pull)
    variances = entering(coordinates, series, "V", "W")[:_MAX_SEARCHED]
    valleys = []
    for coordinate in variances:
        with restoring(machine):
            valley = _valley(machine, series, coordinate, pull, n)
        if valley is not None:
            valleys.append(valley)
    turn = min((valley.turn for valley in valleys), default=np.inf)
    if not valleys and _is_dragged(machine, variances, pull, n):
        turn = _REFUSED
    return _Finding(slopes != 0, turn, ceilings=[valley.ceiling for valley in valleys])


def _find(
    machine: Machine, space: SignalWorkspace, coordinates: list[Coordinate]
) -> _Finding | None:
    """`coordinates` are all that enter the signal's series. The work is done once."""

    def search() -> _Finding | None:
        with restoring(machine), np.errstate(all="ignore"):
            finding = _judge(machine, space, coordinates)
            if finding is not None:
                return finding
            # Returns of zero are as bad around an unknown mean, which can sit at zero.
            means = [c for c in entering(coordinates, space.series, LIKELIHOOD) if c.is_linear]
            if means and Probe(machine, means).set(np.zeros(len(means))) > -np.inf:
                return _judge(machine, space, coordinates)
            return None

    return machine.shared(("unbounded terms", space), search)


def find_ceilings(
    machine: Machine, space: SignalWorkspace, coordinates: list[Coordinate]
) -> list[Ceiling]:
    """The registers must hold the example point, and are left as they were."""
    finding = _find(machine, space, coordinates)
    return [] if finding is None else finding.ceilings


def check_unbounded_terms(
    machine: Machine, space: SignalWorkspace, coordinates: list[Coordinate]
) -> None:
    finding = _find(machine, space, coordinates)
    if finding is None or finding.turn >= _WARNED:
        return
    cause = _describe(space.series, finding.is_unbounded)
    if finding.turn < _REFUSED:
        raise RefusalError(
            f"{machine.problem.title} cannot update {space.series.name}, because it has no "
            f"posterior: {cause}. {_ADVICE}"
        )
    warnings.warn(
        f"{cause}. They drag the signal away and inflate its variance, so the results may be "
        f"absurd. {_ADVICE}",
        UserWarning,
        stacklevel=2,
    )
