"""Choosing the sweeps behind a draw from how well the chain mixed in tuning."""

import math

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ..._kernels.moves.updates import ADAPTATION
from ..._kernels.runtime.history import History, add_to_history
from ..._kernels.runtime.jit import Array
from ..._kernels.runtime.tasks import Task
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
# The aim is at most this many draws for each effective one.
_CORRELATION_TIME = 2.0
# The history has up to this many coordinates, and this many sweeps.
_MAX_WATCHED = 32
_MAX_ROWS = 3000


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


def sweeps_needed(rows: Array) -> int:
    """The sweeps a draw that a history of sweeps, (n, k), calls for.

    A short one gives noisy estimates, so it calls for several only if it is clearly slow.
    """
    slowest = max(map(correlation_time, rows.T))
    if len(rows) < _ENOUGH and slowest < _CORRELATION_TIME + _NOISE / math.sqrt(len(rows)):
        return 1
    return min(math.ceil(slowest / _CORRELATION_TIME), _MOST)


class SweepTuner:
    """A `Tuner` with no move of its own. It watches some coordinates, and sets the sweeps.

    A short tuning can only add to the `planned` sweeps, since it may not have seen a slow drift.
    """

    def __init__(self, machine: Machine, planned: int) -> None:
        places = indices_of(machine.problem.coordinates)
        stride = math.ceil(len(places) / _MAX_WATCHED)
        places = places[::stride].copy()
        rows = np.zeros((_MAX_ROWS, len(places)))
        self._history = History(
            registers=machine.registers,
            places=places,
            rows=rows,
            written=np.zeros(1),
            switch=machine.status[ADAPTATION:],
        )
        self._task = machine.bind(add_to_history, self._history)
        self._planned = planned
        self._chosen = np.full(1, float(planned))
        self._in_tuning = np.full(1, float(min(planned, _IN_TUNING)))
        self.schedule = _CHECKS if planned == 1 else frozenset[int]()
        machine.adaptive += [rows, self._history.written, self._chosen, self._in_tuning]

    def sweeps(self, tune: bool) -> int:
        return int(self._in_tuning[0] if tune else self._chosen[0])

    def start(self, rng: np.random.Generator) -> None:
        pass

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        written = int(self._history.written[0])
        # The first tenth may still show the chain's start.
        n = min(written * 9 // 10, _MAX_ROWS)
        if n < _FEWEST:
            return
        rows = self._history.rows[np.arange(written - n, written) % _MAX_ROWS]
        if is_last:
            least = 1 if n >= _ENOUGH else self._planned
            self._chosen[0] = max(sweeps_needed(rows), least)
        elif n < _ENOUGH:
            # A slow chain tunes with more sweeps until there are enough to judge it by.
            self._in_tuning[0] = min(sweeps_needed(rows), _MOST_IN_TUNING)
        else:
            self._in_tuning[0] = 1

    def extra_tasks(self) -> list[Task]:
        return [self._task]
