"""Compare fit_many with a loop over pm.sample."""

import logging
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm
from benchmarks.pages import publish

SERIES, T, SAMPLE, ROUNDS = 1000, 200, 20, 3


def build(y: pd.Series) -> pm.Model:
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 5, 4), pm.InverseGamma("W", 5, 4)
        dlm.LocalLevel("y", V, W, observed=y)
    return model


def loop(data: pd.DataFrame, **options: Any) -> float:
    """Return the seconds that a loop over all series would take, from a warm sample of them."""
    times = []
    for name in data.columns[: SAMPLE + 1]:
        began = perf_counter()
        with build(data[name]):
            pm.sample(step=dlm.Auto(), chains=2, random_seed=0, progressbar=False, **options)
        times.append(perf_counter() - began)
    return float(np.mean(times[1:])) * SERIES


def together(data: pd.DataFrame, cores: int) -> float:
    """Return the seconds that `fit_many` takes."""
    began = perf_counter()
    fits = dlm.fit_many(build, data, cores=cores, random_seed=0, progressbar=False)
    if fits.failed:
        raise RuntimeError(fits.failed)
    return perf_counter() - began


def main() -> None:
    """Run the comparison and write its page."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(T, SERIES)).cumsum(0) + rng.normal(size=(T, SERIES)))
    methods = {
        "`fit_many`, two workers": partial(together, cores=2),
        "`fit_many`, one worker": partial(together, cores=1),
        "loop, `pm.sample(cores=1)`": partial(loop, cores=1),
        "loop, `pm.sample(cores=2)`": partial(loop, cores=2),
        "loop, `pm.sample(cores=1)` without convergence checks": partial(
            loop, cores=1, compute_convergence_checks=False
        ),
    }
    seconds = np.median([[run(data) for run in methods.values()] for _ in range(ROUNDS)], 0)
    method = f"""{SERIES:,} local level series of length {T}, each with `Auto` and 2 chains of 1,000
    draws after 1,000, building the model included. Each loop is timed on {SAMPLE} series and scaled
    up. Times are medians of {ROUNDS} rounds."""
    rows = [
        [name, f"{x:.1f}", f"{x / seconds[0]:.2f}"]
        for name, x in zip(methods, seconds, strict=True)
    ]
    publish("many", "Many separate fits", (method, ["method", "seconds", "÷ two workers"], rows))


if __name__ == "__main__":
    main()
