"""Each family beside its SciPy twin. Both take the signal and one positive parameter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit

from pymc_dlm import families

SIZES = np.array([3, 1, 0, 8, 2, 5, 1, 4])


class Law(NamedTuple):
    family: Callable
    twin: Callable


class ZeroInflated:
    def __init__(self, psi, mu):
        self.psi, self.counts = psi, stats.poisson(mu)

    def logpmf(self, y):
        return np.log(self.psi * self.counts.pmf(y) + (1 - self.psi) * (y == 0))

    def cdf(self, y):
        return self.psi * self.counts.cdf(y) + (1 - self.psi) * (y >= 0)

    def rvs(self, random_state):
        counts = self.counts.rvs(random_state=random_state)
        return counts * (random_state.random(counts.shape) < self.psi)


LAWS = {
    "Poisson": Law(
        lambda a: families.Poisson(SIZES / 2), lambda x, a: stats.poisson(SIZES / 2 * np.exp(x))
    ),
    "NegativeBinomial": Law(
        lambda a: families.NegativeBinomial(a, 3),
        lambda x, a: stats.nbinom(a, a / (a + 3 * np.exp(x))),
    ),
    "Binomial": Law(lambda a: families.Binomial(SIZES), lambda x, a: stats.binom(SIZES, expit(x))),
    "Gamma": Law(families.Gamma, lambda x, a: stats.gamma(a, scale=np.exp(x) / a)),
    "StudentT": Law(
        lambda a: families.StudentT(2 * a, a / 4), lambda x, a: stats.t(2 * a, x, a / 4)
    ),
    "Volatility": Law(lambda a: families.Volatility(), lambda x, a: stats.norm(0, np.exp(x / 2))),
    "Volatility with t": Law(
        lambda a: families.Volatility(2 * a), lambda x, a: stats.t(2 * a, 0, np.exp(x / 2))
    ),
    "function": Law(
        lambda a: lambda x: pm.ZeroInflatedPoisson.dist(a / (1 + a), 4 * pm.math.exp(x)),
        lambda x, a: ZeroInflated(a / (1 + a), 4 * np.exp(x)),
    ),
}


def log_density(twin, y):
    """0 at a gap."""
    found = twin.logpmf(y) if hasattr(twin, "logpmf") else twin.logpdf(y)
    return np.where(np.isnan(y), 0.0, found)


def short_series(name):
    """Eight values with one gap."""
    rng = np.random.default_rng(3)
    y = 1.0 * LAWS[name].twin(rng.normal(0, 0.6, 8).cumsum(), 2.0).rvs(random_state=rng)
    y[4] = np.nan
    return y
