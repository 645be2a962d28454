"""The ARIMA component, against statsmodels, dense Gaussians and quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tsa.arima_process import ArmaProcess, arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._model.components.lag_polynomials import from_partial
from pymc_dlm._model.lookup import find_dlms
from pymc_dlm._workflows.fitting.sampling import sample
from tests.chains import THRESHOLD, standard_error
from tests.fits import assert_moments

RNG = np.random.default_rng(0)
Y = 50 + RNG.normal(size=60).cumsum() + RNG.normal(size=60)
X = RNG.normal(size=(60, 2))
GAPPY = np.where(np.isin(np.arange(60), [0, 1, 2, 5, 20, 21, 40, 59]), np.nan, Y)
AIRLINE = dlm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12))
NO_SEASON = (0, 0, 0, 0)
ORDERS = [
    ((0, 0, 0), NO_SEASON),
    ((2, 0, 2), NO_SEASON),
    ((0, 1, 0), NO_SEASON),
    ((1, 1, 1), NO_SEASON),
    ((0, 1, 3), NO_SEASON),
    ((3, 2, 1), NO_SEASON),
    ((0, 1, 1), (0, 1, 1, 12)),
    ((1, 0, 1), (1, 1, 1, 12)),
    ((1, 0, 1), (1, 0, 2, 4)),
    ((3, 1, 2), (2, 2, 1, 2)),
]
COEFFICIENTS = {
    "phi": [0.5, -0.3, 0.2],
    "theta": [-0.4, 0.25, 0.3],
    "seasonal_phi": [0.35, 0.2],
    "seasonal_theta": [-0.6, 0.15],
}
W = 1.7


def coefficients_of(order, seasonal):
    counts = (order[0], order[2], seasonal[0], seasonal[2])
    return {name: x[:n] for (name, x), n in zip(COEFFICIENTS.items(), counts, strict=True)}


def known(order, seasonal=NO_SEASON, **options):
    return dlm.ARIMA(order, seasonal, W=W, **coefficients_of(order, seasonal), **options)


def parameters_of(order, seasonal):
    """Those of `known`, in statsmodels' order."""
    return np.r_[*coefficients_of(order, seasonal).values(), W]


def built(components, y=Y, **options):
    with pm.Model() as model:
        dlm.Structural("y", components, observed=y, **options)
    return model


def states_of(model):
    return list(find_dlms(model)[0].labels.states)


def names_in(model):
    return {x.name for x in model.free_RVs}


def loglik(model, y):
    """Of a model with no unknowns."""
    return Tracer()(pm.logp(model["y"], y))


def posterior_of(model):
    return sample(model, dlm.Auto(model=model), 2000, 300, 1, np.random.default_rng(1)).posterior


def differenced(y, order, seasonal):
    for lag in [1] * order[1] + [seasonal[3]] * seasonal[1]:
        y = y[lag:] - y[:-lag]
    return y


def polynomials_of(order, seasonal):
    """The whole autoregressive and moving average polynomials of `known`."""
    phi, theta, seasonal_phi, seasonal_theta = coefficients_of(order, seasonal).values()
    last_of_season = np.arange(1, seasonal[3] + 1) == seasonal[3]
    return [
        np.convolve(np.r_[1, sign * np.array(a)], np.r_[1, sign * np.kron(b, last_of_season)])
        for sign, a, b in ((-1, phi, seasonal_phi), (1, theta, seasonal_theta))
    ]


def differenced_loglik(z, order, seasonal):
    # SARIMAX refuses a lag that is both seasonal and not, so it gets the products.
    ar, ma = polynomials_of(order, seasonal)
    theirs = SARIMAX(z, order=(len(ar) - 1, 0, len(ma) - 1))
    # Their filter would otherwise stop updating its covariance a little early.
    theirs.ssm.tolerance = 0
    return theirs.loglike(np.r_[-ar[1:], ma[1:], W])


