"""`fit_many`: separate fits of many series."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._model.tables.coordinates import coordinate
from ..._steps.methods.samplers import Auto
from ..._types import RandomSeed
from ..fitting.builds import Build, call_build
from ..fitting.rewording import IRREGULAR_IN_BUILD, reworded
from ..fitting.sampling import StepMethods, sample
from ..inputs import TableLike, check_counts
from .batches import for_each_series
from .panels import Columns, PanelLike, read_panel

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class ManyFits:
    """The result of `fit_many`.

    Attributes
    ----------
    posterior : xarray.Dataset
        Draws with dimensions (chain, draw, series, ...), for the series that were fitted. Where
        series differ in length or in their variables, the rest is NaN.
    failed : dict
        The reason for each series that was not.

    Examples
    --------
    >>> dlm.fit_many(lambda y: 1 / 0, {"a": flow}, progressbar=False).failed
    {'a': 'ZeroDivisionError: division by zero'}
    """

    posterior: xr.Dataset
    failed: dict[Hashable, str]


def _fit_one(
    y: TableLike,
    rng: np.random.Generator,
    *,
    build: Build,
    make_step: Callable[[], StepMethods],
    draws: int,
    tune: int,
    chains: int,
) -> xr.Dataset:
    """The posterior of one series. This runs in a worker."""
    with reworded(IRREGULAR_IN_BUILD):
        model = call_build(build, y)
    with model:
        posterior = sample(model, make_step(), draws, tune, chains, rng).posterior
    if "series" in posterior.dims:
        raise ValueError("the model has a dimension 'series', which the result needs")
    return posterior


def _join_posteriors(posteriors: dict[Hashable, xr.Dataset]) -> xr.Dataset:
    """The posteriors as one, along a new dimension "series"."""
    names = pd.Index(list(posteriors), name="series", tupleize_cols=False)
    if not posteriors:
        return xr.Dataset(coords={"series": names})
    joined = xr.concat(
        list(posteriors.values()), "series", data_vars="all", join="outer", combine_attrs="drop"
    )
    # A model's own labels, or the union of several models', may be ones that netCDF cannot store.
    for dim, index in {**joined.indexes, "series": names}.items():
        joined = joined.assign_coords(coordinate(dim, index))
    return joined.transpose("chain", "draw", "series", ...)


def fit_many(
    build: Callable[[pd.Series], pm.Model],
    data: PanelLike,
    *,
    step: Callable[[], StepMethods] = Auto,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 2,
    random_seed: RandomSeed = None,
    client: "Client | None" = None,
    cores: int | None = None,
    progressbar: bool = True,
    id_col: Hashable = "unique_id",
    time_col: Hashable = "ds",
    target_col: Hashable = "y",
) -> ManyFits:
    """Fit a separate model to each of many series, in parallel.

    Nothing is compiled for a series if `step` updates all its variables. Otherwise that series
    goes through `pm.sample`, which is much slower.

    Parameters
    ----------
    build : callable
        Takes one series and returns its `pm.Model`.
    data : DataFrame or mapping
        A wide table, with one column a series and its times as the index or as one column; a long
        table, with a row for each series and time; or a mapping from names to series. A table may
        be from pandas or polars.
    step : callable
        A step class, or a function such as `lambda: DistErrorGIS(sweeps=5)`. It is called inside
        each model.
    draws, tune, chains : int
        As for `pm.sample`.
    random_seed : int or numpy.random.Generator, optional
        A series' draws depend on this, its name and its data alone.
    client : dask.distributed.Client, optional
        Run on this cluster, in place of local processes.
    cores : int, optional
        The number of local processes; by default, one for each core that this process may use.
    progressbar : bool
    id_col, time_col, target_col : str
        A long table's columns or index levels, of the series' names, the times and the values.

    Returns
    -------
    ManyFits
        A series that raises an error, or kills its worker, is in `.failed`.

    Examples
    --------
    >>> def build(y):
    ...     with pm.Model() as model:
    ...         dlm.LocalLevel("y", pm.HalfNormal("V", 3e4), 1500, observed=y)
    ...     return model
    >>> fits = dlm.fit_many(build, {"early": flow[:50], "late": flow[50:]}, progressbar=False)
    >>> fits.posterior["V"].dims
    ('chain', 'draw', 'series')
    """
    if not callable(build) or not callable(step):
        raise TypeError("build must be a function, and step a class such as Auto, not an instance.")
    check_counts(draws=draws, tune=tune, chains=chains)
    panel = read_panel(data, Columns(id_col=id_col, time_col=time_col, target_col=target_col))
    posteriors, failed = for_each_series(
        partial(_fit_one, build=build, make_step=step, draws=draws, tune=tune, chains=chains),
        panel.series,
        random_seed=random_seed,
        cores=cores,
        client=client,
        title="Fitting series" if progressbar else None,
    )
    return ManyFits(posterior=_join_posteriors(posteriors), failed=failed)
