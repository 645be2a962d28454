"""DynamicFactor and VAR: likelihoods against statsmodels and dense Gaussians, and priors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats
from statsmodels.tsa.api import VAR as LeastSquaresVAR
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor as ReferenceFactor
from statsmodels.tsa.statespace.varmax import VARMAX

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Examples
from pymc_dlm._model.lookup import find_dlms
from pymc_dlm._workflows.fitting.sampling import sample
from tests.fits import assert_moments, fixed
from tests.panels import MONTHS, every_third, model_of, panel

PHI = np.array([[[0.5, 0.2], [-0.1, 0.3]], [[0.1, 0.0], [0.2, -0.2]]])
W = np.array([[1.0, 0.3], [0.3, 0.5]])
WEIGHTS = {
    "sum": [1, 1, 1],
    "mean": [1 / 3, 1 / 3, 1 / 3],
    "last": [1],
    "growth": [1 / 3, 2 / 3, 1, 2 / 3, 1 / 3],
}


def loglik(model, **values):
    """The likelihood at one value of each variable."""
    posterior = fixed(**{f"y_{name}": x for name, x in values.items()}) if values else None
    terms = dlm.log_likelihood(posterior, "one-step", model=model, progressbar=False)
    return float(terms.log_likelihood["y"][0, 0].sum())


def prior_of(model, name):
    """The parameters of a variable's prior, at fixed values of any others."""
    node = model[name].owner
    return [Examples(model=model)(x) for x in node.op.dist_params(node)]


def with_gaps(data):
    return data.mask(np.random.default_rng(1).random(data.shape) < 0.1)


@pytest.mark.parametrize("errors", ["white", "ar"])
def test_factor_likelihood_is_that_of_statsmodels(errors):
    data = with_gaps(panel(6))
    rng = np.random.default_rng(2)
    mean, loadings, V = rng.normal(size=6), rng.normal(size=(6, 2)), rng.uniform(0.5, 2, 6)
    rho = rng.uniform(-0.8, 0.8, 6)
    values = {"mean": mean, "loadings": loadings, "phi": PHI, "W": W, "V": V}
    if errors == "ar":
        values["rho_fraction"] = (rho + 1) / 2
    ours = loglik(model_of(dlm.DynamicFactor, 2, lags=2, errors=errors, observed=data), **values)

    # statsmodels has W = I, so its factors are ours over a root of W.
    root = np.linalg.cholesky(W)
    order = int(errors == "ar")
    reference = ReferenceFactor(data - mean, k_factors=2, factor_order=2, error_order=order)
    phi = np.hstack(np.linalg.inv(root) @ PHI @ root)
    parameters = np.r_[(loadings @ root).ravel(), V, phi.ravel(), rho[: 6 * order]]
    assert ours == pytest.approx(reference.loglike(parameters), abs=1e-7)


def aggregating(T, weights):
    """(T, T + 4): each row's weights on the times from −4 on."""
    return sum(w * np.eye(T, T + 4, 4 - lag) for lag, w in enumerate(weights))


@pytest.mark.parametrize("kind", WEIGHTS)
def test_coarse_factor_likelihood_is_a_dense_gaussian(kind):
    data = every_third(with_gaps(panel(4, T=24)), "b")
    loadings, V, rho = np.array([1, -2, 0.5, 1]), np.array([1, 2, 3, 0.5]), np.full(4, 0.4)
    given = {"mean": 1, "loadings": loadings, "phi": 0.7, "W": 2, "V": V, "rho": rho}
    model = model_of(dlm.DynamicFactor, 1, errors="ar", coarse={"b": kind}, observed=data, **given)

    factor = 2 / (1 - 0.7**2) * linalg.toeplitz(0.7 ** np.arange(28))
    weights = [[1], WEIGHTS[kind], [1], [1]]
    H = np.vstack([x * aggregating(24, w) for x, w in zip(loadings, weights, strict=True)])
    errors = np.kron(np.diag(V / (1 - rho**2)), linalg.toeplitz(0.4 ** np.arange(24)))
    y = data.to_numpy().T.ravel()
    seen = ~np.isnan(y)
    cov = (H @ factor @ H.T + errors)[np.ix_(seen, seen)]
    assert loglik(model) == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(y[seen] - 1))
    assert find_dlms(model)[0].labels.coarse == {1: pytest.approx(WEIGHTS[kind])}


