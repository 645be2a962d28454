"""The rows in a day, a week and a year, and indexes that keep to opening hours."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._model.tables.clock import covered_days, rows_around
from pymc_dlm._model.tables.periods import find_periods
from pymc_dlm._model.tables.spacing import check_times, continue_times, likely_times

WEEKS = 365.25 / 7


def dates(freq, n=80, start="2023-02-06", **options):
    return pd.DatetimeIndex(pd.date_range(start, periods=n, freq=freq, **options), freq=None)


def opening(hours, saturday=(), days=range(5), tz=None):
    """Ten weeks, from a Wednesday noon and across the clock changes of March."""
    times = dates("h", 24 * 70, "2023-02-08 12:00", tz=tz)
    is_open = times.day_of_week.isin(days) & times.hour.isin(hours)
    return times[is_open | (times.day_of_week == 5) & times.hour.isin(saturday)]


# Each has its rows in a day and in a week.
TIMETABLES = {
    "office": (opening(range(9, 17), tz="America/Chicago"), 8, 40),
    "every day": (opening(range(10, 22), days=range(7), tz="Europe/Rome"), 12, 84),
    "short Saturdays": (opening(range(9, 18), range(9, 13), tz="Europe/Rome"), 9, 49),
    "lunch break": (opening([8, 9, 10, 11, 14, 15, 16]), 7, 35),
    "twice a day": (opening([9, 15], days=range(7)), 2, 14),
    "closed Sundays": (opening([0], days=range(6)), 1, 6),
    "three days a week": (opening([0], days=[0, 2, 4]), 1, 3),
    "business days": (dates("B"), 1, 5),
}


@pytest.mark.parametrize(
    ("index", "year"),
    [
        (dates("ME"), 12),
        (dates("BME"), 12),
        (dates("WOM-2TUE"), 12),
        (dates("MS").delete([3, 9]), 12),
        (dates("QS"), 4),
        (dates("YE"), 1),
        (dates("SMS"), 24),
        (dates("SME"), 24),
        (dates("D", 900)[dates("D", 900).day.isin([1, 11, 21])], 36),
        (dates("2W"), WEEKS / 2),
        (dates("2W") + pd.to_timedelta(1 * (np.arange(80) == 7), "D"), WEEKS / 2),
        (dates("4W"), WEEKS / 4),
        (dates("4W").delete(5), WEEKS / 4),
        (dates("30D"), 365.25 / 30),
        (dates("W"), WEEKS),
        (pd.period_range("1601-01", periods=30, freq="M"), 12),
        (pd.Index([f"{year}Q{n}" for year in (2020, 2021) for n in (1, 2, 3, 4)]), 4),
    ],
)
def test_the_rows_in_a_year(index, year):
    (period,) = find_periods(index)
    assert (period.name, period.rows) == ("year", pytest.approx(year))


@pytest.mark.parametrize("name", TIMETABLES)
def test_a_timetable_has_its_own_periods_and_is_continued(name):
    index, day, week = TIMETABLES[name]
    periods = find_periods(index)
    assert [x.rows for x in periods] == pytest.approx([day, week, week * WEEKS])
    assert [x.is_counted for x in periods] == [name != "short Saturdays", True, True]
    half = len(index) // 2
    assert check_times(index[:half], False)
    assert list(continue_times(index[:half], len(index) - half)) == list(index[half:])


@pytest.mark.parametrize("name", TIMETABLES)
def test_a_timetable_that_skips_a_day_is_refused_unless_irregular(name):
    index, _, _ = TIMETABLES[name]
    skipping = index[index.strftime("%m-%d") != "03-01"]
    with pytest.raises(ValueError, match="should be followed by 2023-03-01"):
        check_times(skipping, False)
    assert list(likely_times(skipping[:-9], 9)) == list(index[-9:])
    for times, irregular in ((index, False), (skipping, True)):
        y = pd.Series(np.random.default_rng(0).normal(size=len(times)), times)
        assert isinstance(dlm.auto_model(y, irregular=irregular), pm.Model)


def test_rows_round_the_clock_cannot_be_counted_in_a_time_zone():
    assert all(x.is_counted for x in find_periods(dates("h")))
    assert not any(x.is_counted for x in find_periods(dates("h", tz="Europe/Rome")))


def test_marking_gaps_fills_the_closed_hours():
    index = TIMETABLES["lunch break"][0]
    assert dlm.mark_gaps(pd.Series(1.0, index)).index.equals(
        pd.date_range(index[0], index[-1], freq="h")
    )


@pytest.mark.parametrize("index", [pd.RangeIndex(30), dates("D", 1), pd.Index(list("abc"))])
def test_an_index_without_a_step_in_time_has_no_periods(index):
    assert find_periods(index) == []


def test_periods_before_1677_have_days_and_can_be_cut():
    months = pd.period_range("1601-01", periods=30, freq="M")
    first, last = covered_days(months)
    assert [(x.year, x.month, x.day) for x in (first[1], last[1])] == [(1601, 2, 1), (1601, 2, 28)]
    assert rows_around(months, months[14], "at") == rows_around(months, "1602-03", "at") == (14, 15)
    with dlm.auto_model(pd.Series(np.sin(np.arange(30.0)), months)):
        assert dlm.Auto().vars
