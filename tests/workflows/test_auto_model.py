"""What `auto_model` builds, and whether its forecasts hold the truth."""

import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import pymc_dlm as dlm
from pymc_dlm._graph.operations import as_objects
from pymc_dlm._kernels.moves.collapsed import SCREENED
from pymc_dlm._posterior.driver import values_over_draws
from pymc_dlm._posterior.fit import Fit
from pymc_dlm._workflows.fitting.predicting import Effort, predict
from pymc_dlm._workflows.fitting.sampling import sample
from tests.chains import THRESHOLD, Matrices, standard_error
from tests.fits import fixed, posterior

T = np.arange(2000)
NOISE = np.random.default_rng(0).normal(size=2000)


def dated(values, freq, **options):
    """A copy, since on pandas 2 a test that writes into it would change NOISE for the others."""
    times = pd.date_range("2021-01-04", periods=len(values), freq=freq, **options)
    return pd.Series(values, times, copy=True)


def quantiles(y, steps, *X, **options):
    """The 5%, 50% and 95% points of the forecast."""
    model, rng = dlm.auto_model(y, *X, **options), np.random.default_rng(0)
    draws = predict(model, steps, None, Effort(200, 150), rng).pooled()
    return np.quantile(draws, [0.05, 0.5, 0.95], 0)


@pytest.mark.parametrize(
    ("y", "period", "line"),
    [
        (dated(NOISE[:30], "YS"), None, "Trend."),
        (dated(NOISE[:30], "QS").to_period(), None, "Trend + Waves(4, 2)."),
        (dated(NOISE[:30], "ME"), None, "Trend + Waves(12, 6)."),
        (dated(NOISE[:30], "ME"), 1, "Trend."),
        (dated(NOISE[:9], "ME"), None, "Trend; too short for a season of 12."),
        (dated(NOISE[:30], "BME"), None, "Trend + Waves(12, 6)."),
        (dated(NOISE[:30], "4W"), None, "Trend + AR(1) + Waves(13.0446, 6)."),
        (dated(NOISE[:30], "SMS"), None, "Trend + AR(1) + Waves(24, 12)."),
        (dated(NOISE[:110], "W"), None, "Trend + AR(1) + Waves(52.1786, 12)."),
        (dated(NOISE[:800], "D"), None, "Trend + AR(1) + Waves(7, 3) + Waves(365.25, 10)."),
        (dated(NOISE[:50], "B"), None, "Trend + AR(1) + Waves(5, 2); too short"),
        (dated(NOISE[:400], "h"), None, "Trend + AR(1) + Waves(24, 12) + Waves(168, 24); too"),
        (dated(NOISE[:60], "h", tz="Europe/Paris"), None, "Trend + AR(1) + Waves(1D, 12); too"),
        (NOISE[:90], [30, 7], "Trend + AR(1) + Waves(7, 3) + Waves(30, 15)."),
        (np.exp(NOISE[:200].cumsum() / 2), None, "Trend; boxcox=0."),
        (NOISE[:50] + 1000, None, "Trend."),
        (NOISE[:50].clip(0), None, "Trend; boxcox=0.6; whether and how much, since 23 of"),
        (np.zeros(9), None, "Level; all values are 0"),
    ],
)
def test_it_logs_one_line_on_what_it_built(y, period, line, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        assert type(dlm.auto_model(y, period=period)) is pm.Model
    (message,) = caplog.messages
    assert message.startswith(f"auto_model of {len(y)} value(s): {line}")


@pytest.mark.parametrize(
    ("freq", "n", "truth"),
    [
        ("MS", 90, 0.5 * T + 10 * (T % 12 == 3)),
        ("W", 130, 10 * np.sin(2 * np.pi * T / 52.18)),
        ("D", 750, 10 * np.sin(2 * np.pi * T / 365.25) - 6 * (T % 7 > 4)),
    ],
)
def test_a_pattern_is_found_through_gaps(freq, n, truth):
    y = dated((truth + NOISE)[:n], freq).mask(T[:n] % 17 == 0)
    lower, _, upper = quantiles(y, 12)
    assert ((lower < truth[n : n + 12]) & (truth[n : n + 12] < upper)).all()
    # The noise alone gives a width of 3.3.
    assert 2.5 < (upper - lower).mean() < 6.6


@pytest.mark.glue
@pytest.mark.parametrize(("freq", "field", "n"), [("MS", "month", 12), ("B", "day_of_week", 7)])
def test_seasons_keep_step_with_dates_that_skip(freq, field, n):
    times = dated(T[:100], freq).index.delete([7, 20, 21, 50, 80])
    truth = 10 * np.cos(2 * np.pi * getattr(times, field) / n)
    model = dlm.auto_model(pd.Series(truth + 0.3 * NOISE[:95], times)[:90], irregular=True)
    found = predict(model, 5, times[90:], Effort(200, 150), np.random.default_rng(0))
    assert_allclose(found.pooled().mean(0), truth[90:], atol=1)


def test_the_forecast_is_the_same_in_any_units():
    y = 30 + 4 * (T[:40] % 4) + 3 * NOISE[:40].cumsum()
    scaled = []
    for unit in (1e-4, 1e6):
        with dlm.auto_model(unit * y, period=4) as model:
            values = pm.draw(model.free_RVs, random_seed=0, mode="FAST_COMPILE")
            fit = fixed(**{x.name: v for x, v in zip(model.free_RVs, values, strict=True)})
            ahead = dlm.forecast(fit, 5, draws=20, random_seed=0)
        scaled.append(ahead["observations"] / unit)
    assert_allclose(*scaled, rtol=1e-6)


def test_the_posterior_is_that_from_weighting_the_prior():
    y, n = 2 * np.sin(T[:60] * np.pi / 6) + NOISE[:60] + 0.3 * NOISE[60:120].cumsum(), 3000
    with dlm.auto_model(y, period=12) as model:
        step, names = dlm.Auto(), [x.name for x in model.free_RVs]
        found = sample(model, step, 3000, 300, 1, np.random.default_rng(0)).posterior
        prior = pm.draw(model.free_RVs, n, random_seed=0, mode="FAST_COMPILE")
        fit = Fit(posterior(**{k: x[None] for k, x in zip(names, prior, strict=True)}), None, None)
    # A surrogate that expected log-normal priors to level off near zero would be abandoned.
    assert step._chain.tuning.tuners[0].tuning[SCREENED]
    (series,) = fit.series()
    F, G, V, W, C0 = (
        values_over_draws(fit, as_objects(series.arrays[k]).ravel()).reshape(n, *shape)
        for k, shape in dict(F=(60, 1, 14), G=(14, 14), V=(1, 1), W=(14, 14), C0=(14, 14)).items()
    )
    C0[:, 1, 1] = prior[names.index("slope_sd")] ** 2
    logp = Matrices(F, G, V, W, C0=C0, time_varying="F", diffuse=T[:14] == 0).loglik(y[:, None])
    weights = softmax(logp)
    for name, x in zip(names, np.log(prior), strict=True):
        draws, mean = np.log(found[name].to_numpy()[0]), weights @ x
        error = np.hypot(standard_error(draws), np.linalg.norm(weights * (x - mean)))
        assert abs(draws.mean() - mean) < THRESHOLD * error, name


def test_regressors_later_rows_serve_the_forecast_and_set_no_prior():
    X = dated(NOISE[100:160], "YS").to_frame("price")
    y = (5 * X["price"] + 0.1 * NOISE[:60])[:55]
    found = quantiles(y, 5, X)
    assert_allclose(found[1], 5 * X["price"][55:], atol=0.3)
    X.iloc[-1] = 1e6
    assert_allclose(quantiles(y, 5, X)[:, :-1], found[:, :-1])


def test_rare_counts_are_forecast_as_counts_at_their_rate():
    y = np.random.default_rng(0).poisson(0.3, 150)
    draws = predict(dlm.auto_model(y), 1, None, Effort(300, 150), np.random.default_rng(0)).pooled()
    assert (draws % 1 == 0).all()
    assert draws.min() == 0
    assert 0.15 < draws.mean() < 0.6


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([5.0] * 30, 5),
        ([-2.5] * 8, -2.5),
        ([0] * 30, 0),
        (2.0 * T[:20], 40),
        (1.5 ** T[:20], 1.5**20),
    ],
)
def test_a_series_without_noise_is_continued(y, expected):
    assert_allclose(quantiles(y, 1), expected, rtol=0.02)


