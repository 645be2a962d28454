"""A series as a smaller DLM, its core, plus a regression (de Jong's augmented filter).

Static coefficients leave the state. A gap is filled in, and gets a coefficient of its own with a
flat prior, so that the core can take the rank-one recursions. Wherever the regression's cross
products would cost digits, the tasks hand over to those of the whole model.
"""

import math
from typing import NamedTuple

import numpy as np

from ...linalg.dense import LOG_2PI, at, dot
from ...linalg.factors import ldl
from ...linalg.lanes import cross_products, padded
from ...runtime.jit import Array, Indices, inline, kernel, large
from ...runtime.tasks import FAILED, call
from ..simulation.paths import finish_path, perturb
from ..smoothing.means import has_not_drifted, smooth_means, smooth_scores
from ..system import System, is_diffuse, settle_start
from ..tasks import GeneralSeries
from .columns import refilter, whiten_columns
from .filter import run_filter
from .filtered import CAREFUL


class Split(NamedTuple):
    """The regression has n columns: the static coefficients' and then the gaps'."""

    whole: GeneralSeries
    core: GeneralSeries  # with A = 0; its y is scratch
    dynamic: Indices  # the core's states in the whole
    static: Indices
    gaps: Indices  # the rows that are filled in
    X: Array  # (T, n + 1) padded, and 0 where the data are missing
    E: Array  # (T + p, n + 1) padded scratch
    fallback: Indices  # one task, which does the same for the whole model


@kernel
def fill_data(split: Split) -> None:
    """Write the core's data: y less A, with each gap filled by the value before it."""
    y, A, filled = split.whole.y, split.whole.system.A, split.core.y
    for t in range(len(y)):
        filled[t, 0] = y[t, 0] - A[at(A, t), 0]
    for t in split.gaps:
        filled[t, 0] = filled[t - 1, 0]


@kernel
def active_columns(split: Split) -> Indices:
    """The columns whose coefficients are not known to be zero."""
    whole, static = split.whole.system, split.static
    active = np.empty(len(static) + len(split.gaps), np.int64)
    n = 0
    for j in range(len(active)):
        k = static[j] if j < len(static) else -1
        if k < 0 or is_diffuse(whole.start[k]) or whole.C0[k, k] != 0 or whole.m0[k] != 0:
            active[n] = j
            n += 1
    return active[:n]


@kernel
def _whitened_products(split: Split, core: System, active: Indices) -> tuple[Array, Array]:
    """After a run of the core's filter: the active columns, and their whitened cross products.

    The products fill an upper triangle, in which the data's column follows the active ones.
    """
    X, E = split.X, split.E
    n = len(active)
    if n < len(split.static) + len(split.gaps):
        every_column = X
        X = padded(len(X), n + 1)
        E = padded(len(E), n + 1)
        for t in range(len(X)):
            for j in range(n):
                X[t, j] = every_column[t, active[j]]
    whiten_columns(core, split.core.filtered, X, n, E)
    products = np.empty((X.shape[1], X.shape[1]))
    cross_products(E, products)
    return X, products