def integrated_loglik(y, cov, design):
    """The density of y ~ N(design · b, cov), integrated over a flat b. NaN is a gap."""
    seen = ~np.isnan(y)
    root = linalg.cholesky(cov[np.ix_(seen, seen)], lower=True)
    white = linalg.solve_triangular(root, np.c_[design, y][seen], lower=True)
    pivots = np.abs(np.diag(np.linalg.qr(white, "r")))
    count = seen.sum() - design.shape[1]
    log_det = np.log(np.diag(root)).sum() + np.log(pivots[:-1]).sum()
    return -0.5 * (count * np.log(2 * np.pi) + pivots[-1] ** 2) - log_det


@pytest.mark.parametrize(("order", "seasonal"), ORDERS)
def test_the_likelihood_is_that_of_the_differences(order, seasonal):
    model = built(known(order, seasonal, mean=False))
    expected = differenced_loglik(differenced(Y, order, seasonal), order, seasonal)
    assert_allclose(loglik(model, Y), expected, rtol=1e-9)


@pytest.mark.parametrize(("order", "seasonal"), ORDERS[3:8])
@pytest.mark.parametrize("V", [None, 0.6])
def test_gaps_regressors_and_noise_match_a_dense_gaussian(order, seasonal, V):
    T = len(Y)
    covariances = arma_acovf(*polynomials_of(order, seasonal), T, W)
    # The series is a linear function of its first n values and its differences.
    to_differences = differenced(np.eye(T), order, seasonal)
    n = T - len(to_differences)
    summing = np.linalg.inv(np.r_[np.eye(T)[:n], to_differences])
    cov = summing[:, n:] @ linalg.toeplitz(covariances[: T - n]) @ summing[:, n:].T
    # Any variance of the flat values leaves the integral as it is.
    cov += summing[:, :n] @ summing[:, :n].T + (V or 0) * np.eye(T)
    expected = integrated_loglik(GAPPY, cov, np.c_[summing[:, :n], X])
    model = built(known(order, seasonal) + dlm.Regression(X), GAPPY, V=V)
    assert_allclose(loglik(model, GAPPY), expected, rtol=1e-8)


@pytest.mark.parametrize(("order", "seasonal"), [ORDERS[k] for k in (1, 4, 6, 7)])
def test_forecasts_are_those_of_statsmodels(order, seasonal):
    y = GAPPY - 50
    theirs = SARIMAX(y, order=order, seasonal_order=seasonal, use_exact_diffuse=True)
    expected = theirs.filter(parameters_of(order, seasonal)).get_forecast(14)
    model = built(known(order, seasonal, mean=False), y)
    ahead = dlm.forecast(None, 14, model=model, draws=4000, random_seed=1)
    assert_moments(ahead["observations"], expected.predicted_mean, expected.var_pred_mean)


def test_a_mean_is_integrated_out():
    cov = linalg.toeplitz(arma_acovf([1, -0.5], [1, -0.4], len(Y), W))
    expected = integrated_loglik(GAPPY, cov, np.ones((len(Y), 1)))
    assert_allclose(loglik(built(known((1, 0, 1)), GAPPY), GAPPY), expected)
    proper = stats.multivariate_normal(np.full(len(Y), 48.0), cov + 9).logpdf(Y)
    assert_allclose(loglik(built(known((1, 0, 1), m0=48, C0=9)), Y), proper)


@pytest.mark.parametrize(("order", "seasonal"), [ORDERS[3], ((1, 0, 1), (0, 1, 0, 4))])
def test_a_drift_is_the_change_in_one_row(order, seasonal):
    rows = np.arange(len(Y))
    given = built(known(order, seasonal, drift=0.3))
    z = differenced(Y - 0.3 * rows, order, seasonal)
    assert_allclose(loglik(given, Y), differenced_loglik(z, order, seasonal))
    as_state = built(known(order, seasonal, drift=True))
    as_regressor = built(known(order, seasonal) + dlm.Regression(rows))
    assert_allclose(loglik(as_state, Y), loglik(as_regressor, Y))


