"""Calling the user's `build`, the function that makes a model, and checking what it returns."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm

from ..._model.tables.spacing import check_times
from ..._posterior.fit import Fit

Build: TypeAlias = Callable[..., pm.Model]


def takes_irregular(build: Build) -> bool:
    """Whether `build` has an argument `irregular`, as `auto_model` does."""
    try:
        return "irregular" in inspect.signature(build).parameters
    except ValueError:
        # Some callables have no signature to inspect.
        return False


def with_irregular(build: Build, *, irregular: bool) -> Build:
    """Pass a workflow's `irregular=True` on to a `build` that takes it."""
    if irregular and takes_irregular(build):
        return partial(build, irregular=True)
    return build


def call_build(build: Build, *data: object) -> pm.Model:
    """The model that `build` makes of the data."""
    model = build(*data)
    if not isinstance(model, pm.Model):
        raise TypeError(f"build must return a pm.Model, but returned {model!r}.")
    return model


def check_built_model(
    model: pm.Model, y: pd.Series | pd.DataFrame, all_times: pd.Index, *, irregular: bool
) -> None:
    """Check a model whose forecast will be compared with the data that follow y.

    It must observe y itself. And `all_times`, which are y's and the forecast's, must be evenly
    spaced, which the model cannot check because it has seen only y.
    """
    fit = Fit(None, model, name=None)
    if y.ndim == 2 and fit.batch:
        raise ValueError(
            "The model from build takes y's columns as a batch of series. Pass one column at a "
            "time, or build one model of all the columns, such as a VAR or a DynamicFactor."
        )
    values = y.to_numpy().ravel()
    if fit.recorded is None or not np.array_equal(fit.recorded.ravel(), values, equal_nan=True):
        raise ValueError(
            "The model from build must observe the y that it is given. To work on another scale, "
            "use boxcox=, or transform y beforehand."
        )
    if irregular or fit.labels.is_irregular:
        return
    try:
        check_times(all_times, irregular=False, argument="y")
    except ValueError as error:
        if fit.index(fit.labels.time_dim, fit.T) is not None:
            raise
        # A build that drops the dates may well mean the rows to be consecutive.
        warnings.warn(str(error), stacklevel=4)
