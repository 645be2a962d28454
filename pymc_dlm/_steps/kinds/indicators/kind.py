"""Indicators as a kind of special variable."""

from collections.abc import Sequence

import pymc as pm

from ...._model.factors import Factors
from ...structure.groups import names_of
from ...tracing.problem import Coordinate
from ..protocol import Claim, Contribution, Kind
from .moves import selection_moves


class Indicators(Kind):
    """The `pm.Bernoulli` variables behind a regression's `include`.

    It also takes the prior variances of single coefficients, as in a horseshoe. They shrink a
    column where an indicator switches it off, and one filter run serves the moves on both.
    """

    @classmethod
    def find_claims(cls, factors: Factors) -> list[Claim]:
        free = factors.model.free_RVs
        bernoullis = [x for x in free if isinstance(x.owner.op, pm.Bernoulli.rv_type)]
        claims = []
        for dlm in factors.dlms:
            names = {name for part in dlm.labels.parts for name in part.indicators}
            indicators = [x for x in bernoullis if x.name in names]
            if indicators:
                claims.append(Claim(dlm=dlm, discrete=indicators))
        return claims

    def plan(self, coordinates: Sequence[Coordinate]) -> Contribution:
        indicators = self.problem.discrete_coordinates_of(self.claims)
        moves, variances = selection_moves(self.problem, indicators, coordinates)
        taken = [*indicators, *variances]
        return Contribution(
            moves=moves,
            coordinates=taken,
            summary=f"collapsed Gibbs steps for {names_of(taken)}",
        )
