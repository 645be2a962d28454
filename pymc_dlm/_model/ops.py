"""PyTensor Ops that run the kernels, under the C and the Numba backend alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.extra_ops import broadcast_shape

from .._compat import DifferentiableOp
from .._kernels.kalman import batch
from .._kernels.runtime.foreign import by_symbol
from .._kernels.runtime.jit import RNG_TYPE
from .axes import MATRICES, core_ndim
from .fingerprint import cache_key


def canonical(arrays: Sequence[Any]) -> tuple[Any, ...]:
    """Contiguous, writable arrays, so that a kernel is compiled for one set of types."""
    return tuple([np.require(x, requirements=("C", "W")) if x.ndim else x.item() for x in arrays])


def _array_type(variable: Any, ndim: int) -> Any:
    scalar = numba.from_dtype(np.dtype(variable.dtype))
    return numba.types.Array(scalar, ndim, "C") if ndim else scalar


def _as_drawn(draw: Any, parameters: Any) -> Any:
    return draw


def draw_in_numba(
    kernel: Any, op: Any, node: Apply, finish: Any = _as_drawn, extra: int = 0
) -> tuple[Callable[..., Any], int]:
    """A random variable's Numba form, from a kernel that takes (rng, *parameters) as one tuple.

    The last `extra` parameters go to `finish` instead, together with the kernel's draw.
    """
    kinds = [RNG_TYPE, *map(_array_type, op.dist_params(node), op.ndims_params)]
    n, last = len(kinds) - extra, numba.njit(finish)
    draw, symbol = by_symbol(kernel, kinds[:n])

    def matrix(*inputs: Any) -> Any:
        return last(draw(inputs[:n]), inputs[n:])

    def vector(*inputs: Any) -> Any:
        return last(draw(inputs[:n]), inputs[n:]).ravel()

    key = cache_key(f"{symbol} {finish.__qualname__}")
    return numba.njit(vector if op.ndim_supp == 1 else matrix), key


def draw_in_python(kernel: Any, op: Any, rng: np.random.Generator, *arguments: Any) -> Any:
    """The same for `rng_fn`, whose last argument is the size."""
    *arrays, size = arguments
    pairs = list(zip(arrays, op.ndims_params, strict=True))
    shape = np.broadcast_shapes(size or (), *(x.shape[: x.ndim - n] for x, n in pairs))
    arrays = [np.broadcast_to(x, shape + x.shape[x.ndim - n :]) for x, n in pairs]
    draws = [kernel((rng, *canonical([x[*i, ...] for x in arrays]))) for i in np.ndindex(shape)]
    return np.reshape(draws, shape + draws[0].shape[: op.ndim_supp])


class KernelOp(DifferentiableOp):
    """Runs the function of this name in `batch`, whose first input has all the series."""

    __props__ = ("kernel",)

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    def __str__(self) -> str:
        return f"DLM{{{self.kernel}}}"

    def output_ndims(self, inputs: list[Any]) -> list[int]:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        outputs = [
            pt.tensor(dtype="float64", shape=(None,) * n) for n in self.output_ndims(tensors)
        ]
        return Apply(self, tensors, outputs)

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        for cell, result in zip(
            outputs, getattr(batch, self.kernel)(canonical(inputs)), strict=True
        ):
            cell[0] = result


@register_funcify_and_cache_key(KernelOp)
def _compile_for_numba(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    kernel, symbol = by_symbol(
        getattr(batch, op.kernel), [_array_type(x, x.ndim) for x in node.inputs]
    )

    def several(*inputs: Any) -> Any:
        return kernel(inputs)

    def single(*inputs: Any) -> Any:
        return kernel(inputs)[0]

    function = single if len(node.outputs) == 1 else several
    return numba.njit(function), str(cache_key(symbol))


def _sum_like(gradient: Any, variable: Any) -> Any:
    """Sum over the series if they share the variable, which its static shape tells."""
    total = gradient.sum(0, keepdims=True) if variable.type.shape[0] == 1 else gradient
    return pt.specify_shape(total, variable.type.shape)


class Gradient(KernelOp):
    """Each series' derivatives in the inputs that are real numbers."""

    def output_ndims(self, inputs: list[Any]) -> list[int]:
        return [x.ndim for x in inputs if x.dtype == "float64"]