def test_var_likelihood_is_that_of_varmax():
    data = with_gaps(panel(2)) + np.array([10, -5])
    intercept, m0, C0 = np.array([4.0, -3]), np.array([9.0, -4]), np.array([2.0, 3])
    model = model_of(dlm.VAR, 2, observed=data, phi=PHI, W=W, intercept=intercept, m0=m0, C0=C0)

    reference = VARMAX(data, order=(2, 0), trend="c")
    # Its start is that of time 1.
    G = np.vstack([np.hstack(PHI), np.eye(2, 4)])
    mean = np.r_[intercept, 0, 0] + G @ np.tile(m0, 2)
    cov = G @ np.diag(np.tile(C0, 2)) @ G.T + linalg.block_diag(W, np.zeros((2, 2)))
    reference.ssm.initialize_known(mean, cov)
    root = np.linalg.cholesky(W)[np.tril_indices(2)]
    expected = reference.loglike(np.r_[intercept, G[:2].ravel(), root])
    assert loglik(model) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_coarse_var_likelihood_is_a_dense_gaussian(kind):
    T = 18
    data = every_third(panel(2, T=T) + 3, "b")
    X = np.random.default_rng(3).normal(5, 1, T)
    intercept, beta = np.array([1.0, -1]), np.array([0.3, 0.5])
    given = {"phi": PHI[0], "W": W, "intercept": intercept, "beta": beta, "m0": 2, "C0": 1.5}
    model = model_of(dlm.VAR, 1, X=X, coarse={"b": kind}, observed=data, **given)

    # The underlying series from time −3 on, as L x = shocks. Four times precede the data.
    L = np.eye(2 * T + 8) - np.kron(np.eye(T + 4, k=-1) * (np.arange(T + 4) > 3)[:, None], PHI[0])
    mean = np.r_[np.full(8, 2), (intercept + X[:, None] * beta).ravel()]
    cov = linalg.block_diag(1.5 * np.eye(8), *[W] * T)
    H = np.kron(aggregating(T, [1]), np.diag([1, 0]))
    H = H + np.kron(aggregating(T, WEIGHTS[kind]), np.diag([0, 1]))
    y = data.to_numpy().ravel()
    H = (H @ np.linalg.inv(L))[~np.isnan(y)]
    expected = stats.multivariate_normal(H @ mean, H @ cov @ H.T).logpdf(y[~np.isnan(y)])
    assert loglik(model) == pytest.approx(expected)


@pytest.mark.parametrize("root", [0.5, 1.0, 1.04])
def test_the_start_leaves_a_var_near_least_squares(root):
    """Along each coefficient, the likelihood peaks within half a standard error of them."""
    rng = np.random.default_rng(4)
    y = np.full((200, 2), 5.0)
    for t in range(1, 200):
        y[t] = 0.3 + [[root, 0], [0.2, 0.5]] @ y[t - 1] + rng.normal(size=2)
    fit = LeastSquaresVAR(y - y.mean(0)).fit(2)
    model = model_of(dlm.VAR, 2, observed=y, W=fit.sigma_u)

    def at(phi):
        return loglik(model, phi=phi, centred_intercept=fit.intercept, tightness=1)

    peak = at(fit.coefs)
    for place in np.ndindex(2, 2, 2):
        step = np.zeros((2, 2, 2))
        step[place] = 0.1 / np.linalg.norm(y[:, place[2]] - y[:, place[2]].mean())
        up, down = at(fit.coefs + step), at(fit.coefs - step)
        distance = (up - down) / 2 / np.sqrt(2 * peak - up - down)
        assert abs(distance) < 0.5


