"""Reading a distribution's data, or its sizes, and making its matrices to fit them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from .._graph.tracer import Examples
from .._kernels.runtime.jit import Array
from .._types import ArrayOrTensor, TensorLike
from . import checks
from .arguments import Matrices
from .components.base import Setting
from .components.effect_sizes import effect_sizes
from .defaults import Defaults
from .observations.boxcox import transformed
from .observations.kinds import Recording
from .own_variables import OwnVariables
from .sizes import (
    GivenSizes,
    Length,
    as_integers,
    blank_data,
    blank_setting,
    check_sizes,
    split_shape,
)
from .tables.coordinates import single_level
from .tables.labels import Labels
from .tables.spacing import check_data_times
from .tables.times import as_times
from .tables.values import Table, read_table


@dataclass(frozen=True)
class Recipe:
    """What sets one distribution apart from the others."""

    title: str
    # The matrices are made late, because default priors and some components depend on the data.
    matrices: Callable[[Setting], Matrices]
    has_columns: bool = False  # the data are (..., T, m), and not (..., T)
    is_scalar_state: bool = False  # the path has no state axis
    summary: str = ""  # what a printed model says of the DLM
    variables: OwnVariables = field(default_factory=OwnVariables)  # those that the matrices use
    relabel: Callable[[Labels], Labels] | None = None  # adds what only this distribution knows


@dataclass(frozen=True)
class Layout:
    """A DLM's matrices, with the data that they fit and the axes of those data."""

    matrices: Matrices
    defaults: Defaults  # holds the default priors that the matrices use
    data: ArrayOrTensor  # (..., T, m), or (T, m) of NaN if nothing is observed
    batch: tuple[int, ...]  # the batch axes, as long as they are now
    is_vector: bool  # the observations have no column axis
    # For each axis of the observations, the user's name and labels, or None.
    dims: tuple[str | None, ...]
    indexes: tuple[pd.Index | None, ...]
    # With data: as the user gave them, and their times.
    table: Table | None = None
    times: pd.Index | None = None
    # Without data: the batch axes that the user asked for, which may be symbolic.
    size: tuple[Length, ...] | None = None


