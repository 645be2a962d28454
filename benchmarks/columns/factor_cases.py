"""The rows that `benchmarks.multivariate` measures on factor models."""

import multiprocessing
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import statsmodels.api as sm
from statsmodels.tsa.statespace.mlemodel import MLEResults

import pymc_dlm as dlm
from benchmarks import memory
from benchmarks.columns import models, panels, runs
from benchmarks.columns.models import Draws
from benchmarks.columns.runs import Effort, PeerTime, Sampled
from benchmarks.pages import Row, fastest, figure
from benchmarks.priors import Array

SERIES = 100
FACTORS = 3
GAPS = 0.1
# The common component is checked for this many columns, at times this far apart.
FITTED_COLUMNS = 8
FITTED_SPACING = 60
# A lone factor would be spent on the price indices, which say little of GDP.
NOWCAST_FACTORS = 2
COINCIDENT_SEEDS = 4
_WARM_SERIES = 16


def _identified(fit: Sampled, table: pd.DataFrame) -> Draws:
    positions = np.linspace(0, table.shape[1] - 1, FITTED_COLUMNS).round().astype(int)
    columns = list(table.columns[np.unique(positions)])
    fitted = models.common_component(fit.idata, fit.model, columns)[:, :, ::-FITTED_SPACING]
    return models.factor_invariants(models.draws_of(fit.idata)) | {"fitted": fitted.copy()}


def _mixing(identified: Draws, raw: Draws) -> Row:
    return [runs.ess_cell(identified), runs.rhat_cell(identified), runs.rhat_cell(raw)]


def _mixing_of(fit: Sampled, table: pd.DataFrame) -> Row:
    return _mixing(_identified(fit, table), models.draws_of(fit.idata))


def _em(
    monthly: pd.DataFrame,
    k: int,
    *,
    has_ar: bool,
    is_collapsed: bool = False,
    quarterly: pd.DataFrame | None = None,
) -> MLEResults:
    model = sm.tsa.DynamicFactorMQ(
        monthly,
        endog_quarterly=quarterly,
        factors=1,
        factor_multiplicities=k,
        idiosyncratic_ar1=has_ar,
    )
    model.ssm.filter_collapsed = is_collapsed
    return model.fit(disp=False)


@cache
def _em_time(gaps: float, limit: float, *, has_ar: bool, is_collapsed: bool) -> PeerTime:
    table = panels.with_gaps(panels.fred(SERIES), gaps)
    fit = partial(_em, k=FACTORS, has_ar=has_ar, is_collapsed=is_collapsed)
    fit(table.iloc[:40, :8])  # loads what the first fit would
    return runs.timed_peer(partial(fit, table), limit)[0]


def gibbs_steps() -> list[object]:
    """Return the steps of a user who wants the published sampler."""
    return [dlm.CoefficientGibbs(), dlm.DistErrorGIS()]


