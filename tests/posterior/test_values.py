"""States, forecasts, residuals and pointwise terms against independent answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_dlm as dlm
from pymc_dlm._kernels.kalman.system import ANCHORED, System
from tests.dense import Dense, assert_draws_match, dense, random_model
from tests.fits import assert_moments, expressible, fixed, general, posterior

N = 4000


def level_system(V, W, m0=0.0, C0=None, A=0.0):
    one = np.ones((1, 1, 1))
    start = np.array([int(C0 is None)])
    A = np.reshape(A, (-1, 1))
    return System(
        one, one, V * one, W * one, m0 * one[0, 0], (C0 or 0) * one[0], A, 0 * one[0], start
    )


def terms(idata, kind="loo", **options):
    return dlm.log_likelihood(idata, kind, **options)["log_likelihood"][options.get("name", "y")]


def without(y, rows):
    y = np.array(y, float)
    y[rows] = np.nan
    return y


@pytest.fixture(scope="module")
def structural():
    """Trend, seasons and regressors with gaps, and statsmodels' fit of it padded by 9 times."""
    rng, T = np.random.default_rng(0), 50
    X = rng.normal(size=(T + 9, 2))
    y = 0.3 * np.arange(T) + np.resize([3, -1, 0, -2], T) + X[:T] @ [2, -1] + rng.normal(size=T)
    y[[2, 20, 21, T - 1]] = np.nan
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", shape=4)
        parts = dlm.Trend(sd[1] ** 2, sd[2] ** 2) + dlm.Seasonal(4, sd[3] ** 2)
        dlm.Structural("y", parts + dlm.Regression(X[:T]), sd[0] ** 2, observed=y)
    padded, variances = np.r_[y, np.full(9, np.nan)], np.array([0.8, 0.2, 0.01, 0.05])
    options = {"seasonal": 4, "exog": X, "mle_regression": False, "use_exact_diffuse": True}
    peer = UnobservedComponents(padded, "lltrend", **options).smooth(variances)
    return model, fixed(sd=np.sqrt(variances)), X, peer


def test_states_match_statsmodels(structural):
    model, fit, _, peer = structural
    states = dlm.sample_states(fit, model=model, draws=N, random_seed=1)
    assert states.dims == ("chain", "draw", "time", "state")
    assert_moments(states, peer.smoothed_state.T[:50], np.diagonal(peer.smoothed_state_cov)[:50])


def test_forecast_matches_statsmodels_on_the_padded_series(structural):
    model, fit, X, peer = structural
    future = {"regression": X[50:]}
    result = dlm.forecast(fit, 9, future=future, model=model, draws=N, random_seed=1)
    assert_moments(result.observations, peer.forecasts[0, 50:], peer.forecasts_error_cov[0, 0, 50:])
    variances = np.diagonal(peer.smoothed_state_cov)[50:]
    assert_moments(result.states, peer.smoothed_state.T[50:], variances)
    assert list(result.time) == list(range(50, 59))


def test_residuals_match_statsmodels(structural):
    model, fit, _, peer = structural
    expected = (peer.forecasts_error / np.sqrt(peer.forecasts_error_cov[0]))[0, :50]
    expected[peer.filter_results.forecasts_error_diffuse_cov[0, 0, :50] > 1e-9] = np.nan
    assert np.isnan(expected).sum() == 4 + 7
    assert_allclose(dlm.residuals(fit, model=model)[0, 0], expected, atol=1e-8)


def test_components_are_those_of_the_states_and_sum_to_fitted(structural):
    model, fit, X, _ = structural
    options = {"model": model, "draws": 5, "random_seed": 2}
    parts, states = dlm.decompose(fit, **options), dlm.sample_states(fit, **options)
    assert list(parts) == ["trend", "seasonal", "regression", "fitted"]
    assert_allclose(parts.trend, states.sel(state="trend_level"))
    assert_allclose(parts.seasonal, states.sel(state="seasonal"))
    assert_allclose(parts.regression, (states[..., -2:] * X[:50]).sum("state"))
    assert_allclose(parts.fitted, parts.trend + parts.seasonal + parts.regression)


