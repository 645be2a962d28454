"""Forward draws of a random variable from a kernel, under PyTensor's C and Numba backends alike.

The kernel makes one draw. It takes one tuple, (rng, *parameters), with no batch axes.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random.op import RandomVariable

from .._kernels.runtime.foreign import by_symbol
from .._kernels.runtime.jit import RNG_TYPE, Array
from .._kernels.runtime.linking import Kernel
from .fingerprint import cache_key
from .ops import canonical, numba_type


def _as_drawn(draw: Array, parameters: tuple[Array, ...]) -> Array:
    return draw


def draw_in_numba(
    kernel: Kernel[Array],
    op: RandomVariable,
    node: Apply,
    finish: Callable[..., Array] = _as_drawn,
    n_finish_parameters: int = 0,
) -> tuple[Callable[..., Array], int]:
    """The Numba function that makes one draw, and its key in PyTensor's cache.

    The last `n_finish_parameters` parameters do not go to the kernel. `finish` takes the kernel's
    draw and a tuple of those, and returns the result.
    """
    types = [RNG_TYPE, *map(numba_type, op.dist_params(node), op.ndims_params)]
    n = len(types) - n_finish_parameters
    draw, symbol = by_symbol(kernel, types[:n])
    compiled_finish = numba.njit(finish)

    def draw_matrix(*inputs: Any) -> Array:
        return compiled_finish(draw(inputs[:n]), inputs[n:])

    def draw_vector(*inputs: Any) -> Array:
        return compiled_finish(draw(inputs[:n]), inputs[n:]).ravel()

    function = draw_vector if op.ndim_supp == 1 else draw_matrix
    return numba.njit(function), cache_key(f"{symbol} {finish.__qualname__}")


def draw_in_python(
    kernel: Callable[..., Array], op: RandomVariable, rng: np.random.Generator, *arguments: Any
) -> Array:
    """A whole batch of draws, for `rng_fn`. `arguments` are the parameters and then the size."""
    *parameters, size = arguments
    batch_shapes = []
    core_shapes = []
    for parameter, core_ndim in zip(parameters, op.ndims_params, strict=True):
        n_batch = parameter.ndim - core_ndim
        batch_shapes.append(parameter.shape[:n_batch])
        core_shapes.append(parameter.shape[n_batch:])
    batch = np.broadcast_shapes(size or (), *batch_shapes)
    parameters = [
        np.broadcast_to(x, batch + core) for x, core in zip(parameters, core_shapes, strict=True)
    ]

    draws = []
    for position in np.ndindex(batch):
        of_one_draw = canonical([x[*position, ...] for x in parameters])
        draws.append(kernel((rng, *of_one_draw)))
    return np.reshape(draws, batch + draws[0].shape[: op.ndim_supp])
