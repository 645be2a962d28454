"""Data that leave no posterior are refused by name, and their near neighbours are not."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_dlm as dlm
from pymc_dlm import families
from pymc_dlm._steps.kinds.signals import unbounded
from tests.chains import run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
TIME, NOISE, X = np.arange(48.0), rng.normal(size=(48, 3)), rng.normal(size=(48, 3))
WALK, LINE = NOISE[:, 0].cumsum(), 2 + 0.1 * TIME
RETURNS = 0.02 * rng.normal(size=250)


def structural(parts, y, V=None, **options):
    dlm.Structural("y", parts, V, observed=y, **options)


def variance(name, **options):
    return pm.HalfNormal(name, **options) ** 2


def one_factor(columns, F=None):
    y = pd.DataFrame(dict(zip("abc", columns, strict=False)))
    F = np.ones((len(columns), 1)) if F is None else F
    dlm.DLM("y", F, 1, variance("v", shape=len(columns)), variance("w"), observed=y)


def lkj(name):
    L = pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=pm.HalfNormal.dist(1.0))[0]
    return L @ L.T


def two_levels(V, W, second=WALK):
    dlm.DLM("y", np.eye(2), np.eye(2), V, W, observed=np.c_[WALK, second])


def selected():
    include = pm.Bernoulli("include", 0.2, shape=3)
    structural(dlm.Level() + dlm.Regression(X, include=include, C0=4), X[:, 1])


def student(y, part=dlm.Level):
    structural(part(variance("w")), y, family=families.StudentT(4, pm.HalfNormal("s")))


def by_hand():
    x = dlm.LocalLevel("x", 0, variance("w"), steps=48)
    pm.Laplace("y", x, pm.Exponential("s", 1), observed=np.full(48, 0.3))


EXACT = {
    "a line": lambda: structural(dlm.Trend(), np.where(TIME % 7 == 0, np.nan, LINE)),
    "a line in large units": lambda: structural(dlm.Trend(), 1e9 + 1e6 * LINE),
    "a season": lambda: structural(dlm.Level() + dlm.Seasonal(4), np.resize([1, 5, 2, 9], 48)),
    "a wave": lambda: structural(dlm.Fourier(7.5, 2), np.sin(2 * np.pi * TIME / 7.5)),
    "a regressor": lambda: structural(dlm.Level() + dlm.Regression(X), 3 * X[:, 0] - 1),
    "a selected regressor": selected,
    "a coefficient in A": lambda: structural(
        dlm.Level(), 2 * X[:, 0], A=pm.Normal("b") * X[:, 0], time_varying="A"
    ),
    "a drift in c": lambda: dlm.DLM("y", 1, 1, c=pm.Normal("c"), observed=LINE),
    "a decay": lambda: structural(dlm.AR(pm.Uniform("phi"), C0=1), 0.9**TIME),
    "a proper start": lambda: structural(dlm.Trend(C0=100), LINE),
    "steady growth": lambda: structural(
        dlm.Trend(variance("w"), 0), 1.05**TIME, variance("v"), boxcox=0
    ),
    "a constant on a power scale": lambda: structural(
        dlm.Level(variance("w")), 0 * TIME + 3, variance("v"), boxcox=0.5
    ),
    "a constant under a root near 1": lambda: structural(
        dlm.AR(pm.Uniform("phi", -1, 1), variance("w")), 0 * TIME + 3, variance("v")
    ),
    "flat log variances": lambda: structural(
        dlm.Trend(pt.exp(pm.Flat("w")), 0), LINE, pt.exp(pm.StudentT("v", 3))
    ),
    "a ratio": lambda: structural(dlm.Trend((V := variance("v")) * pm.LogNormal("q"), 0), LINE, V),
    "a constant column": lambda: two_levels(
        variance("v", shape=2), variance("w", shape=2), 0 * TIME
    ),
    "a copied column": lambda: one_factor([WALK, WALK + NOISE[:, 1], WALK]),
    "a column in other units": lambda: one_factor(
        [WALK, 2.54 * WALK], pt.stack([1, pm.Normal("loading", 0, 3)])[:, None]
    ),
    "a copy under correlations": lambda: two_levels(lkj("v"), lkj("w")),
    "a constant under Student t": lambda: student(0 * TIME + 1234.5),
    "a line under Student t": lambda: student(LINE, lambda W: dlm.Trend(W, 0)),
    "two outliers under Student t": lambda: student(np.where(TIME % 24 == 5, 9.0, 2.0)),
    "a constant by hand": by_hand,
    "a constant under a gamma": lambda: structural(
        dlm.Level(variance("w")), 0 * TIME + 7, family=families.Gamma(pm.HalfCauchy("alpha", 5))
    ),
}
NOT_EXACT = {
    "a line under a level": lambda: structural(dlm.Level(), LINE),
    "a line with one kink": lambda: structural(dlm.Trend(), np.minimum(LINE, 6.5)),
    "faint noise far from zero": lambda: structural(dlm.Level(), 1e9 + 0.01 * WALK),
    "a known V": lambda: structural(dlm.Trend(), LINE, 1e-12),
    "a floor under V": lambda: structural(dlm.Trend(), LINE, 1e-12 + variance("v")),
    "a known W": lambda: structural(dlm.Trend(1e-3), 1e9 + 10 * TIME),
    "inverse gamma": lambda: structural(dlm.Trend(), LINE, pm.InverseGamma("V", 2, 1e-6)),
    "as many states as values": lambda: structural(dlm.Trend(), LINE[:2]),
    "a coefficient out of reach": lambda: structural(
        dlm.Level(), 2 * X[:, 0], A=pm.Uniform("b") * X[:, 0], time_varying="A"
    ),
    "a copy with its own states": lambda: two_levels(
        variance("v", shape=2), variance("w", shape=2)
    ),
    "a copy under inverse Wisharts": lambda: two_levels(
        *(dlm.InverseWishart(name, 4, np.eye(2)) for name in "VW")
    ),
    "a copy with correlated states alone": lambda: two_levels(1.0, lkj("w")),
    "ties under Student t": lambda: student(np.where(TIME % 3 == 0, 2 + WALK, 2.0)),
    "constant counts": lambda: structural(
        dlm.Level(variance("w")),
        0 * TIME + 4,
        family=families.NegativeBinomial(pm.HalfCauchy("alpha", 5)),
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_fit_is_refused(name):
    with pm.Model():
        EXACT[name]()
        with pytest.raises(ValueError, match=r"cannot update .* to zero.* no posterior"):
            dlm.Auto()


@pytest.mark.parametrize("name", NOT_EXACT)
def test_a_posterior_that_exists_is_taken(name):
    with pm.Model() as model:
        NOT_EXACT[name]()
        assert set(dlm.Auto().vars) == set(model.value_vars)


def test_the_refusal_names_the_copied_columns():
    with pm.Model():
        EXACT["a copied column"]()
        with pytest.raises(
            ValueError, match="update v, because in the series y the columns 'a' and 'c'"
        ):
            dlm.Auto()


def with_zeros(where):
    y = RETURNS.copy()
    y[where] = 0
    return y


def volatility(where, part=None, **arguments):
    structural(part or dlm.Level(), with_zeros(where), family=families.Volatility(**arguments))


def returns_by_hand(where, mean=0.0, link=pt.exp):
    x = dlm.LocalLevel("y", 0, variance("w"), steps=250)
    pm.Normal("returns", mean, link(x), observed=with_zeros(where))


RUN, FEW = slice(40, 58), [3, 70, 71, 150, 249]
UNBOUNDED = {
    "a run": lambda: volatility(RUN),
    "a shorter run at the end": lambda: volatility(slice(-9, None)),
    "most of them": lambda: volatility(np.arange(250) % 3 > 0),
    "all, under a known W": lambda: volatility(slice(None), dlm.Level(0.01)),
    "heavy tails": lambda: volatility(RUN, nu=5),
    "mean reversion": lambda: volatility(RUN, dlm.Level(0) + dlm.AR(pm.Uniform("phi", -1, 1))),
    "a function": lambda: structural(
        dlm.Level(variance("w")),
        np.abs(with_zeros(RUN)),
        family=lambda x: pm.Exponential.dist(pt.exp(x)),
    ),
    "by hand": lambda: returns_by_hand(RUN),
    "an unknown mean": lambda: returns_by_hand(RUN, pm.Normal("mean", 0, 0.1)),
    "no logarithm": lambda: returns_by_hand([5], link=abs),
}
HARMLESS = {
    "a few": lambda: volatility(FEW),
    "a few by hand": lambda: returns_by_hand(FEW),
    "a few under a vague, bounded prior": lambda: volatility(
        FEW, dlm.Level(pm.Uniform("sd", 0, 100) ** 2)
    ),
    "a small known W": lambda: volatility(RUN, dlm.Level(0.01)),
    "a light-tailed prior": lambda: volatility(RUN, dlm.Level(variance("w", sigma=0.05))),
    "gaps in their place": lambda: structural(
        dlm.Level(), np.where(with_zeros(RUN), RETURNS, np.nan), family=families.Volatility()
    ),
    "zero counts": lambda: structural(
        dlm.Level(), 1.0 * (with_zeros(RUN) > 0), family=families.Poisson()
    ),
    "a far outlier": lambda: structural(
        dlm.Level(1.0), np.r_[WALK, 1e6], family=lambda x: pm.Laplace.dist(x, 1)
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_density_that_draws_the_signal_off_is_refused(name):
    with pm.Model():
        UNBOUNDED[name]()
        with pytest.raises(ValueError, match=r"cannot update y.*unbounded.*zero.*NaN"):
            dlm.Auto()


@pytest.mark.parametrize("name", HARMLESS)
def test_zeros_that_do_no_harm_are_taken_in_silence(name):
    with pm.Model() as model:
        HARMLESS[name]()
        assert set(dlm.Auto().vars) == set(model.value_vars)


@pytest.mark.parametrize(("length", "W"), [(7, None), (60, 0.05)])
def test_zeros_that_may_do_harm_are_named_in_a_warning(length, W):
    y = pd.Series(with_zeros(slice(40, 40 + length)), pd.date_range("2024-01-01", periods=250))
    with pm.Model():
        structural(dlm.Level(W), y, family=families.Volatility())
        with pytest.warns(UserWarning, match=f"{length} in a row from 2024-02-10"):
            dlm.Auto()


@pytest.mark.parametrize("options", [{}, {"default_transform": None}])
def test_a_vague_prior_does_not_start_a_chain_beyond_the_valley(options):
    with pm.Model() as model:
        volatility(slice(40, 45), dlm.Level(pm.HalfCauchy("sd", 30, **options) ** 2))
    draws = run(
        dlm.Auto(model=model),
        model,
        {"sd": 30.0 if options else 3.4, "y_signal": 0 * RETURNS},
        30,
        30,
    )
    # The other returns have a log variance of -7.8.
    assert draws["y_signal"].min() > -15


def test_the_gain_of_a_run_is_that_of_a_brownian_bridge(monkeypatch):
    pull, found = unbounded._pull, []
    monkeypatch.setattr(unbounded, "_pull", lambda *x: found.append(pull(*x)) or found[-1])
    with pm.Model():
        volatility(RUN, dlm.Level(0.01))
        dlm.Auto()
    # The sum of a bridge's k inner values has the variance W k (k + 1) (k + 2) / 12.
    assert found[0].gain == pytest.approx(0.01 * 18 * 19 * 20 / 12 / 8, rel=1e-3)
