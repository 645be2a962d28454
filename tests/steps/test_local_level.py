"""Every step on the local level model: its posterior against quadrature, and its mixing."""

from functools import cache, partial

import numpy as np
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm import LocalLevel, datasets
from tests.chains import (
    NAMED,
    THRESHOLD,
    Quadrature,
    esp,
    largest,
    level_loglik,
    log_inverse_gamma,
    run,
    standard_error,
)

SMOOTHERS = ("ffbs", "durbin-koopman", "dejong-shephard")
STEPS = NAMED | {
    "Interweave": partial(dlm.Interweave, moves=["states", "V", "W", "W|dist", "V"]),
    "Interweave, two paths": partial(
        dlm.Interweave, moves=["states", "V", "W", "states", "W|dist", "V"]
    ),
    "Collapsed": dlm.Collapsed,
    "Auto": dlm.Auto,
}
# Between them, these make every move.
FEW = (
    *("DistErrorGIS", "WronglyScaledDistSampler", "WronglyScaledErrorSampler"),
    *("MarginalGIS", "JointDistErrorGIS", "Auto"),
)
ZERO = {"V": 0.0, "W": 0.0}


def simulate(T, V, W, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(0, W**0.5, T).cumsum() + rng.normal(0, V**0.5, T)


def with_gaps(y, gaps):
    y = y.copy()
    y[gaps] = np.nan
    return y


Y = simulate(24, 1.0, 0.5)
SERIES = {
    "complete": Y,
    "gaps": with_gaps(Y, [0, 1, 9, 10, 11, 15, 23]),
    "T = 1": Y[:1],
    "T = 2": Y[:2],
    "constant": np.full(10, 3.0),
    "one value": with_gaps(Y[:9], np.arange(9) != 4),
    "two far values": with_gaps(Y, ~np.isin(np.arange(24), [3, 20])),
    "no value": np.full(5, np.nan),
}
STARTS = {"diffuse": {}, "proper": {"m0": 1.5, "C0": 2.0}}


def level_model(y, alpha=3, betas=(2.0, 1.0), **start):
    with pm.Model() as model:
        V, W = (pm.InverseGamma(name, alpha, beta) for name, beta in zip("VW", betas, strict=True))
        LocalLevel("y", V, W, observed=y, **start)
    return model


def posterior(y, alpha=3, betas=(2.0, 1.0), limits=(-6, 9), **start):
    def log_density(V, W):
        prior = log_inverse_gamma(V, alpha, betas[0]) + log_inverse_gamma(W, alpha, betas[1])
        return prior + level_loglik(y, np.exp(V), np.exp(W), **start)

    return Quadrature(log_density, V=limits, W=limits)


@cache
def problem(series, start):
    return level_model(SERIES[series], **STARTS[start]), posterior(SERIES[series], **STARTS[start])


def check(series, start, name, **options):
    model, exact = problem(series, start)
    exact.check(run(STEPS[name](model=model, sweeps=6, **options), model, ZERO, draws=3000))


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("series", ["complete", "gaps"])
def test_posterior(series, start, name):
    check(series, start, name)


@pytest.mark.parametrize("smoother", SMOOTHERS[1:])
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("name", ["DistErrorGIS", "DoubleSmoother"])
def test_other_smoothers(name, start, smoother):
    check("gaps", start, name, smoother=smoother)


@pytest.mark.parametrize("name", FEW)
@pytest.mark.parametrize(
    ("series", "start"),
    [
        (x, start)
        for x in list(SERIES)[2:]
        for start in STARTS
        if (x, start) != ("no value", "diffuse")
    ],
)
def test_degenerate_series(series, start, name):
    check(series, start, name, smoother=SMOOTHERS[FEW.index(name) % 3])


@pytest.mark.parametrize("wrong", [{"alpha": 3.5}, {"m0": 4.0, "C0": 2.0}])
def test_a_wrong_term_is_noticed(wrong):
    """Half a unit of α is what one miscounted disturbance would add."""
    model, _ = problem("gaps", "diffuse")
    draws = run(dlm.DistErrorGIS(model=model, sweeps=6), model, ZERO, draws=3000)
    assert largest(posterior(SERIES["gaps"], **wrong).errors(draws)) > THRESHOLD


@pytest.mark.parametrize("name", FEW)
@pytest.mark.parametrize(
    ("unknown", "known"), [("V", 0.5), ("W", 1.0), ("V", 0.0), ("W", 0.0)], ids=str
)
def test_one_variance_known(unknown, known, name):
    y, order = SERIES["gaps"], 1 if unknown == "V" else -1
    with pm.Model() as model:
        LocalLevel("y", *(pm.InverseGamma(unknown, 3, 2), known)[::order], observed=y)

    def log_density(**grid):
        u = grid[unknown]
        return log_inverse_gamma(u, 3, 2) + level_loglik(y, *(np.exp(u), known)[::order])

    draws = run(STEPS[name](model=model, sweeps=6), model, ZERO, draws=3000)
    Quadrature(log_density, **{unknown: (-6, 9)}).check(draws)


@pytest.mark.parametrize("name", FEW)
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_units(scale, shift, start, name):
    own = {"m0": 1.5 * scale + shift, "C0": 2 * scale**2} if STARTS[start] else {}
    model = level_model(SERIES["gaps"] * scale + shift, betas=(2 * scale**2, scale**2), **own)
    unit = 2 * np.log(scale)
    draws = run(STEPS[name](model=model, sweeps=6), model, dict.fromkeys("VW", unit), draws=3000)
    problem("gaps", start)[1].check({k: x - unit for k, x in draws.items()})


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_units_in_the_general_kernels(scale, shift, smoother):
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 3, 2 * scale**2), pm.InverseGamma("W", 3, scale**2)
        # A state of half the size is the same model, but not one for the scalar kernels.
        dlm.DLM("y", 2, 1, V, W / 4, observed=SERIES["gaps"] * scale + shift)
    step, unit = dlm.DistErrorGIS(model=model, sweeps=2, smoother=smoother), 2 * np.log(scale)
    draws = run(step, model, dict.fromkeys("VW", unit), draws=3000)
    problem("gaps", "diffuse")[1].check({k: x - unit for k, x in draws.items()})


