"""Compiled closures, from which a sampler is assembled without compiling anything new.

A task is a function `(fields, rng) -> float` bound to its fields. It is just two addresses, so a
list of tasks is an integer array that one small driver can run, and only the functions that a
model uses are ever compiled or loaded. A task that fails returns NaN.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.experimental import structref
from numba.extending import intrinsic

from .jit import RNG_TYPE, Indices, c_function, cold, driver, inline

FAILED = math.nan


@structref.register
class PackedType(types.StructRef):
    """The Numba type of a named tuple that was moved to the heap."""


class Packed(structref.StructRefProxy):
    """A named tuple that kernels reach through one pointer. Its arrays are shared, not copied."""

    fields: Any
    address: int


structref.define_boxing(PackedType, Packed)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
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
def _to_heap(_: Any, fields: Any) -> Any:
    packed = PackedType(list(zip(fields.fields, fields.types, strict=True)))

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        new = context.compile_internal(builder, lambda: structref.new(packed), packed(), [])
        pointer = cgutils.create_struct_proxy(packed)(context, builder, value=new).meminfo
        payload = cgutils.create_struct_proxy(packed.get_data_type())(context, builder)
        values = _borrowed(context, builder, fields, args[0])
        for i, name in enumerate(fields.fields):
            setattr(payload, name, builder.extract_value(values, i))
        context.nrt.incref(builder, fields, values)
        data, value = context.nrt.meminfo_data(builder, pointer), payload._getvalue()
        builder.store(value, builder.bitcast(data, value.type.as_pointer()))
        address = builder.ptrtoint(pointer, ir.IntType(64))
        return context.make_tuple(builder, signature.return_type, [new, address])

    return types.Tuple([packed, types.int64])(fields), codegen


@cold
def _pack(fields: Any) -> Any:
    return _to_heap(fields)


def pack(fields: Any) -> Packed:
    """Move a named tuple to the heap."""
    packed, address = _pack(fields)
    packed.fields, packed.address = fields, address
    return packed


class Task(NamedTuple):
    """A function's address and its packed fields, which must outlive every table that lists it."""

    function: int
    packed: Packed
    name: str


@cache
def _compiled(function: Callable[..., float], packed: PackedType) -> Any:
    return c_function(function, types.float64, packed, RNG_TYPE)


def bind(function: Callable[..., float], fields: Any) -> Task:
    """Bind a task function to a named tuple, or to packed fields that other tasks share."""
    packed = fields if isinstance(fields, Packed) else pack(fields)
    return Task(_compiled(function, numba.typeof(packed)).address, packed, function.__name__)


def table(tasks: Iterable[Task]) -> Indices:
    """The addresses of the tasks, of shape (n, 2)."""
    return np.array([(t.function, t.packed.address) for t in tasks], np.int64).reshape(-1, 2)


@intrinsic
def _call(_: Any, function: Any, packed: Any, rng: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # All packed fields have one machine type: a structure that holds one pointer.
        boxed = ir.LiteralStructType([cgutils.voidptr_t])
        pointer = builder.inttoptr(args[1], cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.DoubleType(), [boxed, args[2].type])
        target = builder.inttoptr(args[0], prototype.as_pointer())
        return builder.call(target, [builder.insert_value(boxed(None), pointer, 0), args[2]])

    return types.float64(types.int64, types.int64, rng), codegen


@inline
def call(tasks: Indices, n: int, rng: np.random.Generator) -> float:
    """Run row n of a table."""
    return _call(tasks[n, 0], tasks[n, 1], rng)


@intrinsic
def call_back(_: Any, function: Any, argument: Any) -> Any:
    """Call a C function `void(int64)` by its address."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), [args[1]])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), codegen


class Program(NamedTuple):
    """Tasks to run once before a draw, in each of its sweeps, and once after it."""

    before: Indices
    sweep: Indices
    after: Indices
    rng: np.random.Generator


@inline
def run_table(tasks: Indices, rng: np.random.Generator) -> int:
    for n in range(len(tasks)):
        if math.isnan(call(tasks, n, rng)):
            return tasks[n, 1]
    return 0


@driver
def run(program: Program, sweeps: int) -> int:
    """Make one draw. Returns 0, or the address of the fields whose task failed."""
    sweep, rng = program.sweep, program.rng
    failed = run_table(program.before, rng)
    while sweeps and not failed:
        failed, sweeps = run_table(sweep, rng), sweeps - 1
    return failed if failed else run_table(program.after, rng)
