"""The functions after the fit, under a family."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm import families
from tests.fits import posterior
from tests.laws import LAWS, SIZES, log_density, short_series

pytestmark = pytest.mark.glue

N = 400


def fitted(name, y=None):
    """A model, and draws in which only the signal varies."""
    x = np.random.default_rng(0).normal(0.5, 0.3, (1, N, 8))
    with pm.Model() as model:
        family = LAWS[name].family(pm.HalfNormal("a"))
        dlm.LocalLevel("y", W=0.04, family=family, observed=short_series(name) if y is None else y)
    return model, posterior(y_signal=x, a=np.full((1, N), 2.0)), x


@pytest.mark.parametrize("name", LAWS)
def test_pointwise_results_are_scipys(name):
    (model, fit, x), y = fitted(name), short_series(name)
    twin, seen = LAWS[name].twin(x, 2.0), ~np.isnan(y)
    terms = dlm.log_likelihood(fit, model=model)["log_likelihood"]["y"]
    np.testing.assert_allclose(terms, log_density(twin, y)[..., seen], atol=1e-9)

    places = stats.norm.cdf(dlm.residuals(fit, model=model, random_seed=0))
    assert np.isnan(places[..., 4]).all()
    if hasattr(twin, "logpmf"):
        seen &= SIZES > 0
        within = ((places - twin.cdf(y - 1)) / np.exp(twin.logpmf(y)))[..., seen]
        assert stats.kstest(within.ravel(), "uniform").pvalue > 1e-6
    else:
        np.testing.assert_allclose(places[..., seen], twin.cdf(y)[..., seen], atol=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_a_forecast_is_the_family_given_the_carried_signal(name):
    model, fit, x = fitted(name)
    future = {"Poisson": {"exposure": SIZES / 2}, "Binomial": {"n": SIZES}}.get(name)
    ahead = dlm.forecast(fit, 8, future=future, model=model, random_seed=0)
    signal, y = ahead["signal"].to_numpy(), ahead["observations"].to_numpy()
    steps = np.diff(signal, prepend=x[..., -1:]).ravel()
    assert stats.kstest(steps, stats.norm(0, 0.2).cdf).pvalue > 1e-6
    twin = LAWS[name].twin(signal, 2.0)
    places = twin.cdf(y)
    if hasattr(twin, "logpmf"):
        assert (y % 1 == 0).all()
        places -= np.random.default_rng(0).random(y.shape) * np.exp(twin.logpmf(y))
    assert stats.kstest(places.ravel(), "uniform").pvalue > 1e-6


def test_values_that_changed_over_time_are_needed_in_the_future():
    model, fit, _ = fitted("Poisson")
    with pytest.raises(ValueError, match=r"future values of \['exposure'\]"):
        dlm.forecast(fit, 8, model=model)
    with pytest.raises(ValueError, match=r"future\['exposure'\] has shape \(3,\)"):
        dlm.forecast(fit, 8, future={"exposure": [1, 2, 3]}, model=model)
    with pm.Model():
        dlm.LocalLevel("y", W=1, family=lambda x: pm.Normal.dist(x, 1 + SIZES), observed=SIZES)
        with pytest.raises(ValueError, match=r"future=\{'family'"):
            dlm.forecast(fit, 8)
        ahead = dlm.forecast(fit, 2, future={"family": lambda x: pm.Normal.dist(x, 1e-9)})
    np.testing.assert_allclose(ahead["observations"], ahead["signal"], atol=1e-7)


def test_a_functions_response_is_its_mean():
    _, fit, x = fitted("Gamma")
    with pm.Model():
        family = lambda x: pm.Censored.dist(pm.Normal.dist(x, 1), 0, None)  # noqa: E731
        dlm.LocalLevel("y", W=1, family=family, observed=SIZES)
        found = dlm.decompose(fit, draws=N // 10)["response"]
    x = x[:, ::10]
    np.testing.assert_allclose(found, x * stats.norm.cdf(x) + stats.norm.pdf(x), rtol=2e-3)


@pytest.mark.parametrize(
    ("family", "scale", "message"),
    [
        (lambda x: pm.Cauchy.dist(x, 1), 1, "its median"),
        (lambda x: pm.InverseGamma.dist(0.5, pm.math.exp(x)), np.nan, "100% of response is NaN"),
    ],
)
def test_a_response_without_a_mean_says_so(family, scale, message):
    _, fit, x = fitted("Gamma")
    with pm.Model(), pytest.warns(UserWarning, match=message):
        dlm.LocalLevel("y", W=1, family=family, observed=SIZES + 1)
        np.testing.assert_allclose(dlm.decompose(fit)["response"], scale * x)


@pytest.mark.parametrize(
    ("family", "y", "low", "high"),
    [
        (lambda x: pm.HurdleLogNormal.dist(0.6, x, 1), [0, 1], [0, 0.7], [0.4, 0.7]),
        (
            lambda x: pm.Censored.dist(pm.Normal.dist(x, 1), -0.3, 1),
            [-0.3, 0, 1],
            stats.norm.cdf([-np.inf, 0, 1]),
            stats.norm.cdf([-0.3, 0, np.inf]),
        ),
        (
            lambda x: pm.Censored.dist(pm.Poisson.dist(pm.math.exp(x)), None, 2),
            [0, 1, 2],
            np.array([0, 1, 2]) / np.e,
            [1 / np.e, 2 / np.e, 1],
        ),
        (
            lambda x: pm.Truncated.dist(pm.Poisson.dist(pm.math.exp(x)), upper=1),
            [0, 1],
            [0, 0.5],
            [0.5, 1],
        ),
        (lambda x: pm.OrderedProbit.dist(x, [0]), [0, 1], [0, 0.5], [0.5, 1]),
    ],
    ids=["hurdle", "censored", "censored counts", "truncated", "ordinal"],
)
def test_residuals_are_spread_evenly_over_a_point_mass(family, y, low, high):
    with pm.Model():
        dlm.LocalLevel("y", W=1, family=family, observed=y)
        errors = dlm.residuals(posterior(y_signal=np.zeros((1, N, len(y)))), random_seed=0)
    for places, a, b in zip(stats.norm.cdf(errors[0]).T, low, high, strict=True):
        if a == b:
            np.testing.assert_allclose(places, a)
        else:
            assert stats.kstest(places, stats.uniform(a, b - a).cdf).pvalue > 1e-6


@pytest.mark.parametrize(
    "family",
    [
        families.Poisson(),
        families.NegativeBinomial(5),
        lambda x: pm.Geometric.dist(pm.math.exp(-x)),
    ],
)
def test_a_forecast_of_huge_counts_has_their_mean(family):
    with pm.Model():
        dlm.LocalLevel("y", W=1e-12, family=family, observed=[1, 2])
        ahead = dlm.forecast(posterior(y_signal=np.full((1, N, 2), 70.0)), 2, random_seed=0)
    ratios = (ahead["observations"] / np.exp(70)).to_numpy()
    assert abs(ratios.mean() - 1) < 5 * ratios.std() / N**0.5


@pytest.mark.parametrize("has_columns", [False, True])
def test_a_forecast_follows_the_pm_data_of_a_copied_model(has_columns):
    def laid_out(x):
        return x.T if has_columns else x

    with pm.Model() as model:
        family = families.Poisson(pm.Data("exposure", laid_out(np.ones((2, 3)))))
        options = {"family": family, "observed": pm.Data("data", laid_out(np.ones((2, 3))))}
        if has_columns:
            dlm.DLM("y", np.eye(2), np.eye(2), W=1e-12, **options)
        else:
            dlm.LocalLevel("y", W=1e-12, **options)
    exposure = laid_out(np.array([[1e8], [3e8]]).repeat(5, 1))
    with model.copy():
        pm.set_data({"exposure": exposure, "data": exposure})
        ahead = dlm.forecast(posterior(y_signal=0 * exposure[None, None]), 5, random_seed=0)
    np.testing.assert_allclose(ahead["observations"][0, 0], exposure, rtol=1e-3)


def test_a_function_of_pm_data_is_not_carried_into_the_future():
    _, fit, _ = fitted("Gamma")
    with pm.Model():
        sd = pm.Data("sd", 1.0 + SIZES)
        dlm.LocalLevel("y", W=1, family=lambda x: pm.Normal.dist(x, sd), observed=SIZES)
        with pytest.raises(ValueError, match=r"future=\{'family'"):
            dlm.forecast(fit, 8)


def test_a_copy_of_the_model_uses_its_own_variables():
    (model, fit, x), y = fitted("Gamma"), short_series("Gamma")
    terms = dlm.log_likelihood(fit, model=pm.do(model, {"a": 7.0}))["log_likelihood"]["y"]
    np.testing.assert_allclose(terms, np.delete(LAWS["Gamma"].twin(x, 7.0).logpdf(y), 4, -1))


def test_a_batch_goes_from_fit_to_plots():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=42)
    y = pd.DataFrame(rng.poisson([5, 50], (42, 2)), days, ["few", "many"], float)
    y.iloc[10] = np.nan
    with pm.Model():
        parts = dlm.Level(pm.HalfNormal("sd", 0.1, shape=2) ** 2) + dlm.Seasonal(7, 0)
        dlm.Structural("y", parts, family=families.Poisson(), observed=y)
        options = {"chains": 2, "cores": 2, "random_seed": 0, "compute_convergence_checks": False}
        fit = pm.sample(100, tune=200, step=dlm.Auto(), progressbar=False, **options)
        found, signal = dlm.decompose(fit, random_seed=0), fit.posterior["y_signal"].to_numpy()
        np.testing.assert_allclose(found["level"] + found["seasonal"], signal, atol=1e-6)
        np.testing.assert_allclose(found["response"], np.exp(signal))
        ahead = dlm.forecast(fit, 7, name="y", random_seed=0)["observations"]
        np.testing.assert_allclose(ahead.mean(("chain", "draw", "time")), [5, 50], rtol=0.25)
        top = dlm.plot_components(fit, series="many")[0]
        assert 30 < np.median(top.lines[-1].get_ydata()) < 70
        assert dlm.plot_states(fit)[0].get_ylim()[1] < 4
        assert dlm.plot_forecast(fit, 3).shape == (2,) and dlm.plot_residuals(fit).shape == (2, 3)
        with pytest.raises(NotImplementedError, match="only kind='loo'"):
            dlm.log_likelihood(fit, "one-step")
    plt.close("all")
