"""One DLM of a model together with a fit: its sizes, its arrays and the labels of results."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from .._compat import FitLike, group_of
from .._graph.memory import Memory
from .._graph.nodes import Tensor
from .._graph.tracer import Examples
from .._kernels.runtime.jit import Array
from .._model.advice import Advice, Message, Remedy
from .._model.axes import MATRICES
from .._model.factors import Factors
from .._model.lookup import Dlm, find_dlms
from .._model.series import Arrays, Series, split_series, trace_arrays
from .._model.tables.coordinates import coordinate, same_labels
from .._model.tables.spacing import check_times
from .._model.tables.times import as_times
from .draws import Draws, DrawTracer
from .older_fits import has_outdated_path

# The number of draws from a model that has no unknowns, and so no fit.
DEFAULT_DRAWS = 1000

# The labels of some axes, by dimension.
AxisLabels = dict[str, pd.Index]


def _choose(model: pm.Model, name: str | None) -> Dlm:
    """The DLM of this name, or the model's only one."""
    dlms = {dlm.name: dlm for dlm in find_dlms(model)}
    if not dlms:
        raise ValueError("The model has no LocalLevel, Structural or DLM variable.")
    if name is None:
        if len(dlms) > 1:
            advice = Advice(Remedy.CHOOSE_DLM, f"Choose one of {list(dlms)} with name=.")
            raise ValueError(Message("The model has several DLMs.", advice))
        (name,) = dlms
    if name not in dlms:
        raise ValueError(f"The model has no DLM called {name!r}; it has {list(dlms)}.")
    return dlms[name]


