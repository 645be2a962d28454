"""Sampling under a family, against joint distributions, quadrature and the Gaussian steps."""

import logging
import pickle
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_dlm as dlm
from benchmarks.polio import polio_model
from pymc_dlm import families
from pymc_dlm._steps.kinds.signals.support import free_direction
from tests.chains import THRESHOLD, Matrices, Quadrature, esp, largest, run, standard_error
from tests.laws import LAWS, log_density, short_series

B, T = 250, 8
ONE = np.eye(1)
# These laws ignore the parameter `a`, so a step has no reason to update it.
WITHOUT_PARAMETER = ("Poisson", "Binomial", "Volatility")


def updated_by(step):
    return [x.name for x in step.vars]


def unknowns_of(name):
    """What a step must update in a model with the variance W and this law."""
    if name in WITHOUT_PARAMETER:
        return ["W_log__", "y_signal"]
    return ["W_log__", "a_log__", "y_signal"]


def level(W):
    return Matrices(ONE, ONE, 0 * ONE, W[..., None, None], 0.2, 0.5 * ONE)


def stationary(W):
    return Matrices(
        1.5 * ONE, 0.7 * ONE, 0 * ONE, W[..., None, None], C0="stationary", A=0.3, c=0.1
    )


def columns(W):
    """Two columns with correlated noise of their own, a singular W and a moving F."""
    F = np.random.default_rng(0).normal(0, 0.6, (T, 2, 3))
    G, V = np.array([[0.8, 0.3, 0], [0, 0.5, 0], [0, 0, 1]]), np.array([[0.2, 0.1], [0.1, 0.3]])
    W = W[..., None, None] * np.outer([1, -0.5, 0], [1, -0.5, 0])
    return Matrices(
        F, G, V, W, np.array([0.2, 0, -0.1]), 0.3 * np.eye(3), c=0.1, time_varying=("F",)
    )


def joint_errors(name, matrices=level, distort=lambda M: M):
    """Geweke's test on a batch: mean changes in some statistics, in standard errors."""
    rng = np.random.default_rng(0)
    law = LAWS[name]
    start = {"W": rng.normal(-1.2, 0.8, B), "a": rng.normal(0.7, 0.5, B)}
    x = distort(matrices(np.exp(start["W"]))).simulate(rng, (B,), T)[1]
    has_one_column = x.shape[-1] == 1
    y = 1.0 * law.twin(x.mT, np.exp(start["a"])[:, None, None]).rvs(random_state=rng).mT
    y[:, 4, 0] = np.nan
    with pm.Model() as model:
        W, a = pm.LogNormal("W", -1.2, 0.8, shape=B), pm.LogNormal("a", 0.7, 0.5, shape=B)
        M = matrices(W)
        if has_one_column and matrices is level:
            dlm.LocalLevel(
                "y", W=W, m0=0.2, C0=0.5, family=law.family(a[:, None]), observed=y[..., 0]
            )
        elif has_one_column:
            options = {"family": law.family(a[:, None, None]), "observed": y}
            dlm.DLM("y", M.F, M.G, W=M.W, C0=M.C0, A=M.A, c=M.c, **options)
        else:
            options = {"family": law.family(a[:, None, None]), "observed": y, "time_varying": "F"}
            dlm.DLM("y", M.F, M.G, M.V, M.W, m0=M.m0, C0=M.C0, c=M.c, **options)
        step = dlm.Collapsed(sweeps=2)
    shape = model["y_signal"].type.shape
    before = {"W_log__": start["W"], "a_log__": start["a"], "y_signal": x.reshape(shape)}
    # Tuning must not see the draws that are tested.
    step.set_rng(rng)
    step.step({key: 0 * value for key, value in before.items()})
    step.stop_tuning()

    def statistics(point):
        u = point["W_log__"] + 1.2
        v = point["a_log__"] - 0.7
        x = point["y_signal"].reshape(y.shape)
        fit = log_density(law.twin(x.mT, np.exp(v + 0.7)[:, None, None]), y.mT).sum((1, 2))
        rough = np.log((np.diff(x, axis=1) ** 2).sum((1, 2)))
        return np.array([u, u**2, v, v**2, fit, rough, rough * u, *x[:, [0, 4, -1], -1].T ** 2])

    point = before
    after = []
    for _ in range(12):
        point, _ = step.step(point)
        after.append(statistics(point))
    changes = np.mean(after, 0) - statistics(before)
    for key in unknowns_of(name):
        assert (point[key] != before[key]).mean() > 0.99, f"{key} stands still, which would pass"
    return {k: x.mean() / (x.std() / B**0.5 + 1e-12) for k, x in enumerate(changes)}


