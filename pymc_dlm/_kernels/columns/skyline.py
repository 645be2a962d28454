"""Symmetric matrices whose rows each reach back a little way from the diagonal.

Row i is `values[bounds[i]:bounds[i + 1]]`, which ends on the diagonal. The Cholesky factor has the
same outline, so a few long rows cost little.
"""

import numpy as np

from ..runtime.jit import Array, Indices, inline

# A pivot this small beside its diagonal entry has lost too many digits.
_LEAST_PIVOT = 1e-13


@inline
def position(bounds: Indices, i: int, j: int) -> int:
    """Where entry (i, j) is, for j ≤ i."""
    return bounds[i + 1] - 1 - (i - j)


@inline
def factor_skyline(values: Array, bounds: Indices, inverses: Array) -> bool:
    """Overwrite a matrix with L, where it is L D L' and L has a unit diagonal.

    `inverses` gets the diagonal of D⁻¹. Returns whether the matrix is positive definite.
    """
    one = np.uint64(1)
    for i in range(len(inverses)):
        begin, diagonal = np.uint64(bounds[i]), np.uint64(bounds[i + 1] - 1)
        first = np.uint64(i) - (diagonal - begin)
        # First the row becomes that of L D.
        for done in range(one, diagonal - begin):
            j = first + done
            other = np.uint64(bounds[j + one]) - one
            reach = other - np.uint64(bounds[j])
            overlap = reach if reach < done else np.uint64(done)
            here = begin + done
            total = values[here]
            for l in range(overlap):
                total -= values[here - overlap + l] * values[other - overlap + l]
            values[here] = total
        pivot = values[diagonal]
        for done in range(diagonal - begin):
            entry = values[begin + done]
            weight = entry * inverses[first + done]
            values[begin + done] = weight
            pivot -= weight * entry
        if not pivot > _LEAST_PIVOT * values[diagonal]:
            return False
        inverses[i] = 1 / pivot
    return True


@inline
def solve_forward(values: Array, bounds: Indices, z: Array) -> None:
    """Replace z by L⁻¹z."""
    for i in range(len(z)):
        begin, diagonal = np.uint64(bounds[i]), np.uint64(bounds[i + 1] - 1)
        first = np.uint64(i) - (diagonal - begin)
        total = z[i]
        for l in range(diagonal - begin):
            total -= values[begin + l] * z[first + l]
        z[i] = total


@inline
def solve_backward(values: Array, bounds: Indices, z: Array) -> None:
    """Replace z by L'⁻¹z."""
    for i in range(len(z) - 1, -1, -1):
        begin, diagonal = np.uint64(bounds[i]), np.uint64(bounds[i + 1] - 1)
        first = np.uint64(i) - (diagonal - begin)
        value = z[i]
        for l in range(diagonal - begin):
            z[first + l] -= values[begin + l] * value
