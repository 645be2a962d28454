"""The local level model's own filter, gradient and simulation smoothers.

They work on differences of the data, so a shift of the series costs no digits, and they leave
the variance recursion once it has converged. C0 = inf is the diffuse start.
"""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.dense import LOG_2PI
from ...runtime.jit import Array, inline, kernel


class LevelPath(NamedTuple):
    """A path of the local level, kept as its parts so that none is lost to rounding.

    θ_t is `base[0] + offset[t]`. Row t of w and v is time t + 1, and v is NaN at a gap.
    """

    base: Array  # (1,)
    offset: Array  # (T + 1,)
    w: Array  # (T,)
    v: Array  # (T,)
    scaled: Array  # (T,) innovations over their variances; NaN at a gap
    P: Array  # (T,) predicted variances


@kernel
def empty_level_path(T: int) -> LevelPath:
    return LevelPath(
        base=np.zeros(1),
        offset=np.zeros(T + 1),
        w=np.zeros(T),
        v=np.zeros(T),
        scaled=np.empty(T),
        P=np.empty(T),
    )


@inline
def _filter(
    y: Array, V: float, W: float, m0: float, C0: float, scaled: Array, P_t: Array, keep: bool
) -> tuple[float, float]:
    """The log-likelihood and the last filtered mean. With `keep`, it fills `scaled` and `P_t`."""
    if not (0 <= V < math.inf and 0 <= W < math.inf and C0 >= 0):
        return -math.inf, math.nan
    T = len(y)
    t = 0
    # The filtered mean is last − residual, and C is the filtered variance.
    last = m0
    residual = 0.0
    C = C0
    count, squares, log_det, det = 0, 0.0, 0.0, 1.0
    while t < T:
        P = C + W
        observed = y[t]
        score = math.nan
        settled = False
        if math.isnan(observed):
            C = P
        elif math.isinf(P):
            last, C = observed, V
            score = 0.0
        else:
            inverse = 1.0 / (P + V)
            kept = V * inverse
            e = (observed - last) + residual
            last = observed
            residual = kept * e
            score = e * inverse
            squares += e * score
            count += 1
            det *= P + V
            if not 1e-100 < det < 1e100:
                log_det, det = log_det + math.log(det), 1.0
            settled = abs(P * kept - C) <= 1e-15 * C
            C = P * kept
        if keep:
            scaled[t], P_t[t] = score, P
        t += 1
        if settled:
            # Up to the next gap, the gain stays as it is.
            first = t
            steady_squares = 0.0
            for n in range(np.uint64(t), np.uint64(T)):
                if math.isnan(y[n]):
                    break
                e = (y[n] - last) + kept * e
                last = y[n]
                steady_squares += e * e
                if keep:
                    scaled[n], P_t[n] = e * inverse, P
                t += 1
            residual = kept * e
            squares += steady_squares * inverse
            count += t - first
            log_det += (t - first) * math.log(P + V)
    loglik = -0.5 * (count * LOG_2PI + log_det + math.log(det) + squares)
    return (loglik if math.isfinite(loglik + C) else -math.inf), last - residual


@kernel
def level_loglik(y: Array, V: float, W: float, m0: float, C0: float) -> float:
    """The log-likelihood, or -inf for invalid parameters."""
    return _filter(y, V, W, m0, C0, y, y, False)[0]


@kernel
def _filter_into(
    y: Array, V: float, W: float, m0: float, C0: float, scaled: Array, P: Array
) -> tuple[float, float]:
    return _filter(y, V, W, m0, C0, scaled, P, True)


@inline
def _gain(P: float, V: float) -> tuple[float, float]:
    """The Kalman gain, and the inverse of the innovation variance."""
    inverse = 1.0 / (P + V)
    return (1.0 if math.isinf(P) else P * inverse), inverse


@inline
def _filtered_variance(P: float, V: float, observed: bool) -> float:
    return _gain(P, V)[0] * V if observed else P


@kernel
def level_gradient(
    y: Array, V: float, W: float, m0: float, C0: float, scaled: Array, P: Array, y_bar: Array
) -> tuple[float, float, float, float, float]:
    """The log-likelihood and its derivatives in V, W, m0 and C0. Adds to `y_bar`, if not empty."""
    loglik = _filter_into(y, V, W, m0, C0, scaled, P)[0]
    if loglik == -math.inf:
        return loglik, 0.0, 0.0, 0.0, 0.0
    r = N = V_bar = W_bar = K = inverse = kept = 0.0
    last_P = -1.0
    for n in range(len(y)):
        t = np.uint64(len(y) - 1 - n)
        if not math.isnan(scaled[t]):
            if P[t] != last_P:
                last_P = P[t]
                K, inverse = _gain(last_P, V)
                kept = V * inverse
            u = scaled[t] - K * r
            V_bar += u * u - (inverse + K * K * N)
            r, N = scaled[t] + kept * r, inverse + (kept * kept) * N
            if len(y_bar):
                y_bar[t] -= u
        W_bar += r * r - N
    return loglik, 0.5 * V_bar, 0.5 * W_bar, r, 0.5 * (r * r - N)


