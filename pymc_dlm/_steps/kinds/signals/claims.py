"""Finding the DLMs of a model that are signals, with their likelihoods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from pytensor.tensor import TensorVariable

from ...._graph.pointwise import without_sum
from ...._graph.rewriting import stabilised
from ...._graph.tracer import Examples
from ...._model.factors import Factors
from ...._model.lookup import Dlm
from ..protocol import Claim

# For each series and column, the most entries that a parameter of a likelihood may have. A larger
# one has a value for many of the signal's times, which is too many for a collapsed block.
_MAX_PARAMETER_SIZE = 30


@dataclass(eq=False, kw_only=True)
class SignalClaim(Claim):
    """Its `factors` are the signal's likelihoods, and `graphs` has PyMC's log density of each."""

    graphs: Sequence[TensorVariable]

    @cached_property
    def term_graphs(self) -> dict[TensorVariable, TensorVariable]:
        """Each likelihood's terms before they are summed, as PyMC would rewrite them."""
        pairs = zip(self.factors, self.graphs, strict=True)
        return {factor: stabilised([without_sum(graph)])[0] for factor, graph in pairs}


def dependent_factors(factors: Factors, dlm: Dlm) -> list[TensorVariable]:
    """The densities besides its own that depend on a DLM's value."""
    signal = dlm.variable
    return [x for x in factors.all if x is not signal and signal in factors.dependencies[x]]


def likelihoods_of(factors: Factors, dlm: Dlm) -> list[TensorVariable]:
    """The densities that depend on a DLM, or none if that DLM cannot be a signal."""
    model = factors.model
    signal = dlm.variable
    if signal not in model.free_RVs or dlm.path is not None:
        return []
    if model.rvs_to_transforms[signal] is not None or dlm.inputs.observation.is_transformed:
        return []
    likelihoods = dependent_factors(factors, dlm)
    of_other_dlms = {x for other in factors.dlms for x in other.variables} - {signal}
    for likelihood in likelihoods:
        if of_other_dlms.intersection([likelihood, *factors.dependencies[likelihood]]):
            return []
    return likelihoods


def _likelihood_parameters(
    factors: Factors, dlm: Dlm, likelihoods: list[TensorVariable]
) -> list[TensorVariable]:
    """The likelihoods' other unknowns, such as a dispersion, if they are small enough."""
    shape_of = Examples(model=factors.model).shape
    *batch, _, m = shape_of(dlm.y)
    max_size = _MAX_PARAMETER_SIZE * math.prod(batch) * m
    unknowns = {x for likelihood in likelihoods for x in factors.dependencies[likelihood]}
    unknowns -= {*likelihoods, dlm.variable}
    in_order = [x for x in factors.model.free_RVs if x in unknowns]
    return [x for x in in_order if math.prod(shape_of(x)) <= max_size]


def signal_claims(factors: Factors) -> list[SignalClaim]:
    claims = []
    for dlm in factors.dlms:
        likelihoods = likelihoods_of(factors, dlm)
        if not likelihoods:
            continue
        claim = SignalClaim(
            dlm=dlm,
            latent=[dlm.variable],
            parameters=_likelihood_parameters(factors, dlm, likelihoods),
            factors=likelihoods,
            graphs=[factors.graphs[x] for x in likelihoods],
        )
        claims.append(claim)
    return claims
