"""The plan of `CoefficientGibbs`: each path, and then the coefficients given the paths."""

from ..._model.workspaces import Smoother
from ..moves.coefficients import CoefficientMove
from ..moves.states import path_moves
from ..structure.coefficients import find_coefficients
from ..tracing.problem import Problem
from .plans import Plan, affordable
from .replacement import plan_replacement


def plan_coefficients(problem: Problem, smoother: Smoother) -> Plan:
    replacement = plan_replacement(problem, {"A", "F", "c", "G", "m0"}, smoother)
    if replacement is not None:
        return replacement
    groups, refused = find_coefficients(problem)
    if refused:
        return Plan(refused=refused)
    moves = path_moves(problem, problem.series, smoother)
    moves += [CoefficientMove(group) for group in groups]
    return Plan(moves=moves, sweeps=affordable(problem, moves, filters=4, least=2, most=25))
