"""Dates that are spelled as text or as whole numbers. Nothing else in the package parses text."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Indices


class Reading(NamedTuple):
    """One way to read labels as times."""

    times: pd.Index  # what the labels stand for
    write: Callable[[pd.Index], pd.Index]  # gives the labels that would stand for other times


class _PartOfYear(NamedTuple):
    """A unit, such as the month, that is named by a year and a number within that year."""

    freq: str  # pandas' name for it
    start: Callable[[int, int], date]  # the first day, from the year and the number
    of: Callable[[pd.Timestamp], tuple[int, int]]  # the year and the number, from a day


_MONTH = _PartOfYear(
    freq="M",
    start=lambda year, n: date(year, n, 1),
    of=lambda day: (day.year, day.month),
)
_QUARTER = _PartOfYear(
    freq="Q",
    start=lambda year, n: date(year, 3 * n - 2, 1),
    of=lambda day: (day.year, day.quarter),
)
_WEEK = _PartOfYear(
    freq="W",
    start=lambda year, n: date.fromisocalendar(year, n, 1),
    of=lambda day: day.isocalendar()[:2],
)
# A day's number is mmdd.
_DAY = _PartOfYear(
    freq="D",
    start=lambda year, n: date(year, *divmod(n, 100)),
    of=lambda day: (day.year, 100 * day.month + day.day),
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

# How a part of the year is spelled. The group `n` is its number, or a month's name.
_PARTS = {
    r"q(?:tr)? ?(?P<n>[1-4])": _QUARTER,
    r"w(?:k|eek)? ?(?P<n>\d\d?)": _WEEK,
    r"m(?P<n>\d\d?)": _MONTH,
    r"(?P<n>[a-z]{3,9})\.?": _MONTH,
}
# The year comes before that part, or after it, or not at all.
_LAYOUTS = (r"(?P<year>\d{{4}})[-_/.:, ]*{}", r"{}[-_/.:,' ]+(?P<year>\d{{4}}|\d\d)", "{}")
# Whole days for strptime: the ISO week date, and then dates with a month's short or full name.
_DAY_LAYOUTS = ("%d {} %Y", "%d-{}-%Y", "%d{}%Y", "{} %d, %Y", "{} %d %Y", "%Y-{}-%d")
_DAY_FORMATS = [
    "%G-W%V-%u",
    *(layout.format("%b") for layout in _DAY_LAYOUTS),
    *(layout.format("%B") for layout in _DAY_LAYOUTS),
]
# The offset from UTC that ends an ISO time, such as "Z" or "+01:00".
_UTC_OFFSET = r"[T ]\d\d.*?(Z|[+-]\d\d(?::?\d\d)?)$"
# A time of day, such as "14:30" or "2 pm".
_CLOCK = re.compile(r"\d\d?(:\d\d)+(\.\d+)?( ?[+-]\d\d:?\d\d)?|\d\d? ?[ap]m", re.I)
_NAMES_A_MONTH = re.compile("|".join(name[:3] for name in _MONTH_NAMES), re.I)
# A date in figures, such as "25/12/2024".
_THREE_NUMBERS = re.compile(r"(?<![\d:])(\d{1,4})[-/., ]+(\d\d?)[-/., ]+(\d{1,4})(?![\d:])")
# "202412" or "20241225", the second perhaps with a time of day.
_DIGITS = re.compile(r"(1[6-9]\d\d|2[01]\d\d)(\d\d)(?:(\d\d)[T ]?(\d\d.*)?)?")
# "2024", "2024-12", "12/2024", "4Q2024" or "24Q4".
_YEAR_AND_PART = re.compile(r"\d{4}([-/. ]\d\d?)?|\d\d?[-/. ]\d{4}|\dQ\d{2,4}|\d\dQ\d", re.I)

# The places of the year, the month and the day among three numbers.
Order: TypeAlias = tuple[int, int, int]
_YEAR_FIRST = (0, 1, 2)
_DAY_FIRST = (2, 1, 0)
_MONTH_FIRST = (2, 0, 1)
_ORDERS = [_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST]

# Whole numbers are read as dates only if they begin with one of these years.
_CODED_YEARS = range(1000, 2500)
# A number of more digits may not fit in 64 bits.
_MAX_DIGITS = 18
# Labels that have no year are counted on from this one.
_MADE_UP_YEAR = 2001


def to_dates(index: pd.Index, **options: Any) -> pd.Index:
    """`pd.to_datetime`, also for old dates."""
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
        offsets = text.str.extract(_UTC_OFFSET, expand=False)
        with suppress(ValueError):
            # Times with an offset and times without one cannot be put on one clock.
            if offsets.notna().all() or offsets.isna().all():
                return to_dates(index, format="ISO8601", utc=offsets.nunique() > 1)
    if re.match(r"\d{1,4}[-/.]\d{1,2}", text[0]):
        raise ValueError(
            f"{argument} has dates as text, such as {text[0]!r}, that cannot be read without "
            "guessing. Convert them first, with pd.to_datetime(..., format=...)."
        )
    return index


def _dates(days: Sequence[date]) -> pd.Index:
    return pd.DatetimeIndex(np.array(days, "datetime64[s]"))


def _coded(index: pd.Index, unit: _PartOfYear, base: int) -> Iterator[Reading]:
    """The reading of integers such as yyyymm, which are year × base + number, if it is valid."""

    def write(times: pd.Index) -> pd.Index:
        return pd.Index([year * base + n for year, n in map(unit.of, times)])

    if index.min() >= _CODED_YEARS.start * base and index.max() < _CODED_YEARS.stop * base:
        with suppress(ValueError):
            days = [unit.start(*divmod(code, base)) for code in index.tolist()]
            yield Reading(times=_dates(days), write=write)


def number_readings(index: pd.Index) -> Iterator[Reading]:
    """Numbers as themselves, or as codes of dates. The likeliest reading is first."""
    itself = Reading(times=index, write=lambda times: times)
    if not (index % 1 == 0).all():
        yield itself
        return
    whole = index.astype(np.int64)
    yield from _coded(whole, _MONTH, base=100)
    yield from _coded(whole, _DAY, base=10_000)
    yield itself
    yield from _coded(whole, _WEEK, base=100)
    yield from _coded(whole, _QUARTER, base=10)


def _number(text: str) -> int:
    """The number that digits or the start of a month's name stand for."""
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTH_NAMES, start=1):
        if name.startswith(text.lower()):
            return number
    raise ValueError(f"{text!r} is not a month")


