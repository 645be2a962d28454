"""The factors of a model's density: their graphs, and the variables that each one depends on.

A model's density is a product, with one factor for each random variable and each potential. A step
must include every factor that depends on the variables that it updates. A factor is known by its
variable, and is one of three kinds: part of a DLM, which the kernels compute; a standard prior,
which has a `Template`; or any other, for which PyMC builds a graph.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import LogOddsTransform, LogTransform, Transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type_other import NoneTypeT

from .._graph.nodes import Tensor
from .._graph.rewriting import stabilised
from .._graph.tracer import Tracer, is_fixed, is_generator
from .lookup import find_dlms
from .stable_normal import StableNormal

# Priors whose density is one formula of the value and the parameters, whatever their numbers.
_STANDARD = {
    distribution.rv_type
    for distribution in (
        pm.Bernoulli,
        pm.Beta,
        pm.Cauchy,
        pm.Exponential,
        pm.Flat,
        pm.Gamma,
        pm.HalfCauchy,
        pm.HalfFlat,
        pm.HalfNormal,
        pm.HalfStudentT,
        pm.InverseGamma,
        pm.Laplace,
        pm.Logistic,
        pm.LogNormal,
        pm.Normal,
        pm.StudentT,
        pm.Weibull,
        StableNormal,
    )
}
_STANDARD_TRANSFORMS = (LogTransform, LogOddsTransform, type(None))
_MAX_TEMPLATES = 256


class Template(NamedTuple):
    """A standard prior's graphs, with placeholders for its value variable and its inputs.

    Building them takes longer than sampling a short series, so many fits share them.
    """

    value: Variable
    inputs: list[Variable]
    logp: Variable
    centre: Variable  # the support point

    def tracer(self, outer: Tracer, variable: Variable, value: Tensor | None = None) -> Tracer:
        """A tracer of these graphs for one variable, whose parameters `outer` evaluates."""
        values = {self.value: value}
        for placeholder, parameter in zip(self.inputs, variable.owner.inputs, strict=True):
            if not is_generator(parameter):
                values[placeholder] = outer(parameter)
        return Tracer(outer.tape, values.items())


_TEMPLATES: dict[tuple[object, ...], Template] = {}


def _is_standard(model: pm.Model, variable: Variable) -> bool:
    """Whether a factor is a standard prior, with its usual transform and known parameters."""
    node = variable.owner
    if node is None or type(node.op) not in _STANDARD or variable not in model.free_RVs:
        return False
    if type(model.rvs_to_transforms.get(variable)) not in _STANDARD_TRANSFORMS:
        return False
    return all(is_generator(x) or is_fixed(x) for x in node.inputs)


def _new_template(variable: Variable, transform: Transform | None) -> Template:
    node = variable.owner
    inputs = [x if isinstance(x.type, NoneTypeT) else x.type() for x in node.inputs]
    copy = node.clone_with_new_inputs(inputs).outputs[variable.index]
    value = variable.type()
    logps = transformed_conditional_logp(
        [copy], rvs_to_values={copy: value}, rvs_to_transforms={copy: transform}
    )
    (logp,) = stabilised(logps)
    return Template(value=value, inputs=inputs, logp=logp, centre=support_point(copy))


def template_of(model: pm.Model, variable: Variable) -> Template | None:
    """The template of a standard prior with known parameters; None for any other factor."""
    if not _is_standard(model, variable):
        return None
    node = variable.owner
    transform = model.rvs_to_transforms.get(variable)
    input_types = tuple(x.type for x in node.inputs)
    key = (type(node.op), type(transform), variable.type, input_types)
    if key not in _TEMPLATES:
        if len(_TEMPLATES) == _MAX_TEMPLATES:
            _TEMPLATES.clear()
        _TEMPLATES[key] = _new_template(variable, transform)
    return _TEMPLATES[key]


def parents(model: pm.Model, expressions: Iterable[Variable]) -> list[Variable]:
    """The free variables whose value variables the expressions depend on directly.

    A transform may read other variables, as an interval does its bounds, so those count too.
    """
    variables = set(model.basic_RVs)
    reached: set[Variable] = set()
    graphs = list(expressions)
    while graphs:
        new = variables.intersection(ancestors(graphs, blockers=variables)) - reached
        reached |= new
        graphs = []
        for x in new:
            transform = model.rvs_to_transforms.get(x)
            if transform is not None and not isinstance(transform, LogTransform):
                graphs.append(transform.backward(model.rvs_to_values[x], *x.owner.inputs))
    return [x for x in model.free_RVs if x in reached]


def variables_in(model: pm.Model, graph: Variable) -> list[Variable]:
    """The free variables whose value variables are in a graph."""
    in_graph = set(ancestors([graph]))
    return [x for x in model.free_RVs if model.rvs_to_values[x] in in_graph]


class Factors:
    """One factor for each random variable and potential of a model.

    Attributes
    ----------
    all : list of Variable
        The random variables and the potentials.
    dlms : list of Dlm
        The model's DLMs, whose variables have neither a template nor a graph here.
    templates : dict
        The `Template` of each standard prior.
    graphs : dict
        PyMC's own log density of every other factor. What such a factor depends on is read from
        that graph and from nothing else.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.dlms = find_dlms(model)
        self.all = [*model.basic_RVs, *model.potentials]
        self.templates: dict[Variable, Template] = {}
        self.graphs: dict[Variable, Variable] = {}
        self._stable: dict[Variable, Variable] = {}

        in_dlms = {x for dlm in self.dlms for x in dlm.variables}
        others = []
        for factor in dict.fromkeys(self.all):
            if factor in in_dlms:
                continue
            template = template_of(model, factor)
            if template is None:
                others.append(factor)
            else:
                self.templates[factor] = template
        if others:
            self.graphs.update(zip(others, model.logp(others, sum=False), strict=True))

    @cached_property
    def dependencies(self) -> dict[Variable, list[Variable]]:
        """For each factor, the free variables that its density depends on."""
        return {factor: self._variables_of(factor) for factor in self.all}

    def _variables_of(self, factor: Variable) -> list[Variable]:
        if factor in self.graphs:
            return variables_in(self.model, self.graphs[factor])
        if factor in self.templates:
            return [factor]
        return parents(self.model, [factor, *factor.owner.inputs])

    def stable(self, factors: list[Variable]) -> dict[Variable, Variable]:
        """The graphs of some factors, after the rewrites with which PyMC compiles them."""
        new = [x for x in factors if x not in self._stable]
        if new:
            rewritten = stabilised([self.graphs[x] for x in new])
            self._stable.update(zip(new, rewritten, strict=True))
        return {x: self._stable[x] for x in factors}
