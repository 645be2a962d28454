"""The state path as a variable of the model, which `states=` asks for.

Where W is singular, some states follow from the others: a season's lagged states, say, are copies
of earlier ones. Those are *determined*, and the path's density is that of the *free* ones. A
transform then rebuilds the determined states, so that a sampler such as NUTS stays on the support.
It keeps the variable's shape by giving each unused entry a standard normal density of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from .._graph.tracer import Examples, is_fixed
from .._kernels.kalman.batch import GIVEN_PATH, PATH
from .._kernels.kalman.system import ANCHORED, DIFFUSE, PROPER, STATIONARY_VARIANCE, System
from .._kernels.linalg.dense import LOG_2PI
from .._kernels.linalg.factors import factor_to_rank
from .._kernels.runtime.jit import Array, Indices
from .._types import Mask
from .observations.protocol import Observation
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
    symbolic_system,
)

# A pivot under this share of its variance is rounding error.
_ZERO_PIVOT = 1e-10


def zero_pivots(cov: Array) -> Mask:
    """(..., n): which rows of covariances (..., n, n) are combinations of the rows before them."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    is_diagonal = np.count_nonzero(cov) == np.count_nonzero(variances)
    if is_diagonal:
        return variances == 0
    n = cov.shape[-1]
    pivots = np.empty(cov.shape[:-1])
    factor = np.empty((n, n))
    for i in np.ndindex(cov.shape[:-2]):
        factor_to_rank(np.array(cov[i], order="C"), np.zeros(n), factor, pivots[i])
    return pivots <= _ZERO_PIVOT * variances


def _released(cov: Array, is_flat: Mask) -> Array:
    """A covariance in which independent unit variances stand in for the flat states."""
    return cov * np.outer(~is_flat, ~is_flat) + np.diag(is_flat.astype(float))


def _first_covariance(G: Array, W: Array, C0: Array, is_flat: Mask) -> Array:
    """The covariance of θ_1, from arrays or from tensors."""
    G_1 = G[..., 0, :, :]
    W_1 = W[..., 0, :, :]
    return _released(G_1 @ C0 @ G_1.mT + W_1, is_flat)


def start_with_true_rank(G: Array, W: Array, C0: Array, start: Indices) -> Array:
    """C0 with the first terms of its stationary part, W + GWG' + ..., which give it its rank."""
    is_stationary = start >= STATIONARY_VARIANCE
    block = np.outer(is_stationary, is_stationary)
    G_1 = G[..., 0, :, :]
    term = W[..., 0, :, :] * block
    for _ in range(is_stationary.sum()):
        C0 = C0 + term * block
        term = G_1 @ term @ G_1.mT
    return C0


def _determined_rows(G: Array, W: Array, C0: Array, start: Indices, is_flat: Mask) -> Mask:
    """(times, p): which states the others fix at each time, if some are flat at that time.

    Under a constant W there are two rows: time 1, and all the later times.
    """
    p = len(start)
    first = zero_pivots(_first_covariance(G, W, C0, is_flat | (start == DIFFUSE)))
    later = zero_pivots(_released(W, is_flat))
    # Both get one leading axis of series.
    first = first.reshape(-1, p)
    later = later.reshape(-1, *later.shape[-2:])
    if (first != first[0]).any() or (later != later[0]).any():
        raise ValueError("states= needs W and C0 to be singular in the same way for all series.")
    by_time = later[0]
    after_first = by_time[1:] if len(by_time) > 1 else by_time
    return np.vstack([first[0], after_first])


def find_determined(inputs: Inputs) -> Array:
    """(times, p): FREE, FREE_AT_ANCHOR or DETERMINED for each state. The last row repeats."""
    examples = Examples()
    start = inputs.start
    G = examples(inputs.G)
    W = examples(inputs.W)
    C0 = start_with_true_rank(G, W, examples(inputs.C0), start)

    at_anchor = _determined_rows(G, W, C0, start, is_flat=start == ANCHORED)
    if at_anchor[0].any() and (start >= STATIONARY_VARIANCE).any():
        raise ValueError(
            "states= cannot combine a stationary start with a singular covariance at time 1. "
            "Leave it out, and call sample_states after the fit."
        )
    elsewhere = _determined_rows(G, W, C0, start, is_flat=np.zeros(len(start), bool))
    marks = np.select([at_anchor, elsewhere], [DETERMINED, FREE_AT_ANCHOR], FREE)
    is_steady = (marks[1:] == marks[1]).all()
    return marks[:2] if is_steady else marks


def _times_vector(M: TensorVariable, x: TensorVariable) -> TensorVariable:
    """M x, for matrices and vectors whose leading axes broadcast."""
    return (M * x[..., None, :]).sum(-1)


def _projection(
    cov: TensorVariable, is_free: TensorVariable | Mask, *, is_aligned: bool
) -> TensorVariable:
    """The matrix M for which M d = d, if d has this covariance. It reads only the free entries.

    `is_aligned` says that the other entries of d are zero, which spares an inverse.
    """
    identity = np.eye(cov.type.shape[-1])
    keep = pt.as_tensor_variable(is_free.astype("float64"))[..., None] * identity
    if is_aligned:
        return keep
    # The covariance of the free entries, padded with ones so that it has an inverse.
    padded = keep @ cov @ keep + identity - keep
    return cov @ keep @ pt.linalg.inv(padded)


