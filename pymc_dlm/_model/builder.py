"""From checked matrices and data to variables, standalone or in a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from .._graph.tracer import Examples, Tracer
from .._kernels.kalman.batch import MARGINAL
from .._kernels.kalman.system import DIFFUSE
from . import checks
from .arguments import Matrices, fix_last, shape_of
from .components.base import Setting
from .components.effect_sizes import effect_sizes
from .defaults import Defaults
from .observations.boxcox import transformed
from .observations.emission import Emission
from .observations.kinds import Recording
from .path import split_at_path
from .poles import warn_of_pole
from .printing import with_printing
from .signals import as_signal, observations_of
from .sizes import blank_data, blank_setting, check_sizes, split_shape
from .tables.coordinates import flat_labels, storable
from .tables.labels import Labels, free_dimension
from .tables.spacing import check_data_times
from .tables.times import as_times
from .tables.values import Table, read_table
from .variable import Form, Inputs, make_variable


@dataclass(frozen=True)
class Recipe:
    """What sets one distribution apart."""

    title: str
    matrices: Callable[[Setting], Matrices]
    has_columns: bool = False
    is_scalar_state: bool = False
    summary: str = ""


def _is_level(matrices: Matrices) -> bool:
    F, G, *_, c, start = matrices.system
    if any(isinstance(x, Variable) or x.size > 1 for x in (F, G, c)):
        return False
    constant = not {"V", "W"} & set(matrices.time_varying)
    return bool(constant and F == 1 and G == 1 and c == 0 and start[0] <= DIFFUSE)


def _inputs(
    matrices: Matrices, data: Any, is_vector: bool, recording: Recording, batch: Any
) -> Inputs:
    shape = (*(int(Tracer()(n)) for n in batch or ()), *shape_of(data)[-2:])
    observation = recording.observation(matrices.system.V, data, shape, is_vector)
    form, no_states = (
        Form(MARGINAL, is_vector, _is_level(matrices)),
        np.zeros((1, len(matrices.states))),
    )
    rest = (
        fix_last(observation.seen(data), [matrices.m]),
        no_states,
        matrices.entries,
        form,
        observation,
    )
    return Inputs._make([*matrices.system, *rest])


def _labels(recipe: Recipe, matrices: Matrices) -> Labels:
    labels = Labels(matrices.states, matrices.parts, matrices.time_varying, recipe.is_scalar_state)
    checks.check_stationary(matrices, labels)
    return replace(labels, summary=recipe.summary)


def standalone(
    recipe: Recipe,
    steps: Any = None,
    lower: Any = None,
    upper: Any = None,
    shape: Any = None,
    size: Any = None,
    family: Any = None,
    boxcox: Any = None,
    **options: Any,
) -> Any:
    """The variable behind `.dist()`."""
    for name in set(options) - {"rng", "return_next_rng", "name"}:
        raise TypeError(f"{recipe.title}.dist() takes no argument {name!r}.")
    recording = Recording.read(lower, upper, boxcox, family, None)
    matrices = recipe.matrices(blank_setting(steps, shape))
    data, batch, is_vector = blank_data(recipe.has_columns, matrices, steps, shape, size)
    inputs = _inputs(matrices, data, is_vector, recording, batch)
    labels = _labels(recipe, matrices)
    warn_of_pole(recipe.title, matrices, labels, data)
    variable = make_variable(recipe.title, inputs, labels, size=batch, **options)
    if family is None:
        return variable
    blank = np.full(shape_of(variable), np.nan)
    return Emission.read(family, blank, (), is_vector).standalone(variable)


def _read_observed(
    recipe: Recipe, observed: Any, dims: tuple[str, ...] | None, model: Any, irregular: bool
) -> tuple[Table, pd.Index | None]:
    """The data with the dims that the user gave, and their times, checked."""
    table = read_table(observed, model)
    if isinstance(observed, pd.DataFrame) and table.array.ndim == 2 and not recipe.has_columns:
        table = table.transposed()
    if dims is not None and len(dims) != table.array.ndim:
        raise ValueError(f"dims has {len(dims)} names, but observed has shape {table.array.shape}.")
    indexes = list(table.indexes)
    for axis, dim in enumerate(dims or table.dims):
        if dim in model.dim_lengths and (dims or isinstance(observed, Variable)):
            length = Examples()(model.dim_lengths[dim])
            if length != table.array.shape[axis]:
                raise ValueError(
                    f"The dimension {dim!r} has length {length}, but observed has shape "
                    f"{table.array.shape}."
                )
            if indexes[axis] is None and model.coords[dim] is not None:
                indexes[axis] = pd.Index(model.coords[dim])
    axis = -2 if recipe.has_columns and table.array.ndim > 1 else -1
    if (times := indexes[axis]) is not None:
        dim = table.dims[axis] if isinstance(observed, xr.DataArray) else None
        check_data_times(times, irregular, "observed", dim)
        indexes[axis] = as_times(times, "observed")
    indexes = [None if index is None else flat_labels(index) for index in indexes]
    return replace(table, indexes=tuple(indexes), dims=dims or table.dims), indexes[axis]


def _setting(recipe: Recipe, table: Table, index: pd.Index | None, recording: Recording) -> Setting:
    y = table.array
    if recording.unit is not None:
        y = np.where(y == 0, np.nan, y)
    if recording.boxcox is not None:
        y = transformed(y, recording.boxcox, index, -1 - (recipe.has_columns and y.ndim > 1))
    defaults = Defaults(y, recording.family, recipe.has_columns, recording.boxcox)
    sizes = None if recipe.has_columns else effect_sizes(y, table.indexes, recording)
    return Setting(defaults, index, y.shape[-1], sizes)


def _name_axes(
    model: Any, name: str, labels: Labels, given: Any, indexes: Any, is_vector: bool, keep: bool
) -> tuple[Labels, tuple[str, ...]]:
    """Name the axes that the user did not. With `keep`, the given names stand as they are."""
    n_batch = len(given) - 2 + is_vector
    wishes = ["series" if n_batch == 1 else f"series_{i}" for i in range(n_batch)]
    wishes += ["time"] if is_vector else ["time", "column"]
    dims = tuple(
        dim if dim and keep else free_dimension(model, dim or wish, name, index)
        for dim, wish, index in zip(given, wishes, indexes, strict=True)
    )
    state_dim = free_dimension(model, "state", name, pd.Index(labels.states))
    return replace(
        labels,
        batch_dims=dims[:n_batch],
        time_dim=dims[n_batch],
        column_dim=None if is_vector else dims[-1],
        state_dim=state_dim,
        coords={dim: index for dim, index in zip(dims, indexes, strict=True) if index is not None},
    ), dims


def _register(model: Any, variable: Any, name: str, **options: Any) -> Any:
    """Add a variable through PyMC's own constructor."""
    maker = type("Maker", (), {"dist": staticmethod(lambda **_: variable), "rv_op": None})
    return with_printing(pm.Distribution.__new__(maker, name, size=(), **options))


