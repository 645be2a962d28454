"""Explicit vector arithmetic on the rows of padded matrices, for the inner loops on covariances.

The compiler's own vectoriser does not pay on short rows: plain loops take 2.7 times as long with 5
states, 1.5 times with 13 and 1.2 times with 53. Here rows are padded with zeros to whole vectors,
so no loop has a remainder. LLVM splits vectors to fit the processor.
"""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing.templates import Signature
from numba.extending import intrinsic, models, register_model

from ..runtime.jit import Array, inline, inline_counted, kernel
from ..runtime.linking import Intrinsic
from .sparse import Sparse

LANES = 8
# Unsigned indices spare Numba's test for negative ones.
_ONE = np.uint64(1)
_TWO = np.uint64(2)
_THREE = np.uint64(3)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class LanesType(types.Type):
    """The Numba type of one vector."""


_LANES = LanesType("pymc_dlm.lanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    """A pointer to the vector at M[i, j], for a call whose first arguments are M, i and j."""
    kind = signature.args[0]
    matrix = context.make_array(kind)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, matrix, args[1:3])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(_: typing.Context, M: types.Array, i: types.Type, j: types.Type) -> Intrinsic:
    """M[i, j : j + LANES]."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(M, types.intp, types.intp), emit


@intrinsic
def store(
    _: typing.Context, M: types.Array, i: types.Type, j: types.Type, vector: types.Type
) -> Intrinsic:
    """M[i, j : j + LANES] = vector."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(args[3], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(M, types.intp, types.intp, _LANES), emit


@intrinsic
def zeros(_: typing.Context) -> Intrinsic:
    """A vector of zeros."""
    return _LANES(), lambda *_: _VECTOR([0.0] * LANES)


@intrinsic
def add_scaled(
    _: typing.Context, total: types.Type, weight: types.Type, vector: types.Type
) -> Intrinsic:
    """total + weight · vector."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        first = builder.insert_element(_VECTOR(None), args[1], ir.IntType(32)(0))
        all_from_first = ir.VectorType(ir.IntType(32), LANES)(None)
        weights = builder.shuffle_vector(first, first, all_from_first)
        product = builder.fmul(weights, args[2], flags=["contract"])
        return builder.fadd(args[0], product, flags=["contract"])

    return _LANES(_LANES, types.float64, _LANES), emit


@intrinsic
def with_first(_: typing.Context, vector: types.Type, value: types.Type) -> Intrinsic:
    """The vector with its first entry replaced."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.insert_element(args[0], args[1], ir.IntType(32)(0))

    return _LANES(_LANES, types.float64), emit


@inline_counted
def padded(rows: int, columns: int) -> Array:
    """A matrix of zeros, with its number of columns rounded up to whole vectors."""
    return np.zeros((rows, -(-columns // LANES) * LANES))


@inline
def copy_rows(source: Array, out: Array) -> None:
    """Copy to or from a padded matrix."""
    for i in range(len(out)):
        for j in range(min(source.shape[1], out.shape[1])):
            out[i, j] = source[i, j]


@inline
def multiply_rows(G: Sparse, M: Array, out: Array) -> None:
    """out = G M, for padded matrices and a G whose entries are in row order."""
    size = np.uint64(G.size[0])
    for j in range(0, M.shape[1], LANES):
        n = np.uint64(0)
        for i in range(len(out)):
            total = zeros()
            while n < size and G.row[n] == i:
                total = add_scaled(total, G.value[n], load(M, G.column[n], j))
                n += np.uint64(1)
            store(out, i, j, total)


@inline
def sandwich(G: Sparse, C: Array, GC: Array, CG: Array, out: Array) -> None:
    """out = G C G', leaving G C in `GC`. All are padded, and `out` may be `C`."""
    multiply_rows(G, C, GC)
    for i in range(len(C)):
        for j in range(len(C)):
            CG[j, i] = GC[i, j]
    multiply_rows(G, CG, out)


@inline
def sandwich_corner(G: Sparse, r: int, C: Array, GC: Array) -> None:
    """C = G C G' in O(rp), where r is G's `corner_of`. `GC` is scratch."""
    multiply_rows(G, C, GC[:r])
    for i in range(r):
        for j in range(r):
            C[i, j] = 0.0
        for j in range(np.uint64(r), np.uint64(len(C))):
            C[i, j] = C[j, i] = GC[i, j]
    for n in range(G.size[0] - (len(C) - r)):
        for i in range(r):
            C[i, G.row[n]] += G.value[n] * GC[i, G.column[n]]
    mirror(C[:r])


@inline
def mirror(M: Array) -> None:
    """Remove the asymmetry that rounding leaves, which an explosive G would magnify."""
    for i in range(len(M)):
        for j in range(i):
            M[j, i] = M[i, j]


@inline
def add(weight: float, M: Array, total: Array) -> None:
    """total += weight · M, for padded matrices."""
    for j in range(0, M.shape[1], LANES):
        for i in range(len(M)):
            store(total, i, j, add_scaled(load(total, i, j), weight, load(M, i, j)))


@inline
def add_combination(scale: float, weights: Array, M: Array, out: Array, i: int) -> None:
    """out[i] += scale · weights @ M, for padded matrices."""
    for j in range(0, M.shape[1], LANES):
        total = zeros()
        for k in range(len(weights)):
            total = add_scaled(total, weights[k], load(M, k, j))
        store(out, i, j, add_scaled(load(out, i, j), scale, total))


@inline
def flush(M: Array) -> None:
    """Zero what is on its way to subnormal numbers, which would slow a run a hundredfold."""
    for i in range(len(M)):
        for j in range(M.shape[1]):
            M[i, j] = M[i, j] if abs(M[i, j]) > 1e-120 else 0.0


@kernel
def cross_products(E: Array, out: Array) -> None:
    """The upper triangle of E'E, for a padded E, in square `out`."""
    out.fill(0.0)
    # A block of rows stays in the cache, and four sums at a time keep the processor busy.
    for first in range(0, len(E), 256):
        for j in range(0, E.shape[1], LANES):
            for i in range(0, j + LANES, 4):
                a, b = load(out, i, j), load(out, i + 1, j)
                c, d = load(out, i + 2, j), load(out, i + 3, j)
                for t in range(np.uint64(first), np.uint64(min(first + 256, len(E)))):
                    row, k = load(E, t, j), np.uint64(i)
                    a, b = add_scaled(a, E[t, k], row), add_scaled(b, E[t, k + _ONE], row)
                    c, d = add_scaled(c, E[t, k + _TWO], row), add_scaled(d, E[t, k + _THREE], row)
                store(out, i, j, a)
                store(out, i + 1, j, b)
                store(out, i + 2, j, c)
                store(out, i + 3, j, d)
