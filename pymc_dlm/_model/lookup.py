"""Finding the DLMs of a model again, for the steps and for work after the fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from .._graph.tracer import Tracer
from .._kernels.kalman.batch import GIVEN_PATH, PATH
from .._kernels.runtime.jit import Indices
from .tables.coordinates import same_labels
from .tables.labels import Labels
from .tables.masks import unmask
from .variable import Form, Inputs, SeriesRV, form_of, inputs_of, matching_data, setting


@dataclass(frozen=True, eq=False)
class Dlm:
    """One DLM, put together from its variables. Its expressions are in the model's random ones."""

    variable: Any
    path: Any | None
    latent: Any | None
    inputs: Inputs  # with the whole system, whether or not there is a path
    y: Any  # (..., T, m) as recorded
    form: Form
    labels: Labels
    observer: Any | None = None  # the observations, if the DLM is the signal of a family

    @property
    def name(self) -> str:
        return (self.variable if self.observer is None else self.observer).name

    @cached_property
    def start(self) -> Indices:
        return np.array(setting(self.inputs, "start"))

    @property
    def variables(self) -> list[Any]:
        return [x for x in (self.variable, self.path, self.latent) if x is not None]

    @property
    def seen(self) -> Any:
        """The Gaussian data that the filter sees."""
        return self.inputs.observation.seen(self.y)

    def check_data(self, trace: Tracer) -> None:
        """Refuse data that the model's other variables were not made for."""
        if (checked := matching_data(self.y, self.inputs)) is not self.y:
            trace(checked)


def _is_series(variable: Any) -> bool:
    return variable is not None and variable.owner and isinstance(variable.owner.op, SeriesRV)


def _check_times(model: Any, variable: Any, labels: Labels) -> None:
    then, now = labels.coords.get(labels.time_dim), model.coords.get(labels.time_dim)
    for part in labels.parts if then is not None and now is not None else ():
        if part.reads_times and not same_labels(then, pd.Index(now)):
            raise ValueError(
                f"The times of {variable} have changed, but its component {part.name!r} was made "
                "from the old ones. Build a new model."
            )


def find_dlms(model: Any) -> list[Dlm]:
    """The model's DLMs. One whose path was fixed or observed is no longer a DLM."""
    found = []
    for variable in filter(_is_series, model.basic_RVs):
        inputs, labels = inputs_of(variable), variable.owner.op.labels
        form = form_of(inputs)
        path, latent = (model.named_vars.get(name) for name in (labels.path, labels.latent))
        if form.role == PATH:
            continue
        if form.role == GIVEN_PATH:
            if not (_is_series(path) and path in model.free_RVs):
                continue
            of_path = inputs_of(path)._asdict()
            inputs = inputs._replace(
                **{k: of_path[k] for k in ("G", "W", "m0", "C0", "c", "states")}
            )
        latent = latent if latent in model.free_RVs else None
        y = unmask(model.rvs_to_values[variable]) if variable in model.observed_RVs else variable
        y = pt.shape_padright(y) if form.is_vector else y
        observer = model.named_vars.get(labels.recorded)
        observer = observer if observer in model.basic_RVs else None
        _check_times(model, variable, labels)
        found.append(Dlm(variable, path, latent, inputs, y, form, labels, observer))
    return found