def _spelled(n: int, examples: list[str]) -> str:
    """A number or a month's name, in the style of the examples."""
    if examples[0].isdigit():
        return str(n).zfill(min(map(len, examples)))
    name = _MONTH_NAMES[n - 1]
    if not all(example.lower() in _MONTH_NAMES for example in examples):
        name = name[:3]
    if examples[0].isupper():
        return name.upper()
    return name if examples[0].islower() else name.title()


def _full_years(matches: list[re.Match[str]], numbers: Indices, digits: int) -> Indices:
    """The year of each label. Where years are short or left out, the labels' order gives them."""
    if not digits:
        starts_a_year = np.diff(numbers, prepend=0) <= 0
        return _MADE_UP_YEAR + np.cumsum(starts_a_year)
    years = np.array([int(match["year"]) for match in matches])
    if digits == 2:
        starts_a_century = np.diff(years, prepend=0) < -50
        return years + 1900 + 100 * np.cumsum(starts_a_century)
    return years


def _parts_of_years(matches: list[re.Match[str]], unit: _PartOfYear) -> Reading:
    """The reading of text such as 2021Q3 or Mar 2021. It raises a ValueError if there is none."""
    first = matches[0]
    texts = [match["n"] for match in matches]
    numbers = np.array([_number(text) for text in texts])
    digits = len(first.groupdict().get("year", ""))
    years = _full_years(matches, numbers, digits)
    days = list(map(unit.start, years.tolist(), numbers.tolist()))
    if digits < 4 and (unit is _WEEK or days != sorted(set(days))):
        # Jan-21 may be a day, and without its year nobody knows which weeks there were.
        raise ValueError("the labels need their years in full")

    def label(year: int, n: int) -> str:
        """The first label, with this year and number in place of its own."""
        new = {"n": _spelled(n, texts), "year": str(year)[-digits:]}
        text = first.string
        # Replacing from the right keeps the other group's position valid.
        for group in sorted(first.groupdict(), key=first.start, reverse=True):
            text = text[: first.start(group)] + new[group] + text[first.end(group) :]
        return text

    def write(times: pd.Index) -> pd.Index:
        return pd.Index([label(*unit.of(time)) for time in times])

    return Reading(times=_dates(days), write=write)


