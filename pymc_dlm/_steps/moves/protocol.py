"""What a chain knows of a move."""

from collections.abc import Iterable
from enum import Flag, auto
from typing import Protocol

import numpy as np

from ..._graph.nodes import Value
from ..._kernels.runtime.tasks import Task
from ..._model.series import Series
from ..running.machine import Machine


class State(Flag):
    """The parts of a chain's state."""

    NOTHING = 0
    PARAMETERS = auto()
    PATH = auto()
    LATENT = auto()  # an observation's own values


class Tuner(Protocol):
    """The part of a move that learns from the chain. Its state is in `Machine.adaptive`."""

    schedule: frozenset[int]  # the tuning draws after which it fits again

    def start(self, rng: np.random.Generator) -> None:
        """Called before the first draw, from a point that is not absurd."""

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        """Called on its schedule, and when tuning ends."""

    def extra_tasks(self) -> list[Task]:
        """Tasks that it has found necessary, to follow those of its move."""


class Move:
    """One part of a sweep. It is made from a problem, which it leaves as it is."""

    needs = State.NOTHING  # what must be up to date before it, besides the parameters
    updates = State.PARAMETERS
    stale = State.NOTHING  # what it integrates out, which must be drawn again before any use

    def values(self) -> Iterable[Value]:
        """The expressions that its tasks read from the registers."""
        return ()

    def general_series(self) -> Iterable[Series]:
        """The series for which it has no scalar kernel."""
        return ()

    def tasks(self, machine: Machine) -> list[Task]:
        raise NotImplementedError

    def warm_up(self, machine: Machine) -> list[Task]:
        """Tasks that bring it in from a bad start. They run in turn with slice steps."""
        return []

    def tuner(self, machine: Machine) -> Tuner | None:
        return None