class Fit:
    """A DLM and the draws to work over. It holds one tape, so it serves one computation.

    The data have the shape (*batch, T, m), and there are p states. `draws` is how many to use from
    each chain, and `default` how many there are if there is no fit.
    """

    def __init__(
        self,
        idata: FitLike,
        model: pm.Model | None,
        name: str | None,
        draws: int | None = None,
        default: int = DEFAULT_DRAWS,
    ) -> None:
        if model is None:
            model = pm.Model.get_context(error_if_none=False)
        if not isinstance(model, pm.Model):
            raise TypeError("Pass the PyMC model as model=, or call this inside `with model:`.")
        dlm = _choose(model, name)
        if idata is not None and dlm.labels.model_of_fit is not None:
            # An automatic model's fit may come from an earlier recipe.
            model = dlm.labels.model_of_fit(idata, model)
            dlm = _choose(model, dlm.name)
        self.idata = idata
        self.model: pm.Model = model
        self.dlm = dlm
        self.name = dlm.name
        self.labels = dlm.labels
        self.observation = dlm.observation
        self.draws = Draws(idata, model, draws, default)
        self.trace = DrawTracer.over(self.draws)
        self.memory = Memory(self.trace.tape)
        shape = tuple(map(int, Examples(model=model).shape(dlm.y)))
        self.batch = shape[:-2]
        self.T, self.m = shape[-2:]
        self.p = len(dlm.start)
        self.is_vector = bool(dlm.form.is_vector)

    # ---- Data and draws

    @cached_property
    def recorded(self) -> Array | None:
        """The data, (..., T, m), or None if the series is latent."""
        y = self.dlm.recorded(self.model)
        if y is None:
            return None
        return np.asarray(self.trace.stable(y), float).reshape(*self.batch, self.T, self.m)

    def require_recorded(self) -> Array:
        """The data, for work that cannot do without them."""
        if self.recorded is None:
            raise ValueError(f"{self.name!r} is not observed.")
        return self.recorded

    def require_same_data(self, what: str) -> None:
        """Refuse a fit that was made from other data than the model has now."""
        observed = group_of(self.idata, "observed_data")
        now = self.recorded
        if now is None or observed is None or self.name not in observed:
            return
        then = np.asarray(observed[self.name], float)
        if not np.array_equal(then.ravel(), now.ravel(), equal_nan=True):
            raise ValueError(
                f"The data of {self.name!r} differ from those of the fit, so {what} would be "
                "wrong. Restore the data, or sample again."
            )

    def draws_of(self, variable: TensorVariable) -> Array:
        """A free variable at the chosen draws, (chain, draw, ...)."""
        return self.draws.read(variable)[:, self.draws.all_rows()]

    def data_of(self, variable: TensorVariable) -> Tensor:
        """The data of an observed variable."""
        return self.trace(variable)

    def arrays(self, *names: str) -> Arrays:
        """Some of the DLM's matrices, or "y" for the data that the filter sees, on the tape."""
        if "y" in names and self.observation.has_latent_values:
            self.require_same_data("its latent values")
        return trace_arrays(self.dlm, self.trace, names, (*self.batch, self.T, self.m))

    def series(self) -> list[Series]:
        return split_series(self.dlm, self.arrays(*MATRICES, "y"), self.dlm.start)

    # ---- A path that the fit holds

    @cached_property
    def shares_path(self) -> bool:
        """Whether any density besides the DLM's own depends on its path."""
        if self.dlm.path is None:
            return False
        dlm_variables = self.dlm.variables
        return any(
            self.dlm.path in variables and factor not in dlm_variables
            for factor, variables in Factors(self.model).dependencies.items()
        )

    @cached_property
    def path(self) -> Array | None:
        """The fit's draws of the path, (chain, draw, ..., T, p); None if it is to be drawn afresh.

        A path on which another density depends cannot be drawn from the DLM alone.
        """
        path = self.dlm.path
        if path is None or not (self.shares_path or self.draws.has(path)):
            return None
        if has_outdated_path(self.draws.posterior, self.labels, is_needed=self.shares_path):
            return None
        self.require_same_data("its path")
        values = self.draws.read(path)
        if self.labels.is_scalar_state:
            values = values[..., None]
        # Series that share a path get it by broadcasting.
        shape = (*values.shape[:2], *self.batch, self.T, self.p)
        lacking_axes = tuple(range(2, 2 + len(shape) - values.ndim))
        return np.broadcast_to(np.expand_dims(values, lacking_axes), shape)

    # ---- Labels

    def index(self, dim: str, length: int) -> pd.Index | None:
        """The user's own labels of an axis, or those that `pm.set_data` has put in their place."""
        index = self.labels.coords.get(dim)
        if dim in self.model.named_vars_to_dims.get(self.name, ()) and self.model.coords.get(dim):
            is_time = dim == self.labels.time_dim
            current = pd.Index(self.model.coords[dim])
            if is_time:
                current = as_times(current, dim)
            if index is None or not same_labels(index, current):
                index = current
                if is_time:
                    check_times(index, self.labels.is_irregular, f"The coordinate {dim!r}")
        return index if index is not None and len(index) == length else None

    def _labels_or_numbers(self, dim: str, length: int) -> pd.Index:
        index = self.index(dim, length)
        return pd.RangeIndex(length) if index is None else index

    @property
    def has_labelled_times(self) -> bool:
        return self.index(self.labels.time_dim, self.T) is not None

    @cached_property
    def times(self) -> pd.Index:
        """The labels of the data's rows, or else their numbers."""
        return self._labels_or_numbers(self.labels.time_dim, self.T)

    @cached_property
    def batch_axes(self) -> AxisLabels:
        lengths = zip(self.labels.batch_dims, self.batch, strict=True)
        return {dim: self._labels_or_numbers(dim, length) for dim, length in lengths}

    @property
    def time_axis(self) -> AxisLabels:
        return {self.labels.time_dim: self.times}

    @cached_property
    def column_axis(self) -> AxisLabels:
        dim = self.labels.column_dim
        return {} if dim is None else {dim: self._labels_or_numbers(dim, self.m)}

    @cached_property
    def state_axis(self) -> AxisLabels:
        labels = self.labels
        return {} if labels.is_scalar_state else {labels.state_dim: pd.Index(labels.states)}

    def new_dim(self, wish: str) -> str:
        """The name for a result's own dimension: `wish`, unless an axis of the data has that."""
        labels = self.labels
        taken = (*labels.batch_dims, labels.time_dim, labels.column_dim)
        return f"{self.name}_{wish}" if wish in taken else wish

    def labels_at(self, position: Sequence[int], column: int | None = None) -> list[str]:
        """The labels of one series as text, and that of a column if there are several."""
        labels = [str(x[i]) for x, i in zip(self.batch_axes.values(), position, strict=True)]
        if column is not None and self.m > 1:
            labels += [str(x[column]) for x in self.column_axis.values()]
        return labels

    def labelled(
        self, values: Array, axes: Mapping[str, pd.Index | int], name: str | None = None
    ) -> xr.DataArray:
        """Label results of shape (chain, draw, series, size), without copying them.

        `axes` are those that make up the size. One that has no labels is given by its length.
        """
        axes = {**self.batch_axes, **axes}
        lengths = [x if isinstance(x, int) else len(x) for x in axes.values()]
        result = xr.DataArray(
            values.reshape(*values.shape[:2], *lengths),
            coords=self.draws.coords(),
            dims=("chain", "draw", *axes),
            name=name,
        )
        for dim, index in axes.items():
            if not isinstance(index, int):
                result = result.assign_coords(coordinate(dim, index))
        return result
