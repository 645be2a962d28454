"""Draws of what each component adds to the fitted values."""

from collections import Counter

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import FitLike
from .._kernels.posterior.components import Contributions, add_up_parts
from .._kernels.runtime.tasks import Task, bind
from .._model.series import Arrays
from .._model.tables.labels import Part
from .._model.tables.names import storable_dataset, storable_name
from .._model.workspaces import Workspace
from .._types import RandomSeed
from . import memory_use
from .choices import LabelChoice, axis_of_columns, chosen_columns
from .driver import Computation, run
from .fit import Fit
from .patterns import listed_entries
from .states import PathSource


def _effects_of(fit: Fit, part: Part) -> list[Part]:
    """Each state of a component as a part of its own."""
    taken = {"chain", "draw", "fitted", "response", fit.labels.time_dim, *fit.labels.batch_dims}
    taken |= {other.name for other in fit.labels.parts if other is not part}
    effects = []
    for k in range(part.states.start, part.states.stop):
        name = fit.labels.states[k]
        # A user's column may be called "trend" or "time".
        if name in taken:
            name = f"{part.name}_{name}"
        effects.append(Part(name=name, states=slice(k, k + 1)))
    return effects


def parts_of(fit: Fit, *, effects: bool) -> list[Part]:
    """The components. With `effects`, each regressor or holiday effect stands for itself."""
    parts = []
    for part in fit.labels.parts:
        if effects and part.regressors and not part.remainder:
            parts += _effects_of(fit, part)
        else:
            parts.append(part)
    return parts


def _check_names(fit: Fit, names: list[str]) -> None:
    """Refuse names that cannot all be variables of one Dataset."""
    taken = {"chain", "draw", *fit.batch_axes, *fit.time_axis, *fit.column_axis}
    if fit.observation.has_response:
        taken.add("response")
    counts = Counter(map(storable_name, names))
    clashes = [name for name in names if name in taken or counts[storable_name(name)] > 1]
    if clashes:
        raise ValueError(
            f"The component {clashes[0]!r} has the name of a dimension or a result. Rename it."
        )


def _adding_up(fit: Fit, parts: list[Part], columns: list[int]) -> Computation:
    """Splits A + Fθ into (parts + 1, T, columns), with the fitted values last."""
    source = PathSource(fit)
    out = np.empty((len(parts) + 1, fit.T, len(columns)))
    matrices = fit.arrays("F", "A")
    if columns != list(range(fit.m)):
        matrices = {"F": matrices["F"].take(columns, -2), "A": matrices["A"].take(columns, -1)}
    entries = listed_entries(matrices["F"])
    # A state that belongs to no component counts only in the last row.
    row_of_state = np.full(fit.p, len(parts), np.int64)
    for row, part in enumerate(parts):
        row_of_state[part.states] = row

    def make_tasks(workspace: Workspace | None, arrays: Arrays) -> list[Task]:
        fields = Contributions(
            F=arrays["F"],
            entries=entries,
            A=arrays["A"],
            theta=source.theta,
            part=row_of_state,
            out=out,
        )
        return [*source.tasks(workspace), bind(add_up_parts, fields)]

    return Computation(
        title="decompose",
        workspaces=source.workspaces,
        make_tasks=make_tasks,
        outbox=out,
        arrays=matrices,
        inbox=source.inbox(fit.T),
    )


def components_of(
    fit: Fit, parts: list[Part], columns: list[int], *, random_seed: RandomSeed, progressbar: bool
) -> xr.Dataset:
    """`decompose`, for a fit that is already open. With no parts, it gives the fitted values."""
    names = [*(part.name for part in parts), "fitted"]
    _check_names(fit, names)
    has_response = fit.observation.has_response
    computed = list(range(fit.m)) if has_response else columns
    results = memory_use.reserve(fit, memory_use.of_components(fit, len(names), len(columns)))
    computation = _adding_up(fit, parts, computed)
    run(fit, computation, results, random_seed=random_seed, progressbar=progressbar)
    values = dict(zip(names, np.split(results, len(names), axis=-1), strict=True))
    if has_response:
        values["response"] = fit.observation.response(fit, values["fitted"])
    axes = fit.time_axis | axis_of_columns(fit, computed)
    dataset = storable_dataset({name: fit.labelled(x, axes) for name, x in values.items()})
    return dataset if computed == columns else dataset.isel({fit.labels.column_dim: columns})


def decompose(
    idata: FitLike,
    *,
    effects: bool = False,
    columns: LabelChoice = None,
    model: pm.Model | None = None,
    name: str | None = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw each component's contribution to the mean of the observations.

    Parameters
    ----------
    idata, model, name, draws, random_seed, progressbar
        As for `sample_states`. One seed gives the same paths in both functions.
    effects : bool
        Give each column of a `Regression`, and each effect of `Holidays`, its own variable.
    columns : label or list of labels, optional
        Which of the data's columns to give. The default is all, and fewer take less memory.

    Returns
    -------
    xarray.Dataset
        One variable for each component, and `fitted`, their sum plus A. Each has the dimensions
        (chain, draw) and then those of the data. A general `DLM` has `fitted` alone. Where a
        regressor is missing, its component and `fitted` are NaN. With a family these are on the
        signal's scale, and `response` is the data's mean given the signal, or for `Volatility`
        their scale. With `boxcox` they are on the transformed scale, and `response` is `fitted`
        in the data's units, which is their median.

    Examples
    --------
    >>> list(dlm.decompose(idata, model=model))
    ['level', 'fitted']
    """
    fit = Fit(idata, model, name, draws)
    parts = parts_of(fit, effects=effects)
    chosen = chosen_columns(fit, columns)
    return components_of(fit, parts, chosen, random_seed=random_seed, progressbar=progressbar)
