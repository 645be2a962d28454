"""The graphs of the densities that a step needs besides the DLMs' own."""

from typing import Any

import numpy as np
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorConstant

from .._graph.tracer import Tracer, is_random
from .scope import Scope, other_factors, parents

# Building a density's graph takes longer than sampling a short series, and a run over many series
# repeats the same priors. Each entry is a log density and the value variable that it reads.
_PRIORS: dict[Any, tuple[Any, Any]] = {}
MAX_PRIORS = 256


def prior_key(model: Any, factor: Any) -> tuple[Any, ...] | None:
    """What identifies a standard prior with constant parameters; None for any other factor."""
    if factor not in model.free_RVs or not isinstance(factor.owner.op, RandomVariable):
        return None
    op, inputs, transform = (
        factor.owner.op,
        factor.owner.inputs[1:],
        model.rvs_to_transforms[factor],
    )
    is_standard = type(op).__module__ in (
        "pytensor.tensor.random.basic",
        "pymc.distributions.continuous",
    )
    if not is_standard or type(transform) not in (LogTransform, type(None)):
        return None
    if any(map(is_random, ancestors(inputs))) or not all(
        isinstance(x, Constant) for x in graph_inputs(inputs)
    ):
        return None
    values = [np.asarray(-1 if x is None else x) for x in map(Tracer(), inputs)]
    return op, type(transform), factor.type, *((x.shape, x.dtype.str, x.tobytes()) for x in values)


def _detached(graph: Any) -> Any:
    """A copy with its own constants. PyTensor's share memory with the user's arrays."""
    arrays = [x for x in graph_inputs([graph]) if isinstance(x, TensorConstant)]
    return clone_replace(graph, {x: TensorConstant(x.type, x.data.copy()) for x in arrays})


class Densities:
    """What a problem is traced from. It outlasts changes to the model's data.

    `logps` maps each factor to its log density. `aliases` maps the factors whose graph came from
    another model to the value variable that it reads.
    """

    def __init__(self, scope: Scope, title: str) -> None:
        model, self.scope, self.title = scope.model, scope, title
        keys = {factor: prior_key(model, factor) for factor in other_factors(scope, title)}
        known = {factor: _PRIORS[key] for factor, key in keys.items() if key in _PRIORS}
        new = [factor for factor in keys if factor not in known]
        built = dict(zip(new, model.logp(new, sum=False) if new else [], strict=True))
        for factor in new:
            if keys[factor] is not None and len(_PRIORS) < MAX_PRIORS:
                _PRIORS[keys[factor]] = _detached(built[factor]), model.rvs_to_values[factor]
        self.logps = {
            factor: built[factor] if factor in built else known[factor][0] for factor in keys
        }
        self.aliases = {factor: value for factor, (_, value) in known.items()}

        read = [x for dlm in scope.dlms for x in (dlm.y, *dlm.inputs[:8])]
        needed = {*parents(model, read), *map(model.values_to_rvs.get, ancestors(built.values()))}
        # The step's own variables come first, so that they are one slice of the registers.
        self.owned = [*scope.parameters, *(d.excess for d in scope.dlms if d.excess is not None)]
        self.foreign = [x for x in model.free_RVs if x in needed and x not in self.owned]
