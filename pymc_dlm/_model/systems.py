"""Artificial systems, with which the Kalman filter does more than filter a user's model."""

import numpy as np

from .._kernels.kalman.system import PROPER, System, is_diffuse
from .._kernels.runtime.jit import Array, Indices


def idle_state(m: int) -> dict[str, Array]:
    """F, G, W, m0, C0 and c for one state that stays at zero, under m observed columns.

    The kernels need at least one state. With this one, y_t is A_t plus noise of covariance V_t.
    """
    return {
        "F": np.zeros((1, m, 1)),
        "G": np.zeros((1, 1, 1)),
        "W": np.zeros((1, 1, 1)),
        "m0": np.zeros(1),
        "C0": np.zeros((1, 1)),
        "c": np.zeros((1, 1)),
    }


def idle_start() -> Indices:
    """The `start` that goes with `idle_state`."""
    return np.array([PROPER], np.int64)


def diffuse_or_proper(start: Indices) -> Indices:
    """`start`, with each state that is not diffuse taking its start from m0 and C0 as given."""
    return np.where(is_diffuse(start), start, PROPER)


def regression_on_start(F: Array, G: Array, start: Indices) -> System:
    """One series in which only the diffuse starting values are unknown, and V is the identity.

    The filter then runs a regression on those values. Whether the data identify them depends on F,
    G and the gaps alone, so it is the same here as in the whole model.
    """
    m, p = F.shape[-2:]
    return System(
        F=F,
        G=G,
        V=np.ones((1, m, 1)),
        W=np.zeros((1, p, p)),
        m0=np.zeros(p),
        C0=np.zeros((p, p)),
        A=np.zeros((1, m)),
        c=np.zeros((1, p)),
        start=diffuse_or_proper(start),
    )