def test_multivariate_residuals_are_cholesky_standardised():
    y = np.random.default_rng(0).normal(size=(20, 2))
    y[4, 0] = y[7, 1] = y[9] = np.nan
    V, W = np.array([[1, 0.6], [0.6, 2]]), np.array([[0.5, -0.2], [-0.2, 0.3]])
    with pm.Model():
        dlm.DLM("y", np.eye(2), np.eye(2), V, W, C0=3, observed=y)
        ours = dlm.residuals(None)
    eye = np.eye(2)
    peer = KalmanFilter(2, 2, design=eye, transition=eye, selection=eye, obs_cov=V, state_cov=W)
    peer.bind(y)
    peer.initialize_known(np.zeros(2), 3 * eye + W)
    result = peer.filter()
    for t, seen in enumerate(~np.isnan(y)):
        root = np.linalg.cholesky(result.forecasts_error_cov[..., t][np.ix_(seen, seen)])
        expected = np.linalg.solve(root, result.forecasts_error[seen, t])
        assert_allclose(ours[0, 0, t][seen], expected, atol=1e-7)
    assert_array_equal(np.isnan(ours[0, 0]), np.isnan(y))


@pytest.mark.parametrize("seed", range(12))
def test_random_models_have_the_joint_law_of_the_padded_series(seed):
    system, y = random_model(seed, T=12)
    system, (m, p) = expressible(system), system.F.shape[1:]
    varying = {k: getattr(system, k) for k in "FGVWAc" if len(getattr(system, k)) > 1}
    past = system._replace(**{k: x[:9] for k, x in varying.items()})
    with pm.Model():
        general(past, y[:9])
        states = dlm.sample_states(None, draws=N, random_seed=seed)
        future = {k: x[9:] for k, x in varying.items()}
        ahead = dlm.forecast(None, 3, future=future, draws=N, random_seed=seed)
        fitted = dlm.decompose(None, draws=N, random_seed=seed).fitted
    assert_draws_match(states[0].values, dense(past, y[:9]))
    exact = dense(system, without(y, slice(9, None)))
    last = Dense(0, exact.mean[9:], exact.cov[9 * p :, 9 * p :])
    assert_draws_match(ahead.states[0].values, last)
    F, V, A = (np.broadcast_to(x, (12, *x.shape[1:])) for x in (system.F, system.V, system.A))
    assert_allclose(fitted[0], A[:9] + np.einsum("tmp,ntp->ntm", F[:9], states[0]), atol=1e-9)
    noise = ahead.observations[0] - A[9:] - np.einsum("tmp,ntp->ntm", F[9:], ahead.states[0])
    cov = np.einsum("tij,ts->tisj", V[9:], np.eye(3)).reshape(3 * m, 3 * m)
    assert_draws_match(noise.values, Dense(0, np.zeros((3, m)), cov))


@pytest.mark.parametrize("seed", range(25))
def test_pointwise_terms_match_dropping_points(seed):
    system, y = random_model(seed, T=10)
    system = expressible(system)
    with pm.Model():
        general(system, y)
        loo, one_step = terms(None), terms(None, "one-step")
    whole, seen = dense(system, y).loglik, np.flatnonzero(~np.isnan(y).all(1))
    assert list(loo.time) == list(seen)
    # Leaving a point out does not change the model, and so does not move its start.
    others = [dense(system, without(y, t), seen[0]).loglik for t in seen]
    assert_allclose(loo[0, 0], whole - np.array(others), 0, 1e-6)
    assert len(one_step.time) >= len(seen) - (system.start == ANCHORED).sum()
    for t, term in zip(one_step.time.values, one_step[0, 0].values, strict=True):
        after, before = (dense(system, without(y, slice(k, None))).loglik for k in (t + 1, t))
        assert term == pytest.approx(after - before, abs=1e-6)


def test_a_point_that_alone_identifies_a_state_is_left_out_with_a_warning():
    y = np.random.default_rng(0).normal(size=30)
    with pm.Model():
        dlm.Structural("y", dlm.Level(0.1) + dlm.Regression(np.eye(30)[17]), 1, observed=y)
        with pytest.warns(UserWarning, match="the first at 17"):
            pulse = terms(None)
    with pm.Model():
        dlm.LocalLevel("y", 1, 0.1, observed=without(y, 17))
        assert_allclose(pulse, terms(None))


