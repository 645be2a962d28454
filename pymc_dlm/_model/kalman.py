"""The Kalman filter and smoother for known matrices, without a PyMC model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._graph.tracer import Tracer, is_fixed
from .._kernels.kalman.filtering.filter import run_filter
from .._kernels.kalman.filtering.filtered import FOLD, WIDTH, Filtered, empty_filtered
from .._kernels.kalman.smoothing.means import smooth_means, smooth_scores
from .._kernels.kalman.smoothing.second_moments import smooth_variances, wanted_moments
from .._kernels.kalman.system import System, is_diffuse, settle_start
from .._kernels.runtime.jit import Array
from . import checks
from .arguments import general_matrices
from .tables.labels import Labels
from .tables.spacing import check_data_times
from .tables.values import read_table

# A state's loading on an unknown direction is rounding error under this share of its scale.
_NEGLIGIBLE = 1e-7


class StateMoments(NamedTuple):
    """The moments of θ_1..θ_T, row by row as in the data.

    Attributes
    ----------
    mean : ndarray, shape (T, p)
    cov : ndarray, shape (T, p, p)
    loglik : float
        log p(y), which is the `logp` of a `DLM` with the same arguments.

    Examples
    --------
    >>> mean, cov, loglik = dlm.kalman_filter(flow, F=1, G=1, V=15_099, W=1_469)
    """

    mean: Array
    cov: Array
    loglik: float


def _filter(y: Any, irregular: bool, *arguments: Any) -> tuple[System, Array, Filtered, float]:
    """Check the arguments as `DLM` does, and filter."""
    table, matrices = read_table(y, argument="y"), general_matrices(*arguments)
    for name, value in matrices.system._asdict().items():
        if not is_fixed(value):
            raise TypeError(f"{name} must be known numbers, but it depends on a random variable.")
    data = table.array[:, None] if table.array.ndim == 1 else table.array
    (T, *_), m, p = data.shape, matrices.m, len(matrices.states)
    if data.shape != (T, m):
        raise ValueError(
            f"y has shape {table.array.shape}, but F has {m} row(s), so it needs shape (T, {m})."
        )
    index = table.indexes[0]
    if index is not None:
        check_data_times(index, irregular, "y", table.dims[0])
    labels = Labels(matrices.states)
    checks.check_against_shape(matrices, (), T)
    checks.check_stationary(matrices, labels)
    checks.check_against_data(matrices, data, labels, index)
    # Copies, since the kernels write a stationary start into m0 and C0.
    system = System._make(np.array(Tracer()(x), order="C") for x in matrices.system)
    if not settle_start(system):
        raise ValueError("A stationary start needs a stable G.")
    out = empty_filtered(T, m, p, 1)
    loglik = run_filter(system, data, out)
    if loglik == -np.inf:
        raise ValueError(f"The filter cannot run: {checks.explain_failure(system, data, labels)}.")
    return system, data, out, loglik


def _moments(mean: Array, cov: Array, loglik: float) -> StateMoments:
    # Rounding can leave a state that is known exactly with a variance just under zero.
    k = np.arange(mean.shape[1])
    cov[:, k, k] = np.maximum(cov[:, k, k], 0.0)
    return StateMoments(mean, cov, loglik)


def _add_start_error(system: System, out: Filtered, mean: Array, cov: Array) -> None:
    """Integrate ξ out of the moments before the fold, given only the data up to each time.

    `rows` holds the least squares problem for ξ so far, with its right-hand side last. It starts
    with the priors of the entries of δ that are wide but proper.
    """
    width, diffuse = out.info[WIDTH], int(is_diffuse(system.start).sum())
    priors = out.delta[diffuse:width]
    rows, rank = np.column_stack([priors[:, :width], -priors[:, -1]]), len(priors)
    for t in range(min(out.info[FOLD] - 1, len(mean))):
        seen = out.s[t] > 0
        new = np.column_stack([out.E[t, seen, :width], out.e[t, seen]])
        rows = np.vstack([rows, new / np.sqrt(out.s[t, seen, None]), np.zeros(width + 1)])
        rows = np.linalg.qr(rows, mode="r")
        # An observation has no one-step error exactly when it reveals a new direction.
        rank += np.isnan(out.error[t, seen]).sum()
        left, sizes, right = np.linalg.svd(rows[:, :width])
        load = out.load[t + 1, :, :width] @ right.T
        spread = load[:, :rank] / sizes[:rank]
        mean[t] += spread @ (left[:, :rank].T @ rows[:, -1])
        cov[t] += spread @ spread.T
        scale = (load**2).sum(1) + out.unit
        unknown = np.flatnonzero((load[:, rank:] ** 2).sum(1) > _NEGLIGIBLE**2 * scale)
        mean[t, unknown] = cov[t, unknown] = cov[t, :, unknown] = np.nan
        cov[t, unknown, unknown] = np.inf


def kalman_filter(
    y: Any,
    F: Any,
    G: Any,
    V: Any,
    W: Any,
    m0: Any = None,
    C0: Any = None,
    *,
    A: Any = 0,
    c: Any = 0,
    time_varying: Iterable[str] = (),
    irregular: bool = False,
) -> StateMoments:
    """The mean and covariance of each θ_t given y_1..y_t.

    Parameters
    ----------
    y : (T, m) or (T,) array, pandas or xarray object
        One series. NaN is a missing value.
    F, G, V, W, m0, C0, A, c, time_varying, irregular
        As for `DLM`, but numbers only and with no batch axes. The default start is diffuse.

    Returns
    -------
    StateMoments
        `.mean` (T, p), `.cov` (T, p, p) and `.loglik`. With a diffuse start, a state that the
        data so far do not determine has variance inf, and NaN for its mean and covariances.

    Examples
    --------
    >>> round(dlm.kalman_filter(flow, F=1, G=1, V=15_099, W=1_469.1).loglik, 2)
    -632.55
    """
    system, _, out, loglik = _filter(y, irregular, F, G, V, W, m0, C0, A, c, time_varying)
    mean, cov = out.mean[1:], out.cov[1:]
    _add_start_error(system, out, mean, cov)
    return _moments(mean, cov, loglik)


def kalman_smoother(
    y: Any,
    F: Any,
    G: Any,
    V: Any,
    W: Any,
    m0: Any = None,
    C0: Any = None,
    *,
    A: Any = 0,
    c: Any = 0,
    time_varying: Iterable[str] = (),
    irregular: bool = False,
) -> StateMoments:
    """The mean and covariance of each θ_t given all the data.

    Parameters
    ----------
    y, F, G, V, W, m0, C0, A, c, time_varying, irregular
        As for `kalman_filter`.

    Returns
    -------
    StateMoments
        `.mean` (T, p), `.cov` (T, p, p) and `.loglik`, all finite.

    Examples
    --------
    >>> dlm.kalman_smoother(flow, F=1, G=1, V=15_099, W=1_469).mean.shape
    (100, 1)
    """
    system, data, out, loglik = _filter(y, irregular, F, G, V, W, m0, C0, A, c, time_varying)
    T, p = len(data), len(system.start)
    r, theta, w = np.empty((3, T + 1, p))
    smooth_means(system, out, r, smooth_scores(system, out, r, np.empty_like(data)), theta, w)
    cov = np.zeros((T, p, p))
    smooth_variances(system, out, wanted_moments(p, cov=cov))
    return _moments(theta[1:].copy(), cov, loglik)
