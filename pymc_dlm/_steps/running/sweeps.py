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

# The most sweeps of a tuning draw at first, of one in a slow chain, and of any draw.
_IN_TUNING, _MOST_IN_TUNING, _MOST = 2, 6, 50
# The sweeps that can show a chain to be slow, and those that measure it.
_FEWEST, _ENOUGH = 40, 400
# Over n sweeps, a fast chain's estimated correlation time seldom errs by more than this over √n.
_NOISE = 30.0
# The tuning draws after which a chain of one sweep a draw is checked.
_CHECKS = frozenset({50, 120, 450})
# The aim is at most this many draws for each effective one.
_CORRELATION_TIME = 2.0
_MAX_WATCHED, _MAX_ROWS = 32, 3000


def spectral_ess(chain: Array) -> float:
    """ESS from the spectral density at zero of an autoregression whose order AIC picks."""
    n = len(chain)
    lags = int(min(n - 2, 10 * np.log10(n)))
    power = np.abs(fft.rfft(chain - chain.mean(), 2 * n)) ** 2
    covariance = fft.irfft(power)[: lags + 1] / n
    if not covariance[0] > 0:
        return 0.0
    # Levinson's recursion gives the Yule–Walker fit of every order.
    phi, noise = np.empty(0), covariance[0]
    fits = [(n * np.log(noise), noise)]
    for k in range(1, lags + 1):
        partial = (covariance[k] - phi @ covariance[k - 1 : 0 : -1]) / noise
        phi, noise = np.append(phi - partial * phi[::-1], partial), noise * (1 - partial**2)
        fits.append((n * np.log(noise) + 2 * k, noise / (1 - phi.sum()) ** 2))
    return float(n * covariance[0] / min(fits)[1])


def correlation_time(chain: Array) -> float:
    """The iterations behind one effective draw: the larger of the bulk's and the tails'."""
    scores = ndtri((chain.argsort().argsort() + 0.5) / len(chain))
    return len(chain) / max(min(spectral_ess(x) for x in (scores, np.abs(scores))), 1.0)


def sweeps_needed(rows: Array) -> int:
    """The sweeps a draw that a history of sweeps, (n, k), calls for.

    A short one gives noisy estimates, so it calls for several only if it is clearly slow.
    """
    slowest = max(map(correlation_time, rows.T))
    if len(rows) < _ENOUGH and slowest < _CORRELATION_TIME + _NOISE / math.sqrt(len(rows)):
        return 1
    return min(math.ceil(slowest / _CORRELATION_TIME), _MOST)


class SweepTuner:
    """A `Tuner` with no move of its own.

    A short tuning can only add to the `planned` sweeps, since it may not have seen a slow drift.
    """

    def __init__(self, machine: Machine, planned: int) -> None:
        places = indices_of(machine.problem.coordinates)
        places = places[:: -(-len(places) // _MAX_WATCHED)].copy()
        rows, switch = np.zeros((_MAX_ROWS, len(places))), machine.status[ADAPTATION:]
        self._history = History(machine.registers, places, rows, np.zeros(1), switch)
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
        n = min(written * 9 // 10, _MAX_ROWS)
        if n < _FEWEST:
            return
        rows = self._history.rows[np.arange(written - n, written) % _MAX_ROWS]
        if is_last:
            self._chosen[0] = max(sweeps_needed(rows), 1 if n >= _ENOUGH else self._planned)
        else:
            # A slow chain tunes with more sweeps until there are enough to judge it by.
            self._in_tuning[0] = min(sweeps_needed(rows), _MOST_IN_TUNING) if n < _ENOUGH else 1

    def extra_tasks(self) -> list[Task]:
        return [self._task]
