"""The times of a forecast, and the model's arrays at those times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._graph.nodes import Tensor
from .._model.arguments import covariance, fits_into, shape_of, tensor, variance, vector
from .._model.axes import MATRICES, core_ndim
from .._model.series import Arrays
from .._model.tables.alignment import find_rows, times_like
from .._model.tables.labels import Part
from .._model.tables.spacing import continue_times
from .._model.tables.times import as_times, lacks_years, readings
from .._model.tables.values import refuse_categories
from .fit import Fit


def _is_positional(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _as_pandas(value: Any, fit: Fit) -> Any:
    """A labelled value as a pandas object, with time on its rows."""
    if isinstance(value, xr.DataArray) and value.ndim in (1, 2):
        dims, labels = value.dims, fit.labels
        is_wide = dims[-1] == labels.time_dim or dims[0] in labels.batch_dims
        return (value.T if is_wide else value).to_pandas()
    return pd.DataFrame(value) if isinstance(value, dict) else value


def future_times(fit: Fit, steps: int, times: Any, future: Mapping[str, Any]) -> pd.Index | None:
    """The given times, else those that continue the data's, else those of the future values."""
    past = fit.time_axis[fit.labels.time_dim]
    argument = "times"
    if times is None:
        if (continued := continue_times(past, steps)) is not None:
            return continued
        labelled = (
            (f"future[{key!r}]", value.index)
            for key, value in ((key, _as_pandas(x, fit)) for key, x in future.items())
            if isinstance(value, pd.Series | pd.DataFrame) and not _is_positional(value.index)
        )
        argument, times = next(labelled, (argument, None))
        if times is None:
            return None
    if np.ndim(times) != 1 or len(times) != steps:
        raise ValueError(f"{argument} needs {steps} times, one a step; got {np.shape(times)}.")
    index = as_times(pd.Index(times), argument)
    _check_order(past, index, argument)
    return index


def _check_order(past: pd.Index, times: pd.Index, argument: str) -> None:
    """Refuse times that are missing, do not increase, or do not follow the data's."""
    if times.hasnans:
        raise ValueError(f"{argument} has no time in row {np.argmax(times.isna())}. Give it one.")
    own = next((reading.times for reading in readings(times)), None)
    if own is not None and (is_late := own[1:] <= own[:-1]).any():
        row = int(np.argmax(is_late))
        fault = "repeats the time" if own[row] == own[row + 1] else "is out of order at"
        raise ValueError(
            f"{argument} {fault} {times[row + 1]}. Give each step a later time than the one before."
        )
    # Labels without years, such as "Jan", may come round again.
    joined = past[-1:].append(times_like(times, past)[:1])
    both = None if lacks_years(joined) else next((x.times for x in readings(joined)), None)
    if both is not None and both[1] <= both[0]:
        raise ValueError(
            f"{argument} starts at {times[0]}, but the data run until {past[-1]}. Start after that."
        )


class _Reader:
    """Checks future values, and brings them to the shapes that kernels take."""

    def __init__(self, fit: Fit, steps: int, times: pd.Index | None) -> None:
        self.fit, self.steps = fit, steps
        # Data without an index only have row numbers, which say nothing about another table's.
        counted = times is not None and times.equals(pd.RangeIndex(fit.T, fit.T + steps))
        self.times = None if counted and fit.index(fit.labels.time_dim, fit.T) is None else times

    def _forecast_rows(self, value: Any, argument: str) -> Any:
        """The rows of the forecast's times, if both have labels."""
        if self.times is None or not isinstance(value, pd.Series | pd.DataFrame) or value.empty:
            return value
        rows = find_rows(value.index, self.times, argument)
        if (rows >= 0).all():
            return value.iloc[rows]
        if _is_positional(value.index):
            return value
        raise ValueError(
            f"{argument} has no row for {self.times[np.argmin(rows >= 0)]}. The forecast runs from "
            f"{self.times[0]} to {self.times[-1]}. To match rows by position, drop the index with "
            ".reset_index(drop=True)."
        )

    def _traced(self, value: Any, argument: str, core: int) -> Tensor:
        """`value` has batch axes and then `core` others, the first of which is time."""
        shape, batch = shape_of(value), self.fit.batch
        if shape[-core] != self.steps:
            raise ValueError(
                f"{argument} has {shape[-core]} times, but the forecast has {self.steps} steps."
            )
        own = shape[:-core]
        if not fits_into(own, batch):
            raise ValueError(f"{argument} has batch axes {own}, but the series have {batch}.")
        return self.fit.trace.stable(value)

    def regressors(self, part: Part, value: Any) -> Tensor:
        """(..., steps, k), with columns matched by name if they had names in the fit."""
        argument, names = f"future[{part.name!r}]", list(part.regressors or ())
        value = self._forecast_rows(_as_pandas(value, self.fit), argument)
        is_unnamed = names in ([part.name], list(range(len(names))))
        if isinstance(value, pd.Series) and value.name is not None:
            value = value.to_frame()
        if isinstance(value, pd.DataFrame):
            missing = [name for name in names if name not in value.columns]
            if missing and not is_unnamed:
                raise ValueError(f"{argument} lacks the columns {missing}.")
            value = value if missing else value[names]
        refuse_categories(value, argument)
        X = tensor(value, argument)
        X = X[:, None] if X.ndim == 1 else X
        if X.ndim == 0 or shape_of(X)[-1] != len(names):
            raise ValueError(
                f"{argument} has shape {shape_of(X)}, but needs ({self.steps}, {len(names)})."
            )
        return self._traced(X, argument, 2)

    def table(self, value: Any, argument: str) -> Any:
        """A pandas object laid out like the data: a DataFrame has time on its rows."""
        value, fit = self._forecast_rows(_as_pandas(value, self.fit), argument), self.fit
        if not isinstance(value, pd.DataFrame):
            return value
        for labels in (
            *fit.batch_axes.values(),
            *fit.column_axis.values(),
            *fit.state_axis.values(),
        ):
            if set(labels) == set(value.columns):
                value = value[list(labels)]
                break
        if not fit.labels.parts:
            return value
        return value.iloc[:, 0] if value.shape[1] == 1 else value.T

    def matrix(self, name: str, value: Any) -> Tensor:
        """A time-varying argument, given as it was to the distribution."""
        argument, m, p = f"future[{name!r}]", self.fit.m, self.fit.p
        value, n = tensor(self.table(value, argument), argument), m if name in "FVA" else p
        if value.ndim == 0:
            raise ValueError(f"{argument} needs a time axis of length {self.steps}; got a scalar.")
        if self.fit.labels.parts:
            value = variance(value, argument)[..., None, None] if name == "V" else value[..., None]
        elif name in "VW":
            value = covariance(value, n, argument, varies=True)
        elif name in "Ac":
            value = vector(value, n, argument, varies=True)
        else:
            given = shape_of(value)
            while value.ndim < 3:
                value = value[:, None]
            if shape_of(value)[-2:] != (n, p):
                raise ValueError(f"{argument} has shape {given}, but needs {(self.steps, n, p)}.")
        return self._traced(value, argument, core_ndim(name))