@pytest.mark.parametrize(("C0", "logp"), [(1e7, -641.585643), (None, -632.545625)])
def test_nile_likelihood(C0, logp):
    variable = LocalLevel.dist(15099.0, 1469.1, C0=C0, steps=100)
    found = pm.logp(variable, datasets.nile().to_numpy()).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(logp, abs=1e-6)


@pytest.mark.parametrize("name", ["DistErrorGIS", "Auto"])
def test_nile_posterior(name):
    model = level_model(datasets.nile(), 0.1, (0.1, 0.1), C0=1e7)
    draws = run(STEPS[name](model=model), model, ZERO, draws=10_000)
    for variable, mean, sd in (("V", 15478, 3131), ("W", 1738, 1441)):
        x = np.exp(draws[variable])
        for values, expected in ((x, mean), ((x - mean) ** 2, sd**2)):
            assert standard_error(values) < 0.06 * expected
            assert abs(values.mean() - expected) < THRESHOLD * standard_error(values)


@pytest.mark.parametrize("name", ["StateSampler", "DistErrorGIS", "JointDistErrorGIS", "Auto"])
@pytest.mark.parametrize("start", [(1e-3, 1e-3), (1e-12, 1e15), (1e30, 1e-3)], ids=str)
def test_recovery_from_an_absurd_start(start, name):
    """The first start is PyMC's default for these priors. Tuning has its default length."""
    nile, priors = datasets.nile().to_numpy(), (0.001, (0.001, 0.001))
    model, point = level_model(nile, *priors), dict(zip("VW", np.log(start), strict=True))
    draws = run(STEPS[name](model=model, sweeps=25), model, point, draws=3000, tune=1000)
    posterior(nile, *priors, limits=(-10, 14)).check(draws)


def esps(sampler, T, ratio, series, tune, draws=3000):
    """The median effective draws per draw of V and of W, over independent series."""
    truth = {"V": ratio**-0.5, "W": ratio**0.5}
    with pm.Model() as model:
        V, W = (pm.InverseGamma(name, 5, 4 * x, shape=series) for name, x in truth.items())
        y = [simulate(T, **truth, seed=seed) for seed in range(series)]
        LocalLevel("y", V, W, C0=1e7, observed=y)
    start = {name: np.full(series, np.log(x)) for name, x in truth.items()}
    chain = run(sampler(model=model, sweeps=1), model, start, draws, tune)
    return np.median([[esp(x) for x in np.exp(chain[name].T)] for name in "VW"], 1)


# Effective draws per draw of (V, W) in Simpson's runs, for W/V = 0.01, 0.1, 1, 10 and 100.
PUBLISHED = {
    (100, "StateSampler"): [(1.16, 0.08), (0.29, 0.068), (0.098, 0.081), (0.041, 0.21), (0.045, 1)],
    (100, "DistErrorGIS"): [(0.88, 0.6), (0.55, 0.11), (0.25, 0.19), (0.26, 0.33), (0.85, 0.85)],
    (1000, "StateSampler"): [
        (0.8, 0.012),
        (0.53, 0.056),
        (0.099, 0.1),
        (0.01, 0.051),
        (0.003, 0.27),
    ],
    (1000, "DistErrorGIS"): [
        (0.67, 0.035),
        (0.42, 0.051),
        (0.14, 0.086),
        (0.15, 0.22),
        (0.29, 0.78),
    ],
}


@pytest.mark.parametrize(("T", "name"), PUBLISHED)
@pytest.mark.parametrize("column", range(5))
def test_mixing_is_as_published(T, name, column):
    # One series can mix several times as well as another, so the median needs many.
    published = PUBLISHED[T, name][column]
    # The estimate runs high in a chain with only a few effective draws.
    draws = max(3000, int(60 / min(published)))
    found = esps(STEPS[name], T, 10.0 ** (column - 2), series=21, tune=0, draws=draws)
    assert np.abs(np.log2(found / published)).max() < 1, found


@pytest.mark.parametrize("T", [10, 300, 10_000])
@pytest.mark.parametrize("ratio", [1e-4, 1, 1e4])
def test_collapsed_mixes_everywhere(T, ratio):
    assert esps(dlm.Collapsed, T, ratio, series=1, tune=1000).min() >= 0.5
