"""The Kalman filter and smoother for known matrices, without a PyMC model."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._graph.tracer import Tracer, is_fixed
from .._kernels.kalman.filtering.filter import run_filter
from .._kernels.kalman.filtering.filtered import FOLD, WIDTH, Filtered, empty_filtered
from .._kernels.kalman.smoothing.means import smooth_means, smooth_scores
from .._kernels.kalman.smoothing.second_moments import smooth_variances, wanted_moments
from .._kernels.kalman.system import System, is_diffuse, settle_start
from .._kernels.runtime.jit import Array
from . import checks
from .arguments import Matrices, general_matrices
from .tables.labels import Labels
from .tables.spacing import check_data_times
from .tables.values import Table, read_table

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


class _FilterRun(NamedTuple):
    """One series after the filter's forward pass."""

    system: System
    y: Array  # (T, m)
    filtered: Filtered
    loglik: float


def _checked_data(table: Table, matrices: Matrices, labels: Labels, *, irregular: bool) -> Array:
    """The data as (T, m), once they and the matrices have passed the checks of a `DLM`."""
    for name, value in matrices.system._asdict().items():
        if not is_fixed(value):
            raise TypeError(f"{name} must be known numbers, but it depends on a random variable.")
    y = table.array[:, None] if table.array.ndim == 1 else table.array
    T, *_ = y.shape
    m = matrices.m
    if y.shape != (T, m):
        raise ValueError(
            f"y has shape {table.array.shape}, but F has {m} row(s), so it needs shape (T, {m})."
        )
    index = table.indexes[0]
    if index is not None:
        check_data_times(index, irregular, "y", table.dims[0])
    checks.check_against_shape(matrices, (), T)
    checks.check_stationary(matrices, labels)
    checks.check_against_data(matrices, y, labels, index)
    return y


def _filter(table: Table, matrices: Matrices, *, irregular: bool) -> _FilterRun:
    """Check the arguments, and run the filter so that it keeps the moments of every time."""
    labels = Labels(matrices.states)
    y = _checked_data(table, matrices, labels, irregular=irregular)
    # These are copies, since the kernels write a stationary start into m0 and C0.
    system = System._make(np.array(Tracer()(x), order="C") for x in matrices.system)
    if not settle_start(system):
        raise ValueError("A stationary start needs a stable G.")
    T, m = y.shape
    filtered = empty_filtered(T, m, len(system.start), 1)
    loglik = run_filter(system, y, filtered)
    if loglik == -np.inf:
        raise ValueError(f"The filter cannot run: {checks.explain_failure(system, y, labels)}.")
    return _FilterRun(system=system, y=y, filtered=filtered, loglik=loglik)


def _moments(mean: Array, cov: Array, loglik: float) -> StateMoments:
    # Rounding can leave a state that is known exactly with a variance just under zero.
    k = np.arange(mean.shape[1])
    cov[:, k, k] = np.maximum(cov[:, k, k], 0.0)
    return StateMoments(mean=mean, cov=cov, loglik=loglik)


def _start_regressions(run: _FilterRun) -> Iterator[tuple[Array, int]]:
    """For each time before the fold, the least squares problem for ξ so far, and its rank.

    A problem is a triangular matrix with its right-hand side as the last column.
    """
    filtered = run.filtered
    width = filtered.info[WIDTH]
    n_diffuse = int(is_diffuse(run.system.start).sum())
    # The first rows are the priors of the starting values that are wide but proper.
    priors = filtered.delta[n_diffuse:width]
    problem = np.column_stack([priors[:, :width], -priors[:, -1]])
    rank = len(priors)
    for t in range(min(filtered.info[FOLD] - 1, len(run.y))):
        is_seen = filtered.s[t] > 0
        rows = np.column_stack([filtered.E[t, is_seen, :width], filtered.e[t, is_seen]])
        whitened = rows / np.sqrt(filtered.s[t, is_seen, None])
        # A row of zeros changes nothing, and keeps the matrix from being empty.
        problem = np.linalg.qr(np.vstack([problem, whitened, np.zeros(width + 1)]), mode="r")
        # An observation has no one-step error exactly when it reveals a new direction.
        rank += np.isnan(filtered.error[t, is_seen]).sum()
        yield problem, rank


def _add_start_error(run: _FilterRun, mean: Array, cov: Array) -> None:
    """Add the uncertainty about a diffuse start to the filtered moments, in place.

    Until the data have identified the start, at the *fold*, the filter keeps its moments given the
    unknown starting values ξ. Here ξ is integrated out, given only the data up to each time.
    """
    filtered = run.filtered
    width = filtered.info[WIDTH]
    for t, (problem, rank) in enumerate(_start_regressions(run)):
        left, singular_values, right = np.linalg.svd(problem[:, :width])
        # How the states move with each direction of ξ. The data determine the first `rank`.
        load = filtered.load[t + 1, :, :width] @ right.T
        spread = load[:, :rank] / singular_values[:rank]
        mean[t] += spread @ (left[:, :rank].T @ problem[:, -1])
        cov[t] += spread @ spread.T

        scale = (load**2).sum(1) + filtered.unit
        unknown = np.flatnonzero((load[:, rank:] ** 2).sum(1) > _NEGLIGIBLE**2 * scale)
        mean[t, unknown] = np.nan
        cov[t, unknown, :] = np.nan
        cov[t, :, unknown] = np.nan
        cov[t, unknown, unknown] = np.inf


def kalman_filter(
    y: ArrayLike,
    F: ArrayLike,
    G: ArrayLike,
    V: ArrayLike,
    W: ArrayLike,
    m0: ArrayLike | None = None,
    C0: ArrayLike | str | None = None,
    *,
    A: ArrayLike = 0,
    c: ArrayLike = 0,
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
    table = read_table(y, argument="y")
    matrices = general_matrices(F, G, V, W, m0, C0, A, c, time_varying)
    run = _filter(table, matrices, irregular=irregular)
    # Row 0 is time 0, before the data.
    mean = run.filtered.mean[1:]
    cov = run.filtered.cov[1:]
    _add_start_error(run, mean, cov)
    return _moments(mean, cov, run.loglik)


def kalman_smoother(
    y: ArrayLike,
    F: ArrayLike,
    G: ArrayLike,
    V: ArrayLike,
    W: ArrayLike,
    m0: ArrayLike | None = None,
    C0: ArrayLike | str | None = None,
    *,
    A: ArrayLike = 0,
    c: ArrayLike = 0,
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
    table = read_table(y, argument="y")
    matrices = general_matrices(F, G, V, W, m0, C0, A, c, time_varying)
    run = _filter(table, matrices, irregular=irregular)
    T = len(run.y)
    p = len(run.system.start)
    # These are the scores, the states and the disturbances, from time 0.
    r, theta, w = np.empty((3, T + 1, p))
    xi = smooth_scores(run.system, run.filtered, r, np.empty_like(run.y))
    smooth_means(run.system, run.filtered, r, xi, theta, w)
    cov = np.zeros((T, p, p))
    smooth_variances(run.system, run.filtered, wanted_moments(p, cov=cov))
    return _moments(theta[1:].copy(), cov, run.loglik)