@pytest.mark.parametrize("C0", [None, 2.0])
def test_local_level_with_an_offset(C0):
    y, A = without(np.random.default_rng(0).normal(size=8), [0, 4, 7]), np.linspace(0, 3, 8)
    with pm.Model():
        level = dlm.Level(0.4, m0=1, C0=C0)
        dlm.Structural("y", level, 1.5, A=A, time_varying=("A",), observed=y)
        parts = dlm.decompose(None, draws=N, random_seed=0)
    assert_draws_match(parts.level[0].values, dense(level_system(1.5, 0.4, 1, C0, A), y[:, None]))
    assert_allclose(parts.fitted, parts.level + A)


def test_each_draw_and_series_gets_its_own_parameters():
    rng = np.random.default_rng(0)
    y, V, W = rng.normal(size=(3, 7)), rng.uniform(1, 2, (2, 4, 3)), rng.uniform(1, 2, (2, 4))
    with pm.Model():
        # A sort has no compiled form, so this expression goes through Python.
        dlm.LocalLevel("y", pt.sort(pm.HalfNormal("V", shape=3)), pm.HalfNormal("W"), observed=y)
        result = terms(posterior(V=V, W=W), "one-step")
    assert result.dims == ("chain", "draw", "series", "time")
    for i, j, b in np.ndindex(V.shape):
        exact = dense(level_system(np.sort(V[i, j])[b], W[i, j]), y[b, :, None]).loglik
        assert result[i, j, b].sum() == pytest.approx(exact)


@pytest.mark.parametrize(("batch", "T"), [((), 1), ((), 6), ((2,), 6)])
def test_a_forecast_follows_repeated_and_changing_draws(batch, T):
    y, values = 5 * np.random.default_rng(0).normal(size=(*batch, T)), [0.1, 9.0]
    with pm.Model():
        dlm.Structural("y", dlm.AR(0.9, 1.0), pm.HalfNormal("V"), observed=y)
        fit = posterior(V=np.tile(values, (1, 500)))
        found = dlm.forecast(fit, 1, draws=3000, random_seed=0)["observations"].to_numpy()
    found = found.reshape(500, 2, 3, *batch)
    for k, V in enumerate(values):
        for at in np.ndindex(batch):
            exact = dlm.kalman_filter([*y[at], np.nan], 1, 0.9, V, 1, C0="stationary")
            assert_moments(found[:, k, :, *at], exact.mean[-1, 0], exact.cov[-1, 0, 0] + V)


def test_forecast_bands_cover():
    """Each series has its own V from the prior, and a posterior by quadrature."""
    rng, B, T, n = np.random.default_rng(0), 600, 12, 399
    grid = np.geomspace(0.1, 10, 15)
    V = rng.choice(grid, B)
    y = rng.normal(0, 0.7, (B, T + 4)).cumsum(1) + rng.normal(size=(B, T + 4)) * np.sqrt(V)[:, None]
    D = np.diff(np.eye(T), axis=0)
    laws = [stats.multivariate_normal(cov=v * D @ D.T + 0.49 * np.eye(T - 1)) for v in grid]
    weights = np.transpose([law.pdf(np.diff(y[:, :T])) for law in laws])
    draws = np.transpose([rng.choice(grid, n, p=w / w.sum()) for w in weights])
    with pm.Model():
        dlm.LocalLevel("y", pm.HalfNormal("V", shape=B), 0.49, observed=y[:, :T])
        ahead = dlm.forecast(posterior(V=draws[None]), 4, random_seed=0).observations[0].values
    ordered = np.sort(ahead, axis=0)
    covered = ((ordered[19] < y[:, T:]) & (y[:, T:] < ordered[379])).mean(0)
    assert np.all(np.abs(covered - 0.9) < 4 * np.sqrt(0.09 / B))


def test_future_values_may_depend_on_parameters():
    x, y = np.arange(8.0), np.zeros(5)
    with pm.Model():
        beta = pm.Normal("beta")
        dlm.Structural("y", dlm.Level(0, C0=0), 1e-12, A=beta * x[:5], time_varying="A", observed=y)
        ahead = dlm.forecast(posterior(beta=[[1.0, -2.0]]), 3, future={"A": beta * x[5:]})
    assert_allclose(ahead.observations[0], np.outer([1, -2], x[5:]), atol=1e-4)


