"""The inverse Wishart distribution, which PyMC lacks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from .._graph.tracer import Examples, is_fixed
from .._kernels.moves.covariances import random_inverse_wishart
from .._kernels.runtime.jit import Array
from .._types import TensorLike
from .arguments import check_covariance, fix_last, shape_of, tensor
from .path import zero_pivots
from .random_ops import draw_in_numba, draw_in_python


class LogCholesky(Transform):
    """A k × k covariance as the rows of its Cholesky factor, with logarithms on the diagonal."""

    name = "log-cholesky"
    ndim_supp = 1

    def __init__(self, k: int) -> None:
        self.k = k
        # Where each packed entry lies in the factor, and which of them are on its diagonal.
        self.rows, self.columns = np.tril_indices(k)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def forward(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        packed = pt.linalg.cholesky(value)[..., self.rows, self.columns]
        diagonal = packed[..., self.diagonal]
        return diagonal.set(pt.log(diagonal))

    def backward(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        log_diagonal = value[..., self.diagonal]
        packed = log_diagonal.set(pt.exp(log_diagonal))
        zeros = pt.zeros([*value.shape[:-1], self.k, self.k])
        L = zeros[..., self.rows, self.columns].set(packed)
        return L @ L.mT

    def log_jac_det(self, value: TensorVariable, *_: TensorVariable) -> TensorVariable:
        # The determinant is 2^k times the product of L_ii^(k + 2 − i), for i = 1..k.
        powers = np.arange(self.k + 1.0, 1, -1)
        return self.k * math.log(2) + (powers * value[..., self.diagonal]).sum(-1)


class InverseWishartRV(RandomVariable):
    """The random variable, with parameters (nu, scale)."""

    name = "inverse_wishart"
    signature = "(),(k,k)->(k,k)"
    dtype = "float64"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        return draw_in_python(random_inverse_wishart, self, rng, *arguments)


@numba_core_rv_funcify.register(InverseWishartRV)
def _draw_in_numba(op: InverseWishartRV, node: Apply) -> tuple[Callable[..., Array], int]:
    return draw_in_numba(random_inverse_wishart, op, node)


def _half_log_det(root: TensorVariable) -> TensorVariable:
    """Half the log determinant of a matrix, from its Cholesky factor."""
    return pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1)


class InverseWishart(pm.Continuous):
    """The conjugate prior of a covariance Σ, with density ∝ |Σ|^(−(ν+k+1)/2) exp(−tr(ΨΣ⁻¹)/2).

    Parameters
    ----------
    name : str
    nu : scalar
        The degrees of freedom ν, greater than k − 1.
    scale : (k, k)
        Ψ, positive definite. The mean is Ψ / (ν − k − 1).

    Examples
    --------
    >>> pm.draw(dlm.InverseWishart.dist(4, np.eye(2))).shape
    (2, 2)
    """

    rv_op = InverseWishartRV()

    def __new__(
        cls, name: str, nu: TensorLike, scale: TensorLike, **options: Any
    ) -> TensorVariable:
        shape = shape_of(tensor(scale, "scale"))
        # `dist` refuses a scale that is not a matrix.
        k = shape[-1] if shape else 1
        is_free = options.get("observed") is None
        options.setdefault("default_transform", LogCholesky(k) if is_free else None)
        return super().__new__(cls, name, nu, scale, **options)

    @classmethod
    def dist(cls, nu: TensorLike, scale: TensorLike, **options: Any) -> TensorVariable:
        degrees = tensor(nu, "nu")
        matrix = tensor(scale, "scale")
        shape = shape_of(matrix)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"scale must be a square matrix; got shape {shape}.")
        k = shape[-1]
        check_covariance(matrix, "scale")
        if is_fixed(matrix) and zero_pivots(Examples()(matrix)).any():
            raise ValueError("scale must be positive definite, but it is singular.")
        if is_fixed(degrees) and np.any(Examples()(degrees) <= k - 1):
            raise ValueError(f"nu must be greater than {k - 1}; got {Examples()(degrees)}.")
        return super().dist([degrees, fix_last(matrix, (k, k))], **options)

    def support_point(
        rv: TensorVariable, size: TensorVariable, nu: TensorVariable, scale: TensorVariable
    ) -> TensorVariable:
        mode = scale / (nu[..., None, None] + scale.shape[-1] + 1)
        return pt.full(rv.shape, mode)

    def logp(value: TensorVariable, nu: TensorVariable, scale: TensorVariable) -> TensorVariable:
        k = scale.type.shape[-1]
        value_root = pt.linalg.cholesky(value)
        scale_root = pt.linalg.cholesky(scale)
        # log Γ_k(ν/2), the multivariate gamma function.
        log_gammas = pt.gammaln(0.5 * (nu[..., None] - np.arange(k))).sum(-1)
        log_multigamma = log_gammas + 0.25 * k * (k - 1) * math.log(math.pi)
        # tr(ΨΣ⁻¹) is the sum of the squares of this matrix.
        ratio = pt.linalg.solve_triangular(value_root, scale_root, lower=True)
        density = (
            nu * (_half_log_det(scale_root) - 0.5 * k * math.log(2))
            - log_multigamma
            - (nu + k + 1) * _half_log_det(value_root)
            - 0.5 * (ratio**2).sum((-2, -1))
        )
        # A matrix that is not positive definite has NaN for its factor.
        density = pt.switch(pt.isnan(density), -np.inf, density)
        return check_parameters(density, nu > k - 1, msg="nu > k - 1")
