"""The one rule: under any prior and in any surrounding model, a step is right or it refuses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special, stats

import pymc_dlm as dlm
from benchmarks import calibration
from pymc_dlm import DLM, Auto, DistErrorGIS, LocalLevel, Structural, datasets
from tests.chains import (
    THRESHOLD,
    Matrices,
    Quadrature,
    largest,
    level_loglik,
    log_inverse_gamma,
    run,
    standard_error,
)

RNG = np.random.default_rng(0)
Y, OTHER = RNG.normal(0, 0.7, (2, 16)).cumsum(1) + RNG.normal(size=(2, 16))
Y[[0, 7]] = np.nan
X = RNG.normal(size=16)
LOG = (-8, 8)
both = pytest.mark.parametrize("sampler", [DistErrorGIS, Auto])


def chain(sampler, model, start=0.0, sweeps=4, **options):
    start = start if isinstance(start, dict) else {x.name: start for x in model.free_RVs}
    return run(sampler(model=model, sweeps=sweeps, **options), model, start)


def sample(model, steps=lambda: None, chains=2, **options):
    """`pm.sample` in Python, since compiling these small models takes longer than sampling them."""
    options |= {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        return pm.sample(step=steps(), chains=chains, cores=1, **options).posterior


def flat(posterior, name):
    return posterior[name].to_numpy().reshape(-1, *posterior[name].shape[2:])


def logs(posterior, *names):
    return {name: np.log(flat(posterior, name)) for name in names}


def inverse_gammas():
    return pm.InverseGamma("V", 3, 2), pm.InverseGamma("W", 3, 1)


def log_posterior(V, W, y=Y):
    """For log V and log W, under `inverse_gammas`."""
    prior = log_inverse_gamma(V, 3, 2) + log_inverse_gamma(W, 3, 1)
    return prior + level_loglik(y, np.exp(V), np.exp(W))


class Cube(Op):
    """An Op that no backend knows, and that has no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 3)


class Prior(NamedTuple):
    """A prior in PyMC and in SciPy, the variance that it makes, and its inverse transform."""

    declare: Callable
    reference: Any
    variance: Callable = lambda x: x
    backward: Callable = np.exp


def square(x):
    return x**2


def between(low, high):
    return lambda u: low + (high - low) * special.expit(u)


def truncated(name):
    return pm.Truncated(name, pm.Exponential.dist(1), lower=0.3, upper=1.3)


PRIORS = {
    "half-t sd": Prior(partial(pm.HalfStudentT, nu=1, sigma=2), stats.halfcauchy(0, 2), square),
    "half-Cauchy variance": Prior(partial(pm.HalfCauchy, beta=1), stats.halfcauchy()),
    "half-normal sd": Prior(partial(pm.HalfNormal, sigma=0.5), stats.halfnorm(0, 0.5), square),
    "exponential sd": Prior(partial(pm.Exponential, lam=2), stats.expon(0, 0.5), square),
    "gamma precision": Prior(partial(pm.Gamma, alpha=2, beta=1), stats.gamma(2), lambda x: 1 / x),
    "log-normal": Prior(partial(pm.LogNormal, mu=0, sigma=0.7), stats.lognorm(0.7)),
    "normal logarithm": Prior(pm.Normal, stats.norm(), np.exp, np.asarray),
    "inverse gamma sd": Prior(
        partial(pm.InverseGamma, alpha=3, beta=2), stats.invgamma(3, 0, 2), square
    ),
    "scaled inverse gamma": Prior(
        partial(pm.InverseGamma, mu=1, sigma=1), stats.invgamma(3, 0, 2), lambda x: 0.4 * x
    ),
    "shifted inverse gamma": Prior(
        partial(pm.InverseGamma, alpha=3, beta=2), stats.invgamma(3, 0, 2), lambda x: x + 0.2
    ),
    "uniform sd": Prior(
        partial(pm.Uniform, lower=0, upper=3), stats.uniform(0, 3), square, between(0, 3)
    ),
    "truncated": Prior(truncated, stats.truncexpon(1, 0.3), backward=between(0.3, 1.3)),
    "truncated normal": Prior(
        partial(pm.TruncatedNormal, mu=1, sigma=1, lower=0.5),
        stats.truncnorm(-0.5, np.inf, 1),
        backward=lambda u: 0.5 + np.exp(u),
    ),
    "untransformed inverse gamma": Prior(
        partial(pm.InverseGamma, alpha=3, beta=2, default_transform=None),
        stats.invgamma(3, 0, 2),
        backward=np.asarray,
    ),
    "untransformed half-normal sd": Prior(
        partial(pm.HalfNormal, default_transform=None), stats.halfnorm(), square, np.asarray
    ),
    "softplus inverse gamma": Prior(
        partial(pm.InverseGamma, alpha=3, beta=2, default_transform=transforms.log_exp_m1),
        stats.invgamma(3, 0, 2),
        backward=partial(np.logaddexp, 0),
    ),
    "sd of either sign": Prior(partial(pm.Normal, mu=0.2), stats.norm(0.2), square, np.asarray),
    "an Op in Python": Prior(
        partial(pm.LogNormal, mu=0, sigma=0.3),
        stats.lognorm(0.3),
        lambda x: x**3 if isinstance(x, np.ndarray) else Cube()(x),
    ),
}