@pytest.mark.parametrize(
    ("name", "matrices"),
    [*((name, level) for name in LAWS), ("Volatility", stationary), ("Gamma", columns)],
)
def test_the_joint_distribution_is_kept(name, matrices):
    assert largest(joint_errors(name, matrices)) < THRESHOLD


def test_a_wrong_term_is_noticed():
    assert largest(joint_errors("Gamma", level, lambda M: replace(M, W=2 * M.W))) > THRESHOLD


class ExactPosterior(NamedTuple):
    parameters: Quadrature  # of log W, and of log a if the law has it
    last_signal: float  # the mean of the signal at the last time


@cache
def by_quadrature(name):
    """A diffuse level's posterior given `short_series`, from a filter on a grid of signals."""
    y = short_series(name)
    x = np.linspace(-9, 9, 240)

    def last_weights(W, a=0.7):
        """(W, a, x): the joint density of the data and the last signal."""
        twin = LAWS[name].twin(x[:, None], np.exp(np.reshape(a, (-1, 1, 1))))
        # A law that ignores `a` must still have an axis for it.
        fit = np.exp(log_density(twin, y)).reshape(-1, len(x), len(y))
        moves = stats.norm.pdf(x, x[:, None], np.exp(W.reshape(-1, 1, 1) / 2)) * (x[1] - x[0])
        weights = fit[..., 0]
        for t in range(1, len(y)):
            weights = weights @ moves * fit[..., t]
        return weights.reshape(*np.broadcast(W, a).shape, len(x))

    def log_posterior(W, a=0.7):
        return np.log(last_weights(W, a).sum(-1)) - 2 * (W + 1.2) ** 2 - 4 * (a - 0.7) ** 2

    axes = {"W": (-4, 1.6)}
    if name not in WITHOUT_PARAMETER:
        axes["a"] = (-1.2, 2.6)
    parameters = Quadrature(log_posterior, 30, **axes)
    weights = last_weights(**parameters.grid)
    return ExactPosterior(parameters, last_signal=parameters.mean(weights @ x / weights.sum(-1)))


def assert_agrees_with_quadrature(name, draws, signal):
    exact = by_quadrature(name)
    exact.parameters.check(draws)
    last = signal[:, -1]
    error = standard_error(last)
    assert error < 0.08 * last.std()
    assert abs(last.mean() - exact.last_signal) < THRESHOLD * error


@pytest.mark.parametrize("name", LAWS)
def test_a_diffuse_level_agrees_with_quadrature(name):
    with pm.Model() as model:
        W = pm.LogNormal("W", -1.2, 0.5)
        a = pm.LogNormal("a", 0.7, 8**-0.5)
        dlm.LocalLevel("y", W=W, family=LAWS[name].family(a), observed=short_series(name))
        step = dlm.Auto()
    assert updated_by(step) == unknowns_of(name)
    draws = run(step, model, {"W": 0.0, "a": 0.0, "y_signal": np.zeros(8)}, 8000)
    assert_agrees_with_quadrature(name, draws, draws["y_signal"])


