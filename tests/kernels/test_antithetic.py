"""Antithetic jumps: that they keep the posterior, and that their gain is real."""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm._kernels.moves.fitting import set_component
from pymc_dlm._kernels.moves.mixture import FIRST_WARPED, Mixture, propose
from pymc_dlm._steps.moves.collapsed.antithetic import close_normal
from tests.chains import THRESHOLD, Quadrature, esp, level_loglik, run, standard_error
from tests.steps.test_local_level import (
    SERIES,
    STARTS,
    ZERO,
    level_model,
    posterior,
    problem,
    simulate,
)


def misfit():
    """A proposal for `target` that is wrong in every way, so that the Hastings ratio matters."""
    K = FIRST_WARPED + 1
    shapes = K, K, (K, 2), (K, 2, 2), (K, 2, 2), K
    mixture = Mixture(*map(np.zeros, shapes), np.array([[0.2, -0.3], [0.5, -0.4]]))
    set_component(mixture, 0, 0.35, 4.0, np.array([1.0, 0.0]), 2 * np.eye(2))
    cov = np.array([[1.0, -0.5], [-0.5, 1.5]])
    set_component(mixture, FIRST_WARPED, 0.65, 9.0, np.array([0.1, 0.7]), cov)
    return mixture


def target(z):
    return stats.loggamma.logpdf(z[:, 0], 2) + stats.norm.logpdf(z[:, 1], z[:, 0])


@numba.njit
def propose_all(rng, mixture, is_antithetic, z, candidates, scratch):
    ratios = np.empty(len(z))
    for n in range(len(z)):
        ratios[n] = propose(rng, mixture, is_antithetic, z[n], candidates[n], scratch)
    return ratios


def imbalance(is_antithetic, power=1.0, n=60_000):
    """How far one jump from exact draws is from reversible, in standard errors."""
    rng, mixture, scratch = np.random.default_rng(0), misfit(), np.empty((2, 2))
    z = np.log(rng.gamma(2, size=(n, 1))) + [0, 1] * rng.normal(size=(n, 1))
    candidates = np.empty_like(z)
    ratios = propose_all(rng, mixture, is_antithetic, z, candidates, scratch)
    with np.errstate(all="ignore"):
        log_ratios = target(candidates) - target(z) + power * ratios
    new = np.where((log_ratios > -rng.standard_exponential(n))[:, None], candidates, z)
    before, after = (np.tanh(np.c_[x, x**2, x.prod(1)] / 2) for x in (z, new))
    i, j = np.triu_indices(before.shape[1], 1)
    flows = np.c_[after - before, after[:, i] * before[:, j] - before[:, i] * after[:, j]]
    return np.abs(flows.mean(0) / flows.std(0) * np.sqrt(n)).max()


@pytest.mark.parametrize("is_antithetic", [False, True])
def test_a_jump_is_reversible(is_antithetic):
    assert imbalance(is_antithetic) < THRESHOLD


def test_a_wrong_ratio_is_noticed():
    assert imbalance(True, power=0.8) > THRESHOLD


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("series", ["complete", "gaps"])
def test_posterior(series, start):
    model, exact = problem(series, start)
    draws = run(dlm.Auto(model=model), model, ZERO, draws=40_000, tune=1000)
    assert min(map(esp, draws.values())) > 1.2
    exact.check(draws)


def test_the_long_tail_of_a_variance_near_zero():
    y = np.random.default_rng(1).normal(size=200)
    with pm.Model() as model:
        dlm.LocalLevel("y", 1.0, pm.HalfNormal("W") ** 2, observed=y)

    def log_density(W):
        return W - np.exp(2 * W) / 2 + level_loglik(y, 1.0, np.exp(2 * W))

    exact = Quadrature(log_density, 4000, W=(-22, 1))
    draws = run(dlm.Auto(model=model), model, {"W": 0.0}, draws=100_000, tune=1000)["W"]
    assert esp(draws) > 1.2
    grid, mass = exact.grid["W"], exact.weights.cumsum()
    for k in mass.searchsorted([0.002, 0.05, 0.5, 0.95, 0.998]):
        below = (draws < grid[k : k + 2].mean()).astype(float)
        assert abs(below.mean() - mass[k]) < THRESHOLD * standard_error(below)


def test_means_are_more_precise_than_those_of_independent_draws():
    """Measured over separate chains, with no estimate of autocorrelation."""
    y, chains, n = simulate(100, 1.0, 1.0), 150, 200
    model, exact = level_model(y), posterior(y)
    step, grid = dlm.Auto(model=model), exact.grid["W"]
    means = [run(step, model, ZERO, n, tune=500, seed=k)["W"].mean() for k in range(chains)]
    variance = exact.mean((grid - exact.mean(grid)) ** 2)
    squares = np.sum((means - exact.mean(grid)) ** 2) * n / variance
    assert squares < stats.chi2.ppf(0.001, chains)


def test_more_sweeps_do_not_undo_the_first():
    model = level_model(SERIES["complete"])
    draws = run(dlm.Auto(model=model, sweeps=2), model, ZERO, draws=10_000, tune=1000)["W"]
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < THRESHOLD / np.sqrt(len(draws))


def test_a_normal_that_a_boundary_cuts_off_is_not_mirrored():
    """Its centre lies outside the support, so the mirrored proposals would too."""
    points = stats.truncnorm(1, np.inf).rvs((700, 1), random_state=0)
    assert close_normal(points, -0.5 * points[:, 0] ** 2) is None
    points = np.random.default_rng(0).normal(3, 2, (700, 1))
    mean, cov = close_normal(points, -((points[:, 0] - 3) ** 2) / 8)
    np.testing.assert_allclose([mean[0], cov[0, 0]], [3, 4])
