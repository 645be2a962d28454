"""A VAR's default priors, where X or other columns explain most of a column, or one starts late."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR as LeastSquaresVAR

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Examples
from pymc_dlm._model.lookup import find_dlms
from pymc_dlm._workflows.fitting.sampling import sample
from tests.fits import fixed
from tests.model.test_multivariate import prior_of
from tests.panels import every_third, model_of

T = 120


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def autoregressive(shocks, coefficient=0.5):
    return lfilter([1], [1, -coefficient], shocks, axis=0)


def driven():
    X = noise(T, 1, seed=1)
    return autoregressive(X * [100, 50] + noise(T, 2)), X


def seasonal():
    months = np.arange(T) % 12
    return autoregressive(noise(T, 2)) + 30 * noise(12, 2, seed=1)[months], np.eye(12)[months, 1:]


def leading():
    x = noise(T + 1)
    return np.c_[x[1:], x[:-1] + 0.01 * noise(T, seed=1)], None


def rounded_total():
    parts = autoregressive(noise(T, 3)) * [100, 50, 10]
    return np.c_[parts, parts.sum(1).round()], None


@pytest.mark.parametrize("tightness", [None, 100])
@pytest.mark.parametrize("case", [driven, seasonal, leading, rounded_total])
def test_w_is_that_of_least_squares_in_every_direction(case, tightness):
    y, X = case()
    model = model_of(dlm.VAR, 1, X=X, observed=y, tightness=tightness)
    posterior = sample(
        model, dlm.Auto(model=model), 200, 100, 1, np.random.default_rng(0)
    ).posterior
    W = posterior["y_W"][0].mean("draw").to_numpy()
    ratios = np.linalg.eigvals(np.linalg.solve(LeastSquaresVAR(y, exog=X).fit(1).sigma_u, W))
    # This is one posterior sd of a variance.
    np.testing.assert_allclose(ratios, 1, atol=np.sqrt(2 / T))


def test_a_small_part_of_a_total_is_found_among_many_columns_with_gaps():
    y = np.c_[rounded_total()[0], noise(T, 16, seed=2)]
    y[np.random.default_rng(3).random(y.shape) < 0.03] = np.nan
    scales = np.diag(prior_of(model_of(dlm.VAR, 2, observed=y), "y_W")[1])
    assert (scales[:4] < 3 / 12).all()
    assert (scales[4:] > 0.6).all()


@pytest.mark.parametrize("rows", [10, 30])
def test_chance_fits_among_more_columns_than_times_leave_the_scale_alone(rows):
    y = noise(rows, 40)
    model = model_of(dlm.VAR, 1, X=noise(rows, 40, seed=1), observed=y)
    alone = [np.diag(prior_of(model_of(dlm.VAR, 1, observed=x), "y_W")[1]) for x in y.T[:8]]
    scales = np.diag(prior_of(model, "y_W")[1])
    # One column's inverse gamma has half the scale.
    np.testing.assert_allclose(scales[:8], 2 * np.ravel(alone))


def test_x_is_taken_out_of_the_persistence_and_of_a_coarse_column():
    y, X = seasonal()
    mean, _ = prior_of(model_of(dlm.VAR, 1, X=X, observed=y), "y_phi")
    np.testing.assert_allclose(np.diag(mean[0]), 0.5, atol=3 * np.sqrt(0.75 / T))

    y, X = driven()
    data = pd.DataFrame({"a": y[:, 0], "b": pd.Series(y[:, 1]).rolling(3).sum()})
    model = model_of(dlm.VAR, 1, X=X, coarse={"b": "sum"}, observed=every_third(data, "b"))
    # Without X it would be 2500, and the floor under W is this over the 40 values.
    assert prior_of(model, "y_W")[1][1, 1] < 40


def test_a_late_start_is_settled_or_walked_back_by_its_persistence():
    y = np.c_[
        noise(400), autoregressive(noise(400, seed=1), 0.3), (1 + noise(400, seed=2)).cumsum()
    ]
    data = y.copy()
    data[:300, 1:] = np.nan
    with pytest.warns(UserWarning, match=r"column\(s\) 2 start long after"):
        inputs = find_dlms(model_of(dlm.VAR, 1, observed=data))[0].inputs
    mean = Examples()(inputs.m0) + Examples()(inputs.A)[0]
    sd = np.sqrt(np.diag(Examples()(inputs.C0)))
    np.testing.assert_allclose([mean[1], sd[1]], [y[300:, 1].mean(), y[300:, 1].std()])
    # The error of 300 shocks, and of a drift from 100.
    error = np.sqrt(300 + 300**2 / 100)
    assert abs(mean[2] - y[0, 2]) < 3 * error
    assert sd[2] > error


def test_a_regressor_that_is_constant_in_the_data_keeps_its_prior():
    y = noise(T, 2)
    X = pd.DataFrame({"promotion": np.zeros(T)})
    with pytest.warns(UserWarning, match="constant .* 'promotion'"):
        model = model_of(dlm.VAR, 1, X=X, observed=y)
    posterior = sample(model, dlm.Auto(model=model), 400, 50, 1, np.random.default_rng(0)).posterior
    sd = posterior["y_beta"][0].to_numpy().std(0).ravel()
    np.testing.assert_allclose(sd, 3 * y.std(0), rtol=4 / np.sqrt(2 * 400))


def test_the_shocks_of_unnamed_columns_have_their_numbers():
    model = model_of(dlm.VAR, 1, observed=noise(T, 2), phi=0, intercept=0)
    fit = fixed(y_W=np.diag([1.0, 4.0]))
    responses = dlm.impulse_responses(fit, 1, order=[1, 0], model=model)
    assert responses.sel(shock=1, column=1).max() == pytest.approx(2)
    dlm.plot_impulse_responses(fit, 1, shocks=1, model=model)
