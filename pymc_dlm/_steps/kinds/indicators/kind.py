"""Indicators as a kind of special variable."""

from collections.abc import Sequence

import pymc as pm

from ...._model.factors import Factors
from ...._model.splitting import MIN_SCALES
from ...moves.protocol import Move
from ...structure.groups import grouped, names_of
from ...tracing.problem import Coordinate
from ...tracing.scope import is_continuous
from ..protocol import Claim, Contribution, Kind
from .flips import FlipMove, group_moves
from .selection import SelectionMove, find_columns
from .trades import trade_moves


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
        moves: list[Move] = []
        selected: set[Coordinate] = set()
        in_one_series = [c for c in [*indicators, *coordinates] if len(c.enters) == 1]
        for of_series in grouped(in_one_series, lambda c: tuple(c.enters)):
            selection = self._select(of_series)
            moves += selection.moves
            selected.update(selection.coordinates)

        others = [c for c in indicators if c not in selected]
        for alike in grouped(others, lambda c: (c.variable, *c.enters)):
            moves.append(FlipMove(alike))
        moves += group_moves(self.problem, indicators)

        taken = indicators + [c for c in coordinates if c in selected]
        summary = f"collapsed Gibbs steps for {names_of(taken)}"
        return Contribution(moves=moves, coordinates=taken, has_own_warm_up=True, summary=summary)

    def _select(self, coordinates: list[Coordinate]) -> Contribution:
        """The quick moves, for those of one series' own coordinates that allow them."""
        (series,) = coordinates[0].enters
        in_start = [c for c in coordinates if c.enters[series] <= {"m0", "C0"}]
        if not in_start or not self.problem.is_gaussian(series):
            return Contribution()
        discrete = [c for c in in_start if not is_continuous(c.variable)]
        continuous = [c for c in in_start if is_continuous(c.variable)]
        switches = find_columns(series, discrete, are_indicators=True)
        variances = find_columns(series, continuous, are_indicators=False)
        if len(variances) < MIN_SCALES:
            # A collapsed block takes a few just as well.
            variances = {}
        if not switches and not variances:
            return Contribution()
        overall_scales = [c for c in continuous if c not in variances]
        trades = trade_moves(series, overall_scales, list(variances))
        return Contribution(
            moves=[SelectionMove(series, switches, variances), *trades],
            coordinates=[*switches, *variances],
        )