def test_a_proper_start_describes_the_values_before_time_zero():
    order, seasonal = (0, 1, 0), (0, 1, 0, 4)
    # Five earlier values, time 0, and then the data.
    length = 6 + len(Y)
    to_differences = differenced(np.eye(length), order, seasonal)
    summing = np.linalg.inv(np.r_[np.eye(length)[:5], to_differences])[6:]
    variances = np.r_[np.full(5, 9.0), np.full(length - 5, W)]
    expected = stats.multivariate_normal(np.full(len(Y), 48.0), summing * variances @ summing.T)
    variable = dlm.Structural.dist(known(order, seasonal, m0=48, C0=9), steps=len(Y))
    assert_allclose(Tracer()(pm.logp(variable, Y)), expected.logpdf(Y))


@pytest.mark.parametrize("sign", [-1, 1])
def test_partial_autocorrelations_give_their_polynomial(sign):
    partial = np.array([0.9, -0.7, 0.4, 0.95])
    process = ArmaProcess(np.r_[1, sign * np.array(from_partial(partial, sign))])
    assert process.isstationary
    assert_allclose(process.pacf(5)[1:], -sign * partial)


def test_named_coefficients_are_those_of_the_likelihood():
    order, seasonal = (2, 1, 3), (2, 0, 1, 4)
    data = pd.DataFrame({"a": Y, "b": Y[::-1]})
    model = built(dlm.ARIMA(order, seasonal), data)
    assert model.named_vars_to_dims["y_arima_seasonal_phi"] == (
        "series",
        "y_arima_seasonal_phi_lag",
    )
    assert model.coords["y_arima_seasonal_phi_lag"] == (4, 8)
    rng = np.random.default_rng(1)
    trace = Tracer(values=[(x, rng.uniform(0.1, 0.9, Tracer().shape(x))) for x in model.free_RVs])
    values = np.c_[*(trace(model[f"y_arima_{name}"]) for name in [*COEFFICIENTS, "sd"])]
    values[:, -1] **= 2
    ours = trace(pm.logp(model["y"], data.to_numpy().T, warn_rvs=False))
    for k, column in enumerate(data):
        theirs = SARIMAX(np.diff(data[column]), order=(2, 0, 3), seasonal_order=seasonal)
        theirs.ssm.tolerance = 0
        assert_allclose(ours[k], theirs.loglike(values[k]))
        assert ArmaProcess(ma=np.r_[1, values[k, 2:5]]).isinvertible


@cache
def quadrature_of_ma2(T):
    """The posterior means of (θ1, θ2, sd) in ARIMA(0, 1, 2) on Y[:T], under default priors."""
    z = np.diff(Y[:T])
    scale = np.sqrt(np.mean(z**2))
    grid = (np.arange(50) + 0.5) / 25 - 1
    sd = scale * (np.arange(150) + 0.5) / 50
    totals = np.zeros(4)
    for first in grid:
        for second in grid:
            ma = np.array([1, first * (1 + second), second])
            cov = linalg.toeplitz(np.r_[np.correlate(ma, ma, "full")[2:], np.zeros(len(z) - 3)])
            log_density = -0.5 * (np.linalg.slogdet(cov)[1] + z @ np.linalg.solve(cov, z) / sd**2)
            weights = np.exp(log_density - len(z) * np.log(sd) - sd / scale) * (1 - second**2)
            totals += [weights.sum(), *(weights.sum() * ma[1:]), weights @ sd]
    return totals[1:] / totals[0]


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 1e9)])
def test_a_posterior_matches_quadrature_in_any_units(scale, shift):
    y = Y[:20]
    model = built(dlm.ARIMA((0, 1, 2)), scale * y + shift)
    posterior = posterior_of(model)
    draws = np.c_[posterior["y_arima_theta"][0], posterior["y_arima_sd"][0] / scale]
    errors = (draws.mean(0) - quadrature_of_ma2(len(y))) / [standard_error(x) for x in draws.T]
    assert np.abs(errors).max() < THRESHOLD


