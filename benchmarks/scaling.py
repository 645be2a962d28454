"""How time and memory grow with the length of a series and with the number of series."""

import argparse
import logging
import multiprocessing
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pymc as pm

import pymc_dlm as dlm
from benchmarks import machine, memory
from benchmarks.diagnostics import summarise
from benchmarks.pages import FOLDER, Row, figure, publish
from benchmarks.priors import Array
from benchmarks.samplers import ours

DRAWS = 1000
SWEEPS = 20
GROWTH = 10


def _walks(*shape: int) -> Array:
    rng = np.random.default_rng(0)
    return rng.normal(size=shape).cumsum(-1) + rng.normal(size=shape)


def level(T: int) -> pm.Model:
    """Return a local level."""
    with pm.Model() as model:
        V = pm.InverseGamma("V", 5, 4)
        W = pm.InverseGamma("W", 5, 4)
        dlm.LocalLevel("y", V, W, observed=_walks(T))
    return model


def seasons(T: int, period: int) -> pm.Model:
    """Return a trend with dummy seasons, which has `period + 1` states."""
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", np.array([1, 1, 0.01, 0.1]))
        parts = dlm.Trend(sd[1] ** 2, sd[2] ** 2) + dlm.Seasonal(period, sd[3] ** 2)
        dlm.Structural("y", parts, sd[0] ** 2, observed=_walks(T))
    return model


def hierarchy(count: int) -> pm.Model:
    """Return local levels of length 200 whose state variances share a prior."""
    with pm.Model() as model:
        scale = pm.Gamma("scale", 2, 0.5)
        V = pm.InverseGamma("V", 5, 4)
        W = pm.InverseGamma("W", 5, scale, shape=count)
        dlm.LocalLevel("y", V, W, observed=_walks(count, 200))
    return model


class SizedModel(NamedTuple):
    """A model, its full size, and the size of the fit that loads its kernels."""

    title: str
    build: Callable[[int], pm.Model]
    size: int
    warm_size: int


LONG = [
    SizedModel("local level, by T", level, size=1_000_000, warm_size=1000),
    SizedModel("13 states, by T", partial(seasons, period=12), size=50_000, warm_size=1000),
    SizedModel("54 states, by T", partial(seasons, period=53), size=2000, warm_size=200),
]
MANY = SizedModel("hierarchy, by number of series", hierarchy, size=1000, warm_size=20)


class Cost(NamedTuple):
    """What a run took, and the smallest ESS of a whole fit."""

    seconds: float
    megabytes: float
    ess: float = np.nan


def whole_fit(model: SizedModel, size: int) -> Cost:
    """Measure one chain of `Auto` at default settings, from building the model."""
    ours.sample(model.build(model.warm_size), dlm.Auto, chains=1, draws=10)
    before = memory.reset_peak()
    began = perf_counter()
    run = ours.sample(model.build(size), dlm.Auto, chains=1, draws=DRAWS)
    seconds = perf_counter() - began
    megabytes = memory.peak() - before
    return Cost(seconds=seconds, megabytes=megabytes, ess=summarise(run.draws).least_ess)


def one_sweep(model: SizedModel, size: int) -> Cost:
    """Measure the median sweep of `DistErrorGIS`, which leaves out its set-up."""
    _sweep_times(model.build(model.warm_size))
    before = memory.reset_peak()
    seconds = np.median(_sweep_times(model.build(size)))
    return Cost(seconds=float(seconds), megabytes=memory.peak() - before)


def _sweep_times(model: pm.Model) -> Array:
    ends = []
    pm.sample(
        SWEEPS,
        tune=SWEEPS,
        chains=1,
        step=dlm.DistErrorGIS(sweeps=1, model=model),
        model=model,
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: ends.append(perf_counter()),
    )
    return np.diff(ends)[-SWEEPS:]


def _quiet() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)


def _at_two_sizes(measure: Callable[[SizedModel, int], Cost], model: SizedModel) -> list[Cost]:
    """Measure at a tenth of the size and in full, each in a new process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.samplers.ours", "benchmarks.diagnostics"])
    with context.Pool(1, initializer=_quiet, maxtasksperchild=1) as pool:
        return [pool.apply(measure, (model, size)) for size in (model.size // GROWTH, model.size)]


def _row(model: SizedModel, small: Cost, large: Cost, units_per_second: int = 1) -> Row:
    times = [figure(units_per_second * cost.seconds) for cost in (small, large)]
    return [
        model.title,
        f"{model.size // GROWTH:,} → {model.size:,}",
        " → ".join(times),
        f"{large.seconds / small.seconds:.1f}",
        f"{small.megabytes:.0f} → {large.megabytes:.0f}",
    ]


def fit_row(model: SizedModel) -> Row:
    """Return a model's row in the table of whole fits."""
    small, large = _at_two_sizes(whole_fit, model)
    return [*_row(model, small, large), f"{small.ess:,.0f} → {large.ess:,.0f}"]


def sweep_row(model: SizedModel) -> Row:
    """Return a model's row in the table of sweeps."""
    small, large = _at_two_sizes(one_sweep, model)
    return _row(model, small, large, units_per_second=1000)


def main() -> None:
    """Run the cases and write their page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes, for a trial run")
    parser.add_argument("--out", type=Path, default=FOLDER, help="the page's folder")
    arguments = parser.parse_args()
    machine.use_one_core()
    commit = machine.commit()

    def shrunk(model: SizedModel) -> SizedModel:
        return model._replace(size=max(model.size // arguments.shrink, GROWTH * model.warm_size))

    setting = """Each model is run once at a tenth of its size and once in full, in a new process
    that has loaded its kernels, on one core. The data are simulated random walks plus noise. The
    models with 13 and 54 states have a trend and dummy seasons. The hierarchy has local levels of
    length 200, whose state variances share a prior. Memory is the peak above the process's size
    before the run."""
    fits = f"""A whole fit by `Auto`, from building the model: one chain of {DRAWS:,} draws after
    {ours.TUNE:,}. ESS is the smallest bulk or tail effective sample size."""
    sweeps = f"""One sweep of `DistErrorGIS`, which draws the whole path: the median of {SWEEPS},
    without the set-up. At default settings a draw may take several sweeps."""
    publish(
        "scaling",
        "Long series, many states and many series",
        setting,
        (
            fits,
            ["model", "size", "seconds", "time ratio", "MB", "ESS"],
            [fit_row(shrunk(model)) for model in [*LONG, MANY]],
        ),
        (
            sweeps,
            ["model", "size", "milliseconds", "time ratio", "MB"],
            [sweep_row(shrunk(model)) for model in LONG],
        ),
        folder=arguments.out,
        commit=commit,
    )


if __name__ == "__main__":
    main()
