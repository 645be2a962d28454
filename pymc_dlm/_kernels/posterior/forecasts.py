"""Carrying a path on past the data."""

import math
from typing import NamedTuple

import numpy as np

from ..kalman.filtering.filter import run_filter
from ..kalman.filtering.filtered import CAREFUL, WIDTH, filtered_mean
from ..kalman.simulation.paths import factor_filtered, standard_normals
from ..kalman.system import System, settle_start
from ..kalman.tasks import GeneralSeries
from ..linalg.dense import at, submatrix
from ..linalg.factors import add_noise, factor
from ..runtime.jit import Array, Indices, inline, kernel
from ..runtime.tasks import FAILED


class LastState(NamedTuple):
    """`series` keeps the moments of time T. `known` is the run that it holds, if any."""

    series: GeneralSeries
    number: int  # of the series, since a DLM's series share their arrays
    registers: Array
    places: Indices  # the registers that hold a draw's variables
    known: Array  # (places + 1,) their values, and the number
    U: Array  # (p, p) the factor of the last covariance, whose pivots are d
    d: Array
    theta: Array  # (p,)


def draw_last_state(last: LastState, rng: np.random.Generator) -> float:
    """Task: draw θ_T from the filter's own law. A repeated draw of the parameters needs no run."""
    system, y, out, _ = last.series
    known = last.known
    is_known = known[-1] == last.number
    known[-1] = last.number
    for k, place in enumerate(last.places):
        is_known &= known[k] == last.registers[place]
        known[k] = last.registers[place]
    if not is_known:
        out.info[CAREFUL] = 1
        if not settle_start(system) or run_filter(system, y, out) == -math.inf:
            return FAILED
        factor_filtered(out, len(y), last.U, last.d)
    filtered_mean(out, len(y), standard_normals(rng, out.info[WIDTH]), last.theta)
    add_noise(rng, last.U, last.d, last.theta)
    return 0.0


class Nonzeros(NamedTuple):
    """Where a system may differ from zero. Under many columns, that is a small part of it."""

    F: Indices  # (n, 2) rows and columns, by row
    G: Indices
    V: Indices  # (n,) the noises that are correlated with another, in order
    W: Indices


class Future(NamedTuple):
    """The times after the data, and the arrays for one draw of them."""

    system: System  # with the future's times
    nonzeros: Nonzeros
    origin: Array  # (p,) θ_T
    theta: Array  # (horizon, p)
    y: Array  # (horizon, m)


@kernel
def _draw_noise(rng: np.random.Generator, cov: Array, correlated: Indices, noise: Array) -> bool:
    """Fill each row t of `noise` from N(0, cov_t), and say whether cov is a covariance."""
    n = len(correlated)
    U, d = np.empty((n, n)), np.empty(n)
    valid = True
    noise.fill(0.0)
    for t in range(len(noise)):
        if t == 0 or len(cov) > 1:
            valid &= factor(submatrix(cov[t], correlated), U, d)
        a = 0
        for i in range(noise.shape[1]):
            if a < n and correlated[a] == i:
                if d[a] > 0:
                    z = math.sqrt(d[a]) * rng.standard_normal()
                    for b in range(a, n):
                        noise[t, correlated[b]] += U[a, b] * z
                a += 1
            else:
                variance = cov[at(cov, t), i, i]
                valid &= 0 <= variance < math.inf
                if variance > 0:
                    noise[t, i] = math.sqrt(variance) * rng.standard_normal()
    return valid


@inline
def _add_entries_product(M: Array, entries: Indices, x: Array, out: Array) -> None:
    """out += M x, where M is zero but for these entries."""
    for n in range(len(entries)):
        i, k = entries[n, 0], entries[n, 1]
        out[i] += M[i, k] * x[k]


def draw_future(future: Future, rng: np.random.Generator) -> float:
    """Task: carry the path on, and observe it."""
    F, G, V, W, _, _, A, c, _ = future.system
    nonzeros, theta, y = future.nonzeros, future.theta, future.y
    valid = _draw_noise(rng, W, nonzeros.W, theta)
    valid &= _draw_noise(rng, V, nonzeros.V, y)
    signal = np.empty(y.shape[1])
    for t in range(len(theta)):
        for k in range(theta.shape[1]):
            theta[t, k] += c[at(c, t), k]
        previous = theta[t - 1] if t else future.origin
        _add_entries_product(G[at(G, t)], nonzeros.G, previous, theta[t])
        signal.fill(0.0)
        _add_entries_product(F[at(F, t)], nonzeros.F, theta[t], signal)
        for i in range(len(signal)):
            y[t, i] = y[t, i] + A[at(A, t), i] + signal[i]
            valid &= math.isfinite(y[t, i])
        for k in range(theta.shape[1]):
            valid &= math.isfinite(theta[t, k])
    return 0.0 if valid else FAILED
