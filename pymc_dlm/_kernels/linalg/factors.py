"""LDL factors of covariances, in place and safe for singular ones."""

import math

import numpy as np

from ..runtime.jit import Array, inline, kernel

# A pivot this small beside its diagonal entry is rounding error on a true zero.
ROUNDING = 1e-13


@kernel
def ldl(M: Array, floor: Array, U: Array, d: Array) -> bool:
    """Factor M = U' diag(d) U, with U unit upper triangular, and say if M is a covariance.

    A pivot at or under its `floor` counts as zero. A NaN floor leaves that row and column out,
    with d = 0. `floor` may be `d`.
    """
    n = len(M)
    valid = True
    for j in range(n):
        for i in range(n):
            used = i >= j and not (math.isnan(floor[i]) or math.isnan(floor[j]))
            U[j, i] = 0.5 * (M[i, j] + M[j, i]) if used else 0.0
    for j in range(n):
        pivot = U[j, j]
        if not math.isnan(floor[j]):
            valid &= -1e-9 * M[j, j] <= pivot < math.inf and M[j, j] >= 0
        d[j] = pivot if pivot > floor[j] else 0.0
        U[j, j] = 1.0
        inverse = 1.0 / pivot if d[j] > 0 else 0.0
        for i in range(j + 1, n):
            entry = U[j, i]
            if entry == 0:
                continue
            if d[j] == 0:
                valid &= entry * entry <= 1e-9 * M[i, i] * M[j, j]
            weight = entry * inverse
            for k in range(np.uint64(i), np.uint64(n)):
                U[i, k] -= weight * U[j, k]
            U[j, i] = weight
    return valid


@inline
def factor(M: Array, U: Array, d: Array) -> bool:
    """`ldl` of a whole covariance."""
    for j in range(len(M)):
        d[j] = 0.0 if math.isnan(M[j, j]) else ROUNDING * abs(M[j, j])
    return ldl(M, d, U, d)


@inline
def factor_present(M: Array, values: Array, U: Array, d: Array) -> bool:
    """`ldl` of the rows and columns where `values` is not NaN."""
    for j in range(len(M)):
        floor = 0.0 if math.isnan(M[j, j]) else ROUNDING * abs(M[j, j])
        d[j] = math.nan if math.isnan(values[j]) else floor
    return ldl(M, d, U, d)


@kernel
def factor_to_rank(M: Array, values: Array, U: Array, d: Array) -> None:
    """`factor_present`, for a caller that counts the pivots.

    A small pivot magnifies the rounding error in those after it, which must not pass for rank.
    """
    factor_present(M, values, U, d)
    least = 1.0
    for j in range(len(M)):
        if 0 < d[j] * least <= ROUNDING * M[j, j]:
            for k in range(len(M)):
                d[k] = 0.0 if d[k] > 0 and k < j else ROUNDING * abs(M[k, k]) / least
                if math.isnan(values[k]):
                    d[k] = math.nan
            ldl(M, d, U, d)
        if d[j] > 0:
            least = min(least, d[j] / M[j, j])


@inline
def decorrelate(U: Array, x: Array) -> None:
    """Solve U' z = x in place. NaN stays in the rows that the factor left out."""
    for j in range(len(x)):
        value = x[j]
        if not math.isnan(value):
            for i in range(np.uint64(j + 1), np.uint64(len(x))):
                x[i] -= U[j, i] * value


@inline
def back_substitute(U: Array, x: Array) -> None:
    """Solve U z = x in place."""
    for j in range(len(x) - 1, -1, -1):
        total = x[j]
        for i in range(np.uint64(j + 1), np.uint64(len(x))):
            total -= U[j, i] * x[i]
        x[j] = total


@kernel
def solve(U: Array, d: Array, x: Array) -> None:
    """Apply a generalised inverse of U' diag(d) U to x, in place."""
    decorrelate(U, x)
    for j in range(len(x)):
        x[j] = x[j] / d[j] if d[j] > 0 else 0.0
    back_substitute(U, x)


@inline
def add_noise(rng: np.random.Generator, U: Array, d: Array, out: Array) -> None:
    """out += a draw from N(0, U' diag(d) U)."""
    for j in range(len(d)):
        if d[j] > 0:
            z = math.sqrt(d[j]) * rng.standard_normal()
            for i in range(np.uint64(j), np.uint64(len(d))):
                out[i] += U[j, i] * z


@kernel
def draw_from_precision(rng: np.random.Generator, Q: Array, b: Array) -> bool:
    """Replace b by a draw from N(Q⁻¹b, Q⁻¹), and say whether Q has full rank."""
    U, d = np.empty_like(Q), np.empty_like(b)
    valid = factor(Q, U, d)
    add_noise(rng, U, d, b)
    solve(U, d, b)
    for pivot in d:
        valid &= pivot > 0
    return valid