def assert_same_posterior(first, second):
    for a, b in zip(first.T, second.T, strict=True):
        scale = np.r_[a, b].std()
        for f in (
            lambda x: x,
            lambda x, a=a, scale=scale: np.abs(x - a.mean()).clip(max=2 * scale),
        ):
            error = np.hypot(standard_error(f(a)), standard_error(f(b)))
            assert error < 0.08 * scale
            assert abs(f(a).mean() - f(b).mean()) < THRESHOLD * error


def test_a_normal_family_has_the_gaussian_models_posterior():
    """With every kind of start, leading gaps, and a regressor that is missing where y is."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=40), rng.normal(size=40).cumsum() + np.tile([2, 0, -1, -1], 10)
    y[[0, 1, 2, 17, 18, 39]] = X[17] = np.nan
    draws = []
    for has_family in (True, False):
        with pm.Model() as model:
            sd, damping = pm.LogNormal("sd", -1, 0.7, shape=3), pm.Beta("damping", 4, 2)
            parts = dlm.Trend(sd[0] ** 2, 0.01, damping) + dlm.Seasonal(4, sd[1] ** 2)
            parts += dlm.AR([0.5, -0.2], 0.1) + dlm.Regression(X, C0=4)
            if has_family:
                dlm.Structural(
                    "y", parts, family=lambda x, sd=sd: pm.Normal.dist(x, sd[2]), observed=y
                )
            else:
                dlm.Structural("y", parts, sd[2] ** 2, observed=y)
            fit = dlm.fit_many(
                lambda _, model=model: model, {0: y}, draws=4000, chains=1, random_seed=0
            )
            posterior = fit.posterior.isel(series=0)
            fitted = dlm.decompose(posterior, random_seed=0)["fitted"][0][:, [3, 18, 39]]
        draws.append(np.column_stack([np.log(posterior["sd"][0]), posterior["damping"][0], fitted]))
    assert_same_posterior(*draws)


COUNTS = short_series("NegativeBinomial")
SEEN = ~np.isnan(COUNTS)
SPELLINGS = {
    "subset": lambda x, a: pm.NegativeBinomial("y", 3 * pt.exp(x)[SEEN], a, observed=COUNTS[SEEN]),
    "potential": lambda x, a: pm.Potential(
        "y", pm.logp(pm.NegativeBinomial.dist(3 * pt.exp(x[SEEN]), a), COUNTS[SEEN]).sum()
    ),
    "two likelihoods": lambda x, a: [
        pm.NegativeBinomial(f"y{at}", 3 * pt.exp(x[at]), a, observed=COUNTS[at])
        for at in ([7, 0, 2], [1, 6, 5, 3])
    ],
    "imputed": lambda x, a: pm.NegativeBinomial(
        "y", 3 * pt.exp(x), a, observed=np.ma.masked_invalid(COUNTS)
    ),
    "called back": lambda x, a: pm.NegativeBinomial(
        "y", 3 * pt.exp(pt.sinh(pt.arcsinh(x[SEEN]) + 0.1 * a - a / 10)), a, observed=COUNTS[SEEN]
    ),
}


@pytest.mark.glue
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_hand_written_form_agrees_with_quadrature(spelling):
    with pm.Model():
        W, a = pm.LogNormal("W", -1.2, 0.5), pm.LogNormal("a", 0.7, 8**-0.5)
        SPELLINGS[spelling](dlm.LocalLevel("x", 0, W, steps=8), a)
        step = dlm.Auto()
    assert updated_by(step) == ["W_log__", "a_log__", "x"]
    point = {"W_log__": 0.0, "a_log__": 0.0, "x": np.zeros(8)}
    rng = np.random.default_rng(1)
    step.set_rng(rng)
    kept = []
    for i in range(-300, 3000):
        step.tune = i < 0
        # Another step's variable: the missing count, given the rest.
        alpha = np.exp(point["a_log__"])
        mu = 3 * np.exp(point["x"][4:5])
        missing = rng.negative_binomial(alpha, alpha / (alpha + mu))
        point, _ = step.step(point | {"y_unobserved": missing})
        if i >= 0:
            kept.append(point)
    draws = {name: np.array([point[f"{name}_log__"] for point in kept]) for name in "Wa"}
    signal = np.array([point["x"] for point in kept])
    assert_agrees_with_quadrature("NegativeBinomial", draws, signal)


@pytest.mark.glue
@pytest.mark.parametrize(
    "read", [lambda x: x[1:] - x[:-1], lambda x: x.mean() + x, pt.cumsum, pt.special.softmax]
)
def test_a_dlm_that_is_not_read_point_by_point_is_left_to_pymc(read, caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.dlm"):
        x = dlm.LocalLevel("x", 0, pm.HalfNormal("W"), steps=6)
        pm.Normal("y", read(x)[:5], 1, observed=np.arange(5))
        assert updated_by(dlm.Auto()) == ["W_log__"]
    assert "leaves x to another step" in caplog.text


@pytest.mark.glue
def test_a_support_that_follows_the_signal_is_left_to_pymc(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc.dlm"):
        x = dlm.LocalLevel("x", 0, pm.HalfNormal("W"), steps=6)
        pm.Uniform("y", x - 1, x + 1, observed=np.arange(6))
        assert updated_by(dlm.Auto()) == ["W_log__"]
    assert "support follows the signal" in caplog.text


def test_returns_of_zero_need_no_offset():
    """With a known scale, a zero only tilts its signal: by a shift of half the variance."""
    with pm.Model() as model:
        dlm.Structural("y", dlm.AR(0, 0.6), family=families.Volatility(), observed=[0, 1.5, 0])
    x = run(dlm.Auto(model=model), model, {"y_signal": np.zeros(3)}, 3000)["y_signal"][:, 0]
    assert abs(x.mean() + 0.3) < THRESHOLD * standard_error(x)


def poisson(y, **options):
    with pm.Model() as model:
        W = pm.HalfNormal("sd", 0.5) ** 2
        dlm.LocalLevel("y", W=W, family=families.Poisson(), observed=y, **options)
    return model


def test_the_code_of_a_family_does_not_grow_with_the_series():
    def rows(T):
        with pm.Model():
            family = families.NegativeBinomial(pm.HalfNormal("alpha"), 1.0 + np.arange(T))
            dlm.LocalLevel("y", W=pm.HalfNormal("W"), family=family, observed=np.arange(T) % 5)
            problem = dlm.Auto()._chain.problem
        (series,) = problem.series
        codes = [terms.code for terms in series.likelihoods]
        return [len(x.tape.constants()) for x in (problem, *codes)]

    assert rows(20) == rows(5000)


@pytest.mark.parametrize(
    "y",
    [np.r_[np.zeros(80), 3, 1, np.zeros(80), 2], np.r_[np.full(50, 4), 10**7, np.full(50, 3)]],
    ids=["long runs of zeros", "one huge value"],
)
def test_awkward_counts_mix(y):
    model = poisson(y)
    draws = run(dlm.Auto(model=model), model, {"sd": 0.0, "y_signal": 0.0 * y}, 1500, 600)
    assert esp(draws["sd"]) > 0.15
    # The level is flat a priori, so the mean of the total rate is the total count.
    total = np.exp(draws["y_signal"]).sum(1)
    assert abs(total.mean() - y.sum()) < THRESHOLD * standard_error(total)


def test_the_published_polio_estimates_lie_well_inside_the_posterior():
    model = polio_model()
    start = {"rho": 0.0, "sigma": 0.0, "y_signal": np.zeros(168)}
    draws = run(dlm.Auto(model=model), model, start, 1000)
    assert 0.2 < (np.tanh(draws["rho"] / 2) < 0.627).mean() < 0.8
    assert 0.2 < (np.exp(draws["sigma"]) < 0.538).mean() < 0.8


def test_an_outlier_does_not_capture_the_level_in_any_units():
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 0.3, 150).cumsum()
    y = 1e9 + 1e3 * (truth + rng.standard_t(4, 150) + 1000 * (np.arange(150) == 70))
    with pm.Model() as model:
        sd = pm.HalfCauchy("sd", 1e4, shape=2)
        dlm.LocalLevel("y", W=sd[0] ** 2, family=families.StudentT(4, sd[1]), observed=y)
    x = run(dlm.Auto(model=model), model, {"sd": [9.0, 9.0], "y_signal": 0 * y}, 500)["y_signal"]
    assert np.abs((x.mean(0) - 1e9) / 1e3 - truth).max() < 2


def test_a_start_that_the_data_do_not_bound_is_refused():
    with pytest.raises(ValueError, match=r"no posterior.*'level'.*C0="):
        dlm.Auto(model=poisson(np.zeros(30)))
    assert updated_by(dlm.Auto(model=poisson(np.zeros(30), C0=4))) == ["sd_log__", "y_signal"]
    with pm.Model(), pytest.raises(ValueError, match="no posterior"):
        parts = dlm.Level(pm.HalfNormal("W")) + dlm.Seasonal(3, 0)
        dlm.Structural("y", parts, family=families.Poisson(), observed=[0, 2, 5] * 6)
        dlm.Auto()


@pytest.mark.parametrize(("y", "is_free"), [([0, 0, 1, 1], True), ([0, 1, 0, 1], False)])
def test_separation_is_found(y, is_free):
    effects, y = np.column_stack([np.ones(4), np.arange(4.0)]), np.array(y)
    assert (free_direction(effects, y == 0, y == 1) is not None) == is_free


@pytest.mark.parametrize(
    "step", [dlm.DistErrorGIS, dlm.StateSampler, dlm.CoefficientGibbs, dlm.FFBS]
)
def test_the_gaussian_steps_name_auto(step):
    with pytest.raises(ValueError, match=r"family Poisson\. Use Auto"):
        step(model=poisson([1, 2, 3]))


@pytest.mark.glue
@pytest.mark.parametrize("has_exposure", [False, True])
def test_a_chain_replays_after_pickling_and_from_its_state(has_exposure):
    with pm.Model():
        family = families.Poisson(pm.LogNormal("exposure") if has_exposure else 1)
        dlm.LocalLevel(
            "y", W=pm.HalfNormal("sd", 0.5) ** 2, family=family, observed=[1, 0, 3, 5, 2]
        )
        step = dlm.Auto(rng=0)
    point = {x.name: np.zeros(x.type.shape) for x in step.vars}
    for _ in range(60):
        point, _ = step.step(point)
    state = step.sampling_state
    copy = pickle.loads(cloudpickle.dumps(step))
    first = step.step(step.step(point)[0])[0]
    step.sampling_state = state
    for restored in (step, copy):
        np.testing.assert_equal(restored.step(restored.step(point)[0])[0], first)


@pytest.mark.glue
def test_new_data_take_effect_and_are_checked():
    with pm.Model():
        y = pm.Data("counts", [1.0, 2, 3])
        dlm.LocalLevel("y", W=pm.HalfNormal("W", 0.1), family=families.Poisson(), observed=y)
        step = dlm.Auto()
        options = {"chains": 1, "progressbar": False, "random_seed": 0}
        pm.set_data({"counts": [400, np.nan, 400, 400, 400]})
        x = pm.sample(100, tune=100, step=step, **options).posterior["y_signal"]
        np.testing.assert_allclose(x.mean(("chain", "draw")), np.full(5, np.log(400)), atol=0.05)
        pm.set_data({"counts": [4, 2.5, 4]})
        step.reset_tuning()
        with pytest.raises(ValueError, match="at time 1 lie outside"):
            step.step({"W_log__": np.array(0.0), "y_signal": np.zeros(3)})
