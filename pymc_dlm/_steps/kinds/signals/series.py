"""The terms of a signal's likelihood, divided among its series."""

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
# The two results of a term's code: its log density, and the derivative of that in the signal.
VALUES, SLOPES = range(2)


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodTerms:
    """Some of the terms of one likelihood."""

    code: Pointwise  # computes any one of the likelihood's terms
    terms: Indices  # which of them these are
    index: Indices  # for each, the entry of x on which it depends

    def inputs(self) -> Tensor:
        """The nodes of the model's tape on which the terms depend."""
        parts = [np.empty(0, object)]
        for values, entries in self.code.columns.values():
            if is_symbolic(values):
                parts.append(values[np.unique(entries[self.terms])])
        return np.concatenate(parts)

    def points(self, row: int, registers: Array, x: Array, out: Array | None = None) -> Points:
        """The fields of a task that sums the terms' VALUES or SLOPES at x.

        With `out`, the task also adds each term to its entry of that.
        """
        code = self.code
        n = len(self.terms)
        needed = sources_of([code.value if row == VALUES else code.slope])
        # Each input of the code is known numbers, one register, or a register for each term.
        numbers: dict[int, Array] = {}
        scalars = []
        places: dict[int, Indices] = {}
        for node, (values, entries) in code.columns.items():
            if node not in needed:
                continue
            if not is_symbolic(values):
                numbers[node.index] = values[entries[self.terms]]
                continue
            sources = code.places[node][entries[self.terms]]
            if n > 0 and (sources == sources[0]).all():
                scalars.append((node.index, sources[0]))
            else:
                places[node.index] = sources
        return Points(
            code=code.tape.code(needed),
            work=code.work,
            x_row=code.x.index,
            result_row=code.rows[row],
            x=x,
            entries=self.index,
            columns=np.array(list(numbers.values()), np.float64).reshape(len(numbers), n),
            column_rows=np.array(list(numbers), np.int64),
            registers=registers,
            places=np.array(list(places.values()), np.int64).reshape(len(places), n),
            place_rows=np.array(list(places), np.int64),
            scalars=np.array(scalars, np.int64).reshape(-1, 2),
            out=np.empty(0) if out is None else out,
        )


def whole(code: Pointwise) -> LikelihoodTerms:
    """All the terms of a likelihood, over all series."""
    return LikelihoodTerms(code=code, terms=np.arange(len(code.index)), index=code.index)


def log_likelihood_at(
    code: Pointwise, registers: Array, x: Array, out: Array | None = None
) -> float:
    """One likelihood at a whole signal, raveled. Each term is also added to its entry of `out`."""
    task = bind(sum_points, whole(code).points(VALUES, registers, x, out))
    return call(table([task]), 0, np.random.default_rng(0))


@dataclass(frozen=True, eq=False)
class SignalSeries(Series):
    """A series whose values are unknown. Its y is 0, or NaN where the signal is not defined.

    `arrays[LIKELIHOOD]` has the nodes on which its likelihood depends, so that a dispersion
    enters the series just as a variance does.
    """

    likelihoods: tuple[LikelihoodTerms, ...] = ()

    @property
    def unknowns(self) -> list[Node]:
        """The inputs of the tape on which its density depends."""
        nodes = sources_of(x for array in self.arrays.values() for x in nodes_in(array))
        inputs = [node for node in nodes if node.op is None]
        return sorted(inputs, key=lambda node: node.index)


def _by_series(code: Pointwise, count: int, size: int) -> list[LikelihoodTerms]:
    """A likelihood's terms for each of `count` series, which have `size` entries each."""
    order = np.argsort(code.index, kind="stable")
    edges = np.searchsorted(code.index[order], size * np.arange(count + 1))
    parts = []
    for i in range(count):
        terms = order[edges[i] : edges[i + 1]]
        parts.append(LikelihoodTerms(code=code, terms=terms, index=code.index[terms] - i * size))
    return parts


def as_signals(series: Sequence[Series], codes: Sequence[Pointwise]) -> list[SignalSeries]:
    """All the series of one DLM, each with its own terms of the DLM's likelihoods."""
    size = math.prod(series[0].shape[:2])
    divided = [_by_series(code, len(series), size) for code in codes]
    signals = []
    for i, plain in enumerate(series):
        likelihoods = tuple(parts[i] for parts in divided)
        inputs = np.concatenate([terms.inputs() for terms in likelihoods])
        signal = SignalSeries(
            dlm=plain.dlm,
            position=plain.position,
            arrays=plain.arrays | {LIKELIHOOD: inputs},
            start=plain.start,
            likelihoods=likelihoods,
        )
        signals.append(signal)
    return signals
