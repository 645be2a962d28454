"""The functions after the fit on factor models, against one dense Gaussian of all the values."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov, solve_triangular
from scipy.stats import multivariate_normal

import pymc_dlm as dlm
from pymc_dlm._model.workspaces import GeneralWorkspace
from pymc_dlm._posterior import wide
from tests.fits import assert_moments, fixed

T, M, K = 27, 7, 2
AHEAD = 3
RNG = np.random.default_rng(0)
GROWTH = np.array([1, 2, 3, 2, 1]) / 3
PHI = np.array([[[0.5, 0.2], [-0.1, 0.4]], [[0.2, 0], [0.1, -0.2]]])
W = np.array([[1, 0.3], [0.3, 0.5]])
MEAN = RNG.normal(size=M)
LOADINGS = RNG.normal(size=(M, K))
V = RNG.uniform(0.2, 1, M)
RHO = RNG.uniform(-0.8, 0.8, M)


def table_with_gaps():
    """It has short gaps, a long one, an empty row, a late start, a ragged edge and a quarter."""
    y = RNG.normal(size=(T, M))
    y[RNG.random((T, M)) < 0.15] = np.nan
    y[5:15, 1] = y[19] = y[:6, 2] = y[-2:, 3] = y[:, 0] = np.nan
    y[2:-3:3, 0] = RNG.normal(size=T // 3 - 1)
    return pd.DataFrame(y, pd.period_range("2001-01", periods=T, freq="M"), ["gdp", *"abcdef"])


TABLE = table_with_gaps()


class Case:
    """A model with one draw, and the covariance of its values at T + AHEAD times."""

    def __init__(self, errors):
        self.errors = errors
        rho = RHO if errors == "ar" else np.zeros(M)
        options = {"rho": RHO} if errors == "ar" else {}
        given = {"mean": MEAN, "phi": PHI, "W": W, "coarse": {"gdp": "growth"}, **options}
        with pm.Model() as self.model:
            dlm.DynamicFactor("y", K, lags=2, errors=errors, observed=TABLE, **given)
        self.fit = fixed(y_loadings=LOADINGS, y_V=V)

        G = np.eye(5 * K, k=-K)
        G[:K, : 2 * K] = np.hstack(PHI)
        self.G = G
        self.F = np.pad(LOADINGS, ((0, 0), (0, 4 * K)))
        self.F[0] = np.kron(GROWTH, LOADINGS[0])
        C = solve_discrete_lyapunov(G, np.pad(W, (0, 4 * K)))

        def at_lag(lag):
            if lag < 0:
                return at_lag(-lag).T
            common = self.F @ np.linalg.matrix_power(G, lag) @ C @ self.F.T
            return common + np.diag(V * rho**lag / (1 - rho**2))

        times = range(T + AHEAD)
        self.cov = np.block([[at_lag(t - s) for s in times] for t in times])
        self.seen = np.flatnonzero(TABLE.notna())
        self.y = (TABLE - MEAN).to_numpy().ravel()[self.seen]
        self.seen_cov = self.cov[np.ix_(self.seen, self.seen)]

    def log_density(self, is_kept):
        cov = self.seen_cov[np.ix_(is_kept, is_kept)]
        return multivariate_normal.logpdf(self.y[is_kept], cov=cov) if is_kept.any() else 0.0


@pytest.fixture(scope="module", params=["white", "ar"])
def case(request):
    return Case(request.param)


@pytest.fixture
def without_fallback(monkeypatch):
    """The general kernels would hide a wide one that gives up, so they are given no data."""
    likelihood = GeneralWorkspace.likelihood

    def without_data(workspace, stride=0):
        workspace.packed(with_path=False, stride=stride).fields.y.fill(np.nan)
        return likelihood(workspace, stride)

    monkeypatch.setattr(GeneralWorkspace, "likelihood", without_data)


def test_residuals_are_the_cholesky_standardisation(case, without_fallback):
    expected = solve_triangular(np.linalg.cholesky(case.seen_cov), case.y, lower=True)
    errors = dlm.residuals(case.fit, model=case.model)
    assert_allclose(errors.to_numpy().ravel()[case.seen], expected, atol=1e-9)
    assert errors.count() == len(case.seen)
    some = dlm.residuals(case.fit, columns=["c", "gdp"], model=case.model)
    xr.testing.assert_identical(some, errors.sel(column=["c", "gdp"]))


def test_leave_one_out_terms(case, without_fallback):
    rows = case.seen // M
    whole = case.log_density(rows >= 0)
    expected = [whole - case.log_density(rows != t) for t in np.unique(rows)]
    terms = dlm.log_likelihood(case.fit, model=case.model)["log_likelihood"]["y"]
    assert_allclose(terms[0, 0], expected, atol=1e-8)


def test_one_step_terms(case):
    rows = case.seen // M
    expected = [case.log_density(rows <= t) - case.log_density(rows < t) for t in np.unique(rows)]
    terms = dlm.log_likelihood(case.fit, "one-step", model=case.model)["log_likelihood"]["y"]
    assert_allclose(terms[0, 0], expected, atol=1e-8)


@pytest.mark.parametrize("loadings", [LOADINGS, LOADINGS * np.eye(M)[4, :, None] * 1e5])
def test_extreme_draws_agree_with_the_general_filter(case, loadings, monkeypatch):
    """One has a column without noise, and in the other a column all but is the factors."""
    variances = V * (np.arange(M) != 4) if loadings is LOADINGS else V
    fit = fixed(y_loadings=loadings, y_V=variances)

    def results():
        terms = dlm.log_likelihood(fit, model=case.model)["log_likelihood"]["y"]
        return terms, dlm.residuals(fit, model=case.model)

    found = results()
    monkeypatch.setattr(wide, "find_form", lambda series: None)
    for one, other in zip(found, results(), strict=True):
        assert_allclose(one, other, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("is_coarse", [True, False])
def test_a_vector_autoregression_with_gaps(is_coarse, monkeypatch, request):
    table = TABLE.iloc[:, :4].copy()
    if not is_coarse:
        table.iloc[9:] = np.random.default_rng(2).normal(size=(T - 9, 4))
        table.iloc[20, 1] = np.nan
    with pm.Model() as model:
        dlm.VAR("y", 2, observed=table, coarse={"gdp": "mean"} if is_coarse else None)
    draws = {x.name: np.full(x.type.shape, 0.1) for x in model.free_RVs}
    phi = 0.2 * np.random.default_rng(1).normal(size=(2, 4, 4))
    fit = fixed(**draws | {"y_phi": phi, "y_W": np.eye(4) + 0.3})
    with monkeypatch.context() as patch:
        patch.setattr(wide, "find_form", lambda series: None)
        expected = dlm.residuals(fit, model=model)
    responses = dlm.impulse_responses(fit, 1, orthogonal=False, model=model)
    assert list(responses["shock"]) == ["gdp", "a", "b", "c"]
    assert_allclose(responses[0, 0, 1, 1:], phi[0, 1:])
    assert_allclose(
        responses[0, 0, 1, 0], (phi[0, 0] + np.eye(4)[0]) / 3 if is_coarse else phi[0, 0]
    )

    request.getfixturevalue("without_fallback")
    assert_allclose(dlm.residuals(fit, model=model), expected, atol=1e-9)


def test_forecasts_and_the_nowcast(case):
    weights = np.linalg.solve(case.seen_cov, case.cov[case.seen]).T
    mean = (weights @ case.y).reshape(-1, M) + MEAN
    variance = (case.cov - weights @ case.cov[case.seen]).diagonal().reshape(-1, M)
    options = {"model": case.model, "draws": 4000, "random_seed": 0}
    ahead = dlm.forecast(case.fit, AHEAD, **options)["observations"]
    assert_moments(ahead, mean[T:], variance[T:])

    parts = dlm.decompose(case.fit, columns="gdp", **options)
    noise = 0 if "errors" in parts else V[0]
    assert_moments(parts["fitted"][:, :, -1, 0], mean[T - 1, 0], variance[T - 1, 0] - noise)


def test_factors_and_responses_of_a_dynamic_factor(case):
    options = {"model": case.model, "random_seed": 0}
    aligned = dlm.factors(case.fit, **options).squeeze()
    common = dlm.decompose(case.fit, **options)["factors"].squeeze().to_numpy()
    product = aligned["factors"].to_numpy() @ aligned["loadings"].to_numpy().T
    assert_allclose(product[:, 1:], common[:, 1:], atol=1e-10)
    assert_allclose(np.convolve(product[:, 0], GROWTH, "valid"), common[4:, 0], atol=1e-10)

    responses = dlm.impulse_responses(case.fit, 4, **options)
    assert list(responses["shock"]) == ["factor_0", "factor_1"]
    last = responses[0, 0, -1].to_numpy()
    raw = (case.F @ np.linalg.matrix_power(case.G, 4))[:, :K]
    assert_allclose(last @ last.T, raw @ W @ raw.T, atol=1e-10)
    if case.errors == "ar":
        own = dlm.impulse_responses(case.fit, 4, shocks="error_c", **options).squeeze()
        assert_allclose(own, np.outer(RHO[3] ** np.arange(5), np.eye(M)[3] * np.sqrt(V[3])))


def test_plots_of_many_columns_show_the_first_few():
    y = pd.DataFrame(np.random.default_rng(1).normal(size=(12, 30))).add_prefix("s")
    options = {"draws": 5, "random_seed": 0}
    with pm.Model():
        dlm.DLM("y", np.eye(30), 0.5 * np.eye(30), 1, 1, C0=1, observed=y)
        for axes in (dlm.plot_states(None, **options), dlm.plot_forecast(None, 2, **options)):
            assert len(axes) == 6
            assert "First 6 of 30" in axes[-1].texts[0].get_text()
        fitted = (
            dlm.decompose(None, **options)["fitted"].sel(column="s20").median(("chain", "draw"))
        )
        errors = dlm.residuals(None).sel(column="s20").squeeze()
        ax = dlm.plot_components(None, columns="s20", **options)
        state = dlm.plot_states(None, states="state_20", **options)
        row = dlm.plot_residuals(None, columns=["s3", "s20"], **options)[1]
    assert ax.get_ylabel() == "fitted: s20"
    assert_allclose(ax.lines[0].get_ydata(), y["s20"])
    assert_allclose(ax.lines[1].get_ydata(), fitted)
    assert_allclose(state.lines[0].get_ydata(), fitted)
    assert_allclose(row[0].lines[1].get_ydata(), errors)
    plt.close("all")


def test_an_automatic_model_is_plotted_under_the_name_of_its_series():
    with dlm.auto_model(TABLE["d"].rename("sales")) as model:
        fit = fixed(**{x.name: np.full(x.type.shape, 0.1) for x in model.free_RVs})
        assert dlm.plot_forecast(fit.assign(recipe_2=0), 2).get_ylabel() == "sales"
    plt.close("all")


def test_raw_factors_are_plotted_with_a_warning(case):
    with pytest.warns(UserWarning, match="Use plot_factors"):
        dlm.plot_states(case.fit, states="factor_0", model=case.model)
    plt.close("all")


def test_a_batch_that_was_written_by_hand_agrees_with_the_general_filter(monkeypatch, request):
    """It has white and AR errors, proper starts, one lag of one factor and intercepts that vary."""
    rng = np.random.default_rng(3)
    y = np.stack([TABLE, TABLE.iloc[::-1]])
    G = np.diag([0.5, 0.9, 0, 1, -0.6, 0.3])
    G[2, 0] = 1
    G[1, 2] = 0.4
    with pm.Model() as model:
        F = pm.math.concatenate([pm.Normal("F", shape=(M, 3)), 2 * np.eye(M, 3, -1)], axis=1)
        varying = {"A": rng.normal(size=(T, M)), "c": rng.normal(size=(T, 6)) * (np.arange(6) < 2)}
        noises = {"V": V * [1, 0, 0, 0, 1, 1, 1], "W": [1, 0.5, 0, 0.3, 0.2, 0.1]}
        start = {"m0": [1, -1, 2, 0, 0, 0], "C0": [1, 2, 3, 4, "stationary", 1]}
        dlm.DLM("y", F, G, **noises, **start, **varying, time_varying=varying, observed=y)
    fit = fixed(F=rng.normal(size=(M, 3)))

    def results():
        terms = dlm.log_likelihood(fit, model=model)["log_likelihood"]["y"]
        return terms, dlm.residuals(fit, model=model)

    with monkeypatch.context() as patch:
        patch.setattr(wide, "find_form", lambda series: None)
        expected = results()
    request.getfixturevalue("without_fallback")
    for one, other in zip(results(), expected, strict=True):
        assert_allclose(one, other, atol=1e-8)
    # The general filter would have had no data, so the wide kernels made these.
    monkeypatch.setattr(wide, "find_form", lambda series: None)
    assert dlm.residuals(fit, model=model).isnull().all()
