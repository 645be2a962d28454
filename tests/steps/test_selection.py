"""Indicators and shrinkage priors, against enumeration and quadrature on a dense Gaussian."""

from functools import cache
from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_dlm as dlm
from pymc_dlm._steps.kinds.indicators.flips import GroupMove
from pymc_dlm._steps.kinds.indicators.selection import SelectionMove
from pymc_dlm._steps.kinds.indicators.trades import TradeMove
from tests.chains import THRESHOLD, esp, largest, run, standard_error
from tests.steps.wrong_densities import spoil_densities

T, K = 30, 5
RNG = np.random.default_rng(0)
X = RNG.normal(size=(T, K))
X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
Y = RNG.normal(0, 0.3, T).cumsum() + X @ [1.5, 0, 0.35, 0, 0] + RNG.normal(size=T)
Y[[7, 20]] = np.nan
SEEN, TIMES = ~np.isnan(Y), np.arange(1, T + 1)
WALK, SUBSETS = np.minimum.outer(TIMES, TIMES), np.array(list(product([0, 1], repeat=K)))
SLAB, MEAN = np.array([4, 2, 1, 1, 0.5]), np.array([0.5, 0, 0, -0.5, 0])
GRID = np.linspace(-1.5, 1.5, 31)


def log_evidence(mean, cov):
    return stats.multivariate_normal(mean[SEEN], cov[np.ix_(SEEN, SEEN)]).logpdf(Y[SEEN])


def error_of_mean(draws, expected):
    """The error of a chain's mean, in standard errors."""
    # An indicator that never changes has no spread, but its mean is only known to one draw.
    error = 1 / len(draws)
    if np.ptp(draws):
        error = max(error, standard_error(draws.astype(float)))
    assert error < 0.03, "the chain mixes too slowly to be judged"
    return (draws.mean() - expected) / error


@cache
def enumerated(log_prior, level, drift):
    """Weights for (log V, subset)."""

    def term(u, g):
        cov = level * (0.09 * WALK + 4) + (X * g * SLAB) @ X.T + drift * WALK * ((X * g) @ X.T)
        return log_evidence(X @ (g * MEAN), cov + np.exp(u) * np.eye(T)) + log_prior(g) - 2 * u**2

    return special.softmax([[term(u, g) for g in SUBSETS] for u in GRID])


def beta_binomial(g):
    return special.betaln(1 + g.sum(), 2 + K - g.sum())


RATES = np.array([0.5, 0.2, 0.5, 0.7, 0.1])


def independent(g):
    return stats.bernoulli.logpmf(g, RATES).sum()


def inclusion_errors(log_prior=independent, level=1, drift=0):
    """A chain's errors in log V, and in the chances that columns and pairs are included."""
    with pm.Model() as model:
        rate = RATES if log_prior is independent else pm.Beta("rate", 1, 2)
        include = pm.Bernoulli("include", rate, shape=K)
        V = pm.LogNormal("V", 0, 0.5)
        parts = [dlm.Regression(X, drift, include, m0=MEAN, C0=SLAB)]
        if level:
            parts.append(dlm.Level(0.09, C0=4))
        dlm.Structural("y", parts, V, observed=Y)
        step = dlm.Auto()
    assert len(step.vars) == len(model.free_RVs)
    draws = run(step, model, {"rate": 0.0, "V": 0.0, "include": np.zeros(K, int)}, 5000)
    assert draws["include"].dtype.kind == "i"
    weights = enumerated(log_prior, level, drift)
    errors = {"V": error_of_mean(draws["V"], weights.sum(1) @ GRID)}
    for columns in [[0], [1], [2], [3], [4], [0, 1], [2, 3]]:
        included = draws["include"][:, columns].prod(1)
        chance = weights.sum(0) @ SUBSETS[:, columns].prod(1)
        errors[f"columns {columns}"] = error_of_mean(included, chance)
    return errors


@pytest.mark.parametrize(
    ("log_prior", "level", "drift"),
    [(independent, 1, 0), (beta_binomial, 1, 0), (independent, 0, 0), (independent, 1, 0.01)],
    ids=["known rates", "unknown rate", "no level", "drifting"],
)
def test_inclusion_matches_enumeration(log_prior, level, drift):
    errors = inclusion_errors(log_prior, level, drift)
    assert largest(errors) < THRESHOLD, errors


def error_among_twins():
    """Neither both nor none is plausible, so single flips would never get across."""
    with pm.Model() as model:
        include = pm.Bernoulli("include", [1e-9, 3e-9])
        parts = dlm.Level(0.09) + dlm.Regression(X[:, [0, 0]], include=include, C0=100)
        dlm.Structural("y", parts, 1, observed=Y + 5 * X[:, 0])
    draws = run(dlm.Auto(model=model), model, {"include": [1, 0]}, 2000)["include"]
    return error_of_mean(draws[:, 1], 0.75)


def test_twins_trade_places_under_a_sparse_prior():
    assert abs(error_among_twins()) < THRESHOLD


@pytest.fixture
def swaps_alone(monkeypatch):
    """Flipping both twins as a group also trades them, and would hide a wrong swap."""
    monkeypatch.setattr(GroupMove, "tasks", lambda *_: [])


def test_twins_trade_places_by_swaps_alone(swaps_alone):
    assert abs(error_among_twins()) < THRESHOLD


def belongs_to_flip(density):
    """After the check for Ctrl-C, a flip has the column's evidence as a factor. A swap has none."""
    return len(density.factors) > 1


