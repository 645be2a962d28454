"""Finding where a diffuse start under an unknown F or G leaves no posterior.

Let X hold the effects of the diffuse states on the observations. Integrating those states out
gives the likelihood a factor that behaves as det(X'X)^(-1/2), whatever the data. That has a pole
where the unknowns make X lose rank: at a cycle's damping of 0, or at a last lag's coefficient of 0.
The posterior exists only if the prior keeps away from the pole, or vanishes there fast enough.

The search moves one unknown at a time, so it finds the poles that one number can reach.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from .._graph.nodes import Tensor
from .._graph.tracer import Examples, is_fixed, is_open
from .._kernels.kalman.filtering import filtered
from .._kernels.kalman.filtering.filter import run_filter
from .._kernels.kalman.system import System, first_observed, is_diffuse
from .._kernels.runtime.jit import Array, Indices
from .anchors import fed_by
from .arguments import Matrices, shape_of
from .axes import batch_index
from .components.base import Share
from .components.entries import matrix_of
from .ops import canonical
from .profiles import Profiles, Unknown, profiles_of
from .tables.labels import Labels

# The most series, and the most unknowns in all of them, that are searched.
_MAX_SERIES, _MAX_UNKNOWNS = 4, 32
_GRID, _ZOOMS = 60, 12
# A pole lifts a grid point at least 0.55 above the mean of its neighbours, however fine the grid.
_SPIKE = 0.25
# The mass near a pole must shrink by this much on the log scale for each factor of e in distance.
_LEAST_DECAY = 0.05


class Pole(NamedTuple):
    variable: Variable
    states: Indices  # the diffuse ones whose effects depend on it


class _Factor:
    """The logarithm of det(X'X)^(-1/2) for one series. F and G are views that the search moves."""

    def __init__(self, F: Array, G: Array, start: Indices, is_seen: Array) -> None:
        self._F, self._G, self._start = F, G, start * is_diffuse(start)
        self._y = np.where(is_seen, 0.0, np.nan)
        self._out = filtered.empty_filtered(0, is_seen.shape[1], len(start), 1)
        self.length = len(is_seen)

    def __call__(self, rows: int) -> float:
        """From the first rows alone. It is infinite where X is singular to rounding error."""
        m, p = self._F.shape[-2:]
        F, G = canonical([self._F[:rows], self._G[:rows]])
        system = System(
            F=F,
            G=G,
            V=np.eye(m)[None],
            W=np.zeros((1, p, p)),
            m0=np.zeros(p),
            C0=np.zeros((p, p)),
            A=np.zeros((1, m)),
            c=np.zeros((1, p)),
            start=self._start,
        )
        value = run_filter(system, self._y[:rows], self._out)
        return np.inf if self._out.info[filtered.STATUS] == filtered.UNIDENTIFIED else value

    def enough_rows(self) -> int:
        """A few more than identify the start, which keeps the search quick on a long series."""
        first, rows = first_observed(self._y), int(is_diffuse(self._start).sum()) + 1
        while first + rows < self.length and self(first + rows) == np.inf:
            rows *= 2
        return first + 2 * rows


class _Search:
    """For a pole along one unknown."""

    def __init__(self, profiles: Profiles, unknown: Unknown, factor: _Factor) -> None:
        self._profiles, self._unknown, self._factor = profiles, unknown, factor
        self._prior_at_centre = profiles.move(unknown, unknown.centre)
        self._rows = factor.enough_rows()

    def _evaluate(self, points: Array, rows: int) -> tuple[Array, Array]:
        """The log prior and the factor at each point. The factor is NaN outside the support."""
        priors, factors = np.zeros((2, len(points)))
        for i, point in enumerate(points):
            priors[i] = self._profiles.move(self._unknown, point)
            factors[i] = self._factor(rows) if priors[i] > -np.inf else np.nan
        return priors, factors

    def _diverges(self, points: Array, log_widths: Array) -> bool:
        """Whether cells that close in on a limit, with these widths, keep their mass."""
        # More rows can only remove a pole, so most limits are cleared by the first few.
        return all(
            self._keeps_mass(points, log_widths, rows) for rows in (self._rows, self._factor.length)
        )

    def _keeps_mass(self, points: Array, log_widths: Array, rows: int) -> bool:
        priors, factors = self._evaluate(points, rows)
        usable = np.flatnonzero(np.isfinite(priors + factors))
        if len(usable) < 2:
            return bool((factors == np.inf).any())
        pair = usable[-2:]
        masses = (priors + factors - factors[usable[0]] + log_widths - log_widths[0])[pair]
        is_pole = np.diff(factors[pair]) > _SPIKE
        is_within_reach = masses[1] > self._prior_at_centre - self._unknown.depth
        return bool(is_pole and is_within_reach and np.diff(masses) > -_LEAST_DECAY)

    def _diverges_at(self, limit: float, distance: float) -> bool:
        shrinking = -np.arange(11.0)
        return self._diverges(limit + distance * np.exp(shrinking), shrinking)

    def _spikes(self, points: Array) -> tuple[Array, Tensor]:
        """How far the factor lies above its neighbours' mean, and where it is infinite."""
        factors = self._evaluate(points, self._rows)[1]
        heights = factors[1:-1] - (factors[:-2] + factors[2:]) / 2
        return np.pad(np.where(np.isfinite(heights), heights, 0.0), 1), factors == np.inf

    def _locate(self, low: float, high: float) -> float | None:
        """Zoom in on a spike. None if it turns out to be a smooth peak."""
        for _ in range(_ZOOMS):
            points = np.linspace(low, high, 13)
            spikes, is_singular = self._spikes(points)
            if is_singular.any():
                return float(np.median(points[is_singular]))
            best = int(spikes.argmax())
            if spikes[best] < _SPIKE:
                return None
            low, high = points[best] + 1.5 * (points[1] - points[0]) * np.array([-1, 1])
        return (low + high) / 2

    def _has_inner_pole(self, low: float, high: float) -> bool:
        # The grid is finest near the centre, since a vague prior reaches far beyond any pole.
        centre, unit = self._unknown.centre, min((high - low) / 4, 0.5)
        ends = np.arcsinh((np.array([low, high]) - centre) / unit)
        points = centre + unit * np.sinh(np.linspace(ends[0], ends[1], _GRID))
        spikes, is_singular = self._spikes(points)
        # A singular stretch that reaches an end belongs to that end's pole.
        regular = np.flatnonzero(~is_singular)
        for i in range(regular[0] + 1, regular[-1]) if len(regular) else ():
            if not (is_singular[i] or spikes[i] > _SPIKE):
                continue
            limit = self._locate(points[i - 1], points[i + 1])
            cell = points[i + 1] - points[i]
            if limit is not None and any(self._diverges_at(limit, x) for x in (cell, -cell)):
                return True
        return False

    def finds_pole(self) -> bool:
        unknown = self._unknown
        if not np.isfinite(self._prior_at_centre):
            return False
        # A transform, the model's or the user's own, puts the ends of a range at infinity.
        steps = np.arange(1.0, 15)
        if any(self._diverges(unknown.centre + side * steps, 0 * steps) for side in (-1, 1)):
            return True
        low, high = self._profiles.plausible(unknown)
        if not unknown.is_transformed:
            inward = min(high - low, 1.0) / 20
            if self._diverges_at(low, inward) or self._diverges_at(high, -inward):
                return True
        return self._has_inner_pole(low, high)


def _pattern(G: Tensor) -> Tensor:
    return (G != 0).reshape(-1, *G.shape[-2:]).any(0)


def _spread_out(count: int, most: int) -> Indices:
    """At most so many positions, from the last to the first. Last lags are the usual culprits."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))[::-1]


def _series(is_seen: Array, F: Tensor, G: Tensor) -> Iterator[tuple[int, ...]]:
    batch = np.broadcast_shapes(is_seen.shape[:-2], F.shape[:-3], G.shape[:-3])
    positions = list(np.ndindex(batch))
    return (positions[i] for i in _spread_out(len(positions), _MAX_SERIES))


def _find_pole(
    F: Variable | Array, G: Variable | Array, start: Indices, is_seen: Array
) -> Pole | None:
    """For F, (..., times, m, p), G, (..., times, p, p), and data seen at (..., T, m)."""
    if (profiles := profiles_of(F, G)) is None:
        return None
    positions = list(_series(is_seen, *profiles.tensors))
    for position in positions:
        at_F, at_G = (batch_index("F", x, position) for x in profiles.tensors)
        traced = profiles.tensors[0][at_F], profiles.tensors[1][at_G]
        feeds = _pattern(traced[1])
        reached = fed_by(is_diffuse(start), feeds)
        unknowns = profiles.unknowns_in([x[..., reached] for x in traced])
        own_seen = is_seen[batch_index("y", is_seen, position)]
        factor = _Factor(profiles.arrays[0][at_F], profiles.arrays[1][at_G], start, own_seen)
        for i in _spread_out(len(unknowns), max(_MAX_UNKNOWNS // len(positions), 16)):
            with np.errstate(all="ignore"):
                if not _Search(profiles, unknowns[i], factor).finds_pole():
                    continue
            columns = ([x[..., k] for x in traced] for k in range(len(start)))
            moved = np.array([unknowns[i] in profiles.unknowns_in(x) for x in columns])
            states = np.flatnonzero(fed_by(moved, feeds.T) & is_diffuse(start))
            return Pole(unknowns[i].variable, states)
    return None


def has_pole(share: Share, start: Indices) -> bool:
    """Whether a component, alone and fully observed, has no posterior under this start."""
    p, G = len(start), matrix_of(share.G, len(start), "parameters")
    if is_fixed(G):
        return False
    F, is_seen = np.reshape(share.F, (1, 1, p)).astype(float), np.ones((4 * p, 1), bool)
    return _find_pole(F, G[..., None, :, :], start, is_seen) is not None


def _may_have_pole(matrices: Matrices) -> bool:
    """A quick look at whether any unknown bears on the effects of the diffuse states."""
    F, G, diffuse = matrices.system.F, matrices.system.G, is_diffuse(matrices.system.start)
    if not diffuse.any() or is_open(F) or is_open(G):
        return False
    if not is_fixed(F):
        return True
    if is_fixed(G):
        return False
    feeds, (rows, columns) = _pattern(Examples()(G)), matrices.entries.T
    feeds[rows, columns] = True
    return bool(fed_by(diffuse, feeds)[columns].any())


def warn_of_pole(name: str, matrices: Matrices, labels: Labels, data: Variable | Array) -> None:
    """`data`, (..., T, m), are all NaN if there are none."""
    if not _may_have_pole(matrices) or is_open(data):
        return
    is_seen = ~np.isnan(Examples()(data))
    if not is_seen.any():
        is_seen = np.ones(shape_of(data)[-2:], bool)
    pole = _find_pole(matrices.system.F, matrices.system.G, matrices.system.start, is_seen)
    if pole is None:
        return
    parts = dict.fromkeys(labels.part_of(state) for state in pole.states)
    owner = name if None in parts else f"the component {' and '.join(map(repr, parts))}"
    warnings.warn(
        f"{name} has no posterior, though a chain may look converged: at some plausible value of "
        f"{pole.variable}, the data no longer identify the diffuse start, and the likelihood is "
        f"infinite there. Give {owner} a proper start: C0='stationary' if its states revert to a "
        "mean, or else a variance such as C0=100, in the states' own units. Or give "
        f"{pole.variable} a prior that keeps away from that value, which is usually 0 or 1.",
        UserWarning,
        stacklevel=4,
    )
