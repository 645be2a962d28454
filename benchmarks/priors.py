"""The priors of the benchmark cases, with the updates that a Gibbs sampler uses for them."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Value = TypeVar("Value")  # a number, an array or a tensor


class InverseGamma(NamedTuple):
    """An inverse gamma prior on a variance."""

    alpha: float
    beta: float
    start: float

    def variance(self, value: Value) -> Value:
        """Return the variance that a value of the parameter stands for."""
        return value

    def update(self, rng: np.random.Generator, errors: Array, current: float) -> float:
        """Draw the parameter given zero-mean normal errors, of shape (n, 1)."""
        squares = np.vdot(errors, errors)
        return (self.beta + squares / 2) / rng.standard_gamma(self.alpha + len(errors) / 2)


class HalfNormal(NamedTuple):
    """A half-normal prior on a standard deviation."""

    scale: float
    start: float

    def variance(self, value: Value) -> Value:
        """Return the variance that a value of the parameter stands for."""
        return value**2

    def update(self, rng: np.random.Generator, errors: Array, current: float) -> float:
        """Make a Metropolis update given zero-mean normal errors, of shape (n, 1).

        The proposal is the conditional under a flat prior on the standard deviation, so only the
        prior's ratio is left to accept by.
        """
        variance = np.vdot(errors, errors) / 2 / rng.standard_gamma((len(errors) - 1) / 2)
        accept = rng.standard_exponential() > (variance - current**2) / (2 * self.scale**2)
        return np.sqrt(variance) if accept else current


class InverseWishart(NamedTuple):
    """An inverse Wishart prior on a covariance matrix."""

    nu: float
    scale: Array
    start: Array

    def variance(self, value: Value) -> Value:
        """Return the covariance that a value of the parameter stands for."""
        return value

    def update(self, rng: np.random.Generator, errors: Array, current: Array) -> Array:
        """Draw the parameter given zero-mean normal errors, of shape (n, m)."""
        # Bartlett's decomposition by hand, because SciPy's argument checks would slow this peer.
        n, m = errors.shape
        bartlett = np.tril(rng.standard_normal((m, m)))
        np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(self.nu + n - np.arange(m))))
        root = np.linalg.solve(bartlett, np.linalg.cholesky(self.scale + errors.T @ errors).T)
        return root.T @ root


Prior = InverseGamma | HalfNormal | InverseWishart
