"""Reading times: an index into pandas' plain types, and the dates that arguments name."""

import numbers
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Indices
from .spellings import (
    Order,
    Reading,
    number_readings,
    parse_date,
    parse_iso,
    possible_orders,
    text_readings,
    to_dates,
)


def plain(index: pd.Index) -> pd.Index:
    """The index with a NumPy dtype in place of a categorical, an Arrow or a nullable one."""
    if isinstance(index, pd.CategoricalIndex) or hasattr(index.dtype, "numpy_dtype"):
        return pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    return index


def as_times(index: pd.Index, argument: str) -> pd.Index:
    """The index, with dates that were left as objects or as ISO text parsed."""
    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            f"{argument} has a MultiIndex, but needs one row per time. "
            "Use .unstack() to give each series its own column."
        )
    index = plain(index)
    if index.dtype.kind != "O":
        return index
    kind = index.inferred_type
    if kind in ("date", "datetime"):
        zones = {str(getattr(time, "tzinfo", None)) for time in index.dropna()}
        has_several_zones = len(zones) > 1 and "None" not in zones
        return to_dates(index, utc=has_several_zones)
    if kind in ("period", "integer", "floating", "timedelta") and index.dtype == object:
        return pd.Index(index.tolist(), name=index.name)
    # pandas 2 calls text "mixed" if some of it is missing.
    if index.dropna().inferred_type == "string":
        return parse_iso(index, argument)
    return index


def readings(index: pd.Index) -> Iterator[Reading]:
    """The ways to read an index from `as_times` as dates or numbers, the likeliest first."""
    if isinstance(index, pd.RangeIndex | pd.PeriodIndex) or index.dtype.kind in "mM":
        yield Reading(times=index, write=lambda times: times)
    elif index.dtype.kind in "iuf":
        yield from number_readings(index)
    elif index.inferred_type == "string":
        yield from text_readings([label.strip() for label in index])


def likeliest_times(index: pd.Index) -> pd.Index | None:
    """The dates or numbers that an index from `as_times` most likely stands for, if any."""
    reading = next(readings(index), None)
    return None if reading is None else reading.times


def lacks_years(index: pd.Index) -> bool:
    """Whether the labels, such as "Jan" or "Jan-21", are read with years that are made up."""
    return index.inferred_type == "string" and not index.str.contains(r"\d{4}").all()


def time_order(index: pd.Index) -> Indices:
    """The positions that sort an index from `as_times` by the times that it stands for.

    Labels that stand for no times keep their order.
    """
    times = likeliest_times(index)
    if times is None:
        return np.arange(len(index))
    return times.argsort(kind="stable")


def read_date(value: object, orders: Sequence[Order] | None = None) -> pd.Period | pd.Timestamp:
    """Read a date in any form. Text without a time zone gives the period that it names.

    If the date is one of several, pass the `possible_orders` of them all. An error gives only the
    reason and the advice, so that the caller can say which argument was wrong.
    """
    try:
        if isinstance(value, str):
            return parse_date(str(value), possible_orders([value]) if orders is None else orders)
        # pandas would take a number for nanoseconds since 1970.
        if isinstance(value, numbers.Number | np.number) or pd.isna(value):
            raise ValueError("numbers and missing values are not dates")
        return value if isinstance(value, pd.Period) else pd.Timestamp(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{str(error).rstrip('.')}. Write year-month-day, as in '2024-12-25', or convert text "
            "with pd.to_datetime(..., format=...)."
        ) from None
