"""A family's draws and means, against sums and integrals of SciPy's distributions."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from scipy import stats
from scipy.special import expit

from pymc_dlm._graph.rewriting import python_function
from pymc_dlm._model.observations.family.float_draws import float_draws
from pymc_dlm._model.observations.family.means import mean_of

pytestmark = pytest.mark.glue

K = np.arange(6000)
CUTS = np.array([-1.0, 0.5, 2.0])


def nbinom(mu, alpha=1.5):
    return stats.nbinom(alpha, alpha / (alpha + mu)).pmf(K)


def poisson(mu):
    return stats.poisson(mu).pmf(K)


def within(pmf, lower, upper=np.inf):
    kept = pmf * ((lower <= K) & (upper >= K))
    return kept / kept.sum()


def with_zeros(pmf, psi=0.7):
    return psi * pmf + (1 - psi) * (K == 0)


# Each is a distribution with the parameter mu, and its probabilities at K.
COUNTS = {
    "Poisson": (pm.Poisson.dist, poisson),
    "negative binomial": (lambda mu: pm.NegativeBinomial.dist(mu, 1.5), nbinom),
    "geometric": (
        lambda mu: pm.Geometric.dist(1 / (1 + mu)),
        lambda mu: stats.geom(1 / (1 + mu)).pmf(K),
    ),
    "zero-inflated": (
        lambda mu: pm.ZeroInflatedNegativeBinomial.dist(0.7, mu, 1.5),
        lambda mu: with_zeros(nbinom(mu)),
    ),
    "hurdle Poisson": (
        lambda mu: pm.HurdlePoisson.dist(0.7, mu),
        lambda mu: with_zeros(within(poisson(mu), 1)),
    ),
    "hurdle negative binomial": (
        lambda mu: pm.HurdleNegativeBinomial.dist(0.7, mu, 1.5),
        lambda mu: with_zeros(within(nbinom(mu), 1)),
    ),
    "truncated": (
        lambda mu: pm.Truncated.dist(pm.NegativeBinomial.dist(mu + 1, 1.5), 2, max_n_steps=200),
        lambda mu: within(nbinom(mu + 1), 2),
    ),
    "censored": (
        lambda mu: pm.Censored.dist(pm.Poisson.dist(mu), 2, None),
        lambda mu: np.bincount(K.clip(2), poisson(mu)),
    ),
    "one component": (
        lambda mu: pm.Mixture.dist([0.2, 0.8], pm.Poisson.dist(mu[:, None] * [1, 3])),
        lambda mu: 0.2 * poisson(mu) + 0.8 * poisson(3 * mu),
    ),
}
BOUNDED_OR_SLOW = {
    "discrete Weibull": (
        lambda mu: pm.DiscreteWeibull.dist(mu / (1 + mu), 1.3),
        lambda mu: (mu / (1 + mu)) ** K**1.3 - (mu / (1 + mu)) ** (K + 1) ** 1.3,
    ),
    "ordinal": (
        lambda mu: pm.OrderedLogistic.dist(pt.log(mu), CUTS),
        lambda mu: np.diff(expit(np.r_[-np.inf, CUTS, np.full(len(K) - 3, np.inf)] - np.log(mu))),
    ),
}


def evaluate(build, *values):
    """`build` of a vector, at each of the values."""
    mu = pt.tensor(shape=np.shape(values[0]))
    graph = build(mu)
    reseed_rngs(find_rng_nodes([graph]), 1)
    # A truncated distribution's loop would be compiled in the default mode.
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        function = python_function([mu], [graph])
        return [function(x)[0] for x in values]


@pytest.mark.parametrize("name", COUNTS | BOUNDED_OR_SLOW)
def test_counts_have_their_distribution_and_their_mean(name):
    (dist, pmf), mus, n = (COUNTS | BOUNDED_OR_SLOW)[name], np.array([1e-6, 0.4, 3, 70]), 5000
    (draws,) = evaluate(lambda mu: float_draws(dist(mu), (n, 4)), mus)
    (means,) = evaluate(lambda mu: mean_of(dist(mu), (4,)), mus)
    for mu, own, mean in zip(mus, draws.T, means, strict=True):
        exact, found = pmf(mu), np.bincount(own.astype(int), minlength=len(K)) / n
        # By the Dvoretzky–Kiefer–Wolfowitz bound, this fails with probability below 1e-5.
        assert np.abs((found - exact).cumsum()).max() < 2.5 / n**0.5
        assert mean == pytest.approx(exact @ K, rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("name", COUNTS)
def test_huge_counts_keep_their_size(name):
    dist, mus, n = COUNTS[name][0], np.array([1e12, 1e30, 1e200]), 2000
    draws, endless = evaluate(lambda mu: float_draws(dist(mu), (n, 3)), mus, np.full(3, np.inf))
    assert (draws >= 0).all() and (draws % 1 == 0).all() and (endless >= 0).all()
    share = 0.7 if name.startswith(("zero", "hurdle")) else 2.6 if name == "one component" else 1
    ratios = draws / mus
    assert (np.abs(ratios.mean(0) - share) <= 5 * ratios.std(0) / n**0.5 + 1e-12).all()
    if name == "Poisson":
        assert stats.kstest((draws[:, 0] - 1e12) / 1e6, "norm").pvalue > 1e-5


def no_cdf(mu):
    return pm.CustomDist.dist(
        mu,
        logp=lambda y, mu: pm.logp(pm.Gumbel.dist(mu, 2), y),
        random=lambda mu, rng, size: rng.gumbel(mu, 2, size),
    )


@pytest.mark.parametrize(
    ("dist", "exact"),
    [
        (
            lambda mu: pm.Censored.dist(pm.Normal.dist(mu, 2), 0, 5),
            lambda mu: stats.norm(mu, 2).expect(lambda y: np.clip(y, 0, 5)),
        ),
        (
            lambda mu: pm.TruncatedNormal.dist(mu, 2, lower=1),
            lambda mu: stats.truncnorm((1 - mu) / 2, np.inf, mu, 2).mean(),
        ),
        (
            lambda mu: pm.Truncated.dist(pm.StudentT.dist(3, mu, sigma=2), lower=0),
            lambda mu: stats.t(3, mu, 2).expect(lb=0, conditional=True),
        ),
        (
            lambda mu: pm.LogitNormal.dist(mu, 1),
            lambda mu: stats.norm(mu).expect(expit),
        ),
        (lambda mu: pm.HurdleLogNormal.dist(0.4, mu, 1), lambda mu: 0.4 * np.exp(mu + 0.5)),
        (no_cdf, lambda mu: mu + 2 * np.euler_gamma),
        (lambda mu: pm.Censored.dist(pm.Cauchy.dist(mu, 1), 0, None), lambda mu: np.nan),
    ],
    ids=["censored", "normal", "t", "logit", "hurdle", "no CDF", "no mean"],
)
def test_means_of_continuous_families(dist, exact):
    mus = np.array([-5, -0.5, 1, 4.0])
    (found,) = evaluate(lambda mu: mean_of(dist(mu), (4,)), mus)
    np.testing.assert_allclose(found, [exact(mu) for mu in mus], rtol=5e-3)
