"""The check of a forecast against its history, in `forecast` and in each workflow."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._posterior.wild import why_wild
from pymc_dlm._workflows.backtest import crps
from pymc_dlm._workflows.fitting.predicting import quantiles_of

NOISE = np.random.default_rng(0).normal(size=(1000, 12))
STEADY = pd.Series(np.exp(3 + 0.1 * NOISE[:40, 0]))
LUMPY = 100.0 * (np.arange(40) % 20 == 0)


def with_one(draws, value):
    draws = draws.copy()
    draws[0, 4] = value
    return draws


@pytest.mark.parametrize(
    ("history", "draws", "reason"),
    [
        (STEADY, 20 + NOISE, None),
        (np.arange(24.0), np.arange(24, 36) + NOISE, None),
        (LUMPY, 100.0 * (NOISE > 1.6), None),
        (LUMPY, 100.0 * (NOISE > 3), None),
        (np.zeros(20), 0 * NOISE, None),
        ([4.0], 4 + NOISE, None),
        (STEADY, 200 + NOISE, "its mean reaches 200"),
        (STEADY, NOISE - 20.5, "its mean reaches -20"),
        (STEADY, with_one(20 + NOISE, 1e9), "its mean reaches 1e+06 at step 5"),
        (LUMPY, with_one(100.0 * (NOISE > 1.6), 5e4), "draws as large as 5e+04"),
        (STEADY, 20 + 100 * NOISE, "its 90% interval is"),
        (np.r_[STEADY, 200], 60 + NOISE, "its mean reaches 60"),
        (np.r_[200, STEADY], 60 + NOISE, None),
        (STEADY, with_one(20 + NOISE, np.inf), "some draws are not finite from step 5"),
    ],
)
def test_a_mean_is_wild_if_it_leaves_the_data_or_rests_on_few_draws(history, draws, reason):
    found = why_wild(np.r_[np.nan, history], draws)
    assert found is None if reason is None else found.startswith(reason)


def loose(y, X=None, W=0.3):
    with pm.Model() as model:
        dlm.Structural("y", dlm.Trend(0, W), 0.01, observed=y, boxcox=0)
    return model


def test_forecast_names_the_wild_series_of_a_batch():
    model = loose(pd.DataFrame({"calm": STEADY, "loose": STEADY}), W=np.array([0, 0.3]))
    with pytest.warns(UserWarning, match=r"forecast of y\[loose\] is wild") as seen:
        dlm.forecast(None, 10, model=model, random_seed=0)
    assert "calm" not in str(seen[0].message)


def test_forecast_many_names_it_and_keeps_its_rows():
    def build(y):
        return loose(y, W=0.3 * (y.name == "loose"))

    data = pd.DataFrame({"calm": STEADY, "loose": STEADY})
    with pytest.warns(UserWarning, match="forecast of series 'loose' is wild"):
        result = dlm.forecast_many(data, 10, build=build, cores=1, random_seed=0, progressbar=False)
    assert list(result.wild) == ["loose"]
    assert len(result.table) == 20


def test_a_backtest_names_the_cutoff():
    with pytest.warns(UserWarning, match="forecast of y after 29 is wild"):
        dlm.backtest(loose, STEADY, horizon=10, cutoffs=1, random_seed=0, progressbar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        dlm.backtest(lambda y: loose(y, W=0), STEADY, horizon=10, cutoffs=1, progressbar=False)


def test_an_impact_warns_of_its_counterfactual():
    with pytest.warns(UserWarning, match="forecast of the counterfactual is wild"):
        dlm.causal_impact(STEADY, 30, build=loose, random_seed=0)


def test_infinite_draws_give_infinite_summaries_and_no_nan():
    draws = np.where(NOISE > 1, np.inf, np.exp(NOISE))
    median, upper = quantiles_of(draws, [0.5, 0.95])
    assert np.isfinite(median).all()
    assert np.isposinf(upper).all()
    assert np.isposinf(crps(draws, np.ones(12))).all()