def as_dims(dims: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """The argument `dims`, as a tuple."""
    if dims is None:
        return None
    return (dims,) if isinstance(dims, str) else tuple(dims)


def _time_axis(ndim: int, has_columns: bool) -> int:
    """Where time is in data that have this many axes."""
    return -2 if has_columns and ndim > 1 else -1


def _check_dimension(model: pm.Model, dim: str, table: Table, axis: int) -> None:
    length = Examples()(model.dim_lengths[dim])
    if length != table.array.shape[axis]:
        raise ValueError(
            f"The dimension {dim!r} has length {length}, but observed has shape "
            f"{table.array.shape}."
        )


def _model_index(model: pm.Model, dim: str | None) -> pd.Index | None:
    labels = model.coords.get(dim)
    return None if labels is None else pd.Index(labels)


def _indexes_in_model(
    model: pm.Model, table: Table, dims: tuple[str | None, ...]
) -> list[pd.Index | None]:
    """The labels of each axis. One that has none takes those of its dimension in the model."""
    indexes = list(table.indexes)
    for axis, dim in enumerate(dims):
        if dim is None or dim not in model.dim_lengths:
            continue
        _check_dimension(model, dim, table, axis)
        if indexes[axis] is None:
            indexes[axis] = _model_index(model, dim)
    return indexes


def read_observed(
    model: pm.Model,
    observed: TensorLike,
    dims: tuple[str, ...] | None,
    *,
    has_columns: bool,
    irregular: bool,
) -> Table:
    """The data, with the dims that the user gave and with checked times."""
    table = read_table(observed, model)
    if isinstance(observed, pd.DataFrame) and table.array.ndim == 2 and not has_columns:
        table = table.transposed()
    if dims is not None and len(dims) != table.array.ndim:
        raise ValueError(f"dims has {len(dims)} names, but observed has shape {table.array.shape}.")

    # The dims of a DataArray are only wishes, which need not match those of the model.
    if dims or isinstance(observed, Variable):
        indexes = _indexes_in_model(model, table, dims or table.dims)
    else:
        indexes = list(table.indexes)

    axis = _time_axis(table.array.ndim, has_columns)
    times = indexes[axis]
    if times is not None:
        time_dim = table.dims[axis] if isinstance(observed, xr.DataArray) else None
        check_data_times(times, irregular, "observed", time_dim)
        indexes[axis] = as_times(times, "observed")
    labels = tuple(None if index is None else single_level(index) for index in indexes)
    return replace(table, indexes=labels, dims=dims or table.dims)


def _on_model_scale(y: Array, times: pd.Index | None, axis: int, recording: Recording) -> Array:
    """The data as the DLM describes them: without the zeros of amounts, and transformed."""
    if recording.unit is not None:
        y = np.where(y == 0, np.nan, y)
    if recording.boxcox is not None:
        y = transformed(y, recording.boxcox, times, axis)
    return y


def _observed_setting(recipe: Recipe, table: Table, recording: Recording) -> Setting:
    axis = _time_axis(table.array.ndim, recipe.has_columns)
    times = table.indexes[axis]
    y = _on_model_scale(table.array, times, axis, recording)
    indexes = list(table.indexes)
    del indexes[axis]
    defaults = Defaults(
        y, recording.family, has_columns=recipe.has_columns, power=recording.boxcox, indexes=indexes
    )
    sizes = None if recipe.has_columns else effect_sizes(y, table.indexes, recording)
    return Setting(defaults=defaults, times=times, length=y.shape[-1], effect_sizes=sizes)


def observed_layout(
    model: pm.Model,
    recipe: Recipe,
    observed: TensorLike,
    sizes: GivenSizes,
    dims: tuple[str, ...] | None,
    recording: Recording,
    *,
    irregular: bool,
) -> Layout:
    """The layout of a DLM that has data."""
    table = read_observed(
        model, observed, dims, has_columns=recipe.has_columns, irregular=irregular
    )
    setting = _observed_setting(recipe, table, recording)
    matrices = recipe.matrices(setting)

    series = split_shape(table.array.shape, matrices.m, has_columns=recipe.has_columns)
    if sizes.shape is not None:
        # The data overrule the shape, but it must still suit the matrices.
        blank_data(matrices, sizes, has_columns=recipe.has_columns)
    check_sizes(sizes, table.array.shape, series)
    checks.check_against_shape(matrices, series.batch, series.T)
    return Layout(
        matrices=matrices,
        defaults=setting.defaults,
        data=table.value[..., None] if series.is_vector else table.value,
        batch=series.batch,
        is_vector=series.is_vector,
        dims=table.dims,
        indexes=table.indexes,
        table=table,
        times=setting.times,
    )


def blank_layout(
    model: pm.Model,
    recipe: Recipe,
    sizes: GivenSizes,
    dims: tuple[str, ...] | None,
    recording: Recording,
) -> Layout:
    """The layout of a DLM without data, whose sizes may come from the model's dimensions."""
    if not recording.is_plain:
        subject = "lower and upper need" if recording.boxcox is None else "boxcox needs"
        raise ValueError(f"{subject} observed data. To simulate, use .dist().")
    has_shape = sizes.shape is not None or sizes.size is not None
    if dims and not has_shape and all(dim in model.dim_lengths for dim in dims):
        sizes = sizes._replace(shape=tuple(model.dim_lengths[dim] for dim in dims))
    times = model.coords.get(dims[-1]) if dims and not recipe.has_columns else None
    setting = blank_setting(sizes, times)
    matrices = recipe.matrices(setting)

    blank = blank_data(matrices, sizes, has_columns=recipe.has_columns)
    batch = checks.batch_shape(matrices, as_integers(blank.batch or ()))
    ndim = len(batch) + (1 if blank.is_vector else 2)
    names = dims or (None,) * ndim
    return Layout(
        matrices=matrices,
        defaults=setting.defaults,
        data=blank.data,
        batch=batch,
        is_vector=blank.is_vector,
        dims=names,
        indexes=tuple(_model_index(model, dim) for dim in names),
        size=blank.batch,
    )