def check_prior(prior, sampler, sweeps):
    with pm.Model() as model:
        LocalLevel("y", *(prior.variance(prior.declare(name)) for name in "VW"), observed=Y)

    # On the scale of its log odds, every prior is logistic.
    def log_density(**odds):
        variances = [prior.variance(prior.reference.ppf(special.expit(z))) for z in odds.values()]
        return sum(map(stats.logistic.logpdf, odds.values())) + level_loglik(Y, *variances)

    draws = chain(sampler, model, 0.7, sweeps)
    odds = {k: special.logit(prior.reference.cdf(prior.backward(u))) for k, u in draws.items()}
    Quadrature(log_density, V=(-16, 16), W=(-16, 16)).check(odds)


@both
@pytest.mark.parametrize("prior", PRIORS)
def test_any_prior(prior, sampler):
    check_prior(PRIORS[prior], sampler, 1 if prior == "an Op in Python" else 4)


@pytest.mark.parametrize(
    "sampler", [dlm.JointDistErrorGIS, dlm.WronglyScaledDistSampler, dlm.WronglyScaledErrorSampler]
)
@pytest.mark.parametrize("prior", ["half-normal sd", "untransformed inverse gamma", "truncated"])
def test_any_prior_in_the_other_moves(prior, sampler):
    check_prior(PRIORS[prior], sampler, 20)


def test_marginal_move_with_any_prior_on_W():
    with pm.Model() as model:
        LocalLevel("y", pm.InverseGamma("V", 3, 2), pm.Exponential("W", 1), observed=Y)

    def log_density(V, W):
        return log_posterior(V, W) - log_inverse_gamma(W, 3, 1) + W - np.exp(W)

    Quadrature(log_density, V=LOG, W=(-16, 5)).check(chain(dlm.MarginalGIS, model))


@both
def test_truncated_inverse_gamma_is_not_conjugate(sampler):
    with pm.Model() as model:
        V = pm.Truncated("V", pm.InverseGamma.dist(3, 2), lower=0, upper=0.8)
        LocalLevel("y", V, pm.InverseGamma("W", 3, 1), observed=Y)

    def log_density(V, W):
        share = special.expit(V)
        return log_posterior(np.log(0.8 * share), W) + np.log1p(-share)

    Quadrature(log_density, V=(-6, 16), W=LOG).check(chain(sampler, model))


@both
def test_bound_that_depends_on_another_parameter(sampler):
    with pm.Model() as model:
        V = pm.InverseGamma("V", 3, 2)
        LocalLevel("y", V, pm.Uniform("W", 0, V), observed=Y)

    def log_density(V, W):
        prior = log_inverse_gamma(V, 3, 2) + stats.logistic.logpdf(W)
        return prior + level_loglik(Y, np.exp(V), np.exp(V) * special.expit(W))

    Quadrature(log_density, V=LOG, W=(-16, 16)).check(chain(sampler, model))


