"""Reading and checking the arguments that the workflows share."""

import numbers
from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._model.arguments import whole_number
from .._model.tables.alignment import rows_at
from .._model.tables.clock import local_times
from .._model.tables.spacing import check_times
from .._model.tables.times import as_times, plain
from .._model.tables.values import as_floats, refuse_categories
from .._types import Mask, RandomSeed

if TYPE_CHECKING:
    import polars

# Data with a row for each time, as the user gives them. A polars table counts as an array.
TableLike: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray | ArrayLike
_Given = TypeVar("_Given")


def check_probability(value: object, argument: str) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{argument} must lie between 0 and 1; got {value!r}.")


def check_counts(**counts: int) -> None:
    """Refuse an argument that is not a positive integer. Only `tune` may be 0."""
    for name, count in counts.items():
        whole_number(count, name, least=0 if name == "tune" else 1)


def draw_entropy(random_seed: RandomSeed) -> list[int]:
    """Entropy from which each of several fits derives its own seed."""
    return np.random.default_rng(random_seed).integers(2**63, size=2).tolist()


def _is_polars_table(data: object) -> "TypeGuard[polars.DataFrame]":
    """Told by the type's name, so that polars need not be installed."""
    return type(data).__module__.startswith("polars.") and hasattr(data, "get_columns")


def _to_pandas(table: "polars.DataFrame") -> pd.DataFrame:
    # Its own to_pandas needs pyarrow, and to_numpy would lose a time zone.
    columns = {
        column.name: column.to_numpy() if column.dtype.is_numeric() else column.to_list()
        for column in table.get_columns()
    }
    return pd.DataFrame(columns)


def from_polars(data: _Given) -> _Given | pd.DataFrame:
    """A polars table as a pandas one, and anything else as it is."""
    return _to_pandas(data) if _is_polars_table(data) else data


def are_dates(labels: pd.Index) -> bool:
    """Whether labels are dates. Numbers are not, even if they could be codes such as 202401."""
    labels = plain(labels)
    if isinstance(labels, pd.MultiIndex) or labels.dtype.kind not in "OM":
        return False
    labels = labels.dropna().unique()
    if labels.empty:
        return False
    if labels.dtype.kind == "O":
        as_numbers = pd.to_numeric(labels.astype(str), errors="coerce")
        if as_numbers.notna().any():
            return False
    try:
        return local_times(as_times(labels, "data")) is not None
    except ValueError:
        # They are dates as text that cannot be read, which is reported when they are needed.
        return True


def date_columns(table: pd.DataFrame) -> list[Hashable]:
    """The names of the columns that hold dates."""
    return [name for name, column in table.items() if are_dates(pd.Index(column))]


def _indexed_by_dates(table: "polars.DataFrame") -> pd.DataFrame:
    converted = _to_pandas(table)
    names = date_columns(converted)
    return converted.set_index(names) if len(names) == 1 else converted


def dated_by_column(data: _Given) -> _Given | pd.DataFrame:
    """A polars table as a pandas one, whose index is its column of dates if it has just one.

    Anything else stays as it is.
    """
    return _indexed_by_dates(data) if _is_polars_table(data) else data


def is_labelled(data: object) -> bool:
    """Whether data label their rows, with an index or a polars column of dates."""
    if _is_polars_table(data):
        return not isinstance(_indexed_by_dates(data).index, pd.RangeIndex)
    return isinstance(data, pd.Series | pd.DataFrame | xr.DataArray)


def _as_pandas_if_labelled(data: TableLike) -> TableLike:
    return data.to_pandas() if isinstance(data, xr.DataArray) else dated_by_column(data)


def one_series(y: TableLike, *, irregular: bool = True) -> pd.Series:
    """A copy of y, as floats on its times or on row numbers. `irregular` allows skipped times."""
    y = _as_pandas_if_labelled(y)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    values = as_floats(y, "y")
    if values.ndim != 1:
        raise ValueError(f"y must be one series, but has shape {values.shape}.")
    if not isinstance(y, pd.Series):
        return pd.Series(values)
    check_times(y.index, irregular=irregular, argument="y")
    return pd.Series(values, index=as_times(y.index, "y"), name=y.name)


def series_or_columns(y: TableLike) -> pd.Series | pd.DataFrame:
    """`one_series`, but a table of several columns stays a table."""
    y = _as_pandas_if_labelled(y)
    if not isinstance(y, pd.DataFrame) or y.shape[1] < 2:
        return one_series(y)
    values = as_floats(y, "y")
    check_times(y.index, irregular=True, argument="y")
    return pd.DataFrame(values, index=as_times(y.index, "y"), columns=y.columns, copy=True)


def regressors_at(
    X: TableLike | None, index: pd.Index, argument: str, *, by_label: bool
) -> pd.DataFrame:
    """X's rows at the data's times. They go by position unless `by_label` and X has labels."""
    if X is None:
        return pd.DataFrame(index=index)
    table = pd.DataFrame(_as_pandas_if_labelled(X))
    refuse_categories(table, argument)
    floats = pd.DataFrame(as_floats(table, argument), columns=table.columns)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"{argument} repeats the column {repeated!r}.")
    if by_label and is_labelled(X):
        return rows_at(floats.set_axis(table.index), index, argument)
    if len(table) != len(index):
        raise ValueError(f"{argument} has {len(table)} rows, but y has {len(index)}.")
    return floats.set_axis(index)


def require_rows(X: pd.DataFrame, is_needed: Mask, argument: str) -> None:
    """Refuse regressors with a missing value in a row that is needed."""
    gaps = np.argwhere(np.isnan(X.to_numpy(float)) & is_needed[:, None])
    if len(gaps):
        row, column = gaps[0]
        raise ValueError(f"{argument} has no value for {X.columns[column]!r} at {X.index[row]}.")
