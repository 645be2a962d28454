"""Regressors, fixed or drifting, and with or without selection."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._graph.tracer import Examples, is_fixed, is_random
from ..._kernels.kalman.system import PROPER
from ..arguments import check_size, diagonal, fix_last, known_shape, shape_of, tensor, vector
from ..tables.alignment import has_rows, rows_at
from ..tables.labels import Part
from ..tables.times import as_times
from ..tables.values import as_floats, refuse_categories
from .base import Component, Share


class Regression(Component):
    """Regressors whose coefficients are states.

    Parameters
    ----------
    X : (..., T, k) or (T,) array, DataFrame, Series or `pm.Data`
        The regressors. Pandas rows are matched to pandas data by index, and later rows serve
        forecasts. NaN is allowed only where the data are missing too.
    W : scalar or (..., k)
        The variance of each coefficient's step; 0 keeps it fixed.
    include : (..., k) PyMC variable of zeros and ones, optional
        A column's coefficient is exactly 0 where this is. Elsewhere it has the prior `C0`, which
        must be proper. `Auto` updates a `pm.Bernoulli` with the coefficients integrated out.
    name, m0, C0 : optional
        See `Component`. Unknown variances in `C0` give a shrinkage prior.

    Examples
    --------
    >>> dam = dlm.Regression(pd.DataFrame({"dam": flow.index >= 1899}, flow.index))
    """

    _default_name = "regression"

    def __init__(
        self,
        X: Any,
        W: Any = 0,
        include: Any = None,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name)
        argument = self._argument("X")
        if hasattr(X, "to_pandas") and getattr(X, "ndim", 2) <= 2:
            X = X.to_pandas()
        if len(shape := known_shape(X)) > 1:
            check_size(1, 1, shape[-1], shape[-1])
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
        check_size(1, 1, k, k)
        self._columns = tuple(X.columns) if labelled else tuple(range(k))
        states = [
            str(c) if labelled and isinstance(c, str) else f"{self.name}_{c}" for c in self._columns
        ]
        if not k:
            W, m0, C0, include = np.empty(0), np.empty(0), np.empty((0, 0)), None
        W = vector(self._variance(W), k, self._argument("W"))
        self._indicators: tuple[str, ...] = ()
        if include is not None:
            include = self._read_include(include, k)
            W = W * include if isinstance(W, Variable) or W.any() else W
        G, W = {(j, j): 1.0 for j in range(k)}, {(j, j): W[..., j] for j in range(k)}
        self._define(Share(states, fix_last(values, [k]), G, W), m0, C0)
        if include is not None:
            self._switch_start(include)

    def _read_include(self, include: Any, k: int) -> Any:
        argument = self._argument("include")
        include = vector(tensor(include, argument), k, argument)
        if not np.isin(numbers := Examples()(include), (0, 1)).all():
            raise ValueError(
                f"{argument} must be 0 or 1 for each column, as a pm.Bernoulli is; got {numbers}."
            )
        if not is_fixed(include):
            named = [x for x in ancestors([include]) if x.name and is_random(x)]
            self._indicators = tuple(x.name for x in ancestors([include], named) if x in named)
        return include

    def _switch_start(self, include: Any) -> None:
        mean, cov, kinds = self._start
        if (kinds != PROPER).any():
            raise ValueError(
                f"{self._argument('include')} needs a proper C0, the prior variance of an included "
                "coefficient. Under a diffuse one, no column would ever be included."
            )
        mean = mean * include if isinstance(mean, Variable) or mean.any() else mean
        example = Examples()(cov)
        is_diagonal = np.count_nonzero(example) == np.count_nonzero(np.diagonal(example, 0, -2, -1))
        if is_diagonal and not isinstance(cov, Variable):
            cov = diagonal(np.diagonal(cov, 0, -2, -1) * include)
        else:
            cov = cov * include[..., None] * include[..., None, :]
        self._start = mean, cov, kinds

    def _part(self, states: slice) -> Part:
        return Part(self.name, states, self._columns, self._ahead, indicators=self._indicators)

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(
            self._share.F, self._index, pd.Index(self._columns, tupleize_cols=False)
        )

    def _ahead(self, past: pd.Index, times: pd.Index) -> pd.DataFrame | None:
        argument = self._argument("X")
        if self._index is None or not has_rows(self._index, times, argument):
            return None
        return rows_at(self._table(), times, argument)

    def _rows(self, index: pd.Index | None) -> Any:
        """The regressors at the data's times."""
        if index is None or self._index is None:
            return self._share.F
        return np.array(rows_at(self._table(), index, self._argument("X")), order="C")