@both
def test_prior_that_depends_on_the_other_variance(sampler):
    with pm.Model() as model:
        V = pm.InverseGamma("V", 3, 2)
        LocalLevel("y", V, pm.InverseGamma("W", 3, V), observed=Y)

    def log_density(V, W):
        return log_posterior(V, W) - log_inverse_gamma(W, 3, 1) + log_inverse_gamma(W - V, 3, 1)

    Quadrature(log_density, V=LOG, W=LOG).check(chain(sampler, model))


def test_hierarchical_prior():
    with pm.Model() as model:
        W = pm.InverseGamma("W", 3, pm.Gamma("scale", 2, 1), shape=2)
        LocalLevel("y", 1.0, W, observed=np.stack([OTHER, 2 * OTHER]))

    def log_density(scale, first, second):
        total = 2 * scale - np.exp(scale)
        for W, y in ((first, OTHER), (second, 2 * OTHER)):
            total = total + log_inverse_gamma(W - scale, 3, 1) + level_loglik(y, 1.0, np.exp(W))
        return total

    draws = chain(Auto, model, {"scale": 0.0, "W": np.zeros(2)})
    draws["first"], draws["second"] = draws["W"].T
    Quadrature(log_density, scale=LOG, first=LOG, second=LOG).check(draws)


def another_likelihood(V, W):
    pm.Normal("z", 0, pt.sqrt(V), observed=2 * X)


def second_dlm(V, W):
    LocalLevel("z", W, V, observed=OTHER)


def second_general_dlm(V, W):
    Structural("z", dlm.AR(0.5, W), V, observed=OTHER)


def autoregression(y, phi, V, W, F=1.0):
    arrays = (np.asarray(x)[..., None, None] for x in (F, phi, V, W))
    return Matrices(*arrays, C0="stationary").loglik(y[:, None])


# What is added to the model, and to the log density of (V, W).
SURROUNDINGS = {
    "another likelihood": (
        another_likelihood,
        lambda V, W: -0.5 * (16 * np.log(V) + 4 * X @ X / V),
    ),
    "a potential": (lambda V, W: pm.Potential("p", -3 * V * W), lambda V, W: -3 * V * W),
    "a second DLM, swapped": (second_dlm, lambda V, W: level_loglik(OTHER, W, V)),
    "a second, general DLM": (second_general_dlm, lambda V, W: autoregression(OTHER, 0.5, V, W)),
}


@both
@pytest.mark.parametrize("name", SURROUNDINGS)
def test_variances_that_feed_something_else(name, sampler):
    declare, extra = SURROUNDINGS[name]
    with pm.Model() as model:
        V, W = inverse_gammas()
        y = LocalLevel("y", V, W, observed=Y)
        declare(V, W)
    draws = chain(sampler, model, vars=y)
    exact = Quadrature(lambda V, W: log_posterior(V, W) + extra(np.exp(V), np.exp(W)), V=LOG, W=LOG)
    exact.check(draws)
    # The conjugate answer would have been noticed.
    assert largest(Quadrature(log_posterior, V=LOG, W=LOG).errors(draws)) > THRESHOLD


@pytest.mark.glue
@both
def test_hyperprior_and_regression_sampled_by_nuts(sampler):
    y = OTHER + X
    with pm.Model() as model:
        scale, beta = pm.Gamma("scale", 4, 4), pm.Normal("beta")
        W = pm.InverseGamma("W", 3, scale)
        DLM("y", 1, 1, 1.0, W, A=(beta * X)[:, None], time_varying=("A",), observed=y)
        LocalLevel("z", 0.5, W, observed=Y)

    def log_density(W, scale, beta):
        prior = 4 * (scale - np.exp(scale)) + log_inverse_gamma(W - scale, 3, 1) - beta**2 / 2
        residuals = y[:, None, None, None] - beta * X[:, None, None, None]
        return prior + level_loglik(residuals, 1.0, np.exp(W)) + level_loglik(Y, 0.5, np.exp(W))

    posterior = sample(model, lambda: sampler([W]), chains=1, tune=200, draws=1000)
    draws = logs(posterior, "W", "scale") | {"beta": flat(posterior, "beta")}
    Quadrature(log_density, W=LOG, scale=LOG, beta=(-4, 4)).check(draws)


