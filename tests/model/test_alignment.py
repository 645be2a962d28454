"""Rows are matched to times alike, wherever a table comes in."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._model.tables.alignment import rows_at
from pymc_dlm._model.tables.times import time_order
from tests.model.test_dated import model_of

pytestmark = pytest.mark.glue


DAYS = pd.date_range("2024-01-01", periods=30)
Y = pd.Series(np.arange(30) % 4, DAYS)


def as_regressor(x):
    model_of(dlm.Regression(x), DAYS)


def as_exposure(x):
    with pm.Model():
        dlm.LocalLevel("y", W=0.1, family=dlm.families.Poisson(x), observed=Y)


def as_future(x):
    with model_of(dlm.Regression(np.arange(20.0)), DAYS[:20]):
        dlm.forecast(None, 2, future={"regression": x}, draws=1)


@pytest.mark.parametrize(
    "use", [as_regressor, as_exposure, as_future, lambda x: dlm.auto_model(Y, x)]
)
def test_a_repeated_time_gets_one_answer_everywhere(use):
    x = pd.Series(np.arange(1.0, 32), DAYS.insert(3, DAYS[2]))
    with pytest.raises(ValueError, match=r"repeats the time 2024-01-03.*Keep one row"):
        use(x)


def test_rows_are_found_in_any_order_and_as_text():
    table = pd.Series([3, 9, 1], ["2024-01-03", None, "2024-01-01"])
    np.testing.assert_array_equal(rows_at(table, DAYS[:3], "X"), [1, np.nan, 3])
    with pytest.raises(ValueError, match="shares no times"):
        rows_at(table, DAYS[5:], "X")


@pytest.mark.parametrize(
    "labels", [["Q1 2024", "Q4 2023", "Q2 2024"], ["Jan 2024", "Dec 2023", "Feb 2024"]]
)
def test_periods_as_text_sort_as_times(labels):
    assert list(time_order(pd.Index(labels))) == [1, 0, 2]


HOURS = pd.date_range("2024-01-01", periods=50, freq="h", tz="Asia/Tokyo")


@pytest.mark.parametrize("times", [HOURS[48:].tz_convert("UTC"), HOURS[48:].tz_localize(None)])
def test_a_forecasts_times_are_read_on_the_datas_clock(times):
    with model_of(dlm.Calendar("hour"), HOURS[:48], 5.0 * (HOURS[:48].hour == 1)):
        ahead = dlm.forecast(None, 2, times=times, draws=1, random_seed=0)
    np.testing.assert_allclose(ahead["observations"][0, 0], [0, 5], atol=0.01)


@pytest.mark.parametrize(
    ("index", "times", "message"),
    [
        (DAYS, ["2024-02-02", "2024-02-01"], "out of order.*later time"),
        (DAYS, ["5 Jan 2024", "6 Jan 2024"], "the data run until"),
        (pd.Index(["2024Q1", "2024Q2"]), ["2024Q2", "2024Q3"], "the data run until"),
        (DAYS, ["soon", "later"], "times to be like the data's"),
    ],
)
def test_wrong_times_of_a_forecast_are_refused(index, times, message):
    with model_of(dlm.Intervention(index[1]), index), pytest.raises(ValueError, match=message):
        dlm.forecast(None, 2, times=times, draws=1)
