"""A country's holidays, from the `holidays` package: their labels, and the years that it knows."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import cache

_ESTIMATED = re.compile(r"\*? \(\*?estimated\)|, estimated(?=\))")
_SUBSTITUTED_FROM = re.compile(r"(?<=\(substituted) from [^)]*")
# The package's Hindu calendar starts here, also in countries whose other holidays start earlier.
_FIRST_HINDU_YEAR = 2001


def holiday_of(label: str) -> str:
    """A label without what differs from year to year: "(estimated)", or a swapped day's date."""
    return _SUBSTITUTED_FROM.sub("", _ESTIMATED.sub("", label))


@dataclass(frozen=True)
class Country:
    """`days` has each date and label in order of time, for all the `years` that the package has.

    `observed_as` maps a holiday's day off in lieu to the holiday. `tabulated` has the years of
    those holidays, mostly lunar, whose dates the package has for only some of its years.
    """

    code: str
    years: range
    days: list[tuple[date, str]]
    observed_as: dict[str, str]
    tabulated: dict[str, range]

    def dates_by_label(self, years: range) -> dict[str, list[date]]:
        found = defaultdict(list)
        for day, label in self.days:
            if day.year in years:
                found[label].append(day)
        return found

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
    """Yearly holidays that stop long after today, which no law says: their table has run out."""
    found = {}
    for holiday, years in years_of.items():
        first, last = min(years), max(years)
        is_yearly = years.issuperset(range(last - 9, last + 1))
        # A holiday that moves off weekends may go by another label in the last few years.
        if is_yearly and date.today().year + 1 < last < known[-1] - 10:
            start = first if first == _FIRST_HINDU_YEAR else known[0]
            found[holiday] = range(start, last + 1)
    return found


@cache
def read_country(code: str) -> Country:
    """For a code such as "US" or "DE-BY"."""
    try:
        import holidays
    except ImportError as error:
        raise ImportError(
            "A country's holidays need the holidays package: pip install holidays."
        ) from error
    country, _, region = code.partition("-")
    try:
        # With no language named, the labels would follow the machine's locale.
        calendar = holidays.country_holidays(country, region or None, language="en_US")
    except NotImplementedError:
        raise ValueError(
            f"The holidays package has no calendar {code!r}. Use a code such as 'US' or 'DE-BY'."
        ) from None
    # Older versions of the package do not say which years they have.
    years = range(getattr(calendar, "start_year", 1901), getattr(calendar, "end_year", 2100) + 1)
    with warnings.catch_warnings():
        # It warns of years that a table lacks. `Country.lacks` tells of those that matter.
        warnings.simplefilter("ignore", UserWarning)
        calendar = holidays.country_holidays(country, region or None, years, language="en_US")
    days = [(day, label) for day in sorted(calendar) for label in calendar.get_list(day)]

    years_of = defaultdict(set)
    for day, label in days:
        years_of[holiday_of(label)].add(day.year)
    observed_form = calendar.tr(getattr(calendar, "observed_label", "%s"))
    observed_as = {
        observed_form % holiday: holiday
        for holiday in years_of
        if observed_form != "%s" and observed_form % holiday in years_of
    }
    return Country(
        code=code,
        years=years,
        days=days,
        observed_as=observed_as,
        tabulated=_tabulated(years_of, years),
    )
