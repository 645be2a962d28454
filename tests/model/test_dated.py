"""Components that read the data's times, against regressors written out by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._model.lookup import find_dlms


def model_of(component, index, y=None):
    y = np.random.default_rng(0).normal(size=len(index)) if y is None else y
    with pm.Model() as model:
        dlm.Structural(
            "y", dlm.Level(0) + component, 1e-6, observed=pd.Series(y, index), irregular=True
        )
    return model


def columns(component, index):
    (found,) = find_dlms(model_of(component, index))
    return pd.DataFrame(found.inputs.F.eval()[:, 0, 1:], index, found.labels.states[1:])


def marked(table):
    return {name: [str(t)[:10] for t in x.index[x != 0]] for name, x in table.items()}


@pytest.mark.glue
def test_windows_cross_the_years_end_and_overlap():
    dates = {"eve": "2023-12-31", "new": ["2024-01-01", "2025-01-01"]}
    found = columns(dlm.Holidays(dates, before=1, after=1), pd.date_range("2023-12-31", periods=9))
    assert marked(found) == {
        **{"eve-1": [], "eve": ["2023-12-31"], "eve+1": ["2024-01-01"]},
        **{"new-1": ["2023-12-31"], "new": ["2024-01-01"], "new+1": ["2024-01-02"]},
    }


@pytest.mark.glue
@pytest.mark.parametrize(
    ("index", "rows"),
    [
        (pd.date_range("2024-06-02", periods=9, freq="W"), ["2024-07-07"]),
        (pd.date_range("2024-06-03", periods=9, freq="W-MON"), ["2024-07-01"]),
        (pd.date_range("2024-06-02", periods=9, freq="7D"), ["2024-06-30"]),
        (pd.period_range("2024-06-03", periods=9, freq="W"), ["2024-07-01"]),
        (pd.date_range("2024-01", periods=7, freq="MS"), ["2024-07-01"]),
        (pd.date_range("2024-01", periods=4, freq="QE"), ["2024-09-30"]),
        (pd.Index([202405, 202406, 202407, 202408]), ["202407"]),
        (pd.date_range("2024-07-03", periods=6, freq="12h", tz="Asia/Tokyo"), ["2024-07-04"] * 2),
        (pd.bdate_range("2024-07-01", periods=9), ["2024-07-04"]),
    ],
)
def test_a_holiday_falls_in_the_row_that_covers_it(index, rows):
    assert marked(columns(dlm.Holidays({"day": ["2024-07-04"]}), index)) == {"day": rows}


@pytest.mark.glue
def test_a_countrys_holiday_may_first_occur_in_the_forecast():
    days = pd.date_range("2019-01-01", "2021-06-10")
    y = 100 - 30.0 * ((days.month == 7) & (days.day == 4))
    with model_of(dlm.Holidays("US"), days, y):
        ahead = dlm.forecast(None, 30, draws=300, random_seed=0)["observations"][0]
        states = dlm.sample_states(None, draws=5)
        parts = dlm.decompose(None, effects=True, draws=5)
    assert ahead.sel(time="2021-07-04").mean() == pytest.approx(70, abs=0.01)
    assert (
        ahead.sel(time="2021-06-17").std() < 0.01 and 25 < ahead.sel(time="2021-06-19").std() < 35
    )
    assert states.sel(state="Independence Day").mean() == pytest.approx(-30, abs=0.01)
    np.testing.assert_allclose(parts["Independence Day"][0, 0], y - 100, atol=0.01)


@pytest.mark.glue
def test_a_weekly_pattern_keeps_to_the_local_clock():
    hours = pd.date_range("2024-03-16", periods=24 * 19, freq="h", tz="Europe/Berlin")
    y = 5.0 * (hours.hour == 8) + 7.0 * (hours.day_of_week == 6)
    for n in (24 * 14, 24 * 17):
        with model_of(dlm.Calendar("hour") + dlm.Calendar("dayofweek"), hours[:n], y[:n]):
            ahead = dlm.forecast(None, len(y) - n, draws=1, random_seed=0)
        np.testing.assert_allclose(ahead["observations"][0, 0], y[n:], atol=0.01)
    week = ahead["states"][0, 0, 0].to_series().filter(like="dayofweek")
    np.testing.assert_allclose(week, [-1] * 6 + [6], atol=0.01)
    assert week.index[-1] == "dayofweek_Sun"


@pytest.mark.glue
def test_the_last_days_of_a_month_are_counted_from_its_end():
    days = pd.date_range("2023-03-01", "2024-04-30")
    is_eve = (days + pd.Timedelta(days=1)).is_month_end
    y = 9.0 * days.is_month_end + 4.0 * is_eve + 2.0 * (days.day == 25)
    with model_of(dlm.Calendar("dayofmonth"), days[:300], y[:300]):
        ahead = dlm.forecast(None, len(y) - 300, draws=1, random_seed=0)
    np.testing.assert_allclose(ahead["observations"][0, 0], y[300:], atol=0.01)
    effects = ahead["states"][0, 0, 0].to_series()
    assert effects["dayofmonth_last"] - effects["dayofmonth_1"] == pytest.approx(9, abs=0.01)


@pytest.mark.glue
def test_trading_days_sum_to_zero_and_drift_alike():
    days = pd.bdate_range("2024-01-01", periods=30).delete([7, 18])
    with pm.Model():
        parts = dlm.Calendar("dayofweek", 0.1, C0=1)
        dlm.Structural("y", parts, 1, observed=pd.Series(np.nan, days), irregular=True)
        states = dlm.sample_states(None, draws=4000, random_seed=0)[0, :, 9]
        assert len(dlm.plot_states(None, draws=20)) == 5
        with pytest.raises(ValueError, match="no effect for 2024-02-10"):
            dlm.forecast(None, 1, times=["2024-02-10"])
    plt.close("all")
    np.testing.assert_allclose(states.sum("state"), 0, atol=1e-9)
    np.testing.assert_allclose(states.var("draw"), 2 * 0.8, rtol=5 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize(
    ("kind", "shape"),
    [("step", [0, 0, 1, 1, 1, 1]), ("pulse", [0, 0, 1, 0, 0, 0]), ("slope", [0, 0, 1, 2, 3, 4])],
)
@pytest.mark.parametrize(
    ("index", "at"),
    [
        (pd.date_range("2024-01", periods=4, freq="ME"), "2024-03"),
        (pd.date_range("2024-01-01", periods=4, tz="US/Eastern"), pd.Timestamp("2024-01-03")),
        (pd.period_range("2024Q1", periods=4, freq="Q"), "2024-08-15"),
        (pd.Index([1990, 1991, 1992, 1993]), 1992),
        (pd.RangeIndex(4), 2),
    ],
)
def test_an_intervention_carries_on(kind, shape, index, at):
    y = 1 + 3.0 * np.array(shape)
    with model_of(dlm.Intervention(at, kind), index, y[:4]):
        ahead = dlm.forecast(None, 2, draws=1, random_seed=0)
    np.testing.assert_allclose(ahead["observations"][0, 0], y[4:], atol=0.02)
    assert ahead["states"].sel(state="intervention").mean() == pytest.approx(3, abs=0.01)


def test_a_damped_slope_reverts_to_its_drift():
    y, W = np.arange(12.0) ** 1.3, [0.3, 0.1]
    ours = dlm.Structural.dist(dlm.Trend(*W, 0.8, drift=2), 1, steps=12)
    general = dlm.kalman_filter(y, [1, 0], [[1, 1], [0, 0.8]], 1, W, c=[0, 0.4])
    assert pm.logp(ours, y).eval(mode="FAST_COMPILE") == pytest.approx(general.loglik)


@pytest.mark.glue
def test_later_rows_of_pandas_arguments_serve_the_forecast():
    days = pd.date_range("2024-01-01", periods=9)
    X = pd.DataFrame({"a": np.arange(9.0) ** 2}, days)
    with model_of(dlm.Regression(X), days[:6], 2 * X["a"].to_numpy()[:6]):
        ahead = dlm.forecast(None, 3, draws=1, random_seed=0)["observations"]
        np.testing.assert_allclose(ahead[0, 0], 2 * X["a"][6:], atol=0.02)
        given = dlm.forecast(None, 3, future={"regression": 0 * X}, draws=1, random_seed=0)
        np.testing.assert_allclose(given["observations"], 0, atol=0.02)
        with pytest.raises(ValueError, match="needs future values"):
            dlm.forecast(None, 4)


DAYS = pd.date_range("2024-01-01", periods=9)


@pytest.mark.parametrize(
    ("make", "index", "message"),
    [
        (lambda: dlm.Holidays("Atlantis"), DAYS, "no calendar 'Atlantis'"),
        (lambda: dlm.Holidays(["2024-01-01"]), DAYS, "must map each holiday"),
        (lambda: dlm.Holidays({"a": [2024]}), DAYS, r"dates\['a'\] must be dates"),
        (lambda: dlm.Holidays("US", before=-1), DAYS, "before must be a whole number"),
        (lambda: dlm.Holidays("US"), pd.RangeIndex(9), "they have none"),
        (lambda: dlm.Calendar("week"), DAYS, "by must be one of"),
        (lambda: dlm.Calendar("hour"), DAYS, "have one hour"),
        (lambda: dlm.Intervention(3), DAYS, "at must be a time like"),
        (lambda: dlm.Intervention("2023"), DAYS, "after the data's first time"),
        (lambda: dlm.Intervention("2025"), DAYS, "'intervention'.*C0="),
        (lambda: dlm.Intervention(3, "ramp"), DAYS, "kind must be one of"),
    ],
)
def test_bad_arguments_are_named(make, index, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(make(), index)


@pytest.mark.glue
def test_new_dates_are_refused():
    with pm.Model(coords={"day": DAYS}):
        y = pm.Data("data", np.arange(9.0), dims="day")
        dlm.Structural("y", dlm.Level(1) + dlm.Calendar("dayofweek"), 1, observed=y, dims="day")
        assert dlm.forecast(None, 1, draws=1)["day"].size == 1
        pm.set_data({"data": np.arange(9.0)}, coords={"day": DAYS + pd.Timedelta(days=1)})
        with pytest.raises(ValueError, match="made from the old ones"):
            dlm.forecast(None, 1)
