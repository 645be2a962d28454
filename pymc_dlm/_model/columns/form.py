"""Recognising a series whose states are k common series x, their lags, and columns' own errors.

Factor models and vector autoregressions have this form. V is diagonal, and F, G, V and W are
constant over time. A zero or a one counts only if it is a number, so that the form holds at every
value of the parameters.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._graph.nodes import Node, Tape, Tensor, Value, is_symbolic, nodes_in
from ..._graph.operations import as_objects
from ..._kernels.kalman.system import (
    ANCHORED,
    PROPER,
    STATIONARY,
    STATIONARY_VARIANCE,
    is_diffuse,
)
from ..._kernels.runtime.jit import Indices
from ..._kernels.runtime.tape import Op
from ..._types import Mask
from ..series import Arrays, Series
from .aligned import whole_vectors

# With fewer entries of the matrices than this unknown, the Kalman filter and Metropolis do better.
MIN_UNKNOWNS = 16


class Term(NamedTuple):
    """A coefficient of the common series `source`, at some lag."""

    source: int
    lag: int
    value: Value


class ColumnNoise(NamedTuple):
    """A column's error. It is white if `state` is None, and else that state times `weight`."""

    variance: Value  # of its shocks, in the column's units
    rho: Value = 0.0
    initial: Value | None = None  # its variance at time 0, unless it is stationary
    state: int | None = None
    weight: Value = 1.0

    @property
    def is_zero(self) -> bool:
        return not isinstance(self.variance, Node) and self.variance == 0


class Pivot(NamedTuple):
    """A value of a column without noise, and the term whose value of x it fixes."""

    column: int
    row: int
    term: Term


@dataclass(frozen=True, eq=False, kw_only=True)
class WideForm:
    """One series in this form. States are known by their positions in θ.

    Attributes
    ----------
    arrays, start
        The series' own.
    sources
        The k states that are the common series.
    lags
        For each of those and each of their lags: its position in `sources`, and the lag.
    A
        (m, T or 1), with 0 at the gaps.
    loadings, transitions
        The terms of each column, and those of each source.
    origin, starting
        x starts at this time, where these states have a proper law and the others a flat one.
    """

    arrays: Arrays
    start: Indices
    sources: list[int]
    lags: dict[int, tuple[int, int]]
    is_seen: Mask  # (m, T)
    A: Tensor
    loadings: list[list[Term]]
    noises: list[ColumnNoise]
    pivots: list[Pivot]
    transitions: list[list[Term]]
    origin: int
    starting: list[int]

    @property
    def k(self) -> int:
        return len(self.sources)

    @property
    def depths(self) -> Indices:
        """(k,): the longest lag of each source."""
        depths = np.zeros(self.k, np.int64)
        for source, lag in self.lags.values():
            depths[source] = max(depths[source], lag)
        return depths

    @property
    def pad(self) -> int:
        """The position of time 0 in x. It leaves room for the lags, and time 1 begins a vector."""
        return whole_vectors(int(self.depths.max()) + 1) - 1

    @property
    def exists(self) -> Mask:
        """(k, times): which entries of x are values of the model."""
        first = self.pad - self.depths + max(self.origin, 0)
        stop = self.pad + 1 + self.is_seen.shape[1]
        positions = np.arange(whole_vectors(stop))
        return (first[:, None] <= positions) & (positions < stop)

    @property
    def noisy(self) -> list[int]:
        """The columns that have noise."""
        return [i for i, noise in enumerate(self.noises) if not noise.is_zero]

    @property
    def is_autoregression(self) -> bool:
        """Whether each column is one value of x, with no noise, and G has unknowns.

        Gibbs draws are then those of a regression, at any size. Metropolis may not even find the
        posterior, which is a thin ridge if the columns grow.
        """
        coefficients = [term.value for row in self.transitions for term in row]
        is_direct = not self.noisy and all(len(terms) == 1 for terms in self.loadings)
        return is_direct and any(isinstance(x, Node) for x in coefficients)

    @property
    def c(self) -> Tensor:
        """(k, T or 1)."""
        return as_objects(self.arrays["c"][:, self.sources].T)

    @property
    def W(self) -> Tensor:
        """(k, k)."""
        return as_objects(self.arrays["W"][0][np.ix_(self.sources, self.sources)])


