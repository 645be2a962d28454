"""The names that go with a DLM's numbers, and how they enter a model's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from .coordinates import same_labels

if TYPE_CHECKING:
    from ..observations.amounts import Occurrence


@dataclass(frozen=True, eq=False)
class Part:
    """Where a component sits in the state. `regressors` names its columns, if it has any.

    `ahead` takes the data's times and later ones, and gives the later rows if it knows them.
    """

    name: str
    states: slice
    regressors: tuple[Any, ...] | None = None
    ahead: Callable[[pd.Index, pd.Index], Any] | None = None
    reads_times: bool = False
    indicators: tuple[str, ...] = ()  # the names of the variables behind `include`
    remainder: str | None = None  # the label of minus the sum of its states, if that is an effect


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
    recorded: str | None = None  # for the signal of a family, the name of its observations
    emission: Any = None  # and their `Emission`
    summary: str = ""  # what a printed model says of the DLM
    occurrence: "Occurrence | None" = None  # for `Amounts` that have zeros
    # For an automatic model: takes a fit and the model, and gives the model that made the fit.
    model_of_fit: Callable[[Any, Any], Any] | None = None

    def part_of(self, state: int) -> str | None:
        """The name of the component that holds a state."""
        return next((p.name for p in self.parts if p.states.start <= state < p.states.stop), None)


def free_dimension(model: Any, wish: str, owner: str, index: pd.Index | None) -> str:
    """`wish`, unless the model already uses that name for something else."""
    if wish in model.named_vars or wish == owner:
        return f"{owner}_{wish}"
    if wish not in model.coords:
        return wish
    values = model.coords[wish]
    same = index is not None and values is not None and same_labels(index, pd.Index(values))
    return wish if same else f"{owner}_{wish}"
