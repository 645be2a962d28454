"""From a sampler's definition to the moves of one sweep."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._graph.nodes import is_symbolic
from .._kernels.paths import STRIDES
from .coefficient_moves import CoefficientMove
from .collapsed_moves import BlockMove, MarginalSlice, find_blocks
from .conjugacy import inverse_gamma
from .path_moves import Move, States
from .problem import Problem, filter_cost
from .scope import RefusalError
from .structure import Variances, find_coefficients, find_variances, grouped, names_of, variances
from .variance_moves import DIST, ERROR, WRONG_DIST, WRONG_ERROR, VarianceMove, obstacle

# Each move on variances: the letters that it updates, and how it scales the residuals.
VARIANCE_MOVES = {
    "V": ("V", None),
    "W": ("W", None),
    "W|dist": ("W", DIST),
    "V|error": ("V", ERROR),
    "V|wrong-dist": ("V", WRONG_DIST),
    "W|wrong-error": ("W", WRONG_ERROR),
    "W|marginal": ("W", DIST),
    "VW|dist": ("VW", DIST),
    "VW|error": ("VW", ERROR),
}
PATH_MOVES = ("states", *(f"states|{smoother}" for smoother in STRIDES))
_LOCAL_LEVEL_ONLY = {"V|wrong-dist", "W|wrong-error", "W|marginal"}
# "auto" aims at this many nanoseconds a draw, ten times PyMC's own cost for one. General moves
# overshoot it, since the estimate counts only filters.
_BUDGET = 250_000


@dataclass
class Plan:
    """The moves of a sweep, or else the variables that they could not update, with reasons."""

    moves: list[Move] = field(default_factory=list)
    sweeps: int = 1
    refused: dict[Any, str] = field(default_factory=dict)
    left: dict[Any, str] = field(default_factory=dict)  # refused earlier, and left to others
    notices: list[str] = field(default_factory=list)
    summary: str = ""


def check_moves(moves: Any) -> tuple[str, ...]:
    if isinstance(moves, str) or not isinstance(moves, Sequence) or not moves:
        raise ValueError(f"moves must be a list such as ['states', 'V', 'W']; got {moves!r}.")
    for move, following in zip(moves, [*moves[1:], None], strict=True):
        if move not in (*PATH_MOVES, *VARIANCE_MOVES):
            raise ValueError(
                f"moves has {move!r}, which is none of {[*PATH_MOVES, *VARIANCE_MOVES]}."
            )
        if move == "W|marginal" and following != "V":
            raise ValueError(
                "In moves, 'W|marginal' integrates V out, so 'V' must come right after."
            )
    if moves[0] not in PATH_MOVES:
        raise ValueError(
            "moves must begin with 'states': the other moves condition on a path, which is not "
            "kept between draws."
        )
    return tuple(moves)


def _sweeps(cost: float, least: int, most: int) -> int:
    return int(np.clip(_BUDGET // max(cost, 1), least, most))


def _integrated(problem: Problem, group: Variances, groups: list[Variances]) -> Any:
    """The (x, α, β) of the V that a marginal move on this W integrates out; None if V is known."""
    series = [site.series for site in group.sites]
    if not any(is_symbolic(s.arrays["V"]) for s in series):
        return None
    for other in groups:
        if other.role == "V" and len(series) == 1 and [s.series for s in other.sites] == series:
            prior, variable = inverse_gamma(problem, other), other.coordinates[0].variable
            # Until V is redrawn, no other move may condition on it.
            rest = [c for c in problem.coordinates if c.variable is not variable]
            is_apart = not any(
                variable in c.factors or "V" in c.feeds.get(series[0], ())
                for c in rest + group.coordinates
            )
            if prior and is_apart and not other.sites[0].sides["W"]:
                return prior
    owners = [c for other in groups if other.role == "V" for c in other.coordinates]
    raise RefusalError(
        f"{problem.title} cannot integrate out {names_of(owners) or 'V'} to update "
        f"{names_of(group.coordinates)}: that needs an inverse gamma V that this step updates, and "
        "a V and W that feed one series and are tied to nothing else. Use DistErrorGIS or Auto."
    )


def _variance_moves(problem: Problem, name: str, groups: list[Variances], plan: Plan) -> list[Move]:
    letters, scaling = VARIANCE_MOVES[name]
    moves: list[Move] = []
    if letters == "VW":
        for parts in grouped(groups, lambda g: tuple(site.series for site in g.sites)):
            joint = variances(problem, [c for part in parts for c in part.coordinates])
            if reason := obstacle(problem, joint, scaling or DIST):
                plan.notices.append(f"splits {name!r} for {names_of(joint.coordinates)}: {reason}")
                for single in ("V", "W|dist") if scaling == DIST else ("V|error", "W"):
                    moves += _variance_moves(problem, single, parts, plan)
            else:
                moves.append(VarianceMove(problem, joint, scaling, walks=True))
        return moves
    for group in groups:
        if group.role != letters:
            continue
        if reason := scaling and obstacle(problem, group, scaling):
            plan.notices.append(
                f"leaves out {name!r} for {names_of(group.coordinates)}, and draws it given the "
                f"states instead: {reason}"
            )
            moves.append(VarianceMove(problem, group))
        else:
            prior = _integrated(problem, group, groups) if name == "W|marginal" else None
            moves.append(VarianceMove(problem, group, scaling, prior is not None, prior))
    return moves


def plan_interweaving(problem: Problem, names: Sequence[str], smoother: str) -> Plan:
    groups, refused = find_variances(problem)
    letters = "".join(VARIANCE_MOVES[name][0] for name in names if name in VARIANCE_MOVES)
    for group in groups:
        if group.role not in letters:
            refused[group.coordinates[0].variable] = f"no move in the list updates {group.role}"
    if refused:
        return Plan(refused=refused)
    for site in (site for group in groups for site in group.sites):
        site.series.is_level &= not site.moves_start
        if not site.series.is_level and _LOCAL_LEVEL_ONLY.intersection(names):
            raise RefusalError(
                f"{problem.title} is for the local level model only, with a start that does not "
                f"depend on V or W, and {site.series.dlm.name} is not. Use DistErrorGIS or Auto."
            )
    plan = Plan()
    for name in names:
        if name in PATH_MOVES:
            plan.moves.append(States(problem, problem.series, name.partition("|")[2] or smoother))
        else:
            plan.moves += _variance_moves(problem, name, groups, plan)
    # The count is the same for every sampler of the family, so that they compare draw for draw.
    # A local level's sweeps mix so well that more of them would only thin the chain.
    share, most = (12, 10) if all(series.is_level for series in problem.series) else (4, 25)
    plan.sweeps = _sweeps(share * filter_cost(problem.series), 2, most) if groups else 1
    return plan


def plan_paths(problem: Problem, smoother: str) -> Plan:
    return Plan([States(problem, problem.series, smoother)])


def plan_coefficients(problem: Problem, smoother: str) -> Plan:
    groups, refused = find_coefficients(problem)
    if refused:
        return Plan(refused=refused)
    for series in problem.series:
        series.is_level = False
    moves = [
        States(problem, problem.series, smoother),
        *(CoefficientMove(problem, g) for g in groups),
    ]
    return Plan(moves, _sweeps(4 * filter_cost(problem.series), 2, 25))


def plan_collapsed(problem: Problem, smoother: str) -> Plan:
    blocks = find_blocks(problem.coordinates)
    above = [c for c in problem.coordinates if not c.feeds]
    latent = [s for s in problem.series if s.dlm.path is not None or s.censored]
    is_censored = any(s.censored for s in latent)
    is_alone = len(blocks) == 1 and not above and not is_censored
    moves: list[Move] = [BlockMove(block, is_alone) for block in blocks]
    moves += map(MarginalSlice, above)
    parts, widest = [], max(map(len, blocks), default=0)
    if blocks:
        names = names_of(c for block in blocks for c in block)
        parts.append(
            f"collapsed Metropolis for {names} in {len(blocks)} block(s) of up to {widest}"
        )
    if above:
        parts.append(f"slice steps for {names_of(above)}")
    if latent:
        moves.append(States(problem, latent, smoother))
        parts.append(f"{smoother} for {', '.join(x.name for x in problem.scope.latent)}")

    cost = 3 * filter_cost(problem.series)
    if (
        is_censored
        or above
        or (len(blocks) > 1 and any(len(c.feeds) > 1 for c in problem.coordinates))
    ):
        # Parts that are updated in turn pull on each other, and need more sweeps.
        sweeps = _sweeps(cost, 3, 10)
    else:
        # In a few dimensions, one sweep already gives a nearly independent draw.
        sweeps = 1 if widest <= 4 else _sweeps(5 * cost, 2, 2 + widest // 3)
    return Plan(moves, sweeps, summary="; ".join(parts))
