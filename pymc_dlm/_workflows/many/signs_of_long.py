"""Telling that a table which was given as wide is really long.

A long table stacks its series, with a column of their names and one of times. Read as wide, those
two columns would be forecast as if they were series.
"""

from itertools import permutations

import numpy as np
import pandas as pd

_TIME_NAMES = {"date", "day", "ds", "month", "period", "quarter", "time", "week", "year"}
# Among more columns than this, some pair would look like ids and times by chance.
_MAX_SEARCHED_COLUMNS = 30
# Stacked series must have at least this many rows each, on average, to be recognised.
_MIN_ROWS_PER_ID = 3
# Within one id, these shares of the times must differ from the last, and must be the very next.
_MIN_SHARE_NEW = 0.9
_MIN_SHARE_NEXT = 0.8


def _holds_names(column: pd.Series) -> bool:
    """Whether a column has repeated names, where a series would have numbers."""
    is_called_id = str(column.name).lower().split("_")[-1] == "id"
    if column.dtype.kind != "O" and not is_called_id:
        return False
    if not 1 < column.nunique() < column.count():
        return False
    if is_called_id or isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return bool(pd.to_numeric(column, errors="coerce").isna().all())


def _has_one_run_per_value(column: pd.Series) -> bool:
    """Whether the rows that share a value all follow one another."""
    codes, _ = pd.factorize(column)
    runs = 1 + np.count_nonzero(np.diff(codes))
    return runs == column.nunique()


def _could_be_ids(column: pd.Series) -> bool:
    return 1 < column.nunique() <= len(column) / _MIN_ROWS_PER_ID


def _ids_share_times(ids: pd.Series, times: pd.Series) -> bool:
    """Whether, within each id, the times run through those that ids share, with few repeats."""
    if ids.hasnans or times.hasnans or times.is_unique or not _could_be_ids(ids):
        return False
    ranks, _ = pd.factorize(times, sort=True)
    pairs = pd.DataFrame({"id": ids.to_numpy(), "rank": ranks})
    advances = pairs.sort_values("rank").groupby("id")["rank"].diff().dropna()
    share_new = (advances > 0).mean()
    share_next = (advances == 1).mean()
    return bool(share_new >= _MIN_SHARE_NEW and share_next >= _MIN_SHARE_NEXT)


def _times_restart(ids: pd.Series, times: pd.Series) -> bool:
    """Whether each numeric id has one run of rows, through which numeric times rise afresh."""
    if ids.dtype.kind not in "iuf" or times.dtype.kind not in "iuf" or times.is_unique:
        return False
    is_new_id = np.diff(ids) != 0
    runs = 1 + np.count_nonzero(is_new_id)
    if runs != ids.nunique() or not _could_be_ids(ids):
        return False
    changes = np.diff(times.to_numpy(float))
    rises_within_ids = (changes[~is_new_id] >= 0).all()
    mostly_falls_between_ids = (changes[is_new_id] < 0).mean() > 0.5
    return bool(rises_within_ids and mostly_falls_between_ids)


def _sign_in_index(index: pd.Index) -> str | None:
    if isinstance(index, pd.MultiIndex):
        return f"its rows have a MultiIndex, of {list(index.names)}"
    if index.has_duplicates:
        return f"{index[index.duplicated()][0]} labels several rows"
    return None


def _sign_of_names(table: pd.DataFrame, *, has_times: bool) -> str | None:
    for name, column in table.items():
        # With a row for each time, only series that follow one another can be stacked.
        if _holds_names(column) and (not has_times or _has_one_run_per_value(column)):
            return f"the column {name!r} holds names"
    return None


def _sign_of_times(table: pd.DataFrame) -> str | None:
    for name, column in table.items():
        if str(name).lower() in _TIME_NAMES and not column.dropna().is_unique:
            return f"the column {name!r} repeats its times"
    # A long table has at least ids, times and values.
    if not 3 <= table.shape[1] <= min(_MAX_SEARCHED_COLUMNS, len(table) / _MIN_ROWS_PER_ID):
        return None
    for ids, times in permutations(table.columns, 2):
        if _ids_share_times(table[ids], table[times]) or _times_restart(table[ids], table[times]):
            return f"the column {times!r} counts up within each value of {ids!r}"
    return None


def sign_of_long(table: pd.DataFrame, *, has_times: bool) -> str | None:
    """Why a table cannot have one row a time and one column a series; None if it can.

    `has_times` says whether its index is known to hold its times.
    """
    sign = _sign_in_index(table.index) or _sign_of_names(table, has_times=has_times)
    if sign is None and not has_times:
        return _sign_of_times(table)
    return sign
