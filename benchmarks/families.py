"""How `Auto` mixes under a family, and its speed beside nutpie and R's stochvol."""

import argparse
import logging
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.signal import lfilter
from scipy.special import expit

import pymc_dlm as dlm
from benchmarks import machine, series
from benchmarks.diagnostics import Summary, disagreement, summarise
from benchmarks.pages import Row, figure, publish
from benchmarks.polio import polio_model
from benchmarks.priors import Array
from benchmarks.samplers import ours
from pymc_dlm import families

_STOCHVOL = """
y <- scan("{folder}/y.txt", quiet = TRUE); set.seed(0); loadNamespace("stochvol")
time <- system.time(fit <- stochvol::svsample(
    y, draws = 20000, burnin = 1000, priormu = c(0, 10), priorphi = c(5, 1.5), priorsigma = 1,
    keeptime = "last", quiet = TRUE))
write(c(time[["elapsed"]], as.matrix(fit$para)[, c("mu", "phi", "sigma")]), "{folder}/out.txt", 1)
"""


def _walk(rng: np.random.Generator, T: int) -> Array:
    """A random walk whose range does not grow with T."""
    x = rng.normal(0, 2 / T**0.5, T).cumsum()
    return x - x.mean()


def level(family: families.Family, y: Array) -> None:
    dlm.LocalLevel("y", W=pm.HalfNormal("sd", 0.5) ** 2, family=family, observed=y)


def _ar_priors() -> list[pt.TensorVariable]:
    """Return the mean, the coefficient and the noise's sd of the log variance."""
    mu = pm.Normal("mu", 0, 10)
    phi = 2 * pm.Beta("phi", 5, 1.5) - 1
    sigma = pm.HalfNormal("sigma")
    return [mu, phi, sigma]


def volatility(y: Array) -> None:
    mu, phi, sigma = _ar_priors()
    dlm.Structural("y", dlm.AR(phi, sigma**2), A=mu, family=families.Volatility(), observed=y)


def _returns(rng: np.random.Generator, T: int) -> Array:
    return np.exp(lfilter([1], [1, -0.95], rng.normal(0, 0.25, T)) / 2) * rng.normal(size=T)


def _seasonal(rng: np.random.Generator, T: int) -> None:
    sd = pm.HalfNormal("sd", np.array([0.2, 0.02, 0.1]))
    x = 2 + _walk(rng, T) + 0.002 * np.arange(T) + 0.5 * np.sin(np.arange(T) * np.pi / 6)
    parts = dlm.Trend(sd[0] ** 2, sd[1] ** 2) + dlm.Seasonal(12, sd[2] ** 2)
    dlm.Structural("y", parts, family=families.Poisson(), observed=rng.poisson(np.exp(x)))


def _student(y: Array) -> None:
    sd = pm.HalfNormal("sd", np.diff(y).std(), shape=2)
    nu = pm.Gamma("nu", 2, 0.1)
    dlm.LocalLevel("y", W=sd[0] ** 2, family=families.StudentT(nu, sd[1]), observed=y)


def _overdispersed(rng: np.random.Generator, T: int) -> None:
    y = rng.poisson(np.exp(2 + _walk(rng, T)) * rng.gamma(5, 0.2, T))
    level(families.NegativeBinomial(pm.LogNormal("alpha", 1, 1.5)), y)


SIZES = (100, 1000, 10_000)
# Each declares a model from a generator and a length.
SIMULATED: dict[str, tuple[Callable[[np.random.Generator, int], None], tuple[int, ...]]] = {
    "Poisson level": (
        lambda r, T: level(families.Poisson(), r.poisson(np.exp(1.5 + _walk(r, T)))),
        SIZES,
    ),
    "Bernoulli level": (
        lambda r, T: level(families.Binomial(), r.random(T) < expit(_walk(r, T))),
        SIZES,
    ),
    "volatility": (lambda r, T: volatility(_returns(r, T)), SIZES),
    "Poisson, 90% zeros": (
        lambda r, T: level(families.Poisson(), r.poisson(np.exp(_walk(r, T) - 2.5))),
        SIZES[:2],
    ),
    "Poisson, trend and 12 seasons": (_seasonal, SIZES[:2]),
    "Student t level": (
        lambda r, T: _student(r.normal(0, 0.5, T).cumsum() + r.standard_t(4, T)),
        SIZES[:2],
    ),
    "negative binomial level": (_overdispersed, SIZES[:2]),
}


