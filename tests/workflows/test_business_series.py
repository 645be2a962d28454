"""`auto_model` on series with zeros and peaks, whose true means are known."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_dlm as dlm
from benchmarks.shapes import SHAPES, make_case, score
from pymc_dlm._compat import group_of
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._model.variable import inputs_of
from pymc_dlm._posterior.fit import Fit
from pymc_dlm._workflows.fitting.predicting import Effort, predict, quantiles_of
from tests.chains import Matrices
from tests.fits import fixed


def dated(values, freq="MS", start="2020-01-01"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq), float)


def draws_of(model, steps):
    return predict(
        model, steps, None, Effort(100, 100, forecasts_per_draw=20), np.random.default_rng(0)
    ).pooled()


def ahead(y, steps, *X, **options):
    return draws_of(dlm.auto_model(y, *X, **options), steps)


def poisson(mean, n=None, seed=0):
    return 1.0 * np.random.default_rng(seed).poisson(mean, n)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_sample_of_each_shape_has_its_mean_and_its_coverage(shape):
    scores = []
    for seed in range(3):
        case = make_case(shape, seed)
        draws = draws_of(case.build(case.past), len(case.actual))
        assert draws.min() >= 0
        scores.append(score(case, draws.mean(0), *quantiles_of(draws, [0.05, 0.95])))
    ratios, coverages = np.transpose(scores)
    # The targets are for many series, so three get two standard errors. One wild series would make
    # its own error huge, and coverage is at least as uncertain as that of independent values.
    error = min(stats.sem(ratios), 0.5)
    assert 0.7 - 2 * error < ratios.mean() < 1.4 + 2 * error
    error = max(stats.sem(coverages), np.sqrt(0.8 * 0.2 / (3 * len(case.actual))))
    assert coverages.mean() > 0.8 - 2 * error


def test_packs_are_forecast_in_packs_at_their_rate():
    y = 250 * (poisson(0.7, 120) + 1) * (np.arange(120) ** 2 % 11 < 2)
    draws = ahead(y, 6)
    assert not (draws % 250).any()
    assert draws.mean() == pytest.approx(y.mean(), rel=0.2)


@pytest.mark.parametrize("zeros", [slice(0, 20), slice(18, 27)])
def test_a_launch_or_an_old_closure_is_forecast_as_a_gap_would_be(zeros):
    y = dated(poisson(900 + 200 * np.cos(np.arange(60) * np.pi / 6)))
    found = []
    for value in (0, np.nan):
        y.iloc[zeros] = value
        found.append(np.quantile(ahead(y, 6), [0.1, 0.5, 0.9], 0))
    assert_allclose(*found, rtol=0.02)


def test_the_longer_the_last_zeros_run_the_likelier_a_withdrawal():
    chances = [(ahead(np.r_[poisson(500, 40), [0] * k], 1) > 0).mean() for k in (0, 1, 4, 15)]
    assert chances[0] == 1
    assert (np.diff(chances) < 0).all()
    assert chances[-1] < 0.05


def test_a_regressor_can_close_the_shop():
    is_open = dated(np.arange(130) ** 2 % 13 > 2, "D").to_frame("open")
    y = (is_open["open"] * poisson(80, 130))[:120]
    assert_allclose(ahead(y, 10, is_open).mean(0), 80 * is_open["open"][120:], atol=8)


@pytest.mark.parametrize("change", ["one more zero", "not whole"])
def test_inputs_that_nearly_agree_get_forecasts_that_nearly_agree(change):
    y = poisson(40, 50)
    y[[3, 17, 29, 38]] = 0
    other = y * 1.001 if change == "not whole" else np.where(np.arange(50) == 9, 0, y)
    assert ahead(other, 6).mean() == pytest.approx(ahead(y, 6).mean(), rel=0.05)


def test_a_yearly_season_does_not_arrive_with_one_more_row():
    y = dated(100 + 20 * np.sin(np.arange(101) * 2 * np.pi / 52.18) + poisson(9, 101), "W")
    first, second = (ahead(y[start:], 20).mean(0) for start in (1, 2))
    assert_allclose(first, second, atol=2)


@pytest.mark.parametrize(
    ("freq", "n", "is_peak"),
    [
        ("W-MON", 200, lambda t: (t.month == 11) & (t.day >= 20) & (t.day < 27)),
        ("B", 150, lambda t: t.is_month_end),
        ("D", 150, lambda t: t.day == 15),
        ("D", 760, lambda t: (t.month == 2) & (t.day == 14)),
    ],
)
def test_a_short_peak_keeps_its_place_and_size(freq, n, is_peak):
    times = pd.date_range("2020-01-01", periods=n + 25, freq=freq)
    mean = 200 + 400 * is_peak(times)
    assert mean[n:].max() == 600
    found = ahead(pd.Series(poisson(mean[:n]), times[:n]), 25).mean(0)
    assert found.argmax() == mean[n:].argmax()
    assert found.sum() == pytest.approx(mean[n:].sum(), rel=0.04)
    assert found.max() > 400


@pytest.mark.parametrize("size", [1, 1e5])
def test_a_new_or_a_repeated_regressor_does_not_inflate_a_mean_on_a_log_scale(size):
    rng = np.random.default_rng(0)
    y = dated(np.exp(np.arange(80) / 8 + 0.1 * rng.normal(size=80)))
    past = 1.0 * (np.arange(82) % 9 == 4)
    X = pd.DataFrame({"new": 0.0, "old": past, "twin": past}, dated(past).index)
    usual = ahead(y, 2, X).mean(0)
    X.iloc[80, 0], X.iloc[81, 1] = size, 1
    assert_allclose(ahead(y, 2, X).mean(0), usual, rtol=0.15)


@pytest.mark.parametrize(
    ("freq", "start", "end", "is_open"),
    [
        ("D", "2021", "2023-12-20", lambda t: (t.month != 12) | (t.day < 24)),
        ("D", "2021", "2023-12-31", lambda t: (t.month != 12) | (t.day < 24)),
        ("D", "2021", "2023-04-25", lambda t: (t.month != 5) | (t.day != 1)),
        ("D", "2023", "2023-10-28", lambda t: t.day == 1),
        ("B", "2023", "2023-10-20", lambda t: t.is_month_end),
        ("W", "2019", "2023-11-15", lambda t: (t.month != 12) | (t.day < 25)),
    ],
)
def test_zeros_that_follow_the_calendar_come_back_on_their_dates(freq, start, end, is_open):
    past = pd.date_range(start, end, freq=freq)
    times = pd.date_range(start, periods=len(past) + 14, freq=freq)
    y = pd.Series(is_open(times) * poisson(300, len(times)), times)
    occurrence = Fit(None, dlm.auto_model(y[:-14]), None).labels.occurrence
    chances = occurrence.draw(times[-14:], np.empty((14, 0)), 2000, np.random.default_rng(0))
    assert_allclose(chances.mean(0), is_open(times)[-14:], atol=0.15)


@pytest.mark.parametrize("once", [9.99, 9.99 + 2e-15, 9.98, 9.9])
def test_a_regressor_that_hardly_varied_is_like_one_that_never_did(once):
    price = np.r_[[9.99] * 20, once, [9.99] * 39, 11, 11]
    draws = ahead(dated(poisson(50, 60), "YS"), 2, dated(price, "YS"))
    assert_allclose(np.quantile(draws, [0.05, 0.5, 0.95]), [38, 50, 62], atol=6)


def test_a_small_variation_with_a_clear_effect_is_still_learnt():
    rng = np.random.default_rng(0)
    x = dated(1000 + rng.normal(size=62), "YS")
    y = 50 + 8 * (x - 1000) + rng.normal(size=62)
    assert_allclose(ahead(y[:60], 2, x).mean(0), y[60:], atol=3)


@pytest.mark.parametrize("floor", [0, 0.01, 1])
def test_lumpy_demand_above_a_small_floor_keeps_its_mean(floor):
    y = floor + poisson(100, 72) * (np.random.default_rng(1).random(72) < 0.3)
    assert 0.5 < ahead(dated(y), 12).mean() / y.mean() < 2


def test_a_series_that_has_run_down_to_zero_stays_there():
    assert not ahead(np.arange(60.0, -1, -3), 6).any()


@pytest.mark.glue
def test_irregular_dates_ask_for_times_and_a_column_may_be_called_trend():
    y = dated(poisson(30, 40), "D").drop("2020-01-20")
    with dlm.auto_model(y, pd.DataFrame({"trend": np.sin(y), "time": np.cos(y)}), irregular=True):
        idata = fixed(noise_sd=1.0, level_sd=0.1, ar_sd=0.1, ar_phi=0.5, recipe_2=1.0)
        with pytest.raises(ValueError, match="Label the forecast's 2 times with times="):
            dlm.forecast(idata, 2)
        names = set(dlm.decompose(idata, effects=True))
    assert {"trend", "regression_trend", "regression_time"} < names


ZEROS = dated([0, 0, 12, 9, 0, 15, np.nan, 11, 0, 30, 14, 0], "YS")


@pytest.mark.glue
def test_the_density_is_that_of_the_values_that_are_not_zero():
    model, gaps = dlm.auto_model(ZEROS), ZEROS.where(ZEROS > 0).to_numpy()
    point = {"noise_sd": 0.8, "level_sd": 0.3, "slope_sd": 1e-9, "damping": 1e-9}
    inputs = inputs_of(model["y"])
    power = Tracer()(inputs.observation.inputs[0]).item()
    drift = Tracer()(inputs_of(pm.do(model, point)["y"]).C0)[2, 2]
    dense = Matrices(
        np.array([[1.0, 0]]),
        np.array([[1.0, 1], [0, 1]]),
        np.array([[0.64]]),
        np.diag([0.09, 0]),
        C0=np.diag([0, drift]),
        diffuse=np.array([True, False]),
    )
    # The textbook filter leaves out the constants of its 6 values and of its wide start.
    expected = dense.loglik(stats.boxcox(gaps, power)[:, None]) + np.log(1e7 / (2 * np.pi) ** 5) / 2
    expected += (power - 1) * np.nansum(np.log(gaps))
    fixed_model = pm.do(model, point)
    assert fixed_model.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)


@pytest.mark.glue
def test_every_function_after_the_fit_takes_zeros():
    is_zero, is_sale = (ZEROS == 0).to_numpy(), (ZEROS > 0).to_numpy()
    with dlm.auto_model(ZEROS):
        idata = pm.sample(20, tune=50, chains=1, step=dlm.Auto(), random_seed=0)
        response = dlm.decompose(idata)["response"].values
        terms = group_of(dlm.log_likelihood(idata), "log_likelihood")["y"]
        again = pm.sample_posterior_predictive(idata, random_seed=0).posterior_predictive["y"]
        assert np.isnan(dlm.residuals(idata)[..., is_zero]).all()
        assert dlm.plot_forecast(idata, 3).has_data()
    plt.close("all")
    assert_array_equal(group_of(idata, "observed_data")["y"], ZEROS)
    assert_array_equal(terms["time"], ZEROS.index[is_sale])
    for values in (response, again.values):
        assert not values[..., is_zero].any()
        assert (np.median(values[..., is_sale], (0, 1)) > 0).all()
    assert not (again % 1).any()


@pytest.mark.glue
def test_other_zeros_through_observe_are_refused():
    model = pm.observe(dlm.auto_model(ZEROS), {"y": pm.math.constant(ZEROS[::-1].to_numpy())})
    with pytest.raises(ValueError, match="Call auto_model on the new data"):
        dlm.Auto(model=model)
