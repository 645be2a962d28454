"""The likelihood and the path of a series with many columns, against one dense Gaussian."""

import numpy as np
import pytest
from scipy import linalg, stats

from pymc_dlm._graph.memory import Memory
from pymc_dlm._graph.nodes import Tape
from pymc_dlm._kernels.kalman.system import ANCHORED, DIFFUSE, PROPER, STATIONARY
from pymc_dlm._kernels.runtime.tasks import call, table
from pymc_dlm._model.columns.form import find_form
from pymc_dlm._model.series import Series
from pymc_dlm._model.workspaces import WideWorkspace
from tests.chains import THRESHOLD

T, M, K = 11, 7, 2
GROWTH = np.array([1, 2, 3, 2, 1]) / 3


def companion(rng, lags=1, depth=1, k=K):
    p = k * max(lags, depth)
    G = np.eye(p, k=-k)
    G[:k, : k * lags] = rng.uniform(-0.8, 0.8, (k, k * lags)) / (k * lags)
    W = np.zeros((p, p))
    W[:k, :k] = stats.wishart(k + 3, np.eye(k) / 5).rvs(random_state=rng)
    c = np.r_[rng.normal(size=k), np.zeros(p - k)]
    return {"G": G, "W": W, "c": c, "m0": np.zeros(p), "C0": np.zeros((p, p))}


def factors(rng, lags=1, depth=1, start=STATIONARY):
    model = companion(rng, lags, depth)
    p = len(model["G"])
    F = np.zeros((M, p))
    F[:, :K] = rng.normal(size=(M, K))
    y = rng.normal(size=(T, M))
    y[rng.random((T, M)) < 0.25] = np.nan
    y[4] = np.nan
    y[:, 3] = np.nan
    y[2:9, 1] = np.nan
    V = np.diag(rng.uniform(0.2, 2, M))
    return model | {"F": F, "V": V, "A": rng.normal(size=M), "y": y, "start": np.full(p, start)}


def with_proper_start(rng, model):
    p = len(model["G"])
    C0 = stats.wishart(p + 2, np.eye(p) / p).rvs(random_state=rng)
    return model | {"m0": rng.normal(size=p), "C0": C0, "start": np.full(p, PROPER)}


def with_coarse_column(model, k=K):
    model["F"][0] = np.kron(GROWTH, model["F"][0, :k])
    model["y"][:, 0] = np.where(np.arange(T) % 3 == 1, np.linspace(-1, 2, T), np.nan)
    return model


def with_own_errors(rng, model, start=STATIONARY):
    """All columns but the last get an autoregressive error."""
    n = M - 1
    rho = rng.uniform(-0.9, 0.9, n) if start == STATIONARY else np.linspace(-1.1, 1, n)
    C0 = np.diag(rng.uniform(0.5, 2, n)) * (start == PROPER)
    return model | {
        "F": np.hstack([model["F"], np.eye(M, n) * rng.uniform(0.5, 2, n)]),
        "G": linalg.block_diag(model["G"], np.diag(rho)),
        "V": model["V"] * (np.arange(M) == n),
        "W": linalg.block_diag(model["W"], model["V"][:n, :n]),
        "C0": linalg.block_diag(model["C0"], C0),
        "m0": np.r_[model["m0"], np.zeros(n)],
        "c": np.r_[model["c"], np.zeros(n)],
        "start": np.r_[model["start"], np.full(n, start)],
    }


def autoregression(rng, depth=1, k=3):
    model = companion(rng, lags=2, depth=depth, k=k)
    p = len(model["G"])
    y = rng.normal(size=(T, k))
    y[rng.random((T, k)) < 0.2] = np.nan
    observed = {"F": np.eye(k, p), "V": np.zeros((k, k)), "A": rng.normal(size=k), "y": y}
    return model | observed | {"start": np.full(p, STATIONARY)}


def with_one_gap(model):
    """Columns without gaps take quicker ways through the kernels."""
    model["y"] = np.nan_to_num(model["y"], nan=0.5)
    model["y"][T - 2, 1] = np.nan
    return model