def test_the_airline_model_has_the_forecast_of_statsmodels():
    y = dlm.datasets.co2().to_numpy()[-240:]
    theirs = SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False)
    expected = theirs.get_forecast(24)
    model = built(AIRLINE, y)
    ahead = dlm.forecast(posterior_of(model), 24, model=model, random_seed=1)["observations"][0]
    # Ours also has the uncertainty of the parameters, which is small for so long a series.
    assert np.abs((ahead.mean("draw") - expected.predicted_mean) / expected.se_mean).max() < 0.15
    assert_allclose(ahead.std("draw"), expected.se_mean, rtol=0.1)


def test_without_noise_the_fitted_values_are_the_data():
    model = built(known((1, 1, 1), (0, 1, 1, 4)), GAPPY)
    fitted = dlm.decompose(None, model=model, draws=20, random_seed=1)["fitted"][0].to_numpy()
    seen = ~np.isnan(GAPPY)
    assert_allclose(fitted[:, seen], np.tile(Y[seen], (20, 1)))
    assert (fitted[:, ~seen].std(0) > 0.3).all()


@pytest.mark.parametrize(
    ("others", "has_noise"),
    [
        ([], False),
        ([dlm.Regression(X), dlm.Seasonal(4, 0), dlm.Intervention(30)], False),
        ([dlm.Seasonal(4)], True),
        ([dlm.Regression(X, W=0.1)], True),
    ],
)
def test_v_is_zero_unless_another_component_has_noise(others, has_noise):
    model = built([dlm.ARIMA((1, 1, 0)), *others])
    assert ("y_noise_sd" in names_in(model)) == has_noise


DUMMIES = np.eye(3)[np.arange(60) % 3]


@pytest.mark.parametrize(
    ("others", "options", "has_mean"),
    [
        ([], {}, True),
        ([dlm.Seasonal(4, 0), dlm.Regression(1e9 + X[:, 0])], {}, True),
        ([dlm.Regression(RNG.normal(size=(60, 70)), C0=1)], {}, True),
        ([], {"A": X[:, 0], "time_varying": "A"}, True),
        ([], {"A": 50}, False),
        ([dlm.Level(1, m0=50, C0=4)], {}, False),
        ([dlm.Trend(0, 0)], {}, False),
        ([dlm.Regression(np.c_[X, np.full(60, 2)], C0=1e4)], {}, False),
        ([dlm.Regression(DUMMIES)], {}, False),
        ([dlm.ARIMA((0, 1, 0), name="walk")], {}, False),
        ([dlm.ARIMA((0, 0, 1), name="first")], {}, False),
    ],
)
def test_it_has_a_mean_unless_something_else_does(others, options, has_mean):
    model = built([*others, dlm.ARIMA((1, 0, 0))], **options)
    assert ("arima_mean" in states_of(model)) == has_mean


