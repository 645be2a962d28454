"""Gaps in `pm.Data`.

`pm.set_data` stores data with gaps as a masked array. PyTensor's C backend ignores the mask, and
Numba refuses the array. So a DLM reads its data through an Op that turns masked values into NaN.
That is part of the graph, and so it follows the model into copies and compiled functions.
"""

import weakref
from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, typeof_impl
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.link.basic import Container
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from ..._compat import DifferentiableOp
from ..._graph.tracer import is_fixed
from ..fingerprint import cache_key

# The containers of the data that compiled functions read through an `Unmask`.
_WATCHED: weakref.WeakSet[Container] = weakref.WeakSet()


def fill_gaps(value: np.ndarray, dtype: str) -> np.ndarray:
    """A plain array of this dtype, with NaN where the value is masked."""
    if not np.ma.is_masked(value):
        return np.asarray(value, dtype)
    if not dtype.startswith("float"):
        raise TypeError("An expression of integer pm.Data cannot have gaps. Create it from floats.")
    return np.ma.filled(value.astype(dtype), np.nan)


class Unmask(DifferentiableOp):
    """Data as `dtype`, with NaN where they are masked."""

    __props__ = ("dtype",)
    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, dtype: str) -> None:
        self.dtype = dtype

    def make_node(self, data: TensorVariable) -> Apply:
        return Apply(self, [data], [data.type.clone(dtype=self.dtype)()])

    def perform(
        self, node: Apply, inputs: list[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        outputs[0][0] = fill_gaps(inputs[0], self.dtype)

    def infer_shape(self, *arguments: object) -> object:
        # The input's shape comes last, whichever arguments this version of PyTensor passes.
        return arguments[-1]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return list(cotangents)


def _may_be_masked(x: Variable) -> bool:
    """Whether a variable is a masked constant, or shared data that may become masked."""
    if not isinstance(x.type, pt.TensorType) or not x.ndim:
        return False
    return np.ma.isMaskedArray(x.data) if isinstance(x, Constant) else hasattr(x, "get_value")


def unmask(value: TensorVariable) -> TensorVariable:
    """A tensor as float64. If it is made of data alone, their masked values become NaN."""
    if _may_be_masked(value):
        return Unmask("float64")(value)
    graph = list(ancestors([value]))
    is_done = any(x.owner and isinstance(x.owner.op, Unmask) for x in graph)
    data = [x for x in graph if _may_be_masked(x)]
    if data and not is_done and is_fixed(value):
        value = graph_replace(value, {x: Unmask(x.dtype)(x) for x in data})
    return value.astype("float64")


# Numba's own answer to a masked array, which is an error.
_refuse_masked = typeof_impl.dispatch(np.ma.MaskedArray)


def _type_of_masked(value: np.ma.MaskedArray, context: object) -> types.Type:
    """Let through only the arrays whose masks an `Unmask` will read."""
    is_watched = any(container.storage[0] is value for container in _WATCHED)
    return typeof_impl(value.data, context) if is_watched else _refuse_masked(value, context)


@intrinsic
def _has_mask(_: object, data: types.Array) -> tuple[Signature, Callable[..., ir.Value]]:
    """Whether the Python object behind an array, if there is one, has a mask."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        parent = context.make_array(data)(context, builder, args[0]).parent
        answer = cgutils.alloca_once_value(builder, cgutils.false_bit)
        with builder.if_then(cgutils.is_not_null(builder, parent)):
            python = context.get_python_api(builder)
            state = python.gil_ensure()
            prototype = ir.FunctionType(ir.IntType(32), [python.pyobj, python.cstring])
            has_attribute = cgutils.get_or_insert_function(
                builder.module, prototype, "PyObject_HasAttrString"
            )
            name = context.insert_const_string(builder.module, "_mask")
            status = builder.call(has_attribute, [parent, name])
            builder.store(cgutils.is_not_null(builder, status), answer)
            python.gil_release(state)
        return builder.load(answer)

    return types.boolean(data), codegen


@register_funcify_and_cache_key(Unmask)
def _compile_for_numba(
    op: Unmask, node: Apply, **_: object
) -> tuple[Callable[..., np.ndarray], str]:
    (data,) = node.inputs
    dtype = op.dtype
    if hasattr(data, "container"):
        # This changes Numba for the whole process, so it waits until a DLM needs it.
        typeof_impl.register(np.ma.MaskedArray, _type_of_masked)
        _WATCHED.add(data.container)
        if dtype == data.dtype:
            # nutpie copies the data without their mask. NaN says the same.
            data.container.storage[0] = fill_gaps(data.container.storage[0], dtype)
    scalar = numba.from_dtype(np.dtype(dtype))
    result = types.Array(scalar, data.ndim, "A")

    def unmasked(value: np.ndarray) -> np.ndarray:
        if _has_mask(value):
            with numba.objmode(filled=result):
                filled = fill_gaps(value, dtype)
            return filled
        return np.asarray(value, scalar)

    return numba.njit(unmasked), str(cache_key(f"unmask {dtype} {data.ndim}"))
