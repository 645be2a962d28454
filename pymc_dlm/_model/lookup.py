"""Finding the DLMs of a model again, for the steps and for work after the fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .._graph.tracer import Examples, Tracer, is_fixed
from .._kernels.kalman.batch import GIVEN_PATH, PATH
from .._kernels.runtime.jit import Indices
from .observations.family.observation import FamilyObservation
from .observations.protocol import Observation
from .tables.coordinates import same_labels
from .tables.labels import Labels
from .tables.masks import unmask
from .variable import Form, Inputs, SeriesRV, form_of, inputs_of, matching_data, setting

# In a DLM with a path, these inputs are the path's, and the observations have constants for them.
_INPUTS_OF_PATH = ("G", "W", "m0", "C0", "c", "states")


@dataclass(frozen=True, eq=False, kw_only=True)
class Dlm:
    """One DLM, put together from its variables. Its expressions are in the model's random ones."""

    variable: TensorVariable  # the observations, or the signal if there is a family
    path: TensorVariable | None  # the states, if they are a variable of the model
    latent: TensorVariable | None  # the observation's own unknowns, such as censored values
    family_variable: TensorVariable | None  # the observations, if there is a family
    inputs: Inputs  # with the whole system, whether or not there is a path
    y: TensorVariable  # (..., T, m) the data of `variable`, or itself if it is not observed
    form: Form
    labels: Labels

    @property
    def name(self) -> str:
        """The name that the user gave."""
        named = self.variable if self.family_variable is None else self.family_variable
        return named.name

    @cached_property
    def start(self) -> Indices:
        """The kind of start of each state."""
        return np.array(setting(self.inputs, "start"))

    @property
    def variables(self) -> list[TensorVariable]:
        """The variables whose joint density is the Gaussian model's."""
        return [x for x in (self.variable, self.path, self.latent) if x is not None]

    @property
    def seen(self) -> TensorVariable:
        """The Gaussian data that the filter sees."""
        return self.inputs.observation.seen(self.y)

    @cached_property
    def observation(self) -> Observation:
        """How the user's data relate to the DLM's values."""
        family = self.labels.bound_family
        if family is None or self.family_variable is None:
            return self.inputs.observation
        return FamilyObservation(family, self.variable, self.seen)

    def recorded(self, model: pm.Model) -> TensorVariable | None:
        """The user's data, which may lack the last axis; None if the series is latent."""
        if self.family_variable in model.observed_RVs:
            return unmask(model.rvs_to_values[self.family_variable])
        return self.y if self.variable in model.observed_RVs else None

    def check_data(self, trace: Tracer) -> None:
        """Refuse data that the model's other variables were not made for, or warn of them."""
        checked = matching_data(self.y, self.inputs)
        if checked is not self.y:
            trace(checked)
        if self.labels.scales is not None and is_fixed(self.y):
            self.labels.scales.warn_if_unsuited(self.name, Examples()(self.y))


def _is_series(variable: TensorVariable | None) -> bool:
    if variable is None or variable.owner is None:
        return False
    return isinstance(variable.owner.op, SeriesRV)


def _check_times(model: pm.Model, variable: TensorVariable, labels: Labels) -> None:
    """Refuse new times for a DLM that has a component which was made from the old ones."""
    dated = [part.name for part in labels.parts if part.reads_times]
    then = labels.coords.get(labels.time_dim)
    now = model.coords.get(labels.time_dim)
    if dated and then is not None and now is not None and not same_labels(then, pd.Index(now)):
        raise ValueError(
            f"The times of {variable} have changed, but its component {dated[0]!r} was made "
            "from the old ones. Build a new model."
        )


def _named(model: pm.Model, name: str | None, among: list[TensorVariable]) -> TensorVariable | None:
    """The variable of this name, if it is still one of these. `pm.do` may have replaced it."""
    variable = model.named_vars.get(name)
    return variable if variable in among else None


def _dlm_of(model: pm.Model, variable: TensorVariable) -> Dlm | None:
    """The DLM of a series variable; None if that is a path, or its path is no longer free."""
    inputs = inputs_of(variable)
    form = form_of(inputs)
    labels = variable.owner.op.labels
    path = model.named_vars.get(labels.path)
    if form.role == PATH:
        return None
    if form.role == GIVEN_PATH:
        if not (_is_series(path) and path in model.free_RVs):
            return None
        of_path = inputs_of(path)
        inputs = inputs._replace(**{name: getattr(of_path, name) for name in _INPUTS_OF_PATH})
    _check_times(model, variable, labels)
    y = unmask(model.rvs_to_values[variable]) if variable in model.observed_RVs else variable
    return Dlm(
        variable=variable,
        path=path,
        latent=_named(model, labels.latent, among=model.free_RVs),
        family_variable=_named(model, labels.family_variable, among=model.basic_RVs),
        inputs=inputs,
        y=pt.shape_padright(y) if form.is_vector else y,
        form=form,
        labels=labels,
    )


def find_dlms(model: pm.Model) -> list[Dlm]:
    """The model's DLMs. One whose path was fixed or observed is no longer a DLM."""
    dlms = [_dlm_of(model, variable) for variable in model.basic_RVs if _is_series(variable)]
    return [dlm for dlm in dlms if dlm is not None]
