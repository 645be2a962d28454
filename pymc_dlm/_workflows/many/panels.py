"""Reading a table of many series, long or wide, without taking one for the other."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import pandas as pd

from ..._model.tables.times import as_times, time_order
from ..inputs import TableLike, are_dates, date_columns, dated_by_column, from_polars
from .signs_of_long import sign_of_long

# The argument `data`: a long or a wide table, or the series by name.
PanelLike: TypeAlias = TableLike | Mapping[Hashable, TableLike]

# An error lists at most this many of a table's columns.
_MAX_LISTED_COLUMNS = 12


class Columns(NamedTuple):
    """What a long table calls its columns."""

    id_col: Hashable = "unique_id"
    time_col: Hashable = "ds"
    target_col: Hashable = "y"


class Panel(NamedTuple):
    """Many series by name."""

    series: dict[Hashable, TableLike]
    is_long: bool = False  # whether they came from a long table


def _refuse_gaps(column: pd.Series) -> None:
    if column.hasnans:
        raise ValueError(f"data has no {column.name} in row {column.isna().idxmax()}.")


def _read_times(column: pd.Series) -> pd.Index:
    _refuse_gaps(column)
    return as_times(pd.Index(column), f"data[{column.name!r}]")


def _from_long(table: pd.DataFrame, columns: Columns) -> dict[Hashable, TableLike]:
    """The series of a long table by name, each in order of time."""
    for argument, name in columns._asdict().items():
        if name not in table.columns:
            raise ValueError(
                f"data has no column {name!r}. Pass {argument}= with one of {list(table.columns)}, "
                "or with the name of an index level."
            )
    if len(table.columns) != len(columns):
        raise ValueError(
            f"A long table must have just the columns {list(columns)}; got {list(table.columns)}. "
            f"Pass data[{list(columns)}], and bring in any regressors through build=."
        )
    ids = table[columns.id_col]
    _refuse_gaps(ids)
    times = _read_times(table[columns.time_col])
    values = table[columns.target_col].set_axis(times)
    return {
        name: y.iloc[time_order(y.index)].rename(name)
        for name, y in values.groupby(ids.to_numpy(), sort=False)
    }


def _time_columns(table: pd.DataFrame, time_col: Hashable) -> list[Hashable]:
    """The one column of a wide table that holds its times, or none if its index is to serve."""
    if time_col in table.columns:
        return [time_col]
    if are_dates(table.index):
        return []
    names = date_columns(table)
    if len(names) > 1:
        raise ValueError(
            f"data has dates in the columns {names}. Keep one. For a long table, also pass "
            "id_col=, time_col= and target_col=."
        )
    return names


def _from_wide(table: pd.DataFrame, time_col: Hashable) -> dict[Hashable, TableLike]:
    """The columns of a wide table by name, each with the table's times as its index."""
    listed_columns = list(table.columns[:_MAX_LISTED_COLUMNS])
    time_columns = _time_columns(table, time_col)
    if time_columns:
        times = _read_times(table[time_columns[0]])
        table = table.drop(columns=time_columns).set_axis(times).iloc[time_order(times)]
    sign = sign_of_long(table, has_times=bool(time_columns) or are_dates(table.index))
    if sign is not None:
        raise ValueError(
            f"data looks like a long table, since {sign}. Name its columns or index levels with "
            f"id_col=, time_col= and target_col=; its columns are {listed_columns}. If each column "
            "really is one series, give it one row for each time, and pass dict(data.items())."
        )
    return dict(table.items())


def _with_levels_as_columns(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """The table, with a column for each level of its index that one of `columns` names."""
    levels = [name for name in table.index.names if name in columns and name not in table.columns]
    return table.reset_index(levels) if levels else table


def _is_declared_long(names: list[Hashable], columns: Columns) -> bool:
    """Whether the arguments, or the `names` of its columns and levels, make a table long."""
    default = Columns()
    if columns.id_col in names or columns.id_col != default.id_col:
        return True
    is_one_series = set(names) - {None} == {columns.time_col, columns.target_col}
    return columns.target_col != default.target_col and not is_one_series


def _read_table(table: pd.DataFrame, columns: Columns) -> Panel:
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"data has two series named {str(repeated)!r}.")
    names = [*table.columns, *table.index.names]
    if _is_declared_long(names, columns):
        series = _from_long(_with_levels_as_columns(table, columns), columns)
        return Panel(series=series, is_long=True)
    if columns.time_col != Columns().time_col and columns.time_col not in names:
        raise ValueError(f"data has no column {columns.time_col!r}, which time_col names.")
    return Panel(series=_from_wide(table, columns.time_col))


def _check_columns(columns: Columns) -> None:
    for argument, name in columns._asdict().items():
        if not isinstance(name, Hashable):
            raise TypeError(
                f"{argument} must name one column; got {name!r}. To join several into a key, use "
                f"data.assign(key=data[{name!r}].apply(tuple, axis=1)).drop(columns={name!r})."
            )
    if len(set(columns)) < len(columns):
        raise ValueError(f"id_col, time_col and target_col must differ; got {list(columns)}.")


def read_panel(data: PanelLike, columns: Columns) -> Panel:
    """The series of a long table, a wide one or a mapping, by name."""
    _check_columns(columns)
    data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return _read_table(data, columns)
    if isinstance(data, pd.Series) and isinstance(data.index, pd.MultiIndex):
        return _read_table(data.to_frame(columns.target_col), columns)
    if not isinstance(data, Mapping):
        raise TypeError(
            "data must be a DataFrame, long or with one column a series, or a mapping from names "
            f"to series, such as {{'y': y}}; got {type(data).__name__}."
        )
    if columns.id_col in data and columns.time_col in data:
        # It holds the columns of a long table.
        return _read_table(pd.DataFrame(data), columns)
    if columns != Columns():
        raise TypeError("id_col, time_col and target_col are for a table, but data is a mapping.")
    return Panel(series={name: dated_by_column(y) for name, y in data.items()})
