"""The kind for the parameters of a series with many columns."""

from collections.abc import Sequence

import numpy as np

from ...._graph.nodes import nodes_in, sources_of
from ...._model.columns.form import MIN_UNKNOWNS, WideForm, find_form
from ...._model.path import zero_pivots
from ...._model.series import Series
from ...running.machine import Machine
from ...structure.groups import names_of
from ...tracing.problem import Coordinate, Problem
from ...tracing.scope import is_continuous
from ..protocol import Claim, Contribution, Kind
from .sweep import WideSweep

# Gibbs draws pay where there are this many unknown coefficients, or so many columns for each
# common series that the data nearly fix those.
_LEAST_COEFFICIENTS = 8
_COLUMNS_PER_SERIES = 4


def _gains_from_gibbs(form: WideForm) -> bool:
    values = [term.value for terms in (*form.loadings, *form.transitions) for term in terms]
    if form.is_autoregression or len(set(nodes_in(values))) >= _LEAST_COEFFICIENTS:
        return True
    return len(form.noises) >= _COLUMNS_PER_SERIES * form.k


def _has_full_rank(problem: Problem, form: WideForm) -> bool:
    """Whether x and the noisy columns have a density, whatever any discrete variables are."""
    start = np.array(form.starting, np.int64)
    variances = np.array([form.noises[i].variance for i in form.noisy], object)
    C0 = form.arrays["C0"][np.ix_(start, start)]
    discrete = [x for x in problem.nodes if not is_continuous(x)]
    switches = {node for x in discrete for node in problem.nodes[x].flat}
    if switches and switches & sources_of([*variances, *form.W.flat, *C0.flat]):
        return False
    is_given = np.diagonal(C0) != 0
    is_singular = zero_pivots(problem.examples(C0))[:, is_given].any()
    return not (is_singular or zero_pivots(problem.examples(form.W)).any())


def _by_series(coordinates: Sequence[Coordinate]) -> dict[Series, list[Coordinate]]:
    """Those that enter just one series."""
    groups: dict[Series, list[Coordinate]] = {}
    for coordinate in coordinates:
        if len(coordinate.enters) == 1:
            (series,) = coordinate.enters
            groups.setdefault(series, []).append(coordinate)
    return groups


class ManyColumns(Kind):
    """Takes the coordinates that enter just one such series."""

    needs_collapsed_step = False

    def __init__(self, problem: Problem, claims: Sequence[Claim]) -> None:
        super().__init__(problem, claims)
        self._sweeps: list[WideSweep] = []

    def _form_of(self, series: Series) -> WideForm | None:
        form = find_form(series) if self.problem.is_gaussian(series) else None
        if form and _gains_from_gibbs(form) and _has_full_rank(self.problem, form):
            return form
        return None

    def plan(self, coordinates: Sequence[Coordinate]) -> Contribution:
        sweeps = []
        for series, group in _by_series(coordinates).items():
            form = self._form_of(series)
            if form is not None and (form.is_autoregression or len(group) >= MIN_UNKNOWNS):
                sweeps.append(WideSweep(self.problem, series, form, group))
        return self._contribution(sweeps)

    def plan_gibbs(self, coordinates: Sequence[Coordinate], *, is_plain: bool) -> Contribution:
        forms = [form for form in map(self._form_of, self.problem.series) if form is not None]
        if len(forms) < len(self.problem.series) or any(len(c.enters) > 1 for c in coordinates):
            return Contribution()
        groups = _by_series(coordinates)
        sweeps = [
            WideSweep(self.problem, series, form, groups[series], is_plain=is_plain)
            for series, form in zip(self.problem.series, forms, strict=True)
            if series in groups
        ]
        return self._contribution(sweeps)

    def _contribution(self, sweeps: list[WideSweep]) -> Contribution:
        self._sweeps = [sweep for sweep in sweeps if sweep.coordinates]
        taken = [c for sweep in self._sweeps for c in sweep.coordinates]
        summary = f"draws of {names_of(taken)} given the common states"
        if any(sweep.interweaves for sweep in self._sweeps):
            summary += ", interwoven with those states"
        return Contribution(
            moves=self._sweeps,
            coordinates=taken,
            has_own_warm_up=True,
            mixes_unevenly=True,
            summary=summary,
        )

    def begin_chain(self, machine: Machine) -> None:
        for sweep in self._sweeps:
            sweep.begin(machine)
