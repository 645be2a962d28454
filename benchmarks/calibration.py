"""Simulation-based calibration on a structural model with half-normal priors.

Run ``python -m benchmarks.calibration`` to write docs/results/calibration.md.
"""

import logging
from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from scipy import stats

from benchmarks.pages import publish
from benchmarks.priors import Array
from pymc_dlm import Auto, DistErrorGIS, Seasonal, Structural, Trend

# The scales of the half-normal priors on the standard deviations.
SCALES = {"noise": 1.0, "level": 0.5, "slope": 0.1, "seasonal": 0.3}
T, PERIOD = 24, 4
# A true value is ranked among DRAWS draws, which must be nearly independent, or the ranks pile up
# at both ends. So they are at least THINNING draws and SWEEPS sweeps apart.
DRAWS, THINNING, SWEEPS = 19, 4, 24
# Auto's draws are that far apart only with its proposal tuned in full. Gibbs steps just burn in.
TUNE = {Auto: 1000, DistErrorGIS: 50}
REPLICATES = 3000


def observe(start: Array, shocks: Array) -> Array:
    """Return the series from the states at time 0, and shocks of shape (T, parameters)."""
    level, slope, *seasons = start
    y = np.empty(T)
    for t, shock in enumerate(shocks):
        level, slope = level + slope + shock[1], slope + shock[2]
        seasons = [shock[3] - sum(seasons), *seasons[:-1]]
        y[t] = level + seasons[0] + shock[0]
    return y


def simulate(replicates: int, inflation: float = 1.0) -> Iterator[tuple[Array, Array]]:
    """Yield standard deviations from the prior, each with a series from a standard normal start."""
    rng = np.random.default_rng(0)
    for _ in range(replicates):
        truth = np.abs(rng.normal(0, list(SCALES.values())))
        start, sd = rng.normal(size=PERIOD + 1), truth * [inflation, 1, 1, 1]
        yield truth, observe(start, rng.normal(0, sd, (T, len(sd))))


def exact_shares(replicates: int, batches: int = 100, size: int = 2048) -> Array:
    """Return the posterior mass below each true value, of shape (replicates, parameters).

    This weights draws from the prior by one dense Gaussian density, and uses none of the package.
    """
    truths, ys = map(np.array, zip(*simulate(replicates), strict=True))
    n, p = len(SCALES), PERIOD + 1
    # Every replicate shares these draws' error, so they are spread evenly.
    sobol = stats.qmc.Sobol(n, seed=1)
    by_start = np.array([observe(x, np.zeros((T, n))) for x in np.eye(p)])
    by_shock = np.array([observe(np.zeros(p), x.reshape(T, n)) for x in np.eye(T * n)])
    parts = np.array([by_shock[k::n].T @ by_shock[k::n] for k in range(n)])
    squares = (ys[:, :, None] * ys[:, None]).reshape(replicates, -1)
    below, total = np.zeros(truths.shape), np.zeros((replicates, 1))
    for _ in range(batches):
        sd = stats.halfnorm.ppf(sobol.random(size), scale=list(SCALES.values()))
        cov = by_start.T @ by_start + np.tensordot(sd**2, parts, 1)
        distances = squares @ np.linalg.inv(cov).reshape(size, -1).T
        weights = np.exp(-0.5 * (distances + np.linalg.slogdet(cov)[1]))
        total += weights.sum(1, keepdims=True)
        for k in range(n):
            below[:, k] += (weights * (sd[:, k] < truths[:, k, None])).sum(1)
    return np.minimum(below / total, 1)


def ranks(sampler: Callable[..., BlockedStep], replicates: int, inflation: float = 1.0) -> Array:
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
    for row, (truth, y) in zip(found, simulate(replicates, inflation), strict=True):
        pm.set_data({"data": y}, model=model)
        step.set_rng(rng.spawn(1)[0])
        point = dict(zip(keys, np.log(scales), strict=True))
        for _ in range(TUNE[sampler]):
            point, _ = step.step(point)
        step.stop_tuning()
        for _ in range(DRAWS):
            for _ in range(max(THINNING, SWEEPS // step.sweeps)):
                point, _ = step.step(point)
            row += np.exp([point[key] for key in keys]) < truth
    return found


def departures(found: Array, shares: Array | None = None) -> Array:
    """Return how far the ranks' mean and spread are from what is right, in standard errors.

    That is uniform or, given `exact_shares`, binomial in each replicate. The shape is
    (2, parameters). A posterior that is too narrow gives a positive spread.
    """
    possible = np.arange(DRAWS + 1)
    chances = np.full((*found.shape, DRAWS + 1), 1 / (DRAWS + 1))
    if shares is not None:
        chances = stats.binom.pmf(possible, DRAWS, shares[..., None])
    errors = []
    for k in (1, 2):
        values = (possible - DRAWS / 2) ** k
        mean = chances @ values
        variance = chances @ values**2 - mean**2
        errors.append(((found - DRAWS / 2) ** k - mean).sum(0) / np.sqrt(variance.sum(0)))
    return np.array(errors)


def rows() -> Iterator[list[str]]:
    """Yield the table of results."""
    shares = exact_shares(REPLICATES)
    runs = {"exact draws": np.random.default_rng(2).binomial(DRAWS, shares)}
    runs |= {f"`{step.name}`": ranks(step, REPLICATES) for step in (Auto, DistErrorGIS)}
    for title, found in runs.items():
        errors = np.vstack([departures(found), departures(found, shares)])
        for name, column, own in zip(SCALES, found.T, errors.T, strict=True):
            counts = ", ".join(map(str, np.histogram(column, 5, (0, DRAWS + 1))[0]))
            yield [title, name, counts, *(f"{x:.1f}" for x in own)]


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    method = f"""The model is a trend plus {PERIOD} seasons over {T} times, with half-normal priors
    on its standard deviations. Each of {REPLICATES:,} replicates draws them from the prior,
    simulates a series, and ranks the true values among {DRAWS} posterior draws. A correct sampler
    gives uniform ranks. Mean and spread are departures from that, in standard errors. All samplers
    see the same series, so chance departures are common to them. The paired columns remove those:
    they compare each rank with the one that the exact posterior implies, found by importance
    sampling on a dense Gaussian. Any correlation left between the draws raises the spread, even in
    a correct sampler."""
    columns = ["sampler", "standard deviation", "ranks in each fifth", "mean", "spread"]
    columns += ["paired mean", "paired spread"]
    publish("calibration", "Simulation-based calibration", (method, columns, rows()))


if __name__ == "__main__":
    main()
