"""The move that trades a shrinkage prior's overall scale against its single ones."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from ...._graph.algebra import gradients, monomials
from ...._graph.nodes import Value, nodes_in, upstream
from ...._kernels.moves.updates import slice_update
from ...._kernels.runtime.tape import Op
from ...._kernels.runtime.tasks import Task
from ...._model.series import Series
from ...moves.protocol import Move
from ...running.machine import Machine
from ...structure.groups import reach_of
from ...tracing.problem import Coordinate


class TradeMove(Move):
    """Multiplies an overall scale by a factor, and divides the single ones by it.

    Their products stay, so only the priors bear on it, and the data do not hold it back.
    `coordinates` are the scales' logarithms, with the overall one first.
    """

    def __init__(self, coordinates: list[Coordinate]) -> None:
        self.coordinates = coordinates

    def tasks(self, machine: Machine) -> list[Task]:
        direction = np.r_[1.0, -np.ones(len(self.coordinates) - 1)]
        priors = machine.density([c.node for c in self.coordinates], [])
        update = machine.update(self.coordinates, priors, directions=direction[None])
        return [machine.bind(slice_update, update)]


def _along_trade(gradient: Mapping[int, Value]) -> float:
    """A constant gradient's product with the direction (1, -1, ..., -1)."""
    slopes = cast(Mapping[int, float], gradient)
    return sum(slope if i == 0 else -slope for i, slope in slopes.items())


def _keeps_start(series: Series, coordinates: list[Coordinate]) -> bool:
    """Whether a trade provably changes no entry of m0 or C0.

    Each entry must be a product of exponentials of linear functions, whose changes cancel.
    """
    reach = reach_of(coordinates)
    nodes = [c.node for c in coordinates]
    entries = reach.intersection([*nodes_in(series.arrays["m0"]), *nodes_in(series.arrays["C0"])])
    between = upstream(entries, reach)
    products = monomials(between)
    slopes = gradients(nodes[0].tape, nodes, between)
    for entry in entries:
        change = 0.0
        for factor, power in products[entry]:
            if factor.op is not Op.EXP:
                return False
            gradient = slopes.get(factor.args[0])
            if gradient is None or nodes_in(gradient.values()):
                return False
            change += power * _along_trade(gradient)
        if change != 0:
            return False
    return True


def trade_moves(
    series: Series, candidates: list[Coordinate], singles: list[Coordinate]
) -> list[TradeMove]:
    """A move for each of the candidates that is an overall scale of some of the single ones."""
    moves = []
    for overall in candidates:
        partners = [c for c in singles if not c.reach.isdisjoint(overall.reach)]
        if partners and _keeps_start(series, [overall, *partners]):
            moves.append(TradeMove([overall, *partners]))
    return moves
