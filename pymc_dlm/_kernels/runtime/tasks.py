"""Compiled closures, from which a sampler is assembled without compiling anything new.

A task is a function `(fields, rng) -> float` bound to its fields. It is just two addresses, so a
list of tasks is an integer array that one small driver can run, and only the functions that a
model uses are ever compiled or loaded. A task that fails returns NaN.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing.templates import Signature
from numba.experimental import structref
from numba.extending import intrinsic

from .jit import RNG_TYPE, Indices, c_function, cold, driver, inline
from .linking import Intrinsic

FAILED = math.nan


@structref.register
class PackedType(types.StructRef):
    """The Numba type of a named tuple that was moved to the heap."""


class Packed(structref.StructRefProxy):
    """A named tuple that kernels reach through one pointer. Its arrays are shared, not copied."""

    fields: Any  # the named tuple, whose class differs from task to task
    address: int


structref.define_boxing(PackedType, Packed)


def _borrowed(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> ir.Value:
    """The value with its arrays left uncounted, which halves the cost of a short task.

    `Packed.fields` keeps them alive.
    """
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for i, item in enumerate(kind):
            part = _borrowed(context, builder, item, builder.extract_value(value, i))
            value = builder.insert_value(value, part, i)
    return value


@intrinsic
def _to_heap(_: typing.Context, fields: types.BaseNamedTuple) -> Intrinsic:
    """Copy a named tuple's fields into a new structure, and give that with its address."""
    packed = PackedType(list(zip(fields.fields, fields.types, strict=True)))

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        new = context.compile_internal(builder, lambda: structref.new(packed), packed(), [])
        meminfo = cgutils.create_struct_proxy(packed)(context, builder, value=new).meminfo

        payload = cgutils.create_struct_proxy(packed.get_data_type())(context, builder)
        values = _borrowed(context, builder, fields, args[0])
        for i, name in enumerate(fields.fields):
            setattr(payload, name, builder.extract_value(values, i))
        context.nrt.incref(builder, fields, values)

        data = context.nrt.meminfo_data(builder, meminfo)
        contents = payload._getvalue()
        builder.store(contents, builder.bitcast(data, contents.type.as_pointer()))
        address = builder.ptrtoint(meminfo, ir.IntType(64))
        return context.make_tuple(builder, signature.return_type, [new, address])

    return types.Tuple([packed, types.int64])(fields), emit


@cold
def _pack(fields: tuple) -> tuple[Packed, int]:
    return _to_heap(fields)


def pack(fields: tuple) -> Packed:
    """Move a named tuple to the heap."""
    packed, address = _pack(fields)
    packed.fields = fields
    packed.address = address
    return packed


class Task(NamedTuple):
    """A function's address and its packed fields, which must outlive every table that lists it."""

    function: int
    packed: Packed
    name: str


@cache
def _compiled(function: Callable[..., float], packed: PackedType) -> CFunc:
    return c_function(function, types.float64, packed, RNG_TYPE)


def bind(function: Callable[..., float], fields: tuple | Packed) -> Task:
    """Bind a task function to a named tuple, or to packed fields that other tasks share."""
    packed = fields if isinstance(fields, Packed) else pack(fields)
    address = cast(int, _compiled(function, numba.typeof(packed)).address)
    return Task(function=address, packed=packed, name=function.__name__)


def table(tasks: Iterable[Task]) -> Indices:
    """The tasks as an array of shape (n, 2): the address of a function, and that of its fields."""
    rows = [(task.function, task.packed.address) for task in tasks]
    return np.array(rows, np.int64).reshape(-1, 2)


@intrinsic
def _call(
    _: typing.Context, function: types.Type, packed: types.Type, rng: types.Type
) -> Intrinsic:
    """Call a task, given its two addresses."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        # All packed fields have one machine type: a structure that holds one pointer.
        boxed = ir.LiteralStructType([cgutils.voidptr_t])
        pointer = builder.inttoptr(args[1], cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.DoubleType(), [boxed, args[2].type])
        target = builder.inttoptr(args[0], prototype.as_pointer())
        fields = builder.insert_value(boxed(None), pointer, 0)
        return builder.call(target, [fields, args[2]])

    return types.float64(types.int64, types.int64, rng), emit


@inline
def call(tasks: Indices, n: int, rng: np.random.Generator) -> float:
    """Run row n of a table."""
    return _call(tasks[n, 0], tasks[n, 1], rng)


@intrinsic
def call_back(_: typing.Context, function: types.Type, argument: types.Type) -> Intrinsic:
    """Call a C function `void(int64)` by its address."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        prototype = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), [args[1]])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), emit


class Program(NamedTuple):
    """Tasks to run once before a draw, in each of its sweeps, and once after it."""

    before: Indices
    sweep: Indices
    after: Indices
    rng: np.random.Generator


@inline
def run_table(tasks: Indices, rng: np.random.Generator) -> int:
    """Run the tasks in turn. Returns 0, or the address of the fields whose task failed."""
    for n in range(len(tasks)):
        if math.isnan(call(tasks, n, rng)):
            return tasks[n, 1]
    return 0


@driver
def run(program: Program, sweeps: int) -> int:
    """Make one draw. Returns as `run_table` does."""
    sweep, rng = program.sweep, program.rng
    failed = run_table(program.before, rng)
    for _ in range(sweeps):
        if failed:
            break
        failed = run_table(sweep, rng)
    return failed if failed else run_table(program.after, rng)