def add_to_model(
    recipe: Recipe,
    name: str,
    steps: Any = None,
    states: str | None = None,
    lower: Any = None,
    upper: Any = None,
    observed: Any = None,
    dims: Any = None,
    irregular: bool = False,
    shape: Any = None,
    size: Any = None,
    family: Any = None,
    boxcox: Any = None,
    _unit: float | None = None,
    **options: Any,
) -> Any:
    """Add the observations to the current model, with their path and latent values."""
    for option in set(options) - {"initval"}:
        raise TypeError(f"{recipe.title} takes no argument {option!r}.")
    model = pm.modelcontext(None)
    if not isinstance(name, str) or not isinstance(states, str | None):
        raise TypeError(f"name and states must be strings; got {name!r} and {states!r}.")
    dims = (dims,) if isinstance(dims, str) else None if dims is None else tuple(dims)
    recording, table, index = Recording.read(lower, upper, boxcox, family, states), None, None
    recording = recording._replace(unit=_unit)
    if observed is not None:
        table, index = _read_observed(recipe, observed, dims, model, irregular)
        matrices = recipe.matrices(setting := _setting(recipe, table, index, recording))
        known, T, is_vector = split_shape(table.array.shape, matrices.m, recipe.has_columns)
        if shape is not None:
            blank_data(recipe.has_columns, matrices, steps, shape, size)
        check_sizes(table.array.shape, known, T, steps, shape, size)
        checks.check_against_shape(matrices, known, T)
        data, numbers_now = (x[..., None] if is_vector else x for x in (table.value, table.array))
        given, indexes, batch = table.dims, table.indexes, None
    else:
        if not recording.is_plain:
            which = "lower and upper need" if boxcox is None else "boxcox needs"
            raise ValueError(f"{which} observed data. To simulate, use .dist().")
        if dims and shape is None and size is None and all(d in model.dim_lengths for d in dims):
            shape = tuple(model.dim_lengths[dim] for dim in dims)
        times = model.coords.get(dims[-1]) if dims and not recipe.has_columns else None
        matrices = recipe.matrices(setting := blank_setting(steps, shape, times))
        data, batch, is_vector = blank_data(recipe.has_columns, matrices, steps, shape, size)
        known = checks.batch_shape(matrices, tuple(int(Tracer()(n)) for n in batch or ()))
        given = dims or (None,) * (len(known) + 2 - is_vector)
        indexes = tuple(
            None if model.coords.get(d) is None else pd.Index(model.coords[d]) for d in given
        )

    labels = replace(_labels(recipe, matrices), is_irregular=irregular)
    inputs = _inputs(matrices, data, is_vector, recording, batch or known)
    if family is not None:
        T = shape_of(data)[-2]
        checks.check_signal(matrices, known, T, labels)
        y = np.full((*known, T, matrices.m)[: len(given)], np.nan) if table is None else table.array
        emission = Emission.read(family, y, indexes, is_vector)
        labels = replace(labels, recorded=model.name_for(name), emission=emission)
        centre = None if table is None else emission.centre(y, name, index)
    if table is not None:
        checks.check_against_data(matrices, numbers_now, labels, index)
    warn_of_pole(name, matrices, labels, data)
    keep = dims is not None or isinstance(observed, Variable)
    labels, axes = _name_axes(model, name, labels, given, indexes, is_vector, keep)
    for dim, values in labels.coords.items():
        if dim not in model.coords:
            model.add_coord(dim, storable(values))

    named = axes if labels.coords or any(given) or states is not None else None
    _add_defaults(model, name, setting.defaults, labels, named is not None)
    inputs = inputs._replace(observation=inputs.observation.in_model(name, data))
    if suffix := inputs.observation.suffix:
        labels = replace(labels, latent=model.name_for(name + suffix))
    if states is not None:
        labels = replace(labels, path=model.name_for(states))
        inputs = _add_path(model, recipe, states, matrices, inputs, labels, batch)
    if family is None:
        variable = make_variable(recipe.title, inputs, labels, size=batch)
    else:
        variable = _add_signal(model, recipe, name, inputs, labels, centre, batch, named)
        if table is not None:
            # Data need no start, so it is the signal's.
            signal = model[model.name_for(f"{name}_signal")]
            model.set_initval(signal, options.pop("initval", None))
    if table is not None:
        # As a tensor, the data keep their NaN, which PyMC would otherwise impute.
        options["observed"] = pt.as_tensor_variable(table.value)
    return _register(model, variable, name, dims=named, **options)


