"""Joint-distribution tests, after Geweke.

Parameters drawn from the prior are a posterior draw for the data that they generate. A valid step
therefore leaves the joint law of parameters, states and data as it was. Every replicate has fresh
data, so the changes in a statistic are independent and their standard error is exact.

The data reach the step as a flat variable that is subtracted from A, which spares a rebuild. With a
diffuse start, the statistics ignore where the series began, and for those the same argument holds.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_dlm as dlm
from pymc_dlm._steps.structure import coefficients, variances
from tests.chains import NAMED, THRESHOLD, Matrices, keys_of, largest
from tests.steps.test_absorbed import FAULTS, spoil_absorption

T = 7
REPLICATES = 3000
# With more parameters than this, only their squares are compared, and not all their products.
MOST_PARAMETERS_FOR_PRODUCTS = 8


@dataclass
class Prior:
    """`draw(rng, n)` is on the transformed scale, and `backward` undoes the transform."""

    declare: Callable
    draw: Callable
    backward: Callable = np.exp


def inverse_gamma(beta=2.0, shape=()):
    return Prior(
        lambda name: pm.InverseGamma(name, 3, beta, shape=shape),
        lambda rng, n: np.log(beta / rng.gamma(3, size=(n, *shape))),
    )


def gamma(shape=()):
    return Prior(
        lambda name: pm.Gamma(name, 2, 2, shape=shape),
        lambda rng, n: np.log(rng.gamma(2, 0.5, size=(n, *shape))),
    )


def normal(mu=0.0, sd=1.0, shape=()):
    return Prior(
        lambda name: pm.Normal(name, mu, sd, shape=shape),
        lambda rng, n: rng.normal(mu, sd, (n, *shape)),
        np.asarray,
    )


def laplace(shape=()):
    return Prior(
        lambda name: pm.Laplace(name, 0.3, 0.6, shape=shape),
        lambda rng, n: rng.laplace(0.3, 0.6, (n, *shape)),
        np.asarray,
    )


def uniform(low, high, shape=()):
    return Prior(
        lambda name: pm.Uniform(name, low, high, shape=shape),
        lambda rng, n: rng.logistic(size=(n, *shape)),
        lambda u: low + (high - low) * special.expit(u),
    )


def correlated_normal():
    mean, cov = np.array([0.5, -0.3]), np.array([[0.3, 0.4], [0.4, 2.0]])
    return Prior(
        lambda name: pm.MvNormal(name, mean, cov),
        lambda rng, n: rng.multivariate_normal(mean, cov, n),
        np.asarray,
    )


def covariance_prior(k, declare, draw_root):
    rows, columns = np.tril_indices(k)

    def draw(rng, n):
        packed = draw_root(rng, n)[..., rows, columns]
        packed[..., rows == columns] = np.log(packed[..., rows == columns])
        return packed

    def backward(u):
        L = np.zeros((*u.shape[:-1], k, k))
        L[..., rows, columns] = np.where(rows == columns, np.exp(u), u)
        return L @ L.mT

    return Prior(declare, draw, backward)


def inverse_wishart(k, shape=()):
    nu, scale = k + 4, 3 * np.eye(k) + 1

    def root(rng, n):
        draws = stats.invwishart(nu, scale).rvs(n * int(np.prod(shape)), random_state=rng)
        return np.linalg.cholesky(draws.reshape(n, *shape, k, k))

    return covariance_prior(
        k, lambda name: dlm.InverseWishart(name, nu, scale, shape=(*shape, k, k)), root
    )


def lkj():
    def declare(name):
        sd = pm.LogNormal.dist(0, 0.4, shape=2)
        packed = pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=sd, compute_corr=False)
        L = pm.math.expand_packed_triangular(2, packed)
        return L @ L.T

    def root(rng, n):
        r = 2 * rng.beta(2, 2, n) - 1
        L = np.stack([1 + 0 * r, 0 * r, r, np.sqrt(1 - r * r)], -1).reshape(n, 2, 2)
        return rng.lognormal(0, 0.4, (n, 2, 1)) * L

    return covariance_prior(2, declare, root)


@dataclass(eq=False)
class Case:
    """`matrices` must work on PyMC variables, and on arrays with a leading axis of replicates.

    `declare`, if given, spells the same model in another way. `censored` maps (time, column) to 1
    for a value that is only known to be positive, or -1 for negative.
    """

    matrices: Callable
    priors: dict
    gaps: tuple = ()
    batch: tuple = ()
    states: bool = False
    censored: dict = field(default_factory=dict)
    declare: Callable | None = None


def case(matrices, gaps=(), batch=(), states=False, censored=(), declare=None, **priors):
    return Case(
        matrices=matrices,
        priors=priors,
        gaps=gaps,
        batch=batch,
        states=states,
        censored=dict(censored),
        declare=declare,
    )


def times(x, M=1.0):
    return x[..., None, None] * np.atleast_2d(M)


def length(x):
    return getattr(x, "type", x).shape[-1]


def diagonal(x):
    return x[..., None] * np.eye(length(x))


def limits_of(case, shape):
    """The arguments `upper` and `lower`, which are 0 at the censored places and else infinite."""
    if not case.censored:
        return {}
    limits = {"upper": np.full(shape, np.inf), "lower": np.full(shape, -np.inf)}
    for place, side in case.censored.items():
        limits["upper" if side == 1 else "lower"][place] = 0
    return limits


def build(case, blank):
    with pm.Model() as model:
        values = {name: prior.declare(name) for name, prior in case.priors.items()}
        data = pm.Flat("data", shape=blank.shape)
        options = {"observed": blank, "states": "path" if case.states else None}
        options |= limits_of(case, blank.shape)
        if case.declare:
            case.declare(data, options, **values)
            return model
        M = case.matrices(**values)
        A = M.A if "A" in M.time_varying or np.isscalar(M.A) else M.A[..., None, :]
        start = {} if isinstance(M.C0, str) else {"m0": M.m0}
        options |= {"C0": M.C0, "A": A - data, "c": M.c, "time_varying": {"A", *M.time_varying}}
        dlm.DLM("y", M.F, M.G, M.V, M.W, **start, **options)
    return model


def matrices_at(case, point):
    return case.matrices(**{name: p.backward(point[name]) for name, p in case.priors.items()})


@cache
def replicates(case, distort=None):
    """Draws of the variables and of y, and the placeholder for the observations."""
    rng = np.random.default_rng(1)
    # Only replicates whose censored values lie on the right side are kept.
    n = REPLICATES * 3 ** len(case.censored)
    point = {name: prior.draw(rng, n) for name, prior in case.priors.items()}
    M = matrices_at(case, point)
    theta, y = (distort(M) if distort else M).simulate(rng, (n, *case.batch), T)
    blank = np.zeros(y.shape[1:])
    for gap in case.gaps:
        blank[..., *gap] = np.nan
    point["data"] = y.copy()
    fits = np.ones(n, bool)
    if case.states:
        point["path"] = theta
    if case.censored:
        excess = np.stack([side * y[:, *at] for at, side in sorted(case.censored.items())], -1)
        point["y_excess"] = np.log(np.abs(excess))
        fits = (excess > 0).all(1)
        for place in case.censored:
            point["data"][:, *place] = 0
    kept = np.flatnonzero(fits)[:REPLICATES]
    return {name: x[kept] for name, x in point.items()}, blank


def path_statistics(M, theta, y):
    """Products of standardised errors and disturbances."""
    theta = theta.copy()[..., None]
    errors = []
    shocks = []
    for t in range(T):
        if t:
            mean = M.at("c", t) + M.at("G", t) @ theta[..., t - 1, :, :]
            sd = np.sqrt(np.diagonal(M.at("W", t), 0, -2, -1))[..., None]
            # A state without noise is not stored, but follows from the others.
            theta[..., t, :, :] = np.where(sd > 0, theta[..., t, :, :], mean)
            shocks.append((theta[..., t, :, :] - mean) / np.where(sd > 0, sd, np.inf))
        error = y[..., t, :, None] - M.at("A", t) - M.at("F", t) @ theta[..., t, :, :]
        errors.append(error / np.sqrt(np.diagonal(M.at("V", t), 0, -2, -1))[..., None])
    v = np.nan_to_num(np.concatenate(errors, -1))
    w = np.concatenate(shocks, -1)
    return {
        "v": v.sum(-1),
        "w": w.sum(-1),
        "v²": v**2,
        "w²": w**2,
        "v lagged": (v[..., 1:] * v[..., :-1]).sum(-1),
        "w lagged": (w[..., 1:] * w[..., :-1]).sum(-1),
        "v w": v[..., 1:] @ w.mT,
    }


def parameter_statistics(case, point, y, reference):
    """Moments of the parameters, on the scale of the `reference` draws, and their fit to y."""
    n = len(y)

    def parameters(draws):
        return np.hstack([draws[x].reshape(n, -1) for x in point if x not in ("data", "path")])

    before = parameters(reference)
    u = np.tanh((parameters(point) - before.mean(0)) / before.std(0) / 2)
    if u.shape[1] <= MOST_PARAMETERS_FOR_PRODUCTS:
        i, j = np.triu_indices(u.shape[1])
    else:
        i, j = np.diag_indices(u.shape[1])
    # A step that ignored the data would keep the prior, so some statistics must involve them.
    typical = matrices_at(case, {name: x.mean(0)[None] for name, x in reference.items()})
    baseline = typical.loglik(y).reshape(n, -1)
    loglik = matrices_at(case, point).loglik(y).reshape(n, -1)
    return {
        "u": u,
        "u²": u[:, i] * u[:, j],
        "u y": u * (stats.rankdata(baseline.sum(1))[:, None] / n - 0.5),
        "loglik": np.arcsinh(loglik - baseline),
    }


def statistics(case, point, blank, reference):
    """Each statistic by name, with a row for each replicate."""
    y = point["data"] + blank
    for k, (place, side) in enumerate(sorted(case.censored.items())):
        y[:, *place] = side * np.exp(point["y_excess"][:, k])
    values = {}
    if case.states:
        values |= path_statistics(matrices_at(case, point), point["path"], y)
    if case.priors or case.censored:
        values |= parameter_statistics(case, point, y, reference)
    return {name: x.reshape(len(y), -1) for name, x in values.items()}


def joint_errors(case, sampler, distort=None, sweeps=3, **options):
    """How far a step moves each statistic's mean, in standard errors."""
    before, blank = replicates(case, distort)
    model = build(case, blank)
    n = len(before["data"])
    keys = keys_of(model)
    step = sampler([model[x] for x in case.priors] or None, sweeps=sweeps, model=model, **options)
    step.set_rng(np.random.default_rng(2))
    points = [{key: before[name][i] for name, key in keys.items()} for i in range(n)]
    point = points[0]
    for _ in range(130):
        point, _ = step.step(point)
    step.stop_tuning()
    points = [step.step(point)[0] for point in points]
    after = {name: np.array([point[key] for point in points]) for name, key in keys.items()}

    old, new = (statistics(case, x, blank, before) for x in (before, after))
    errors = {}
    for name in old:
        change = new[name] - old[name]
        if name in ("u", "w"):
            moved = change.std(0) >= 0.2 * old[name].std(0)
            assert moved.all(), "a step that stands still would pass"
        z = change.mean(0) * np.sqrt(n) / (change.std(0) + 1e-9)
        errors[name] = z[np.abs(z).argmax()]
    return errors


