"""A model as a step sees it: coordinates, series and log density terms on one tape."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._graph.algebra import summands
from .._graph.nodes import Node, Output, Tape, Tensor, downstream, is_symbolic, nodes_in
from .._graph.operations import as_objects, broadcast
from .._graph.tracer import Examples, ValueTracer
from .._kernels.jit import Array, Indices
from .._kernels.system import DIFFUSE, STATIONARY_VARIANCE, System
from .._kernels.tape import Op
from .._model.axes import MATRICES, batch_index, check_axes
from .._model.censoring import sides
from .._model.lookup import Dlm
from .._model.ops import canonical
from .._model.variable import setting
from .densities import Densities
from .scope import RefusalError


@dataclass(eq=False)
class Series:
    """One series of a DLM. `arrays` has y and the arguments, as numbers or nodes."""

    dlm: Dlm
    position: tuple[int, ...]
    arrays: dict[str, Tensor]
    start: Indices
    is_level: bool = False
    outputs: dict[str, Output] = field(default_factory=dict)
    censored: list[tuple[int, int, Node]] = field(default_factory=list)  # see `Censored`

    @property
    def name(self) -> str:
        return self.dlm.name + (str(list(self.position)) if self.position else "")

    @property
    def shape(self) -> tuple[int, int, int]:
        """(T, m, p)."""
        T, m = self.arrays["y"].shape
        return T, m, len(self.start)

    def system(self, registers: Array) -> System:
        return System._make([*(self.outputs[k].view(registers) for k in MATRICES), self.start])


def filter_cost(series: Iterable[Series]) -> float:
    """Rough nanoseconds for one likelihood of each. It depends on sizes alone, never on a clock."""
    return sum(
        300 + T * (3 if s.is_level else 20 * m + (2 + m) * p * p)
        for s in series
        for T, m, p in [s.shape]
    )


@dataclass(eq=False)
class Coordinate:
    """One number of a parameter's value variable, and what depends on it."""

    node: Node
    variable: Any
    position: int
    is_linear: bool  # the variable has no transform
    reach: set[Node] = field(default_factory=set)
    feeds: dict[Series, set[str]] = field(default_factory=dict)
    factors: set[Any] = field(default_factory=set)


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
            if variable in densities.owned and value.type.dtype != "float64":
                raise RefusalError(
                    f"{self.title} works in float64, but {variable} is {value.type.dtype}."
                )
            self.nodes[variable] = self.trace.values[value] = self.tape.inputs(
                example.astype(float)
            )
            self.layout.append((value.name, slice(size, size + example.size), example.shape))
            size += example.size
        self.size = size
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
        self.arguments: dict[Dlm, dict[str, Tensor]] = {}
        self.series = [series for dlm in self.scope.dlms for series in self._split(dlm)]
        self.coordinates = self._connect()

    def _split(self, dlm: Dlm) -> list[Series]:
        """The DLM's series. Those that share an argument share its array."""
        recorded = self.trace.stable(dlm.y)
        whole = {name: self.trace.stable(getattr(dlm.inputs, name)) for name in MATRICES}
        dlm.check_data(self.trace)
        whole["y"] = self.trace.stable(dlm.true_values) if dlm.is_shifted else recorded
        self.arguments[dlm], batch = whole, recorded.shape[:-2]
        start = np.array(setting(dlm.inputs, "start"))
        for name, array in whole.items():
            check_axes(dlm.name, name, array, recorded.shape, len(start))
        pieces: dict[tuple[str, tuple[int, ...]], Tensor] = {}
        found = []
        for position in np.ndindex(batch):
            arrays = {}
            for name, array in whole.items():
                key = batch_index(name, array, position)
                if (name, key) not in pieces:
                    piece = array[key]
                    pieces[name, key] = piece if nodes_in(piece) else piece.astype(np.float64)
                arrays[name] = pieces[name, key]
            found.append(Series(dlm, position, arrays, start, dlm.form.is_level))
        if dlm.excess is not None:
            side = sides(recorded, self.trace(dlm.inputs.lower), self.trace(dlm.inputs.upper))
            side = side.reshape(len(found), -1)
            for b, i, node in zip(*np.nonzero(side), self.nodes[dlm.excess], strict=True):
                found[b].censored.append((int(i), int(side[b, i]), node))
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
            is_linear = self.model.rvs_to_transforms[variable] is None
            for position, node in enumerate(self.nodes[variable].flat):
                coordinate = Coordinate(node, variable, position, is_linear, downstream([node]))
                feeds = defaultdict(set)
                for dependent in coordinate.reach:
                    coordinate.factors.update(self.terms.get(dependent, ()))
                    for series, name in readers.get(dependent, ()):
                        feeds[series].add(name)
                coordinate.feeds = {s: feeds[s] for s in sorted(feeds, key=order.__getitem__)}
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
        return np.stack([self.values(tensor, registers) for registers in self._example_registers])

    @staticmethod
    def values(tensor: Tensor, registers: Array) -> Array:
        if not is_symbolic(tensor):
            return tensor
        values = [registers[x.index] if isinstance(x, Node) else x for x in tensor.ravel().tolist()]
        return np.array(values, np.float64).reshape(tensor.shape)

    def example_systems(self, series: Series) -> list[System]:
        arrays = [self.examples(series.arrays[name]) for name in MATRICES]
        return [System._make([*canonical(x), series.start]) for x in zip(*arrays, strict=True)]

    def lay_out(self) -> None:
        """Give each series' arrays their place in the registers."""
        shared: dict[int, Output] = {}
        for series in self.series:
            arrays = series.arrays
            if series.is_level:
                values = [as_objects(arrays[name]).item() for name in ("V", "W", "m0", "C0")]
                values[3] = np.inf if series.start[0] == DIFFUSE else values[3]
                y, A = arrays["y"][:, 0], arrays["A"][:, 0]
                symbolic = is_symbolic(y) or is_symbolic(A)
                y = broadcast(partial(self.tape.apply, Op.SUB), y, A) if symbolic else y - A
                series.outputs = {
                    "parameters": self.tape.output(np.array(values, object)),
                    "y": self.tape.output(y),
                }
                continue
            for name, array in arrays.items():
                # The kernels write a stationary start into m0 and C0, so those are not shared.
                if name in ("m0", "C0") and (series.start >= STATIONARY_VARIANCE).any():
                    series.outputs[name] = self.tape.output(array)
                else:
                    if id(array) not in shared:
                        shared[id(array)] = self.tape.output(array)
                    series.outputs[name] = shared[id(array)]

    def is_stale(self) -> bool:
        """Whether `pm.set_data` has replaced anything that was read."""
        for variable, value in self.trace.shared.items():
            if variable.get_value(borrow=True) is not value:
                return True
        return False
