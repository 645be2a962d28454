"""Reading an index: into pandas' plain types, and from numbers or text that stand for dates."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Indices

_OFFSET = r"[T ]\d\d.*?(Z|[+-]\d\d(?::?\d\d)?)$"


def _to_dates(index: pd.Index, **options: Any) -> pd.Index:
    try:
        return pd.to_datetime(index, **options)
    except pd.errors.OutOfBoundsDatetime:
        # pandas 2 parses to nanoseconds, which reach back only to 1677.
        return pd.DatetimeIndex(np.array(list(index), "datetime64[us]"), name=index.name)


def plain(index: pd.Index) -> pd.Index:
    """The index without categories, or Arrow or nullable types."""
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
    kind = index.inferred_type if index.dtype.kind == "O" else None
    if kind in ("date", "datetime"):
        zones = {str(getattr(time, "tzinfo", None)) for time in index.dropna()}
        return _to_dates(index, utc=len(zones) > 1 and "None" not in zones)
    if kind in ("period", "integer", "floating", "timedelta") and index.dtype == object:
        return pd.Index(index.tolist(), name=index.name)
    if kind != "string" or not len(text := index.dropna()):
        return index
    if re.match(r"\d{4}-\d\d", text[0]):
        offsets = text.str.extract(_OFFSET, expand=False)
        with suppress(ValueError):
            if offsets.notna().all() or offsets.isna().all():
                return _to_dates(index, format="ISO8601", utc=offsets.nunique() > 1)
    if re.match(r"\d{1,4}[-/.]\d{1,2}", text[0]):
        raise ValueError(
            f"{argument} has dates as text, such as {text[0]!r}, that cannot be read without "
            "guessing. Convert them with y.index = pd.to_datetime(y.index, format=...)."
        )
    return index


class Reading(NamedTuple):
    """The times that labels stand for, and the labels that would stand for other such times."""

    times: pd.Index
    write: Callable[[pd.Index], pd.Index]


class _Unit(NamedTuple):
    """A part of the year: the first day of (year, number), and the reverse."""

    start: Callable[[int, int], date]
    of: Callable[[Any], tuple[int, int]]


_MONTH = _Unit(lambda year, n: date(year, n, 1), lambda t: (t.year, t.month))
_QUARTER = _Unit(lambda year, n: date(year, 3 * n - 2, 1), lambda t: (t.year, t.quarter))
_WEEK = _Unit(lambda year, n: date.fromisocalendar(year, n, 1), lambda t: t.isocalendar()[:2])
_DAY = _Unit(lambda year, n: date(year, *divmod(n, 100)), lambda t: (t.year, 100 * t.month + t.day))
_MONTH_NAMES = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_PARTS = {
    r"q(?:tr)? ?(?P<n>[1-4])": _QUARTER,
    r"w(?:k|eek)? ?(?P<n>\d\d?)": _WEEK,
    r"m(?P<n>\d\d?)": _MONTH,
    r"(?P<n>[a-z]{3,9})\.?": _MONTH,
}
_LAYOUTS = (r"(?P<year>\d{{4}})[-_/.:, ]*{}", r"{}[-_/.:,' ]+(?P<year>\d{{4}}|\d\d)", "{}")
_DAY_FORMATS = [
    "%G-W%V-%u",
    *(
        layout.format(month)
        for month in ("%b", "%B")
        for layout in ("%d {} %Y", "%d-{}-%Y", "%d{}%Y", "{} %d, %Y", "{} %d %Y", "%Y-{}-%d")
    ),
]


def _dates(days: list[Any]) -> pd.Index:
    return pd.DatetimeIndex(np.array(days, "datetime64[s]"))


def _coded(index: pd.Index, unit: _Unit, base: int) -> Iterator[Reading]:
    """Integers such as yyyymm, which are year × base + number."""

    def write(times: pd.Index) -> pd.Index:
        return pd.Index([year * base + n for year, n in map(unit.of, times)])

    if index.min() >= 1000 * base and index.max() < 2500 * base:
        with suppress(ValueError):
            yield Reading(_dates([unit.start(*divmod(x, base)) for x in index.tolist()]), write)


def _number(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name.startswith(text.lower()) for name in _MONTH_NAMES].index(True) + 1


def _spelled(n: int, like: list[str]) -> str:
    """A number or a month's name, in the style of the others."""
    if like[0].isdigit():
        return str(n).zfill(min(map(len, like)))
    name = _MONTH_NAMES[n - 1][: None if all(x.lower() in _MONTH_NAMES for x in like) else 3]
    return name.upper() if like[0].isupper() else name if like[0].islower() else name.title()


