"""How interweaving mixes on structural models: per sweep, and per second at default settings."""

import argparse
import logging
from collections.abc import Iterator
from functools import partial
from multiprocessing import get_context

import numpy as np

import pymc_dlm as dlm
from benchmarks import machine, table
from benchmarks.diagnostics import summarise
from benchmarks.pages import publish
from benchmarks.samplers import ours
from benchmarks.series import CLASSIC, HELD_OUT, Spec

PLAIN = partial(dlm.Interweave, moves=["states", "V", "W|plain-dist", "V|error", "W"])
STEPS = {"state": dlm.StateSampler, "plain": PLAIN, "absorbed": dlm.DistErrorGIS}
DRAWS, T = 4000, 200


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


def _esp_row(name: str) -> list[str]:
    model, options = STUDIED[name]().model(), {"sweeps": 1, "smoother": "durbin-koopman"}
    steps = {title: partial(step, **options) for title, step in STEPS.items()}
    found = dlm.compare_steps(steps, model=model, draws=DRAWS, tune=300, chains=1, random_seed=0)
    least = [found.loc[title, "esp"] for title in steps]
    return [name, *(f"{x.min():.3f} ({x.idxmin()})" for x in least)]


def per_sweep() -> None:
    with get_context("fork").Pool(2) as pool:
        rows = pool.map(_esp_row, STUDIED, 1)
    method = f"""The smallest bulk ESP over the standard deviations, and whose it is, from {DRAWS:,}
    draws at `sweeps=1`. "State" is `StateSampler`, "absorbed" is `DistErrorGIS`, and "plain" is
    that with `W|plain-dist`, which does not over-relax. Values under 0.01 are rough. The priors are
    half-normal, as in `benchmarks/series.py`. The simulated series have T = {T} and V = 1, and the
    variances of the level, the slope and the season are 1, 0.01 and 0.1 times W."""
    title = "Interweaving on structural models, sweep by sweep"
    publish("absorbed", title, (method, ["series", *STEPS], rows), script="interweaving --sweeps")


def _default_rows() -> Iterator[list[str]]:
    for name, spec in (CLASSIC | HELD_OUT).items():
        model, row = spec().model(), [name]
        for step in (dlm.DistErrorGIS, PLAIN)[: 1 + (name in ("air passengers", "monthly CO2"))]:
            ours.sample(model, step, chains=1, draws=5, tune=5)
            run = ours.sample(model, step, chains=2, draws=1000)
            found = summarise(run.draws)
            ess = found.least_ess
            row += [f"{ess:,.0f}", f"{found.rhat:.3f}", table.figure(ess / run.seconds)]
        yield row + [""] * (7 - len(row))


def per_second() -> None:
    machine.use_one_core()
    method = f"""`pm.sample(step=DistErrorGIS())` with 2 chains of 1,000 draws after 1,000, on one
    core. ESS is the smallest bulk or tail ESS, and the time includes building the step. No setting
    was chosen on the last {len(HELD_OUT)} series. "Plain" has `W|plain-dist` instead."""
    columns = ["series", "ESS", "R-hat", "ESS/s", "plain: ESS", "R-hat", "ESS/s"]
    publish("interweaving", "Interweaving on structural models", (method, columns, _default_rows()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", action="store_true", help="measure mixing per sweep")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    (per_sweep if parser.parse_args().sweeps else per_second)()
