"""Finding where a diffuse start under an unknown F or G leaves no posterior.

Let X hold the effects of the diffuse states on the observations. Integrating those states out
gives the likelihood a factor that behaves as det(X'X)^(-1/2), whatever the data. That has a pole
where the unknowns make X lose rank: at a cycle's damping of 0, or at a last lag's coefficient of 0.
The posterior exists only if the prior keeps away from the pole, or vanishes there fast enough.
A vague proper start, such as C0 = 1e7, only rounds off the pole's tip, so it is searched as well.

The search moves one unknown at a time, so it finds the poles that one number can reach. It looks at
the ends of the unknown's range, and at any spike of the factor in between. At each such *limit* it
takes ever smaller cells, and asks whether their mass, prior × factor × width, fails to shrink.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from .._graph.nodes import Tensor
from .._graph.tracer import Examples, is_fixed, is_open
from .._kernels.kalman.filtering import filtered
from .._kernels.kalman.filtering.filter import run_filter
from .._kernels.kalman.system import ANCHORED, DIFFUSE, PROPER, first_observed, is_diffuse
from .._kernels.runtime.jit import Array, Indices
from .._types import Mask
from .anchors import links_of, reached_from
from .arguments import Matrices, shape_of
from .axes import batch_index
from .components.base import Share
from .components.entries import matrix_of
from .defaults import Defaults
from .ops import canonical
from .profiles import Profiles, Unknown, profiles_of
from .systems import regression_on_start
from .tables.labels import Labels
from .vague import vague_states

# The most series that are searched. They share _MAX_UNKNOWNS, but each may have _UNKNOWNS_EACH.
_MAX_SERIES = 4
_MAX_UNKNOWNS = 32
_UNKNOWNS_EACH = 16
# The points of the grid on which spikes are sought, and of each finer grid that zooms in on one.
_GRID_POINTS = 60
_ZOOM_POINTS = 13
_ZOOMS = 12
# The cells that close in on a finite limit, and on an infinite one.
_CELLS_TO_A_POINT = 11
_CELLS_TO_INFINITY = 14
# A pole lifts a grid point at least 0.55 above the mean of its neighbours, however fine the grid.
_SPIKE = 0.25
# The mass near a pole must shrink by this much on the log scale for each factor of e in distance.
_LEAST_DECAY = 0.05
# The search of a vague start gives up if more of its states than this are never identified.
_MAX_UNIDENTIFIED = 32


class Pole(NamedTuple):
    """A variable at some plausible value of which the likelihood is infinite."""

    variable: Variable
    states: Indices  # the diffuse ones whose effects depend on it


class _StartFactor:
    """The logarithm of det(X'X)^(-1/2) for one series. F and G are views that the search moves."""

    def __init__(self, F: Array, G: Array, start: Indices, is_seen: Mask) -> None:
        self._F = F
        self._G = G
        self._start = start
        # With data that are all zero, the likelihood is this factor and a constant.
        self._y = np.where(is_seen, 0.0, np.nan)
        self.length, m = is_seen.shape
        self._filtered = filtered.empty_filtered(0, m, len(start), 1)

    def __call__(self, rows: int) -> float:
        """The factor of the first rows alone. It is inf where X is singular to rounding error."""
        F, G = canonical(self._matrices(rows))
        system = regression_on_start(F, G, self._start)
        value = run_filter(system, self._y[:rows], self._filtered)
        if self._filtered.info[filtered.STATUS] == filtered.UNIDENTIFIED:
            return np.inf
        return value

    def _matrices(self, rows: int) -> list[Array]:
        return [self._F[:rows], self._G[:rows]]

    def _fewest_rows(self) -> int:
        """One more row than could identify the start, if every column were seen in each."""
        return math.ceil(is_diffuse(self._start).sum() / self._y.shape[1]) + 1

    def enough_rows(self) -> int:
        """A few more rows than identify the start, which keep the search quick on a long series."""
        anchor = first_observed(self._y)
        rows = self._fewest_rows()
        while anchor + rows < self.length and self(anchor + rows) == np.inf:
            rows *= 2
        return anchor + 2 * rows


class _VagueFactor(_StartFactor):
    """The same for a proper start, which is at time 0 and not at the first observation.

    A row for time 0 goes first. It has a value only in an added column, which no state affects.
    """

    def __init__(self, F: Array, G: Array, start: Indices, is_seen: Mask) -> None:
        from_zero = np.pad(is_seen, ((1, 0), (0, 1)))
        from_zero[0, -1] = True
        super().__init__(F, G, start.copy(), from_zero)
        self._first_row = int(is_seen.any(1).argmax()) + 1

    def _matrices(self, rows: int) -> list[Array]:
        F, G = (
            x if len(x) == 1 else np.concatenate([x[:1], x[: rows - 1]]) for x in (self._F, self._G)
        )
        return [np.pad(F, ((0, 0), (0, 1), (0, 0))), G]

    def keep_identified(self) -> bool:
        """Leave out the states that the first rows do not identify, and say if any remain.

        A proper start may have such states at all values of the unknowns, which is no pole.
        """
        rows = self._first_row + 4 * self._fewest_rows()
        for _ in range(_MAX_UNIDENTIFIED):
            states = np.flatnonzero(is_diffuse(self._start))
            if not len(states):
                return False
            if self(rows) < np.inf:
                return True
            self._start[states[self._filtered.info[filtered.CULPRIT]]] = PROPER
        return False


class _PoleSearch:
    """The search along one unknown, in one series. Priors, factors and masses are logarithms."""

    def __init__(self, profiles: Profiles, unknown: Unknown, factor: _StartFactor) -> None:
        self._profiles = profiles
        self._unknown = unknown
        self._factor = factor
        self._prior_at_centre = profiles.move(unknown, unknown.centre)
        self._rows = factor.enough_rows()

    def finds_pole(self) -> bool:
        """Whether the posterior's mass diverges anywhere along the unknown."""
        unknown = self._unknown
        if not np.isfinite(self._prior_at_centre):
            return False
        # A transform, the model's or the user's own, puts the ends of a range at infinity.
        if self._diverges_at_infinity(side=-1) or self._diverges_at_infinity(side=1):
            return True
        low, high = self._profiles.plausible(unknown)
        if not unknown.is_transformed:
            inward = min(high - low, 1.0) / 20
            if self._diverges_at(low, inward) or self._diverges_at(high, -inward):
                return True
        return self._has_inner_pole(low, high)

    def _evaluate(self, points: Array, rows: int) -> tuple[Array, Array]:
        """The prior and the factor at each point. The factor is NaN outside the support."""
        priors = np.empty(len(points))
        factors = np.full(len(points), np.nan)
        for i, point in enumerate(points):
            priors[i] = self._profiles.move(self._unknown, point)
            if priors[i] > -np.inf:
                factors[i] = self._factor(rows)
        return priors, factors

    def _diverges_at_infinity(self, side: int) -> bool:
        """Whether the mass diverges far below the centre, for `side` -1, or far above it, for 1."""
        distances = np.arange(1.0, _CELLS_TO_INFINITY + 1)
        points = self._unknown.centre + side * distances
        return self._diverges(points, log_widths=np.zeros(len(points)))

    def _diverges_at(self, limit: float, distance: float) -> bool:
        """Whether the mass diverges on the way from `limit + distance` to the limit."""
        log_widths = -np.arange(float(_CELLS_TO_A_POINT))
        return self._diverges(limit + distance * np.exp(log_widths), log_widths)

    def _diverges(self, points: Array, log_widths: Array) -> bool:
        """Whether cells that close in on a limit, with these widths, keep their mass."""
        # More rows can only remove a pole, so most limits are cleared by the first few.
        if not self._keeps_mass(points, log_widths, self._rows):
            return False
        return self._keeps_mass(points, log_widths, self._factor.length)

    def _keeps_mass(self, points: Array, log_widths: Array, rows: int) -> bool:
        """The same for the first rows alone. The last two cells with a finite mass decide it."""
        priors, factors = self._evaluate(points, rows)
        usable = np.flatnonzero(np.isfinite(priors + factors))
        if len(usable) < 2:
            return bool((factors == np.inf).any())
        masses = priors + factors - factors[usable[0]] + log_widths - log_widths[0]
        outer, inner = usable[-2:]
        is_pole = factors[inner] - factors[outer] > _SPIKE
        is_within_reach = masses[inner] > self._prior_at_centre - self._unknown.depth
        is_sustained = masses[inner] - masses[outer] > -_LEAST_DECAY
        return bool(is_pole and is_within_reach and is_sustained)

    def _spikes(self, points: Array) -> tuple[Array, Mask]:
        """How far the factor lies above its neighbours' mean, and where it is infinite."""
        _, factors = self._evaluate(points, self._rows)
        heights = factors[1:-1] - (factors[:-2] + factors[2:]) / 2
        heights = np.where(np.isfinite(heights), heights, 0.0)
        return np.pad(heights, 1), factors == np.inf

    def _locate(self, low: float, high: float) -> float | None:
        """Zoom in on a spike. None if it turns out to be a smooth peak."""
        for _ in range(_ZOOMS):
            points = np.linspace(low, high, _ZOOM_POINTS)
            spikes, is_singular = self._spikes(points)
            if is_singular.any():
                return float(np.median(points[is_singular]))
            best = int(spikes.argmax())
            if spikes[best] < _SPIKE:
                return None
            half_width = 1.5 * (points[1] - points[0])
            low = points[best] - half_width
            high = points[best] + half_width
        return (low + high) / 2

    def _grid(self, low: float, high: float) -> Array:
        """A grid that is finest near the centre, since a vague prior reaches far beyond a pole."""
        centre = self._unknown.centre
        unit = min((high - low) / 4, 0.5)
        first, last = np.arcsinh((np.array([low, high]) - centre) / unit)
        return centre + unit * np.sinh(np.linspace(first, last, _GRID_POINTS))

    def _has_inner_pole(self, low: float, high: float) -> bool:
        points = self._grid(low, high)
        spikes, is_singular = self._spikes(points)
        regular = np.flatnonzero(~is_singular)
        if not len(regular):
            return False
        # A singular stretch that reaches an end belongs to that end's pole.
        for i in range(regular[0] + 1, regular[-1]):
            if not (is_singular[i] or spikes[i] > _SPIKE):
                continue
            limit = self._locate(points[i - 1], points[i + 1])
            if limit is None:
                continue
            spacing = points[i + 1] - points[i]
            if self._diverges_at(limit, spacing) or self._diverges_at(limit, -spacing):
                return True
        return False


def _spread_out(count: int, most: int) -> Indices:
    """At most so many positions, from the last to the first. Last lags are the usual culprits."""
    positions = np.linspace(0, count - 1, min(count, most)).astype(int)
    return np.unique(positions)[::-1]


def _series_to_search(F: Tensor, G: Tensor, is_seen: Mask) -> list[tuple[int, ...]]:
    """The positions of a few of the series in a batch."""
    batch = np.broadcast_shapes(is_seen.shape[:-2], F.shape[:-3], G.shape[:-3])
    positions = list(np.ndindex(batch))
    return [positions[i] for i in _spread_out(len(positions), _MAX_SERIES)]


def _of_series(name: str, array: Tensor, position: tuple[int, ...]) -> Tensor:
    """A view of one series' part of an array."""
    return array[batch_index(name, array, position)]


def _pole_in_series(
    profiles: Profiles,
    position: tuple[int, ...],
    start: Indices,
    is_seen: Mask,
    most: int,
    *,
    is_vague: bool,
) -> Pole | None:
    """Search along at most so many of the unknowns that bear on one series' diffuse states."""
    F, G = (_of_series(name, x, position) for name, x in zip("FG", profiles.tensors, strict=True))
    links = links_of(G)
    is_reached = reached_from(is_diffuse(start), links)
    unknowns = profiles.unknowns_in([F[..., is_reached], G[..., is_reached]])

    F_values, G_values = profiles.arrays
    factor_type = _VagueFactor if is_vague else _StartFactor
    factor = factor_type(
        F=_of_series("F", F_values, position),
        G=_of_series("G", G_values, position),
        start=start,
        is_seen=_of_series("y", is_seen, position),
    )
    if isinstance(factor, _VagueFactor) and unknowns:
        profiles.move(unknowns[0], unknowns[0].centre)
        if not factor.keep_identified():
            return None
    for i in _spread_out(len(unknowns), most):
        unknown = unknowns[i]
        with np.errstate(all="ignore"):
            is_found = _PoleSearch(profiles, unknown, factor).finds_pole()
        if is_found:
            in_column = [
                unknown in profiles.unknowns_in([F[..., k], G[..., k]]) for k in range(len(start))
            ]
            is_affected = reached_from(np.array(in_column), links.T) & is_diffuse(start)
            return Pole(variable=unknown.variable, states=np.flatnonzero(is_affected))
    return None


def _find_pole(
    F: Variable | Array,
    G: Variable | Array,
    start: Indices,
    is_seen: Mask,
    *,
    is_vague: bool = False,
) -> Pole | None:
    """The first pole found, for F (..., times, m, p), G (..., times, p, p) and data (..., T, m)."""
    profiles = profiles_of(F, G)
    if profiles is None:
        return None
    traced_F, traced_G = profiles.tensors
    positions = _series_to_search(traced_F, traced_G, is_seen)
    for position in positions:
        most = max(_MAX_UNKNOWNS // len(positions), _UNKNOWNS_EACH)
        pole = _pole_in_series(profiles, position, start, is_seen, most, is_vague=is_vague)
        if pole is not None:
            return pole
    return None


def has_pole(share: Share, start: Indices) -> bool:
    """Whether a component, alone and fully observed, has no posterior under this start."""
    p = len(start)
    G = matrix_of(share.G, p, "parameters")
    if is_fixed(G):
        return False
    F = np.array(share.F, float).reshape(1, 1, p)
    is_seen = np.ones((4 * p, 1), bool)
    return _find_pole(F, G[..., None, :, :], start, is_seen) is not None


def _may_have_pole(matrices: Matrices, diffuse: Mask) -> bool:
    """A quick look at whether any unknown bears on the effects of the diffuse states."""
    system = matrices.system
    if not is_fixed(system.F):
        return True
    if is_fixed(system.G):
        return False
    links = links_of(Examples()(system.G))
    rows, columns = matrices.entries.T
    links[rows, columns] = True
    return bool(reached_from(diffuse, links)[columns].any())


def _advice(name: str, labels: Labels, pole: Pole, what: str) -> str:
    parts = dict.fromkeys(labels.part_of(state) for state in pole.states)
    subject = name if None in parts else f"the component {' and '.join(map(repr, parts))}"
    return (
        f"Give {subject} {what}: a C0 that is about the states' own variance, with m0 near their "
        "first values, or C0='stationary' if it takes that and they revert to a mean. Or give "
        f"{pole.variable} a prior that keeps away from that value, which is usually 0 or 1."
    )


def _may_search(matrices: Matrices, data: Variable | Array) -> bool:
    """Whether F or G has unknowns, and all that the search needs has values."""
    F, G = matrices.system.F, matrices.system.G
    if is_fixed(F) and is_fixed(G):
        return False
    return not any(map(is_open, (F, G, data)))


def warn_of_pole(name: str, matrices: Matrices, labels: Labels, data: Variable | Array) -> None:
    """Warn if a pole leaves a DLM no posterior. `data`, (..., T, m), are NaN if there are none."""
    system = matrices.system
    diffuse = is_diffuse(system.start)
    if not (diffuse.any() and _may_search(matrices, data) and _may_have_pole(matrices, diffuse)):
        return
    is_seen = ~np.isnan(Examples()(data))
    if not is_seen.any():
        is_seen = np.ones(shape_of(data)[-2:], bool)
    pole = _find_pole(system.F, system.G, system.start, is_seen)
    if pole is None:
        return
    warnings.warn(
        f"{name} has no posterior, though a chain may look converged: at some plausible value of "
        f"{pole.variable}, the data no longer identify the diffuse start, and the likelihood is "
        f"infinite there. {_advice(name, labels, pole, 'a proper start')}",
        UserWarning,
        stacklevel=4,
    )


def warn_of_vague_start(
    name: str, matrices: Matrices, labels: Labels, data: Variable | Array, defaults: Defaults
) -> None:
    """Warn if a fixed C0 acts as a diffuse start that has a pole."""
    system = matrices.system
    if not _may_search(matrices, data):
        return
    variances = defaults.variances()
    if variances is None:
        return
    is_seen = ~np.isnan(Examples()(data))
    is_vague = vague_states(system, variances.reshape(-1, matrices.m).max(0), is_seen)
    if not (is_vague.any() and _may_have_pole(matrices, is_vague)):
        return
    # Only the diffuse states that G does not shrink or stretch are diffuse at time 0 as well.
    start = np.where(is_vague | (system.start == DIFFUSE), ANCHORED, PROPER)
    pole = _find_pole(system.F, system.G, start, is_seen, is_vague=True)
    if pole is None:
        return
    warnings.warn(
        f"The posterior of {name} may be distorted, though a chain may look converged: C0 is so "
        "much larger than the data's variance that it acts as a diffuse start. The likelihood "
        f"then has a spike at some plausible value of {pole.variable}, where that start has no "
        f"effect on the data. {_advice(name, labels, pole, 'a narrower start')}",
        UserWarning,
        stacklevel=4,
    )
