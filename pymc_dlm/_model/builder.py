"""From a distribution's recipe and data to variables, standalone or in a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from .._graph.tracer import is_random
from .._kernels.kalman.batch import MARGINAL
from .._kernels.kalman.system import DIFFUSE
from .._kernels.runtime.jit import Array
from .._types import ArrayOrTensor, TensorLike
from . import checks
from .arguments import Matrices, fix_last, shape_of
from .layout import Layout, Recipe, as_dims, blank_layout, observed_layout
from .observations.family.bound import BoundFamily
from .observations.family.building import as_signal, observations_of
from .observations.family.named import FamilyLike
from .observations.kinds import Recording
from .path import split_at_path
from .poles import warn_of_pole, warn_of_vague_start
from .printing import with_printing
from .sizes import GivenSizes, Length, ShapeLike, as_integers, blank_data, blank_setting
from .tables.coordinates import storable
from .tables.labels import Labels, free_dimension
from .variable import Form, Inputs, make_variable

# What PyMC itself may pass to a distribution's `.dist()`.
_DIST_OPTIONS = ("rng", "return_next_rng", "name")


@dataclass
class _Draft:
    """A DLM on its way into a model. The stages of `add_to_model` complete it in turn."""

    model: pm.Model
    name: str
    recipe: Recipe
    layout: Layout
    labels: Labels
    inputs: Inputs
    # For a family with data, the constant signal at which each series starts.
    centre: Array | None = None
    # The dims of the observations, or None if the variables are to have none.
    dims: tuple[str, ...] | None = None


def add_to_model(
    recipe: Recipe,
    name: str,
    *,
    steps: Length | None = None,
    states: str | None = None,
    lower: TensorLike | None = None,
    upper: TensorLike | None = None,
    observed: TensorLike | None = None,
    dims: str | Sequence[str] | None = None,
    irregular: bool = False,
    shape: ShapeLike | None = None,
    size: ShapeLike | None = None,
    family: FamilyLike | None = None,
    boxcox: float | None = None,
    initval: TensorLike | str | None = None,
    _unit: float | None = None,
    **unknown: object,
) -> TensorVariable:
    """Add a DLM to the current model, and return its observations.

    The arguments are those of `DLM`, and `_unit` is that of `Amounts`.
    """
    if unknown:
        raise TypeError(f"{recipe.title} takes no argument {next(iter(unknown))!r}.")
    model = pm.modelcontext(None)
    if not isinstance(name, str) or not isinstance(states, str | None):
        raise TypeError(f"name and states must be strings; got {name!r} and {states!r}.")
    dims = as_dims(dims)
    sizes = GivenSizes(steps=steps, shape=shape, size=size)
    recording = Recording.read(lower, upper, boxcox, family, states)._replace(unit=_unit)

    # Read and check the DLM first, so that a wrong argument leaves the model as it was.
    if observed is None:
        layout = blank_layout(model, recipe, sizes, dims, recording)
    else:
        layout = observed_layout(
            model, recipe, observed, sizes, dims, recording, irregular=irregular
        )
    draft = _first_draft(model, name, recipe, layout, recording, irregular=irregular)
    if family is not None:
        _read_family(draft, family)
    _check_against_data(draft)
    warn_of_pole(name, layout.matrices, draft.labels, layout.data)
    _name_axes(
        draft,
        keep_names=dims is not None or isinstance(observed, Variable),
        has_path=states is not None,
    )
    _check_names_are_free(draft, states)

    # Then add its variables, each after those that it depends on.
    _add_coords(draft)
    _add_own_variables(draft)
    _add_default_priors(draft)
    _add_default_coefficients(draft)
    # The search needs the priors of the coefficients, so it waits until the model has them.
    warn_of_vague_start(name, layout.matrices, draft.labels, layout.data, layout.defaults)
    _add_latent_values(draft)
    if states is not None:
        _add_path(draft, states)
    if draft.labels.bound_family is not None:
        return _add_signal_and_observations(draft, draft.labels.bound_family, initval)
    variable = make_variable(recipe.title, draft.inputs, draft.labels, size=layout.size)
    return _add_observations(draft, variable, initval)


def standalone(
    recipe: Recipe,
    *,
    steps: Length | None = None,
    lower: TensorLike | None = None,
    upper: TensorLike | None = None,
    shape: ShapeLike | None = None,
    size: ShapeLike | None = None,
    family: FamilyLike | None = None,
    boxcox: float | None = None,
    **options: Any,
) -> TensorVariable:
    """The variable behind `.dist()`, which has no data and belongs to no model."""
    unknown = [name for name in options if name not in _DIST_OPTIONS]
    if unknown:
        raise TypeError(f"{recipe.title}.dist() takes no argument {unknown[0]!r}.")
    recording = Recording.read(lower, upper, boxcox, family, None)
    sizes = GivenSizes(steps=steps, shape=shape, size=size)
    matrices = recipe.matrices(blank_setting(sizes))
    blank = blank_data(matrices, sizes, has_columns=recipe.has_columns)

    batch = as_integers(blank.batch or ())
    inputs = _inputs(matrices, blank.data, batch, recording, is_vector=blank.is_vector)
    labels = _state_labels(recipe, matrices)
    checks.check_stationary(matrices, labels)
    warn_of_pole(recipe.title, matrices, labels, blank.data)

    variable = make_variable(recipe.title, inputs, labels, size=blank.batch, **options)
    if family is None:
        return variable
    no_data = np.full(shape_of(variable), np.nan)
    return BoundFamily.read(family, no_data, (), blank.is_vector).standalone(variable)


def _is_level(matrices: Matrices) -> bool:
    """Whether the model is a local level with constant variances, which has its own kernels."""
    system = matrices.system
    if any(isinstance(x, Variable) or x.size > 1 for x in (system.F, system.G, system.c)):
        return False
    if "V" in matrices.time_varying or "W" in matrices.time_varying:
        return False
    return bool(system.F == 1 and system.G == 1 and system.c == 0 and system.start[0] <= DIFFUSE)


def _inputs(
    matrices: Matrices,
    data: ArrayOrTensor,
    batch: tuple[int, ...],
    recording: Recording,
    *,
    is_vector: bool,
) -> Inputs:
    """The inputs of the observations' variable, with the states integrated out."""
    shape = (*batch, *shape_of(data)[-2:])
    observation = recording.observation(matrices.system.V, data, shape, is_vector)
    return Inputs(
        **matrices.system._asdict(),
        data=fix_last(observation.seen(data), [matrices.m]),
        states=np.zeros((1, len(matrices.states))),
        entries=matrices.entries,
        form=Form(role=MARGINAL, is_vector=is_vector, is_level=_is_level(matrices)),
        observation=observation,
    )


