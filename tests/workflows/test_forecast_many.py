"""Forecasts of many series."""

import os

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_dlm as dlm
from pymc_dlm._workflows.fitting import predicting
from pymc_dlm._workflows.fitting.convergence import Convergence

MACRO = dlm.datasets.macro()
DATA = {"infl": MACRO["infl"][-40:], "unemp": MACRO["unemp"][-50:-10], "short": MACRO["infl"][:3]}
TROUBLED = {"fatal": MACRO["cpi"], **DATA, "bad": MACRO["infl"] * np.inf}
QUIET = {"random_seed": 0, "progressbar": False}


def build(y):
    if y.name == "cpi":
        os._exit(1)
    return dlm.auto_model(y)


@pytest.fixture(scope="module")
def reference():
    return dlm.forecast_many(DATA, 2, cores=1, **QUIET).table


def assert_only_the_troubled_failed(result, reference):
    assert list(result.failed) == ["fatal", "bad"]
    assert "died" in result.failed["fatal"]
    assert "must be finite" in result.failed["bad"]
    assert_frame_equal(result.table, reference, check_exact=True)


@pytest.mark.glue
def test_each_series_continues_its_own_index(reference):
    assert list(reference) == ["series", "time", "mean", "rhat", "q0.05", "q0.5", "q0.95"]
    assert reference["series"].tolist() == np.repeat(list(DATA), 2).tolist()
    assert reference["time"][2:].tolist() == [*MACRO.index[-10:-8], *MACRO.index[3:5]]
    assert reference["rhat"].between(0.99, 1.05).all()


def test_the_summaries_match_the_kalman_filter():
    def known(y):
        with pm.Model() as model:
            dlm.LocalLevel("y", 2, 1, observed=y)
        return model

    y, options = DATA["infl"].to_numpy(), {"quantiles": [0.1587], "draws": 5000}
    table = dlm.forecast_many({"y": y}, 2, build=known, **options, **QUIET).table
    filtered = dlm.kalman_filter(y, 1, 1, 2, 1)
    mean, sd = filtered.mean[-1, 0], np.sqrt(filtered.cov[-1, 0, 0] + 2 + np.array([1, 2]))
    assert table["time"].tolist() == [40, 41]
    # That quantile has 1.51 times the standard error of the mean.
    error = 5 * sd.max() / np.sqrt(20_000)
    assert_allclose(table["mean"], mean, atol=error)
    assert_allclose(table["q0.1587"], mean - sd, atol=1.51 * error)


@pytest.mark.glue
def test_a_long_table_in_any_order_gives_the_same(reference):
    long = pd.concat(DATA, names=["unique_id", "ds"]).rename("y").reset_index()
    table = dlm.forecast_many(long.sample(frac=1, random_state=0), 2, cores=2, **QUIET).table
    assert_frame_equal(table.set_index("series").loc[list(DATA)].reset_index(), reference)


def test_a_bad_series_or_a_dead_worker_costs_no_other_its_result(reference, capsys):
    result = dlm.forecast_many(TROUBLED, 2, build=build, cores=2, random_seed=0)
    assert_only_the_troubled_failed(result, reference)
    assert "5/5" in capsys.readouterr().out


def test_the_same_on_dask(reference, client):
    result = dlm.forecast_many(TROUBLED, 2, build=build, client=client, **QUIET)
    assert_only_the_troubled_failed(result, reference)


def test_a_doubtful_fit_is_run_again_for_longer(monkeypatch):
    def better_with_more_draws(prediction):
        return Convergence(rhat=30 / prediction.posterior.sizes["draw"])

    monkeypatch.setattr(predicting.Prediction, "convergence", better_with_more_draws)
    model, rng = dlm.auto_model(DATA["short"]), np.random.default_rng(0)
    for draws, kept in ((30, 30), (20, 60)):
        found = predicting.predict_with_retry(model, 1, None, predicting.Effort(draws, 10), rng)
        assert found.convergence.rhat == 30 / kept


def test_a_fit_in_which_nothing_varies_has_a_forecast_but_no_rhat():
    def never_sells(y):
        with pm.Model() as model:
            level = dlm.Level(0.01, m0=-30.0, C0=1.0)
            dlm.Structural("y", level, family=dlm.families.Poisson(), observed=y)
        return model

    result = dlm.forecast_many({"a": np.zeros(30)}, 2, build=never_sells, cores=1, **QUIET)
    assert not result.failed
    assert result.table["mean"].tolist() == [0, 0]
    assert result.table["rhat"].isna().all()


def test_rhat_sees_a_lone_chain_that_moves():
    with pm.Model() as model:
        dlm.LocalLevel("y", observed=DATA["infl"])
    found = predicting.predict(
        model, 1, None, predicting.Effort(401, 200), np.random.default_rng(0)
    )
    assert found.convergence().rhat < 1.05
    found.posterior["y_noise_sd"][0, -100:] *= 2
    assert found.convergence().rhat > 1.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"quantiles": [0.5, 95]}, "quantiles must lie"),
        ({"quantiles": [0.5, 0.5]}, "must all differ"),
        ({"period": -1}, "period must be"),
        ({"period": 4, "build": build}, "period is for the default model"),
        ({"data": pd.DataFrame({"unique_id": [1], "ds": 1, "y": 1, "x": 1})}, "just the columns"),
        ({"data": pd.DataFrame({"unique_id": [None], "ds": 1, "y": 1})}, "no unique_id in row 0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dlm.forecast_many(**{"data": DATA, "steps": 1, **options})
