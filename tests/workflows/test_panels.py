"""Tables of many series: long and wide ones told apart, and the times that follow each series."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._workflows.many.panels import Columns, read_panel

MONTHS = pd.date_range("2022-01-01", periods=14, freq="MS")
WIDE = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (14, 2)), MONTHS, ["nuts", "bolts"])
LONG = WIDE.rename_axis("month").melt(var_name="item", value_name="sold", ignore_index=False)
LONG = LONG.reset_index()
NAMES = {"id_col": "item", "time_col": "month", "target_col": "sold"}
QUIET = {"random_seed": 0, "cores": 1, "progressbar": False, "draws": 50, "tune": 50}


def level(y, irregular=False):
    with pm.Model() as model:
        dlm.LocalLevel("y", 1, 1, observed=y, irregular=irregular)
    return model


def stacked(**indexes):
    rng = np.random.default_rng(0)
    parts = [
        pd.DataFrame({"unique_id": name, "ds": list(index), "y": rng.normal(9, 1, len(index))})
        for name, index in indexes.items()
    ]
    return pd.concat(parts).sample(frac=1, random_state=0)


def times_ahead(data, steps, **options):
    result = dlm.forecast_many(data, steps, **{"build": level, **QUIET, **options})
    assert not result.failed
    return result.table.groupby("series")["time"].agg(list).to_dict()


def assert_is_wide(series):
    assert sorted(series) == sorted(WIDE)
    for name, y in series.items():
        assert y.tolist() == WIDE[name].tolist()
        assert list(y.index) == list(MONTHS)


@pytest.mark.glue
@pytest.mark.parametrize(
    ("data", "names"),
    [
        (LONG[::-1], NAMES),
        (LONG.astype({"item": "category", "month": str}), NAMES),
        (LONG.set_index("month"), NAMES),
        (LONG.set_index(["item", "month"])["sold"], NAMES),
        (LONG.to_dict("list"), NAMES),
        (WIDE.reset_index()[::-1], {}),
        (WIDE.reset_index().astype({"index": str}), {}),
        (WIDE.reset_index(names="month"), {"time_col": "month"}),
    ],
)
def test_every_layout_gives_the_same_series(data, names):
    assert_is_wide(read_panel(data, Columns(**names)).series)


@pytest.mark.glue
def test_polars_tables_are_read_like_pandas_ones():
    pl = pytest.importorskip("polars")
    long, wide = (pl.DataFrame(x.to_dict("list")) for x in (LONG, WIDE.reset_index()))
    assert_is_wide(read_panel(long, Columns(**NAMES)).series)
    assert_is_wide(read_panel(wide.cast({"index": pl.Date}), Columns()).series)
    options = {"horizon": 2, "cutoffs": 1, "random_seed": 0, "progressbar": False}
    X = wide["index", "bolts"]
    found = dlm.backtest(lambda y: dlm.auto_model(y, X), wide["index", "nuts"], **options)
    expected = dlm.backtest(lambda y: dlm.auto_model(y, WIDE[["bolts"]]), WIDE["nuts"], **options)
    assert found.to_dict() == expected.to_dict()


CODED = LONG.assign(item=np.repeat([7, 3], 14))
COUNTED = pd.DataFrame({"a": CODED["item"], "b": np.arange(28) % 14, "c": np.arange(28) ** 1.5})


@pytest.mark.glue
@pytest.mark.parametrize(
    "data",
    [
        LONG,
        LONG.set_index("month"),
        LONG.set_index("item"),
        LONG.set_index(["item", "month"]),
        LONG.drop(columns="month"),
        LONG.assign(month=pd.date_range("2020", periods=28)),
        CODED,
        CODED.assign(month=LONG["month"].dt.strftime("%b %Y")),
        CODED.assign(month=100 * LONG["month"].dt.year + LONG["month"].dt.month).drop(5),
        CODED.rename(columns={"month": "ds", "sold": "y"}),
        COUNTED.iloc[[*range(28), 27]],
        COUNTED.iloc[[0, 3, 4, 9, 13, 14, 16, 20, 23, 27]],
        COUNTED.assign(b=COUNTED["b"] // 12, d=COUNTED["b"] % 12),
        COUNTED.rename(columns={"b": "Week"}).iloc[[20, 3, 17, 9, 0, 25]],
    ],
)
def test_a_long_table_is_never_taken_for_a_wide_one(data):
    with pytest.raises(ValueError, match=r"looks like a long table.*id_col="):
        dlm.forecast_many(data, 1)
    with pytest.raises(ValueError, match=r"looks like a long table.*id_col="):
        dlm.fit_many(level, data)


def test_wide_tables_of_small_counts_are_not_taken_for_long_ones():
    rng = np.random.default_rng(0)
    for rate in np.geomspace(0.2, 8, 20):
        counts = pd.DataFrame(rng.poisson(rate, (18, 5)))
        assert list(read_panel(counts, Columns()).series) == list(range(5))


def test_a_key_of_several_columns_gets_advice_that_works():
    data, keys = LONG.assign(shop=1), ["item", "shop"]
    with pytest.raises(TypeError, match=r"id_col must name one column.*apply\(tuple"):
        dlm.forecast_many(data, 1, id_col=keys)
    joined = data.assign(key=data[keys].apply(tuple, axis=1)).drop(columns=keys)
    found = read_panel(joined, Columns("key", "month", "sold")).series
    assert list(found) == [(name, 1) for name in WIDE]


def test_both_workflows_take_the_names_of_the_columns():
    assert times_ahead(LONG, 1, **NAMES) == {x: [pd.Timestamp("2023-03-01")] for x in WIDE}
    fits = dlm.fit_many(dlm.auto_model, LONG, **NAMES, **QUIET)
    assert fits.posterior["series"].values.tolist() == list(WIDE)
    with pytest.raises(ValueError, match=r"no column 'y'\. Pass target_col="):
        dlm.forecast_many(LONG, 1, id_col="item", time_col="month")


@pytest.mark.parametrize(
    "calendar",
    [
        pd.date_range("2021-01-31", periods=23, freq="ME"),
        pd.bdate_range(end="2024-05-14", periods=23),
        pd.Index([f"Q{n % 4 + 1} {2018 + n // 4}" for n in range(23)]),
        pd.Index(range(1900, 2015, 5)),
    ],
)
def test_short_series_follow_the_calendar_of_their_table(calendar):
    data = stacked(old=calendar[:20], one=calendar[20:21], two=calendar[19:21], gone=calendar[3:4])
    found = times_ahead(data, 2)
    assert found["old"] == list(calendar[20:22])
    assert found["one"] == found["two"] == list(calendar[21:])
    assert found["gone"] == list(calendar[4:6])


def test_two_rows_with_a_skip_between_them_keep_the_step_of_the_table():
    with pytest.warns(UserWarning, match="'rare' has only two rows"):
        found = times_ahead(stacked(old=MONTHS[:12], rare=MONTHS[[8, 11]]), 2)
    assert found["rare"] == list(MONTHS[12:])


def test_the_advice_on_skipped_dates_can_be_followed():
    days = pd.bdate_range("2024-04-01", "2024-06-07").drop(["2024-05-01", "2024-05-27"])
    data = stacked(listed=days, delisted=days[days < "2024-05-25"])
    reason = dlm.forecast_many(data, 2, **QUIET).failed["listed"]
    assert "pass irregular=True" in reason
    found = times_ahead(data, 2, build=None, irregular=True)
    assert [x.day for x in found["listed"] + found["delisted"]] == [10, 11, 28, 29]
    advised = eval(re.search(r"build=(.*) to mark", reason)[1], {"dlm": dlm})
    assert times_ahead(data, 2, build=advised)["listed"] == found["listed"]
