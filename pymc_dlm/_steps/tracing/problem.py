"""A model as a step sees it: coordinates, series and log density terms on one tape."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from ..._graph.algebra import summands
from ..._graph.nodes import Node, Tape, Tensor, downstream, in_order, nodes_in, values_at
from ..._graph.tracer import Examples, ValueTracer
from ..._kernels.kalman.system import System
from ..._kernels.runtime.jit import Array
from ..._model.axes import MATRICES
from ..._model.bounded import BoundedLogNormalRV
from ..._model.lookup import Dlm
from ..._model.ops import canonical
from ..._model.series import Arrays, Series, split_series, trace_arrays
from ..._model.workspaces import Workspace
from ..kinds.protocol import Claim
from ..refusals import RefusalError
from .densities import Densities
from .scope import is_continuous


@dataclass(eq=False, kw_only=True)
class Coordinate:
    """One number of a parameter, on PyMC's unconstrained scale, and what depends on it.

    Attributes
    ----------
    node
        The input of the tape that holds it.
    variable, position
        The parameter, and the coordinate's place in its raveled value variable.
    is_linear, is_logged
        Whether the parameter has no transform, and whether it has the log transform.
    varying
        The nodes that depended on any coordinate when the model was traced.
    enters
        The series that depend on it, each with the names of the arrays that do, such as "V".
    factors
        The random variables and potentials whose terms on the tape depend on it.
    """

    node: Node
    variable: TensorVariable
    position: int
    is_linear: bool
    is_logged: bool
    varying: set[Node] = field(repr=False)
    enters: dict[Series, set[str]] = field(default_factory=dict)
    factors: set[TensorVariable] = field(default_factory=set)

    @cached_property
    def reach(self) -> set[Node]:
        """Every node that depends on it, but for those that were kept after tracing."""
        return downstream([self.node]) & self.varying

    @property
    def is_hyperparameter(self) -> bool:
        """Whether it enters no series, but only the priors of other parameters."""
        return not self.enters

    @property
    def levels_off(self) -> bool:
        """Whether it is the log of a variable whose density may stay positive at zero."""
        log_normals = (pm.LogNormal.rv_type, BoundedLogNormalRV)
        return self.is_logged and not isinstance(self.variable.owner.op, log_normals)


# What a node can be part of: a factor's log density, or one array of a series.
_Use: TypeAlias = TensorVariable | tuple[Series, str]


class Slot(NamedTuple):
    """Where the registers hold one variable of a point."""

    name: str
    registers: slice
    shape: tuple[int, ...]
    dtype: str


class Problem:
    """The traced model. It is made again whenever the model's data change.

    Attributes
    ----------
    seeks_best_mode
        The step's argument `best_mode`.
    layout, size
        The first `size` registers hold the variables in `layout`, with the step's own first.
    nodes
        For each of those variables, the inputs of the tape that stand for its value variable.
    kinds
        An instance of each kind of special variable that the step can use.
    terms
        The nodes that add up to the log density besides the DLMs', each with its factors.
    arguments
        Each DLM's data and matrices, with their batch axes.
    series
        All series of all DLMs.
    coordinates, discrete_coordinates
        Those of the continuous parameters, and those of the discrete ones.
    """

    def __init__(self, densities: Densities, *, seeks_best_mode: bool = False) -> None:
        self.densities = densities
        self.seeks_best_mode = seeks_best_mode
        self.scope = densities.scope
        self.title = densities.title
        self.model = self.scope.model
        self.tape = Tape()
        self.trace = ValueTracer(self.tape, model=self.model)
        self.kinds = [kind(self, claims) for kind, claims in self.scope.claims.items()]

        examples = Examples(model=self.model)
        self.layout: list[Slot] = []
        self.size = 0
        self.nodes: dict[TensorVariable, Tensor] = {}
        for variable in densities.updated + densities.fixed:
            self._add_input(variable, examples.unconstrained(variable))
        for kind in self.kinds:
            kind.trace(examples)
        self.trace.shared.update(examples.shared)

        self.terms = self._trace_terms()
        self.arguments = {dlm: self._trace_arguments(dlm) for dlm in self.scope.dlms}
        self._series_by_dlm = {dlm: self._split(dlm) for dlm in self.scope.dlms}
        self.series = [x for of_dlm in self._series_by_dlm.values() for x in of_dlm]

        coordinates = self._find_coordinates()
        self.coordinates = [c for c in coordinates if is_continuous(c.variable)]
        self.discrete_coordinates = [c for c in coordinates if not is_continuous(c.variable)]

    def _add_input(self, variable: TensorVariable, example: Array) -> None:
        value_variable = self.model.rvs_to_values[variable]
        dtype = value_variable.type.dtype
        if variable in self.densities.updated and dtype not in ("float64", "int64"):
            raise RefusalError(f"{self.title} works in float64, but {variable} is {dtype}.")
        nodes = self.tape.inputs(example.astype(float))
        self.nodes[variable] = nodes
        self.trace.values[value_variable] = nodes
        slot = Slot(
            name=value_variable.name,
            registers=slice(self.size, self.size + example.size),
            shape=example.shape,
            dtype=variable.type.dtype,
        )
        self.layout.append(slot)
        self.size += example.size

    def _trace_terms(self) -> dict[Node, list[TensorVariable]]:
        factors_of: dict[Node, list[TensorVariable]] = defaultdict(list)
        for factor in self.densities.factors:
            try:
                terms = summands(self.tape, self.densities.terms(factor, self.trace))
            except ValueError as error:
                raise RefusalError(
                    f"{self.title} cannot use the density of {factor}: {error}."
                ) from error
            self.tape.keep(terms)
            for term in terms:
                factors_of[term].append(factor)
        return factors_of

    def _trace_arguments(self, dlm: Dlm) -> Arrays:
        shape = self.trace.stable(dlm.y).shape
        return trace_arrays(dlm, self.trace, (*MATRICES, "y"), shape)

    def _split(self, dlm: Dlm) -> Sequence[Series]:
        series: Sequence[Series] = split_series(dlm, self.arguments[dlm], dlm.start)
        for kind in self.kinds:
            series = kind.adapt_series(dlm, series)
        return series

    def _arrays_by_node(self) -> dict[Node, list[tuple[Series, str]]]:
        """For each node that is an entry of some arrays: their series and their names."""
        arrays = defaultdict(list)
        for series in self.series:
            for name, array in series.arrays.items():
                entries = set(nodes_in(array))
                self.tape.keep(entries)
                for node in entries:
                    arrays[node].append((series, name))
        return arrays

    def _uses_by_node(
        self, nodes: set[Node], arrays_by_node: Mapping[Node, list[tuple[Series, str]]]
    ) -> dict[Node, frozenset[_Use]]:
        """The factors and arrays that depend on each node. `nodes` includes all their users.

        One backward pass serves all coordinates, of which a covariance's share most of their reach.
        """
        uses: dict[Node, frozenset[_Use]] = {}
        for node in reversed(in_order(nodes)):
            own = [*self.terms.get(node, ()), *arrays_by_node.get(node, ())]
            if not own and len(node.users) == 1:
                uses[node] = uses[node.users[0]]
            else:
                uses[node] = frozenset(own).union(*{uses[user] for user in node.users})
        return uses

    def _find_coordinates(self) -> list[Coordinate]:
        arrays_by_node = self._arrays_by_node()
        varying = downstream(node for x in self.scope.parameters for node in self.nodes[x].flat)
        uses = self._uses_by_node(varying, arrays_by_node)
        order = {series: i for i, series in enumerate(self.series)}
        coordinates = []
        for variable in self.scope.parameters:
            transform = self.model.rvs_to_transforms[variable]
            for position, node in enumerate(self.nodes[variable].flat):
                coordinate = Coordinate(
                    node=node,
                    variable=variable,
                    position=position,
                    is_linear=transform is None,
                    is_logged=isinstance(transform, LogTransform),
                    varying=varying,
                )
                entered = defaultdict(set)
                for use in uses[node]:
                    if isinstance(use, tuple):
                        series, name = use
                        entered[series].add(name)
                    else:
                        coordinate.factors.add(use)
                # A set's order differs between runs, and a seed must give the same chain.
                coordinate.enters = {x: entered[x] for x in sorted(entered, key=order.__getitem__)}
                coordinates.append(coordinate)
        return coordinates

    def series_of(self, dlm: Dlm) -> Sequence[Series]:
        return self._series_by_dlm[dlm]

    def discrete_coordinates_of(self, claims: Sequence[Claim]) -> list[Coordinate]:
        """Those of the discrete variables in some claims."""
        variables = {x for claim in claims for x in claim.discrete}
        return [c for c in self.discrete_coordinates if c.variable in variables]

    @cached_property
    def special_workspaces(self) -> dict[Series, type[Workspace]]:
        """The series whose likelihood a kind computes, each with its type of workspace."""
        types: dict[Series, type[Workspace]] = {}
        for kind in self.kinds:
            types.update(kind.workspace_types())
        return types

    def is_gaussian(self, series: Series) -> bool:
        """Whether the Kalman filter gives the series' likelihood."""
        return series not in self.special_workspaces

    def registers_at(self, values: Mapping[TensorVariable, Array]) -> Array:
        """New registers, given each free variable on the unconstrained scale."""
        inputs: list[tuple[Node, float]] = []
        for variable, nodes in self.nodes.items():
            inputs += zip(nodes.flat, values[variable].flat, strict=True)
        return self.tape.run(inputs)

    @cached_property
    def _example_registers(self) -> list[Array]:
        discrete = [x for x in self.densities.fixed if not is_continuous(x)]
        switches = [node for x in discrete for node in self.nodes[x].flat]
        examples = [self.tape.run()]
        if switches:
            for value in (0.0, 1.0):
                # The value may lie outside the variable's support, and then it shows nothing.
                with suppress(Exception):
                    examples.append(self.tape.run((node, value) for node in switches))
        return examples

    def examples(self, tensor: Tensor) -> Array:
        """A tensor at example points, on a new first axis.

        Discrete variables are tried at 0 and 1 too, since they may switch a variance off.
        """
        return np.stack([values_at(tensor, registers) for registers in self._example_registers])

    def example_systems(self, series: Series) -> list[System]:
        """A series' matrices at each example point."""
        arrays = [self.examples(series.arrays[name]) for name in MATRICES]
        return [System._make([*canonical(x), series.start]) for x in zip(*arrays, strict=True)]

    @property
    def has_mutable_data(self) -> bool:
        """Whether `pm.set_data` could change anything that was traced."""
        return bool(self.trace.shared)

    def is_stale(self) -> bool:
        """Whether `pm.set_data` has replaced anything that was traced."""
        for variable, value in self.trace.shared.items():
            if variable.get_value(borrow=True) is not value:
                return True
        return False
