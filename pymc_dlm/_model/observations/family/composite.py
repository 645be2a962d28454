"""Taking apart the PyMC distributions that are made from others.

They are matched by class name, which is stable across versions where import paths are not.
"""

from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from ...._graph.operations import op_name
from ...._graph.tracer import Tracer, is_constant

MIXTURES = ("MixtureRV", "_HurdleRV")  # zero-inflated distributions are mixtures too
CENSORED = "CensoredRV"
TRUNCATED = "TruncatedRV"
POISSON = "PoissonRV"
NEGATIVE_BINOMIAL = "NegBinomialRV"


class Limits(NamedTuple):
    """A censored or truncated distribution. A limit that it lacks is infinite."""

    base: TensorVariable
    lower: TensorVariable
    upper: TensorVariable


def kind_of(dist: TensorVariable) -> str:
    """The class name of a distribution's Op."""
    return op_name(dist.owner.op)


def parameters_of(dist: TensorVariable) -> list[TensorVariable]:
    """The parameters in the form that the Op takes them, which may not be the user's."""
    return list(dist.owner.op.dist_params(dist.owner))


def mixture_parts(dist: TensorVariable) -> tuple[TensorVariable, list[TensorVariable]]:
    """The weights and the components. A lone component has one entry of its last axis for each."""
    _rng, weights, *components = dist.owner.inputs
    return weights, components


def limited_parts(dist: TensorVariable) -> Limits:
    """The parts of a censored or truncated distribution."""
    *inputs, lower, upper = dist.owner.inputs
    if kind_of(dist) == CENSORED:
        base = inputs[0]
    else:
        # A truncated distribution holds the inputs of its base, and not the base itself.
        base = dist.owner.op.base_rv_op.make_node(*inputs).default_output()
    return Limits(base=base, lower=lower, upper=upper)


def simple_parts(dist: TensorVariable) -> list[TensorVariable]:
    """The distributions that this one is made from, or else itself."""
    if kind_of(dist) in MIXTURES:
        _weights, components = mixture_parts(dist)
        return [part for component in components for part in simple_parts(component)]
    if kind_of(dist) in (CENSORED, TRUNCATED):
        return simple_parts(limited_parts(dist).base)
    return [dist]


def is_discrete(dist: TensorVariable) -> bool:
    """Whether its values are counts. Censored ones are, though limits may make them floats."""
    return not any(part.dtype.startswith("float") for part in simple_parts(dist))


def _is_always(limit: TensorVariable, value: float) -> bool:
    return is_constant(limit) and bool(np.all(Tracer()(limit) == value))


def is_zero_truncated(dist: TensorVariable) -> bool:
    """Whether it is a Poisson or negative binomial count given that it is not 0, as in a hurdle."""
    if kind_of(dist) != TRUNCATED:
        return False
    base, lower, upper = limited_parts(dist)
    is_count = kind_of(base) in (POISSON, NEGATIVE_BINOMIAL)
    return is_count and _is_always(lower, 1) and _is_always(upper, np.inf)