def _parts_of_years(matches: list[Any], unit: _Unit) -> Reading:
    """Text such as 2021Q3 or Mar 2021. Where years are short or left out, the order gives them."""
    first, texts = matches[0], [match["n"] for match in matches]
    numbers, digits = np.array(list(map(_number, texts))), len(first.groupdict().get("year", ""))
    if digits:
        years = np.array([int(match["year"]) for match in matches])
    else:
        years = np.cumsum(np.diff(numbers, prepend=0) <= 0)
    if digits == 2:
        years += 1900 + 100 * np.cumsum(np.diff(years, prepend=0) < -50)
    days = list(map(unit.start, (years + 2001 * (not digits)).tolist(), numbers.tolist()))
    if digits < 4 and (unit is _WEEK or days != sorted(set(days))):
        # Jan-21 may be a day, and without its year nobody knows which weeks there were.
        raise ValueError

    def label(year: int, n: int) -> str:
        new = {"n": _spelled(n, texts), "year": str(year)[-digits:]}
        text = first.string
        for group in sorted(first.groupdict(), key=first.start, reverse=True):
            text = text[: first.start(group)] + new[group] + text[first.end(group) :]
        return text

    return Reading(_dates(days), lambda times: pd.Index([label(*unit.of(t)) for t in times]))


def _text_readings(labels: list[str]) -> Iterator[Reading]:
    if all(label.isdecimal() and len(label) < 19 for label in labels):
        width = min(map(len, labels))
        for times, write in readings(pd.Index(list(map(int, labels)))):
            yield Reading(times, lambda t, write=write: write(t).astype(str).str.zfill(width))  # type: ignore[misc]
    for part, unit in _PARTS.items():
        for pattern in (re.compile(layout.format(part), re.I) for layout in _LAYOUTS):
            if pattern.fullmatch(labels[0]) and all(found := list(map(pattern.fullmatch, labels))):
                with suppress(ValueError):
                    yield _parts_of_years(found, unit)
    for form in _DAY_FORMATS:
        with suppress(ValueError):
            days = _dates([datetime.strptime(label, form) for label in labels])
            yield Reading(days, lambda times, form=form: times.strftime(form))  # type: ignore[misc]


def readings(index: pd.Index) -> Iterator[Reading]:
    """The ways to read an index from `as_times` as dates or numbers, the likeliest first."""
    itself = Reading(index, lambda times: times)
    if isinstance(index, pd.RangeIndex | pd.PeriodIndex) or index.dtype.kind in "mM":
        yield itself
    elif index.dtype.kind in "iuf":
        whole = index.astype(np.int64) if (index % 1 == 0).all() else None
        for unit, base in ((_MONTH, 100), (_DAY, 10_000), (None, 0), (_WEEK, 100), (_QUARTER, 10)):
            if unit is None:
                yield itself
            elif whole is not None:
                yield from _coded(whole, unit, base)
    elif index.inferred_type == "string":
        yield from _text_readings([label.strip() for label in index])


def time_order(index: pd.Index) -> Indices:
    """The positions that sort an index from `as_times` by the times that it stands for.

    Labels that stand for no times keep their order.
    """
    reading = next(readings(index), None)
    if reading is None:
        return np.arange(len(index))
    return reading.times.argsort(kind="stable")
