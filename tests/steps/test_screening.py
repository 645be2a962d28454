"""A costly likelihood is screened by a surrogate, and the posterior stays exact."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm._kernels.moves.collapsed import ABANDONED, SCREENED, STORED
from pymc_dlm._steps.moves.collapsed import antithetic, screened
from pymc_dlm._steps.planning import collapsed
from tests.chains import THRESHOLD, Quadrature, level_loglik, log_inverse_gamma, run, standard_error

SHORT = np.array([0.3, 1.4, 0.6, 2.1, 1.2, 1.9, 3.0, 1.8])
ZERO = {"V": 0.0, "W": 0.0}


@pytest.fixture(autouse=True)
def everything_is_costly(monkeypatch):
    monkeypatch.setattr(collapsed, "_COSTLY", 0)
    monkeypatch.setattr(antithetic, "_MAX_DIMENSIONS", 0)


def plateaus():
    """Either standard deviation can go to zero."""
    with pm.Model() as model:
        dlm.LocalLevel("y", *(pm.HalfStudentT(k, 3, sigma=1) ** 2 for k in "VW"), observed=SHORT)

    def log_density(V, W):
        prior = sum(stats.t.logpdf(np.exp(u), 3) + u for u in (V, W))
        return prior + level_loglik(SHORT, np.exp(2 * V), np.exp(2 * W))

    return model, Quadrature(log_density, 700, V=(-18, 4), W=(-18, 4))


def tuning_of(step):
    return step._chain.tuning.tuners[0].tuning


def test_the_posterior_and_its_far_tails():
    model, exact = plateaus()
    step = dlm.Auto(model=model)
    draws = run(step, model, ZERO, draws=40_000, tune=1000)
    assert tuning_of(step)[SCREENED]
    assert tuning_of(step)[STORED] <= 450
    exact.check(draws)
    grid = exact.grid["W"].ravel()
    mass = exact.weights.sum(0).cumsum()
    for k in mass.searchsorted([0.003, 0.5, 0.997]):
        below = (draws["W"] < grid[k : k + 2].mean()).astype(float)
        assert abs(below.mean() - mass[k]) < THRESHOLD * standard_error(below)


def test_a_wrong_surrogate_costs_speed_alone(monkeypatch):
    """It is off by several units, so the walks for points that it underrates get their turn."""
    fit = screened.fit_surrogate

    def tilted(surrogate, mixture, trials, chain):
        tilt = np.outer(1.5 * np.tanh(trials[:, 0] - trials[:, 1]), [0, 0, 1])
        # It claims to have no error, so that it is not abandoned.
        return fit(surrogate, mixture, trials + tilt, chain) * 0

    monkeypatch.setattr(screened, "fit_surrogate", tilted)
    model, exact = plateaus()
    step = dlm.Auto(model=model)
    exact.check(run(step, model, ZERO, draws=60_000, tune=1000))
    assert tuning_of(step)[SCREENED]


def test_a_surrogate_that_fits_badly_is_abandoned(monkeypatch):
    monkeypatch.setattr(screened, "_ABANDON_ERROR", 0)
    monkeypatch.setattr(screened, "_PAUSES", {})
    model, exact = plateaus()
    step = dlm.Auto(model=model)
    exact.check(run(step, model, ZERO, tune=1000))
    assert tuning_of(step)[[ABANDONED, SCREENED, STORED]].tolist() == [1, 0, 1000]


def test_two_modes_keep_their_weights():
    with pm.Model() as model:
        dlm.LocalLevel("y", *(pm.InverseGamma(name, 0.5, 1e-4) for name in "VW"), observed=SHORT)

    def log_density(V, W):
        prior = log_inverse_gamma(V, 0.5, 1e-4) + log_inverse_gamma(W, 0.5, 1e-4)
        return prior + level_loglik(SHORT, np.exp(V), np.exp(W))

    draws = run(dlm.Auto(model=model), model, ZERO, draws=20_000, tune=1000)
    Quadrature(log_density, V=(-13, 6), W=(-13, 6)).check(draws)


def test_a_saved_state_replays_a_screened_chain():
    model, _ = plateaus()
    step = dlm.Auto(model=model)
    other = dlm.Auto(model=model)
    run(step, model, ZERO, draws=1, tune=300)
    other.sampling_state = step.sampling_state
    point = {"V_log__": np.array(-1.0), "W_log__": np.array(-1.0)}
    for _ in range(10):
        np.testing.assert_equal(other.step(point), step.step(point))
