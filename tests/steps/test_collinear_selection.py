"""Selection among columns that help together and not alone."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_dlm as dlm
from pymc_dlm._steps.kinds.indicators.flips import GroupMove
from pymc_dlm._workflows.fitting.sampling import sample
from tests.chains import THRESHOLD, largest, standard_error
from tests.steps.wrong_densities import spoil_densities

SLAB = 1e4


def columns(T, k, size):
    """Random columns, of which one is nearly the sum of those before it, and what it adds."""
    rng = np.random.default_rng(0)
    X, hidden = rng.normal(size=(T, k)), rng.normal(size=T)
    X[:, size - 1] = X[:, : size - 1].sum(1) + 0.01 * hidden
    return X, hidden, rng.normal(size=T)


def fit(X, y, rate, drift=0.0, family=None, season=(), draws=40, chains=2):
    with pm.Model() as model:
        include = pm.Bernoulli("include", rate, shape=X.shape[1])
        parts = [dlm.Level(0.01, C0=4), dlm.Regression(X, drift, include, C0=SLAB), *season]
        V = pm.LogNormal("V", 0, 1)
        if family:
            dlm.Structural("y", parts, family=lambda x: family(x, V), observed=y)
        else:
            dlm.Structural("y", parts, V, observed=y)
        step = dlm.Auto(sweeps=1)
    return sample(model, step, draws, 100, chains, np.random.default_rng(0)).posterior


def assert_found(posterior, size):
    chosen = posterior["include"].values.mean(1)
    assert chosen[:, :size].min() > 0.9 and chosen[:, size:].mean() < 0.05


@pytest.mark.parametrize(
    ("T", "k", "size", "drift"),
    [(80, 120, 2, 0), (80, 30, 3, 0), (120, 12, 5, 0), (80, 6, 3, 1e-3)],
    ids=["more columns than times", "three", "five", "drifting"],
)
def test_a_group_is_found(T, k, size, drift):
    X, hidden, noise = columns(T, k, size)
    y = 2.5 * hidden + noise
    y[[0, 30]] = X[30, 0] = np.nan
    assert_found(fit(X, y, 1 / k, drift), size)


def test_a_pair_is_found_under_a_family():
    X, hidden, _ = columns(80, 5, 2)
    y = np.random.default_rng(1).poisson(np.exp(2 + 0.7 * hidden))
    assert_found(fit(X, y, 0.05, family=lambda x, V: pm.Poisson.dist(V * pm.math.exp(x))), 2)


def test_a_pair_is_found_that_also_differs_by_a_season_and_a_constant():
    X, hidden, noise = columns(80, 6, 2)
    X[:, 1] += 0.02 + 5 * np.tile([1, -1, 2, -2], 20)
    assert_found(fit(X, 2 * hidden + noise, 0.05, season=[dlm.Seasonal(4, 0)]), 2)


def test_a_pair_is_found_among_columns_that_are_all_alike():
    distinct, common, noise = columns(100, 40, 1)
    distinct[:, 0] *= 100
    X = common[::-1, None] + 0.01 * distinct
    assert_found(fit(X, distinct[:, 0] - distinct[:, 1] + noise, 0.005), 2)


def test_independent_columns_cost_no_more_moves():
    X, _, noise = columns(80, 20, 1)
    with pm.Model():
        include = pm.Bernoulli("include", 0.1, shape=20)
        parts = dlm.Level(0.01) + dlm.Regression(X, include=include, C0=1)
        dlm.Structural("y", parts, 1, observed=X[:, 3] + noise)
        step = dlm.Auto()
    assert not any(isinstance(x, GroupMove) for x in step._plan(step._chain.problem).moves)


def normal(x, V):
    return pm.Normal.dist(x, V**0.5)


def log_evidence(X, y, subsets, grid, drift=0.0):
    """(subsets, grid): the log density of y and log V, from the dense covariance."""
    walk = np.minimum.outer(*[np.arange(1, len(y) + 1)] * 2)
    rows = []
    for g in subsets:
        values, vectors = np.linalg.eigh(0.01 * walk + 4 + (SLAB + drift * walk) * (X * g @ X.T))
        values = values + np.exp(grid)[:, None]
        rows.append(-0.5 * ((np.log(values) + (y @ vectors) ** 2 / values).sum(1) + grid**2))
    return np.array(rows)


def errors_of_means(chains, expected, precision):
    """The error of each chain's mean in its standard errors, which must be below `precision`."""
    errors = {}
    for k, (draws, mean) in enumerate(zip(chains, expected, strict=True)):
        error = standard_error(draws)
        assert error < precision, "the chain mixes too slowly to be judged"
        errors[k] = (draws.mean() - mean) / error
    return errors


def test_rival_pairs_trade_places_as_enumeration_says():
    X, hidden, noise = columns(60, 5, 2)
    X[:, 3] = X[:, 2] + 0.01 * hidden
    y, subsets = 2 * hidden + noise, np.array(list(product([0, 1], repeat=5)))
    evidence = special.logsumexp(log_evidence(X, y, subsets, np.linspace(-2.5, 3.5, 80)), 1)
    expected = special.softmax(evidence + special.logit(0.02) * subsets.sum(1)) @ subsets
    draws = 1.0 * fit(X, y, 0.02, draws=4000, chains=1)["include"].values[0]
    errors = errors_of_means(draws.T[:4], expected[:4], precision=0.04)
    assert largest(errors) < THRESHOLD, errors


def errors_of_a_group_in_doubt(size, drift=0, family=None):
    """The prior is set so that all of the group and none of it are equally likely."""
    T, subsets = 30, np.array(list(product([0, 1], repeat=4)))
    X, hidden, noise = columns(T, 4, size)
    y, grid = 2 * hidden + noise, np.linspace(-2.5, 3.5, 80)
    evidence = log_evidence(X, y, subsets, grid, drift)
    totals = special.logsumexp(evidence, 1)
    log_odds = (totals[0] - totals[16 - 2 ** (4 - size)]) / size
    weights = special.softmax(evidence + log_odds * subsets.sum(1)[:, None])
    posterior = fit(X, y, special.expit(log_odds), drift, family, draws=8000, chains=1)
    draws = [*(1.0 * posterior["include"].values[0, :, :size].T), np.log(posterior["V"].values[0])]
    expected = [*(weights.sum(1) @ subsets)[:size], weights.sum(0) @ grid]
    return errors_of_means(draws, expected, precision=0.06)


@pytest.mark.parametrize(
    ("size", "drift", "family"),
    [(2, 0, None), (3, 0, None), (2, 1e-3, None), (2, 0, normal)],
    ids=["pair", "three", "drifting", "family"],
)
def test_a_group_in_doubt_matches_enumeration(size, drift, family):
    errors = errors_of_a_group_in_doubt(size, drift, family)
    assert largest(errors) < THRESHOLD, errors


def test_enumeration_notices_a_group_move_without_the_prior_of_the_noise(monkeypatch):
    def without_prior_of_V(density):
        # The terms stand in the model's order, in which V follows the indicators.
        return density._replace(terms=density.terms[:-1])

    spoil_densities(monkeypatch, GroupMove, without_prior_of_V)
    assert largest(errors_of_a_group_in_doubt(size=2)) > THRESHOLD
