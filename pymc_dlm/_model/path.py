"""The state path as a variable of the model.

Where W is singular, some states follow from the others, and the path's density is that of the free
ones. A transform then rebuilds the rest, so that a sampler such as NUTS stays on the support. It
keeps the variable's shape by giving each unused entry a standard normal density of its own.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from .._graph.tracer import Examples, is_fixed
from .._kernels.kalman.batch import GIVEN_PATH, PATH
from .._kernels.kalman.system import ANCHORED, DIFFUSE, PROPER, STATIONARY_VARIANCE
from .._kernels.linalg.dense import LOG_2PI
from .._kernels.linalg.factors import factor_to_rank
from .._kernels.runtime.jit import Array
from .observations.gaussian import Observation
from .ops import Recursion, over_series
from .variable import (
    DETERMINED,
    FREE,
    FREE_AT_ANCHOR,
    Inputs,
    anchor_marks,
    determined_states,
    read_inputs,
    released_at,
    setting,
)


def zero_pivots(cov: Array) -> Any:
    """For matrices (..., n, n): which rows are combinations of the rows before them."""
    variances = np.diagonal(cov, 0, -2, -1)
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return variances == 0
    pivots, U = np.empty(cov.shape[:-1]), np.empty(cov.shape[-2:])
    for i in np.ndindex(cov.shape[:-2]):
        factor_to_rank(np.array(cov[i], order="C"), np.zeros(len(U)), U, pivots[i])
    return pivots <= 1e-10 * variances


def _released(cov: Any, flat: Any) -> Any:
    """A covariance with unit variances standing in for flat states."""
    return cov * np.outer(~flat, ~flat) + np.diag(1.0 * flat)


def _first_covariance(G: Any, W: Any, C0: Any, flat: Any) -> Any:
    """The covariance of θ_1."""
    G = G[..., 0, :, :]
    return _released(G @ C0 @ G.mT + W[..., 0, :, :], flat)


def start_with_true_rank(G: Array, W: Array, C0: Array, start: Any) -> Array:
    """C0 with a few terms of its stationary part, which are enough to give it its rank."""
    stationary = start >= STATIONARY_VARIANCE
    G, term = G[..., 0, :, :], W[..., 0, :, :] * np.outer(stationary, stationary)
    for _ in range(stationary.sum()):
        C0, term = C0 + term * np.outer(stationary, stationary), G @ term @ G.mT
    return C0


def _determined_rows(G: Array, W: Array, C0: Array, start: Any, flat: Any) -> Any:
    """(times, p): the states that the others fix, if those marked `flat` are so at that time."""
    first = zero_pivots(_first_covariance(G, W, C0, flat | (start == DIFFUSE)))
    later = zero_pivots(_released(W, flat))
    first, later = first.reshape(-1, 1, first.shape[-1]), later.reshape(-1, *later.shape[-2:])
    if (first != first[0]).any() or (later != later[0]).any():
        raise ValueError("states= needs W and C0 to be singular in the same way for all series.")
    return np.vstack([first[0], later[0, 1:] if later.shape[1] > 1 else later[0]])


def find_determined(inputs: Inputs) -> Array:
    """The rows that `determined_states` reads."""
    G, W, C0 = map(Examples(), (inputs.G, inputs.W, inputs.C0))
    start = inputs.start
    C0, anchored = start_with_true_rank(G, W, C0, start), start == ANCHORED
    at_anchor = _determined_rows(G, W, C0, start, anchored)
    if at_anchor[0].any() and (start >= STATIONARY_VARIANCE).any():
        raise ValueError(
            "states= cannot combine a stationary start with a singular covariance at time 1. "
            "Leave it out, and call sample_states after the fit."
        )
    elsewhere = _determined_rows(G, W, C0, start, anchored & False)
    rows = np.where(at_anchor, DETERMINED, np.where(elsewhere, FREE_AT_ANCHOR, FREE))
    return rows[:2] if (rows[1:] == rows[1]).all() else rows


def _projection(cov: Any, free: Any, is_aligned: bool) -> Any:
    """M, such that a deviation with this covariance is M times its own free entries."""
    identity = np.eye(cov.type.shape[-1])
    keep = pt.as_tensor_variable(free)[..., None] * identity
    return keep if is_aligned else cov @ keep @ pt.linalg.inv(keep @ cov @ keep + identity - keep)


class FreeStates(Transform):
    """From the free states, and unused entries in place of the others, to the whole path.

    `is_aligned` says that the determined states get no noise at all, which spares an inverse.
    """

    name = "free"

    def __init__(self, is_vector: bool, is_aligned: bool) -> None:
        self.is_vector, self.is_aligned, self.ndim_supp = is_vector, is_aligned, 2 - is_vector

    def _unused(self, parameters: Any) -> Any:
        unused = determined_states(read_inputs(parameters[2:]))
        return unused[..., 0] if self.is_vector else unused

    def forward(self, value: Any, *parameters: Any) -> Any:
        return pt.switch(self._unused(parameters), 0.0, value)

    def log_jac_det(self, value: Any, *parameters: Any) -> Any:
        terms = pt.switch(self._unused(parameters), -0.5 * (LOG_2PI + value**2), 0.0)
        return terms.sum(tuple(range(-self.ndim_supp, 0)))

    def backward(self, value: Any, *parameters: Any) -> Any:
        inputs = read_inputs(parameters[2:])
        G, c, z = inputs.G, inputs.c, value[..., None] if self.is_vector else value
        W, rows, start = inputs.W, setting(inputs, "states"), setting(inputs, "start")
        free, flat = 1.0 * ~determined_states(inputs), anchor_marks(inputs)
        if flat is not None:
            G, W, start = released_at(flat, G, W, start)
        is_steady = flat is None and len(rows) == 2
        M = _projection(W, 1.0 * (rows[1:] == FREE) if is_steady else free, self.is_aligned)
        b = c + (M * (z - c)[..., None, :]).sum(-1)
        first = z[..., 0, :]
        if (rows[0] == DETERMINED).any() or (flat is not None and (rows[0] != FREE).any()):
            cov = _first_covariance(G, W, inputs.C0, start != PROPER)
            mean = c[..., 0, :] + (G[..., 0, :, :] * inputs.m0[..., None, :]).sum(-1)
            M_first = _projection(cov, free[..., 0, :], False)
            first = mean + (M_first * (first - mean)[..., None, :]).sum(-1)
        b = b[..., 0, :].set(first)
        theta = over_series(Recursion("recurse"), [b, G - M @ G], [2, 3])
        return pt.specify_shape(theta[..., 0] if self.is_vector else theta, value.type.shape)


def split_at_path(inputs: Inputs, is_vector_path: bool) -> tuple[Inputs, Inputs, Any]:
    """The inputs of the path, those of the observations but for the path, and a transform."""
    determined = find_determined(inputs)
    m, p = Examples().shape(inputs.F)[-2:]
    none = np.zeros((1, m))
    path = inputs._replace(
        # F and A only place a diffuse start and the support point.
        F=inputs.F if is_fixed(inputs.F) else np.zeros((1, m, p)),
        A=inputs.A if is_fixed(inputs.A) else none,
        V=np.zeros((1, m, m)),
        observation=Observation(),
        states=determined,
        form=inputs.form._replace(role=PATH, is_vector=is_vector_path),
    )
    zeros = np.zeros((1, p, p))
    given = inputs._replace(
        G=zeros,
        W=zeros,
        m0=zeros[0, 0],
        C0=zeros[0],
        c=zeros[:, 0],
        form=inputs.form._replace(role=GIVEN_PATH),
    )
    if (determined == FREE).all():
        return path, given, None
    W = Examples()(inputs.W)
    is_aligned = np.array_equal(zero_pivots(W), np.diagonal(W, 0, -2, -1) == 0)
    return path, given, FreeStates(is_vector_path, is_aligned)