def with_random_walk(model):
    model["G"][:, 0] = np.eye(len(model["G"]))[0]
    model["G"][1, 1] = 0.5
    model["start"][0] = DIFFUSE
    model["W"][0, 1] = model["W"][1, 0] = 0.0
    return model


def with_varying_intercepts(rng, model):
    c = np.where(model["c"] != 0, rng.normal(size=(T, len(model["c"]))), 0)
    return model | {"A": rng.normal(size=(T, M)) + 0 * model["y"], "c": c}


def with_observed_factor(model):
    model["F"][0] = np.eye(len(model["G"]))[1]
    model["V"][0, 0] = 0
    return model


CASES = {
    "factors": factors,
    "lags": lambda rng: factors(rng, lags=3),
    "proper": lambda rng: with_proper_start(rng, factors(rng, lags=2)),
    "diffuse": lambda rng: factors(rng, start=ANCHORED),
    "a random walk": lambda rng: with_random_walk(factors(rng)),
    "coarse": lambda rng: with_coarse_column(factors(rng, lags=2, depth=5)),
    "intercepts": lambda rng: with_varying_intercepts(rng, factors(rng, depth=2)),
    "own errors": lambda rng: with_own_errors(rng, factors(rng)),
    "proper own errors": lambda rng: with_own_errors(rng, factors(rng), PROPER),
    "coarse own errors": lambda rng: with_own_errors(
        rng, with_coarse_column(factors(rng, depth=5))
    ),
    "an observed factor": lambda rng: with_observed_factor(factors(rng, lags=2)),
    "autoregression": autoregression,
    "one gap": lambda rng: with_one_gap(autoregression(rng)),
    "complete columns": lambda rng: with_one_gap(factors(rng, lags=2)),
    "complete own errors": lambda rng: with_own_errors(rng, with_one_gap(factors(rng))),
    "proper autoregression": lambda rng: with_proper_start(rng, autoregression(rng)),
    "coarse autoregression": lambda rng: with_coarse_column(autoregression(rng, depth=5), k=3),
}


def as_series(model, tape):
    """The series, in which every entry that may be unknown is an input of the tape."""
    arrays = {"y": model["y"]}
    for name in ("F", "G", "V", "W", "m0", "C0", "A", "c"):
        array = model[name]
        is_known = np.isin(array, (0, 1)) | np.isnan(array)
        if name == "F":
            is_known |= not model["V"].any()
        array = np.where(is_known, array.astype(object), tape.inputs(array))
        has_time = name in ("m0", "C0") or (name in "Ac" and array.ndim == 2)
        arrays[name] = array if has_time else array[None]
    return Series(dlm=None, position=(), arrays=arrays, start=model["start"])


def bound(model):
    memory = Memory(Tape())
    workspace = WideWorkspace(memory, as_series(model, memory.tape))
    memory.allocate()
    return workspace


def dense(model):
    """The log-likelihood, and the mean and covariance of θ_1..θ_T given the data."""
    F, G, W, start = (model[name] for name in ("F", "G", "W", "start"))
    p = len(G)
    c = np.broadcast_to(model["c"], (T, p))
    m0, C0 = model["m0"].copy(), model["C0"].copy()
    at = np.flatnonzero(start == STATIONARY)
    block = np.ix_(at, at)
    if len(at):
        C0[block] = linalg.solve_discrete_lyapunov(G[block], W[block])
        m0[at] = np.linalg.solve(np.eye(len(at)) - G[block], c[0, at])
    is_flat = np.isin(start, (DIFFUSE, ANCHORED))
    # θ = (I − shift ⊗ G)⁻¹ (drift + shocks), and a flat state's first shock is very wide.
    spread = np.linalg.inv(np.eye(T * p) - np.kron(np.eye(T, k=-1), G))
    first = G @ C0 @ G.T + W + np.diag(1e8 * is_flat)
    mean = spread @ np.r_[c[0] + G @ m0, c[1:].ravel()]
    cov = spread @ linalg.block_diag(first, *[W] * (T - 1)) @ spread.T

    is_seen = ~np.isnan(model["y"].ravel())
    H = np.kron(np.eye(T), F)[is_seen]
    S = H @ cov @ H.T + np.kron(np.eye(T), model["V"])[np.ix_(is_seen, is_seen)]
    e = (model["y"] - model["A"]).ravel()[is_seen] - H @ mean
    loglik = -0.5 * (np.linalg.slogdet(2 * np.pi * S)[1] + e @ np.linalg.solve(S, e))
    loglik += 0.5 * is_flat.sum() * np.log(2 * np.pi * 1e8)
    gain = np.linalg.solve(S, H @ cov).T
    return loglik, mean + gain @ e, cov - gain @ H @ cov


