"""The regressors of a vector autoregression, which enter its states' intercept c."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..._graph.tracer import Tracer, is_fixed
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import known_shape, shape_of
from ..components.regression import Regression
from ..tables.coordinates import single_level
from ..tables.labels import Driving
from .columns import ObservedColumns, check_distinct, is_constant, listed

# The name by which a forecast finds the coefficients in the graph of c. PyMC copies graphs, so a
# reference to them would not do.
_COEFFICIENTS = "coefficients of X"


class Exogenous(Regression):
    """The argument X of `VAR`, read and aligned as that of a `Regression` is.

    Attributes
    ----------
    values : (T, r)
        At the data's times.
    labels : pd.Index
    mean, sd : (r,)
        For a constant regressor, `sd` is its size, or 1 if it is 0.
    is_constant : (r,)
    standardised : (T, r)
    """

    def __init__(self, X: TensorLike, columns: ObservedColumns) -> None:
        super().__init__(X, name="X")
        self.values = self._rows(columns.times)
        self.labels = single_level(pd.Index(self._columns))
        if not is_fixed(self.values):
            raise TypeError("X must be data, but it depends on a random variable.")
        numbers = np.asarray(Tracer()(self.values), float)
        self._check(numbers, columns)
        self.mean = numbers.mean(axis=0)
        self.is_constant = is_constant(numbers)
        sizes = np.where(self.mean == 0, 1.0, np.abs(self.mean))
        self.sd = np.where(self.is_constant, sizes, numbers.std(axis=0))
        self.standardised = np.where(self.is_constant, 0.0, (numbers - self.mean) / self.sd)

    def _argument(self, argument: str) -> str:
        return argument

    def _check(self, numbers: Array, columns: ObservedColumns) -> None:
        if numbers.ndim != 2 or len(numbers) != columns.T:
            raise ValueError(
                f"X has shape {numbers.shape}, but needs a row for each of the {columns.T} times."
            )
        gaps = np.argwhere(np.isnan(numbers))
        if len(gaps):
            row, column = gaps[0]
            raise ValueError(
                f"The column {listed(self.labels, [column])} of X is missing at "
                f"{columns.when(row)}. A VAR needs X in every row, even one that has no data, "
                "since its effect carries on. Fill it in, or make it a column of observed."
            )
        check_distinct(self.labels, "X")

    def driving(self) -> Driving:
        """What a forecast needs to know of them."""
        return Driving(part=self._part(slice(0, 0)), centre=self.mean)


def read_regressors(X: TensorLike | None, columns: ObservedColumns) -> Exogenous | None:
    """The regressors, or None if there are none."""
    if X is None or known_shape(X)[1:] == (0,):
        return None
    return Exogenous(X, columns)


def _intercepts(
    X: ArrayOrTensor, centre: Array, coefficients: TensorVariable, p: int
) -> TensorVariable:
    """c, (times, p), from coefficients (1 + r, m) whose first row is the constant's."""
    centred = pt.as_tensor_variable(X - centre)
    design = pt.concatenate([pt.ones_like(centred[:, :1]), centred], axis=1)
    m = shape_of(coefficients)[1]
    return pt.zeros((design.shape[0], p))[:, :m].set(design @ coefficients)


def driven_intercepts(
    regressors: Exogenous, constant: ArrayOrTensor, beta: ArrayOrTensor, p: int
) -> TensorVariable:
    """c, (T, p), which is constant + beta (X_t − the mean of X) in its first m states."""
    coefficients = pt.concatenate([constant[None], beta.T])
    coefficients.name = _COEFFICIENTS
    return _intercepts(regressors.values, regressors.mean, coefficients, p)


def future_intercepts(c: TensorVariable, driving: Driving, X: ArrayOrTensor) -> TensorVariable:
    """What `driven_intercepts` made as c, at other values of X, (steps, r)."""
    coefficients = next(x for x in ancestors([c]) if x.name == _COEFFICIENTS)
    return _intercepts(X, driving.centre, coefficients, shape_of(c)[-1])
