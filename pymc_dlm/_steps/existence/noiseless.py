"""The values that a DLM can take with no noise at all: its mean, plus any effect of its start."""

import numpy as np
from scipy.linalg import lstsq

from ..._kernels.kalman.system import (
    STATIONARY_VARIANCE,
    System,
    is_diffuse,
    settle_start,
)
from ..._kernels.runtime.jit import Array
from ..._types import Mask

# More effects than this would make a fit too slow. The rest are left out of it.
_MAX_EFFECTS = 500


def _propagated(G: Array, first: Array, T: int) -> Array:
    """(T, p, d): states that start as `first`, (p, d), and follow G alone."""
    states = np.zeros((T, *first.shape))
    states[0] = first
    if len(G) > 1:
        for t in range(1, T):
            states[t] = G[t] @ states[t - 1]
        return states
    # A constant G allows doubling: the next `done` rows are G^done times the first ones.
    done = 1
    power = G[0]
    while done < T:
        later = states[done : 2 * done]
        later[:] = power @ states[: len(later)]
        done *= 2
        power = power @ power
    return states


def effects(system: System, states: Mask, T: int, anchor: int) -> Array:
    """(T, m, d): how the observations move with each of the marked states at row `anchor`."""
    p = len(states)
    F = np.broadcast_to(system.F, (T, *system.F.shape[1:]))[anchor:]
    G = system.G[anchor:] if len(system.G) > 1 else system.G
    # The many states of a regression stay as they are, and need no powers of G.
    changes = (np.eye(p) != G).any(0)
    moves = changes.any(0) | changes.any(1)
    result = np.zeros((T, F.shape[1], int(states.sum())))
    result[anchor:] = F[..., states]
    if len(system.F) == len(G) == 1:
        # F G^t needs only m vectors to be carried on, where G^t needs one for each state.
        rows = _propagated(G[:, moves][..., moves].swapaxes(1, 2), F[0][:, moves].T, T - anchor)
        result[anchor:, :, moves[states]] = rows[:, states[moves]].swapaxes(1, 2)
        return result
    first = np.eye(p)[moves][:, moves & states]
    paths = _propagated(G[:, moves][..., moves], first, T - anchor)
    result[anchor:, :, moves[states]] = F[..., moves] @ paths
    return result


def _mean(system: System, T: int) -> Array:
    """(T,): the mean of a system's first column, with any diffuse start at zero."""
    F, G, c = system.F[:, 0], system.G, system.c
    state = np.where(is_diffuse(system.start), 0.0, system.m0)
    if not (state.any() or c.any()):
        return np.broadcast_to(system.A[:, 0], T)
    states = np.empty((T, len(state)))
    for t in range(T):
        state = c[t % len(c)] + G[t % len(G)] @ state
        states[t] = state
    return system.A[:, 0] + (F * states).sum(1)


def _free_states(system: System) -> Mask:
    """Which states have a start that is not known exactly."""
    start = system.start
    return is_diffuse(start) | (start >= STATIONARY_VARIANCE) | (np.diagonal(system.C0) > 0)


def fit(system: System, y: Array) -> tuple[Array, int]:
    """The noiseless values nearest to one column, (T,), and the rank of the start's effects.

    They are NaN where the system overflows. This settles the system's start.
    """
    is_seen = ~np.isnan(y)
    free = _free_states(system)
    if system.c.any():
        settle_start(system)
    X = effects(system, free, len(y), int(is_seen.argmax()))[:, 0, :_MAX_EFFECTS]
    fitted = _mean(system, len(y))
    if not (np.isfinite(X[is_seen]).all() and np.isfinite(fitted[is_seen]).all()):
        return np.full(len(y), np.nan), 0
    sizes = np.abs(X[is_seen]).max(0, initial=0)
    X = X[:, sizes > 0] / sizes[sizes > 0]
    if X.size == 0:
        return fitted, 0
    # A second pass removes the rounding error of the first.
    for _ in range(2):
        weights, _, rank, _ = lstsq(X[is_seen], (y - fitted)[is_seen], lapack_driver="gelsy")
        fitted = fitted + X @ weights
    return fitted, rank


def rounding_error(y: Array) -> float:
    """How far data may be from a fit that is exact. Data shifted by 1e9 still have real noise."""
    return float(2e-14 * np.nanmax(np.abs(y)) + 1e-10 * (np.nanmax(y) - np.nanmin(y)))
