"""A series' batch axes and length, from its data or from `steps`, `shape` and `size`."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._graph.tracer import Tracer, is_open
from . import checks
from .arguments import Matrices, shape_of
from .components.base import Setting
from .defaults import Defaults
from .tables.times import as_times


def split_shape(shape: tuple[Any, ...], m: int, has_columns: bool) -> tuple[Any, Any, bool]:
    """(batch axes, T, whether the last axis is left off)."""
    if not has_columns or (len(shape) == 1 and m == 1):
        return shape[:-1], shape[-1], True
    if len(shape) < 2 or Tracer()(shape[-1]) != m:
        shape = tuple(int(Tracer()(n)) for n in shape)
        raise ValueError(
            f"observed has shape {shape}, but F has {m} row(s), so it needs shape (..., T, {m})."
        )
    return shape[:-2], shape[-2], False


def _steps(steps: Any) -> Any:
    value = np.asarray(Tracer()(steps))
    if value.dtype.kind not in "iu" or value.ndim or value < 1:
        raise ValueError(f"steps is the length of the series, a positive integer; got {steps!r}.")
    return steps


def blank_setting(steps: Any, shape: Any, times: Any = None) -> Setting:
    """For a series without data."""
    length = np.atleast_1d(np.array(shape, object))[-1] if steps is None else _steps(steps)
    index = None
    # Labels that are not times are no fault here. A component that needs times says so.
    with suppress(ValueError):
        index = None if times is None else as_times(pd.Index(times), "The time coordinate")
    length = None if length is None or is_open(length) else int(Tracer()(length))
    return Setting(Defaults(), index, length)


def blank_data(
    has_columns: bool, matrices: Matrices, steps: Any, shape: Any, size: Any
) -> tuple[Any, tuple[Any, ...] | None, bool]:
    """For a series without data: (T, m) of NaN, its batch axes, and whether it is flat."""
    if shape is not None and size is not None:
        raise ValueError("Pass shape or size, not both.")
    m, batch = matrices.m, None if size is None else tuple(np.atleast_1d(np.array(size, object)))
    if shape is not None:
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        batch, T, is_vector = split_shape(shape, m, has_columns)
        if steps is not None and Tracer()(_steps(steps)) != Tracer()(T):
            raise ValueError(f"steps is {steps}, but the shape or dims give {Tracer()(T)} times.")
    else:
        lengths = [shape_of(getattr(matrices.system, k))[-2 - (k in "FGVW")] for k in "FGVWAc"]
        if steps is None and max(lengths) == 1:
            raise ValueError("The series needs a length: pass observed, steps, shape or dims.")
        T = max(lengths) if steps is None else steps
        is_vector = not has_columns or (m == 1 and not batch and not checks.batch_shape(matrices))
    T = _steps(T)
    known = None if batch is None else tuple(int(Tracer()(n)) for n in batch)
    checks.check_against_shape(matrices, known, int(Tracer()(T)))
    checks.batch_shape(matrices)
    blank = pt.full((T, m), np.nan) if isinstance(T, Variable) else np.full((T, m), np.nan)
    return blank, batch or None, is_vector


def check_sizes(
    found: tuple[int, ...], batch: tuple[int, ...], T: int, steps: Any, shape: Any, size: Any
) -> None:
    """Compare the sizes that were given beside the data with the data's own, `found`."""

    def numbers(sizes: Any) -> tuple[int, ...]:
        return tuple(int(Tracer()(n)) for n in np.atleast_1d(np.array(sizes, object)))

    if shape is None and steps is not None and Tracer()(_steps(steps)) != T:
        raise ValueError(f"steps is {steps}, but observed has {T} times.")
    if size is not None and numbers(size) != batch:
        raise ValueError(f"size is {numbers(size)}, but observed has batch axes {batch}.")
    if shape is not None and numbers(shape) != found:
        warnings.warn(
            f"shape is {numbers(shape)}, but observed has shape {found}, which is used.",
            stacklevel=4,
        )