def check(case, sampler, **options):
    errors = joint_errors(case, sampler, **options)
    assert largest(errors) < THRESHOLD, errors


ONE, EYE = np.eye(1), np.eye(2)
G2 = np.array([[0.9, 0.3], [-0.2, 0.7]])
K2 = np.array([[1.0, 0.6], [0.6, 0.8]])
F22 = np.array([[1.0, 0.4], [-0.3, 1.0]])
F32 = np.array([[1.0, 0.0], [0.5, 1.0], [-0.7, 0.4]])
F23 = np.array([[1.0, 0.5, 0.0], [0.2, -0.6, 1.0]])
G3 = np.array([[0.8, 0.3, 0.0], [0.0, 0.7, 0.2], [0.1, 0.0, -0.6]])
K3 = 0.5 * np.eye(3) + 0.5
# Its square has rank two, but rounding leaves a third pivot of about 1e-12.
NARROW = np.array([[1, 0.3], [1, 0.31], [0.2, 1]])
TREND, FIRST = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
X = np.random.default_rng(0).normal(size=(T, 20))
WEIGHTS = np.linspace(0.3, 2.5, T)
GAPS = ((0, 0), (3, 0), (6, 0))
PARTLY = ((0, 1), (2, 0), (3, 0), (3, 1), (5, 1))
LEVEL_START = {"m0": np.array([0.5]), "C0": 2 * ONE}
START = {"m0": np.array([0.5, -1.0]), "C0": K2, "c": np.array([0.2, -0.1])}
IG = {"V": inverse_gamma(), "W": inverse_gamma(1.0)}
GAMMA = {"V": gamma(), "W": gamma()}


