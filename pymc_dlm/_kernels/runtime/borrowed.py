"""Bare pointers to packed fields, for kernels that pass many arrays around in their inner loops.

Numba counts a reference whenever code reads an array from packed fields, and copies a named tuple
whenever code passes it on. For a task of a microsecond that is a third of the time. `borrow` gives
a pointer instead, which an `uncounted` or `inline` kernel can take. Its attributes are the fields.
One that is itself a named tuple, or packed, is borrowed too.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.base import BaseContext
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate, Signature
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from .linking import Intrinsic
from .tasks import PackedType

# What a kernel's annotation says of such a pointer. Its fields differ from task to task.
Borrowed = Any

# Numba's record of an allocation has the address of its data in this word.
_DATA_WORD = 3


class BorrowedType(types.Type):
    """The Numba type of a pointer to a named tuple, or to the contents of packed fields."""

    def __init__(self, target: types.Type) -> None:
        self.target = target
        if isinstance(target, types.BaseNamedTuple):
            self.fields = dict(zip(target.fields, target.types, strict=True))
        else:
            self.fields = dict(target.field_dict)
        super().__init__(f"borrowed({target}, {list(self.fields)})")


register_model(BorrowedType)(models.OpaqueModel)


def _as_borrowed(kind: types.Type) -> types.Type:
    if isinstance(kind, PackedType):
        return BorrowedType(kind.get_data_type())
    return BorrowedType(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def _contents(builder: ir.IRBuilder, packed: ir.Value) -> ir.Value:
    """The address of the contents of packed fields."""
    words = builder.bitcast(builder.extract_value(packed, 0), cgutils.voidptr_t.as_pointer())
    return builder.load(cgutils.gep_inbounds(builder, words, _DATA_WORD))


@intrinsic
def borrow(_: typing.Context, packed: PackedType) -> Intrinsic:
    """A pointer to packed fields, which is valid for as long as they live."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _contents(builder, args[0])

    return _as_borrowed(packed)(packed), emit


@infer_getattr
class _BorrowedFields(AttributeTemplate):
    key = BorrowedType

    def generic_resolve(self, borrowed: BorrowedType, name: str) -> types.Type | None:
        return _as_borrowed(borrowed.fields[name]) if name in borrowed.fields else None


@lower_getattr_generic(BorrowedType)
def _read_field(
    context: BaseContext, builder: ir.IRBuilder, borrowed: BorrowedType, value: ir.Value, name: str
) -> ir.Value:
    whole = builder.bitcast(value, context.get_value_type(borrowed.target).as_pointer())
    pointer = cgutils.gep_inbounds(builder, whole, 0, list(borrowed.fields).index(name))
    kind = borrowed.fields[name]
    if isinstance(kind, PackedType):
        return _contents(builder, builder.load(pointer))
    if isinstance(kind, types.BaseNamedTuple):
        return builder.bitcast(pointer, cgutils.voidptr_t)
    return impl_ret_borrowed(context, builder, kind, builder.load(pointer))
