"""Polynomials in the lag operator B, and the default prior of their coefficients."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pymc as pm

from ..._kernels.runtime.jit import Array
from ..defaults import ByLag, Defaults
from .entries import Entry, stack_scalars

# 1 + Σ a_k B^k, as its coefficients a_k by lag. Lags that are left out have none.
Polynomial: TypeAlias = dict[int, Entry]

# The prior of a partial autocorrelation narrows up to this lag, to a standard deviation of 0.3.
_NARROWEST = 5


def product(first: Polynomial, second: Polynomial) -> Polynomial:
    terms = list(second.items())
    for i, a in first.items():
        terms += [(i + j, a * b) for j, b in second.items()]
    result = dict(first)
    for lag, term in terms:
        result[lag] = result[lag] + term if lag in result else term
    return result


def negated(polynomial: Polynomial) -> Polynomial:
    """1 − Σ a_k B^k, which is how an autoregression's coefficients are signed."""
    return {lag: -a for lag, a in polynomial.items()}


def differences(lags: Sequence[int]) -> Polynomial:
    """The product of 1 − B^k over these lags."""
    result: Polynomial = {}
    for lag in lags:
        result = product(result, {lag: -1.0})
    return result


def largest_root(phi: Array) -> float:
    """The largest inverse root, in size, of autoregressions with the coefficients (..., order)."""
    order = phi.shape[-1]
    companion = np.tile(np.eye(order, k=-1), (*phi.shape[:-1], 1, 1))
    companion[..., 0, :] = phi
    return float(np.abs(np.linalg.eigvals(companion)).max())


def from_partial(partial: Sequence[Entry], sign: int) -> list[Entry]:
    """The a_k of 1 + sign · Σ a_k B^k, from its partial autocorrelations, by Durbin and Levinson.

    This maps the cube (−1, 1)^n onto the polynomials with no root on or in the unit circle. For a
    moving average the partial autocorrelations change sign, so that the last is always a_n.
    """
    coefficients: list[Entry] = []
    for last in partial:
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [a + sign * last * mirrored for a, mirrored in pairs]
        coefficients.append(last)
    return coefficients


def default_coefficients(
    defaults: Defaults, batch: tuple[int, ...], name: str, lags: Sequence[int], sign: int
) -> list[Entry]:
    """Coefficients as in `from_partial`, of which each series has its own.

    The k-th partial autocorrelation is a Beta(k, k) stretched over (−1, 1). If all were uniform,
    spare lags would favour autoregressive and moving average roots that nearly cancel close to the
    unit circle. Those make narrow modes, between which chains seldom move.
    """
    # A component's name may have a slash, which PyMC refuses in a variable's.
    name = name.replace("/", "|")
    if name in defaults.by_lag:
        raise ValueError(f"Two default priors would be named {name!r}. Rename a component.")
    lags = tuple(lags)
    if len(lags) == 1:
        # A lone coefficient is its own partial autocorrelation.
        coefficient = pm.Uniform.dist(-1.0, 1.0, shape=batch)
        defaults.by_lag[name] = ByLag(variable=coefficient, lags=lags, polynomial=name)
        return [coefficient]
    concentration = np.minimum(np.arange(1.0, len(lags) + 1), _NARROWEST)
    raw = pm.Beta.dist(concentration, concentration, shape=(*batch, len(lags)))
    coefficients = from_partial([2 * raw[..., k] - 1 for k in range(len(lags))], sign)
    stacked = stack_scalars(coefficients, "coefficients")
    defaults.by_lag[f"{name}_raw"] = ByLag(variable=raw, lags=lags, polynomial=name)
    defaults.by_lag[name] = ByLag(variable=stacked, lags=lags, polynomial=name)
    return coefficients
