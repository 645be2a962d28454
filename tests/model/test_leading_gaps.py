"""Rows of NaN before the first observation do not matter under a diffuse start."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._kernels.kalman.system import ANCHORED, System
from tests.chains import Matrices, Quadrature, run
from tests.dense import assert_draws_match, dense
from tests.fits import fixed

pytestmark = pytest.mark.filterwarnings("ignore:y has no posterior")
Y = 3 * np.sin(np.arange(30) * np.pi / 6) + np.random.default_rng(0).normal(size=30)
PARTS = {
    "cycle": lambda rho: dlm.Cycle(12, rho, 0.1),
    "damped trend": lambda rho: dlm.Trend(0.1, 0.01, damping=rho),
    "diffuse AR": lambda rho: dlm.AR([rho, -0.1], 0.1, C0="diffuse"),
    "with other starts": lambda rho: dlm.Cycle(9, rho, 0) + dlm.Seasonal(4, 0.1) + dlm.AR(0.5, 1),
}


def padded(y, before, after=0):
    return np.pad(y, (before, after), constant_values=np.nan)


def model_of(name, y, rho=None, **options):
    with pm.Model() as model:
        dlm.Structural("y", PARTS[name](rho or pm.Flat("rho")), 1.0, observed=y, **options)
    return model


def value(model, graph, **point):
    return Tracer(values=[(x, np.asarray(point[x.name])) for x in model.value_vars])(graph)


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.parametrize("pad", [1, 5, 3000])
def test_the_density_is_the_same(name, pad):
    plain, late = model_of(name, Y), model_of(name, padded(Y, pad))
    for rho in (0.3, 0.95, 1.1):
        expected = value(plain, plain.logp(), rho=rho)
        assert value(late, late.logp(), rho=rho) == pytest.approx(expected, abs=1e-8)
        known = model_of(name, padded(Y, pad), rho)
        assert value(known, known.logp()) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", PARTS)
def test_each_series_of_a_batch_has_its_own_anchor_and_the_same_gradient(name):
    data = np.stack([padded(Y, k, 40 - k) for k in (0, 17, 40)])
    plain, batch = model_of(name, Y), model_of(name, data)
    for graph in ("logp", "dlogp"):
        found, expected = (value(x, getattr(x, graph)(), rho=0.6) for x in (batch, plain))
        assert_allclose(found, 3 * expected, rtol=1e-8)


@pytest.mark.parametrize("name", PARTS)
def test_results_agree_from_the_first_observation_and_stay_modest_before_it(name):
    fit, plain, late = fixed(rho=0.6), model_of(name, Y), model_of(name, padded(Y, 120))
    errors = [dlm.residuals(fit, model=model)[..., -30:] for model in (plain, late)]
    assert_allclose(*errors, atol=1e-6)
    a, b = (
        dlm.sample_states(fit, model=x, draws=2000, random_seed=0)[0].values for x in (plain, late)
    )
    assert np.abs(b).max() < 100 * np.abs(a).max()
    error = np.sqrt((a.var(0) + b[:, 120:].var(0)) / 2000)
    assert (np.abs(a.mean(0) - b[:, 120:].mean(0)) <= 5 * error + 1e-9).all()


def test_trends_and_seasons_run_backward_through_the_gap():
    y = np.arange(24.0) + np.resize([3, -1, 0, -2], 24)
    with pm.Model():
        parts = dlm.Trend(0, 0) + dlm.Seasonal(4, 0) + dlm.AR(0.5, 1e-8, C0="diffuse")
        dlm.Structural("y", parts, 1e-8, observed=padded(y[7:], 7))
        assert_allclose(dlm.decompose(None, draws=1, random_seed=0)["fitted"][0, 0], y, atol=1e-2)


def test_forward_draws_start_where_the_data_do():
    with pm.Model():
        y = dlm.Structural("y", dlm.Trend(1e-8, 1e-8, 0.3), 1e-8, observed=padded(Y + 50, 120))
    draw = pm.draw(y, random_seed=0, mode="FAST_COMPILE")
    assert np.abs(draw).max() < 100
    assert_allclose(draw[120:122], Y[:2] + 50, atol=1e-2)


G, F = np.array([[0.5, 0.4], [-0.3, 0.6]]), np.array([[1.0, 0.5]])
NOISES = {
    "full": np.array([[1.0, 0.5], [0.5, 1]]),
    "aligned": np.diag([1.0, 0]),
    "tilted": np.ones((2, 2)),
}


def exact_path(W, y):
    rest = np.zeros(2), np.zeros((2, 2)), np.zeros((1, 1)), np.zeros((1, 2)), np.full(2, ANCHORED)
    return dense(System(F[None], G[None], np.ones((1, 1, 1)), W[None], *rest), y[:, None])


@pytest.mark.parametrize("name", NOISES)
def test_a_path_in_the_model_has_the_dense_posterior_under_its_density(name):
    with pm.Model() as model:
        dlm.DLM("y", F, G, 1, NOISES[name], observed=pm.Data("data", Y[:7]), states="x")
    (own,), logp = model.value_vars, model.compile_logp(mode="FAST_COMPILE")
    path = model.replace_rvs_by_values([model["x"]])[0]
    for pad in (0, 3):
        y = padded(Y[: 7 - pad], pad)
        pm.set_data({"data": y}, model=model)
        # The density is quadratic and the transform linear, so differences give them exactly.
        units = np.eye(14).reshape(14, 7, 2)
        f = np.array(
            [
                [logp({own.name: a + b}) for b in [*units, 0 * units[0]]]
                for a in [*units, 0 * units[0]]
            ]
        )
        H = f[:-1, :-1] - f[:-1, -1:] - f[-1:, :-1] + f[-1, -1]
        cov, slope = np.linalg.inv(-H), f[:-1, -1] - f[-1, -1] - np.diag(H) / 2
        M = np.array([value(model, path, **{own.name: x}).ravel() for x in units]).T
        exact = exact_path(NOISES[name], y)
        assert_allclose(M @ cov @ slope, exact.mean.ravel(), atol=1e-7)
        assert_allclose(M @ cov @ M.T, exact.cov, atol=1e-7)
        marginal = f[-1, -1] + slope @ cov @ slope / 2 + np.linalg.slogdet(2 * np.pi * cov)[1] / 2
        assert marginal == pytest.approx(exact.loglik)


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (dlm.FFBS, "tilted"),
        (dlm.DurbinKoopman, "aligned"),
        (dlm.DeJongShephard, "full"),
        (dlm.SingleMove, "full"),
    ],
)
def test_the_steps_draw_that_path(step, name):
    y = padded(Y[:4], 3)
    with pm.Model() as model:
        dlm.DLM("y", F, G, 1, NOISES[name], observed=y, states="x")
    built = step(model=model, sweeps=300 if step is dlm.SingleMove else 1)
    draws = run(built, model, {"x": np.zeros((7, 2))}, draws=1500, tune=5)["x"]
    (own,) = model.value_vars
    path = model.compile_fn(model.replace_rvs_by_values([model["x"]])[0], mode="FAST_COMPILE")
    assert_draws_match(np.array([path({own.name: x}) for x in draws]), exact_path(NOISES[name], y))


@pytest.mark.parametrize("steps", [[dlm.Auto], [dlm.CoefficientGibbs, dlm.DistErrorGIS]])
def test_the_posterior_is_that_of_the_series_without_the_gap(steps):
    def log_density(rho, V, W):
        G, noise, drift = (x[..., None, None] for x in (rho, np.exp(V), np.exp(W)))
        prior = -2 * (rho - 0.5) ** 2 - 2 * V**2 - 2 * W**2
        return prior + Matrices(np.ones((1, 1)), G, noise, drift).loglik(Y[:, None])

    with pm.Model() as model:
        rho, V, W = pm.Normal("rho", 0.5, 0.5), pm.LogNormal("V", 0, 0.5), pm.LogNormal("W", 0, 0.5)
        dlm.DLM("y", 1, rho, V, W, observed=padded(Y, 6))
        step = pm.step_methods.CompoundStep([step() for step in steps])
    step.set_rng = lambda rng: [own.set_rng(rng) for own in step.methods]
    exact = Quadrature(log_density, rho=(-0.5, 1.8), V=(-3, 3), W=(-3, 3))
    exact.check(run(step, model, {"rho": 0.5, "V": 0.0, "W": 0.0}))
