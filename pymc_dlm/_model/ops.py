"""PyTensor Ops that run the Kalman kernels, under the C and the Numba backend alike.

These give a DLM an ordinary log density and gradient, so that `pm.logp`, NUTS and the rest of PyMC
work on it. Our own steps call the kernels directly, and do not go through them.

Each Op runs a function of `_kernels/kalman/batch.py`, whose arrays have one leading axis of
series. `over_series` brings any batch axes to that form.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.extra_ops import broadcast_shape

from .._compat import DifferentiableOp
from .._graph.tracer import is_constant
from .._kernels.kalman import batch
from .._kernels.kalman.system import PROPER, System
from .._kernels.runtime.foreign import by_symbol
from .._kernels.runtime.jit import Array, Indices
from .._types import TensorLike
from .axes import MATRICES, core_ndim
from .diagonals import compact_or_whole
from .fingerprint import cache_key


def canonical(arrays: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """Contiguous, writable arrays, so that a kernel is compiled for only one set of types.

    An array without axes becomes a Python number.
    """
    return tuple([np.require(x, requirements=("C", "W")) if x.ndim else x.item() for x in arrays])


def numba_type(variable: TensorVariable, ndim: int) -> numba.types.Type:
    """The type of a `canonical` array with a variable's dtype and so many axes."""
    scalar = numba.from_dtype(np.dtype(variable.dtype))
    return numba.types.Array(scalar, ndim, "C") if ndim else scalar


def _is_real(variable: TensorVariable) -> bool:
    """Whether an input can have a gradient. The integer ones are settings, and come last."""
    return variable.dtype == "float64"


class KernelOp(DifferentiableOp):
    """Runs the function of `batch` that is named `kernel`.

    The first input has a row for every series. Any other real input may have one row for all.
    """

    __props__ = ("kernel",)

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    def __str__(self) -> str:
        return f"DLM{{{self.kernel}}}"

    def output_ndims(self, inputs: list[TensorVariable]) -> list[int]:
        """The number of axes of each output."""
        raise NotImplementedError

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        ndims = self.output_ndims(tensors)
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in ndims]
        return Apply(self, tensors, outputs)

    def perform(
        self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Array | None]]
    ) -> None:
        kernel = getattr(batch, self.kernel)
        results = kernel(canonical(inputs))
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = result


@register_funcify_and_cache_key(KernelOp)
def _compile_for_numba(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., object], str]:
    types = [numba_type(x, x.ndim) for x in node.inputs]
    kernel, symbol = by_symbol(getattr(batch, op.kernel), types)

    def several(*inputs: Any) -> tuple[Array, ...]:
        return kernel(inputs)

    def single(*inputs: Any) -> Array:
        return kernel(inputs)[0]

    function = single if len(node.outputs) == 1 else several
    return numba.njit(function), str(cache_key(symbol))


def _sum_like(gradient: TensorVariable, variable: TensorVariable) -> TensorVariable:
    """Each series' gradient in a variable, summed if its static shape says that they share it."""
    if variable.type.shape[0] == 1:
        gradient = gradient.sum(0, keepdims=True)
    return pt.specify_shape(gradient, variable.type.shape)


class Gradient(KernelOp):
    """Each series' derivatives of its log-likelihood in the real inputs.

    The inputs are those of `LogLikelihood`, and then a flag for each derivative that is wanted.
    """

    def output_ndims(self, inputs: list[TensorVariable]) -> list[int]:
        return [x.ndim for x in inputs if _is_real(x)]


