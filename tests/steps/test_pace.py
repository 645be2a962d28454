"""How `sweeps="auto"` follows a short tuning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal

import pymc_dlm as dlm
from pymc_dlm._steps.running.sweeps import sweeps_needed
from pymc_dlm._workflows.fitting.sampling import sample


def needs(correlation_time, n):
    """What 100 histories of three autoregressions call for."""
    phi = (correlation_time - 1) / (correlation_time + 1)
    shocks = np.random.default_rng(0).normal(size=(100, 200 + n, 3))
    return np.array([sweeps_needed(x[200:]) for x in signal.lfilter([1], [1, -phi], shocks, 1)])


@pytest.mark.parametrize("n", [90, 270])
def test_a_short_history_tells_a_slow_chain_from_a_fast_one(n):
    assert (needs(1.5, n) == 1).mean() > 0.9
    assert (needs(20, n) >= 4).mean() > 0.9


def level():
    return dlm.LocalLevel("x", 0, pm.HalfNormal("sd") ** 2, steps=60)


WALK = np.random.default_rng(0).normal(0, 0.1, 60).cumsum()


@pytest.mark.parametrize("tune", [100, 300])
def test_a_fast_chain_keeps_one_sweep(tune):
    with pm.Model() as model:
        pm.Poisson(
            "y", pt.exp(level()), observed=np.random.default_rng(1).poisson(9 * np.exp(WALK))
        )
        step = dlm.Auto()
    sample(model, step, 1, tune, 1, np.random.default_rng(0))
    assert step.sweeps == 1


def test_a_slow_chain_gets_more_sweeps_from_a_short_tuning():
    """The data fix shape / rate, so the shape can only move with the whole signal."""
    y = np.random.default_rng(1).gamma(200, np.exp(WALK) / 200)
    with pm.Model() as model:
        pm.Gamma("y", pm.LogNormal("shape", 5, 1), pt.exp(level()), observed=y)
        step = dlm.Auto()
    sample(model, step, 1, 200, 1, np.random.default_rng(0))
    assert step.sweeps > 2