def level(V, W, **start):
    return Matrices(ONE, ONE, times(V), times(W), **start)


def pair(V, W, **changes):
    return Matrices(**{"F": F22, "G": G2, "V": V, "W": W, **START, **changes})


proper_level = partial(level, **LEVEL_START)
LEVELS = {
    "proper": case(proper_level, states=True, **IG),
    "diffuse with gaps": case(level, GAPS, states=True, **IG),
    "gamma with gaps": case(proper_level, GAPS, states=True, **GAMMA),
    "W = qV": case(lambda V, q: level(V, q * V), GAPS, states=True, V=gamma(), q=gamma()),
    "W = V/2": case(lambda V: proper_level(V, V / 2), GAPS, states=True, V=inverse_gamma()),
    "batch": case(
        lambda V, W: level(V[..., None], W),
        batch=(2,),
        V=inverse_gamma(),
        W=inverse_gamma(shape=(2,)),
    ),
    "batch sharing W": case(
        lambda V, W: proper_level(V, W[..., None] * np.array([1.0, 0.3])),
        GAPS,
        batch=(2,),
        states=True,
        V=gamma((2,)),
        W=inverse_gamma(),
    ),
    "censored": case(proper_level, ((3, 0),), states=True, censored={(1, 0): 1, (4, 0): -1}, **IG),
}


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("model", ["proper", "diffuse with gaps"])
def test_named_samplers(model, name):
    check(LEVELS[model], NAMED[name])