def _fit(declare: Callable[[], None], draws: int = 1000, **options: Any) -> tuple[Summary, float]:
    with pm.Model() as model:
        declare()
    run = ours.sample(model, partial(dlm.Auto, **options), chains=2, draws=draws)
    return summarise({k: x for k, x in run.draws.items() if k != "y_signal"}), run.seconds


def mixing_rows() -> Iterator[Row]:
    for name, (declare, sizes) in SIMULATED.items():
        row = [name]
        for T in sizes:
            summary, _ = _fit(partial(declare, np.random.default_rng(0), T), sweeps=1)
            row.append(f"{summary.least_ess / summary.draws:.2f}")
        yield row + [""] * (len(SIZES) - len(sizes))


def _plain_poisson(y: Array, is_centred: bool) -> None:
    sd = pm.HalfNormal("sd", 0.5)
    T = len(y)
    if is_centred:
        x = pm.Flat("x", shape=T, initval=np.log(y + 0.5))
        pm.Potential("steps", pm.logp(pm.Normal.dist(0, sd), pt.diff(x)).sum())
    else:
        x = pm.Flat("first") + sd * pt.concatenate([[0], pm.Normal("z", shape=T - 1).cumsum()])
    pm.Poisson("y", pt.exp(x), observed=y)


def _plain_volatility(y: Array, is_centred: bool) -> None:
    mu, phi, sigma = _ar_priors()
    T = len(y)
    if is_centred:
        start = pm.Normal.dist(0, sigma / pt.sqrt(1 - phi**2))
        x = pm.AR("x", phi[None], sigma, init_dist=start, shape=T)
    else:
        z = pm.Normal("z", shape=T)
        first = z[0] / pt.sqrt(1 - phi**2)
        rest = pytensor.scan(
            lambda e, last, p: p * last + e, z[1:], first, phi, return_updates=False
        )
        x = sigma * pt.concatenate([first[None], rest])
    pm.Normal("y", 0, pt.exp((mu + x) / 2), observed=y)


def _nutpie(declare: Callable[[], None], names: list[str]) -> tuple[Summary, float]:
    with pm.Model() as model:
        declare()
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    began = perf_counter()
    fit = nutpie.sample(compiled, draws=4000, tune=400, chains=1, seed=0, progress_bar=False)
    seconds = perf_counter() - began
    return summarise({name: fit.posterior[name].to_numpy() for name in names}), seconds


def _stochvol(y: Array, rscript: str) -> tuple[Summary, float]:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y.txt"), y)
        Path(folder, "run.R").write_text(_STOCHVOL.format(folder=folder))
        subprocess.run([rscript, Path(folder, "run.R")], check=True, capture_output=True)
        seconds, *values = np.loadtxt(Path(folder, "out.txt"))
    mu, phi, sigma = np.reshape(values, (3, 1, -1))
    return summarise({"mu": mu, "phi": (phi + 1) / 2, "sigma": sigma}), seconds


