"""The time to a converged fit of real series, beside statsmodels' maximum likelihood fit."""

import argparse
import logging
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
import statsmodels.api as sm

import pymc_dlm as dlm
from benchmarks import machine
from benchmarks.diagnostics import summarise
from benchmarks.kernels import Idle
from benchmarks.pages import publish
from benchmarks.series import CLASSIC, LONG, LONG_HELD_OUT, Spec, hourly

SERIES = {name: CLASSIC[name] for name in ("air passengers", "monthly CO2")} | LONG | LONG_HELD_OUT
OPTIONS = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds and the result. A call of under two seconds is the least of three."""
    times: list[float] = []
    while not times or (len(times) < 3 and times[0] < 2):
        began = perf_counter()
        result = function()
        times.append(perf_counter() - began)
    return min(times), result


def ours(spec: Spec, step: Any = dlm.Auto, **options: Any) -> tuple[pm.Model, Any]:
    with spec.model() as model:
        return model, pm.sample(step=step(model=model), **OPTIONS, **options)


def theirs(spec: Spec) -> Any:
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


def _converged(model: pm.Model, idata: Any) -> list[str]:
    found = summarise({x.name: idata.posterior[x.name].to_numpy() for x in model.free_RVs})
    return [f"{found.least_ess:,.0f}", f"{found.rhat:.3f}"]


def rows(name: str) -> tuple[list[str], list[str]]:
    """Return a series' rows of the two tables."""
    spec = SERIES[name]()
    seconds, (model, idata) = timed(partial(ours, spec))
    floor = timed(partial(ours, spec, Idle))[0] if seconds < 2 else None
    peer = timed(partial(theirs, spec))[0]
    fit = [name, f"{len(spec.y):,}", f"{seconds:.2f}", f"{peer:.2f}", f"{seconds / peer:.2f}"]
    fit += [*_converged(model, idata), "" if floor is None else f"{floor:.2f}"]
    future = None if spec.X is None else {"regression": np.zeros((24, spec.X.shape[1]))}
    calls = dlm.sample_states, dlm.decompose, partial(dlm.forecast, steps=24, future=future)
    later = [timed(partial(call, idata, model=model, progressbar=False))[0] for call in calls]
    return fit, [name, *(f"{x / seconds:.2f}" for x in later)]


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
    method = f"""Seconds on one core, warm, from building the model to the returned fit: `Auto` with
    2 chains of 1,000 draws after 1,000, and `UnobservedComponents(...).fit()` with its defaults.
    The models are in `benchmarks/series.py`. ESS is the smallest bulk or tail ESS. "Idle step" is
    our side with a step that does nothing, which is PyMC's own cost. No setting was chosen on the
    last {len(LONG_HELD_OUT)} real series. The simulated one has a level and three seasons."""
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
