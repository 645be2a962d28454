"""`causal_impact`, against a dense Gaussian and against known effects."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm

pytestmark = pytest.mark.filterwarnings("error:The (fit|model) ")
DAYS = pd.date_range("2024-01-01", periods=130)
START = DAYS[100]


def study(effect=5.0):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(130, 4)) * [1e-4, 1, 1e5, 0], DAYS, list("abcd"))
    y = 50 + rng.normal(0, 0.1, 130).cumsum() + 3e4 * X["a"] + 4 * (DAYS.day_of_week > 4)
    return y + rng.normal(size=130) + effect * (DAYS >= START), X


@pytest.mark.glue
def test_the_default_model_finds_the_effect_and_its_control():
    y, X = study()
    y.iloc[[10, 110]] = np.nan
    found = dlm.causal_impact(y, "2024-04-10", controls=X[::-1], end="2024-04", random_seed=0)
    table, effect = found.summary(), found.effect
    assert effect.indexes["time"].equals(DAYS[100:121])
    # The level happens to rise by 1.1 after the start, so the true model's interval misses 5 too.
    rest = y - 3e4 * X["a"] - 4 * (DAYS.day_of_week > 4)
    true_model = dlm.causal_impact(
        rest, START, end="2024-04", build=lambda y, X: known(y, X, W=0.01), random_seed=0
    )
    mean, lower, upper, _ = true_model.summary().loc["average"]
    assert table.loc["average", "mean"] == pytest.approx(mean, abs=(upper - lower) / 4)
    assert 1 < (table.loc["average", "upper"] - table.loc["average", "lower"]) / (upper - lower) < 2
    assert lower > 5
    np.testing.assert_allclose(table.loc["cumulative"][:3], 20 * table.loc["average"][:3])
    assert table.loc["relative", "mean"] == pytest.approx(0.1, abs=0.03)
    assert (table["prob_positive"] == 1).all()
    np.testing.assert_allclose(effect["cumulative"][..., -1], effect["pointwise"].sum("time"))
    assert found.inclusion["a"] == 1 and found.inclusion[["b", "c"]].max() < 0.2
    assert found.inclusion["d"] == 0
    assert len(found.plot()) == 3 and "average" in repr(found)
    plt.close("all")


def test_nothing_after_start_reaches_the_fit_and_units_do_not_matter():
    (y, X), later = study(), DAYS >= START
    first = dlm.causal_impact(y, START, controls=X, random_seed=0)
    other = dlm.causal_impact(
        y + 1e6 * later, START, controls=X.mul(1 + later, axis=0), random_seed=0
    )
    assert first.idata.posterior.equals(other.idata.posterior)
    scaled = dlm.causal_impact(1e6 * y + 1e9, START, controls=X, random_seed=0).summary()
    np.testing.assert_allclose(scaled.iloc[0, :3] / 1e6, first.summary().iloc[0, :3], atol=0.25)


@pytest.mark.parametrize("index", [None, pd.period_range("2000", periods=60, freq="M")])
def test_arrays_and_more_controls_than_times(index):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 70))
    X[:, 1] = X[:, 0]
    y = 4 * X[:, 0] + rng.normal(size=60) + 6 * (np.arange(60) >= 50)
    y, start = (y, 50) if index is None else (pd.Series(y, index), index[50])
    found = dlm.causal_impact(y, start, controls=X, random_seed=0)
    assert found.summary().loc["average", "lower"] < 6 < found.summary().loc["average", "upper"]
    assert found.inclusion[:2].sum() >= 1 and found.inclusion[:2].min() > 0.3
    assert len(found.plot()) == 3
    plt.close("all")


def known(y, X, W=0.05):
    with pm.Model() as model:
        dlm.LocalLevel("y", 1, W, observed=y)
    return model


def test_the_cumulative_interval_is_that_of_joint_paths():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.05**0.5, 70).cumsum() + rng.normal(size=70)
    y -= y[45:50].mean()
    found = dlm.causal_impact(y, 50, build=known, prob=0.8, draws=2000, random_seed=0).summary()
    last, t = dlm.kalman_filter(y[:50], 1, 1, 1, 0.05), np.arange(1, 21)
    sd = np.sqrt(400 * last.cov[-1].item() + 0.05 * np.minimum.outer(t, t).sum() + 20)
    expected = y[50:].sum() - 20 * last.mean[-1].item() + sd * np.array([0, -1.2816, 1.2816])
    # The standard error of a 10% quantile is 1.71 standard deviations over root n.
    np.testing.assert_allclose(found.iloc[1, :3], expected, atol=5 * 1.71 * sd / 4000**0.5)
    assert found.loc["relative"].isna().all()


def test_counts_with_an_exposure():
    rng = np.random.default_rng(0)
    exposure = pd.Series(np.where(DAYS >= START, 40.0, 20.0), DAYS)
    y = pd.Series(rng.poisson(exposure * np.where(DAYS >= START, 0.7, 1)), DAYS)

    def build(y, X):
        with pm.Model() as model:
            W, family = pm.HalfNormal("sd", 0.02) ** 2, dlm.families.Poisson(exposure)
            dlm.LocalLevel("orders", W=W, family=family, observed=y)
        return model

    found = dlm.causal_impact(y, START, build=build, random_seed=0)
    assert (found.effect["counterfactual"] % 1 == 0).all()
    assert (
        -0.45
        < found.summary().loc["relative", "lower"]
        < -0.3
        < found.summary().loc["relative", "upper"]
    )
    assert len(found.plot()) == 3 and found.inclusion.empty
    plt.close("all")


def test_it_warns_of_an_early_change_and_of_a_poor_fit():
    y, X = study(12)
    with pytest.warns(UserWarning, match="predicts the last 10 times"):
        dlm.causal_impact(y, DAYS[104], controls=X, random_seed=0)
    with pytest.warns(UserWarning, match="not converged"):
        dlm.causal_impact(y, START, controls=X, draws=12, tune=0, random_seed=0)


def simulated(freq, n, mean):
    """Noise of sd 1 around a function of the dates and the row numbers."""
    times = pd.date_range("2021-01-04", periods=n, freq=freq)
    noise = np.random.default_rng(0).normal(size=n)
    return pd.Series(np.asarray(mean(times, np.arange(n))) + noise, times)


@pytest.mark.parametrize(
    ("freq", "n", "steps", "mean"),
    [
        ("MS", 29, 5, lambda t, k: 40.0 * (t.month == 3)),
        ("QS", 40, 6, lambda t, k: 3.0 * k + 9 * t.quarter),
        ("SMS", 70, 8, lambda t, k: 25 * np.cos(np.pi * k / 12)),
        ("6h", 104, 8, lambda t, k: t.hour + 30.0 * (t.day_of_week > 4)),
        ("D", 640, 40, lambda t, k: 12 * np.sin(k / 58.13) + 5 * (t.day_of_week == 2)),
    ],
    ids=["two years", "growth", "half-months", "day and week", "week and year"],
)
def test_seasons_and_growth_are_no_effect(freq, n, steps, mean):
    y = simulated(freq, n, mean)
    averages = dlm.causal_impact(y, y.index[-steps], random_seed=0).effect["pointwise"].mean("time")
    # Leaving the pattern out would be off by 8 or more.
    assert abs(averages.mean()) < 3 * averages.std() < 6


def test_a_season_that_is_left_out_is_named_and_period_takes_it():
    y = simulated("D", 70, lambda t, k: 20.0 * (k % 9 == 4)).to_numpy()
    with pytest.warns(UserWarning, match="repeats about every 9 rows"):
        dlm.causal_impact(y, 67, end=67, random_seed=0)
    found = dlm.causal_impact(y, 67, end=67, period=9, random_seed=0)
    assert abs(found.summary().loc["average", "mean"]) < 4
    short = simulated("MS", 14, lambda t, k: 0 * k)
    with pytest.warns(UserWarning, match="too short for a season of 12 rows"):
        dlm.causal_impact(short, short.index[10], random_seed=0)


def test_a_line_without_noise_is_continued():
    y = 0.3 * np.arange(30) + 2 * (np.arange(30) >= 24)
    found = dlm.causal_impact(y, 24, random_seed=0).summary()
    np.testing.assert_allclose(found.iloc[0, :3], 2, atol=0.01)


def test_growth_in_proportion_is_named_and_the_advice_works():
    y = np.exp(simulated("YS", 50, lambda t, k: 2.0 * k) / 40)
    with pytest.warns(UserWarning, match="changes in proportion"):
        dlm.causal_impact(y, y.index[40], random_seed=0)
    for found in (
        dlm.causal_impact(np.log(y), y.index[40], random_seed=0),
        dlm.causal_impact(y, y.index[40], build=dlm.auto_model, random_seed=0),
    ):
        averages = found.effect["pointwise"].mean("time")
        assert abs(averages.mean()) < 3 * averages.std()


def test_a_relative_effect_has_the_sign_of_the_effect():
    y = np.where(np.arange(40) < 30, -200.0, -150.0)
    relative = dlm.causal_impact(y, 30, build=known, random_seed=0).summary().loc["relative"]
    assert relative["mean"] == pytest.approx(0.25, abs=0.001) and relative["prob_positive"] == 1


def test_placebos_are_the_same_study_within_the_pre_period():
    y = simulated("D", 70, lambda t, k: 50.0 * (k >= 60))
    found = dlm.causal_impact(y, y.index[60], build=known, random_seed=0)
    table = found.placebos(3)
    assert table["start"].tolist() == list(y.index[[30, 40, 50]])
    assert table["end"].tolist() == list(y.index[[39, 49, 59]])
    assert table.equals(found.placebos(3))
    for first, mean in zip((30, 40, 50), table["mean"], strict=True):
        level = dlm.kalman_filter(y[:first], 1, 1, 1, 0.05).mean[-1].item()
        # The average of ten forecasts has an sd of 0.7, and there are 1,000 draws.
        assert mean == pytest.approx(y[first : first + 10].mean() - level, abs=5 * 0.7 / 1000**0.5)
    with pytest.raises(ValueError, match="room for 21 placebo"):
        found.placebos(22)


def test_a_skip_after_start_is_refused_for_any_model_and_can_be_marked():
    y, X = (x.drop(DAYS[115]) for x in study())
    with pytest.raises(ValueError, match=r"Use y\.asfreq\('D'\)"):
        dlm.causal_impact(y, START, build=known)
    found = dlm.causal_impact(y.asfreq("D"), START, controls=X, random_seed=0)
    assert np.flatnonzero(found.effect["counterfactual"].isnull()[0, 0]).tolist() == [15]
    assert found.summary().notna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "2030"}, "1 from start to end"),
        ({"start": DAYS[1]}, "at least 3 values"),
        ({"start": 100}, "start must be a time like"),
        ({"prob": 95}, "prob must lie"),
        ({"period": 0}, "period must be"),
        ({"controls": study()[1][:110]}, "no value for 'a' at 2024-04-20"),
        ({"controls": np.ones((5, 2))}, "has 5 rows"),
        ({"y": study()[0].drop(DAYS[115])}, "not evenly spaced"),
        ({"y": 0 * study()[0]}, "constant before start"),
        ({"build": lambda y, X: known(np.log(y), X)}, "must observe the y"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        dlm.causal_impact(**{"y": study()[0], "start": START} | change)
