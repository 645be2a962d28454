"""How interweaving mixes on structural models: per sweep, and per second at default settings."""

import argparse
import logging
from collections.abc import Iterator
from functools import partial
from multiprocessing import get_context

import numpy as np
import pymc as pm

import pymc_dlm as dlm
from benchmarks import machine
from benchmarks.diagnostics import summarise
from benchmarks.pages import Row, figure, publish
from benchmarks.samplers import ours
from benchmarks.series import CLASSIC, HELD_OUT, Spec

PLAIN = partial(dlm.Interweave, moves=["states", "V", "W|plain-dist", "V|error", "W"])
STEPS = {"state": dlm.StateSampler, "plain": PLAIN, "absorbed": dlm.DistErrorGIS}
TIMED_PLAIN = ("air passengers", "monthly CO2")
DRAWS = 4000
T = 200


def simulated(season: int, ratio: float) -> Spec:
    """V is 1, and the variances of the level, slope and season are (1, 0.01, 0.1) × ratio."""
    v, level, slope, shocks = np.random.default_rng(0).normal(size=(4, T))
    effects = np.zeros(T)
    for t in range(T if season else 0):
        effects[t] = 0.1**0.5 * shocks[t] - effects[max(t - season + 1, 0) : t].sum()
    return Spec(v + ratio**0.5 * ((level + 0.1 * slope.cumsum()).cumsum() + effects), season=season)


SIMULATED = {
    f"{title}, W/V = {ratio}": partial(simulated, season, ratio)
    for title, season in (("trend", 0), ("trend and 4 seasons", 4), ("trend and 12 seasons", 12))
    for ratio in (0.01, 1, 100)
}
STUDIED = CLASSIC | SIMULATED


def _esp_row(name: str) -> Row:
    model = STUDIED[name]().model()
    options = {"sweeps": 1, "smoother": "durbin-koopman"}
    steps = {title: partial(step, **options) for title, step in STEPS.items()}
    compared = dlm.compare_steps(steps, model=model, draws=DRAWS, tune=300, chains=1, random_seed=0)
    least = [compared.loc[title, "esp"] for title in steps]
    return [name, *(f"{x.min():.3f} ({x.idxmin()})" for x in least)]


def per_sweep() -> None:
    with get_context("fork").Pool(2) as pool:
        rows = pool.map(_esp_row, STUDIED, 1)
    method = f"""Effective draws per draw, by bulk ESS, for the standard deviation that mixes
    worst, which is named in brackets. Each is from {DRAWS:,} draws at `sweeps=1`. "State" is
    `StateSampler`, "absorbed" is `DistErrorGIS`, and "plain" is that with `W|plain-dist`, which
    does not over-relax. Values under 0.01 are rough. The priors are half-normal, as in
    `benchmarks/series.py`. The simulated series have T = {T} and V = 1, and the variances of the
    level, the slope and the season are 1, 0.01 and 0.1 times W. None of these series is held
    out."""
    title = "Interweaving on structural models, sweep by sweep"
    publish("absorbed", title, (method, ["series", *STEPS], rows), script="interweaving --sweeps")


def _speed(model: pm.Model, step: ours.StepMaker) -> Row:
    """Return the ESS, the R-hat and the ESS per second of a warm fit."""
    ours.sample(model, step, chains=1, draws=5, tune=5)
    run = ours.sample(model, step, chains=2, draws=1000)
    summary = summarise(run.draws)
    ess = summary.least_ess
    return [f"{ess:,.0f}", f"{summary.rhat:.3f}", figure(ess / run.seconds)]


def _default_rows() -> Iterator[Row]:
    for name, spec in (CLASSIC | HELD_OUT).items():
        model = spec().model()
        absorbed = _speed(model, dlm.DistErrorGIS)
        plain = _speed(model, PLAIN) if name in TIMED_PLAIN else ["", "", ""]
        yield [name, *absorbed, *plain]


def per_second() -> None:
    machine.use_one_core()
    method = f"""`pm.sample(step=DistErrorGIS())` with 2 chains of 1,000 draws after 1,000, on one
    core. ESS is the smallest bulk or tail ESS, and the time includes building the step. Settings
    were tuned on the first {len(CLASSIC)} series, and none on the last {len(HELD_OUT)}. "Plain"
    replaces the absorbed move by `W|plain-dist`."""
    columns = ["series", "ESS", "R-hat", "ESS/s", "plain: ESS", "R-hat", "ESS/s"]
    publish("interweaving", "Interweaving on structural models", (method, columns, _default_rows()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", action="store_true", help="measure mixing per sweep")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    if parser.parse_args().sweeps:
        per_sweep()
    else:
        per_second()