@pytest.mark.parametrize("origin", [0, 1e9])
def test_a_small_explosive_var_under_a_weak_prior_is_least_squares(origin):
    rng = np.random.default_rng(4)
    y = np.full((200, 2), [5, 0.6])
    for t in range(1, 200):
        y[t] = 0.3 + np.array([1.04, 0.5]) * y[t - 1] + rng.normal(size=2)
    fit = LeastSquaresVAR(y).fit(2)
    model = model_of(dlm.VAR, 2, observed=y + origin, tightness=100)
    posterior = sample(model, dlm.Auto(model=model), 300, 100, 1, rng).posterior
    phi = posterior["y_phi"][0].to_numpy()
    errors = fit.stderr_endog_lagged.reshape(2, 2, 2).transpose(0, 2, 1)
    # The first two rows, which least squares leaves out, account for some of the difference.
    assert (np.abs(phi.mean(0) - fit.coefs) < 0.5 * errors).all()
    np.testing.assert_allclose(phi.std(0), errors, rtol=0.2)


ORDER = [3, 0, 4, 2, 1]
UNITS = np.array([1e6, 1, 1e-6, 3, 50])
ORIGINS = np.array([1e9, -1e6, 0, 5, 0])


@pytest.mark.parametrize("errors", ["white", "ar"])
def test_factor_priors_follow_the_units_origins_and_order(errors):
    data = every_third(with_gaps(panel(5)), "c")
    options = {"errors": errors, "coarse": {"c": "growth"}}
    first = model_of(dlm.DynamicFactor, 2, observed=data, **options)
    other = (data * UNITS + ORIGINS).iloc[:, ORDER]
    second = model_of(dlm.DynamicFactor, 2, observed=other, **options)

    mean, sd = prior_of(first, "y_mean")
    expected = {
        "y_mean": [mean * UNITS + ORIGINS, sd * UNITS],
        "y_loadings": [x * UNITS[:, None] for x in prior_of(first, "y_loadings")],
    }
    for name, parameters in expected.items():
        for found, wanted in zip(prior_of(second, name), parameters, strict=True):
            np.testing.assert_allclose(found, wanted[ORDER], rtol=1e-6)
    scale = prior_of(first, "y_V")[1] * UNITS**2
    np.testing.assert_allclose(prior_of(second, "y_V")[1], scale[ORDER], rtol=1e-6)


def test_var_priors_and_likelihood_follow_the_units_origins_and_order():
    data = every_third(with_gaps(panel(5)), "c")
    X = pd.Series(np.random.default_rng(5).normal(size=len(data)), data.index)
    options = {"coarse": {"c": "sum"}, "tightness": 0.3}
    first = model_of(dlm.VAR, 2, X=X, observed=data, **options)
    other = (data * UNITS + ORIGINS).iloc[:, ORDER]
    second = model_of(dlm.VAR, 2, X=100 * X + 1e6, observed=other, **options)

    def reordered(x):
        return x[..., ORDER, :][..., ORDER]

    conversions = {
        "phi": lambda x: reordered(x * UNITS[:, None] / UNITS),
        "beta": lambda x: (x * UNITS[:, None] / 100)[ORDER],
        "centred_intercept": lambda x: (x * UNITS)[ORDER],
        "W": lambda x: reordered(x * UNITS[:, None] * UNITS),
    }
    values = {name: prior_of(first, f"y_{name}")[1] for name in conversions}
    for name, convert in conversions.items():
        np.testing.assert_allclose(prior_of(second, f"y_{name}")[1], convert(values[name]), 1e-6)
    values["phi"] = prior_of(first, "y_phi")[0]
    np.testing.assert_allclose(prior_of(second, "y_phi")[0], reordered(values["phi"]), 1e-6)

    converted = {name: convert(values[name]) for name, convert in conversions.items()}
    jacobian = data.count().to_numpy() @ np.log(UNITS)
    assert loglik(second, **converted) == pytest.approx(loglik(first, **values) - jacobian)


