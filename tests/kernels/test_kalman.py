"""The filter, its gradient and the smoothers, against one dense Gaussian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_dlm._kernels.kalman.filtering.filter import run_filter
from pymc_dlm._kernels.kalman.filtering.filtered import CHECKPOINT_STRIDE, empty_filtered
from pymc_dlm._kernels.kalman.local_level import recursions as level
from pymc_dlm._kernels.kalman.simulation import paths
from pymc_dlm._kernels.kalman.simulation.dejong_shephard import dejong_shephard
from pymc_dlm._kernels.kalman.smoothing.gradient import add_gradient, gradient_workspace
from pymc_dlm._kernels.kalman.smoothing.second_moments import SecondMoments, smooth_variances
from pymc_dlm._kernels.kalman.system import (
    ANCHORED,
    DIFFUSE,
    PROPER,
    STATIONARY_VARIANCE,
    System,
    settle_start,
)
from tests.dense import Dense, assert_draws_match, dense, random_model

SMOOTHERS = {
    "ffbs": (paths.ffbs, level.level_ffbs),
    "durbin-koopman": (paths.durbin_koopman, level.level_durbin_koopman),
    "dejong-shephard": (dejong_shephard, level.level_dejong_shephard),
}
seeds = st.integers(0, 499)


def examples(n):
    return settings(max_examples=n, derandomize=True, deadline=None, database=None)


def settled(system):
    system = System._make(x.copy() for x in system)
    assert settle_start(system)
    return system


def assert_close(actual, expected, tolerance=1e-8):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * (1 + np.abs(expected).max()))


def moments(system, y):
    (T, m), p, system = y.shape, len(system.start), settled(system)
    out, path = empty_filtered(T, m, p, 1), paths.empty_path(T, m, p)
    loglik = run_filter(system, y, out)
    shapes = (0, p, p), (p, p), (0, m, m), (0, m, p), (0, p, p), (T, p, p)
    second = SecondMoments(*map(np.zeros, shapes), np.zeros((0, 2), np.int64))
    smooth_variances(system, out, second)
    assert paths.smooth_path(
        system, y, empty_filtered(T, m, p, CHECKPOINT_STRIDE), path.theta, path.w
    )
    return loglik, path.theta[1:], second.cov


def check_moments(system, y, tolerance=1e-8, exact=None):
    exact, (loglik, mean, cov) = exact or dense(system, y), moments(system, y)
    assert_close(loglik, exact.loglik, tolerance)
    assert_close(mean, exact.mean, tolerance)
    assert_close(cov, exact.marginal_cov, tolerance)


def gradient(system, y):
    (T, m), p = y.shape, len(system.start)
    into = System(*(np.zeros(x.shape) for x in system[:-1]), system.start)
    y_bar, entries = np.zeros(y.shape), np.argwhere(np.ones((p, p))).copy()
    add_gradient(settled(system), y, gradient_workspace(T, m, p, into), entries, into, y_bar)
    return into._asdict() | {"y": y_bar}


def check_gradient(system, y, tolerance=1e-5):
    """Each argument's derivative along a random direction, by differences of the dense answer."""
    rng, slopes = np.random.default_rng(0), gradient(system, y)
    arguments = system._asdict() | {"y": y}
    stationary, proper = system.start >= STATIONARY_VARIANCE, system.start == PROPER
    for name in (*System._fields[:-1], "y"):
        direction = rng.normal(size=arguments[name].shape)
        if name in ("V", "W", "C0"):
            # This form keeps a covariance's rank, and suits its scale.
            direction = arguments[name] @ (direction + direction.mT) @ arguments[name]
            direction /= 1 + np.abs(arguments[name]).max() * len(direction.T)
        if name == "C0":
            direction *= np.outer(proper, proper)
        if name == "G":
            direction *= 0.1 * ~np.outer(stationary, ~stationary)

        def loglik(h, name=name, direction=direction):
            *matrices, data = (arguments | {name: arguments[name] + h * direction}).values()
            return dense(System(*matrices), data).loglik

        h = 3e-4
        expected = (8 * (loglik(h) - loglik(-h)) - (loglik(2 * h) - loglik(-2 * h))) / (12 * h)
        actual = (slopes[name] * direction).sum()
        assert actual == pytest.approx(expected, rel=tolerance, abs=tolerance), name


def draw_paths(smoother, system, y, n=2500):
    (T, m), p, rng = y.shape, len(system.start), np.random.default_rng(1)
    out, path = (
        empty_filtered(T, m, p, CHECKPOINT_STRIDE if smoother == "durbin-koopman" else 1),
        paths.empty_path(T, m, p),
    )
    system, draws = settled(system), np.empty((n, T, p))
    for draw in draws:
        assert SMOOTHERS[smoother][0](rng, system, y, out, path)
        draw[:] = path.theta[1:]
    # The moves read the disturbances and the errors, not the states.
    theta, w, v = path
    shocks = theta[1:] - system.c - (system.G @ theta[:-1, :, None])[..., 0]
    shocks[0, system.start == DIFFUSE] = np.nan
    shocks[np.argmax(~np.isnan(y).all(1)), system.start == ANCHORED] = np.nan
    # Rounding in a singular covariance shows as its square root. Durbin and Koopman also draw a
    # start from its prior, and cancelling that costs digits.
    tolerance = 1e-6 * (1 + np.abs(theta).max()) + 1e-14 * np.sqrt(system.C0.max())
    assert_allclose(w[1:], shocks, atol=tolerance)
    assert_allclose(v, y - system.A - (system.F @ theta[1:, :, None])[..., 0], atol=tolerance)
    return draws


