"""From an interweaving sampler's list of names to its plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._graph.nodes import is_symbolic
from ..._model.series import Series
from ..._model.workspaces import Smoother, Workspace
from ..moves.protocol import Move
from ..moves.states import path_moves
from ..moves.variances.move import VarianceMove
from ..moves.variances.obstacles import obstacle
from ..moves.variances.scalings import Scaling, scaling_at
from ..refusals import RefusalError
from ..structure.conjugacy import ConjugateVariance, inverse_gamma
from ..structure.groups import grouped, names_of
from ..structure.variances import SIDES, Variances, as_variances, find_variances
from ..tracing.problem import Problem
from .plans import Plan, affordable, workspace_types
from .replacement import plan_replacement


class NamedMove(NamedTuple):
    """What the name of a move on variances stands for."""

    roles: tuple[str, ...]  # what it updates; V and W together get a Metropolis update
    scaling: Scaling | None = None
    is_marginal: bool = False  # whether it integrates V out
    is_scalar_only: bool = False  # whether only the local level's kernels have it
    parts: tuple[str, ...] = ()  # the names that replace a joint move where that does not exist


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


def check_moves(moves: object) -> tuple[str, ...]:
    """A user's list of names as a tuple, if it makes a valid sweep."""
    if isinstance(moves, str) or not isinstance(moves, Sequence) or not moves:
        raise ValueError(f"moves must be a list such as ['states', 'V', 'W']; got {moves!r}.")
    known = [*PATH_MOVES, *VARIANCE_MOVES]
    for move, following in zip(moves, [*moves[1:], None], strict=True):
        if move not in known:
            raise ValueError(f"moves has {move!r}, which is none of {known}.")
        if move in VARIANCE_MOVES and VARIANCE_MOVES[move].is_marginal and following != "V":
            raise ValueError(f"In moves, {move!r} integrates V out, so 'V' must come right after.")
    if moves[0] not in PATH_MOVES:
        raise ValueError(
            "moves must begin with 'states': the other moves condition on a path, which is not "
            "kept between draws."
        )
    return tuple(moves)


def plan_interweaving(problem: Problem, names: Sequence[str], smoother: Smoother) -> Plan:
    """The plan that makes the named moves in turn. `smoother` serves the plain name "states"."""
    named_moves = [VARIANCE_MOVES[name] for name in names if name in VARIANCE_MOVES]
    replacement = _replacement(problem, named_moves, smoother)
    if replacement is not None:
        return replacement
    groups, refused = find_variances(problem)
    for group in groups:
        if not any(group.role in named.roles for named in named_moves):
            refused[group.coordinates[0].variable] = f"no move in the list updates {group.role}"
    if refused:
        return Plan(refused=refused)

    types = workspace_types(problem, [VarianceMove(problem, group) for group in groups])
    if any(named.is_scalar_only for named in named_moves):
        _check_scalar_kernels(problem, groups, types)
    absorbing = _absorbing_series(problem, groups) if "W|dist" in names else set()
    sweep = _Sweep(problem, absorbing)
    for name in names:
        if name in PATH_MOVES:
            sweep.moves += path_moves(problem, problem.series, PATH_MOVES[name] or smoother)
        else:
            sweep.add(name, groups)

    sweeps = _sweeps(sweep, groups, types)
    return Plan(
        moves=sweep.moves, sweeps=sweeps, notices=sweep.notices, tunes_sweeps=bool(absorbing)
    )


def _sweeps(
    sweep: "_Sweep", groups: list[Variances], types: Mapping[Series, type[Workspace]]
) -> int:
    """The published samplers all get the same count, so that they compare draw for draw."""
    if sweep.absorbing:
        return affordable(sweep.problem, sweep.moves, filters=12, least=5, most=25)
    if not groups:
        return 1
    if all(space.has_scalar_kernels for space in types.values()):
        # A local level's sweeps mix so well that more of them would only thin the chain.
        return affordable(sweep.problem, sweep.moves, filters=12, least=2, most=10)
    return affordable(sweep.problem, sweep.moves, filters=4, least=2, most=25)


def _replacement(problem: Problem, moves: list[NamedMove], smoother: Smoother) -> Plan | None:
    """Scaled moves draw a path for each variance. Where there are many, a kind may do better."""
    if any(named.is_scalar_only for named in moves):
        return None
    arrays = {"C0", *(role for named in moves for role in named.roles)}
    is_plain = all(named.scaling is None for named in moves)
    return plan_replacement(problem, arrays, smoother, is_plain=is_plain)


