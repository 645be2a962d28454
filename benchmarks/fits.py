"""The time to a converged fit of real series, beside statsmodels' maximum likelihood fit."""

import argparse
import logging
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import TypeVar

import numpy as np
import pymc as pm
import statsmodels.api as sm
import xarray as xr

import pymc_dlm as dlm
from benchmarks import machine
from benchmarks.diagnostics import summarise
from benchmarks.kernels import Idle
from benchmarks.pages import Row, publish
from benchmarks.samplers.ours import StepMaker
from benchmarks.series import CLASSIC, LONG, LONG_HELD_OUT, Spec, hourly

SERIES = {name: CLASSIC[name] for name in ("air passengers", "monthly CO2")} | LONG | LONG_HELD_OUT
OPTIONS = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
# A call that is shorter than this is timed three times.
SHORT_SECONDS = 2

Result = TypeVar("Result")


def timed(function: Callable[[], Result]) -> tuple[float, Result]:
    """Return the seconds and the result. A short call's time is the least of three."""
    times = []
    for _ in range(3):
        began = perf_counter()
        result = function()
        times.append(perf_counter() - began)
        if times[0] >= SHORT_SECONDS:
            break
    return min(times), result


def ours(spec: Spec, step: StepMaker = dlm.Auto) -> tuple[pm.Model, xr.DataTree]:
    with spec.model() as model:
        return model, pm.sample(step=step(model=model), **OPTIONS)


def theirs(spec: Spec) -> object:
    waves = [{"period": period, "harmonics": n} for period, n in spec.waves]
    return sm.tsa.UnobservedComponents(
        spec.y,
        "lltrend" if spec.has_slope else "llevel",
        seasonal=spec.season or None,
        freq_seasonal=waves or None,
        autoregressive=int(spec.has_ar),
        exog=spec.X,
        mle_regression=False,
    ).fit(disp=False)


def _converged(model: pm.Model, idata: xr.DataTree) -> Row:
    summary = summarise({x.name: idata.posterior[x.name].to_numpy() for x in model.free_RVs})
    return [f"{summary.least_ess:,.0f}", f"{summary.rhat:.3f}"]


def rows(name: str) -> tuple[Row, Row]:
    """Return a series' rows of the two tables."""
    spec = SERIES[name]()
    seconds, (model, idata) = timed(partial(ours, spec))
    idle = ""
    if seconds < SHORT_SECONDS:
        idle_seconds, _ = timed(partial(ours, spec, Idle))
        idle = f"{idle_seconds:.2f}"
    peer, _ = timed(partial(theirs, spec))
    times = [f"{seconds:.2f}", f"{peer:.2f}", f"{seconds / peer:.2f}"]
    fit_row = [name, f"{len(spec.y):,}", *times, *_converged(model, idata), idle]

    future = None if spec.X is None else {"regression": np.zeros((24, spec.X.shape[1]))}
    later_row = [name]
    for call in (dlm.sample_states, dlm.decompose, partial(dlm.forecast, steps=24, future=future)):
        later, _ = timed(partial(call, idata, model=model, progressbar=False))
        later_row.append(f"{later / seconds:.2f}")
    return fit_row, later_row


def long_row() -> list[str]:
    spec = hourly()
    seconds, fit = timed(partial(ours, spec))
    return [
        "five years of hours, simulated",
        f"{len(spec.y):,}",
        f"{seconds:.1f}",
        "",
        "",
        *_converged(*fit),
        "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.parse_args()
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for spec in (SERIES["air passengers"](), SERIES["monthly CO2"]()):
        model, idata = ours(spec)
        for call in (dlm.decompose, partial(dlm.forecast, steps=1)):
            call(idata, model=model, draws=1)
    fits, later = zip(*map(rows, SERIES), strict=True)
    method = """Seconds on one core, warm, from building the model to the returned fit. Ours is
    `Auto` with 2 chains of 1,000 draws after 1,000. statsmodels' is the maximum likelihood
    estimate of `UnobservedComponents(...).fit()` with its defaults. The models are in
    `benchmarks/series.py`. ESS is the smallest bulk or tail ESS. "Idle step" is our side with a
    step that does nothing, which is PyMC's own cost. The sampler's settings were tuned on the
    first five series, so their times may flatter it. None was chosen on hourly calls or wine
    sales. The gasoline with gaps and regressors was not tuned on either, but is made from a series
    that was. The simulated series has a level and three seasons, and is not held out."""
    columns = ["series", "T", "ours", "statsmodels", "ratio", "ESS", "R-hat", "idle step"]
    after = "The time of the work after the fit, for all 2,000 draws, as a share of the fit's."
    publish(
        "fits",
        "Time to a converged fit",
        (method, columns, [*fits, long_row()]),
        (after, ["series", "`sample_states`", "`decompose`", "`forecast`"], later),
    )


if __name__ == "__main__":
    main()
