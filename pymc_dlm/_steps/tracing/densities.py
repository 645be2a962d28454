"""The densities that a step needs besides the DLMs' own, as PyTensor graphs."""

from collections.abc import Mapping
from typing import NamedTuple

from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..._graph.fallback import Deferred
from ..._graph.nodes import Value
from ..._graph.tracer import Tracer, is_generator
from ..._model.axes import MATRICES
from ..._model.factors import parents, variables_in
from ..._model.lookup import Dlm
from ..refusals import RefusalError
from .scope import Scope


class Untraced(NamedTuple):
    """A factor whose traced form failed the audit, so that PyMC's own function evaluates it."""

    graph: TensorVariable  # PyMC's log density
    fault: str  # what the audit found, for the log


def arguments_of(dlm: Dlm) -> list[TensorVariable]:
    """A DLM's data and its matrices."""
    return [dlm.y, *(getattr(dlm.inputs, name) for name in MATRICES)]


class Densities:
    """What a `Problem` is traced from. It holds no data, so it outlasts `pm.set_data`.

    Attributes
    ----------
    factors
        The random variables and potentials whose log densities go on the tape.
    updated
        The step's own variables that are inputs of the tape.
    fixed
        The other inputs: variables that other steps update, and on which this one conditions.
    """

    def __init__(
        self, scope: Scope, title: str, untraced: Mapping[TensorVariable, Untraced] | None = None
    ) -> None:
        self.scope = scope
        self.title = title
        self.untraced = untraced or {}
        self.factors = list(dict.fromkeys([*scope.other_factors(title), *self.untraced]))
        self.updated = scope.in_registers
        self.fixed = self._find_fixed()

        with_graphs = [x for x in self.factors if x in scope.factors.graphs]
        traced = [x for x in with_graphs if x not in self.untraced]
        for factor in [*traced, *scope.claimed_factors]:
            self._check_not_random(factor)
        self._graphs = scope.factors.stable(traced)

    def _find_fixed(self) -> list[TensorVariable]:
        scope = self.scope
        arguments = [x for dlm in scope.dlms for x in arguments_of(dlm)]
        needed = set(parents(scope.model, arguments))
        for factor in [*self.factors, *scope.claimed_factors]:
            if factor in self.untraced:
                dependencies = variables_in(scope.model, self.untraced[factor].graph)
                scope.check_free_of_latent(self.title, factor, dependencies)
            else:
                dependencies = scope.factors.dependencies[factor]
            needed.update(dependencies)
        needed.difference_update(scope.variables)
        return [x for x in scope.model.free_RVs if x in needed]

    def _check_not_random(self, factor: TensorVariable) -> None:
        graph = self.scope.factors.graphs[factor]
        if any(map(is_generator, ancestors([graph]))):
            raise RefusalError(
                f"{self.title} cannot use the density of {factor}, because it is itself random, as "
                "with pm.Minibatch or pm.Simulator. Use all the data, or use pm.fit or "
                "pm.sample_smc."
            )

    def terms(self, factor: TensorVariable, trace: Tracer) -> list[Value]:
        """Values that add up to a factor's log density. `trace` knows the value variables."""
        model = self.scope.model
        if factor in self.untraced:
            graph = self.untraced[factor].graph
            value_variables = [model.rvs_to_values[x] for x in variables_in(model, graph)]
            inputs = {x: trace(x) for x in value_variables}
            call = Deferred(graph, inputs, f"the density of {factor}")
            return [call.settle(trace.tape).item()]
        if factor in self._graphs:
            return trace.terms(self._graphs[factor])
        template = self.scope.factors.templates[factor]
        tracer = template.tracer(trace, factor, trace(model.rvs_to_values[factor]))
        return tracer.terms(template.logp)
