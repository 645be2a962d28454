"""Dates that are spelled as text or as whole numbers. Nothing else in the package parses text."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Reading(NamedTuple):
    """The times that labels stand for, and the labels that would stand for other such times."""

    times: pd.Index
    write: Callable[[pd.Index], pd.Index]


class _Unit(NamedTuple):
    """A part of the year: the first day of (year, number), and the reverse."""

    freq: str
    start: Callable[[int, int], date]
    of: Callable[[Any], tuple[int, int]]


_MONTH = _Unit("M", lambda year, n: date(year, n, 1), lambda t: (t.year, t.month))
_QUARTER = _Unit("Q", lambda year, n: date(year, 3 * n - 2, 1), lambda t: (t.year, t.quarter))
_WEEK = _Unit("W", lambda year, n: date.fromisocalendar(year, n, 1), lambda t: t.isocalendar()[:2])
_DAY = _Unit(
    "D", lambda year, n: date(year, *divmod(n, 100)), lambda t: (t.year, 100 * t.month + t.day)
)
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
_OFFSET = r"[T ]\d\d.*?(Z|[+-]\d\d(?::?\d\d)?)$"
_CLOCK = re.compile(r"\d\d?(:\d\d)+(\.\d+)?( ?[+-]\d\d:?\d\d)?|\d\d? ?[ap]m", re.I)
_NAMES_A_MONTH = re.compile("|".join(name[:3] for name in _MONTH_NAMES), re.I)
_THREE_NUMBERS = re.compile(r"(?<![\d:])(\d{1,4})[-/., ]+(\d\d?)[-/., ]+(\d{1,4})(?![\d:])")
_DIGITS = re.compile(r"(1[6-9]\d\d|2[01]\d\d)(\d\d)(?:(\d\d)[T ]?(\d\d.*)?)?")
_YEAR_AND_PART = re.compile(r"\d{4}([-/. ]\d\d?)?|\d\d?[-/. ]\d{4}|\dQ\d{2,4}|\d\dQ\d", re.I)
# The places of the year, the month and the day among three numbers.
Order = tuple[int, int, int]
_ORDERS = [(0, 1, 2), (2, 1, 0), (2, 0, 1)]


def to_dates(index: pd.Index, **options: Any) -> pd.Index:
    try:
        return pd.to_datetime(index, **options)
    except pd.errors.OutOfBoundsDatetime:
        # pandas 2 parses to nanoseconds, which reach back only to 1677.
        return pd.DatetimeIndex(np.array(list(index), "datetime64[us]"), name=index.name)


def parse_iso(index: pd.Index, argument: str) -> pd.Index:
    """An index of text as dates, if it is in ISO form. Other dates in figures are refused."""
    text = index.dropna()
    if text.empty:
        return index
    if re.match(r"\d{4}-\d\d", text[0]):
        offsets = text.str.extract(_OFFSET, expand=False)
        with suppress(ValueError):
            if offsets.notna().all() or offsets.isna().all():
                return to_dates(index, format="ISO8601", utc=offsets.nunique() > 1)
    if re.match(r"\d{1,4}[-/.]\d{1,2}", text[0]):
        raise ValueError(
            f"{argument} has dates as text, such as {text[0]!r}, that cannot be read without "
            "guessing. Convert them first, with pd.to_datetime(..., format=...)."
        )
    return index


def _dates(days: list[Any]) -> pd.Index:
    return pd.DatetimeIndex(np.array(days, "datetime64[s]"))


def _coded(index: pd.Index, unit: _Unit, base: int) -> Iterator[Reading]:
    """Integers such as yyyymm, which are year × base + number."""

    def write(times: pd.Index) -> pd.Index:
        return pd.Index([year * base + n for year, n in map(unit.of, times)])

    if index.min() >= 1000 * base and index.max() < 2500 * base:
        with suppress(ValueError):
            yield Reading(_dates([unit.start(*divmod(x, base)) for x in index.tolist()]), write)


def number_readings(index: pd.Index) -> Iterator[Reading]:
    """Numbers as themselves, or as codes of dates. The likeliest reading is first."""
    itself = Reading(index, lambda times: times)
    if not (index % 1 == 0).all():
        yield itself
        return
    whole = index.astype(np.int64)
    yield from _coded(whole, _MONTH, 100)
    yield from _coded(whole, _DAY, 10_000)
    yield itself
    yield from _coded(whole, _WEEK, 100)
    yield from _coded(whole, _QUARTER, 10)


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


def _matching_parts(labels: list[str]) -> Iterator[tuple[list[Any], _Unit]]:
    """The labels' matches of each layout of a quarter, a week or a month that they all have."""
    for part, unit in _PARTS.items():
        for layout in _LAYOUTS:
            pattern = re.compile(layout.format(part), re.I)
            if pattern.fullmatch(labels[0]) and all(found := list(map(pattern.fullmatch, labels))):
                yield found, unit


