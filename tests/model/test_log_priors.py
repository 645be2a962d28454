"""Default priors on a log scale."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._model.bounded import BoundedLogNormal
from pymc_dlm._workflows.fitting.predicting import Effort, predict
from pymc_dlm._workflows.fitting.sampling import sample
from tests.chains import THRESHOLD, Matrices, standard_error

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(8, 70) + 1.0
LAW = stats.truncnorm(-np.inf, (np.log(3) - 0.5) / 0.8, 0.5, 0.8)


@pytest.mark.glue
def test_the_bounded_log_normal_has_the_density_of_a_truncated_normal_logarithm():
    x = np.array([0.1, 1.0, 2.9, 3.1])
    found = Tracer()(pm.logp(BoundedLogNormal.dist(0.5, 0.8, 3.0), x))
    assert_allclose(found, LAW.logpdf(np.log(x)) - np.log(x))


@pytest.mark.glue
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_its_draws_follow_that_law(mode):
    draws = pm.draw(BoundedLogNormal.dist(0.5, 0.8, 3.0, shape=2000), random_seed=0, mode=mode)
    assert stats.kstest(np.log(draws), LAW.cdf).pvalue > 1e-3


def medians(declare):
    with pm.Model() as model:
        declare()
    priors = [x for x in model.free_RVs if x.name != "y_signal"]
    assert all(isinstance(x.owner.op, BoundedLogNormal.rv_type) for x in priors)
    return {x.name: np.exp(Tracer()(x.owner.inputs[-3])) for x in priors}


def test_a_level_and_a_slope_may_wander_by_their_documented_distances():
    y = np.exp(np.repeat([0.0, 1, 2, 3, 2, 1], 10) + np.tile([-1, 1], 30) / 2)
    # The six means leave a sum of squares of 152 / 35 around their line.
    bend = np.sqrt(152 / 35 / 4 - 3 * np.diff(np.log(y)).var() / 2 / 10)
    found = medians(lambda: dlm.Structural("y", dlm.Trend(), observed=y, boxcox=0))
    assert found["y_trend_level_sd"] * 60**0.5 == pytest.approx(0.4 * 3)
    assert found["y_trend_slope_sd"] * (60**3 / 3) ** 0.5 == pytest.approx(4 * bend)
    general = medians(lambda: dlm.DLM("y", [1, 0], [[1, 1], [0, 1]], observed=y, boxcox=0))
    assert_allclose(general["y_state_sd"], [found["y_trend_level_sd"], found["y_trend_slope_sd"]])
    assert general["y_noise_sd"] == pytest.approx(found["y_noise_sd"])


def test_each_series_has_its_own_and_a_power_keeps_them_in_its_units():
    y = np.array([COUNTS, 1e4 * COUNTS])
    found = medians(lambda: dlm.Structural("y", dlm.Trend(), observed=y, boxcox=0.25))
    for median in found.values():
        assert median[1] == pytest.approx(10 * median[0])


def test_the_posterior_is_that_from_quadrature():
    logs = np.stack(np.meshgrid(np.linspace(-3, 1, 80), np.linspace(-9, 0, 120))).reshape(2, -1)
    V, W = np.exp(2 * logs)[..., None, None]
    centres = medians(lambda: dlm.LocalLevel("y", observed=COUNTS, boxcox=0))
    logp = Matrices(np.eye(1), np.eye(1), V, W).loglik(np.log(COUNTS)[:, None])
    for row, centre, spread in zip(logs, centres.values(), (1.2, 1.0), strict=True):
        logp += stats.norm.logpdf(row, np.log(centre), spread)
    with pm.Model() as model:
        dlm.LocalLevel("y", observed=COUNTS, boxcox=0)
        found = sample(model, dlm.Auto(), 3000, 300, 1, np.random.default_rng(1)).posterior
    for name, mean in zip(centres, np.average(logs, 1, np.exp(logp - logp.max())), strict=True):
        draws = np.log(found[name].to_numpy()[0])
        assert abs(draws.mean() - mean) < THRESHOLD * standard_error(draws)


@pytest.mark.parametrize(
    "options",
    [{"boxcox": 0}, {"family": dlm.families.Poisson()}, {"family": dlm.families.Gamma(9.0)}],
)
def test_a_steady_series_keeps_its_mean_for_longer_than_it_was_seen(options):
    with pm.Model() as model:
        dlm.Structural("y", dlm.Trend() + dlm.Seasonal(7), observed=COUNTS, **options)
    draws = predict(model, 90, None, Effort(250, 200), np.random.default_rng(0)).pooled()
    assert 0.7 < draws.mean() / 9 < 1.4


def test_clear_data_overrule_the_prior_of_a_slope():
    rng = np.random.default_rng(1)
    slope = np.zeros(300)
    for t in range(1, 300):
        slope[t] = 0.97 * slope[t - 1] + 0.01 * rng.normal()
    with pm.Model() as model:
        y = np.exp(slope.cumsum() + 0.01 * rng.normal(size=300))
        dlm.Structural("y", dlm.Trend(), observed=y, boxcox=0)
        found = sample(model, dlm.Auto(), 300, 300, 1, rng).posterior
    peer = UnobservedComponents(100 * np.log(y), "lltrend").fit(disp=False)
    draws = 100 * found["y_trend_slope_sd"].to_numpy()
    assert abs(draws.mean() - peer.params[2] ** 0.5) < 2 * draws.std()
