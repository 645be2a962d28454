"""The rank-one recursions, the split into a regression, and a G that is mostly an identity."""

import numpy as np
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._kernels.kalman.filtering.filter import run_filter
from pymc_dlm._kernels.kalman.filtering.filtered import CAREFUL, KEPT, empty_filtered
from pymc_dlm._kernels.kalman.simulation.paths import empty_path, smooth_path
from pymc_dlm._kernels.linalg.sparse import corner_of, empty_sparse, sparsify
from pymc_dlm._kernels.runtime.tasks import call, table
from pymc_dlm._model.splitting import find_parts
from pymc_dlm._model.workspaces import GeneralWorkspace, SplitWorkspace
from pymc_dlm._posterior.fit import Fit
from tests.dense import assert_draws_match, dense
from tests.fits import assert_moments
from tests.kernels.test_kalman import check_gradient, check_moments, draw_paths, moments, settled


def series(T, gaps=()):
    rng = np.random.default_rng(T)
    y = rng.normal(0, 0.3, T).cumsum() + 3 * np.sin(np.arange(T) / 2) + rng.normal(size=T)
    y[list(gaps)] = np.nan
    return y


def bound(parts, y, V=1.0, kind=GeneralWorkspace, **options):
    with pm.Model() as model:
        dlm.Structural("y", parts, V, observed=y, **options)
    fit = Fit(None, model, None)
    space = kind(fit.memory, *fit.series())
    fit.memory.allocate()
    return space


def arrays(*arguments, **options):
    system, y, _, _ = bound(*arguments, **options).packed().fields
    return settled(system), y


def filtered(system, y, careful):
    """The log-likelihood, and whether the rank-one recursions gave it."""
    out = empty_filtered(0, 1, len(system.start), 1)
    out.info[CAREFUL] = careful
    return run_filter(system, y, out), out.info[KEPT] < len(y)


SEASONS = dlm.Trend(0.1, 1e-4) + dlm.Seasonal(12, 0.01)
WAVES = dlm.Level(0.1) + dlm.Fourier(48, 6, 1e-3) + dlm.Fourier(336, 6, 1e-4, name="week")
# (components, y, V)
CASES = {
    "seasons": (SEASONS, series(500), 1.0),
    "gaps at both ends": (SEASONS, series(500, [0, 1, 498, 499]), 1.0),
    "52 seasons": (dlm.Trend(0.1, 1e-6) + dlm.Seasonal(52, 1e-3), series(800), 1.0),
    "a long period": (WAVES + dlm.AR(0.8, 0.5), series(3000), 0.1),
    "nearly a unit root": (SEASONS + dlm.AR(0.9999, 0.5), series(1000), 1.0),
    "no state noise": (dlm.Trend(0, 0) + dlm.Seasonal(7, 0), series(30_000), 1.0),
    "no observation noise": (SEASONS + dlm.ARMA([0.5, 0.2], 0.9, 1.0), series(1000), 0.0),
    "an explosive cycle": (dlm.Trend(0.1, 0) + dlm.Cycle(9, 1.2, 0.1), series(600), 1.0),
    "small units": (dlm.Trend(1e-13, 0) + dlm.Seasonal(7, 1e-14), 1e-6 * series(600), 1e-12),
    "far from the data": (WAVES, 1e3 * series(2000), 1e-4),
    "a wide start": (dlm.Trend(0.1, 0, C0=1e7) + dlm.Seasonal(7, 0.1, C0=1e7), series(600), 1.0),
    "a gap in the middle": (SEASONS, series(500, [250]), 1.0),
}
MAY_DECLINE = {"far from the data", "a wide start", "a gap in the middle"}


@pytest.mark.parametrize("name", CASES)
def test_the_rank_one_likelihood_and_means(name):
    system, y = arrays(*CASES[name])
    (quick, is_used), (full, _) = filtered(system, y, 0), filtered(system, y, 1)
    assert is_used or name in MAY_DECLINE
    assert quick == pytest.approx(full, abs=1e-8 * len(y), rel=1e-9)
    (T, _), p, means = y.shape, len(system.start), []
    for stride in (1, 16):
        path = empty_path(T, 1, p)
        assert smooth_path(system, y, empty_filtered(T, 1, p, stride), path.theta, path.w)
        means.append(path.theta[1:])
    np.testing.assert_allclose(*means, rtol=0, atol=1e-6 * np.nanstd(y))


def test_the_recursions_decline_a_change_of_higher_rank():
    system, y = arrays(dlm.Trend(0, 0, C0=1) + dlm.Seasonal(7, 0, C0=1), series(200))
    assert not filtered(system, y, 0)[1]


def test_the_recursions_against_a_dense_gaussian():
    parts = dlm.Trend(0.1, 0.01) + dlm.Seasonal(3, 0.2) + dlm.AR(0.6, 0.3)
    system, y = arrays(parts, series(40, [0, 39]), A=np.arange(40.0) ** 0.5, time_varying="A")
    assert filtered(system, y, 0)[1]
    assert filtered(system, y, 0)[0] == pytest.approx(dense(system, y).loglik, abs=1e-8)
    check_moments(system, y)
    check_gradient(system, y)
    assert_draws_match(draw_paths("durbin-koopman", system, y), dense(system, y))


