"""Fitting the mixture of Student t distributions from which a block's jumps are proposed.

It has three kinds of component: one at each mode, one wide one, and some that are fitted to the
chain, on a Box–Cox scale. The first two kinds are never dropped, so a mode that the chain has left
is still proposed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._kernels.moves import fitting
from ...._kernels.moves.mixture import FIRST_WARPED, Mixture
from ...._kernels.runtime.jit import Array, Indices
from .modes import Mode

MAX_MODES = 4
# Where each kind of component is in the mixture's arrays.
_MODES = slice(0, MAX_MODES)
_WIDE = MAX_MODES
_FITTED = slice(FIRST_WARPED, FIRST_WARPED + MAX_MODES)
# The degrees of freedom of a component at a mode, and of the wide one.
_MODE_NU = 4.0
_WIDE_NU = 2.0
# At first, the modes and the wide component share the weight like this.
_FIRST_MODES_WEIGHT = 0.95
_FIRST_WIDE_WEIGHT = 0.05
# No mode starts with less than this share of the best mode's weight.
_MIN_RELATIVE_MASS = 0.1
# A mode counts as visited if more than this share of the chain's points are nearest to it.
_VISITED_SHARE = 0.02
# A chain with one mode gets a second component once each has this many points, times d².
_POINTS_PER_COMPONENT = 20


@dataclass(frozen=True)
class Sample:
    """The tuning draws to which the mixture is fitted."""

    points: Array  # (n, d)
    log_densities: Array  # (n,)
    modes: Indices  # the components that stand at a mode
    visited: Indices  # those of them that the chain has visited
    warp: Array  # (2, d) the centre and the power of each coordinate's Box–Cox transform
    warped: Array  # (n, d) the points after that transform


class Normals(NamedTuple):
    """A mixture of K normals."""

    weights: Array  # (K,)
    means: Array  # (K, d)
    covs: Array  # (K, d, d)


class MixtureFit(NamedTuple):
    """Normals on the Box–Cox scale of a sample, and how far to trust them."""

    sample: Sample
    normals: Normals
    nu: float  # the degrees of freedom of the t distributions that stand in for them
    reserve: float  # the weight that is left to the modes and the wide component


def empty_mixture(d: int) -> Mixture:
    """A mixture in d dimensions that has no weight in any component."""
    K = _FITTED.stop
    identities = np.tile(np.eye(d), (K, 1, 1))
    return Mixture(
        weight=np.zeros(K),
        nu=np.full(K, _MODE_NU),
        mean=np.zeros((K, d)),
        root=identities,
        inverse_root=identities.copy(),
        constant=np.zeros(K),
        warp=np.zeros((2, d)),
    )


def is_fitted(mixture: Mixture) -> bool:
    """Whether the mixture has been fitted to the chain, and not only at the modes."""
    return bool(mixture.weight[_FITTED].any())


def _set_component(
    mixture: Mixture, k: int, *, weight: float, nu: float, mean: Array, cov: Array
) -> None:
    # The copies have one memory layout, so the kernel is compiled only once.
    fitting.set_component(mixture, k, weight, nu, np.array(mean), np.array(cov))


def set_modes(mixture: Mixture, modes: list[Mode]) -> int:
    """Put component k at mode k, and the wide one around the best mode. Returns that mode's k."""
    log_masses = np.array([mode.log_mass for mode in modes])
    best = int(log_masses.argmax()) if np.isfinite(log_masses).all() else 0
    if len(modes) > 1:
        masses = np.maximum(np.exp(log_masses - log_masses[best]), _MIN_RELATIVE_MASS)
    else:
        masses = np.ones(1)

    mixture.weight[:] = 0
    for k, mode in enumerate(modes):
        weight = _FIRST_MODES_WEIGHT * masses[k] / masses.sum()
        _set_component(mixture, k, weight=weight, nu=_MODE_NU, mean=mode.mean, cov=mode.cov)
    mean = modes[best].mean
    wide_cov = 4 * modes[best].cov
    _set_component(mixture, _WIDE, weight=_FIRST_WIDE_WEIGHT, nu=_WIDE_NU, mean=mean, cov=wide_cov)
    return best