@pytest.mark.parametrize("y", [[4.0], [4.0, 5.0], [3.0, 5.0, 4.0], [4.0] * 3, [-1.0, -2.0, -3.0]])
def test_a_very_short_series_gets_a_wide_interval(y):
    lower, _, upper = quantiles(y, 1)[:, 0]
    assert lower < y[-1] < upper
    assert 0.2 < (upper - lower) / abs(y[-1]) < 3


@pytest.mark.glue
def test_the_model_stands_alone_and_can_be_changed():
    y = dated(NOISE[:20], "YS")
    before = y.copy()
    with pm.Model() as outer:
        model = dlm.auto_model(y)
    assert not outer.named_vars
    pd.testing.assert_series_equal(y, before)
    with pm.do(model, {"damping": 0.5}):
        assert len(dlm.Auto().vars) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [np.nan] * 3}, "has no values"),
        ({"y": []}, "has no values"),
        ({"y": [1, np.inf]}, "inf at position 1"),
        ({"y": np.ones((3, 2))}, "one series"),
        ({"y": dated(NOISE[:9], "D").drop("2021-01-07")}, "not evenly spaced"),
        ({"period": 1.5}, "period must be"),
        ({"period": "week"}, "period must be"),
        ({"X": np.ones(4)}, "X has 4 rows"),
        ({"X": [1, np.nan, 2]}, "X has no value"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        dlm.auto_model(**{"y": [1.0, 3.0, 2.0], **arguments})
