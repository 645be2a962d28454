"""The inverse Wishart distribution, which PyMC lacks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.transforms import Transform
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from .._graph.tracer import Examples, is_fixed
from .._kernels.moves.covariances import random_inverse_wishart
from .arguments import check_covariance, fix_last, shape_of, tensor
from .ops import draw_in_numba, draw_in_python
from .path import zero_pivots


class LogCholesky(Transform):
    """A k × k covariance as the rows of its Cholesky factor, with logarithms on the diagonal."""

    name = "log-cholesky"
    ndim_supp = 1

    def __init__(self, k: int) -> None:
        self.k = k
        self.rows, self.columns = np.tril_indices(k)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def forward(self, value: Any, *_: Any) -> Any:
        packed = pt.linalg.cholesky(value)[..., self.rows, self.columns]
        return packed[..., self.diagonal].set(pt.log(packed[..., self.diagonal]))

    def backward(self, value: Any, *_: Any) -> Any:
        packed = value[..., self.diagonal].set(pt.exp(value[..., self.diagonal]))
        L = pt.zeros([*value.shape[:-1], self.k, self.k])[..., self.rows, self.columns].set(packed)
        return L @ L.mT

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        powers = np.arange(self.k + 1.0, 1, -1)
        return self.k * math.log(2) + (powers * value[..., self.diagonal]).sum(-1)


class InverseWishartRV(RandomVariable):
    name = "inverse_wishart"
    signature = "(),(k,k)->(k,k)"
    dtype = "float64"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Any:
        return draw_in_python(random_inverse_wishart, self, rng, *arguments)


@numba_core_rv_funcify.register(InverseWishartRV)
def _draw_in_numba(op: InverseWishartRV, node: Any) -> tuple[Callable[..., Any], int]:
    return draw_in_numba(random_inverse_wishart, op, node)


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

    def __new__(cls, name: str, nu: Any, scale: Any, **options: Any) -> Any:
        k = (shape_of(tensor(scale, "scale")) or [1])[-1]
        is_free = options.get("observed") is None
        options.setdefault("default_transform", LogCholesky(k) if is_free else None)
        return super().__new__(cls, name, nu, scale, **options)

    @classmethod
    def dist(cls, nu: Any, scale: Any, **options: Any) -> Any:
        nu, scale = tensor(nu, "nu"), tensor(scale, "scale")
        shape = shape_of(scale)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"scale must be a square matrix; got shape {shape}.")
        check_covariance(scale, "scale")
        if is_fixed(scale) and zero_pivots(Examples()(scale)).any():
            raise ValueError("scale must be positive definite, but it is singular.")
        if is_fixed(nu) and np.any(Examples()(nu) <= shape[-1] - 1):
            raise ValueError(f"nu must be greater than {shape[-1] - 1}; got {Examples()(nu)}.")
        return super().dist([nu, fix_last(scale, shape[-2:])], **options)

    def support_point(rv: Any, size: Any, nu: Any, scale: Any) -> Any:
        return pt.full(rv.shape, scale / (nu[..., None, None] + scale.shape[-1] + 1))

    def logp(value: Any, nu: Any, scale: Any) -> Any:
        k = scale.type.shape[-1]
        L, root = pt.linalg.cholesky(value), pt.linalg.cholesky(scale)
        half_log_dets = [pt.log(pt.diagonal(x, 0, -2, -1)).sum(-1) for x in (L, root)]
        log_gamma = pt.gammaln(0.5 * (nu[..., None] - np.arange(k))).sum(-1)
        density = (
            nu * (half_log_dets[1] - 0.5 * k * math.log(2))
            - (log_gamma + 0.25 * k * (k - 1) * math.log(math.pi))
            - (nu + k + 1) * half_log_dets[0]
            - 0.5 * (pt.linalg.solve_triangular(L, root, lower=True) ** 2).sum((-2, -1))
        )
        density = pt.switch(pt.isnan(density), -np.inf, density)
        return check_parameters(density, nu > k - 1, msg="nu > k - 1")