@kernel
def _sample_backward(
    rng: np.random.Generator, V: float, W: float, C0: float, path: LevelPath, last: int, d: float
) -> None:
    """Draw the path up to time `last`, given d, which is θ less its filtered mean there."""
    _, offset, w, v, scaled, P = path
    position = offset[last] = 0.0
    last_P = -1.0
    back, forward, sd = 0.0, 0.0, 0.0
    for n in range(last):
        t = np.uint64(last - 1 - n)
        v[t] = V * scaled[t] - d
        correction = P[t] * scaled[t]
        gap = d + (0.0 if math.isnan(correction) else correction)
        if P[t] != last_P:
            last_P = P[t]
            C = _filtered_variance(P[t - 1], V, not math.isnan(scaled[t - 1])) if t else C0
            back = C / last_P if C > 0 else 0.0
            if math.isinf(C):
                back = 1.0
            forward = W / last_P if W > 0 else 0.0
            sd = math.sqrt(back * W)
        noise = sd * rng.standard_normal()
        w[t] = forward * gap - noise
        d = back * gap + noise
        position -= w[t]
        offset[t] = position


@kernel
def level_ffbs(
    rng: np.random.Generator, y: Array, V: float, W: float, m0: float, C0: float, path: LevelPath
) -> bool:
    """Forward filtering, backward sampling. Returns whether it succeeded."""
    loglik, mean = _filter_into(y, V, W, m0, C0, path.scaled, path.P)
    if loglik == -math.inf:
        return False
    d = math.sqrt(_filtered_variance(path.P[-1], V, not math.isnan(y[-1]))) * rng.standard_normal()
    path.base[0] = mean + d
    _sample_backward(rng, V, W, C0, path, len(y), d)
    return True


@kernel
def level_durbin_koopman(
    rng: np.random.Generator, y: Array, V: float, W: float, m0: float, C0: float, path: LevelPath
) -> bool:
    """A simulated path plus the smoothed mean of what it misses. Returns whether it succeeded."""
    base, offset, w, v, scaled, P = path
    T = len(y)
    simulated = 0.0
    origin = m0 + (0.0 if math.isinf(C0) else math.sqrt(C0) * rng.standard_normal())
    for t in range(T):
        w[t], v[t] = math.sqrt(W) * rng.standard_normal(), math.sqrt(V) * rng.standard_normal()
        simulated += w[t]
        offset[t] = y[t] - simulated - v[t]
    loglik, mean = _filter_into(offset[:T], V, W, origin, C0, scaled, P)
    base[0] = simulated + mean
    r = K = offset[T] = 0.0
    last_P = -1.0
    for t in range(T - 1, -1, -1):
        if P[t] != last_P:
            last_P = P[t]
            K = _gain(P[t], V)[0]
        u = scaled[t] - K * r
        v[t] += V * u
        r += 0.0 if math.isnan(u) else u
        w[t] += W * r
        offset[t] = offset[t + 1] - w[t]
    return loglik > -math.inf


@inline
def _reveal(
    rng: np.random.Generator, prior: float, r: float, N: float
) -> tuple[float, float, float]:
    """Draw a shock of variance `prior` given r and N, and condition them on it."""
    left = 1.0 - prior * N
    if left < 1e-13:
        return prior * r, r, N
    error = math.sqrt(prior * left) * rng.standard_normal()
    return prior * r + error, r - N * error / left, N / left


@kernel
def level_dejong_shephard(
    rng: np.random.Generator, y: Array, V: float, W: float, m0: float, C0: float, path: LevelPath
) -> bool:
    """Draw each disturbance given the data and the later ones. Returns whether it succeeded."""
    base, offset, w, v, scaled, P = path
    if _filter_into(y, V, W, m0, C0, scaled, P)[0] == -math.inf:
        return False
    T = len(y)
    first = 0
    while first < T - 1 and math.isnan(y[first]):
        first += 1
    r = N = 0.0
    for t in range(T - 1, first, -1):
        if not math.isnan(y[t]):
            inverse = _gain(P[t], V)[1]
            r, N = scaled[t] + V * inverse * r, inverse + (V * inverse) ** 2 * N
        w[t], r, N = _reveal(rng, W, r, N)
    observed = not math.isnan(y[first])
    d = _reveal(rng, _filtered_variance(P[first], V, observed), r, N)[0]
    _sample_backward(rng, V, W, C0, path, first + 1, d)
    base[0] = y[first] - v[first] if observed else m0 + d
    for t in range(first + 1, T):
        offset[t + 1] = offset[t] + w[t]
        v[t] = (y[t] - base[0]) - offset[t + 1]
    return True