@both
@pytest.mark.parametrize("effect", ["shifts the mean", "switches W off"])
def test_discrete_variable(effect, sampler):
    jump, y = 1.5 * (np.arange(16) > 8), 0.4 * OTHER + X
    shift, off = (1, 0) if effect == "shifts the mean" else (0, 1)
    with pm.Model() as model:
        (V, W), k = inverse_gammas(), pm.Bernoulli("k", 0.5)
        A, W = (k * jump)[:, None] if shift else np.zeros((16, 1)), W * k if off else W
        DLM("y", 1, 1, V, W, A=A, time_varying=("A",), observed=y)

    def log_density(V, W, k):
        prior = log_inverse_gamma(V, 3, 2) + log_inverse_gamma(W, 3, 1)
        data = y[:, None, None, None] - shift * k * jump[:, None, None, None]
        return prior + level_loglik(data, np.exp(V), np.exp(W) * k**off)

    posterior = sample(model, sampler, chains=1, tune=200, draws=2000)
    draws = logs(posterior, "V", "W") | {"k": flat(posterior, "k")}
    Quadrature(log_density, V=LOG, W=LOG, k=[0, 1]).check(draws)


@pytest.mark.glue
def test_two_of_our_steps_share_a_model():
    with pm.Model() as model:
        phi, W = pm.Uniform("phi", -1, 1), pm.InverseGamma("W", 3, 1)
        Structural("y", dlm.AR(phi, W), 0.5, observed=Y)
        steps = pm.step_methods.CompoundStep(
            [DistErrorGIS([W], sweeps=2), dlm.CoefficientGibbs([phi], sweeps=2)]
        )
    for seed, step in enumerate(steps.methods):
        step.set_rng(np.random.default_rng(seed))
    steps.set_rng = lambda rng: None

    def log_density(phi, W):
        prior = stats.logistic.logpdf(phi) + log_inverse_gamma(W, 3, 1)
        return prior + autoregression(Y, np.tanh(phi / 2), 0.5, np.exp(W))

    Quadrature(log_density, phi=(-12, 14), W=LOG).check(run(steps, model, {"phi": 0.0, "W": 0.0}))


@pytest.mark.parametrize("sampler", [dlm.CoefficientGibbs, Auto])
def test_coefficients_with_a_diffuse_start(sampler):
    with pm.Model() as model:
        DLM("y", pm.LogNormal("F", 0, 0.4), pm.Normal("G", 0.5, 0.3), 1.0, 0.5, observed=Y[1:])

    def log_density(F, G):
        M = Matrices(np.exp(F)[..., None, None], G[..., None, None], np.eye(1), 0.5 * np.eye(1))
        return M.loglik(Y[1:, None]) - 0.5 * ((F / 0.4) ** 2 + ((G - 0.5) / 0.3) ** 2)

    Quadrature(log_density, F=(-3, 3), G=(-2, 2)).check(chain(sampler, model))


@pytest.mark.parametrize("G", [1.5, 50.0])
def test_scaled_disturbances_under_an_explosive_G(G):
    """Summed up, the disturbances reach 1e17 or overflow, and must not spoil the recorded path."""
    y = np.random.default_rng(0).normal(size=100)
    with pm.Model() as model:
        DLM("y", 1, G, 1.0, pm.InverseGamma("W", 3, 1), states="path", observed=y)
    step = dlm.StateDistGIS(model=model, sweeps=1)
    draws = run(step, model, {"W": 0.0, "path": np.zeros((100, 1))})
    path = draws["path"][..., 0]
    shocks = np.eye(100)[1:] - G * np.eye(100)[:-1]
    scales, axes = np.linalg.eigh(shocks.T @ shocks)
    # Given W, these are the independent standard normals behind the path.
    precision = 1 + scales * np.exp(-draws["W"])[:, None]
    z = (path @ axes - y @ axes / precision) * np.sqrt(precision)
    assert np.abs((z**2).mean(0) - 1).max() < THRESHOLD * np.sqrt(2 / len(z))


