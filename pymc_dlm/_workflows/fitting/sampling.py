"""Sampling one model. Where one of our steps updates every variable, nothing is compiled for it."""

import time
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.tensor import TensorVariable

from ..._compat import group_of
from ..._graph.operations import as_objects
from ..._graph.tracer import Examples, ValueTracer
from ..._kernels.runtime.history import evaluate_rows
from ..._kernels.runtime.jit import Array
from ..._model.factors import template_of
from ..._steps.methods.base import Step
from ..._types import Point

# What `pm.sample` takes as `step`.
StepMethods: TypeAlias = BlockedStep | CompoundStep | Sequence[BlockedStep]


class TimedPosterior(NamedTuple):
    posterior: xr.Dataset
    seconds: float  # of tuning and sampling


class _InitialValues(Examples):
    """PyMC's default start: each variable's `initval`, or else its support point."""

    def random(self, variable: TensorVariable) -> np.ndarray:
        given = self.model.rvs_to_initial_values.get(variable)
        if given is not None:
            return np.broadcast_to(np.asarray(self(given), float), self.shape(variable))
        template = template_of(self.model, variable)
        if template is None:
            return self.centre(variable)
        return template.tracer(self, variable)(template.centre)

    def point(self) -> Point:
        """The start on the sampler's unconstrained scale."""
        point = {}
        for variable in self.model.free_RVs:
            value = self(variable)
            transform = self.model.rvs_to_transforms[variable]
            if transform is not None:
                value = self.transformed(transform.forward, variable, value, variable)
            point[self.model.rvs_to_values[variable].name] = np.array(value, float)
        return point


def _unobserved_draws(model: pm.Model, values: dict[str, Array]) -> dict[TensorVariable, Array]:
    """The free variables and deterministics, (n, ...), from n draws of the value variables."""
    tracer = ValueTracer(model=model)
    tape = tracer.tape
    inputs = []
    for variable in model.value_vars:
        draws = values[variable.name]
        tracer.values[variable] = tape.inputs(draws[0])
        inputs.append(draws.reshape(len(draws), -1))
    rows = np.hstack(inputs)

    traced = {x: as_objects(tracer.stable(x)) for x in model.unobserved_RVs}
    registers = np.concatenate([tape.registers_of(tensor.ravel()) for tensor in traced.values()])
    results = np.empty((len(rows), len(registers)))
    evaluate_rows(tape.code(), tape.run(), rows, registers, results)
    tape.callbacks.raise_pending()

    by_variable = {}
    first = 0
    for variable, tensor in traced.items():
        columns = results[:, first : first + tensor.size]
        by_variable[variable] = columns.reshape(len(rows), *tensor.shape)
        first += tensor.size
    return by_variable


def _as_posterior(
    model: pm.Model, by_variable: dict[TensorVariable, Array], chains: int, draws: int
) -> xr.Dataset:
    """Split each variable's draws into chains, and label them as `pm.sample` would."""
    arrays = {}
    coords: dict[str, range | pd.Index] = {"chain": range(chains), "draw": range(draws)}
    for variable, values in by_variable.items():
        shape = values.shape[1:]
        named_dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        dims = [dim or f"{variable.name}_dim_{i}" for i, dim in enumerate(named_dims)]
        for dim, size in zip(dims, shape, strict=True):
            labels = model.coords.get(dim) or range(size)
            coords[dim] = pd.Index(list(labels), tupleize_cols=False)
        by_chain = values.reshape(chains, draws, *shape).astype(variable.type.dtype)
        arrays[variable.name] = (("chain", "draw", *dims), by_chain)
    return xr.Dataset(arrays, coords)


def _runs_alone(step: StepMethods, model: pm.Model) -> TypeGuard[Step]:
    """Whether a step is one of ours that updates every variable, from a start that we can find."""
    if not isinstance(step, Step) or len(step.vars) != len(model.value_vars):
        return False
    # Only PyMC can follow an `initval` such as "prior".
    return not any(isinstance(x, str) for x in model.rvs_to_initial_values.values())


def sample(
    model: pm.Model, step: StepMethods, draws: int, tune: int, chains: int, rng: np.random.Generator
) -> TimedPosterior:
    """Run the chains one after another, through `pm.sample` only if the step needs that."""
    if not _runs_alone(step, model):
        idata = pm.sample(
            draws,
            tune=tune,
            chains=chains,
            step=step,
            model=model,
            random_seed=rng,
            cores=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        posterior = group_of(idata, "posterior")
        assert posterior is not None
        return TimedPosterior(posterior=posterior, seconds=posterior.attrs["sampling_time"])

    point = _InitialValues(model=model).point()
    began = time.perf_counter()
    traces = [step._run_chain(point, chain_rng, tune, draws) for chain_rng in rng.spawn(chains)]
    seconds = time.perf_counter() - began
    values = {name: np.concatenate([trace[name] for trace in traces]) for name in point}
    posterior = _as_posterior(model, _unobserved_draws(model, values), chains, draws)
    return TimedPosterior(posterior=posterior, seconds=seconds)
