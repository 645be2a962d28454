"""Each way of whitening a regression, against the likelihood of one dense Gaussian."""

import numpy as np
import pytest

from pymc_dlm._kernels.kalman.filtering.filtered import empty_filtered
from pymc_dlm._kernels.kalman.system import DIFFUSE, PROPER, System
from pymc_dlm._kernels.moves import pooled_columns as columns
from pymc_dlm._kernels.runtime.tasks import bind, call, table
from tests.dense import dense, random_model

# These fill more than one vector.
J = 9
WIDTH = 16


def whiten(function, fields):
    task = bind(function, fields)
    assert np.isfinite(call(table([task]), 0, np.random.default_rng(0)))
    return fields.E


def check(E, system, y, **slopes):
    """E must give the change in the log-likelihood for any coefficients."""
    at_zero = dense(system, y).loglik
    for b in np.random.default_rng(0).normal(size=(3, J)):
        moved = {name: getattr(system, name) + np.tensordot(b, x, 1) for name, x in slopes.items()}
        expected = dense(system._replace(**moved), y).loglik - at_zero
        change = 0.5 * (E[:, J] @ E[:, J] - ((E[:, J] - E[:, :J] @ b) ** 2).sum())
        assert change == pytest.approx(expected, rel=1e-6, abs=1e-6)


def design(A):
    return np.pad(A[..., 0].T, [(0, 0), (0, WIDTH - J)]).copy()


@pytest.mark.parametrize("seed", range(60))
def test_any_core(seed):
    system, y = random_model(seed)
    (T, m), p = y.shape, len(system.start)
    rng = np.random.default_rng(seed)
    shapes = {"A": (T, m), "c": (1, p), "m0": (p,)}
    slopes = {name: rng.normal(size=(J, *shape)) for name, shape in shapes.items()}
    common = {"system": system, "y": y, "filtered": empty_filtered(T, m, p, T), "J": J}
    fields = columns.FilterColumns(**common, **slopes, E=np.ones((T * m, WIDTH)))
    check(whiten(columns.whiten_by_filters, fields), system, y, **slopes)
    if m == 1 and len(system.G) == 1:
        common["filtered"] = empty_filtered(T, m, p, T)
        fields = columns.GainColumns(**common, X=design(slopes["A"]), E=np.ones((T + p, WIDTH)))
        check(whiten(columns.whiten_by_gains, fields), system, y, A=slopes["A"])


@pytest.mark.parametrize(("V", "W"), [(1.5, 0.3), (0.0, 0.3), (1.5, 0.0)])
@pytest.mark.parametrize("C0", [2.0, np.inf])
def test_a_level(V, W, C0):
    rng = np.random.default_rng(0)
    y, A = rng.normal(size=(2, 15, 1))
    y[[0, 1, 6, 14]] = np.nan
    slopes = rng.normal(size=(J, 15, 1))
    one = np.ones((1, 1, 1))
    system = System(
        F=one,
        G=one,
        V=V * one,
        W=W * one,
        m0=np.array([0.7]),
        C0=np.full((1, 1), C0 if np.isfinite(C0) else 0.0),
        A=A,
        c=np.zeros((1, 1)),
        start=np.array([PROPER if np.isfinite(C0) else DIFFUSE]),
    )
    fields = columns.LevelColumns(
        y=y,
        A=A,
        parameters=np.array([V, W, 0.7, C0]),
        X=design(slopes + 0 * y),
        J=J,
        E=np.ones((15, WIDTH)),
        levels=np.ones((1, WIDTH)),
    )
    check(whiten(columns.whiten_by_level, fields), system, y, A=slopes)