def read_path(W):
    LocalLevel("y", 1.0, W, C0=1.0, states="level", observed=Y[:6])
    pm.Normal("z", pm.modelcontext(None)["level"], 1, observed=OTHER[:6])


def latent_process(W):
    pm.Normal("z", LocalLevel("y", 0.5, W, C0=1.0, steps=6), 0.5**0.5, observed=OTHER[:6])


@pytest.mark.parametrize("sampler", [DistErrorGIS, Auto, dlm.FFBS, dlm.SingleMove])
def test_path_that_another_likelihood_reads_is_refused(sampler):
    with pm.Model():
        read_path(pm.InverseGamma("W", 3, 1))
        with pytest.raises(ValueError, match=r"level, because z depends on it.*NUTS"):
            sampler()


@pytest.mark.parametrize(
    ("declare", "data"), [(read_path, np.c_[Y, OTHER][:6]), (latent_process, OTHER[:6, None])]
)
def test_nuts_samples_a_latent_path(declare, data):
    with pm.Model() as model:
        declare(pm.InverseGamma("W", 3, 1))

    def log_density(W):
        m = data.shape[1]
        M = Matrices(np.ones((m, 1)), np.eye(1), np.eye(m), np.exp(W)[:, None, None], C0=np.eye(1))
        return log_inverse_gamma(W, 3, 1) + M.loglik(data)

    posterior = sample(model, chains=1, tune=200, draws=700)
    Quadrature(log_density, W=LOG).check(logs(posterior, "W"))


LIMITS = (-0.5, 1.2)
TOBIT = np.clip(0.8 * X + RNG.normal(0, 0.8, 16), *LIMITS)


@pytest.mark.parametrize("sampler", [DistErrorGIS, Auto, "NUTS"])
def test_tobit(sampler):
    with pm.Model() as model:
        V, limits = pm.InverseGamma("V", 3, 2), dict(zip(("lower", "upper"), LIMITS, strict=True))
        states = None if sampler == "NUTS" else "beta"
        Structural(
            "y", dlm.Regression(X, m0=0.3, C0=0.5), V, states=states, observed=TOBIT, **limits
        )
    below, above = (limit == TOBIT for limit in LIMITS)
    assert below.sum() > 1 and above.sum() > 1

    def log_density(V, beta):
        sd = np.exp(V / 2)[..., None]
        z = (TOBIT - beta[..., None] * X) / sd
        terms = np.select([below, above], special.log_ndtr([z, -z]), -(z**2) / 2 - np.log(sd))
        return log_inverse_gamma(V, 3, 2) - (beta - 0.3) ** 2 + terms.sum(-1)

    exact = Quadrature(log_density, V=LOG, beta=(-4, 5))
    if sampler == "NUTS":
        del exact.grid["beta"]
        draws = logs(sample(model, chains=1, tune=200, draws=700), "V")
    else:
        start = {"V": 0.0, "beta": np.zeros((16, 1)), "y_excess": np.zeros((below | above).sum())}
        draws = chain(sampler, model, start)
        draws["beta"] = draws["beta"][:, 0, 0]
    exact.check(draws)


def refused(sampler, reason, declare, prior=pm.HalfNormal):
    return pytest.param(sampler, reason, declare, prior, id=f"{sampler.name}: {reason}")


def level(V, W, **options):
    return LocalLevel("y", V, W, observed=Y, **options)


def rank_one(x):
    root = pt.stack([1.0, x])
    return DLM("y", np.ones(2), 0.5 * np.eye(2), 1.0, pt.outer(root, root), C0=1.0, observed=Y)


