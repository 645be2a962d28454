"""Coefficients that many series share: which models are pooled, and whether the draws are right."""

from dataclasses import replace

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import pymc_dlm as dlm
from pymc_dlm._steps.kinds.pooled import kind, structure
from pymc_dlm._steps.kinds.pooled.move import PoolMove
from tests.chains import THRESHOLD, Matrices, Quadrature, keys_of, largest, run, standard_error
from tests.steps.test_joint import (
    EYE,
    F22,
    G2,
    GAPS,
    K2,
    ONE,
    PARTLY,
    Prior,
    T,
    X,
    case,
    diagonal,
    gamma,
    joint_errors,
    laplace,
    normal,
    times,
    uniform,
)

N = 8
# Each series has its own two regressors. They are correlated, and one of them is always zero.
OWN = np.random.default_rng(1).normal(size=(N, T, 2)) @ np.array([[1.0, 0.8], [0.0, 0.6]])
OWN[2, :, 1] = 0


@pytest.fixture
def pools(monkeypatch):
    """Collects the pool of each plan that is made, or None."""
    found = []

    def find_pool(*arguments):
        found.append(structure.find_pool(*arguments))
        return found[-1]

    monkeypatch.setattr(kind, "find_pool", find_pool)
    return found


def names_in(pool):
    return {c.variable.name for c in pool.coordinates} if pool else set()


def fitted(beta):
    """(..., N, T, 1), for coefficients of shape (..., N or 1, 2)."""
    return (OWN * beta[..., None, :]).sum(-1)[..., None]


def static_matrices(mu, tau, W, on=1):
    after_level = np.eye(3)[1:]
    return Matrices(
        F=np.concatenate([np.ones((N, T, 1)), OWN], -1)[..., None, :],
        G=np.eye(3),
        V=ONE,
        W=times(W, np.diag([0.5, 0, 0])),
        m0=(mu[..., None, :] * on) @ after_level,
        C0=diagonal((tau[..., None, :] ** 2 * on) @ after_level),
        time_varying=("F",),
        diffuse=np.arange(3) == 0,
    )


def static_states(data, options, mu, tau, W, on=None):
    parts = dlm.Level(0.5 * W) + dlm.Regression(OWN, include=on, m0=mu, C0=tau**2)
    options["observed"] = options["observed"][..., 0]
    dlm.Structural("y", parts, 1, A=-data[..., 0], time_varying="A", **options)


def centred_priors():
    """beta ~ Normal(mu, tau). The harness declares and draws the priors in their order."""
    drawn = {}

    def remembered(name, prior):
        def draw(rng, n):
            drawn[name] = prior.draw(rng, n)
            return drawn[name]

        return replace(prior, draw=draw)

    def declare(name):
        model = pm.modelcontext(None)
        return pm.Normal(name, model["mu"], model["tau"], shape=(N, 2))

    def draw(rng, n):
        return rng.normal(drawn["mu"][:, None], np.exp(drawn["tau"])[:, None, None], (n, N, 2))

    return {
        "mu": remembered("mu", normal(0.5, 0.7, (2,))),
        "tau": remembered("tau", gamma()),
        "beta": Prior(declare, draw, np.asarray),
    }


def centred(mu, tau, beta, V):
    V = times(V[..., None])
    return Matrices(F22[:1], G2, V, 0.3 * K2, C0=K2, A=fitted(beta), time_varying=("A",))


def non_centred(mu, tau, z, first):
    A = fitted(mu[..., None, :] + tau[..., None, :] * z)
    m0 = first[..., None, None]
    return Matrices(ONE, ONE, ONE, 0.3 * ONE, m0=m0, C0=2 * ONE, A=A, time_varying=("A",))


def two_columns(b, own):
    b = b[..., None, :]
    A = b[..., 1:] * np.array([0.5, -1.0]) + own[..., None] * np.array([1.0, 0.3])
    return Matrices(F22, G2, K2, 0.3 * K2, m0=2 * b, C0=EYE, A=A, c=0.3 * b @ F22)


def switches():
    return Prior(
        lambda name: pm.Bernoulli(name, 0.6, shape=(N, 2)),
        lambda rng, n: rng.binomial(1, 0.6, (n, N, 2)),
        np.asarray,
    )


STATIC = {"mu": normal(0.5, 0.7, (2,)), "tau": gamma((2,)), "W": gamma((N,))}
CASES = {
    "static states": case(static_matrices, GAPS, (N,), declare=static_states, **STATIC),
    "indicators": case(static_matrices, (), (N,), declare=static_states, **STATIC, on=switches()),
    "centred": case(centred, GAPS, (N,), states=True, **centred_priors(), V=gamma()),
    "non-centred, censored": case(
        non_centred,
        batch=(N,),
        censored={(1, 3, 0): 1},
        mu=laplace((2,)),
        tau=gamma((2,)),
        z=normal(0.2, 0.8, (N, 2)),
        first=uniform(-1, 3),
    ),
    "two columns": case(two_columns, PARTLY, (N,), b=normal(shape=(2,)), own=normal(shape=(N,))),
}