def _state_labels(recipe: Recipe, matrices: Matrices) -> Labels:
    """The labels that do not depend on the data or on the model."""
    labels = Labels(
        states=matrices.states,
        parts=matrices.parts,
        time_varying=matrices.time_varying,
        is_scalar_state=recipe.is_scalar_state,
        summary=recipe.summary,
    )
    return labels if recipe.relabel is None else recipe.relabel(labels)


def _first_draft(
    model: pm.Model,
    name: str,
    recipe: Recipe,
    layout: Layout,
    recording: Recording,
    *,
    irregular: bool,
) -> _Draft:
    labels = replace(_state_labels(recipe, layout.matrices), is_irregular=irregular)
    checks.check_stationary(layout.matrices, labels)
    inputs = _inputs(
        layout.matrices, layout.data, layout.batch, recording, is_vector=layout.is_vector
    )
    return _Draft(
        model=model, name=name, recipe=recipe, layout=layout, labels=labels, inputs=inputs
    )


def _read_family(draft: _Draft, family: FamilyLike) -> None:
    """Check a family against the DLM and its data, and find where its signal starts."""
    layout = draft.layout
    T = shape_of(layout.data)[-2]
    checks.check_signal(layout.matrices, layout.batch, T)
    if layout.table is None:
        shape = (*layout.batch, T, layout.matrices.m)[: len(layout.dims)]
        y = np.full(shape, np.nan)
    else:
        y = layout.table.array
    bound = BoundFamily.read(family, y, layout.indexes, layout.is_vector)
    name = draft.model.name_for(draft.name)
    draft.labels = replace(draft.labels, family_variable=name, bound_family=bound)
    if layout.table is not None:
        draft.centre = bound.centre(y, draft.name, layout.times)


