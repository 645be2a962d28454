"""Separate fits of many series, and steps side by side."""

import os

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.signal import lfilter

import pymc_dlm as dlm
from pymc_dlm._steps.running.sweeps import spectral_ess

NILE = dlm.datasets.nile()
DATA = pd.DataFrame({"nile": NILE, "short": NILE[20:70], "twin": NILE, "double": 2 * NILE})
SHORT = {"draws": 50, "tune": 60, "random_seed": 1, "progressbar": False}


def build(y):
    if y.name == "fatal":
        os._exit(1)
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 0.1, 0.1), pm.InverseGamma("W", 0.1, 0.1)
        pm.Deterministic("ratio", W / V)
        dlm.LocalLevel("y", V, W, C0=1e7, observed=y)
    return model


@pytest.fixture(scope="module")
def reference():
    return dlm.fit_many(build, DATA, cores=1, **SHORT).posterior


def test_the_posterior_is_the_one_from_quadrature():
    posterior = dlm.fit_many(build, DATA[["nile"]], draws=4000, random_seed=0).posterior
    assert posterior["V"].dims == ("chain", "draw", "series")
    xr.testing.assert_allclose(posterior["ratio"], posterior["W"] / posterior["V"])
    for name, mean in {"V": 15478, "W": 1738}.items():
        draws = posterior[name].sel(series="nile").to_numpy()
        assert abs(draws.mean() - mean) < 4 * draws.std() / np.sqrt(az.ess(draws, method="mean"))


@pytest.mark.parametrize("step", [dlm.Auto, dlm.DistErrorGIS])
def test_the_compiled_loop_makes_the_same_draws_as_stepping(step):
    built = step(model=build(NILE))
    point = {"V_log__": np.array(9.0), "W_log__": np.array(7.0)}
    trace = built._run_chain(point, np.random.default_rng(0), 170, 20)
    built.set_rng(np.random.default_rng(0))
    for i in range(190):
        if i == 170:
            built.stop_tuning()
        point, _ = built.step(point)
    assert trace["W_log__"][-1] == point["W_log__"]


def test_draws_depend_on_the_seed_and_the_series_alone(reference):
    some = dlm.fit_many(build, DATA[["double", "nile"]], cores=2, **SHORT).posterior
    xr.testing.assert_equal(some, reference.sel(series=["double", "nile"]))
    assert not (reference["V"].sel(series="twin") == reference["V"].sel(series="nile")).any()


def troubled():
    return DATA.assign(fatal=NILE, bad=np.inf)[["nile", "fatal", "short", "bad", "twin", "double"]]


def assert_only_the_troubled_failed(fits, reference):
    assert set(fits.failed) == {"fatal", "bad"}
    assert "died" in fits.failed["fatal"]
    assert "observed must be finite" in fits.failed["bad"]
    xr.testing.assert_equal(fits.posterior, reference)


def test_a_bad_series_or_a_dead_worker_costs_no_other_its_result(reference):
    assert_only_the_troubled_failed(dlm.fit_many(build, troubled(), cores=2, **SHORT), reference)


def test_the_same_on_dask(reference, client):
    fits = dlm.fit_many(build, troubled(), client=client, **SHORT)
    assert_only_the_troubled_failed(fits, reference)


@pytest.mark.glue
def test_paths_of_different_lengths_and_variables_that_need_pymc():
    def with_path(y):
        with pm.Model() as model:
            dlm.LocalLevel("y", 1e-6, pm.HalfNormal("W", 1e4), observed=y, states="level")
            if len(y) < 30:
                pm.Bernoulli("coin", 0.5)
        return model

    fits = dlm.fit_many(with_path, {"early": NILE[:20], "late": NILE[10:50]}, **SHORT)
    assert not fits.failed
    level = fits.posterior["level"].mean(("chain", "draw"))
    np.testing.assert_allclose(
        level, [NILE[:20].reindex(level.time), NILE[10:50].reindex(level.time)], atol=0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": NILE.to_numpy()}, "data must be a DataFrame"),
        ({"data": DATA[["nile", "nile"]]}, "two series named 'nile'"),
        ({"draws": 0}, "draws must be an integer"),
        ({"step": None}, "step a class"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dlm.fit_many(build, **{"data": DATA, **options})


def test_spectral_ess_matches_theory_for_an_autoregression():
    n, phi = 100_000, 0.8
    chain = lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=n))
    # The delta method, from the standard error of φ.
    error = 2 / (1 + phi) ** 2 * np.sqrt((1 - phi**2) / n)
    assert abs(spectral_ess(chain) / n - (1 - phi) / (1 + phi)) < 4 * error


def test_compare_steps_ranks_the_samplers_as_theory_does():
    steps = {"state": dlm.StateSampler, "collapsed": dlm.Collapsed, "pymc": pm.Metropolis}
    table = dlm.compare_steps(steps, model=build(NILE), sweeps=1, random_seed=0)
    assert list(table.index) == [(step, name) for step in steps for name in "VW"]
    assert table.loc[("collapsed", "W"), "esp"] > 5 * table.loc[("state", "W"), "esp"]
    np.testing.assert_allclose(table["ess_per_second"] * table["seconds"], 2000 * table["esp"])


def test_a_move_that_is_left_out_is_reported_once(caplog):
    def exact(y):
        with pm.Model() as model:
            dlm.LocalLevel("y", 0.0, pm.InverseGamma("W", 2, 1e4), observed=y)
        return model

    assert not dlm.fit_many(exact, DATA, step=dlm.DistErrorGIS, **SHORT).failed
    assert caplog.text.count("leaves out 'W|dist'") == 1
