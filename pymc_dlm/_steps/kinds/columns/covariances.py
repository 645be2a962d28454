"""Finding the coordinates that are a Cholesky factor of the common shocks' covariance.

This is read from one example. The moves accept by the model's own density, so a mistake here would
only make their proposals poor.
"""

from typing import NamedTuple

import numpy as np

from ...._graph.nodes import Tensor, Value
from ...._graph.operations import as_objects
from ...._kernels.runtime.jit import Array
from ...._model.wishart import InverseWishartRV
from ...structure.groups import grouped
from ...tracing.problem import Coordinate, Problem
from .uses import Role, Uses


class ShockRoot(NamedTuple):
    """The rows of L with logarithms on the diagonal, where W = D L L' D."""

    coordinates: list[Coordinate]
    scales: Array  # (k,) D
    # The parameters of an inverse Wishart prior, or zeros under any other.
    nu: Value
    scatter: Tensor


def _scales(problem: Problem, coordinates: list[Coordinate], W: Tensor) -> Array | None:
    """D, if W has this form at the example point."""
    k = len(W)
    L = np.zeros((k, k))
    L[np.tril_indices(k)] = problem.examples(np.array([c.node for c in coordinates]))[0]
    np.fill_diagonal(L, np.exp(np.diag(L)))
    example = problem.examples(W)[0]
    scales = np.sqrt(np.diag(example) / (L**2).sum(1))
    is_same = np.allclose(example / np.outer(scales, scales), L @ L.T, rtol=1e-8, atol=1e-12)
    return scales if is_same else None


def find_root(problem: Problem, uses: Uses, coordinates: list[Coordinate]) -> ShockRoot | None:
    k = uses.form.k
    in_W = [c for c in coordinates if uses.roles(c) == {Role.SHOCKS}]
    for group in grouped(in_W, lambda c: c.variable):
        if len(group) != k * (k + 1) // 2 or k == 1:
            continue
        scales = _scales(problem, group, uses.form.W)
        if scales is None:
            continue
        variable = group[0].variable
        if type(variable.owner.op) is InverseWishartRV and variable.ndim == 2:
            nu, scatter = (as_objects(problem.trace.stable(x)) for x in variable.owner.inputs[2:])
            return ShockRoot(coordinates=group, scales=scales, nu=nu.item(), scatter=scatter)
        return ShockRoot(coordinates=group, scales=scales, nu=0.0, scatter=np.zeros((k, k)))
    return None
