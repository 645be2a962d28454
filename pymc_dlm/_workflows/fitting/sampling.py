"""Sampling one model. Where one of our steps updates every variable, nothing is compiled for it."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._compat import group_of
from ..._graph.operations import as_objects
from ..._graph.tracer import Examples, ValueTracer
from ..._kernels.runtime.history import evaluate_rows
from ..._kernels.runtime.jit import Array
from ..._model.arguments import whole_number
from ..._model.factors import template_of
from ..._steps.methods.base import Step


class Run(NamedTuple):
    posterior: xr.Dataset
    seconds: float  # of tuning and sampling


class _Start(Examples):
    """PyMC's default start: each variable's `initval`, or else its support point."""

    def random(self, variable: Any) -> Any:
        given = self.model.rvs_to_initial_values.get(variable)
        if given is None:
            template = template_of(self.model, variable)
            if template is None:
                return self.centre(variable)
            return template.tracer(self, variable)(template.centre)
        return np.broadcast_to(np.asarray(self(given), float), self.shape(variable))

    def point(self) -> dict[str, Array]:
        point = {}
        for variable in self.model.free_RVs:
            value, transform = self(variable), self.model.rvs_to_transforms[variable]
            if transform is not None:
                value = self.transformed(transform.forward, variable, value, variable)
            point[self.model.rvs_to_values[variable].name] = np.array(value, float)
        return point


def _posterior(model: Any, values: dict[str, Array], chains: int) -> xr.Dataset:
    """The free variables and deterministics, from draws of the value variables."""
    trace = ValueTracer(model=model)
    for variable in model.value_vars:
        trace.values[variable] = trace.tape.inputs(values[variable.name][0])
    rows = np.hstack([values[x.name].reshape(len(values[x.name]), -1) for x in model.value_vars])
    tensors = {x: as_objects(trace.stable(x)) for x in model.unobserved_RVs}
    places = {x: trace.tape.registers_of(tensor.ravel()) for x, tensor in tensors.items()}
    flat = np.concatenate(list(places.values()))
    results = np.empty((len(rows), len(flat)))
    evaluate_rows(trace.tape.code(), trace.tape.run(), rows, flat, results)
    trace.tape.callbacks.raise_pending()

    arrays, first = {}, 0
    coords: dict[str, Any] = {"chain": range(chains), "draw": range(len(rows) // chains)}
    for x, tensor in tensors.items():
        named = model.named_vars_to_dims.get(x.name) or [None] * x.ndim
        dims = [dim or f"{x.name}_dim_{i}" for i, dim in enumerate(named)]
        for dim, size in zip(dims, tensor.shape, strict=True):
            coords[dim] = pd.Index(list(model.coords.get(dim) or range(size)), tupleize_cols=False)
        draws = results[:, first : first + tensor.size].reshape(chains, -1, *tensor.shape)
        arrays[x.name] = (("chain", "draw", *dims), draws.astype(x.type.dtype))
        first += tensor.size
    return xr.Dataset(arrays, coords)


def sample(
    model: Any, step: Any, draws: int, tune: int, chains: int, rng: np.random.Generator
) -> Run:
    """Run the chains one after another. Anything but a complete step of ours goes to PyMC."""
    is_complete = isinstance(step, Step) and len(step.vars) == len(model.value_vars)
    if not is_complete or any(isinstance(x, str) for x in model.rvs_to_initial_values.values()):
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(
            draws, tune=tune, chains=chains, step=step, model=model, random_seed=rng, **options
        )
        posterior: Any = group_of(idata, "posterior")
        return Run(posterior, posterior.attrs["sampling_time"])
    point = _Start(model=model).point()
    began = time.perf_counter()
    traces = [step._run_chain(point, own, tune, draws) for own in rng.spawn(chains)]
    seconds = time.perf_counter() - began
    values = {name: np.concatenate([trace[name] for trace in traces]) for name in point}
    return Run(_posterior(model, values, chains), seconds)


def check_counts(**counts: Any) -> None:
    for name, count in counts.items():
        whole_number(count, name, least=0 if name == "tune" else 1)


def built(build: Callable[..., Any], *data: Any) -> Any:
    model = build(*data)
    if not isinstance(model, pm.Model):
        raise TypeError(f"build must return a pm.Model, but returned {model!r}.")
    return model
