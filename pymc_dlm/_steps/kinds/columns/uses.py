"""Where each coordinate enters a series with many columns.

An *equation* is a column, numbered from 0 to m − 1, or a row of the transition, numbered from m on.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...._graph.algebra import gradients, monomials
from ...._graph.nodes import Node, Value, between, nodes_in, sources_of
from ...._kernels.kalman.system import STATIONARY, STATIONARY_VARIANCE
from ...._kernels.runtime.tape import Op
from ...._model.columns.form import WideForm
from ...tracing.problem import Coordinate


class Role(Enum):
    MEAN = auto()  # an entry of A, F, c or G
    VARIANCE = auto()  # that of a column's shocks
    DEPENDENCE = auto()  # a column's ρ, or its error's variance at time 0
    SHOCKS = auto()  # an entry of W
    START = auto()


class Use(NamedTuple):
    """One place in the form that holds a node.

    In a mean it multiplies `source` at `lag`. An intercept has the source k, which is x's row of
    ones, and its `lag` is then its position along the time axis. In W, `source` is the column.
    """

    role: Role
    node: Node
    equation: int = -1
    source: int = -1
    lag: int = 0


def _uses_in_means(form: WideForm) -> Iterator[tuple[Value, int, int, int]]:
    intercepts = [*form.A, *form.c]
    for equation, terms in enumerate([*form.loadings, *form.transitions]):
        for term in terms:
            yield term.value, equation, term.source, term.lag
        for time, value in enumerate(intercepts[equation]):
            yield value, equation, form.k, time


def _start_values(form: WideForm) -> list[Value]:
    arrays = form.arrays
    states = np.array(form.starting, np.int64)
    stationary = states[form.start[states] >= STATIONARY_VARIANCE]
    block = np.ix_(stationary, stationary)
    tensors = [
        arrays["m0"][states],
        arrays["C0"][np.ix_(states, states)],
        arrays["G"][0][block],
        arrays["W"][0][block],
        arrays["c"][0] if (form.start[states] == STATIONARY).any() else np.empty(0),
    ]
    return [node for tensor in tensors for node in nodes_in(tensor)]


def _all_uses(form: WideForm) -> Iterator[Use]:
    m = len(form.noises)
    for value, equation, source, lag in _uses_in_means(form):
        if isinstance(value, Node):
            yield Use(Role.MEAN, value, equation, source, lag)
    for i, noise in enumerate(form.noises):
        for node in nodes_in([noise.variance]):
            yield Use(Role.VARIANCE, node, i)
        for node in nodes_in([noise.rho, noise.initial or 0.0]):
            yield Use(Role.DEPENDENCE, node, i)
    for (a, b), value in np.ndenumerate(form.W):
        if isinstance(value, Node):
            yield Use(Role.SHOCKS, value, m + a, b)
    for node in nodes_in(_start_values(form)):
        yield Use(Role.START, node)


class Footprint(NamedTuple):
    """The parts of the series' density given x that some coordinates change."""

    columns: list[int]
    has_transitions: bool
    has_start: bool


class Uses:
    """The uses of some coordinates in one form.

    Attributes
    ----------
    nodes
        Every node that the form holds.
    """

    def __init__(self, form: WideForm, coordinates: Sequence[Coordinate]) -> None:
        self.form = form
        self.m = len(form.noises)
        by_node = {c.node: c for c in coordinates}
        self._coordinates_in: dict[Node, list[Coordinate]] = {}
        self._of: dict[Coordinate, list[Use]] = defaultdict(list)
        for use in _all_uses(form):
            if use.node not in self._coordinates_in:
                sources = sources_of([use.node])
                self._coordinates_in[use.node] = [by_node[x] for x in sources if x in by_node]
            for coordinate in self._coordinates_in[use.node]:
                self._of[coordinate].append(use)
        self.nodes = list(self._coordinates_in)

    def of(self, coordinate: Coordinate) -> list[Use]:
        """Its uses, besides those in the start."""
        return [use for use in self._of[coordinate] if use.role is not Role.START]

    def roles(self, coordinate: Coordinate) -> set[Role]:
        return {use.role for use in self.of(coordinate)}

    def equations(self, coordinate: Coordinate) -> tuple[int, ...]:
        return tuple(sorted({use.equation for use in self.of(coordinate)}))

    def coordinates_in(self, value: Value) -> list[Coordinate]:
        """Those on which one of the form's values depends, in no fixed order."""
        return self._coordinates_in[value] if isinstance(value, Node) else []

    def footprint(self, coordinates: Iterable[Coordinate]) -> Footprint:
        uses = [use for c in coordinates for use in self._of[c]]
        return Footprint(
            columns=sorted({use.equation for use in uses if 0 <= use.equation < self.m}),
            has_transitions=any(use.equation >= self.m for use in uses),
            has_start=any(use.role is Role.START for use in uses),
        )


def power_in(coordinate: Coordinate, value: Node) -> float:
    """The power for which a value is a multiple of exp(power · coordinate); 0 if there is none."""
    u = coordinate.node
    dependent = between([u], [value])
    slopes = gradients(u.tape, [u], dependent)
    power = 0.0
    for factor, exponent in monomials(dependent)[value]:
        gradient = slopes.get(factor.args[0]) if factor.op is Op.EXP else None
        if not gradient or isinstance(gradient[0], Node):
            return 0.0
        power += exponent * gradient[0]
    return power
