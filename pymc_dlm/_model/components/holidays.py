"""Holidays, and the days around them."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array, Indices
from ..._types import Mask, TensorLike
from ..arguments import MAX_WORKSPACE, StartLike, shape_of, tensor
from ..tables.clock import covered_days
from ..tables.spellings import Order, possible_orders
from ..tables.times import lacks_years, read_date
from .base import Component, Setting
from .countries import Country, holiday_of, read_country
from .dated import Dated
from .effect_sizes import default_covariance

# A country's holidays get their effects if they occur by this many years after the data.
_YEARS_AHEAD = 10
# The years that pandas and strptime give to a date that was parsed without one.
_MADE_UP_YEARS = (1, 1900)
_LIKELY_YEARS = range(1801, 2100)


class _Effect(NamedTuple):
    """One day in a holiday's window."""

    holiday: str
    offset: int  # the days after the holiday

    @property
    def label(self) -> str:
        return f"{self.holiday}{self.offset:+d}" if self.offset else self.holiday


def _as_days(dates: Iterable[date]) -> Indices:
    """Days since 1970, in order and each once."""
    return np.unique(np.array(list(dates), "M8[D]").astype(np.int64))


def _as_list(dates: object) -> list[object]:
    """One date, or several, as a list."""
    if isinstance(dates, str) or not isinstance(dates, Iterable) or getattr(dates, "ndim", 1) == 0:
        return [dates]
    return list(dates)


def _read_day(value: object, argument: str, orders: Sequence[Order]) -> date:
    """The date that a value names, or the first of the period that it names."""
    try:
        time = read_date(value, orders)
    except ValueError as error:
        raise ValueError(f"{argument} must be dates, but has {value!r}: {error}") from None
    # Four figures such as 1225 are a month and a day, and not a year.
    is_four_figures = isinstance(value, str) and len(value.strip()) == 4
    if time.year in _MADE_UP_YEARS or (is_four_figures and time.year not in _LIKELY_YEARS):
        raise ValueError(
            f"{argument} has {value!r}, which seems to lack its year. List the date of each year, "
            "as in '2024-12-25'."
        )
    if isinstance(time, pd.Period):
        time = time.asfreq("D", "start")
    return date(time.year, time.month, time.day)


def _days_covered(index: pd.Index) -> tuple[Indices, Indices]:
    """The first and the last day of each row, counted from 1970."""
    first, last = covered_days(index)
    return first.to_numpy("M8[D]").astype(np.int64), last.to_numpy("M8[D]").astype(np.int64)


def _has_long_rows(index: pd.Index) -> bool:
    """Whether any row covers more than one day."""
    first, last = _days_covered(index)
    return bool((last > first).any())


def _last_length(value: object, argument: str) -> int | None:
    """The length of the last axis of W, m0 or C0, or None if it has no axis."""
    if isinstance(value, list | tuple) and value:
        return _last_length(value[0], argument) or len(value)
    if value is None or isinstance(value, str):
        return None
    shape = shape_of(tensor(value, argument))
    return shape[-1] if shape else None


