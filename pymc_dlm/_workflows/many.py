"""Separate fits of many series."""

import hashlib
import logging
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from rich.progress import MofNCompleteColumn, Progress

from .._model.tables.coordinates import coordinate
from .._steps.audit import audit_once
from .._steps.base import log
from .._steps.samplers import Auto
from .cores import usable_cores
from .single import check_counts, sample
from .workers import on_dask, on_processes, reason_of

# PyTensor's settings are global, so the threads of a Dask worker take turns.
_TURN = threading.Lock()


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


@contextmanager
def _held_back() -> Iterator[list[str]]:
    """Silence PyMC's log, which would bury the progress bar, and collect our steps' warnings."""
    notices: list[str] = []
    levels = {logger: logger.level for logger in (logging.getLogger("pymc"), log)}

    def hold(record: logging.LogRecord) -> bool:
        notices.append(record.getMessage())
        return False

    for logger in levels:
        logger.setLevel("WARNING" if logger is log else "ERROR")
    log.addFilter(hold)
    try:
        yield notices
    finally:
        log.removeFilter(hold)
        for logger, level in levels.items():
            logger.setLevel(level)


def _fit_one(
    build: Callable[[Any], Any],
    step: Callable[[], Any],
    counts: tuple[int, int, int],
    audited: set[Any],
    y: Any,
    seed: Any,
) -> xr.Dataset | str:
    """One series' posterior, with the steps' warnings in its attributes, or why it has none."""
    # PyTensor would note the call stack of each variable, which no reason in `.failed` shows.
    with _TURN, _held_back() as notices, pytensor.config.change_flags(traceback__limit=0):
        try:
            model = build(y)
            if not isinstance(model, pm.Model):
                raise TypeError(f"build must return a pm.Model, but returned {model!r}")
            with model, audit_once(audited):
                posterior = sample(model, step(), *counts, np.random.default_rng(seed)).posterior
            if "series" in posterior.dims:
                raise ValueError("the model has a dimension 'series', which the result needs")
        except (Exception, SystemExit) as error:
            return reason_of(error)
    posterior.attrs["notices"] = notices
    return posterior


def _seed_of(entropy: Any, name: Hashable) -> np.random.SeedSequence:
    digest = hashlib.sha256(str(name).encode()).digest()
    return np.random.SeedSequence(entropy, spawn_key=(int.from_bytes(digest[:16]),))


def _columns(data: Any) -> dict[Hashable, Any]:
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(
            "data must be a DataFrame with one column a series, or a mapping from names to "
            f"series; got {type(data).__name__}."
        )
    names = pd.Index([str(name) for name in data])
    if names.empty:
        raise ValueError("data holds no series.")
    if names.has_duplicates:
        raise ValueError(f"data has two series named {names[names.duplicated()][0]!r}.")
    return dict(data.items())


def fit_many(
    build: Callable[[Any], Any],
    data: Any,
    *,
    step: Callable[[], Any] = Auto,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 2,
    random_seed: Any = None,
    client: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> ManyFits:
    """Fit a separate model to each of many series, in parallel.

    Nothing is compiled for a series if `step` updates all its variables. Otherwise that series
    goes through `pm.sample`, which is much slower.

    Parameters
    ----------
    build : callable
        Takes one series and returns its `pm.Model`.
    data : DataFrame with one column a series, or a mapping from names to series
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
    cores = usable_cores() if cores is None else cores
    check_counts(draws=draws, tune=tune, chains=chains, cores=cores)
    entropy = np.random.default_rng(random_seed).integers(2**63, size=2).tolist()
    jobs = {name: (y, _seed_of(entropy, name)) for name, y in _columns(data).items()}
    fit = partial(_fit_one, build, step, (draws, tune, chains), set())
    results = {}
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    work = on_processes(fit, jobs, cores) if client is None else on_dask(fit, jobs, client)
    # The bar has no thread of its own, which would make forking unsafe.
    with closing(work), Progress(*columns, auto_refresh=False, disable=not progressbar) as progress:
        bar = progress.add_task("Fitting series", total=len(jobs))
        for name, result in work:
            results[name] = result
            progress.update(bar, advance=1, refresh=len(results) % (1 + len(jobs) // 200) == 0)

    failed = {name: results[name] for name in jobs if isinstance(results[name], str)}
    fitted = [name for name in jobs if name not in failed]
    if failed:
        name, reason = next(iter(failed.items()))
        log.warning(
            "%d of %d series failed; see .failed. %s: %s", len(failed), len(jobs), name, reason
        )
    for notice, count in Counter(
        x for name in fitted for x in results[name].attrs["notices"]
    ).items():
        log.warning("In %d series: %s", count, notice)
    series = pd.Index(fitted, name="series", tupleize_cols=False)
    if not fitted:
        return ManyFits(xr.Dataset(coords={"series": series}), failed)
    posterior = xr.concat(
        [results[name] for name in fitted],
        "series",
        data_vars="all",
        join="outer",
        combine_attrs="drop",
    ).assign_coords(coordinate("series", series))
    return ManyFits(posterior.transpose("chain", "draw", "series", ...), failed)