def _check_against_data(draft: _Draft) -> None:
    layout = draft.layout
    if layout.table is None:
        return
    y = layout.table.array[..., None] if layout.is_vector else layout.table.array
    checks.check_against_data(layout.matrices, y, draft.labels, layout.times)


def _name_axes(draft: _Draft, *, keep_names: bool, has_path: bool) -> None:
    """Give every axis a name that the model does not use for something else.

    With `keep_names`, the names that the user gave stand even if the model has them already.
    """
    layout = draft.layout
    last_names = ["time"] if layout.is_vector else ["time", "column"]
    n_batch = len(layout.dims) - len(last_names)
    batch_names = ["series"] if n_batch == 1 else [f"series_{i}" for i in range(n_batch)]

    dims = []
    coords = {}
    axes = zip(layout.dims, batch_names + last_names, layout.indexes, strict=True)
    for given, usual, index in axes:
        if given and keep_names:
            dim = given
        else:
            dim = free_dimension(draft.model, given or usual, draft.name, index)
        dims.append(dim)
        if index is not None:
            coords[dim] = index

    draft.labels = replace(
        draft.labels,
        batch_dims=tuple(dims[:n_batch]),
        time_dim=dims[n_batch],
        column_dim=None if layout.is_vector else dims[-1],
        state_dim=free_dimension(draft.model, "state", draft.name, pd.Index(draft.labels.states)),
        coords=coords,
    )
    # Plain arrays add no dimensions to the user's model, unless a path needs them.
    if coords or any(layout.dims) or has_path:
        draft.dims = tuple(dims)


def _check_names_are_free(draft: _Draft, states: str | None) -> None:
    """Refuse a name that is taken, before any variable has joined the model."""
    model = draft.model
    for name in (draft.name, states):
        if name is not None and model.name_for(name) in model.named_vars:
            raise ValueError(f"Variable name {model.name_for(name)} already exists.")
    defaults = draft.layout.defaults
    own = [variable.suffix for variable in draft.recipe.variables.made]
    for suffix in (*defaults.made, *defaults.by_lag, *own):
        name = f"{draft.name}_{suffix}"
        if model.name_for(name) in model.named_vars:
            raise ValueError(
                f"The default prior would be named '{name}', which the model already has. "
                "Pass that argument, or rename one of them."
            )


def _register(variable: TensorVariable, name: str, **options: Any) -> TensorVariable:
    """Add a variable to the current model, through PyMC's own constructor."""
    maker = type("Maker", (), {"dist": staticmethod(lambda **_: variable), "rv_op": None})
    return with_printing(pm.Distribution.__new__(maker, name, size=(), **options))


def _add_coords(draft: _Draft) -> None:
    for dim, index in draft.labels.coords.items():
        if dim not in draft.model.coords:
            draft.model.add_coord(dim, storable(index))


def _own_dimension(draft: _Draft, axis: str) -> str:
    """The model's dimension for an axis of the distribution's own variables, added if it is new."""
    index = draft.recipe.variables.axes[axis]
    dim = draft.labels.column_dim if axis == "column" else None
    if dim is None:
        dim = free_dimension(draft.model, axis, draft.name, index)
    if dim not in draft.model.dim_lengths:
        draft.model.add_coord(dim, storable(index))
    return dim


def _add_own_variables(draft: _Draft) -> None:
    for own in draft.recipe.variables.made:
        name = f"{draft.name}_{own.suffix}"
        dims = tuple(_own_dimension(draft, axis) for axis in own.axes) or None
        if not own.is_random:
            pm.Deterministic(name, own.variable, dims=dims)
        elif own.transform is None:
            _register(own.variable, name, dims=dims)
        else:
            _register(own.variable, name, dims=dims, default_transform=own.transform)