@inline
def _rough_size(X: Array, j: int, s: Array) -> float:
    """The squares of column j over the innovation variances, summed over at most 32 rows."""
    size = 0.0
    for t in range(0, len(s), 1 + len(s) // 32):
        size += X[t, j] ** 2 / s[t, 0] if s[t, 0] > 0 else 0.0
    return size


@inline
def _write_coefficients(U: Array, active: Indices, beta: Array, coefficients: Array) -> None:
    """Solve for the active coefficients, from the factor of the products. `beta` is scratch."""
    n = len(active)
    coefficients.fill(0.0)
    for j in range(n - 1, -1, -1):
        beta[j] = U[j, n]
        for k in range(j + 1, n):
            beta[j] -= U[j, k] * beta[k]
        coefficients[active[j]] = beta[j]


@large
def _regress(split: Split, core: System, m0: Array, coefficients: Array) -> float:
    """The log-likelihood, or NaN if it is in doubt. `coefficients` gets their mean."""
    y, out = split.core.y, split.core.filtered
    whole, static = split.whole.system, split.static
    loglik = run_filter(core, y, out)
    if loglik == -math.inf:
        return math.nan
    active = active_columns(split)
    n = len(active)
    X, products = _whitened_products(split, core, active)

    # A proper prior counts as one more observation of its coefficient.
    extra = 0.0
    for j in range(n):
        k = static[active[j]] if active[j] < len(static) else -1
        if k >= 0 and not is_diffuse(whole.start[k]):
            precision = 1 / whole.C0[k, k]
            products[j, j] += precision
            products[j, n] += precision * m0[k]
            extra += precision * m0[k] ** 2
            loglik -= 0.5 * (LOG_2PI - math.log(precision))
    loglik += 0.5 * products[n, n]
    products[n, n] += extra

    S, U = np.empty((n + 1, n + 1)), np.empty((n + 1, n + 1))
    d = np.zeros(n + 1)
    for i in range(n + 1):
        for j in range(i, n + 1):
            S[i, j] = S[j, i] = products[i, j]
    ldl(S, d, U, d)
    if not (S[n, n] < 1e7 * len(y) or S[n, n] < 1e3 * d[n]):
        return math.nan
    for j in range(n):
        # A column that the core explains away leaves only rounding error.
        size = _rough_size(X, j, out.s) if active[j] < len(static) else 0.0
        if not d[j] > 1e-7 * S[j, j] + 1e-16 * size:
            return math.nan
        loglik += 0.5 * (LOG_2PI - math.log(d[j]))
    _write_coefficients(U, active, np.empty(n), coefficients)
    return loglik - 0.5 * d[n]


def split_likelihood(split: Split, rng: np.random.Generator) -> float:
    """Task: the log-likelihood with the states and the coefficients integrated out."""
    if not settle_start(split.core.system):
        return -math.inf
    fill_data(split)
    beta = np.empty(len(split.static) + len(split.gaps))
    loglik = _regress(split, split.core.system, split.whole.system.m0, beta)
    return loglik if math.isfinite(loglik) else call(split.fallback, 0, rng)


def split_path(split: Split, rng: np.random.Generator) -> float:
    """Task: Durbin and Koopman's draw. The perturbed model's mean of the coefficients is a draw."""
    whole, y, _, path = split.whole
    core, rest, out, core_path = split.core
    X = split.X
    if not (settle_start(core) and settle_start(whole)):
        return FAILED
    fill_data(split)
    shocks = np.empty((len(y), len(core.start)))
    m0 = whole.m0.copy()
    perturbed = perturb(rng, core, shocks)
    beta = np.empty(len(split.static) + len(split.gaps))
    for k in split.static:
        m0[k] += math.sqrt(whole.C0[k, k]) * rng.standard_normal()
    if not math.isfinite(_regress(split, perturbed, m0, beta)):
        return call(split.fallback, 0, rng)
    for t in range(len(y)):
        rest[t, 0] -= dot(beta, X[t])
    refilter(perturbed, rest, out)
    r, u = np.empty(core_path.theta.shape), np.empty(rest.shape)
    xi = smooth_scores(perturbed, out, r, u)
    smooth_means(perturbed, out, r, xi, core_path.theta, core_path.w)
    if not has_not_drifted(perturbed, out, core_path.theta):
        out.info[CAREFUL] = 1
        run_filter(perturbed, rest, out)
        out.info[CAREFUL] = 0
        xi = smooth_scores(perturbed, out, r, u)
        smooth_means(perturbed, out, r, xi, core_path.theta, core_path.w)
    theta, w = path.theta, path.w
    dynamic, static = split.dynamic, split.static
    for time in range(len(theta)):
        for j in range(len(dynamic)):
            theta[time, dynamic[j]] = core_path.theta[time, j]
            w[time, dynamic[j]] = core_path.w[time, j] + (shocks[time - 1, j] if time else 0.0)
        for j in range(len(static)):
            theta[time, static[j]], w[time, static[j]] = beta[j], 0.0
    return 0.0 if finish_path(whole, y, path) else FAILED
