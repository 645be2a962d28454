"""The model's arrays at the times of a forecast, from the argument `future`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._graph.nodes import Tensor
from .._model.advice import Advice, Message, Remedy
from .._model.arguments import covariance, fits_into, shape_of, tensor, variance, vector
from .._model.axes import MATRICES, core_ndim
from .._model.multivariate.regressors import future_intercepts
from .._model.observations.protocol import FutureArgument, Horizon
from .._model.series import Arrays
from .._model.tables.alignment import find_rows
from .._model.tables.labels import Driving, Part
from .._model.tables.values import refuse_categories
from .._types import ArrayOrTensor
from .fit import Fit
from .future_times import as_pandas, is_positional


class _FutureParser:
    """Checks future values, and brings them to the shapes that kernels take."""

    def __init__(self, fit: Fit, steps: int, times: pd.Index | None) -> None:
        self.fit = fit
        self.steps = steps
        # Data without an index only have row numbers, which say nothing about another table's.
        are_row_numbers = (
            times is not None
            and times.equals(pd.RangeIndex(fit.T, fit.T + steps))
            and not fit.has_labelled_times
        )
        # The labels by which a table's rows are matched, if there are any.
        self.times = None if are_row_numbers else times

    def _forecast_rows(self, value: object, argument: str) -> object:
        """The rows of the forecast's times, if both they and the value have labels."""
        value = as_pandas(value, self.fit)
        if self.times is None or not isinstance(value, pd.Series | pd.DataFrame) or value.empty:
            return value
        rows = find_rows(value.index, self.times, argument)
        has_row = rows >= 0
        if has_row.all():
            return value.iloc[rows]
        if is_positional(value.index):
            return value
        raise ValueError(
            f"{argument} has no row for {self.times[np.argmin(has_row)]}. The forecast runs from "
            f"{self.times[0]} to {self.times[-1]}. To match rows by position, drop the index with "
            ".reset_index(drop=True)."
        )

    def _traced(self, value: ArrayOrTensor, argument: str, core: int) -> Tensor:
        """The value on the tape. It has batch axes and then `core` others, starting with time."""
        shape = shape_of(value)
        if shape[-core] != self.steps:
            raise ValueError(
                f"{argument} has {shape[-core]} times, but the forecast has {self.steps} steps."
            )
        batch = shape[:-core]
        if not fits_into(batch, self.fit.batch):
            raise ValueError(
                f"{argument} has batch axes {batch}, but the series have {self.fit.batch}."
            )
        return self.fit.trace.stable(value)

    def _regressor_values(self, part: Part, value: object, argument: str) -> ArrayOrTensor:
        value = _match_regressors(self._forecast_rows(value, argument), part, argument)
        refuse_categories(value, argument)
        X = tensor(value, argument)
        if X.ndim == 1:
            X = X[:, None]
        k = len(part.regressors or ())
        if X.ndim == 0 or shape_of(X)[-1] != k:
            raise ValueError(f"{argument} has shape {shape_of(X)}, but needs ({self.steps}, {k}).")
        return X

    def regressors(self, part: Part, value: object) -> Tensor:
        """A regression's future X, (..., steps, k)."""
        argument = f"future[{part.name!r}]"
        return self._traced(self._regressor_values(part, value, argument), argument, core=2)

    def intercepts(self, driving: Driving, value: object) -> Tensor:
        """The future c, (steps, p), from the regressors that drive it."""
        argument = f"future[{driving.part.name!r}]"
        X = self._regressor_values(driving.part, value, argument)
        if X.ndim > 2:
            raise ValueError(f"{argument} has shape {shape_of(X)}, but needs two axes.")
        c = future_intercepts(self.fit.dlm.inputs.c, driving, X)
        return self._traced(c, argument, core=2)

    def like_data(self, name: str, value: object) -> object:
        """A value with its axes in the data's order. A DataFrame comes with time on its rows."""
        fit = self.fit
        value = self._forecast_rows(value, f"future[{name!r}]")
        if not isinstance(value, pd.DataFrame):
            return value
        table: pd.DataFrame = value
        axes = [*fit.batch_axes.values(), *fit.column_axis.values(), *fit.state_axis.values()]
        for labels in axes:
            if set(labels) == set(table.columns):
                table = table[list(labels)]
                break
        if not fit.labels.parts:
            return table
        # In a model of components, the columns are independent series.
        return table.iloc[:, 0] if table.shape[1] == 1 else table.T

    def matrix(self, name: str, value: object) -> Tensor:
        """A time-varying argument, given in the form that the distribution took."""
        argument = f"future[{name!r}]"
        given = tensor(self.like_data(name, value), argument)
        if given.ndim == 0:
            raise ValueError(f"{argument} needs a time axis of length {self.steps}; got a scalar.")
        if not self.fit.labels.parts:
            matrix = self._general_matrix(name, given, argument)
        elif name == "V":
            matrix = variance(given, argument)[..., None, None]
        else:
            matrix = given[..., None]
        return self._traced(matrix, argument, core_ndim(name))

    def _general_matrix(self, name: str, value: ArrayOrTensor, argument: str) -> ArrayOrTensor:
        """An argument of `DLM`, with all its axes."""
        p = self.fit.p
        rows = self.fit.m if name in ("F", "V", "A") else p
        if name in ("V", "W"):
            return covariance(value, rows, argument, varies=True)
        if name in ("A", "c"):
            return vector(value, rows, argument, varies=True)
        matrix = value
        while matrix.ndim < 3:
            matrix = matrix[:, None]
        if shape_of(matrix)[-2:] != (rows, p):
            raise ValueError(
                f"{argument} has shape {shape_of(value)}, but needs {(self.steps, rows, p)}."
            )
        return matrix


