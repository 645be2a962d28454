"""Draws of common factors and their loadings, all in one basis."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._compat import FitLike
from .._kernels.posterior.variance_shares import VarianceSplit, split_variance
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tasks import Task, bind
from .._model.series import Arrays
from .._model.workspaces import Workspace
from .._types import RandomSeed
from . import memory_use
from .driver import Computation, run, values_over_draws
from .factor_states import FactorStates, require_factors
from .fit import Fit
from .patterns import listed_entries
from .rotation import align
from .states import PathSource


class AlignedDraws(NamedTuple):
    """Each array starts with an axis for the draws of all chains, and one for the series."""

    paths: Array  # (..., T, k)
    loadings: Array  # (..., m, k)
    standardised: Array  # (..., m, k)
    explained: Array  # (..., m)
    basis: Array  # (..., k, k) takes a draw's own factors to the aligned ones


def _splitting(fit: Fit, found: FactorStates) -> Computation:
    """Gives the factors' path, (T, k), and then each column's common and own variance."""
    source = PathSource(fit)
    k = len(found.states)
    outbox = np.empty(fit.T * k + 2 * fit.m)
    path, common, own = np.split(outbox, [fit.T * k, fit.T * k + fit.m])
    matrices = fit.arrays("F", "V")
    entries = listed_entries(matrices["F"])

    def make_tasks(workspace: Workspace | None, arrays: Arrays) -> list[Task]:
        fields = VarianceSplit(
            F=arrays["F"],
            entries=entries,
            noise=arrays["noise"],
            theta=source.theta,
            factors=found.states,
            is_common=found.is_common.astype(np.int64),
            path=path.reshape(fit.T, k),
            common=common,
            own=own,
        )
        return [*source.tasks(workspace), bind(split_variance, fields)]

    return Computation(
        title="factors",
        workspaces=source.workspaces,
        make_tasks=make_tasks,
        outbox=outbox,
        arrays={"F": matrices["F"], "noise": matrices["V"].diagonal(axis1=-2, axis2=-1)},
        inbox=source.inbox(fit.T),
    )


def aligned_draws(
    fit: Fit, found: FactorStates, *, random_seed: RandomSeed, progressbar: bool
) -> AlignedDraws:
    """Draw the factors, and put each series' draws in their normal form."""
    T, m, k = fit.T, fit.m, len(found.states)
    if k > min(m, T - 1):
        raise ValueError(
            f"{fit.name!r} has {k} factors, but {m} columns and {T} times can tell at most "
            f"{min(m, T - 1)} apart. Fit fewer factors."
        )
    results = memory_use.reserve(fit, memory_use.of_factors(fit, k))
    run(fit, _splitting(fit, found), results, random_seed=random_seed, progressbar=progressbar)

    n, series = fit.draws.chains * fit.draws.count, math.prod(fit.batch)
    raveled, common, own = np.split(results.reshape(n, series, -1), [T * k, T * k + m], axis=-1)
    paths = raveled.reshape(n, series, T, k)
    explained = np.divide(common, common + own, out=np.zeros_like(common), where=common > 0)
    entries = values_over_draws(fit, np.broadcast_to(found.entries, (*fit.batch, m, k)))
    loadings = entries.reshape(n, series, m, k) / found.weights[:, None]

    standardised = np.empty_like(loadings)
    basis = np.empty((n, series, k, k))
    for b in range(series):
        alignment = align(paths[:, b], loadings[:, b], explained[:, b])
        paths[:, b] = paths[:, b] @ alignment.basis.swapaxes(1, 2)
        loadings[:, b] = alignment.loadings
        standardised[:, b] = alignment.standardised
        basis[:, b] = alignment.basis
    return AlignedDraws(
        paths=paths, loadings=loadings, standardised=standardised, explained=explained, basis=basis
    )


def factors_of(
    fit: Fit, found: FactorStates, *, random_seed: RandomSeed, progressbar: bool
) -> xr.Dataset:
    """`factors`, for a fit that is already open."""
    aligned = aligned_draws(fit, found, random_seed=random_seed, progressbar=progressbar)
    factor_axis = {fit.new_dim("factor"): pd.RangeIndex(len(found.states))}

    def labelled(values: Array, axes: dict[str, pd.Index]) -> xr.DataArray:
        by_chain = values.reshape(fit.draws.chains, fit.draws.count, *values.shape[1:])
        return fit.labelled(by_chain, axes)

    variables = {
        "factors": labelled(aligned.paths, fit.time_axis | factor_axis),
        "loadings": labelled(aligned.loadings, fit.column_axis | factor_axis),
        "standardised_loadings": labelled(aligned.standardised, fit.column_axis | factor_axis),
        "explained": labelled(aligned.explained, fit.column_axis),
    }
    return xr.Dataset(variables)


def factors(
    idata: FitLike,
    *,
    model: pm.Model | None = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw the common factors and their loadings, aligned so that draws can be averaged.

    The data fix only the product of loadings and factors, so a fit's own draws differ by rotation,
    sign, scale and order. Here each draw's factors have a sample variance of 1, are uncorrelated,
    and are rotated by orthogonal Procrustes to the principal axes of the standardised columns'
    common part. The first explains most, and each has mostly positive loadings. The product is
    kept, and the result does not depend on the columns' units or order.

    It takes a `DynamicFactor`, or a `DLM` with a constant F. There the factors are the states that
    enter several columns with unknown weights.

    Parameters
    ----------
    idata, model, name, draws, random_seed, progressbar
        As for `sample_states`.

    Returns
    -------
    xarray.Dataset
        Each variable has the dimensions (chain, draw), any of independent series, and then these:

        - `factors`, (time, factor).
        - `loadings`, (column, factor), in the columns' units. A coarse column's are those of the
          values that it aggregates.
        - `standardised_loadings`, (column, factor), as if each column had a variance of 1. They
          are its correlations with the factors.
        - `explained`, (column,): the share of a column's variance over time that is due to the
          factors, and not to other states or to V. It is the sum of the squares of the last.

        With a family or `boxcox`, a column stands for its signal or its transformed values.

    Examples
    --------
    >>> table = pd.DataFrame({"near": flow, "far": flow.shift()}) / 100 - 9
    >>> with pm.Model():
    ...     F = pm.Normal("F", shape=(2, 1))
    ...     y = dlm.DLM("y", F, 0.8, 1, 1, C0="stationary", observed=table)
    ...     aligned = dlm.factors(pm.sample(100, chains=1, step=dlm.Auto(), progressbar=False))
    >>> aligned["loadings"].dims
    ('chain', 'draw', 'column', 'factor')
    """
    fit = Fit(idata, model, name, draws)
    return factors_of(fit, require_factors(fit), random_seed=random_seed, progressbar=progressbar)
