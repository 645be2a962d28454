"""Moves of x and the parameters together, which leave the fit to the data alone.

Given x the loadings are sharply known, and given the loadings so is x. But x → M x with F → F M⁻¹
changes no fitted value, so only the priors and the shocks resist it. Each move here follows one
group of such matrices, which act on two rows of x. It draws M from the joint density times the
map's Jacobian, which leaves the posterior invariant (Liu and Sabatti, 2000). That is the
interweaving of Yu and Meng (2011), with the loadings as the states' scale.

The entries of c, G and W follow too, where the model leaves them free. Whatever cannot follow
shows in the density.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tasks import FAILED
from .conditionals import Conditional, density_after_start, refresh, slice_along, start_term
from .variances import read_root, write_root

# The groups. With the distance s, x_a becomes e^s x_a, or x_a + s x_b, or turns towards x_b by the
# angle s. A reflection makes it −x_a, and a swap exchanges the two.
SCALE, SHEAR, ROTATION, REFLECTION, SWAP = range(5)
# The widest intervals. Without them a width would grow without end where the density is constant.
_WIDEST = (50.0, 1e100, 2 * math.pi)

# The share of sweeps that propose a given reflection or swap. One that is always accepted must not
# come in every sweep, or an even number of sweeps would undo it.
_DISCRETE_SHARE = 0.3


class Orbit(NamedTuple):
    """One group, and how the parameters follow it.

    It acts on n entries of the matrices. The first h each have a coordinate that sets them. The
    others stay as they are, and the last one is a spare.
    """

    conditional: Conditional
    group: int
    a: int
    b: int
    entries: Indices  # (n,) places
    coordinates: Indices  # (h,) places
    slopes: Indices  # (h,) places: the derivative of an entry in its coordinate
    powers: Array  # (h,) 0, or else the entry is a multiple of exp(power · coordinate)
    left: Indices  # (·, 2) pairs of entries that M multiplies as a column
    right: Indices  # (·, 2) pairs that M⁻¹ multiplies as a row
    root: Indices  # the places of a packed Cholesky factor that follows, if any
    root_scales: Array  # (k,) as in `ShockCovariance`
    exchanged: Indices  # (·, 2) places of coordinates that a swap just exchanges
    exponent: float  # the power of det M in the Jacobian
    widths: Array  # (1,)
    status: Array
    # Scratch.
    values: Array  # (2, n) the entries at first and now
    origin: Array  # (h,) the coordinates at first
    rows: Array  # (2, times) x_a and x_b at first
    matrices: Array  # (5, k, k)
    exchanged_before: Array
    root_jacobian: Array  # (1,) at first


@inline
def _matrix(group: int, s: float) -> tuple[float, float, float, float]:
    """M, by rows. A reflection or a swap happens at any s but 0."""
    if group == SCALE:
        return math.exp(s), 0.0, 0.0, 1.0
    if group == SHEAR:
        return 1.0, s, 0.0, 1.0
    if group == ROTATION:
        return math.cos(s), math.sin(s), -math.sin(s), math.cos(s)
    if s == 0:
        return 1.0, 0.0, 0.0, 1.0
    return (-1.0, 0.0, 0.0, 1.0) if group == REFLECTION else (0.0, 1.0, 1.0, 0.0)


@inline
def _mix_pairs(pairs: Indices, M: tuple[float, float, float, float], values: Array) -> None:
    for n in range(len(pairs)):
        i, j = np.uint64(pairs[n, 0]), np.uint64(pairs[n, 1])
        first, second = values[i], values[j]
        values[i] = M[0] * first + M[1] * second
        values[j] = M[2] * first + M[3] * second


@inline
def _mix_rows(of_first: float, first: Array, of_second: float, second: Array, out: Array) -> None:
    for t in range(len(out)):
        out[t] = of_first * first[t] + of_second * second[t]


@inline
def _move_entries(orbit: Borrowed, M: tuple[float, float, float, float]) -> None:
    registers = orbit.conditional.series.registers
    coordinates, slopes, powers, origin = (
        orbit.coordinates,
        orbit.slopes,
        orbit.powers,
        orbit.origin,
    )
    before, now = orbit.values[0], orbit.values[1]
    for n in range(len(now)):
        now[n] = before[n]
    det = M[0] * M[3] - M[1] * M[2]
    _mix_pairs(orbit.left, M, now)
    _mix_pairs(orbit.right, (M[3] / det, -M[2] / det, -M[1] / det, M[0] / det), now)
    for n in range(len(coordinates)):
        if powers[n] == 0:
            change = (now[n] - before[n]) / registers[np.uint64(slopes[n])]
        else:
            change = math.log(now[n] / before[n]) / powers[n]
        registers[np.uint64(coordinates[n])] = origin[n] + change


@inline
def _move_root(orbit: Borrowed, M: tuple[float, float, float, float]) -> float:
    """Turn W into M W M'. Returns what the coordinates' own Jacobians add to that of W."""
    L, moved, scales = orbit.matrices[0], orbit.matrices[1], orbit.root_scales
    a, b = orbit.a, orbit.b
    for i in range(len(L)):
        for j in range(len(L)):
            moved[i, j] = L[i, j]
    ratio = scales[b] / scales[a]
    _mix_rows(M[0], L[a], M[1] * ratio, L[b], moved[a])
    if orbit.group in (ROTATION, SWAP):
        _mix_rows(M[2] / ratio, L[a], M[3], L[b], moved[b])
    registers = orbit.conditional.series.registers
    return orbit.root_jacobian[0] - write_root(registers, orbit.root, moved, orbit.matrices[2:])


@uncounted
def _density_on_orbit(orbit: Borrowed, _: int, s: float) -> float:
    """Move this far from the first state, and give the log density times the Jacobian.

    That leaves out the start's term.
    """
    M = _matrix(orbit.group, s)
    x, rows = orbit.conditional.series.x, orbit.rows
    _mix_rows(M[0], rows[0], M[1], rows[1], x[orbit.a])
    if orbit.group in (ROTATION, SWAP):
        _mix_rows(M[2], rows[0], M[3], rows[1], x[orbit.b])
    orbit.conditional.series.version[0] += 1
    _move_entries(orbit, M)
    registers, exchanged = orbit.conditional.series.registers, orbit.exchanged
    for n in range(len(exchanged)):
        for side in range(2):
            registers[exchanged[n, side]] = orbit.exchanged_before[n, side if s == 0 else 1 - side]
    total = orbit.exponent * s if orbit.group == SCALE else 0.0
    if len(orbit.root):
        total += _move_root(orbit, M)
    refresh(orbit.conditional)
    total += density_after_start(orbit.conditional)
    return total if math.isfinite(total) else -math.inf


@inline
def _remember(orbit: Borrowed) -> bool:
    """Keep the first state, and say whether every coordinate can set its entry."""
    series = orbit.conditional.series
    registers, x, rows = series.registers, series.x, orbit.rows
    entries, coordinates, slopes, powers = (
        orbit.entries,
        orbit.coordinates,
        orbit.slopes,
        orbit.powers,
    )
    before, origin = orbit.values[0], orbit.origin
    for n in range(len(entries)):
        before[n] = registers[entries[n]]
    can_follow = True
    for n in range(len(coordinates)):
        origin[n] = registers[coordinates[n]]
        can_follow &= (registers[slopes[n]] if powers[n] == 0 else before[n]) != 0
    a, b = orbit.a, orbit.b
    for t in range(x.shape[1]):
        rows[0, t] = x[a, t]
        rows[1, t] = x[b, t]
    for n in range(len(orbit.exchanged)):
        for side in range(2):
            orbit.exchanged_before[n, side] = registers[orbit.exchanged[n, side]]
    if len(orbit.root):
        orbit.root_jacobian[0] = read_root(registers, orbit.root, orbit.matrices[0])
    return can_follow


@inline
def _interweave(orbit: Borrowed, rng: np.random.Generator) -> float:
    is_discrete = orbit.group in (REFLECTION, SWAP)
    if (is_discrete and rng.random() > _DISCRETE_SHARE) or not _remember(orbit):
        return 0.0
    logp = density_after_start(orbit.conditional)
    at_start = start_term(orbit.conditional)
    if logp + at_start == -math.inf:
        return FAILED
    gain = 0.0
    if is_discrete:
        gain = _density_on_orbit(orbit, 0, 1.0) - logp
    else:
        widths = orbit.widths
        slice_along(_density_on_orbit, orbit, 0, logp, widths, orbit.status, rng)
        widths[0] = min(widths[0], _WIDEST[orbit.group])
    # The start's term is costly and changes little, so it only accepts the result.
    if not gain + start_term(orbit.conditional) - at_start > -rng.standard_exponential():
        _density_on_orbit(orbit, 0, 0.0)
    return 0.0


def interweave(orbit: Orbit, rng: np.random.Generator) -> float:
    """Task: a slice update along the group, or at times a reflection or swap."""
    return _interweave(borrow(orbit), rng)
