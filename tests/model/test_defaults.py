"""The priors of variances that are left out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._workflows.fitting.sampling import sample
from tests.chains import THRESHOLD, Matrices, standard_error

RNG = np.random.default_rng(0)
Y = RNG.normal(size=40).cumsum() + RNG.normal(size=40)
STEP = np.sqrt(np.mean(np.diff(Y) ** 2))


def prior_means(declare):
    with pm.Model() as model:
        declare()
    priors = [x for x in model.free_RVs if x.name != "y_signal"]
    assert all(isinstance(x.owner.op, pm.Exponential.rv_type) for x in priors)
    return {x.name: Tracer()(x.owner.inputs[-1]) for x in priors}


@pytest.mark.glue
def test_each_is_named_and_has_its_documented_size():
    parts = dlm.Trend() + dlm.Seasonal(4) + dlm.Fourier(10, 4) + dlm.AR(0.5) + dlm.Cycle(7, 0.9)
    found = prior_means(lambda: dlm.Structural("y", parts, observed=Y))
    sizes = {"noise": 1, "trend_level": 1, "trend_slope": 0.1, "seasonal": 0.3, "fourier": 0.05}
    sizes |= {"ar": 1, "cycle": 1}
    assert found == pytest.approx({f"y_{name}_sd": x * STEP for name, x in sizes.items()})


def test_only_what_is_left_out_gets_a_prior():
    parts = dlm.Trend(W_slope=0) + dlm.Regression(Y[::-1])
    assert list(prior_means(lambda: dlm.Structural("y", parts, 1, observed=Y))) == [
        "y_trend_level_sd"
    ]
    counts = {"family": dlm.families.Poisson(), "observed": [1, 0, 3]}
    with pm.Model() as model:
        dlm.LocalLevel("y", **counts)
    assert [x.name for x in model.free_RVs] == ["y_level_sd", "y_signal"]


def test_each_series_and_column_has_its_own_scale_and_gaps_are_skipped():
    data = pd.DataFrame({"a": [*Y, np.nan], "b": [np.nan, *(1000 * Y)]})
    found = prior_means(lambda: dlm.LocalLevel("y", observed=data))
    assert_allclose([found["y_noise_sd"], found["y_level_sd"]], [[STEP, 1000 * STEP]] * 2)
    found = prior_means(lambda: dlm.DLM("y", np.diag([1, 10]), np.eye(2), observed=data))
    assert_allclose(found["y_noise_sd"], [STEP, 1000 * STEP])
    assert_allclose(found["y_state_sd"], [STEP, 100 * STEP])


def test_a_general_trend_gets_the_priors_of_the_component():
    found = prior_means(lambda: dlm.DLM("y", [1, 0], [[1, 1], [0, 1]], observed=Y))
    assert_allclose(found["y_state_sd"], [STEP, 0.1 * STEP])


def test_with_boxcox_the_scale_is_that_of_the_transformed_data():
    found = prior_means(lambda: dlm.LocalLevel("y", observed=(Y / 2 + 50) ** 2, boxcox=0.5))
    assert found["y_noise_sd"] == pytest.approx(STEP)


@pytest.mark.parametrize(("unit", "step"), [(1e-7, dlm.Auto), (1e9, dlm.DistErrorGIS)])
def test_the_posterior_is_that_from_quadrature_in_any_units(unit, step):
    sd = np.stack(np.meshgrid(*[np.arange(0.01, 4, 0.02)] * 2)).reshape(2, -1)
    V, W = sd[..., None, None] ** 2
    logp = Matrices(np.eye(1), np.eye(1), V, W).loglik(Y[:, None]) - sd.sum(0) / STEP
    expected = np.average(sd, 1, np.exp(logp - logp.max()))
    with pm.Model() as model:
        dlm.LocalLevel("y", observed=unit * (Y + 50))
        posterior = sample(model, step(), 4000, 300, 1, np.random.default_rng(1)).posterior
    for name, mean in zip(["y_noise_sd", "y_level_sd"], expected, strict=True):
        draws = posterior[name].to_numpy()[0] / unit
        assert abs(draws.mean() - mean) < THRESHOLD * standard_error(draws)


def test_one_component_serves_two_models():
    level = dlm.Level()
    first, second = (
        prior_means(lambda y=y: dlm.Structural("y", level, 1, observed=y)) for y in (Y, 2 * Y)
    )
    assert second["y_level_sd"] == pytest.approx(2 * first["y_level_sd"])


@pytest.mark.glue
@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: dlm.LocalLevel("y", observed=np.ones(5)), "does not vary"),
        (lambda: dlm.LocalLevel("y", 1, steps=5), "W must be given here"),
        (lambda: dlm.LocalLevel.dist(W=1, steps=5), "V must be given here"),
        (lambda: dlm.DLM("y", 1, 1, time_varying="V", observed=Y), "V is named in time_varying"),
        (lambda: dlm.DLM("y", [1, 0], np.eye(2), C0=1, observed=Y), "state 1 never reaches"),
        (lambda: dlm.Structural("y", dlm.Level() + dlm.Trend(), observed=Y), "diffuse"),
        (lambda: dlm.LocalLevel("taken", observed=Y), "'taken_level_sd', which the model already"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_the_model_alone(declare, message):
    with pm.Model() as model:
        pm.HalfNormal("taken_level_sd")
        with pytest.raises((TypeError, ValueError), match=message):
            declare()
    assert list(model.named_vars) == ["taken_level_sd"]


def test_a_series_that_does_not_vary_is_named_with_advice_for_a_batch():
    stores = pd.DataFrame({"north": Y, "south": 0.0, "new": np.r_[np.full(39, np.nan), 1]})
    message = r"observed\['south'\] does not vary.*1 more\. Drop the series.*forecast_many"
    with pm.Model(), pytest.raises(ValueError, match=message):
        dlm.LocalLevel("y", observed=stores)
    with pm.Model(), pytest.raises(ValueError, match=r"observed\['south'\].*Drop such columns"):
        dlm.DLM("y", np.eye(3), np.eye(3), observed=stores)
