"""Turning data as people have it into float arrays, with NaN for gaps, and their labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from ..._graph.tracer import Tracer, is_fixed
from ..._kernels.runtime.jit import Array
from .masks import unmask


def _where(position: tuple[int, ...], value: Any) -> str:
    if isinstance(value, pd.Series | pd.DataFrame):
        column = f", column {value.columns[position[1]]!r}" if value.ndim == 2 else ""
        return f" at {value.index[position[0]]}{column}"
    return f" at position {', '.join(map(str, position))}" if position else ""


def as_floats(value: Any, argument: str, allow_inf: bool = False) -> Array:
    """A fresh float array, with NaN for any kind of missing value."""
    try:
        raw = np.ma.getdata(value) if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{argument} must be a rectangular array of numbers: {error}") from None
    if raw.dtype.kind in "fiub":
        array = raw.astype(np.float64)
    else:
        objects = raw.astype(object) if raw.dtype.kind in "OUS" else np.array(value, object)
        missing = np.asarray(pd.isna(objects))
        array = np.full(raw.shape, np.nan)
        for position in np.ndindex(raw.shape):
            try:
                if raw.dtype.kind in "cMm":
                    raise TypeError
                array[position] = np.nan if missing[position] else float(objects[position])
            except (TypeError, ValueError):
                raise TypeError(
                    f"{argument} must hold real numbers, but has "
                    f"{objects[position]!r}{_where(position, value)}."
                ) from None
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    if not allow_inf and np.isinf(array).any():
        position = tuple(np.argwhere(np.isinf(array))[0].tolist())
        raise ValueError(
            f"{argument} must be finite, but has {array[position]}{_where(position, value)}."
        )
    return np.asarray(array, order="C")


def refuse_categories(X: Any, argument: str) -> None:
    """Refuse regressors whose numbers are only names. An indicator is its own expansion."""
    is_table = isinstance(X, pd.DataFrame)
    for name, column in X.items() if is_table else [(getattr(X, "name", None), X)]:
        dtype = getattr(column, "dtype", None)
        is_coded = isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")
        if is_coded and not set(pd.Series(np.asarray(column, object)).dropna()) <= {0, 1}:
            raise TypeError(
                f"{argument} has {f'the categorical column {name!r}' if is_table else 'categories'}"
                ". Give each category its own column with pd.get_dummies(X, drop_first=True), or "
                "use .astype(float) if the categories are quantities."
            )


@dataclass(frozen=True)
class Table:
    """Observations. `value` is what the model holds, and `array` its numbers at present.

    `indexes` are as the user gave them.
    """

    value: Any
    array: Array
    indexes: tuple[pd.Index | None, ...]
    dims: tuple[str | None, ...]

    def transposed(self) -> "Table":
        return Table(self.array.T.copy(), self.array.T.copy(), self.indexes[::-1], self.dims[::-1])


def read_table(observed: Any, model: Any = None, argument: str = "observed") -> Table:
    """Read a list, array, pandas or xarray object, or `pm.Data`. A lone column is one series."""
    if isinstance(observed, Variable):
        if not is_fixed(observed):
            raise TypeError(f"{argument} must be data, but it depends on a random variable.")
        value = unmask(observed.values if hasattr(observed, "dims") else observed)
        array = as_floats(Tracer()(value), argument)
        blank = (None,) * array.ndim
        dims = model.named_vars_to_dims.get(observed.name, blank) if model else blank
        table = Table(value, array, blank, tuple(dims))
    else:
        if isinstance(observed, pd.DataFrame) and observed.shape[1] == 1:
            observed = observed.iloc[:, 0]
        array = as_floats(observed, argument)
        indexes: tuple[Any, ...] = (None,) * array.ndim
        dims = (None,) * array.ndim
        if isinstance(observed, pd.Series | pd.DataFrame) and len(observed):
            indexes = tuple(observed.axes)
        elif isinstance(observed, xr.DataArray):
            dims = tuple(map(str, observed.dims))
            indexes = tuple(observed.indexes.get(dim) for dim in observed.dims)
        table = Table(array, array, indexes, dims)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{argument} must be a series with at least one time; got {array.shape}.")
    return table
