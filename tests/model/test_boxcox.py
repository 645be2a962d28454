"""`boxcox=`, against a dense normal density and against models of the transformed data."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_dlm as dlm
from pymc_dlm._workflows.fitting.sampling import sample
from tests.fits import as_idata, jittered

Y = np.array([5.0, 7, np.nan, 6, 9, 12, 10, 11])
SEEN = ~np.isnan(Y)


def level(y, **options):
    with pm.Model() as model:
        data = y
        if options.pop("changes", False):
            data = pm.Data("data", np.ones_like(y))
            pm.set_data({"data": y})
        dlm.LocalLevel("y", pm.HalfNormal("V"), 0.02, m0=1, C0=4, observed=data, **options)
    return model


def pair(power):
    return level(Y, boxcox=power), level(special.boxcox(Y, power))


@pytest.mark.glue
@pytest.mark.parametrize(("power", "changes"), [(0, False), (0.5, True), (-0.3, False)])
def test_the_density_has_the_jacobian(power, changes):
    model, t = level(Y, boxcox=power, changes=changes), np.flatnonzero(SEEN) + 1
    cov = 4 + 0.02 * np.minimum.outer(t, t) + 0.3 * np.eye(len(t))
    y, h = Y[SEEN], 1e-5
    slopes = (special.boxcox(y + h, power) - special.boxcox(y - h, power)) / (2 * h)
    expected = stats.multivariate_normal(np.ones(len(t)), cov).logpdf(special.boxcox(y, power))
    logp = model.compile_fn(model.observedlogp, mode="FAST_COMPILE")
    assert logp({"V_log__": np.log(0.3)}) == pytest.approx(expected + np.log(slopes).sum())


def test_a_step_draws_as_on_the_transformed_data():
    models = [*pair(0.5), level(Y, boxcox=0.5, changes=True)]
    draws = [
        sample(x, dlm.StateSampler(model=x), 20, 0, 1, np.random.default_rng(0)).posterior["V"]
        for x in models
    ]
    assert_allclose(draws[::2], [draws[1]] * 2)


@pytest.mark.parametrize("power", [0, 0.5])
def test_results_come_back_in_the_datas_units(power):
    fit, models = jittered(V=0.05), pair(power)
    ours, plain = (dlm.forecast(fit, 3, model=x, random_seed=0) for x in models)
    assert_allclose(ours["observations"], special.inv_boxcox(plain["observations"], power))
    assert_allclose(ours["states"], plain["states"])
    ours, plain = (dlm.decompose(fit, model=x, random_seed=0) for x in models)
    assert_allclose(ours["response"], special.inv_boxcox(plain["fitted"], power))
    assert_allclose(*(dlm.residuals(fit, model=x) for x in models))
    ours, plain = (dlm.log_likelihood(as_idata(posterior=fit), model=x) for x in models)
    gaps = ours.log_likelihood["y"] - plain.log_likelihood["y"]
    assert_allclose(gaps[0, 0], (power - 1) * np.log(Y[SEEN]))


@pytest.mark.glue
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_forward_draws_are_in_the_datas_units_and_stop_at_zero(mode):
    ours, plain = (
        pm.draw(
            dlm.LocalLevel.dist(4, 0.01, m0=-2, C0=0.1, steps=50, **x), random_seed=0, mode=mode
        )
        for x in ({"boxcox": 0.5}, {})
    )
    assert 0 < (plain < -2).sum() < 50
    assert_allclose(ours, np.maximum(1 + plain / 2, 0) ** 2)


def test_a_value_without_a_transform_has_no_density():
    logp = pm.logp(dlm.LocalLevel.dist(1, 1, steps=3, boxcox=0), [1.0, -1.0, 2.0])
    assert logp.eval(mode="FAST_COMPILE") == -np.inf


@pytest.mark.glue
def test_new_data_without_a_transform_are_refused():
    with level(Y, boxcox=0, changes=True):
        step = dlm.Auto()
        pm.set_data({"data": Y - 8})
        with pytest.raises(ValueError, match="boxcox needs data above 0"):
            step.step({"V_log__": np.array(0.0)})
        with pytest.raises(ValueError, match="boxcox needs data above 0"):
            dlm.forecast(jittered(V=1), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": Y - 6}, "observed has -1 at time 0"),
        ({"boxcox": "log"}, "one known number"),
        ({"boxcox": True}, "one known number"),
        ({"upper": 12}, "cannot be combined with lower or upper"),
        ({"family": dlm.families.Poisson()}, "cannot be combined with boxcox"),
        ({"observed": None, "steps": 3}, "boxcox needs observed data"),
    ],
)
def test_bad_arguments_are_named(options, message):
    errors = TypeError, ValueError, NotImplementedError
    with pm.Model(), pytest.raises(errors, match=message):
        dlm.LocalLevel("y", 1, 1, **{"observed": Y, "boxcox": 0, **options})