@pytest.mark.parametrize(
    ("sampler", "reason", "declare", "prior"),
    [
        refused(DistErrorGIS, "enters G", lambda x: DLM("y", 1, x, 1.0, x, observed=Y)),
        refused(DistErrorGIS, "only m0 or C0", lambda x: level(1.0, 1.0, C0=x)),
        refused(DistErrorGIS, "exactly zero", lambda x: level(1.0, pt.maximum(x, 0)), pm.Normal),
        refused(DistErrorGIS, "singular block", rank_one),
        refused(DistErrorGIS, "discrete", lambda x: level(1.0, 1.0 + x), partial(pm.Poisson, mu=1)),
        refused(dlm.CoefficientGibbs, "enters V", lambda x: level(x, 1.0)),
        refused(
            dlm.CoefficientGibbs, "linearly", lambda x: DLM("y", x**2, 1, 1.0, 1.0, observed=Y)
        ),
        refused(dlm.CoefficientGibbs, "singular", lambda x: DLM("y", 1, x, 1.0, 0.0, observed=Y)),
        refused(dlm.FFBS, "paths only", lambda x: level(x, 1.0, states="level")),
    ],
)
def test_refusals_name_the_variable_and_the_reason(sampler, reason, declare, prior):
    with pm.Model():
        declare(x := prior("culprit"))
        with pytest.raises(ValueError, match="culprit") as error:
            sampler([x])
    assert reason in str(error.value)


@pytest.mark.parametrize(
    "sampler", [dlm.WronglyScaledDistSampler, dlm.WronglyScaledErrorSampler, dlm.MarginalGIS]
)
def test_local_level_samplers_refuse_other_models(sampler):
    with pm.Model():
        V, W = inverse_gammas()
        Structural("y", dlm.Trend(0, W), V, observed=Y)
        with pytest.raises(ValueError, match=r"local level model only.*Use DistErrorGIS"):
            sampler()


@pytest.mark.parametrize(
    "declare",
    [
        lambda V, W: level(V**2, W),
        lambda V, W: level(V * pm.HalfNormal("factor"), W),
        lambda V, W: (level(V, W), pm.Potential("p", -V)),
    ],
)
def test_marginal_move_needs_a_conjugate_V_of_its_own(declare):
    with pm.Model():
        declare(*inverse_gammas())
        with pytest.raises(ValueError, match="cannot integrate out V"):
            dlm.MarginalGIS()


def test_single_move_refuses_a_singular_W():
    with pm.Model():
        Structural("y", dlm.Trend(0, 1.0), 1.0, states="path", observed=Y)
        with pytest.raises(ValueError, match=r"path: W is singular.*Use FFBS"):
            dlm.SingleMove()


def converged(model, chains=4):
    """Chains of `Auto` with default settings, which must pass the usual diagnostics."""
    posterior = sample(model, Auto, chains)
    data = posterior.to_dataset() if hasattr(posterior, "to_dataset") else posterior
    for name in data:
        assert az.rhat(data)[name].max() < 1.01, name
        for options in ({"method": "bulk"}, {"method": "tail", "prob": (0.05, 0.95)}):
            assert az.ess(data, **options)[name].min() > 400, name
    return data


def test_auto_on_the_nile():
    y = datasets.nile()
    with pm.Model() as model:
        LocalLevel("y", *(pm.InverseGamma(name, 0.1, 0.1) for name in "VW"), observed=y)

    def log_density(V, W):
        prior = log_inverse_gamma(V, 0.1, 0.1) + log_inverse_gamma(W, 0.1, 0.1)
        return prior + level_loglik(y, np.exp(V), np.exp(W))

    Quadrature(log_density, V=(-6, 14), W=(-6, 14)).check(logs(converged(model), "V", "W"))


def test_auto_on_co2():
    with pm.Model() as model:
        V, *W = (pm.HalfNormal(name) ** 2 for name in ("noise", "level", "slope", "season"))
        Structural("y", dlm.Trend(*W[:2]) + dlm.Seasonal(12, W[2]), V, observed=datasets.co2())
    converged(model, chains=2)


def test_auto_on_white_noise():
    y = np.random.default_rng(1).normal(size=300)
    with pm.Model() as model:
        LocalLevel("y", *(pm.HalfStudentT(name, 3, sigma=1) ** 2 for name in "VW"), observed=y)

    def log_density(V, W):
        prior = sum(stats.t.logpdf(np.exp(u), 3) + u for u in (V, W))
        return prior + level_loglik(y, np.exp(2 * V), np.exp(2 * W))

    Quadrature(log_density, V=(-1, 1), W=(-22, 1)).check(logs(converged(model), "V", "W"))