def long_model(seed):
    """Constant matrices and few gaps, so that the filter reaches its steady state."""
    system, y = random_model(seed, T=70)
    return system._replace(**{name: getattr(system, name)[:1] for name in "FGVW"}), y


def widened(system, factor):
    return system._replace(C0=factor * system.C0)


def scalar_system(V, W, C0, G=1.0, m0=1.0):
    F, G, V, W = (np.full((1, 1, 1), x) for x in (1.0, G, V, W))
    start, zero = np.array([DIFFUSE if np.inf == C0 else PROPER]), np.zeros((1, 1))
    return System(F, G, V, W, np.array([m0]), zero + np.nan_to_num(C0, posinf=0), zero, zero, start)


def level_data(T=60):
    y = np.random.default_rng(2).normal(size=T).cumsum()
    y[[0, 1, T - 15, T - 14, T - 1]] = np.nan
    return y


@examples(150)
@given(seeds)
def test_likelihood_and_smoothed_moments(seed):
    check_moments(*random_model(seed))


def test_a_state_that_is_barely_observed_directly_keeps_its_digits():
    G, V, W = np.array([[[1.0, 1], [0, 1]]]), np.ones((1, 1, 1)), 0.1 * np.eye(2)[None]
    rest = np.zeros(2), np.zeros((2, 2)), np.zeros((1, 1)), np.zeros((1, 2)), np.full(2, DIFFUSE)
    y = np.random.default_rng(0).normal(size=(12, 1))
    check_moments(System(np.array([[[1, 1e-8]]]), G, V, W, *rest), y)


@examples(50)
@given(seeds)
def test_gradient(seed):
    check_gradient(*random_model(seed))


@pytest.mark.parametrize("smoother", SMOOTHERS)
@examples(20)
@given(st.integers(0, 199))
def test_joint_law_of_paths(smoother, seed):
    system, y = random_model(seed)
    assert_draws_match(draw_paths(smoother, system, y), dense(system, y))


def test_paths_with_the_right_margins_alone_are_noticed():
    system, y = scalar_system(1.0, 0.5, np.inf), level_data(20)[:, None]
    draws = np.random.default_rng(0).permuted(draw_paths("ffbs", system, y), axis=0)
    with pytest.raises(AssertionError):
        assert_draws_match(draws, dense(system, y))


def goes_steady(system, y):
    out = empty_filtered(*y.shape, len(system.start), 1)
    run_filter(settled(system), y, out)
    return out.steady.sum() > 20


def test_long_series_in_the_steady_state():
    steady = [model for model in map(long_model, range(20)) if goes_steady(*model)][:4]
    assert len(steady) == 4
    for system, y in steady:
        check_moments(system, y)
        check_gradient(system, y)
    for smoother, (system, y) in zip(SMOOTHERS, steady, strict=False):
        assert_draws_match(draw_paths(smoother, system, y, 1000), dense(system, y))


@examples(25)
@given(seeds)
def test_wide_start(seed):
    system, y = random_model(seed)
    # The dense answer itself loses six digits here, and twice that in its covariances.
    system = widened(system, 1e6)
    exact, (loglik, mean, _) = dense(system, y), moments(system, y)
    assert_close(loglik, exact.loglik, 1e-6)
    assert_close(mean, exact.mean, 1e-6)
    check_gradient(system, y, 1e-3)


def trend_and_season(C0):
    G = np.zeros((4, 4))
    G[:2, :2], G[2:, 2:] = [[1, 1], [0, 1]], [[-1, -1], [1, 0]]
    F, V, W = np.array([[[1.0, 0, 1, 0]]]), np.ones((1, 1, 1)), np.diag([0, 0.1, 0.3, 0])[None]
    start = np.full(4, PROPER if C0 else DIFFUSE)
    zeros = np.zeros((1, 4))
    return System(F, G[None], V, W, zeros[0], C0 * np.eye(4), np.zeros((1, 1)), zeros, start)


