"""Simulation-based calibration on a structural model with half-normal priors.

Run ``python -m benchmarks.calibration`` to write docs/results/calibration.md.
"""

import logging
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.machine import ROOT, describe
from benchmarks.priors import Array
from pymc_dlm import Auto, DistErrorGIS, Seasonal, Structural, Trend

# The scales of the half-normal priors on the standard deviations.
SCALES = {"noise": 1.0, "level": 0.5, "slope": 0.1, "seasonal": 0.3}
T, PERIOD = 24, 4
# A true value is ranked among DRAWS draws, which must be nearly independent, or the ranks pile up
# at both ends. So they are at least THINNING draws and SWEEPS sweeps apart.
TUNE, DRAWS, THINNING, SWEEPS = 50, 19, 4, 24
REPLICATES = 3000


def simulate(rng: np.random.Generator, sd: Array) -> Array:
    """Return a series with these standard deviations, from a standard normal start."""
    level, slope, *seasons = rng.normal(size=PERIOD + 1)
    y = np.empty(T)
    for t in range(T):
        shocks = rng.normal(0, sd)
        level, slope = level + slope + shocks[1], slope + shocks[2]
        seasons = [shocks[3] - sum(seasons), *seasons[:-1]]
        y[t] = level + seasons[0] + shocks[0]
    return y


def ranks(sampler: Any, replicates: int, inflation: float = 1.0) -> Array:
    """Return how many draws lie below each true value, of shape (replicates, parameters).

    An `inflation` other than 1 scales the data's noise, which should spoil the calibration.
    """
    with pm.Model() as model:
        V, *W = (pm.HalfNormal(name, scale) ** 2 for name, scale in SCALES.items())
        parts = Trend(W[0], W[1], C0=1) + Seasonal(PERIOD, W[2], C0=1)
        Structural("y", parts, V, observed=pm.Data("data", np.zeros(T)))
        step = sampler()
    rng, scales = np.random.default_rng(0), np.array(list(SCALES.values()))
    keys = [value.name for value in model.value_vars]
    found = np.zeros((replicates, len(scales)))
    for row in found:
        truth = np.abs(rng.normal(0, scales))
        pm.set_data({"data": simulate(rng, truth * [inflation, 1, 1, 1])}, model=model)
        step.set_rng(rng.spawn(1)[0])
        point = dict(zip(keys, np.log(scales), strict=True))
        for _ in range(TUNE):
            point, _ = step.step(point)
        step.stop_tuning()
        for _ in range(DRAWS):
            for _ in range(max(THINNING, SWEEPS // step.sweeps)):
                point, _ = step.step(point)
            row += np.exp([point[key] for key in keys]) < truth
    return found


def departures(found: Array) -> Array:
    """Return how far the ranks' mean and spread are from uniform, in standard errors.

    The shape is (2, parameters). A posterior that is too narrow gives a positive spread.
    """
    uniform, centred = np.arange(DRAWS + 1) - DRAWS / 2, found - DRAWS / 2
    errors = [((centred**k).mean(0) - (uniform**k).mean()) / (uniform**k).std() for k in (1, 2)]
    return np.sqrt(len(found)) * np.array(errors)


def report(replicates: int) -> str:
    """Return the page of results."""
    lines = [
        "# Simulation-based calibration",
        "",
        f"The model is a trend plus {PERIOD} seasons over {T} times, with half-normal priors on",
        f"its standard deviations. Each of {replicates:,} replicates draws them from the prior,",
        f"simulates a series, and ranks the true values among {DRAWS} posterior draws. A correct",
        "sampler gives uniform ranks. Mean and spread are departures from that, in standard",
        "errors. Both steps see the same series, so their departures are not independent.",
        "",
        "| step | standard deviation | ranks in each fifth | mean | spread |",
        "|---|---|---|--:|--:|",
    ]
    for sampler in (Auto, DistErrorGIS):
        found = ranks(sampler, replicates)
        for name, column, (mean, spread) in zip(SCALES, found.T, departures(found).T, strict=True):
            counts = ", ".join(map(str, np.histogram(column, 5, (0, DRAWS + 1))[0]))
            lines.append(f"| `{sampler.name}` | {name} | {counts} | {mean:.1f} | {spread:.1f} |")
    return "\n".join([*lines, "", f"From `python -m benchmarks.calibration` on {describe()}.", ""])


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    page = ROOT / "docs" / "results" / "calibration.md"
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(text := report(REPLICATES))
    print(text)


if __name__ == "__main__":
    main()
