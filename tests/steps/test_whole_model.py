"""A step samples the model that PyMC evaluates, however that model is spelled."""

import logging

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pymc.distributions import transforms
from pytensor.compile.ops import wrap_py
from pytensor.tensor.elemwise import Elemwise

import pymc_dlm as dlm
from pymc_dlm._graph import operations
from pymc_dlm._kernels.runtime.tape import Op
from pymc_dlm._model import factors
from pymc_dlm._steps.moves.collapsed import marginal_density
from pymc_dlm._steps.tracing import comparison
from tests.chains import Quadrature, level_loglik, run

rng = np.random.default_rng(0)
Y, Z = rng.normal(size=30), rng.normal(0, 3, 40)
FAR = np.append(rng.normal(size=20), 400)
knots = pt.as_tensor(np.linspace(0.1, 6, 40))
COORDS = {"row": range(40), "pair": range(2)}
# PyMC's default rewrites, without the wait for a compiler.
MODE = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")


class Exp(ps.UnaryScalarOp):
    """Has the name of one of PyTensor's Ops, and another meaning."""

    def output_types(self, types):
        return types

    def impl(self, x):
        return 1 + x**2


def observed_deterministic(s):
    pm.Deterministic("z", s * pm.Normal.dist(shape=40))


def in_dims(s):
    return pmd.Normal("z", 0, s, observed=pmd.as_xtensor(Z, dims=("row",)), dims="row")


def scan(s):
    return pytensor.scan(
        lambda x, s: s * pt.tanh(x),
        outputs_info=s,
        non_sequences=s,
        n_steps=3,
        return_updates=False,
    )


# Each declares a positive variable.
PRIORS = {
    "half-normal": lambda name: pm.HalfNormal(name, 2),
    "half-t": lambda name: pm.HalfStudentT(name, 3, 2),
    "inverse gamma": lambda name: pm.InverseGamma(name, 3, 2),
    "gamma of data": lambda name: pm.Gamma(name, pm.Data(f"{name}_a", 2.0), 1),
    "beta": lambda name: pm.Beta(name, 0.1, 0.1),
    "uniform": lambda name: pm.Uniform(name, 0.1, 3),
    "untransformed": lambda name: pm.LogNormal(name, default_transform=None),
    "softplus transform": lambda name: pm.Exponential(
        name, 1, default_transform=transforms.log_exp_m1
    ),
    "truncated": lambda name: pm.TruncatedNormal(name, -1, 1, lower=0.01),
    "hierarchical": lambda name: pm.Weibull(name, 2, pm.HalfCauchy(f"{name}_scale", 1)),
    "ordered": lambda name: pt.exp(pm.Normal(name, shape=2, transform=transforms.ordered))[1],
    "simplex": lambda name: pm.Dirichlet(name, np.ones(3))[0],
    "zero sum": lambda name: pt.exp(pm.ZeroSumNormal(name, shape=3)[0]),
    "mixture": lambda name: pt.exp(pm.NormalMixture(name, [0.3, 0.7], [-1, 1], 0.02)),
    "dims": lambda name: pmd.HalfNormal(name, 2).values,
    "dims vector": lambda name: pmd.math.exp(pmd.Normal(name, dims="pair")).sum("pair").values,
}
VARIANCES = {
    "square": lambda s: s**2,
    "set_subtensor": lambda s: pt.set_subtensor(pt.ones(3)[0], s).sum(),
    "inc_subtensor": lambda s: pt.inc_subtensor(pt.ones(3)[[0, 0]], s)[0],
    "ifelse": lambda s: pytensor.ifelse(s > 1, s**2, s),
    "median": lambda s: pt.median(pt.stack([s, s**2, 2 * s])),
    "logsumexp": lambda s: 1000 + pt.logsumexp(pt.stack([s, 2 * s]) - 999),
    "softplus by hand": lambda s: pt.log(1 + pt.exp(800 * s)) / 800,
    "softmax": lambda s: 0.1 + pt.special.softmax(pt.stack([s, 1 - s]))[0],
    "mask": lambda s: 0.1 + knots[knots < s].sum(),
    "range": lambda s: s + pt.arange(pt.minimum(s, 9)).size,
    "ifelse of two lengths": lambda s: pytensor.ifelse(
        s > 1, s * knots[: pt.cast(s > 0, "int8") + 1], s * knots[: pt.cast(s > 0, "int8")]
    ).sum(),
    "complex": lambda s: abs(s + 1j),
    "scan": lambda s: 0.1 + scan(s).sum(),
    "python": lambda s: wrap_py([pt.dscalar], [pt.dvector])(lambda x: np.array([x, 1.0]))(s).sum(),
    "namesake": lambda s: Elemwise(Exp())(s),
}
SIDES = {
    "total_size": lambda s: pm.Normal("z", 0, s, observed=Z, total_size=200),
    "dims": in_dims,
    "observed deterministic": observed_deterministic,
    "far logit": lambda s: pm.Bernoulli("z", logit_p=s * FAR, observed=FAR < 1),
    "far probit": lambda s: pm.Potential("z", pt.log(pt.erfc(s * 30))),
    "far categories": lambda s: pm.Categorical(
        "z", logit_p=pt.stack([s, 900 * s]), observed=[0, 1]
    ),
    "poisson": lambda s: pm.Poisson("z", s * np.arange(1, 4), observed=[0, 3, 1]),
    "negative binomial": lambda s: pm.NegativeBinomial("z", 2, s, observed=[0, 3, 1]),
    "censored": lambda s: pm.Censored("z", pm.Normal.dist(0, s), -1, 1, observed=Z.clip(-1, 1)),
    "custom": lambda s: pm.CustomDist("z", s, logp=lambda x, s: -abs(x) / s, observed=Z),
    "imputed": lambda s: pm.Normal("z", 0, s, observed=np.append(Z, np.nan)),
    "mvnormal": lambda s: pm.MvNormal("z", cov=s * np.eye(2) + 1, observed=Z.reshape(-1, 2)),
    "wall": lambda s: pm.Potential("z", -pt.sum((s - knots)[knots < s] ** 2)),
    "wall of terms": lambda s: pm.Potential("z", -((s - knots)[knots < s] ** 2)),
    "distinct values": lambda s: pm.Potential("z", pt.unique(pt.floor(s * knots)).size * 0.1),
    "empty": lambda s: pm.Potential("z", (s * knots[:0]).sum() - s),
    "another filter": lambda s: pm.Potential("z", pm.logp(dlm.LocalLevel.dist(s, 1, steps=40), Z)),
}
pytestmark = pytest.mark.filterwarnings("ignore:Data in z contains missing")