def _first_state(system: System, z_1: TensorVariable, is_free: TensorVariable) -> TensorVariable:
    """θ_1, (..., p), from the entries of `z_1` that are free."""
    cov = _first_covariance(system.G, system.W, system.C0, is_flat=system.start != PROPER)
    mean = system.c[..., 0, :] + _times_vector(system.G[..., 0, :, :], system.m0)
    M = _projection(cov, is_free, is_aligned=False)
    return mean + _times_vector(M, z_1 - mean)


def _inputs_in(arguments: Sequence[TensorVariable]) -> Inputs:
    """The path's inputs, from what PyMC passes to a transform after the value."""
    _rng, _size, *parameters = arguments
    return read_inputs(parameters)


class FreeStates(Transform):
    """From the free states, with unused entries in place of the others, to the whole path.

    `is_aligned` says that the determined states get no noise at all, which spares an inverse.
    """

    name = "free"

    def __init__(self, *, is_vector: bool, is_aligned: bool) -> None:
        self.is_vector = is_vector
        self.is_aligned = is_aligned
        self.ndim_supp = 1 if is_vector else 2

    def _is_unused(self, arguments: Sequence[TensorVariable]) -> TensorVariable:
        is_determined = determined_states(_inputs_in(arguments))
        return is_determined[..., 0] if self.is_vector else is_determined

    def forward(self, value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        return pt.switch(self._is_unused(arguments), 0.0, value)

    def log_jac_det(self, value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        """Not a true Jacobian, but the standard normal density of the unused entries."""
        terms = pt.switch(self._is_unused(arguments), -0.5 * (LOG_2PI + value**2), 0.0)
        return terms.sum(tuple(range(-self.ndim_supp, 0)))

    def backward(self, value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        """The path θ whose free entries are those of the value z.

        The disturbance θ_t − c − G θ_{t−1} is M (z_t − c − G θ_{t−1}), where M is the `_projection`
        for W. So θ_t = b_t + (G − M G) θ_{t−1}, with b_t = c + M (z_t − c).
        """
        inputs = _inputs_in(arguments)
        z = value[..., None] if self.is_vector else value
        marks = setting(inputs, "states")
        is_free = ~determined_states(inputs)
        is_flat = anchor_marks(inputs)
        system = symbolic_system(inputs)
        if is_flat is None:
            is_first_free = (marks[0] != DETERMINED).all()
        else:
            is_first_free = (marks[0] == FREE).all()
            system = released_at(is_flat, system)

        # Where the same states are free at all later times, M needs no time axis of its own.
        is_steady = is_flat is None and len(marks) == 2
        is_free_later = marks[1:] == FREE if is_steady else is_free
        M = _projection(system.W, is_free_later, is_aligned=self.is_aligned)
        b = inputs.c + _times_vector(M, z - inputs.c)

        first = z[..., 0, :]
        if not is_first_free:
            first = _first_state(system, first, is_free[..., 0, :])
        b = b[..., 0, :].set(first)
        theta = over_series(Recursion("recurse"), [b, system.G - M @ system.G], core_ndims=[2, 3])
        if self.is_vector:
            theta = theta[..., 0]
        return pt.specify_shape(theta, value.type.shape)


class PathAndObservations(NamedTuple):
    """A DLM as two variables."""

    path: Inputs
    observations: Inputs  # its `states` are still to be set to the path's variable
    transform: FreeStates | None  # the path's, if any state is determined


def split_at_path(inputs: Inputs, is_vector_path: bool) -> PathAndObservations:
    """Divide a DLM's inputs between a variable for the path and one for the observations."""
    marks = find_determined(inputs)
    m, p = Examples().shape(inputs.F)[-2:]
    path = inputs._replace(
        # F and A only place a diffuse start and the support point.
        F=inputs.F if is_fixed(inputs.F) else np.zeros((1, m, p)),
        A=inputs.A if is_fixed(inputs.A) else np.zeros((1, m)),
        V=np.zeros((1, m, m)),
        observation=Observation(),
        states=marks,
        form=inputs.form._replace(role=PATH, is_vector=is_vector_path),
    )
    observations = inputs._replace(
        G=np.zeros((1, p, p)),
        W=np.zeros((1, p, p)),
        m0=np.zeros(p),
        C0=np.zeros((p, p)),
        c=np.zeros((1, p)),
        form=inputs.form._replace(role=GIVEN_PATH),
    )
    transform = None
    if (marks != FREE).any():
        W = Examples()(inputs.W)
        has_no_noise = np.diagonal(W, axis1=-2, axis2=-1) == 0
        is_aligned = np.array_equal(zero_pivots(W), has_no_noise)
        transform = FreeStates(is_vector=is_vector_path, is_aligned=is_aligned)
    return PathAndObservations(path=path, observations=observations, transform=transform)
