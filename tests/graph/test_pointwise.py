"""One term's code and its slope, against PyTensor's own function and gradient."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_dlm._graph.nodes import Tape
from pymc_dlm._graph.pointwise import NotPointwiseError, Pointwise
from pymc_dlm._graph.rewriting import python_function, stabilised
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._kernels.runtime import elementary
from pymc_dlm._kernels.runtime.points import sum_points
from pymc_dlm._kernels.runtime.tasks import bind, call, table
from pymc_dlm._steps.kinds.signals.series import whole

pytestmark = pytest.mark.glue

RNG = np.random.default_rng(0)
N = 300
Y = RNG.integers(0, 5, N)
CUTS = np.array([-1, 0, 0.5, 1.5])


def logp(dist, y=Y):
    return pm.logp(dist, y, warn_rvs=False)


DENSITIES = {
    "smooth": lambda x, a: pt.sin(x) * pt.cos(a * x) + pt.tanh(x) * pt.arctan(x) + pt.expm1(x) / a,
    "errors": lambda x, a: pt.erf(x) * pt.erfc(a * x) + pt.erfcx(x) + pt.sqrt(1 + x**2) ** (a * x),
    "corners": lambda x, a: pt.abs(x) + pt.maximum(x, 0.3) * pt.minimum(x, a) + pt.floor(x),
    "probit": lambda x, a: logp(pm.Bernoulli.dist(pm.math.invprobit(a * x)), Y % 2),
    "beta": lambda x, a: logp(pm.Beta.dist(a * pt.exp(x), 2), (Y + 1) / 6),
    "hurdle": lambda x, a: logp(pm.HurdlePoisson.dist(pt.sigmoid(x + a), pt.exp(x))),
    "mixture": lambda x, a: logp(
        pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(x, s) for s in (1, a)])
    ),
    "censored": lambda x, a: logp(pm.Censored.dist(pm.Normal.dist(x, a), 0, 4), 1.0 * Y),
    "Bessel": lambda x, a: logp(pm.VonMises.dist(a, pt.exp(x)), Y / 2),
    "ordered logit": lambda x, a: logp(pm.OrderedLogistic.dist(x, a * CUTS)),
    "ordered probit": lambda x, a: logp(pm.OrderedProbit.dist(x, CUTS, a)),
    "softmax": lambda x, a: logp(pm.Categorical.dist(logit_p=x[:, None] * a * np.arange(5))),
    "stacked logits": lambda x, a: logp(
        pm.Categorical.dist(logit_p=pt.stack([0 * x, x, a - x], -1)), Y % 3
    ),
    "adjacent categories": lambda x, a: logp(
        pm.Categorical.dist(logit_p=(x[:, None] - a * CUTS).cumsum(-1)), Y % 4
    ),
    "repeats": lambda x, a: logp(pm.Poisson.dist(pt.exp(x.reshape((3, -1)).T[Y, 1] + a * Y))),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_values_and_slopes(name):
    x = pt.tensor(shape=(N,))
    a = pt.dscalar()
    graph = DENSITIES[name](x, a)
    point = RNG.normal(size=N)
    tape = Tape()
    trace = Tracer(tape, [(a, tape.inputs(np.array(1.3))), (x, point)])
    code = Pointwise(stabilised([graph])[0], x, trace, {x: np.zeros(N), a: np.array(1.3)})
    registers = tape.run()
    slope = np.zeros(N)
    fields = whole(code).points(0, registers, point), whole(code).points(1, registers, point, slope)
    tasks = [bind(sum_points, points) for points in fields]
    value, _ = (call(table(tasks), n, RNG) for n in range(2))
    tape.callbacks.raise_pending()
    expected = python_function([x, a], [graph.sum(), pt.grad(graph.sum(), x)])(point, 1.3)
    assert value == pytest.approx(expected[0], rel=1e-7)
    np.testing.assert_allclose(slope, expected[1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "mix",
    [pt.cumsum, lambda x: pt.special.softmax(x, axis=0), lambda x: x + pt.join(0, x[3:], x[:3])],
)
def test_terms_that_read_other_times_are_refused(mix):
    x = pt.tensor(shape=(8,))
    with pytest.raises(NotPointwiseError, match="several times"):
        Pointwise(mix(x), x, Tracer(Tape(), [(x, np.zeros(8))]), {x: np.zeros(8)})


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_elementary_functions_are_numpys(name):
    sizes = np.r_[10 ** RNG.uniform(-320, 308, 9999), RNG.uniform(0, 750, 9999), RNG.random(9999)]
    x = np.r_[sizes, -sizes, 1 + 1e-9 * RNG.normal(size=99), 0, 1, -1, np.inf, -np.inf, np.nan]
    out = np.empty_like(x)
    getattr(elementary, f"{name}_all")(x, out, len(x))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out, getattr(np, name)(x), rtol=1e-15, atol=1e-320)