def _add_default_priors(draft: _Draft) -> None:
    """Add the standard deviations behind the variances that the user left out."""
    model = draft.model
    labels = draft.labels
    priors = {f"{draft.name}_{suffix}": x for suffix, x in draft.layout.defaults.made.items()}
    last_dims = {None: (), "column": (labels.column_dim,), "state": (labels.state_dim,)}
    for name, prior in priors.items():
        dims = None
        if draft.dims is not None and prior.sd.ndim:
            dims = (*labels.batch_dims, *last_dims[prior.axis])
            if prior.axis == "state":
                model.add_coord(labels.state_dim, labels.states)
        _register(prior.sd, name, dims=dims)


def _add_default_coefficients(draft: _Draft) -> None:
    """Add the priors of the lag coefficients that the user left out, and those coefficients."""
    model = draft.model
    for suffix, by_lag in draft.layout.defaults.by_lag.items():
        name = f"{draft.name}_{suffix}"
        dims = None
        if draft.dims is not None and by_lag.variable.ndim:
            dims = draft.labels.batch_dims
            if len(by_lag.lags) > 1:
                lag_dim = f"{draft.name}_{by_lag.polynomial}_lag"
                model.add_coord(lag_dim, by_lag.lags)
                dims += (lag_dim,)
        if is_random(by_lag.variable):
            _register(by_lag.variable, name, dims=dims)
        else:
            pm.Deterministic(name, by_lag.variable, dims=dims)


def _add_latent_values(draft: _Draft) -> None:
    """Let the observation add its own variable, such as the values beyond censoring limits."""
    observation = draft.inputs.observation.in_model(draft.name, draft.layout.data)
    draft.inputs = draft.inputs._replace(observation=observation)
    if observation.suffix:
        latent = draft.model.name_for(draft.name + observation.suffix)
        draft.labels = replace(draft.labels, latent=latent)


def _add_path(draft: _Draft, name: str) -> None:
    """Add the states as a variable, and make the observations conditional on it."""
    if any(part.indicators for part in draft.labels.parts):
        raise NotImplementedError(
            "include cannot be combined with states. Leave that out, and call sample_states."
        )
    labels = replace(draft.labels, path=draft.model.name_for(name))
    is_scalar_state = draft.recipe.is_scalar_state
    of_path, given_path, transform = split_at_path(draft.inputs, is_scalar_state)

    dims = (*labels.batch_dims, labels.time_dim)
    if not is_scalar_state:
        draft.model.add_coord(labels.state_dim, labels.states)
        dims += (labels.state_dim,)
    size = draft.layout.size
    if size is None and len(labels.batch_dims) > of_path.data.ndim - 2:
        # The batch axes may come from arguments, such as V, that the path does not depend on.
        size = checks.batch_shape(draft.layout.matrices)

    variable = make_variable("States", of_path, labels, size=size)
    path = _register(variable, name, dims=dims, default_transform=transform)
    draft.labels = labels
    draft.inputs = given_path._replace(states=path[..., None] if is_scalar_state else path)


def _add_signal_and_observations(
    draft: _Draft, family: BoundFamily, initval: TensorLike | str | None
) -> TensorVariable:
    """Add the DLM as a family's signal, and then the observations given that signal."""
    of_signal = draft.inputs
    if draft.centre is not None:
        centre = draft.centre[..., None] if draft.layout.is_vector else draft.centre
        of_signal = as_signal(draft.inputs, centre)
    variable = make_variable(draft.recipe.title, of_signal, draft.labels, size=draft.layout.size)
    signal = _register(variable, f"{draft.name}_signal", dims=draft.dims)

    observations = observations_of(signal, family, draft.inputs, draft.centre)
    if draft.layout.table is None:
        return _add_observations(draft, observations, initval)
    # Data need no initial value, so the one that was given is the signal's.
    draft.model.set_initval(signal, initval)
    return _add_observations(draft, observations, initval=None)


def _add_observations(
    draft: _Draft, variable: TensorVariable, initval: TensorLike | str | None
) -> TensorVariable:
    observed = None
    if draft.layout.table is not None:
        # As a tensor, the data keep their NaN, which PyMC would otherwise impute.
        observed = pt.as_tensor_variable(draft.layout.table.value)
    return _register(variable, draft.name, dims=draft.dims, observed=observed, initval=initval)