def compose(prior="half-normal", variance="square", side=None, other=None):
    with pm.Model(coords=COORDS) as model:
        s = PRIORS[prior]("s")
        W = PRIORS[other]("w") if other else 0.1
        dlm.LocalLevel("y", VARIANCES[variance](s), W, observed=Y)
        if side:
            SIDES[side](s * W)
    return pm.observe(model, {"z": Z}) if side == "observed deterministic" else model


def assert_density_is_pymcs(model):
    """What the step's moves see, Kalman likelihood included, changes as PyMC's logp does."""
    chain = dlm.Auto(model=model)._chain
    problem, machine, logp = chain.problem, chain.machine, model.compile_logp(mode=MODE)
    assert not problem.densities.untraced
    density = marginal_density(machine, problem.coordinates)
    refresh = machine.refresh([c.node for c in problem.coordinates])
    rest = {x.name: np.zeros(1) for x in model.value_vars}
    rng, theirs, ours = np.random.default_rng(1), [], []
    for _ in range(6):
        for c in problem.coordinates:
            x = rng.normal(0, 1.5)
            machine.registers[c.node.index] = abs(x) if c.is_linear else x
        machine.value_of(refresh)
        ours.append(machine.value_of(density))
        point = {x.name: machine.registers[x.registers].reshape(x.shape) for x in problem.layout}
        theirs.append(float(logp(rest | point)))
    assert np.isfinite(theirs).all()
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-7 * np.abs(theirs).max())
    return problem


@pytest.mark.glue
@pytest.mark.parametrize("name", PRIORS)
def test_priors_and_transforms(name):
    assert_density_is_pymcs(compose(prior=name))


@pytest.mark.glue
@pytest.mark.parametrize("name", VARIANCES)
def test_expressions(name):
    assert_density_is_pymcs(compose(variance=name))


@pytest.mark.glue
@pytest.mark.parametrize("name", SIDES)
def test_other_densities(name):
    problem = assert_density_is_pymcs(compose(side=name))
    if name in ("poisson", "negative binomial", "far logit", "far categories", "mvnormal", "dims"):
        assert not problem.tape.python_ops


