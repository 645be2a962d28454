"""Impulse responses, against statsmodels and against formulas."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR
from statsmodels.tsa.arima_process import arma2ma
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_dlm as dlm
from pymc_dlm._posterior import memory
from tests.fits import fixed, posterior

RNG = np.random.default_rng(0)
MIXING = np.array([[1, 0.5, 0.2], [0, 1, -0.6], [0.3, 0, 1]])
TABLE = pd.DataFrame(RNG.normal(size=(60, 3)).cumsum(0) @ MIXING, columns=["gdp", "prices", "rate"])
Y = TABLE["gdp"].set_axis(pd.period_range("2001-01", periods=60, freq="M"))


def companion_model(table, lags=2):
    """A vector autoregression, written by hand."""
    m = table.shape[1]
    p = m * lags
    with pm.Model() as model:
        B = pm.Flat("B", shape=(m, p))
        S = dlm.InverseWishart("S", m + 2, np.eye(m))
        G = pm.math.concatenate([B, np.eye(p - m, p)])
        W = pm.math.zeros((p, p))[:m, :m].set(S)
        dlm.DLM("y", np.eye(m, p), G, 0, W, C0=10, observed=table)
    return model


def least_squares(table):
    result = VAR(table).fit(2)
    return result.irf(8), fixed(B=np.hstack(result.coefs), S=result.sigma_u.to_numpy())


@pytest.mark.glue
def test_a_vector_autoregression_agrees_with_statsmodels():
    expected, fit = least_squares(TABLE)
    with companion_model(TABLE):
        responses = dlm.impulse_responses(fit, 8)
        unit = dlm.impulse_responses(fit, 8, orthogonal=False)
        summed = dlm.impulse_responses(fit, 8, cumulative=True)
        some = dlm.impulse_responses(fit, 8, columns=["rate", "gdp"], shocks="prices")
    assert responses.dims == ("chain", "draw", "horizon", "column", "shock")
    assert list(responses["shock"]) == list(responses["column"]) == list(TABLE)
    assert_allclose(responses[0, 0], expected.orth_irfs, atol=1e-12)
    assert_allclose(unit[0, 0], expected.irfs, atol=1e-12)
    assert_allclose(summed[0, 0], expected.orth_cum_effects, atol=1e-12)
    assert_allclose(some, responses.sel(column=["rate", "gdp"], shock=["prices"]))


def test_another_order_is_that_of_reordered_columns():
    order = ["rate", "gdp", "prices"]
    expected, _ = least_squares(TABLE[order])
    _, fit = least_squares(TABLE)
    responses = dlm.impulse_responses(fit, 8, order="rate", model=companion_model(TABLE))
    assert list(responses["shock"]) == order
    assert_allclose(responses.sel(column=order)[0, 0], expected.orth_irfs, atol=1e-12)


def test_components_agree_with_statsmodels():
    variances = np.array([0.5, 0.04, 0.09])
    peer = UnobservedComponents(Y.to_numpy(), "lltrend", seasonal=4)
    expected = [
        peer.impulse_responses([1, *variances], 9, k, orthogonalized=True) for k in range(3)
    ]
    parts = dlm.Trend(*variances[:2]) + dlm.Seasonal(4, variances[2])
    with pm.Model():
        # No shock reaches the regression, so it does not matter that F changes.
        dlm.Structural("y", parts + dlm.Regression(TABLE[["rate"]].to_numpy()), 1, observed=Y)
        responses = dlm.impulse_responses(None, 9)
    assert list(responses["shock"]) == ["trend_level", "trend_slope", "seasonal"]
    assert_allclose(responses.sel(column="y")[0, 0].T, expected, atol=1e-12)


def test_a_singular_covariance_has_as_many_shocks_as_its_rank():
    weights = arma2ma([1, -0.5, 0.2], [1, 0.4, 0.3], 7)
    with pm.Model():
        dlm.Structural("y", dlm.ARMA([0.5, -0.2], [0.4, 0.3], 9), 1, observed=Y)
        responses = dlm.impulse_responses(None, 6)
        unit = dlm.impulse_responses(None, 6, orthogonal=False)
    assert_allclose(responses.squeeze(), 3 * weights)
    assert_allclose(unit.squeeze(), weights)

    root = np.array([[1, 0], [2, 0], [0.5, 1e-3]]) * [[1e-6], [1], [1e6]]
    with pm.Model():
        dlm.DLM("y", np.eye(3), np.eye(3), 1, root @ root.T, observed=TABLE)
        impact = dlm.impulse_responses(None, 0)
        with pytest.raises(ValueError, match="'prices' has no shock of its own"):
            dlm.impulse_responses(None, 0, shocks="prices")
    assert list(impact["shock"]) == ["gdp", "rate"]
    assert_allclose(impact[0, 0, 0], root)


def test_each_series_and_draw_has_its_own_responses():
    W = np.random.default_rng(1).gamma(2, size=(2, 5, 3))
    with pm.Model():
        dlm.LocalLevel("y", 1, pm.HalfNormal("W", shape=3), observed=TABLE)
        responses = dlm.impulse_responses(posterior(W=W), 2)
    assert responses.dims == ("chain", "draw", "series", "horizon", "column", "shock")
    assert_allclose(responses.sel(horizon=2, column="y", shock="level"), np.sqrt(W))


def test_matrices_that_change_need_a_time():
    x = TABLE["rate"].to_numpy()
    with pm.Model():
        dlm.Structural("y", dlm.Level(1) + dlm.Regression(x, 4), 1, observed=Y)
        with pytest.raises(ValueError, match=r"F of 'y' changes over time.*time='2005-12'"):
            dlm.impulse_responses(None, 2)
        with pytest.raises(ValueError, match="time must be one of the data's times"):
            dlm.impulse_responses(None, 2, time="2001")
        assert_allclose(dlm.impulse_responses(None, 2, shocks="level"), 1)
        assert_allclose(dlm.impulse_responses(None, 2, time="2001-03")[0, 0, 2, 0], [1, 2 * x[2]])
    with pm.Model():
        dlm.DLM("y", 1, 0.5, 1, np.arange(60.0), time_varying="W", observed=x)
        with pytest.raises(ValueError, match="W of 'y' changes over time"):
            dlm.impulse_responses(None, 1)
        assert_allclose(dlm.impulse_responses(None, 1, time=16).squeeze(), [4, 2])


@pytest.mark.parametrize("options", [{"boxcox": 0}, {"family": dlm.families.Poisson()}])
def test_data_that_are_not_linear_in_the_states_need_a_scale(options):
    with pm.Model():
        dlm.LocalLevel("y", 1, 4, observed=np.arange(1.0, 9), **options)
        with pytest.raises(ValueError, match="scale='signal'"):
            dlm.impulse_responses(None, 1)
        assert_allclose(dlm.impulse_responses(None, 1, scale="signal"), 2)


def test_bad_requests_are_refused(monkeypatch):
    _, fit = least_squares(TABLE)
    with companion_model(TABLE):
        with pytest.raises(ValueError, match="shocks must be among 'gdp', 'prices', 'rate'; got 3"):
            dlm.impulse_responses(fit, 2, shocks=3)
        with pytest.raises(ValueError, match="order must have at least one label, and none twice"):
            dlm.impulse_responses(fit, 2, order=["gdp", "gdp"])
        with pytest.raises(ValueError, match="not a covariance"):
            dlm.impulse_responses(fit.assign(S=-fit["S"]), 2)
        monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)
        with pytest.raises(MemoryError, match="Pass draws="):
            dlm.impulse_responses(fit, 100, draws=100_000)
    with pm.Model(), pytest.raises(ValueError, match="no shocks"):
        dlm.LocalLevel("y", 1, 0, observed=Y)
        dlm.impulse_responses(None, 2)


@pytest.mark.parametrize("function", [dlm.impulse_responses, dlm.forecast])
def test_explosive_draws_warn_and_never_overflow_silently(function):
    roots = np.where(np.arange(40) % 4, 0.9, 1.05)
    B = roots[None, :, None, None] * np.eye(3, 6)
    fit = posterior(B=B, S=np.broadcast_to(np.eye(3), (1, 40, 3, 3)))
    with companion_model(TABLE):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            function(fit, 8)
        with pytest.warns(UserWarning, match=r"'y' is explosive: in about 25% .* 1\.050") as caught:
            function(fit, 20)
        assert caught[0].filename == __file__
        with pytest.raises(ValueError, match="G is explosive"):
            function(fit.isel(draw=[0]), 20_000)


def test_repeated_unit_roots_are_not_explosive():
    G = np.vstack([[4, -6, 4, -1], np.eye(3, 4)])
    with pm.Model(), warnings.catch_warnings():
        dlm.DLM("y", np.eye(4)[0], G, 1, [1, 0, 0, 0], observed=Y)
        warnings.simplefilter("error")
        dlm.impulse_responses(None, 10_000)


def test_the_plot_has_a_row_for_each_column_and_a_limit():
    expected, fit = least_squares(TABLE)
    axes = dlm.plot_impulse_responses(fit, 8, shocks=["rate", "gdp"], model=companion_model(TABLE))
    assert [ax.get_ylabel() for ax in axes[:, 0]] == list(TABLE)
    assert [ax.get_title() for ax in axes[0]] == ["shock to\nrate", "shock to\ngdp"]
    assert_allclose(axes[1, 0].lines[1].get_ydata(), expected.orth_irfs[:, 1, 2], atol=1e-12)
    with pm.Model():
        dlm.DLM("y", np.eye(20), np.eye(20), 1, 1, observed=np.zeros((5, 20)))
        axes = dlm.plot_impulse_responses(None, 2, columns=19, draws=1)
        with pytest.raises(ValueError, match="room for 12 shocks"):
            dlm.plot_impulse_responses(None, 2, shocks=range(20), draws=1)
    assert axes.shape == (1, 8)
    assert "8 of 20 shocks" in axes[0, 0].figure.texts[0].get_text()
    plt.close("all")


def test_the_warning_of_an_explosive_forecast_counts_one_step_in_words():
    with pm.Model():
        dlm.DLM("y", 1, 3.0, 1, 1, observed=3.0 ** np.arange(6))
        with pytest.warns(UserWarning, match="doubles a shock within one step,"):
            dlm.forecast(None, 1, draws=50, random_seed=0, progressbar=False)
