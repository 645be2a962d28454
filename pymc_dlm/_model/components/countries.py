"""A country's holidays, from the `holidays` package: their labels, and the years that it knows."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from holidays import HolidayBase

_ESTIMATED = re.compile(r"\*? \(\*?estimated\)|, estimated(?=\))")
_SUBSTITUTED_FROM = re.compile(r"(?<=\(substituted) from [^)]*")
# The package's Hindu calendar starts here, also in countries whose other holidays start earlier.
_FIRST_HINDU_YEAR = 2001
# The years that are assumed for older versions of the package, which do not say which they have.
_FIRST_YEAR = 1901
_LAST_YEAR = 2100
# A holiday is yearly if it occurs in this many years in a row.
_YEARLY_RUN = 10
# A holiday that moves off weekends may go by another label for up to this many years.
_RELABELLED_YEARS = 10


def holiday_of(label: str) -> str:
    """A label without what differs from year to year: "(estimated)", or a swapped day's date."""
    return _SUBSTITUTED_FROM.sub("", _ESTIMATED.sub("", label))


@dataclass(frozen=True)
class Country:
    """What the package knows of one country or region."""

    code: str
    years: range  # all that the package has
    days: list[tuple[date, str]]  # each date with its label, in order of time
    observed_as: dict[str, str]  # the holiday that each day off in lieu stands for
    # The years of those holidays, mostly lunar, whose dates the package has for only some years.
    tabulated: dict[str, range]

    def dates_by_label(self, years: range) -> dict[str, list[date]]:
        dates = defaultdict(list)
        for day, label in self.days:
            if day.year in years:
                dates[label].append(day)
        return dates

    def lacks(self, first: int, last: int) -> str | None:
        """What the calendar does not know of these years, in words, if anything."""
        if first not in self.years or last not in self.years:
            return f"the holidays of {self.code!r} only {_from_to(self.years)}"
        for holiday, years in self.tabulated.items():
            if first not in years or last not in years:
                return (
                    f"some holidays of {self.code!r}, such as {holiday!r}, only {_from_to(years)}"
                )
        return None


def _from_to(years: range) -> str:
    return f"from {years[0]} to {years[-1]}"


def _tabulated(years_of: dict[str, set[int]], known: range) -> dict[str, range]:
    """The years of the holidays whose dates come from a table that ends before the calendar does.

    No law ends a holiday in the distant future, so a yearly one that stops then has such a table.
    """
    tabulated = {}
    for holiday, years in years_of.items():
        first = min(years)
        last = max(years)
        is_yearly = years.issuperset(range(last + 1 - _YEARLY_RUN, last + 1))
        stops_early = date.today().year + 1 < last < known[-1] - _RELABELLED_YEARS
        if is_yearly and stops_early:
            start = first if first == _FIRST_HINDU_YEAR else known[0]
            tabulated[holiday] = range(start, last + 1)
    return tabulated


def _load_calendar(code: str) -> tuple["HolidayBase", range]:
    """The package's calendar, filled in for all the years that it has, and those years."""
    try:
        import holidays
    except ImportError as error:
        raise ImportError(
            "A country's holidays need the holidays package: pip install holidays."
        ) from error
    country, _, region = code.partition("-")
    try:
        # With no language named, the labels would follow the machine's locale.
        empty = holidays.country_holidays(country, region or None, language="en_US")
    except NotImplementedError:
        raise ValueError(
            f"The holidays package has no calendar {code!r}. Use a code such as 'US' or 'DE-BY'."
        ) from None
    first = getattr(empty, "start_year", _FIRST_YEAR)
    last = getattr(empty, "end_year", _LAST_YEAR)
    years = range(first, last + 1)
    with warnings.catch_warnings():
        # It warns of years that a table lacks. `Country.lacks` tells of those that matter.
        warnings.simplefilter("ignore", UserWarning)
        calendar = holidays.country_holidays(country, region or None, years, language="en_US")
    return calendar, years


def _days_in_lieu(calendar: "HolidayBase", names: Collection[str]) -> dict[str, str]:
    """For each name such as "Christmas Day (observed)", the holiday that it stands for."""
    template = calendar.tr(getattr(calendar, "observed_label", "%s"))
    if template == "%s":
        return {}
    return {template % name: name for name in names if template % name in names}


@cache
def read_country(code: str) -> Country:
    """The holidays for a code such as "US" or "DE-BY"."""
    calendar, years = _load_calendar(code)
    days = []
    years_of = defaultdict(set)
    for day in sorted(calendar):
        for label in calendar.get_list(day):
            days.append((day, label))
            years_of[holiday_of(label)].add(day.year)
    return Country(
        code=code,
        years=years,
        days=days,
        observed_as=_days_in_lieu(calendar, years_of),
        tabulated=_tabulated(years_of, years),
    )
