"""Refusing a signal that can follow its data exactly, while their density closes in on it.

That is a constant series under Student t noise of unknown scale, for example. Heavy tails forgive
a few values that lie off the path, so there it is enough that most lie on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._kernels.runtime.jit import Array
from ...._types import Mask
from ...existence import noiseless
from ...existence.collapse import LEAST_DECAY, Collapse
from ...existence.combinations import Combination
from ...existence.probes import Excursion, best_ray, entering
from ...refusals import RefusalError
from ...running.machine import Machine
from ...structure.groups import names_of
from ...tracing.problem import Coordinate
from .series import LIKELIHOOD, SLOPES, VALUES
from .workspace import SignalWorkspace

_SHIFTS = np.arange(4.0, 44, 4)
# The share of the values to which a path is fitted, when some may be outliers.
_KEPT = 0.6
_TRIMMING_ROUNDS = 6
_MAX_PARAMETERS = 8


class _ExactPath(NamedTuple):
    signal: Array  # (T,)
    is_met: Mask  # the peaks that it passes through
    rank: int  # its free dimensions


class _Sharpening(NamedTuple):
    """An excursion on which the terms grow without bound at their peaks."""

    excursion: Excursion
    # The last two shifts between which they were seen to grow steadily.
    near: float
    far: float


def _peaks(slopes: Callable[..., Array], size: int) -> Array:
    """For each entry, the signal at which its density is highest; NaN if there is none."""
    side = np.sign(slopes(0.0))
    low = np.zeros(size)
    high = np.zeros(size)
    # First go uphill until the slope turns, and then bisect.
    is_open = side != 0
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
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    # A gap has no slope on either side, and a density that levels off has none beyond.
    offset = 1e-3 * np.maximum(np.abs(high), 1)
    is_peak = (slopes(high - offset) > 0) & (slopes(high + offset) < 0)
    return np.where(is_peak, high, np.nan)


def _exact_path(peaks: Combination, coordinates: list[Coordinate]) -> _ExactPath:
    """A noiseless path through as many of the peaks as it can meet."""
    y = peaks.y
    is_exact = peaks.is_exact() or peaks.can_be_exact(coordinates)
    kept = y
    for _ in range(1 if is_exact else _TRIMMING_ROUNDS):
        path, rank = noiseless.fit(peaks.system(), kept)
        errors = np.abs(y - path)
        kept = np.where(errors <= np.quantile(errors[~np.isnan(y)], _KEPT), y, np.nan)
        if np.isnan(kept).all():
            break
    is_met = errors <= peaks.tolerance
    return _ExactPath(signal=np.where(is_met, y, np.nan_to_num(path)), is_met=is_met, rank=rank)


def _sharpening(excursion: Excursion, height: Callable[[], float]) -> _Sharpening | None:
    """None unless the height keeps rising as it did at first."""
    heights = []
    for shift in _SHIFTS:
        excursion.go(shift)
        heights.append(height())
    excursion.go(0)
    rises = np.diff(heights)
    is_steady = np.abs(rises / rises[0] - 1) < 0.05
    count = int(np.logical_and.accumulate(is_steady).sum())
    if not rises[0] > 0.5 or count < 2:
        return None
    return _Sharpening(excursion=excursion, near=_SHIFTS[count - 1], far=_SHIFTS[count])


def _sharpenings(
    machine: Machine, parameters: list[Coordinate], height: Callable[[], float]
) -> list[_Sharpening]:
    """One for each of a likelihood's parameters that can raise its peaks without bound."""
    rays = [best_ray(machine, c, height) for c in parameters[:_MAX_PARAMETERS]]
    tried = [_sharpening(Excursion(machine, [ray]), height) for ray in rays]
    return [x for x in tried if x is not None]


def _posterior_rate(
    sharpening: _Sharpening,
    path: _ExactPath,
    collapse: Collapse,
    terms_at: Callable[[Array], Array],
) -> float:
    """What the log posterior gains for each unit of the shift, as the signal's noise follows."""
    excursion = sharpening.excursion
    excursion.go(sharpening.near)
    near_terms = terms_at(path.signal)
    excursion.go(sharpening.far)
    rises = (terms_at(path.signal) - near_terms) / (sharpening.far - sharpening.near)
    # A term at its peak rises as the logarithm of its precision's root.
    narrowing = rises[path.is_met].mean()
    parameter_rate = (excursion.go(120) - excursion.go(100)) / 20
    excursion.go(0)
    prior_rate = parameter_rate + 2 * narrowing * collapse.prior_rate
    return rises.sum() - path.rank * narrowing + prior_rate


def check_exact_signal(
    machine: Machine, space: SignalWorkspace, coordinates: list[Coordinate]
) -> None:
    """`coordinates` are all that enter the signal's series."""
    series = space.series
    T, m, _ = series.shape
    parameters = entering(coordinates, series, LIKELIHOOD)
    if m > 1 or not parameters or not entering(coordinates, series, "V", "W"):
        return
    terms_at = space.pointwise(VALUES)
    y = _peaks(space.pointwise(SLOPES), T)
    has_peak = ~np.isnan(y)
    if not has_peak.any():
        return
    sharpenings = _sharpenings(
        machine, parameters, height=lambda: terms_at(np.nan_to_num(y))[has_peak].mean()
    )
    if not sharpenings:
        return

    peaks = Combination(machine, series, y[:, None], np.ones(1))
    path = _exact_path(peaks, coordinates)
    met = path.is_met.sum()
    if met <= max(path.rank, has_peak.sum() / 2):
        return
    unshared = [c for c in coordinates if len(c.enters) == 1]
    variances = peaks.variances()
    collapse = Collapse(machine, unshared, variances, peaks.unit(variances))
    for sharpening in sharpenings:
        if _posterior_rate(sharpening, path, collapse, terms_at) > -LEAST_DECAY:
            scales = sharpening.excursion.coordinates
            share = "all" if met == has_peak.sum() else f"{met} of"
            raise RefusalError(
                f"{machine.problem.title} cannot update "
                f"{names_of([*collapse.excursion.coordinates, *scales])}, because the signal of "
                f"{series.name} can fit {share} its {has_peak.sum()} values exactly, as when they "
                "are constant: the noise runs to zero, and under these priors there is no "
                f"posterior. Leave the series out, fix {names_of(scales)} to suit the "
                "data's rounding error, or give the variances inverse gamma priors."
            )
