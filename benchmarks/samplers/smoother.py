"""The peer that runs Gibbs sampling on statsmodels' simulation smoother."""

import math
from time import perf_counter
from timeit import repeat
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE, SimulationSmoother

from benchmarks.cases import Case
from benchmarks.priors import Array
from benchmarks.samplers import MAX_DRAWS, SEED, Run, Sampler

BURN_IN = 100


class Gibbs:
    """Draw the path given the variances, then the variances given the path.

    Parameters
    ----------
    case : Case
    method : {"kfs", "cfa"}
        The simulation smoother. "cfa" needs noise in every state.
    seed : int
    """

    def __init__(self, case: Case, method: str, seed: int = SEED) -> None:
        self.case = case
        self.method = method
        self.rng = np.random.default_rng(seed)
        self.F, self.G, R = case.matrices()
        self.shocks = R.shape[1]
        complete = ~np.isnan(case.y).any(axis=1)
        self.observed = slice(None) if complete.all() else complete

        # statsmodels puts the prior at the first row. An empty row in front makes that time 0.
        m = case.y.shape[1]
        self.model = SimulationSmoother(m, len(self.G), self.shocks)
        self.model.bind(np.vstack([np.full((1, m), np.nan), case.y]))
        self.model["design"], self.model["transition"], self.model["selection"] = self.F, self.G, R
        self.model.initialize_known(case.m0, np.diag(case.C0))
        self._set(case.start)
        if method == "cfa":
            self.smoother = self.model.simulation_smoother(method="cfa")
        else:
            self.smoother = self.model.simulation_smoother(SIMULATION_STATE, rng=self.rng)

    def draw_path(self, values: dict[str, Any]) -> Array:
        """Draw θ_0..θ_T, of shape (T + 1, p)."""
        self._set(values)
        if self.method == "cfa":
            self.smoother.simulate(self.rng.standard_normal((len(self.G), self.model.nobs)))
        else:
            self.smoother.simulate()
        return self.smoother.simulated_state.T

    def sweep(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the parameters after one iteration."""
        path = self.draw_path(values)
        v = (self.case.y - path[1:].dot(self.F.T))[self.observed]
        if self.case.period:
            w = path[1:, : self.shocks] - path[:-1] @ self.G[: self.shocks].T
            errors = [v, *w.T[:, :, None]]
        else:
            errors = [v, path[1:] - path[:-1]]
        return {
            name: prior.update(self.rng, residuals, values[name])
            for (name, prior), residuals in zip(self.case.priors.items(), errors, strict=True)
        }

    def sample(self, *, chains: int, draws: int, tune: int, seconds: float = math.inf) -> Run:
        """Run the chains in turn. A time limit, for a single chain, may cut it short."""
        began = perf_counter()
        kept = []
        for _ in range(chains):
            chain = [self.case.start]
            while len(chain) <= tune + draws and perf_counter() - began < seconds:
                chain.append(self.sweep(chain[-1]))
            kept.append(chain[1 + tune :])
        arrays = {
            name: np.array([[values[name] for values in chain] for chain in kept])
            for name in self.case.priors
        }
        return Run(arrays, perf_counter() - began, f"{self.method}, tune {tune}")

    def _set(self, values: dict[str, Any]) -> None:
        V, *W = (prior.variance(values[name]) for name, prior in self.case.priors.items())
        self.model["obs_cov"] = np.atleast_2d(V)
        self.model["state_cov"] = np.diag(W) if self.case.period else np.atleast_2d(W[0])


def fastest(case: Case) -> Gibbs:
    """Return the Gibbs sampler with whichever simulation smoother is faster on this case."""
    methods = ["kfs"] if case.period else ["kfs", "cfa"]
    return min(
        (Gibbs(case, method) for method in methods),
        key=lambda sampler: min(repeat(lambda: sampler.sweep(case.start), number=1, repeat=10)),
    )


def gibbs(case: Case) -> Sampler:
    """Prepare the peer. It adapts nothing and starts in the posterior, so its burn-in is short."""
    method = fastest(case).method

    def sample(seconds: float, seed: int) -> Run:
        sampler = Gibbs(case, method, seed)
        run = sampler.sample(chains=1, draws=MAX_DRAWS, tune=BURN_IN, seconds=seconds)
        draws = next(iter(run.draws.values())).shape[1]
        return run._replace(tuning_seconds=run.seconds * BURN_IN / (BURN_IN + draws))

    return sample
