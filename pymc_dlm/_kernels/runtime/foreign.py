"""Calling a kernel from Numba code that somebody else compiles.

A plain call would copy the kernel into the caller and optimise it again, which adds minutes to
each PyTensor function. Here the caller only refers to a symbol, which each process binds to the
kernel from the disk cache. The symbol has the kernels' version, so it can key the caller's cache.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.base import BaseContext
from numba.core.typing.templates import Signature
from numba.extending import intrinsic

from .jit import Array
from .linking import Intrinsic, Kernel, call_symbol, pass_on_error, symbol_of


def _copy(array: Array) -> Array:
    return array.copy()


def by_symbol(kernel: Kernel[object], inputs: Sequence[types.Type]) -> tuple[Callable, str]:
    """A function that Numba code can call in place of `kernel`, and the symbol behind it.

    Both take one tuple, of the types `inputs` but in any layout. The kernel must not write to it.
    """
    expected = types.Tuple(inputs)
    symbol, result = symbol_of(kernel, (expected,))

    @intrinsic
    def call(_: typing.Context, given: types.BaseTuple) -> Intrinsic:
        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            values = cgutils.unpack_tuple(builder, args[0])
            copied = []
            for i, kind in enumerate(given):
                if isinstance(kind, types.Array) and kind.ndim == 0:
                    # PyTensor's versions differ in whether a scalar arrives as an array.
                    array = context.make_array(kind)(context, builder, values[i])
                    values[i] = builder.load(array.data)
                elif isinstance(kind, types.Array) and kind.layout != "C":
                    copying = expected[i](kind)
                    values[i] = context.compile_internal(builder, _copy, copying, [values[i]])
                    copied.append(i)
            arguments = [context.make_tuple(builder, expected, values)]
            status, value = call_symbol(context, builder, symbol, result(expected), arguments)
            for i in copied:
                context.nrt.decref(builder, expected[i], values[i])
            pass_on_error(context, builder, status)
            return value

        return result(given), emit

    return call, symbol