class LogLikelihood(KernelOp):
    """Each series' log-likelihood."""

    def output_ndims(self, inputs: list[TensorVariable]) -> list[int]:
        return [1]

    def infer_shape(self, *arguments: Any) -> list[Sequence[TensorVariable]]:
        # PyTensor's versions differ in the arguments that come before the inputs' shapes.
        shape_of_y = arguments[-1][0]
        return [shape_of_y[:1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[_is_real(x)] for x in node.inputs]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[Variable]:
        real = [x for x in inputs if _is_real(x)]
        settings = inputs[len(real) :]
        # The backward pass skips what nobody can ask for, which may be most of its cost.
        wanted = [not is_constant(x) for x in real]
        gradient = Gradient(self.kernel.replace("loglik", "gradient"))
        slopes = gradient(*inputs, np.array(wanted, np.int64))

        results = []
        for i, x in enumerate(real):
            if wanted[i]:
                weights = pt.shape_padright(cotangents[0], x.ndim - 1)
                results.append(_sum_like(weights * slopes[i], x))
            else:
                results.append(grad_not_implemented(self, i, x, "the input is made of constants"))
        return results + [DisconnectedType()() for _ in settings]


class Recursion(KernelOp):
    """x_t = b_t + M_t x_{t−1}, for b of shape (series, T, p) and M of (series, T or 1, p, p)."""

    def output_ndims(self, inputs: list[TensorVariable]) -> list[int]:
        return [3]

    def infer_shape(self, *arguments: Any) -> list[Sequence[TensorVariable]]:
        shape_of_b = arguments[-1][0]
        return [shape_of_b]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[Variable]:
        b, M = inputs
        (x,) = outputs
        (x_bar,) = cotangents
        varies = M.type.shape[1] != 1

        # The same recursion, run backward in time: b_bar_t = x_bar_t + M_{t+1}' b_bar_{t+1}.
        M_backward = pt.roll(M[:, ::-1], 1, axis=1) if varies else M
        b_bar = self(x_bar[:, ::-1], M_backward.mT)[:, ::-1]

        # M_bar_t = b_bar_t x_{t−1}'.
        x_before = pt.concatenate([pt.zeros_like(x[:, :1]), x[:, :-1]], axis=1)
        M_bar = b_bar[..., None] * x_before[..., None, :]
        if not varies:
            M_bar = M_bar.sum(1, keepdims=True)
        return [_sum_like(b_bar, b), _sum_like(M_bar, M)]


def _batch_shape(x: TensorVariable, n_batch: int) -> tuple[TensorVariable | int, ...]:
    """The first axes' lengths, with a plain 1 for each that broadcasts."""
    return tuple(1 if x.type.shape[i] == 1 else x.shape[i] for i in range(n_batch))


def _row_for_each_series(x: TensorVariable, shape: Sequence[TensorVariable]) -> TensorVariable:
    """Broadcast a tensor's batch axes to `shape`, and merge them into one."""
    core = [x.type.shape[k] or x.shape[k] for k in range(len(shape), x.ndim)]
    return pt.broadcast_to(x, [*shape, *core]).reshape([-1, *core])


def over_series(
    op: KernelOp, tensors: Sequence[TensorLike], core_ndims: Sequence[int], *settings: Indices
) -> TensorVariable:
    """Apply an Op to tensors with any leading batch axes, which broadcast.

    `core_ndims` has each tensor's number of axes for one series. `settings` have no batch axes.
    """
    floats = [pt.as_tensor_variable(x).astype("float64") for x in tensors]
    batch_ndims = [x.ndim - ndim for x, ndim in zip(floats, core_ndims, strict=True)]
    n_batch = max(batch_ndims)
    padded = [pt.shape_padleft(x, n_batch - n) for x, n in zip(floats, batch_ndims, strict=True)]
    if n_batch == 0:
        return op(*(pt.shape_padleft(x) for x in padded), *settings)[0]

    shape = broadcast_shape(*(_batch_shape(x, n_batch) for x in padded), arrays_are_shapes=True)
    first, *others = padded
    inputs = [_row_for_each_series(first, shape)]
    for x in others:
        if all(x.type.broadcastable[:n_batch]):
            # All the series share it, so one row will do.
            inputs.append(x.dimshuffle("x", *range(n_batch, x.ndim)))
        else:
            inputs.append(_row_for_each_series(x, shape))
    result = op(*inputs, *settings)
    core_shape = [result.shape[k] for k in range(1, result.ndim)]
    return result.reshape([*shape, *core_shape])


def log_likelihood(
    y: TensorVariable, system: System, entries: Indices, *, is_level: bool
) -> TensorVariable:
    """The Kalman log-likelihood of each series in y, (..., T, m).

    The system's matrices may be expressions with batch axes. Its `start` is an array without them,
    and so is `entries`, which has the places where G can vary.
    """
    if is_level:
        return _level_log_likelihood(y, system)
    system = system._replace(V=compact_or_whole(pt.as_tensor_variable(system.V)))
    matrices = [getattr(system, name) for name in MATRICES]
    core_ndims = [core_ndim(name) for name in ("y", *MATRICES)]
    return over_series(LogLikelihood("loglik"), [y, *matrices], core_ndims, system.start, entries)


def _level_log_likelihood(y: TensorVariable, system: System) -> TensorVariable:
    """The same for a local level, whose kernel takes a vector and four scalars for each series."""
    centred = (y - pt.as_tensor_variable(system.A))[..., 0]
    V = pt.as_tensor_variable(system.V)[..., 0, 0, 0]
    W = pt.as_tensor_variable(system.W)[..., 0, 0, 0]
    m0 = pt.as_tensor_variable(system.m0)[..., 0]
    # The kernel takes an infinite variance for a diffuse start.
    C0 = pt.as_tensor_variable(system.C0)[..., 0, 0] if system.start[0] == PROPER else np.inf
    op = LogLikelihood("loglik_of_level")
    return over_series(op, [centred, V, W, m0, C0], core_ndims=[1, 0, 0, 0, 0])
