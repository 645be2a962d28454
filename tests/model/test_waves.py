"""`Waves`, and a `Trend` whose drift is a state, against other forms of the same models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_dlm as dlm

Y = np.random.default_rng(0).normal(size=60).cumsum()


def model_of(parts, y=Y):
    with pm.Model() as model:
        dlm.Structural("y", parts, 0.5, observed=y)
    return model


def logp(parts):
    return model_of(parts).logp().eval(mode="FAST_COMPILE")


@pytest.mark.parametrize(("period", "harmonics"), [(6, 3), (9.5, 2)])
def test_waves_have_the_law_of_fourier(period, harmonics):
    waves, fourier = (x(period, harmonics, 0.1, C0=2) for x in (dlm.Waves, dlm.Fourier))
    assert logp(dlm.Level(1) + waves) == pytest.approx(logp(dlm.Level(1) + fourier))


@pytest.mark.glue
def test_a_duration_follows_the_local_clock_into_the_forecast():
    hours = pd.date_range("2024-03-28", periods=150, freq="h", tz="Europe/Paris")
    y = pd.Series(1000 * np.cos(2 * np.pi * (hours.hour - 5) / 24), hours)
    for n in (60, 100):  # the clocks change in row 74
        ahead = dlm.forecast(None, 50, model=model_of(dlm.Waves("1D", 1), y[:n]), random_seed=0)
        assert_allclose(ahead["observations"].mean(("chain", "draw")), y[n : n + 50], atol=0.2)


def test_a_drift_that_is_a_state_is_integrated_out():
    start, drifts = ["diffuse", "stationary"], np.linspace(-1.2, 1.2, 25)
    G, W = [[1, 1], [0, 0.7]], [1, 0.2]
    given = [dlm.kalman_filter(Y, [1, 0], G, 0.5, W, C0=start, c=[0, 0.3 * x]) for x in drifts]
    terms = np.exp([x.loglik for x in given]) * stats.norm.pdf(drifts, 0, 0.2)
    found = logp(dlm.Trend(*W, 0.7, "state", C0=[*start, 0.2**2]))
    assert found == pytest.approx(np.log(np.trapezoid(terms, drifts)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dlm.Waves("7", 1), "period must be"),
        (lambda: dlm.Waves(1, 1), "period must be"),
        (lambda: dlm.Waves(6, 4), "at most half"),
        (lambda: dlm.Waves("7D", 1), "they have none"),
        (lambda: dlm.Trend(1, 1, 0.5, "unknown"), "drift"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_of(make())
