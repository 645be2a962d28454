"""How some of a model's expressions and their prior change, as one unknown number moves.

While a model is being built, this answers questions such as whether a damping factor can reach 1
under its prior. The expressions and the log prior go on a tape, which is run again for each value
of one unknown, with all the others held near the middle of their priors.
"""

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
# deviations. A prior with unknown parameters may move or widen, so it is followed further.
_DEPTH = 18.0
_HIERARCHICAL_DEPTH = 200.0
# How far a prior that never falls is followed. A logit of 20 is still short of 1.
_FARTHEST = 1000.0
_FARTHEST_TRANSFORMED = 20.0
_BISECTIONS = 48
# Where `stays_below_one` looks, as shares of an unknown's plausible range.
_SHARES_OF_RANGE = (1e-6, 0.25, 0.5, 0.75, 1 - 1e-6)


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
        transform = self._transform_of(variable)
        if transform is None:
            return super().unconstrained(variable)
        centre = self.transformed(transform.forward, variable, self.centre(variable), variable)
        return centre + self._rng.uniform(0.02, 0.1, centre.shape)


def _is_parameter(variable: Variable) -> bool:
    """Whether a variable is continuous, and is not itself a series."""
    return variable.type.dtype.startswith("float") and not isinstance(variable.owner.op, SeriesRV)


def _log_prior(model: pm.Model, parameters: list[Variable]) -> Variable:
    """The sum of the parameters' log densities, and of the potentials that depend on them."""
    potentials = [x for x in model.potentials if set(parents(model, [x])) & set(parameters)]
    factors = [*parameters, *potentials]
    total = pt.constant(0.0)
    if not factors:
        return total
    for logp in model.logp(factors, sum=False):
        # A density from pymc.dims has its plain tensor in `values`.
        total = total + getattr(logp, "values", logp).sum()
    return total


def _unknowns_of(
    model: pm.Model, variable: Variable, nodes: Tensor, centres: Array
) -> list[Unknown]:
    """An `Unknown` for each entry of a variable's value variable."""
    is_transformed = model.rvs_to_transforms[variable] is not None
    depth = _HIERARCHICAL_DEPTH if parents(model, variable.owner.inputs) else _DEPTH
    return [
        Unknown(
            variable=variable,
            node=node,
            centre=float(centre),
            is_transformed=is_transformed,
            depth=depth,
        )
        for node, centre in zip(nodes.flat, centres.flat, strict=True)
    ]


class Profiles:
    """Some expressions of a model, which can be evaluated along each of their unknowns.

    Attributes
    ----------
    unknowns : list of Unknown
        The continuous numbers on which the expressions depend directly.
    tensors : list of Tensor
        The expressions, as nodes of a tape.
    arrays : list of ndarray
        Their values. Each `move` changes these in place.
    """

    def __init__(self, model: pm.Model, expressions: Sequence[Variable | Array]) -> None:
        variables = parents(model, [x for x in expressions if isinstance(x, Variable)])
        parameters = [x for x in variables if _is_parameter(x)]
        log_prior = _log_prior(model, parameters)

        self._tape = Tape()
        self.unknowns: list[Unknown] = []
        trace = ValueTracer(self._tape, model=model)
        centres = _Centres(model=model)
        for variable in dict.fromkeys([*variables, *variables_in(model, log_prior)]):
            value = model.rvs_to_values[variable]
            centre = centres.unconstrained(variable)
            if variable in parameters:
                nodes = self._tape.inputs(centre.astype(float))
                trace.values[value] = nodes
                self.unknowns += _unknowns_of(model, variable, nodes, centre)
            else:
                trace.values[value] = centre

        self.tensors = [trace(x) for x in expressions]
        outputs = [self._tape.output(x) for x in self.tensors]
        self._prior_register = self._tape.register(as_objects(trace(log_prior)).item())
        self._code = self._tape.code()
        self._registers = self._tape.run()
        self._registers_at_centre = self._registers.copy()
        self.arrays = [output.view(self._registers) for output in outputs]

    def unknowns_in(self, tensors: Sequence[Tensor]) -> list[Unknown]:
        """The unknowns on which some parts of `tensors` depend."""
        sources = sources_of(node for tensor in tensors for node in nodes_in(tensor))
        return [unknown for unknown in self.unknowns if unknown.node in sources]

    def move(self, unknown: Unknown, value: float) -> float:
        """Set one unknown, with the others at their centres, and return the log prior."""
        self._registers[:] = self._registers_at_centre
        self._registers[unknown.node.index] = value
        evaluate(self._code, self._registers)
        try:
            self._tape.callbacks.raise_pending()
        except Exception:
            # The model's own code refuses this value, so no chain will be there.
            return -np.inf
        log_prior = self._registers[self._prior_register]
        return -np.inf if np.isnan(log_prior) else float(log_prior)

    def plausible(self, unknown: Unknown) -> tuple[float, float]:
        """The least and the greatest value that the prior gives any real chance."""
        return self._limit(unknown, side=-1.0), self._limit(unknown, side=1.0)

    def _limit(self, unknown: Unknown, side: float) -> float:
        """Where the log prior has fallen by the unknown's depth, below or above the centre."""
        floor = self.move(unknown, unknown.centre) - unknown.depth
        farthest = _FARTHEST_TRANSFORMED if unknown.is_transformed else _FARTHEST
        inside = unknown.centre
        outside = unknown.centre + side * farthest
        if self.move(unknown, outside) > floor:
            return outside
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            if self.move(unknown, middle) > floor:
                inside = middle
            else:
                outside = middle
        return inside


def profiles_of(*expressions: Variable | Array) -> Profiles | None:
    """The expressions' profiles, or None unless they have unknowns with a density in this model."""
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
    (values,) = profiles.arrays
    for unknown in profiles.unknowns:
        low, high = profiles.plausible(unknown)
        for share in _SHARES_OF_RANGE:
            profiles.move(unknown, low + share * (high - low))
            if not (np.abs(values) < 1).all():
                return False
    return True
