"""A V that holds only its diagonals, against one dense Gaussian and its finite differences."""

import numpy as np
import pytest
from hypothesis import given

from tests.dense import assert_draws_match, dense, random_model
from tests.kernels.test_kalman import (
    SMOOTHERS,
    assert_close,
    check_gradient,
    check_moments,
    draw_paths,
    examples,
    goes_steady,
    gradient,
    long_model,
    moments,
    seeds,
    widened,
)


def with_more_columns(system, y, seed):
    """Three more columns, with gaps of their own in a short series, and a diagonal V."""
    rng = np.random.default_rng(seed)
    T, p = len(y), len(system.start)
    more = rng.normal(size=(T, 3))
    more[np.isnan(y).all(1)] = np.nan
    if T < 20:
        more[rng.random(more.shape) < 0.2] = np.nan
    variances = rng.uniform(0.3, 2, (len(system.V), y.shape[1] + 3))
    if np.linalg.matrix_rank(system.W).min() == p:
        variances[:, -2] = 0.0
    F = np.concatenate([system.F, rng.normal(size=(len(system.F), 3, p))], axis=1)
    A = np.c_[system.A, rng.normal(size=(len(system.A), 3))]
    V = variances[..., None] * np.eye(variances.shape[1])
    return system._replace(F=F, V=V, A=A), np.c_[y, more]


def diagonals(V):
    return np.diagonal(V, 0, 1, 2)[..., None].copy()


def compact(system):
    return system._replace(V=diagonals(system.V))


def check_compact(system, y, tolerance=1e-8):
    check_moments(compact(system), y, tolerance, exact=dense(system, y))
    # Finite differences vouch for the gradient of the whole V, and that for every entry here.
    check_gradient(system, y)
    expected = gradient(system, y)
    expected["V"] = diagonals(expected["V"])
    for name, actual in gradient(compact(system), y).items():
        assert actual.shape == expected[name].shape
        assert_close(actual, expected[name], tolerance)


@examples(25)
@given(seeds)
def test_likelihood_moments_and_gradient(seed):
    check_compact(*with_more_columns(*random_model(seed), seed))


def test_the_steady_state():
    models = (with_more_columns(*long_model(seed), seed) for seed in range(20))
    system, y = next(x for x in models if goes_steady(*x))
    expected = gradient(system, y)
    expected["V"] = diagonals(expected["V"])
    for name, actual in gradient(compact(system), y).items():
        assert_close(actual, expected[name])
    assert_close(moments(compact(system), y)[0], dense(system, y).loglik)


@examples(15)
@given(seeds)
def test_a_wide_start(seed):
    system, y = with_more_columns(*random_model(seed), seed)
    system = widened(system, 1e8)
    expected = gradient(system, y)
    actual = gradient(compact(system), y)
    assert_close(actual["F"], expected["F"], 1e-6)
    assert_close(actual["V"], diagonals(expected["V"]), 1e-6)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@examples(3)
@given(seeds)
def test_joint_law_of_paths(smoother, seed):
    system, y = with_more_columns(*random_model(seed), seed)
    assert_draws_match(draw_paths(smoother, compact(system), y), dense(system, y))