def test_minnesota_prior_suits_levels_growth_rates_and_coarse_columns():
    shocks = np.random.default_rng(6).normal(size=(6000, 3)) * [1, 2, 4]
    totals = pd.Series(shocks[:, 2]).rolling(3).sum()
    data = pd.DataFrame({"level": shocks[:, 0].cumsum(), "growth": shocks[:, 1], "sum": totals})
    options = {"observed": every_third(data, "sum"), "coarse": {"sum": "sum"}, "tightness": 0.5}
    mean, _ = prior_of(model_of(dlm.VAR, 2, **options), "y_phi")
    np.testing.assert_allclose(mean, [np.diag([1, 0, 0]), np.zeros((3, 3))], atol=0.15)

    persistence = {"sum": 0.2, "level": 1, "growth": 0}
    mean, sd = prior_of(model_of(dlm.VAR, 2, persistence=persistence, **options), "y_phi")
    np.testing.assert_array_equal(mean[0], np.diag([1, 0, 0.2]))
    ratios = np.outer([1, 2, 4], [1, 1 / 2, 1 / 4])
    np.testing.assert_allclose(sd, [0.5 * ratios, 0.25 * ratios], rtol=0.15)


def test_intercept_is_that_of_the_uncentred_equation():
    data = panel(2) + np.array([10, -5])
    X = np.arange(60.0)
    options = {"X": X, "observed": data, "phi": PHI, "W": W, "beta": [0.01, -0.02]}
    model = model_of(dlm.VAR, 2, **options)
    centred = np.array([0.3, -0.4])
    intercept = Examples(values=[(model["y_centred_intercept"], centred)])(model["y_intercept"])
    given = model_of(dlm.VAR, 2, intercept=intercept, **options)
    assert loglik(model, centred_intercept=centred) == pytest.approx(loglik(given))


def test_a_forecast_takes_regressors_by_name_and_time():
    data = panel(2, T=40) + 7
    X = pd.DataFrame(np.random.default_rng(7).normal(3, 1, (43, 2)), MONTHS[:43], ["u", "v"])
    beta = np.array([[1.0, -2], [0.5, 0]])
    options = {"observed": data, "phi": PHI, "W": W, "intercept": [1, 2]}
    model = model_of(dlm.VAR, 2, X=X[:40], **options)
    run = {"draws": 2000, "random_seed": 1, "progressbar": False}
    shuffled = X[["v", "u"]][::-1]
    ahead = dlm.forecast(fixed(y_beta=beta), 3, future={"X": shuffled}, model=model, **run)

    y = list(data.to_numpy())
    for x in X[40:].to_numpy():
        y.append([1, 2] + PHI[0] @ y[-1] + PHI[1] @ y[-2] + beta @ x)
    responses = [np.eye(2), PHI[0], PHI[0] @ PHI[0] + PHI[1]]
    variances = np.cumsum([np.diag(R @ W @ R.T) for R in responses], axis=0)
    assert_moments(ahead["observations"], np.array(y[40:]), variances)

    # Rows that X already had need no `future`, and a copy of the model serves as well.
    longer = pm.model.fgraph.clone_model(model_of(dlm.VAR, 2, X=X, **options))
    again = dlm.forecast(fixed(y_beta=beta), 3, model=longer, **run)
    np.testing.assert_allclose(again["observations"], ahead["observations"])
    with pytest.raises(ValueError, match=r"needs future values of \['X'\]"):
        dlm.forecast(fixed(y_beta=beta), 3, model=model)
    with pytest.raises(ValueError, match=r"lacks the columns \['v'\]"):
        dlm.forecast(fixed(y_beta=beta), 3, future={"X": X[["u"]]}, model=model)
    with pytest.raises(ValueError, match=r"future\['X'\] has 2 times"):
        dlm.forecast(fixed(y_beta=beta), 3, future={"X": np.ones((2, 2))}, model=model)


def test_fitted_values_between_a_coarse_column_s_own_are_rolling_totals():
    data = every_third(panel(2, T=24) + 5, "b")
    model = model_of(dlm.VAR, 2, coarse={"b": "sum"}, observed=data, phi=PHI, W=W, intercept=1)
    run = {"model": model, "draws": 1, "random_seed": 1, "progressbar": False}
    fitted = dlm.decompose(None, **run)["fitted"][0, 0].to_pandas()
    underlying = dlm.sample_states(None, **run).sel(state="b")[0, 0].to_pandas()
    underlying += data["b"].mean() / 3
    np.testing.assert_allclose(fitted["b"][2:], underlying.rolling(3).sum()[2:])
    np.testing.assert_allclose(fitted.where(data.notna()), data, atol=1e-6)
