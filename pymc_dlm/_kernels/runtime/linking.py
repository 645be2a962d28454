"""How one kernel calls another.

Numba optimises and assembles every function on its own, with a wrapper for Python, and then again
inside each caller. That would be most of the time of a first run. Here a kernel's code is assembled
only as part of its callers or, if it is large, once and for all, behind a symbol.
"""

import gc
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Protocol, TypeAlias, TypeVar

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, compiler, typing
from numba.core.base import BaseContext
from numba.core.callconv import Status
from numba.core.codegen import JITCodeLibrary
from numba.core.dispatcher import Dispatcher
from numba.core.imputils import impl_ret_new_ref, lower_builtin
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global

from .cache import SYMBOLS, VERSION

# The Numba types of a call's arguments.
ArgumentTypes: TypeAlias = tuple[types.Type, ...]
# A function that writes the LLVM instructions of a call, and gives the call's value.
Emitter: TypeAlias = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
# What a function under Numba's `intrinsic` returns: the call's signature, and its emitter.
Intrinsic: TypeAlias = tuple[Signature, Emitter]

Result_co = TypeVar("Result_co", covariant=True)


class Kernel(Protocol[Result_co]):
    """A function that both Python and compiled code can call. `code` compiles it on its own."""

    __name__: str
    code: Dispatcher

    def __call__(self, *arguments: Any) -> Result_co: ...


class Assembled(JITCodeLibrary):
    """Code that is optimised as a whole, and not first function by function."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout


class Cold(Assembled):
    """Code whose speed does not matter."""

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=1)
        passes.run(self._final_module, builder)


class Hot(Assembled):
    """Code that is optimised twice over.

    That wins back about a tenth of a small filter's time, and is too slow to do for all kernels.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        super()._optimize_final_module()


class _Unassembled(Assembled):
    """Code that only ever gets linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def pipeline(library_class: type[Assembled]) -> type:
    """Numba's compiler, changed to write into a library of this class."""

    class Pipeline(compiler.Compiler):
        def __init__(
            self, typing_context: typing.Context, target: BaseContext, _: object, *rest: Any
        ) -> None:
            library = library_class(target.codegen(), "pymc_dlm")
            library.enable_object_caching()
            super().__init__(typing_context, target, library, *rest)

        def compile_extra(self, function: Callable[..., object]) -> compiler.CompileResult:
            # The compiler makes many small objects, and each collection walks all of PyMC's too.
            was_enabled = gc.isenabled()
            gc.disable()
            try:
                return super().compile_extra(function)
            finally:
                if was_enabled:
                    gc.enable()

    return Pipeline


def _make_callable(
    kernel: Kernel[object], result_type: Callable[[ArgumentTypes], types.Type], emit: Emitter
) -> None:
    """Teach Numba a call's type, given those of its arguments, and how to write its code."""

    class Template(AbstractTemplate):
        key = kernel

        def generic(
            self, arguments: ArgumentTypes, keywords: Mapping[str, types.Type]
        ) -> Signature | None:
            if keywords:
                return None
            # Numba gives each constant a type of its own, which would compile the kernel again.
            kinds = tuple(map(types.unliteral, arguments))
            return result_type(kinds)(*kinds)

    infer_global(kernel, types.Function(Template))

    @lower_builtin(kernel, types.VarArg(types.Any))
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        value = emit(context, builder, signature, args)
        return impl_ret_new_ref(context, builder, signature.return_type, value)


def link_into_callers(
    kernel: Kernel[object], function: Callable[..., object], options: Mapping[str, object]
) -> None:
    """Make compiled code that calls `kernel` hold its own copy of `function`."""

    @cache
    def compiled(kinds: ArgumentTypes) -> compiler.CompileResult:
        flags = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, {**options, "nopython": True})
        flags.no_compile = True
        flags.no_cpython_wrapper = True
        flags.no_cfunc_wrapper = True
        context = cpu_target.target_context
        return compiler.compile_extra(
            cpu_target.typing_context,
            context,
            function,
            kinds,
            return_type=None,
            flags=flags,
            locals={},
            library=_Unassembled(context.codegen(), function.__qualname__),
        )

    def result_type(kinds: ArgumentTypes) -> types.Type:
        return compiled(kinds).signature.return_type

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        code = compiled(signature.args)
        context.add_linking_libs([code.library])
        return context.call_internal(builder, code.fndesc, signature, args)

    _make_callable(kernel, result_type, emit)


def symbol_of(kernel: Kernel[object], kinds: ArgumentTypes) -> tuple[str, types.Type]:
    """Load or compile a kernel, and give the symbol that now stands for it, and its result's type.

    The symbol has the kernels' version, so it can key the cache of somebody else's code.
    """
    kernel.code.compile(kinds)
    compiled = kernel.code.overloads[kinds]
    checksum = zlib.crc32(str(kinds).encode())
    symbol = f"pymc_dlm_{VERSION}_{kernel.__name__}_{checksum}"
    if symbol not in SYMBOLS:
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(symbol, address)
        SYMBOLS[symbol] = symbol_of, (kernel, kinds)
    return symbol, compiled.signature.return_type


def call_symbol(
    context: BaseContext,
    builder: ir.IRBuilder,
    symbol: str,
    signature: Signature,
    args: Sequence[ir.Value],
) -> tuple[Status, ir.Value]:
    """Write a call to a symbol. The status says whether the call raised."""
    result = signature.return_type
    prototype = context.call_conv.get_function_type(result, signature.args)
    function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
    return context.call_conv.call_function(builder, function, result, signature.args, args)


def pass_on_error(context: BaseContext, builder: ir.IRBuilder, status: Status) -> None:
    """Write the instructions that raise in the caller whatever a call has raised."""
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)


def link_by_symbol(kernel: Kernel[object]) -> None:
    """Make compiled code that calls `kernel` share its one copy."""

    def result_type(kinds: ArgumentTypes) -> types.Type:
        return symbol_of(kernel, kinds)[1]

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        symbol, _ = symbol_of(kernel, signature.args)
        status, value = call_symbol(context, builder, symbol, signature, args)
        pass_on_error(context, builder, status)
        return value

    _make_callable(kernel, result_type, emit)
