"""What the samplers that use nutpie share: the priors as PyMC variables, and a timed run."""

from collections.abc import Collection
from time import perf_counter
from typing import NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from benchmarks.priors import HalfNormal, InverseGamma, InverseWishart, Prior
from benchmarks.samplers import MAX_DRAWS, Run, Sampler


class Noise(NamedTuple):
    """Normal noise, as its variance and a root K of its precision K K': scalars, or matrices."""

    variance: pt.TensorVariable
    whitener: pt.TensorVariable


def noise(name: str, prior: Prior) -> Noise:
    """Add a parameter to the current model, with PyMC's own distributions only."""
    match prior:
        case InverseGamma(alpha, beta, start):
            variance = pm.InverseGamma(name, alpha, beta, initval=start)
            return Noise(variance, 1 / pt.sqrt(variance))
        case HalfNormal(scale, start):
            sd = pm.HalfNormal(name, scale, initval=start)
            return Noise(sd**2, 1 / sd)
        case InverseWishart():
            whitener = _bartlett(name, prior)
            return Noise(pm.Deterministic(name, pt.linalg.inv(whitener @ whitener.T)), whitener)


def _bartlett(name: str, prior: InverseWishart) -> pt.TensorVariable:
    """Return the Cholesky factor of the Wishart precision, from independent variables."""
    m = len(prior.scale)
    below = np.tril_indices(m, -1)
    root = np.linalg.cholesky(np.linalg.inv(prior.scale))
    start = np.linalg.solve(root, np.linalg.cholesky(np.linalg.inv(prior.start)))
    squares = pm.ChiSquared(f"{name}_squares", prior.nu - np.arange(m), initval=np.diag(start) ** 2)
    normals = pm.Normal(f"{name}_normals", shape=len(below[0]), initval=start[below])
    return root @ pt.diag(pt.sqrt(squares))[below].set(normals)


def prepare(
    model: pm.Model, names: Collection[str], *, tune: int, target_accept: float = 0.8
) -> Sampler:
    """Compile a model for nutpie, which then samples until the time is up.

    Only the named variables are stored, and the start is not jittered. Both favour nutpie. The mass
    matrix stays diagonal: on these cases the low-rank one tunes too slowly to pay for itself.
    """
    compiled = nutpie.compile_pymc_model(model, var_names=list(names), jitter_rvs=set())

    def sample(seconds: float, seed: int) -> Run:
        began = perf_counter()
        running = nutpie.sample(
            compiled,
            draws=MAX_DRAWS,
            tune=tune,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=target_accept,
            save_warmup=True,
            progress_bar=False,
            blocking=False,
        )
        try:
            trace = running.wait(timeout=seconds)
        except TimeoutError:
            trace = running.abort()
        elapsed = perf_counter() - began
        draws = {name: trace.posterior[name].to_numpy() for name in names}
        # nutpie does not time its tuning, but every leapfrog step costs the same.
        in_tuning = trace.warmup_sample_stats["n_steps"]
        after_tuning = trace.sample_stats["n_steps"]
        tuning_leapfrogs = int(in_tuning.sum())
        leapfrogs = tuning_leapfrogs + int(after_tuning.sum())
        return Run(
            draws=draws,
            seconds=elapsed,
            settings=f"tune {tune}, accept {target_accept}",
            divergences=int(trace.sample_stats["diverging"].sum()),
            tuning_seconds=elapsed * tuning_leapfrogs / max(leapfrogs, 1),
            gradients=leapfrogs,
            iterations=in_tuning.size + after_tuning.size,
        )

    return sample
