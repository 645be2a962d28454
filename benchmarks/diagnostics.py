"""Effective sample sizes, when to trust them, and whether two posteriors agree."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import xarray as xr

from benchmarks.priors import Array

MIN_LENGTH = 20
MIN_ESS = 100
MAX_RHAT = 1.05
# A full benchmark makes a few thousand comparisons, some with rough standard errors.
MAX_DISAGREEMENT = 4.5


class Summary(NamedTuple):
    """What is kept of a run's draws.

    Attributes
    ----------
    draws : int
        Their number over all chains, after tuning.
    ess, tail_ess, rhat : float
        The smallest bulk and tail ESS, and the largest split R-hat.
    moments, errors : list of float
        Each parameter's mean and standard deviation, and their Monte Carlo standard errors.
    """

    draws: int
    ess: float
    tail_ess: float
    rhat: float
    moments: list[float]
    errors: list[float]

    @property
    def least_ess(self) -> float:
        """The smaller of the two, since antithetic draws raise the bulk ESS alone."""
        return min(self.ess, self.tail_ess)

    @property
    def trusted(self) -> bool:
        """Whether the run was long enough for its ESS to mean something."""
        return self.least_ess >= MIN_ESS and self.rhat <= MAX_RHAT

    def rate(self, seconds: float) -> float:
        """Return the ESS per second if it is trusted, and otherwise an upper bound on it."""
        return max(self.least_ess, MIN_ESS) / seconds


def summarise(draws: Mapping[str, Array]) -> Summary:
    """Summarise parameters of shape (chain, draw, [k]), or (chain, draw, m, m) for covariances."""
    chains, length = next(iter(draws.values())).shape[:2]
    stuck = Summary(draws=chains * length, ess=0.0, tail_ess=0.0, rhat=0.0, moments=[], errors=[])
    if length < MIN_LENGTH:
        return stuck
    columns = [
        np.atleast_3d(x) if x.ndim < 4 else x[..., *np.tril_indices(x.shape[-1])]
        for _, x in sorted(draws.items())
    ]
    values = np.concatenate(columns, axis=-1)
    # ArviZ gives a constant chain the full ESS.
    if not np.all(np.ptp(values, axis=1) > 0):
        return stuck

    def diagnose(function: Callable[..., xr.Dataset], x: Array = values, **options: Any) -> Array:
        data = xr.Dataset({"x": (("chain", "draw", "parameter"), x)})
        return function(data, **options)["x"].to_numpy()

    # ArviZ refuses the R-hat of a single chain, so its halves stand in.
    halves = values[:, : length // 2 * 2].reshape(2 * chains, length // 2, -1)
    mean = values.mean(axis=(0, 1))
    sd = values.std(axis=(0, 1))
    # The delta method by hand, because ArviZ 0.23's own error of an sd fails on recent NumPy.
    sd_error = diagnose(az.mcse, (values - mean) ** 2, method="mean") / (2 * sd)
    return Summary(
        draws=chains * length,
        ess=float(diagnose(az.ess, method="bulk").min()),
        tail_ess=float(diagnose(az.ess, method="tail", prob=(0.05, 0.95)).min()),
        rhat=float(diagnose(az.rhat, halves).max()),
        moments=np.r_[mean, sd].tolist(),
        errors=np.r_[diagnose(az.mcse, method="mean"), sd_error].tolist(),
    )


def pool(summaries: Sequence[Summary]) -> Summary:
    """Combine independent runs of one sampler, with equal weights."""
    errors = np.array([summary.errors for summary in summaries])
    return Summary(
        draws=sum(summary.draws for summary in summaries),
        ess=sum(summary.ess for summary in summaries),
        tail_ess=sum(summary.tail_ess for summary in summaries),
        rhat=max(summary.rhat for summary in summaries),
        moments=np.mean([summary.moments for summary in summaries], axis=0).tolist(),
        errors=(np.linalg.norm(errors, axis=0) / len(summaries)).tolist(),
    )


def disagreement(first: Summary, second: Summary) -> float:
    """Return the largest difference in a mean or a standard deviation, in standard errors."""
    gaps = np.subtract(first.moments, second.moments) / np.hypot(first.errors, second.errors)
    return float(np.abs(gaps).max())
