"""Reading the draws of a fit, and tracing a model's expressions in terms of them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import group_of
from .._graph.nodes import Tensor, nodes_in
from .._graph.tracer import Examples, ModelTracer
from .._kernels.runtime.jit import Array, Indices
from .._model.arguments import whole_number


def posterior_of(idata: Any) -> xr.Dataset | None:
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
    """`count` evenly spaced draws from each chain, or `default` of them if there is no fit."""

    def __init__(self, idata: Any, model: Any, count: int | None, default: int) -> None:
        self.model, self.posterior = model, posterior_of(idata)
        sizes: Any = {"chain": 1, "draw": default}
        sizes = sizes if self.posterior is None else self.posterior.sizes
        self.chains, self.available = sizes["chain"], sizes["draw"]
        self.count = self.available if count is None else whole_number(count, "draws")

    def rows(self, start: int, stop: int) -> Indices:
        """Where a stretch of the chosen draws lies in a chain."""
        return np.arange(start, stop) * self.available // self.count

    def coords(self) -> dict[str, Any]:
        coords = {"chain": np.arange(self.chains), "draw": np.arange(self.count)}
        if self.posterior is not None:
            coords["chain"] = self.posterior["chain"].to_numpy()
            if self.count <= self.available:
                coords["draw"] = self.posterior["draw"].to_numpy()[self.rows(0, self.count)]
        return coords

    def has(self, variable: Any) -> bool:
        return self.posterior is not None and variable.name in self.posterior.data_vars

    def read(self, variable: Any) -> Array:
        """All draws of a free variable, (chain, draw, ...). The result may be the fit's memory."""
        name = variable.name
        if self.posterior is None:
            raise ValueError(f"idata is None, but the model has the unknown {name!r}. Pass a fit.")
        if not self.has(variable):
            raise ValueError(
                f"The fit has no variable {name!r}, which the model needs; it has "
                f"{list(self.posterior.data_vars)}. Pass the model that was sampled, and do not "
                f"leave {name!r} out of var_names."
            )
        draws = self.posterior[name]
        if not {"chain", "draw"} <= set(draws.dims):
            raise ValueError(f"{name!r} needs a chain and a draw dimension; it has {draws.dims}.")
        dims = [d for d in self.model.named_vars_to_dims.get(name, ()) if d in draws.dims]
        for dim in dims:
            own, wanted = draws.indexes.get(dim), pd.Index(self.model.coords.get(dim) or ())
            if own is not None and not own.equals(wanted) and set(own) == set(wanted):
                draws = draws.sel({dim: wanted.to_numpy()})
        order = dims if len(dims) == draws.ndim - 2 else [...]
        values = np.asarray(draws.transpose("chain", "draw", *order))
        shape = tuple(Examples(model=self.model).shape(variable))
        if values.shape[2:] != shape:
            raise ValueError(
                f"{name!r} has shape {values.shape[2:]} in the fit, but {shape} in the model. "
                "Pass the model that was sampled, with the data that it had then."
            )
        if values.size and not np.isfinite([values.min(), values.max()]).all():
            raise ValueError(f"The fit has draws of {name!r} that are not finite.")
        return values


class DrawTracer(ModelTracer):
    """Makes each free variable an input of the tape when an expression first needs it."""

    draws: Draws | None = None
    inputs: list[tuple[Tensor, Array]]  # nodes, and the draws that they stand for

    @classmethod
    def over(cls, draws: Draws) -> "DrawTracer":
        tracer = cls(model=draws.model)
        tracer.draws, tracer.inputs = draws, []
        return tracer

    def random(self, variable: Any) -> Any:
        if self.draws is None or variable not in self.draws.model.rvs_to_values:
            raise ValueError(
                f"The DLM depends on the random variable {variable}, which is not one of the "
                "model's, so the fit has no draws of it."
            )
        if variable in self.draws.model.observed_RVs:
            return self(self.draws.model.rvs_to_values[variable])
        values = self.draws.read(variable)
        nodes = self.tape.inputs(np.asarray(values[0, 0], float))
        self.inputs.append((nodes, values))
        return nodes

    def places(self) -> Indices:
        """The registers of all inputs."""
        return np.array([n.index for nodes, _ in self.inputs for n in nodes_in(nodes)], np.int64)

    def points(self, chain: int, rows: Indices) -> Array:
        """Their values at some draws, (rows, places)."""
        columns = [x[chain, rows].reshape(len(rows), nodes.size) for nodes, x in self.inputs]
        points = np.concatenate([np.empty((len(rows), 0)), *columns], axis=1)
        return np.ascontiguousarray(points, np.float64)
