"""The mixture that collapsed moves propose from."""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, cold, inline, large

# The first component that is fitted on the Box–Cox scale.
FIRST_WARPED = 5


class Mixture(NamedTuple):
    """A mixture of Student t distributions. Components with no weight are not in use.

    Those from FIRST_WARPED on are for the Box–Cox transform c + (exp(λ(z − c)) − 1) / λ of each
    coordinate. That follows the long tail of a variance's logarithm, where a chain would stick.
    """

    weight: Array  # (K,)
    nu: Array  # (K,)
    mean: Array  # (K, d)
    root: Array  # (K, d, d) lower Cholesky factors of the scale matrices
    inverse_root: Array  # (K, d, d)
    constant: Array  # (K,) the log of the weight times the normalising constant
    warp: Array  # (2, d) c and λ


@inline
def whitened_product(inverse_root: Array, mean: Array, k: int, a: Array, b: Array) -> float:
    """(a − mean)' Σ⁻¹ (b − mean), for component k."""
    total = 0.0
    for i in range(len(a)):
        left = right = 0.0
        for j in range(i + 1):
            left += inverse_root[k, i, j] * (a[j] - mean[k, j])
            right += inverse_root[k, i, j] * (b[j] - mean[k, j])
        total += left * right
    return total


@inline
def apply_warp(warp: Array, z: Array, warped: Array) -> float:
    """Transform z, and return the log of the Jacobian."""
    jacobian = 0.0
    for j in range(len(z)):
        centre, power = warp[0, j], warp[1, j]
        exponent = min(power * (z[j] - centre), 200.0)
        warped[j] = centre + math.expm1(exponent) / power if power != 0 else z[j]
        jacobian += exponent
    return jacobian


@inline
def unwarp(warp: Array, z: Array) -> bool:
    """Undo the transform in place, and say whether z was in its range."""
    inside = True
    for j in range(len(z)):
        centre, power = warp[0, j], warp[1, j]
        if power != 0:
            z[j] = centre + math.log1p(power * (z[j] - centre)) / power
            inside &= math.isfinite(z[j])
    return inside


@inline
def mixture_density(mixture: Mixture, z: Array, warped: Array, offset: float) -> float:
    """The log density, with `offset` added to that of each warped component."""
    top, total = -1e300, 0.0
    for k in range(len(mixture.weight)):
        if mixture.weight[k] > 0:
            nu = mixture.nu[k]
            point = z if k < FIRST_WARPED else warped
            distance = whitened_product(mixture.inverse_root, mixture.mean, k, point, point)
            term = mixture.constant[k] - 0.5 * (nu + len(z)) * math.log(1 + distance / nu)
            term += 0.0 if k < FIRST_WARPED else offset
            if term > top:
                top, total = term, 1 + total * math.exp(top - term)
            else:
                total += math.exp(term - top)
    return top + math.log(total)


@inline
def scatter(rng: np.random.Generator, centre: Array, root: Array, scale: float, z: Array) -> None:
    """z = centre + scale · root · (standard normals)."""
    for i in range(len(z)):
        z[i] = centre[i]
    for j in range(len(z)):
        normal = scale * rng.standard_normal()
        for i in range(j, len(z)):
            z[i] += root[i, j] * normal


@inline
def _same_side(mixture: Mixture, a: Array, b: Array) -> bool:
    """Whether a and b lie on the same side of the first warped component's centre."""
    return whitened_product(mixture.inverse_root, mixture.mean, FIRST_WARPED, a, b) > 0


@large
def propose(
    rng: np.random.Generator,
    mixture: Mixture,
    is_antithetic: bool,
    z: Array,
    candidate: Array,
    warped: Array,
) -> float:
    """Draw a candidate, and return log q(z | candidate) − log q(candidate | z).

    The candidate is independent of z, unless `is_antithetic`. Then there must be one warped
    component, and its draws are mirrored onto the half that faces away from z. That doubles its
    density there and empties the other half, and two points face away from each other or neither
    does. `warped`, of shape (2, d), gets both points on the Box–Cox scale.
    """
    k = 0
    u = rng.random()
    while k < len(mixture.weight) - 1 and u >= mixture.weight[k]:
        u -= mixture.weight[k]
        k += 1
    stretch = math.sqrt(0.5 * mixture.nu[k] / rng.standard_gamma(0.5 * mixture.nu[k]))
    scatter(rng, mixture.mean[k], mixture.root[k], stretch, candidate)
    here, there = warped[0], warped[1]
    jacobian = apply_warp(mixture.warp, z, here)
    if k >= FIRST_WARPED:
        if is_antithetic and _same_side(mixture, here, candidate):
            for j in range(len(z)):
                candidate[j] = 2 * mixture.mean[k, j] - candidate[j]
        if not unwarp(mixture.warp, candidate):
            return -math.inf
    new_jacobian = apply_warp(mixture.warp, candidate, there)
    tilt = 0.0
    if is_antithetic:
        tilt = -math.inf if _same_side(mixture, here, there) else math.log(2)
    back = mixture_density(mixture, z, here, jacobian + tilt)
    return back - mixture_density(mixture, candidate, there, new_jacobian + tilt)


@cold
def log_densities(mixture: Mixture, points: Array, warped: Array, out: Array) -> None:
    """Write each point on the Box–Cox scale, and its log density."""
    for n in range(len(points)):
        jacobian = apply_warp(mixture.warp, points[n], warped[n])
        out[n] = mixture_density(mixture, points[n], warped[n], jacobian)
