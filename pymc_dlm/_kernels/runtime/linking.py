"""How one kernel calls another.

Numba optimises and assembles every function on its own, with a wrapper for Python, and then again
inside each caller. That would be most of the time of a first run. Here a kernel's code is assembled
only as part of its callers or, if it is large, once and for all, behind a symbol.
"""

import gc
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.imputils import impl_ret_new_ref, lower_builtin
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global

from .cache import SYMBOLS, VERSION


class _Assembled(JITCodeLibrary):
    """Code that is optimised as a whole, and not first function by function."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Cold(_Assembled):
    """Code whose speed does not matter."""

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=1)
        passes.run(self._final_module, builder)


def pipeline(is_cold: bool = False) -> type:
    """Numba's compiler, writing into one of these libraries."""

    class Pipeline(compiler.Compiler):
        def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
            library = (_Cold if is_cold else _Assembled)(target.codegen(), "pymc_dlm")
            library.enable_object_caching()
            super().__init__(typing, target, library, *rest)

        def compile_extra(self, function: Any) -> Any:
            # The compiler makes many small objects, and each collection walks all of PyMC's too.
            was_enabled = gc.isenabled()
            gc.disable()
            try:
                return super().compile_extra(function)
            finally:
                if was_enabled:
                    gc.enable()

    return Pipeline


class _Unassembled(_Assembled):
    """Code that only ever gets linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _make_callable(kernel: Any, result_of: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Teach Numba a call's type, given those of its arguments, and how to write its code."""

    class Template(AbstractTemplate):
        key = kernel

        def generic(self, arguments: Any, keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, arguments))
            return None if keywords else result_of(kinds)(*kinds)

    infer_global(kernel, types.Function(Template))

    @lower_builtin(kernel, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = emit(context, builder, signature, values)
        return impl_ret_new_ref(context, builder, signature.return_type, value)


def link_into_callers(kernel: Any, function: Any, options: dict[str, Any]) -> None:
    """Make compiled code that calls `kernel` hold its own copy of `function`."""

    @cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        flags, context = compiler.Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, options | {"nopython": True})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _Unassembled(context.codegen(), function.__qualname__)
        return compiler.compile_extra(
            cpu_target.typing_context, context, function, kinds, None, flags, {}, library
        )

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = compiled(signature.args)
        context.add_linking_libs([code.library])
        return context.call_internal(builder, code.fndesc, signature, values)

    _make_callable(kernel, lambda kinds: compiled(kinds).signature.return_type, emit)


def symbol_of(kernel: Any, kinds: tuple[Any, ...]) -> tuple[str, Any]:
    """Load or compile a kernel, and give the symbol that now stands for it, and its result's type.

    The symbol has the kernels' version, so it can key the cache of somebody else's code.
    """
    kernel.code.compile(kinds)
    compiled = kernel.code.overloads[kinds]
    symbol = f"pymc_dlm_{VERSION}_{kernel.__name__}_{zlib.crc32(str(kinds).encode())}"
    if symbol not in SYMBOLS:
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(symbol, address)
        SYMBOLS[symbol] = symbol_of, kernel, kinds
    return symbol, compiled.signature.return_type


def call_symbol(context: Any, builder: Any, symbol: str, signature: Any, values: Any) -> Any:
    """Write a call, and give its (status, value)."""
    result, kinds = signature.return_type, signature.args
    prototype = context.call_conv.get_function_type(result, kinds)
    function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
    return context.call_conv.call_function(builder, function, result, kinds, values)


def link_by_symbol(kernel: Any) -> None:
    """Make compiled code that calls `kernel` share its one copy."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        symbol, _ = symbol_of(kernel, signature.args)
        status, value = call_symbol(context, builder, symbol, signature, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value

    _make_callable(kernel, lambda kinds: symbol_of(kernel, kinds)[1], emit)
