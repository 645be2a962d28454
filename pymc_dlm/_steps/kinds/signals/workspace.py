"""A signal's series bound to the kernels. Its z is part of the chain's state."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np

from ...._graph.memory import Memory
from ...._graph.nodes import Tensor, nodes_in
from ...._graph.pointwise import Pointwise
from ...._kernels.kalman.system import PROPER, first_observed
from ...._kernels.kalman.tasks import Transfer, copy_states
from ...._kernels.kalman.whitening.general import (
    build_general,
    empty_whitening,
    factor_general,
    pull_general,
)
from ...._kernels.kalman.whitening.scalar import build_scalar, factor_scalar, pull_scalar
from ...._kernels.moves.following import (
    OFFSET,
    SCALE,
    Predictors,
    Reference,
    follow_predictors,
    reset_reference,
)
from ...._kernels.moves.pseudo_observations import (
    Approximation,
    PseudoObservations,
    approximate,
    fit_pseudo_observations,
)
from ...._kernels.moves.signals import (
    LEAP,
    STAMP,
    Arrival,
    WhitenedSignal,
    receive_signal,
    signal_density,
)
from ...._kernels.runtime.jit import Array
from ...._kernels.runtime.points import sum_points
from ...._kernels.runtime.tasks import Packed, Task, pack, table
from ...._model.axes import MATRICES
from ...._model.series import Series
from ...._model.workspaces import GeneralWorkspace, Workspace
from ...running.machine import Machine
from .predictors import find_predictor, plain_predictor
from .series import LIKELIHOOD, LikelihoodTerms, SignalSeries

VALUES, SLOPES = range(2)


def _padded(array: Tensor, n: int, axes: int) -> Tensor:
    """With n zeros at the end of each of its last `axes` axes."""
    return np.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, n)] * axes, constant_values=0.0)


def _without_noise(series: Series) -> Series:
    """The same signal with V = 0 and no NaN in its matrices. Any noise becomes more states."""
    (_, m, p), start = series.shape, series.start
    F, G, V, W, m0, C0, A, c = (series.arrays[name] for name in MATRICES)
    y = series.arrays["y"].copy()
    F = np.where(np.isnan(y)[..., None], 0.0, F) if len(F) > 1 else F
    A = np.where(np.isnan(y), 0.0, A) if len(A) > 1 else A
    if (V != 0).any():
        F = np.concatenate([F, np.broadcast_to(np.eye(m), (len(F), m, m))], -1)
        W = np.broadcast_to(W, (max(len(V), len(W)), p, p))
        W = _padded(W.astype(np.result_type(V, W)), m, 2)
        W[:, p:, p:] = V
        G, C0 = (_padded(x, m, 2) for x in (G, C0))
        m0, c = (_padded(x, m, 1) for x in (m0, c))
        start = np.r_[start, [PROPER] * m]
    arrays = dict(zip(MATRICES, (F, G, np.zeros((1, m, m)), W, m0, C0, A, c), strict=True))
    return Series(series.dlm, series.position, arrays | {"y": y}, start)


class SignalWorkspace(Workspace):
    """Its likelihood is the density of z, with the readers' terms."""

    has_slope = False

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        self._own = _without_noise(series)
        self._exact = GeneralWorkspace(memory, self._own)
        size = self._own.arrays["y"].size
        self._mean, self.spread = np.zeros(size), np.full(size, np.nan)
        self._shift, self._ratio = np.zeros(size), np.ones(size)
        # The signal in the chain's point, and the fields of `Approximation` that are made from it.
        self.incoming = np.zeros(size)
        self.start, self.start_width = np.zeros(size), np.full(1, np.nan)
        self._readings = cast(SignalSeries, series).readings
        self._predictors = [self._predictor_of(reading.code) for reading in self._readings]

    def _predictor_of(self, code: Pointwise) -> Pointwise | None:
        return self.memory.shared((code, "predictor"), lambda: find_predictor(code))

    @staticmethod
    def cost(series: Series) -> float:
        T, m, p = series.shape
        return 1000 + T * m * (20 if p == 1 else 60 + 2 * p * p)

    def terms(self, row: int, x: Array, out: Array | None = None) -> list[Task]:
        """Tasks that sum the readers' VALUES or SLOPES at x, or add each to its entry of `out`."""
        memory, readings = self.memory, self._readings
        return [memory.bind(sum_points, r.points(row, memory.registers, x, out)) for r in readings]

    def pointwise(self, row: int) -> Callable[[Array | float], Array]:
        """A function that gives the likelihood's VALUES or SLOPES for each entry of a signal."""
        machine = cast(Machine, self.memory)
        x = self.signal.white.x
        terms = np.zeros_like(x)
        tasks = self.terms(row, x, terms)

        def at(value: Array | float) -> Array:
            x[:] = value
            terms[:] = 0
            for task in tasks:
                machine.value_of(task)
            return terms.copy()

        return at

    def _each_term(self, codes: list[Pointwise], row: int, x: Array, out: Array) -> list[Task]:
        """As `terms`, with this code for each reader, and an entry of x and `out` for each term."""
        tasks, first = [], 0
        for reading, code in zip(self._readings, codes, strict=True):
            own = LikelihoodTerms(code, reading.terms, first + np.arange(len(reading.terms)))
            points = own.points(row, self.memory.registers, x, out)
            tasks.append(self.memory.bind(sum_points, points))
            first += len(reading.terms)
        return tasks

    @cached_property
    def _following(self) -> tuple[list[Task], list[Task]]:
        """Tasks that carry the pseudo-observations along with the readers' unknowns, and reset their reference.

        There are none unless an unknown shifts or scales the signal.
        """
        if not any(self._predictors):
            return [], []
        machine, readers = cast(Machine, self.memory), [x.code for x in self._readings]
        codes = [
            found or machine.shared((code, "plain"), partial(plain_predictor, code))
            for code, found in zip(readers, self._predictors, strict=True)
        ]
        entries = np.concatenate([reading.index for reading in self._readings])
        now, (x, force) = np.zeros((2, len(entries))), np.zeros((2, len(entries)))
        tasks = [t for row in (OFFSET, SCALE) for t in self._each_term(codes, row, x, now[row])]
        predictors = Predictors(
            tasks=table(tasks),
            entries=entries,
            now=now,
            reference=np.full(now.shape, np.nan),
            weights=np.zeros(len(entries)),
            shift=self._shift,
            ratio=self._ratio,
            total=np.zeros(len(self._mean)),
        )
        machine.adaptive += [predictors.reference, predictors.weights]
        follow = [machine.bind(follow_predictors, predictors)]
        reference = Reference(
            predictors=predictors,
            follow=table(follow),
            mean=self._mean,
            spread=self.spread,
            slopes=table(self._each_term(readers, SLOPES, x, force)),
            x=x,
            force=force,
        )
        return follow, [machine.bind(reset_reference, reference)]

    @cached_property
    def signal(self) -> WhitenedSignal:
        machine, series = cast(Machine, self.memory), cast(SignalSeries, self.series)
        system, y, *_ = self._exact.packed().fields
        W, anchor = self._own.arrays["W"], first_observed(y)
        noisy = np.flatnonzero((np.diagonal(W, 0, 1, 2) != 0).any(0))
        white = empty_whitening(system, len(y), anchor, noisy)
        is_scalar = system.F.shape == (1, 1, 1) and len(noisy) == 1 and not anchor
        if is_scalar and len(system.G) == len(system.W) == len(system.c) == 1:
            passes = factor_scalar, build_scalar, pull_scalar
        else:
            passes = factor_general, build_general, pull_general
        x, packed, mean = white.x, pack(white), self._mean
        slopes = table(self.terms(SLOPES, x, white.force))
        pseudo = PseudoObservations(
            x=x,
            force=white.force,
            slopes=slopes,
            follow=table(self._following[0]),
            shift=self._shift,
            ratio=self._ratio,
            mean=mean,
            spread=self.spread,
            moved=np.zeros((2, y.size)),
            h=white.h,
            b=white.b,
        )
        tasks = [
            *(machine.bind(task, packed) for task in passes),
            machine.bind(fit_pseudo_observations, pseudo),
        ]
        inputs = np.array([node.index for node in series.unknowns], np.int64)
        known, tuning, sums = (
            np.full(STAMP + len(inputs), np.nan),
            np.zeros(2),
            np.zeros((2, y.size)),
        )
        tuning[LEAP] = 0.5
        machine.adaptive += [white.z, mean, self.spread, tuning, sums]
        machine.caches.append(known)
        return WhitenedSignal(
            white=white,
            passes=table(tasks),
            values=table(self.terms(VALUES, x)),
            slopes=slopes,
            follows=bool(nodes_in(series.arrays[LIKELIHOOD])),
            registers=machine.registers,
            inputs=inputs,
            known=known,
            tuning=tuning,
            sums=sums,
            mean=mean,
            shift=self._shift,
            ratio=self._ratio,
            saved=np.zeros((3, len(white.z))),
            saved_x=np.zeros(y.size),
            status=machine.status,
        )

    def approximation(self) -> list[Task]:
        """Tasks that move the signal to its nearest mode, and fit the pseudo-observations there."""
        fields = Approximation(self.signal, self.spread, self.start, self.start_width)
        reset = self._following[1]
        return [*reset, self.memory.bind(approximate, fields), *reset]

    def packed(self, with_path: bool = True) -> Packed:
        return self.memory.shared(self, lambda: pack(self.signal))

    def likelihood(self) -> Task:
        return self.memory.bind(signal_density, self.packed())

    def receive(self, x: Array) -> list[Task]:
        """Tasks that bring z into line with x, (T, m)."""
        white, known, (_, y, _, path) = (
            self.signal.white,
            self.signal.known,
            self._exact.packed().fields,
        )
        draw = table([self._exact.draw_any_path()])
        self.incoming = x.ravel()
        fields = Arrival(white, known, self.incoming, self.spread, y.ravel(), draw, path)
        return [self.likelihood(), self.memory.bind(receive_signal, fields)]

    def send(self, x: Array) -> list[Task]:
        """Tasks that write the signal into x."""
        fields = Transfer(self.signal.white.x.reshape(x.shape), x)
        return [self.likelihood(), self.memory.bind(copy_states, fields)]
