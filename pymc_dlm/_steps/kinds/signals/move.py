"""The move of a signal given the parameters, and the tuning of its pseudo-observations."""

from typing import cast

import numpy as np

from ...._kernels.moves.signals import COUNT, leap_signal
from ...._kernels.runtime.tasks import Task
from ...._model.series import Series
from ...moves.protocol import Move, State
from ...running.machine import Machine
from .workspace import SignalWorkspace

# In a refit, the present mean and spread count as this many draws.
_PRIOR_DRAWS = 10
# A trajectory costs about as much as this many likelihoods.
_LIKELIHOODS_PER_TRAJECTORY = 20
_WARM_UP_TRAJECTORIES = 3


class PseudoObservationTuner:
    """Fits the pseudo-observations to where the chain has been."""

    schedule = frozenset({20, 60, 150, 400, 1500})

    def __init__(self, space: SignalWorkspace) -> None:
        self.space = space

    def start(self, rng: np.random.Generator) -> None:
        self.space.signal.sums[:] = 0
        self.space.signal.tuning[COUNT] = 0

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        signal = self.space.signal
        spread = self.space.spread
        draws = signal.tuning[COUNT]
        # The step size was tuned to the present fit, which must stay once tuning has ended.
        if is_last or draws == 0:
            return
        total, total_of_squares = signal.sums
        shift = total / (draws + _PRIOR_DRAWS)
        squares = (total_of_squares + _PRIOR_DRAWS * spread**2) / (draws + _PRIOR_DRAWS)
        signal.mean[:] += shift
        spread[:] = np.sqrt(squares - shift**2)
        signal.cache[:] = np.nan
        self.start(rng)

    def extra_tasks(self) -> list[Task]:
        return []


class SignalMove(Move):
    """A Hamiltonian trajectory of one series' whitened signal."""

    updates = State.LATENT

    def __init__(self, series: Series) -> None:
        self.series = series

    def _space(self, machine: Machine) -> SignalWorkspace:
        return cast(SignalWorkspace, machine.spaces[self.series])

    def tasks(self, machine: Machine) -> list[Task]:
        space = self._space(machine)
        pulse = machine.pulse(_LIKELIHOODS_PER_TRAJECTORY * machine.cost([self.series]))
        return [pulse, space.likelihood(), machine.bind(leap_signal, space.packed())]

    def warm_up(self, machine: Machine) -> list[Task]:
        to_mode = self._space(machine).approximation()
        return to_mode + self.tasks(machine) * _WARM_UP_TRAJECTORIES

    def tuner(self, machine: Machine) -> PseudoObservationTuner:
        return PseudoObservationTuner(self._space(machine))
