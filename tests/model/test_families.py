"""A family's density, its draws and its checks."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm import families
from pymc_dlm._graph.rewriting import python_function
from pymc_dlm._graph.tracer import Examples
from tests.laws import LAWS, log_density, short_series

pytestmark = pytest.mark.glue

DAYS = pd.date_range("2024-03-01", periods=4)


def logp_and_gradient(model, *values):
    logp = model.logp(jacobian=False)
    slopes = pytensor.grad(logp, model.value_vars, disconnected_inputs="ignore")
    return python_function(model.value_vars, [logp, *slopes])(*values)


@pytest.mark.parametrize("name", LAWS)
def test_the_density_and_its_gradient_are_scipys(name):
    y, x = short_series(name), np.linspace(-0.5, 1, 8)
    with pm.Model() as model:
        dlm.LocalLevel("y", W=0.3, family=LAWS[name].family(pm.Flat("a")), observed=y)

    def expected(x):
        prior = stats.norm.logpdf(np.diff(x), 0, 0.3**0.5).sum()
        return prior + log_density(LAWS[name].twin(x, 2.0), y).sum()

    logp, _, slope = logp_and_gradient(model, 2.0, x)
    assert logp == pytest.approx(expected(x))
    differences = [(expected(x + h) - expected(x - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(slope, differences, atol=1e-6)


def test_leading_gaps_do_not_change_an_anchored_model():
    found = []
    for n in (0, 5):
        with pm.Model() as model:
            y = np.r_[np.full(n, np.nan), 3, 1, 4, 1, 5]
            dlm.Structural("y", dlm.Cycle(6, 0.5, 0.2), family=families.Poisson(), observed=y)
        logp = logp_and_gradient(model, np.r_[np.full(n, 0.4), 1, 0.5, 1, 0.2, 1.5])[0]
        found.append(logp - n * stats.norm.logpdf(0.4))
    assert found[0] == pytest.approx(found[1])


def test_nuts_and_predictive_draws_see_the_same_model():
    y, exposure = np.array([30, np.nan, 0, 45, 52]), np.array([1, 1, 0, 1, 2])
    with pm.Model() as model:
        dlm.LocalLevel("y", W=0.05, family=families.Poisson(exposure), observed=y)
        options = {"chains": 1, "random_seed": 0, "progressbar": False}
        fits = [pm.sample(2000, tune=400, step=x, **options) for x in (pm.NUTS(), dlm.Auto())]
        again = pm.sample_posterior_predictive(fits[1], random_seed=0, progressbar=False)
        prior = pm.sample_prior_predictive(50, random_seed=0).prior_predictive["y"]
    nuts, ours = (fit.posterior["y_signal"][0].to_numpy() for fit in fits)
    # Both have an ESS of more than 500.
    assert (np.abs(nuts.mean(0) - ours.mean(0)) < 5 * ours.std(0) * (2 / 500) ** 0.5).all()
    counts, rate = again.posterior_predictive["y"][0].to_numpy(), exposure * np.exp(ours)
    assert (np.abs((counts - rate).mean(0)) <= 5 * np.sqrt(rate.mean(0) / 2000)).all()
    assert (prior % 1 == 0).all() and 15 < prior[..., 0].mean() < 60
    assert model["y"].str_repr().startswith("y ~ Poisson(")


@pytest.mark.parametrize("ordered", [pm.OrderedLogistic, pm.OrderedProbit])
def test_auto_takes_ordered_categories_with_unknown_cutpoints(ordered):
    y = np.tile([0, 1, 2, 3, np.nan], 40)
    with pm.Model():
        cuts = pm.math.concatenate([[0.0], pm.HalfNormal("gaps", 2, shape=2).cumsum()])
        dlm.LocalLevel("y", W=0.1, family=lambda x: ordered.dist(x, cuts), observed=y)
        assert [x.name for x in dlm.Auto().vars] == ["gaps_log__", "y_signal"]


def test_a_family_simulates_without_data():
    level = {"W": 0.0001, "m0": 2, "C0": 0.0001, "steps": 400}
    counts = pm.draw(dlm.LocalLevel.dist(family=families.Binomial(100), **level), random_seed=0)
    assert counts.shape == (400,) and 80 < counts.mean() < 95
    with pm.Model() as model:
        dlm.LocalLevel("y", family=families.Poisson(), **level)
    assert [x.name for x in model.free_RVs] == ["y_signal", "y"]


@pytest.mark.parametrize(
    ("family", "value"),
    [
        (families.Poisson(), -1),
        (families.Poisson(), 2.5),
        (families.Poisson([1, 1, 0, 1]), 1),
        (families.NegativeBinomial(2), 0.1),
        (families.Binomial(3), 4),
        (families.Gamma(1), 0),
        (lambda x: pm.Poisson.dist(pm.math.exp(x)), 1.5),
        (lambda x: pm.LogNormal.dist(x), -2),
    ],
)
def test_a_value_outside_the_support_names_its_time(family, value):
    with pm.Model() as model, pytest.raises(ValueError, match=f"{value} at 2024-03-03"):
        dlm.LocalLevel("y", W=1, family=family, observed=pd.Series([1, np.nan, value, value], DAYS))
    assert not model.named_vars


@pytest.mark.parametrize("way", ["set_data", "observe"])
@pytest.mark.parametrize(
    ("family", "value"),
    [
        (families.Poisson(), -1),
        (families.Binomial(3), 2.5),
        (lambda x: pm.LogNormal.dist(x), -2),
    ],
)
def test_a_step_names_the_time_of_an_impossible_value_that_came_later(family, value, way):
    with pm.Model(coords={"day": DAYS}) as model:
        data = pm.Data("data", np.ones(4), dims="day")
        dlm.LocalLevel("y", W=pm.HalfNormal("W"), family=family, observed=data, dims="day")
    new = np.array([1, np.nan, value, 2])
    if way == "observe":
        model = pm.observe(model, {"y": new})
    else:
        pm.set_data({"data": new}, model=model)
    with pytest.raises(ValueError, match=f"'y' has {value} at 2024-03-03"):
        dlm.Auto(model=model)


def test_the_log_names_the_time_of_an_impossible_value_in_a_likelihood_of_ones_own(caplog):
    with pm.Model(), caplog.at_level("INFO", "pymc.dlm"):
        x = dlm.LocalLevel("x", 0, pm.HalfNormal("W"), steps=4)
        pm.Poisson("y", pm.math.exp(x), observed=[1, 0, -1, 2])
        dlm.Auto()
    assert "at time 2 lie outside" in caplog.text


@pytest.mark.parametrize(
    "family",
    [
        lambda x: pm.OrderedLogistic.dist(x, [60.0, 75.0]),
        lambda x: pm.OrderedLogistic.dist(x / 10, [60.0, 75.0]),
        lambda x: pm.OrderedProbit.dist(x, [-1003.0, -1001.0]),
        lambda x: pm.OrderedProbit.dist(x, 500 + pm.modelcontext(None)["gaps"].cumsum()),
    ],
)
def test_ordinal_data_start_where_they_are_possible_however_far_the_cutpoints(family):
    with pm.Model() as model:
        pm.HalfNormal("gaps", shape=2)
        dlm.LocalLevel("y", W=1, family=family, observed=[0, 1, 2, 1])
        start = Examples().centre(model["y_signal"])
        logp = pm.logp(family(start), [0, 1, 2, 1], warn_rvs=False)
        assert np.isfinite(Examples()(logp)).all()


def test_categories_that_are_coded_from_one_get_advice():
    with pm.Model(), pytest.raises(ValueError, match=r"3 at time 2.*coded from 0"):
        dlm.LocalLevel(
            "y", W=1, family=lambda x: pm.OrderedLogistic.dist(x, [0.0, 1.0]), observed=[1, 2, 3]
        )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"family": families.Poisson}, TypeError, "brackets"),
        ({"family": "poisson"}, TypeError, "brackets"),
        ({"family": pm.math.exp}, TypeError, "univariate distribution"),
        ({"family": families.Poisson([1, 2])}, ValueError, r"exposure has shape \(2,\)"),
        ({"family": families.Poisson(-1)}, ValueError, "exposure must be at least 0"),
        ({"family": families.Poisson([1, np.nan, 1])}, ValueError, r"nan at position \[1\]"),
        ({"family": families.Binomial(3.5)}, ValueError, "n must be a whole number"),
        ({"family": families.Gamma(0)}, ValueError, "alpha must be above 0"),
        ({"W": 0}, ValueError, "No noise reaches the signal.*plain regression"),
        ({"upper": 5}, NotImplementedError, "combined with upper"),
        ({"states": "level"}, NotImplementedError, "sample_states"),
        (
            {"family": families.Gamma([1, 2, 3]), "observed": np.ones((3, 3))},
            ValueError,
            "Add an axis",
        ),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pm.Model(), pytest.raises(error, match=message):
        dlm.LocalLevel(
            "y", **{"W": 1, "family": families.Poisson(), "observed": [1, 2, 3]} | options
        )


def test_columns_that_share_all_their_noise_are_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"No noise reaches.*V must be positive"):
        dlm.DLM("y", [[1], [2]], 1, W=1, family=families.Poisson(), observed=np.ones((5, 2)))


def test_pandas_arguments_are_matched_by_their_labels():
    y = pd.DataFrame({"a": [1, 2, 0, np.nan], "b": [3, 0, 1, np.nan]}, DAYS)
    exposure = pd.DataFrame({"b": [5.0, 6, 7], "a": [1.0, 2, 3]}, DAYS[2::-1])
    with pm.Model() as model:
        family = families.NegativeBinomial(pd.Series({"b": 4.0, "a": 9.0}), exposure)
        dlm.LocalLevel("y", W=1, family=family, observed=y)
    mu, alpha = np.array([[3, 2, 1], [7, 6, 5]]), np.array([[9], [4]])
    expected = stats.nbinom.logpmf(y[:3].T, alpha, alpha / (alpha + mu)).sum()
    assert logp_and_gradient(model, np.zeros((2, 4)))[0] == pytest.approx(
        expected + 6 * stats.norm.logpdf(0)
    )