@pytest.mark.parametrize("name", CASES)
def test_joint_distribution(name, pools):
    errors = joint_errors(CASES[name], dlm.Collapsed, sweeps=2)
    assert names_in(pools[-1]) == set(CASES[name].priors) - {"V", "W", "on"}
    assert largest(errors) < THRESHOLD, errors


def count_effects_twice(pool):
    return replace(pool, effect_variables=frozenset())


def forget_offsets(pool):
    for regression in pool.regressions:
        regression.coefficients[:] = [x._replace(offset=0.0) for x in regression.coefficients]
    return pool


def forget_prior_gradient(pool):
    prior = pool.means.prior._replace(gradient=[0.0, 0.0])
    return replace(pool, means=pool.means._replace(prior=prior))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("centred", count_effects_twice),
        ("two columns", forget_offsets),
        ("static states", forget_prior_gradient),
    ],
)
def test_a_wrong_term_is_noticed(name, spoil, monkeypatch):
    monkeypatch.setattr(kind, "find_pool", lambda *x: spoil(structure.find_pool(*x)))
    assert largest(joint_errors(CASES[name], dlm.Collapsed, sweeps=2)) > THRESHOLD


LONG = 20
DESIGN = np.random.default_rng(2).normal(size=(LONG, 2)) @ np.array([[1.0, 0.9], [0.0, 0.4]])


def stores(seed, n=N):
    """Sales with gaps, a late start, and a series of one value."""
    rng = np.random.default_rng(seed)
    beta = rng.normal([1.0, -0.5], 0.4, (n, 2))
    y = beta @ DESIGN.T + rng.normal(0, 0.5, (n, LONG)).cumsum(1) + rng.normal(size=(n, LONG))
    y[rng.random(y.shape) < 0.1] = np.nan
    y[0, :8] = np.nan
    y[1] = np.where(np.arange(LONG) == 5, 3.0, np.nan)
    return y


def dense_posterior(y, tau):
    """log p(y | tau), and the moments of mu ~ N(0, 4 I) given both, from the data's changes."""
    time = np.arange(LONG)
    cov = np.eye(LONG) + 0.25 * np.minimum.outer(time, time) + tau**2 * DESIGN @ DESIGN.T
    differences = [np.diff(np.eye(LONG)[~np.isnan(row)], axis=0) for row in y]
    changes = np.concatenate([D @ np.nan_to_num(x) for D, x in zip(differences, y, strict=True)])
    B = np.vstack([D @ DESIGN for D in differences])
    S = linalg.block_diag(*[D @ cov @ D.T for D in differences]) + 4 * B @ B.T
    weights = np.linalg.solve(S, np.column_stack([changes, 4 * B]))
    loglik = -0.5 * (np.linalg.slogdet(S)[1] + changes @ weights[:, 0])
    return loglik, 4 * B.T @ weights[:, 0], 4 * np.eye(2) - 4 * B.T @ weights[:, 1:]


def check_against_dense(draws, y):
    def log_density(tau):
        loglik = np.array([dense_posterior(y, x)[0] for x in np.exp(tau)])
        return loglik + 3 * tau - 5 * np.exp(tau)

    exact = Quadrature(log_density, points=50, tau=(-8, 2))
    exact.check(draws)
    _, means, covs = zip(*(dense_posterior(y, x) for x in np.exp(exact.grid["tau"])), strict=True)
    mean = exact.weights @ np.array(means)
    spread = np.array(means) - mean
    cov = np.einsum("n,nij->ij", exact.weights, covs + spread[:, None] * spread[..., None])
    errors = draws["mu"] - mean
    moments = [errors[:, 0], errors[:, 1]]
    moments += [errors[:, i] * errors[:, j] - cov[i, j] for i, j in ((0, 0), (0, 1), (1, 1))]
    assert all(abs(x.mean()) < THRESHOLD * standard_error(x) for x in moments)


