"""One series of a signal, bound to the kernels.

The workspace holds the whitened signal z, which is part of the chain's state. It also holds the
pseudo-observations: a Gaussian term for each entry of x, which stands in for its likelihood.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...._graph.memory import Memory
from ...._graph.nodes import Tensor, nodes_in
from ...._graph.pointwise import Pointwise
from ...._kernels.kalman.system import PROPER, first_observed
from ...._kernels.kalman.tasks import Transfer, copy_states
from ...._kernels.kalman.whitening.general import (
    Whitening,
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
from ...._kernels.runtime.jit import Array, Indices
from ...._kernels.runtime.points import sum_points
from ...._kernels.runtime.tasks import Packed, Task, pack, table
from ...._model.axes import MATRICES
from ...._model.series import Series
from ...._model.workspaces import GeneralWorkspace, Workspace
from ...running.machine import Machine
from .predictors import find_predictor, plain_predictor
from .series import LIKELIHOOD, SLOPES, VALUES, LikelihoodTerms, SignalSeries

# The step size with which the Hamiltonian move begins.
_FIRST_STEP_SIZE = 0.5


class _Following(NamedTuple):
    """Tasks that carry the pseudo-observations along with an intercept or a scale."""

    follow: list[Task]  # map them from the reference parameters to the present ones
    reset: list[Task]  # make the present parameters the reference


def _padded(array: Tensor, n: int, axes: int) -> Tensor:
    """With n zeros at the end of each of its last `axes` axes."""
    widths = [(0, 0)] * (array.ndim - axes) + [(0, n)] * axes
    return np.pad(array, widths, constant_values=0.0)


def _without_noise(series: Series) -> Series:
    """The same signal with V = 0 and no NaN in its matrices. Any noise becomes m more states."""
    _, m, p = series.shape
    start = series.start
    F, G, V, W, m0, C0, A, c = (series.arrays[name] for name in MATRICES)
    y = series.arrays["y"].copy()
    if len(F) > 1:
        F = np.where(np.isnan(y)[..., None], 0.0, F)
    if len(A) > 1:
        A = np.where(np.isnan(y), 0.0, A)
    if (V != 0).any():
        F = np.concatenate([F, np.broadcast_to(np.eye(m), (len(F), m, m))], -1)
        W = np.broadcast_to(W, (max(len(V), len(W)), p, p))
        W = _padded(W.astype(np.result_type(V, W)), m, axes=2)
        W[:, p:, p:] = V
        G = _padded(G, m, axes=2)
        C0 = _padded(C0, m, axes=2)
        m0 = _padded(m0, m, axes=1)
        c = _padded(c, m, axes=1)
        start = np.r_[start, [PROPER] * m]
    V = np.zeros((1, m, m))
    arrays = dict(zip(MATRICES, (F, G, V, W, m0, C0, A, c), strict=True))
    return Series(dlm=series.dlm, position=series.position, arrays=arrays | {"y": y}, start=start)


def _whitening_kernels(white: Whitening) -> list[Callable[..., float]]:
    """The FACTOR, BUILD and PULL passes. One state with constant matrices has quicker ones."""
    system = white.system
    is_scalar = system.F.shape == (1, 1, 1) and len(white.noisy) == 1
    is_constant = len(system.G) == len(system.W) == len(system.c) == 1
    if is_scalar and is_constant and white.anchor == 0:
        return [factor_scalar, build_scalar, pull_scalar]
    return [factor_general, build_general, pull_general]


class SignalWorkspace(Workspace):
    """Its `likelihood` is the joint log density of z and the data, given the parameters.

    So a collapsed move treats a signal just as it treats a Gaussian series.

    Attributes
    ----------
    spread : (T m,)
        Around their mean, the standard deviations over which the pseudo-observations are fitted.
    incoming : (T m,)
        The signal in the chain's point.
    start, start_width
        Where the warm-up begins; see `starts.py`.
    """

    has_slope = False
    memory: Machine
    series: SignalSeries

    def __init__(self, memory: Memory, series: Series) -> None:
        super().__init__(memory, series)
        self._noiseless = _without_noise(series)
        # With V = 0 and the signal as its data, this draws a path given the signal.
        self._given_signal = GeneralWorkspace(memory, self._noiseless)
        size = self._noiseless.arrays["y"].size
        self._mean = np.zeros(size)
        self.spread = np.full(size, np.nan)
        self._shift = np.zeros(size)
        self._ratio = np.ones(size)
        self.incoming = np.zeros(size)
        self.start = np.zeros(size)
        self.start_width = np.full(1, np.nan)
        self._predictors = [self._predictor_of(terms.code) for terms in self.series.likelihoods]

    def _predictor_of(self, code: Pointwise) -> Pointwise | None:
        return self.memory.shared((code, "predictor"), lambda: find_predictor(code))

    @staticmethod
    def cost(series: Series) -> float:
        T, m, p = series.shape
        per_entry = 20 if p == 1 else 60 + 2 * p * p
        return 1000 + T * m * per_entry

    def terms(self, row: int, x: Array, out: Array | None = None) -> list[Task]:
        """Tasks that sum the likelihood's VALUES or SLOPES at x, and add each to `out`."""
        machine = self.memory
        return [
            machine.bind(sum_points, terms.points(row, machine.registers, x, out))
            for terms in self.series.likelihoods
        ]

    def pointwise(self, row: int) -> Callable[[Array | float], Array]:
        """A function that gives the likelihood's VALUES or SLOPES for each entry of a signal."""
        x = self.signal.white.x
        terms = np.zeros_like(x)
        tasks = self.terms(row, x, terms)

        def at(value: Array | float) -> Array:
            x[:] = value
            terms[:] = 0
            for task in tasks:
                self.memory.value_of(task)
            return terms.copy()

        return at

    def _each_term(self, codes: list[Pointwise], row: int, x: Array, out: Array) -> list[Task]:
        """As `terms`, with one code for each likelihood, and an entry of x and `out` per term."""
        tasks = []
        first = 0
        for likelihood, code in zip(self.series.likelihoods, codes, strict=True):
            index = first + np.arange(len(likelihood.terms))
            terms = LikelihoodTerms(code=code, terms=likelihood.terms, index=index)
            points = terms.points(row, self.memory.registers, x, out)
            tasks.append(self.memory.bind(sum_points, points))
            first += len(index)
        return tasks

    def _predictor_fields(self) -> Predictors:
        """What computes each term's linear predictor. A term without one has x itself."""
        likelihoods = self.series.likelihoods
        codes = []
        for terms, predictor in zip(likelihoods, self._predictors, strict=True):
            if predictor is None:
                make = partial(plain_predictor, terms.code)
                predictor = self.memory.shared((terms.code, "plain"), make)
            codes.append(predictor)
        entries = np.concatenate([terms.index for terms in likelihoods])
        now = np.zeros((2, len(entries)))
        # An offset and a scale do not depend on x.
        unused_x = np.zeros(len(entries))
        tasks = self._each_term(codes, OFFSET, unused_x, now[OFFSET])
        tasks += self._each_term(codes, SCALE, unused_x, now[SCALE])
        return Predictors(
            tasks=table(tasks),
            entries=entries,
            now=now,
            reference=np.full(now.shape, np.nan),
            weights=np.zeros(len(entries)),
            shift=self._shift,
            ratio=self._ratio,
            total=np.zeros(len(self._mean)),
        )

    @cached_property
    def _following(self) -> _Following:
        """There are no tasks unless a parameter of the likelihood shifts or scales the signal."""
        if not any(self._predictors):
            return _Following(follow=[], reset=[])
        machine = self.memory
        predictors = self._predictor_fields()
        machine.adaptive += [predictors.reference, predictors.weights]
        follow = [machine.bind(follow_predictors, predictors)]
        codes = [terms.code for terms in self.series.likelihoods]
        x = np.zeros(len(predictors.entries))
        force = np.zeros(len(predictors.entries))
        reference = Reference(
            predictors=predictors,
            follow=table(follow),
            mean=self._mean,
            spread=self.spread,
            slopes=table(self._each_term(codes, SLOPES, x, force)),
            x=x,
            force=force,
        )
        return _Following(follow=follow, reset=[machine.bind(reset_reference, reference)])

    def _whitening(self) -> Whitening:
        fields = self._given_signal.packed().fields
        variances = np.diagonal(self._noiseless.arrays["W"], 0, 1, 2)
        noisy_states = np.flatnonzero((variances != 0).any(0))
        return empty_whitening(fields.system, len(fields.y), first_observed(fields.y), noisy_states)

    def _passes(self, white: Whitening, slopes: Indices) -> Indices:
        """The rows of `WhitenedSignal.passes`."""
        pseudo_observations = PseudoObservations(
            x=white.x,
            force=white.force,
            slopes=slopes,
            follow=table(self._following.follow),
            shift=self._shift,
            ratio=self._ratio,
            mean=self._mean,
            spread=self.spread,
            moved=np.zeros((2, len(white.x))),
            h=white.h,
            b=white.b,
        )
        packed = pack(white)
        tasks = [self.memory.bind(kernel, packed) for kernel in _whitening_kernels(white)]
        tasks.append(self.memory.bind(fit_pseudo_observations, pseudo_observations))
        return table(tasks)

    @cached_property
    def signal(self) -> WhitenedSignal:
        """The fields that all of its tasks share."""
        machine = self.memory
        white = self._whitening()
        size = len(white.x)
        slopes = table(self.terms(SLOPES, white.x, white.force))
        inputs = np.array([node.index for node in self.series.unknowns], np.int64)
        signal = WhitenedSignal(
            white=white,
            passes=self._passes(white, slopes),
            values=table(self.terms(VALUES, white.x)),
            slopes=slopes,
            follows=bool(nodes_in(self.series.arrays[LIKELIHOOD])),
            registers=machine.registers,
            inputs=inputs,
            cache=np.full(STAMP + len(inputs), np.nan),
            tuning=np.zeros(2),
            sums=np.zeros((2, size)),
            mean=self._mean,
            shift=self._shift,
            ratio=self._ratio,
            saved=np.zeros((3, len(white.z))),
            saved_x=np.zeros(size),
            status=machine.status,
        )
        signal.tuning[LEAP] = _FIRST_STEP_SIZE
        machine.adaptive += [white.z, self._mean, self.spread, signal.tuning, signal.sums]
        machine.caches.append(signal.cache)
        return signal

    def approximation(self) -> list[Task]:
        """Tasks that move the signal to its nearest mode, and fit the pseudo-observations there."""
        fields = Approximation(
            signal=self.signal, spread=self.spread, start=self.start, width=self.start_width
        )
        reset = self._following.reset
        return [*reset, self.memory.bind(approximate, fields), *reset]

    def packed(self, with_path: bool = True) -> Packed:
        return self.memory.shared(self, lambda: pack(self.signal))

    def likelihood(self) -> Task:
        return self.memory.bind(signal_density, self.packed())

    def receive(self, x: Array) -> list[Task]:
        """Tasks that bring z into line with x, (T, m), which another step may have changed."""
        self.incoming = x.ravel()
        given_signal = self._given_signal.packed().fields
        fields = Arrival(
            white=self.signal.white,
            cache=self.signal.cache,
            incoming=self.incoming,
            spread=self.spread,
            y=given_signal.y.ravel(),
            draw=table([self._given_signal.draw_any_path()]),
            path=given_signal.path,
        )
        return [self.likelihood(), self.memory.bind(receive_signal, fields)]

    def send(self, x: Array) -> list[Task]:
        """Tasks that write the signal into x, (T, m)."""
        fields = Transfer(self.signal.white.x.reshape(x.shape), x)
        return [self.likelihood(), self.memory.bind(copy_states, fields)]
