"""Holidays, and the days around them."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._kernels.runtime.jit import Array, Indices
from ..arguments import MAX_WORKSPACE, shape_of, tensor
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


def _as_days(dates: Iterable[date]) -> Indices:
    """Days since 1970, in order and each once."""
    return np.unique(np.array(list(dates), "M8[D]").astype(np.int64))


def _as_list(dates: Any) -> list[Any]:
    is_one = isinstance(dates, str) or not isinstance(dates, Iterable)
    return [dates] if is_one or getattr(dates, "ndim", 1) == 0 else list(dates)


def _read_day(value: Any, argument: str, orders: Sequence[Order]) -> date:
    """The date that a value names, or the first of the period that it names."""
    try:
        time = read_date(value, orders)
    except ValueError as error:
        raise ValueError(f"{argument} must be dates, but has {value!r}: {error}") from None
    # Four figures such as 1225 are a month and a day, and not a year.
    is_four_figures = isinstance(value, str) and len(value.strip()) == 4
    if time.year in _MADE_UP_YEARS or (is_four_figures and not 1800 < time.year < 2100):
        raise ValueError(
            f"{argument} has {value!r}, which seems to lack its year. List the date of each year, "
            "as in '2024-12-25'."
        )
    time = time.asfreq("D", "start") if isinstance(time, pd.Period) else time
    return date(time.year, time.month, time.day)


def _days_covered(index: pd.Index) -> tuple[Indices, Indices]:
    first, last = (x.to_numpy("M8[D]").astype(np.int64) for x in covered_days(index))
    return first, last


def _has_long_rows(index: pd.Index) -> bool:
    first, last = _days_covered(index)
    return bool((last > first).any())


def _entries(value: Any, argument: str) -> int | None:
    """The length of the last axis of W, m0 or C0, or None if it has none."""
    if isinstance(value, list | tuple) and value:
        return _entries(value[0], argument) or len(value)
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
        Each holiday's dates by its name, future ones included. Or a code for the `holidays`
        package, such as "US" or "DE-BY". Years that it lacks bring a warning.
    before, after : int
        The days of the window on each side.
    W : scalar
        The variance of each effect's step, at every time; 0 keeps it fixed.
    name, m0, C0 : optional
        See `Component`. By default each effect is normal, with the range of the data as its
        standard deviation, or 2 on a family's log or logit scale. One that the data do not show
        gets less: 0.3 on such a scale. So a holiday may first occur in the forecast.

    Examples
    --------
    >>> easter = dlm.Holidays({"Easter": ["2024-03-31", "2025-04-20"]}, before=2, after=1)
    """

    _default_name = "holidays"
    _fewer_states = "Narrow the window with before= and after=, or name fewer holidays."

    def __init__(
        self,
        dates: Mapping[str, Any] | str,
        before: int = 0,
        after: int = 0,
        W: Any = 0,
        *,
        name: str | None = None,
        m0: Any = None,
        C0: Any = None,
    ) -> None:
        super().__init__(name, W, m0, C0)
        before, after = self._count(before, "before", 0), self._count(after, "after", 0)
        self._check_size(before + 1 + after)
        self._window = range(-before, after + 1)
        self._has_default_prior = C0 is None
        self._merges_labels = True
        # Pairs of effects. The first was never seen, so its days get the second as well.
        self._borrowed: list[tuple[int, int]] = []
        self._country: Country | None = None
        if isinstance(dates, str):
            self._country = read_country(dates)
        elif isinstance(dates, Mapping) and dates and all(isinstance(x, str) for x in dates):
            self._listed = self._read(dates)
        else:
            raise TypeError(
                f"{self._argument('dates')} must map each holiday's name to its dates, or be a "
                "country code such as 'US'."
            )

    def _read(self, dates: Mapping[str, Any]) -> dict[str, Indices]:
        given = {holiday: _as_list(own) for holiday, own in dates.items()}
        orders = possible_orders([value for own in given.values() for value in own])
        return {
            holiday: _as_days(
                _read_day(x, self._argument(f"dates[{holiday!r}]"), orders) for x in own
            )
            for holiday, own in given.items()
        }

    def _days(self, index: pd.Index, more_years: int) -> dict[str, Indices]:
        """Each holiday's days. Those of a country reach a year past the index on each side."""
        if self._country is None:
            return self._listed
        years = self._dates(index).year
        labelled = self._country.dates_by_label(range(years[0] - 1, years[-1] + 2 + more_years))
        found: dict[str, list[date]] = {}
        for label, dates in labelled.items():
            found.setdefault(holiday_of(label) if self._merges_labels else label, []).extend(dates)
        return {holiday: _as_days(dates) for holiday, dates in found.items()}

    def _check_years(self, dates: pd.DatetimeIndex, subject: str) -> None:
        first, last = dates[0].year, dates[-1].year
        lacking = self._country and self._country.lacks(first, last)
        if lacking:
            warnings.warn(
                f"Holidays {self.name!r}: the holidays package has {lacking}, but {subject} from "
                f"{first} to {last}. In the other years they are taken as ordinary days. Keep to "
                "those years, or give Holidays a dict of all the dates.",
                stacklevel=2,
            )

    def _holidays(self, index: pd.Index) -> list[str]:
        """Those that get effects. Arguments that are sized for the package's labels keep these."""
        holidays = list(self._days(index, _YEARS_AHEAD))
        arguments = {"W": self._W, "m0": self._m0, "C0": self._C0}
        sizes = {_entries(value, self._argument(name)) for name, value in arguments.items()}
        merged = len(holidays) * len(self._window)
        if self._country is None or sizes <= {None, merged}:
            return holidays
        self._merges_labels = False
        labels = list(self._days(index, _YEARS_AHEAD))
        if len(labels) * len(self._window) not in sizes:
            self._merges_labels = True
            return holidays
        warnings.warn(
            f"Holidays {self.name!r}: W, m0 or C0 has an entry for each label of the holidays "
            "package, so estimated dates and substituted days get effects of their own, which the "
            f"data may never show. To share their holiday's effect, give {merged} entries or one.",
            stacklevel=2,
        )
        return labels

    def _find_effects(self, setting: Setting) -> list[str]:
        index, dates = self._times, self._dates(self._times)
        if lacks_years(index):
            raise ValueError(
                f"Holidays {self.name!r} needs the data's years in full, but their index has "
                f"{index[0]!r}. Convert it with pd.to_datetime(..., format=...)."
            )
        self._check_years(dates, "the data run")
        holidays = self._holidays(index)
        if not holidays:
            raise ValueError(
                f"Holidays {self.name!r} finds no holiday from {dates[0].year} to "
                f"{dates[-1].year}. Give it a dict of the dates, or leave it out."
            )
        self._check_size(len(holidays) * len(self._window))
        self._effects = [(holiday, k) for holiday in holidays for k in self._window]
        if self._has_default_prior:
            self._check_default_prior(setting)
            # It stands in until the other components are known, in `_adapt_to`.
            self._C0 = 1.0
        return [f"{holiday}{k:+d}" if k else holiday for holiday, k in self._effects]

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
        sizes, index = setting.effect_sizes, self._times
        if not self._has_default_prior or sizes is None:
            return
        X, flat = self._columns_at(index), np.empty((len(index), 0))
        if _has_long_rows(index):
            # A holiday that always fell in the same month or week looks like part of a season.
            flat = np.hstack([flat, *(other._diffuse_columns(index) for other in others)])
        else:
            is_observed = sizes.is_observed.reshape(-1, len(index)).any(0)
            self._borrowed = self._pairs_to_borrow(X[is_observed].any(0))
        self._define(self._share, self._m0, default_covariance(X, flat, sizes))

    def _pairs_to_borrow(self, is_seen: NDArray[np.bool_]) -> list[tuple[int, int]]:
        """A holiday and its day off in lieu are each other's best guess, if only one was seen."""
        if self._country is None:
            return []
        places = {holiday: j for j, (holiday, k) in enumerate(self._effects) if k == 0}
        pairs = []
        for observed, holiday in self._country.observed_as.items():
            if observed in places and holiday in places:
                i, j = places[observed], places[holiday]
                if is_seen[i] != is_seen[j]:
                    pairs.append((i, j) if is_seen[j] else (j, i))
        return pairs

    def _ahead(self, past: pd.Index, times: pd.Index) -> Array:
        self._check_years(self._dates(self._joined(past, times))[len(past) :], "the forecast runs")
        return super()._ahead(past, times)

    def _columns_at(self, index: pd.Index) -> Array:
        first, last = _days_covered(index)

        def count(days: Indices) -> Indices:
            return np.searchsorted(days, last, "right") - np.searchsorted(days, first)

        days, known = self._days(index, 0), {holiday for holiday, _ in self._effects}
        for holiday in days:
            if holiday not in known and count(days[holiday]).any():
                raise ValueError(
                    f"The forecast reaches {holiday!r}, for which Holidays {self.name!r} has no "
                    f"effect, since it looks only {_YEARS_AHEAD} years past the data. Forecast "
                    "less far, or give it a dict of the dates."
                )
        X = np.zeros((len(index), len(self._effects)))
        for j, (holiday, k) in enumerate(self._effects):
            if holiday in days:
                X[:, j] = count(days[holiday] + k)
        for unseen, seen in self._borrowed:
            X[:, seen] = np.maximum(X[:, seen], X[:, unseen])
        return X
