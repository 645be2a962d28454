"""Data that change after the model is built."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dlm as dlm
from tests.fits import fixed

Y = np.exp(np.random.default_rng(0).normal(size=30))
GAP = np.arange(30) == 4
HIDDEN, GAPPY = np.ma.masked_array(np.where(GAP, 1e3, Y), GAP), np.where(GAP, np.nan, Y)
BACKENDS = ["FAST_COMPILE", "NUMBA"]


def loglik(y):
    return dlm.kalman_filter(y, 1, 1, 1.0, 0.1).loglik


@pytest.mark.glue
@pytest.mark.parametrize("mode", BACKENDS)
@pytest.mark.parametrize("of", [lambda x: x, np.log], ids=["data", "expression"])
def test_masked_values_are_gaps_in_a_copy_and_in_a_function_compiled_before(of, mode):
    with pm.Model() as model:
        data = pm.Data("data", Y)
        before = set(vars(data)), type(data)
        dlm.LocalLevel("y", 1.0, 0.1, observed=of(data))
    assert (set(vars(data)), type(data)) == before
    copy = model.copy()
    early = copy.compile_logp(mode=mode)
    for values in (HIDDEN, GAPPY):
        pm.set_data({"data": values}, model=copy)
        assert early({}) == pytest.approx(loglik(of(GAPPY)))
        assert np.isnan(dlm.residuals(None, model=copy)[0, 0, 4])
    pm.set_data({"data": HIDDEN}, model=copy)
    assert copy.compile_logp(mode=mode)({}) == pytest.approx(loglik(of(GAPPY)))
    assert model.compile_logp(mode=mode)({}) == pytest.approx(loglik(of(Y)))
    assert HIDDEN.data[4] == 1e3


@pytest.mark.glue
def test_masked_values_are_gaps_for_integers_regressors_and_pm_observe():
    counts = np.arange(30) % 7
    with pm.Model() as model:
        parts = dlm.Regression(pm.Data("X", Y), W=0.1)
        dlm.Structural("y", parts, 1.0, observed=pm.Data("data", counts))
        pm.set_data({"data": np.ma.masked_array(counts, GAP), "X": HIDDEN})
    y, F = np.where(GAP, np.nan, counts), Y[:, None, None]
    expected = dlm.kalman_filter(y, F, 1, 1.0, 0.1, time_varying="F").loglik
    assert model.compile_logp()({}) == pytest.approx(expected)
    with pm.Model() as model:
        dlm.LocalLevel("y", 1.0, 0.1, steps=30)
    assert pm.observe(model, {"y": HIDDEN}).compile_logp()({}) == pytest.approx(loglik(GAPPY))


def test_masked_values_are_gaps_for_nutpie():
    draws = []
    for values in (HIDDEN, GAPPY):
        with pm.Model() as model:
            dlm.LocalLevel("y", pm.HalfNormal("V"), 0.1, observed=pm.Data("data", Y))
            pm.set_data({"data": values})
        compiled = nutpie.compile_pymc_model(model)
        trace = nutpie.sample(compiled, draws=5, tune=20, chains=1, seed=0, progress_bar=False)
        draws.append(trace.posterior["V"])
    np.testing.assert_array_equal(*draws)


def batch(count):
    data = pm.Data("data", np.tile(Y, (4, 1)))
    dlm.LocalLevel("y", 1.0, pm.HalfNormal("W", shape=4), observed=data)
    return {"data": np.tile(Y, (count, 1))}


def regressors():
    parts = dlm.Regression(pm.Data("X", np.stack([Y, Y**2], 1)), W=pm.HalfNormal("W", shape=2))
    dlm.Structural("y", parts, 1.0, observed=Y)
    return {"X": Y[:, None]}


def columns():
    data = pm.Data("data", np.stack([Y, Y], 1))
    dlm.DLM("y", np.eye(2), np.eye(2), 1, pm.HalfNormal("W", shape=2), observed=data)
    return {"data": np.stack([Y, Y, Y], 1)}


def start():
    dlm.DLM(
        "y",
        [1, 1],
        np.eye(2),
        1,
        pm.HalfNormal("W", shape=2),
        m0=pm.Data("m0", np.ones(2)),
        C0=1,
        observed=Y,
    )
    return {"m0": np.ones(5)}


@pytest.mark.glue
@pytest.mark.parametrize(
    "declare", [lambda: batch(2), lambda: batch(6), regressors, columns, start]
)
def test_a_shape_that_no_longer_fits_is_refused_everywhere(declare):
    with pm.Model() as model:
        new = declare()
        point, step, logp = model.initial_point(), dlm.Auto(), model.compile_logp()
        pm.set_data(new)
        for use in (
            dlm.DistErrorGIS,
            lambda: step.step(point),
            lambda: dlm.sample_states(fixed(W=np.exp(point["W_log__"]))),
        ):
            with pytest.raises(ValueError, match=r"[Bb]uild a new model"):
                use()
        with pytest.raises((ValueError, AssertionError)):
            logp(point)


@pytest.mark.glue
def test_the_number_of_series_may_change_where_they_share_their_parameters():
    with pm.Model() as model:
        dlm.LocalLevel("y", 1.0, pm.HalfNormal("W"), observed=pm.Data("data", np.tile(Y, (4, 1))))
        step = dlm.Auto()
        pm.set_data({"data": np.tile(Y, (2, 1))})
    with pm.Model() as fresh:
        dlm.LocalLevel("y", 1.0, pm.HalfNormal("W"), observed=np.tile(Y, (2, 1)))
    found = []
    for built in (step, dlm.Auto(model=fresh)):
        built.set_rng(np.random.default_rng(0))
        found.append(built.step(model.initial_point())[0])
    assert found[0] == found[1]


def censored(y):
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.HalfNormal("V"), 0.1, lower=0.5, observed=y)
    return model


@pytest.mark.glue
@pytest.mark.parametrize("old", [Y.clip(0.5), Y + 1], ids=["others were censored", "none were"])
def test_observe_cannot_change_which_values_are_censored(old):
    with pm.observe(censored(old), {"y": Y[::-1].clip(0.5)}) as model:
        point = model.initial_point()
        for use in (
            dlm.Auto,
            lambda: model.compile_logp(mode="FAST_COMPILE")(point),
            lambda: dlm.residuals(fixed(V=1.0)),
        ):
            with pytest.raises(ValueError, match="new model"):
                use()


@pytest.mark.glue
def test_observe_may_change_the_other_values():
    new = np.where(Y > 0.5, 2 * Y, 0.5)
    models = pm.observe(censored(Y.clip(0.5)), {"y": new}), censored(new)
    point = models[1].initial_point()
    found = [model.compile_logp(mode="FAST_COMPILE")(point) for model in models]
    assert found[0] == pytest.approx(found[1])
    draws = [dlm.Auto(model=model, rng=0).step(point)[0]["V_log__"] for model in models]
    assert draws[0] == draws[1]


@pytest.mark.glue
def test_observe_cannot_move_the_anchor_of_a_path():
    with pm.Model() as model:
        dlm.DLM("y", 1, pt.sigmoid(pm.Normal("x")), 1, 1, observed=Y, states="path")
    with pytest.raises(ValueError, match="path that starts where the old data do"):
        dlm.Auto(model=pm.observe(model, {"y": np.append(np.nan, Y[1:])}))
