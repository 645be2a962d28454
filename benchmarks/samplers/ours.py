"""This package's samplers, through its public interface and at their default settings."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep

import pymc_dlm as dlm
from benchmarks.cases import Case
from benchmarks.priors import HalfNormal, InverseGamma, InverseWishart, Prior
from benchmarks.samplers import MAX_DRAWS, SEED, Run, Sampler
from benchmarks.samplers.nuts import prepare

TUNE = 1000
MAX_GROWTH = 50  # of a chain's length, from one short run to the next

StepMaker = Callable[..., BlockedStep]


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


def _parameter(name: str, prior: Prior) -> pt.TensorVariable:
    match prior:
        case InverseGamma(alpha, beta, start):
            return pm.InverseGamma(name, alpha, beta, initval=start)
        case HalfNormal(scale, start):
            return pm.HalfNormal(name, scale, initval=start)
        case InverseWishart(nu, scale, start):
            return dlm.InverseWishart(name, nu, scale, initval=start)


def sample(
    model: pm.Model, step: StepMaker, *, chains: int, draws: int, tune: int = TUNE, seed: int = SEED
) -> Run:
    """Time the whole of ``pm.sample(step=step())``, building the step included."""
    began = perf_counter()
    with model:
        trace = pm.sample(
            draws,
            tune=tune,
            chains=chains,
            cores=1,
            step=step(),
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    elapsed = perf_counter() - began
    arrays = {variable.name: trace.posterior[variable.name].values for variable in model.free_RVs}
    return Run(arrays, elapsed, f"tune {tune}")


class _SizedChain:
    """A `Sampler` for one of the package's steps.

    A callback that watched the clock would slow every draw. So short runs of the first seed find
    the number of draws that fills the time, and later seeds make as many.
    """

    def __init__(self, case: Case, step: StepMaker) -> None:
        self.sample = partial(sample, build(case), step, chains=1)
        self.sample(draws=10, tune=10)  # loads the kernels
        self.setup = self.sample(draws=10, tune=10).seconds
        self.draws: int | None = None

    def __call__(self, seconds: float, seed: int) -> Run:
        if self.draws is None:
            self.draws, run = self._fill(seconds, seed)
        else:
            run = self.sample(draws=self.draws, seed=seed)
        return run._replace(settings=f"{run.settings}, set-up {self.setup:.1f} s")

    def _fill(self, seconds: float, seed: int) -> tuple[int, Run]:
        """Return a number of draws that takes at least half of `seconds`, and its run."""
        draws = TUNE
        while True:
            run = self.sample(draws=draws, seed=seed)
            # Set-up is timed with the run but not charged to the budget, or it would crowd out
            # the draws.
            sampling = max(run.seconds - self.setup, seconds / MAX_GROWTH)
            if sampling > seconds / 2 or draws == MAX_DRAWS:
                return draws, run
            iterations = round((draws + TUNE) * seconds / sampling)
            draws = min(iterations - TUNE, MAX_DRAWS)


def state(case: Case) -> Sampler:
    """Prepare `StateSampler`."""
    return _SizedChain(case, dlm.StateSampler)


def dist_error(case: Case) -> Sampler:
    """Prepare `DistErrorGIS`."""
    return _SizedChain(case, dlm.DistErrorGIS)


def auto(case: Case) -> Sampler:
    """Prepare `Auto`."""
    return _SizedChain(case, dlm.Auto)


def nuts(case: Case) -> Sampler:
    """Prepare nutpie on the package's likelihood."""
    return prepare(build(case), case.priors, tune=200)