@pytest.mark.parametrize(
    "name",
    ["DistErrorGIS", "JointDistErrorGIS", "WronglyScaledDistSampler", "WronglyScaledErrorSampler"],
)
@pytest.mark.parametrize("model", list(LEVELS)[2:])
def test_variants_of_the_local_level(model, name):
    check(LEVELS[model], NAMED[name])


def structural_matrices(V, W):
    G = np.zeros((5, 5))
    G[:2, :2], G[2:4, 2:4], G[4, 4] = TREND, [[-1, -1], [1, 0]], 0.6
    return Matrices(
        np.array([[1.0, 0, 1, 0, 1]]),
        G,
        times(V),
        diagonal(W @ np.eye(5)[[0, 1, 2, 4]]),
        C0=times(W[..., 3] / 0.64, np.diag([0, 0, 0, 0, 1.0])) + np.diag([0, 0, 1.0, 1, 0]),
        diffuse=np.arange(5) < 2,
    )


def structural(data, options, V, W):
    parts = dlm.Trend(W[0], W[1]) + dlm.Seasonal(3, W[2], C0=1) + dlm.AR(0.6, W[3])
    options["observed"] = options["observed"][:, 0]
    dlm.Structural("y", parts, V, A=-data[:, 0], time_varying=("A",), **options)


