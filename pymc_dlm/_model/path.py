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
from .._kernels.batch import GIVEN_PATH, PATH
from .._kernels.jit import Array
from .._kernels.linalg import LOG_2PI, factor_to_rank
from .._kernels.system import DIFFUSE, STATIONARY_VARIANCE, System
from .ops import Recursion, over_series
from .variable import Inputs, determined_states, setting


def zero_pivots(cov: Array) -> Any:
    """For matrices (..., n, n): which rows are combinations of the rows before them."""
    variances = np.diagonal(cov, 0, -2, -1)
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return variances == 0
    pivots, U = np.empty(cov.shape[:-1]), np.empty(cov.shape[-2:])
    for i in np.ndindex(cov.shape[:-2]):
        factor_to_rank(np.array(cov[i], order="C"), np.zeros(len(U)), U, pivots[i])
    return pivots <= 1e-10 * variances


def _first_covariance(G: Any, W: Any, C0: Any, start: Any) -> Any:
    """The covariance of θ_1, with unit variances standing in for diffuse states."""
    G, proper = G[..., 0, :, :], start != DIFFUSE
    return (G @ C0 @ G.mT + W[..., 0, :, :]) * np.outer(proper, proper) + np.diag(1.0 * ~proper)


def start_with_true_rank(G: Array, W: Array, C0: Array, start: Any) -> Array:
    """C0 with a few terms of its stationary part, which are enough to give it its rank."""
    stationary = start >= STATIONARY_VARIANCE
    G, term = G[..., 0, :, :], W[..., 0, :, :] * np.outer(stationary, stationary)
    for _ in range(stationary.sum()):
        C0, term = C0 + term * np.outer(stationary, stationary), G @ term @ G.mT
    return C0


def find_determined(system: System) -> Array:
    """The rows that `determined_states` reads."""
    G, W, C0 = map(Examples(), (system.G, system.W, system.C0))
    C0 = start_with_true_rank(G, W, C0, system.start)
    first, later = zero_pivots(_first_covariance(G, W, C0, system.start)), zero_pivots(W)
    first, later = first.reshape(-1, 1, first.shape[-1]), later.reshape(-1, *later.shape[-2:])
    if (first != first[0]).any() or (later != later[0]).any():
        raise ValueError("states= needs W and C0 to be singular in the same way for all series.")
    if first.any() and (system.start >= STATIONARY_VARIANCE).any():
        raise ValueError(
            "states= cannot combine a stationary start with a singular covariance at time 1. "
            "Leave it out, and call sample_states after the fit."
        )
    later = later[0, 1:] if later.shape[1] > 1 else later[0]
    rows = np.vstack([first[0], later[:1] if (later == later[:1]).all() else later])
    return np.where(rows, np.nan, 0.0)


def _projection(cov: Any, free: Any, is_aligned: bool) -> Any:
    """M, such that a deviation with this covariance is M times its own free entries."""
    keep = free[..., None] * np.eye(free.shape[-1])
    if is_aligned:
        return pt.as_tensor_variable(keep)
    return cov @ keep @ pt.linalg.inv(keep @ cov @ keep + np.eye(free.shape[-1]) - keep)


class FreeStates(Transform):
    """From the free states, and unused entries in place of the others, to the whole path.

    `is_aligned` says that the determined states get no noise at all, which spares an inverse.
    """

    name = "free"

    def __init__(self, is_flat: bool, is_aligned: bool) -> None:
        self.is_flat, self.is_aligned, self.ndim_supp = is_flat, is_aligned, 2 - is_flat

    def _unused(self, parameters: Any) -> Any:
        unused = pt.isnan(determined_states(Inputs(*parameters[2:])))
        return unused[:, 0] if self.is_flat else unused

    def forward(self, value: Any, *parameters: Any) -> Any:
        return pt.switch(self._unused(parameters), 0.0, value)

    def log_jac_det(self, value: Any, *parameters: Any) -> Any:
        terms = pt.switch(self._unused(parameters), -0.5 * (LOG_2PI + value**2), 0.0)
        return terms.sum(tuple(range(-self.ndim_supp, 0)))

    def backward(self, value: Any, *parameters: Any) -> Any:
        inputs = Inputs(*parameters[2:])
        G, c, z = inputs.G, inputs.c, value[..., None] if self.is_flat else value
        free = 1.0 * ~np.isnan(setting(inputs, "states"))
        M = _projection(inputs.W, free if len(free) > 2 else free[-1:], self.is_aligned)
        b = c + (M * (z - c)[..., None, :]).sum(-1)
        first = z[..., 0, :]
        if not free[0].all():
            cov = _first_covariance(G, inputs.W, inputs.C0, setting(inputs, "start"))
            mean = c[..., 0, :] + (G[..., 0, :, :] * inputs.m0[..., None, :]).sum(-1)
            first = mean + (_projection(cov, free[0], False) * (first - mean)[..., None, :]).sum(-1)
        b = b[..., 0, :].set(first)
        theta = over_series(Recursion("recurse"), [b, G - M @ G], [2, 3])
        return pt.specify_shape(theta[..., 0] if self.is_flat else theta, value.type.shape)


def split_at_path(inputs: Inputs, is_flat_path: bool) -> tuple[Inputs, Inputs, Any]:
    """The inputs of the path, those of the observations but for the path, and a transform."""
    determined = find_determined(System(*inputs[:9]))
    m, p = Examples().shape(inputs.F)[-2:]
    none = np.zeros((1, m))
    path = inputs._replace(
        # F and A only place a diffuse start and the support point.
        F=inputs.F if is_fixed(inputs.F) else np.zeros((1, m, p)),
        A=inputs.A if is_fixed(inputs.A) else none,
        V=np.zeros((1, m, m)),
        lower=none,
        upper=none,
        shift=none,
        states=determined,
        form=inputs.form._replace(role=PATH, is_flat=is_flat_path, lacks_excess=False),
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
    if not np.isnan(determined).any():
        return path, given, None
    W = Examples()(inputs.W)
    is_aligned = np.array_equal(zero_pivots(W), np.diagonal(W, 0, -2, -1) == 0)
    return path, given, FreeStates(is_flat_path, is_aligned)
