"""The distributions as PyMC sees them: densities, gradients and forward draws."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._kernels.kalman.system import ANCHORED, DIFFUSE, PROPER, System
from tests.dense import Dense, assert_draws_match, dense, random_model

NILE = dlm.datasets.nile()
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


def logp(dist, y):
    """Evaluated without compiling, which keeps these tests quick."""
    return Tracer()(pm.logp(dist, np.asarray(y, float)))


def density_and_gradient(model, point):
    values = {x: point[x.name] for x in model.value_vars}
    graph = model.logp()
    gradient = map(Tracer(values=values.items()), pt.grad(graph, model.value_vars))
    return float(Tracer(values=values.items())(graph)), dict(zip(point, gradient, strict=True))


def assert_gradient_is_right(model, point, rng):
    gradient = density_and_gradient(model, point)[1]
    for name, value in point.items():
        step = 1e-6 * rng.normal(size=value.shape)
        up, down = (
            density_and_gradient(model, point | {name: value + s})[0] for s in (step, -step)
        )
        assert np.sum(gradient[name] * step) == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-11)


@pytest.mark.glue
def test_nile_reference_values():
    level = {"V": 15099, "W": 1469.1, "steps": 100}
    assert logp(dlm.LocalLevel.dist(**level), NILE) == pytest.approx(-632.545625, abs=1e-6)
    assert logp(dlm.LocalLevel.dist(**level, C0=1e7), NILE) == pytest.approx(-641.585643, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_dlm_matches_the_dense_gaussian(seed):
    system, y = random_model(seed)
    system.start[system.start > ANCHORED] = ANCHORED
    if seed % 2:
        system.start[:] = PROPER
    else:
        system.C0[:] = np.diag(np.diag(system.C0))
    kinds = ["diffuse" if k else c for k, c in zip(system.start, np.diag(system.C0), strict=True)]
    given = {name: getattr(system, name) for name in "FGVWAc"}
    varying = [name for name, x in given.items() if len(x) > 1]
    given = {name: x if name in varying else x[0] for name, x in given.items()}
    start = {"m0": system.m0, "C0": system.C0 if seed % 2 else kinds}
    dist = dlm.DLM.dist(**given, **start, time_varying=varying, shape=y.shape)
    assert logp(dist, y) == pytest.approx(dense(system, y).loglik)


def test_a_stationary_start_has_the_stationary_mean():
    y = np.array([4.0, 6.5, 5.0])
    cov = 2 / (1 - 0.64) * 0.8 ** np.abs(np.subtract.outer(range(3), range(3))) + np.eye(3)
    dist = dlm.DLM.dist(1, 0.8, 1, 2, c=1, C0="stationary", steps=3)
    assert logp(dist, y) == pytest.approx(stats.multivariate_normal(np.full(3, 5), cov).logpdf(y))


X = np.random.default_rng(0).normal(size=(150, 2))


@pytest.mark.parametrize(
    ("components", "peer", "parameters", "diffuse"),
    [
        (
            dlm.Trend(0.05, 1e-4) + dlm.Seasonal(12, 1e-3),
            {"level": "lltrend", "seasonal": 12},
            [0.05, 1e-4, 1e-3],
            13,
        ),
        (
            dlm.Trend(0, 1e-2) + dlm.Seasonal(7, 0.1),
            {"level": "strend", "seasonal": 7},
            [1e-2, 0.1],
            8,
        ),
        (
            dlm.Level(0.1) + dlm.Fourier(12.37, 3, 1e-3),
            {"level": "llevel", "freq_seasonal": [{"period": 12.37, "harmonics": 3}]},
            [0.1, 1e-3],
            7,
        ),
        (
            dlm.Level(0.1) + dlm.Cycle(12, 0.9, 0.2),
            {"level": "llevel", "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
            [0.1, 0.2, 2 * np.pi / 12, 0.9],
            3,
        ),
        (
            dlm.Level(0.1) + dlm.AR([0.5, 0.2], 0.3),
            {"level": "llevel", "autoregressive": 2},
            [0.1, 0.3, 0.5, 0.2],
            1,
        ),
        (
            dlm.Level(0.1) + dlm.Regression(X),
            {"level": "llevel", "exog": X, "mle_regression": False},
            [0.1],
            3,
        ),
    ],
)
def test_components_match_statsmodels_on_co2_with_its_gaps(components, peer, parameters, diffuse):
    y = dlm.datasets.co2().to_numpy()[:150]
    model = sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **peer)
    # statsmodels counts log 2π for the observations that only fix the start.
    expected = model.loglike(np.array([0.02, *parameters])) + diffuse * HALF_LOG_2PI
    assert logp(dlm.Structural.dist(components, 0.02, steps=150), y) == pytest.approx(expected)


def test_arma_without_noise_matches_statsmodels():
    y = np.random.default_rng(0).normal(size=60)
    expected = sm.tsa.SARIMAX(y, order=(2, 0, 2)).loglike(np.array([0.5, -0.3, 0.4, 0.2, 1.3]))
    arma = dlm.ARMA([0.5, -0.3], [0.4, 0.2], 1.3)
    assert logp(dlm.Structural.dist(arma, 0, steps=60), y) == pytest.approx(expected)


@pytest.mark.parametrize("period", [2, 4, 5, 12])
def test_all_harmonics_span_the_same_fixed_patterns_as_dummies(period):
    y, z = np.random.default_rng(period).normal(size=(2, 40))
    forms = dlm.Fourier(period, period // 2, 0), dlm.Seasonal(period, 0)
    dists = [dlm.Structural.dist(form, 1, steps=40) for form in forms]
    # A flat prior's constant depends on the basis, and cancels in a difference.
    fourier, dummies = (logp(dist, y) - logp(dist, z) for dist in dists)
    assert fourier == pytest.approx(dummies)


@pytest.mark.parametrize("period", [52.18, 365.25])
def test_a_long_period_keeps_its_digits(period):
    t = np.arange(1, 801)
    angles = 2 * np.pi * np.outer(t - 1, range(1, 7)) / period
    design = np.hstack([np.ones((800, 1)), np.cos(angles), np.sin(angles)])
    y = np.random.default_rng(0).normal(size=800) + 100
    squares = np.linalg.lstsq(design, y)[1][0]
    expected = -(800 - 13) * HALF_LOG_2PI - 0.5 * (
        np.linalg.slogdet(design.T @ design)[1] + squares
    )
    dist = dlm.Structural.dist(dlm.Level(0) + dlm.Fourier(period, 6, 0), 1, steps=800)
    assert logp(dist, y) == pytest.approx(expected, abs=1e-6)


@pytest.mark.glue
def test_batches_are_independent_series():
    y, W = np.random.default_rng(0).normal(size=(2, 3, 20)), np.array([0.1, 1.0, 4.0])
    V = np.array([[1.0], [2.0]])
    for make in (
        lambda V, W, **k: dlm.LocalLevel.dist(V, W, **k),
        lambda V, W, **k: dlm.Structural.dist(
            dlm.Trend(W, 0.1) + dlm.AR(0.5, pt.as_tensor(W)), V, **k
        ),
    ):
        each = [[logp(make(V[i, 0], W[j], steps=20), y[i, j]) for j in range(3)] for i in range(2)]
        np.testing.assert_allclose(logp(make(V, W, steps=20), y), each)


@pytest.mark.glue
def test_a_parameter_outside_its_support_gives_minus_infinity():
    x, y = pt.scalar(), np.arange(5.0)
    dists = [
        dlm.LocalLevel.dist(x, 1, steps=5),
        dlm.LocalLevel.dist(1, 1, C0=x, steps=5),
        dlm.Structural.dist(dlm.Trend(1, x), 1, steps=5),
        dlm.Structural.dist(dlm.AR(x, 1), 1, steps=5),
        dlm.Structural.dist(dlm.AR(0.5, 1, C0=x), 1, steps=5),
    ]
    for dist in dists:
        density = pm.logp(dist, y)
        for value in (-2.0, np.nan):
            trace = Tracer(values=[(x, np.array(value))])
            assert (trace(density), trace(pt.grad(density, x))) == (-np.inf, 0)


@pytest.mark.glue
def test_the_gradient_reaches_every_argument_and_a_latent_series():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        F, G = pm.Normal("F", shape=(7, 2, 3)), pm.Normal("G", shape=(3, 3))
        L, W = pm.Normal("L", shape=(2, 2)), pm.Normal("W", shape=(4, 3, 3))
        m0, C0, A, c = (
            pm.Normal(k, shape=n) for k, n in {"m0": 3, "C0": 3, "A": 2, "c": 3}.items()
        )
        options = {"m0": m0, "C0": C0**2, "A": A, "c": c, "time_varying": "F"}
        dlm.DLM("y", F, 0.3 * G, L @ L.T, W @ W.mT, **options, shape=(4, 7, 2))
        dlm.LocalLevel("z", A**2, c[0] ** 2, m0=m0[:2], C0=C0[0] ** 2, shape=(2, 6))
    shapes = {x.name: x.type.shape for x in model.value_vars} | {"y": (4, 7, 2), "z": (2, 6)}
    assert_gradient_is_right(model, {k: rng.normal(size=s) for k, s in shapes.items()}, rng)


@pytest.mark.glue
def test_with_states_the_density_is_that_of_the_path_and_the_data_given_it():
    y, path = np.array([1.0, np.nan, 2.5, 2.0]), np.array([0.5, 1.0, 2.0, 2.2])
    for C0, first in ((None, 0), (3, stats.norm(0, np.sqrt(3.5)).logpdf(0.5))):
        with pm.Model() as model:
            dlm.LocalLevel("y", 2, 0.5, C0=C0, observed=y, states="level")
        steps = stats.norm(0, 0.5**0.5).logpdf(np.diff(path)).sum()
        errors = np.nansum(stats.norm(path, 2**0.5).logpdf(y))
        assert density_and_gradient(model, {"level": path})[0] == pytest.approx(
            first + steps + errors
        )


@pytest.mark.parametrize("W", [np.diag([0.0, 0.4]), np.outer([1, 0.5], [1, 0.5])])
@pytest.mark.parametrize("C0", [None, 0.0])
def test_a_singular_path_has_the_smoothers_posterior_through_its_transform(W, C0):
    y, G = np.array([1.0, 0.2, np.nan, 2.5, 2.0]), np.array([[1, 1], [0, 0.9]])
    arguments = {"F": [1, 0], "G": G, "V": 0.7, "W": W, "C0": C0, "c": [0.1, 0.2], "m0": [1, 0]}
    with pm.Model() as model:
        dlm.DLM("y", **arguments, observed=y, states="path")
    (value,), (path,) = model.value_vars, model.replace_rvs_by_values([model["path"]])
    gradient = pt.grad(model.logp(), value)

    def affine(graph):
        points = np.vstack([np.zeros(10), np.eye(10)]).reshape(11, 5, 2)
        results = np.array([Tracer(values=[(value, z)])(graph).ravel() for z in points])
        return results[0], (results[1:] - results[0]).T

    # The density is Gaussian in the value variable, and the path is affine in it.
    (slope, hessian), (origin, jacobian) = affine(gradient), affine(path)
    cov = np.linalg.inv(-hessian)
    system = System._make(
        [
            np.array([[[1.0, 0]]]),
            G[None],
            np.array([[[0.7]]]),
            W[None],
            np.array([1.0, 0]),
            np.zeros((2, 2)),
            np.zeros((1, 1)),
            np.array([[0.1, 0.2]]),
            np.full(2, DIFFUSE if C0 is None else PROPER),
        ]
    )
    exact = dense(system, y[:, None])
    np.testing.assert_allclose(origin + jacobian @ cov @ slope, exact.mean.ravel(), atol=1e-9)
    np.testing.assert_allclose(jacobian @ cov @ jacobian.T, exact.cov, atol=1e-9)


def test_the_gradient_passes_through_a_singular_path():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        damping, W = pm.Normal("damping", shape=2), pm.HalfNormal("W")
        parts = dlm.Trend(0, W, damping) + dlm.Seasonal(3, W)
        dlm.Structural("y", parts, 1, observed=rng.normal(size=(2, 6)), states="path")
    point = {
        "damping": rng.random(2),
        "W_log__": np.array(0.1),
        "path_free__": rng.normal(size=(2, 6, 4)),
    }
    assert_gradient_is_right(model, point, rng)


def test_forward_draws_have_the_models_law():
    F, G = np.array([[1.0, 0.5], [0, 1]]), np.array([[0.9, 0.2], [0, 0.5]])
    V, W, C0 = np.array([[1, 0.4], [0.4, 2]]), np.diag([0.5, 0]), np.diag([2.0, 1])
    dist = dlm.DLM.dist(F, G, V, W, m0=[1, -2], C0=C0, A=[3, 0], c=[0, 1], steps=4, size=6000)
    system = System._make(
        [
            F[None],
            G[None],
            V[None],
            W[None],
            np.array([1.0, -2]),
            C0,
            np.array([[3.0, 0]]),
            np.array([[0, 1.0]]),
            np.zeros(2, int),
        ]
    )
    prior, H = dense(system, np.full((4, 2), np.nan)), np.kron(np.eye(4), F)
    law = Dense(0, prior.mean @ F.T + [3, 0], H @ prior.cov @ H.T + np.kron(np.eye(4), V))
    assert_draws_match(pm.draw(dist, random_seed=0), law)


@pytest.mark.glue
def test_forward_draws_start_at_the_data_carry_their_labels_and_respect_limits():
    y = pd.Series(
        50 + 3.0 * np.arange(12) + np.tile([2, -1, -1], 4),
        pd.period_range("2020", periods=12, freq="M"),
    )
    y.iloc[0] = np.nan
    with pm.Model():
        parts = dlm.Trend(1e-12, 0) + dlm.Seasonal(3, 0)
        dlm.Structural("y", parts, 1e-12, observed=y.clip(upper=75), upper=75, states="path")
        prior = pm.sample_prior_predictive(2, random_seed=0)
    np.testing.assert_allclose(
        prior.prior_predictive["y"][0, 0], y.fillna(52).clip(upper=75), atol=1e-3
    )
    assert prior.prior["path"].dims[2:] == ("time", "state")
    assert list(prior.prior["state"]) == ["trend_level", "trend_slope", "seasonal", "seasonal_lag1"]


@pytest.mark.glue
def test_the_numba_backend_compiles_the_density_and_its_gradient():
    # The test settings turn a fallback to Python into an error.
    x = pt.scalar()
    dists = (
        dlm.LocalLevel.dist(x, 1000, steps=100),
        dlm.Structural.dist(dlm.Trend(x, 1), 9, steps=100),
    )
    density = sum(pm.logp(dist, NILE.to_numpy()) for dist in dists)
    outputs = [density, pt.grad(density, x)]
    expected = list(map(Tracer(values=[(x, np.array(900.0))]), outputs))
    np.testing.assert_allclose(pytensor.function([x], outputs, mode="NUMBA")(900.0), expected)


@pytest.mark.glue
def test_find_map_and_both_kinds_of_nuts_agree_with_independent_answers():
    with pm.Model():
        V, W = (
            pm.InverseGamma("V", 0.1, 0.1, initval=1e4),
            pm.InverseGamma("W", 0.1, 0.1, initval=1e3),
        )
        dlm.LocalLevel("flow", V, W, C0=1e7, observed=NILE)
        for sampler in ("pymc", "nutpie"):
            fit = pm.sample(
                nuts_sampler=sampler, chains=2, cores=1, random_seed=0, progressbar=False
            )
            for name, mean in {"V": 15478, "W": 1738}.items():
                draws = fit.posterior[name].to_numpy()
                assert abs(draws.mean() - mean) < 4 * draws.std() / np.sqrt(
                    az.ess(draws, method="mean")
                )
    with pm.Model():
        V, W = pm.HalfFlat("V", initval=1e4), pm.HalfFlat("W", initval=1e3)
        dlm.DLM("flow", [1, 0], np.eye(2), V, W, C0=["diffuse", 1], observed=NILE)
        found = pm.find_MAP(progressbar=False)
    np.testing.assert_allclose([found["V"], found["W"]], [15099, 1469.1], rtol=0.01)


@pytest.mark.glue
def test_the_density_of_censored_values_needs_a_model():
    dist = dlm.LocalLevel.dist(1, 1, steps=3, lower=0)
    assert logp(dist, [1, 2, 3]) == logp(dlm.LocalLevel.dist(1, 1, steps=3), [1, 2, 3])
    with pytest.raises(NotImplementedError, match="censored value"):
        logp(dist, [1, 0, 3])


@pytest.mark.glue
def test_the_graph_shows_the_true_dependences():
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W"), observed=NILE, states="level")
    graph = pm.model_graph.ModelGraph(model).make_compute_graph()
    assert (graph["y"], graph["level"]) == ({"V", "level"}, {"W"})


@pytest.mark.glue
def test_inverse_wishart_matches_scipy():
    scale = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    peer, value = stats.invwishart(12, scale), scale[::-1, ::-1] / 5
    assert logp(dlm.InverseWishart.dist(12, scale), value) == pytest.approx(peer.logpdf(value))
    draws = pm.draw(dlm.InverseWishart.dist(12, scale, size=20_000), random_seed=0)
    assert np.all(np.abs(draws.mean(0) - peer.mean()) < 4 * np.sqrt(peer.var() / len(draws)))

    with pm.Model() as model:
        matrix = dlm.InverseWishart("V", 12, scale)
    (z,), (matrix,) = model.value_vars, model.replace_rvs_by_values([matrix])
    point = np.random.default_rng(0).normal(size=6)

    def at(x):
        return Tracer(values=[(z, x)])(matrix)

    rows = [(at(point + h) - at(point - h))[np.tril_indices(3)] / 2e-6 for h in 1e-6 * np.eye(6)]
    expected = peer.logpdf(at(point)) + np.linalg.slogdet(rows)[1]
    assert Tracer(values=[(z, point)])(model.logp()) == pytest.approx(expected)


@pytest.mark.glue
def test_symbolic_inputs_without_static_shapes_take_theirs_from_the_rest():
    G, W, m0, A = pt.dmatrix(), pt.dmatrix(), pt.dvector(), pt.dvector()
    values = [np.array([[0.9, 0.2], [0, 0.5]]), np.eye(2) + 0.5, np.ones(2), np.arange(4.0)]

    def density(G, W, m0, A):
        dist = dlm.DLM.dist([1, 2], G, 1, W, m0=m0, C0=1, A=A, time_varying="A", steps=4)
        return pm.logp(dist, np.ones(4))

    trace = Tracer(values=zip([G, W, m0, A], values, strict=True))
    assert trace(density(G, W, m0, A)) == pytest.approx(Tracer()(density(*values)))