class LogLikelihood(KernelOp):
    """Each series' log-likelihood."""

    def output_ndims(self, inputs: list[Any]) -> list[int]:
        return [1]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0][:1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[x.dtype == "float64"] for x in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        real = [x for x in inputs if x.dtype == "float64"]
        # The backward pass skips what nobody can ask for, which may be most of its cost.
        wanted = [not all(isinstance(root, Constant) for root in graph_inputs([x])) for x in real]
        kernel = self.kernel.replace("loglik", "gradient")
        slopes = Gradient(kernel)(*inputs, np.array(wanted, np.int64))
        results = [
            _sum_like(pt.shape_padright(cotangents[0], x.ndim - 1) * slope, x)
            if needed
            else grad_not_implemented(self, i, x, "the input is made of constants")
            for i, (x, slope, needed) in enumerate(zip(real, slopes, wanted, strict=True))
        ]
        return results + [DisconnectedType()() for _ in inputs[len(real) :]]


class Recursion(KernelOp):
    """x_t = b_t + M_t x_{t−1}, with inputs (b, M)."""

    def output_ndims(self, inputs: list[Any]) -> list[int]:
        return [3]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (b, M), x = inputs, outputs[0]
        varies = M.type.shape[1] != 1
        backward = pt.roll(M[:, ::-1], 1, axis=1) if varies else M
        b_bar = self(cotangents[0][:, ::-1], backward.mT)[:, ::-1]
        earlier = pt.concatenate([pt.zeros_like(x[:, :1]), x[:, :-1]], axis=1)
        M_bar = b_bar[..., None] * earlier[..., None, :]
        return [_sum_like(b_bar, b), _sum_like(M_bar if varies else M_bar.sum(1, keepdims=True), M)]


def over_series(op: KernelOp, tensors: Sequence[Any], core: Sequence[int], *settings: Any) -> Any:
    """Apply an Op to tensors with any leading batch axes, `core` being the others' number."""
    tensors = [pt.as_tensor_variable(x).astype("float64") for x in tensors]
    n = max(x.ndim - k for x, k in zip(tensors, core, strict=True))
    tensors = [pt.shape_padleft(x, n + k - x.ndim) for x, k in zip(tensors, core, strict=True)]
    if n == 0:
        return op(*(pt.shape_padleft(x) for x in tensors), *settings)[0]
    shapes = [[1 if x.type.shape[i] == 1 else x.shape[i] for i in range(n)] for x in tensors]
    shape = broadcast_shape(*map(tuple, shapes), arrays_are_shapes=True)
    flat = []
    for i, x in enumerate(tensors):
        if i and all(x.type.broadcastable[:n]):
            flat.append(x.dimshuffle("x", *range(n, x.ndim)))
        else:
            rest = [size or x.shape[k] for k, size in enumerate(x.type.shape)][n:]
            flat.append(pt.broadcast_to(x, [*shape, *rest]).reshape([-1, *rest]))
    result = op(*flat, *settings)
    return result.reshape([*shape, *(result.shape[k] for k in range(1, result.ndim))])


def log_likelihood(y: Any, system: Sequence[Any], entries: Any, is_level: bool) -> Any:
    """The Kalman likelihood of y, (..., T, m), for the fields of a `System` with batch axes.

    `start` and `entries`, the places where G can vary, are arrays without batch axes.
    """
    *matrices, start = system
    if not is_level:
        core = list(map(core_ndim, ("y", *MATRICES)))
        return over_series(LogLikelihood("loglik"), [y, *matrices], core, start, entries)
    _, _, V, W, m0, C0, A, _ = map(pt.as_tensor_variable, matrices)
    C0 = np.inf if start[0] else C0[..., 0, 0]
    scalars = [V[..., 0, 0, 0], W[..., 0, 0, 0], m0[..., 0], C0]
    return over_series(
        LogLikelihood("loglik_of_level"), [(y - A)[..., 0], *scalars], [1, 0, 0, 0, 0]
    )
