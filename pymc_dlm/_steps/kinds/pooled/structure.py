"""Finding the coordinates that bear on several series, and only through their coefficients."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from pytensor.tensor import TensorVariable

from ...._graph.algebra import Gradient, gradients
from ...._graph.nodes import Node, Value, between, nodes_in, sources_of
from ...._kernels.runtime.tape import Op
from ...._model.series import Series
from ...moves.collapsed import MAX_JOINED
from ...structure.coefficients import Quadratic, find_quadratic, is_constant
from ...structure.groups import UnsupportedError, constrained, entered_by, grouped, reach_of
from ...tracing.problem import Coordinate, Problem
from .effects import MEAN_ARRAYS, NormalEffect, find_effects
from .regressions import NotAnEffectError, SeriesDescriber, SeriesRegression, find_core

# With fewer series than this, a model that fits into one collapsed block is best left there.
_MANY_SERIES = 8
# A joint draw of the shared means costs the cube of their number.
_MAX_MEANS = 200


class SharedMeans(NamedTuple):
    """Shared coordinates in which the means of all coefficients are linear."""

    coordinates: list[Coordinate]
    values: list[Node]  # the variables' entries, before any transform
    slopes: list[list[Gradient]]  # of the mean of each coefficient of each series, in `values`
    prior: Quadratic | None  # all their other densities, if those are normal


@dataclass(frozen=True, kw_only=True)
class SeriesPool:
    """Series whose coefficients are tied by shared coordinates.

    Attributes
    ----------
    scales
        The shared coordinates that change the variance of some coefficient's prior.
    effect_variables
        The variables that are integrated out, so that their densities do not count.
    guards
        The terms that replace those: 0 where an effect's sigma is positive, and -inf elsewhere.
    """

    regressions: list[SeriesRegression]
    means: SharedMeans
    scales: list[Coordinate]
    effects: list[NormalEffect]
    effect_variables: frozenset[TensorVariable]
    guards: list[Node]

    @property
    def coordinates(self) -> list[Coordinate]:
        return [*self.means.coordinates, *self.scales, *(x.coordinate for x in self.effects)]


def _series_reached(
    coordinates: Sequence[Coordinate], effects: Iterable[NormalEffect]
) -> dict[Coordinate, set[Series]]:
    """The series that each coordinate enters, by itself or through the priors of effects."""
    through_priors: dict[Node, set[Series]] = defaultdict(set)
    for effect in effects:
        for node in sources_of([effect.mu, effect.sigma]):
            through_priors[node].update(effect.coordinate.enters)
    return {c: through_priors[c.node].union(c.enters) for c in coordinates}


def _are_rivals(coefficients: list[Coordinate], others: list[Coordinate]) -> bool:
    """Whether the coefficients can make up for a change in the others, in some series.

    They can if those are in the mean or in F. An intercept of the states can do so for G too.
    """
    of_others = entered_by(others)
    for series, names in entered_by(coefficients).items():
        rivals = {*MEAN_ARRAYS, "F"}
        if "c" in names:
            rivals.add("G")
        if not rivals.isdisjoint(of_others.get(series, ())):
            return True
    return False


class _PoolFinder:
    """The search among the coordinates that no other kind has taken."""

    def __init__(self, problem: Problem, coordinates: Sequence[Coordinate]) -> None:
        self.problem = problem
        self.coordinates = coordinates
        self._core = cache(partial(find_core, problem))

    def _enters_coefficients_only(self, coordinate: Coordinate) -> bool:
        for series, names in coordinate.enters.items():
            if not self.problem.is_gaussian(series) or not names.issubset([*MEAN_ARRAYS, "C0"]):
                return False
            if "C0" in names:
                of_core = nodes_in(self._core(series).arrays["C0"])
                if not coordinate.reach.isdisjoint(of_core):
                    return False
        return True

    def find(self, candidates: Mapping[TensorVariable, list[NormalEffect]]) -> SeriesPool:
        """The pool with those of the candidates that are effects in its series."""
        problem = self.problem
        reached = _series_reached(self.coordinates, [x for xs in candidates.values() for x in xs])
        in_several = [c for c in self.coordinates if len(reached[c]) > 1]
        shared = [c for c in in_several if self._enters_coefficients_only(c)]
        if not shared:
            raise UnsupportedError("no series share a coefficient")
        pooled = {series for c in shared for series in reached[c]}
        effects = []
        for of_variable in candidates.values():
            if any(pooled.intersection(x.coordinate.enters) for x in of_variable):
                effects += of_variable
        pooled.update(series for x in effects for series in x.coordinate.enters)
        self._check_worthwhile(pooled, shared, [x.coordinate for x in effects])

        moving = reach_of([*shared, *(x.coordinate for x in effects)])
        describer = SeriesDescriber(problem.tape, moving, set(_values_of(problem, shared)), effects)
        regressions = [describer.describe(x, self._core(x)) for x in problem.series if x in pooled]

        sigmas = list(dict.fromkeys(x.sigma for x in effects))
        spreads = [x.scale for regression in regressions for x in regression.coefficients]
        in_spreads = sources_of([*sigmas, *spreads])
        variables = frozenset(x.coordinate.variable for x in effects)
        means = [c for c in shared if c.node not in in_spreads]
        f = problem.tape.apply
        return SeriesPool(
            regressions=regressions,
            means=self._as_means(means, shared, regressions, variables),
            scales=[c for c in shared if c.node in in_spreads],
            effects=effects,
            effect_variables=variables,
            guards=nodes_in(f(Op.GUARD, 0.0, f(Op.LT, 0.0, sigma)) for sigma in sigmas),
        )

    def _check_worthwhile(
        self, pooled: set[Series], shared: list[Coordinate], effects: list[Coordinate]
    ) -> None:
        """Raise where a collapsed block would mix better than it and these moves in turn."""
        entering = [c for c in self.coordinates if not pooled.isdisjoint(c.enters)]
        if len(entering) <= MAX_JOINED and len(pooled) < _MANY_SERIES:
            raise UnsupportedError("the model is small")
        taken = {*shared, *effects}
        others = [c for c in entering if c not in taken]
        if _are_rivals(shared, [c for c in others if len(c.enters) > 1]):
            raise UnsupportedError("other shared coordinates move the series' means too")
        own = [c for c in others if len(c.enters) == 1]
        for of_variable in grouped(effects, lambda c: c.variable):
            if _are_rivals(of_variable, own):
                raise NotAnEffectError(of_variable[0].variable)

    def _as_means(
        self,
        coordinates: list[Coordinate],
        shared: list[Coordinate],
        regressions: list[SeriesRegression],
        effect_variables: frozenset[TensorVariable],
    ) -> SharedMeans:
        problem = self.problem
        if len(coordinates) > _MAX_MEANS:
            raise UnsupportedError("there are too many shared coefficients")
        values = _values_of(problem, coordinates)
        means = [x.mean for regression in regressions for x in regression.coefficients]
        reach = reach_of(coordinates)
        terms = [
            term
            for term, factors in problem.terms.items()
            if term in reach and not effect_variables.issuperset(factors)
        ]
        known = gradients(
            problem.tape, values, between([c.node for c in coordinates], means + terms)
        )

        slopes = [[_slopes_of(x.mean, known) for x in one.coefficients] for one in regressions]
        entries = [x for of_series in slopes for gradient in of_series for x in gradient.values()]
        if not is_constant(entries, [c.node for c in shared]):
            raise UnsupportedError("shared coordinates multiply each other")
        prior = find_quadratic(problem, coordinates, {term: known[term] for term in terms})
        if prior and any(row[j] == 0 for j, row in enumerate(prior.hessian)):
            # Under a flat prior the joint precision may be singular, which an exact draw forbids.
            prior = None
        return SharedMeans(coordinates=coordinates, values=values, slopes=slopes, prior=prior)


def _values_of(problem: Problem, coordinates: list[Coordinate]) -> list[Node]:
    """Each coordinate's entry of its variable, or else the coordinate, as under a zero sum."""
    values = []
    for coordinate in coordinates:
        value = constrained(problem, coordinate)
        values.append(value if isinstance(value, Node) else coordinate.node)
    if len(set(values)) < len(values):
        raise UnsupportedError("shared coefficients are tied to each other")
    return values


def _slopes_of(mean: Value, known: Mapping[Value, Gradient | None]) -> Gradient:
    gradient = known.get(mean, {})
    if gradient is None:
        raise UnsupportedError("a shared coordinate does not enter linearly")
    return gradient


def find_pool(problem: Problem, coordinates: Sequence[Coordinate]) -> SeriesPool | None:
    """The pool of a problem, if it has one that is proved and that pays."""
    if len(problem.series) < 2:
        return None
    finder = _PoolFinder(problem, coordinates)
    candidates = find_effects(problem, coordinates)
    while True:
        try:
            return finder.find(candidates)
        except NotAnEffectError as error:
            del candidates[error.variable]
        except UnsupportedError:
            return None