def text_readings(labels: list[str]) -> Iterator[Reading]:
    """The ways to read all the labels alike, the likeliest first."""
    if all(label.isdecimal() and len(label) < 19 for label in labels):
        width = min(map(len, labels))
        for times, write in number_readings(pd.Index(list(map(int, labels)))):
            yield Reading(times, lambda t, write=write: write(t).astype(str).str.zfill(width))  # type: ignore[misc]
    for matches, unit in _matching_parts(labels):
        with suppress(ValueError):
            yield _parts_of_years(matches, unit)
    for form in _DAY_FORMATS:
        with suppress(ValueError):
            days = _dates([datetime.strptime(label, form) for label in labels])
            yield Reading(days, lambda times, form=form: times.strftime(form))  # type: ignore[misc]


def _three_numbers(text: str) -> re.Match[str] | None:
    return None if _NAMES_A_MONTH.search(text) else _THREE_NUMBERS.search(text)


def _day_in_order(numbers: re.Match[str], order: Order) -> date | None:
    year, month, day = (numbers[1 + place] for place in order)
    form = "%Y %m %d" if len(year) > 2 else "%y %m %d"
    try:
        return datetime.strptime(f"{year} {month} {day}", form).date()
    except ValueError:
        return None


def possible_orders(values: Sequence[Any]) -> list[Order]:
    """The orders of year, month and day in which all dates such as 25/12/2024 can be read."""
    texts = [value for value in values if isinstance(value, str)]
    dates = [x for x in map(_three_numbers, texts) if x and len(x[1]) <= 2]
    return [order for order in _ORDERS if all(_day_in_order(x, order) for x in dates)]


def _in_iso_order(numbers: re.Match[str], orders: Sequence[Order]) -> str:
    """The text, with its three numbers as year-month-day."""
    if not any(_day_in_order(numbers, order) for order in _ORDERS):
        raise ValueError("there is no such day")
    if len(numbers[1]) > 2:
        orders = _ORDERS[:1]
    days = {_day_in_order(numbers, order) for order in orders} - {None}
    if len(days) > 1:
        raise ValueError("it could be " + " or ".join(sorted(map(str, days))))
    if not days:
        raise ValueError("no one order of day, month and year suits all the dates")
    return numbers.string.replace(numbers[0], str(days.pop()))


def _for_pandas(text: str, orders: Sequence[Order]) -> str:
    """The text in a form that leaves pandas neither an order nor a year to guess."""
    if numbers := _three_numbers(text):
        return _in_iso_order(numbers, orders)
    if digits := _DIGITS.fullmatch(text):
        day = "-".join(filter(None, digits.groups()[:3]))
        return f"{day}T{digits[4]}" if digits[4] else day
    if _YEAR_AND_PART.fullmatch(text):
        return text
    figures = re.findall(r"\d+", _CLOCK.sub("", text))
    if _NAMES_A_MONTH.search(text) and (len(figures) > 1 or 4 in map(len, figures)):
        return text
    raise ValueError("it needs a year and a month")


def parse_date(text: str, orders: Sequence[Order]) -> pd.Period | pd.Timestamp:
    """The span that a text names, such as all of March for 2024-03, or its instant in a zone.

    `orders` are the `possible_orders` of it and the texts that came with it.
    """
    text = text.strip()
    if re.search(r"\d{4}", text) and not text.isdecimal():
        reading = next(text_readings([text]), None)
        if reading is not None:
            unit = next((unit for _, unit in _matching_parts([text])), _DAY)
            return pd.Period(reading.times[0], unit.freq)
    text = _for_pandas(text, orders)
    instant = pd.Timestamp(text)
    return instant if instant.tz else pd.Period(text)
