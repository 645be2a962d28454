"""One DLM of a model together with a fit: its sizes, its arrays and the labels of results."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._compat import group_of
from .._graph.memory import Memory
from .._graph.tracer import Examples
from .._kernels.runtime.jit import Array
from .._model.axes import MATRICES
from .._model.components.countries import holiday_of
from .._model.factors import Factors
from .._model.lookup import Dlm, find_dlms
from .._model.series import Arrays, Series, split_series, trace_arrays
from .._model.tables.coordinates import coordinate, same_labels
from .._model.tables.masks import unmask
from .._model.tables.spacing import check_times
from .._model.tables.times import as_times
from .draws import Draws, DrawTracer

# The number of draws from a model that has no unknowns, and so no fit.
DEFAULT_DRAWS = 1000

Axes = Mapping[str, Any]  # an index, or a bare length, by dimension


def _choose(model: Any, name: str | None) -> Dlm:
    dlms = {dlm.name: dlm for dlm in find_dlms(model)}
    if not dlms:
        raise ValueError("The model has no LocalLevel, Structural or DLM variable.")
    if name is None and len(dlms) > 1:
        raise ValueError(f"The model has several DLMs. Choose one of {list(dlms)} with name=.")
    if name is not None and name not in dlms:
        raise ValueError(f"The model has no DLM called {name!r}; it has {list(dlms)}.")
    return next(iter(dlms.values())) if name is None else dlms[name]


class Fit:
    """A DLM and the draws to work over. It holds one tape, so it serves one computation."""

    def __init__(
        self,
        idata: Any,
        model: Any,
        name: str | None,
        draws: int | None = None,
        default: int = DEFAULT_DRAWS,
    ) -> None:
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.Model):
            raise TypeError("Pass the PyMC model as model=, or call this inside `with model:`.")
        dlm = _choose(model, name)
        if idata is not None and dlm.labels.model_of_fit is not None:
            model = dlm.labels.model_of_fit(idata, model)
            dlm = _choose(model, dlm.name)
        self.idata, self.model, self.dlm = idata, model, dlm
        self.name, self.labels = self.dlm.name, self.dlm.labels
        self.draws = Draws(idata, model, draws, default)
        self.trace = DrawTracer.over(self.draws)
        self.memory, self.start = Memory(self.trace.tape), self.dlm.start
        shape = tuple(map(int, Examples(model=model).shape(self.dlm.y)))
        self.batch, (self.T, self.m), self.p = shape[:-2], shape[-2:], len(self.start)

    @cached_property
    def recorded(self) -> Array | None:
        """The data, (..., T, m), or None if the series is latent."""
        y, observer, observed = self.dlm.y, self.dlm.observer, self.model.observed_RVs
        if observer in observed:
            y = unmask(self.model.rvs_to_values[observer])
        elif self.dlm.variable not in observed:
            return None
        return np.asarray(self.trace.stable(y), float).reshape(*self.batch, self.T, self.m)

    def arrays(self, *names: str) -> Arrays:
        if "y" in names and (self.dlm.inputs.observation.suffix or self.dlm.observer is not None):
            self.require_same_data("its latent values")
        return trace_arrays(self.dlm, self.trace, names, (*self.batch, self.T, self.m))

    def series(self) -> list[Series]:
        return split_series(self.dlm, self.arrays(*MATRICES, "y"), self.start)

    def require_same_data(self, what: str) -> None:
        """Refuse a fit that records other data than the model has now."""
        group, now = group_of(self.idata, "observed_data"), self.recorded
        if now is None or group is None or self.name not in group:
            return
        then = np.asarray(group[self.name], float).ravel()
        if not np.array_equal(then, now.ravel(), equal_nan=True):
            raise ValueError(
                f"The data of {self.name!r} differ from those of the fit, so {what} would be "
                "wrong. Restore the data, or sample again."
            )

    @cached_property
    def shares_path(self) -> bool:
        """Whether any density besides the DLM's own depends on its path."""
        path, own = self.dlm.path, self.dlm.variables
        reads = {} if path is None else Factors(self.model).reads
        return any(path in variables for factor, variables in reads.items() if factor not in own)

    def _unmerged_holidays(self) -> int:
        """How many more states an old fit has, for its estimated and substituted days."""
        posterior, states = self.draws.posterior, self.labels.states
        stored = () if posterior is None else posterior.indexes.get(self.labels.state_dim, ())
        if {holiday_of(str(label)) for label in stored} != set(states):
            return 0
        return len(stored) - len(states)

    @cached_property
    def path(self) -> Array | None:
        """The fit's own draws of the path, (chain, draw, ..., T, p), if they are to be used."""
        path = self.dlm.path
        if path is None or not (self.shares_path or self.draws.has(path)):
            return None
        if extra := self._unmerged_holidays():
            if not self.shares_path:
                # The path is drawn afresh, given the fit's other variables.
                return None
            raise ValueError(
                f"The fit's path {path.name!r} has a state for each label of the holidays package, "
                "but the model has one for each holiday. Sample again, or keep the fit's states "
                f"by giving Holidays a vector W, with {extra} more entries than it has effects now."
            )
        self.require_same_data("its path")
        values = self.draws.read(path)
        values = values[..., None] if self.labels.is_scalar_state else values
        own = values.shape[2:-2]
        values = values.reshape(
            values.shape[:2] + (1,) * (len(self.batch) - len(own)) + own + (self.T, self.p)
        )
        return np.broadcast_to(values, (*values.shape[:2], *self.batch, self.T, self.p))

    def index(self, dim: str, length: int) -> pd.Index | None:
        """The user's own labels of an axis, or those that `pm.set_data` has put in their place."""
        own = self.labels.coords.get(dim)
        if dim in self.model.named_vars_to_dims.get(self.name, ()) and self.model.coords.get(dim):
            is_time = dim == self.labels.time_dim
            current = pd.Index(self.model.coords[dim])
            current = as_times(current, dim) if is_time else current
            if own is None or not same_labels(own, current):
                own = current
                if is_time:
                    check_times(own, self.labels.is_irregular, f"The coordinate {dim!r}")
        return own if own is not None and len(own) == length else None

    def _axis(self, dim: str, length: int) -> Axes:
        index = self.index(dim, length)
        return {dim: pd.RangeIndex(length) if index is None else index}

    @cached_property
    def batch_axes(self) -> Axes:
        pairs = zip(self.labels.batch_dims, self.batch, strict=True)
        return {dim: self._axis(dim, length)[dim] for dim, length in pairs}

    @cached_property
    def time_axis(self) -> Axes:
        return self._axis(self.labels.time_dim, self.T)

    @cached_property
    def column_axis(self) -> Axes:
        return {} if self.labels.column_dim is None else self._axis(self.labels.column_dim, self.m)

    @cached_property
    def state_axis(self) -> Axes:
        labels = self.labels
        return {} if labels.is_scalar_state else {labels.state_dim: pd.Index(labels.states)}

    def labelled(self, values: Array, axes: Axes, name: str | None = None) -> xr.DataArray:
        """Label results of shape (chain, draw, series, size), without copying them."""
        axes = {**self.batch_axes, **axes}
        sizes = [x if isinstance(x, int) else len(x) for x in axes.values()]
        values, dims = values.reshape(*values.shape[:2], *sizes), ("chain", "draw", *axes)
        result = xr.DataArray(values, self.draws.coords(), dims, name)
        for dim, index in axes.items():
            result = (
                result if isinstance(index, int) else result.assign_coords(coordinate(dim, index))
            )
        return result
