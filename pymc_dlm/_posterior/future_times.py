"""The labels of a forecast's times."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._model.tables.alignment import times_like
from .._model.tables.spacing import continue_times
from .._model.tables.times import as_times, lacks_years, readings
from .fit import Fit


def is_positional(index: pd.Index) -> bool:
    """Whether an index only numbers its rows, from 0."""
    return index.equals(pd.RangeIndex(len(index)))


def as_pandas(value: object, fit: Fit) -> object:
    """A labelled value as a pandas object, with time on its rows. Any other value as it is."""
    if isinstance(value, xr.DataArray) and value.ndim in (1, 2):
        has_time_last = value.dims[-1] == fit.labels.time_dim
        has_series_first = value.dims[0] in fit.labels.batch_dims
        return (value.T if has_time_last or has_series_first else value).to_pandas()
    return pd.DataFrame(value) if isinstance(value, dict) else value


def future_times(
    fit: Fit, steps: int, times: ArrayLike | None, future: Mapping[str, object]
) -> pd.Index | None:
    """The given times, else those that continue the data's, else those of the future values."""
    if times is not None:
        return _checked(fit.times, times, steps, "times")
    continued = continue_times(fit.times, steps)
    if continued is not None:
        return continued
    for key, value in future.items():
        table = as_pandas(value, fit)
        if isinstance(table, pd.Series | pd.DataFrame) and not is_positional(table.index):
            return _checked(fit.times, table.index, steps, f"future[{key!r}]")
    return None


def _checked(past: pd.Index, times: ArrayLike, steps: int, argument: str) -> pd.Index:
    """The user's times as an index, if they can label the steps that follow `past`."""
    if np.shape(times) != (steps,):
        raise ValueError(f"{argument} needs {steps} times, one a step; got {np.shape(times)}.")
    index = as_times(pd.Index(times), argument)
    if index.hasnans:
        raise ValueError(f"{argument} has no time in row {np.argmax(index.isna())}. Give it one.")
    _require_increasing(index, argument)
    _require_after(past, index, argument)
    return index


def _comparable(labels: pd.Index) -> pd.Index | None:
    """The likeliest times that the labels stand for; None if they stand for none."""
    return next((reading.times for reading in readings(labels)), None)


def _require_increasing(labels: pd.Index, argument: str) -> None:
    times = _comparable(labels)
    if times is None:
        return
    is_wrong = times[1:] <= times[:-1]
    if is_wrong.any():
        row = int(np.argmax(is_wrong)) + 1
        fault = "repeats the time" if times[row] == times[row - 1] else "is out of order at"
        raise ValueError(
            f"{argument} {fault} {labels[row]}. Give each step a later time than the one before."
        )


def _require_after(past: pd.Index, labels: pd.Index, argument: str) -> None:
    last_and_next = past[-1:].append(times_like(labels, past)[:1])
    # Labels without years, such as "Jan", may come round again.
    if lacks_years(last_and_next):
        return
    times = _comparable(last_and_next)
    if times is not None and times[1] <= times[0]:
        raise ValueError(
            f"{argument} starts at {labels[0]}, but the data run until {past[-1]}. "
            "Start after that."
        )
