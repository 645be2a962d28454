"""From an interweaving sampler's list of names to its plan."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._graph.nodes import is_symbolic
from ..._model.series import Series
from ..._model.workspaces import LevelWorkspace, Smoother
from ..moves.protocol import Move
from ..moves.states import path_moves
from ..moves.variances.move import VarianceMove
from ..moves.variances.scalings import Scaling, obstacle, scaling_at
from ..structure.conjugacy import inverse_gamma
from ..structure.groups import grouped, names_of
from ..structure.variances import SIDES, Variances, as_variances, find_variances
from ..tracing.problem import Problem
from ..tracing.scope import RefusalError
from .plans import Plan, affordable, workspace_types


class NamedMove(NamedTuple):
    """A named move on variances."""

    roles: tuple[str, ...]  # what it updates; V and W together take a Metropolis step
    scaling: Scaling | None = None
    is_marginal: bool = False
    is_scalar_only: bool = False
    parts: tuple[str, ...] = ()  # what replaces a joint move where that does not exist


VARIANCE_MOVES = {
    "V": NamedMove(("V",)),
    "W": NamedMove(("W",)),
    "W|dist": NamedMove(("W",), Scaling.ABSORBED),
    "W|plain-dist": NamedMove(("W",), Scaling.DIST),
    "V|error": NamedMove(("V",), Scaling.ERROR),
    "V|wrong-dist": NamedMove(("V",), Scaling.WRONG_DIST, is_scalar_only=True),
    "W|wrong-error": NamedMove(("W",), Scaling.WRONG_ERROR, is_scalar_only=True),
    "W|marginal": NamedMove(("W",), Scaling.DIST, is_marginal=True, is_scalar_only=True),
    "VW|dist": NamedMove(SIDES, Scaling.DIST, parts=("V", "W|dist")),
    "VW|error": NamedMove(SIDES, Scaling.ERROR, parts=("V|error", "W")),
}
# Each names a smoother, or leaves that to the step.
PATH_MOVES = {"states": None} | {f"states|{x.value}": x for x in Smoother}


def check_moves(moves: Any) -> tuple[str, ...]:
    if isinstance(moves, str) or not isinstance(moves, Sequence) or not moves:
        raise ValueError(f"moves must be a list such as ['states', 'V', 'W']; got {moves!r}.")
    for move, following in zip(moves, [*moves[1:], None], strict=True):
        if move not in (*PATH_MOVES, *VARIANCE_MOVES):
            raise ValueError(
                f"moves has {move!r}, which is none of {[*PATH_MOVES, *VARIANCE_MOVES]}."
            )
        if move in VARIANCE_MOVES and VARIANCE_MOVES[move].is_marginal and following != "V":
            raise ValueError(f"In moves, {move!r} integrates V out, so 'V' must come right after.")
    if moves[0] not in PATH_MOVES:
        raise ValueError(
            "moves must begin with 'states': the other moves condition on a path, which is not "
            "kept between draws."
        )
    return tuple(moves)


def _integrated(problem: Problem, group: Variances, groups: list[Variances]) -> Any:
    """The (x, α, β) of the V that a marginal move on this W integrates out; None if V is known."""
    series = [placement.series for placement in group.placements]
    if not any(is_symbolic(s.arrays["V"]) for s in series):
        return None
    for other in groups:
        if (
            other.role == "V"
            and len(series) == 1
            and [s.series for s in other.placements] == series
        ):
            prior, variable = inverse_gamma(problem, other), other.coordinates[0].variable
            # Until V is redrawn, no other move may condition on it.
            rest = [c for c in problem.coordinates if c.variable is not variable]
            is_apart = not any(
                variable in c.factors or "V" in c.enters.get(series[0], ())
                for c in rest + group.coordinates
            )
            if prior and is_apart and not other.placements[0].sides["W"]:
                return prior
    owners = [c for other in groups if other.role == "V" for c in other.coordinates]
    raise RefusalError(
        f"{problem.title} cannot integrate out {names_of(owners) or 'V'} to update "
        f"{names_of(group.coordinates)}: that needs an inverse gamma V that this step updates, and "
        "a V and W that feed one series and are tied to nothing else. Use DistErrorGIS or Auto."
    )


def _variance_moves(
    problem: Problem, name: str, groups: list[Variances], absorbing: set[Series], notices: list[str]
) -> Iterator[Move]:
    named = VARIANCE_MOVES[name]
    scaling = named.scaling
    if scaling and named.parts:
        for parts in grouped(
            groups, lambda g: tuple(placement.series for placement in g.placements)
        ):
            joint = as_variances(problem, [c for part in parts for c in part.coordinates])
            if reason := obstacle(problem, joint, scaling):
                notices.append(f"splits {name!r} for {names_of(joint.coordinates)}: {reason}")
                for single in named.parts:
                    yield from _variance_moves(problem, single, parts, absorbing, notices)
            else:
                yield VarianceMove(problem, joint, scaling, walks=True)
        return
    for group in (group for group in groups if group.role in named.roles):
        relaxes = len(group.coordinates) == 1 and any(
            x.series in absorbing for x in group.placements
        )
        if reason := scaling and obstacle(problem, group, scaling):
            notices.append(
                f"leaves out {name!r} for {names_of(group.coordinates)}, and draws it given the "
                f"states instead: {reason}"
            )
            yield VarianceMove(problem, group, relaxes=relaxes)
        else:
            prior = _integrated(problem, group, groups) if named.is_marginal else None
            yield VarianceMove(problem, group, scaling, prior is not None, prior, relaxes)


def _absorbing(problem: Problem, groups: list[Variances]) -> set[Series]:
    """The series in which "W|dist" is the absorbed move. All their scalar variances over-relax."""
    return {
        placement.series
        for group in groups
        if group.role == "W" and not obstacle(problem, group, Scaling.ABSORBED)
        for placement in group.placements
        if scaling_at(placement, Scaling.ABSORBED) is Scaling.ABSORBED
    }


def plan_interweaving(problem: Problem, names: Sequence[str], smoother: Smoother) -> Plan:
    groups, refused = find_variances(problem)
    named = [VARIANCE_MOVES[name] for name in names if name in VARIANCE_MOVES]
    for group in groups:
        if not any(group.role in move.roles for move in named):
            refused[group.coordinates[0].variable] = f"no move in the list updates {group.role}"
    if refused:
        return Plan(refused=refused)
    types = workspace_types(problem, [VarianceMove(problem, group) for group in groups])
    for series in (placement.series for group in groups for placement in group.placements):
        if types[series] is not LevelWorkspace and any(move.is_scalar_only for move in named):
            raise RefusalError(
                f"{problem.title} is for the local level model only, with a start that does not "
                f"depend on V or W, and {series.dlm.name} is not. Use DistErrorGIS or Auto."
            )
    absorbing = _absorbing(problem, groups) if VARIANCE_MOVES["W|dist"] in named else set()
    moves, notices = list[Move](), list[str]()
    for name in names:
        if name in PATH_MOVES:
            moves += path_moves(problem, problem.series, PATH_MOVES[name] or smoother)
        else:
            moves += _variance_moves(problem, name, groups, absorbing, notices)
    if absorbing:
        return Plan(
            moves, affordable(problem, moves, 12, 5, 25), notices=notices, tunes_sweeps=True
        )
    # The count is the same for all the published samplers, so that they compare draw for draw.
    # A local level's sweeps mix so well that more of them would only thin the chain.
    filters, most = (12, 10) if set(types.values()) == {LevelWorkspace} else (4, 25)
    sweeps = affordable(problem, moves, filters, 2, most) if groups else 1
    return Plan(moves, sweeps, notices=notices)
