"""The time and memory of `sample_states`, against a loop over statsmodels' simulation smoother."""

import argparse
import multiprocessing
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import pymc_dlm as dlm
from benchmarks import cases, machine
from benchmarks.cases import CASES, Case
from benchmarks.pages import fastest, publish
from benchmarks.priors import Array
from benchmarks.samplers import SEED, ours, smoother

CHAINS = 4
CHOSEN = {
    "local level, T = 100": partial(cases.local_level, 100, 1),
    "local level, T = 1,000": partial(cases.local_level, 1000, 1),
    **{CASES[key].title: CASES[key].build for key in ("quarterly", "co2", "three-series")},
}


def _posterior(case: Case, draws: int) -> xr.Dataset:
    """Return parameters that differ from draw to draw, so that no side can reuse a filter run."""
    rng, variables = np.random.default_rng(SEED), {}
    for name, value in case.start.items():
        values = np.multiply.outer(rng.lognormal(0, 0.2, (CHAINS, draws // CHAINS)), value)
        variables[name] = ("chain", "draw", "row", "column")[: values.ndim], values
    return xr.Dataset(variables)


def _ours(case: Case, posterior: xr.Dataset) -> Callable[..., xr.DataArray]:
    model = ours.build(case)
    return partial(dlm.sample_states, posterior, model=model, random_seed=SEED, progressbar=False)


def _peer(case: Case, posterior: xr.Dataset) -> Callable[[], Array]:
    peer, arrays = smoother.fastest(case), {name: posterior[name].values for name in case.start}
    shape = CHAINS, posterior.sizes["draw"]

    def loop() -> Array:
        paths = np.empty((*shape, len(case.y), len(case.m0)))
        for i in np.ndindex(shape):
            paths[i] = peer.draw_path({name: x[i] for name, x in arrays.items()})[1:]
        return paths

    return loop


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak_memory(title: str, draws: int) -> float:
    """Return the rise of this process's peak resident memory over the result's size (Linux)."""
    case = CHOSEN[title]()
    sample = _ours(case, _posterior(case, draws))
    sample(draws=1)  # loads the kernels
    Path("/proc/self/clear_refs").write_text("5")  # restarts the record of the peak
    baseline = _resident("VmRSS")
    result = sample()
    return (_resident("VmHWM") - baseline) / result.nbytes


def measure(title: str, draws: int) -> list[str]:
    """Return one row of the table."""
    case = CHOSEN[title]()
    posterior = _posterior(case, draws)
    own, peer = (fastest(side(case, posterior), 2) for side in (_ours, _peer))
    peak = "not measured"
    if Path("/proc/self/clear_refs").exists():
        # A fresh process has no freed memory to reuse, which would hide the rise.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = f"{pool.apply(peak_memory, (title, draws)):.2f}"
    size = 8e-6 * draws * len(case.y) * len(case.m0)
    return [title, f"{own:.3f}", f"{peer:.3f}", f"{peer / own:.1f}", f"{size:.0f}", peak]


def main() -> None:
    """Run the comparison and write its page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000, help=f"over all {CHAINS} chains")
    draws = CHAINS * max(parser.parse_args().draws // CHAINS, 1)
    machine.use_one_core()
    method = f"""`sample_states` for {draws:,} draws, each with its own parameters, on one core.
        Times are in seconds, warm, and include reading the model and labelling the result.
        statsmodels has the faster of its simulation smoothers, and computes the states only.
        Peak memory is the rise in resident memory over that of a process that has loaded the
        kernels."""
    columns = ["model", "ours", "statsmodels", "times as fast", "result, MB"]
    columns += ["peak ÷ result"]
    rows = (measure(title, draws) for title in CHOSEN)
    publish("states", "Drawing the states after a fit", (method, columns, rows))


if __name__ == "__main__":
    main()