@settings(max_examples=25, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(*(st.sampled_from(list(table)) for table in (PRIORS, VARIANCES, SIDES, PRIORS)))
def test_random_compositions(prior, variance, side, other):
    assert_density_is_pymcs(compose(prior, variance, side, other))


def scaled_likelihood():
    def log_density(s):
        side = 5 * (-40 * s - 0.5 * (0.1**-2) * (Z**2).sum() * np.exp(-2 * s))
        return s - np.exp(2 * s) / 8 + level_loglik(Y, np.exp(2 * s), 0.1) + side

    return compose(side="total_size"), Quadrature(log_density, s=(0, 6))


@pytest.mark.glue
@pytest.mark.parametrize("step", [dlm.Auto, dlm.DistErrorGIS])
def test_the_draws_follow_a_scaled_likelihood(step):
    model, exact = scaled_likelihood()
    exact.check(run(step(model=model), model, {"s": 0.0}))


def test_the_audit_restores_a_factor_that_the_analysis_missed(monkeypatch, caplog):
    model, exact = scaled_likelihood()
    monkeypatch.setattr(factors, "variables_in", lambda *_: [])
    with caplog.at_level(logging.WARNING, "pymc"):
        step = dlm.Auto(model=model)
    assert "density of z differs from PyMC's" in caplog.text
    exact.check(run(step, model, {"s": 0.0}, draws=2000))


def test_the_audit_notices_a_wrong_operation(monkeypatch, caplog):
    monkeypatch.setitem(operations._DIRECT, "Tanh", Op.ATAN)
    with compose() as model:
        pm.Potential("pull", pt.tanh(model["s"]))
        dlm.Auto()
    assert "density of pull differs" in caplog.text
    with pm.Model():
        dlm.LocalLevel("y", pt.tanh(pm.HalfNormal("s")), 1, observed=Y)
        with pytest.raises(ValueError, match="compiled form of V differs"):
            dlm.Auto()


DEPENDENTS = {
    "total_size": lambda x: pm.Normal("z", x, observed=Y, total_size=30),
    "dims": lambda x: pmd.Normal("z", x[0], observed=pmd.as_xtensor(Z, dims=("row",))),
    "deterministic": lambda x: pm.Deterministic("z", x + pm.Normal.dist(shape=30)),
}


@pytest.mark.parametrize("is_blind", [False, True], ids=["by analysis", "by audit"])
@pytest.mark.parametrize("name", DEPENDENTS)
def test_any_reader_of_the_path_is_refused(name, is_blind, monkeypatch):
    with pm.Model(coords=COORDS) as model:
        dlm.LocalLevel("y", 1.0, 0.1, observed=Y, states="x")
        DEPENDENTS[name](model["x"])
    model = pm.observe(model, {"z": Y}) if name == "deterministic" else model
    if is_blind:
        monkeypatch.setattr(factors, "variables_in", lambda *_: [])
    with pytest.raises(ValueError, match="cannot update x, because z depends on it"):
        dlm.FFBS(model=model)


@pytest.mark.glue
def test_a_minibatch_is_refused_only_if_it_reads_a_parameter():
    with compose() as model:
        pm.Normal("a", pm.Normal("mean"), observed=pm.Minibatch(Z, batch_size=5), total_size=40)
        assert len(dlm.Auto().vars) == 1
        pm.Normal("b", 0, model["s"], observed=pm.Minibatch(Z, batch_size=5), total_size=40)
        with pytest.raises(ValueError, match="density of b, because it is itself random"):
            dlm.Auto()


def test_many_fits_audit_each_structure_once(tmp_path, monkeypatch):
    reference, log = comparison.PymcSide.__init__, tmp_path / "log"

    def counted(self, problem):
        with log.open("a") as file:
            file.write("x")
        reference(self, problem)

    def build(y):
        with pm.Model(coords={"pair": range(2)}) as model:
            s = pmd.HalfNormal("s", y.std(), dims="pair").values
            dlm.LocalLevel("y", s[0], s[1], observed=y)
            if len(y) > 25:
                pm.Potential("pull", -y.std() * s[0])
        return model

    monkeypatch.setattr(comparison.PymcSide, "__init__", counted)
    data = {n: Y[:n] for n in (10, 11, 12, 29, 30)}
    assert not dlm.fit_many(build, data, draws=5, tune=5, cores=1, progressbar=False).failed
    assert log.read_text() == "xx"
