"""Calendars: accepted when regular, continued, and mended without loss when a row is skipped."""

import datetime
import logging
import re

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_dlm as dlm
from tests.fits import jittered

pytestmark = pytest.mark.glue

N, AHEAD = 40, 14


def monthly(*days, year=2021):
    months = pd.period_range(f"{year}-01", periods=N + AHEAD, freq="M")
    dates = [datetime.date(m.year, m.month, min(d, m.days_in_month)) for m in months for d in days]
    return pd.DatetimeIndex(np.array(dates[: N + AHEAD], "datetime64[us]"))


def dates(start, freq="D", **options):
    return pd.DatetimeIndex(
        pd.date_range(start, periods=N + AHEAD, freq=freq, **options), freq=None
    )


def text(times, form):
    return pd.Index([form(t) if callable(form) else t.strftime(form) for t in times])


BERLIN, MONDAYS, QUARTERS = (
    dates("2021-03-10", tz="Europe/Berlin"),
    dates("2020-06-01", "W-MON"),
    dates("2000", "QS"),
)


def santiago(start):
    return dates(start).tz_localize("America/Santiago", nonexistent="shift_forward")


CALENDARS = {
    "29th": monthly(29),
    "30th": monthly(30),
    "1st and 15th": monthly(1, 15),
    "15th and last": monthly(15, 31),
    "1st and 16th at noon": monthly(1, 16) + pd.Timedelta(hours=12),
    "1st, 11th and 21st": monthly(1, 11, 21),
    "business month ends": dates("2021", "BME"),
    "third Fridays": dates("2021", "WOM-3FRI"),
    "business hours": dates("2021-03-01 09:00", "bh"),
    "local days in UTC": BERLIN.tz_convert("UTC"),
    "local days in naive UTC": BERLIN.tz_convert(None),
    "local weekdays in UTC": dates("2021-03-01", "B", tz="America/New_York").tz_convert("UTC"),
    "local months in UTC": dates("2021", "MS", tz="Europe/Berlin").tz_convert("UTC"),
    "Tokyo's month ends in UTC": dates("2021", "ME", tz="Asia/Tokyo").tz_convert("UTC"),
    "six local hours": dates("2021-03-24", "6h").tz_localize("Europe/Berlin"),
    "a skipped midnight in the data": santiago("2022-09-01"),
    "a skipped midnight in the gap": santiago("2022-08-17"),
    "a skipped midnight in the forecast": santiago("2022-07-28"),
    "yyyymm": text(monthly(1), "%Y%m").astype(int),
    "yyyymm as floats": text(monthly(1), "%Y%m").astype(float),
    "yyyymm as text": text(monthly(1), "%Y%m"),
    "yyyymmdd": text(dates("2020-02-10"), "%Y%m%d").astype(int),
    "yyyymmdd, month ends": text(monthly(31), "%Y%m%d").astype(int),
    "yyyyww": text(MONDAYS, "%G%V").astype(int),
    "years as text": pd.Index(range(1950, 1950 + N + AHEAD)).astype(str),
    "2000Q1": text(QUARTERS, lambda t: f"{t.year}Q{t.quarter}"),
    "Q1 2000": text(QUARTERS, lambda t: f"Q{t.quarter} {t.year}"),
    "2020-W23": text(MONDAYS, "%G-W%V"),
    "Jan 2021": text(monthly(1), "%b %Y"),
    "2021 January": text(monthly(1), "%Y %B"),
    "Jan-98": text(monthly(1, year=1998), "%b-%y"),
    "2021M01": text(monthly(1), "%YM%m"),
    "10 Feb 2020": text(dates("2020-02-10"), "%d %b %Y"),
    "decimal years": pd.Index(2000 + np.arange(N + AHEAD) / 12),
    "durations": pd.TimedeltaIndex(np.arange(N + AHEAD) * np.timedelta64(15, "m")),
    "months before 1677": monthly(1, year=1659),
    "periods before 1677": pd.period_range("1659-01", periods=N + AHEAD, freq="M"),
}
# Indexes that are read as another type, and the times that they stand for.
CONVERTED = {
    "mixed offsets": (text(BERLIN, pd.Timestamp.isoformat), BERLIN.tz_convert("UTC")),
    "ISO text": (text(monthly(30), "%Y-%m-%d"), monthly(30)),
    "ISO text before 1677": (text(monthly(1, year=1659), "%Y-%m-%d"), monthly(1, year=1659)),
    "dates before 1677": (pd.Index(monthly(1, year=1659).date), monthly(1, year=1659)),
    "Arrow timestamps": (monthly(1).astype("timestamp[us][pyarrow]"), monthly(1)),
    "Arrow dates": (pd.Index(monthly(31).date, "date32[pyarrow]"), monthly(31)),
    "Arrow integers": (CALENDARS["yyyymm"].astype("int64[pyarrow]"), CALENDARS["yyyymm"]),
    "Arrow text": (
        pd.Index(list(CALENDARS["2000Q1"]), "large_string[pyarrow]"),
        CALENDARS["2000Q1"],
    ),
    "categories": (pd.CategoricalIndex(monthly(1)), monthly(1)),
}
CASES = {name: (index, index) for name, index in CALENDARS.items()} | CONVERTED
FIT = jittered(V=1, draws=50)


def series(index):
    return pd.Series(np.arange(len(index)) ** 1.5, index)


def model_of(y, **options):
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.HalfNormal("V"), 1, observed=y, **options)
    return model


