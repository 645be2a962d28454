"""The plan of `Auto` and `Collapsed`.

Each kind of special variable takes the coordinates that it can update well. The others are
ordinary. Those that enter a series go into collapsed blocks, and hyperparameters get slice updates.
"""

from typing import NamedTuple

from ..._model.workspaces import Smoother
from ..kinds.protocol import Contribution, Kind
from ..moves.collapsed import BlockMove, MarginalSlice, find_blocks
from ..moves.protocol import Move, State
from ..moves.states import moves_given_path, path_moves
from ..structure.groups import entered_by, names_of
from ..tracing.problem import Coordinate, Problem
from .plans import Plan, affordable, likelihood_cost

# A likelihood of more nanoseconds than this is worth screening with a surrogate.
_COSTLY = 15_000
# A surrogate is fitted in up to this many dimensions.
_MAX_SCREENED = 8
# In up to this many dimensions, one sweep already gives a nearly independent draw.
_MAX_FOR_ONE_SWEEP = 4
# A block with more dimensions than this is slow.
_MAX_QUICK = 60


class _Division(NamedTuple):
    """Which moves update which coordinates."""

    contributions: dict[Kind, Contribution]  # of the kinds that have moves
    blocks: list[list[Coordinate]]
    hyperparameters: list[Coordinate]
    uses_paths: bool  # whether some move depends on a path

    @property
    def largest_block(self) -> int:
        return max(map(len, self.blocks), default=0)

    @property
    def is_one_block(self) -> bool:
        """Whether nothing but one block changes the density of that block."""
        has_other_moves = self.contributions or self.hyperparameters or self.uses_paths
        return len(self.blocks) == 1 and not has_other_moves


def plan_collapsed(problem: Problem, smoother: Smoother) -> Plan:
    division = _divide(problem)
    contributions = division.contributions.values()
    special_moves = [move for contribution in contributions for move in contribution.moves]
    with_warm_up = [x for x in contributions if x.has_own_warm_up]
    is_screened = _is_worth_screening(problem, division)
    with_path = moves_given_path(problem)

    moves: list[Move] = []
    for block in division.blocks:
        moves.append(BlockMove(block, is_alone=division.is_one_block, is_costly=is_screened))
    moves += [move for move in special_moves if move.updates is State.PARAMETERS]
    moves += [MarginalSlice(c) for c in division.hyperparameters]
    moves += [move for move in special_moves if move.updates is not State.PARAMETERS]
    moves += path_moves(problem, [x for x in problem.series if x in with_path], smoother)

    # How well a kind's moves mix depends on the data, so tuning counts the sweeps there.
    return Plan(
        moves=moves,
        sweeps=1 if special_moves or is_screened else _sweeps(problem, division, moves),
        tunes_sweeps=bool(special_moves and problem.coordinates),
        watches_all=any(x.mixes_unevenly for x in contributions),
        notices=_notices(division),
        summary=_summary(problem, division, smoother),
        kinds=list(division.contributions),
        special_coordinates=frozenset(c for x in contributions for c in x.coordinates),
        warmed_by_kinds=frozenset(c for x in with_warm_up for c in x.coordinates),
    )


def _divide(problem: Problem) -> _Division:
    ordinary = problem.coordinates
    contributions = {}
    for kind in problem.kinds:
        contribution = kind.plan(ordinary)
        if contribution.moves:
            contributions[kind] = contribution
            taken = set(contribution.coordinates)
            ordinary = [c for c in ordinary if c not in taken]
    return _Division(
        contributions=contributions,
        blocks=find_blocks(ordinary),
        hyperparameters=[c for c in ordinary if c.is_hyperparameter],
        uses_paths=any(moves_given_path(problem).values()),
    )


def _notices(division: _Division) -> list[str]:
    """A large model of many columns that has no better moves can take hours, so say that."""
    notices = []
    for block in division.blocks:
        wide = [series for series in entered_by(block) if series.shape[1] > 1]
        if wide and len(block) > _MAX_QUICK:
            notices.append(
                f"has only Metropolis for {len(block)} unknowns of {wide[0].name}, which may be "
                "very slow. The quick moves for many columns need a diagonal V, constant F, G, V "
                "and W, and states that either have noise of their own or are lags"
            )
    return notices


def _is_worth_screening(problem: Problem, division: _Division) -> bool:
    # A surrogate is for one fixed density, which another step's variables would keep changing.
    if not division.is_one_block or problem.densities.fixed:
        return False
    return division.largest_block <= _MAX_SCREENED and likelihood_cost(problem) > _COSTLY


def _sweeps(problem: Problem, division: _Division, moves: list[Move]) -> int:
    has_shared_parameters = any(len(c.enters) > 1 for c in problem.coordinates)
    are_blocks_linked = len(division.blocks) > 1 and has_shared_parameters
    if division.uses_paths or division.hyperparameters or are_blocks_linked:
        # Parts that are updated in turn pull on each other, and need more sweeps.
        return affordable(problem, moves, filters=3, least=3, most=10)
    if division.largest_block <= _MAX_FOR_ONE_SWEEP:
        return 1
    return affordable(problem, moves, filters=15, least=2, most=2 + division.largest_block // 3)


def _summary(problem: Problem, division: _Division, smoother: Smoother) -> str:
    parts = []
    if division.blocks:
        names = names_of(c for block in division.blocks for c in block)
        sizes = f"{len(division.blocks)} block(s) of up to {division.largest_block}"
        parts.append(f"collapsed Metropolis for {names} in {sizes}")
    parts += [contribution.summary for contribution in division.contributions.values()]
    if division.hyperparameters:
        parts.append(f"slice steps for {names_of(division.hyperparameters)}")
    given_path = [kind for kind in problem.kinds if kind.moves_given_path()]
    claims = [claim for kind in given_path for claim in kind.claims]
    drawn = [x.name for claim in claims for x in claim.latent]
    if drawn:
        parts.append(f"{smoother.value} for {', '.join(drawn)}")
    return "; ".join(parts)
