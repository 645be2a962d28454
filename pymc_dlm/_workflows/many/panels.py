"""Reading a table of many series, long or wide, without taking one for the other."""

from collections.abc import Hashable, Mapping
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._model.tables.times import as_times, time_order
from ..fitting.builds import reworded
from ..inputs import are_dates, date_columns, dated_by_column, from_polars

_TIME_NAMES = {"date", "day", "ds", "month", "period", "quarter", "time", "week", "year"}
# Among more columns than this, some pair would look like ids and times by chance.
_MAX_SEARCHED = 30


class Columns(NamedTuple):
    """What a long table calls its columns."""

    id_col: Hashable = "unique_id"
    time_col: Hashable = "ds"
    target_col: Hashable = "y"


class Panel(NamedTuple):
    series: dict[Hashable, Any]
    is_long: bool = False


def _read_times(column: pd.Series) -> pd.Index:
    if column.hasnans:
        raise ValueError(f"data has no {column.name} in row {column.isna().idxmax()}.")
    own = f"data[{column.name!r}]"
    with reworded({r"\by\.index\b": own.replace("\\", r"\\")}):
        return as_times(pd.Index(column), own)


def _from_long(table: pd.DataFrame, columns: Columns) -> dict[Hashable, pd.Series]:
    """Each series in order of time."""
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
    if ids.hasnans:
        raise ValueError(f"data has no {ids.name} in row {ids.isna().idxmax()}.")
    values = table[columns.target_col].set_axis(_read_times(table[columns.time_col]))
    return {
        name: y.iloc[time_order(y.index)].rename(name)
        for name, y in values.groupby(ids.to_numpy(), sort=False)
    }


def _holds_names(column: pd.Series) -> bool:
    """Whether a column has repeated names, where a series would have numbers."""
    is_called_id = str(column.name).lower().split("_")[-1] == "id"
    if column.dtype.kind != "O" and not is_called_id:
        return False
    if not 1 < column.nunique() < column.count():
        return False
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    return is_called_id or is_coded or pd.to_numeric(column, errors="coerce").isna().all()


def _stacks(ids: pd.Series, times: pd.Series) -> bool:
    """Whether, within each id, the times run through those that ids share, with few repeats."""
    if ids.hasnans or times.hasnans or times.is_unique or not 1 < ids.nunique() <= len(ids) / 3:
        return False
    pairs = pd.DataFrame({"id": ids.to_numpy(), "rank": pd.factorize(times, sort=True)[0]})
    steps = pairs.sort_values("rank").groupby("id")["rank"].diff().dropna()
    return bool((steps > 0).mean() >= 0.9 and (steps == 1).mean() >= 0.8)


def _restarts(blocks: pd.Series, counter: pd.Series) -> bool:
    """Whether each value of `blocks` has one run of rows, through which `counter` rises afresh."""
    if blocks.dtype.kind not in "iuf" or counter.dtype.kind not in "iuf" or counter.is_unique:
        return False
    is_new_block, steps = np.diff(blocks) != 0, np.diff(counter.to_numpy(float))
    if not 1 < blocks.nunique() == is_new_block.sum() + 1 <= len(blocks) / 3:
        return False
    return bool((steps[~is_new_block] >= 0).all() and (steps[is_new_block] < 0).mean() > 0.5)


def _sign_of_long(table: pd.DataFrame, has_times: bool) -> str | None:
    """Why a table cannot have one row a time and one column a series, if it cannot."""
    if isinstance(table.index, pd.MultiIndex):
        return f"its rows have a MultiIndex, of {list(table.index.names)}"
    if table.index.has_duplicates:
        return f"{table.index[table.index.duplicated()][0]} labels several rows"
    for name, column in table.items():
        if _holds_names(column):
            # With a row for each time, only series that follow one another can be stacked.
            runs = 1 + np.count_nonzero(np.diff(pd.factorize(column)[0]))
            if not has_times or runs == column.nunique():
                return f"the column {name!r} holds names"
    if has_times:
        return None
    for name, column in table.items():
        if str(name).lower() in _TIME_NAMES and not column.dropna().is_unique:
            return f"the column {name!r} repeats its times"
    if not 3 <= table.shape[1] <= min(_MAX_SEARCHED, len(table) / 3):
        return None
    for ids, times in permutations(table.columns, 2):
        if _stacks(table[ids], table[times]) or _restarts(table[ids], table[times]):
            return f"the column {times!r} counts up within each value of {ids!r}"
    return None


def _from_wide(table: pd.DataFrame, time_col: Hashable) -> pd.DataFrame:
    """The table with its times as its index."""
    names = list(table.columns[:12])
    has_times = are_dates(table.index)
    dated = [time_col] if time_col in table.columns else []
    if not dated and not has_times:
        dated = date_columns(table)
    if len(dated) > 1:
        raise ValueError(
            f"data has dates in the columns {dated}. Keep one. For a long table, also pass "
            "id_col=, time_col= and target_col=."
        )
    if dated:
        table = table.drop(columns=dated).set_axis(_read_times(table[dated[0]]))
        table, has_times = table.iloc[time_order(table.index)], True
    if sign := _sign_of_long(table, has_times):
        raise ValueError(
            f"data looks like a long table, since {sign}. Name its columns or index levels with "
            f"id_col=, time_col= and target_col=; its columns are {names}. If each column really "
            "is one series, give it one row for each time, and pass dict(data.items())."
        )
    return table


def _with_levels_as_columns(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    levels = [name for name in table.index.names if name in columns and name not in table.columns]
    return table.reset_index(levels) if levels else table


def _read_table(table: pd.DataFrame, columns: Columns) -> Panel:
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"data has two series named {str(repeated)!r}.")
    default, names = Columns(), [*table.columns, *table.index.names]
    is_one_series = set(names) - {None} == {columns.time_col, columns.target_col}
    is_long = columns.id_col in names or columns.id_col != default.id_col
    if is_long or (columns.target_col != default.target_col and not is_one_series):
        return Panel(_from_long(_with_levels_as_columns(table, columns), columns), is_long=True)
    if columns.time_col != default.time_col and columns.time_col not in names:
        raise ValueError(f"data has no column {columns.time_col!r}, which time_col names.")
    return Panel(dict(_from_wide(table, columns.time_col).items()))


def read_panel(data: Any, columns: Columns) -> Panel:
    """The series of a long table, a wide one or a mapping, by name."""
    for argument, name in columns._asdict().items():
        if not isinstance(name, Hashable):
            raise TypeError(
                f"{argument} must name one column; got {name!r}. To join several into a key, use "
                f"data.assign(key=data[{name!r}].apply(tuple, axis=1)).drop(columns={name!r})."
            )
    if len(set(columns)) < len(columns):
        raise ValueError(f"id_col, time_col and target_col must differ; got {list(columns)}.")
    data = from_polars(data)
    if isinstance(data, pd.Series) and isinstance(data.index, pd.MultiIndex):
        data = data.to_frame(columns.target_col)
    if isinstance(data, Mapping) and columns.id_col in data and columns.time_col in data:
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        return _read_table(data, columns)
    if not isinstance(data, Mapping):
        raise TypeError(
            "data must be a DataFrame, long or with one column a series, or a mapping from names "
            f"to series, such as {{'y': y}}; got {type(data).__name__}."
        )
    if columns != Columns():
        raise TypeError("id_col, time_col and target_col are for a table, but data is a mapping.")
    return Panel({name: dated_by_column(y) for name, y in data.items()})
