"""Refusing a signal that can follow its data exactly, while their density closes in on it.

That is a constant series under Student t noise of unknown scale, for example. Heavy tails forgive
a few values that lie off the path, so there it is enough that most lie on it.
"""

from collections.abc import Callable

import numpy as np

from ...._graph.nodes import Tensor
from ...._kernels.runtime.jit import Array
from ...existence import noiseless
from ...existence.exact_fits import LEAST_DECAY, Combination
from ...existence.probes import Collapse, Way, best_ray, feeding
from ...refusals import RefusalError
from ...running.machine import Machine
from ...structure.groups import names_of
from ...tracing.problem import Coordinate
from .series import LIKELIHOOD
from .workspace import SLOPES, VALUES, SignalWorkspace

_SHIFTS = np.arange(4.0, 44, 4)
# The share of the values to which a path is fitted, when some may be outliers.
_KEPT = 0.6
_MAX_SHAPING = 8


def _peaks(slopes: Callable[..., Array], size: int) -> Array:
    """For each entry, the signal at which its density is highest; NaN if there is none."""
    side = np.sign(slopes(0.0))
    low, high, is_open = np.zeros(size), np.zeros(size), side != 0
    for distance in 4.0 ** np.arange(28):
        high[is_open] = side[is_open] * distance
        is_open &= slopes(high) * side > 0
        if not is_open.any():
            break
    for _ in range(110):
        middle = (low + high) / 2
        if ((middle == low) | (middle == high)).all():
            break
        is_short = slopes(middle) * side > 0
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    # A gap has no slope on either side, and a density that levels off has none beyond.
    step = 1e-3 * np.maximum(np.abs(high), 1)
    return np.where((slopes(high - step) > 0) & (slopes(high + step) < 0), high, np.nan)


def _exact_path(peaks: Combination, coordinates: list[Coordinate]) -> tuple[Array, Tensor, int]:
    """A noiseless path through as many peaks as it can, which they are, and its free dimensions."""
    y = kept = peaks.y
    is_exact = peaks.is_exact() or peaks.can_be_exact(coordinates)
    for _ in range(1 if is_exact else 6):
        path, rank = noiseless.fit(peaks.system(), kept)
        errors = np.abs(y - path)
        kept = np.where(errors <= np.quantile(errors[~np.isnan(y)], _KEPT), y, np.nan)
        if np.isnan(kept).all():
            break
    is_met = errors <= peaks.tolerance
    return np.where(is_met, y, np.nan_to_num(path)), is_met, rank


def _steady_rise(way: Way, height: Callable[[], float]) -> tuple[float, float] | None:
    """The last two shifts between which a height still rises as it did at first, if it does."""
    heights = []
    for shift in _SHIFTS:
        way.go(shift)
        heights.append(height())
    way.go(0)
    rises = np.diff(heights)
    count = int(np.cumprod(np.abs(rises / rises[0] - 1) < 0.05).sum())
    if not rises[0] > 0.5 or count < 2:
        return None
    return _SHIFTS[count - 1], _SHIFTS[count]


def _sharpenings(
    machine: Machine, shaping: list[Coordinate], height: Callable[[], float]
) -> list[tuple[Way, tuple[float, float]]]:
    """The ways on which the terms grow without bound at their peaks, with two shifts far along."""
    ways = [Way(machine, [best_ray(machine, c, height)]) for c in shaping[:_MAX_SHAPING]]
    return [(way, shifts) for way in ways if (shifts := _steady_rise(way, height))]


def check_exact_signal(
    machine: Machine, space: SignalWorkspace, coordinates: list[Coordinate]
) -> None:
    """`coordinates` are all that feed the signal's series."""
    series, (T, m, _) = space.series, space.series.shape
    shaping = feeding(coordinates, series, LIKELIHOOD)
    if m > 1 or not shaping or not feeding(coordinates, series, "V", "W"):
        return
    values, y = space.pointwise(VALUES), _peaks(space.pointwise(SLOPES), T)
    has_peak = ~np.isnan(y)
    if not has_peak.any():
        return
    sharpenings = _sharpenings(machine, shaping, lambda: values(np.nan_to_num(y))[has_peak].mean())
    if not sharpenings:
        return
    peaks = Combination(machine, series, y[:, None], np.ones(1))
    path, is_met, rank = _exact_path(peaks, coordinates)
    if is_met.sum() <= max(rank, has_peak.sum() / 2):
        return
    own, variances = [c for c in coordinates if len(c.enters) == 1], peaks.variances()
    collapse = Collapse(machine, own, variances, peaks.unit(variances))
    for way, shifts in sharpenings:
        terms = []
        for shift in shifts:
            way.go(shift)
            terms.append(values(path))
        # Per unit of the shift. A term at its peak rises as the logarithm of its precision's root.
        rises = (terms[1] - terms[0]) / (shifts[1] - shifts[0])
        narrowing = rises[is_met].mean()
        prior_rate = (way.go(120) - way.go(100)) / 20 + 2 * narrowing * collapse.prior_rate
        way.go(0)
        if rises.sum() - rank * narrowing + prior_rate > -LEAST_DECAY:
            share = "all" if is_met.sum() == has_peak.sum() else f"{is_met.sum()} of"
            raise RefusalError(
                f"{machine.problem.title} cannot update "
                f"{names_of([*collapse.way.coordinates, *way.coordinates])}, because the signal of "
                f"{series.name} can fit {share} its {has_peak.sum()} values exactly, as when they "
                "are constant: the noise runs to zero, and under these priors there is no "
                f"posterior. Leave the series out, fix {names_of(way.coordinates)} to suit the "
                "data's rounding error, or give the variances inverse gamma priors."
            )
