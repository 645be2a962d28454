"""A diffuse start under an unknown F or G: a natural start, a warning, or silence."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._kernels.kalman.system import STATIONARY, is_diffuse
from pymc_dlm._model.lookup import find_dlms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Y = np.random.default_rng(0).normal(size=(40, 2))


def structural(parts, **options):
    dlm.Structural("y", parts, 1.0, observed=Y[:, 0], **options)


def companion(phi, p, **options):
    G = pt.concatenate([phi[None], np.eye(p - 1, p)])
    dlm.DLM("y", np.eye(p)[0], G, 0.1, np.eye(p)[0], observed=Y[:, 0], **options)


def two_lags_of_two_columns():
    G = pt.concatenate([pm.Normal("u", 0, 0.5, shape=(2, 4)), np.eye(2, 4)])
    dlm.DLM("y", np.eye(2, 4), G, 0.1, [1, 1, 0, 0], observed=Y)


def cancelled_by_a_potential():
    u = pm.Normal("u", 0, 0.5, shape=2)
    pm.Potential("volume", pt.log(abs(u[1])))
    companion(u, 2)


def hierarchical():
    u = pm.Normal("u", pm.Normal("mean", 0.8, 0.5), 0.1)
    structural(dlm.Cycle(9, u, 1.0))


WITH_POLE = {
    "two lags": lambda: companion(pm.Normal("u", 0, 1, shape=2), 2),
    "twelve lags": lambda: companion(pm.Normal("u", 0, 0.3, shape=12), 12),
    "vague lags": lambda: companion(pm.Normal("u", 0.3, 100, shape=3), 3),
    "bounded lags": lambda: companion(pm.Uniform("u", -0.4, 1, shape=3), 3),
    "flat lags": lambda: structural(dlm.AR(pm.Flat("u", shape=2), 1.0, C0="diffuse")),
    "two columns": two_lags_of_two_columns,
    "hierarchical": hierarchical,
    "diffuse by request": lambda: structural(dlm.Cycle(9, pm.Beta("u", 1, 3), 1.0, C0="diffuse")),
    "may explode": lambda: structural(dlm.Cycle(9, pm.HalfNormal("u"), 1.0)),
    "no noise": lambda: structural(dlm.Cycle(9, pm.Uniform("u"), 0)),
    "undamped": lambda: structural(dlm.Cycle(pm.Uniform("u", 2, 30), 1, 1.0)),
    "a second level": lambda: structural(
        dlm.Level(1.0) + dlm.Seasonal(12, 0) + dlm.AR(pm.Normal("u", 0.5, 0.3), 1.0, C0="diffuse")
    ),
    "a loading": lambda: dlm.DLM("y", pm.HalfNormal("u"), 1, 1, 1, observed=Y[:, 0]),
    "a signal": lambda: dlm.Structural("y", dlm.Cycle(9, pm.Normal("u"), 1.0), 0, steps=20),
    "a batch": lambda: dlm.Structural(
        "y", dlm.Cycle(9, pm.Normal("u", [5, 0], 0.3), 1.0), 1.0, observed=Y.T
    ),
}
WITHOUT = {
    "one lag": lambda: dlm.DLM("y", 1, pm.Normal("u"), 1, 1, observed=Y[:, 0]),
    "one lag of two columns": lambda: dlm.DLM(
        "y", np.eye(2), pm.Normal("u", shape=(2, 2)), 1, 1, observed=Y
    ),
    "a known last lag": lambda: companion(pt.stack([pm.Normal("u", 0, 10), -0.5]), 2),
    "a narrow last lag": lambda: companion(pm.Normal("u", [1, -0.8], [1, 0.05]), 2),
    "a potential": cancelled_by_a_potential,
    "a damped slope": lambda: structural(dlm.Trend(1.0, 1.0, pm.Uniform("u"))),
    "a drift, cancelled": lambda: structural(dlm.Trend(1.0, 1.0, pm.Beta("u", 1, 2), "state")),
    "bounded away": lambda: structural(dlm.Cycle(9, pm.Uniform("u", 0.01, 1), 1.0)),
    "far away": lambda: structural(dlm.Cycle(9, pm.TruncatedNormal("u", 0.9, 0.05, lower=0), 1.0)),
    "cancelled": lambda: structural(dlm.Cycle(9, pm.Beta("u", 1.5, 1), 1.0)),
    "cancelled, untransformed": lambda: structural(
        dlm.Cycle(9, pm.Beta("u", 2, 2, default_transform=None), 1.0)
    ),
    "a logit": lambda: structural(dlm.Cycle(9, pt.sigmoid(pm.Normal("u", 0, 1.5)), 1.0)),
    "a period": lambda: structural(dlm.Cycle(pm.Uniform("u", 6, 40), 0.9, 1.0)),
    "two loadings": lambda: dlm.DLM("y", pm.Normal("u", shape=(2, 1)), 1, 1, 1, observed=Y),
}
SETTLED = {
    "uniform": lambda: dlm.Cycle(9, pm.Uniform("u"), 1.0),
    "untransformed": lambda: dlm.Cycle(9, pm.Uniform("u", default_transform=None)),
    "either sign": lambda: dlm.Cycle(9, pm.Uniform("u", -0.7, 1), 1.0),
    "a frequency": lambda: dlm.Cycle(2 * np.pi / pm.Uniform("u", 0, 1), 0.9, 1.0),
    "a drift": lambda: dlm.Trend(1.0, 1.0, pm.Beta("u", 5, 1), "state"),
}


@pytest.mark.parametrize("name", WITH_POLE)
def test_a_pole_is_named_where_the_model_is_built(name):
    with pm.Model(), pytest.warns(UserWarning, match=r"y has no posterior.* of u,.*C0=") as caught:
        WITH_POLE[name]()
    assert [x.filename for x in caught] == [__file__]


@pytest.mark.parametrize("name", WITHOUT)
def test_a_posterior_that_exists_keeps_its_diffuse_start_in_silence(name):
    with pm.Model() as model:
        WITHOUT[name]()
    assert is_diffuse(find_dlms(model)[0].start).all()


@pytest.mark.parametrize("C0", ["stationary", 100])
def test_the_advice_ends_the_warning(C0):
    with pm.Model() as model:
        companion(pm.Normal("u", 0, 0.3, shape=3), 3, C0=C0)
    assert not is_diffuse(find_dlms(model)[0].start).any()


@pytest.mark.parametrize("name", SETTLED)
def test_damped_states_start_stationary_where_a_diffuse_start_has_a_pole(name):
    with pm.Model() as model:
        structural(SETTLED[name]())
    expected = [False, True, False] if name == "a drift" else [True, True]
    assert (find_dlms(model)[0].start == STATIONARY).tolist() == expected


@pytest.mark.parametrize("damping", [1e-6, 0.8])
def test_a_settled_cycle_has_the_density_of_its_autocovariances(damping):
    with pm.Model() as model:
        structural(dlm.Cycle(9, pm.Uniform("u", default_transform=None), 2.0))
    lags = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    cov = 2 / (1 - damping**2) * damping**lags * np.cos(2 * np.pi * lags / 9) + np.eye(40)
    found = Tracer(values=[(model.value_vars[0], np.array(damping))])(model.logp())
    assert found == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(Y[:, 0]))


def columns_with_lags(C0, lags=2, y=Y, **options):
    m = y.shape[1]
    p = m * lags
    G = pt.concatenate([pm.Normal("u", 0, 0.5, shape=(m, p)), np.eye(p - m, p)])
    dlm.DLM("y", np.eye(m, p), G, 0.1, np.eye(p)[:m].sum(0), C0=C0, observed=y, **options)


VAGUE = {
    "two lags": lambda: columns_with_lags(1e7),
    "one lag": lambda: columns_with_lags(1e7, lags=1),
    "small units": lambda: columns_with_lags(1.0, y=Y / 1000),
    "a VAR": lambda: dlm.VAR("y", 2, C0=1e7, observed=Y),
    "a loading": lambda: dlm.DLM("y", pm.HalfNormal("u"), 1, 1, 1, C0=1e7, observed=Y[:, 0]),
    "beside two levels": lambda: structural(
        dlm.Level(1.0)
        + dlm.Regression(np.ones(40), C0=1e7)
        + dlm.AR(pm.Normal("u", 0, 0.3, shape=2), 1.0, C0=1e7)
    ),
}
HARMLESS = {
    "the states' variance": lambda: columns_with_lags(2.0),
    "large units": lambda: columns_with_lags(1e7, y=Y * 1000),
    "mixed units": lambda: columns_with_lags([1, 1e8, 1, 1e8], y=Y * [1, 1e4]),
    "a narrow prior": lambda: companion(pm.Normal("u", [1, -0.8], [1, 0.05]), 2, C0=1e7),
    "a state that G forgets": lambda: companion(
        pt.stack([pm.Normal("u", 0.8, 0.05), 0]), 2, C0=1e7
    ),
    "a trend and a season": lambda: structural(
        dlm.Trend(1, 1, C0=1e7) + dlm.Seasonal(4, 1, C0=1e7) + dlm.AR(pm.Uniform("u", -1, 1), 1.0)
    ),
}


@pytest.mark.parametrize("name", VAGUE)
def test_a_vague_start_with_a_pole_warns(name):
    with pm.Model(), pytest.warns(UserWarning, match="acts as a diffuse.*states' own variance"):
        VAGUE[name]()


@pytest.mark.parametrize("name", HARMLESS)
def test_any_other_proper_start_is_silent(name):
    with pm.Model() as model:
        HARMLESS[name]()
    assert not is_diffuse(find_dlms(model)[0].start).any()


@pytest.mark.glue
def test_a_chain_that_reaches_a_pole_says_so():
    with pm.Model() as model, pytest.warns(UserWarning, match="no posterior"):
        companion(pm.Normal("u", shape=2), 2)
    with pytest.raises(SamplingError, match=r"reached a pole.*about their own variance"):
        dlm.Auto(model=model).step({"u": np.array([0.5, 0.0])})
