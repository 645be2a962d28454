"""Choosing the sweeps behind a draw from how well the chain mixed in tuning."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ..._kernels.moves.updates import ADAPTATION
from ..._kernels.runtime.history import History, add_to_history
from ..._kernels.runtime.jit import Array, Indices
from ..._kernels.runtime.tasks import Task
from ..tracing.problem import Coordinate
from .machine import Machine, indices_of

# The most sweeps behind a draw: when tuning begins, later in a slow chain's tuning, and after it.
_IN_TUNING = 2
_MOST_IN_TUNING = 6
_MOST = 50
# This many sweeps can show that a chain is slow.
_FEWEST = 40
# This many can measure how slow it is.
_ENOUGH = 400
# Over n sweeps, a fast chain's estimated correlation time seldom errs by more than this over √n.
_NOISE = 30.0
# The tuning draws after which a chain of one sweep a draw is checked.
_CHECKS = frozenset({50, 120, 450})
# Sweeps over many coordinates are costly, so extra ones should end sooner.
_MORE_CHECKS = frozenset({200, 290})
# The aim is at most this many draws for each effective one.
_CORRELATION_TIME = 2.0
# Correlation times are estimated for up to this many coordinates.
_MAX_WATCHED = 32
# The largest of many noisy estimates is about this many times too large.
_SELECTION_BIAS = 1.35
# The history has up to this many sweeps, and about this many numbers.
_MAX_ROWS = 3000
_MAX_NUMBERS = 1_000_000


def spectral_ess(chain: Array) -> float:
    """ESS from the spectral density at zero of an autoregression whose order AIC picks."""
    n = len(chain)
    lags = int(min(n - 2, 10 * np.log10(n)))
    power = np.abs(fft.rfft(chain - chain.mean(), 2 * n)) ** 2
    covariance = fft.irfft(power)[: lags + 1] / n
    if not covariance[0] > 0:
        return 0.0
    # Levinson's recursion gives the Yule–Walker fit of every order.
    phi = np.empty(0)
    noise = covariance[0]
    criteria = [n * np.log(noise)]
    densities = [noise]
    for k in range(1, lags + 1):
        partial = (covariance[k] - phi @ covariance[k - 1 : 0 : -1]) / noise
        phi = np.append(phi - partial * phi[::-1], partial)
        noise = noise * (1 - partial**2)
        criteria.append(n * np.log(noise) + 2 * k)
        densities.append(noise / (1 - phi.sum()) ** 2)
    _, density = min(zip(criteria, densities, strict=True))
    return float(n * covariance[0] / density)


def correlation_time(chain: Array) -> float:
    """The iterations behind one effective draw: the larger of the bulk's and the tails'."""
    ranks = chain.argsort().argsort()
    scores = ndtri((ranks + 0.5) / len(chain))
    ess = min(spectral_ess(scores), spectral_ess(np.abs(scores)))
    return len(chain) / max(ess, 1.0)


def likely_slowest(rows: Array) -> Indices:
    """The few columns of a history, (n, k), that are worth a closer look."""
    if rows.shape[1] <= _MAX_WATCHED:
        return np.arange(rows.shape[1])
    centred = rows - rows.mean(0)
    lagged = sum((centred[lag:] * centred[:-lag]).sum(0) for lag in (1, 2, 4))
    squares = (centred**2).sum(0)
    correlations = np.divide(lagged, squares, out=np.zeros_like(squares), where=squares > 0)
    return np.argsort(-correlations, kind="stable")[:_MAX_WATCHED]


def sweeps_needed(rows: Array) -> int:
    """The sweeps a draw that a history of sweeps, (n, k), calls for.

    A short one gives noisy estimates, so it calls for several only if it is clearly slow.
    """
    slowest = max(map(correlation_time, rows.T[likely_slowest(rows)]))
    if rows.shape[1] > _MAX_WATCHED:
        slowest /= _SELECTION_BIAS
    if len(rows) < _ENOUGH and slowest < _CORRELATION_TIME + _NOISE / math.sqrt(len(rows)):
        return 1
    return min(math.ceil(slowest / _CORRELATION_TIME), _MOST)


class Watch:
    """The values of some coordinates after the last sweeps of tuning. `task` stores them."""

    def __init__(self, machine: Machine, coordinates: Sequence[Coordinate], capacity: int) -> None:
        self._history = History(
            registers=machine.registers,
            places=indices_of(coordinates),
            rows=np.zeros((capacity, len(coordinates))),
            written=np.zeros(1),
            switch=machine.status[ADAPTATION:],
        )
        self.task = machine.bind(add_to_history, self._history)
        self._forgotten = np.zeros(1)
        machine.adaptive += [self._history.rows, self._history.written, self._forgotten]
        _watches_of(machine).append(self)

    @property
    def total(self) -> int:
        """The sweeps that it has seen, forgotten ones included."""
        return int(self._history.written[0] + self._forgotten[0])

    def recent(self) -> Array:
        """(n, k): the history without its first tenth, which may still show the chain's start."""
        written = int(self._history.written[0])
        capacity = len(self._history.rows)
        n = min(written * 9 // 10, capacity)
        return self._history.rows[np.arange(written - n, written) % capacity]

    @staticmethod
    def restart_all(machine: Machine) -> None:
        """Forget every history, because the moves have changed."""
        for watch in _watches_of(machine):
            watch._forgotten[0] = watch.total
            watch._history.written[0] = 0


def _watches_of(machine: Machine) -> list[Watch]:
    return machine.shared(Watch, list)


class SweepTuner:
    """A `Tuner` with no move of its own. It watches the coordinates, and sets the sweeps.

    Unless it `watches_all`, it takes a sample of them. A short tuning can only add to the `planned`
    sweeps, since it may not have seen a slow drift.
    """

    def __init__(self, machine: Machine, planned: int, *, watches_all: bool) -> None:
        coordinates = machine.problem.coordinates
        if not watches_all:
            coordinates = coordinates[:: math.ceil(len(coordinates) / _MAX_WATCHED)]
        capacity = int(np.clip(_MAX_NUMBERS // len(coordinates), _ENOUGH, _MAX_ROWS))
        self._watch = Watch(machine, coordinates, capacity)
        self._planned = planned
        self._chosen = np.full(1, float(planned))
        self._in_tuning = np.full(1, float(min(planned, _IN_TUNING)))
        checks = _CHECKS | _MORE_CHECKS if watches_all else _CHECKS
        self.schedule = checks if planned == 1 else frozenset[int]()
        machine.adaptive += [self._chosen, self._in_tuning]

    def sweeps(self, tune: bool) -> int:
        return int(self._in_tuning[0] if tune else self._chosen[0])

    def start(self, rng: np.random.Generator) -> None:
        pass

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        rows = self._watch.recent()
        n = len(rows)
        if not is_last and self._watch.total * 9 // 10 >= _ENOUGH:
            self._in_tuning[0] = 1
            return
        if n < _FEWEST:
            return
        if is_last:
            least = 1 if n >= _ENOUGH else self._planned
            self._chosen[0] = max(sweeps_needed(rows), least)
        else:
            # A slow chain tunes with more sweeps until there are enough to judge it by.
            self._in_tuning[0] = min(sweeps_needed(rows), _MOST_IN_TUNING)

    def extra_tasks(self) -> list[Task]:
        return [self._watch.task]
