"""de Jong and Shephard's simulation smoother, which draws the disturbances from last to first."""

import math

import numpy as np

from ...linalg import lanes
from ...linalg.dense import at, copy, dot, transpose
from ...linalg.factors import factor
from ...linalg.lanes import add_combination, copy_rows, mirror, padded, sandwich
from ...linalg.sparse import add_product, empty_sparse, sparsify
from ...runtime.jit import Array, inline, kernel
from ..filtering.filter import run_filter
from ..filtering.filtered import ANCHOR, FOLD, WIDTH, Filtered, filtered_mean
from ..smoothing.means import pull_back
from ..smoothing.second_moments import widen
from ..system import ANCHORED, System, settle_start
from .paths import Path, factor_filtered, finish_path, sample_backward, standard_normals


@inline
def _reveal(
    rng: np.random.Generator, loading: Array, r: Array, N: Array, Nl: Array
) -> tuple[float, float]:
    """Draw a standard normal that moves the state by `loading`, and condition r and N on it.

    Returns the draw, and the variance that it had given the data. The first row of the padded `Nl`
    is scratch.
    """
    p = len(r)
    for j in range(p):
        Nl[0, j] = 0.0
    add_combination(1.0, loading, N, Nl, 0)
    mean = dot(loading, r)
    variance = 1.0 - dot(loading, Nl[0])
    if variance < 1e-10:
        return mean, variance
    error = math.sqrt(variance) * rng.standard_normal()
    for k in range(p):
        weight = Nl[0, k] / variance
        r[k] -= weight * error
        for j in range(0, p, lanes.LANES):
            row = lanes.add_scaled(lanes.load(N, k, j), weight, lanes.load(Nl, 0, j))
            lanes.store(N, k, j, row)
    return mean + error, variance


@inline
def _reveal_all(
    rng: np.random.Generator, U: Array, d: Array, r: Array, N: Array, x: Array, scratch: Array
) -> float:
    """x += the part of the state's error whose prior covariance is U' diag(d) U.

    Returns the smallest share of its prior variance that any direction had left.
    """
    loading = scratch[1, : len(d)]
    least = 1.0
    for j in range(len(d)):
        if d[j] > 0:
            for k in range(len(d)):
                loading[k] = U[j, k] * math.sqrt(d[j])
            z, variance = _reveal(rng, loading, r, N, scratch)
            least = min(least, variance)
            for k in range(len(d)):
                x[k] += loading[k] * z
    return least


@kernel
def _reveal_back_to(
    rng: np.random.Generator, system: System, out: Filtered, earliest: int, path: Path
) -> tuple[int, Array, float]:
    """Draw disturbances back to the time `earliest` at most, and then the state before them.

    That state's time is the checkpoint. Returns it, ξ, and the smallest share of its variance that
    the state had left.
    """
    G, W = system.G, system.W
    theta, w, _ = path
    T, m, p = out.K.shape
    r = np.zeros(p)
    N, GN, NG = padded(p, p), padded(p, p), padded(p, p)
    U, d = np.empty((p, p)), np.empty(p)
    scratch = padded(2, p)
    f, h = padded(m, p), padded(m, p)
    xi = standard_normals(rng, out.info[WIDTH])
    G_back = empty_sparse(p)
    safe_r = r.copy()
    safe_N = N.copy()
    safe_xi = xi.copy()
    g, probe = np.empty(p), np.empty(p)
    # The probe goes through G' beside r, and so shows how far that magnifies rounding error.
    for k in range(p):
        probe[k] = math.sqrt((k + 1) / p / out.unit[k])
    w.fill(0.0)
    checkpoint = T
    while checkpoint > earliest:
        t = checkpoint - 1
        least = 1.0
        copy_rows(out.f[t], f)
        h.fill(0.0)
        for i in range(m - 1, -1, -1):
            if out.s[t, i] > 0:
                pull_back(out, t, i, xi, r)
                widen(N, f, out.K[t], out.s[t, i], h, i, 0.0)
        if checkpoint == out.info[FOLD]:
            for k in range(len(xi)):
                for j in range(p):
                    g[j] = out.fold_load[j, k]
                xi[k], variance = _reveal(rng, g, r, N, scratch)
                least = min(least, variance)
        if checkpoint == T or len(W) > 1:
            factor(W[at(W, t)], U, d)
        least = min(least, _reveal_all(rng, U, d, r, N, w[checkpoint], scratch))
        if checkpoint == T or len(G) > 1:
            sparsify(transpose(G[at(G, t)]), G_back)
        sandwich(G_back, N, GN, NG, N)
        mirror(N)
        for vector in (r, probe):
            for k in range(p):
                g[k] = vector[k] if abs(vector[k]) > 1e-150 else 0.0
                vector[k] = 0.0
            add_product(G_back, g, vector)
        accurate = least > 1e-7
        for k in range(p):
            accurate &= N[k, k] * out.unit[k] < 1e5 and probe[k] ** 2 * out.unit[k] < 1e14
        if not accurate:
            break
        copy(r, safe_r)
        copy(N, safe_N)
        copy(xi, safe_xi)
        checkpoint = t

    filtered_mean(out, checkpoint, safe_xi, theta[checkpoint])
    factor_filtered(out, checkpoint, U, d)
    return checkpoint, safe_xi, _reveal_all(rng, U, d, safe_r, safe_N, theta[checkpoint], scratch)


@kernel
def dejong_shephard(
    rng: np.random.Generator, system: System, y: Array, out: Filtered, path: Path
) -> bool:
    """Draw each disturbance given the data and the later ones. Returns whether it succeeded.

    The recursion runs back to the last state with a flat prior, which is drawn outright, and sums
    up from there. Nearly exact observations or an explosive G make it magnify rounding error. Then
    it stops at a later checkpoint, and backward sampling draws the states before that.
    """
    if not settle_start(system) or run_filter(system, y, out) == -math.inf:
        return False
    G, c = system.G, system.c
    theta, w, _ = path
    T, p = len(y), len(system.start)
    G_t = empty_sparse(p)
    earliest = np.int64(1)
    for kind in system.start:
        if kind == ANCHORED:
            earliest = 1 + out.info[ANCHOR]
    checkpoint, xi, least = _reveal_back_to(rng, system, out, earliest, path)
    while least < 1e-8 and checkpoint < T:
        # What is left of the state's variance is lost to rounding, yet G would magnify it. This
        # depends on the matrices alone, so drawing again biases nothing.
        checkpoint, xi, least = _reveal_back_to(rng, system, out, (checkpoint + T + 1) // 2, path)
    sample_backward(rng, system, out, checkpoint, xi, path)
    for t in range(checkpoint, T):
        if t == checkpoint or len(G) > 1:
            sparsify(G[at(G, t)], G_t)
        for k in range(p):
            theta[t + 1, k] = c[at(c, t), k] + w[t + 1, k]
        add_product(G_t, theta[t], theta[t + 1])
    return finish_path(system, y, path)