def with_diag(data, options, V, W):
    dlm.DLM("y", F22, G2, V, pt.diag(W), A=-data, time_varying=("A",), **START, **options)


def mixed_start(data, options, V, W):
    start = {"C0": ["diffuse", 1.5], "c": START["c"], "m0": START["m0"]}
    dlm.DLM("y", F22, G2, V, W, A=-data, time_varying=("A",), **start, **options)


def block_and_scalar(S, w):
    embed = np.eye(3, 2)
    W = embed @ S @ embed.T + times(w, np.diag([0, 0, 1.0]))
    return Matrices(F23, G3, K2, W, C0=K3)


def over_time(V, W):
    return pair(
        times(V[..., None] * WEIGHTS, K2),
        diagonal(W[..., None, :] * np.c_[WEIGHTS[::-1], np.arange(T) != 3]),
        F=F22 + 0.3 * X[:, :4].reshape(T, 2, 2),
        G=G2 + 0.2 * X[:, 4:8].reshape(T, 2, 2),
        time_varying=("F", "G", "V", "W"),
    )


def regimes(V, W):
    late = 1 * (np.arange(T) > 2)
    return level(V[..., late], W[..., 1 - late], time_varying=("V", "W"), **LEVEL_START)


VECTORS = {"V": inverse_gamma(shape=(2,)), "W": inverse_gamma(1.0, (2,))}
WISHARTS = {"V": inverse_wishart(2), "W": inverse_wishart(2)}
SCALED = {
    "w * K, partly missing": case(
        lambda V, W: pair(times(V, K2), times(W, K2)), PARTLY, states=True, **IG
    ),
    "vectors": case(
        lambda V, W: pair(diagonal(V), diagonal(W)), PARTLY, declare=with_diag, **VECTORS
    ),
    "wide F": case(
        lambda V, W: Matrices(F23, G3, times(V, K2), times(W, K3), C0=K3), PARTLY, **GAMMA
    ),
    "diffuse smooth trend": case(
        lambda V, W: Matrices(FIRST, TREND, times(V), times(W, np.diag([0, 1.0]))),
        ((3, 0),),
        states=True,
        **IG,
    ),
    "W of rank one": case(
        lambda V, W: pair(times(V), times(W, np.outer([1, 0.5], [1, 0.5])), F=FIRST), GAPS, **IG
    ),
    "nearly collinear W": case(
        lambda V, W: Matrices(F23, G3, times(V, K2), times(W, NARROW @ NARROW.T), C0=K3), **IG
    ),
    "structural": case(
        structural_matrices, ((3, 0),), declare=structural, V=gamma(), W=gamma((4,))
    ),
    "one parameter in several blocks": case(
        lambda V, w: Matrices(
            F23,
            G3,
            times(V, np.diag([1, 3.0])),
            diagonal(w[..., None] ** np.array([1, 1, 2])),
            C0=K3,
        ),
        V=inverse_gamma(),
        w=gamma(),
    ),
    "W = qV": case(
        lambda V, q: pair(times(V, K2), diagonal(q * V[..., None])),
        PARTLY,
        states=True,
        V=inverse_gamma(),
        q=gamma((2,)),
    ),
    "variances in C0": case(
        lambda V, W: pair(times(V, EYE), times(W, K2), C0=times(V + 2 * W, K2)),
        states=True,
        **IG,
    ),
    "level with a variance in C0": case(lambda V, W: level(V, W, C0=times(3 * V)), GAPS, **IG),
    "stationary": case(
        lambda V, W: pair(times(V, EYE), diagonal(W), C0="stationary"),
        states=True,
        V=inverse_gamma(),
        W=VECTORS["W"],
    ),
    "time-varying": case(over_time, PARTLY, V=inverse_gamma(), W=VECTORS["W"]),
    "regimes": case(regimes, ((4, 0),), states=True, **VECTORS),
    "inverse Wishart": case(pair, PARTLY, states=True, **WISHARTS),
    "inverse Wishart, stationary": case(partial(pair, C0="stationary"), PARTLY, **WISHARTS),
    "LKJ": case(pair, PARTLY, states=True, V=lkj(), W=lkj()),
    "inverse Wishart, partly diffuse": case(
        partial(pair, C0=np.diag([0, 1.5]), diffuse=np.array([True, False])),
        declare=mixed_start,
        **WISHARTS,
    ),
    "full block beside a scalar": case(block_and_scalar, S=inverse_wishart(2), w=inverse_gamma()),
    "batch": case(
        lambda V, W: pair(V[..., None, :, :], times(W, K2)),
        PARTLY,
        batch=(2,),
        states=True,
        V=inverse_wishart(2),
        W=inverse_gamma(shape=(2,)),
    ),
    "batch of covariances": case(
        lambda V, W: pair(times(V[..., None], K2), W),
        batch=(2,),
        V=inverse_gamma(),
        W=inverse_wishart(2, (2,)),
    ),
    "censored": case(
        lambda V, W: pair(diagonal(V), times(W, K2)),
        ((2, 0),),
        states=True,
        censored={(1, 0): 1, (4, 1): -1},
        V=VECTORS["V"],
        W=inverse_gamma(),
    ),
}