def test_auto_with_mirrored_modes():
    y = 3 * np.r_[OTHER, OTHER[::-1]]
    with pm.Model() as model:
        F, V = pm.Normal("F", 0.4, 2), pm.InverseGamma("V", 3, 2)
        DLM("y", F, 0.8, V, 1.0, C0="stationary", observed=y)

    def log_density(F, V):
        prior = log_inverse_gamma(V, 3, 2) - (F - 0.4) ** 2 / 8
        return prior + autoregression(y, 0.8, np.exp(V), 1.0, F)

    exact, posterior = Quadrature(log_density, F=(-9, 9), V=LOG), converged(model)
    assert 0.1 < exact.mean(exact.grid["F"] < 0) < 0.4
    exact.check(logs(posterior, "V") | {"F": flat(posterior, "F")})


def test_auto_with_modes_of_different_shapes():
    """Vague priors let either variance explain a short series alone."""
    y = np.array([0.3, 1.4, 0.6, 2.1, 1.2, 1.9, 3.0, 1.8])
    with pm.Model() as model:
        LocalLevel("y", *(pm.InverseGamma(name, 0.5, 1e-4) for name in "VW"), observed=y)

    def log_density(V, W):
        prior = log_inverse_gamma(V, 0.5, 1e-4) + log_inverse_gamma(W, 0.5, 1e-4)
        return prior + level_loglik(y, np.exp(V), np.exp(W))

    exact = Quadrature(log_density, V=(-13, 6), W=(-13, 6))
    assert 0.1 < exact.mean(exact.grid["V"] < exact.grid["W"]) < 0.9
    exact.check(logs(converged(model), "V", "W"))


def test_auto_with_32_unknowns():
    rng, T = np.random.default_rng(2), 60
    Z = rng.normal(size=(T, 30)) + 0.7 * rng.normal(size=(T, 1))
    y = Z @ rng.normal(size=30) + rng.normal(0, 0.7, T).cumsum() + rng.normal(size=T)
    with pm.Model() as model:
        A = (Z @ pm.Normal("beta", shape=30))[:, None]
        DLM("y", 1, 1, *inverse_gammas(), C0=1.0, A=A, time_varying=("A",), observed=y)
    walk = 1.0 + np.minimum.outer(np.arange(T), np.arange(T))

    def solved(V, W):
        """The coefficients integrate out."""
        S = 1 + Z @ Z.T + np.exp(V)[..., None, None] * np.eye(T) + np.exp(W)[..., None, None] * walk
        return np.linalg.solve(S, y), np.linalg.slogdet(S)[1]

    def log_density(V, W):
        weights, log_det = solved(V, W)
        return log_inverse_gamma(V, 3, 2) + log_inverse_gamma(W, 3, 1) - (log_det + weights @ y) / 2

    exact, posterior = Quadrature(log_density, 30, V=(-4, 4), W=(-4, 4)), converged(model, 2)
    exact.check(logs(posterior, "V", "W"))
    means = solved(**exact.grid)[0] @ Z
    for k, draws in enumerate(flat(posterior, "beta").T):
        assert abs(draws.mean() - exact.mean(means[..., k])) < THRESHOLD * standard_error(draws)


@both
def test_calibration(sampler):
    found = calibration.ranks(sampler, 60)
    for shares in (None, calibration.exact_shares(60, batches=20)):
        assert np.abs(calibration.departures(found, shares)).max() < 4


def test_miscalibration_is_noticed():
    assert np.abs(calibration.departures(calibration.ranks(Auto, 30, inflation=1.7))).max() > 4


@pytest.mark.glue
def test_an_array_that_was_changed_does_not_reach_a_later_models_prior():
    def draws(scale):
        with pm.Model() as model:
            LocalLevel("y", 1.0, pm.HalfNormal("W", scale), observed=Y[None])
        return run(Auto(model=model), model, {"W": np.zeros(1)}, draws=20, tune=20)["W"]

    scale = np.full(1, 0.7312)
    first = draws(scale)
    scale *= 100
    np.testing.assert_array_equal(draws(np.full(1, 0.7312)), first)
