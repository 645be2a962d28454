"""Finding the coordinates that are coefficients of regressions, given the common series."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._graph.algebra import Gradient, gradients
from ...._graph.nodes import Node, Value, between, in_order, nodes_in
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.tape import Op
from ...structure.groups import constrained, grouped, reach_of
from ...tracing.problem import Coordinate, Problem
from .uses import Role, Use, Uses

# Up to this many coefficients of the transition are drawn together.
_MAX_JOINED = 32
# Two known regressors are the same if they agree to so many digits, once they are scaled.
_DIGITS = 13

# A source and a lag. A negative source stands for a known regressor.
Regressor = tuple[int, int]


class MeanSlope(NamedTuple):
    """The derivative of an equation's mean in a coefficient is `value` times a regressor."""

    coefficient: int
    equation: int
    regressor: Regressor
    value: Value
    entry: Node  # the entry of A, F, c or G that has it, at the first time that counts


class NormalPart(NamedTuple):
    """The terms of a prior that are quadratic in some coordinates, with their derivatives."""

    terms: list[Node]
    gradient: list[Value]
    hessian: dict[tuple[int, int], Value]


@dataclass(frozen=True, eq=False, kw_only=True)
class Regressions:
    """Coordinates whose `values` enter means linearly, and enter no variance."""

    coordinates: list[Coordinate]
    values: list[Node]
    slopes: list[MeanSlope]
    normal: NormalPart
    other_terms: list[Node]  # the rest of the prior

    @property
    def is_linear(self) -> bool:
        return self.coordinates[0].is_linear


class _NotLinearError(Exception):
    pass


def _is_free_of(nodes: list[Node], values: list[Value]) -> bool:
    return between(nodes, values).isdisjoint(values)