def evidence_counted_twice(density):
    return density._replace(factors=np.concatenate([density.factors, density.factors[1:]]))


def flip_without_prior_odds(density):
    if belongs_to_flip(density):
        return density._replace(terms=density.terms[:0])
    return density


def swap_without_prior_ratio(density):
    if belongs_to_flip(density):
        return density
    return density._replace(terms=density.terms[:0])


@pytest.mark.parametrize(
    "fault", [evidence_counted_twice, flip_without_prior_odds, swap_without_prior_ratio]
)
def test_enumeration_notices_a_wrong_term(fault, monkeypatch):
    spoil_densities(monkeypatch, SelectionMove, fault)
    assert largest(inclusion_errors()) > THRESHOLD


def test_twins_notice_a_wrong_ratio_of_a_swap(swaps_alone, monkeypatch):
    spoil_densities(monkeypatch, SelectionMove, swap_without_prior_ratio)
    assert abs(error_among_twins()) > THRESHOLD


def test_indicators_work_with_a_family():
    with pm.Model() as model:
        include, V = pm.Bernoulli("include", RATES), pm.LogNormal("V", 0, 0.5)
        parts = dlm.Level(0.09, C0=4) + dlm.Regression(X, 0, include, m0=MEAN, C0=SLAB)
        dlm.Structural("y", parts, family=lambda x: pm.Normal.dist(x, V**0.5), observed=Y)
    start = {"V": 0.0, "include": np.zeros(K, int), "y_signal": np.zeros(T)}
    draws = run(dlm.Auto(model=model), model, start, 3000)["include"]
    chances = enumerated(independent, 1, 0).sum(0) @ SUBSETS
    for included, chance in zip(draws.T, chances, strict=True):
        assert abs(error_of_mean(included, chance)) < THRESHOLD


def test_the_horseshoe_matches_importance_sampling_and_mixes():
    with pm.Model() as model:
        scales = pm.HalfCauchy("overall", 0.5) * pm.HalfCauchy("local", 1, shape=K)
        dlm.Structural("y", dlm.Level(0.09, C0=4) + dlm.Regression(X, C0=scales**2), 1, observed=Y)
    step = dlm.Auto(model=model)
    assert any(isinstance(x, TradeMove) for x in step._plan(step._chain.problem).moves)
    draws = run(step, model, {"overall": 0.0, "local": np.zeros(K)}, 4000, 600)
    ours = np.column_stack([draws["overall"], draws["local"]])
    prior = np.abs(RNG.standard_cauchy((200_000, K + 1))) * np.r_[0.5, np.ones(K)]
    inverse = np.linalg.inv((0.09 * WALK + 4 + np.eye(T))[np.ix_(SEEN, SEEN)])
    scaled = prior[:, :1] * prior[:, 1:]
    M = np.eye(K) + scaled[..., None] * (X[SEEN].T @ inverse @ X[SEEN]) * scaled[:, None]
    b = scaled * (X[SEEN].T @ inverse @ Y[SEEN])
    fit = (b * np.linalg.solve(M, b[..., None])[..., 0]).sum(1)
    weights = special.softmax(0.5 * (fit - np.linalg.slogdet(M)[1]))
    for drawn, proposed in zip(ours.T, np.log(prior).T, strict=True):
        mean = weights @ proposed
        error = np.hypot(standard_error(drawn), np.linalg.norm(weights * (proposed - mean)))
        assert abs(drawn.mean() - mean) < THRESHOLD * error
        assert esp(drawn) > 0.15


@pytest.mark.glue
def test_more_columns_than_times_and_the_coefficients_after_the_fit():
    rng = np.random.default_rng(1)
    wide = rng.normal(size=(60, 120)) * np.logspace(-3, 3, 120)
    wide[:, 5] = 1.0
    y = 3 * wide[:, 17] / wide[:, 17].std() + rng.normal(0, 0.5, 60)
    with pm.Model():
        include, sd = pm.Bernoulli("include", 0.02, shape=120), pm.HalfNormal("sd", 1, shape=2)
        slab = 9 / (wide**2).mean(0)
        dlm.Structural(
            "y",
            dlm.Level(sd[0] ** 2) + dlm.Regression(wide, include=include, C0=slab),
            sd[1] ** 2,
            observed=y,
        )
        options = {"chains": 1, "random_seed": 0, "progressbar": False}
        fit = pm.sample(200, tune=200, step=dlm.Auto(), compute_convergence_checks=False, **options)
        coefficients = dlm.sample_states(fit, random_seed=0)[0, :, -1, 1:].to_numpy()
    chosen = fit.posterior["include"][0].to_numpy()
    assert chosen[:, 17].all() and np.delete(chosen, 17, 1).mean() < 0.02
    np.testing.assert_array_equal(coefficients != 0, chosen)
    assert coefficients[:, 17].mean() * wide[:, 17].std() == pytest.approx(3, abs=0.3)


@pytest.mark.glue
def test_bad_uses_of_include_are_named():
    with pm.Model():
        include = pm.Bernoulli("include", 0.5, shape=K)
        with pytest.raises(ValueError, match="proper C0"):
            dlm.Regression(X, include=include)
        with pytest.raises(ValueError, match="0 or 1"):
            dlm.Regression(X, include=pm.Beta("share", 1, 1, shape=K), C0=1)
        with pytest.raises(ValueError, match="include has shape"):
            dlm.Regression(X[:, :2], include=include, C0=1)
        with pytest.raises(NotImplementedError, match="states"):
            dlm.Structural("y", dlm.Regression(X, 0, include, C0=1), 1, observed=Y, states="path")