def _add_defaults(
    model: Any, name: str, defaults: Defaults, labels: Labels, is_named: bool
) -> None:
    for suffix in (x for x in defaults.made if model.name_for(f"{name}_{x}") in model.named_vars):
        raise ValueError(
            f"The default prior would be named '{name}_{suffix}', which the model already has. "
            "Pass that variance, or rename one of them."
        )
    for suffix, (sd, axis) in defaults.made.items():
        last = {None: (), "column": (labels.column_dim,), "state": (labels.state_dim,)}[axis]
        if axis == "state" and is_named:
            model.add_coord(labels.state_dim, labels.states)
        dims = (*labels.batch_dims, *last) if is_named and sd.ndim else None
        _register(model, sd, f"{name}_{suffix}", dims=dims)


def _add_signal(
    model: Any,
    recipe: Recipe,
    name: str,
    inputs: Inputs,
    labels: Labels,
    centre: Any,
    batch: Any,
    dims: Any,
) -> Any:
    """Add a family's signal to the model, and return its observations. No data give no centre."""
    of_signal = inputs
    if centre is not None:
        of_signal = as_signal(inputs, centre[..., None] if inputs.form.is_vector else centre)
    variable = make_variable(recipe.title, of_signal, labels, size=batch)
    x = _register(model, variable, f"{name}_signal", dims=dims)
    return observations_of(x, labels.emission, inputs, centre)


def _add_path(
    model: Any,
    recipe: Recipe,
    name: str,
    matrices: Matrices,
    inputs: Inputs,
    labels: Labels,
    batch: Any,
) -> Inputs:
    """Add the states to the model, and return the inputs of the observations given them."""
    if any(part.indicators for part in labels.parts):
        raise NotImplementedError(
            "include cannot be combined with states. Leave that out, and call sample_states."
        )
    of_path, given, transform = split_at_path(inputs, recipe.is_scalar_state)
    dims = (*labels.batch_dims, labels.time_dim)
    if not recipe.is_scalar_state:
        model.add_coord(labels.state_dim, labels.states)
        dims += (labels.state_dim,)
    if batch is None and len(labels.batch_dims) > of_path.data.ndim - 2:
        batch = checks.batch_shape(matrices)
    variable = make_variable("States", of_path, labels, size=batch)
    path = _register(model, variable, name, dims=dims, default_transform=transform)
    return given._replace(states=path[..., None] if recipe.is_scalar_state else path)
