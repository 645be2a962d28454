"""Regressors."""

from typing import Any

import numpy as np
import pandas as pd

from ..arguments import check_size, fix_last, shape_of, tensor, vector
from ..tables.times import as_times
from ..tables.values import as_floats, refuse_categories
from .base import Component, Share


class Regression(Component):
    """Regressors whose coefficients are states.

    Parameters
    ----------
    X : (..., T, k) or (T,) array, DataFrame, Series or `pm.Data`
        The regressors. Pandas rows are matched to pandas data by index. NaN is allowed only where
        the data are missing too.
    W : scalar or (..., k)
        The variance of each coefficient's step; 0 keeps it fixed.
    name, m0, C0 : optional
        See `Component`.

    Examples
    --------
    >>> dam = dlm.Regression(pd.DataFrame({"dam": flow.index >= 1899}, flow.index))
    """

    _default_name = "regression"

    def __init__(
        self, X: Any, W: Any = 0, *, name: str | None = None, m0: Any = None, C0: Any = None
    ) -> None:
        super().__init__(name)
        argument = self._argument("X")
        if hasattr(X, "to_pandas") and getattr(X, "ndim", 2) <= 2:
            X = X.to_pandas()
        refuse_categories(X, argument)
        if isinstance(X, pd.Series):
            X = X.to_frame(self.name if X.name is None else X.name)
        labelled = isinstance(X, pd.DataFrame)
        self._index = as_times(X.index, argument) if labelled else None
        values = as_floats(X, argument) if labelled else tensor(X, argument, gaps=True)
        if values.ndim == 0:
            raise ValueError(f"{argument} needs one row per time, but is a scalar.")
        values = values[:, None] if values.ndim == 1 else values
        k = shape_of(values)[-1]
        check_size(1, 1, k)
        self._columns = tuple(X.columns) if labelled else tuple(range(k))
        states = [
            str(c) if labelled and isinstance(c, str) else f"{self.name}_{c}" for c in self._columns
        ]
        if not k:
            W, m0, C0 = np.empty(0), np.empty(0), np.empty((0, 0))
        W = vector(self._variance(W), k, self._argument("W"))
        G, W = {(j, j): 1.0 for j in range(k)}, {(j, j): W[..., j] for j in range(k)}
        self._define(Share(states, fix_last(values, [k]), G, W), m0, C0)

    def _rows(self, index: pd.Index | None) -> Any:
        """The regressors at the data's times."""
        own = self._index
        if index is None or own is None or own.equals(index):
            return self._share.F
        if own.has_duplicates:
            raise ValueError(f"{self._argument('X')} repeats the time {own[own.duplicated()][0]}.")
        rows = own.get_indexer(index)
        if (rows < 0).all():
            raise ValueError(
                f"{self._argument('X')} shares no times with the data: its index starts at "
                f"{own[0]}, and theirs at {index[0]}. Pass X.to_numpy() to match rows by position."
            )
        return np.where(rows[:, None] < 0, np.nan, self._share.F[rows])
