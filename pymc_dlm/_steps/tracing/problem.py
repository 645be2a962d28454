"""A model as a step sees it: coordinates, series and log density terms on one tape."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform

from ..._graph.algebra import summands
from ..._graph.nodes import Node, Tape, Tensor, downstream, nodes_in, values_at
from ..._graph.pointwise import Pointwise
from ..._graph.tracer import Examples, ValueTracer
from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Array
from ..._model.axes import MATRICES
from ..._model.bounded import BoundedLogNormalRV
from ..._model.lookup import Dlm
from ..._model.ops import canonical
from ..._model.series import Series, split_series, trace_arrays
from ..kinds.signals.series import as_signals
from .densities import Densities
from .scope import RefusalError, SignalRefusalError, is_continuous


@dataclass(eq=False)
class Coordinate:
    """One number of a parameter's value variable, and what depends on it."""

    node: Node
    variable: Any
    position: int
    is_linear: bool  # the variable has no transform
    is_logged: bool
    reach: set[Node] = field(default_factory=set)
    enters: dict[Series, set[str]] = field(default_factory=dict)
    factors: set[Any] = field(default_factory=set)

    @property
    def levels_off(self) -> bool:
        """Whether it is a logarithm whose density may stay level towards zero."""
        log_normals = (pm.LogNormal.rv_type, BoundedLogNormalRV)
        return self.is_logged and not isinstance(self.variable.owner.op, log_normals)


class Problem:
    """The traced model. Its first registers hold the value variables in `layout`."""

    def __init__(self, densities: Densities) -> None:
        self.densities, self.scope, self.title = densities, densities.scope, densities.title
        model = self.model = self.scope.model
        self.tape = Tape()
        self.trace = ValueTracer(self.tape, model=model)
        examples = Examples(model=model)
        self.layout: list[tuple[str, slice, tuple[int, ...]]] = []
        self.nodes: dict[Any, Tensor] = {}
        size = 0
        for variable in densities.owned + densities.foreign:
            value, example = model.rvs_to_values[variable], examples.unconstrained(variable)
            if variable in densities.owned and value.type.dtype not in ("float64", "int64"):
                raise RefusalError(
                    f"{self.title} works in float64, but {variable} is {value.type.dtype}."
                )
            self.nodes[variable] = self.trace.values[value] = self.tape.inputs(
                example.astype(float)
            )
            self.layout.append((value.name, slice(size, size + example.size), example.shape))
            size += example.size
        self.size = size
        self.readers = {dlm: self._trace_readers(dlm, examples) for dlm in self.scope.signals}
        self.trace.shared.update(examples.shared)

        self.terms: dict[Node, list[Any]] = defaultdict(list)
        for factor in densities.factors:
            try:
                terms = summands(self.tape, densities.terms(factor, self.trace))
            except ValueError as error:
                raise RefusalError(
                    f"{self.title} cannot use the density of {factor}: {error}."
                ) from error
            self.tape.keep(terms)
            for term in terms:
                self.terms[term].append(factor)
        self.arguments = {
            dlm: trace_arrays(dlm, self.trace, (*MATRICES, "y"), self.trace.stable(dlm.y).shape)
            for dlm in self.scope.dlms
        }
        self.series: list[Series] = []
        for dlm, arrays in self.arguments.items():
            own, readers = split_series(dlm, arrays, dlm.start), self.readers.get(dlm)
            self.series += as_signals(own, list(readers.values())) if readers else own
        found = self._connect()
        self.coordinates = [c for c in found if is_continuous(c.variable)]
        self.indicators = [c for c in found if not is_continuous(c.variable)]

    def _trace_readers(self, dlm: Dlm, examples: Examples) -> dict[Any, Pointwise]:
        """From here on the tracer has zeros for the signal, which give its shape and its gaps."""
        values, registers = self.model.rvs_to_values, self.tape.constants()
        numbers = {values[x]: values_at(nodes, registers) for x, nodes in self.nodes.items()}
        x = values[dlm.variable]
        numbers[x] = self.trace.values[x] = np.zeros(examples.shape(dlm.variable))
        found = {}
        for factor, graph in self.densities.readers[dlm].items():
            try:
                found[factor] = Pointwise(graph, x, self.trace, numbers)
            except (ValueError, TypeError, NotImplementedError, RecursionError) as error:
                reason = f"{factor} does not read it point by point: {error}"
                raise SignalRefusalError(self.title, dlm, reason) from None
        return found

    def _connect(self) -> list[Coordinate]:
        readers: dict[Node, list[tuple[Series, str]]] = defaultdict(list)
        for series in self.series:
            for name, array in series.arrays.items():
                entries = set(nodes_in(array))
                self.tape.keep(entries)
                for node in entries:
                    readers[node].append((series, name))
        order = {series: i for i, series in enumerate(self.series)}
        coordinates = []
        for variable in self.scope.parameters:
            transform = self.model.rvs_to_transforms[variable]
            kind = transform is None, isinstance(transform, LogTransform)
            for position, node in enumerate(self.nodes[variable].flat):
                coordinate = Coordinate(node, variable, position, *kind, downstream([node]))
                enters = defaultdict(set)
                for dependent in coordinate.reach:
                    coordinate.factors.update(self.terms.get(dependent, ()))
                    for series, name in readers.get(dependent, ()):
                        enters[series].add(name)
                coordinate.enters = {s: enters[s] for s in sorted(enters, key=order.__getitem__)}
                coordinates.append(coordinate)
        return coordinates

    @cached_property
    def _example_registers(self) -> list[Array]:
        discrete = [x for x in self.densities.foreign if not x.type.dtype.startswith("float")]
        switches = [node for x in discrete for node in self.nodes[x].flat]
        found = [self.tape.run()]
        for value in (0.0, 1.0) if switches else ():
            # The value may lie outside the variable's support, and then it shows nothing.
            with suppress(Exception):
                found.append(self.tape.run((node, value) for node in switches))
        return found

    def examples(self, tensor: Tensor) -> Array:
        """A tensor at example points, on a new first axis.

        Discrete variables are tried at 0 and 1 too, since they may switch a variance off.
        """
        return np.stack([values_at(tensor, registers) for registers in self._example_registers])

    def example_systems(self, series: Series) -> list[System]:
        arrays = [self.examples(series.arrays[name]) for name in MATRICES]
        return [System._make([*canonical(x), series.start]) for x in zip(*arrays, strict=True)]

    def is_stale(self) -> bool:
        """Whether `pm.set_data` has replaced anything that was read."""
        for variable, value in self.trace.shared.items():
            if variable.get_value(borrow=True) is not value:
                return True
        return False