class _OtherFormError(Exception):
    """The series has another form."""


def _require(condition: object) -> None:
    if not condition:
        raise _OtherFormError


def _product(*values: Value) -> Value:
    nodes = nodes_in(values)
    tape = nodes[0].tape if nodes else Tape()
    return tape.fold(Op.MUL, list(values))


def _entry(array: Tensor, *index: int) -> Value:
    value = array[index]
    return value if isinstance(value, Node) else float(value)


def _is_alone(pattern: Mask) -> Mask:
    """Whether each row and column of a square matrix is zero off the diagonal."""
    off_diagonal = pattern & ~np.eye(len(pattern), dtype=bool)
    return ~(off_diagonal.any(0) | off_diagonal.any(1))


class _Reader:
    """Reads one series, and raises an `_OtherFormError` at the first thing that does not fit."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self.start = series.start
        arrays = series.arrays
        _require(all(len(arrays[name]) == 1 for name in "FGVW") and not is_symbolic(arrays["y"]))
        self.F, self.G, self.V, self.W = (arrays[name][0] for name in "FGVW")
        self.C0 = arrays["C0"]
        self.m0 = arrays["m0"]
        # Where each matrix is not zero.
        self.in_F, self.in_G, self.in_W = (x != 0 for x in (self.F, self.G, self.W))
        self.has_c = (arrays["c"] != 0).any(0)
        self.has_V = np.diagonal(self.V) != 0
        _require(np.count_nonzero(self.V != 0) == self.has_V.sum())
        self.is_seen = ~np.isnan(arrays["y"].T)

    def read(self) -> WideForm:
        noises = self._noises()
        errors = {noise.state for noise in noises}
        common = [j for j in range(len(self.start)) if j not in errors]
        sources = [j for j in common if self.in_W[j, j]]
        _require(sources)
        lags = self._lags(common, sources)

        def terms(matrix: Tensor, pattern: Mask, row: int, delay: int) -> list[Term]:
            states = [j for j in np.flatnonzero(pattern[row]).tolist() if j in lags]
            return [Term(lags[j][0], lags[j][1] + delay, _entry(matrix, row, j)) for j in states]

        loadings = [terms(self.F, self.in_F, i, 0) for i in range(len(noises))]
        transitions = [terms(self.G, self.in_G, j, 1) for j in sources]
        origin, starting = self._start(lags, transitions)
        A = as_objects(self.series.arrays["A"].T)
        return WideForm(
            arrays=self.series.arrays,
            start=self.start,
            sources=sources,
            lags=lags,
            is_seen=self.is_seen,
            A=A if A.shape[1] == 1 else np.where(self.is_seen, A, 0.0),
            loadings=loadings,
            noises=noises,
            pivots=self._pivots(noises, loadings),
            transitions=transitions,
            origin=origin,
            starting=starting,
        )

    def _noises(self) -> list[ColumnNoise]:
        """A state is a column's error if it enters nothing else, and the column has no other."""
        is_error = _is_alone(self.in_G) & _is_alone(self.in_W) & _is_alone(self.C0 != 0)
        is_error &= np.diagonal(self.in_W) & (self.in_F.sum(0) == 1) & ~self.has_c
        is_error &= ~is_diffuse(self.start) & (self.m0 == 0)
        noises = []
        for i in range(len(self.F)):
            states = np.flatnonzero(is_error & self.in_F[i])
            if self.has_V[i] or not len(states):
                noises.append(ColumnNoise(variance=_entry(self.V, i, i)))
                continue
            j = int(states[-1])
            weight = _entry(self.F, i, j)
            initial = None
            if self.start[j] == PROPER:
                initial = _product(weight, weight, _entry(self.C0, j, j))
            noise = ColumnNoise(
                variance=_product(weight, weight, _entry(self.W, j, j)),
                rho=_entry(self.G, j, j),
                initial=initial,
                state=j,
                weight=weight,
            )
            noises.append(noise)
        return noises

    def _lags(self, common: list[int], sources: list[int]) -> dict[int, tuple[int, int]]:
        """Every common state without noise must be the lag of one that has no other lag."""
        lag_of = {}
        for j in set(common) - set(sources):
            earlier = np.flatnonzero(self.in_G[j]).tolist()
            _require(len(earlier) == 1 and self.G[j, earlier[0]] == 1)
            _require(not (self.has_c[j] or self.in_W[j].any() or earlier[0] in lag_of))
            lag_of[earlier[0]] = j
        lags = {}
        for source, state in enumerate(sources):
            lags[state] = (source, 0)
            while state in lag_of:
                lags[lag_of[state]] = (source, lags[state][1] + 1)
                state = lag_of[state]
        _require(len(lags) == len(common))
        return dict(sorted(lags.items()))

    def _start(
        self, lags: dict[int, tuple[int, int]], transitions: list[list[Term]]
    ) -> tuple[int, list[int]]:
        """The origin, and the states with a proper law there. The stationary ones come first."""
        common = np.array(list(lags))
        kinds = self.start[common]
        is_flat = is_diffuse(kinds)
        anchor = int(self.is_seen.any(0).argmax())
        if (kinds == ANCHORED).all():
            return anchor + 1, []
        _require(anchor == 0 or ANCHORED not in kinds)
        if is_flat.all():
            return 1, []
        for j in common[is_flat]:
            # A random walk that enters no other state is flat at time 0 if it is at time 1.
            _require(self.G[j, j] == 1 and self.in_G[:, j].sum() == 1)
        proper = common[kinds == PROPER]
        _require((self.C0[proper, proper] != 0).all())

        # Lags that only the columns use follow the same transition, which keeps the start small.
        depth = max(lag for _, lag in lags.values())
        order = max([1, *(term.lag for row in transitions for term in row)])
        is_full = len(lags) == len(transitions) * (depth + 1)
        if is_full and (kinds == STATIONARY).all() and len(self.series.arrays["c"]) == 1:
            return order - 1 - depth, [j for j, (_, lag) in lags.items() if lag < order]
        return 0, [*common[kinds >= STATIONARY_VARIANCE].tolist(), *proper.tolist()]

    def _pivots(self, noises: list[ColumnNoise], loadings: list[list[Term]]) -> list[Pivot]:
        """Each value of a column without noise needs a value of x that no other such one has."""
        exact = [i for i, noise in enumerate(noises) if noise.is_zero]
        if not exact:
            return []
        _require(all(noise.state is None for noise in noises))
        _require(not nodes_in(term.value for i in exact for term in loadings[i]))
        seen = [(i, row) for i in exact for row in np.flatnonzero(self.is_seen[i]).tolist()]
        uses = Counter((x.source, row - x.lag) for i, row in seen for x in loadings[i])
        pivots = []
        for i, row in seen:
            own = [term for term in loadings[i] if uses[term.source, row - term.lag] == 1]
            _require(own)
            largest = max(own, key=lambda term: abs(term.value))  # type: ignore[arg-type]
            pivots.append(Pivot(column=i, row=row, term=largest))
        return pivots


def _count_unknowns(form: WideForm) -> int:
    rows = [*form.loadings, *form.transitions]
    values = [term.value for row in rows for term in row]
    values += [x for noise in form.noises for x in (noise.variance, noise.rho)]
    values += [*form.A[:, -1], *form.c[:, -1], *form.W[np.tril_indices(form.k)]]
    return len(set(nodes_in(values)))


def _read(series: Series) -> WideForm | None:
    _, m, _ = series.shape
    # One column gains only as an autoregression that may grow, which needs a proper start.
    if m < 2 and (series.arrays["V"].any() or (series.start != PROPER).any()):
        return None
    try:
        form = _Reader(series).read()
    except _OtherFormError:
        return None
    is_large = m > 1 and _count_unknowns(form) >= MIN_UNKNOWNS
    return form if form.is_autoregression or is_large else None


_FORMS: WeakKeyDictionary[Series, WideForm | None] = WeakKeyDictionary()


def find_form(series: Series) -> WideForm | None:
    """A series in this form; None if it has another, or too few unknowns to gain from it."""
    if series not in _FORMS:
        _FORMS[series] = _read(series)
    return _FORMS[series]
