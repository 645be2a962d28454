"""Holidays: a country's labels and years, dates as text, and the default prior."""

import warnings
from datetime import date

import holidays
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_dlm as dlm
from pymc_dlm._model.components.countries import holiday_of
from pymc_dlm._model.lookup import find_dlms
from tests.model.test_dated import columns, marked, model_of

YEAR = pd.date_range("2023-01-01", "2024-06-30")


def days_named(code, word, index):
    years = range(index[0].year, index[-1].year + 1)
    calendar = holidays.country_holidays(code, years=years, language="en_US")
    return np.array([word in calendar.get(day, "") for day in index])


def prior(parts, y, **options):
    """The covariance of the start, by state."""
    with pm.Model() as model:
        dlm.Structural("y", dlm.Level(0.01) + parts, 0.1, observed=y, **options)
    (found,) = find_dlms(model)
    states = list(found.labels.states)
    C0 = found.inputs.C0.eval()
    return pd.DataFrame(C0, states, states) if C0.ndim == 2 else C0


@pytest.mark.parametrize(
    ("label", "holiday"),
    [
        ("Eid al-Fitr (estimated)", "Eid al-Fitr"),
        ("Eid al-Fitr* (*estimated)", "Eid al-Fitr"),
        ("Vesak Day (observed, estimated)", "Vesak Day (observed)"),
        ("Alternative holiday for Chuseok (estimated)", "Alternative holiday for Chuseok"),
        ("Day off (substituted from 02/07/2021)", "Day off (substituted)"),
        ("Eid al-Fitr (Second Day) (estimated)", "Eid al-Fitr (Second Day)"),
    ],
)
def test_a_label_loses_what_changes_between_years(label, holiday):
    assert holiday_of(label) == holiday


@pytest.mark.parametrize(("code", "word"), [("TR", "Eid al-Adha"), ("HU", "Day off")])
def test_all_labels_of_a_holiday_share_a_column(code, word):
    days = pd.date_range("2020", "2036")
    found = columns(dlm.Holidays(code), days).filter(like=word)
    assert found.shape[1] == 1
    np.testing.assert_array_equal(found.iloc[:, 0], days_named(code, word, days))


def test_a_day_in_lieu_that_was_never_seen_borrows_its_holidays_effect():
    code, days, day = "US", pd.date_range("2018-01", "2020-06"), "2020-07-03"
    y = 100 - 20.0 * days_named(code, "Independence", days)
    with model_of(dlm.Holidays(code), days, y):
        ahead = dlm.forecast(None, 40, draws=400, random_seed=0)["observations"][0]
    assert ahead.sel(time=day).mean() == pytest.approx(80, abs=4 * 20 / 400**0.5)
    assert ahead.sel(time=day).std() > 15


def test_a_day_in_lieu_that_was_seen_keeps_its_own_effect():
    found = marked(columns(dlm.Holidays("US"), pd.date_range("2020-06", "2020-08")))
    assert found["Independence Day"] == ["2020-07-04"]
    assert found["Independence Day (observed)"] == ["2020-07-03"]


def unmerged_labels(code, days):
    years = range(days[0].year - 1, days[-1].year + 12)
    calendar = holidays.country_holidays(code, years=years, language="en_US")
    return list(dict.fromkeys(x for day in sorted(calendar) for x in calendar.get_list(day)))


@pytest.mark.parametrize("argument", ["W", "m0", "C0"])
def test_an_argument_sized_for_every_label_still_fits(argument):
    labels = unmerged_labels("HU", YEAR)
    with pytest.warns(UserWarning, match="an entry for each label"):
        found = columns(dlm.Holidays("HU", **{argument: np.ones(len(labels))}), YEAR)
    assert list(found) == labels


def test_a_stored_path_with_a_state_for_every_label_still_opens():
    y, states = pd.Series(5.0, YEAR[:60]), ["level", *unmerged_labels("HU", YEAR[:60])]
    path = np.zeros((1, 20, 60, len(states)))
    stored = xr.Dataset({"x": (("chain", "draw", "time", "state"), path)}, {"state": states})
    with pm.Model():
        dlm.Structural("y", dlm.Level(1e-4) + dlm.Holidays("HU"), 1e-4, observed=y, states="x")
        ahead = dlm.forecast(stored, 1, random_seed=0)["observations"]
    np.testing.assert_allclose(ahead, 5, atol=0.1)


@pytest.mark.parametrize(
    ("code", "start", "known"),
    [("RS", "2006-12", "from 2007"), ("MU", "2000-12", "from 2001"), ("IN", "2035-12", "to 2035")],
)
def test_data_in_years_that_a_calendar_lacks_bring_a_warning(code, start, known):
    with pytest.warns(UserWarning, match=f"{known}.*the data run"):
        model_of(dlm.Holidays(code), pd.date_range(start, periods=60))


def test_only_a_forecast_that_reaches_such_years_warns():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model = model_of(dlm.Holidays("IN"), pd.date_range("2035-01-01", "2035-12-20"))
        dlm.forecast(None, 11, model=model, draws=1)
        # A holiday that is new, or was abolished, is no gap in the calendar.
        for code in ("NZ", "DK", "CO"):
            model_of(dlm.Holidays(code), pd.date_range("2019", "2026", freq="W"))
    with pytest.warns(UserWarning, match="to 2035.*the forecast runs"):
        dlm.forecast(None, 12, model=model, draws=1)