def assert_same_times(found, expected):
    assert list(found) == (
        pytest.approx(list(expected)) if expected.dtype.kind == "f" else list(expected)
    )


def mended(y):
    with pytest.raises(ValueError, match=r"not evenly spaced|out of order") as error:
        model_of(y)
    advice = re.search(r"Use (\S.*?\))(?: to mark|\.$)", str(error.value))[1]
    return eval(advice, {"y": y, "pd": pd, "dlm": dlm})


@pytest.mark.parametrize("name", CASES)
def test_a_regular_calendar_is_accepted_and_continued(name, caplog):
    given, times = CASES[name]
    ahead = dlm.forecast(FIT, AHEAD, model=model_of(series(given[:N])), draws=1)
    assert_same_times(ahead.indexes["time"], times[N:])
    assert not caplog.records


@pytest.mark.parametrize("name", CASES)
def test_a_skipped_row_is_refused_with_advice_that_keeps_every_value(name):
    given, times = CASES[name]
    whole = series(given[:N])
    found = mended(whole.iloc[np.arange(N) != 25])
    np.testing.assert_array_equal(found, whole.mask(np.arange(N) == 25))
    assert_same_times(dlm.residuals(FIT, model=model_of(found), draws=1).indexes["time"], times[:N])


def test_other_advice_keeps_every_value_too():
    by_name = series(CALENDARS["Jan 2021"])
    pd.testing.assert_series_equal(mended(by_name.sort_index()), by_name)
    late = series(MONDAYS + pd.to_timedelta(1 * (np.arange(N + AHEAD) == 9), "D"))
    pd.testing.assert_series_equal(mended(late).dropna(), late, check_freq=False)
    uneven = series(pd.Index([0, 2, 4, 7, 9]))
    pd.testing.assert_series_equal(mended(uneven).dropna(), uneven)
    gappy = series(monthly(30).rename("day")).iloc[np.arange(N + AHEAD) != 3].to_xarray()
    assert mended(gappy).count() == len(gappy) == len(mended(gappy)) - 1


def test_times_on_no_calendar_get_no_advice_to_fill_them():
    y = series(
        MONDAYS + pd.to_timedelta(np.random.default_rng(0).integers(999, size=N + AHEAD), "s")
    )
    with pytest.raises(ValueError, match=r"Correct the times.*irregular=True"):
        model_of(y)
    with pytest.raises(ValueError, match="follows no calendar"):
        dlm.mark_gaps(y)


def test_bare_month_names_are_checked():
    y = series(text(monthly(1)[:N], "%b"))
    model_of(y)
    assert list(mended(y.iloc[np.arange(N) != 25]).index) == list(y.index)


def test_rounded_decimal_years_are_checked():
    y = series(pd.Index(np.round(monthly(15).year + (monthly(15).day_of_year - 0.5) / 365, 3)))
    model_of(y)
    assert mended(y.drop(y.index[7])).isna().sum() == 1


@pytest.mark.parametrize("index", [list("abcdef"), [0.1, 0.5, 0.6, 1.7, 1.75, 3.0]])
def test_an_index_that_cannot_be_checked_is_reported_once(index, caplog):
    y = series(pd.Index(index))
    with caplog.at_level(logging.WARNING, "pymc"):
        model_of(y, irregular=True)
        assert not caplog.records
        dlm.forecast(FIT, 2, model=model_of(y))
    assert caplog.text.count("cannot be checked") == 1


@pytest.mark.parametrize(
    "index",
    [
        BERLIN,
        pd.period_range("2021-01", periods=N + AHEAD, freq="M"),
        CALENDARS["periods before 1677"],
    ],
    ids=["zoned", "periods", "old periods"],
)
def test_results_go_through_arviz_and_netcdf_and_answer_to_the_users_labels(index, tmp_path):
    y = series(index[:N].rename("time"))
    with model_of(y):
        states, ahead = dlm.sample_states(FIT), dlm.forecast(FIT, 3)
        results = [states.to_dataset(), dlm.decompose(FIT), ahead[["observations"]]]
    for result in [*results, results[0].isel(time=[1, 5])]:
        assert len(az.summary(result, kind="stats")) == result.sizes["time"] * len(result)
        result.to_netcdf(tmp_path / "result.nc")
        again = xr.load_dataset(
            tmp_path / "result.nc", decode_times=xr.coders.CFDatetimeCoder(time_unit="s")
        )
        np.testing.assert_array_equal(again["time"], result["time"])

    day = str(index[3])[:10]
    for label, rows in [
        (index[3], 3),
        (day, 3),
        (index[[3, 7]], [3, 7]),
        (slice(index[3], index[5]), slice(3, 6)),
        (slice(day, None), slice(3, None)),
        (states["time"][3], 3),
        (states["time"][3:5], slice(3, 5)),
    ]:
        np.testing.assert_array_equal(states.sel(time=label), states[..., rows])
    mean = states.mean(("chain", "draw"))
    pd.testing.assert_index_equal(mean.to_series().index, y.index)
    for data in (y, y[5:]):
        gap = mean.to_series()[-len(data) :] - data
        np.testing.assert_array_equal(mean - data.to_xarray(), gap)
        np.testing.assert_array_equal(data.to_xarray() - mean, -gap)
    joined = xr.concat([results[1]["fitted"], ahead["observations"].drop_vars("horizon")], "time")
    assert joined.indexes["time"].equals(index[: N + 3])
