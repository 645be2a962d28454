"""Forward draws of the coefficients of a stationary vector autoregression."""

import numpy as np

from ...runtime.jit import Array, kernel
from ..system import sum_to_stationarity

_MAX_TRIES = 10_000


@kernel
def random_stable_coefficients(inputs: tuple[np.random.Generator, Array, Array]) -> Array:
    """Draw (lags, k, k) from (rng, means, sds) of that shape, until they make a stable G."""
    rng, mu, sigma = inputs
    lags, k, _ = mu.shape
    p = lags * k
    phi = np.empty((lags, k, k))
    G = np.zeros((p, p))
    for i in range(k, p):
        G[i, i - k] = 1.0
    for _ in range(_MAX_TRIES):
        for lag in range(lags):
            for i in range(k):
                for j in range(k):
                    phi[lag, i, j] = mu[lag, i, j] + sigma[lag, i, j] * rng.standard_normal()
                    G[i, lag * k + j] = phi[lag, i, j]
        if sum_to_stationarity(G, np.zeros(p), np.zeros((p, p))):
            return phi
    raise ValueError("The prior of phi gives almost no stationary autoregression.")
