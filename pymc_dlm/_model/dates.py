"""Checking that an index is evenly spaced, and continuing it."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

_ON_PURPOSE = "If the spacing is uneven on purpose, as with trading days, pass irregular=True."


def as_times(index: pd.Index, argument: str) -> pd.Index:
    """The index, with dates that were left as text or objects parsed."""
    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            f"{argument} has a MultiIndex, but needs one row per time. "
            "Use .unstack() to give each series its own column."
        )
    if index.inferred_type in ("date", "datetime") and index.dtype == object:
        return pd.DatetimeIndex(pd.to_datetime(index))
    if index.inferred_type != "string":
        return index
    if re.match(r"\d{4}-\d\d", index[0]):
        try:
            return pd.to_datetime(index, format="ISO8601")
        except ValueError:
            pass
    if re.match(r"\d{1,4}[-/.]\d{1,2}", index[0]):
        raise ValueError(
            f"{argument} has dates as text, such as {index[0]!r}, that cannot be read without "
            "guessing. Convert them with y.index = pd.to_datetime(y.index, format=...)."
        )
    return index


def _inferred(index: pd.DatetimeIndex) -> Any:
    """The frequency that pandas infers, as an offset, or None."""
    with warnings.catch_warnings():
        # pandas warns that it will return an offset in place of a name, and either will do.
        warnings.simplefilter("ignore")
        found = pd.infer_freq(index) if len(index) > 2 else None
    return found and to_offset(found)


def _candidates(index: pd.DatetimeIndex) -> list[Any]:
    """Offsets that some stretch of the dates follows."""
    starts = np.unique(np.linspace(0, max(len(index) - 4, 0), 25).astype(int))
    windows = [index[i : i + n] for i in starts for n in (3, 4)]
    offsets = [offset for offset in dict.fromkeys(map(_inferred, windows)) if offset]
    months = int(pd.Series(np.diff(12 * index.year + index.month)).mode()[0])
    if months:
        offsets += [pd.offsets.MonthEnd(months)] if index.is_month_end.all() else []
        offsets += [pd.DateOffset(months=months)]
    gap = pd.Series(index[1:] - index[:-1]).mode()[0]
    calendar = [pd.DateOffset(days=gap.days)] if gap.days and index.tz is not None else []
    weekdays = [pd.offsets.BDay()] if (index.day_of_week < 5).all() else []
    return [*offsets, to_offset(gap), *calendar, *weekdays]


def _best_step(index: pd.Index) -> tuple[Any, Any]:
    """The step that most neighbours are apart by, and which of them are."""
    if isinstance(index, pd.PeriodIndex):
        steps = [index.freq]
    elif isinstance(index, pd.DatetimeIndex):
        known = index.freq or _inferred(index)
        if known:
            return known, np.ones(len(index) - 1, bool)
        steps = _candidates(index)
    else:
        steps = [pd.Series(index[1:] - index[:-1]).mode()[0]]
    fits = [np.asarray(index[:-1] + step == index[1:]) for step in steps]
    best = int(np.argmax([fit.sum() for fit in fits]))
    return steps[best], fits[best]


def _show(time: Any) -> str:
    midnight = isinstance(time, pd.Timestamp) and time == time.normalize()
    return str(time.date() if midnight else time)


def _is_clock(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iuMm"


def check_times(index: pd.Index, irregular: bool, argument: str = "observed") -> None:
    """Refuse times that are missing, out of order, repeated or, unless `irregular`, skipped."""
    if not (_is_clock(index) or index.dtype.kind == "f") or len(index) < 2:
        return
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise ValueError(f"{argument} has no time in row {row}. Use y[y.index.notna()].")
    if index.has_duplicates:
        raise ValueError(
            f"{argument} repeats the time {_show(index[index.duplicated()][0])}. "
            "Combine such rows, for example with y.groupby(level=0).mean()."
        )
    if not index.is_monotonic_increasing:
        i = int(np.argmax(index[1:] < index[:-1]))
        raise ValueError(
            f"{argument} is out of order: {_show(index[i + 1])} comes after {_show(index[i])}. "
            "Use y.sort_index()."
        )
    if irregular or not _is_clock(index):
        return
    step, fits = _best_step(index)
    if fits.all():
        return
    i = int(np.argmin(fits))
    if isinstance(index, pd.PeriodIndex):
        fix = "y.reindex(pd.period_range(y.index[0], y.index[-1]))"
    elif index.dtype.kind in "iu":
        fix = f"y.reindex(range({index[0]}, {index[-1] + 1}, {step}))"
    elif type(step) is pd.DateOffset:
        fix = f"y.asfreq(pd.DateOffset({', '.join(f'{k}={n}' for k, n in step.kwds.items())}))"
    else:
        fix = f"y.asfreq({to_offset(step).freqstr!r})"
    raise ValueError(
        f"{argument} is not evenly spaced: {_show(index[i])} should be followed by "
        f"{_show(index[i] + step)}, not {_show(index[i + 1])}. Use {fix} to mark skipped times as "
        f"missing. {_ON_PURPOSE}"
    )


def continue_times(index: pd.Index, steps: int) -> pd.Index | None:
    """The next times of an evenly spaced index, or None if it has no evident step."""
    if len(index) < 2 and getattr(index, "freq", None) is None:
        return index[-1] + pd.RangeIndex(1, steps + 1) if index.dtype.kind in "iu" else None
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if index.dtype.kind == "f":
        step = (index[-1] - index[0]) / (len(index) - 1)
        fits = np.isclose(np.diff(index), step, rtol=0.2)
    elif _is_clock(index):
        step, fits = _best_step(index)
    else:
        return None
    if not fits.all():
        return None
    if isinstance(index, pd.DatetimeIndex):
        return pd.date_range(index[-1], periods=steps + 1, freq=step, name=index.name)[1:]
    return pd.Index(index[-1] + step * np.arange(1, steps + 1), name=index.name)
