"""A series' batch axes and length, from its data or from `steps`, `shape` and `size`."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from .._graph.tracer import Tracer, is_open
from .._types import ArrayOrTensor
from . import checks
from .arguments import MAY_VARY, Matrices, shape_of
from .axes import core_ndim
from .components.base import Setting
from .defaults import Defaults
from .tables.times import as_times

Length: TypeAlias = int | TensorVariable
ShapeLike: TypeAlias = Length | Sequence[Length]


class GivenSizes(NamedTuple):
    """The arguments by which a user may say how large a series is."""

    steps: Length | None = None
    shape: ShapeLike | None = None
    size: ShapeLike | None = None


class SeriesShape(NamedTuple):
    """The shape of the observations, taken apart."""

    batch: tuple[Length, ...]
    T: Length
    is_vector: bool  # there is no column axis


class BlankData(NamedTuple):
    """What stands in for the data of a series that has none."""

    data: ArrayOrTensor  # (T, m) of NaN
    batch: tuple[Length, ...] | None  # None if the arguments alone set the batch axes
    is_vector: bool


def as_integers(lengths: Sequence[Length]) -> tuple[int, ...]:
    """The present values of lengths, which may be symbolic."""
    return tuple(int(Tracer()(length)) for length in lengths)


def _as_tuple(shape: ShapeLike | None) -> tuple[Length, ...]:
    return tuple(np.atleast_1d(np.array(shape, object)))


def split_shape(shape: tuple[Length, ...], m: int, *, has_columns: bool) -> SeriesShape:
    """Tell the batch axes from the time axis, for a model with m observed columns."""
    if not has_columns or (len(shape) == 1 and m == 1):
        return SeriesShape(batch=shape[:-1], T=shape[-1], is_vector=True)
    if len(shape) < 2 or Tracer()(shape[-1]) != m:
        raise ValueError(
            f"observed has shape {as_integers(shape)}, but F has {m} row(s), so it needs shape "
            f"(..., T, {m})."
        )
    return SeriesShape(batch=shape[:-2], T=shape[-2], is_vector=False)


def _checked_length(steps: Length) -> Length:
    value = np.asarray(Tracer()(steps))
    if value.dtype.kind not in "iu" or value.ndim or value < 1:
        raise ValueError(f"steps is the length of the series, a positive integer; got {steps!r}.")
    return steps


def blank_setting(sizes: GivenSizes, times: Sequence[object] | None = None) -> Setting:
    """What components may know of a series without data: its length and times, if given."""
    length = _as_tuple(sizes.shape)[-1] if sizes.steps is None else _checked_length(sizes.steps)
    index = None
    if times is not None:
        # Labels that are not times are no fault here. A component that needs times says so.
        with suppress(ValueError):
            index = as_times(pd.Index(times), "The time coordinate")
    if length is None or is_open(length):
        return Setting(defaults=Defaults(), times=index)
    return Setting(defaults=Defaults(), times=index, length=int(Tracer()(length)))


def _from_shape(shape: ShapeLike, steps: Length | None, m: int, has_columns: bool) -> SeriesShape:
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    series = split_shape(lengths, m, has_columns=has_columns)
    if steps is not None and Tracer()(_checked_length(steps)) != Tracer()(series.T):
        raise ValueError(
            f"steps is {steps}, but the shape or dims give {Tracer()(series.T)} times."
        )
    return series


def _longest_time_axis(matrices: Matrices) -> int:
    return max(shape_of(getattr(matrices.system, name))[-core_ndim(name)] for name in MAY_VARY)


def _from_arguments(matrices: Matrices, sizes: GivenSizes, has_columns: bool) -> SeriesShape:
    """Without `shape`, the length is `steps` or that of an argument that varies over time."""
    T = sizes.steps
    if T is None:
        T = _longest_time_axis(matrices)
        if T == 1:
            raise ValueError("The series needs a length: pass observed, steps, shape or dims.")
    batch = () if sizes.size is None else _as_tuple(sizes.size)
    is_vector = not has_columns or (
        matrices.m == 1 and not batch and not checks.batch_shape(matrices)
    )
    return SeriesShape(batch=batch, T=T, is_vector=is_vector)


def blank_data(matrices: Matrices, sizes: GivenSizes, *, has_columns: bool) -> BlankData:
    """Check the sizes against the matrices, and make data of that size that are all missing."""
    if sizes.shape is not None and sizes.size is not None:
        raise ValueError("Pass shape or size, not both.")
    if sizes.shape is None:
        series = _from_arguments(matrices, sizes, has_columns)
    else:
        series = _from_shape(sizes.shape, sizes.steps, matrices.m, has_columns)
    T = _checked_length(series.T)

    is_batch_given = sizes.shape is not None or sizes.size is not None
    batch = as_integers(series.batch) if is_batch_given else None
    checks.check_against_shape(matrices, batch, int(Tracer()(T)))
    # This refuses arguments whose batch axes do not match each other.
    checks.batch_shape(matrices)

    full = pt.full if isinstance(T, Variable) else np.full
    return BlankData(
        data=full((T, matrices.m), np.nan), batch=series.batch or None, is_vector=series.is_vector
    )


def check_sizes(sizes: GivenSizes, data_shape: tuple[int, ...], series: SeriesShape) -> None:
    """Compare the sizes that were given beside the data with those of the data."""
    steps = sizes.steps
    if sizes.shape is None and steps is not None and Tracer()(_checked_length(steps)) != series.T:
        raise ValueError(f"steps is {steps}, but observed has {series.T} times.")
    if sizes.size is not None:
        size = as_integers(_as_tuple(sizes.size))
        if size != series.batch:
            raise ValueError(f"size is {size}, but observed has batch axes {series.batch}.")
    if sizes.shape is not None:
        shape = as_integers(_as_tuple(sizes.shape))
        if shape != data_shape:
            warnings.warn(
                f"shape is {shape}, but observed has shape {data_shape}, which is used.",
                stacklevel=5,  # the user's call of the distribution
            )
