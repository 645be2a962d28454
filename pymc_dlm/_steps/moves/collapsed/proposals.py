"""Fitting a block's independence proposal, at the start of a chain and during tuning."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import exprel

from ...._kernels.moves import fitting
from ...._kernels.moves.collapsed import (
    ABANDONED,
    ANTITHETIC,
    JUMPS,
    JUMPS_PER_SWEEP,
    LANDINGS,
    LEAP_SIZE,
    PAUSED,
    SCREENED,
    STORED,
    TRIED,
    TUNING_SIZE,
    WALK_SCALE,
    Block,
    jump_and_walk,
)
from ...._kernels.moves.mixture import FIRST_WARPED, Mixture
from ...._kernels.moves.surrogate import POWER
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.tasks import Task, bind, pack, table
from .modes import ModeSearch
from .surrogate import MAX_CENTRES, empty_surrogate, fit_surrogate

# The mixture's slots: a heavy-tailed fit at each mode, one wide component, and fits to the chain.
# The first two kinds are never dropped, so a mode that the chain has left is still proposed.
_MODES, _WIDE, _FITTED = slice(0, 4), 4, slice(FIRST_WARPED, FIRST_WARPED + 4)
# Beyond these dimensions: no antithetic jumps, and a supporting move from the start.
_MAX_MIRRORED, _MAX_UNSUPPORTED = 3, 16
_POOR_ACCEPTANCE = 0.25
# The tuning draws after which the mixture is fitted again, and those added for a costly density.
_REFITS, _EXTRA_REFITS = frozenset({40, 150, 450, 1500, 4000, 10_000}), frozenset({90, 280, 700})
# Tuning rests after this many sweeps if the surrogate's error is under this, and the surrogate is
# abandoned if by then its error is over _FAIR.
# Antithetic jumps need to land this often instead.
_PAUSES, _FAIR, _LANDED = ((280, 0.1), (450, 0.25)), 0.7, 0.7
# The surrogate's power in tuning, where it should find every corner, and afterwards.
_EXPLORING, _SAMPLING = 0.4, 0.85
# A close fit has at least this many points, and at most these errors in their log density and in
# their standardised mean.
_CLOSE_POINTS, _CLOSE_MISFIT, _CLOSE_SHIFT = 100, 0.4, 0.4
# A tuned slice width is about this many standard deviations.
_WIDTH = 3.7


def close_normal(points: Array, heights: Array) -> tuple[Array, Array] | None:
    """The mean and covariance of a normal whose log density follows `heights`, if one does.

    A regression on the heights has far less sampling error than the points' own moments.
    """
    d, columns = points.shape[1], np.ascontiguousarray(points.T)
    # A chain that has stuck has too few distinct points to judge a fit by.
    if np.count_nonzero(np.diff(columns).all(0)) < _CLOSE_POINTS:
        return None
    centre, scale = columns.mean(1), columns.std(1)
    u, (i, j) = (columns - centre[:, None]) / scale[:, None], np.nonzero(np.tri(d))
    design, heights = np.vstack([np.ones(len(points)), u, u[i] * u[j]]), heights - heights.mean()
    if not np.isfinite(design @ heights).all():
        return None
    slopes = np.linalg.lstsq(design @ design.T, design @ heights)[0]
    half = np.zeros((d, d))
    half[i, j] = -slopes[1 + d :]
    precision = half + half.T
    if np.std(heights - slopes @ design) > _CLOSE_MISFIT or np.linalg.eigvalsh(precision)[0] < 0.2:
        return None
    cov = np.linalg.inv(precision)
    shift = cov @ slopes[1 : 1 + d]
    # The heights do not show a boundary, but one that matters keeps the points off the centre.
    if np.abs(shift).max() > _CLOSE_SHIFT:
        return None
    return centre + scale * shift, cov * np.outer(scale, scale)


class Proposal:
    """One block's mixture and metric. All its state is in `arrays`.

    `known` is the chain's remembered density, if this block alone may use it. `widths` are the
    coordinates' slice widths, and `prior` a slice step under the prior alone. `support` gives the
    moves to add where the proposal fits badly. If the density `is_costly`, a surrogate screens the
    proposals, and tuning rests once they land.
    """

    def __init__(
        self,
        x: Array,
        coordinates: Indices,
        tasks: Indices,
        known: Array | None,
        status: Array,
        widths: list[Array],
        prior: Task,
        support: Callable[[], list[Task]],
        is_costly: bool,
        is_logged: Any,
        levels_off: Any,
    ) -> None:
        d, K = len(coordinates), _FITTED.stop
        self.d, self.widths, self.prior, self.support = d, widths, table([prior]), support
        identity = np.tile(np.eye(d), (K, 1, 1))
        self.mixture = Mixture(
            np.zeros(K),
            np.full(K, 4.0),
            np.zeros((K, d)),
            identity,
            identity.copy(),
            np.zeros(K),
            np.zeros((2, d)),
        )
        self.tuning = np.zeros(TUNING_SIZE)
        self.schedule = _REFITS | _EXTRA_REFITS if is_costly else _REFITS
        self._logs = is_logged & is_costly
        self.surrogate = empty_surrogate(1.0 * levels_off, n := MAX_CENTRES * is_costly)
        self.tuning[JUMPS_PER_SWEEP] = 1 if d > _MAX_UNSUPPORTED else 2
        self.block = Block(
            x,
            coordinates,
            tasks,
            self.mixture,
            np.eye(d),
            self.tuning,
            np.zeros((min(400 * d, 4000), d + 1)),
            np.zeros((n, d + 1)),
            self.surrogate,
            np.full(1, np.nan) if known is None else known,
            known is not None,
            np.empty((4, d)),
            status,
        )
        self.packed = pack(self.block)
        self.jump = bind(jump_and_walk, self.packed)
        self.arrays = [*self.mixture, self.block.metric, self.tuning, self.block.history]
        self.arrays += [*self.surrogate, self.block.trials]

    def extra_tasks(self) -> list[Task]:
        if self.tuning[[ANTITHETIC, SCREENED]].any():
            return []
        tasks = self.support() if self.tuning[JUMPS_PER_SWEEP] == 1 else []
        # A costly density has one sweep a draw, which in many dimensions needs the screen.
        return [*tasks, self.jump, *tasks] if self.tuning[ABANDONED] and self.d > 4 else tasks

    def start(self, rng: np.random.Generator) -> None:
        """Fit the mixture at the modes, and move to the best one."""
        block, d = self.block, self.d
        scale = np.concatenate(self.widths) / _WIDTH
        mass, means, covs = ModeSearch(block, self.prior, scale, self._logs, rng).modes(_MODES.stop)
        best = int(mass.argmax()) if np.isfinite(mass).all() else 0
        weights = np.maximum(np.exp(mass - mass[best]), 0.1) if len(mass) > 1 else np.ones(1)

        self.mixture.weight[:] = 0
        for k in range(len(mass)):
            self._set(k, 0.95 * weights[k] / weights.sum(), 4.0, means[k], covs[k])
        self._set(_WIDE, 0.05, 2.0, means[best], 4 * covs[best])
        block.metric[:] = self.mixture.root[best]
        self.tuning[:] = 0
        self.tuning[[WALK_SCALE, LEAP_SIZE]] = 2 / math.sqrt(d), 0.8 / d**0.25
        self.tuning[JUMPS_PER_SWEEP] = 1 if d > _MAX_UNSUPPORTED else 2
        fitting.place(block, means[best], rng)

    def _set(self, k: int, weight: float, nu: float, mean: Array, cov: Array) -> None:
        fitting.set_component(self.mixture, k, weight, nu, np.array(mean), np.array(cov))

    def _shares(self, points: Array, modes: Indices) -> Array:
        """The share of the points that is nearest to each mode."""
        if len(modes) == 1:
            return np.ones(1)
        gaps = (points - self.mixture.mean[modes, None]) @ self.mixture.inverse_root[modes].mT
        return np.bincount((gaps**2).sum(-1).argmin(0), minlength=len(modes)) / len(points)

    def _fit_components(
        self, points: Array, visited: Indices, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The weights, means and covariances of a mixture of normals for the points.

        A component starts at each mode that the chain visits, and a spare one may follow a bend.
        """
        mixture, (n, d) = self.mixture, points.shape
        K = max(len(visited), min(2, n // (20 * d * d)))
        sources = visited[np.arange(K) % len(visited)]
        means, covs = mixture.mean[sources], mixture.root[sources] @ mixture.root[sources].mT
        means[len(visited) :] = points[rng.integers(n, size=K - len(visited))]
        if len(visited) == 1:
            # Other steps may have moved the conditional far from where it was first fitted.
            single = np.ones(1), points.mean(0)[None], covs[:1].copy()
            fitting.fit_mixture(points, *single, 2.0 * d)
            means[0], covs[:] = single[1][0], single[2][0] / K**0.5
        weights = np.full(K, 1 / K)
        if K > 1:
            fitting.fit_mixture(points, weights, means, covs, 2.0 * d)
        return weights, means, covs

    def _level_off(self, points: Array, warp: Array) -> Array:
        """The points under a warp that is raised to bring each logarithm's zero within reach.

        The likelihood levels off there, which a short chain may not have seen.
        """
        least = 1 / np.maximum(points.std(0), 1.0)
        warp[1] = power = np.where(self.surrogate.slopes > 0, np.maximum(warp[1], least), warp[1])
        gap = points - warp[0]
        return warp[0] + gap * exprel(np.minimum(power * gap, 200.0))

    def _economise(self, points: Array, landed: float, is_last: bool) -> None:
        """Fit the surrogate, and decide whether more tuning is worth its price."""
        tuning, trials = self.tuning, self.block.trials[: int(self.tuning[TRIED])]
        if tuning[ANTITHETIC]:
            tuning[SCREENED] = 0
            tuning[PAUSED] = tuning[STORED] >= _PAUSES[0][0] and landed > _LANDED
            return
        error = fit_surrogate(self.surrogate, self.mixture, trials, points)
        tuning[PAUSED] = any(tuning[STORED] >= n and error < most for n, most in _PAUSES)
        is_judged = is_last or tuning[STORED] >= _PAUSES[-1][0]
        tuning[SCREENED] = error < (_FAIR if is_judged else np.inf)
        tuning[ABANDONED] = is_judged and not tuning[SCREENED]
        self.surrogate.numbers[POWER] = _SAMPLING if is_last or tuning[PAUSED] else _EXPLORING

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        """Fit the mixture to the later part of the chain so far.

        Where one normal fits closely, the jumps become antithetic. That needs one sweep a draw,
        since a second would bring the chain back towards where the draw began.
        """
        mixture, tuning, history, d = self.mixture, self.tuning, self.block.history, self.d
        recorded = int(tuning[STORED])
        n = min(len(history), recorded * 3 // 4)
        if n < 20 or not tuning[JUMPS]:
            return
        landed, was_antithetic = tuning[LANDINGS] / tuning[JUMPS], tuning[ANTITHETIC]
        rows = np.arange(recorded - n, recorded) % len(history)
        points, heights = history[rows, :d], history[rows, d]
        is_poor = tuning[LANDINGS] < _POOR_ACCEPTANCE * tuning[JUMPS]
        if is_poor and not (is_last or tuning[SCREENED]) and mixture.weight[_FITTED].any():
            tuning[JUMPS_PER_SWEEP] = 1
        tuning[[JUMPS, LANDINGS]] = 0

        modes = np.flatnonzero(mixture.weight[_MODES])
        visited = modes[self._shares(points, modes) > 0.02]
        centre = points.mean(0)
        spread = (points - centre).T @ (points - centre) / n
        warp, normal = np.zeros((2, d)), None
        if len(visited) == 1:
            fitting.fit_warp(points, warp)
        if sweeps == 1 and len(modes) == 1 and d <= _MAX_MIRRORED:
            normal = close_normal(points, heights - history[rows, :d] @ warp[1])
        if normal is None and len(visited) == 1 and len(self.block.trials):
            points = self._level_off(history[rows, :d], warp)
        if normal is None:
            weights, means, covs = self._fit_components(points, visited, rng)
        else:
            weights, means, covs = np.ones(1), normal[0][None], normal[1][None]
        if not np.isfinite(covs).all():
            return

        spare, nu = (0.12, 8.0 + d) if normal is None else (0.06, 18.0 + d)
        top = int(weights.argmax())
        mixture.weight[_FITTED], mixture.warp[:], tuning[ANTITHETIC] = 0, warp, normal is not None
        for k, weight in enumerate((1 - spare) * weights):
            self._set(_FITTED.start + k, weight, nu, means[k], covs[k])
        share = mixture.weight[modes] / mixture.weight[modes].sum()
        for k, weight in zip(modes.tolist(), spare * 2 / 3 * share, strict=True):
            self._set(k, weight, 4.0, mixture.mean[k], mixture.root[k] @ mixture.root[k].T)
        self._set(_WIDE, spare / 3, 2.0, centre, 2 * (covs[top] + spread))
        if len(self.block.trials) and not tuning[ABANDONED]:
            self._economise(points, landed * was_antithetic, is_last)
        # The step sizes were tuned to the metric, so it stays once they can no longer follow.
        if not is_last:
            self.block.metric[:] = mixture.root[_FITTED.start + top]
