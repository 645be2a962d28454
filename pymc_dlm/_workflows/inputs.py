"""Reading the series that a workflow is given."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._model.tables.alignment import rows_at
from .._model.tables.spacing import check_times
from .._model.tables.times import as_times
from .._model.tables.values import as_floats, refuse_categories

_LONG = ["unique_id", "ds", "y"]


def check_probability(value: Any, argument: str) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{argument} must lie between 0 and 1; got {value!r}.")


def is_labelled(y: Any) -> bool:
    return isinstance(y, pd.Series | pd.DataFrame | xr.DataArray)


def one_series(y: Any, irregular: bool = True) -> pd.Series:
    """A copy, as floats on times or row numbers."""
    y = y.to_pandas() if isinstance(y, xr.DataArray) else y
    y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y
    values = as_floats(y, "y")
    if values.ndim != 1:
        raise ValueError(f"y must be one series, but has shape {values.shape}.")
    if not isinstance(y, pd.Series):
        return pd.Series(values)
    check_times(y.index, irregular, "y")
    return pd.Series(values, as_times(y.index, "y"), name=y.name)


def regressors_at(X: Any, index: pd.Index, by_label: bool, argument: str) -> pd.DataFrame:
    """The rows at the data's times. They go by position unless `by_label` and X has an index."""
    if X is None:
        return pd.DataFrame(index=index)
    X = X.to_pandas() if isinstance(X, xr.DataArray) else X
    by_label &= isinstance(X, pd.Series | pd.DataFrame)
    refuse_categories(X := pd.DataFrame(X), argument)
    found = pd.DataFrame(as_floats(X, argument), columns=X.columns)
    if X.columns.has_duplicates:
        raise ValueError(f"{argument} repeats the column {X.columns[X.columns.duplicated()][0]!r}.")
    if by_label:
        return rows_at(found.set_axis(X.index), index, argument)
    if len(X) != len(index):
        raise ValueError(f"{argument} has {len(X)} rows, but y has {len(index)}.")
    return found.set_axis(index)


def require_rows(X: pd.DataFrame, is_needed: Any, argument: str) -> None:
    for row, column in np.argwhere(np.isnan(X.to_numpy(float)) & is_needed[:, None]):
        raise ValueError(f"{argument} has no value for {X.columns[column]!r} at {X.index[row]}.")


def named_series(data: Any) -> dict[Hashable, Any]:
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(
            "data must be a DataFrame with one column a series, or a mapping from names to "
            f"series; got {type(data).__name__}."
        )
    names = pd.Index([str(name) for name in data])
    if names.empty:
        raise ValueError("data holds no series.")
    if names.has_duplicates:
        raise ValueError(f"data has two series named {names[names.duplicated()][0]!r}.")
    return dict(data.items())


def from_long(data: Any) -> Any:
    """A long table as a mapping, with each series in order of time. Anything else as it is."""
    if not isinstance(data, pd.DataFrame) or not {"unique_id", "ds"} & set(data.columns):
        return data
    if sorted(map(str, data.columns)) != sorted(_LONG):
        raise ValueError(
            f"A long table must have just the columns {_LONG}; got {list(data.columns)}. Select "
            "those, and bring in any regressors through build=."
        )
    for column in (x for x in _LONG[:2] if data[x].hasnans):
        raise ValueError(f"data has no {column} in row {data.index[data[column].isna().argmax()]}.")
    y, found = data["y"].set_axis(as_times(pd.Index(data["ds"]), "ds")), {}
    for name, own in y.groupby(data["unique_id"].to_numpy(), sort=False):
        # Labels such as "Jan 2020" do not sort as times, so they keep their order.
        is_text = own.index.inferred_type in ("string", "mixed", "mixed-integer")
        found[name] = (own if is_text else own.sort_index(kind="stable")).rename(name)
    return found