def exact_trend(W):
    return Matrices(FIRST, TREND, 0 * ONE, diagonal(W))


# Here the plain move on the disturbances does not exist, and the absorbed one does.
ABSORBED = {
    "V = 0": case(exact_trend, ((3, 0),), W=gamma((2,))),
    "V of rank one": case(
        lambda V, W: pair(times(V, np.diag([1.0, 0])), diagonal(W)),
        PARTLY,
        V=gamma(),
        W=VECTORS["W"],
    ),
}
# Here some scaled move does not exist.
UNSCALED = {
    "tall F": case(
        lambda V, W: pair(V, times(W, K2), F=F32),
        PARTLY,
        states=True,
        V=inverse_wishart(3),
        W=inverse_gamma(),
    ),
    "singular V": case(lambda V, W: pair(times(V, np.diag([1.0, 0])), times(W, K2)), **IG),
    "nearly collinear V": case(
        lambda V, W: Matrices(G3, G3, times(V, NARROW @ NARROW.T), times(W, K3), C0=K3), **IG
    ),
    "one covariance for V and W": case(lambda S: pair(S, S), PARTLY, S=inverse_wishart(2)),
    "sums of matrices": case(
        lambda V, W: pair(times(V, K2) + times(W, EYE), times(W, K2) + EYE), PARTLY, **IG
    ),
    "a scaled covariance": case(
        lambda S, q: pair(S, times(q) * S), PARTLY, S=inverse_wishart(2), q=gamma()
    ),
}
GENERAL = SCALED | UNSCALED


# Between them, these two make every move on one group of variances.
@pytest.mark.parametrize("name", ["DistSampler", "ErrorSampler"])
@pytest.mark.parametrize("model", GENERAL)
def test_general_moves(model, name, caplog):
    check(GENERAL[model], NAMED[name], sweeps=2)
    assert model in UNSCALED or "leaves out" not in caplog.text


# A move that left a stale path behind would show only in the moves that follow it.
@pytest.mark.parametrize("model", SCALED)
def test_general_moves_in_sequence(model):
    moves = ["states", "W|dist", "V|error", "W|dist", "V", "W"]
    check(SCALED[model], dlm.Interweave, moves=moves, sweeps=1, smoother="durbin-koopman")


