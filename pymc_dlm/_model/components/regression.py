"""Regressors, fixed or drifting, and with or without selection."""

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._graph.tracer import Examples, is_fixed, is_open, is_random
from ..._kernels.kalman.system import DIFFUSE, PROPER, is_diffuse
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import (
    InitialState,
    StartLike,
    check_size,
    diagonal,
    fix_last,
    is_diagonal,
    known_shape,
    shape_of,
    tensor,
    vector,
)
from ..tables.alignment import has_rows, rows_at
from ..tables.labels import Part
from ..tables.times import as_times
from ..tables.values import as_floats, refuse_categories
from .base import Component, Setting, Share
from .entries import diagonal_entries, identity_entries

# Columns that come this near to a constant add up to one. A regressor near 1e9 does not.
_ROUNDING = 1e-11


class Regression(Component):
    """Regressors whose coefficients are states.

    Parameters
    ----------
    X : (..., T, k) or (T,) array, DataFrame, Series or `pm.Data`
        The regressors. If they and the data are both pandas objects, their rows are matched by
        index, and rows after the data's end are used in forecasts. NaN is allowed only where the
        data are missing too.
    W : scalar or (..., k)
        The variance of each coefficient's change from one time to the next; 0 keeps it fixed.
    include : (..., k) PyMC variable of zeros and ones, optional
        Which columns are in the model. The coefficient of a column whose entry is 0 is exactly 0.
        The others have the prior `C0`, which must be proper. If this is a `pm.Bernoulli`, `Auto`
        updates it with the coefficients integrated out.
    name, m0, C0 : optional
        See `Component`. Unknown variances in `C0` give a shrinkage prior.

    Examples
    --------
    >>> dam = dlm.Regression(pd.DataFrame({"dam": flow.index >= 1899}, flow.index))
    """

    _default_name = "regression"

    def __init__(
        self,
        X: TensorLike,
        W: TensorLike = 0,
        include: TensorLike | None = None,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name)
        self._read_regressors(X)
        k = len(self._columns)
        if not k:
            # Without columns there are no states, so the other arguments have nothing to describe.
            W = m0 = np.empty(0)
            C0 = np.empty((0, 0))
            include = None

        noise = vector(self._variance(W), k, self._argument("W"))
        is_included = None
        self._indicators: tuple[str, ...] = ()
        if include is not None:
            is_included = self._read_include(include, k)
            self._indicators = _random_sources(is_included)
            noise = _switched(noise, is_included)

        states = [str(x) if isinstance(x, str) else f"{self.name}_{x}" for x in self._columns]
        share = Share(states=states, F=(), G=identity_entries(k), W=diagonal_entries(noise, k))
        self._define(share, m0, C0)
        if is_included is not None:
            self._start = self._switched_start(is_included)

    def _read_regressors(self, X: TensorLike) -> None:
        """Keep their values, (..., T, k), their columns' labels, and their times if any."""
        argument = self._argument("X")
        if hasattr(X, "to_pandas") and getattr(X, "ndim", 2) <= 2:
            X = X.to_pandas()
        # Too many columns are refused before they are copied.
        shape = known_shape(X)
        if len(shape) > 1:
            check_size(T=1, m=1, p=shape[-1], regressors=shape[-1])
        refuse_categories(X, argument)
        if isinstance(X, pd.Series):
            X = X.to_frame(self.name if X.name is None else X.name)

        if isinstance(X, pd.DataFrame):
            self._index = as_times(X.index, argument)
            self._columns = tuple(X.columns)
            self._values = as_floats(X, argument)
            return
        values = tensor(X, argument, gaps=True)
        if values.ndim == 0:
            raise ValueError(f"{argument} needs one row per time, but is a scalar.")
        if values.ndim == 1:
            values = values[:, None]
        k = shape_of(values)[-1]
        check_size(T=1, m=1, p=k, regressors=k)
        self._index = None
        self._columns = tuple(range(k))
        self._values = fix_last(values, [k])

    def _read_include(self, include: TensorLike, k: int) -> ArrayOrTensor:
        argument = self._argument("include")
        is_included = vector(tensor(include, argument), k, argument)
        example = Examples()(is_included)
        if not np.isin(example, (0, 1)).all():
            raise ValueError(
                f"{argument} must be 0 or 1 for each column, as a pm.Bernoulli is; got {example}."
            )
        return is_included

    def _switched_start(self, is_included: ArrayOrTensor) -> InitialState:
        """The prior of the coefficients, with those that are not included held at 0."""
        m0, C0, kinds = self._start
        if (kinds != PROPER).any():
            raise ValueError(
                f"{self._argument('include')} needs a proper C0, the prior variance of an included "
                "coefficient. Under a diffuse one, no column would ever be included."
            )
        if not isinstance(C0, Variable) and is_diagonal(C0):
            C0 = diagonal(np.diagonal(C0, axis1=-2, axis2=-1) * is_included)
        else:
            C0 = C0 * is_included[..., None] * is_included[..., None, :]
        return InitialState(m0=_switched(m0, is_included), C0=C0, kinds=kinds)

    def _level_start(self, setting: Setting) -> int | None:
        rows = self._rows(setting.times)
        if is_open(rows) or not self._columns:
            return None
        X = Examples()(rows)
        tables = [X[series] for series in np.ndindex(X.shape[:-2])]
        tables = [table[np.isfinite(table).all(1)] for table in tables]
        is_flat = is_diffuse(self._start.kinds)
        if all(_adds_up_to_constant(table[:, is_flat]) for table in tables):
            return DIFFUSE
        # Columns with proper priors may be so many that they add up to anything.
        return PROPER if all(map(_has_constant_column, tables)) else None

    def _part(self, states: slice) -> Part:
        return Part(
            name=self.name,
            states=states,
            regressors=self._columns,
            ahead=self._ahead,
            indicators=self._indicators,
        )

    def _table(self) -> pd.DataFrame:
        columns = pd.Index(self._columns, tupleize_cols=False)
        return pd.DataFrame(self._values, index=self._index, columns=columns)

    def _ahead(self, past: pd.Index, times: pd.Index) -> pd.DataFrame | None:
        """The regressors at a forecast's times, if X has all those rows."""
        argument = self._argument("X")
        if self._index is None or not has_rows(self._index, times, argument):
            return None
        return rows_at(self._table(), times, argument)

    def _rows(self, index: pd.Index | None) -> ArrayOrTensor:
        """The regressors at the data's times."""
        if index is None or self._index is None:
            return self._values
        return np.array(rows_at(self._table(), index, self._argument("X")), order="C")


def _has_constant_column(X: Array) -> bool:
    return bool(((X[:1] == X).all(0) & X.any(0)).any())


def _adds_up_to_constant(X: Array) -> bool:
    """Whether some combination of the columns of X, (T, k), is 1 at every time."""
    columns = X[:, X.any(0)]
    if not columns.size:
        return False
    columns = columns / np.abs(columns).max(0)
    weights = np.linalg.lstsq(columns, np.ones(len(X)), rcond=None)[0]
    return bool(np.abs(columns @ weights - 1).max() < _ROUNDING)


def _switched(value: ArrayOrTensor, is_included: ArrayOrTensor) -> ArrayOrTensor:
    """The value where a column is included, and 0 elsewhere. Zeros are kept out of the graph."""
    if isinstance(value, Variable) or value.any():
        return value * is_included
    return value


def _random_sources(value: ArrayOrTensor) -> tuple[str, ...]:
    """The names of the random variables that a value is made of, but not of their parents."""
    if is_fixed(value):
        return ()
    named = [x for x in ancestors([value]) if x.name and is_random(x)]
    return tuple(x.name for x in ancestors([value], blockers=named) if x in named)
