"""The move of a signal given the parameters, and the tuning of its pseudo-observations."""

from typing import cast

import numpy as np

from ...._kernels.moves.signals import COUNT, leap_signal
from ...._kernels.runtime.tasks import Task
from ...._model.series import Series
from ...moves.protocol import Move, State
from ...running.machine import Machine
from .workspace import SignalWorkspace


class PseudoObservationTuner:
    """Moves the pseudo-observations to where the chain has been."""

    schedule = frozenset({20, 60, 150, 400, 1500})

    def __init__(self, space: SignalWorkspace) -> None:
        self.space = space

    def start(self, rng: np.random.Generator) -> None:
        self.space.signal.sums[:] = self.space.signal.tuning[COUNT] = 0

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        signal, spread = self.space.signal, self.space.spread
        # The step size was tuned to these pseudo-observations, so they stay once it can no longer follow.
        if is_last or not (n := signal.tuning[COUNT]):
            return
        # The present values count as a few draws.
        shift, squares = signal.sums[0] / (n + 10), (signal.sums[1] + 10 * spread**2) / (n + 10)
        signal.mean[:] += shift
        spread[:] = np.sqrt(squares - shift**2)
        signal.known[:] = np.nan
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
        space, pulse = self._space(machine), machine.pulse(20 * machine.cost([self.series]))
        return [pulse, space.likelihood(), machine.bind(leap_signal, space.packed())]

    def warm_up(self, machine: Machine) -> list[Task]:
        return [*self._space(machine).approximation(), *self.tasks(machine) * 3]

    def tuner(self, machine: Machine) -> PseudoObservationTuner:
        return PseudoObservationTuner(self._space(machine))
