"""Gaps in `pm.Data`.

`pm.set_data` stores data with gaps as a masked array. PyTensor's C backend ignores the mask, and
Numba refuses the array. So a DLM reads its data through an Op that turns masked values into NaN.
That is part of the graph, and so it follows the model into copies and compiled functions.
"""

import weakref
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, typeof_impl
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from ..._compat import DifferentiableOp
from ..._graph.tracer import is_fixed
from ..fingerprint import cache_key

# The containers of the data that compiled functions read through an `Unmask`.
_WATCHED: weakref.WeakSet[Any] = weakref.WeakSet()


def fill_gaps(value: Any, dtype: str) -> Any:
    if np.ma.is_masked(value) and not dtype.startswith("float"):
        raise TypeError("An expression of integer pm.Data cannot have gaps. Create it from floats.")
    return (
        np.ma.filled(value.astype(dtype), np.nan)
        if np.ma.is_masked(value)
        else np.asarray(value, dtype)
    )


class Unmask(DifferentiableOp):
    """Data as `dtype`, with NaN where they are masked."""

    __props__ = ("dtype",)
    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, dtype: str) -> None:
        self.dtype = dtype

    def make_node(self, data: Any) -> Apply:
        return Apply(self, [data], [data.type.clone(dtype=self.dtype)()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = fill_gaps(inputs[0], self.dtype)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return list(cotangents)


def _may_be_masked(x: Any) -> bool:
    if not isinstance(x.type, pt.TensorType) or not x.ndim:
        return False
    return np.ma.isMaskedArray(x.data) if isinstance(x, Constant) else hasattr(x, "get_value")


def unmask(value: Any) -> Any:
    """A tensor as float64. If it is made of data alone, their masked values become NaN."""
    if _may_be_masked(value):
        return Unmask("float64")(value)
    graph = list(ancestors([value]))
    is_done = any(x.owner and isinstance(x.owner.op, Unmask) for x in graph)
    data = [x for x in graph if _may_be_masked(x)]
    if data and not is_done and is_fixed(value):
        value = graph_replace(value, {x: Unmask(x.dtype)(x) for x in data})
    return value.astype("float64")


_refuse_masked = typeof_impl.dispatch(np.ma.MaskedArray)


def _type_of_masked(value: Any, context: Any) -> Any:
    """Let through only the arrays whose masks an `Unmask` will read."""
    is_watched = any(container.storage[0] is value for container in _WATCHED)
    return typeof_impl(value.data, context) if is_watched else _refuse_masked(value, context)


@intrinsic
def _has_mask(_: Any, data: Any) -> Any:
    """Whether the Python object behind an array, if there is one, has a mask."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parent = context.make_array(data)(context, builder, args[0]).parent
        found = cgutils.alloca_once_value(builder, cgutils.false_bit)
        with builder.if_then(cgutils.is_not_null(builder, parent)):
            python = context.get_python_api(builder)
            state = python.gil_ensure()
            prototype = ir.FunctionType(ir.IntType(32), [python.pyobj, python.cstring])
            has_attribute = cgutils.get_or_insert_function(
                builder.module, prototype, "PyObject_HasAttrString"
            )
            name = context.insert_const_string(builder.module, "_mask")
            has = builder.call(has_attribute, [parent, name])
            builder.store(cgutils.is_not_null(builder, has), found)
            python.gil_release(state)
        return builder.load(found)

    return types.boolean(data), codegen


@register_funcify_and_cache_key(Unmask)
def _compile_for_numba(op: Unmask, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    (data,), dtype = node.inputs, op.dtype
    if hasattr(data, "container"):
        # This changes Numba for the whole process, so it waits until a DLM needs it.
        typeof_impl.register(np.ma.MaskedArray, _type_of_masked)
        _WATCHED.add(data.container)
        if dtype == data.dtype:
            # nutpie copies the data without their mask. These numbers say the same.
            data.container.storage[0] = fill_gaps(data.container.storage[0], dtype)
    scalar = numba.from_dtype(np.dtype(dtype))
    result = types.Array(scalar, data.ndim, "A")

    def unmasked(value: Any) -> Any:
        if _has_mask(value):
            with numba.objmode(filled=result):
                filled = fill_gaps(value, dtype)
            return filled
        return np.asarray(value, scalar)

    return numba.njit(unmasked), str(cache_key(f"unmask {dtype} {data.ndim}"))
