"""Holidays, and the days around them."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..tables.clock import covered_days
from .base import Setting
from .dated import Dated

# A country's holidays get their effects if they occur by this many years after the data.
_YEARS_AHEAD = 10


def _of_country(code: str, years: range) -> dict[str, list[Any]]:
    try:
        import holidays
    except ImportError as error:
        raise ImportError(
            "A country's holidays need the holidays package: pip install holidays."
        ) from error
    country, _, region = code.partition("-")
    try:
        # With no language named, the labels would follow the machine's locale.
        calendar = holidays.country_holidays(country, region or None, years, language="en_US")
    except NotImplementedError:
        raise ValueError(
            f"The holidays package has no calendar {code!r}. Use a code such as 'US' or 'DE-BY'."
        ) from None
    found = defaultdict(list)
    for day in sorted(calendar):
        for name in calendar.get_list(day):
            found[name].append(day)
    return found


def _as_days(dates: Any, argument: str) -> Any:
    """Days since 1970."""
    dates = [dates] if np.ndim(dates) == 0 and not isinstance(dates, set | frozenset) else dates
    try:
        if any(isinstance(x, int | float | np.number) or pd.isna(x) for x in dates):
            raise ValueError("numbers and missing values are not dates")
        days = [x.start_time if isinstance(x, pd.Period) else pd.Timestamp(x) for x in dates]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be dates: {error}.") from None
    return np.unique(np.array([x.date() for x in days], "M8[D]").astype(np.int64))


class Holidays(Dated):
    """One effect for each holiday and each day of its window. Overlapping effects add up.

    It reads the data's own dates, on the local clock, and carries on into forecasts. In weekly or
    monthly data, a day's effect falls in the row that covers it.

    Parameters
    ----------
    dates : dict or str
        Each holiday's dates by its name, future ones included. Or a code for the `holidays`
        package, such as "US" or "DE-BY".
    before, after : int
        The days of the window on each side.
    W : scalar
        The variance of each effect's step, at every time; 0 keeps it fixed.
    name, m0, C0 : optional
        See `Component`. By default each effect is normal, with the range of the data as its
        standard deviation, or 2 on a family's log or logit scale. That lets a holiday overlap
        another, or first occur in the forecast.

    Examples
    --------
    >>> easter = dlm.Holidays({"Easter": ["2024-03-31", "2025-04-20"]}, before=2, after=1)
    """

    _default_name = "holidays"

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
        self._window = range(-self._count(before, "before", 0), 1 + self._count(after, "after", 0))
        if isinstance(dates, str):
            _of_country(dates, range(0))
        elif not (isinstance(dates, Mapping) and dates and all(isinstance(x, str) for x in dates)):
            raise TypeError(
                f"{self._argument('dates')} must map each holiday's name to its dates, or be a "
                "country code such as 'US'."
            )
        self._source = dates if isinstance(dates, str) else self._read(dates)

    def _read(self, dates: Mapping[str, Any]) -> dict[str, Any]:
        return {k: _as_days(x, self._argument(f"dates[{k!r}]")) for k, x in dates.items()}

    def _days(self, index: pd.Index | None, more_years: int) -> dict[str, Any]:
        if not isinstance(self._source, str):
            return self._source
        years = self._dates(index).year
        return self._read(
            _of_country(self._source, range(years[0] - 1, years[-1] + 2 + more_years))
        )

    def _find_effects(self, setting: Setting) -> list[str]:
        self._dates(setting.times)
        self._effects = [
            (x, k) for x in self._days(setting.times, _YEARS_AHEAD) for k in self._window
        ]
        if self._C0 is None:
            if setting.effect_sizes is None:
                raise ValueError(
                    f"{self._argument('C0')} has no default without data, or with a function as "
                    "the family. Pass the prior variance of an effect."
                )
            sd = setting.effect_sizes.seen
            self._C0 = sd[..., None, None] ** 2 * np.eye(len(self._effects))
        return [f"{holiday}{k:+d}" if k else holiday for holiday, k in self._effects]

    def _columns_at(self, index: pd.Index) -> Array:
        first, last = (x.to_numpy("M8[D]").astype(np.int64) for x in covered_days(index))

        def count(days: Any) -> Array:
            return np.searchsorted(days, last, "right") - np.searchsorted(days, first)

        days = self._days(index, 0)
        for holiday in set(days).difference(name for name, _ in self._effects):
            if count(days[holiday]).any():
                raise ValueError(
                    f"The forecast reaches {holiday!r}, for which the model has no effect."
                )
        return 1.0 * np.column_stack([count(np.add(days.get(x, []), k)) for x, k in self._effects])
