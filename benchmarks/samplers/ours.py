"""This package's samplers, through its public interface and at their default settings."""

from time import perf_counter
from typing import Any

import pymc as pm

import pymc_dlm as dlm
from benchmarks.cases import Case
from benchmarks.priors import HalfNormal, InverseGamma, InverseWishart, Prior
from benchmarks.samplers import MAX_DRAWS, SEED, Run, Sampler
from benchmarks.samplers.nuts import prepare

TUNE = 1000


def build(case: Case) -> pm.Model:
    """Return the case as a user of the package would write it."""
    m0, C0 = case.m0, case.C0
    with pm.Model() as model:
        V, *W = (prior.variance(_parameter(name, prior)) for name, prior in case.priors.items())
        if case.period:
            trend = dlm.Trend(W[0], W[1], m0=m0[:2], C0=C0[:2])
            seasons = dlm.Seasonal(case.period, W[2], m0=m0[2:], C0=C0[2:])
            dlm.Structural("y", trend + seasons, V, observed=case.y[:, 0])
        elif len(m0) == 1:
            dlm.LocalLevel("y", V, W[0], m0=m0[0], C0=C0[0], observed=case.y[:, 0])
        else:
            F, G, _ = case.matrices()
            dlm.DLM("y", F, G, V, W[0], m0=m0, C0=C0, observed=case.y)
    return model


def _parameter(name: str, prior: Prior) -> Any:
    match prior:
        case InverseGamma(alpha, beta, start):
            return pm.InverseGamma(name, alpha, beta, initval=start)
        case HalfNormal(scale, start):
            return pm.HalfNormal(name, scale, initval=start)
        case InverseWishart(nu, scale, start):
            return dlm.InverseWishart(name, nu, scale, initval=start)


def sample(model: Any, step: Any, *, chains: int, draws: int, tune: int = TUNE) -> Run:
    """Time the whole of ``pm.sample(step=step())``, building the step included."""
    began = perf_counter()
    with model:
        trace = pm.sample(
            draws,
            tune=tune,
            chains=chains,
            cores=1,
            step=step(),
            random_seed=SEED,
            progressbar=False,
            compute_convergence_checks=False,
        )
    elapsed = perf_counter() - began
    arrays = {variable.name: trace.posterior[variable.name].values for variable in model.free_RVs}
    return Run(arrays, elapsed, f"tune {tune}")


def _prepare_step(case: Case, step: Any) -> Sampler:
    model = build(case)
    sample(model, step, chains=1, draws=10, tune=10)

    def fill(seconds: float) -> Run:
        # A callback that watched the clock would slow every draw, so short runs size the last one.
        # Set-up is timed with the run but not charged to the budget, or it would crowd out draws.
        setup = sample(model, step, chains=1, draws=10, tune=10).seconds
        draws = TUNE
        while True:
            run = sample(model, step, chains=1, draws=draws)
            sampling = max(run.seconds - setup, seconds / 50)
            if sampling > seconds / 2 or draws == MAX_DRAWS:
                return run._replace(settings=f"{run.settings}, set-up {setup:.1f} s")
            draws = min(round((draws + TUNE) * seconds / sampling) - TUNE, MAX_DRAWS)

    return fill


def state(case: Case) -> Sampler:
    """Prepare `StateSampler`."""
    return _prepare_step(case, dlm.StateSampler)


def dist_error(case: Case) -> Sampler:
    """Prepare `DistErrorGIS`."""
    return _prepare_step(case, dlm.DistErrorGIS)


def collapsed(case: Case) -> Sampler:
    """Prepare `Collapsed`."""
    return _prepare_step(case, dlm.Collapsed)


def auto(case: Case) -> Sampler:
    """Prepare `Auto`."""
    return _prepare_step(case, dlm.Auto)


def nuts(case: Case) -> Sampler:
    """Prepare nutpie on the package's likelihood."""
    return prepare(build(case), case, tune=200)
