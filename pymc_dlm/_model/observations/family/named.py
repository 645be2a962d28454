"""The named families. Each is a PyMC distribution given the signal x, and a few facts about it."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import logit

from ...._kernels.runtime.jit import Array
from ...._types import ArrayOrTensor, Mask, TensorLike
from .means import mean_or_median

# Averages an array that broadcasts to the data over each series' observed times.
Mean = Callable[[Array], Array]
# Added to a mean count, so that a series of zeros has a finite logarithm.
_PSEUDO_COUNT = 0.01


def _is_count(y: Array) -> Mask:
    return (y >= 0) & (y == np.floor(y))


class Family:
    """The base of the named families.

    An argument is a number, an array, a pandas object or a PyMC expression. It broadcasts against
    the data, or has one value for each series. Pandas rows are matched to the data's by index.

    Examples
    --------
    >>> isinstance(dlm.families.Poisson(), dlm.families.Family)
    True
    """

    _support = "finite numbers"  # the possible data, in the words of an error
    _size = ""  # the argument that, at 0, leaves only 0 to observe
    _positive: tuple[str, ...] = ()  # the arguments that must be above 0
    _whole: tuple[str, ...] = ()  # those that must be whole numbers
    _is_identity = False  # whether x is on the data's scale

    def __init__(self, **arguments: TensorLike) -> None:
        self._arguments = arguments

    def __repr__(self) -> str:
        return type(self).__name__

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        """The distribution of the data, made by `.dist()`."""
        raise NotImplementedError

    def _response(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        """The signal on the data's scale. Its shape must be static."""
        return mean_or_median(self._dist(x, **arguments), x.type.shape)

    def _centres(self, y: Array, mean: Mean, **arguments: Array) -> list[Array]:
        """Constant signals that might suit the data. If there are several, each is tried."""
        level = mean(y)
        return [0 * level, level, np.log(level), logit(level), np.log(mean(y**2))]

    def _allows(self, y: Array, **arguments: Array) -> Mask:
        """Which of the data are possible."""
        return np.isfinite(y)

    def _describe_support(self) -> str:
        """The end of the error for impossible data."""
        return f"the family {self!r} takes {self._support}"


class Poisson(Family):
    """Counts with mean exposure · exp(x).

    Examples
    --------
    >>> with pm.Model():
    ...     y = dlm.LocalLevel("y", W=0.01, family=dlm.families.Poisson(), observed=[3, 0, 1, 4])
    """

    _support = "whole numbers of at least 0, and 0 where the exposure is"
    _size = "exposure"

    def __init__(self, exposure: TensorLike = 1) -> None:
        super().__init__(exposure=exposure)

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return pm.Poisson.dist(self._response(x, **arguments))

    def _response(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return arguments["exposure"] * pt.exp(x)

    def _centres(self, y: Array, mean: Mean, **arguments: Array) -> list[Array]:
        rate = (mean(y) + _PSEUDO_COUNT) / mean(arguments["exposure"])
        return [np.log(rate)]

    def _allows(self, y: Array, **arguments: Array) -> Mask:
        return _is_count(y) & ((y == 0) | (arguments["exposure"] > 0))


class NegativeBinomial(Poisson):
    """Counts with mean μ = exposure · exp(x) and variance μ + μ² / alpha.

    Examples
    --------
    >>> family = dlm.families.NegativeBinomial(10, exposure=[31, 28, 31])
    """

    _positive = ("alpha",)

    def __init__(self, alpha: TensorLike, exposure: TensorLike = 1) -> None:
        Family.__init__(self, alpha=alpha, exposure=exposure)

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return pm.NegativeBinomial.dist(self._response(x, **arguments), arguments["alpha"])


class Binomial(Family):
    """Successes in n trials, with log odds x.

    Examples
    --------
    >>> family = dlm.families.Binomial(n=[20, 0, 35])
    """

    _support = "whole numbers from 0 to n"
    _size = "n"
    _whole = ("n",)

    def __init__(self, n: TensorLike = 1) -> None:
        super().__init__(n=n)

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return pm.Binomial.dist(pt.cast(arguments["n"], "int64"), logit_p=x)

    def _response(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return arguments["n"] * pt.sigmoid(x)

    def _centres(self, y: Array, mean: Mean, **arguments: Array) -> list[Array]:
        share = (mean(y) + _PSEUDO_COUNT) / (mean(arguments["n"]) + 2 * _PSEUDO_COUNT)
        return [logit(share)]

    def _allows(self, y: Array, **arguments: Array) -> Mask:
        return _is_count(y) & (y <= arguments["n"])


class Gamma(Family):
    """Positive values with mean exp(x) and shape alpha.

    Examples
    --------
    >>> family = dlm.families.Gamma(alpha=50)
    """

    _support = "numbers above 0"
    _positive = ("alpha",)

    def __init__(self, alpha: TensorLike) -> None:
        super().__init__(alpha=alpha)

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return pm.Gamma.dist(arguments["alpha"], arguments["alpha"] * pt.exp(-x))

    def _response(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return pt.exp(x)

    def _centres(self, y: Array, mean: Mean, **arguments: Array) -> list[Array]:
        return [np.log(mean(y))]

    def _allows(self, y: Array, **arguments: Array) -> Mask:
        return y > 0


class StudentT(Family):
    """x plus sigma times a t with nu degrees of freedom, for data with outliers.

    Examples
    --------
    >>> family = dlm.families.StudentT(nu=4, sigma=100)
    """

    _positive = ("nu", "sigma")
    _is_identity = True

    def __init__(self, nu: TensorLike, sigma: TensorLike) -> None:
        super().__init__(nu=nu, sigma=sigma)

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return pm.StudentT.dist(arguments["nu"], x, sigma=arguments["sigma"])

    def _response(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return x

    def _centres(self, y: Array, mean: Mean, **arguments: Array) -> list[Array]:
        return [mean(y)]


class Volatility(Family):
    """Returns: exp(x / 2) times a standard normal, or times a t with nu degrees of freedom.

    Examples
    --------
    >>> family = dlm.families.Volatility(nu=8)
    """

    _positive = ("nu",)

    def __init__(self, nu: TensorLike | None = None) -> None:
        if nu is None:
            super().__init__()
        else:
            super().__init__(nu=nu)

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        if "nu" not in arguments:
            return pm.Normal.dist(0.0, self._response(x))
        return pm.StudentT.dist(arguments["nu"], 0.0, sigma=self._response(x))

    def _response(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return pt.exp(x / 2)

    def _centres(self, y: Array, mean: Mean, **arguments: Array) -> list[Array]:
        return [np.log(mean(y**2))]


class FromFunction(Family):
    """A user's function from x to a distribution."""

    def __init__(self, function: Callable[[TensorVariable], TensorVariable]) -> None:
        super().__init__()
        self._function = function

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", "function").strip("<>")

    def _dist(self, x: TensorVariable, **arguments: ArrayOrTensor) -> TensorVariable:
        return self._function(x)

    def _describe_support(self) -> str:
        return (
            "the distribution that family= returns cannot give that value at any signal that was "
            "tried. Correct the value, or set it to NaN. Counts must be whole numbers, and K "
            "categories must be coded from 0 to K − 1"
        )


# What `family=` takes.
FamilyLike: TypeAlias = Family | Callable[[TensorVariable], TensorVariable]


def as_family(family: object) -> Family:
    """The argument `family`, checked."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) or not callable(family):
        raise TypeError(
            "family must be one of pymc_dlm.families with its brackets, as in Poisson(), or a "
            f"function from the signal to a PyMC distribution; got {family!r}."
        )
    return FromFunction(family)