@pytest.mark.parametrize(
    "dates",
    [
        ["25/12/2023", "01/05/2024"],
        ["12/25/2023", "05/01/2024"],
        ["12/25/23", "5/1/24"],
        ["25.12.2023 10:00", "1.5.2024 00:00"],
        ["2023/12/25", "2024/5/1"],
        ["20231225", "20240501"],
        ["Monday, December 25th, 2023", "1 May 2024"],
        ["25-Dec-23", "2024-05"],
        ["2023-W52-1", "2024-05-01T00:30+09:00"],
        {date(2023, 12, 25), np.datetime64("2024-05-01")},
    ],
)
def test_dates_are_read_in_the_one_order_that_suits_them(dates):
    found = columns(dlm.Holidays({"shut": dates}), YEAR)
    assert marked(found) == {"shut": ["2023-12-25", "2024-05-01"]}


def test_one_holiday_settles_the_order_for_the_others():
    found = columns(dlm.Holidays({"a": "01/05/2023", "b": "25/12/2023"}), YEAR)
    assert marked(found)["a"] == ["2023-05-01"]


@pytest.mark.parametrize(
    "dates",
    [
        *["Dec 25", "25 December", "25 Dec 10:00", "12-25", "12/25", "1225", "2512", "today"],
        *["01/05/2023", "Mon 01/05/2023", "01052023", "25/12/23", "2023-25-12"],
        ["25/12/2023", "12/26/2023"],
        pd.to_datetime(["Dec 25"], format="%b %d"),
    ],
    ids=str,
)
def test_a_date_that_would_need_a_guess_is_refused(dates):
    with pytest.raises(ValueError, match=r"dates\['shut'\].*2024-12-25"):
        dlm.Holidays({"shut": dates})


@pytest.mark.parametrize("at", ["01/05/2023", "May 5"])
def test_other_arguments_do_not_guess_either(at):
    with pytest.raises(ValueError, match="year-month-day"):
        model_of(dlm.Intervention(at), YEAR)


def test_data_whose_years_are_not_written_out_are_refused():
    with pytest.raises(ValueError, match="years in full"):
        model_of(dlm.Holidays("US"), pd.Index(["Jan-21", "Feb-21", "Mar-21"]))


def test_on_a_log_scale_only_what_the_data_show_has_a_wide_prior():
    y, exposure = pd.Series(50.0, YEAR), pd.Series(1.0, YEAR)
    y["2023-03-01"] = np.nan
    y["2023-04-01"] = exposure["2023-04-01"] = 0
    dates = {"seen": "2023-02-01", "in a gap": "2023-03-01", "closed": "2023-04-01"}
    dates |= {"new": "2024-07-01", "a": "2023-05-01", "b": ["2023-05-01", "2024-07-02"]}
    C0 = prior(dlm.Holidays(dates), y, family=dlm.families.Poisson(exposure))
    alone = ["seen", "in a gap", "closed", "new"]
    np.testing.assert_allclose(C0.loc[alone, alone], np.diag([4, 0.09, 0.09, 0.09]))
    pair = C0.loc[["a", "b"], ["a", "b"]].to_numpy()
    assert pair.sum() == pytest.approx(2 * 4)
    assert [1, -1] @ pair @ [1, -1] == pytest.approx(2 * 0.09)


def test_each_series_has_its_own_unseen_holidays():
    y = pd.DataFrame({"old": 9.0, "late": np.where(YEAR.year > 2023, 9.0, np.nan)}, YEAR)
    C0 = prior(dlm.Holidays({"fair": "2023-05-01"}), y, family=dlm.families.Poisson())
    np.testing.assert_allclose(C0[:, 1, 1], [4, 0.09])


def test_a_holiday_that_a_season_has_always_hidden_is_not_seen():
    y = pd.Series(50.0, pd.period_range("2021-01", "2023-12", freq="M"))
    easter = dlm.Holidays({"Easter": ["2021-04-04", "2022-04-17", "2023-04-09", "2024-03-31"]})
    family = dlm.families.Poisson()
    assert prior(easter, y, family=family).loc["Easter", "Easter"] == pytest.approx(4)
    for season in (dlm.Seasonal(12, 0), dlm.Calendar("month")):
        C0 = prior(easter + season, y, family=family)
        assert C0.loc["Easter", "Easter"] == pytest.approx(0.09)


@pytest.mark.parametrize("power", [0, 0.1, 0.5])
def test_a_new_holiday_leaves_the_mean_alone_under_boxcox(power):
    y = pd.Series(np.where(YEAR == "2023-02-01", 2.0, 100.0), YEAR)
    with pm.Model():
        parts = dlm.Level(0) + dlm.Holidays({"old": "2023-02-01", "new": "2024-07-01"})
        dlm.Structural("y", parts, 1e-6, observed=y, boxcox=power)
        draws = dlm.forecast(None, 1, draws=2000, random_seed=0)["observations"]
    assert 97 < draws.mean() < 108
    assert np.log(draws).std() == pytest.approx(0.3, abs=0.04)


def test_a_new_holiday_keeps_positive_data_positive():
    growth, new = pd.Series(np.linspace(10, 1000, len(YEAR)), YEAR), {"new": "2024-07-01"}
    assert 300 < prior(dlm.Holidays(new), growth).loc["new", "new"] ** 0.5 < 1000 / 1.645
    assert prior(dlm.Holidays(new), growth - 500).loc["new", "new"] == pytest.approx(990**2)
