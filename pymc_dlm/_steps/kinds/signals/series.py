"""The densities that read a signal point by point, divided among its series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._graph.nodes import Node, Tensor, is_symbolic, nodes_in, sources_of
from ...._graph.pointwise import Pointwise
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.points import Points, sum_points
from ...._kernels.runtime.tasks import bind, call, table
from ...._model.series import Series

# The name, among a signal's arrays, of what its likelihood takes from the model's tape.
LIKELIHOOD = "likelihood"


@dataclass(frozen=True, eq=False)
class LikelihoodTerms:
    """Some terms of a density. `index` has the entry of their series that each one reads."""

    code: Pointwise
    terms: Indices
    index: Indices

    def inputs(self) -> Tensor:
        """The entries of the model's tape that the terms read."""
        parts = [
            x[np.unique(at[self.terms])] for x, at in self.code.columns.values() if is_symbolic(x)
        ]
        return np.concatenate([np.empty(0, object), *parts])

    def points(self, row: int, registers: Array, x: Array, out: Array | None = None) -> Points:
        """The fields that compute one of `code.rows`."""
        code, n = self.code, len(self.terms)
        needed = sources_of([(code.value, code.slope)[row]])
        columns: dict[int, Array] = {}
        places: dict[int, Indices] = {}
        scalars = []
        for node, (values, where) in code.columns.items():
            if node in needed and not is_symbolic(values):
                columns[node.index] = values[where[self.terms]]
            elif node in needed:
                own = code.places[node][where[self.terms]]
                if n and (own == own[0]).all():
                    scalars.append((node.index, own[0]))
                else:
                    places[node.index] = own
        return Points(
            code.tape.code(needed),
            code.work,
            code.x.index,
            code.rows[row],
            x,
            self.index,
            np.array(list(columns.values()), np.float64).reshape(len(columns), n),
            np.array(list(columns), np.int64),
            registers,
            np.array(list(places.values()), np.int64).reshape(len(places), n),
            np.array(list(places), np.int64),
            np.array(scalars, np.int64).reshape(-1, 2),
            np.empty(0) if out is None else out,
        )


def whole(code: Pointwise) -> LikelihoodTerms:
    return LikelihoodTerms(code, np.arange(len(code.index)), code.index)


def log_likelihood_at(
    code: Pointwise, registers: Array, x: Array, out: Array | None = None
) -> float:
    """One likelihood of a whole signal x, raveled. Each term is also added to its entry of `out`."""
    task = bind(sum_points, whole(code).points(0, registers, x, out))
    return call(table([task]), 0, np.random.default_rng(0))


@dataclass(frozen=True, eq=False)
class SignalSeries(Series):
    """A series whose values are unknown. Its y is 0, or NaN where the signal is not defined.

    `arrays[LIKELIHOOD]` has what its readers take from the model's tape.
    """

    readings: tuple[LikelihoodTerms, ...] = ()

    @property
    def unknowns(self) -> list[Node]:
        """The inputs of the tape on which its density depends."""
        nodes = sources_of(x for array in self.arrays.values() for x in nodes_in(array))
        return sorted((x for x in nodes if x.op is None), key=lambda x: x.index)


def as_signals(series: Sequence[Series], readers: Sequence[Pointwise]) -> list[SignalSeries]:
    """All the series of one DLM, each with the terms that read it."""
    size, found = math.prod(series[0].shape[:2]), []
    orders = [np.argsort(code.index, kind="stable") for code in readers]
    edges = [
        np.searchsorted(code.index[order], size * np.arange(len(series) + 1))
        for code, order in zip(readers, orders, strict=True)
    ]
    for b, own in enumerate(series):
        parts = [order[at[b] : at[b + 1]] for order, at in zip(orders, edges, strict=True)]
        readings = tuple(
            LikelihoodTerms(code, terms, code.index[terms] - b * size)
            for code, terms in zip(readers, parts, strict=True)
        )
        arrays = own.arrays | {LIKELIHOOD: np.concatenate([x.inputs() for x in readings])}
        found.append(SignalSeries(own.dlm, own.position, arrays, own.start, readings))
    return found