@pytest.mark.parametrize("model", ABSORBED)
def test_absorbing_without_observation_noise(model, caplog):
    check(ABSORBED[model], dlm.DistSampler, sweeps=2)
    assert "leaves out" not in caplog.text


@pytest.mark.parametrize("model", ["vectors", "structural", "time-varying", "stationary"])
def test_the_plain_move_on_disturbances(model):
    check(SCALED[model], dlm.Interweave, moves=["states", "W|plain-dist", "V"], sweeps=2)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_term_of_the_absorbed_move_is_noticed(fault, monkeypatch):
    spoil_absorption(monkeypatch, fault)
    assert largest(joint_errors(SCALED["w * K, partly missing"], dlm.DistSampler)) > THRESHOLD


@pytest.mark.parametrize(
    "model",
    [
        "vectors",
        "W = qV",
        "variances in C0",
        "structural",
        "time-varying",
        "inverse Wishart",
        "tall F",
    ],
)
def test_joint_metropolis(model):
    check(GENERAL[model], dlm.JointDistErrorGIS, smoother="dejong-shephard")


def autoregression(phi, c, C0):
    return Matrices(ONE, times(phi), 0.5 * ONE, ONE, c=c[..., None], C0=C0)


stationary_ar = partial(autoregression, C0="stationary")


def factors(A, B, Phi):
    F = np.eye(3, 2) + np.array([[0], [0], [1.0]]) * B[..., None, :]
    return Matrices(F, Phi, 0.5 * K3, K2, A=A, C0=EYE)


def second_order(phi):
    G = phi[..., None, :] * FIRST.T + np.eye(2, k=-1)
    return Matrices(FIRST, G, 0.5 * ONE, np.diag([1.0, 0]), C0="stationary")


def regression(beta, **options):
    A = beta @ X[:, : length(beta)].T
    return Matrices(ONE, ONE, ONE, 0.3 * ONE, A=A[..., None], time_varying=("A",), **options)


FACTORS = {"A": normal(shape=(3,)), "Phi": normal(0.2, 0.3, (2, 2))}
COEFFICIENTS = {
    "AR(1) plus noise": case(
        partial(autoregression, C0=2 * ONE), GAPS, states=True, phi=normal(0.4, 0.3), c=normal()
    ),
    "stationary AR(1)": case(stationary_ar, states=True, phi=uniform(-0.9, 0.9), c=normal()),
    "stationary AR(2)": case(second_order, phi=uniform(-0.45, 0.45, (2,))),
    "factors": case(factors, PARTLY, states=True, B=correlated_normal(), **FACTORS),
    "factors, Laplace": case(factors, PARTLY, states=True, B=laplace((2,)), **FACTORS),
    "a product": case(
        lambda a, b: pair(K2, K2, F=times(a * b, F22), A=b[..., None] * np.ones(2)),
        states=True,
        a=normal(1, 0.5),
        b=normal(1, 0.5),
    ),
    "in F, G and m0": case(
        lambda b: pair(K2, K2, F=times(b, F22), G=times(b, G2), m0=b[..., None] * np.ones(2)),
        states=True,
        b=normal(0.6, 0.3),
    ),
    "diffuse regression": case(regression, GAPS, states=True, beta=laplace((3,))),
    "censored regression": case(
        partial(regression, **LEVEL_START),
        states=True,
        censored={(1, 0): 1, (4, 0): -1},
        beta=correlated_normal(),
    ),
    "batch": case(
        lambda phi, c: autoregression(phi[..., None], c, ONE),
        batch=(2,),
        states=True,
        phi=normal(0.4, 0.3),
        c=normal(shape=(2,)),
    ),
}


@pytest.mark.parametrize("model", COEFFICIENTS)
def test_coefficients(model):
    check(COEFFICIENTS[model], dlm.CoefficientGibbs)


