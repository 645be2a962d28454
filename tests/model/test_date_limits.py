"""Windows, harmonics and wrong times that would take too much memory are refused without it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pymc_dlm as dlm
from pymc_dlm._model.tables.spacing import check_times
from tests.model.test_dated import model_of

DAYS = pd.date_range("2024-01-01", periods=400)
MINUTES = pd.date_range("2024-01-01", periods=100_000, freq="min")


def assert_refused_cheaply(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def many(count):
    return {f"day {n}": "2024-02-01" for n in range(count)}


@pytest.mark.parametrize(
    ("make", "index", "message"),
    [
        (lambda: dlm.Holidays(many(1), before=10**12), DAYS, "Narrow the window"),
        (lambda: dlm.Holidays(many(30), 50, 50), DAYS, "3,030 regressors.*Narrow the window"),
        (lambda: dlm.Holidays(many(19), 50, 50), MINUTES, "at 100,000 times"),
        (lambda: dlm.Waves(10**9, 10**8), DAYS, "fewer harmonics"),
        (lambda: dlm.Waves(5000, 900), MINUTES, "fewer harmonics"),
        (lambda: sum(dlm.Waves(999 + n, 100, name=str(n)) for n in range(9)), MINUTES, "limit"),
    ],
)
def test_too_many_effects(make, index, message):
    assert_refused_cheaply(lambda: model_of(make(), index), message)


def with_time(index, time):
    return index.as_unit("s").append(pd.DatetimeIndex(np.array([time], "M8[s]"))).sort_values()


@pytest.mark.parametrize(
    ("index", "wrong"),
    [
        (pd.Index([*range(50), 900_000]), "900000"),
        (with_time(MINUTES[:500], "1970-01-01"), "1970-01-01"),
        (with_time(DAYS, "9999-12-31"), "9999-12-31"),
        (with_time(pd.date_range("2024", periods=99, freq="bh"), "2204-01-02T09"), "2204-01-02"),
        (pd.PeriodIndex([*DAYS[:50], "2204-01-01"], freq="D"), "2204-01-01"),
    ],
)
def test_one_wrong_time_is_named(index, wrong):
    y, message = pd.Series(1.0, index), f"{wrong}.* lies far from the rest"
    assert_refused_cheaply(lambda: check_times(index, False), message)
    assert_refused_cheaply(lambda: dlm.mark_gaps(y), message)


def test_a_long_closure_can_still_be_marked():
    y = pd.Series(1.0, MINUTES[:100].append(MINUTES[-100:]))
    assert_refused_cheaply(lambda: check_times(y.index, False), r"Use dlm.mark_gaps\(y\)")
    assert dlm.mark_gaps(y).index.equals(MINUTES)
