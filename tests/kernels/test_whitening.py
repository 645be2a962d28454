"""The whitened signal against one dense Gaussian."""

import numpy as np
import pytest
from scipy import linalg

from pymc_dlm._kernels.kalman.system import DIFFUSE, PROPER, STATIONARY, System, is_diffuse
from pymc_dlm._kernels.kalman.whitening import general as whitening
from pymc_dlm._kernels.kalman.whitening import scalar
from pymc_dlm._kernels.linalg.dense import LOG_2PI
from pymc_dlm._kernels.runtime.tasks import bind, call, table
from tests.dense import dense, first_row, random_model

GENERAL = whitening.factor_general, whitening.build_general, whitening.pull_general
SCALAR = scalar.factor_scalar, scalar.build_scalar, scalar.pull_scalar


def check(system, y, passes):
    """The data, with random variances, are the pseudo-observations."""
    rng = np.random.default_rng(0)
    T, m = y.shape
    first = first_row(y)
    h = rng.uniform(0.5, 2, y.shape)
    exact = dense(system._replace(V=np.eye(m) / h[:, None]), y)
    F = linalg.block_diag(*np.broadcast_to(system.F, (T, *system.F.shape[1:])))[first * m :]
    mean = F @ exact.mean.ravel() + np.broadcast_to(system.A, y.shape)[first:].ravel()

    white = whitening.empty_whitening(system, T, int(first), np.arange(len(system.start)))
    white.h[:], white.b[:] = (h * ~np.isnan(y)).ravel(), np.nan_to_num(h * y).ravel()
    tasks = [bind(task, white) for task in passes]

    def signal(z):
        white.z[:] = z
        call(table(tasks), 1, rng)
        return white.x[first * m :].copy()

    jacobian = call(table(tasks), 0, rng)
    N = len(white.z)
    np.testing.assert_allclose(signal(0), mean, atol=1e-7)
    R = np.transpose([signal(z) - mean for z in np.eye(N)])
    np.testing.assert_allclose(R @ R.T, F @ exact.cov @ F.T, atol=1e-6)
    white.force[:] = rng.normal(size=T * m)
    call(table(tasks), 2, rng)
    np.testing.assert_allclose(white.pulled, white.force[first * m :] @ R, atol=1e-6)

    # At any z, the density of z given them is the likelihood times a standard normal.
    z = rng.normal(size=N)
    signal(z)
    fit = -0.5 * np.nansum(LOG_2PI - np.log(h) + h * (y - white.x.reshape(T, m)) ** 2)
    shocks = z @ z - whitening.squared_shocks(white.u, system.start)
    flat_priors = LOG_2PI * is_diffuse(system.start).sum()
    assert jacobian + fit + 0.5 * (shocks + flat_priors) == pytest.approx(exact.loglik, abs=1e-6)
    white.z[:] = 0
    whitening.run_forward(white, True)
    np.testing.assert_allclose(white.z, z, atol=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_general(seed):
    check(*random_model(seed), GENERAL)


@pytest.mark.parametrize("start", [PROPER, DIFFUSE, STATIONARY])
def test_scalar(start):
    rng, one = np.random.default_rng(start), np.ones((1, 1, 1))
    y, A = rng.normal(size=(2, 9, 1))
    y[3] = np.nan
    prior = one[0, 0].copy(), 2 * one[0] * (start == PROPER)
    check(
        System(1.5 * one, 0.8 * one, one, one / 3, *prior, A, one[0] / 2, np.array([start])),
        y,
        SCALAR,
    )
