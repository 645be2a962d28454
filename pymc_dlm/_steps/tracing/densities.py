"""The densities that a step needs besides the DLMs' own."""

from typing import Any, NamedTuple

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..._graph.fallback import Deferred
from ..._graph.nodes import Value
from ..._graph.pointwise import without_sum
from ..._graph.rewriting import stabilised
from ..._graph.tracer import Tracer, is_generator
from ..._model.factors import parents, variables_in
from .scope import RefusalError, Scope, check_reader, other_factors


class Untraced(NamedTuple):
    """PyMC's own graph of a factor, and what the audit found of our compiled form."""

    graph: Variable
    fault: str


class Densities:
    """What a problem is traced from. It outlasts changes to the model's data.

    `untraced` has the factors that PyMC's own function is to evaluate.
    """

    def __init__(
        self, scope: Scope, title: str, untraced: dict[Any, Untraced] | None = None
    ) -> None:
        model, factors, self.scope, self.title = scope.model, scope.factors, scope, title
        self.untraced = untraced or {}
        self.factors = list(dict.fromkeys([*other_factors(scope, title), *self.untraced]))
        readers = [x for own in scope.signals.values() for x in own]
        reads = {x: factors.reads[x] for x in [*self.factors, *readers]}
        for factor, (graph, _) in self.untraced.items():
            reads[factor] = variables_in(model, graph)
            check_reader(scope, title, factor, reads[factor])
        traced = [x for x in self.factors if x in factors.graphs and x not in self.untraced]
        for factor in [*traced, *readers]:
            if any(map(is_generator, ancestors([factors.graphs[factor]]))):
                raise RefusalError(
                    f"{title} cannot use the density of {factor}, because it is itself random, as "
                    "with pm.Minibatch or pm.Simulator. Use all the data, or use pm.fit or "
                    "pm.sample_smc."
                )
        self._graphs = factors.stable(traced)
        self.readers = {
            dlm: {x: stabilised([without_sum(factors.graphs[x])])[0] for x in own}
            for dlm, own in scope.signals.items()
        }

        arguments = [x for dlm in scope.dlms for x in (dlm.y, *dlm.inputs[:8])]
        needed = {*parents(model, arguments), *(x for own in reads.values() for x in own)}
        # The step's own variables come first, so that they are one slice of the registers.
        self.owned = [*scope.parameters, *(d.latent for d in scope.dlms if d.latent is not None)]
        known = {*self.owned, *(dlm.variable for dlm in scope.signals)}
        self.foreign = [x for x in model.free_RVs if x in needed and x not in known]

    def terms(self, factor: Any, trace: Tracer) -> list[Value]:
        """Values that add up to a factor's log density. `trace` knows the value variables."""
        model = self.scope.model
        if factor in self.untraced:
            graph = self.untraced[factor].graph
            values = [model.rvs_to_values[x] for x in variables_in(model, graph)]
            whole = Deferred(graph, {x: trace(x) for x in values}, f"the density of {factor}")
            return [whole.settle(trace.tape).item()]
        if factor in self._graphs:
            return trace.terms(self._graphs[factor])
        template = self.scope.factors.templates[factor]
        own = template.tracer(trace, factor, trace(model.rvs_to_values[factor]))
        return own.terms(template.logp)
