"""Small operations on arrays, which the kernels for many columns share."""

import math

from ..linalg.dense import dot
from ..linalg.factors import decorrelate, factor
from ..runtime.jit import Array, Indices, inline, uncounted


@inline
def add_scaled(weight: float, source: Array, out: Array) -> None:
    """out += weight · source, over the length of `out`."""
    for t in range(len(out)):
        out[t] += weight * source[t]


@inline
def span(bounds: Indices, i: int) -> slice:
    """Where part i of some consecutive parts is."""
    return slice(bounds[i], bounds[i + 1])


@inline
def gather(registers: Array, places: Indices, out: Array) -> None:
    """Copy the registers at a matrix of places into the top left corner of `out`."""
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            out[i, j] = registers[places[i, j]]


@uncounted
def factor_definite(M: Array, U: Array, d: Array) -> bool:
    """`factor`, which says whether M is positive definite."""
    is_definite = factor(M, U, d)
    for pivot in d:
        is_definite &= pivot > 0
    return is_definite


@uncounted
def invert(U: Array, d: Array, inverse: Array) -> None:
    """The inverse of U' diag(d) U."""
    n = len(d)
    for j in range(n):
        row = inverse[j]
        row.fill(0.0)
        row[j] = 1.0
        decorrelate(U, row)
    # Row j now holds row j of U⁻¹, which begins at the diagonal.
    for l in range(n):
        scale = 1 / math.sqrt(d[l])
        for j in range(l + 1):
            inverse[j, l] *= scale
    for i in range(n):
        for j in range(i, n):
            inverse[i, j] = dot(inverse[i, j:], inverse[j, j:])
    for i in range(n):
        for j in range(i):
            inverse[i, j] = inverse[j, i]