def _match_regressors(value: object, part: Part, argument: str) -> object:
    """A table's columns in the regression's order, if they had names in the fit."""
    if isinstance(value, pd.Series) and value.name is not None:
        value = value.to_frame()
    if not isinstance(value, pd.DataFrame):
        return value
    names = list(part.regressors or ())
    missing = [name for name in names if name not in value.columns]
    if not missing:
        return value[names]
    had_no_names = names in ([part.name], list(range(len(names))))
    if had_no_names:
        return value
    raise ValueError(f"{argument} lacks the columns {missing}.")


def _with_columns(F: Tensor, states: slice, X: Tensor) -> Tensor:
    """F, (..., times, 1, p), with the columns of some states replaced by X, (..., steps, k)."""
    X = X[..., None, :]
    shape = np.broadcast_shapes(F.shape[:-1], X.shape[:-1])
    F = np.broadcast_to(F, shape + F.shape[-1:]).astype(np.result_type(F, X))
    F[..., states] = X
    return F


def _regressions(fit: Fit) -> list[Part]:
    """The components whose columns of F change over time."""
    return [part for part in fit.labels.parts if part.regressors]


def _with_regressors(fit: Fit) -> list[Part]:
    """All that need future regressors, whether those enter F or c."""
    driving = fit.labels.driving
    return _regressions(fit) if driving is None else [*_regressions(fit), driving.part]


def _varying_arguments(fit: Fit) -> list[str]:
    """The time-varying arguments whose future values are given as they are."""
    return [name for name in fit.labels.time_varying if name != "c" or fit.labels.driving is None]


def _with_known_regressors(
    fit: Fit, future: Mapping[str, object], times: pd.Index, *, are_labels: bool
) -> dict[str, object]:
    """`future`, and the regressors that follow from the dates or from a longer table."""
    completed = dict(future)
    for part in _with_regressors(fit):
        if part.name not in completed and part.ahead and (part.reads_times or are_labels):
            rows = part.ahead(fit.times, times)
            if rows is not None:
                completed[part.name] = rows
    return completed


def _how_to_give(name: str, steps: int, times: pd.Index | None, *, may_hold_rows: bool) -> Advice:
    """Advice on a future value that is missing.

    Only `forecast` takes `future`, so a workflow's user needs the model to hold the values.
    """
    direct = f"Pass future={{{name!r}: ...}} with {steps} times to forecast()"
    if times is None:
        return Advice(Remedy.LABEL_TIMES, f"{direct}, or label them with times=.")
    if may_hold_rows:
        text = f"{direct}, or build the model from pandas values whose rows reach {times[-1]}."
    else:
        text = f"{direct}. Other functions need {name} to stay the same over time."
    return Advice(Remedy.GIVE_FUTURE_VALUES, text)


def _check_keys(
    fit: Fit,
    future: Mapping[str, object],
    arguments: Mapping[str, FutureArgument],
    steps: int,
    times: pd.Index | None,
) -> None:
    """Refuse a `future` with a key too many or too few. `arguments` are the observation's."""
    regressions = _with_regressors(fit)
    needed = [part.name for part in regressions]
    needed += _varying_arguments(fit)
    needed += [name for name, argument in arguments.items() if argument.is_needed]
    empty_regressions = [part.name for part in fit.labels.parts if part.regressors == ()]
    allowed = {*needed, *arguments, *empty_regressions}
    unknown = [key for key in future if key not in allowed]
    if unknown:
        raise ValueError(
            f"future has {unknown}, but it takes the model's regressions and time-varying "
            f"arguments by name, and those are {sorted(allowed)}."
        )
    missing = [key for key in needed if key not in future]
    if not missing:
        return
    if times is None and any(part.reads_times and part.name in missing for part in regressions):
        advice = Advice(Remedy.LABEL_TIMES, f"Label the forecast's {steps} times with times=.")
        raise ValueError(Message("The model reads the dates, which cannot be continued.", advice))
    may_hold_rows = {part.name for part in regressions}
    may_hold_rows |= {name for name, argument in arguments.items() if argument.may_hold_rows}
    advice = _how_to_give(missing[0], steps, times, may_hold_rows=missing[0] in may_hold_rows)
    raise ValueError(Message(f"The forecast needs future values of {missing}.", advice))


def read_future(
    fit: Fit, steps: int, times: pd.Index | None, future: Mapping[str, object]
) -> tuple[Arrays, Horizon]:
    """The system's matrices over the next `steps` times, and what the observation needs of them."""
    arguments = fit.observation.future_arguments(fit, times)
    held = {name: x.held for name, x in arguments.items() if x.held is not None}
    future = {**held, **future}
    system = fit.arrays(*MATRICES)
    parser = _FutureParser(fit, steps, times)
    if times is not None:
        future = _with_known_regressors(fit, future, times, are_labels=parser.times is not None)
    _check_keys(fit, future, arguments, steps, times)

    for name in _varying_arguments(fit):
        system[name] = parser.matrix(name, future[name])
    driving = fit.labels.driving
    if driving is not None:
        system["c"] = parser.intercepts(driving, future[driving.part.name])
    regressions = _regressions(fit)
    if regressions:
        # The other columns of F are constant, so its first time stands for all.
        system["F"] = system["F"][..., :1, :, :]
    for part in regressions:
        X = parser.regressors(part, future[part.name])
        system["F"] = _with_columns(system["F"], part.states, X)

    # A regression that has the name of one of the observation's arguments takes that key.
    keys_left = set(future) - {part.name for part in regressions}
    given = {name: parser.like_data(name, future[name]) for name in arguments if name in keys_left}
    return system, Horizon(steps=steps, times=times, given=given, F=system["F"])