@pytest.mark.parametrize("C0", [1e12, 1e20])
def test_very_wide_start_tends_to_the_diffuse_one(C0):
    wide, diffuse, y = trend_and_season(C0), trend_and_season(0.0), level_data(24)[:, None]
    exact = dense(diffuse, y)
    exact.loglik -= 2 * np.log(2 * np.pi * C0)
    check_moments(wide, y, exact=exact)
    for name in ("V", "W", "y"):
        assert_close(gradient(wide, y)[name], gradient(diffuse, y)[name])
    for smoother in SMOOTHERS:
        assert_draws_match(draw_paths(smoother, wide, y, 1500), exact)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_explosive_transition(smoother):
    """The prior's variance reaches 1e57, so the answer comes from the path's precision matrix."""
    G, V, W, y = 3.0, 1.0, 0.5, level_data()
    seen = ~np.isnan(y)
    shocks = (np.eye(len(y)) - G * np.eye(len(y), k=-1))[1:]
    precision = shocks.T @ shocks / W + np.diag(seen / V)
    mean = np.linalg.solve(precision, np.nan_to_num(y) / V)
    squares = np.nansum((y - mean) ** 2) / V + ((shocks @ mean) ** 2).sum() / W
    log_det = seen.sum() * np.log(V) + len(shocks) * np.log(W) + np.linalg.slogdet(precision)[1]
    loglik = -0.5 * ((seen.sum() - 1) * np.log(2 * np.pi) + log_det + squares)
    exact, system = (
        Dense(loglik, mean[:, None], np.linalg.inv(precision)),
        scalar_system(V, W, np.inf, G),
    )
    check_moments(system, y[:, None], exact=exact)
    assert_draws_match(draw_paths(smoother, system, y[:, None]), exact)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_long_straight_line(smoother):
    """The data leave the slope 1e-10 of its filtered variance, and time magnifies that again."""
    T, system = 8000, trend_and_season(0.0)
    system = System(
        *(system.F[..., :2].copy(), system.G[:, :2, :2].copy(), system.V, np.zeros((1, 2, 2))),
        *(np.zeros(2), np.zeros((2, 2)), system.A, np.zeros((1, 2)), system.start[:2]),
    )
    y, X = np.random.default_rng(0).normal(size=(T, 1)), np.c_[np.ones(T), np.arange(T) / T]
    ends = X[[0, -1]] @ np.linalg.pinv(X)
    draws = draw_paths(smoother, system, y, 200)[:, [0, -1], 0]
    assert_draws_match(draws, Dense(0.0, ends @ y, ends @ ends.T))


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize(
    "changes",
    [
        {"V": np.zeros((1, 1, 1))},
        {"W": np.zeros((1, 4, 4))},
        {"W": np.outer([1, 0.5, -1, 0], [1, 0.5, -1, 0])[None]},
        {"C0": np.ones((4, 4)), "start": np.full(4, PROPER)},
        {"V": np.zeros((1, 1, 1)), "start": np.full(4, PROPER)},
    ],
    ids=["V = 0", "W = 0", "W of rank one", "C0 of rank one", "V = 0 and C0 = 0"],
)
def test_singular_covariances(changes, smoother):
    system, y = trend_and_season(0.0)._replace(**changes), level_data(24)[:, None]
    check_moments(system, y)
    assert_draws_match(draw_paths(smoother, system, y, 1500), dense(system, y))


levels = pytest.mark.parametrize(
    ("V", "W", "C0"),
    [
        (V, W, C0)
        for V, W in ((1.0, 0.5), (0.0, 1.0), (1.0, 0.0), (0.01, 3.0))
        for C0 in (np.inf, 3.0, 0.0)
    ],
)


@levels
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_joint_law_of_level_paths(smoother, V, W, C0):
    y, rng = level_data(), np.random.default_rng(3)
    path, draws = level.empty_level_path(len(y)), np.empty((2500, len(y)))
    for draw in draws:
        assert SMOOTHERS[smoother][1](rng, y, V, W, 1.0, C0, path)
        draw[:] = path.base + path.offset[1:]
    assert_allclose(path.w, np.diff(path.offset), atol=1e-10)
    assert_allclose(path.v, y - draws[-1], atol=1e-10)
    assert_draws_match(draws, dense(scalar_system(V, W, C0), y[:, None]))


@levels
def test_level_likelihood_and_gradient(V, W, C0):
    y, system = level_data(), scalar_system(V, W, C0)
    exact, general = dense(system, y[:, None]).loglik, gradient(system, y[:, None])
    assert_close(level.level_loglik(y, V, W, 1.0, C0), exact)
    assert_close(moments(system, y[:, None])[0], exact)
    scaled, P, y_bar = np.zeros((3, len(y)))
    result = level.level_gradient(y, V, W, 1.0, C0, scaled, P, y_bar)
    assert_close(result, [exact, *(general[name].item() for name in ("V", "W", "m0", "C0"))])
    assert_close(y_bar, general["y"][:, 0])


@examples(60)
@given(st.floats(-12, 12), st.floats(-8, 8), st.integers(1, 3000), st.booleans())
def test_general_and_scalar_filters_agree(log_V, log_ratio, T, is_diffuse):
    V, W, rng = 10**log_V, 10 ** (log_V + log_ratio), np.random.default_rng(T)
    y = rng.normal(0, W**0.5, T).cumsum() + rng.normal(0, V**0.5, T)
    y[1:][rng.random(T - 1) < 0.01] = np.nan
    C0 = np.inf if is_diffuse else 10 * V
    general = run_filter(scalar_system(V, W, C0, m0=0.0), y[:, None], empty_filtered(0, 1, 1, 1))
    assert_close(general, level.level_loglik(y, V, W, 0.0, C0))
