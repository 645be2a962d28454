"""Users' labels stay text in plots, and every result that has them can be saved to netCDF."""

import datetime
import decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

import pymc_dlm as dlm

pytestmark = pytest.mark.glue

DAYS = pd.date_range("2024-03-01", periods=12)
VALUES = np.random.default_rng(0).normal(size=(12, 2))
LABELS = {
    "dates": list(DAYS.date[:2]),
    "clock times": [datetime.time(9), datetime.time(17)],
    "mixed": ["north", 7],
    "alike": [1, "1"],
    "missing": ["a/b", None],
    "tuples": [("a", 1), ("b", 2)],
    "decimals": [decimal.Decimal("0.5"), decimal.Decimal("1.5")],
    "categories": pd.CategoricalIndex(["b", "a"]),
    "nullable": pd.Index(["b", "a"], dtype="string"),
    "two zones": [DAYS[0].tz_localize("UTC"), DAYS[1].tz_localize("Asia/Tokyo")],
}


def table_of(labels):
    columns = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    return pd.DataFrame(VALUES + np.array([0, 100]), DAYS, columns)


def reopened(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    return xr.load_dataset(tmp_path / "result.nc", engine="h5netcdf")


@pytest.mark.parametrize("dim", ["series", "column"])
@pytest.mark.parametrize("kind", LABELS)
def test_results_are_saved_and_answer_to_the_users_labels(kind, dim, tmp_path):
    y = table_of(LABELS[kind])
    with pm.Model():
        if dim == "series":
            dlm.LocalLevel("y", 1.0, 1.0, observed=y)
        else:
            dlm.DLM("y", np.eye(2), np.eye(2), 1.0, 1.0, observed=y)
        ahead = dlm.forecast(None, 1, draws=2, random_seed=0)
        terms = xr.Dataset({"y": dlm.log_likelihood(None)["log_likelihood"]["y"]})
        for result in (dlm.sample_states(None, draws=1), dlm.residuals(None), terms):
            reopened(result, tmp_path)
    stored = reopened(ahead, tmp_path)
    assert stored.indexes[dim].is_unique
    np.testing.assert_array_equal(stored["observations"], ahead["observations"])
    if kind != "missing":
        assert ahead["observations"].sel({dim: y.columns[1]}).mean() > 90
        assert ahead["observations"].sel({dim: [y.columns[0]]}).mean() < 10


@pytest.mark.parametrize("kind", ["dates", "mixed", "tuples"])
def test_separate_fits_are_saved(kind, tmp_path):
    def build(y):
        with pm.Model(coords={"part": LABELS[kind]}) as model:
            variances = pm.HalfNormal("variances", dims="part")
            dlm.LocalLevel("y", variances[0], variances[1], observed=y)
        return model

    options = {"draws": 2, "tune": 0, "chains": 1, "cores": 1, "progressbar": False}
    fits = dlm.fit_many(build, table_of(LABELS[kind]), step=dlm.StateSampler, **options)
    label = LABELS[kind][1]
    chosen = fits.posterior["variances"].sel(series=label, part=label)
    np.testing.assert_array_equal(
        reopened(fits.posterior, tmp_path)["variances"][..., 1, 1], chosen
    )


def test_effects_are_saved_and_answer_to_the_users_names(tmp_path):
    X = pd.DataFrame(VALUES, DAYS, ["km/h", "% off "])
    with pm.Model():
        parts = dlm.Level(1.0, name="up/down") + dlm.Regression(X)
        dlm.Structural("y", parts, 1.0, observed=(X @ [2, 3]).rename("y"))
        effects = dlm.decompose(None, effects=True, draws=2)
    stored = reopened(effects, tmp_path)
    assert list(stored) == ["up|down", "km|h", "_% off", "fitted"]
    assert stored["km|h"].attrs["long_name"] == "km/h"
    np.testing.assert_array_equal(stored["km|h"], effects["km/h"])
    assert "% off " in effects.mean("draw")
    assert "a/b" not in effects


def test_a_component_with_a_slash_gets_its_default_prior():
    with pm.Model() as model:
        dlm.Structural("y", dlm.Level(name="up/down"), 1.0, observed=VALUES[:, 0])
    assert [x.name for x in model.free_RVs] == ["y_up|down_sd"]


def assert_only_text(axes, expected):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    texts = figure.findobj(Text)
    plt.close(figure)
    assert not [x for x in texts if x.get_parse_math() and is_math_text(x.get_text())]
    assert all(any(word in x.get_text() for x in texts) for word in expected)


@pytest.mark.parametrize("plot", ["states", "components", "forecast", "residuals"])
def test_dollar_signs_are_not_formulas(plot):
    y = pd.DataFrame(VALUES, DAYS.rename("$_when_$"), ["$5_to_$9", "$^$"])
    with pm.Model():
        dlm.LocalLevel("y", 1.0, 1.0, observed=y)
        axes = getattr(dlm, f"plot_{plot}")(None, *[2] * (plot == "forecast"), draws=5)
    assert_only_text(axes, ["$5_to_$9", "$^$", "$_when_$"])


def test_an_impact_keeps_its_labels(tmp_path):
    def build(y, X):
        with pm.Model() as model:
            dlm.LocalLevel("y", 1.0, 0.1, observed=y)
        return model

    y = pd.Series(VALUES[:, 0], DAYS.rename("$_when_$"), name="$_in/out_$")
    impact = dlm.causal_impact(y, DAYS[9], build=build, draws=20, random_seed=0)
    reopened(impact.effect, tmp_path)
    assert_only_text(impact.plot(), [y.name, "$_when_$"])