class Holidays(Dated):
    """One effect for each holiday and each day of its window. Overlapping effects add up.

    It reads the data's own dates, on the local clock, and carries on into forecasts. In weekly or
    monthly data, a day's effect falls in the row that covers it.

    Parameters
    ----------
    dates : dict or str
        A dict from each holiday's name to its dates, future ones included. Or a country code for
        the `holidays` package, such as "US" or "DE-BY". You get a warning if the package lacks
        some of the years that are needed.
    before, after : int
        How many days before and after each holiday also get effects.
    W : scalar
        The variance of each effect's change from one time to the next, whether or not the holiday
        falls there; 0 keeps it fixed.
    name, m0, C0 : optional
        See `Component`. By default each effect has a normal prior. Its standard deviation is the
        range of the data, or 2 on a family's log or logit scale. An effect that the data do not
        show gets a narrower prior, 0.3 on such a scale, so a holiday may occur for the first time
        in the forecast.

    Examples
    --------
    >>> easter = dlm.Holidays({"Easter": ["2024-03-31", "2025-04-20"]}, before=2, after=1)
    """

    _default_name = "holidays"
    _fewer_states = "Narrow the window with before= and after=, or name fewer holidays."

    def __init__(
        self,
        dates: Mapping[str, object] | str,
        before: int = 0,
        after: int = 0,
        W: TensorLike = 0,
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name, W, m0, C0)
        before = self._count(before, "before", least=0)
        after = self._count(after, "after", least=0)
        self._check_size(before + 1 + after)
        self._window = range(-before, after + 1)
        self._has_default_prior = C0 is None
        # Whether labels such as "Eid (estimated)" share the effect of their holiday.
        self._merges_labels = True
        # Pairs of effects. The data never show the first, so its days get the second as well.
        self._borrowed: list[tuple[int, int]] = []
        self._country: Country | None = None
        if isinstance(dates, str):
            self._country = read_country(dates)
        elif isinstance(dates, Mapping) and dates and all(isinstance(x, str) for x in dates):
            self._listed = self._read_dates(dates)
        else:
            raise TypeError(
                f"{self._argument('dates')} must map each holiday's name to its dates, or be a "
                "country code such as 'US'."
            )

    def _read_dates(self, dates: Mapping[str, object]) -> dict[str, Indices]:
        given = {holiday: _as_list(values) for holiday, values in dates.items()}
        # A date such as 01/02/2024 is read in the order that suits all the others.
        orders = possible_orders(list(chain.from_iterable(given.values())))
        days = {}
        for holiday, values in given.items():
            argument = self._argument(f"dates[{holiday!r}]")
            days[holiday] = _as_days(_read_day(value, argument, orders) for value in values)
        return days

    def _days(self, index: pd.Index, more_years: int = 0) -> dict[str, Indices]:
        """Each holiday's days. Those of a country reach a year past the index on each side."""
        if self._country is None:
            return self._listed
        years = self._dates(index).year
        wanted = range(years[0] - 1, years[-1] + 2 + more_years)
        dates_of = defaultdict(list)
        for label, dates in self._country.dates_by_label(wanted).items():
            holiday = holiday_of(label) if self._merges_labels else label
            dates_of[holiday].extend(dates)
        return {holiday: _as_days(dates) for holiday, dates in dates_of.items()}

    def _check_years(self, dates: pd.DatetimeIndex, subject: str) -> None:
        """Warn if the country's calendar lacks some of the years of these dates."""
        first = dates[0].year
        last = dates[-1].year
        lacking = None if self._country is None else self._country.lacks(first, last)
        if lacking:
            warnings.warn(
                f"Holidays {self.name!r}: the holidays package has {lacking}, but {subject} from "
                f"{first} to {last}. In the other years they are taken as ordinary days. Keep to "
                "those years, or give Holidays a dict of all the dates.",
                stacklevel=2,
            )

    def _choose_holidays(self, index: pd.Index) -> list[str]:
        """The holidays that get effects.

        If W, m0 or C0 has one entry for each of the package's labels, the labels are not merged.
        """
        holidays = list(self._days(index, _YEARS_AHEAD))
        arguments = {"W": self._W, "m0": self._m0, "C0": self._C0}
        lengths = {_last_length(value, self._argument(name)) for name, value in arguments.items()}
        merged_length = len(holidays) * len(self._window)
        if self._country is None or lengths <= {None, merged_length}:
            return holidays
        self._merges_labels = False
        labels = list(self._days(index, _YEARS_AHEAD))
        if len(labels) * len(self._window) not in lengths:
            self._merges_labels = True
            return holidays
        warnings.warn(
            f"Holidays {self.name!r}: W, m0 or C0 has an entry for each label of the holidays "
            "package, so estimated dates and substituted days get effects of their own, which the "
            "data may never show. To share their holiday's effect, give "
            f"{merged_length} entries or one.",
            stacklevel=2,
        )
        return labels

    def _find_effects(self, setting: Setting) -> list[str]:
        index = self._times
        dates = self._dates(index)
        if lacks_years(index):
            raise ValueError(
                f"Holidays {self.name!r} needs the data's years in full, but their index has "
                f"{index[0]!r}. Convert it with pd.to_datetime(..., format=...)."
            )
        self._check_years(dates, "the data run")
        holidays = self._choose_holidays(index)
        if not holidays:
            raise ValueError(
                f"Holidays {self.name!r} finds no holiday from {dates[0].year} to "
                f"{dates[-1].year}. Give it a dict of the dates, or leave it out."
            )
        self._check_size(len(holidays) * len(self._window))
        self._effects = [
            _Effect(holiday=holiday, offset=offset)
            for holiday, offset in product(holidays, self._window)
        ]
        if self._has_default_prior:
            self._check_default_prior(setting)
            # This stands in until `_adapt_to`, when the other components are known.
            self._C0 = 1.0
        return [effect.label for effect in self._effects]

    def _check_default_prior(self, setting: Setting) -> None:
        if setting.effect_sizes is None:
            raise ValueError(
                f"{self._argument('C0')} has no default without data, or with a function as "
                "the family. Pass the prior variance of an effect."
            )
        series = setting.effect_sizes.is_observed[..., 0].size
        if series * len(self._effects) ** 2 > MAX_WORKSPACE:
            raise ValueError(
                f"{self._argument('C0')} has no default for {len(self._effects):,} effects in each "
                f"of {series:,} series, which would not fit in memory. Pass one variance for all."
            )

    def _adapt_to(self, others: Sequence[Component], setting: Setting) -> None:
        sizes = setting.effect_sizes
        if not self._has_default_prior or sizes is None:
            return
        index = self._times
        X = self._columns_at(index)
        rivals = [np.empty((len(index), 0))]
        if _has_long_rows(index):
            # A holiday that always fell in the same month or week looks like part of a season.
            rivals += [other._diffuse_columns(index) for other in others]
        else:
            is_observed = sizes.is_observed.reshape(-1, len(index)).any(axis=0)
            self._borrowed = self._pairs_to_borrow(is_seen=X[is_observed].any(axis=0))
        self._define(self._share, self._m0, default_covariance(X, np.hstack(rivals), sizes))

    def _pairs_to_borrow(self, is_seen: Mask) -> list[tuple[int, int]]:
        """The holidays and days off in lieu of which the data show only one, as (unseen, seen).

        The effect that was seen is the best guess at the other.
        """
        if self._country is None:
            return []
        column_of = {x.holiday: j for j, x in enumerate(self._effects) if x.offset == 0}
        pairs = []
        for in_lieu, holiday in self._country.observed_as.items():
            if in_lieu not in column_of or holiday not in column_of:
                continue
            i = column_of[in_lieu]
            j = column_of[holiday]
            if is_seen[i] != is_seen[j]:
                pairs.append((i, j) if is_seen[j] else (j, i))
        return pairs

    def _ahead(self, past: pd.Index, times: pd.Index) -> Array:
        dates = self._dates(self._joined(past, times))
        self._check_years(dates[len(past) :], "the forecast runs")
        return super()._ahead(past, times)

    def _columns_at(self, index: pd.Index) -> Array:
        first, last = _days_covered(index)

        def count(days: Indices) -> Indices:
            """How many of these days fall in each row."""
            return np.searchsorted(days, last, "right") - np.searchsorted(days, first)

        days = self._days(index)
        known = {effect.holiday for effect in self._effects}
        new = [holiday for holiday in days if holiday not in known and count(days[holiday]).any()]
        if new:
            raise ValueError(
                f"The forecast reaches {new[0]!r}, for which Holidays {self.name!r} has no "
                f"effect, since it looks only {_YEARS_AHEAD} years past the data. Forecast "
                "less far, or give it a dict of the dates."
            )
        X = np.zeros((len(index), len(self._effects)))
        for j, effect in enumerate(self._effects):
            if effect.holiday in days:
                X[:, j] = count(days[effect.holiday] + effect.offset)
        for unseen, seen in self._borrowed:
            X[:, seen] = np.maximum(X[:, seen], X[:, unseen])
        return X