class MeanFinder:
    """Groups coordinates into regressions.

    Attributes
    ----------
    known
        The regressors, each of shape (T,), that time-varying intercepts have shown so far.
    """

    def __init__(self, problem: Problem, uses: Uses) -> None:
        self._problem = problem
        self._uses = uses
        self._form = uses.form
        self.known: list[Array] = []
        self._known_numbers: dict[bytes, int] = {}

    def find(self, coordinates: list[Coordinate]) -> list[Regressions]:
        """The largest groups that enter the same equations. Other coordinates are left out."""
        uses = self._uses
        in_means = [c for c in coordinates if uses.roles(c) == {Role.MEAN}]
        in_transition = [c for c in in_means if c.is_linear and uses.equations(c)[0] >= uses.m]
        joined = set(in_transition) if len(in_transition) <= _MAX_JOINED else set()

        def key(c: Coordinate) -> tuple[tuple[int, ...], bool]:
            return (() if c in joined else uses.equations(c)), c.is_linear

        return [x for group in grouped(in_means, key) for x in self._split(group)]

    def _split(self, coordinates: list[Coordinate]) -> list[Regressions]:
        """The group whole, or else by variable, or else one by one."""
        try:
            return [self._describe(coordinates)]
        except _NotLinearError:
            if len(coordinates) == 1:
                return []
        parts = grouped(coordinates, lambda c: c.variable)
        if len(parts) == 1:
            parts = [[c] for c in coordinates]
        return [x for part in parts for x in self._split(part)]

    def _describe(self, coordinates: list[Coordinate]) -> Regressions:
        problem = self._problem
        nodes = [c.node for c in coordinates]
        is_linear = coordinates[0].is_linear
        values = nodes if is_linear else nodes_in([constrained(problem, c) for c in coordinates])
        if len(set(values)) < len(nodes):
            raise _NotLinearError
        reach = reach_of(coordinates)
        derivatives = gradients(problem.tape, values, reach)
        slopes = self._slopes(coordinates, derivatives)
        if not _is_free_of(nodes, [slope.value for slope in slopes]):
            raise _NotLinearError

        # A term counts once for each factor that has it.
        terms = [x for x in in_order(reach) for _ in problem.terms.get(x, ())]
        polynomials = [x for x in terms if derivatives[x] is not None] if is_linear else []
        normal = self._normal_part(nodes, polynomials, derivatives)
        quadratic = set(normal.terms)
        return Regressions(
            coordinates=coordinates,
            values=values,
            slopes=slopes,
            normal=normal,
            other_terms=[x for x in terms if x not in quadratic],
        )

    def _slopes(
        self, coordinates: list[Coordinate], derivatives: dict[Value, Gradient | None]
    ) -> list[MeanSlope]:
        slopes = []
        # The intercepts' derivatives by time, for each coefficient and equation.
        intercepts: dict[tuple[int, int], list[tuple[Use, Value]]] = defaultdict(list)
        for use in dict.fromkeys(use for c in coordinates for use in self._uses.of(c)):
            gradient = derivatives.get(use.node)
            if gradient is None:
                raise _NotLinearError
            for j, value in gradient.items():
                if use.source == self._form.k:
                    intercepts[j, use.equation].append((use, value))
                else:
                    slopes.append(
                        MeanSlope(j, use.equation, (use.source, use.lag), value, use.node)
                    )
        for (j, equation), by_time in intercepts.items():
            regressor, value = self._intercept_regressor(equation, by_time)
            slopes.append(MeanSlope(j, equation, regressor, value, by_time[0][0].node))
        return sorted(slopes, key=lambda slope: slope[:3])

    def _intercept_regressor(
        self, equation: int, by_time: list[tuple[Use, Value]]
    ) -> tuple[Regressor, Value]:
        """An intercept's derivative as a regressor, and the number that multiplies it."""
        form = self._form
        is_column = equation < self._uses.m
        times = (form.A if is_column else form.c).shape[1]
        if is_column and times > 1:
            times = form.is_seen[equation].sum()
        first = by_time[0][1]
        if len(by_time) == times and all(value == first for _, value in by_time):
            return (form.k, 0), first
        if nodes_in(value for _, value in by_time):
            raise _NotLinearError

        series = np.zeros(form.is_seen.shape[1])
        series[[use.lag for use, _ in by_time]] = np.array([value for _, value in by_time], float)
        size = float(series[np.abs(series).argmax()]) or 1.0
        key = ((series / size).round(_DIGITS) + 0.0).tobytes()
        if key not in self._known_numbers:
            self._known_numbers[key] = len(self.known)
            self.known.append(series / size)
        return (-1 - self._known_numbers[key], 0), size

    def _normal_part(
        self, nodes: list[Node], terms: list[Node], derivatives: dict[Value, Gradient | None]
    ) -> NormalPart:
        """Polynomial terms with their derivatives, or no terms if their degree is above two."""
        tape = self._problem.tape
        summands: list[list[Value]] = [[] for _ in nodes]
        for term in terms:
            for j, value in (derivatives[term] or {}).items():
                summands[j].append(value)
        gradient = [tape.fold(Op.ADD, of_node) for of_node in summands]
        second = gradients(tape, nodes, between(nodes, gradient))
        rows = [second.get(entry, {}) for entry in gradient]
        hessian = {(j, l): x for j, row in enumerate(rows) for l, x in (row or {}).items()}
        if None in rows or not _is_free_of(nodes, list(hessian.values())):
            return NormalPart(terms=[], gradient=[0.0] * len(nodes), hessian={})
        return NormalPart(terms=terms, gradient=gradient, hessian=hessian)


def forms_grid(groups: list[Regressions], uses: Uses) -> bool:
    """Whether the groups are the transition's rows, with equal regressors and separate priors."""
    form = uses.form
    rows = [{slope.equation for slope in group.slopes} for group in groups]
    if form.k < 2 or rows != [{uses.m + a} for a in range(form.k)]:
        return False
    if not np.triu(form.W != 0, 1).any():
        return False  # The rows are independent already.
    regressors = sorted({slope.regressor for slope in groups[0].slopes})
    quadratic = [term for group in groups for term in set(group.normal.terms)]
    others = {term for group in groups for term in group.other_terms}
    if len(set(quadratic)) < len(quadratic) or not others.isdisjoint(quadratic):
        return False
    for group in groups:
        positions = list(range(len(group.coordinates)))
        is_one_to_one = [slope.coefficient for slope in group.slopes] == positions
        has_all = sorted(slope.regressor for slope in group.slopes) == regressors
        is_separable = list(group.normal.hessian) == [(j, j) for j in positions]
        if not (is_one_to_one and has_all and is_separable):
            return False
    return True
