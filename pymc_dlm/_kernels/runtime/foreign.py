"""Calling a kernel from Numba code that somebody else compiles.

A plain call would copy the kernel into the caller and optimise it again, which adds minutes to
each PyTensor function. Here the caller only refers to a symbol, which each process binds to the
kernel from the disk cache. The symbol has the kernels' version, so it can key the caller's cache.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .linking import call_symbol, symbol_of


def _copy(array: Any) -> Any:
    return array.copy()


def by_symbol(kernel: Any, inputs: list[Any]) -> tuple[Callable[..., Any], str]:
    """A function that Numba code can call in place of `kernel`, and the symbol behind it.

    Both take one tuple, of the types `inputs` but in any layout. The kernel must not write to it.
    """
    packed = types.Tuple(inputs)
    symbol, result = symbol_of(kernel, (packed,))

    @intrinsic
    def call(_: Any, given: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values, copies = cgutils.unpack_tuple(builder, args[0]), []
            for i, kind in enumerate(given):
                if isinstance(kind, types.Array) and kind.ndim == 0:
                    # PyTensor's versions differ in whether a scalar arrives as an array.
                    array = context.make_array(kind)(context, builder, values[i])
                    values[i] = builder.load(array.data)
                elif getattr(kind, "layout", "C") != "C":
                    values[i] = context.compile_internal(
                        builder, _copy, packed[i](kind), [values[i]]
                    )
                    copies.append(i)
            arguments = [context.make_tuple(builder, packed, values)]
            status, value = call_symbol(context, builder, symbol, result(packed), arguments)
            for i in copies:
                context.nrt.decref(builder, packed[i], values[i])
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        return result(given), codegen

    return call, symbol