def speed_rows(rscript: str | None) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1.5 + _walk(rng, 1000)))
    returns = series.values("MASS", "SP500")[-1000:]
    returns = returns - returns.mean()
    cases = {
        "Poisson level": (
            partial(level, families.Poisson(), counts),
            partial(_plain_poisson, counts),
            ["sd"],
        ),
        "S&P 500 volatility": (
            partial(volatility, returns),
            partial(_plain_volatility, returns),
            ["mu", "phi", "sigma"],
        ),
    }
    for name, (declare, plain, names) in cases.items():
        short, short_seconds = _fit(declare, draws=1000)
        long, long_seconds = _fit(declare, draws=5000)
        our_rates = [short.least_ess / short_seconds, long.least_ess / long_seconds]
        peers = {
            "nutpie, centred": _nutpie(partial(plain, is_centred=True), names),
            "nutpie, non-centred": _nutpie(partial(plain, is_centred=False), names),
        }
        if rscript and "mu" in names:
            peers["stochvol"] = _stochvol(returns, rscript)
        yield [name, "`Auto`", f"{short.least_ess:,.0f}", figure(our_rates[0]), "", "", ""]
        for peer, (summary, seconds) in peers.items():
            rate = summary.least_ess / seconds
            ratios = [figure(our_rate / rate) for our_rate in our_rates]
            gap = disagreement(summary, long)
            yield ["", peer, f"{summary.least_ess:,.0f}", figure(rate), *ratios, f"{gap:.1f}"]


def _row(title: str, published: float, draws: ArrayLike) -> Row:
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return [title, f"{published}", f"{middle:.3g}", f"{low:.3g} to {high:.3g}"]


def published_rows() -> Iterator[Row]:
    options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    belts = series.table("datasets", "Seatbelts")
    with pm.Model():
        parts = dlm.Level(pm.HalfNormal("sd", 0.2) ** 2) + dlm.Seasonal(12, 0)
        parts += dlm.Regression(belts[["law"]], C0=100)
        dlm.Structural("y", parts, family=families.Poisson(), observed=belts["VanKilled"])
        fit = pm.sample(step=dlm.Auto(), **options)
        yield _row("van drivers: the law", -0.278, dlm.sample_states(fit).sel(state="law")[..., -1])
        yield _row("van drivers: the level's sd", 0.0245, fit.posterior["sd"])
    with polio_model():
        fit = pm.sample(step=dlm.Auto(), **options)
    yield _row("polio: ρ", 0.627, fit.posterior["rho"])
    yield _row("polio: σ", 0.538, fit.posterior["sigma"])


def _has_stochvol(rscript: str | None) -> bool:
    if rscript is None:
        return False
    return subprocess.run([rscript, "-e", "library(stochvol)"], capture_output=True).returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default=shutil.which("Rscript"), help="of an R with stochvol")
    parser.add_argument("--without-stochvol", action="store_true", help="drop its row")
    arguments = parser.parse_args()
    rscript = None if arguments.without_stochvol else arguments.rscript
    if not (arguments.without_stochvol or _has_stochvol(rscript)):
        parser.error("install R with stochvol, or pass --without-stochvol to drop its row")
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    mixing = """Effective draws per draw, by the smallest bulk or tail effective sample size (ESS)
    of the parameters, from 2 chains of 1,000 draws at `sweeps=1`. The series are simulated, as in
    `benchmarks/families.py`. No series on this page is held out: the sampler was developed with
    them at hand."""
    speed = """Effective draws a second at T = 1,000 on one core, by the smallest bulk or tail ESS.
    `Auto` has its default settings and 2 chains, and its time includes building the step and
    tuning. Its ESS is from 1,000 draws a chain, and "in a long run" is the same ratio with 5,000.
    nutpie's time leaves out compiling, and the peers store only the parameters. "Gap" is the
    largest difference from `Auto` in a posterior mean or sd, in standard errors."""
    if not rscript:
        speed += " This run leaves out stochvol."
    published = "Published maximum likelihood estimates, beside the posterior under `Auto`."
    columns = ["model", "sampler", "ESS", "ESS/s", "`Auto` ÷ it", "in a long run", "gap"]
    publish(
        "families",
        "Counts, outliers and volatility",
        (mixing, ["model", *(f"T = {T:,}" for T in SIZES)], mixing_rows()),
        (speed, columns, speed_rows(rscript)),
        (published, ["value", "published", "median", "90% interval"], published_rows()),
    )


if __name__ == "__main__":
    main()