def two_spellings(y, unit=1.0, level=0.0):
    """Half the series have their coefficients as states, and the others have them in A."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2 * unit, shape=2)
        tau = pm.Gamma("tau", 3, 5 / unit)
        parts = dlm.Level(0.25 * unit**2) + dlm.Regression(DESIGN, m0=mu, C0=tau**2)
        data = pm.Data("data", np.zeros((4, LONG)))
        pm.set_data({"data": y[:4] * unit + level})
        dlm.Structural("y", parts, unit**2, observed=data)
        A = pm.Normal("beta", mu, tau, shape=(4, 2)) @ DESIGN.T
        others = y[4:] * unit + level
        dlm.Structural(
            "z", dlm.Level(0.25 * unit**2), unit**2, A=A, time_varying="A", observed=others
        )
    return model


START = {"mu": np.zeros(2), "tau": 0.0, "beta": np.zeros((4, 2))}


@pytest.mark.parametrize(("unit", "level"), [(1e-6, 0.0), (1e3, 1e12)])
def test_two_dlms_match_a_dense_posterior_in_any_units(unit, level, pools):
    y = stores(0)
    model = two_spellings(y, unit, level)
    draws = run(dlm.Auto(model=model), model, START)
    assert names_in(pools[-1]) == {"mu", "tau", "beta"}
    check_against_dense({"mu": draws["mu"] / unit, "tau": draws["tau"] - np.log(unit)}, y)


@pytest.mark.glue
def test_new_data_pickling_and_a_saved_state():
    y = stores(0)
    model = two_spellings(y)
    step = dlm.Auto(model=model)
    y[:4] = stores(1)[3::-1]
    pm.set_data({"data": y[:4]}, model=model)
    check_against_dense(run(step, model, START), y)

    point = {key: np.asarray(START[name]) for name, key in keys_of(model).items()}
    state = step.sampling_state
    copy = cloudpickle.loads(cloudpickle.dumps(step))
    expected = step.step(point)[0]
    step.sampling_state = state
    np.testing.assert_equal(step.step(point)[0], expected)
    np.testing.assert_equal(copy.step(point)[0], expected)


def level_with(A, n=N):
    y = np.random.default_rng(0).normal(size=(n, T))
    dlm.Structural("y", dlm.Level(1), 1, A=A, time_varying="A", observed=y)


def coefficients(name, shape=2, mu=0):
    return pm.Normal(name, mu, shape=shape)


def with_unknown_G():
    y = np.random.default_rng(0).normal(size=(N, T, 1))
    dlm.DLM("y", 1, pm.Normal("phi"), 1, 1, C0=1, c=pm.Normal("c"), observed=y)


def with_own_G():
    y = np.random.default_rng(0).normal(size=(N, T, 1))
    c = coefficients("c", (N, 1), mu=pm.Normal("mu"))
    dlm.DLM("y", 1, coefficients("phi", (N, 1, 1)), 1, 1, C0=1, c=c, observed=y)


def with_counts():
    beta = coefficients("beta")
    level_with(X[:, :2] @ beta)
    options = {"A": X[:, :2] @ beta, "time_varying": "A", "family": dlm.families.Poisson()}
    dlm.Structural("counts", dlm.Level(1), **options, observed=np.arange(T))


def with_a_second_density():
    beta = coefficients("beta", (N, 2), mu=coefficients("mu"))
    pm.Potential("penalty", -(beta**4).sum())
    level_with(beta @ X[:, :2].T)


LEFT_ALONE = {
    "nothing shared": lambda: level_with(coefficients("beta", (N, 2)) @ X[:, :2].T),
    "two series": lambda: level_with(X[:, :2] @ coefficients("beta"), n=2),
    "a product": lambda: level_with(X[:, :2] @ (coefficients("a") * coefficients("b"))),
    "a nonlinear effect": lambda: level_with(
        pm.math.exp(coefficients("beta", (N, 2), mu=coefficients("mu"))) @ X[:, :2].T
    ),
    "an intercept under an unknown G": with_unknown_G,
    "own intercepts under an unknown G": with_own_G,
    "a family": with_counts,
    "an effect with a second density": with_a_second_density,
}


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_other_models_are_left_to_the_blocks(name, pools):
    with pm.Model():
        LEFT_ALONE[name]()
        dlm.Auto()
    assert pools == [None]


@pytest.mark.parametrize("data", ["plain", "collinear", "sharp"])
def test_the_quick_likelihood_of_a_level_is_the_usual_one(data):
    """The last two are too hard for cross products. The constant is lost in the diffuse level."""
    design = np.column_stack(
        [DESIGN, np.ones(LONG), np.random.default_rng(0).normal(size=(LONG, 6))]
    )
    y = stores(0)
    if data == "collinear":
        design[:, 4] = design[:, 0] - design[:, 1]
    if data == "sharp":
        y += 1e6 * design[:, 0]
    with pm.Model():
        mu = pm.Normal("mu", shape=9) + np.eye(9)[0] * (1e6 if data == "sharp" else 0)
        parts = dlm.Level(pm.HalfNormal("W")) + dlm.Regression(design, m0=mu, C0=0.5)
        dlm.Structural("y", parts, pm.HalfNormal("V"), observed=y)
        machine = dlm.Auto()._chain.machine
    problem = machine.problem
    (move,) = (x for x in machine._shared if isinstance(x, PoolMove))
    refresh = machine.refresh([c.node for c in problem.coordinates])
    differences = []
    for change in np.random.default_rng(0).normal(size=(3, problem.size)):
        machine.registers[: problem.size] += change
        machine.value_of(refresh)
        quick = [machine.value_of(move.likelihood(machine, x)) for x in problem.series]
        usual = [machine.value_of(machine.spaces[x].likelihood()) for x in problem.series]
        differences.append(np.subtract(quick, usual))
    assert len(move.level_regressions) == N
    assert np.ptp(differences, axis=0).max() < 1e-6
