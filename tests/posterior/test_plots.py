"""The plots hold the right numbers, on the right axes, with labels."""

import sys

import matplotlib
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.stattools import acf

import pymc_dlm as dlm

matplotlib.use("Agg")
DATES = pd.date_range("2019", periods=48, freq="MS", name="month")
Y = pd.Series(np.random.default_rng(0).normal(size=48).cumsum(), DATES).mask(
    np.isin(np.arange(48), [10, 11, 30])
)
DRAWS = {"draws": 200, "random_seed": 0}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def level_model(y=Y, **options):
    with pm.Model() as model:
        dlm.LocalLevel("sales", 1, 0.5, observed=y, **options)
    return model


def line(ax, label):
    return next(x for x in ax.lines if x.get_label() == label)


def labels(axes):
    return [ax.get_ylabel() for ax in axes]


@pytest.mark.glue
def test_states_show_data_bands_gaps_and_dates():
    with level_model():
        ax, states = dlm.plot_states(None, **DRAWS), dlm.sample_states(None, **DRAWS)[0]
    assert_array_equal(line(ax, "data").get_ydata(), Y)
    assert_allclose(line(ax, "data").get_xydata()[:, 0], matplotlib.dates.date2num(DATES))
    assert_allclose(line(ax, "median").get_ydata(), states.median("draw"))
    for band, tail in zip(ax.collections, (0.25, 0.05), strict=True):
        edges = np.unique(band.get_paths()[0].vertices[:, 1])
        assert_allclose(edges, np.unique(states.quantile([tail, 1 - tail], "draw")))
    assert len(ax.patches) == 2
    legend = {text.get_text() for text in ax.get_legend().get_texts()}
    assert legend == {"data", "median", "50%", "90%", "missing"}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("month", "level")


def test_panels_of_a_structural_model():
    with pm.Model():
        dlm.Structural("y", dlm.Trend(0.5, 0.01) + dlm.Seasonal(4, 0.1), 1, observed=Y)
        states, parts = dlm.plot_states(None, **DRAWS), dlm.plot_components(None, **DRAWS)
        seasonal = dlm.decompose(None, **DRAWS).seasonal[0].median("draw")
        assert dlm.plot_states(None, states="seasonal_lag1").get_ylabel() == "seasonal_lag1"
        with pytest.raises(ValueError, match="states must be among"):
            dlm.plot_states(None, states="slope")
    assert labels(states) == ["trend_level", "trend_slope", "seasonal"]
    assert [len(ax.lines) for ax in states] == [2, 1, 1]
    assert labels(parts) == ["fitted", "trend", "seasonal"]
    assert_allclose(line(parts[2], "median").get_ydata(), seasonal)


def test_forecast_follows_the_data():
    with level_model():
        ax = dlm.plot_forecast(None, 6, history=12, **DRAWS)
        ahead = dlm.forecast(None, 6, **DRAWS).observations[0]
    assert_array_equal(line(ax, "data").get_ydata(), Y[-12:])
    expected = np.column_stack([matplotlib.dates.date2num(ahead.time), ahead.median("draw")])
    assert_allclose(line(ax, "forecast").get_xydata(), expected)


def test_residual_panels():
    with level_model(Y.interpolate()):
        series, correlation, quantiles = dlm.plot_residuals(None, lags=10)
        errors = dlm.residuals(None)[0, 0].values
    assert_allclose(line(series, "median").get_ydata(), errors)
    assert_allclose(correlation.lines[0].get_ydata(), acf(errors[1:], nlags=10)[1:])
    assert_allclose(quantiles.lines[-1].get_ydata(), np.sort(errors[1:]))


@pytest.mark.glue
@pytest.mark.parametrize(
    ("y", "label"),
    [
        (Y.to_period(), "month"),
        (Y.tz_localize("America/Chicago"), "month"),
        (Y.to_numpy(), "time"),
        (Y.set_axis([f"week {i}" for i in range(48)]), "steps ahead"),
        (Y.dropna(), "steps ahead"),
    ],
    ids=["periods", "time zone", "array", "text", "irregular"],
)
def test_any_index_can_be_drawn(y, label):
    with level_model(y, irregular=True):
        ax = dlm.plot_forecast(None, 1, **DRAWS)
        dlm.plot_residuals(None)[0].figure.canvas.draw()
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == label


def test_several_series_and_columns():
    frame = pd.DataFrame({"north": Y, "south": -Y})
    with level_model(frame):
        assert labels(dlm.plot_states(None)) == ["level: north", "level: south"]
        ax = dlm.plot_forecast(None, 2, series="south")
        assert_array_equal(line(ax, "data").get_ydata(), -Y)
        with pytest.raises(ValueError, match="such as 'north'"):
            dlm.plot_states(None, series="east")
    with pm.Model():
        dlm.DLM("y", np.eye(2), np.eye(2), 1, 1, observed=frame)
        assert labels(dlm.plot_components(None)) == ["fitted: north", "fitted: south"]
        assert_array_equal(line(dlm.plot_states(None)[1], "data").get_ydata(), -Y)
        assert dlm.plot_residuals(None).shape == (2, 3)
    with level_model(np.ones((30, 4))), pytest.raises(ValueError, match="Choose fewer"):
        dlm.plot_states(None)


def test_given_axes_are_used():
    figure, axes = plt.subplots(4)
    with level_model():
        assert dlm.plot_states(None, ax=axes[0]) is axes[0]
        assert list(dlm.plot_components(None, ax=axes[1:3])) == list(axes[1:3])
        assert dlm.plot_residuals(None, ax=axes[3])[0] is axes[3]
        with pytest.raises(ValueError, match="3 panels, but ax holds 2"):
            dlm.plot_residuals(None, ax=axes[:2])
    assert len(figure.axes) == 6 and plt.get_fignums() == [figure.number]


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with level_model(), pytest.raises(ImportError, match="pip install matplotlib"):
        dlm.plot_states(None)
