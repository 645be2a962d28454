"""A model's expressions and their prior, as one unknown number moves and the rest stay put."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._graph.nodes import Node, Tape, Tensor, nodes_in, sources_of
from .._graph.operations import as_objects
from .._graph.tracer import Examples, ValueTracer, is_open
from .._kernels.runtime.jit import Array
from .._kernels.runtime.tape import evaluate
from .factors import parents, variables_in
from .variable import SeriesRV

# No chain goes where the log prior has fallen this far, which for a normal is 6 standard
# deviations. A prior with unknown parameters may move or widen, so it is given more room.
_DEPTH, _HIERARCHICAL_DEPTH = 18.0, 200.0
# How far a prior that never falls is followed. A logit of 20 is still short of 1.
_FARTHEST, _FARTHEST_TRANSFORMED = 1000.0, 20.0


@dataclass(frozen=True)
class Unknown:
    """One number of a variable, on the scale on which samplers move it."""

    variable: Variable
    node: Node
    centre: float
    is_transformed: bool
    depth: float  # the fall in its log prior beyond which values do not matter


class _Centres(Examples):
    """Values near the middle of each prior. They are nudged off it, since 0 is often special."""

    def unconstrained(self, variable: Variable) -> Tensor:
        transform = self.model.rvs_to_transforms.get(variable)
        if transform is None:
            return super().unconstrained(variable)
        centre = self.transformed(transform.forward, variable, self.centre(variable), variable)
        return centre + self._rng.uniform(0.02, 0.1, centre.shape)


class Profiles:
    """`tensors` has the traced expressions, and `arrays` their values after the last `move`."""

    def __init__(self, model: pm.Model, expressions: Sequence[Variable | Array]) -> None:
        graphs = [x for x in expressions if isinstance(x, Variable)]
        variables = [x for x in parents(model, graphs) if _is_parameter(x)]
        potentials = [x for x in model.potentials if set(parents(model, [x])) & set(variables)]
        factors = [*variables, *potentials]
        logps = model.logp(factors, sum=False) if factors else []
        priors = [getattr(x, "values", x).sum() for x in logps]
        log_prior = sum(priors, pt.constant(0.0))

        self._tape, centres = Tape(), _Centres(model=model)
        trace = ValueTracer(self._tape, model=model)
        self.unknowns: list[Unknown] = []
        for variable in dict.fromkeys([*parents(model, graphs), *variables_in(model, log_prior)]):
            value, centre = model.rvs_to_values[variable], centres.unconstrained(variable)
            if variable in variables:
                trace.values[value] = self._tape.inputs(centre.astype(float))
                self.unknowns += _unknowns_of(model, variable, trace.values[value], centre)
            else:
                trace.values[value] = centre
        self.tensors = [trace(x) for x in expressions]
        outputs = [self._tape.output(x) for x in self.tensors]
        self._prior = self._tape.register(as_objects(trace(log_prior)).item())
        self._code, self._registers = self._tape.code(), self._tape.run()
        self._centre = self._registers.copy()
        self.arrays = [x.view(self._registers) for x in outputs]

    def unknowns_in(self, tensors: Sequence[Tensor]) -> list[Unknown]:
        sources = sources_of(node for tensor in tensors for node in nodes_in(tensor))
        return [x for x in self.unknowns if x.node in sources]

    def move(self, unknown: Unknown, value: float) -> float:
        """Set one unknown, with the others at their centres, and return the log prior."""
        self._registers[:] = self._centre
        self._registers[unknown.node.index] = value
        evaluate(self._code, self._registers)
        try:
            self._tape.callbacks.raise_pending()
        except Exception:
            # The model's own code refuses this value, so no chain will be there.
            return -np.inf
        prior = self._registers[self._prior]
        return -np.inf if np.isnan(prior) else float(prior)

    def plausible(self, unknown: Unknown) -> tuple[float, float]:
        """The least and the greatest value that the prior gives any real chance."""
        return self._limit(unknown, -1.0), self._limit(unknown, 1.0)

    def _limit(self, unknown: Unknown, side: float) -> float:
        floor = self.move(unknown, unknown.centre) - unknown.depth
        farthest = _FARTHEST_TRANSFORMED if unknown.is_transformed else _FARTHEST
        inside, outside = unknown.centre, unknown.centre + side * farthest
        if self.move(unknown, outside) > floor:
            return outside
        for _ in range(48):
            middle = (inside + outside) / 2
            if self.move(unknown, middle) > floor:
                inside = middle
            else:
                outside = middle
        return inside


def _is_parameter(variable: Variable) -> bool:
    return variable.type.dtype.startswith("float") and not isinstance(variable.owner.op, SeriesRV)


def _unknowns_of(model: pm.Model, variable: Variable, nodes: Tensor, at: Array) -> list[Unknown]:
    is_transformed = model.rvs_to_transforms[variable] is not None
    depth = _HIERARCHICAL_DEPTH if parents(model, variable.owner.inputs) else _DEPTH
    return [
        Unknown(variable, node, float(centre), is_transformed, depth)
        for node, centre in zip(nodes.flat, at.flat, strict=True)
    ]


def profiles_of(*expressions: Variable | Array) -> Profiles | None:
    """None unless the expressions have unknowns with a density in the current model."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None or any(map(is_open, expressions)):
        return None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            profiles = Profiles(model.root, expressions)
        except (ValueError, NotImplementedError):
            # A prior without a density can serve forward draws, but no posterior.
            return None
    return profiles if profiles.unknowns else None


def stays_below_one(value: Variable | Array) -> bool:
    """Whether a value's size is under 1 wherever its prior has any real chance."""
    profiles = profiles_of(value) if isinstance(value, Variable) else None
    if profiles is None:
        return bool((np.abs(Examples()(value)) < 1).all())
    for unknown in profiles.unknowns:
        low, high = profiles.plausible(unknown)
        for share in (1e-6, 0.25, 0.5, 0.75, 1 - 1e-6):
            profiles.move(unknown, low + share * (high - low))
            if not (np.abs(profiles.arrays[0]) < 1).all():
                return False
    return True
