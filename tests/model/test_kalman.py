"""`kalman_filter` and `kalman_smoother` against statsmodels and a dense Gaussian."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

from pymc_dlm import datasets, kalman_filter, kalman_smoother
from pymc_dlm._kernels.kalman.system import ANCHORED
from tests.dense import dense, first_row, random_model
from tests.fits import arguments_of, expressible

TREND = {"F": [1, 0], "G": [[1, 1], [0, 1]], "V": 2.0, "W": [0.3, 0.1]}


def test_nile_reference_values():
    nile = datasets.nile()
    assert kalman_filter(nile, 1, 1, 15099, 1469.1, 0, 1e7).loglik == pytest.approx(-641.585643)
    assert kalman_smoother(nile, 1, 1, 15099, 1469.1).loglik == pytest.approx(-632.545625)


def test_co2_with_gaps_matches_statsmodels():
    y = datasets.co2()
    peer = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    result = peer.smooth([0.03, 0.05, 1e-5, 1e-3])
    W = peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    arguments = y, peer["design"], peer["transition"], 0.03, W
    smoothed, filtered = kalman_smoother(*arguments), kalman_filter(*arguments)
    assert y.isna().any()
    # statsmodels counts the 2π of the 13 observations that the diffuse start uses up.
    assert smoothed.loglik == pytest.approx(result.llf + 6.5 * np.log(2 * np.pi))
    assert_allclose(smoothed.mean, result.smoothed_state.T, atol=1e-7)
    assert_allclose(smoothed.cov, result.smoothed_state_cov.transpose(2, 0, 1), atol=1e-7)
    known = result.nobs_diffuse - 1
    assert np.isinf(filtered.cov[known - 1]).any()
    assert_allclose(filtered.mean[known:], result.filtered_state.T[known:], atol=1e-7)
    cov = result.filtered_state_cov.transpose(2, 0, 1)
    assert_allclose(filtered.cov[known:], cov[known:], atol=1e-7)


def test_macro_with_partly_missing_rows_matches_statsmodels():
    y = 100 * np.log(datasets.macro()[["realgdp", "realcons", "realinv"]])
    y = y.mask(np.random.default_rng(0).random(y.shape) < 0.15)
    y.iloc[50:54] = np.nan
    F, G = np.array([[1, 0], [1, 0.1], [1, 1]]), np.diag([1, 0.9])
    V, W = np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 9]]), np.array([[1, 0.5], [0.5, 16]])
    A, c, m0, C0 = (
        np.array([0, -42, -200.0]),
        np.array([0.8, 0]),
        np.array([790, 0]),
        50 * np.eye(2),
    )
    peer = KalmanSmoother(3, 2, tolerance=0)
    peer.bind(np.array(y, order="C"))
    peer["design"], peer["transition"], peer["selection"] = F, G, np.eye(2)
    peer["obs_cov"], peer["state_cov"], peer["obs_intercept"], peer["state_intercept"] = V, W, A, c
    peer.initialize_known(c + G @ m0, G @ C0 @ G.T + W)
    result = peer.smooth()
    for function, kind in ((kalman_filter, "filtered"), (kalman_smoother, "smoothed")):
        ours = function(y, F, G, V, W, m0, C0, A=A, c=c)
        assert ours.loglik == pytest.approx(result.llf)
        assert_allclose(ours.mean, getattr(result, f"{kind}_state").T, atol=1e-8)
        assert_allclose(ours.cov, getattr(result, f"{kind}_state_cov").transpose(2, 0, 1), 0, 1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_random_models_match_the_dense_gaussian(seed):
    system, y = random_model(seed)
    system = expressible(system)
    exact, smoothed = dense(system, y), kalman_smoother(y, **arguments_of(system))
    assert smoothed.loglik == pytest.approx(exact.loglik)
    assert_allclose(smoothed.mean, exact.mean, atol=1e-6)
    assert_allclose(smoothed.cov, exact.marginal_cov, atol=1e-6)

    # The diffuse start is the limit of a wide one, which also shows what is undetermined.
    filtered, flat = kalman_filter(y, **arguments_of(system)), system.start == ANCHORED
    T, p = exact.mean.shape
    W = np.array(np.broadcast_to(system.W, (T, p, p)))
    W[first_row(y)] += 1e8 * np.diag(flat)
    wide = system._replace(W=W, start=np.where(flat, 0, system.start))
    for t in range(T):
        past = np.where(np.arange(T)[:, None] <= t, y, np.nan)
        limit = dense(wide, past)
        known = np.diag(limit.marginal_cov[t]) < 1e4
        assert_array_equal(np.isfinite(np.diag(filtered.cov[t])), known)
        assert_array_equal(np.isnan(filtered.mean[t]), ~known)
        assert_allclose(filtered.mean[t, known], limit.mean[t, known], 1e-3, 1e-3)
        block = np.ix_(known, known)
        assert_allclose(filtered.cov[t][block], limit.marginal_cov[t][block], 1e-3, 1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_one_observation_determines_a_level_but_not_its_slope(scale):
    y = scale * np.array([np.nan, 3, 5, 4, 6])
    V, W = scale**2 * 2, scale**2 * np.array([0.3, 0.1])
    mean, cov, _ = kalman_filter(y, TREND["F"], TREND["G"], V, W)
    nan, inf = np.nan, np.inf
    assert_allclose(mean[:3] / scale, [[nan, nan], [3, nan], [5, 2]])
    expected = [[[inf, nan], [nan, inf]], [[2, nan], [nan, inf]], [[2, 2], [2, 4.4]]]
    assert_allclose(cov[:3] / scale**2, expected)


def test_a_very_wide_prior_is_not_called_undetermined():
    mean, cov, _ = kalman_filter([np.nan, 3, 5], 1, 1, 2, 1, m0=7, C0=1e12)
    assert_allclose(mean[:2, 0], [7, 3])
    assert_allclose(cov[:2, 0, 0], [1e12 + 1, 2])


def test_a_coefficient_is_undetermined_until_its_regressor_moves():
    y = np.random.default_rng(0).normal(size=60)
    F = np.column_stack([np.ones(60), np.arange(60) >= 50])
    filtered = kalman_filter(y, F, np.eye(2), 1, [0.1, 0], time_varying=("F",))
    assert_array_equal(np.isinf(filtered.cov[:, 1, 1]), np.arange(60) < 50)
    level = kalman_filter(y, 1, 1, 1, 0.1)
    assert_allclose(filtered.mean[:50, 0], level.mean[:50, 0])
    assert_allclose(filtered.cov[:50, 0, 0], level.cov[:50, 0, 0])


def test_inputs_agree_and_are_left_alone():
    y, m0, C0 = np.array([1, np.nan, 4, 2]), np.zeros(2), np.eye(2)
    expected = kalman_smoother(y, **TREND, m0=m0, C0=C0).mean
    for same in (list(y), pd.Series(y, dtype="Int64"), pd.DataFrame(y), np.ma.masked_invalid(y)):
        assert_array_equal(kalman_smoother(same, **TREND, m0=m0, C0=C0).mean, expected)
    assert not m0.any()


@pytest.mark.parametrize("function", [kalman_filter, kalman_smoother])
def test_bad_input(function):
    y = np.arange(5.0)
    uneven = pd.Series(y, pd.date_range("2020", periods=6).delete(3))
    function(uneven, **TREND, irregular=True)
    cases = {
        "y is not evenly spaced": {"y": uneven},
        "y has shape": {"y": np.zeros((5, 2))},
        "V is a variance": {"V": -1},
        "cannot identify": {"y": y[:1]},
        "F has 4 times": {"F": np.ones((4, 2)), "time_varying": "F"},
        "no variance at all": {"V": 0, "W": [0, 1], "C0": 0},
    }
    for message, change in cases.items():
        with pytest.raises(ValueError, match=message):
            function(**{"y": y, **TREND, **change})
    with pytest.raises(TypeError, match="V must be known numbers"):
        function(y, 1, 1, pm.HalfNormal.dist(), 1)
