"""Intercepts, regressors and scales in the densities that read a signal."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dlm as dlm
from pymc_dlm._workflows.fitting.sampling import sample
from tests.chains import THRESHOLD, Quadrature, esp, largest, run, standard_error

T = 40
RNG = np.random.default_rng(0)
PATH, X = RNG.normal(0, 0.15, T).cumsum(), RNG.normal(size=(T, 2))
COUNTS = RNG.poisson(np.exp(7 + PATH))


def signal(**shape):
    ar = dlm.AR(0.95, pm.LogNormal("W", -4, 0.5))
    return dlm.Structural("x", ar, V=0, **(shape or {"steps": T}))


def intercept(**shape):
    return pm.Normal("b", 0, 10, **shape)


def regression():
    y = np.random.default_rng(1).poisson(np.exp(7 + PATH + X @ [0.3, -0.2]))
    mean = intercept() + X @ pm.Normal("beta", shape=2) + signal()
    pm.Poisson("y", pt.exp(mean), observed=y)


def scale():
    x = dlm.Structural("x", dlm.AR(0.95, 1), V=0, steps=T)
    pm.Poisson("y", pt.exp(intercept() + pm.HalfNormal("s") * x), observed=COUNTS)


def exposure():
    family = dlm.families.Poisson(pm.HalfNormal("E", 5000) * (np.arange(T) != 9))
    y = np.where(np.arange(T) == 4, np.nan, COUNTS * (np.arange(T) != 9))
    dlm.Structural("y", dlm.AR(0.95, 0.02), family=family, observed=y)


def batch():
    y = np.random.default_rng(1).poisson(np.exp(np.arange(9)[:, None] + PATH))
    pm.Poisson("y", pt.exp(intercept(shape=(9, 1)) + signal(shape=(9, T))), observed=y)


def gamma():
    y = np.random.default_rng(1).gamma(300, np.exp(7 + PATH) / 300)
    shape = pm.LogNormal("shape", 5.5, 0.5)
    pm.Gamma("y", shape, shape / (pm.LogNormal("E", 5, 5) * pt.exp(signal())), observed=y)


def binomial():
    y = np.random.default_rng(1).binomial(9000, 1 / (1 + np.exp(2 - PATH)))
    pm.Binomial("y", 9000, logit_p=signal() - intercept(), observed=y)


def two_readers():
    x = signal()
    pm.Poisson("y", pt.exp(intercept() + x), observed=COUNTS)
    pm.Normal("survey", x, 3, observed=PATH)


def known_break():
    x, b = signal(), intercept(shape=2)
    mean = pt.switch(np.arange(T) < 25, pt.exp(x + b[0]), pt.exp(b[1] + x))
    pm.Poisson("y", mean, observed=COUNTS)


@pytest.mark.parametrize(
    "declare", [regression, scale, exposure, batch, gamma, binomial, two_readers, known_break]
)
def test_unknowns_beside_a_signal_mix_under_precise_data(declare):
    with pm.Model() as model:
        declare()
        step = dlm.Auto(sweeps=1)
    posterior = sample(model, step, 600, 300, 1, np.random.default_rng(0)).posterior
    for name in posterior.keys() - {"x", "y_signal"}:
        for draws in posterior[name].values.reshape(600, -1).T:
            assert esp(draws) > 0.1, name


def either(on, a, b):
    return pt.switch(on, pm.logp(a, 3), pm.logp(b, 3))


@pytest.mark.parametrize(
    "term",
    [
        lambda x, b, on: pm.logp(pm.StudentT.dist(4, mu=x, sigma=pt.exp(b)), PATH),
        lambda x, b, on: pm.logp(pm.StudentT.dist(4, mu=x, sigma=pt.exp(on * b)), PATH),
        lambda x, b, on: pm.logp(pm.NegativeBinomial.dist(mu=pt.exp(x), alpha=pt.exp(b)), COUNTS),
        lambda x, b, on: either(on, pm.Normal.dist(x + b), pm.Normal.dist(x)),
        lambda x, b, on: either(on, pm.Normal.dist(x), pm.Normal.dist(x + b)),
        lambda x, b, on: pm.logp(pm.Normal.dist(pt.maximum(x + b, x - 9)), PATH),
    ],
    ids=["scale", "switched scale", "dispersion", "first branch", "second branch", "floor"],
)
def test_sites_ignore_an_unknown_that_does_not_always_shift_the_signal(term):
    with pm.Model():
        pm.Potential("y", term(signal(), intercept(), pm.Bernoulli("on", 0.5)))
        (space,) = dlm.Auto()._chain.machine.spaces.values()
    assert space._predictors == [None]


@pytest.mark.parametrize("off", [0, 1])
def test_a_coefficient_that_is_switched_off_follows_its_prior(off):
    with pm.Model() as model:
        x, b, on = signal(), pm.Normal("b", 0, 3), pm.Bernoulli("on", 0.5)
        branches = [7 + x + b * X[:, 0], 7 + x][:: 1 - 2 * off]
        pm.Poisson("y", pt.exp(pt.switch(on, *branches)), observed=COUNTS)
    posterior = sample(
        model, dlm.Auto(model=model), 1500, 300, 1, np.random.default_rng(0)
    ).posterior
    squares = posterior["b"].values[posterior["on"].values == off] ** 2
    error = standard_error(squares)
    assert abs(squares.mean() - 9) < THRESHOLD * error and error < 1


FEW = np.array([14, 22, 9, 30, 41, 25])


def few_counts():
    with pm.Model() as model:
        x = dlm.Structural("x", dlm.AR(0.8, 0.36), V=0, steps=len(FEW))
        mean = pm.Normal("b", 2, 1) + pm.LogNormal("s", -0.5, 0.4) * x
        pm.Poisson("y", pt.exp(mean), observed=FEW)
    return model


def by_quadrature(jacobian):
    """A filter on a grid of b + s x, whose steps have a density with 1 / s to this power."""
    grid = np.linspace(1, 4.6, 70)
    fit = np.exp(FEW[:, None] * (grid - np.log(FEW[:, None]) + 1) - np.exp(grid))

    def density(b, s):
        x = (grid - b[..., None]) / np.exp(s[..., None])
        moves = np.exp(-0.5 * (x[..., None, :] - 0.8 * x[..., None]) ** 2 / 0.36)
        weights = (np.exp(-0.5 * x**2) * fit[0])[..., None, :]
        for row in fit[1:]:
            weights = weights @ moves * row
        prior = -0.5 * (b - 2) ** 2 - 0.5 * ((s + 0.5) / 0.4) ** 2
        return np.log(weights.sum((-2, -1))) - jacobian * s + prior

    return Quadrature(density, 36, b=(-1.5, 6.0), s=(-2.0, 1.3))


def test_an_intercept_and_a_scale_agree_with_quadrature():
    model = few_counts()
    draws = run(dlm.Auto(model=model), model, {"b": 0.0, "s": 0.0, "x": np.zeros(6)}, 6000)
    by_quadrature(len(FEW)).check(draws)
    assert largest(by_quadrature(len(FEW) - 1).errors(draws)) > THRESHOLD
