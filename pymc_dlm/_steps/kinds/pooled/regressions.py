"""A series as a smaller DLM, its core, plus a regression whose coefficients have normal priors.

A coefficient is a static state, or else a value on the tape in which the core's A, c and m0 are
linear. Such a value may hold one effect, and is otherwise known given the shared coordinates.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from ...._graph.algebra import gradients
from ...._graph.nodes import Node, Tape, Value, between, in_order, nodes_in, sources_of
from ...._kernels.kalman.system import PROPER
from ...._kernels.runtime.jit import Indices
from ...._kernels.runtime.tape import Op
from ...._model.series import Arrays, Series
from ...._model.splitting import core_of, static_states
from ...structure.groups import UnsupportedError, grouped
from ...tracing.problem import Problem
from .effects import MEAN_ARRAYS, NormalEffect

# A series with more coefficients than this is quicker with gradients of its likelihood.
_MAX_COEFFICIENTS = 64

# The derivatives that are not zero: an array's name, a place in it when raveled, and the value.
Slopes = tuple[tuple[str, int, Value], ...]


class NotAnEffectError(Exception):
    """Names a variable that turned out not to enter its series as effects do."""

    def __init__(self, variable: TensorVariable) -> None:
        self.variable = variable


class Core(NamedTuple):
    """A series without its static states, which have a proper start."""

    arrays: Arrays
    start: Indices
    static: Indices  # their positions among the whole series' states


class PooledCoefficient(NamedTuple):
    """One coefficient of a series. Its prior is N(mean, scale²)."""

    mean: Value
    scale: Value
    offset: Value = 0.0  # its value in the core's arrays, which do not have the static states
    slopes: Slopes = ()
    effect: NormalEffect | None = None


@dataclass(frozen=True, eq=False)
class SeriesRegression:
    """The static states are the first of the coefficients."""

    series: Series
    core: Core
    coefficients: list[PooledCoefficient]


def _has_noise(problem: Problem, arrays: Arrays) -> bool:
    """Whether each value of one column has some new noise, whatever came before it."""
    F, V, W = (problem.examples(arrays[name]) for name in "FVW")
    return not (V + F @ W @ F.swapaxes(-1, -2) == 0).any()


def find_core(problem: Problem, series: Series) -> Core:
    """The series without its static states, or else the whole of it."""
    _, m, _ = series.shape
    is_static = static_states(series) & (series.start == PROPER)
    if m == 1 and is_static.any() and _has_noise(problem, series.arrays):
        arrays, start = core_of(series, np.flatnonzero(~is_static))
        arrays["A"] = series.arrays["A"]
        return Core(arrays=arrays, start=start, static=np.flatnonzero(is_static))
    return Core(arrays=series.arrays, start=series.start, static=np.empty(0, np.int64))


def _is_linear(node: Node, moving: set[Node]) -> bool:
    """Whether a node is linear in those of its arguments that move."""
    if node.op is Op.MUL:
        return not moving.issuperset(node.args)
    if node.op is Op.DIV:
        return node.args[1] not in moving
    return node.op is Op.ADD or node.op is Op.SUB


def _linear_parts(
    tape: Tape, arrays: Arrays, moving: set[Node], whole: set[Node]
) -> dict[Node, Slopes]:
    """Nodes in which A, c and m0 are linear, with slopes that do not move, and those slopes."""
    reached = {x for name in MEAN_ARRAYS for x in nodes_in(arrays[name]) if x in moving}
    stack = list(reached)
    ends = []
    while stack:
        node = stack.pop()
        if node in whole or not _is_linear(node, moving):
            ends.append(node)
            continue
        for arg in node.args:
            if isinstance(arg, Node) and arg in moving and arg not in reached:
                reached.add(arg)
                stack.append(arg)
    ends = in_order(ends)
    known = gradients(tape, ends, reached)
    slopes = defaultdict(list)
    for name in MEAN_ARRAYS:
        for place, entry in enumerate(arrays[name].ravel().tolist()):
            for j, slope in (known.get(entry) or {}).items():
                slopes[j].append((name, place, slope))
    return {node: tuple(slopes[j]) for j, node in enumerate(ends)}


class SeriesDescriber:
    """Describes series.

    `moving` has the nodes that depend on shared coordinates or effects. Those in `whole` are not
    taken apart: a bounded variable is linear in a sigmoid, but it is the variable that is wanted.
    """

    def __init__(
        self, tape: Tape, moving: set[Node], whole: set[Node], effects: Iterable[NormalEffect]
    ) -> None:
        self._tape = tape
        self._moving = moving
        self._whole = whole
        self._effects = {x.coordinate.node: x for x in effects}
        self._parts: dict[Hashable, dict[Node, Slopes]] = {}

    def describe(self, series: Series, core: Core) -> SeriesRegression:
        """It may raise a `NotAnEffectError` or an `UnsupportedError`."""
        coefficients = [self._of_state(series, state) for state in core.static]
        parts = self._parts_of(core.arrays)
        # Parts with the same slopes, such as μ and τ z, make one coefficient.
        for alike in grouped(parts, parts.get):
            coefficients += self._of_parts(alike, parts[alike[0]])
        effects = [x.effect.coordinate for x in coefficients if x.effect is not None]
        for repeats in grouped(effects, lambda c: c):
            if len(repeats) > 1:
                raise NotAnEffectError(repeats[0].variable)
        if len(coefficients) > _MAX_COEFFICIENTS:
            raise UnsupportedError(f"{series.name} has too many coefficients")
        return SeriesRegression(series=series, core=core, coefficients=coefficients)

    def _parts_of(self, arrays: Arrays) -> dict[Node, Slopes]:
        # Series that share a regression have the very same A, which is gone through only once.
        key = (id(arrays["A"]), arrays["c"].shape, *arrays["c"].flat, *arrays["m0"].flat)
        if key not in self._parts:
            self._parts[key] = _linear_parts(self._tape, arrays, self._moving, self._whole)
        return self._parts[key]

    def _effects_in(self, value: Value) -> list[NormalEffect]:
        return [self._effects[x] for x in in_order(sources_of([value])) if x in self._effects]

    def _of_state(self, series: Series, state: int) -> PooledCoefficient:
        mean = series.arrays["m0"][state]
        effects = self._effects_in(mean)
        if effects:
            raise NotAnEffectError(effects[0].coordinate.variable)
        scale = self._tape.apply(Op.SQRT, series.arrays["C0"][state, state])
        return PooledCoefficient(mean=mean, scale=scale)

    def _of_parts(self, parts: list[Node], slopes: Slopes) -> list[PooledCoefficient]:
        """One coefficient for the sum of some parts, or several if they hold several effects."""
        with_effects = [x for x in parts if self._effects_in(x)]
        apart = with_effects[1:]
        total = self._tape.fold(Op.ADD, [x for x in parts if x not in apart])
        return [self._of_value(value, slopes) for value in (total, *apart)]

    def _of_value(self, value: Value, slopes: Slopes) -> PooledCoefficient:
        effects = self._effects_in(value)
        if not effects:
            return PooledCoefficient(mean=value, scale=0.0, offset=value, slopes=slopes)
        effect, *others = effects
        node = effect.coordinate.node
        gradient = gradients(self._tape, [node], between([node], [value]))[value]
        if others or gradient is None or self._effects_in(gradient[0]):
            raise NotAnEffectError(effect.coordinate.variable)
        f = self._tape.apply
        if value is node:
            mean = effect.mu
        else:
            mean = f(Op.ADD, value, f(Op.MUL, gradient[0], f(Op.SUB, effect.mu, node)))
        scale = f(Op.MUL, gradient[0], effect.sigma)
        return PooledCoefficient(mean=mean, scale=scale, offset=value, slopes=slopes, effect=effect)
