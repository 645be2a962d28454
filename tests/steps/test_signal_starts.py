"""A signal's initial values choose its mode, and a poor or default start recovers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dlm as dlm
from pymc_dlm._workflows.fitting.sampling import sample

POWER = np.array([9.3, 8.1, 10.2, 9.0, 7.7, 8.8, 9.9, 9.4])
ROOT = np.sqrt(POWER)


def squared(x):
    return pm.Normal.dist(x**2, 0.5)


def by_hand(**options):
    with pm.Model() as model:
        x = dlm.LocalLevel("x", 0, pm.HalfNormal("sd", 0.3) ** 2, C0=9.0, **options)
        pm.Normal("y", x**2, 0.5, observed=np.broadcast_to(POWER, x.type.shape))
    return model


def signs(model, name, chains=1):
    """The mean sign of each entry in each chain."""
    run = sample(model, dlm.Auto(model=model), 30, 60, chains, np.random.default_rng(0))
    return np.sign(run.posterior[name].values).mean(1)


@pytest.mark.glue
def test_each_chain_keeps_the_mode_of_its_initvals():
    starts = [-ROOT, ROOT, np.full(8, -0.3), np.full(8, -40.0), np.full(8, 40.0)]
    with by_hand(steps=8):
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        initvals = [{"x": x} for x in starts]
        fit = pm.sample(
            30, tune=60, chains=5, step=dlm.Auto(), initvals=initvals, random_seed=0, **options
        )
    x = fit.posterior["x"].values
    np.testing.assert_allclose(x.mean((1, 2)), 3 * np.array([-1, 1, -1, -1, 1]), atol=0.1)


def test_each_series_of_a_batch_keeps_the_mode_of_its_initval():
    wanted = np.array([[-1], [1], [-1]]) * np.ones(8)
    np.testing.assert_array_equal(signs(by_hand(shape=(3, 8), initval=wanted), "x")[0], wanted)


@pytest.mark.glue
def test_the_initval_of_a_family_is_its_signals_and_may_change_sign():
    wanted = np.array([-1, -1, -1, 1, 1, 1, -1, -1])
    with pm.Model() as model:
        ar = dlm.AR(0.3, pm.LogNormal("W", 2, 0.3))
        dlm.Structural("y", ar, family=squared, observed=POWER, initval=wanted * ROOT)
    np.testing.assert_array_equal(signs(model, "y_signal")[0], wanted)


def test_default_starts_take_the_priors_side_or_else_both():
    assert set(signs(by_hand(steps=8), "x", 12).flat) == {-1, 1}
    assert set(signs(by_hand(steps=8, m0=-20), "x", 4).flat) == {-1}


@pytest.mark.parametrize(
    "start", [np.full(50, 60.0), np.full(50, -300.0), np.random.default_rng(0).normal(0, 15, 50)]
)
def test_an_absurd_initval_recovers_in_a_short_tuning(start):
    y = np.random.default_rng(1).poisson(np.linspace(300, 600, 50))
    with pm.Model() as model:
        x = dlm.LocalLevel("x", 0, pm.HalfNormal("sd") ** 2, steps=50, initval=start)
        pm.Poisson("y", pt.exp(x), observed=y)
    posterior = sample(model, dlm.Auto(model=model), 50, 30, 1, np.random.default_rng(0)).posterior
    assert np.abs(posterior["x"] - np.log(y)).max() < 0.3


@pytest.mark.parametrize("turns", [0, 5])
@pytest.mark.parametrize(
    "family",
    [lambda x: pm.VonMises.dist(x, 30), lambda x: pm.Normal.dist(2 * pt.sin(x / 2), 0.2)],
    ids=["von Mises", "sine"],
)
def test_a_periodic_density_starts_in_the_period_of_the_prior(family, turns):
    y, m0 = np.linspace(0.2, 1.0, 30), 4 * np.pi * turns
    with pm.Model() as model:
        x = dlm.LocalLevel("x", 0, pm.HalfNormal("sd", 0.2) ** 2, m0=m0, C0=1.0, steps=30)
        pm.Potential("y", pm.logp(family(x), y))
    posterior = sample(model, dlm.Auto(model=model), 50, 60, 2, np.random.default_rng(0)).posterior
    assert np.abs(posterior["x"] - m0 - y).max() < 1