def _visited_modes(mixture: Mixture, modes: Indices, points: Array) -> Indices:
    if len(modes) == 1:
        return modes
    whitened = (points - mixture.mean[modes, None]) @ mixture.inverse_root[modes].mT
    nearest = (whitened**2).sum(-1).argmin(0)
    shares = np.bincount(nearest, minlength=len(modes)) / len(points)
    return modes[shares > _VISITED_SHARE]


def make_sample(mixture: Mixture, points: Array, log_densities: Array) -> Sample:
    """Find the modes that the points visit. If there is one, choose a warp to remove its skew."""
    modes = np.flatnonzero(mixture.weight[_MODES])
    visited = _visited_modes(mixture, modes, points)
    warp = np.zeros((2, points.shape[1]))
    warped = points.copy()
    if len(visited) == 1:
        fitting.fit_warp(warped, warp)
    return Sample(
        points=points,
        log_densities=log_densities,
        modes=modes,
        visited=visited,
        warp=warp,
        warped=warped,
    )


def fit_normals(mixture: Mixture, sample: Sample, rng: np.random.Generator) -> Normals:
    """A mixture of normals for the warped points, by expectation–maximisation.

    One normal starts at each mode that the chain visits. A spare one may start at a random point,
    so that two can follow a bend in the density.
    """
    points = sample.warped
    n, d = points.shape
    n_visited = len(sample.visited)
    K = max(n_visited, min(2, n // (_POINTS_PER_COMPONENT * d * d)))
    # The starting covariances count as much as this many points.
    strength = 2.0 * d

    sources = sample.visited[np.arange(K) % n_visited]
    means = mixture.mean[sources]
    covs = mixture.root[sources] @ mixture.root[sources].mT
    means[n_visited:] = points[rng.integers(n, size=K - n_visited)]
    if n_visited == 1:
        # Other steps may have moved the conditional far from where it was first fitted.
        single = Normals(weights=np.ones(1), means=points.mean(0)[None], covs=covs[:1].copy())
        fitting.fit_mixture(points, *single, strength)
        means[0] = single.means[0]
        covs[:] = single.covs[0] / K**0.5
    normals = Normals(weights=np.full(K, 1 / K), means=means, covs=covs)
    if K > 1:
        fitting.fit_mixture(points, *normals, strength)
    return normals


def set_fitted(mixture: Mixture, fit: MixtureFit) -> int:
    """Replace the fitted components. Returns the heaviest one's position in the mixture.

    The modes keep two thirds of the fit's reserve, and the wide component has the other third.
    """
    sample = fit.sample
    weights, means, covs = fit.normals
    mixture.warp[:] = sample.warp
    mixture.weight[_FITTED] = 0
    for k, weight in enumerate((1 - fit.reserve) * weights):
        position = _FITTED.start + k
        _set_component(mixture, position, weight=weight, nu=fit.nu, mean=means[k], cov=covs[k])

    shares = mixture.weight[sample.modes] / mixture.weight[sample.modes].sum()
    for k, weight in zip(sample.modes.tolist(), fit.reserve * 2 / 3 * shares, strict=True):
        cov = mixture.root[k] @ mixture.root[k].T
        _set_component(mixture, k, weight=weight, nu=_MODE_NU, mean=mixture.mean[k], cov=cov)

    heaviest = int(weights.argmax())
    centre = sample.points.mean(0)
    spread = (sample.points - centre).T @ (sample.points - centre) / len(sample.points)
    wide_cov = 2 * (covs[heaviest] + spread)
    _set_component(mixture, _WIDE, weight=fit.reserve / 3, nu=_WIDE_NU, mean=centre, cov=wide_cov)
    return _FITTED.start + heaviest
