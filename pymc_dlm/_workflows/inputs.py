"""Reading the series that a workflow is given."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._model.tables.alignment import rows_at
from .._model.tables.clock import local_times
from .._model.tables.spacing import check_times
from .._model.tables.times import as_times, plain
from .._model.tables.values import as_floats, refuse_categories


def check_probability(value: Any, argument: str) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{argument} must lie between 0 and 1; got {value!r}.")


def _is_polars_table(data: Any) -> bool:
    """Told by name, so that polars need not be installed."""
    return type(data).__module__.startswith("polars.") and hasattr(data, "get_columns")


def from_polars(data: Any) -> Any:
    """A polars table as a pandas one, and anything else as it is."""
    if not _is_polars_table(data):
        return data
    # Its own to_pandas needs pyarrow, and to_numpy would lose a time zone.
    columns = {
        column.name: column.to_numpy() if column.dtype.is_numeric() else column.to_list()
        for column in data.get_columns()
    }
    return pd.DataFrame(columns)


def are_dates(labels: pd.Index) -> bool:
    """Numbers are not, even if they could be codes such as 202401."""
    labels = plain(labels)
    if isinstance(labels, pd.MultiIndex) or labels.dtype.kind not in "OM":
        return False
    labels = labels.dropna().unique()
    if (
        labels.dtype.kind == "O"
        and pd.to_numeric(labels.astype(str), errors="coerce").notna().any()
    ):
        return False
    try:
        return len(labels) > 0 and local_times(as_times(labels, "data")) is not None
    except ValueError:
        # They are dates as text that cannot be read, which is reported when they are needed.
        return True


def date_columns(table: pd.DataFrame) -> list[Hashable]:
    return [name for name, column in table.items() if are_dates(pd.Index(column))]


def dated_by_column(data: Any) -> Any:
    """A polars table as a pandas one, whose index is its column of dates if it has just one."""
    if not _is_polars_table(data):
        return data
    table = from_polars(data)
    dated = date_columns(table)
    return table.set_index(dated) if len(dated) == 1 else table


def is_labelled(y: Any) -> bool:
    if _is_polars_table(y):
        return not isinstance(dated_by_column(y).index, pd.RangeIndex)
    return isinstance(y, pd.Series | pd.DataFrame | xr.DataArray)


def one_series(y: Any, irregular: bool = True) -> pd.Series:
    """A copy, as floats on times or row numbers."""
    y = dated_by_column(y)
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
    by_label &= is_labelled(X)
    X = X.to_pandas() if isinstance(X, xr.DataArray) else dated_by_column(X)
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


def named_series(data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    names = pd.Index([str(name) for name in data])
    if names.empty:
        raise ValueError("data holds no series.")
    if names.has_duplicates:
        raise ValueError(f"data has two series named {names[names.duplicated()][0]!r}.")
    return dict(data.items())