def _matching_parts(labels: list[str]) -> Iterator[tuple[list[re.Match[str]], _PartOfYear]]:
    """For each spelling of a quarter, a week or a month that all the labels have: their matches."""
    for (part, unit), layout in product(_PARTS.items(), _LAYOUTS):
        pattern = re.compile(layout.format(part), re.I)
        if not pattern.fullmatch(labels[0]):
            continue
        matches = [match for match in map(pattern.fullmatch, labels) if match]
        if len(matches) == len(labels):
            yield matches, unit


def _as_digits(reading: Reading, width: int) -> Reading:
    """A reading of numbers that writes them as text, with leading zeros up to this width."""
    return reading._replace(write=lambda times: reading.write(times).astype(str).str.zfill(width))


def _whole_days(labels: list[str], form: str) -> Reading:
    """The reading of labels in a format of strptime. It raises a ValueError if there is none."""
    days = [datetime.strptime(label, form) for label in labels]
    return Reading(times=_dates(days), write=lambda times: times.strftime(form))


def text_readings(labels: list[str]) -> Iterator[Reading]:
    """The ways to read all the labels alike, the likeliest first."""
    if all(label.isdecimal() and len(label) <= _MAX_DIGITS for label in labels):
        width = min(map(len, labels))
        for reading in number_readings(pd.Index([int(label) for label in labels])):
            yield _as_digits(reading, width)
    for matches, unit in _matching_parts(labels):
        with suppress(ValueError):
            yield _parts_of_years(matches, unit)
    for form in _DAY_FORMATS:
        with suppress(ValueError):
            yield _whole_days(labels, form)


def _three_numbers(text: str) -> re.Match[str] | None:
    """The three numbers of a date that is written in figures alone."""
    return None if _NAMES_A_MONTH.search(text) else _THREE_NUMBERS.search(text)


def _starts_with_year(numbers: re.Match[str]) -> bool:
    return len(numbers[1]) > 2


def _day_in_order(numbers: re.Match[str], order: Order) -> date | None:
    """The date that three numbers make in this order, or None if there is no such day."""
    year, month, day = (numbers[1 + place] for place in order)
    form = "%Y %m %d" if len(year) > 2 else "%y %m %d"
    try:
        return datetime.strptime(f"{year} {month} {day}", form).date()
    except ValueError:
        return None


def possible_orders(values: Sequence[object]) -> list[Order]:
    """The orders of year, month and day in which all dates such as 25/12/2024 can be read."""
    texts = [value for value in values if isinstance(value, str)]
    unclear = [x for x in map(_three_numbers, texts) if x and not _starts_with_year(x)]
    return [order for order in _ORDERS if all(_day_in_order(x, order) for x in unclear)]


def _in_iso_order(numbers: re.Match[str], orders: Sequence[Order]) -> str:
    """The text, with its three numbers as year-month-day."""
    if not any(_day_in_order(numbers, order) for order in _ORDERS):
        raise ValueError("there is no such day")
    if _starts_with_year(numbers):
        orders = [_YEAR_FIRST]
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
        year, month, day, clock = digits.groups()
        iso_date = f"{year}-{month}-{day}" if day else f"{year}-{month}"
        return f"{iso_date}T{clock}" if clock else iso_date
    if _YEAR_AND_PART.fullmatch(text):
        return text
    figures = re.findall(r"\d+", _CLOCK.sub("", text))
    has_year = len(figures) > 1 or any(len(figure) == 4 for figure in figures)
    if _NAMES_A_MONTH.search(text) and has_year:
        return text
    raise ValueError("it needs a year and a month")


def parse_date(text: str, orders: Sequence[Order]) -> pd.Period | pd.Timestamp:
    """The span that a text names, such as all of March for 2024-03, or its instant in a zone.

    `orders` are the `possible_orders` of it and the texts that came with it.
    """
    text = text.strip()
    if re.search(r"\d{4}", text) and not text.isdecimal():
        # What could be one of the data's labels is read as they would be.
        reading = next(text_readings([text]), None)
        if reading is not None:
            unit = next((unit for _, unit in _matching_parts([text])), _DAY)
            return pd.Period(reading.times[0], unit.freq)
    text = _for_pandas(text, orders)
    instant = pd.Timestamp(text)
    return instant if instant.tz else pd.Period(text)
