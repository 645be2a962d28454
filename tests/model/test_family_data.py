"""A family whose data or arguments arrive or change after its model is built."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm import families
from pymc_dlm._graph.rewriting import python_function
from tests.fits import as_idata, posterior
from tests.laws import LAWS, short_series

pytestmark = pytest.mark.glue

Y = np.array([3.0, 1, 4, 1, 5, 9])
GAPPY = np.array([3.0, 1, np.nan, 1, 5, 9])
LATE = np.array([np.nan, np.nan, 4, 1, 5, 9])
QUICK = {"chains": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 0}


def logp(model, *values):
    return python_function(model.value_vars, [model.logp()])(*values)[0]


def damped(family=None, **data):
    with pm.Model() as model:
        trend = dlm.Trend(0.1, 0.1, damping=0.8)
        dlm.Structural("y", trend, family=family or families.Poisson(), **data)
    return model


@pytest.mark.parametrize("name", LAWS)
def test_observing_a_model_without_data_gives_the_model_of_those_data(name):
    y, x, family = short_series(name), np.linspace(-0.5, 1, 8), LAWS[name].family(2.0)
    observed = pm.observe(damped(family, steps=8), {"y": y})
    assert logp(observed, x) == pytest.approx(logp(damped(family, observed=y), x))


@pytest.mark.parametrize(
    ("data", "new"), [({"observed": Y}, LATE), ({"observed": LATE}, Y), ({"steps": 6}, LATE)]
)
def test_observe_cannot_move_an_anchored_start(data, new):
    model = pm.observe(damped(**data), {"y": new})
    for use in (model.logp, lambda: dlm.Auto(model=model)):
        with pytest.raises(ValueError, match=r"pm\.observe.*first value"):
            use()


def test_observe_finds_the_start_of_each_series_and_of_all_columns():
    both, x = np.array([Y, LATE]), np.zeros((2, 6))
    new = np.array([GAPPY, LATE])
    assert logp(pm.observe(damped(observed=both), {"y": new}), x) == pytest.approx(
        logp(damped(observed=new), x)
    )
    with pytest.raises(ValueError, match="first value"):
        pm.observe(damped(observed=both), {"y": both[::-1].copy()}).logp()
    with pm.Model() as model:
        dlm.DLM("y", [[1], [2]], 0.9, 1, 1, family=families.Poisson(), observed=both.T)
    assert np.isfinite(logp(pm.observe(model, {"y": both[::-1].T.copy()}), x.T))
    with pytest.raises(ValueError, match="first value"):
        pm.observe(model, {"y": np.c_[LATE, LATE]}).logp()


def test_a_value_where_a_regressor_is_missing_is_refused():
    with pm.Model() as model:
        parts = dlm.Level(0.1) + dlm.Regression(GAPPY)
        dlm.Structural("y", parts, family=families.Poisson(), observed=GAPPY)
    with pytest.raises(ValueError, match="regressor or A is missing"):
        dlm.Auto(model=pm.observe(model, {"y": Y}))


def test_set_data_moves_the_start_and_changes_the_length(caplog):
    new, x = np.r_[LATE, np.nan, 2], np.linspace(0, 1, 8)
    with pm.Model() as model:
        trend = dlm.Trend(0.1, 0.1, damping=0.8)
        family = families.Poisson(pm.Data("exposure", np.ones(6)))
        dlm.Structural("y", trend, family=family, observed=pm.Data("data", Y))
        pm.set_data({"data": new, "exposure": new / 2})
    with caplog.at_level(logging.ERROR):
        assert [x.name for x in dlm.Auto(model=model).vars] == ["y_signal"]
        found = logp(model, x)
    assert found == pytest.approx(logp(damped(families.Poisson(new / 2), observed=new), x))
    assert not caplog.records


def test_predictive_draws_after_gaps_come_in_through_set_data():
    x = np.log([5, 5, 5, 5e4, 5e4, 1e25])
    with pm.Model():
        dlm.LocalLevel("y", W=0.01, family=families.Poisson(), observed=pm.Data("data", Y))
        pm.set_data({"data": GAPPY})
        prior = pm.sample_prior_predictive(20, random_seed=0).prior_predictive["y"]
        fit = as_idata(
            posterior=posterior(y_signal=np.tile(x, (1, 20, 1))).assign_coords(
                chain=[0], draw=range(20)
            ),
            constant_data=posterior(data=GAPPY[None, None]).squeeze(),
        )
        again = pm.sample_posterior_predictive(fit, progressbar=False, **UNCOMPILED)
    assert (prior % 1 == 0).all() and 1 < prior.mean() < 10
    mean = again.posterior_predictive["y"].mean(("chain", "draw"))
    assert (np.abs(mean - np.exp(x)) <= 5 * np.exp(x / 2) / 20**0.5 + 1e-12 * np.exp(x)).all()


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        (families.Poisson, -1, "exposure must be at least 0"),
        (families.Binomial, 9.5, "n must be a whole number"),
        (families.Gamma, 0, "alpha must be above 0"),
    ],
)
def test_arguments_are_checked_again_after_set_data(family, value, message):
    with pm.Model():
        dlm.LocalLevel("y", W=0.1, family=family(pm.Data("a", np.full(6, 10.0))), observed=Y)
        pm.set_data({"a": np.full(6, float(value))})
        with pytest.raises(ValueError, match=message):
            dlm.Auto()


class Shifted(families.Family):
    def _dist(self, x, **arguments):
        return pm.Normal.dist(x + arguments["n"], 1)


def test_an_argument_of_another_family_may_be_any_number():
    x = np.linspace(0, 1, 6)
    with pm.Model() as model:
        dlm.LocalLevel("y", W=1, family=Shifted(n=-2.5), observed=Y)
        response = dlm.decompose(posterior(y_signal=x[None, None]))["response"]
    expected = stats.norm.logpdf(np.r_[np.diff(x), Y - x + 2.5]).sum()
    assert logp(model, x) == pytest.approx(expected)
    np.testing.assert_allclose(response[0, 0], x - 2.5)


def without_data(family):
    """Two observations that are unknowns, at a signal of 0."""
    with pm.Model() as model:
        dlm.LocalLevel("y", W=1, C0=1, family=family, steps=2)
    return pm.do(model, {"y_signal": np.zeros(2)})


def test_counts_without_data_can_be_sampled():
    model = without_data(families.Binomial(3))
    fit = pm.sample(200, tune=20, model=model, **QUICK, compile_kwargs={"mode": "FAST_COMPILE"})
    y = fit.posterior["y"].to_numpy()
    assert set(y.flat) == {0, 1, 2, 3}
    # The 400 values count for more than 100.
    assert abs(np.isin(y, [0, 3]).mean() - 0.25) < 4 * (0.25 * 0.75 / 100) ** 0.5


def test_values_without_data_keep_their_transform():
    model, u = without_data(lambda x: pm.Uniform.dist(x - 1, 2)), np.array([-3.0, 2])
    assert logp(model, u) == pytest.approx(stats.logistic.logpdf(u).sum())


def test_counts_outside_a_model_do_not_overflow():
    family = lambda x: pm.ZeroInflatedPoisson.dist(0.5, pt.exp(x))  # noqa: E731
    y = dlm.LocalLevel.dist(W=1e-12, m0=60, C0=1e-12, family=family, steps=40)
    y = pm.draw(y, mode="FAST_COMPILE", random_seed=0)
    np.testing.assert_allclose(np.unique(y / np.exp(60)).round(3)[[0, 1, -1]], [0, 1, 1])


def test_one_variable_may_set_both_the_signal_and_its_family():
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", shape=2)
        family = dlm.families.StudentT(4, sd[1])
        dlm.LocalLevel("y", W=sd[0] ** 2, family=family, observed=[0.5, -1.0, 2.0])
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")
    found = logp({"sd_log__": np.log([5.0, 2.0]), "y_signal": np.zeros(3)})
    assert found == pytest.approx(stats.t.logpdf([0.5, -1.0, 2.0], 4, scale=2).sum())
