"""The rows that `benchmarks.multivariate` measures on VARs and on the airline model."""

from functools import partial

import numpy as np
import pymc as pm
import statsmodels.api as sm

import pymc_dlm as dlm
from benchmarks import series
from benchmarks.columns import models, panels, runs
from benchmarks.columns.runs import Effort, Sampled
from benchmarks.pages import Row, figure

GAPS = 0.05
HORIZON = 24
WEAK_TIGHTNESS = 100
_AIRLINE = {"order": (0, 1, 1), "seasonal": (0, 1, 1, 12)}


def _mixing(fit: Sampled) -> Row:
    draws = models.draws_of(fit.idata)
    return [runs.ess_cell(draws), runs.rhat_cell(draws)]


def var_times(effort: Effort) -> list[Row]:
    """Fit a small VAR beside `VARMAX`, and a large one beside the small one."""
    table = panels.with_gaps(panels.small_var(), GAPS)
    runs.warm_up(partial(models.autoregression, table, 2))
    small = runs.sample(partial(models.autoregression, table, 2), effort)
    peer, _ = runs.timed_peer(
        lambda: sm.tsa.VARMAX(panels.standardised(table), order=(2, 0)).fit(
            disp=False, cov_type="none"
        ),
        effort.peer_seconds,
    )
    wide = panels.with_gaps(panels.fred(20), GAPS)
    large = runs.sample(partial(models.autoregression, wide, 4), effort)

    def row(title: str, fit: Sampled, peer_cells: Row) -> Row:
        times = [figure(fit.seconds), figure(fit.seconds / small.seconds)]
        return [title, *times, *peer_cells, fit.sweeps, *_mixing(fit)]

    return [
        row("7 series, 2 lags", small, peer.cells(small.seconds)),
        row("20 series, 4 lags", large, ["", ""]),
    ]


def responses(effort: Effort) -> list[Row]:
    """Compare the median responses under a weak prior with those of least squares."""
    table = panels.small_var()
    fit = runs.sample(partial(models.autoregression, table, 2, tightness=WEAK_TIGHTNESS), effort)
    ours = dlm.impulse_responses(fit.idata, HORIZON, model=fit.model, progressbar=False)
    median = ours.median(("chain", "draw")).to_numpy()
    sd = ours.std(("chain", "draw")).to_numpy()
    theirs = sm.tsa.VAR(table.to_numpy()).fit(2).orth_ma_rep(HORIZON)
    # The Cholesky order fixes some responses at 0.
    is_free = sd > 0
    differences = np.abs(median - theirs)[is_free] / sd[is_free]
    sizes = [f"{np.median(differences):.2f}", f"{differences.max():.2f}"]
    return [[f"{differences.size:,}", *sizes, *_mixing(fit)]]


def airline(effort: Effort) -> list[Row]:
    """Fit the airline model, and compare its forecast with that of `SARIMAX`."""
    y = np.log(series.values("datasets", "AirPassengers"))

    def build() -> pm.Model:
        with pm.Model() as model:
            dlm.Structural("y", dlm.ARIMA(**_AIRLINE), observed=y)
        return model

    def sarimax() -> object:
        return sm.tsa.SARIMAX(
            y, order=_AIRLINE["order"], seasonal_order=_AIRLINE["seasonal"], concentrate_scale=True
        ).fit(disp=False, cov_type="none")

    runs.warm_up(build)
    fit = runs.sample(build, effort)
    theirs = sarimax().get_forecast(HORIZON)
    peer, _ = runs.timed_peer(sarimax, effort.peer_seconds)
    ahead = dlm.forecast(fit.idata, HORIZON, model=fit.model, random_seed=0, progressbar=False)
    ours = ahead["observations"].to_numpy().reshape(-1, HORIZON)
    differences = np.abs(ours.mean(0) - theirs.predicted_mean) / theirs.se_mean
    widths = ours.std(0) / theirs.se_mean
    agreement = [f"{differences.max():.2f}", f"{widths.min():.2f} to {widths.max():.2f}"]
    return [[figure(fit.seconds), *peer.cells(fit.seconds), *_mixing(fit), *agreement]]
