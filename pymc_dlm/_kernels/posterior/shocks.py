"""Cholesky factors of many covariances, which may be singular."""

import math

import numpy as np

from ..linalg.factors import ldl
from ..runtime.jit import Array, driver

# A state has no shock of its own if the earlier ones leave less than this share of its variance.
_NO_NOISE = 1e-11


@driver
def factor_each(W: Array, unit: Array, sd: Array) -> bool:
    """Factor each W, (n, q, q), as unit diag(sd²) unit', and say whether all are covariances.

    `unit` is lower triangular, with ones on its diagonal.
    """
    q = W.shape[1]
    U, d = np.empty((q, q)), np.empty(q)
    valid = True
    for n in range(len(W)):
        for j in range(q):
            d[j] = _NO_NOISE * abs(W[n, j, j])
            valid &= math.isfinite(d[j])
        valid &= ldl(W[n], d, U, d)
        for j in range(q):
            sd[n, j] = math.sqrt(d[j])
            for i in range(q):
                unit[n, i, j] = U[j, i]
    return valid
