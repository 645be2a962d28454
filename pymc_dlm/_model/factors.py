"""The factors of a model's density: their graphs, and the variables that each one reads."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type_other import NoneTypeT

from .._graph.rewriting import stabilised
from .._graph.tracer import Tracer, is_fixed, is_generator
from .lookup import find_dlms

# Priors whose density is one formula of the value and the parameters, whatever their numbers.
_STANDARD = {
    distribution.rv_type
    for distribution in (
        *(pm.Normal, pm.HalfNormal, pm.LogNormal, pm.StudentT, pm.HalfStudentT, pm.Cauchy),
        *(pm.HalfCauchy, pm.Gamma, pm.InverseGamma, pm.Exponential, pm.Weibull, pm.Beta),
        *(pm.Laplace, pm.Logistic, pm.Flat, pm.HalfFlat, pm.Bernoulli),
    )
}
_MAX_TEMPLATES = 256


class Template(NamedTuple):
    """A standard prior's graphs, with placeholders for its value variable and its inputs.

    Building them takes longer than sampling a short series, so many fits share them.
    """

    value: Any
    inputs: list[Any]
    logp: Any
    centre: Any

    def tracer(self, outer: Tracer, variable: Any, value: Any = None) -> Tracer:
        """A tracer of these graphs for one variable, whose parameters `outer` reads."""
        pairs = zip(self.inputs, variable.owner.inputs, strict=True)
        given = [(own, outer(x)) for own, x in pairs if not is_generator(x)]
        return Tracer(outer.tape, [(self.value, value), *given])


_TEMPLATES: dict[Any, Template] = {}


def template_of(model: Any, variable: Any) -> Template | None:
    """The template of a standard prior with known parameters; None for any other factor."""
    node, transform = variable.owner, model.rvs_to_transforms.get(variable)
    if node is None or type(node.op) not in _STANDARD or variable not in model.free_RVs:
        return None
    if type(transform) not in (LogTransform, LogOddsTransform, type(None)):
        return None
    if not all(is_generator(x) or is_fixed(x) for x in node.inputs):
        return None
    key = type(node.op), type(transform), variable.type, *(x.type for x in node.inputs)
    if key not in _TEMPLATES:
        if len(_TEMPLATES) == _MAX_TEMPLATES:
            _TEMPLATES.clear()
        inputs = [x if isinstance(x.type, NoneTypeT) else x.type() for x in node.inputs]
        own, value = node.clone_with_new_inputs(inputs).outputs[variable.index], variable.type()
        logp = transformed_conditional_logp(
            [own], rvs_to_values={own: value}, rvs_to_transforms={own: transform}
        )
        _TEMPLATES[key] = Template(value, inputs, stabilised(logp)[0], support_point(own))
    return _TEMPLATES[key]


def parents(model: Any, expressions: Iterable[Any]) -> list[Any]:
    """The free variables whose value variables the expressions depend on directly.

    A transform may read other variables, as an interval does its bounds, so those count too.
    """
    variables, found = set(model.basic_RVs), set()
    stack = list(expressions)
    while stack:
        batch, stack = stack, []
        for x in ancestors(batch, blockers=variables):
            if x in variables and x not in found:
                found.add(x)
                transform = model.rvs_to_transforms.get(x)
                if transform is not None and not isinstance(transform, LogTransform):
                    stack.append(transform.backward(model.rvs_to_values[x], *x.owner.inputs))
    return [x for x in model.free_RVs if x in found]


def variables_in(model: Any, graph: Any) -> list[Any]:
    """The free variables whose value variables are in a graph."""
    found = set(ancestors([graph]))
    return [x for x in model.free_RVs if model.rvs_to_values[x] in found]


class Factors:
    """One factor for each random variable and potential of a model.

    `graphs` has PyMC's own log density of every factor that is neither part of a DLM nor a
    standard prior. What such a factor depends on is read from that graph and from nothing else.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.dlms = model, find_dlms(model)
        self.all = [*model.basic_RVs, *model.potentials]
        own = {x for dlm in self.dlms for x in dlm.variables}
        found = {x: template_of(model, x) for x in self.all if x not in own}
        self.templates = {x: template for x, template in found.items() if template}
        rest = [x for x, template in found.items() if not template]
        self.graphs = dict(zip(rest, model.logp(rest, sum=False) if rest else [], strict=True))
        self._stable: dict[Any, Any] = {}

    @cached_property
    def reads(self) -> dict[Any, list[Any]]:
        """For each factor, the free variables that its density depends on."""
        return {factor: self._reads(factor) for factor in self.all}

    def _reads(self, factor: Any) -> list[Any]:
        if factor in self.graphs:
            return variables_in(self.model, self.graphs[factor])
        if factor in self.templates:
            return [factor]
        return parents(self.model, [factor, *factor.owner.inputs])

    def stable(self, factors: list[Any]) -> dict[Any, Any]:
        """Some of `graphs`, after the rewrites with which PyMC compiles them."""
        if new := [x for x in factors if x not in self._stable]:
            self._stable |= zip(new, stabilised([self.graphs[x] for x in new]), strict=True)
        return {x: self._stable[x] for x in factors}
