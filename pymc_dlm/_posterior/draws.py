"""Reading the draws of a fit, and tracing a model's expressions in terms of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from .._compat import FitLike, group_of
from .._graph.nodes import Tensor, nodes_in
from .._graph.tracer import Examples, ModelTracer
from .._kernels.runtime.jit import Array, Indices
from .._model.arguments import whole_number


def posterior_of(idata: FitLike) -> xr.Dataset | None:
    """The posterior group, checked; None if there is no fit."""
    if idata is None:
        return None
    posterior = idata if isinstance(idata, xr.Dataset) else group_of(idata, "posterior")
    if posterior is None:
        raise TypeError(
            "idata must be the result of pm.sample, with a posterior group, or a Dataset of "
            f"draws; got {type(idata).__name__} without such a group."
        )
    if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise ValueError(
            f"The fit needs at least one chain and one draw, but has sizes {dict(posterior.sizes)}."
            " Select with lists, as in .sel(chain=[0]), to keep both dimensions."
        )
    return posterior


class Draws:
    """`count` evenly spaced draws from each chain of a fit, which has `available` in each.

    With no fit, there is one chain of `default` draws. With no `count`, all draws are chosen.
    """

    def __init__(self, idata: FitLike, model: pm.Model, count: int | None, default: int) -> None:
        self.model = model
        self.posterior = posterior_of(idata)
        self.chains = 1 if self.posterior is None else self.posterior.sizes["chain"]
        self.available = default if self.posterior is None else self.posterior.sizes["draw"]
        self.count = self.available if count is None else whole_number(count, "draws")

    def rows(self, start: int, stop: int) -> Indices:
        """Where a stretch of the chosen draws lies in a chain."""
        return np.arange(start, stop) * self.available // self.count

    def all_rows(self) -> Indices:
        return self.rows(0, self.count)

    def coords(self) -> dict[str, np.ndarray]:
        """The labels of a result's chains and draws: the fit's own, unless draws are repeated."""
        coords = {"chain": np.arange(self.chains), "draw": np.arange(self.count)}
        if self.posterior is not None:
            coords["chain"] = self.posterior["chain"].to_numpy()
            if self.count <= self.available:
                coords["draw"] = self.posterior["draw"].to_numpy()[self.all_rows()]
        return coords

    def has(self, variable: TensorVariable) -> bool:
        return self.posterior is not None and variable.name in self.posterior.data_vars

    def read(self, variable: TensorVariable) -> Array:
        """All draws of a free variable, (chain, draw, ...). The result may be the fit's memory."""
        name = variable.name
        values = np.asarray(self._in_model_order(self._stored(name), name))
        shape = tuple(Examples(model=self.model).shape(variable))
        if values.shape[2:] != shape:
            raise ValueError(
                f"{name!r} has shape {values.shape[2:]} in the fit, but {shape} in the model. "
                "Pass the model that was sampled, with the data that it had then."
            )
        # The extremes show any NaN or infinity without making a copy.
        if values.size and not np.isfinite([values.min(), values.max()]).all():
            raise ValueError(f"The fit has draws of {name!r} that are not finite.")
        return values

    def _stored(self, name: str) -> xr.DataArray:
        """A variable as the fit holds it."""
        if self.posterior is None:
            raise ValueError(f"idata is None, but the model has the unknown {name!r}. Pass a fit.")
        if name not in self.posterior.data_vars:
            raise ValueError(
                f"The fit has no variable {name!r}, which the model needs; it has "
                f"{list(self.posterior.data_vars)}. Pass the model that was sampled, and do not "
                f"leave {name!r} out of var_names."
            )
        draws = self.posterior[name]
        if not {"chain", "draw"} <= set(draws.dims):
            raise ValueError(f"{name!r} needs a chain and a draw dimension; it has {draws.dims}.")
        return draws

    def _in_model_order(self, draws: xr.DataArray, name: str) -> xr.DataArray:
        """The draws with their axes and labels in the model's order, in case they were sorted."""
        dims = [dim for dim in self.model.named_vars_to_dims.get(name, ()) if dim in draws.dims]
        for dim in dims:
            stored = draws.indexes.get(dim)
            wanted = pd.Index(self.model.coords.get(dim) or ())
            if stored is not None and not stored.equals(wanted) and set(stored) == set(wanted):
                draws = draws.sel({dim: wanted.to_numpy()})
        if len(dims) == draws.ndim - 2:
            return draws.transpose("chain", "draw", *dims)
        return draws.transpose("chain", "draw", ...)


class _DrawnInput(NamedTuple):
    """A free variable on the tape."""

    nodes: Tensor
    draws: Array  # (chain, draw, ...)


class DrawTracer(ModelTracer):
    """Makes each free variable an input of the tape when an expression first needs it."""

    # Tracers make more of their own class for inner graphs, and those have no draws.
    draws: Draws | None = None
    inputs: list[_DrawnInput]

    @classmethod
    def over(cls, draws: Draws) -> "DrawTracer":
        tracer = cls(model=draws.model)
        tracer.draws = draws
        tracer.inputs = []
        return tracer

    def random(self, variable: TensorVariable) -> Tensor:
        if self.draws is None or variable not in self.draws.model.rvs_to_values:
            raise ValueError(
                f"The DLM depends on the random variable {variable}, which is not one of the "
                "model's, so the fit has no draws of it."
            )
        if variable in self.draws.model.observed_RVs:
            return self(self.draws.model.rvs_to_values[variable])
        values = self.draws.read(variable)
        nodes = self.tape.inputs(np.asarray(values[0, 0], float))
        self.inputs.append(_DrawnInput(nodes=nodes, draws=values))
        return nodes

    def places(self) -> Indices:
        """The registers of all inputs."""
        return np.array([node.index for x in self.inputs for node in nodes_in(x.nodes)], np.int64)

    def points(self, chain: int, rows: Indices) -> Array:
        """The values of all inputs at some draws, (rows, places)."""
        columns = [np.empty((len(rows), 0))]
        columns += [x.draws[chain, rows].reshape(len(rows), x.nodes.size) for x in self.inputs]
        return np.ascontiguousarray(np.concatenate(columns, axis=1), np.float64)