PATHS = {
    "level": case(partial(level, np.array(1.0), np.array(0.5)), GAPS, states=True),
    "stationary": case(partial(pair, K3, K2, F=F32, C0="stationary"), PARTLY, states=True),
    "time-varying": case(
        lambda: replace(over_time(np.array(1.0), np.ones(2)), W=times(WEIGHTS, K2)),
        PARTLY,
        states=True,
    ),
    "censored": case(partial(pair, EYE, K2), states=True, censored={(1, 0): 1, (4, 1): -1}),
}


@pytest.mark.parametrize("model", PATHS)
@pytest.mark.parametrize(
    "sampler", [dlm.SingleMove, dlm.FFBS, dlm.DurbinKoopman, dlm.DeJongShephard]
)
def test_path_steps(sampler, model):
    check(PATHS[model], sampler, sweeps=2)


COLLAPSED = {
    "level": LEVELS["gamma with gaps"],
    "censored": LEVELS["censored"],
    "stationary AR(1)": COEFFICIENTS["stationary AR(1)"],
    "several blocks": SCALED["batch of covariances"],
    "a block for each series": case(
        lambda V, W: level(V[..., None], W), batch=(8,), states=True, V=gamma(), W=gamma((8,))
    ),
    # More than 16 unknowns bring in the Hamiltonian step.
    "Hamiltonian, level": case(
        lambda V, W, beta: replace(regression(beta), V=times(V), W=times(W)),
        beta=normal(0, 0.2, (16,)),
        **GAMMA,
    ),
    "Hamiltonian, general": case(
        lambda V, W, **rest: replace(factors(**rest), V=V, W=W),
        PARTLY,
        V=inverse_wishart(3),
        W=lkj(),
        B=normal(shape=(2,)),
        **FACTORS,
    ),
}


@pytest.mark.parametrize("model", COLLAPSED)
def test_collapsed(model):
    check(COLLAPSED[model], dlm.Collapsed, sweeps=2)


@pytest.mark.parametrize(
    ("model", "sampler", "distort"),
    [
        (LEVELS["proper"], dlm.DistErrorGIS, lambda M: replace(M, W=1.3 * M.W)),
        (LEVELS["diffuse with gaps"], dlm.ErrorSampler, lambda M: replace(M, V=1.4 * M.V)),
        (LEVELS["proper"], dlm.Collapsed, lambda M: replace(M, V=1.3 * M.V)),
        (SCALED["w * K, partly missing"], dlm.ErrorSampler, lambda M: replace(M, V=M.V * EYE)),
        (SCALED["inverse Wishart"], dlm.DistSampler, lambda M: replace(M, W=M.W * EYE)),
        (COEFFICIENTS["factors"], dlm.CoefficientGibbs, lambda M: replace(M, G=M.G.mT)),
        (PATHS["stationary"], dlm.SingleMove, lambda M: replace(M, G=0.8 * M.G)),
    ],
)
def test_a_wrong_term_is_noticed(model, sampler, distort):
    assert largest(joint_errors(model, sampler, distort)) > THRESHOLD


def wide_start(V, W):
    return pair(times(V, EYE), times(W, K2), C0=times(20 * V * W, K2))


def slow_decay(V, W):
    return pair(times(V, EYE), times(W, K2), G=0.98 * EYE, C0="stationary")


LATE = tuple((t, i) for t in range(2, T) for i in range(2))


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (case(wide_start, LATE, **GAMMA), dlm.DistErrorGIS),
        (case(slow_decay, LATE, **GAMMA), dlm.DistErrorGIS),
        (case(stationary_ar, LATE[::2], phi=uniform(0.3, 0.97), c=normal()), dlm.CoefficientGibbs),
    ],
)
def test_density_of_the_start(model, sampler, monkeypatch):
    """It is a small term, whose absence shows only with few data or many sweeps."""
    check(model, sampler, sweeps=8)
    for module in (coefficients, variances):
        monkeypatch.setattr(module, "moves_start", lambda *_: False)
    assert largest(joint_errors(model, sampler, sweeps=8)) > THRESHOLD