def panel(
    title: str,
    effort: Effort,
    *,
    gaps: float = 0.0,
    has_ar: bool = False,
    is_by_hand: bool = False,
    step: Callable[[], object] = dlm.Auto,
) -> list[Row]:
    """Fit the large panel of FRED-MD, and time EM on it."""
    build = partial(models.factor, errors="ar" if has_ar else "white")
    if is_by_hand:
        build = models.factor_by_hand
    table = panels.with_gaps(panels.fred(SERIES), gaps)
    runs.warm_up(partial(build, table.iloc[-60:, :: SERIES // _WARM_SERIES], FACTORS), step)
    fit = runs.sample(partial(build, table, FACTORS), effort, step=step)

    em_time = partial(_em_time, gaps, effort.peer_seconds, has_ar=has_ar)
    plain = em_time(is_collapsed=False).cells(fit.seconds)
    # statsmodels cannot collapse the observations if the states outnumber them.
    collapsed = ["", ""] if has_ar else em_time(is_collapsed=True).cells(fit.seconds)
    return [[title, figure(fit.seconds), *plain, *collapsed, fit.sweeps, *_mixing_of(fit, table)]]


def _em_agreement(result: MLEResults, gdp: pd.Series, our_common: Array) -> Row:
    """Return EM's nowcast, and how its common component differs from ours at GDP's dates."""
    loadings = result.model["design"][-1]
    # The factors and their five lags come first, and EM works on standardised columns.
    states = slice(5 * NOWCAST_FACTORS)
    common = gdp.mean() + gdp.std() * loadings[states] @ result.smoothed_state[states]
    nowcast = gdp.mean() + gdp.std() * loadings @ result.smoothed_state[:, -1]
    seen = gdp.notna().to_numpy()
    correlation = np.corrcoef(common[seen], our_common[seen])[0, 1]
    difference = np.sqrt(np.mean((common - our_common)[seen] ** 2))
    return [f"{nowcast:.2f}", f"{correlation:.3f}", f"{difference:.2f}"]


def nowcast(date: str, effort: Effort) -> list[Row]:
    """Nowcast the first quarter whose GDP a vintage lacks."""
    table = panels.vintage(date)
    gdp = table[panels.GDP]
    build = partial(models.factor, k=NOWCAST_FACTORS, errors="ar", coarse={panels.GDP: "growth"})
    runs.warm_up(partial(build, table.iloc[-60:]))
    fit = runs.sample(partial(build, table), effort)
    parts = dlm.decompose(
        fit.idata, columns=[panels.GDP], model=fit.model, random_seed=0, progressbar=False
    )
    low, median, high = np.quantile(parts["fitted"][:, :, -1], [0.05, 0.5, 0.95])
    common = (parts["fitted"] - parts["errors"]).mean(("chain", "draw")).to_numpy()[:, 0]

    quarterly = table[[panels.GDP]].groupby(table.index.asfreq("Q")).last()
    monthly = table.drop(columns=panels.GDP)
    em = partial(_em, monthly, NOWCAST_FACTORS, has_ar=True, quarterly=quarterly)
    em_time, result = runs.timed_peer(em, effort.peer_seconds)
    agreement = ["", "", ""] if result is None else _em_agreement(result, gdp, common)
    return [
        [
            f"{date}, for {quarterly.index[-1]}",
            f"{median:.2f} ({low:.2f} to {high:.2f})",
            *agreement,
            figure(fit.seconds),
            *em_time.cells(fit.seconds),
            *_mixing_of(fit, table),
        ]
    ]


def _gradient_seconds(table: pd.DataFrame) -> float:
    """Time the likelihood's gradient in A, F, G and V."""
    m = table.shape[1]
    loadings = np.random.default_rng(0).normal(size=(m, FACTORS))
    values = [np.zeros(m), loadings, np.eye(FACTORS) / 2, np.ones(m)]
    A, F, G, V = inputs = [pt.tensor(shape=x.shape) for x in values]
    series = dlm.DLM.dist(F, G, V, np.eye(FACTORS), A=A, C0="stationary", steps=len(table))
    gradient = pt.grad(pm.logp(series, table.to_numpy()), inputs)
    function = pytensor.function(inputs, gradient, mode="NUMBA", trust_input=True)
    return fastest(partial(function, *values))


def _size_row(m: int, effort: Effort) -> Row:
    runs.be_quiet()
    runs.warm_up(partial(models.factor, panels.simulated(_WARM_SERIES, FACTORS), FACTORS))
    table = panels.simulated(m, FACTORS)
    before = memory.reset_peak()
    fit = runs.sample(partial(models.factor, table, FACTORS), effort)
    megabytes = memory.peak() - before
    _, sweep = runs.single_sweeps(fit.model, tune=20, draws=1)
    invariants = models.factor_invariants(models.draws_of(fit.idata))
    return [
        str(m),
        figure(fit.seconds),
        f"{megabytes:.0f}",
        fit.sweeps,
        figure(1000 * sweep),
        figure(1000 * _gradient_seconds(table)),
        runs.ess_cell(invariants),
        runs.rhat_cell(invariants),
    ]


def size(m: int, effort: Effort) -> list[Row]:
    """Fit simulated columns in a new process, whose memory no earlier fit has raised."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    with context.Pool(1) as pool:
        return [pool.apply(_size_row, (m, effort))]


def _all_chains(fits: list[Draws]) -> Draws:
    return {name: np.concatenate([draws[name] for draws in fits]) for name in fits[0]}


def coincident(effort: Effort) -> list[Row]:
    """Fit the coincident index with several seeds, and judge their chains together too."""
    table = panels.coincident()
    build = partial(models.factor, table, 1, lags=2, errors="ar")
    runs.warm_up(build)
    rows, identified, raw = [], [], []
    for seed in range(COINCIDENT_SEEDS):
        fit = runs.sample(build, effort, seed=seed)
        identified.append(_identified(fit, table))
        raw.append(models.draws_of(fit.idata))
        rows.append([str(seed), figure(fit.seconds), fit.sweeps, *_mixing(identified[-1], raw[-1])])
    return [*rows, ["all together", "", "", *_mixing(_all_chains(identified), _all_chains(raw))]]