def _check_scalar_kernels(
    problem: Problem, groups: list[Variances], types: Mapping[Series, type[Workspace]]
) -> None:
    entered = [series for group in groups for series in group.series]
    general = [series for series in entered if not types[series].has_scalar_kernels]
    if general:
        raise RefusalError(
            f"{problem.title} is for the local level model only, with a start that does not "
            f"depend on V or W, and {general[0].dlm.name} is not. Use DistErrorGIS or Auto."
        )


def _absorbing_series(problem: Problem, groups: list[Variances]) -> set[Series]:
    """The series in which "W|dist" is the absorbed move."""
    absorbing = set()
    for group in groups:
        if group.role != "W" or obstacle(problem, group, Scaling.ABSORBED):
            continue
        for placement in group.placements:
            if scaling_at(placement, Scaling.ABSORBED) is Scaling.ABSORBED:
                absorbing.add(placement.series)
    return absorbing


@dataclass
class _Sweep:
    """The moves of a sweep as they are collected, with a notice for each one that was replaced."""

    problem: Problem
    absorbing: set[Series]  # all scalar variances of these series are over-relaxed
    moves: list[Move] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def add(self, name: str, groups: list[Variances]) -> None:
        """Add the named move for each of the groups that it updates."""
        named = VARIANCE_MOVES[name]
        if named.parts:
            for parts in grouped(groups, lambda group: group.series):
                self._add_joint(name, parts)
            return
        for group in groups:
            if group.role in named.roles:
                self._add_single(name, group, groups)

    def _obstacle(self, group: Variances, scaling: Scaling | None) -> str | None:
        return obstacle(self.problem, group, scaling) if scaling else None

    def _add_joint(self, name: str, parts: list[Variances]) -> None:
        """One Metropolis update of groups that enter the same series, or else a move for each."""
        named = VARIANCE_MOVES[name]
        joint = as_variances(self.problem, [c for part in parts for c in part.coordinates])
        reason = self._obstacle(joint, named.scaling)
        if reason is None:
            self.moves.append(VarianceMove(self.problem, joint, named.scaling, walks=True))
            return
        self.notices.append(f"splits {name!r} for {names_of(joint.coordinates)}: {reason}")
        for single_name in named.parts:
            self.add(single_name, parts)

    def _add_single(self, name: str, group: Variances, groups: list[Variances]) -> None:
        """The named move on one of the groups, or else the move given the states."""
        named = VARIANCE_MOVES[name]
        relaxes = len(group.coordinates) == 1 and not self.absorbing.isdisjoint(group.series)
        reason = self._obstacle(group, named.scaling)
        if reason is not None:
            self.notices.append(
                f"leaves out {name!r} for {names_of(group.coordinates)}, and draws it given the "
                f"states instead: {reason}"
            )
            self.moves.append(VarianceMove(self.problem, group, relaxes=relaxes))
            return
        V = _integrated_V(self.problem, group, groups) if named.is_marginal else None
        move = VarianceMove(
            self.problem, group, named.scaling, walks=V is not None, relaxes=relaxes, integrated=V
        )
        self.moves.append(move)


def _integrated_V(
    problem: Problem, W: Variances, groups: list[Variances]
) -> ConjugateVariance | None:
    """The V that a marginal move on this W integrates out, or None if V is known."""
    if not any(is_symbolic(series.arrays["V"]) for series in W.series):
        return None
    candidates = [group for group in groups if group.role == "V"]
    for V in candidates:
        if len(W.series) == 1 and V.series == W.series:
            prior = inverse_gamma(problem, V)
            if prior is not None and _stands_apart(problem, V, W):
                return prior
    V_names = names_of(c for V in candidates for c in V.coordinates)
    raise RefusalError(
        f"{problem.title} cannot integrate out {V_names or 'V'} to update "
        f"{names_of(W.coordinates)}: that needs an inverse gamma V that this step updates, and "
        "a V and W that enter one series and are tied to nothing else. Use DistErrorGIS or Auto."
    )


def _stands_apart(problem: Problem, V: Variances, W: Variances) -> bool:
    """Whether no other move conditions on V, between its being integrated out and redrawn."""
    (placement,) = V.placements
    if placement.sides["W"]:
        return False
    variable = V.coordinates[0].variable
    others = [c for c in problem.coordinates if c.variable is not variable]
    for coordinate in others + W.coordinates:
        enters_prior = variable in coordinate.factors
        enters_V = "V" in coordinate.enters.get(placement.series, ())
        if enters_prior or enters_V:
            return False
    return True