def run(task, rng=None):
    return call(table([task]), 0, rng or np.random.default_rng(0))


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood(name):
    model = CASES[name](np.random.default_rng(1))
    workspace = bound(model)
    expected, _, _ = dense(model)
    assert run(workspace.likelihood()) == pytest.approx(expected, abs=1e-5)
    assert workspace.solver.fields.inverses.all(), "the Kalman filter stood in"
    assert run(workspace.likelihood(stride=1)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_path(name):
    rng = np.random.default_rng(2)
    model = CASES[name](rng)
    workspace = bound(model)
    _, mean, cov = dense(model)
    theta = np.empty((T, len(model["G"])))
    tasks = table([workspace.draw_any_path(), workspace.write_path(theta)])
    draws = np.empty((3000, theta.size))
    for draw in draws:
        assert call(tasks, 0, rng) == call(tasks, 1, rng) == 0
        draw[:] = theta.ravel()
    assert workspace.solver.fields.inverses.all(), "the general smoother stood in"

    variances, axes = np.linalg.eigh(cov)
    is_free = variances > 1e-5
    scores = (draws - mean) @ axes
    assert np.abs(scores[:, ~is_free]).max(initial=0) < 1e-2
    z = scores[:, is_free] / np.sqrt(variances[is_free])
    errors = z.T @ z / len(z) - np.eye(z.shape[1])
    errors /= np.sqrt(1 + np.eye(z.shape[1]))
    assert np.abs(z.mean(0)).max() * np.sqrt(len(z)) < THRESHOLD
    assert np.abs(errors).max() * np.sqrt(len(z)) < THRESHOLD


def test_a_diffuse_start_is_flat_at_the_first_row_with_a_value():
    model = factors(np.random.default_rng(1), lags=1, start=ANCHORED)
    late = bound(model | {"y": np.r_[np.full((2, M), np.nan), model["y"]]})
    assert run(late.likelihood()) == pytest.approx(dense(model)[0], abs=1e-5)
    assert late.solver.fields.inverses.all(), "the Kalman filter stood in"


def test_few_unknown_values_need_few_entries_of_the_bands():
    assert len(bound(CASES["one gap"](np.random.default_rng(1))).solver.fields.wanted)


def test_the_filter_stands_in_where_a_variance_is_zero():
    model = factors(np.random.default_rng(3))
    workspace = bound(model)
    workspace.memory.registers[workspace.series.arrays["V"][0, 0, 0].index] = 0.0
    workspace.outputs["V"].view(workspace.memory.registers)[0, 0, 0] = 0.0
    model["V"][0, 0] = 0.0
    assert run(workspace.likelihood()) == pytest.approx(dense(model)[0], abs=1e-8)


def spoilt(name, index, value):
    def spoil(model):
        model[name][index] = value
        return model

    return spoil


@pytest.mark.parametrize(
    "spoil",
    [
        spoilt("V", ([0, 1], [1, 0]), 0.1),
        spoilt("G", (2, 0), 0.9),
        spoilt("G", (2, 1), 1.0),
        spoilt("c", 2, 0.5),
        spoilt("V", (0, 0), 0.0),
        spoilt("start", 0, DIFFUSE),
        spoilt("start", 3, PROPER),
    ],
)
def test_another_form_is_left_to_the_general_kernels(spoil):
    model = factors(np.random.default_rng(4), lags=2)
    assert find_form(as_series(model, Tape())) is not None
    assert find_form(as_series(spoil(model), Tape())) is None
