"""A DLM written out as one Gaussian vector: the independent answer for the kernels."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_dlm._kernels.kalman.system import (
    ANCHORED,
    DIFFUSE,
    PROPER,
    STATIONARY,
    STATIONARY_VARIANCE,
    System,
)


@dataclass
class Dense:
    loglik: float
    mean: np.ndarray  # (T, p)
    cov: np.ndarray  # (T p, T p)

    @property
    def marginal_cov(self):
        T, p = self.mean.shape
        return self.cov.reshape(T, p, T, p)[np.arange(T), :, np.arange(T)]


def first_row(y):
    return np.argmax(~np.isnan(y).all(1))


def dense(system, y, anchor=None):
    """Condition θ_1..θ_T on y, integrating diffuse states out by generalised least squares.

    Anchored states are flat in the row `anchor`, by default the first with a value.
    """
    T, p = len(y), len(system.start)
    F, G, V, W, A, c = (
        np.broadcast_to(x, (T, *x.shape[1:]))
        for x in (system.F, system.G, system.V, system.W, system.A, system.c)
    )
    m0, C0 = system.m0.copy(), system.C0.copy()
    s = np.flatnonzero(system.start >= STATIONARY_VARIANCE)
    if len(s):
        block = np.ix_(s, s)
        C0[block] = linalg.solve_discrete_lyapunov(G[0][block], W[0][block])
        level = np.linalg.solve(np.eye(len(s)) - G[0][block], c[0, s])
        m0[s] = np.where(system.start[s] == STATIONARY, level, m0[s])

    # θ = B (θ_0, c_1 + w_1, ..., c_T + w_T)
    B, row = np.zeros((T, p, (T + 1) * p)), np.eye(p, (T + 1) * p)
    for t in range(T):
        B[t] = row = G[t] @ row + np.eye(p, (T + 1) * p, (t + 1) * p)
    B = B.reshape(T * p, -1)
    mean = B @ np.concatenate([m0, c.ravel()])
    cov = B @ linalg.block_diag(C0, *W) @ B.T
    first = 1 + (first_row(y) if anchor is None else anchor)
    late = B[:, first * p : (first + 1) * p][:, system.start == ANCHORED]
    flat = np.hstack([B[:, p : 2 * p][:, system.start == DIFFUSE], late])

    seen = ~np.isnan(y.ravel())
    H = linalg.block_diag(*F)[seen]
    S = H @ cov @ H.T + linalg.block_diag(*V)[np.ix_(seen, seen)]
    X, e = H @ flat, (y - A).ravel()[seen] - H @ mean
    n, d = X.shape
    bordered = np.block([[S, X], [X.T, np.zeros((d, d))]])
    cross = np.vstack([H @ cov, flat.T])
    weights = np.linalg.solve(bordered, np.concatenate([e, np.zeros(d)]))
    loglik = -0.5 * ((n - d) * np.log(2 * np.pi) + np.linalg.slogdet(bordered)[1] + e @ weights[:n])
    cov = cov - cross.T @ np.linalg.solve(bordered, cross)
    return Dense(loglik, (mean + cross.T @ weights).reshape(T, p), cov)


def covariance(rng, n, rank):
    root = rng.normal(size=(n, rank)) + np.eye(n, rank)
    return root @ root.T


def random_model(seed, T=None):
    """A small model with a random mix of every feature, and data that identify it."""
    rng = np.random.default_rng(seed)
    m, p = rng.integers(1, 4), rng.integers(1, 5)
    T = T or p + rng.integers(4, 9)

    def over_time(make, chance=0.25):
        return np.array([make() for _ in range(T if rng.random() < chance else 1)])

    start = rng.choice(
        [PROPER, ANCHORED, STATIONARY_VARIANCE, STATIONARY], p, p=[0.4, 0.4, 0.1, 0.1]
    )
    stationary, proper = start >= STATIONARY_VARIANCE, start == PROPER

    def transition():
        G = np.linalg.qr(rng.normal(size=(p, p)))[0] * rng.uniform(0.7, 0.95)
        G[np.ix_(stationary, ~stationary)] = 0
        return G * min(1, 0.97 / np.abs(np.linalg.eigvals(G)).max())

    exact = m <= p and rng.random() < 0.2
    W_rank = p if exact else rng.integers(0, p + 1)
    correlated = rng.random() < 0.5

    def noise():
        if exact:
            return covariance(rng, m, m - 1)
        V = covariance(rng, m, m) + 0.2 * np.eye(m)
        return V if correlated else np.diag(np.diag(V))

    system = System(
        over_time(lambda: rng.normal(size=(m, p)) + 2 * np.eye(m, p)),
        over_time(transition),
        over_time(noise),
        over_time(lambda: covariance(rng, p, W_rank) + 0.2 * exact * np.eye(p)),
        rng.normal(size=p),
        covariance(rng, p, rng.integers(0, p + 1)) * np.outer(proper, proper),
        over_time(lambda: rng.normal(size=m)),
        over_time(lambda: rng.normal(size=p)),
        start,
    )
    y = 2 * rng.normal(size=(T, m))
    for t in rng.choice(T, 2, replace=False):
        y[t, rng.random(m) < 0.6] = np.nan
    if seed % 3 == 0:
        y = np.roll(y, 2, axis=0)
        y[: 1 + seed % 2] = np.nan
    return system, y


def assert_draws_match(draws, exact, slack=1e-7):
    """Every mean and covariance is within 5.5 standard errors, which allows for their number."""
    x, n = draws.reshape(len(draws), -1) - exact.mean.ravel(), len(draws)
    variance = np.maximum(np.diag(exact.cov), 0)
    assert np.all(np.abs(x.mean(0)) <= 5.5 * np.sqrt(variance / n) + slack**0.5)
    error = np.sqrt((np.outer(variance, variance) + exact.cov**2) / n)
    assert np.all(np.abs(x.T @ x / n - exact.cov) <= 5.5 * error + slack)
