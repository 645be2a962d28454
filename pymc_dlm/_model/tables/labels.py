"""The names that go with a DLM's numbers, and how they enter a model's coordinates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd
import pymc as pm

from ..._compat import FitLike
from ..._kernels.runtime.jit import Array
from .coordinates import same_labels

if TYPE_CHECKING:
    from ..multivariate.scales import ColumnScales
    from ..observations.amounts import OccurrenceModel
    from ..observations.family.bound import BoundFamily


@dataclass(frozen=True, eq=False)
class Part:
    """Where a component sits in the state, and what results need to know of it."""

    name: str
    states: slice
    regressors: tuple[Hashable, ...] | None = None  # the labels of its columns, if it has any
    # Takes the data's times and later ones, and gives the later regressors if it knows them.
    ahead: Callable[[pd.Index, pd.Index], Array | pd.DataFrame | None] | None = None
    reads_times: bool = False  # it makes its regressors from the times
    indicators: tuple[str, ...] = ()  # the names of the variables behind `include`
    # If its effects sum to zero, the last is not a state. This is that effect's label.
    remainder: str | None = None


@dataclass(frozen=True, eq=False)
class Driving:
    """Regressors that enter the states' intercept c, as those of a `VAR` do."""

    part: Part  # has their name, their labels and their later rows, but no states
    centre: Array  # (r,), which is taken from them first


@dataclass(frozen=True, eq=False)
class Labels:
    """What a DLM's axes and states are called.

    `coords` has the user's own indexes, by dimension. The model holds plain versions of them,
    without time zones or periods, which netCDF cannot store.
    """

    states: tuple[str, ...]
    parts: tuple[Part, ...] = ()
    time_varying: tuple[str, ...] = ()
    is_scalar_state: bool = False  # the path has no state axis
    batch_dims: tuple[str, ...] = ()
    time_dim: str = "time"
    column_dim: str | None = None  # None if the observations have no last axis
    state_dim: str = "state"
    coords: dict[str, pd.Index] = field(default_factory=dict)
    is_irregular: bool = False
    path: str | None = None  # the names of the variables that go with the observations
    latent: str | None = None
    family_variable: str | None = None  # for the signal of a family, the name of its observations
    bound_family: "BoundFamily | None" = None
    summary: str = ""  # what a printed model says of the DLM
    occurrence: "OccurrenceModel | None" = None  # for `Amounts` that have zeros
    # For an automatic model: takes a fit and the model, and gives the model that made the fit.
    model_of_fit: Callable[[FitLike, pm.Model], pm.Model] | None = None
    data_name: str | None = None  # for an automatic model, what the user calls the series
    factors: int = 0  # for a `DynamicFactor`, how many of the first states are its factors
    # The names of the shocks to the first states, if the model has better ones than the states'.
    shocks: tuple[str | int, ...] = ()
    # For each coarse column, by its position, the weights that it gives to lags 0, 1, ...
    coarse: dict[int, tuple[float, ...]] = field(default_factory=dict)
    driving: Driving | None = None
    scales: "ColumnScales | None" = None  # for a `DynamicFactor` or a `VAR`

    def part_of(self, state: int) -> str | None:
        """The name of the component that holds a state."""
        for part in self.parts:
            if part.states.start <= state < part.states.stop:
                return part.name
        return None


def free_dimension(model: pm.Model, wish: str, owner: str, index: pd.Index | None) -> str:
    """A name for a dimension that has these labels, and belongs to the variable `owner`.

    It is `wish`, unless the model already uses that name for something else.
    """

    def is_free(dim: str) -> bool:
        if dim in model.named_vars or dim == owner:
            return False
        if dim not in model.coords:
            return True
        existing = model.coords[dim]
        return index is not None and existing is not None and same_labels(index, pd.Index(existing))

    prefixed = f"{owner}_{wish}"
    for dim in (wish, prefixed):
        if is_free(dim):
            return dim
    # Nested models share their dimensions, and each may have a variable called `owner`.
    return model.name_for(prefixed)