def test_an_unknown_a_is_the_mean_or_is_refused():
    with pm.Model() as model:
        mu = pm.Normal("mu", 50, 10)
        for options in ({"order": (1, 1, 0)}, {"order": (1, 0, 0), "mean": True}):
            with pytest.raises(ValueError, match="cannot tell the constant in A"):
                dlm.Structural("y", dlm.ARIMA(**options), A=mu, observed=Y)
        with pytest.raises(ValueError, match="mean=False if A includes an intercept"):
            dlm.Structural("y", known((1, 0, 0)), A=mu * X[:, 0], time_varying="A", observed=Y)
        assert names_in(model) == {"mu"}
        dlm.Structural("y", dlm.ARIMA((1, 0, 0)), A=mu, observed=Y)
    assert states_of(model) == ["arima_ar"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 1)}, r"order must be 3 whole numbers, \(p, d, q\)"),
        ({"order": 2}, "order must be 3 whole numbers"),
        ({"order": (1, -1, 0)}, "d in order must be a whole number of at least 0"),
        ({"order": (1.5, 0, 0)}, "p in order must be a whole number"),
        ({"seasonal": (0, 1, 1)}, "seasonal must be 4 whole numbers"),
        ({"seasonal": (0, 1, 1, 1)}, "period s in seasonal must be a whole number of at least 2"),
        ({"seasonal": (0, 1, 1, 365)}, "367 states.*add Waves"),
        ({"phi": [0.1, 0.2]}, r"phi has 2 coefficient\(s\).*takes 1"),
        ({"seasonal_theta": 0.5}, r"seasonal_theta has 1 coefficient\(s\).*takes 0"),
        ({"phi": 1}, "phi is not stationary"),
        ({"order": (2, 0, 0), "phi": [0.7, 0.4]}, "phi is not stationary"),
        ({"seasonal": (1, 0, 0, 4), "seasonal_phi": -1.2}, "seasonal_phi is not stationary"),
        ({"mean": True}, "pass drift=True"),
        ({"mean": 3.0}, "pass it to Structural as A"),
        ({"order": (0, 2, 1), "drift": True}, r"drift needs d \+ D = 1"),
        ({"order": (1, 0, 0), "drift": 0.1}, r"add Trend\(0, 0\)"),
        ({"C0": "stationary"}, "C0 must be 'diffuse' or a variance"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dlm.ARIMA(**{"order": (1, 1, 1)} | options)


@pytest.mark.parametrize(
    ("components", "y", "message"),
    [
        (AIRLINE, Y[:13], r"13 value\(s\).*more than the 13"),
        (AIRLINE, [Y[:20], GAPPY[1:21] * np.r_[np.ones(14), [np.nan] * 6]], r"observed\[1\] has"),
        (AIRLINE, np.where(np.arange(len(Y)) % 12 == 7, np.nan, Y), "'arima': one row in every 12"),
        (AIRLINE, np.ones(30), "observed does not vary"),
        (AIRLINE + dlm.Level(), Y, "cannot tell the constant in the component 'level'"),
        (dlm.Regression(DUMMIES) + AIRLINE, Y, "constant in the component 'regression'"),
        (dlm.ARIMA((1, 0, 0), mean=True) + dlm.Trend(), Y, "pass mean=False"),
        (AIRLINE + dlm.Seasonal(12), Y, "cannot identify the diffuse start"),
        (dlm.ARIMA((1, 0, 0), C0=1) + dlm.Level(), Y, "it has neither"),
    ],
)
def test_a_model_that_does_not_suit_its_data_is_refused(components, y, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        dlm.Structural("y", components, observed=y)
    assert not model.named_vars


def test_censoring_asks_for_the_V_that_was_left_out():
    with pm.Model(), pytest.raises(ValueError, match=r"Pass such a V.*ARIMA"):
        dlm.Structural("y", dlm.ARIMA((1, 0, 0)), lower=0, observed=np.abs(Y))


def test_data_that_the_differences_fit_exactly_are_refused():
    model = built(dlm.ARIMA((0, 1, 1), drift=True), np.arange(30.0))
    with model, pytest.raises(ValueError, match="fits the series y exactly"):
        dlm.Auto()


def test_default_coefficients_need_data():
    with pytest.raises(TypeError, match="theta must be given here"):
        dlm.Structural.dist(dlm.ARIMA((0, 1, 1), W=1), steps=10)


def test_holidays_see_the_season_in_its_differences():
    """One that is always in December cannot be told from the season, and keeps a narrow prior."""
    y = pd.Series(Y, pd.date_range("2000", periods=60, freq="MS"))
    holiday = dlm.Holidays({"fair": [f"{year}-12-10" for year in range(2000, 2006)]})
    variances = []
    for season in (AIRLINE, dlm.Level() + dlm.Seasonal(12)):
        model = built(season + holiday, y, boxcox=0)
        variances.append(Tracer()(find_dlms(model)[0].inputs.C0)[-1, -1])
    assert_allclose(*variances)


@pytest.mark.glue
def test_its_variables_join_the_model():
    model = built(dlm.ARIMA((2, 1, 1), seasonal=(0, 1, 0, 4)), pd.Series(Y))
    assert names_in(model) == {"y_arima_sd", "y_arima_phi_raw", "y_arima_theta"}
    assert [x.name for x in model.deterministics] == ["y_arima_phi"]
    assert "y ~ Structural(ARIMA(2, 1, 1)(0, 1, 0, 4), y_arima_" in model.str_repr()
    assert all(model.rvs_to_transforms[x] is not None for x in model.free_RVs)
