"""Turning data as people have it into float arrays, with NaN for gaps, and their labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from ..._graph.tracer import Tracer, is_fixed
from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor
from .masks import unmask


def _where(position: tuple[int, ...], value: object) -> str:
    """The words with which an error points to an entry of the user's value."""
    if isinstance(value, pd.Series | pd.DataFrame):
        column = f", column {value.columns[position[1]]!r}" if value.ndim == 2 else ""
        return f" at {value.index[position[0]]}{column}"
    return f" at position {', '.join(map(str, position))}" if position else ""


def _one_by_one(raw: np.ndarray, value: object, argument: str) -> Array:
    """Floats from an array of another kind, such as objects or text, that was made of `value`."""
    objects = raw.astype(object) if raw.dtype.kind in "OUS" else np.array(value, object)

    def not_real(position: tuple[int, ...]) -> TypeError:
        return TypeError(
            f"{argument} must hold real numbers, but has "
            f"{objects[position]!r}{_where(position, value)}."
        )

    # Complex numbers, dates and durations are refused even where they would convert.
    if raw.dtype.kind in "cMm" and raw.size:
        raise not_real((0,) * raw.ndim)
    is_missing = np.asarray(pd.isna(objects))
    array = np.full(raw.shape, np.nan)
    for position in np.ndindex(raw.shape):
        if is_missing[position]:
            continue
        try:
            array[position] = float(objects[position])
        except (TypeError, ValueError):
            raise not_real(position) from None
    return array


def as_floats(value: object, argument: str, allow_inf: bool = False) -> Array:
    """A fresh float array, with NaN for any kind of missing value."""
    try:
        # For a masked array, this gives the numbers under the mask too.
        raw = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{argument} must be a rectangular array of numbers: {error}") from None
    is_numeric = raw.dtype.kind in "fiub"
    array = raw.astype(np.float64) if is_numeric else _one_by_one(raw, value, argument)
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    if not allow_inf and np.isinf(array).any():
        position = tuple(np.argwhere(np.isinf(array))[0].tolist())
        raise ValueError(
            f"{argument} must be finite, but has {array[position]}{_where(position, value)}."
        )
    return np.asarray(array, order="C")


def _has_categories(column: object) -> bool:
    """Whether a column is categorical, and is not already an indicator of zeros and ones."""
    dtype = getattr(column, "dtype", None)
    # Arrow calls its categorical type a dictionary.
    if not (isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")):
        return False
    values = pd.Series(np.asarray(column, object)).dropna()
    return not set(values) <= {0, 1}


def refuse_categories(X: object, argument: str) -> None:
    """Refuse categorical regressors, whose numbers are only names."""
    if isinstance(X, pd.DataFrame):
        names = [name for name, column in X.items() if _has_categories(column)]
        if not names:
            return
        culprit = f"the categorical column {names[0]!r}"
    elif _has_categories(X):
        culprit = "categories"
    else:
        return
    raise TypeError(
        f"{argument} has {culprit}. Give each category its own column with "
        "pd.get_dummies(X, drop_first=True), or use .astype(float) if the categories are "
        "quantities."
    )


@dataclass(frozen=True)
class Table:
    """Observations, with the labels and the name of each axis where the user gave them."""

    value: ArrayOrTensor  # what the model holds, which `pm.set_data` may change
    array: Array  # its numbers at present
    indexes: tuple[pd.Index | None, ...]
    dims: tuple[str | None, ...]

    def transposed(self) -> "Table":
        return Table(
            value=self.array.T.copy(),
            array=self.array.T.copy(),
            indexes=self.indexes[::-1],
            dims=self.dims[::-1],
        )


def _read_variable(observed: Variable, model: pm.Model | None, argument: str) -> Table:
    if not is_fixed(observed):
        raise TypeError(f"{argument} must be data, but it depends on a random variable.")
    # A variable from pymc.dims holds its tensor in `values`.
    value = unmask(observed.values if hasattr(observed, "dims") else observed)
    array = as_floats(Tracer()(value), argument)
    unlabelled = (None,) * array.ndim
    dims = model.named_vars_to_dims.get(observed.name, unlabelled) if model else unlabelled
    return Table(value=value, array=array, indexes=unlabelled, dims=tuple(dims))


def _read_numbers(observed: object, argument: str) -> Table:
    if isinstance(observed, pd.DataFrame) and observed.shape[1] == 1:
        observed = observed.iloc[:, 0]
    array = as_floats(observed, argument)
    indexes: tuple[pd.Index | None, ...] = (None,) * array.ndim
    dims: tuple[str | None, ...] = (None,) * array.ndim
    if isinstance(observed, pd.Series | pd.DataFrame) and len(observed):
        indexes = tuple(observed.axes)
    elif isinstance(observed, xr.DataArray):
        indexes = tuple(observed.indexes.get(dim) for dim in observed.dims)
        dims = tuple(map(str, observed.dims))
    return Table(value=array, array=array, indexes=indexes, dims=dims)


def read_table(
    observed: object, model: pm.Model | None = None, argument: str = "observed"
) -> Table:
    """Read a list, array, pandas or xarray object, or `pm.Data`. A lone column is one series."""
    if isinstance(observed, Variable):
        table = _read_variable(observed, model, argument)
    else:
        table = _read_numbers(observed, argument)
    if table.array.ndim == 0 or table.array.size == 0:
        raise ValueError(
            f"{argument} must be a series with at least one time; got {table.array.shape}."
        )
    return table
