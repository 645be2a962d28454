"""Residuals of a discrete family whose CDF has to be summed from its density."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dlm as dlm
from tests.fits import posterior

pytestmark = pytest.mark.glue

N = 200


def two_sided(x):
    """On all the integers, with a density and no CDF."""

    def logp(value, a):
        return pm.math.log(pm.math.tanh(a / 2)) - a * abs(value)

    return pm.CustomDist.dist(pm.math.exp(x) / 4, logp=logp, dtype="int64")


def residuals(family, y):
    with pm.Model():
        dlm.LocalLevel("y", W=1, family=family, observed=y)
        return dlm.residuals(posterior(y_signal=np.zeros((1, N, len(y)))), random_seed=0)


@pytest.mark.parametrize(
    ("family", "twin", "y"),
    [
        (
            lambda x: pm.BetaBinomial.dist(n=[9, 9, 9, 5], alpha=2 * pm.math.exp(x), beta=3),
            stats.betabinom([9, 9, 9, 5], 2, 3),
            [0, 4, np.nan, 5],
        ),
        (two_sided, stats.dlaplace(0.25), [-12, 0, np.nan, 3]),
    ],
)
def test_residuals_lie_evenly_between_scipys_values_of_the_cdf(family, twin, y):
    y = np.array(y)
    places = stats.norm.cdf(residuals(family, y)[0])
    shares = (places - twin.cdf(y - 1)) / twin.pmf(y)
    assert np.isnan(places[:, 2]).all()
    for own in shares.T[[0, 1, 3]]:
        assert stats.kstest(own, "uniform").pvalue > 1e-6


def test_a_sum_that_is_too_long_is_refused():
    with pytest.raises(NotImplementedError, match="too widely"):
        residuals(lambda x: pm.BetaBinomial.dist(n=10**9, alpha=pm.math.exp(x), beta=1), [1, 1e8])
