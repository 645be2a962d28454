"""Responses and plots of factors whose loadings have zeros, which leave their signs free."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_dlm as dlm
from tests.fits import posterior
from tests.panels import panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = panel(4, T=20)
F = np.array([[1.0, 0], [0.8, 1.2], [-0.3, 0.9], [0.7, -0.4]])
SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], (2, 20, 1, 2))
INDEPENDENT = 0.7 * np.eye(2)


def hand_written(mask, G=INDEPENDENT, W=(1, 1)):
    with pm.Model() as model:
        loadings = pm.Normal("F", shape=(4, 2)) * mask
        dlm.DLM("y", loadings, G, 1, np.diag(W), C0="stationary", observed=DATA)
    return model


def assert_all_draws(responses, expected):
    assert_allclose(responses, np.broadcast_to(expected, responses.shape), atol=1e-12)


def test_signs_that_zeros_leave_free_are_aligned():
    expected = np.array([F, 0.7 * F])
    fit = posterior(F=F * SIGNS)
    with hand_written(F != 0):
        assert_all_draws(dlm.impulse_responses(fit, 1), expected)
        one = dlm.impulse_responses(fit, 1, columns="d", shocks="state_1", cumulative=True)
        raw = dlm.impulse_responses(fit, 0, align=False)
        # Draws that do not flip keep the sign that their priors may have given them.
        negative = dlm.impulse_responses(posterior(F=-F * SIGNS**2), 1)
    assert_all_draws(one, expected.cumsum(0)[:, 3:, 1:])
    assert_allclose(raw[:, :, 0], F * SIGNS)
    assert_all_draws(negative, -expected)


def test_a_factor_and_its_lag_are_turned_together():
    fit = posterior(F=F * SIGNS[..., :1])
    with hand_written(1, G=[[0.7, 0], [1, 0]], W=(1, 0)):
        responses = dlm.impulse_responses(fit, 1)
        with pytest.warns(UserWarning, match="a positive prior"):
            dlm.plot_states(fit, states="state_1")
    plt.close("all")
    assert_all_draws(responses[..., 0], [F[:, 0], 0.7 * F[:, 0] + F[:, 1]])


def test_factors_that_swap_get_a_warning():
    draws = F * SIGNS
    draws[1] = draws[1, ..., ::-1]
    mask = np.array([[0], [1], [1], [1]])
    with hand_written(mask), pytest.warns(UserWarning, match="swap or rotate") as caught:
        dlm.impulse_responses(posterior(F=draws), 1)
    assert caught[0].filename == __file__


def test_the_plot_of_states_warns_only_if_the_draws_flip():
    with hand_written(F != 0):
        dlm.plot_states(posterior(F=F * SIGNS**2))
        with pytest.warns(UserWarning, match="Use plot_factors"):
            dlm.plot_states(posterior(F=F * SIGNS))
    plt.close("all")