def _with_columns(F: Tensor, states: slice, X: Tensor) -> Tensor:
    """F, (..., times, 1, p), with the columns of some states replaced by X, (..., steps, k)."""
    X = X[..., None, :]
    shape = np.broadcast_shapes(F.shape[:-1], X.shape[:-1])
    F = np.broadcast_to(F, shape + F.shape[-1:]).astype(np.result_type(F, X))
    F[..., states] = X
    return F


def _how_to_give(name: str, steps: int, times: pd.Index | None, may_hold_rows: bool) -> str:
    """Only `forecast` takes `future`, so a workflow's user needs the model to hold the values."""
    advice = f"Pass future={{{name!r}: ...}} with {steps} times to forecast()"
    if times is None:
        return f"{advice}, or label them with times=."
    if not may_hold_rows:
        return f"{advice}. Other functions need {name} to stay the same over time."
    return f"{advice}, or build the model from pandas values whose rows reach {times[-1]}."


def read_future(
    fit: Fit, steps: int, times: Any, future: Mapping[str, Any], own: Mapping[str, bool]
) -> tuple[Arrays, dict[str, Any]]:
    """The system over the next `steps` times, and what was given of the observations' `own`.

    That has the names which they take, and says whether they need each.
    """
    arrays, reader = fit.arrays(*MATRICES), _Reader(fit, steps, times)
    regressions = [part for part in fit.labels.parts if part.regressors]
    past = fit.time_axis[fit.labels.time_dim]
    for part in regressions:
        if (
            times is not None
            and part.name not in future
            and part.ahead
            and (part.reads_times or reader.times is not None)
        ):
            rows = part.ahead(past, times)
            future = future if rows is None else {**future, part.name: rows}
    needed = [*(part.name for part in regressions), *fit.labels.time_varying]
    needed += filter(own.get, own)
    allowed = {*needed, *own, *(part.name for part in fit.labels.parts if part.regressors == ())}
    if unknown := [key for key in future if key not in allowed]:
        raise ValueError(
            f"future has {unknown}, but it takes the model's regressions and time-varying "
            f"arguments by name, and those are {sorted(allowed)}."
        )
    if missing := [key for key in needed if key not in future]:
        if times is None and any(x.reads_times and x.name in missing for x in regressions):
            raise ValueError(
                "The model reads the dates, which cannot be continued. Label the forecast's "
                f"{steps} times with times=."
            )
        is_regression = missing[0] in (part.name for part in regressions)
        is_of_family = missing[0] in own and fit.dlm.observer is not None
        raise ValueError(
            f"The forecast needs future values of {missing}. "
            + _how_to_give(missing[0], steps, times, is_regression or is_of_family)
        )
    for name in fit.labels.time_varying:
        arrays[name] = reader.matrix(name, future[name])
    if regressions:
        arrays["F"] = arrays["F"][..., :1, :, :]
    for part in regressions:
        X = reader.regressors(part, future[part.name])
        arrays["F"] = _with_columns(arrays["F"], part.states, X)
    names = set(own) & set(future) - {part.name for part in regressions}
    given = {name: reader.table(future[name], f"future[{name!r}]") for name in names}
    return arrays, given