def test_a_stationary_start_follows_each_draw():
    y, phi = np.random.default_rng(0).normal(size=6), np.array([[0.2, -0.7, 0.9]])
    with pm.Model():
        dlm.Structural("y", dlm.AR(pm.Uniform("phi", -1, 1), 1.0), 0.5, observed=y)
        total = terms(posterior(phi=phi), "one-step").sum("time")
        with pytest.raises(ValueError, match=r"chain 0, draw 1: a stationary start needs a stable"):
            dlm.sample_states(posterior(phi=[[0.5, 1.5]]))
    lags = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    laws = [stats.multivariate_normal(cov=x**lags / (1 - x**2) + 0.5 * np.eye(6)) for x in phi[0]]
    assert_allclose(total[0], [law.logpdf(y) for law in laws])


def test_a_path_that_another_likelihood_depends_on_comes_from_the_fit():
    rng = np.random.default_rng(0)
    y, path = rng.normal(size=6), rng.normal(size=(1, N, 6))
    with pm.Model() as model:
        dlm.LocalLevel("y", 2.0, pm.HalfNormal("W"), states="level", observed=y)
        pm.Poisson("counts", pt.exp(model["level"]), observed=np.ones(6))
        fit = posterior(W=np.full((1, N), 0.3), level=path)
        assert_array_equal(dlm.sample_states(fit), path)
        assert_array_equal(dlm.decompose(fit, draws=N // 2).fitted, path[:, ::2])
        ahead = dlm.forecast(fit, 2, random_seed=0)
        assert_moments(ahead.observations - path[..., -1:], np.zeros(2), np.array([2.3, 2.6]))
        assert_allclose(terms(fit), stats.norm.logpdf(y, path, np.sqrt(2)))
        with pytest.raises(ValueError, match="no variable 'level'"):
            dlm.sample_states(fit[["W"]])


def test_a_path_that_was_not_kept_is_drawn_again():
    y = np.random.default_rng(0).normal(size=6)
    with pm.Model():
        dlm.LocalLevel("y", 2.0, pm.HalfNormal("W"), states="level", observed=y)
        states = dlm.sample_states(fixed(W=0.3), draws=N, random_seed=0)
        total = terms(fixed(W=0.3, level=y), "one-step").sum()
    exact = dense(level_system(2, 0.3), y[:, None])
    assert_draws_match(states[0].values, exact)
    assert total == pytest.approx(exact.loglik)


def test_a_latent_series_is_read_from_the_fit():
    x = np.random.default_rng(0).normal(size=6)
    with pm.Model():
        latent = dlm.LocalLevel("x", 1.0, 0.5, C0=4, steps=6)
        dlm.Structural("y", dlm.Level(0.1), 1.0, A=latent, time_varying="A", observed=np.ones(6))
        states = dlm.sample_states(fixed(x=x), name="x", draws=N, random_seed=0)
        total = terms(fixed(x=x), "one-step", name="y").sum()
        with pytest.raises(ValueError, match="'x' is not observed"):
            dlm.log_likelihood(fixed(x=x), name="x")
    assert_draws_match(states[0].values, dense(level_system(1, 0.5, 0, 4), x[:, None]))
    assert total == pytest.approx(dense(level_system(1, 0.1), 1 - x[:, None]).loglik)


def test_censored_points():
    y, true = np.array([0.2, 1.0, -0.3, -1.0, 0.6]), np.array([0.2, 1.7, -0.3, -1.4, 0.6])
    fit, options = fixed(y_excess=[0.7, 0.4]), {"draws": 50, "random_seed": 0}
    with pm.Model():
        dlm.LocalLevel("y", 0.5, 0.3, C0=2, observed=true)
        states, errors = dlm.sample_states(None, **options), dlm.residuals(None)
        free = dlm.forecast(None, 3, **options).observations
    with pm.Model():
        dlm.LocalLevel("y", 0.5, 0.3, C0=2, lower=-1, upper=1, observed=y)
        assert_allclose(dlm.sample_states(fit, **options), states)
        assert_allclose(dlm.residuals(fit), errors)
        assert_allclose(dlm.forecast(fit, 3, **options).observations, free.clip(-1, 1))
        lifted = dlm.forecast(fit, 3, future={"upper": np.inf}, **options)
        assert_allclose(lifted.observations, free.clip(-1))
        loo = terms(fit)[0, 0].values
        with pytest.raises(NotImplementedError, match="censored"):
            dlm.log_likelihood(fit, "one-step")
    for t in range(5):
        rest = dense(level_system(0.5, 0.3, 0, 2), without(true, t)[:, None])
        law = stats.norm(rest.mean[t, 0], np.sqrt(rest.cov[t, t] + 0.5))
        assert loo[t] == pytest.approx({1: law.logsf, 3: law.logcdf}.get(t, law.logpdf)(y[t]))


def test_a_censored_point_far_in_the_tail():
    with pm.Model():
        dlm.LocalLevel("y", 1, 0, C0=0, upper=50, observed=[0, 50])
        assert terms(fixed(y_excess=[0.01]))[0, 0, 1] == pytest.approx(stats.norm.logsf(50), 1e-12)


def test_a_missing_regressor_leaves_only_its_own_component_undefined():
    rng = np.random.default_rng(0)
    x, y = without(rng.normal(size=9), 0), without(rng.normal(size=9), [0, 5])
    with pm.Model():
        dlm.Structural("y", dlm.Level(0.1) + dlm.Regression(x), 1, observed=y)
        parts = dlm.decompose(None, draws=2)
        assert np.isfinite(dlm.forecast(None, 2, future={"regression": [1, 2]}).observations).all()
        assert np.isfinite(terms(None)).all()
    assert np.isfinite(parts.level).all()
    assert_array_equal(np.isnan(parts.fitted[0, 0]), np.isnan(x))


def test_each_series_has_its_own_regressors_and_path():
    rng = np.random.default_rng(0)
    X, path = rng.normal(size=(2, 9, 2)), rng.normal(size=(1, 3, 2, 1, 2)).repeat(6, axis=3)
    with pm.Model():
        regression = dlm.Regression(pm.Data("X", X[:, :6]))
        dlm.Structural("y", regression, 1e-12, observed=np.zeros((2, 6)), states="beta")
        fitted = dlm.decompose(posterior(beta=path)).fitted
        ahead = dlm.forecast(posterior(beta=path), 3, future={"regression": X[:, 6:]})
    expected = np.einsum("btk,cdbk->cdbt", X, path[..., 0, :])
    assert_allclose(np.concatenate([fitted, ahead.observations], -1), expected, atol=1e-4)


def test_full_covariances_and_discrete_parameters():
    y, root, eye = (
        np.random.default_rng(0).normal(size=(7, 2)),
        np.array([[1, 0], [-1, 2]]),
        np.eye(2),
    )
    with pm.Model():
        L, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))
        W = pt.as_tensor([0.1, 3.0])[pm.Bernoulli("k", 0.5)]
        dlm.DLM("y", eye, eye, L @ L.T, W, observed=y)
        ours = dlm.residuals(posterior(L=np.tile([1.0, -1, 2], (1, 2, 1)), k=[[0, 1]]))
    for draw, W in enumerate([0.1, 3.0]):
        with pm.Model():
            dlm.DLM("y", eye, eye, root @ root.T, W, observed=y)
            assert_allclose(ours[0, draw], dlm.residuals(None)[0, 0])


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_terms_do_not_depend_on_the_units(scale, shift):
    def scored(s, shift):
        with pm.Model():
            parts = dlm.Trend(0.05 * s**2, 1e-5 * s**2) + dlm.Seasonal(12, 1e-4 * s**2)
            dlm.Structural("y", parts, 0.03 * s**2, observed=dlm.datasets.co2()[:60] * s + shift)
            return terms(None) + np.log(s)

    # Near 1e9 the data themselves are rounded to 1e-7, and their noise has an sd of 0.2.
    assert_allclose(scored(scale, shift), scored(1, 0), atol=1e-5)
