"""Forecasts from earlier times."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm._workflows.backtest import crps

NILE = dlm.datasets.nile()
FORECAST = ["cutoff", "horizon", "time", "mean", "lower", "upper"]
QUIET = {"random_seed": 0, "progressbar": False}


def known(y):
    with pm.Model() as model:
        dlm.LocalLevel("y", 15_099, 1_469, observed=y)
    return model


def test_no_later_value_can_change_an_earlier_forecast():
    y = dlm.datasets.co2()["1990":"1995"] - 340
    first = dlm.backtest(dlm.auto_model, y, horizon=6, cutoffs=3, **QUIET)
    cutoff = first["cutoff"].unique()[1]
    # These values would change the transform, the family and every scale.
    changed = y.where(y.index <= cutoff, np.resize([0, 1e6, np.nan], len(y)))
    second = dlm.backtest(dlm.auto_model, changed, horizon=6, cutoffs=3, **QUIET)
    pd.testing.assert_frame_equal(first[FORECAST][:12], second[FORECAST][:12], check_exact=True)
    assert (first["mean"] != second["mean"])[12:].all()


def test_build_gets_a_copy_of_the_past_alone():
    given, y = [], NILE.copy()

    def build(past):
        given.append(past)
        return known(past)

    dlm.backtest(build, y, horizon=4, cutoffs=3, **QUIET)
    assert [x.index[-1] for x in given] == [1958, 1962, 1966]
    assert not any(np.shares_memory(x.to_numpy(), y.to_numpy()) for x in given)


@pytest.mark.glue
def test_the_table_matches_the_kalman_filter():
    y, n = NILE.mask(NILE.index == 1902), 20_000
    table = dlm.backtest(known, y, horizon=3, cutoffs=[1950, 1900], draws=n // 4, **QUIET)
    assert table["time"].tolist() == [1901, 1902, 1903, 1951, 1952, 1953]
    assert_allclose(table["actual"], y[table["time"]])
    filtered, rows = dlm.kalman_filter(y, 1, 1, 15_099, 1_469), table["cutoff"] - 1871
    mean = filtered.mean[rows, 0]
    sd = np.sqrt(filtered.cov[rows, 0, 0] + 1_469 * table["horizon"] + 15_099)
    z = (table["actual"] - mean) / sd
    score = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    # A normal's 5% point has 2.11 times the standard error of its mean.
    error = 5 * sd.max() / np.sqrt(n)
    assert_allclose(table[["mean", "crps"]].T, [mean, score], atol=error)
    bounds = [mean - 1.645 * sd, mean + 1.645 * sd]
    assert_allclose(table[["lower", "upper"]].T, bounds, atol=2.11 * error)


def test_cutoffs_keep_to_the_stretch_that_has_values():
    y = NILE.where((NILE.index > 1940) & (NILE.index <= 1960))
    padded = dlm.backtest(known, y, horizon=4, cutoffs=3, **QUIET)
    assert padded["cutoff"].unique().tolist() == [1950, 1953, 1956]
    with pytest.raises(ValueError, match="first value at 1941"):
        dlm.backtest(known, y, horizon=4, cutoffs=[1930], **QUIET)


def test_a_skip_among_the_scored_rows_is_refused_unless_it_is_meant():
    def level(y, irregular=False):
        with pm.Model() as model:
            dlm.LocalLevel("y", 15_099, 1_469, observed=y, irregular=irregular)
        return model

    y, options = NILE.drop(1969), {"horizon": 3, "cutoffs": 1, **QUIET}
    with pytest.raises(ValueError, match=r"followed by 1969.*pass irregular=True"):
        dlm.backtest(level, y, **options)
    with pytest.raises(ValueError, match="give the model in build irregular=True"):
        dlm.backtest(known, y, **options)
    with pytest.warns(UserWarning, match="followed by 1969"):
        dlm.backtest(lambda y: known(y.to_numpy()), y, **options)
    meant = dlm.backtest(level, y.drop(1900), irregular=True, **options)
    assert meant["time"].tolist() == [1967, 1968, 1970]
    assert meant.equals(dlm.backtest(lambda y: level(y, True), y.drop(1900), **options))


def test_regressors_that_stop_short_get_advice_for_build():
    def build(y):
        with pm.Model() as model:
            dlm.Structural("y", dlm.Level(1) + dlm.Regression(np.sqrt(y.index)), 1, observed=y)
        return model

    with pytest.raises(ValueError, match="In build, give each Regression"):
        dlm.backtest(build, NILE, horizon=2, **QUIET)


def test_crps_is_the_mean_over_pairs():
    draws = np.random.default_rng(0).poisson(2, 30)
    spread = np.abs(draws[:, None] - draws).sum() / (30 * 29)
    assert crps(draws[:, None], np.ones(1)) == pytest.approx(np.abs(draws - 1).mean() - spread / 2)


@pytest.mark.parametrize("horizon", [1, 4])
def test_the_plot_draws_each_forecast_and_the_scores(horizon):
    table = dlm.backtest(known, NILE, horizon=horizon, cutoffs=2, **QUIET)
    left, right = dlm.plot_backtest(table)
    assert_allclose(np.concatenate([x.get_ydata() for x in left.lines[:2]]), table["mean"])
    assert_allclose(right.lines[0].get_ydata(), table["crps"].to_numpy().reshape(2, -1).mean(0))
    plt.close("all")


def test_a_fit_that_has_not_converged_warns():
    with pytest.warns(UserWarning, match="has not converged"):
        dlm.backtest(dlm.auto_model, NILE, horizon=1, draws=8, tune=0, **QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"build": lambda y: known(NILE)}, "must observe the y that it is given"),
        ({"build": lambda y: known(np.log(y))}, "use boxcox="),
        ({"build": lambda y: None}, "must return a pm.Model"),
        ({"horizon": 0}, "horizon must be"),
        ({"cutoffs": 1950}, "too few for 1950 cutoffs"),
        ({"cutoffs": [1969]}, "3 rows after it"),
        ({"cutoffs": [1950, 1950]}, "different rows"),
        ({"prob": 90}, "prob must lie"),
        ({"draws": 2}, "draws must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dlm.backtest(**{"build": known, "y": NILE, "horizon": 3, **QUIET, **options})


def ragged_table():
    values = np.random.default_rng(0).normal(size=(36, 3)) * [1, 2, 3] + [0, 10, 20]
    months = pd.period_range("2001-01", periods=36, freq="M")
    table = pd.DataFrame(values, index=months, columns=["jobs", "sales", "gdp"])
    table.loc[months.month % 3 > 0, "gdp"] = np.nan
    table.iloc[-2:, 1] = np.nan
    return table


def known_var(y):
    phi = np.array([[[0.6, 0.2, 0], [0, 0.5, 0.1], [0.3, 0, 0.4]]])
    with pm.Model() as model:
        dlm.VAR(
            "y",
            1,
            phi=phi,
            intercept=(np.eye(3) - phi[0]) @ [0, 10, 20],
            W=[1, 4, 9],
            coarse={"gdp": "mean"},
            observed=y,
        )
    return model


@pytest.mark.glue
def test_each_column_of_a_table_is_scored_as_its_own_refit_would_be():
    y, n = ragged_table(), 4000
    table = dlm.backtest(known_var, y, horizon=3, cutoffs=2, draws=n // 4, **QUIET)
    assert len(table) == 2 * 3 * 3
    assert table["crps"].isna().equals(table["actual"].isna())
    for (cutoff, column), rows in table.groupby(["cutoff", "column"]):
        with known_var(y[:cutoff]):
            ahead = dlm.forecast(None, 3, draws=n, random_seed=1, progressbar=False)
        draws = ahead["observations"].sel(column=column).to_numpy().reshape(n, 3)
        assert_allclose(rows["actual"], y.loc[rows["time"], column])
        assert (abs(rows["mean"] - draws.mean(0)) < 4 * draws.std(0) * np.sqrt(2 / n)).all()
    with pytest.raises(ValueError, match="several columns"):
        dlm.plot_backtest(table)


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match="as a batch of series"):
        dlm.backtest(known, ragged_table(), horizon=3, cutoffs=2, **QUIET)
