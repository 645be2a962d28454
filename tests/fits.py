"""Hand-built posteriors, and Monte Carlo comparisons, for the tests of work after the fit."""

import arviz as az
import numpy as np
import xarray as xr

import pymc_dlm as dlm
from pymc_dlm._kernels.kalman.system import ANCHORED, DIFFUSE, STATIONARY_VARIANCE


def posterior(**draws):
    """A Dataset from arrays of shape (chain, draw, ...)."""
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(np.ndim(x) - 2))), x)
            for name, x in draws.items()
        }
    )


def fixed(**values):
    """A posterior with one draw."""
    return posterior(**{name: np.asarray(x)[None, None] for name, x in values.items()})


def jittered(seed=0, chains=2, draws=200, **values):
    """A posterior of positive scalars around the given values."""
    rng = np.random.default_rng(seed)
    return posterior(**{k: x * rng.lognormal(0, 0.1, (chains, draws)) for k, x in values.items()})


def as_idata(**groups):
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def general(system, y, name="y", **options):
    """Add the `DLM` that a kernel's `System` describes to the current model."""
    return dlm.DLM(name, **arguments_of(system), observed=y, **options)


def arguments_of(system):
    """The public arguments for a `System` whose stationary states all take their own mean."""
    given = {k: getattr(system, k) for k in "FGVWAc"}
    varying = [k for k, x in given.items() if len(x) > 1]
    given = {k: x if k in varying else x[0] for k, x in given.items()}
    words = {DIFFUSE: "diffuse", ANCHORED: "diffuse", STATIONARY_VARIANCE: "stationary"}
    C0 = [words.get(kind, system.C0[k, k]) for k, kind in enumerate(system.start)]
    return given | {"m0": system.m0, "C0": C0, "time_varying": varying}


def expressible(system):
    """A random `System` with the kind of start that a list of words and variances can give."""
    return system._replace(
        C0=np.diag(np.diag(system.C0)), start=np.minimum(system.start, STATIONARY_VARIANCE)
    )


def assert_moments(draws, mean, variance):
    """Gaussian draws, (chain, draw, ...), are within 5 standard errors in mean and variance."""
    x = np.asarray(draws).reshape(-1, *np.shape(mean)) - mean
    n = len(x)
    assert np.all(np.abs(x.mean(0)) <= 5 * np.sqrt(variance / n) + 1e-7)
    assert np.all(np.abs((x**2).mean(0) - variance) <= 5 * variance * np.sqrt(2 / n) + 1e-9)
