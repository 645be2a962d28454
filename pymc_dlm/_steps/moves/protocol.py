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
    LATENT = auto()  # any other latent values, such as censored ones or a signal


class Tuner(Protocol):
    """The part of a move that learns from the chain.

    It lists the arrays that it changes in `Machine.adaptive`, so that a chain can be restored.
    """

    schedule: frozenset[int]  # the tuning draws after which it fits again

    def start(self, rng: np.random.Generator) -> None:
        """Called after the warm-up, before the first draw."""

    def refit(self, rng: np.random.Generator, is_last: bool, sweeps: int) -> None:
        """Called on its schedule, and when tuning ends."""

    def extra_tasks(self) -> list[Task]:
        """Tasks that it has found necessary, to follow those of its move."""


class Move:
    """One update within a sweep. It must leave the posterior invariant.

    A move is made from a problem, which it leaves as it is. A machine is then built to suit all
    the moves of a plan, and each move binds its tasks to that machine's memory.
    """

    needs = State.NOTHING  # what must be up to date before it, besides the parameters
    updates = State.PARAMETERS
    stale = State.NOTHING  # what it integrates out, which must be drawn again before any use

    def values(self) -> Iterable[Value]:
        """Any expressions, besides the series' arrays, that its tasks read from the registers."""
        return ()

    def general_series(self) -> Iterable[Series]:
        """The series that need the general kernels for it, even if they are local levels."""
        return ()

    def tasks(self, machine: Machine) -> list[Task]:
        """What it runs in each sweep."""
        raise NotImplementedError

    def warm_up(self, machine: Machine) -> list[Task]:
        """What it runs in each sweep of the warm-up, which brings a chain in from a bad start."""
        return []

    def tuner(self, machine: Machine) -> Tuner | None:
        return None
