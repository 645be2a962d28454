"""Input past a limit is refused before anything of its size is made."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_dlm as dlm


def ones(*shape):
    """An array that takes no memory until it is copied."""
    return np.broadcast_to(1.0, shape)


def long_regression():
    T = 4000
    parts = dlm.Seasonal(400, 1.0) + dlm.Regression(ones(T))
    dlm.Structural("y", parts, 1.0, observed=ones(T))


TOO_LARGE = {
    "states": lambda: dlm.DLM.dist(ones(3000), ones(3000, 3000), 1, 1, steps=5),
    "columns": lambda: dlm.DLM.dist(ones(10**7, 1), 1, 1, 1, steps=5),
    "changing G": lambda: dlm.DLM.dist(ones(400), ones(4000, 400, 400), 1, 1, time_varying="G"),
    "changing W": lambda: dlm.DLM.dist(ones(300), np.eye(300), 1, ones(6000), time_varying="W"),
    "changing V": lambda: dlm.DLM.dist(ones(300, 1), 1, ones(6000), 1, time_varying="V"),
    "filter": lambda: dlm.kalman_filter(ones(5), ones(3000), ones(3000, 3000), 1, 1),
    "lags": lambda: dlm.AR(ones(200_000), 1.0),
    "regressors": lambda: dlm.Regression(ones(2000, 3000)),
    "times": long_regression,
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_refusal_takes_little_memory(name):
    tracemalloc.start()
    try:
        with pm.Model(), pytest.raises(ValueError, match="the limit is"):
            TOO_LARGE[name]()
        assert tracemalloc.get_traced_memory()[1] < 12e6
    finally:
        tracemalloc.stop()
