"""The audit ignores rounding noise, catches wrong terms, and never passes on no evidence."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_dlm as dlm
from pymc_dlm._graph import operations
from pymc_dlm._kernels.runtime.tape import Op
from pymc_dlm._steps.tracing import audit
from pymc_dlm._steps.tracing.densities import Densities

Y = np.random.default_rng(0).normal(size=(20, 12))


def inverse_wishart(k):
    return dlm.InverseWishart("S", k + 2, np.eye(k))


def lkj(k):
    L = pm.LKJCholeskyCov("S", n=k, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]
    return L @ L.T


def inverted(k):
    return pt.linalg.inv(inverse_wishart(k))


def notices(covariance, k, caplog):
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        dlm.DLM("y", np.eye(k), np.eye(k), 1.0, covariance(k), observed=Y[:, :k])
        dlm.Auto()
    return caplog.text


@pytest.fixture(autouse=True)
def no_earlier_audits(monkeypatch):
    monkeypatch.setattr(audit, "_STANDARD", set())


@pytest.mark.parametrize(
    ("covariance", "k"), [(inverse_wishart, 4), (inverse_wishart, 12), (lkj, 8), (inverted, 5)]
)
def test_covariances_that_are_nearly_singular_far_out_stay_compiled(covariance, k, caplog):
    assert "PyMC's" not in notices(covariance, k, caplog)


@pytest.mark.parametrize("covariance", [inverse_wishart, lkj])
def test_a_small_wrong_term_in_such_a_density_is_caught(covariance, monkeypatch, caplog):
    terms = Densities.terms

    def tilted(self, factor, trace):
        first = trace(self.scope.model.rvs_to_values[factor]).flat[0]
        extra = [] if factor in self.untraced else [trace.tape.apply(Op.MUL, 0.05, first)]
        return [*terms(self, factor, trace), *extra]

    monkeypatch.setattr(Densities, "terms", tilted)
    assert "density of S differs from PyMC's" in notices(covariance, 6, caplog)


def level():
    s = pm.HalfNormal("s", 50, initval=40)
    dlm.LocalLevel("y", s, 1.0, observed=Y[:, 0])
    return s


def only_between(low, high):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def identity(x):
        if not low < x < high:
            raise RuntimeError("off the table")
        return x

    return identity


@pytest.mark.glue
def test_a_model_that_raises_everywhere_is_refused():
    with pm.Model():
        level()
        pm.Potential("other", only_between(0, 0)(pm.Normal("x")))
        with pytest.raises(ValueError, match=r"could not check.*off the table.*initval"):
            dlm.Auto()


@pytest.mark.glue
@pytest.mark.parametrize("is_wrong", [False, True])
@pytest.mark.parametrize("obstacle", ["raises", "has no density"])
def test_the_initial_point_serves_where_the_examples_do_not(
    obstacle, is_wrong, monkeypatch, caplog
):
    if is_wrong:
        monkeypatch.setitem(operations._DIRECT, "Tanh", Op.ATAN)
    with pm.Model():
        s = level()
        if obstacle == "raises":
            pm.Potential("other", only_between(90, 110)(pm.Normal("x", initval=100)))
            pm.Potential("pull", pt.tanh(s / 40))
        else:
            pm.Potential("pull", pt.switch(abs(s - 40) < 3, pt.tanh(s / 40), -np.inf))
        dlm.Auto()
    assert ("PyMC's" in caplog.text) == ("density of pull differs" in caplog.text) == is_wrong


@pytest.mark.glue
def test_a_density_that_is_never_finite_is_left_to_pymc(caplog):
    with pm.Model():
        pm.Potential("pull", pt.switch(abs(level() - 500) < 1, 0.0, -np.inf))
        dlm.Auto()
    assert "density of pull could not be compared" in caplog.text


@pytest.mark.parametrize("step", [dlm.Auto, dlm.DistErrorGIS])
def test_a_variance_made_from_another_dlm_is_refused_for_that_reason(step):
    with pm.Model():
        h = dlm.LocalLevel("h", 0, 0.1, C0=1, steps=20)
        dlm.Structural("y", dlm.Level(1.0), pt.exp(h), time_varying="V", observed=Y[:, 0])
        with pytest.raises(ValueError, match=r"update h, because .* the V of y .* without step="):
            step()