X = np.random.default_rng(1).normal(size=(300, 20))
GAPS = [0, 5, 6, 40, 170, 299]
PATCHY = np.where(np.isin(np.arange(300), GAPS)[:, None], np.nan, X)
DAMPED = dlm.Trend(0.1, 0.01, 0.8) + dlm.Seasonal(12, 0.1)
WIDE = dlm.Trend(0.1, 0, m0=5, C0=1e8) + dlm.Seasonal(4, 0.1, C0=2)
# (components, y); the last two hand over to the whole filter.
SPLITS = {
    "gaps": (SEASONS, series(300, GAPS)),
    "regressors": (SEASONS + dlm.Regression(X[:, :8]), series(300)),
    "both, missing together": (SEASONS + dlm.Regression(PATCHY), series(300, GAPS)),
    "proper coefficients": (SEASONS + dlm.Regression(X, m0=0.3, C0=0.1), series(300, GAPS)),
    "an anchored core": (DAMPED + dlm.Regression(X), series(300, [0, 1, 2, 90])),
    "a wide start": (WIDE + dlm.Regression(X), series(300, GAPS)),
    "a drifting coefficient": (dlm.Level(0.1) + dlm.Regression(X, np.eye(20)[0]), series(300)),
    "a late regressor": (
        SEASONS + dlm.Regression(X * (np.arange(300) > 270)[:, None]),
        series(300),
    ),
    "a huge effect": (SEASONS + dlm.Regression(X), series(300) + 1e7 * X[:, 0]),
    "nearly collinear": (SEASONS + dlm.Regression(X[:, :1] + 1e-5 * X), series(300)),
}


def value(task):
    return call(table([task]), 0, np.random.default_rng(0))


@pytest.mark.parametrize("name", SPLITS)
def test_the_split_likelihood(name):
    space = bound(*SPLITS[name], kind=SplitWorkspace)
    system, y, whole, _ = space.packed(False).fields
    loglik = value(space.likelihood())
    # The whole filter notes its last time when it runs.
    assert bool(whole.info[KEPT]) == (name in ("a huge effect", "nearly collinear"))
    assert loglik == pytest.approx(filtered(settled(system), y, 1)[0], abs=1e-6)


@pytest.mark.parametrize("name", [name for name in SPLITS if name != "nearly collinear"])
def test_the_split_path(name):
    space = bound(*SPLITS[name], kind=SplitWorkspace)
    (system, y, _, path), rng = space.packed().fields, np.random.default_rng(0)
    tasks, draws = table([space.draw_any_path()]), []
    for _ in range(1000):
        assert call(tasks, 0, rng) == 0
        draws.append(path.theta[1:].copy())
    shocks = path.theta[2:] - path.theta[1:-1] @ system.G[0].T
    np.testing.assert_allclose(np.nan_to_num(path.w[2:] - shocks), 0, atol=1e-6)
    check = np.array([0, 1, 2, 3, 40, 170, 298, 299])
    _, mean, cov = moments(system, y)
    assert_moments(np.array(draws)[:, check], mean[check], np.diagonal(cov[check], 0, 1, 2))


def test_the_split_path_is_a_joint_draw():
    parts = dlm.Level(0.2) + dlm.Seasonal(3, 0.1) + dlm.Regression(X[:30, :14], m0=1, C0=0.5)
    with pm.Model():
        dlm.Structural("y", parts, 1.0, observed=series(30, [0, 7]))
        draws = dlm.sample_states(None, draws=4000, random_seed=0)[0].to_numpy()
    space = bound(parts, series(30, [0, 7]))
    assert find_parts(space.series)
    assert_draws_match(draws, dense(*space.packed().fields[:2]))


@pytest.mark.parametrize(
    ("G", "corner"),
    [
        (np.eye(3), 0),
        (np.zeros((3, 3)), 3),
        (np.diag([0.5, 1, 1]), 1),
        (np.diag([1, 0, 1]), 2),
        ([[1, 1, 0], [0, 1, 0], [0, 0, 1]], 2),
        ([[1, 0, 1], [0, 1, 0], [0, 0, 1]], 3),
        ([[1, 0, 0], [0, 1, 0], [1, 0, 1]], 3),
    ],
)
def test_the_corner_holds_all_that_is_not_an_identity(G, corner):
    sparse = empty_sparse(3)
    sparsify(np.array(G, float), sparse)
    assert corner_of(sparse, 3) == corner


@pytest.mark.parametrize("varies", [False, True])
def test_a_small_corner_gives_the_dense_moments(varies):
    parts = dlm.Trend(0.1, 0.01, 0.8, "state", C0=["diffuse", 1, 1]) + dlm.Waves(6, 3, 0.02)
    system, y = arrays(parts, series(40, [5, 6]))
    if varies:
        G, rng = np.tile(np.eye(8), (40, 1, 1)), np.random.default_rng(0)
        for t in range(40):
            G[t, : t % 7, : t % 7] += 0.1 * rng.normal(size=(t % 7, t % 7))
        system = system._replace(G=G)
    check_moments(system, y)
